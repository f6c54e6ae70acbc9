"""What the figures share: a new figure, labels for names, a legend, and a curve of costs."""

from typing import Any

import numpy as np

from ..base.display import printable
from ..base.extras import import_extra

# A label has at most this many characters of a name. A longer name keeps its end.
_LONGEST_NAME = 40


def new_figure(rows: int = 1, columns: int = 1, **subplots: Any) -> tuple[Any, Any]:
    """A figure that needs no display, and its grid of axes, always two-dimensional."""
    figure_type = import_extra("matplotlib.figure", "plot").Figure
    figure = figure_type(figsize=(4.8 * columns, 3.6 * rows), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **subplots)
    for axis in axes.flat:
        axis.grid(alpha=0.3)
    return figure, axes


def literal(name: str) -> str:
    """A name as a label that Matplotlib shows as it is.

    Matplotlib reads dollars as mathematics, so they are escaped. It leaves a label that begins with
    an underscore out of the legend, so such a name gets a space before it.
    """
    name = printable(name)
    name = name if len(name) <= _LONGEST_NAME else f"...{name[3 - _LONGEST_NAME :]}"
    name = f" {name}" if name.startswith("_") else name
    return name.replace("$", r"\$")


def add_legend(figure: Any, axis: Any, edge: str) -> None:
    """Put the labels of one axis in a legend along the figure's "upper" or "lower" edge."""
    handles, labels = axis.get_legend_handles_labels()
    # A character takes about 0.08 inches, and the sample of the line as much as ten of them.
    fitting = int(figure.get_figwidth() / (0.08 * (max(map(len, labels)) + 10)))
    figure.legend(handles, labels, loc=f"outside {edge} center", ncols=max(fitting, 1))


def draw_costs(
    x: np.ndarray, costs: np.ndarray, met: np.ndarray, least: Any, labels: tuple[str, str]
) -> tuple[Any, Any]:
    """Plot costs against x beside the optimal cost ``least``, and return the figure and its axis.

    Where ``met`` is false there is no cost, and a cross at the top edge marks that x. ``labels``
    names the curve and then the crosses.
    """
    figure, ((axis,),) = new_figure()
    axis.plot(x, np.where(met, costs, np.nan), ".-", label=labels[0])
    axis.plot(x, least + 0 * x, "k--", linewidth=1, label="LQG optimum")
    if not met.all():
        # In this transform x is in the data's units, and y is a share of the axis's height.
        edge = axis.get_xaxis_transform()
        axis.plot(x[~met], 0.97 + 0 * x[~met], "C3x", transform=edge, label=labels[1])
    if met.any() and costs[met].max() > 20 * costs[met].min() > 0:
        axis.set_yscale("log")
    axis.set(ylabel="Cost")
    axis.legend(fontsize="small")
    return figure, axis
