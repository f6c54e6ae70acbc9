"""Eigenvalues and Schur forms that stay on the device.

JAX has them only from LAPACK, which a GPU calls on the host for each matrix and a TPU cannot call.
So accelerators run Francis's double-shift QR iteration, which is what LAPACK runs on a CPU.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ...run import compiled
from ...run.method_sizes import LARGEST_UNROLLED_SWEEP
from ..arithmetic.dense import eigenvalues, factorize
from ..arithmetic.extended import power_of_two
from ..arithmetic.small import Matrix
from .coordinates import hessenberg, state_scales

# The iteration gives up, with NaN, after this many sweeps for each row of the matrix.
_SWEEPS_A_ROW = 30
# Every so many sweeps the shifts are disturbed, which breaks the cycles that symmetry can cause.
_PERIOD = 10


@compiled()
def spectrum(A: Matrix) -> Complex[Array, " n"]:
    """The eigenvalues of A in any units of its states, with conjugates adjacent. No derivative.

    LAPACK shrinks a matrix with huge entries before it balances it, which loses the small ones.
    """
    d = state_scales(A)
    return balanced_spectrum(A / d * d.T)


def balanced_spectrum(A: Matrix) -> Complex[Array, " n"]:
    """The eigenvalues of a matrix that is balanced already, as `spectrum` gives them."""
    return eigenvalues(A, accelerated=_by_qr_iteration)


def growth_of(poles: Any, discrete: bool) -> Any:
    """A growth rate for each pole, which is negative exactly for the stable ones.

    In discrete time the poles p are an increment's, and the rate is ``(|1 + p|^2 - 1) / 2``.
    """
    return poles.real + abs(poles) ** 2 / 2 if discrete else poles.real


@compiled()
def real_schur(A: Matrix) -> tuple[Matrix, Matrix]:
    """T, triangular but for blocks of two rows, and U with ``A = U T U'``. No derivative."""
    finite = jnp.isfinite(A).all()
    T, U = factorize(
        lambda A: tuple(jax.lax.linalg.schur(A)), jnp.where(finite, A, 0), accelerated=_iterated
    )
    return jnp.where(finite, T, jnp.nan), U


def _by_qr_iteration(A: Matrix) -> Array:
    """The eigenvalues of A without LAPACK. A is scaled first, so that no square overflows."""
    d, unit = state_scales(A), power_of_two(abs(A).max())
    return unit * _block_eigenvalues(_iterated(A / d * d.T / unit, vectors=False)[0])


def _iterated(A: Matrix, vectors: bool = True) -> tuple[Matrix, Matrix]:
    """The T and U of `real_schur`, by the QR iteration. Without ``vectors``, U has no rows."""
    unit = power_of_two(abs(A).max())
    H, U, _ = (M[..., 0] for M in hessenberg(A[..., None] / unit, balanced=True))

    def iterate(state: tuple) -> tuple:
        H, U, sweeps = state
        H, U = _sweep(H, U, sweeps)
        return _deflated(H), U, sweeps + 1

    def is_running(state: tuple) -> Array:
        H, _, sweeps = state
        return _unfinished_rows(H).any() & (sweeps < _SWEEPS_A_ROW * len(A))

    H, U = _deflated(jnp.triu(H, -1)), U if vectors else U[:0]
    if len(A) > 2:  # A smaller matrix is one block already.
        H, U, _ = jax.lax.while_loop(is_running, iterate, (H, U, jnp.int32(0)))
    return jnp.where(_unfinished_rows(H).any(), jnp.nan, unit * H), U


def _links(H: Matrix) -> Array:
    """For each row, its entry left of the diagonal. A zero there begins a new diagonal block."""
    return jnp.pad(jnp.diagonal(H, -1), (1, 0))


def _unfinished_rows(H: Matrix) -> Array:
    """The mask of the rows that have two more rows above them in their diagonal block."""
    return (_links(H) != 0) & (jnp.roll(_links(H), 1) != 0)


def _deflated(H: Matrix) -> Matrix:
    """H with zeros for the subdiagonal entries that are round-off beside their neighbours."""
    links, diagonal = abs(_links(H)), abs(jnp.diagonal(H))
    beside = diagonal + jnp.roll(diagonal, 1)
    beside = jnp.where(beside > 0, beside, jnp.roll(links, 1) + jnp.roll(links, -1))
    cut = links <= jnp.finfo(H.dtype).eps * beside
    return jnp.where(cut[:, None] & jnp.eye(len(H), k=-1, dtype=bool), 0, H)


