"""How curves are drawn: one item as a line, and a batch as a bundle of thin translucent lines.

Curves are arrays with a row for each item, so a single item is one row. NaN marks a missing point.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..base.extras import import_extra

Rows = Float[np.ndarray, "items points"]
Flags = Bool[np.ndarray, " items"]

# Matplotlib draws the grid at the height 1.5 and lines at 2. Bundles go between them, so that a
# single curve is never buried.
_BUNDLE_HEIGHT = 1.8
# A bundle's lines fade as they grow in number, but a lone outlier must still be seen.
_FAINTEST, _STRONGEST = 0.12, 0.7
# A legend keeps clear of about this many curves of a bundle. All of them would take it seconds.
_AVOIDED = 10
# This share of the range is left free above and below the curves, as Matplotlib does by default.
_MARGIN = 0.05
# A point is drawn at most this many heights of the panel outside it, since the renderer loses a
# line to 1e300. The part of the line that is inside moves by less than a pixel.
_FARTHEST = 1e3
# No range reaches past this, since Matplotlib's arithmetic on it overflows before float64 does.
LARGEST = 1e200


def draw_curves(
    axis: Any, x: Rows, y: Rows, *, batch: bool, dotted: Flags | None = None, **style: Any
) -> None:
    """Draw the curves of one label, with one entry for a legend.

    Args:
        axis: Where to draw. Its ranges grow to hold the curves, unless they have been fixed.
        x: The abscissae of each curve.
        y: The values of each curve.
        batch: Whether to draw a bundle. Otherwise there is one curve, which is a plain line.
        dotted: The curves of a bundle that are set apart by a dotted line.
        **style: The keywords of ``axis.plot``, with a ``color``. Of the others, a bundle takes the
            ``label`` and the ``drawstyle`` "steps-post".
    """
    if not batch:
        axis.plot(x[0], y[0], **style)
        return
    # The legend shows this empty line, since a line of the bundle would be too faint there.
    axis.plot([], [], color=style["color"], label=style.get("label"))
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return
    if style.get("drawstyle") == "steps-post":
        x, y = np.repeat(x, 2, axis=1)[:, 1:], np.repeat(y, 2, axis=1)[:, :-1]
    points = np.stack([x, y], axis=-1)
    collection = import_extra("matplotlib.collections", "plot").LineCollection
    # Dots are hard to read, and if every curve had them they would set none apart.
    dotted = np.zeros(len(y), bool) if dotted is None or dotted.all() else dotted
    for chosen, line in (~dotted, "-"), (dotted, ":"):
        curves = points[chosen & known.any(1)]
        if len(curves):
            alpha = float(np.clip(2 / np.sqrt(len(curves)), _FAINTEST, _STRONGEST))
            look = {"colors": style["color"], "linestyles": line, "linewidths": 0.7, "alpha": alpha}
            axis.add_collection(collection(curves, zorder=_BUNDLE_HEIGHT, **look), autolim=False)
    # A legend that looks for a free place sees lines but not collections. So a few of the curves
    # are repeated as one hidden line, with a NaN after each. They run from the highest peak down.
    by_peak = np.argsort(-np.nan_to_num(y, nan=-np.inf).max(1))
    few = points[by_peak[:: -(-len(points) // _AVOIDED)]]
    few = np.pad(few, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axis.add_artist(import_extra("matplotlib.lines", "plot").Line2D(*few.T, visible=False))
    # The range is taken from the points themselves, which works on a log axis too.
    axis.update_datalim(points.reshape(-1, 2))
    axis.autoscale(enable=None)


def fit_values(axis: Any, values: Iterable[np.ndarray]) -> None:
    """Fix the range of y so that it holds these values, except for NaN and those past `LARGEST`."""
    finite = np.concatenate([np.zeros(0), *(part[abs(part) <= LARGEST] for part in values)])
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    # The locator widens a range that has no height, as that of a constant signal.
    low, high = axis.yaxis.get_major_locator().nonsingular(low, high)
    axis.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))


def until_lost(axis: Any, y: Rows, diverging: Flags) -> Rows:
    """The curves, with each that is lost cut off where it first leaves the range of y.

    A curve is lost if it is known to be ``diverging``, or ends outside the range. A growing
    oscillation would otherwise cross the panel again and again, and hide the others.
    """
    low, high = axis.get_ylim()
    known = ~np.isnan(y)
    outside = (y < low) | (y > high)
    last = y.shape[1] - 1 - known[:, ::-1].argmax(1)
    is_lost = diverging | outside[np.arange(len(y)), last]
    # A curve that starts outside has not left the range until it has been inside.
    leaves = outside & np.logical_or.accumulate(known & ~outside, axis=1)
    # The first point outside is kept, so that the line runs to the edge.
    gone = is_lost[:, None] & (np.cumsum(leaves, axis=1) - leaves > 0)
    reach = _FARTHEST * (high - low)
    return np.where(gone | ~np.isfinite(y), np.nan, np.clip(y, low - reach, high + reach))


def tally(**faults: Flags) -> str:
    """How many items have each fault, such as "3 of 100 unstable", or "" if none has any."""
    return ", ".join(
        f"{flags.sum():,} of {flags.size:,} {fault.replace('_', ' ')}"
        for fault, flags in faults.items()
        if flags.any()
    )


def with_note(label: str, note: str) -> str:
    """A legend's label, with the note in brackets if there is one."""
    return f"{label} ({note})" if note else label
