"""The sampled problem of an observer-based loop, from one resolvent of order n on each side.

The parameter Q adds to u and acts on the residual ``y - C z``. With the gains' errors dK and dL,
``Z = -dK (sI - F)^-1 B`` and ``Y = -C (sI - G)^-1 dL``, the spectra are ``left = I + Z + Z*`` and
``right = I + Y + Y*``, and S0 is the stable part of::

    -dK (sI - F)^-1 L right - ((I + Z*) K - dK) (sI - G)^-1 dL.

Every term has a factor that vanishes at the optimum, so nothing cancels there.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base.powers import SQUARED
from ..linalg.conjugate_gradient import maximize
from ..linalg.coordinates import Hessenberg, hessenberg
from ..linalg.lanes import Lanes, identity_like, inverse, product, transpose
from ..linalg.resolvent import adjoint, before
from ..linalg.shifted import Parts, shifted_solve
from ..linalg.spectrum import balanced_spectrum
from ..linalg.summation import total
from ..run import over_lanes
from ..systems.observer_loop import TINY, DualEquations, Gains, ObserverLoop, dots, observer_cost
from ..transfer.basis import PoleResidue
from ..transfer.quadrature import Grid, make_grid, quadrature
from ..transfer.sections import mirrored_sections, spread_sections

# Whether the left and the right spectrum act: on Q, and on the predictor of each side.
_ACTING = np.array([[True, True], [True, False], [False, True]])

Samples = Complex[Array, "count rows columns nodes"]


class ObserverProblem(NamedTuple):
    """What `sample_observer` returns. The estimation side is held transposed.

    Attributes:
        grid: A basis on the loop's poles, at the nodes of an exact rule.
        stable: Z and Y'.
        S0: A function whose stable part is S0.
        X: On each side, ``(sI - F')^-1 dK'``, in the coordinates T if there are any.
        T: The Hessenberg coordinates.
        cost: The loop's cost.
        gap: ``J(k) - J*``.
    """

    grid: Grid
    stable: Samples
    S0: Lanes
    X: Samples
    T: Float[Array, "2 n n"] | None
    cost: Array
    gap: Array


def _by_elimination(A: Array, w: Array, B: Array) -> Lanes:
    """``(jw I - A)^-1 B`` without pivoting, which no change of units affects."""
    n, part = len(A), functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def eliminate(k: Array, M: Lanes) -> Lanes:
        row, column = part(M, k, 0), part(M, k, 1)
        pivot = part(row, k, 1)
        row *= pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))
        return jnp.where(np.arange(n)[:, None, None] == k, row, M - column * row)

    shifts = np.eye(n, n + B.shape[1], dtype=A.dtype)[..., None] * w
    M = jax.lax.complex(jnp.broadcast_to(jnp.hstack([-A, B])[..., None], shifts.shape), shifts)
    return jax.lax.fori_loop(0, n, eliminate, M)[:, n:]


def _by_hessenberg(A: Array, w: Array, B: Array) -> Lanes:
    B = jnp.broadcast_to(B[..., None], (*B.shape, len(w)))
    return jax.lax.complex(*shifted_solve(A, Parts(0 * w, w), Parts(B, jnp.zeros_like(B))))


def _times(A: Lanes, B: Lanes) -> Lanes:
    """`product` in the least code, for the few that are not in a loop."""
    return total(A[:, :, None] * B, 1) if len(B) <= TINY else product(A, B)


def sample_observer(sides: DualEquations, loop: ObserverLoop, optimal: Gains) -> ObserverProblem:
    """Set the problem up. The optimal gains serve only the gap."""
    n, width = sides.B.shape[1:]
    # On each side, every product of one of these rows, the resolvent and one of these columns.
    rows = jnp.concatenate([loop.errors, optimal - loop.gains], 1).mT
    columns = jnp.concatenate([sides.B.mT, loop.gains[::-1], loop.errors[::-1], optimal[::-1]], 1)
    H, T, solve = loop.F.mT, None, _by_elimination
    if n > TINY:
        H, T, T_inverse = jax.vmap(over_lanes(hessenberg, n, like=Hessenberg(*[H[0]] * 3)))(H)
        H, solve = jnp.triu(H, -1), _by_hessenberg
        rows, columns = dots(T_inverse, rows), dots(columns, T)
    own = mirrored_sections(jax.vmap(balanced_spectrum)(H).ravel())
    basis = PoleResidue(sections=jnp.concatenate([own, spread_sections(own)]))
    grid = make_grid(basis, quadrature(jnp.concatenate([basis.sections, own])))
    X = jax.vmap(solve, (0, None, 0))(H, grid.frequencies, rows)
    products = (
        jax.vmap(_times)(columns[..., None], X) if T is None else jax.vmap(before)(columns, X)
    )
    (own_error, to_optimum), (their_error, their_distance) = jnp.transpose(
        products.reshape(2, 4, width, 2, width, -1), (0, 3, 1, 4, 2, 5)
    )
    (minus_Z, dK_L, *_), (minus_Y, K_dL, dK_dL, _) = own_error, their_error.swapaxes(1, 2)

    stable, identity = -jnp.stack([minus_Z, transpose(minus_Y)]), identity_like(minus_Z)
    right = identity - minus_Y - adjoint(minus_Y)
    S0 = dK_dL - _times(dK_L, right) - _times(identity - adjoint(minus_Z), K_dL)
    # `innovation` has E, whose norm is the gap.
    residual, *_, direct = their_distance.swapaxes(1, 2)
    E = _times(to_optimum[1], identity + residual) + direct
    coupling, gap = (
        total((a.real * b.real + a.imag * b.imag) * grid.weights, 0, 1, 2)
        for a, b in ((dK_L, K_dL), (E, E))
    )
    cost = observer_cost(sides, loop, -coupling)
    return ObserverProblem(grid, stable, S0, X[:, :, :width], T, cost, gap)


def _best(at: ObserverProblem, negligible: list) -> tuple[Array, Array]:
    """The best Q on the basis and its saving, and with more tolerances each side's predictor.

    Each is held as `_parts` of its samples, times the roots of the weights. The basis is then an
    orthogonal projection.
    """
    count, nodes, roots = len(negligible), len(at.grid.weights), _roots(at.grid)
    values = jnp.hstack([at.grid.values[:, :nodes], at.grid.values[:, : nodes - 1 : -1]]) * roots
    projection = [jnp.einsum("kv,kw->vw", values, values)] if at.T is None else [values.T, values]

    def project(parts: Array) -> Array:
        rows = functools.reduce(jnp.matmul, projection, parts.reshape(-1, 2 * nodes))
        return rows.reshape(parts.shape)

    identity = identity_like(at.S0)
    spectra = identity + at.stable + jax.vmap(adjoint)(at.stable)
    inverses = jax.vmap(lambda M: inverse(M, pivot=False))(spectra)
    # The axes are the spectrum or its inverse, the side, and what multiplies Q or its reverse.
    both = jnp.where(np.arange(2).reshape(2, 1, 1, 1, 1) == 0, spectra, inverses)[:, :, None]
    is_real = np.arange(2).reshape(2, 1, 1, 1) == 0
    table = _parts(*(jnp.where(is_real, both.real, sign * both.imag) for sign in (-1, 1)))

    def best(acting: Any, b: Array, negligible: Array) -> tuple[Array, Array]:
        def multiplied(way: int, Q: Array) -> Array:
            for (real, imaginary), acts in zip(table[way], acting, strict=True):
                Q = Q.swapaxes(0, 1)  # Q becomes (M Q)', or Q' where M does not act.
                terms = real * Q[:, None] + imaginary * Q[:, None, :, ::-1]
                Q = jnp.where(acts, total(terms, 2), Q)
            return project(Q)

        H, its_inverse = (functools.partial(multiplied, way) for way in (0, 1))
        return maximize(H, its_inverse, project(b), negligible)

    targets = jnp.stack([-at.S0, at.stable[0], transpose(at.stable[1])][:count])
    targets = _parts(targets.real, targets.imag) * roots
    return jax.vmap(best)(_ACTING[:count], targets, jnp.stack(negligible))


def _parts(real: Array, imaginary: Array) -> Array:
    """Both along one axis, so that reversing it swaps them. XLA vectorizes that well."""
    return jnp.concatenate([real, imaginary[..., ::-1]], -1)


def _roots(grid: Grid) -> Array:
    return jnp.sqrt(_parts(grid.weights, grid.weights))


def best_saving(at: ObserverProblem, negligible: Array) -> Float[Array, ""]:
    """The cost that the best Q on the basis saves."""
    return _best(at, [negligible])[1][0]


def youla_step(
    at: ObserverProblem, loop: ObserverLoop, negligible: Array, wanted: Array
) -> tuple[Array, Gains]:
    """`best_saving`, and `read_out`'s first candidate: Newton's step, less what Q explains."""
    eps = jnp.finfo(at.cost.dtype).eps
    floor = jnp.where(wanted, eps**SQUARED, jnp.inf).astype(eps.dtype)
    found, values = _best(at, [negligible, floor, floor])
    predictors = jnp.where(_ACTING[1:, :1, None, None], found[1:].swapaxes(1, 2), found[1:])
    predictors = (predictors * _roots(at.grid))[:, :, None]
    explained = total(predictors * _parts(at.X.real, at.X.imag)[:, None], 3, 4)
    explained = explained if at.T is None else dots(explained, at.T.mT)
    return values[0], loop.gains - loop.errors + explained
