"""Figures of robustness: sensitivities, controllers and the trade-off with the cost."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..io.interop import as_state_space
from ..robust.analysis.maps import MAPS
from ..robust.synthesis.attempts import Design
from ..systems.controller import Controller
from ..systems.host import static_gain
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from .bundles import Rows, draw_curves, tally, with_note
from .canvas import draw_costs, literal, new_figure
from .frequency_curves import Systems, as_systems, frequency_rows, singular_gains
from .labelled_loops import Loops, labelled, loops_of, setting_the_scale

_FREQUENCY = "Frequency (rad per unit of time)"
# A controller with more entries than this is shown by its singular values, not entry by entry.
_MOST_PANELS = 4


def sensitivity(
    plant: Plant,
    controllers: Controller | Mapping[str, Controller],
    *,
    bounds: Mapping[str, Any] | None = None,
    frequencies: Any = None,
) -> Any:
    """The largest singular value of the sensitivity against frequency, for each controller.

    Batches are drawn as in `responses`, and the legend gives the worst peak of their stable loops.

    Args:
        plant: The plant, or a batch of them.
        controllers: One controller, or several by their labels. Each may be a batch.
        bounds: A panel for each of these `robust.loop_maps`, by name, with its bound drawn in: a
            number, a template or None. The default is the sensitivity and its complement.
        frequencies: The frequencies. The default covers the loops' poles.
    """
    figure, axes = new_figure(1, len(bounds) if isinstance(bounds, Mapping) and bounds else 2)
    draw_maps(axes.flat, loops_of(plant, controllers), bounds, frequencies)
    return figure


def draw_maps(axes: Iterable, all_loops: list[Loops], bounds: Any, frequencies: Any) -> int:
    """Draw the panels of `sensitivity` on the first of the axes, and return how many they are."""
    bounds = bounds or dict.fromkeys(["sensitivity", "complementary_sensitivity"])
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(MAPS):
        raise InputError(f"bounds must be a dict with keys among {', '.join(MAPS)}.")
    bounds = {name: _as_bound(name, bound) for name, bound in bounds.items()}
    in_scale = setting_the_scale(all_loops)
    poles = [loops.poles[items] for loops, items in zip(all_loops, in_scale, strict=True)]
    poles += [bound.poles() for bound in bounds.values() if bound is not None]
    systems = [loops.maps["sensitivity"] for loops in all_loops]
    systems += [bound for bound in bounds.values() if bound is not None]
    rows = frequency_rows(frequencies, systems, poles)
    for axis, (name, bound) in zip(axes, bounds.items(), strict=False):
        axis.set(xscale="log", yscale="log")
        shown = []
        for loops, w, items in zip(all_loops, rows, in_scale, strict=False):
            gain = loops.maps[name].gain(w)
            style = {"color": loops.colour, "label": _with_peak(loops, name, gain)}
            draw_curves(axis, w, gain, batch=loops.batch, dotted=loops.unstable, **style)
            shown.append(gain[items])
        if bound is not None:
            # The bounds come last among the systems, and are single, so they share the last grid.
            shown.append(bound.gain(rows[-1]))
            axis.plot(rows[-1][0], shown[-1][0], "k--", linewidth=1, label="bound")
        _show_the_top(axis, shown)
        title = name.replace("_", " ").capitalize()
        axis.set(title=title, xlabel=_FREQUENCY, ylabel="Largest singular value")
        axis.legend(fontsize="small")
    return len(bounds)


def _as_bound(name: str, bound: Any) -> Systems | None:
    """The system whose gain is a bound. That of a number has no states."""
    if (bound := as_state_space(bound)) is None:
        return None
    if isinstance(bound, StateSpace):
        checks.require_single(f"The bound on {name}", bound.A)
        return as_systems(bound)
    if np.ndim(bound):
        raise InputError(f"The bound on {name} must be one number, a template or None.")
    A, B, C, D = static_gain(np.full((1, 1), float(bound)))
    return Systems(A[None], B[None], C[None], D[None], np.zeros(1), np.zeros(1, bool), batch=False)


def _with_peak(loops: Loops, name: str, gain: Rows) -> str:
    """The legend's text for one map of these loops, whose ``gain`` is drawn."""
    # The peak may be at the frequency zero, which a log axis lacks. Only a stable loop is sure to
    # have a gain there.
    steady = loops.maps[name].gain(np.where(loops.stable, 0.0, np.nan)[:, None])
    peak = np.nanmax(np.hstack([gain, steady])[loops.stable], initial=0)
    if not loops.batch:
        return f"{loops.label}, {f'peak {peak:.3g}' if loops.stable[0] else 'unstable'}"
    text = with_note(literal(loops.label), loops.faults)
    return f"{text}\npeak {peak:.3g}, {loops.worst_of}" if loops.stable.any() else text


