"""`simulate` on 1,000 nonlinear carts, beside a loop over python-control's `input_output_response`.

Each cart balances a pendulum, has its own mass, and starts tilted. A continuous LQG controller runs
it for ten seconds, which are recorded 500 times. The peer gets the whole loop as one function in
NumPy, which is far quicker for it than `interconnect`. Both are judged against SciPy at a tolerance
of 1e-12. The peer gets its quickest method, at the loosest tolerance that is as accurate as ours.
"""

import functools
import inspect
import time
from collections.abc import Iterator
from typing import Any

import control
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import lqgjax as lj

from .processes import ROOT, timed_program, write_bytecode

DT, STEPS, TILTED = 0.02, 500, [0, 0.2, 0, 0]
# The peer runs, and both are judged, on this many of the carts.
_LOOPED = 10


def cart(x: Any, u: Any, mass: Any = 1.0, xp: Any = jnp) -> Any:
    """The cart's position, the pendulum's angle, and their rates, under a force."""
    _, angle, speed, spin = x
    sin, cos = xp.sin(angle), xp.cos(angle)
    push = (u[0] + 0.2 * sin * (0.5 * spin**2 - 9.81 * cos)) / (mass + 0.2 * sin**2)
    return xp.array([speed, spin, push, (9.81 * sin - push * cos) / 0.5])


def problem(count: int) -> tuple:
    """The masses, the batch of carts, and the controller for a mass of 1."""
    weights = {"Q": [10, 10, 0, 0], "R": 0.1, "W": [0, 0, 0.1, 0.4], "V": 1e-6}
    model = lj.Model(cart, [0, 0, 0, 0], [0], output=lambda x, u: x[:2], **weights)
    masses = np.linspace(0.9, 1.1, count)
    carts = model.replace(f=functools.partial(cart, mass=masses))
    return masses, carts, lj.riccati_controller(lj.linearize(model))


def _whole_process(count: int) -> float:
    """The seconds from pressing Enter, with the design and all compilation."""
    write_bytecode(ROOT / "lqgjax")
    program = (
        "import functools, numpy as np, jax.numpy as jnp\nfrom typing import Any\n"
        f"{inspect.getsource(cart)}{inspect.getsource(problem)}"
        f"_, carts, k = problem({count})\n"
        f"run = lj.simulate(carts, k, steps={STEPS}, dt={DT}, initial_state={TILTED})\n"
        "assert run.ok.all()"
    )
    return timed_program(ROOT, program)[1]


def run(quick: bool = False) -> Iterator[dict]:
    """One row."""
    count = 100 if quick else 1000
    masses, carts, k = problem(count)
    A, B, C = map(np.asarray, (k.A, k.B, k.C))
    times, first = DT * np.arange(STEPS), np.append(TILTED, np.zeros(k.order))
    some = np.linspace(0, count - 1, _LOOPED).astype(int)

    def loop(t: float, state: np.ndarray, u: Any, parameters: dict) -> np.ndarray:
        x, z = state[:4], state[4:]
        return np.concatenate([cart(x, C @ z, parameters["mass"], np), A @ z + B @ x[:2]])

    def exact(mass: float) -> np.ndarray:
        options = {"args": (None, {"mass": mass}), "rtol": 1e-12, "atol": 1e-14}
        span = 0, times[-1]
        return scipy.integrate.solve_ivp(loop, span, first, "DOP853", times, **options).y[:4].T

    right = np.array([exact(mass) for mass in masses[some]])

    def error(states: Any) -> float:
        return float((abs(np.asarray(states) - right) / abs(right).max(1, keepdims=True)).max())

    def peer(method: str, rtol: float) -> tuple[float, float]:
        """The seconds for one cart, and the error."""
        system = control.nlsys(loop, None, states=len(first), inputs=1, params={"mass": 1})
        options = {
            "solve_ivp_method": method,
            "solve_ivp_kwargs": {"rtol": rtol, "atol": rtol / 100},
        }
        start = time.perf_counter()
        responses = [
            control.input_output_response(system, times, 0, first, params={"mass": mass}, **options)
            for mass in masses[some]
        ]
        seconds = (time.perf_counter() - start) / len(some)
        return seconds, error([response.states[:4].T for response in responses])

    def ours() -> tuple[float, Any]:
        start = time.perf_counter()
        runs = jax.block_until_ready(
            lj.simulate(carts, k, steps=STEPS, dt=DT, initial_state=TILTED)
        )
        return time.perf_counter() - start, runs

    seconds, runs = min((ours() for _ in range(4)), key=lambda pair: pair[0])
    our_error, tolerances = error(runs.x[some]), 10.0 ** -np.arange(6, 13, 0.5)
    fair = {}
    for method in "RK45", "DOP853", "LSODA":
        rtol = next((t for t in tolerances if peer(method, t)[1] <= our_error), tolerances[-1])
        fair[method] = min(peer(method, rtol) for _ in range(3))
    method = min(fair, key=fair.__getitem__)
    whole = _whole_process(count)
    yield {
        "work": f"{count:,} carts",
        "peer": f"python-control, {method}",
        "seconds": seconds,
        "peer_seconds": count * fair[method][0],
        "ratio": count * fair[method][0] / seconds,
        "target": 20,
        "error": our_error,
        "peer_error": fair[method][1],
        "whole_process_s": whole,
    }
