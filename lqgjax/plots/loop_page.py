"""Figures of a loop in time, and the page that has all its views."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..robust.analysis.classical import margins
from ..robust.analysis.measures import disk_margin
from ..systems.controller import Controller
from ..systems.plant import Plant
from .bundles import tally
from .canvas import literal, new_figure
from .labelled_loops import Loops, loops_of
from .robustness import draw_maps
from .step_panels import draw_responses


def responses(
    plant: Plant, k: Controller | Mapping[str, Controller], *, duration: Any = None
) -> Any:
    """The outputs and the inputs after a step in each reference, and at each input.

    The plant and each controller may be batches, which broadcast. The loops of a label are then
    thin lines of one colour, and each signal and each step has its own panel, unless there are over
    four of a kind. Unstable loops are dotted, and set the axes only if no loop is stable. The
    legend counts them, and also the loops that failed, such as those of a controller that is NaN.
    A stable loop whose response is huge beside the others leaves the panel too, as in `runs`.

    Args:
        plant: The plant, or a batch of them.
        k: One controller, or several by their labels. Each may be a batch.
        duration: As in `robust.step_responses`. For a batch the default lets the stable loops
            settle, but is at most three times as long as the median one needs.
    """
    figure, axes = new_figure(2, 2, sharex=True)
    draw_responses(axes, loops_of(plant, k), duration)
    return figure


def overview(
    plant: Plant,
    controllers: Controller | Mapping[str, Controller],
    *,
    bounds: Mapping[str, Any] | None = None,
    duration: Any = None,
) -> Any:
    """One page with the step responses, the sensitivity and the margins.

    Batches are drawn as in `responses`. Each peak and each margin is then the worst among the
    stable loops of its label, so they may come from different loops.

    Args:
        plant: The plant, or a batch of them.
        controllers: One controller, or several by their labels. Each may be a batch.
        bounds: As in `sensitivity`.
        duration: As in `responses`.
    """
    all_loops, panels = loops_of(plant, controllers), max(len(bounds or ()), 2)
    # The responses take a 2 by 2 block, and two maps stand beside it. Any more maps go below, three
    # to a row.
    figure, axes = new_figure(2 + -(-(panels - 2) // 3), 3)
    draw_responses(axes[:2, :2], all_loops, duration)
    rest = [*axes[:2, 2:].flat, *axes[2:].flat]
    drawn = draw_maps(rest, all_loops, bounds, None)
    for axis in rest[drawn:]:
        axis.remove()
    figure.suptitle(
        _margins_text(all_loops),
        family="monospace",
        fontsize=9,
        x=0.02,
        ha="left",
        multialignment="left",
    )
    return figure


def _margins_text(all_loops: list[Loops]) -> str:
    """A table of each label's classical margins and disk margins at the plant's input."""
    labels = [literal(loops.label) if loops.batch else str(loops.label) for loops in all_loops]
    width = max(len("Margins at the input"), *map(len, labels))
    lines = [f"{'Margins at the input':<{width}}  {'gain':<20}{'phase':<11}{'disk: gain':<20}phase"]
    for label, loops in zip(labels, all_loops, strict=True):
        lines.append(f"{label:<{width}}  {_margins_row(loops)}")
    return "\n".join(lines)


def _margins_row(loops: Loops) -> str:
    """The margins of one label. For a batch they are the worst, and the row says of which loops."""
    plant, k = loops.plant, loops.k
    classical, disk = jax.device_get((margins(plant, k), disk_margin(plant, k, at="input")))
    # The worst of each of these is the least, and so the lower gain is negated.
    figures = -classical.lower_gain, classical.gain, classical.phase, disk.gain, disk.phase
    table = np.reshape(figures, (len(figures), -1))
    if not loops.batch:
        return _columns(table[:, 0]) if disk.size else "unstable"
    if not loops.stable.any():
        return loops.faults
    # A loop that is too ill-conditioned has margins of NaN. `fmin` skips them, so they are counted.
    unknown = tally(with_unknown_margins=loops.stable & np.isnan(table).any(0))
    notes = filter(None, (loops.worst_of, loops.faults, unknown))
    return _columns(np.fmin.reduce(table[:, loops.stable], axis=1)) + ", ".join(notes)


def _columns(figures: np.ndarray) -> str:
    """The five figures of `_margins_row`, in the columns of the table."""
    negated_lower, gain, phase, disk_gain, disk_phase = figures
    pairs = (-negated_lower, gain, phase), (1 / disk_gain, disk_gain, disk_phase)
    return "".join(
        f"{f'{low:.3g} to {high:.3g}':<20}{f'{angle:.1f} deg':<11}" for low, high, angle in pairs
    )