def _show_the_top(axis: Any, curves: list[Rows]) -> None:
    """Limit the gain axis to these curves, so that a roll-off's far end does not flatten the peaks.

    The axis goes down to at most a factor of 300 below the lowest of the curves' peaks.
    """
    peaks = np.concatenate([np.where(np.isfinite(y), y, 0).max(1) for y in curves])
    if peaks.size and (lowest_peak := peaks.min()) > 0:
        gains = np.concatenate([y[np.isfinite(y)] for y in curves])
        axis.set_ylim(max(gains.min() / 1.2, lowest_peak / 300), gains.max() * 1.3)


def controller_bode(
    controllers: Controller | Mapping[str, Controller], *, frequencies: Any = None
) -> Any:
    """The gain and phase of each entry of K, or its singular values if it has over four.

    A batch is drawn as thin lines of one colour, and the legend counts its failed items.

    Args:
        controllers: One controller, or several of one size by their labels. Each may be a batch.
        frequencies: The frequencies. The default covers the controllers' poles.
    """
    controllers = labelled(controllers)
    systems = [as_systems(k.feedback) for k in controllers.values()]
    shapes = {K.D.shape[1:] for K in systems}
    if len(shapes) > 1:
        raise InputError(f"The controllers must have one size, but they have {sorted(shapes)}.")
    rows = frequency_rows(frequencies, systems, [K.poles() for K in systems])
    responses = [K.response(w) for K, w in zip(systems, rows, strict=True)]
    styles: list[dict[str, Any]] = [
        {
            "batch": K.batch,
            "color": f"C{number % 10}",
            "label": with_note(literal(label), tally(failed=K.failed)) if K.batch else label,
        }
        for number, (label, K) in enumerate(zip(controllers, systems, strict=True))
    ]
    entries = list(np.ndindex(*shapes.pop()))
    if len(entries) > _MOST_PANELS:
        return _singular_values(rows, responses, styles)
    figure, axes = new_figure(2, len(entries), sharex=True)
    for (i, j), (gain, phase) in zip(entries, axes.T, strict=True):
        gain.set(xscale="log", yscale="log")
        angles = _phases(rows, [K[..., i, j] for K in responses])
        for w, K, angle, style in zip(rows, responses, angles, styles, strict=True):
            draw_curves(gain, w, abs(K[..., i, j]), **style)
            draw_curves(phase, w, angle, batch=style["batch"], color=style["color"])
        gain.set(
            title="K, with u = +K y" if len(entries) == 1 else f"y[{j}] to u[{i}]", ylabel="Gain"
        )
        phase.set(xlabel=_FREQUENCY, ylabel="Phase (degrees)")
    axes[0, 0].legend(fontsize="small")
    return figure


def _phases(rows: list[Rows], responses: list[np.ndarray]) -> list[Rows]:
    """The phase of each item of each response at its frequencies, in degrees and without jumps.

    Each curve is shifted by the whole turns that bring it nearest to the first that has not failed.
    """
    angles = [np.degrees(np.unwrap(np.angle(values))) for values in responses]
    curves = (pair for both in zip(rows, angles, strict=True) for pair in zip(*both, strict=True))
    first = next(((w, angle) for w, angle in curves if np.isfinite(angle[0])), None)
    if first is None:
        return angles
    known, shifted = np.isfinite(first[1]), []
    for w, angle in zip(rows, angles, strict=True):
        apart = angle - np.interp(w, first[0][known], first[1][known], right=np.nan)
        # A masked median gives no warning for a failed item, which is NaN throughout.
        turns = np.round(np.ma.median(np.ma.masked_invalid(apart), axis=1).filled(0) / 360)
        shifted.append(angle - 360 * turns[:, None])
    return shifted


def _singular_values(rows: list[Rows], responses: list[np.ndarray], styles: list[dict]) -> Any:
    """A figure of every singular value of each response, with a colour for each controller."""
    figure, ((axis,),) = new_figure()
    axis.set(xscale="log", yscale="log")
    for w, K, style in zip(rows, responses, styles, strict=True):
        for index, gain in enumerate(np.moveaxis(singular_gains(K), -1, 0)):
            draw_curves(axis, w, gain, **(dict(style, label=None) if index else style))
    axis.set(title="Controller", xlabel=_FREQUENCY, ylabel="Singular values")
    axis.legend(fontsize="small")
    return figure


def trade_off(bounds: Any, designs: Design, *, label: str = "Bound on the sensitivity") -> Any:
    """The cost against a limit, from `design` under `jax.vmap`.

    Args:
        bounds: The limits that were mapped over.
        designs: The batch of results. Limits that were not met are marked on the top edge.
        label: What the limits are on.
    """
    bounds = checks.real_array("bounds", bounds, np.dtype(float))
    if not isinstance(designs, Design) or bounds.ndim != 1 or designs.cost.shape != bounds.shape:
        raise InputError("designs must be a Design with one item for each of a list of bounds.")
    order = np.argsort(bounds)
    bounds, met, costs, least = (
        np.asarray(a)[order]
        for a in (bounds, designs.ok, designs.weighted_cost, designs.optimal_cost)
    )
    figure, axis = draw_costs(bounds, costs, met, least, ("design", "not met"))
    axis.set(title="The price of robustness", xlabel=label)
    return figure
