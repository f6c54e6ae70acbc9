"""The two figures of the paper's Example 2."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .canvas import new_figure


def sensitivity_errors(panels: Mapping[str, Mapping[str, Sequence[float]]]) -> Any:
    """One panel for each entry of S0, with each estimate's error from order one up."""
    figure, axes = new_figure(2, 2, sharex=True, sharey=True)
    for axis, (title, estimates) in zip(axes.flat, panels.items(), strict=True):
        for (label, errors), marker in zip(estimates.items(), "os", strict=True):
            orders = np.arange(1, len(errors) + 1)
            axis.semilogy(orders, errors, marker=marker, markersize=4, label=label)
        axis.set(title=title, xticks=orders[::2], xlabel="Laguerre order")
        axis.set_ylabel("relative H2 error")
        axis.label_outer()
    axes[0, 0].legend(loc="lower left")
    return figure


def residue_maps(estimates: Mapping[str, Any], exact: Any) -> Any:
    """One heat map for each estimate of the residue, with the exact entries in brackets."""
    figure, axes = new_figure(2, 2)
    exact = np.asarray(exact)
    limit = max(abs(np.asarray(M)).max() for M in (exact, *estimates.values()))
    for axis, (title, estimate) in zip(axes.flat, estimates.items(), strict=True):
        image = axis.imshow(estimate, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        for (i, j), value in np.ndenumerate(estimate):
            text = f"{value:z.2f}\n({exact[i, j]:z.2f})" if i or j else "masked"
            color = "white" if abs(value) > 0.6 * limit else "black"
            axis.text(j, i, text, ha="center", va="center", color=color)
        axis.set_xticks(range(3), ["y", "z1", "z2"])
        axis.set_yticks(range(3), ["u", "dz1/dt", "dz2/dt"])
        axis.set_title(title)
        axis.grid(visible=False)
    figure.colorbar(image, ax=axes, label="estimate (exact value in brackets)")
    return figure
