"""How time grows with the batch, the steps and the order, each over a tenfold range.

The exponent is the slope of log time against log size between the two ends.
"""

import math
from collections.abc import Callable

import jax

import lqgjax as lj

from .inputs import inputs_for, plants
from .timing import prepare, race


def _row(work: str, variable: str, sizes: tuple[int, ...], make: Callable[[int], Callable]) -> dict:
    times = [timing.seconds for timing in race(*map(make, sizes), rounds=3)]
    return {
        "work": work,
        "variable": variable,
        "sizes": list(sizes),
        "milliseconds": [float(f"{1e3 * t:.3g}") for t in times],
        "exponent": math.log(times[-1] / times[0]) / math.log(sizes[-1] / sizes[0]),
    }


def run(quick: bool = False, dtype: str = "float64") -> list[dict]:
    """A row for each variable."""

    def solve(count: int, n: int) -> Callable:
        batch = plants(count, n, 2, dtype, stable=True)
        return prepare(jax.vmap(lj.solve), batch)[0]

    def descent(steps: int) -> Callable:
        batch = plants(64, 4, 1, dtype, stable=True)
        starts = jax.jit(jax.vmap(lj.stabilizing_controller))(batch)
        costs = jax.vmap(lambda p, k: lj.youla_descent(p, k, steps).costs)
        return prepare(costs, batch, starts)[0]

    def lyapunov(n: int) -> Callable:
        batch = plants(16, n, 1, dtype, stable=True)
        return prepare(jax.vmap(lj.linalg.solve_lyapunov), batch.A, batch.Q)[0]

    def riccati(n: int) -> Callable:
        batch = plants(16, n, inputs_for(n), dtype, stable=True)
        return prepare(jax.vmap(lj.riccati_controller), batch)[0]

    rows = [_row("Algorithm 1, 64 plants", "steps", (100, 300, 1000), descent)]
    if not quick:
        rows += [
            _row("solve, n = 4", "batch", (400, 1200, 4000), lambda count: solve(count, 4)),
            _row("solve, 2 plants", "n", (6, 20, 60), lambda n: solve(2, n)),
            _row("riccati_controller, 16 plants", "n", (16, 50, 160), riccati),
            _row("Lyapunov, 16 matrices", "n", (32, 100, 320), lyapunov),
        ]
    return rows
