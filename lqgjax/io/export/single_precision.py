"""State coordinates in which a discrete system survives rounding to ``float``.

A system here has its increment A - I for A. With ``M = [A B; C D]``, rounding M or any product with
it changes the transfer matrix by at most ``eps |[C R, I]| |M| |[R B; I]|`` to first order, where R
is the resolvent. That bound is the same in any units of the states, and it is what is minimized.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...systems.host import System, series

# The largest relative error of rounding to float, which has 24 significant bits.
ROUNDING = 2.0**-24
# How many frequencies in each decade the error is judged at.
_PER_DECADE = 8
# Points lie this share of their frequency outside the unit circle, clear of any pole on it.
_CLEARANCE = 1e-4
# Other coordinates are taken only if they are this many times better than the given ones.
_WORTH = 4
# The least float that has full precision.
_SMALLEST_NORMAL = 2.0**-126


class Choice(NamedTuple):
    """A system in its new coordinates, and how far rounding may move it, as a share."""

    system: System
    error: float


def rounded_array(M: np.ndarray) -> np.ndarray:
    """M rounded to ``float``, in float64. An entry too small for full precision becomes zero."""
    with np.errstate(over="ignore"):
        return np.where(abs(M) < _SMALLEST_NORMAL, 0, M).astype(np.float32).astype(float)


def rounded(G: System) -> System:
    """G with each of its matrices rounded to ``float``."""
    return System(*map(rounded_array, G))


def _loop_poles(K: System, plant: System) -> np.ndarray:
    """The poles, less 1, of the plant under K, which reads y at its first inputs."""
    A, B, C, D = series(plant, K._replace(B=K.B[:, : len(plant.C)], D=K.D[:, : len(plant.C)]))
    return np.linalg.eigvals(A + B @ np.linalg.solve(np.eye(len(D)) - D, C))


def points_around(poles: np.ndarray) -> tuple[np.ndarray, int]:
    """The values of z - 1 at which errors are judged, and how many of them form the grid.

    The grid comes first. It is logarithmic, from a decade below the slowest pole to the Nyquist
    frequency. The frequencies at which a pole rings follow it. The poles are given less 1.
    """
    # The extra size makes the grid reach down to 1e-3 radians a sample, whatever the poles.
    sizes = np.append(np.sort(abs(poles)), 1e-2)
    # Round-off leaves an integrator far below the next pole, but not at zero.
    is_integrator = (sizes[:-1] < 1e-9) | (sizes[:-1] < np.minimum(1e-6, 1e-4 * sizes[1:]))
    slowest = sizes[np.flatnonzero(is_integrator).max(initial=-1) + 1 :].min() / 10
    angles = np.geomspace(slowest, np.pi, int(_PER_DECADE * np.log10(np.pi / slowest)))
    ringing = np.angle(1 + poles[poles.imag > 1e-9])
    return np.expm1((_CLEARANCE + 1j) * np.concatenate([angles, ringing])), len(angles)


def _sides(G: System, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``C R`` and ``R B`` at each point, where R is the resolvent there."""
    return G.T.states_at(points).mT, G.states_at(points)


def _transformed(G: System, T: np.ndarray, moving: np.ndarray) -> System:
    """G in the coordinates ``x[moving] = T x_new``. The other states stay as they are."""
    whole = np.eye(len(G.A))
    whole[np.ix_(moving, moving)] = T
    A, B = np.hsplit(np.linalg.solve(whole, np.hstack([G.A @ whole, G.B])), [len(whole)])
    # The rows of the states that only sum inputs are restored, free of the solve's round-off.
    A[~moving], B[~moving] = 0, G.B[~moving]
    return System(A, B, G.C @ whole, G.D)


