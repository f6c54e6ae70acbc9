"""The cost's quadratic around one parameter, ``J + 2 S.d + d.H d``, from measurements.

H is the integral of ``phi_k* W phi_l`` for a weight W(jw) between the entries of Q. Since
``phi = (sI - F)^-1 g``, each block solves ``F H + H F' + g h' + h g' = 0`` for some vectors h. So H
has ``terms * entries^2`` unknowns, where a general quadratic has ``(terms * entries)^2 / 2``.

A step d holds the coefficients of a change of Q, flat, with the entry as the faster index. A
*frame* is a square matrix whose rows are the steps to probe along. J is the cost at d = 0, and
``rise`` is the amount that a probe should add to it.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .span import Span

# The measured costs at the present parameter plus each row, all on the same noise.
Probe = Callable[[Float[np.ndarray, "batch unknowns"]], Float[np.ndarray, " batch"]]

# The curvatures measured for each unknown of H. Those to spare show the scatter of the fit.
_OVERSAMPLING = 1.5
# The most times that a probe is resized because it added too much or too little to the cost.
_MOST_RETRIES = 6
# The most times that the whole quadratic is measured for one step.
_MOST_PASSES = 3


def conjugate_directions(H: np.ndarray) -> np.ndarray:
    """Rows D with ``D H D' = I``, from the inverse square root of H scaled to a unit diagonal."""
    scale = np.sqrt(np.diag(H))
    values, vectors = np.linalg.eigh(H / scale / scale[:, None])
    # The floor keeps a direction finite where H is singular to round-off.
    return (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T / scale


def calibrated(probe: Probe, J: float, rise: float, guess: np.ndarray, terms: int) -> np.ndarray:
    """A guess at H, with each entry of Q rescaled until a probe of it adds about ``rise``."""
    entries = len(guess) // terms
    steps = np.zeros((entries, len(guess)))
    for a in range(entries):
        directions = conjugate_directions(guess[a::entries, a::entries])
        # Each conjugate direction adds 1 to d.H d, so under the guess this step adds ``rise``.
        steps[a, a::entries] = directions.sum(0) * np.sqrt(rise / terms)
    sizes, pending = np.ones(entries), np.arange(entries)
    for _ in range(_MOST_RETRIES):
        rows = sizes[pending, None] * steps[pending]
        ratios = (_both_ways(probe, rows).mean(1) - J) / rise
        # The rise goes with the square of the size. A probe is resized at most tenfold at a time,
        # and is done once it adds the intended rise to within a factor of five.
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
    frame, newton = conjugate_directions(guess) * np.sqrt(rise), None
    for _ in range(_MOST_PASSES):
        if (measured := _measure(probe, J, rise, frame, span, random)) is None:
            break
        frame, slopes, H, scatter = measured
        values, vectors = np.linalg.eigh(H)
        # A curvature below the scatter of the fit is not known, so it is raised to this floor. The
        # true H is semidefinite, so a negative curvature is an error too, and counts by its size.
        floor = max(scatter * np.sqrt(len(H)) / 2, 1e-10 * rise)
        curvatures = np.maximum(abs(values), floor)
        step = -vectors @ (slopes @ vectors / curvatures)
        newton = step @ frame, float(-slopes @ step)
        # Another pass helps only if some curvatures are lost while others stand well above the
        # floor.
        if values.min() > floor or curvatures.max() < 10 * floor:
            break
        frame = (vectors * np.sqrt(rise / curvatures)) @ vectors.T @ frame
    return newton


def _measure(
    probe: Probe, J: float, rise: float, frame: np.ndarray, span: Span, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """Measure the quadratic along a frame, or return None if even shortened probes diverge.

    Returns the frame that was used, S and H in its coordinates, and the scatter of the measurements
    about H. Central differences along the frame give S and some curvatures, and random mixtures of
    its rows give the rest.
    """
    # A finite rollout of an unstable loop has a huge cost, and not an infinite one.
    limit = 100 * rise + J
    frame, changes = _tamed(probe, J, frame, limit)
    if changes.max() > limit:
        return None
    slopes, size = (changes[:, 0] - changes[:, 1]) / 4, len(frame)

    # H has size^2 / terms unknowns, and the frame itself has given ``size`` curvatures.
    count = max(round(_OVERSAMPLING * size * size / len(span)) - size, size + 4)
    # A mixture has about unit length, so it adds about as much as a row of the frame does.
    mixtures = random.normal(size=(count, size)) / np.sqrt(size)
    rises = probe(mixtures @ frame) - J - 2 * mixtures @ slopes
    mixtures, rises = np.r_[np.eye(size), mixtures], np.r_[changes.mean(1), rises]
    usable = rises <= 2 * limit
    H, scatter = _fit_hessian(span, mixtures[usable] @ frame, rises[usable])
    return frame, slopes, frame @ H @ frame.T, scatter


def _both_ways(probe: Probe, rows: np.ndarray) -> Float[np.ndarray, "rows 2"]:
    """The measured costs at plus and at minus each row, as two columns."""
    return probe(np.r_[rows, -rows]).reshape(2, -1).T


def _tamed(probe: Probe, J: float, rows: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Measure along each row, shortening those that raise the cost by more than the limit.

    Returns the rows as they were last measured, and the changes in cost at plus and at minus each.
    """
    rows, changes = rows.copy(), _both_ways(probe, rows) - J
    for _ in range(_MOST_RETRIES):
        wild = changes.max(1) > limit
        if not wild.any():
            break
        rows[wild] /= 5
        changes[wild] = _both_ways(probe, rows[wild]) - J
    return rows, changes


def _fit_hessian(span: Span, steps: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, float]:
    """The H of the right structure with ``d.H d`` nearest each rise, and their scatter about it.

    H is the symmetric part of ``sum_t kron(X_t, h_t)``, where ``F X_t + X_t F' + g e_t' = 0`` for
    the t-th unit vector e_t. The unknown matrices h_t have a row and a column for each entry of Q.
    ``d.H d`` is linear in them, so they come from least squares.
    """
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
