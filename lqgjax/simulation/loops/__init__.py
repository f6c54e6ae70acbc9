"""The loops behind `simulate`, which all take checked arguments and return `Signals`.

| file | its job |
|---|---|
| `run_signals.py` | What goes into a run and what comes out, and its random numbers |
| `noisy_step.py` | One exact step of a linear system under white noise |
| `linear_loop.py` | A continuous plant under a continuous controller, exactly |
| `analog_loop.py` | A continuous controller on a model, or with a limit |
| `digital_loop.py` | A discrete controller or a policy, on any plant or model |
| `plant_motion.py` | The plant's side of that loop, with its noise and its delay |
| `held_input.py` | What a continuous plant or model does between two samples of that loop |
| `integration.py` | One interval of a differential equation, by Diffrax, and its derivative |
| `stiff_solver.py` | The implicit method for that |
| `failed_runs.py` | Whether a run that the integration gave up on blew up, or is stiff |

White noise enters a nonlinear step in two parts. Its mean over the step is held, and passes through
the true equations. What is left is added at the end of the step, as it would be in the linearized
system. So a linear f gets the exact distribution for any step. Another f misses what its curvature
would make of the noise within a step, which is a drift of about ``f'' W dt / 12``.
"""