def _bases(A: np.ndarray, left: np.ndarray, right: np.ndarray) -> Iterator[np.ndarray]:
    """Three changes of coordinates to try, given A and the `_sides` of its system.

    They are the Schur basis, the real basis of the modes, and the basis that balances the two sides
    over the points, as a balanced realization does with its Gramians.
    """
    balanced, (scales, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    yield scales[:, None] * scipy.linalg.schur(balanced)[1]
    yield scales[:, None] * scipy.linalg.cdf2rdf(*np.linalg.eig(balanced))[1].real

    def factor(side: np.ndarray) -> np.ndarray:
        """A triangular factor of one side's Gramian, in which every point has the same weight."""
        sizes = np.linalg.norm(side, axis=(1, 2), keepdims=True)
        rows = (side / np.where(sizes > 0, sizes, 1)).reshape(-1, len(A))
        # The small multiple of I keeps the factor invertible.
        return np.linalg.qr(np.vstack([rows.real, rows.imag, 1e-7 * np.eye(len(A))])).R

    seen, excited = factor(left * scales), factor(right.mT / scales)
    yield scales[:, None] * (excited.T @ np.linalg.svd(seen @ excited.T)[2].T)


def _in_range(G: System, left: np.ndarray, right: np.ndarray) -> System:
    """Each state scaled by a power of two, so that it is excited as much as it is seen."""
    seen, excited = abs(left).max((0, 1)), abs(right).max((0, 2))
    usable = (seen > 0) & (excited > 0) & G.A.any(1)
    d = 2 ** np.round(np.log2(np.where(usable, excited, 1) / np.where(usable, seen, 1)) / 2)
    return System(G.A * d / d[:, None], G.B / d[:, None], G.C * d, G.D)


def best_coordinates(K: System, plant: System | None = None) -> Choice:
    """K in the coordinates that rounding harms least, with the error that is left.

    States that only sum K's inputs, as a servo's do, are kept as they are.

    With a plant that K stabilizes through its first inputs, the error is a change in the gain of
    the closed loop. Without one it is a change in K, beside K's size at that frequency.
    """
    poles = np.linalg.eigvals(K.A) if plant is None else _loop_poles(K, plant)
    points, grid_size = points_around(poles)
    moving = np.asarray(K.A.any(1))
    left, right = _sides(K, points)
    exact = K.C @ right + K.D
    if plant is None:
        # Each signal is measured against its own size, so that its units do not count.
        typical = np.median(abs(exact), axis=0)
        rows = _or_one(typical.max(1, keepdims=True))
        scale = rows * _or_one((typical / rows).max(0))
        # In a notch or a steep roll-off, an error counts beside the gain around it.
        sizes, ratios = abs(exact / scale).max((1, 2)), abs(points[:, None] / points[:grid_size])
        sizes = _or_one(
            np.maximum(sizes, (sizes[:grid_size] * np.minimum(ratios, 1 / ratios)).max(1))
        )
    else:
        # To first order, a change dK of the controller changes the loop by dK G (I - K G)^-1.
        G, r = plant.at(points), len(plant.C)
        closed = abs(G @ np.linalg.inv(np.eye(len(K.D)) - exact[..., :r] @ G))

    def judged(H: System) -> Choice:
        """H with its states scaled, and the largest error that rounding it may cause."""
        left, right = _sides(H, points)
        H = _in_range(H, left, right)
        left, right = map(abs, _sides(H, points))
        # The module's bound, multiplied out. The effect of rounding H itself counts if larger.
        terms = (left @ abs(H.A) + abs(H.C)) @ right + left @ abs(H.B) + abs(H.D)
        change = np.maximum(ROUNDING * terms, abs(rounded(H).at(points) - exact))
        if plant is None:
            return Choice(H, float(((change / scale).max((1, 2)) / sizes).max()))
        return Choice(H, float(abs(np.linalg.eigvals(change[..., :r] @ closed)).max()))

    choices = [Choice(K, np.inf)]
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        choices = [judged(K)]
    if moving.sum() > 1:
        for T in _bases(K.A[np.ix_(moving, moving)], left[..., moving], right[:, moving]):
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                other = judged(_transformed(K, T, moving))
                if _WORTH * other.error < np.nan_to_num(choices[0].error, nan=np.inf):
                    choices.append(other)
    return min(choices, key=lambda choice: np.nan_to_num(choice.error, nan=np.inf))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    """The sizes with 1 in place of each zero, so that they can divide."""
    return np.where(sizes > 0, sizes, 1)
