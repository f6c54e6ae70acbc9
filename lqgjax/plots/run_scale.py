"""The range of a panel of simulated runs or of step responses, of which some may have run away."""

from typing import Any

import numpy as np

from .bundles import LARGEST, Flags, Rows, fit_values

# A run is huge if it is over this many times as large as a typical one. Noise and a spread of
# plants stay within that, and a panel with no huge run shows all of its runs whole.
_HUGE = 20
# Where some runs are huge there are usually others on the way there. The panel is cut in any case,
# so it ends at this many times the typical size, which leaves a typical run easy to read.
_NEAR = 4
# A run is still growing if its last fifth is this much larger than all before it. A ramp gives
# 1.25, and whatever grows faster gives more.
_GROWTH = 1.2
# A slow oscillation can hide its growth from that test, but not this factor between its halves.
_EXPLOSION = 1e3


def fit_runs(axis: Any, values: list[Rows], blown: list[Flags], also: Any = ()) -> None:
    """Fix the range of y to hold the runs that have not run away.

    ``values`` has one signal of each label's runs, and ``blown`` marks those that blew up. A
    note in the panel counts the others that leave the range. The range holds the numbers ``also``.
    """
    sizes = [np.where(np.isfinite(y), abs(y), 0) for y in values]
    peaks = [size.max(1, initial=0) for size in sizes]
    steady = [~lost & ~_is_growing(size) for size, lost in zip(sizes, blown, strict=True)]
    # Steady runs say best what is typical, even where most have run away. But there may be none,
    # as after a step near the end.
    typical = _typical(peaks, steady) or _typical(peaks, [~lost for lost in blown])
    if not typical:
        # Every run that moves has blown up. Its last finite samples are huge and would flatten the
        # rest, so the scale comes from the smaller three quarters of the samples.
        moved = np.concatenate([size[size > 0] for size in sizes])
        typical = np.quantile(moved, 0.75) if moved.size else 0
    typical = min(typical, LARGEST)
    largest = max(peak[~lost].max(initial=0) for peak, lost in zip(peaks, blown, strict=True))
    ceiling = (_NEAR if largest > _HUGE * typical else _HUGE) * typical
    held = [np.array(also, float)]
    for y, peak, lost in zip(values, peaks, blown, strict=True):
        whole = ~lost & (peak <= ceiling)
        # A label that has no run left still shows how its runs began.
        held.append(y[whole] if whole.any() else y[abs(y) <= _NEAR * typical])
    fit_values(axis, held)
    _note_off_scale(axis, [y[~lost] for y, lost in zip(values, blown, strict=True)])


def _note_off_scale(axis: Any, values: list[Rows]) -> None:
    """If any of these runs leave the range of y, say how many in the panel's corner."""

    def count() -> int:
        low, high = axis.get_ylim()
        return sum(int(((y < low) | (y > high)).any(1).sum()) for y in values)

    if count():
        # The note gets a strip at the top, about one line of text high. A run may fit in it.
        low, high = axis.get_ylim()
        axis.set_ylim(low, high + 0.1 * (high - low))
    if off_scale := count():
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        place = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
        text = f"{off_scale:,} off the scale"
        axis.annotate(text, (0, 1), (4, -4), size="small", bbox=box, **place)


def _is_growing(sizes: Rows) -> Flags:
    """Whether each run, given by the magnitudes of its samples, is still growing at its end."""
    half, most = (sizes[:, : int(share * sizes.shape[1])].max(1, initial=0) for share in (0.5, 0.8))
    peak = sizes.max(1)
    # A run that is zero in its first half has only started late.
    return (peak / _GROWTH > most) | ((peak / _EXPLOSION > half) & (half > 0))


def _typical(peaks: list[np.ndarray], chosen: list[Flags]) -> float:
    """The median peak of a label's chosen runs, for the label where that is largest, or else 0.

    Each label has its own, since one controller may rightly do far worse than another. A run that
    is zero throughout says nothing about the scale.
    """
    moving = (peak[items & (peak > 0)] for peak, items in zip(peaks, chosen, strict=True))
    # The mean of two middle peaks would be huge if one of them is, so the lower one is taken.
    return max((np.quantile(peak, 0.5, method="lower") for peak in moving if peak.size), default=0)
