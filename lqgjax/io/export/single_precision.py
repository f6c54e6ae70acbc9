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

_ROUNDING = 2.0**-24
_PER_DECADE = 8
# Points lie this share of their frequency outside the unit circle, clear of any pole on it.
_CLEARANCE = 1e-4
# Other coordinates are taken only if they are this many times better than the given ones.
_WORTH = 4


class Choice(NamedTuple):
    """A system in its new coordinates, and how far rounding may move it, as a share."""

    system: System
    error: float


def rounded(G: System) -> System:
    """The numbers that ``float`` holds. One that is too small for its full precision is zero."""
    with np.errstate(over="ignore"):
        single = (np.where(abs(M) < 2.0**-126, 0, M).astype(np.float32) for M in G)
        return System(*(M.astype(float) for M in single))


def _loop_poles(K: System, plant: System) -> np.ndarray:
    """Those of the plant under K, which acts on it through its first inputs."""
    A, B, C, D = series(plant, K._replace(B=K.B[:, : len(plant.C)], D=K.D[:, : len(plant.C)]))
    return np.linalg.eigvals(A + B @ np.linalg.solve(np.eye(len(D)) - D, C))


def _points(K: System, plant: System | None) -> tuple[np.ndarray, int]:
    """Values of z - 1 from below the slowest pole to the Nyquist frequency, and their number.

    Those at which a pole rings follow them.
    """
    poles = np.linalg.eigvals(K.A) if plant is None else _loop_poles(K, plant)
    sizes = np.append(np.sort(abs(poles)), 1e-2)
    # Round-off leaves an integrator far below the next pole, but not at zero.
    still = (sizes[:-1] < 1e-9) | (sizes[:-1] < np.minimum(1e-6, 1e-4 * sizes[1:]))
    slowest = sizes[np.flatnonzero(still).max(initial=-1) + 1 :].min() / 10
    angles = np.geomspace(slowest, np.pi, int(_PER_DECADE * np.log10(np.pi / slowest)))
    ringing = np.angle(1 + poles[poles.imag > 1e-9])
    return np.expm1((_CLEARANCE + 1j) * np.concatenate([angles, ringing])), len(angles)


def _sides(G: System, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C R and R B at each point."""
    shifted = (z * np.eye(len(G.A)) - G.A for z in points)
    pairs = [(np.linalg.solve(M.T, G.C.T).T, np.linalg.solve(M, G.B)) for M in shifted]
    return np.stack([left for left, _ in pairs]), np.stack([right for _, right in pairs])


def _response(G: System, points: np.ndarray) -> np.ndarray:
    return G.C @ _sides(G, points)[1] + G.D


def _transformed(G: System, T: np.ndarray, moving: np.ndarray) -> System:
    whole = np.eye(len(G.A))
    whole[np.ix_(moving, moving)] = T
    A, B = np.hsplit(np.linalg.solve(whole, np.hstack([G.A @ whole, G.B])), [len(whole)])
    A[~moving], B[~moving] = 0, G.B[~moving]
    return System(A, B, G.C @ whole, G.D)


def _bases(A: np.ndarray, left: np.ndarray, right: np.ndarray) -> Iterator[np.ndarray]:
    """Schur's, the modes', and that which balances the two sides over the points."""
    even, (scales, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    yield scales[:, None] * scipy.linalg.schur(even)[1]
    yield scales[:, None] * scipy.linalg.cdf2rdf(*np.linalg.eig(even))[1].real

    def factor(side: np.ndarray) -> np.ndarray:
        sizes = np.linalg.norm(side, axis=(1, 2), keepdims=True)
        rows = (side / np.where(sizes > 0, sizes, 1)).reshape(-1, len(A))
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
    """K where rounding harms least. States that only sum its inputs, as a servo's do, are kept.

    With a plant that K stabilizes through its first inputs, the error is a change in the gain of
    the closed loop. Without one it is a change in K, beside K's size at that frequency.
    """
    points, even = _points(K, plant)
    moving = np.asarray(K.A.any(1))
    left, right = _sides(K, points)
    exact = K.C @ right + K.D
    if plant is None:
        # Each signal is measured against its own size, so that its units do not count.
        typical = np.median(abs(exact), axis=0)
        rows = _or_one(typical.max(1, keepdims=True))
        scale = rows * _or_one((typical / rows).max(0))
        # In a notch or a steep roll-off, an error counts beside the gain around it.
        sizes, ratios = abs(exact / scale).max((1, 2)), abs(points[:, None] / points[:even])
        sizes = _or_one(np.maximum(sizes, (sizes[:even] * np.minimum(ratios, 1 / ratios)).max(1)))
    else:
        G, r = _response(plant, points), len(plant.C)
        closed = abs(G @ np.linalg.inv(np.eye(len(K.D)) - exact[..., :r] @ G))

    def judged(H: System) -> Choice:
        left, right = _sides(H, points)
        H = _in_range(H, left, right)
        left, right = map(abs, _sides(H, points))
        terms = (left @ abs(H.A) + abs(H.C)) @ right + left @ abs(H.B) + abs(H.D)
        change = np.maximum(_ROUNDING * terms, abs(_response(rounded(H), points) - exact))
        if plant is None:
            return Choice(H, float(((change / scale).max((1, 2)) / sizes).max()))
        return Choice(H, float(abs(np.linalg.eigvals(change[..., :r] @ closed)).max()))

    found = [Choice(K, np.inf)]
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        found = [judged(K)]
    if moving.sum() > 1:
        for T in _bases(K.A[np.ix_(moving, moving)], left[..., moving], right[:, moving]):
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                other = judged(_transformed(K, T, moving))
                found += [other] * bool(
                    _WORTH * other.error < np.nan_to_num(found[0].error, nan=np.inf)
                )
    return min(found, key=lambda choice: np.nan_to_num(choice.error, nan=np.inf))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
