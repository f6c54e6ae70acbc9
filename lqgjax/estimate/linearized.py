"""The paper's fit: linearized least squares, entry by entry."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..base import checks
from ..base.errors import InputError
from .fitting import check_data

# A fit whose error is below this share of its entry's peak is exact, so no higher degree is tried.
_EXACT = 1e-9


class Rational(NamedTuple):
    """A matrix of ratios of polynomials, with the highest power first and leading zeros as needed.

    Attributes:
        numerators: The coefficients of each entry's numerator.
        denominators: The coefficients of each entry's denominator. The first nonzero one is 1.
    """

    numerators: Float[np.ndarray, "outputs inputs _"]
    denominators: Float[np.ndarray, "outputs inputs _"]

    def __call__(self, s: Any) -> Complex[np.ndarray, "*points outputs inputs"]:
        """The value at one complex point or an array of them."""
        s = np.asarray(s)[..., None, None]
        top, bottom = (np.polyval(np.moveaxis(part, -1, 0), s) for part in self)
        return top / bottom


def linearized_fit(frequencies: Any, values: Any, *, degrees: tuple[int, int]) -> Rational:
    """Minimize ``|N(jw) - value D(jw)|^2`` over the points, for each entry on its own.

    This is exact on exact data. Under noise it is biased towards high frequencies and its poles
    may be unstable, so prefer `vector_fit`. An entry that lower degrees fit exactly gets those,
    and a zero entry is 0 / 1.

    Args:
        frequencies: In radians per unit of time.
        values: The complex response, of shape (points, outputs, inputs) or (points,).
        degrees: The highest degrees of N and of D.
    """
    frequencies, values = check_data(frequencies, values)
    if np.shape(degrees) != (2,):
        raise InputError(f"degrees must be a pair, for N and for D, not {degrees!r}.")
    top, bottom = (checks.count("Each of the degrees", degree) for degree in degrees)
    if 2 * len(np.unique(frequencies[frequencies > 0])) < top + bottom + 1:
        raise InputError(
            f"Degrees {degrees} need at least {(top + bottom) // 2 + 1} different frequencies."
        )
    fit = Rational(*(np.zeros((*values.shape[1:], degree + 1)) for degree in (top, bottom)))
    peaks = abs(values).max(0)
    for entry in np.ndindex(peaks.shape):
        # An entry that is mere round-off beside the peaks of both its row and its column is zero.
        nearby = min(peaks[entry[0]].max(), peaks[:, entry[1]].max())
        data = values[:, *entry] * (peaks[entry] > 1e-14 * nearby)
        for degree in range(bottom + 1):
            N, D = _solve(frequencies, data, min(top, degree) if degree < bottom else top, degree)
            misfit = np.polyval(N, 1j * frequencies) / np.polyval(D, 1j * frequencies) - data
            if abs(misfit).max() <= _EXACT * peaks[entry]:
                break
        fit.numerators[entry][-len(N) :], fit.denominators[entry][-len(D) :] = N, D
    return fit


def _solve(frequencies: np.ndarray, data: np.ndarray, top: int, bottom: int) -> tuple:
    """The coefficients of N and of a monic D of these degrees that minimize ``|N - data D|^2``.

    D's leading term is known, so it is the right-hand side. The columns are powers of s, which
    differ widely in size, so each is scaled to unit length.
    """
    s = 1j * frequencies
    M = np.c_[np.vander(s, top + 1), -data[:, None] * np.vander(s, bottom)]
    M, target = (np.concatenate([part.real, part.imag]) for part in (M, data * s**bottom))
    scale = np.linalg.norm(M, axis=0)
    scale[scale == 0] = 1
    solution = np.linalg.lstsq(M / scale, target, rcond=1e-15)[0] / scale
    return solution[: top + 1], np.r_[1, solution[top + 1 :]]
