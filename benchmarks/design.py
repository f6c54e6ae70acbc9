"""A trade-off curve on Doyle's problem, by `design` and by a loop over CVXPY.

There are 32 bounds on the sensitivity, from 3 to 20. CVXPY compiles its problem once, and verifies
and reduces nothing. Its error is the worst excess of the peak over the bound on a fine grid, and
ours is the same from the verified norm. ``cost_excess`` is our worst cost over CVXPY's, less one.
"""

import jax
import numpy as np

import lqgjax as lj

from .design_peer import ScalarCurve
from .timing import prepare, race

# Laguerre terms, nodes and the target. The reference values used 40 to 60 terms; the last is the
# smallest program found that is as accurate on this plant.
PEERS = (40, 400, 10), (40, 160, None), (20, 80, None)


def doyle() -> lj.Plant:
    return lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], Q=np.full((2, 2), 5), W=np.full((2, 2), 5))


def run(quick: bool = False) -> list[dict]:
    """A row for each size of CVXPY's program."""
    plant, bounds = doyle(), np.geomspace(3, 20, 32)
    batched = jax.vmap(lambda plant, bound: lj.design(plant, max_sensitivity=bound), (None, 0))
    (run_ours, compile_seconds), rows = prepare(batched, plant, bounds), []
    for terms, nodes, target in PEERS[: 1 if quick else None]:
        peer = ScalarCurve(plant, terms, 4.0, nodes)
        peer.solve(5.0)
        ours, theirs = race(run_ours, lambda peer=peer: list(map(peer.solve, bounds)))
        costs, coefficients = zip(*theirs.result, strict=True)
        rows.append(
            {
                "work": "design, trade-off curve",
                "batch": len(bounds),
                "peer": f"CVXPY, {terms} terms, {nodes} nodes",
                "ours_us": 1e6 * ours.seconds / len(bounds),
                "peer_us": 1e6 * theirs.seconds / len(bounds),
                "ratio": theirs.seconds / ours.seconds,
                "target": target,
                "our_error": max(float(ours.result.ratio.max()) - 1, 0.0),
                "peer_error": max(max(list(map(peer.peak, coefficients)) / bounds) - 1, 0.0),
                "cost_excess": float((np.array(ours.result.cost) / costs).max() - 1),
                "compile_s": compile_seconds,
            }
        )
    return rows
