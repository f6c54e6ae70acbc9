"""`solve`, `certify` and `riccati_controller` on each published plant in ../shared/plants.

`solve` starts from zero for a stable plant, and else from the optimum for 100 R and V / 100. Gaps
are relative to the published optimal cost. Most of the time goes into compiling each shape.
"""

import resource
import sys

import jax
import numpy as np

import lqgjax as lj

from .inputs import SHARED, published
from .optimizers import standard_start
from .reference import Problem
from .timing import print_table


def _row(data: dict) -> dict:
    plant = lj.Plant(data["A"], data["B"], data["C"])
    best = float(data.get("optimal_cost", data.get("refined_cost", np.nan)))
    try:
        start = lj.Controller(
            *standard_start(Problem(*map(np.asarray, jax.tree.leaves(plant)[:7])))
        )
    except np.linalg.LinAlgError:
        start = None
    solution = lj.solve(plant, start, throw=False)
    optimum = lj.certify(plant, lj.riccati_controller(plant, throw=False))
    return {
        "plant": str(data["name"]),
        "n": plant.states,
        "in_set": "optimal_cost" in data and plant.states <= 30,
        "status": lj.Status(int(solution.status)).name,
        "rounds": int(solution.rounds),
        "gap": float(solution.cost) / best - 1,
        "first_excess_over_gap": float(solution.costs[0] - solution.youla_costs[0])
        / (float(solution.costs[0]) - best),
        "riccati_gap": float(optimum.cost) / best - 1,
        "riccati_certified": bool(optimum.optimal),
    }


def run(quick: bool = False, names: tuple[str, ...] = ()) -> list[dict]:
    """A row for each plant, and a summary of the benchmark set."""
    if not SHARED.is_dir():
        return [{"skipped": "../shared is absent"}]
    rows, shape = [], None
    for data in published()[: 3 if quick else None]:
        if names and str(data["name"]) not in names:
            continue
        if shape != (shape := (np.shape(data["B"]), len(data["C"]))):
            jax.clear_caches()
        rows.append(_row(data))
        print(*rows[-1].values(), file=sys.stderr, flush=True)
    chosen = [row for row in rows if row["in_set"]]
    summary = {
        "benchmark_set": len(chosen),
        "solved": sum(row["status"] == "OK" and abs(row["gap"]) <= 1e-6 for row in chosen),
        "optimum_certified": sum(row["riccati_certified"] for row in chosen),
        "peak_memory_MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }
    return [*rows, summary]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(run(names=tuple(sys.argv[1:])))
