"""The panels of step responses, which `responses` and `overview` share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..base.errors import InputError
from ..robust.analysis.steps import step_responses
from .bundles import Rows, draw_curves, tally, until_lost, with_note
from .canvas import add_legend, literal
from .labelled_loops import Loops, setting_the_scale
from .run_scale import fit_runs

# A panel with more curves than this has no legend.
_MOST_LABELS = 8
_LINES = ("-", "--", ":", "-.")
# An output has settled once its distance from its final value stays below this share of the
# largest response to the same step.
_SETTLED = 0.002
# The time axis is at most this many times as long as the median loop of a batch needs. A loop on
# the edge of stability rings almost for ever, and would squeeze the others into a corner.
_SLOWEST = 3
# Beside a batch each signal and each step gets a panel, unless there are more than this of a kind.
_MOST_SPLIT = 4
# The fields of `Responses` that the four quarters of the figure show, row by row.
_QUARTERS = ("y_from_reference", "y_from_disturbance", "u_from_reference", "u_from_disturbance")
_TITLES = "Step in the reference", "Step disturbance at the input"


class _Steps(NamedTuple):
    """The step responses of one label, with one axis of items.

    Attributes:
        times: Each item's times, in order and then NaN.
        values: The responses in each quarter of the figure.
        tracked: The indices of the outputs that have a reference.
    """

    times: Rows
    values: list[Float[np.ndarray, "items points signals steps"]]
    tracked: tuple[int, ...]


def draw_responses(axes: Any, all_loops: list[Loops], duration: Any) -> None:
    """Draw the step responses on 2 by 2 axes: y above u, and references left of disturbances."""
    if np.ndim(duration):
        raise InputError(f"duration must be one number, but it has shape {np.shape(duration)}.")
    all_steps = [_steps(loops, duration) for loops in all_loops]
    if any(loops.batch for loops in all_loops):
        _draw_apart(axes, all_loops, _on_one_time_axis(all_loops, all_steps, duration))
        return
    end = max(_settling_times(steps)[0] for steps in all_steps) if duration is None else duration
    _draw_together(axes, all_loops, [_until(float(end), steps) for steps in all_steps])


def _steps(loops: Loops, duration: Any) -> _Steps:
    """The responses of all the loops of a label, from one call."""
    found = jax.device_get(step_responses(loops.plant, loops.k, duration=duration))
    times = found.times.reshape(-1, found.times.shape[-1])
    values = (getattr(found, field) for field in _QUARTERS)
    flat = [part.reshape(*times.shape, *part.shape[-2:]) for part in values]
    return _Steps(times, flat, loops.k.tracked or tuple(range(loops.plant.outputs)))


def _settling_times(steps: _Steps) -> Float[np.ndarray, " items"]:
    """Where each item would end the time axis: 30% past its last sample that has not settled.

    The axis covers at least five samples, and no more than was simulated.
    """
    y, times = np.concatenate(steps.values[:2], axis=-1), steps.times
    with np.errstate(invalid="ignore"):  # An unstable item may have overflowed.
        moving = (abs(y - y[:, -1:]) > _SETTLED * abs(y).max((1, 2), keepdims=True)).any((2, 3))
    last = np.maximum(np.where(moving, times, 0).max(1), times[:, 5])
    return np.minimum(times[:, -1], 1.3 * last)


def _until(end: float, *parts: _Steps) -> _Steps:
    """The samples up to the time ``end`` from one or more runs of the same loops, in order."""
    times = np.hstack([part.times for part in parts])
    # The slack keeps a last sample that round-off has put just past the end.
    times = np.where(times <= end * (1 + 1e-9), times, np.nan)
    order = np.argsort(times)[:, : max(np.isfinite(times).sum(1).max(), 1)]
    picked = np.arange(len(times))[:, None], order
    shown = np.isfinite(times[picked])[..., None, None]
    quarters = zip(*(part.values for part in parts), strict=True)
    values = [np.where(shown, np.concatenate(runs, axis=1)[picked], np.nan) for runs in quarters]
    return _Steps(times[picked], values, parts[0].tracked)


def _on_one_time_axis(
    all_loops: list[Loops], all_steps: list[_Steps], duration: Any
) -> list[_Steps]:
    """The responses up to one end, which is the ``duration`` or else suits the stable loops."""
    if duration is not None:
        return [_until(float(duration), steps) for steps in all_steps]
    ends = []
    for steps, items in zip(all_steps, setting_the_scale(all_loops), strict=True):
        times = _settling_times(steps)[items]
        if (times := times[np.isfinite(times)]).size:
            ends.append(min(times.max(), _SLOWEST * np.median(times)))
    # If every loop has failed there is nothing to draw, and any end will do.
    end = float(max(ends, default=1))
    # Each loop has chosen its own times, which catch its overshoot but may stop short of the end,
    # or have few samples before it. A second run on even times fills those gaps.
    pairs = zip(all_loops, all_steps, strict=True)
    return [_until(end, steps, _steps(loops, end)) for loops, steps in pairs]


def _drawstyle(loops: Loops, quarter: int) -> str:
    """The last two quarters show u, which a discrete controller holds between samples."""
    return "steps-post" if quarter > 1 and loops.plant.dt is not None else "default"


def _draw_together(axes: Any, all_loops: list[Loops], all_steps: list[_Steps]) -> None:
    """Draw single loops, with all the signals of a quarter in one panel.

    With one controller, each signal has a colour and each step a style of line. With several, each
    controller has a colour.
    """
    several, plant = len(all_loops) > 1, all_loops[0].plant
    outputs, inputs = plant.output_names, plant.input_names
    for quarter, axis in enumerate(axes.flat):
        for loops, steps in zip(all_loops, all_steps, strict=True):
            names = outputs if quarter < 2 else inputs
            causes = inputs if quarter % 2 else [outputs[i] for i in steps.tracked]
            for count, (i, j) in enumerate(np.ndindex(len(names), len(causes))):
                text = f"{literal(loops.label)}: " * several + literal(names[i])
                if len(causes) > 1:
                    text += f", step in {literal(causes[j])}"
                colour, line = (loops.colour, count) if several else (f"C{i % 10}", j)
                axis.plot(
                    steps.times[0],
                    steps.values[quarter][0, :, i, j],
                    colour + _LINES[line % len(_LINES)],
                    label=text,
                    drawstyle=_drawstyle(loops, quarter),
                )
        if len(axis.lines) <= _MOST_LABELS:
            axis.legend(fontsize="small")
    for (top, bottom), title in zip(axes.T, _TITLES, strict=True):
        top.set(title=title, ylabel="Output")
        bottom.set(xlabel="Time", ylabel="Commanded input")
    axes[0, 0].axhline(1, color="k", linewidth=0.6, zorder=0)


def _draw_apart(axes: Any, all_loops: list[Loops], all_steps: list[_Steps]) -> None:
    """Draw loops among which is a batch, with a row for each signal and a column for each step.

    Colour tells the labels apart, and styles of line are lost in a bundle. So only separate panels
    can tell the signals apart, and they take the place of the 2 by 2 ``axes``.
    """
    plant, figure = all_loops[0].plant, axes[0, 0].figure
    # Controllers may track different outputs. Each output that any of them tracks is a column.
    tracked = sorted({output for steps in all_steps for output in steps.tracked})
    outputs, inputs = range(plant.outputs), range(plant.inputs)
    rows = _groups(0, outputs, plant.output_names, "{}", "Outputs")
    rows += _groups(1, inputs, plant.input_names, "Commanded {}", "Commanded inputs")
    columns = _groups(0, tracked, plant.output_names, "Step in the reference\nfor {}", _TITLES[0])
    columns += _groups(1, inputs, plant.input_names, "Step disturbance\nat {}", _TITLES[1])
    grid = _regridded(axes, len(rows), len(columns))
    in_scale, labels = setting_the_scale(all_loops), list(map(_label, all_loops, all_steps))
    for (a, b), axis in np.ndenumerate(grid):
        row, column = rows[a], columns[b]
        quarter = 2 * row.half + column.half
        curves = [_curves(steps, row, column) for steps in all_steps]
        # The curves of a label are those of its items, once for each signal and step in the panel.
        values = [y for _, y in curves]
        ignored = [np.resize(~items, len(y)) for y, items in zip(values, in_scale, strict=True)]
        # An output that should follow this step has its target of 1 drawn in.
        follows = quarter == 0 and bool({*row.signals} & {*column.signals})
        # A loop on the edge of stability can be as huge as an unstable one, and is treated alike.
        fit_runs(axis, values, ignored, also=[1] if follows else [])
        if follows:
            axis.axhline(1, color="k", linewidth=0.6, zorder=0)
        for loops, label, (times, y) in zip(all_loops, labels, curves, strict=True):
            unstable = np.resize(loops.unstable, len(y))
            draw_curves(
                axis,
                times,
                until_lost(axis, y, unstable),
                # A single loop may have several curves here, or none if it lacks this reference.
                batch=loops.batch or len(y) != 1,
                dotted=unstable,
                color=loops.colour,
                label=label,
                drawstyle=_drawstyle(loops, quarter),
            )
        axis.set(title=column.title if a == 0 else "", ylabel=row.title if b == 0 else "")
        axis.set(xlabel="Time" if a == len(rows) - 1 else "")
    figure.align_ylabels(grid[:, 0])
    add_legend(figure, grid[0, 0], "lower")


def _label(loops: Loops, steps: _Steps) -> str:
    """The legend's text for a label, which counts its unstable loops and those with no response."""
    failed = loops.failed | (loops.stable & ~np.isfinite(steps.values[0]).any((1, 2, 3)))
    if loops.batch:
        return with_note(literal(loops.label), tally(unstable=loops.unstable, failed=failed))
    note = "failed" if failed[0] else "unstable" if loops.unstable[0] else ""
    return with_note(literal(loops.label), note)


