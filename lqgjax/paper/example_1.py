"""The paper's Example 1, recomputed beside its printed values."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..base.display import format_table
from ..base.status import History
from ..direct.policy import policy_gradient
from ..io.models import load_plant
from ..systems.controller import Controller
from ..systems.optimum import riccati_controller
from ..systems.plant import Plant
from ..youla.algorithm_1 import youla_descent
from ..youla.certificate import certify
from .figures import convergence

FIGURES = {"convergence": convergence}
# The optimal controller as the paper prints it. The second entry of C lacks its minus sign there.
_PRINTED = {"A": [[-1.1, 0.13], [1.19, -1.64]], "B": [[0.11], [0.45]], "C": [[0.62, 0.22]]}
# The gain of `paper_start` in each of the paper's two runs.
_STARTS = {"near the saddle": 0.01, "at the saddle": 0.0}
# Each method with the paper's step size.
_METHODS: dict[str, tuple[Callable[..., History], float]] = {
    "Algorithm 1, step 0.1": (youla_descent, 0.1),
    "policy gradient, step 10": (policy_gradient, 10.0),
}


def paper_plant() -> Plant:
    """The plant of both examples."""
    return load_plant(Path(__file__).parents[1] / "examples" / "paper.toml")


def paper_start(gain: float) -> Controller:
    """The controller that both examples start from. With no gain it is a saddle point."""
    return Controller(-0.5 * np.eye(2), [0, gain], [0, -gain])


def _optimum() -> dict:
    """The optimum and its cost, the printed controller's cost, and the saving at the saddle."""
    plant = paper_plant()
    optimum = riccati_controller(plant)
    best, printed, saddle = (
        certify(plant, k) for k in (optimum, Controller(**_PRINTED), paper_start(0))
    )
    return {
        "optimal_cost": float(best.cost),
        "optimal_controller": {name: getattr(optimum, name).tolist() for name in "ABC"},
        "printed_controller": _PRINTED,
        "printed_controller_cost": float(printed.cost),
        "saddle_excess_cost": float(saddle.excess_cost),
    }


def _descents() -> dict:
    """For each start and method, the cost's relative error over the paper's 14 steps."""
    plant = paper_plant()
    best = float(certify(plant, riccati_controller(plant)).cost)
    errors = {
        start: {
            name: (np.asarray(run(plant, paper_start(gain), 14, step).costs) / best - 1).tolist()
            for name, (run, step) in _METHODS.items()
        }
        for start, gain in _STARTS.items()
    }
    return {"relative_errors": errors}


PARTS = {"the optimum": _optimum, "the descents": _descents}


def text(found: dict) -> str:
    """The report of Example 1: the computed numbers beside the paper's."""

    def matrix(M: list, digits: str) -> str:
        return "[" + "; ".join(" ".join(format(x, digits) for x in row) for row in M) + "]"

    optimum = [["optimal controller", "paper", "lqgjax"]] + [
        [f"{name}_K", matrix(_PRINTED[name], "g"), matrix(M, ".4f")]
        for name, M in found["optimal_controller"].items()
    ]
    optimum.append(
        ["its cost", f"{found['printed_controller_cost']:.6f}", f"{found['optimal_cost']:.6f}"]
    )
    curves = [curve for methods in found["relative_errors"].values() for curve in methods.values()]
    errors = [
        ["", *(start for start in _STARTS for _ in _METHODS)],
        ["step", *(method.split(",")[0] for _ in _STARTS for method in _METHODS)],
        *(
            [str(step), *(f"{e:.4e}" for e in row)]
            for step, row in enumerate(zip(*curves, strict=True))
        ),
    ]
    return "\n\n".join(
        [
            "Example 1: escaping a stationary point that is not optimal",
            format_table(optimum, "  "),
            "The paper prints the second entry of C_K without its minus sign.\n"
            f"The certificate rejects the saddle: {found['saddle_excess_cost']:.4e} can be saved.",
            f"Relative cost error of {' and of '.join(_METHODS)}.\n"
            "The paper plots these: Algorithm 1 falls alike from both starts, and policy gradient\n"
            "does not move.",
            format_table(errors, "  "),
        ]
    )
