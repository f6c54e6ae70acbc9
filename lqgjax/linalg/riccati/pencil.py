"""Why a Riccati equation whose R is not definite has no stabilizing solution, on the host.

There a stabilizable plant proves little, so the evidence is the pencil of the optimality conditions
in the state, the costate and the input.
"""

from typing import Any, Literal

import numpy as np

from ...base.powers import COARSE, ROUNDINGS, TOLERABLE

# Each sweep divides the rows and the columns by the roots of their sums. They need only end up of
# about one size, so the number of sweeps is fixed.
_BALANCING_SWEEPS = 20


def _pencil(A: Any, B: Any, Q: Any, R: Any, N: Any, discrete: bool) -> tuple[np.ndarray, ...]:
    """The balanced M and L of the pencil ``M - s L``, with the input eliminated.

    An eigenvalue of the pencil is a pole, less 1 in discrete time.
    """
    import scipy.linalg

    n = len(A)
    M = np.block([[A, 0 * A, B], [-Q, -A.T, -N], [-N.T, -B.T, -R]]).astype(float)
    L = np.diag(np.arange(len(M)) < 2 * n).astype(float)
    if discrete:
        L[n:, n : 2 * n] += np.vstack([A.T, B.T])
    for _ in range(_BALANCING_SWEEPS):
        sizes = abs(M) + abs(L) * np.sqrt(abs(A * A.T).mean() or 1)
        rows, columns = (np.sqrt(sizes.sum(axis, keepdims=True)) for axis in (1, 0))
        scale = np.where(rows > 0, rows, 1) * np.where(columns > 0, columns, 1)
        M, L = M / scale, L / scale
    # These combinations of the rows are free of the input.
    free = scipy.linalg.null_space(M[:, 2 * n :].T).T
    return free @ M[:, : 2 * n], free @ L[:, : 2 * n]


def pencil_fault(
    A: Any, B: Any, Q: Any, R: Any, N: Any, discrete: bool
) -> Literal["singular", "boundary", "infinite"] | None:
    """What is found to be wrong with the pencil, if anything. In discrete time A is the increment.

    Returns:
        "singular" if a discrete pencil is singular at every s, "boundary" if it has an eigenvalue
        on the boundary of stability, and "infinite" if its stable subspace gives no finite X.
    """
    import scipy.linalg

    n, eps = len(A), np.finfo(A.dtype).eps
    N = 0 * B if N is None else N
    M, L = _pencil(np.asarray(A), np.asarray(B), Q, R, N, discrete)
    rate = np.linalg.norm(M) / np.linalg.norm(L)
    # A singular pencil loses rank everywhere, so one arbitrary point tests it. More than 2n rows
    # are left if the input's columns are dependent, which makes it singular too.
    values = np.linalg.svd(M - 0.7j * rate * L, compute_uv=False)
    if len(M) > 2 * n or values[-1] <= eps**ROUNDINGS * values[0]:
        return "singular" if discrete else None

    def growth(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The growth rate of the mode a / b over its size, with a floor on that size near zero."""
        change, size = (a * b.conj()).real, abs(a) * abs(b)
        if discrete:
            change, size = change + abs(a) ** 2 / 2, size + abs(a) ** 2
        return change / np.maximum(size, eps**TOLERABLE * rate * abs(b) ** 2)

    *_, a, b, _, Z = scipy.linalg.ordqz(M, L, lambda a, b: growth(a, b) < 0, output="complex")
    if abs(growth(a, b)).min() <= eps**COARSE:
        return "boundary"
    # Z's first n columns [Z1; Z2] span the stable subspace, and X is Z2 Z1^-1 in the balanced
    # units. Z is unitary, so a singular value of a few roundings for each state counts as zero.
    return "infinite" if np.linalg.svd(Z[:n, :n], compute_uv=False)[-1] <= 8 * n * eps else None
