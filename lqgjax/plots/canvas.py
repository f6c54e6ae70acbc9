"""What every figure starts from."""

from typing import Any

from ..base.extras import import_extra


def new_figure(rows: int = 1, columns: int = 1, **subplots: Any) -> tuple[Any, Any]:
    """A figure that needs no display, and its grid of axes, always two-dimensional."""
    figure_type = import_extra("matplotlib.figure", "plot").Figure
    figure = figure_type(figsize=(4.8 * columns, 3.6 * rows), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **subplots)
    for axis in axes.flat:
        axis.grid(alpha=0.3)
    return figure, axes
