"""The paper's Example 1, recomputed beside its printed values."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..base.status import History
from ..direct.policy import policy_gradient
from ..io.models import load_plant
from ..plots.example_1 import convergence
from ..systems.controller import Controller
from ..systems.cost import cost
from ..systems.optimum import riccati_controller
from ..youla.algorithm_1 import youla_descent
from ..youla.certificate import certify
from . import common

_PRINTED = {"A": [[-1.1, 0.13], [1.19, -1.64]], "B": [[0.11], [0.45]], "C": [[0.62, 0.22]]}
_STARTS = {"near the saddle": 0.01, "at the saddle": 0.0}
_METHODS: dict[str, tuple[Callable[..., History], float]] = {
    "Algorithm 1, step 0.1": (youla_descent, 0.1),
    "policy gradient, step 10": (policy_gradient, 10.0),
}


def _start(gain: float) -> Controller:
    return Controller(-0.5 * np.eye(2), [0, gain], [0, -gain])


def _compute() -> dict:
    plant = load_plant(common.EXAMPLE_FOLDER / "paper.toml")
    optimum = riccati_controller(plant)
    best = float(cost(plant, optimum))
    return {
        "optimal_cost": best,
        "optimal_controller": {name: getattr(optimum, name).tolist() for name in "ABC"},
        "printed_controller": _PRINTED,
        "printed_controller_cost": float(cost(plant, Controller(**_PRINTED))),
        "saddle_excess_cost": float(certify(plant, _start(0)).excess_cost),
        "relative_errors": {
            start: {
                method: (
                    np.asarray(descend(plant, _start(gain), 14, step).costs) / best - 1
                ).tolist()
                for method, (descend, step) in _METHODS.items()
            }
            for start, gain in _STARTS.items()
        },
    }


def _text(found: dict) -> str:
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
            common.format_table(optimum, "  "),
            "The paper prints the second entry of C_K without its minus sign.\n"
            f"The certificate rejects the saddle: {found['saddle_excess_cost']:.4e} can be saved.",
            f"Relative cost error of {' and of '.join(_METHODS)}.\n"
            "The paper plots these: Algorithm 1 falls alike from both starts, and policy gradient\n"
            "does not move.",
            common.format_table(errors, "  "),
        ]
    )


def report(folder: Path | None) -> tuple[str, dict]:
    """The example as text and as numbers. Its figure goes into the folder, if there is one."""
    found = _compute()
    if folder is not None:
        panels = {f"Start {start}": curves for start, curves in found["relative_errors"].items()}
        common.save_figure(folder / "example_1_convergence.png", convergence(panels))
    return _text(found), found
