"""What every figure starts from."""

from typing import Any

import numpy as np

from ..base.display import printable
from ..base.extras import import_extra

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
    """A signal's name as a label. Matplotlib reads dollars as mathematics, and hides "_x"."""
    name = printable(name)
    name = name if len(name) <= _LONGEST_NAME else f"...{name[3 - _LONGEST_NAME :]}"
    return " " * name.startswith("_") + name.replace("$", r"\$")


def draw_costs(
    x: np.ndarray, costs: np.ndarray, met: np.ndarray, least: Any, labels: tuple[str, str]
) -> tuple[Any, Any]:
    """A figure and its axis: costs above the optimum, and a mark at the top where there is none."""
    figure, ((axis,),) = new_figure()
    axis.plot(x, np.where(met, costs, np.nan), ".-", label=labels[0])
    axis.plot(x, least + 0 * x, "k--", linewidth=1, label="LQG optimum")
    if not met.all():
        edge = axis.get_xaxis_transform()
        axis.plot(x[~met], 0.97 + 0 * x[~met], "C3x", transform=edge, label=labels[1])
    if met.any() and costs[met].max() > 20 * costs[met].min() > 0:
        axis.set_yscale("log")
    axis.set(ylabel="Cost")
    axis.legend(fontsize="small")
    return figure, axis
