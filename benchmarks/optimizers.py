"""Plain Adam and L-BFGS on the whitened Youla problem, with one setting for every plant.

Each starts from zero for a stable plant, and else from the optimum for 100 R and V / 100. A gap is
that of the controller, judged in float64, and relative to the reference's optimal cost.
"""

import functools
import itertools
import sys
from collections.abc import Iterator

import jax
import numpy as np
import optax

import lqgjax as lj

from .inputs import published
from .reference import Problem, optimum
from .structures import FAMILIES, draw
from .timing import print_table

# For each optimizer: its steps, and the gap that it should reach in float64 and in float32.
RUNS = {"adam": (optax.adam(0.01), 1000, 1e-3, 1e-3), "lbfgs": (optax.lbfgs(), 50, 1e-6, 1e-3)}
SHAPE = 4, 2, 2, 4


def standard_start(p: Problem) -> tuple:
    """The start of this module's docstring."""
    n = len(p.A)
    if np.linalg.eigvals(p.A).real.max() < -1e-6:
        rate = np.exp(np.log(abs(np.linalg.eigvals(p.A))).mean())
        return -rate * np.eye(n), 0 * p.C.T, 0 * p.B.T
    return optimum(p._replace(R=100 * p.R, V=p.V / 100))[0]


def random_problem(family: str, seed: int) -> Problem:
    """One of the structured families, or a Gaussian plant that is "slow" or "badly scaled"."""
    if family in FAMILIES:
        return draw(family, seed, SHAPE)[0]
    rng, (n, m, r, _) = np.random.default_rng(seed), SHAPE
    A, B, C = rng.normal(size=(n, n)), 3 * rng.normal(size=(n, m)), rng.normal(size=(r, n))
    decay = 10 ** rng.uniform(-3, -1) if family == "slow" else rng.uniform(-0.5, 0.5)
    A -= (np.linalg.eigvals(A).real.max() + decay) * np.eye(n)
    decades = 0 if family == "slow" else 3
    x, u, y, t, j = (10 ** rng.uniform(-decades, decades, (size, 1)) for size in (n, m, r, 1, 1))
    weights = j / x**2, j / u**2, t * x**2, y**2 / t
    return Problem(t * x * A / x.T, t * x * B / u.T, y * C / x.T, *map(np.diagflat, weights))


@functools.partial(jax.jit, static_argnums=2)
def _train(plant: lj.Plant, k0: lj.Controller, name: str) -> tuple[lj.Controller, lj.Controller]:
    optimizer, steps, *_ = RUNS[name]
    k = lj.youla_descent(plant, k0, steps, optimizer=optimizer, whitened=True).controller
    return k, lj.reduce_controller(plant, k, plant.states)


def gaps(problems: list[Problem], name: str, dtype: str) -> np.ndarray:
    """For each problem, the gap of the trained controller and of its reduction to order n."""
    plants = lj.Plant(*map(np.stack, zip(*problems, strict=True)))
    starts = lj.Controller(*map(np.stack, zip(*map(standard_start, problems), strict=True)))
    given = jax.tree.map(lambda M: np.asarray(M, dtype), (plants, starts))
    found = jax.vmap(functools.partial(_train, name=name))(*given)
    costs = np.stack([jax.vmap(lj.cost)(plants, k) for k in found])
    return (costs / [optimum(p)[1] for p in problems] - 1).T


def _published() -> Iterator[list[Problem]]:
    """The benchmark set, a shape at a time."""
    problems = []
    for data in published():
        if "optimal_cost" in data and len(data["A"]) <= 30:
            A, B, C = (np.array(data[name], float) for name in "ABC")
            problems.append(Problem(A, B, C, *map(np.eye, (len(A), B.shape[1], len(A), len(C)))))
    for shape, group in itertools.groupby(problems, lambda p: (*p.B.shape, len(p.C))):
        print(shape, file=sys.stderr, flush=True)
        yield list(group)
        jax.clear_caches()


def _row(plants: str, name: str, dtype: str, found: np.ndarray) -> dict:
    goal = RUNS[name][2 if dtype == "float64" else 3]
    row = {"plants": plants, "optimizer": name, "dtype": dtype, "count": len(found)}
    for label, column in zip(("", " at order n"), found.T, strict=True):
        row |= {f"within goal{label}": int((column <= goal).sum()), f"worst{label}": column.max()}
    print(*row.values(), file=sys.stderr, flush=True)
    return row


def run(quick: bool = False) -> list[dict]:
    """A row for each family, optimizer and dtype, and for the published benchmark set."""
    rows = []
    for family in ("slow", "badly scaled", *FAMILIES):
        problems = [random_problem(family, seed) for seed in range(20 if quick else 300)]
        for name in RUNS:
            rows += [_row(family, name, t, gaps(problems, name, t)) for t in ("float64", "float32")]
    found = [] if quick else [[gaps(p, name, "float64") for name in RUNS] for p in _published()]
    for name, parts in zip(RUNS, zip(*found, strict=True), strict=False):
        rows.append(_row("published", name, "float64", np.concatenate(parts)))
    return rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(run())
