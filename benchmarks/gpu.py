"""What XLA makes of the main programs for an A100. It needs no GPU, and times nothing.

Each program is a caller's `jax.jit` of a batch of 100,000 Gaussian plants, with every safeguard.
The last rows count what a direct call of `solve` launches.
"""

import functools
import operator
import sys
from collections.abc import Callable

import jax
import numpy as np

import lqgjax as lj

from .gpu_compiler import compile_for_a100, what_is_missing
from .inputs import plants
from .launches import launches

BATCH = 100_000
# The whole result of Algorithm 1 holds its sampled problem, which would not fit.
_outcome = operator.attrgetter("status", "costs")
_IN_BOTH_DOMAINS: dict[str, Callable] = {
    "solve": lambda p, k: lj.solve(p),
    "certify": lj.certify,
    "youla_descent": lambda p, k: _outcome(lj.youla_descent(p, k)),
    "policy_gradient": lj.policy_gradient,
    "riccati_controller": lambda p, k: lj.riccati_controller(p),
    "cost and its gradient": jax.vmap(jax.value_and_grad(lj.cost, 1)),
}
PROGRAMS: dict[str, dict[str, Callable]] = {
    "continuous": _IN_BOTH_DOMAINS
    | {
        "Lyapunov": lambda p, k: lj.linalg.solve_lyapunov(p.A, p.Q),
        "Sylvester": lambda p, k: lj.linalg.solve_sylvester(p.A, k.A, p.Q),
        "Riccati": lambda p, k: lj.linalg.solve_care(p.A, p.B, p.Q, p.R),
    },
    "discrete": _IN_BOTH_DOMAINS
    | {
        "Lyapunov": lambda p, k: lj.linalg.solve_discrete_lyapunov(p.A, p.Q),
        "Riccati": lambda p, k: lj.linalg.solve_dare(p.A, p.B, p.Q, p.R),
    },
}


def compiled(name: str, time: str, n: int, dtype: str) -> dict:
    """The kernels and the memory of one program."""
    print(name, time, n, file=sys.stderr, flush=True)
    p = plants(1, n, 2, dtype).replace(dt=1.0 if time == "discrete" else None)
    pair = p, lj.Controller(p.A, p.C.mT, p.B.mT, dt=p.dt)
    pair = jax.tree.map(lambda a: jax.ShapeDtypeStruct((BATCH, *a.shape[1:]), a.dtype), pair)
    with jax.enable_x64(dtype == "float64"):
        program = compile_for_a100(PROGRAMS[time][name], *pair)
    memory = program.memory_analysis()
    jax.clear_caches()
    return {
        "work": name,
        "time": time,
        "n": n,
        "kernels": program.as_text().count(" fusion("),
        "scratch_mb": memory.temp_size_in_bytes / 1e6,
        "arguments_mb": memory.argument_size_in_bytes / 1e6,
        "results_mb": memory.output_size_in_bytes / 1e6,
    }


def launches_of_solve(dtype: str) -> list[dict]:
    """For the plants that the quick route solves, alone and with each of the others in turn."""
    with jax.enable_x64(dtype == "float64"):
        solve, batch = functools.partial(lj.solve, throw=False), plants(1024, 4, 2, dtype)
        is_hard = np.asarray(solve(batch, safeguards=False).status) != 0
        easy, hard = np.flatnonzero(~is_hard), np.flatnonzero(is_hard)
        choices = {f"{len(easy):,} plants that the quick route solves": easy}
        choices |= {f"the same and plant {i}": np.append(easy, i) for i in hard}
        if len(hard) > 1:
            choices["all 1,024 plants"] = np.arange(1024)
        found = launches(solve, *(batch[rows] for rows in choices.values()))
    return [
        {"work": f"solve of {name}", "launches": own.kernels, "waits": own.waits}
        for name, own in zip(choices, found, strict=True)
    ]


def run(quick: bool = False, dtype: str = "float64") -> list[dict]:
    """A row for each program, and then what one `solve` launches."""
    if reason := what_is_missing():
        print(f"Nothing is compiled for a GPU: {reason}", file=sys.stderr)
        return []
    cases = [(name, time, 4) for time, programs in PROGRAMS.items() for name in programs]
    cases += [(name, "continuous", 16) for name in _IN_BOTH_DOMAINS]
    rows = [compiled(*case, dtype) for case in cases[: 1 if quick else None]]
    return rows if quick else [*rows, *launches_of_solve(dtype)]
