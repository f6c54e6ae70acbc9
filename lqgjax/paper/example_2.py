"""The paper's Example 2: the three estimators, each on exact measurements."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import estimate
from ..systems.host import as_system
from ..systems.loop import ClosedLoop, close_loop
from ..transfer.basis import Laguerre
from ..transfer.function import Transfer
from .example_1 import paper_plant, paper_start
from .figures import residue_maps, sensitivity_errors

FIGURES = {"sensitivity": sensitivity_errors, "residue": residue_maps}
# The number of Laguerre functions on which S0 is estimated.
_ORDER = 15
# For each entry of M22, the printed errors of its numerator and denominator, in percent.
_PAPER_M22 = {
    "11": (0.0067, 0.0067),
    "13": (0.0016, 0.0014),
    "22": (0, 0),
    "31": (0.0013, 0.0018),
    "33": (0.0002, 0),
}
# For each number of samples, the printed error in percent, and how many seeds we average over.
_PAPER_RESIDUE = {10: (110.82, 100), 100: (18.84, 30), 1000: (7.03, 8), 10000: (1.99, 3)}


def _entry(name: str) -> tuple[int, int]:
    """The row and the column, from 0, of an entry that the paper numbers from 1, such as "13"."""
    return int(name[0]) - 1, int(name[1]) - 1


def _coefficient_error(found: np.ndarray, exact: np.ndarray) -> float:
    """The worst relative error in percent. A zero is measured against the largest coefficient."""
    exact = np.pad(exact, (len(found) - len(exact), 0))
    largest = abs(exact).max()
    # An exact coefficient this far below the largest is taken for a rounded zero.
    scale = np.where(abs(exact) > 1e-12 * largest, abs(exact), largest)
    return float(100 * (abs(found - exact) / scale).max())


def _m22_errors(loop: ClosedLoop) -> dict:
    """Fit M22 with the paper's frequencies and degrees, and measure each entry's coefficients."""
    M22, frequencies = loop.M22, np.linspace(0.1, 100, 200)
    fit = estimate.linearized_fit(frequencies, M22(1j * frequencies), degrees=(2, 3))
    A, B, C, _ = as_system(M22)
    errors = {}
    for name, paper in _PAPER_M22.items():
        # The controller's first state is coupled to nothing, and it alone makes entry (2, 2).
        (i, j), states = _entry(name), [2] if name == "22" else [0, 1, 3]
        F, b, c = A[np.ix_(states, states)], B[states, j], C[i, states]
        denominator = np.poly(F)
        # The numerator of c (sI - F)^-1 b is det(sI - F + b c) - det(sI - F).
        numerator = np.poly(F - np.outer(b, c)) - denominator
        errors[name] = {
            "numerator": _coefficient_error(fit.numerators[i, j], numerator[1:]),
            "denominator": _coefficient_error(fit.denominators[i, j], denominator),
            "paper_numerator": paper[0],
            "paper_denominator": paper[1],
        }
    return errors


def _sensitivity_errors(loop: ClosedLoop, box: estimate.BlackBox) -> dict:
    """For each entry of S0 and each order, the relative H2 error of the series and of its fit."""
    basis = Laguerre(_ORDER)
    S = np.asarray(estimate.sensitivity(box, loop.controller, loop.M22, basis).coefficients)
    # The midpoint rule in the angle of w = tan(angle), which converges geometrically. It has 256
    # points between 0 and pi / 2, and its weights are dw / d(angle) = 1 + w^2.
    w = np.tan((np.arange(256) + 0.5) * np.pi / 512)
    root_weights, exact = np.sqrt(1 + w * w), np.asarray(loop.S0(1j * w))
    errors: dict = {name: {"laguerre": [], "fit": []} for name in ("11", "13", "31", "33")}
    for order in range(1, _ORDER + 1):
        series = Transfer(basis, S * (np.arange(_ORDER) < order)[:, None, None])
        for kind, G in ("laguerre", series), ("fit", estimate.low_order_fit(series, 3).transfer):
            miss = np.asarray(G(1j * w)) - exact
            for name, entry in errors.items():
                error, truth = (root_weights * M[:, *_entry(name)] for M in (miss, exact))
                entry[kind].append(float(np.linalg.norm(error) / np.linalg.norm(truth)))
    return errors


def _residue_errors(loop: ClosedLoop, box: estimate.BlackBox) -> dict:
    """The exact masked residue of S0, and the estimate's error for each number of samples."""
    M22, exact = loop.M22, np.array(loop.S0.markov_parameters(1))[0]
    exact[0, 0] = 0  # The masked entry, from y to u.
    rows = []
    for samples, (paper, seeds) in _PAPER_RESIDUE.items():
        draw = partial(estimate.residue, box, loop.controller, M22, samples=samples, radius=1e-5)
        draws = [draw(seed=seed) for seed in range(seeds)]
        errors = np.linalg.norm(np.array(draws) - exact, axis=(1, 2)) / np.linalg.norm(exact)
        rows.append(
            {
                "samples": samples,
                "seeds": seeds,
                "error": float(100 * np.sqrt(np.mean(errors**2))),
                # sqrt((d - 1) / samples) of `estimate.residue`, for the d entries not masked.
                "theory": float(100 * np.sqrt((exact.size - 2) / samples)),
                "paper": paper,
                "first_draw": draws[0].tolist(),
            }
        )
    return {"exact": exact.tolist(), "rows": rows}


def _part(name: str, errors: Callable[[ClosedLoop, estimate.BlackBox], dict]) -> dict:
    """One part's result under its name, at the paper's controller and with exact experiments."""
    plant = paper_plant()
    return {name: errors(close_loop(plant, paper_start(1)), estimate.ExactBox(plant))}


PARTS = {
    "the fit of M22": partial(_part, "m22_error_percent", lambda loop, _: _m22_errors(loop)),
    "the sensitivity": partial(_part, "sensitivity_error", _sensitivity_errors),
    "the residue": partial(_part, "residue_error_percent", _residue_errors),
}


def text(found: dict) -> str:
    """The report of Example 2: the estimators' errors beside the paper's."""

    def line(label: str, cells: list, form: str = "") -> str:
        return f"  {label:<20}" + "".join(f"{cell:>10{form}}" for cell in cells)

    m22, rows = found["m22_error_percent"], found["residue_error_percent"]["rows"]
    lines = [
        "Example 2: the three estimators, on exact measurements",
        "",
        "M22 from 200 points on 0.1 to 100 rad/s: worst relative coefficient error (%)",
        line("entry", [f"TF{name}" for name in m22]),
    ]
    for part in "numerator", "denominator":
        lines += [
            line(part, [entry[part] for entry in m22.values()], ".1e"),
            line("  paper", [entry[f"paper_{part}"] for entry in m22.values()], "g"),
        ]
    lines += ["", "The residue term: relative error (%). The paper shows single draws."]
    for label, key, form in (
        ("samples", "samples", "d"),
        ("seeds", "seeds", "d"),
        ("root mean square", "error", ".2f"),
        ("sqrt(7 / samples)", "theory", ".2f"),
        ("paper", "paper", ".2f"),
    ):
        lines.append(line(label, [row[key] for row in rows], form))
    series, fit = (
        max(entry[kind][-1] for entry in found["sensitivity_error"].values())
        for kind in ("laguerre", "fit")
    )
    summary = f"S0 at Laguerre order {_ORDER}: worst relative H2 error {series:.1e}"
    return "\n".join([*lines, "", f"{summary}, and {fit:.1e} after the (2, 3) fit."])
