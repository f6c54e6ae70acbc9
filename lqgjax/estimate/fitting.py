"""Stable rational fits that hold up under noise: relaxed vector fitting on orthonormal bases.

Each entry of the data H(jw) is fitted by ``D + sum_k c_k phi_k(jw)``, where the functions phi of a
`Span` have the poles that all entries share. For given poles this is linear least squares. To move
the poles, vector fitting solves another linear problem,

    sigma(jw) H(jw) = N(jw),

in which the scalar sigma and the matrix N both have the present poles. Those cancel in ``H = N /
sigma``, so the zeros of sigma are the next poles.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..transfer.function import Transfer
from .experiments import require_concrete
from .sine_response import REAL, check_frequencies
from .span import Span

# The most times that the poles of one fit are moved.
_RELOCATIONS = 20
# The search over orders ends once this many orders above the best one have not improved on it.
_PATIENCE = 4
# A relative misfit below this, or below ten times the dtype's eps, counts as an exact fit.
_ROUND_OFF = 1e-11
# The poles have settled once a move changes the misfit by less than this share.
_SETTLED = 1e-4


class Fit(eqx.Module):
    """What `vector_fit` and `low_order_fit` return.

    Attributes:
        transfer: The stable fit, on a `PoleResidue` basis.
        order: The number of poles, which all entries share. If it is odd, the basis has one more,
            with no residue.
        error: The weighted misfit, relative to the weighted data.
    """

    transfer: Transfer
    order: int = eqx.field(static=True)
    error: float


class TrialFit(NamedTuple):
    """A fit on the host, with the entries of the transfer matrix flattened.

    Attributes:
        span: The basis functions, which hold the poles.
        coefficients: A row for each function, and a column for each entry.
        D: The feedthrough of each entry.
        misfit: The weighted sum of the squared errors.
        score: The Bayesian information criterion. Lower is better.
    """

    span: Span
    coefficients: np.ndarray
    D: np.ndarray
    misfit: float
    score: float


def vector_fit(frequencies: Any, values: Any, errors: Any = None, *, max_order: int = 20) -> Fit:
    """Fit a stable transfer matrix, with poles common to all entries, to a frequency response.

    The order is the one up to ``max_order`` that the data support, by the Bayesian information
    criterion. The same criterion decides on a feedthrough, and sets to zero each entry that cannot
    be told from its noise.

    Args:
        frequencies: In radians per unit of time.
        values: The complex response, of shape (points, outputs, inputs) or (points,).
        errors: The standard errors of the values, up to a common factor, in the same shape or one
            for each frequency. The default weighs all values alike.
        max_order: The most poles to use. It is lowered to what the number of points can fix.
    """
    dtype = checks.working_dtype(np.real(values) if hasattr(values, "dtype") else None)
    frequencies, values = check_data(frequencies, values)
    weights = weights_for(values, errors)
    best = best_fit(frequencies, values, weights, checks.count("max_order", max_order, 1), dtype)
    return _as_fit(best, values, weights, dtype)


def low_order_fit(transfer: Transfer, order: int) -> Fit:
    """Fit a long expansion, such as an estimate of S, with ``order`` poles or fewer, in H2.

    Each entry has degrees (order - 1, order), plus the transfer's own D.
    """
    if not isinstance(transfer, Transfer):
        raise InputError(f"transfer must be a Transfer, not {type(transfer).__name__}.")
    require_concrete("transfer", transfer)
    order, dtype = checks.count("order", order, 1), transfer.D.dtype
    rates = abs(np.asarray(transfer.basis.poles(), complex))
    # An even grid in log w, joined by the poles' own frequencies so that no peak is missed.
    frequencies = np.unique(np.r_[np.geomspace(rates.min() / 100, rates.max() * 100, 400), rates])
    values = np.asarray(transfer(1j * frequencies), complex) - np.asarray(transfer.D)
    # With these weights the sum of squares approximates an integral over w, as in the H2 norm.
    weights = np.sqrt(np.gradient(frequencies))[:, None, None] * np.ones(values.shape)
    best = best_fit(frequencies, values, weights, order, dtype, feedthrough=(False,))
    return _as_fit(best._replace(D=np.asarray(transfer.D)), values, weights, dtype)


def check_data(frequencies: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The checked frequencies, and finite complex values of shape (points, outputs, inputs)."""
    frequencies = check_frequencies(frequencies)
    require_concrete("values", values)
    try:
        values = np.asarray(values, complex)
    except (TypeError, ValueError):
        raise InputError("values must be an array of complex numbers.") from None
    if values.ndim not in (1, 3) or len(values) != len(frequencies) or not values.size:
        raise InputError(
            f"values must have shape ({len(frequencies)}, outputs, inputs) to match the "
            f"frequencies, but they have shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError("values has an entry that is NaN or infinite.")
    return frequencies, values[:, None, None] if values.ndim == 1 else values


def weights_for(values: np.ndarray, errors: Any) -> np.ndarray:
    """The weight of each value in a fit: the reciprocal of its error, or 1 if none are given."""
    if errors is None:
        return np.ones(values.shape)
    errors = checks.real_array("errors", errors, REAL)
    if errors.shape not in (values.shape, values.shape[:1]) or (errors < 0).any():
        raise InputError(
            f"errors must not be negative, and must have shape {values.shape} or "
            f"{values.shape[:1]}, but they have shape {errors.shape}."
        )
    # An error of zero would give an infinite weight. So no value counts as known to better than
    # 1e-8 of its entry's peak, and no peak as less than 1e-4 of the largest one.
    peaks = abs(values).max(0)
    floor = 1e-8 * np.maximum(peaks, 1e-4 * (peaks.max() or 1))
    return 1 / np.maximum(errors[:, None, None] if errors.ndim == 1 else errors, floor)


def best_fit(
    frequencies: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    max_order: int,
    dtype: Any,
    feedthrough: tuple[bool, ...] = (False, True),
) -> TrialFit:
    """The fit with the best score, over the orders and with or without a feedthrough."""
    points = len(np.unique(frequencies))
    if points < 2:
        raise InputError("A fit needs at least two different frequencies.")
    data = _Data(frequencies, values, weights, dtype)
    candidates: list[TrialFit] = []
    # An entry has two real numbers for each point, and a fit two unknowns for each pole. So at the
    # highest order the unknowns are about two thirds of the data.
    for order in range(1, min(max_order, 2 * points // 3) + 1):
        candidates += [data.fit(order, constant) for constant in feedthrough]
        best = min(candidates, key=lambda candidate: candidate.score)
        if best.misfit <= data.floor or order >= len(best.span) + _PATIENCE:
            break
    return best


def _real_rows(M: np.ndarray) -> np.ndarray:
    """The real parts above the imaginary parts, so that least squares gives real unknowns."""
    return np.concatenate([M.real, M.imag], axis=-2)


class _Data:
    """A response to be fitted, with one row for each entry that is not identically zero.

    Attributes:
        live: Which entries have a row. If every entry is zero, they all do.
        target: The weighted values, as the real right-hand side of each entry's least squares.
        floor: The misfit that round-off alone explains. It is positive, for the sake of its log.
        low: The lowest positive frequency.
        high: The highest frequency.
    """

    def __init__(self, frequencies: np.ndarray, values: Any, weights: Any, dtype: Any) -> None:
        values, weights = (M.reshape(len(M), -1).T for M in (values, weights))
        self.live = values.any(1) if values.any() else np.ones(len(values), bool)
        self.s, self.values, self.weights = 1j * frequencies, values[self.live], weights[self.live]
        self.target = _real_rows((self.weights * self.values)[..., None])
        round_off = max(_ROUND_OFF, 10 * float(np.finfo(dtype).eps))
        self.floor = max(round_off**2 * np.sum(self.target**2), 1e-300)
        self.low, self.high = frequencies[frequencies > 0].min(), frequencies.max()

    def fit(self, order: int, constant: bool) -> TrialFit:
        """The best fit that pole relocation passes through. With ``constant`` it has a D."""
        # The first poles are real, and evenly spread in log w inside the range of the data.
        rates = np.geomspace(self.low, self.high, order + 2)[1:-1]
        best = latest = self._residues(Span(-rates), constant)
        for _ in range(_RELOCATIONS):
            # The misfit is a square, so this is an error of a thousandth of what counts as exact.
            if best.misfit <= 1e-6 * self.floor:
                break
            previous, latest = latest, self._residues(self._moved(latest.span, constant), constant)
            best = min(best, latest, key=lambda candidate: candidate.misfit)
            if abs(latest.misfit - previous.misfit) <= _SETTLED * latest.misfit:
                break
        return best

    def _columns(self, span: Span, constant: bool) -> np.ndarray:
        """The basis functions at each frequency, and with ``constant`` a last column of ones."""
        functions = span(self.s)
        return np.c_[functions, np.ones(len(self.s))] if constant else functions

    def _moved(self, span: Span, constant: bool) -> Span:
        """The span with the next poles, which are the zeros of sigma in ``sigma H = N``.

        With ``sigma(s) = d + c' (sI - F)^-1 g``, the zeros are the eigenvalues of ``F - g c' / d``.
        """
        sigma = self._columns(span, True)
        scale = np.linalg.norm(sigma, axis=0)
        numerator = self.weights[..., None] * self._columns(span, constant)
        shared = (self.weights * self.values)[..., None] * sigma / scale
        # Each entry has its own N, and all share sigma. The lower right block of an entry's R holds
        # the equations that are left for sigma once that N is eliminated.
        R: Any = np.linalg.qr(_real_rows(np.concatenate([numerator, shared], axis=-1)), mode="r")
        rows = R[:, numerator.shape[-1] :, numerator.shape[-1] :].reshape(-1, len(scale))
        # The mean of sigma's real part is one, which rules out the zero solution.
        size = np.linalg.norm(self.target)
        rows = np.vstack([rows, size * sigma.real.mean(0) / scale])
        c = np.linalg.lstsq(rows, size * np.eye(len(rows))[-1], rcond=1e-14)[0] / scale
        # The next line divides by d, so d is kept away from zero.
        d = np.copysign(max(abs(c[-1]), 1e-8), c[-1])
        poles = np.linalg.eigvals(span.F - np.outer(span.g, c[:-1]) / d) + 0j
        # Mirror unstable poles, and keep every pole a little off the imaginary axis.
        poles = -np.maximum(abs(poles.real), 1e-6 * (abs(poles.imag) + self.low)) + 1j * poles.imag
        # A small d sends a pole toward infinity. Stop it at 1000 times the highest frequency.
        return Span(poles * np.minimum(1, 1e3 * self.high / abs(poles)))

    def _residues(self, span: Span, constant: bool) -> TrialFit:
        """The least-squares fit with given poles, and its score.

        For N real data and p unknowns, the score is the Bayesian information criterion,

            N log(misfit) + p log(N) N / (N - p - 1),

        whose last factor raises the penalty as the unknowns come to use up the data.
        """
        M = _real_rows(self.weights[..., None] * self._columns(span, constant))
        scale = np.linalg.norm(M, axis=1, keepdims=True)
        solution = np.linalg.pinv(M / scale, rcond=1e-13) @ self.target / scale.mT
        misfits = np.sum((M @ solution - self.target) ** 2, axis=(1, 2))
        energies, count, size = np.sum(self.target**2, axis=(1, 2)), self.target.size, M.shape[-1]
        # An entry is kept if it explains more than its coefficients would of noise alone.
        variance = np.maximum(misfits, self.floor / len(misfits)) / max(M.shape[1] - size, 1)
        is_significant = energies - misfits > size * np.log(count) * variance
        misfit = float(np.where(is_significant, misfits, energies).sum())
        unknowns = len(span) + size * is_significant.sum()
        penalty = np.log(count) * unknowns * count / max(count - unknowns - 1, 1)
        table = np.zeros((len(span) + 1, len(self.live)))
        table[:size, self.live] = solution[..., 0].T * is_significant
        score = count * np.log(max(misfit, self.floor)) + penalty
        return TrialFit(span, table[:-1], table[-1], misfit, score)


def _as_fit(best: TrialFit, values: np.ndarray, weights: np.ndarray, dtype: Any) -> Fit:
    """The public form of a candidate: a `Transfer` in this dtype, and the relative error."""
    poles, shape = best.span.poles, values.shape[1:]
    # A `PoleResidue` basis has an even number of poles, so an odd fit gains one beyond the others.
    # The larger span contains the smaller one, so projecting on it loses nothing.
    even = Span(np.r_[poles, np.full(len(poles) % 2, -2 * abs(poles).max())])
    coefficients = (even.overlap(best.span) @ best.coefficients).reshape(-1, *shape)
    leaves = jax.tree.map(lambda M: M.astype(dtype), (coefficients, best.D.reshape(shape)))
    error = np.sqrt(best.misfit) / (np.linalg.norm(weights * values) or 1)
    return Fit(Transfer(even.basis(dtype), *leaves), len(poles), float(error))
