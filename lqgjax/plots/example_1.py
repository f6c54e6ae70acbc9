"""The paper's convergence figure."""

from collections.abc import Mapping, Sequence
from typing import Any

from .canvas import new_figure


def convergence(panels: Mapping[str, Mapping[str, Sequence[float]]]) -> Any:
    """One panel for each start, with each method's relative cost error at every step."""
    figure, axes = new_figure(1, len(panels), sharey=True)
    for axis, (title, methods) in zip(axes.flat, panels.items(), strict=True):
        for (label, errors), marker in zip(methods.items(), "os", strict=True):
            axis.semilogy(errors, marker=marker, markersize=4, label=label)
        axis.set(title=title, xlabel="step")
    axes[0, 0].set_ylabel("(cost - optimum) / optimum")
    axes[0, 0].legend(loc="lower left")
    return figure
