"""`tune` at orders 1 and 2 beside SciPy's BFGS from 20 random starts, and beside `design`.

The plants are those of ../shared/plants with a known optimum and up to 12 states. Both sides' costs
are recomputed by `reference`, and each has the better of two runs, in turn and after compilation.
"""

import functools

import numpy as np

import lqgjax as lj

from .design import doyle
from .inputs import published
from .reference import Problem
from .timing import race
from .tune_peer import best_of_random_starts, least_cost


def _row(data: dict, order: int) -> dict:
    A, B, C = (np.array(data[name], float) for name in "ABC")
    p = Problem(A, B, C, *map(np.eye, (len(A), B.shape[1], len(A), len(C))))
    tune = functools.partial(lj.tune, lj.Plant(*p), order, every_order=True, throw=False)
    tune()
    ours, theirs = race(tune, functools.partial(best_of_random_starts, p, order), rounds=2)
    k = ours.result.controller
    return {
        "plant": data["name"],
        "n": len(A),
        "order": order,
        "cost / optimum": least_cost(p, [(k.A, k.B, k.C)] if ours.result.ok else [])
        / data["optimal_cost"],
        "SciPy's": least_cost(p, theirs.result) / data["optimal_cost"],
        "agreed": int(ours.result.agreed),
        "seconds": ours.seconds,
        "SciPy's seconds": theirs.seconds,
    }


def _summary(rows: list[dict], order: int) -> dict:
    keys = "cost / optimum", "SciPy's", "seconds", "SciPy's seconds"
    ours, theirs, time, their_time = np.array(
        [[row[key] for key in keys] for row in rows if row["order"] == order]
    ).T
    both = np.isfinite(ours + theirs)
    return {
        "order": order,
        "plants": len(ours),
        "stabilized": int(np.isfinite(ours).sum()),
        "by SciPy": int(np.isfinite(theirs).sum()),
        "by SciPy alone": int((np.isfinite(theirs) & ~both).sum()),
        "worst excess": float((ours[both] / theirs[both]).max() - 1),
        "better by 0.1%": int((ours[both] < 0.999 * theirs[both]).sum()),
        "seconds": float(time.sum()),
        "SciPy's seconds": float(their_time.sum()),
        "median speed-up": float(np.median(their_time / time)),
        "least": float((their_time / time).min()),
    }


def _with_a_limit() -> list[dict]:
    results = [lj.tune(doyle(), order, max_sensitivity=4) for order in (2, 3)]
    return [
        {
            "Doyle, sensitivity 4": type(result).__name__,
            "order": result.controller.order,
            "met": bool(result.ok),
            "cost": f"{result.cost:.1f}",
        }
        for result in (*results, lj.design(doyle(), max_sensitivity=4))
    ]


def run(quick: bool = False) -> list[dict]:
    """A row for each plant and order, then the summaries."""
    plants = [d for d in published() if "optimal_cost" in d and len(d["A"]) <= (2 if quick else 12)]
    rows = [_row(data, order) for data in plants for order in (1, 2)]
    return rows + [_summary(rows, order) for order in (1, 2) if rows] + _with_a_limit()
