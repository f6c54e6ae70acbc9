"""The cost of `design` beside CVXPY's, on Doyle's problem and on plants of ../shared/plants."""

import json

import control
import numpy as np

import lqgjax as lj

from .design import doyle
from .design_peer import least_cost
from .inputs import SHARED

NAMES = "AC17 AC4 HF2D10 HF2D11 ROC7 AC11 AC3 HF2D13 HF2D14 HF2D15 HF2D16 HF2D17"
REFERENCE = {6.0: 974.0, 4.0: 1257.4, 3.0: 1727.5}


def peak_sensitivity(plant: lj.Plant, k: lj.Controller) -> float:
    """By SLICOT, through python-control."""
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
    data = json.loads((SHARED / "plants" / f"{name}.json").read_text())
    plant = lj.Plant(data["A"], data["B"], data["C"])
    ends = (lj.design(plant, max_sensitivity=bound).peaks["sensitivity"] for bound in (0.99, 1e9))
    bound = float(sum(ends) / 2)
    return _row(name, plant, bound, least_cost(plant, bound)[0])


def run(quick: bool = False) -> list[dict]:
    """A row for each plant and bound."""
    rows = [_row("Doyle", doyle(), bound, cost) for bound, cost in REFERENCE.items()]
    return rows + [published(name) for name in NAMES.split() if SHARED.is_dir() and not quick]
