"""Frequency responses for the figures, of one system or a batch, and where to take them.

They are computed in NumPy, so that a figure waits for no compiler.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..base import checks
from ..base.errors import InputError
from .bundles import Flags, Rows

# The number of evenly spread frequencies by default. A batch takes every `_BATCH_STRIDE`th, since
# its time goes with their number. The points around each resonance keep its peaks sharp.
_POINTS, _BATCH_STRIDE = 600, 2


class Systems(NamedTuple):
    """One system or a batch in float64 on the host, with exactly one leading axis of items.

    Attributes:
        dt: The sample time of each item, which is zero in continuous time.
        failed: The items that had entries which are not finite. Their matrices here are zero.
        batch: Whether a batch was given, even of one item.
    """

    A: Float[np.ndarray, "items n n"]
    B: Float[np.ndarray, "items n inputs"]
    C: Float[np.ndarray, "items outputs n"]
    D: Float[np.ndarray, "items outputs inputs"]
    dt: Float[np.ndarray, " items"]
    failed: Flags
    batch: bool

    def poles(self) -> Complex[np.ndarray, "items n"]:
        """The poles in the s-plane, which in discrete time are ``log(z) / dt``.

        A pole at z = 0 has no such counterpart and is NaN, as are the poles of a failed item.
        """
        poles = np.linalg.eigvals(self.A).astype(complex)
        if self.dt.any():
            poles = np.log(np.where(poles == 0, np.nan, poles)) * (1 / self.dt[:, None])
        return np.where(self.failed[:, None], np.nan, poles)

    def response(self, w: Rows) -> Complex[np.ndarray, "items points outputs inputs"]:
        """Each item's transfer matrix at its own row of frequencies.

        It is NaN for a failed item, at a frequency of NaN, and past the Nyquist frequency.
        """
        dt = self.dt[:, None]
        points = np.exp(1j * w * dt) if dt.any() else 1j * w
        # The slack keeps a last frequency that round-off has put just past the Nyquist frequency.
        wanted = (w * dt <= np.pi * (1 + 1e-12)) & ~self.failed[:, None]
        values = np.full((*w.shape, *self.D.shape[1:]), np.nan, complex)
        identity = np.eye(self.A.shape[-1])
        # All the items are solved at once, but one frequency at a time, so that a large A fits.
        for column, items in enumerate(wanted.T):
            shifted = points[items, column, None, None] * identity - self.A[items]
            states = np.linalg.solve(shifted, self.B[items])
            values[items, column] = self.C[items] @ states + self.D[items]
        return values

    def gain(self, w: Rows) -> Rows:
        """The largest singular value of the `response`."""
        return singular_gains(self.response(w))[..., 0]


def as_systems(G: Any) -> Systems:
    """A concrete `StateSpace` or `Controller` with any batch axes, as `Systems`."""
    shape = G.A.shape[:-2]
    matrices = [
        np.asarray(M, float).reshape(math.prod(shape), *M.shape[-2:]) for M in (G.A, G.B, G.C, G.D)
    ]
    dt = np.broadcast_to(np.asarray(0 if G.dt is None else G.dt, float), shape).ravel()
    failed = ~np.all([np.isfinite(M).all((1, 2)) for M in matrices], axis=0)
    # LAPACK would refuse the whole batch for one NaN.
    A, B, C, D = (np.where(failed[:, None, None], 0, M) for M in matrices)
    return Systems(A, B, C, D, dt, failed, bool(shape))


def singular_gains(values: Complex[np.ndarray, "*points _ _"]) -> Float[np.ndarray, "*points _"]:
    """The singular values of each matrix, largest first, or NaN where an entry is not finite."""
    known = np.isfinite(values).all((-2, -1))
    gains = np.full((*known.shape, min(values.shape[-2:])), np.nan)
    if gains.shape[-1] == 1:
        # A row or a column has only its length, which is far quicker to find.
        gains[known, 0] = np.linalg.norm(values[known], axis=(1, 2))
    else:
        gains[known] = np.linalg.svd(values[known], compute_uv=False)
    return gains


def frequency_rows(given: Any, systems: Collection[Systems], poles: Collection[Any]) -> list[Rows]:
    """For each of the systems, the frequencies of each of its items, in order and then NaN.

    They are the given ones, checked, or else a default grid. That is even in log w, and reaches 20
    times past these ``poles`` at each end. In discrete time it ends at the Nyquist frequency. It
    has more points around each resonance.
    """
    if given is not None:
        w = np.sort(np.ravel(checks.real_array("frequencies", given, np.dtype(float))))
        if not (w.size and (w > 0).all()):
            raise InputError("frequencies must be one or more positive numbers.")
        return [np.tile(w, (len(G.A), 1)) for G in systems]
    rates = abs(np.concatenate([np.ravel(part) for part in poles]))
    # An integrator's pole, which is zero but for round-off, sets no scale.
    rates = rates[rates > 1e-10 * np.nanmax(rates, initial=0)]
    rates = rates if rates.size else np.ones(1)
    periods = np.concatenate([G.dt[G.dt > 0] for G in systems])
    highest = np.pi / periods.min() if periods.size else rates.max() * 20
    even = np.geomspace(min(rates.min(), highest) / 20, highest, _POINTS)
    near = [_near_resonances(G.poles(), highest) for G in systems]
    # Single systems share one grid, so that their curves can be compared point by point. An item of
    # a batch gets only its own resonances, or the grid would grow with the batch.
    shared = [points[0] for G, points in zip(systems, near, strict=True) if not G.batch]
    grid = np.unique(np.concatenate([even, *shared]))
    # Counting from the end keeps the highest frequency.
    coarse = even[::-_BATCH_STRIDE]
    return [
        np.sort(np.hstack([np.tile(coarse, (len(points), 1)), points])) if G.batch else grid[None]
        for G, points in zip(systems, near, strict=True)
    ]


def _near_resonances(poles: Complex[np.ndarray, "items n"], highest: float) -> Rows:
    """Frequencies below ``highest`` around each item's resonances, in order and then NaN."""
    # A resonance is about as wide as its pole's decay rate. The points reach less than three such
    # widths from a frequency of more than three, so they are all positive.
    sharp = np.where(poles.imag > 3 * abs(poles.real), poles, np.nan)[..., None]
    near = (sharp.imag + sharp.real * np.linspace(-2.9, 2.9, 31)).reshape(len(poles), -1)
    # The nudge keeps a point from lying exactly on an undamped pole.
    near = np.sort(np.where(near < highest, near * (1 + 1e-12), np.nan))
    return near[:, np.isfinite(near).any(0)]
