"""Figures of robustness: sensitivities, controllers and the trade-off with the cost."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..io.interop import as_state_space
from ..robust.analysis.maps import MAPS, loop_maps
from ..robust.synthesis.attempts import Design
from ..systems.controller import Controller
from ..systems.host import as_system, continuous_poles
from ..systems.improper import ImproperController, require_proper
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from .canvas import draw_costs, new_figure

_FREQUENCY = "Frequency (rad per unit of time)"
# A controller with more entries than this is shown by its singular values, not entry by entry.
_MOST_PANELS = 4


def labelled(controllers: Any) -> dict[str, Controller]:
    """One controller or a mapping of them, checked, as a dict of controllers by their labels."""
    if isinstance(controllers, Controller | ImproperController):
        controllers = {"controller": controllers}
    if not (isinstance(controllers, Mapping) and controllers):
        raise InputError("controllers must be a Controller, or a dict of them by their labels.")
    for label, k in controllers.items():
        require_proper(k)
        checks.single(repr(label), k, Controller)
        if not all(np.isfinite(M).all() for M in (k.A, k.B, k.C, k.D)):
            raise InputError(f"{label!r} has NaN entries: the call that made it has failed.")
    return dict(controllers)


def _frequencies(given: Any, systems: Collection[Any]) -> np.ndarray:
    """The frequencies to plot: the given ones, checked and sorted, or else a default grid.

    The default is even in log w, and reaches 20 times past the systems' poles at each end. In
    discrete time it ends at the Nyquist frequency. It has more points around each resonance.
    """
    if given is not None:
        w = np.sort(np.ravel(checks.real_array("frequencies", given, np.dtype(float))))
        if not (w.size and (w > 0).all()):
            raise InputError("frequencies must be one or more positive numbers.")
        return w
    poles = np.concatenate([continuous_poles(G) for G in systems])
    nyquist = max((np.pi / float(G.dt) for G in systems if G.dt is not None), default=None)
    # An integrator's pole, which is zero but for round-off, sets no scale.
    poles = poles[abs(poles) > 1e-10 * abs(poles).max(initial=0)]
    rates = abs(poles) if poles.size else np.ones(1)
    highest = rates.max() * 20 if nyquist is None else nyquist
    w = np.geomspace(min(rates.min(), highest) / 20, highest, 600)
    # A resonance is about as wide as its pole's decay rate. The points reach less than three such
    # widths from a frequency of more than three, so they are all positive.
    sharp = poles[poles.imag > 3 * abs(poles.real), None]
    near = (sharp.imag + sharp.real * np.linspace(-2.9, 2.9, 31)).ravel()
    # The nudge keeps a point from lying exactly on an undamped pole.
    return np.unique(np.concatenate([w, near[near < highest] * (1 + 1e-12)]))


def _response(G: Any, w: np.ndarray) -> np.ndarray:
    """The frequency response of G at w, with NaN past the Nyquist frequency.

    It is computed in NumPy, so that a figure waits for no compiler.
    """
    dt = None if G.dt is None else float(G.dt)
    beyond = w * (dt or 0) > np.pi * (1 + 1e-12)
    return np.where(beyond[:, None, None], np.nan, as_system(G).response(w, dt))


def _singular_gains(values: np.ndarray) -> np.ndarray:
    """The singular values at each frequency, largest first, or NaN where an entry is not finite."""
    known = np.isfinite(values).all((1, 2))[:, None]
    return np.where(known, np.linalg.svd(np.nan_to_num(values), compute_uv=False), np.nan)


def _gain(G: Any, w: np.ndarray) -> np.ndarray:
    """The largest singular value of G at each frequency."""
    return _singular_gains(_response(G, w))[:, 0]


def sensitivity(
    plant: Plant,
    controllers: Controller | Mapping[str, Controller],
    *,
    bounds: Mapping[str, Any] | None = None,
    frequencies: Any = None,
) -> Any:
    """The largest singular value of the sensitivity against frequency, for each controller.

    Args:
        plant: The plant.
        controllers: One controller, or several by their labels.
        bounds: A panel for each of these `robust.loop_maps`, by name, with its bound drawn in: a
            number, a template or None. The default is the sensitivity and its complement.
        frequencies: The frequencies. The default covers the loops' poles.
    """
    figure, axes = new_figure(1, len(bounds) if isinstance(bounds, Mapping) and bounds else 2)
    draw_maps(axes.flat, plant, controllers, bounds, frequencies)
    return figure


def draw_maps(axes: Iterable, plant: Plant, controllers: Any, bounds: Any, frequencies: Any) -> int:
    """Draw the panels of `sensitivity` on the first of the axes, and return how many they are."""
    bounds = bounds or dict.fromkeys(["sensitivity", "complementary_sensitivity"])
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(MAPS):
        raise InputError(f"bounds must be a dict with keys among {', '.join(MAPS)}.")
    bounds = {name: as_state_space(bound) for name, bound in bounds.items()}
    loops = {label: loop_maps(plant, k) for label, k in labelled(controllers).items()}
    templates = [bound for bound in bounds.values() if isinstance(bound, StateSpace)]
    w = _frequencies(frequencies, [maps["sensitivity"] for maps in loops.values()] + templates)
    for axis, (name, bound) in zip(axes, bounds.items(), strict=False):
        for label, maps in loops.items():
            gain, stable = _gain(maps[name], w), (continuous_poles(maps[name]).real < 0).all()
            peak = max(np.nanmax(gain), _gain(maps[name], np.zeros(1))[0]) if stable else None
            axis.loglog(w, gain, label=f"{label}, {f'peak {peak:.3g}' if stable else 'unstable'}")
        if bound is not None:
            limit = _gain(bound, w) if isinstance(bound, StateSpace) else float(bound) + 0 * w
            axis.loglog(w, limit, "k--", linewidth=1, label="bound")
        _show_the_top(axis)
        title = name.replace("_", " ").capitalize()
        axis.set(title=title, xlabel=_FREQUENCY, ylabel="Largest singular value")
        axis.legend(fontsize="small")
    return len(bounds)


def _show_the_top(axis: Any) -> None:
    """Limit the gain axis so that the far end of a roll-off does not flatten the peaks.

    The axis goes down to at most a factor of 300 below the lowest of the curves' peaks.
    """
    curves = [y[np.isfinite(y)] for y in (line.get_ydata() for line in axis.lines)]
    gains, lowest_peak = np.concatenate(curves), min(y.max(initial=0) for y in curves)
    if lowest_peak > 0:
        axis.set_ylim(max(gains.min() / 1.2, lowest_peak / 300), gains.max() * 1.3)


def controller_bode(
    controllers: Controller | Mapping[str, Controller], *, frequencies: Any = None
) -> Any:
    """The gain and phase of each entry of K, or its singular values if it has over four.

    Args:
        controllers: One controller, or several of one size by their labels.
        frequencies: The frequencies. The default covers the controllers' poles.
    """
    controllers = {label: k.feedback for label, k in labelled(controllers).items()}
    w = _frequencies(frequencies, controllers.values())
    responses = {label: _response(k, w) for label, k in controllers.items()}
    shapes = {K.shape[1:] for K in responses.values()}
    if len(shapes) > 1:
        raise InputError(f"The controllers must have one size, but they have {sorted(shapes)}.")
    entries = list(np.ndindex(*shapes.pop()))
    if len(entries) > _MOST_PANELS:
        return _singular_values(w, responses)
    figure, axes = new_figure(2, len(entries), sharex=True)
    for (i, j), (gain, phase) in zip(entries, axes.T, strict=True):
        angles = _phases([K[:, i, j] for K in responses.values()])
        for (label, K), angle in zip(responses.items(), angles, strict=True):
            gain.loglog(w, abs(K[:, i, j]), label=label)
            phase.semilogx(w, angle)
        gain.set(
            title="K, with u = +K y" if len(entries) == 1 else f"y[{j}] to u[{i}]", ylabel="Gain"
        )
        phase.set(xlabel=_FREQUENCY, ylabel="Phase (degrees)")
    axes[0, 0].legend(fontsize="small")
    return figure


def _phases(responses: list[np.ndarray]) -> list[np.ndarray]:
    """The phase of each response, in degrees and without jumps.

    Each curve is shifted by the whole turns that bring it nearest to the first.
    """
    first, *others = (np.degrees(np.unwrap(np.angle(values))) for values in responses)
    turns = (np.round(np.nanmedian(angle - first) / 360) for angle in others)
    return [first, *(angle - 360 * turn for angle, turn in zip(others, turns, strict=True))]


def _singular_values(w: np.ndarray, responses: dict[str, np.ndarray]) -> Any:
    """A figure of every singular value of each response, with a colour for each controller."""
    figure, ((axis,),) = new_figure()
    for index, (label, K) in enumerate(responses.items()):
        axis.loglog(w, _singular_gains(K), color=f"C{index}")[0].set_label(label)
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
