"""`certify` and `solve` on 20,020 structured plants and starts, against an independent reference.

Every column after "suboptimal" but the last four counts faults, and should be zero.
"""

import sys

import jax
import numpy as np

import lqgjax as lj

from .reference import Matrices, Problem, precise_cost, true_cost
from .structures import FAMILIES, draw
from .timing import print_table

# States, inputs, outputs, and the start's order.
SHAPES = ((6, 1, 2, 6), (4, 1, 1, 4), (8, 1, 1, 8), (6, 2, 2, 8), (8, 2, 3, 6))
SEEDS = 572
RTOL = 1e-8


def batch(cases: list[tuple]) -> tuple[lj.Plant, lj.Controller, np.ndarray, np.ndarray]:
    """What `draw` returns, stacked."""
    problems, starts, costs, optima = zip(*cases, strict=True)
    plants = lj.Plant(*map(np.stack, zip(*problems, strict=True)))
    starts = lj.Controller(*map(np.stack, zip(*starts, strict=True)))
    return plants, starts, np.array(costs), np.array(optima)


def _cost(problem: Problem, k: Matrices) -> float:
    cost = true_cost(problem, k)
    return cost if np.isfinite(cost) or not np.isfinite(k[0]).all() else precise_cost(problem, k)


def measure(cases: list[tuple]) -> dict[str, np.ndarray]:
    """For each case, whether it has each fault, and the sizes of its errors."""
    plants, starts, cost, best = batch(cases)
    found = jax.tree.map(np.asarray, jax.vmap(lj.certify)(plants, starts))
    plain = np.asarray(jax.vmap(lj.cost)(plants, starts))
    solved = jax.tree.map(np.asarray, jax.vmap(lj.solve)(plants, starts))
    controllers = zip(*jax.tree.leaves(solved.controller), strict=True)
    reached = np.array([_cost(c[0], k) for c, k in zip(cases, controllers, strict=True)])
    gap, decided = cost - best, found.status == lj.Status.OK
    large, slack = gap > 1e-6 * cost, 1e-10 * cost
    wrong = np.where(found.optimal, gap > RTOL * cost + slack, gap < RTOL * cost - slack)
    error = np.where(large, abs(found.gap - gap) / np.where(large, gap, 1), 0)
    return {
        "suboptimal": gap > RTOL * cost,
        "false verdict": decided & wrong,
        "no verdict": ~decided,
        "gap off by 1%": ~(error <= 0.01),
        "excess above gap": (found.excess_cost > found.gap)
        | (found.excess_cost > gap + 10 * slack),
        "solve not OK": solved.status != lj.Status.OK,
        "solve off by 1e-7": ~(reached <= best * (1 + 1e-7)),
        "worst cost error": abs(plain / cost - 1),
        "worst gap error": error,
        "worst solve": reached / best - 1,
        "most rounds": solved.rounds,
    }


def _row(name: str, parts: list[dict]) -> dict:
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    totals = {key: (a.sum() if a.dtype == bool else a.max()).item() for key, a in columns.items()}
    return {"family": name, "cases": len(columns["suboptimal"])} | totals


def run(quick: bool = False) -> list[dict]:
    """A row for each family, and one for them all."""
    parts: dict[str, list[dict]] = {family: [] for family in FAMILIES}
    for shape in SHAPES[: 1 if quick else None]:
        for family, found in parts.items():
            seeds = range(20 if quick else SEEDS)
            found.append(measure([draw(family, seed, shape) for seed in seeds]))
            print(shape, *_row(family, found[-1:]).values(), file=sys.stderr, flush=True)
        jax.clear_caches()
    everything = [part for found in parts.values() for part in found]
    return [*(_row(family, found) for family, found in parts.items()), _row("all", everything)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(run())
