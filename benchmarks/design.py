"""`design` against CVXPY: accuracy on Doyle's problem and on published plants, and speed.

Run ``python -m benchmarks.design``. The published plants are read from ../shared if it is there.
"""

import json
from pathlib import Path

import jax
import numpy as np

import lqgjax as lj

from .design_peer import ScalarCurve, least_cost
from .timing import print_table, time_calls, time_jitted

PLANTS = Path(__file__).resolve().parents[2] / "shared" / "plants"
NAMES = "AC17 AC4 HF2D10 HF2D11 ROC7 AC11 AC3 HF2D13 HF2D14 HF2D15 HF2D16 HF2D17".split()  # noqa: SIM905
REFERENCE = {6.0: 974.0, 4.0: 1257.4, 3.0: 1727.5}
# Terms and nodes: the reference's basis on two grids, and the least size found to be as accurate.
PEERS = (40, 400), (40, 160), (20, 80)


def doyle() -> lj.Plant:
    return lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], Q=np.full((2, 2), 5), W=np.full((2, 2), 5))


def peak_sensitivity(plant: lj.Plant, k: lj.Controller) -> float:
    """By SLICOT, through python-control."""
    import control

    G, K = (control.ss(*map(np.asarray, (M.A, M.B, M.C)), 0) for M in (plant, k))
    identity = control.ss([], [], [], np.eye(plant.outputs))
    return float(control.linfnorm(control.feedback(identity, G * K, sign=1))[0])


def _row(name: str, plant: lj.Plant, bound: float, reference: float) -> dict:
    result = lj.design(plant, max_sensitivity=bound)
    return {
        "plant": name,
        "bound": bound,
        "met": bool(result.ok),
        "peak / bound - 1": peak_sensitivity(plant, result.controller) / bound - 1,
        "cost / optimum": float(result.cost / result.optimal_cost),
        "cost / CVXPY - 1": float(result.cost / reference - 1),
        "order": int(result.order),
        "full order": int(result.full_order),
    }


def published(name: str) -> dict:
    """The bound is halfway from the least peak that can be reached to the optimum's."""
    data = json.loads((PLANTS / f"{name}.json").read_text())
    plant = lj.Plant(data["A"], data["B"], data["C"])
    ends = (lj.design(plant, max_sensitivity=bound).peaks["sensitivity"] for bound in (0.99, 1e9))
    bound = float(sum(ends) / 2)
    return _row(name, plant, bound, least_cost(plant, bound)[0])


def curve(peers: tuple) -> list[dict]:
    """32 bounds from 3 to 20. CVXPY compiles its problem once, and verifies and reduces nothing."""
    plant, bounds = doyle(), np.geomspace(3, 20, 32)
    batched = jax.vmap(lambda plant, bound: lj.design(plant, max_sensitivity=bound), (None, 0))
    ours, rows = time_jitted(batched, plant, bounds, repeats=5), []
    for terms, nodes in peers:
        peer = ScalarCurve(plant, terms, 4.0, nodes)
        peer.solve(5.0)
        theirs = time_calls(lambda peer=peer: [peer.solve(bound)[0] for bound in bounds])
        rows.append(
            {
                "CVXPY terms": terms,
                "CVXPY nodes": nodes,
                "met": int(ours.result.ok.sum()),
                "worst cost / CVXPY - 1": float(
                    (np.array(ours.result.cost) / theirs.result).max() - 1
                ),
                "lqgjax s": ours.seconds,
                "compile s": ours.compile_seconds,
                "CVXPY s": theirs.seconds,
                "speed-up": theirs.seconds / ours.seconds,
            }
        )
    return rows


def run(quick: bool = False) -> list[dict]:
    """The rows of both tables."""
    jax.config.update("jax_enable_x64", True)
    if quick:
        return curve(PEERS[:1])
    rows = [_row("Doyle", doyle(), bound, cost) for bound, cost in REFERENCE.items()]
    return rows + [published(name) for name in NAMES if PLANTS.is_dir()] + curve(PEERS)


if __name__ == "__main__":
    print_table(run())
