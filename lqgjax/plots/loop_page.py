"""Figures of a loop in time, and the page that has all its views."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..robust.analysis.classical import margins
from ..robust.analysis.measures import disk_margin
from ..robust.analysis.steps import Responses, step_responses
from ..systems.controller import Controller
from ..systems.plant import Plant
from .canvas import literal, new_figure
from .robustness import draw_maps, labelled

# A panel with more curves than this has no legend.
_MOST_LABELS = 8
_LINES = ("-", "--", ":", "-.")
# An output has settled once its distance from its final value stays below this share of the
# largest response to the same step.
_SETTLED = 0.002


def responses(plant: Plant, k: Controller, *, duration: Any = None) -> Any:
    """The outputs and the inputs after a step in each reference, and at each input.

    The arguments are those of `robust.step_responses`.
    """
    figure, axes = new_figure(2, 2, sharex=True)
    _draw_responses(axes, plant, labelled(k), duration)
    return figure


def overview(
    plant: Plant,
    controllers: Controller | Mapping[str, Controller],
    *,
    bounds: Mapping[str, Any] | None = None,
    duration: Any = None,
) -> Any:
    """One page with the step responses, the sensitivity and the margins.

    Args:
        plant: The plant.
        controllers: One controller, or several by their labels.
        bounds: As in `sensitivity`.
        duration: As in `robust.step_responses`.
    """
    controllers, panels = labelled(controllers), max(len(bounds or ()), 2)
    # The responses take a 2 by 2 block, and two maps stand beside it. Any more maps go below, three
    # to a row.
    figure, axes = new_figure(2 + -(-(panels - 2) // 3), 3)
    _draw_responses(axes[:2, :2], plant, controllers, duration)
    rest = [*axes[:2, 2:].flat, *axes[2:].flat]
    drawn = draw_maps(rest, plant, controllers, bounds, None)
    for axis in rest[drawn:]:
        axis.remove()
    figure.suptitle(
        _margins_text(plant, controllers),
        family="monospace",
        fontsize=9,
        x=0.02,
        ha="left",
        multialignment="left",
    )
    return figure


def _margins_text(plant: Plant, controllers: dict[str, Controller]) -> str:
    """A table of each controller's classical margins and disk margins at the plant's input."""
    width = max(len("Margins at the input"), *map(len, controllers))
    lines = [f"{'Margins at the input':<{width}}  {'gain':<20}{'phase':<11}{'disk: gain':<20}phase"]
    for label, k in controllers.items():
        classical, disk = jax.device_get((margins(plant, k), disk_margin(plant, k, at="input")))
        gains = (
            f"{low:.3g} to {high:.3g}"
            for low, high in ((classical.lower_gain, classical.gain), (1 / disk.gain, disk.gain))
        )
        phases = (f"{phase:.1f} deg" for phase in (classical.phase, disk.phase))
        figures = "".join(
            f"{gain:<20}{phase:<11}" for gain, phase in zip(gains, phases, strict=True)
        )
        lines.append(f"{label:<{width}}  {figures if disk.size else 'unstable'}")
    return "\n".join(lines)


def _settling_time(found: Responses) -> float:
    """Where to end the time axis: 30% past the last sample at which an output has not settled.

    The axis covers at least five samples, and no more than was simulated.
    """
    y = np.concatenate([found.y_from_reference, found.y_from_disturbance], axis=2)
    moving = (abs(y - y[-1]) > _SETTLED * abs(y).max((0, 1))).any((1, 2))
    times = np.asarray(found.times)
    return float(min(times[-1], 1.3 * times[moving].max(initial=times[5])))


def _draw_responses(
    axes: Any, plant: Plant, controllers: dict[str, Controller], duration: Any
) -> None:
    """Draw the step responses on 2 by 2 axes: y above u, and references left of disturbances.

    With one controller, each signal has a colour and each step a style of line. With several, each
    controller has a colour.
    """
    checks.single("The plant", plant, Plant)
    all_responses = [step_responses(plant, k, duration=duration) for k in controllers.values()]
    all_responses, several = jax.device_get(all_responses), len(controllers) > 1
    end = max(map(_settling_time, all_responses)) if duration is None else float(duration)
    for number, (label, response) in enumerate(zip(controllers, all_responses, strict=True)):
        # The slack keeps a last sample that round-off has put just past the end.
        shown = response.times <= end * (1 + 1e-9)
        panels = (
            (response.y_from_reference, response.output_names, response.reference_names),
            (response.y_from_disturbance, response.output_names, response.input_names),
            (response.u_from_reference, response.input_names, response.reference_names),
            (response.u_from_disturbance, response.input_names, response.input_names),
        )
        for place, (axis, (values, names, causes)) in enumerate(
            zip(axes.flat, panels, strict=True)
        ):
            # The last two panels show u, which a discrete controller holds between samples.
            drawstyle = "steps-post" if place > 1 and plant.dt is not None else "default"
            for count, (i, j) in enumerate(np.ndindex(values.shape[1:])):
                text = f"{literal(label)}: {literal(names[i])}" if several else literal(names[i])
                if len(causes) > 1:
                    text += f", step in {literal(causes[j])}"
                colour, line = (number, count) if several else (i, j)
                style = f"C{colour % 10}{_LINES[line % len(_LINES)]}"
                axis.plot(
                    response.times[shown],
                    values[shown, i, j],
                    style,
                    label=text,
                    drawstyle=drawstyle,
                )
    for axis in axes.flat:
        if len(axis.lines) <= _MOST_LABELS:
            axis.legend(fontsize="small")
    titles = "Step in the reference", "Step disturbance at the input"
    for (top, bottom), title in zip(axes.T, titles, strict=True):
        top.set(title=title, ylabel="Output")
        bottom.set(xlabel="Time", ylabel="Commanded input")
    axes[0, 0].axhline(1, color="k", linewidth=0.6, zorder=0)