class _Group(NamedTuple):
    """The signals of one row of panels, or those that are stepped in one column.

    Attributes:
        half: 0 in the upper or the left half of the figure, and 1 in the other.
        signals: Their indices among the plant's outputs in half 0, and its inputs in half 1.
        title: What is written beside the row or above the column.
    """

    half: int
    signals: Sequence[int]
    title: str


def _groups(half: int, signals: Sequence[int], names: tuple, each: str, whole: str) -> list[_Group]:
    """A group for each signal, titled by the format ``each``, or one for all if they are many."""
    if len(signals) > _MOST_SPLIT:
        return [_Group(half, signals, whole)]
    return [_Group(half, [i], each.format(literal(names[i]))) for i in signals]


def _curves(steps: _Steps, row: _Group, column: _Group) -> tuple[Rows, Rows]:
    """The times and values in one panel: all the items, for one signal and step after another."""
    causes = list(column.signals)
    if column.half == 0:
        causes = [steps.tracked.index(i) for i in causes if i in steps.tracked]
    values = steps.values[2 * row.half + column.half][:, :, row.signals][..., causes]
    y = values.transpose(2, 3, 0, 1).reshape(-1, values.shape[1])
    return np.resize(steps.times, y.shape), y.astype(float)


def _regridded(axes: Any, rows: int, columns: int) -> Any:
    """A new grid of axes with one time axis, in the place of the 2 by 2 ``axes``."""
    figure, page = axes[0, 0].figure, axes[0, 0].get_gridspec()
    for axis in axes.flat:
        axis.remove()
    # The figure grows so that each panel keeps at least 3 by 1.9 inches, which its labels need.
    width, height = figure.get_size_inches()
    # The page's first two rows and columns are the block of responses. Any others keep their size.
    widths = [max(3.0 * columns / 2, width / page.ncols)] * 2 + [width / page.ncols] * page.ncols
    heights = [max(1.9 * rows / 2, height / page.nrows)] * 2 + [height / page.nrows] * page.nrows
    page.set_width_ratios(widths[: page.ncols])
    page.set_height_ratios(heights[: page.nrows])
    figure.set_size_inches(sum(widths[: page.ncols]), sum(heights[: page.nrows]))
    grid = page[:2, :2].subgridspec(rows, columns).subplots(sharex=True, squeeze=False)
    for axis in grid.flat:
        axis.grid(alpha=0.3)
    return grid
