"""The cost's quadratic around one parameter, ``J + 2 S.d + d.H d``, from measurements.

H is the integral of ``phi_k* W phi_l`` for a weight W(jw) between the entries of Q. Since
``phi = (sI - F)^-1 g``, each block solves ``F H + H F' + g h' + h g' = 0`` for some vectors h. So H
has ``terms * entries^2`` unknowns, where a general quadratic has ``(terms * entries)^2 / 2``.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .span import Span

# The measured costs at the present parameter plus each row, all on the same noise.
Probe = Callable[[Float[np.ndarray, "batch unknowns"]], Float[np.ndarray, " batch"]]

_OVERSAMPLING = 1.5
_MOST_RETRIES = 6
_MOST_PASSES = 3


def conjugate_directions(H: np.ndarray) -> np.ndarray:
    """Rows D with ``D H D' = I``."""
    scale = np.sqrt(np.diag(H))
    values, vectors = np.linalg.eigh(H / scale / scale[:, None])
    return (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T / scale


def calibrated(probe: Probe, J: float, rise: float, guess: np.ndarray, terms: int) -> np.ndarray:
    """A guess at H, with each entry of Q rescaled until a probe of it adds about ``rise``."""
    entries = len(guess) // terms
    steps = np.zeros((entries, len(guess)))
    for a in range(entries):
        directions = conjugate_directions(guess[a::entries, a::entries])
        steps[a, a::entries] = directions.sum(0) * np.sqrt(rise / terms)
    sizes, pending = np.ones(entries), np.arange(entries)
    for _ in range(_MOST_RETRIES):
        rows = sizes[pending, None] * steps[pending]
        ratios = (_both_ways(probe, rows).mean(1) - J) / rise
        sizes[pending] /= np.sqrt(np.clip(abs(ratios), 1e-2, 1e2))
        pending = pending[(ratios < 0.2) | (ratios > 5)]
        if not len(pending):
            break
    sizes = np.tile(sizes, terms)
    return guess / sizes / sizes[:, None]


def newton_step(
    probe: Probe, J: float, rise: float, guess: np.ndarray, span: Span, random: np.random.Generator
) -> tuple[np.ndarray, float] | None:
    """``-H^-1 S`` and the cost that it should save, or None if even small probes diverge.

    Probes are conjugate under the guess at H, and sized to add about ``rise`` to the cost. If the
    guess proves so poor that weak curvatures are lost beside strong ones, the measured H takes its
    place for another pass.
    """
    frame, found = conjugate_directions(guess) * np.sqrt(rise), None
    for _ in range(_MOST_PASSES):
        if (measured := _measure(probe, J, rise, frame, span, random)) is None:
            break
        frame, slopes, H, scatter = measured
        # A curvature below the scatter of the fit is not known.
        values, vectors = np.linalg.eigh(H)
        floor = max(scatter * np.sqrt(len(H)) / 2, 1e-10 * rise)
        sizes = np.maximum(abs(values), floor)
        step = -vectors @ (slopes @ vectors / sizes)
        found = step @ frame, float(-slopes @ step)
        if values.min() > floor or sizes.max() < 10 * floor:
            break
        frame = (vectors * np.sqrt(rise / sizes)) @ vectors.T @ frame
    return found


def _measure(
    probe: Probe, J: float, rise: float, frame: np.ndarray, span: Span, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """The frame that was used, S and H in its coordinates, and the scatter about H.

    Central differences along the frame give S and some curvatures; random mixtures give the rest.
    """
    # A finite rollout of an unstable loop has a huge cost, and not an infinite one.
    limit = 100 * rise + J
    frame, changes = _tamed(probe, J, frame, limit)
    if changes.max() > limit:
        return None
    slopes, size = (changes[:, 0] - changes[:, 1]) / 4, len(frame)

    count = max(round(_OVERSAMPLING * size * size / len(span)) - size, size + 4)
    mixtures = random.normal(size=(count, size)) / np.sqrt(size)
    rises = probe(mixtures @ frame) - J - 2 * mixtures @ slopes
    mixtures, rises = np.r_[np.eye(size), mixtures], np.r_[changes.mean(1), rises]
    usable = rises <= 2 * limit
    H, scatter = _fit_hessian(span, mixtures[usable] @ frame, rises[usable])
    return frame, slopes, frame @ H @ frame.T, scatter


def _both_ways(probe: Probe, rows: np.ndarray) -> Float[np.ndarray, "rows 2"]:
    return probe(np.r_[rows, -rows]).reshape(2, -1).T


def _tamed(probe: Probe, J: float, rows: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Measure along each row, shortening those that raise the cost past the limit."""
    rows, changes = rows.copy(), _both_ways(probe, rows) - J
    for _ in range(_MOST_RETRIES):
        wild = changes.max(1) > limit
        if not wild.any():
            break
        rows[wild] /= 5
        changes[wild] = _both_ways(probe, rows[wild]) - J
    return rows, changes


def _fit_hessian(span: Span, steps: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, float]:
    """The H of the right structure with ``d.H d`` nearest each rise, and their scatter about it."""
    terms, solve = len(span), scipy.linalg.solve_continuous_lyapunov
    parts = np.stack([solve(span.F, -np.outer(span.g, h)) for h in np.eye(terms)])
    steps = steps.reshape(len(steps), terms, -1)
    features = (steps.mT[:, None] @ parts @ steps[:, None]).reshape(len(steps), -1)
    scale = np.linalg.norm(features, axis=0)
    h, _, rank, _ = np.linalg.lstsq(features / scale, rises, rcond=1e-12)
    scatter = np.linalg.norm(features / scale @ h - rises) / np.sqrt(max(len(rises) - rank, 1))
    entries = steps.shape[-1]
    H = np.einsum("tkl,tab->kalb", parts, (h / scale).reshape(terms, entries, entries))
    H = H.reshape(terms * entries, -1)
    return (H + H.T) / 2, float(scatter)
