"""The sampled problem of an observer-based loop, from one resolvent of order n on each side.

The parameter Q adds to u and acts on the residual ``y - C z``. With the gains' errors dK and dL,
``Z = -dK (sI - F)^-1 B`` and ``Y = -C (sI - G)^-1 dL``, the spectra are ``left = I + Z + Z*`` and
``right = I + Y + Y*``, and S0 is the stable part of::

    -dK (sI - F)^-1 L right - ((I + Z*) K - dK) (sI - G)^-1 dL.

Every term has a factor that vanishes at the optimum, so nothing cancels there. Discrete time has
``z = (1 + s) / (1 - s)`` in place of s, and a causal f(z) has the norm of ``2^1/2 f / (1 + s)``.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...linalg.arithmetic.lanes import Lanes, identity_like, inverse, product, transpose
from ...linalg.arithmetic.summation import total
from ...linalg.conjugate_gradient import maximize
from ...linalg.eigen.coordinates import Hessenberg, hessenberg
from ...linalg.eigen.resolvent import adjoint, before
from ...linalg.eigen.shifted import ComplexParts, shifted_solve
from ...linalg.eigen.spectrum import balanced_spectrum
from ...run import over_lanes
from ...transfer.basis import PoleResidue
from ...transfer.quadrature import Grid, make_grid, quadrature
from ...transfer.sections import mirrored_sections, spread_sections
from .dual_equations import TINY, DualEquations, Law, dots
from .observer_loop import ObserverLoop, observer_cost

# Whether the left and the right spectrum act: on Q, and on the predictor of each side.
_ACTING = np.array([[True, True], [True, False], [False, True]])
# The steps of conjugate gradients in a round. The polish or the next round does what they leave.
_STEPS = 4

Samples = Complex[Array, "count rows columns nodes"]


class ObserverProblem(NamedTuple):
    """What `sample_observer` returns. The estimation side is held transposed.

    Attributes:
        grid: A basis on the loop's poles, at the nodes of an exact rule.
        spectra: The left one, and the transpose of the right one.
        targets: Functions whose stable parts are -S0, Z and Y.
        X: On each side, ``(sI - F')^-1 dK'``, in the coordinates T if there are any.
        T: The Hessenberg coordinates.
        cost: The loop's cost.
    """

    grid: Grid
    spectra: Samples
    targets: Samples
    X: Samples
    T: Float[Array, "2 n n"] | None
    cost: Array


def _by_elimination(A: Array, s: ComplexParts, B: Array) -> Lanes:
    """``(s I - A)^-1 B`` without pivoting, which no change of units affects.

    The real and the imaginary parts are stacked, since XLA does not vectorize complex arithmetic.
    """
    n, is_real = len(A), np.arange(2).reshape(2, 1, 1, 1) == 0

    def times(a: Array, b: Array) -> Array:
        return a[0] * b + a[1] * jnp.where(is_real, -b[1], b[0])

    shifts = np.eye(n, n + B.shape[1], dtype=A.dtype)[..., None]
    M = jnp.where(is_real, jnp.hstack([-A, B])[..., None] + shifts * s.real, shifts * s.imag)
    for k in range(n):
        column, pivot, M = M[:, :, :1], M[:, k, None, :1], M[:, :, 1:]
        row = times(jnp.where(is_real, pivot, -pivot), M[:, k, None]) / (
            pivot[0] ** 2 + pivot[1] ** 2
        )
        M = jnp.where(np.arange(n)[:, None, None] == k, row, M - times(column, row))
    return jax.lax.complex(*M)


def _by_hessenberg(A: Array, s: ComplexParts, B: Array) -> Lanes:
    B = jnp.broadcast_to(B[..., None], (*B.shape, len(s.real)))
    return jax.lax.complex(*shifted_solve(A, s, ComplexParts(B, jnp.zeros_like(B))))


def _times(A: Lanes, B: Lanes) -> Lanes:
    """`product` in the least code, for the few that are not in a loop."""
    return total(A[:, :, None] * B, 1) if len(B) <= TINY else product(A, B)


def _grid(H: Array, discrete: bool) -> Grid:
    poles = jax.vmap(balanced_spectrum)(H).ravel()
    own = mirrored_sections(poles / (2 + poles) if discrete else poles)
    sections = [own, spread_sections(own)]
    if discrete:
        sections.append(jnp.array([[2, 1]], H.dtype))  # Two poles at z = 0.
    basis = PoleResidue(sections=jnp.concatenate(sections))
    return make_grid(basis, quadrature(basis.sections, twice=len(own)))


def _at_nodes(s: Array, discrete: bool) -> tuple:
    """The point as an increment, and the factors that carry f(z) and z f(z) to the s-plane."""
    return (2 * s / (1 - s), 2**0.5 / (1 + s), 2**0.5 / (1 - s)) if discrete else (s, 1.0, 1.0)


def sample_observer(sides: DualEquations, loop: ObserverLoop) -> ObserverProblem:
    """Set the problem up."""
    (n, width), errors = sides.B.shape[1:], loop.errors.gains
    # On each side, every product of one of these rows, the resolvent and one of these columns.
    rows, columns = errors.mT, jnp.concatenate([loop.B.mT, loop.acting[::-1], errors[::-1]], 1)
    H, T, solve = loop.F.mT, None, _by_elimination
    if n > TINY:
        H, T, T_inverse = jax.vmap(over_lanes(hessenberg, n, like=Hessenberg(*[H[0]] * 3)))(H)
        H, solve = jnp.triu(H, -1), _by_hessenberg
        rows, columns = dots(T_inverse, rows), dots(columns, T)
    grid = _grid(H, sides.discrete)
    point, lag, lead = _at_nodes(1j * grid.frequencies, sides.discrete)
    X = jax.vmap(solve, (0, None, 0))(H, ComplexParts(point.real, point.imag), rows)
    products = (
        jax.vmap(_times)(columns[..., None], X) if T is None else jax.vmap(before)(columns, X)
    )
    own, their = products.reshape(2, 3, width, width, -1)
    (minus_Z, dK_L, _), (minus_Y, K_dL, dK_dL) = own.swapaxes(1, 2), their

    stable, identity = -jnp.stack([minus_Z, transpose(minus_Y)]), identity_like(minus_Z)
    spectra = identity + stable + jax.vmap(adjoint)(stable)
    S0 = dK_dL - _times(dK_L, transpose(spectra[1])) - _times(identity - adjoint(minus_Z), K_dL)
    # Without a direct gain, Q waits for a step.
    S0 = S0 * lead if loop.law.direct is None else (S0 + loop.errors.direct[..., None]) * lag
    targets, a, b = -jnp.stack([S0, minus_Z * lag, minus_Y * lag]), dK_L * lag, K_dL * lag
    coupling = -total((a.real * b.real + a.imag * b.imag) * grid.weights, 0, 1, 2)
    return ObserverProblem(
        grid, spectra, targets, X * lead, T, observer_cost(sides, loop, coupling)
    )


def _best(at: ObserverProblem, count: int, *ending: Any) -> tuple[Array, Array]:
    """The best Q on the basis and its saving, and for a count of 3 each side's predictor.

    Each is held as `_parts` of its samples, times the roots of the weights. The basis is then an
    orthogonal projection.
    """
    nodes, roots = len(at.grid.weights), _roots(at.grid)
    values = jnp.hstack([at.grid.values[:, :nodes], at.grid.values[:, : nodes - 1 : -1]]) * roots
    projection = [jnp.einsum("kv,kw->vw", values, values)] if at.T is None else [values.T, values]

    def project(parts: Array) -> Array:
        rows = functools.reduce(jnp.matmul, projection, parts.reshape(-1, 2 * nodes))
        return rows.reshape(parts.shape)

    spectra = at.spectra
    inverses = jax.vmap(lambda M: inverse(M, pivot=False))(spectra)
    # The axes are the spectrum or its inverse, the side, and what multiplies Q or its reverse.
    both = jnp.where(np.arange(2).reshape(2, 1, 1, 1, 1) == 0, spectra, inverses)[:, :, None]
    is_real = np.arange(2).reshape(2, 1, 1, 1) == 0
    table = _parts(*(jnp.where(is_real, both.real, sign * both.imag) for sign in (-1, 1)))

    def best(acting: Any, b: Array) -> tuple[Array, Array]:
        def multiplied(way: int, Q: Array) -> Array:
            for (real, imaginary), acts in zip(table[way], acting, strict=True):
                Q = Q.swapaxes(0, 1)  # Q becomes (M Q)', or Q' where M does not act.
                terms = real * Q[:, None] + imaginary * Q[:, None, :, ::-1]
                Q = jnp.where(acts, total(terms, 2), Q)
            return Q

        def its_inverse(residual: Array) -> Array:
            return project(multiplied(1, residual))

        return maximize(lambda Q: project(multiplied(0, Q)), its_inverse, project(b), *ending)

    targets = _parts(at.targets.real, at.targets.imag)[:count] * roots
    return jax.vmap(best)(_ACTING[:count], targets)


def _parts(real: Array, imaginary: Array) -> Array:
    """Both along one axis, so that reversing it swaps them. XLA vectorizes that well."""
    return jnp.concatenate([real, imaginary[..., ::-1]], -1)


def _roots(grid: Grid) -> Array:
    return jnp.sqrt(_parts(grid.weights, grid.weights))


def best_saving(at: ObserverProblem, negligible: Array) -> Float[Array, ""]:
    """The cost that the best Q on the basis saves."""
    return _best(at, 1, negligible)[1][0]


def youla_step(at: ObserverProblem, loop: ObserverLoop) -> tuple[Array, Law]:
    """`best_saving`, and `read_out`'s first candidate: Newton's step, less what Q explains."""
    found, values = _best(at, 3, None, _STEPS)
    predictors = jnp.where(_ACTING[1:, :1, None, None], found[1:].swapaxes(1, 2), found[1:])
    predictors = (predictors * _roots(at.grid))[:, :, None]
    explained = total(predictors * _parts(at.X.real, at.X.imag)[:, None], 3, 4)
    explained = explained if at.T is None else dots(explained, at.T.mT)
    gains = loop.law.gains - loop.errors.gains + explained
    return values[0], Law(gains, loop.law.direct).unscaled(loop.root)
