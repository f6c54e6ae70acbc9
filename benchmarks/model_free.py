"""How accurate the estimators are, and how near the model-free loop comes to the optimum.

Run it as ``python -m benchmarks.model_free [PART ...]``. It times nothing.
"""

import json
import sys
from collections.abc import Iterator

import jax
import numpy as np

import lqgjax as lj
from lqgjax import estimate

from .inputs import SHARED
from .timing import print_table

BAND = (0.05, 20)
DURATION, DT = 1000, 0.1


def _start(plant: lj.Plant) -> lj.Controller:
    """Zero for a stable plant, else the optimum for 100 R and 100 W."""
    if np.linalg.eigvals(plant.A).real.max() < -1e-6:
        n = plant.states
        return lj.Controller(-np.eye(n), np.zeros((n, plant.outputs)), np.zeros((plant.inputs, n)))
    return lj.riccati_controller(plant.replace(R=100 * plant.R, W=100 * plant.W))


def _problems() -> Iterator[tuple[str, lj.Plant, lj.Controller]]:
    paper = lj.Plant([[-0.5, 0], [0.5, -1]], [-1, 1], [-1 / 6, 11 / 12])
    yield "Example 2", paper, lj.Controller(-0.5 * np.eye(2), [0, 1], [0, -1])
    two = lj.Plant(
        [[-0.2, 1, 0], [-1, -0.3, 0.5], [0, -0.4, -1]],
        [[0, 0.5], [1, 0], [0.3, 1]],
        [[1, 0, 0.4], [0, 1, -1]],
    )
    yield "two inputs and outputs", two, _start(two)
    doyle = lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], Q=np.full((2, 2), 5), W=np.full((2, 2), 5))
    yield "Doyle, unstable", doyle, _start(doyle)


def simulator(quick: bool) -> Iterator[dict]:
    """The mean of many rollouts against the exact cost."""
    for name, plant, k0 in _problems():
        box, count = estimate.SimulatedBox(plant, duration=DURATION, dt=DT), 10 if quick else 2000
        costs = [box.cost(k0, seed) for seed in range(count)]
        yield {
            "plant": name,
            "rollouts": count,
            "mean": float(np.mean(costs)),
            "standard error": float(np.std(costs, ddof=1) / count**0.5),
            "cost": float(lj.cost(plant, k0)),
        }


def m22(quick: bool) -> Iterator[dict]:
    """The relative H2 error of Example 2's M22, from noisy runs at 30 frequencies."""
    _, plant, k0 = next(_problems())
    box = estimate.SimulatedBox(plant, duration=DURATION, dt=DT)
    w = np.tan((np.arange(256) + 0.5) * np.pi / 512)
    exact, weights = np.asarray(lj.close_loop(plant, k0).M22(1j * w)), np.hypot(1, w)[:, None, None]

    def error(amplitude: float, seed: int) -> float:
        data = estimate.frequency_response(
            box, k0, np.geomspace(*BAND, 30), amplitude=amplitude, seed=seed
        )
        miss = np.asarray(estimate.vector_fit(*data).transfer(1j * w)) - exact
        return float(np.linalg.norm(weights * miss) / np.linalg.norm(weights * exact))

    for amplitude in 1, 5:
        errors = [error(amplitude, seed) for seed in range(1 if quick else 10)]
        yield {"amplitude": amplitude, "median": float(np.median(errors)), "worst": max(errors)}


def _exact_row(name: str, plant: lj.Plant, k0: lj.Controller, band: tuple, best: float) -> dict:
    box = estimate.ExactBox(plant)
    run = estimate.learn(box, k0, band=band)
    return {
        "plant": name,
        "excess at start": box.cost(k0) / best - 1,
        "excess at end": box.cost(run.controller) / best - 1,
        "experiments": run.experiments,
        "order": run.controller.order,
        "status": lj.Status(int(run.status)).name,
    }


def exact(quick: bool) -> Iterator[dict]:
    """The loop on exact measurements."""
    for name, plant, k0 in list(_problems())[: 1 if quick else None]:
        yield _exact_row(name, plant, k0, BAND, float(lj.optimal_cost(plant)))


def noisy(quick: bool) -> Iterator[dict]:
    """The loop on noisy rollouts, over seeds."""
    for name, plant, k0 in list(_problems())[: 1 if quick else None]:
        box = estimate.SimulatedBox(plant, duration=DURATION, dt=DT)
        runs = [estimate.learn(box, k0, band=BAND, seed=seed) for seed in range(1 if quick else 10)]
        judge, best = estimate.ExactBox(plant), float(lj.optimal_cost(plant))
        first, costs = judge.cost(k0), np.array([judge.cost(run.controller) for run in runs])
        closed = 100 * (first - costs) / (first - best)
        yield {
            "plant": name,
            "median % of gap closed": float(np.median(closed)),
            "worst": float(closed.min()),
            "unstable": int(np.isinf(costs).sum()),
            "not OK": sum(not run.ok for run in runs),
            "median experiments": int(np.median([run.experiments for run in runs])),
        }


def published(quick: bool) -> Iterator[dict]:
    """The exact loop on the published plants with n <= 8 and m r <= 4, where ../shared has them.

    The band runs from a third of the slowest to three times the fastest pole of the first and the
    optimal loops.
    """
    for path in [] if quick else sorted(SHARED.glob("plants/*.json")):
        data = json.loads(path.read_text())
        plant = lj.Plant(data["A"], data["B"], data["C"])
        if "optimal_cost" in data and plant.states <= 8 and plant.inputs * plant.outputs <= 4:
            A, B, C, k0 = *(np.asarray(M) for M in (plant.A, plant.B, plant.C)), _start(plant)
            pair = jax.device_get((k0, lj.riccati_controller(plant)))
            rates = abs(np.linalg.eigvals([np.block([[A, B @ k.C], [k.B @ C, k.A]]) for k in pair]))
            band = rates.min() / 3, rates.max() * 3
            yield _exact_row(path.stem, plant, k0, band, data["optimal_cost"])


PARTS = {part.__name__: part for part in (simulator, m22, exact, noisy, published)}


def run(quick: bool = False) -> list[dict]:
    """Every part's rows."""
    return [row for part in PARTS.values() for row in part(quick)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or PARTS:
        print_table(PARTS[name](False))  # type: ignore[arg-type]
