"""The paper's three figures, each from what its example computed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..plots.canvas import new_figure


def _error_curves(axis: Any, curves: Iterable[tuple[str, Sequence[float]]], first: int) -> None:
    """Draw two labelled curves on a logarithmic axis, with their points numbered from ``first``."""
    for (label, errors), marker in zip(curves, "os", strict=True):
        counts = first + np.arange(len(errors))
        axis.semilogy(counts, errors, marker=marker, markersize=4, label=label)


def convergence(found: dict) -> Any:
    """One panel for each start, with each method's relative cost error at every step."""
    figure, axes = new_figure(1, 2, sharey=True)
    for axis, (start, methods) in zip(axes.flat, found["relative_errors"].items(), strict=True):
        _error_curves(axis, methods.items(), first=0)
        axis.set(title=f"Start {start}", xlabel="step")
    axes[0, 0].set_ylabel("(cost - optimum) / optimum")
    axes[0, 0].legend(loc="lower left")
    return figure


def sensitivity_errors(found: dict) -> Any:
    """One panel for each entry of S0, with each estimate's error from order one up."""
    figure, axes = new_figure(2, 2, sharex=True, sharey=True)
    for axis, ((i, j), errors) in zip(axes.flat, found["sensitivity_error"].items(), strict=True):
        series, fit = errors["laguerre"], errors["fit"]
        _error_curves(axis, [("Laguerre series", series), ("its (2, 3) fit", fit)], first=1)
        axis.set(title=f"S0, entry ({i}, {j})", xticks=range(1, len(series) + 1, 2))
        axis.set(xlabel="Laguerre order", ylabel="relative H2 error")
        axis.label_outer()
    axes[0, 0].legend(loc="lower left")
    return figure


def residue_maps(found: dict) -> Any:
    """One heat map for each estimate of the residue, with the exact entries in brackets."""
    figure, axes = new_figure(2, 2)
    residue = found["residue_error_percent"]
    estimates = {f"{row['samples']:,} samples": row["first_draw"] for row in residue["rows"]}
    exact = np.asarray(residue["exact"])
    limit = max(abs(np.asarray(M)).max() for M in (exact, *estimates.values()))
    for axis, (title, estimate) in zip(axes.flat, estimates.items(), strict=True):
        image = axis.imshow(estimate, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        for (i, j), value in np.ndenumerate(estimate):
            text = f"{value:z.2f}\n({exact[i, j]:z.2f})" if i or j else "masked"
            # The colour map is dark towards both of its ends.
            color = "white" if abs(value) > 0.6 * limit else "black"
            axis.text(j, i, text, ha="center", va="center", color=color)
        axis.set_xticks(range(3), ["y", "z1", "z2"])
        axis.set_yticks(range(3), ["u", "dz1/dt", "dz2/dt"])
        axis.set_title(title)
        axis.grid(visible=False)
    figure.colorbar(image, ax=axes, label="estimate (exact value in brackets)")
    return figure
