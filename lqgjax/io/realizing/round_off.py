"""Matrix arithmetic that tells an entry which is zero from one which is only small.

In a circuit, 1e-12 may be a capacitance, and 1e-4 may be what round-off left of 1e12 - 1e12. No
threshold tells them apart in all units. So each matrix comes as a stack of three: the matrix
itself, and two copies in which the data were disturbed in their last digits. All three go through
the same steps. An entry that the disturbance changes by a good part of its size has no true digit,
and is set to zero. This is the idea of Vignes's stochastic arithmetic.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float

Copies = Float[np.ndarray, "3 rows columns"]

# The relative disturbance. It is some fifty units of round-off, so that it outweighs the errors
# that the data came with, even if they were printed with 15 digits.
_DISTURBANCE = 1e-14
# A true entry is this many times larger than its change. So an entry counts as zero once
# cancellation has taken 12 digits, which is also where `descriptor` stops inverting E.
_SIGNIFICANT = 100
# What a refined solution has in place of a zero is near the square of the unit of round-off.
_DUST = 1e-24


def disturbed(M: np.ndarray, rng: np.random.Generator) -> Copies:
    """A matrix of data, with its two disturbed copies. A zero stays zero."""
    factors = 1 + _DISTURBANCE * rng.normal(size=(2, *M.shape))
    return np.concatenate([M[None], M * factors])


def uncertainty(M: Copies) -> np.ndarray:
    """The size below which each entry could be zero."""
    return _SIGNIFICANT * abs(M[1:] - M[0]).max(0)


def plus_product(M: Copies | float, left: Copies, right: Copies) -> Copies:
    """``M + left @ right``, with zeros where nothing but round-off is left."""
    result = M + left @ right
    # Terms that cancel whatever the data are do so in every copy, and leave the same round-off.
    floor = _DISTURBANCE * (abs(left[0]) @ abs(right[0]))
    return np.where(abs(result[0]) <= np.maximum(uncertainty(result), floor), 0, result)


def product(left: Copies, right: Copies) -> Copies:
    """``left @ right``, with zeros where nothing but round-off is left."""
    return plus_product(0.0, left, right)


def refined_solution(M: Copies, right: Copies) -> Copies:
    """``M^-1 right``, in which the error of each entry is small beside that entry's own terms."""
    rows, columns = _equilibration(M[0])
    M, right = M * rows * columns, right * rows
    X = np.linalg.solve(M, right)
    X += np.linalg.solve(M, right - M @ X)
    return np.where(abs(X) <= _DUST * abs(X[0]).max(0), 0, X) * columns[:, None]


def solved(M: Copies, right: Copies) -> Copies:
    """``M^-1 right``, with zeros where nothing but round-off is left."""
    if not M.size:
        return right
    X = refined_solution(M, right)
    return np.where(abs(X[0]) <= uncertainty(X), 0, X)


def independent_columns(M: Copies) -> np.ndarray:
    """The indices, in order, of as many independent columns as there are."""
    if not M[0].any():
        return np.zeros(0, int)
    rows, columns = _equilibration(M[0])
    M = M * rows * columns
    order = scipy.linalg.qr(M[0], mode="r", pivoting=True)[1]
    # The diagonal of R has the distance of each column from the span of those before it.
    distances = abs(np.diagonal(np.linalg.qr(M[:, :, order], mode="r"), axis1=1, axis2=2))
    floor = _DISTURBANCE * distances[0, 0]
    is_true = distances[0] > np.maximum(uncertainty(distances), floor)
    rank = len(is_true) if is_true.all() else int(is_true.argmin())
    return np.sort(order[:rank])


def pivot_columns(M: np.ndarray, preference: np.ndarray) -> np.ndarray:
    """The indices, in order, of a well-conditioned square part of a matrix of full row rank.

    A column counts as larger by the factor that ``preference`` has for it.
    """
    order = scipy.linalg.qr(M * _equilibration(M)[0] * preference, mode="r", pivoting=True)[1]
    return np.sort(order[: len(M)])


def _equilibration(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and for the columns, which bring the largest entry of each near 1.

    They are powers of two, which round nothing. The rows are scaled first.
    """
    rows = np.ldexp(1.0, -np.frexp(abs(M).max(1, keepdims=True))[1])
    return rows, np.ldexp(1.0, -np.frexp(abs(M * rows).max(0))[1])