def _sweep(H: Matrix, U: Matrix, number: Array) -> tuple[Matrix, Matrix]:
    """One double step on the last unfinished block: start a bulge, and chase it off the end."""
    rows = jnp.arange(len(H))
    last = jnp.where(_unfinished_rows(H), rows, 0).max()
    first = jnp.where((_links(H) == 0) & (rows < last), rows, 0).max()
    (a, b), (c, d) = jax.lax.dynamic_slice(H, (last - 1, last - 1), (2, 2))
    nudge = (number % _PERIOD == _PERIOD - 1) * (abs(c) + abs(H[last - 1, last - 2]))
    # The two factors are arbitrary. The disturbed shifts need only differ from the usual ones.
    a, d = a + 0.75 * nudge, d + 0.4 * nudge
    # The first column of (H - shift)(H - other shift), for the eigenvalues of [a b; c d].
    (p, q), (r, s), (_, t) = jax.lax.dynamic_slice(H, (first, first), (3, 2))
    bulge = (p - a) * (p - d) - b * c + q * r, r * ((p - a) + (s - d)), r * t

    def chase(k: Array, HU: Matrix) -> Matrix:
        """Reflect rows and columns k to k + 2, so that the bulge moves down by one."""
        inside = [(k >= first) & (k < last) & (k + i <= last) for i in range(3)]
        column = [
            jnp.where(inside[i], jnp.where(k == first, bulge[i], HU[k + i, k - 1]), 0)
            for i in range(3)
        ]
        return _reflected(HU, k, _reflector(*column), clear=inside[0] & (k > first))

    # U is carried along below H, where the reflections reach only its columns.
    unroll = len(H) <= LARGEST_UNROLLED_SWEEP
    HU = jax.lax.fori_loop(0, len(H) - 1, chase, jnp.vstack([H, U]), unroll=unroll)
    return HU[: len(H)], HU[len(H) :]


def _reflector(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array, Array]:
    """The entries of v, and beta, for which I - beta v v' takes [x y z] to its first axis."""
    unit = power_of_two(jnp.maximum(abs(x), jnp.maximum(abs(y), abs(z))))
    x, y, z = x / unit, y / unit, z / unit
    x += jnp.copysign(jnp.sqrt(x * x + y * y + z * z), x)
    size = x * x + y * y + z * z
    return x, y, z, jnp.where(size > 0, 2 / size, 0)


def _reflected(HU: Matrix, k: Array, reflector: tuple, clear: Array) -> Matrix:
    """P H P above U P, for the reflection P that acts on the three axes from k.

    With ``clear``, the two entries that it removes from column k - 1 are made exactly zero.

    A GPU spends this loop's time on launching kernels, and not on arithmetic. So the sums are
    written out and whole matrices are updated, which XLA joins into a few kernels. Sums over a
    band of three rows, and updates of that band, take three times as many.
    """
    *v, beta = reflector
    rows, columns = jnp.arange(len(HU))[:, None], jnp.arange(HU.shape[1])

    def beta_v(index: Array) -> Array:
        return beta * sum(jnp.where(index == k + i, v[i], 0) for i in range(3))

    # At the last step k + 2 is past the end of H, where v is zero.
    HU -= beta_v(rows) * sum(v[i] * HU[k + i] for i in range(3))
    HU = jnp.where(clear & (columns == k - 1) & (rows > k) & (rows < HU.shape[1]), 0, HU)
    return HU - sum(v[i] * HU[:, k + i, None] for i in range(3)) * beta_v(columns)


def _block_eigenvalues(H: Matrix) -> Array:
    """The eigenvalues of a block triangular matrix whose diagonal blocks have one row or two."""
    # Each row is taken as the second of a block [a b; c d], with the eigenvalues d + half +- root.
    d, c, b = jnp.diagonal(H), _links(H), _links(H.T)
    a = jnp.roll(d, 1)
    half = (a - d) / 2
    square = half * half + b * c
    root = jnp.sqrt(abs(square))
    # For a real pair, take the sign that does not cancel, and get the other from the product, -b c.
    far = half + jnp.copysign(root, half)
    near = jnp.where(far == 0, 0, b * c / far)
    upper = jnp.where(square < 0, jax.lax.complex(d + half, root), d + far)
    lower = jnp.where(square < 0, upper.conj(), d - near)
    return jnp.where(c != 0, lower, jnp.where(jnp.roll(c, -1) != 0, jnp.roll(upper, -1), d))
