"""The sampled problem of an observer-based loop, from one resolvent of order n on each side.

The parameter Q adds to u and acts on the residual ``y - C z``. With the gains' errors dK and dL,
``Z = -dK (sI - F)^-1 B`` and ``Y = -C (sI - G)^-1 dL``, the spectra are ``left = I + Z + Z*`` and
``right = I + Y + Y*``, and S0 is the stable part of::

    -dK (sI - F)^-1 L right - ((I + Z*) K - dK) (sI - G)^-1 dL.

Every term has a factor that vanishes at the optimum, so nothing cancels there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..linalg.conjugate_gradient import maximize
from ..linalg.coordinates import Hessenberg, hessenberg
from ..linalg.lanes import Lanes, identity_like, inverse, product, transpose
from ..linalg.resolvent import adjoint
from ..linalg.shifted import Parts, shifted_solve
from ..linalg.spectrum import balanced_spectrum
from ..run.chunks import over_lanes
from ..systems.observer_loop import Gains, ObserverLoop, Sides, both, observer_cost
from ..transfer.basis import PoleResidue
from ..transfer.quadrature import Grid, make_grid, quadrature
from ..transfer.sections import mirrored_sections, spread_sections


class ObserverProblem(NamedTuple):
    """What `sample_observer` returns. The estimation side is held transposed.

    Attributes:
        grid: A basis on the loop's poles, at the nodes of an exact rule.
        stable: Z and Y'.
        spectra: left and right'.
        inverses: Their inverses.
        S0: A function whose stable part is S0.
        X: On each side, ``(sI - F')^-1 dK'`` in the coordinates T.
        T: The Hessenberg coordinates.
        cost: The loop's cost.
        gap: ``J(k) - J*``.
    """

    grid: Grid
    stable: Complex[Array, "2 width width nodes"]
    spectra: Complex[Array, "2 width width nodes"]
    inverses: Complex[Array, "2 width width nodes"]
    S0: Lanes
    X: Parts
    T: Float[Array, "2 n n"]
    cost: Array
    gap: Array


def sample_observer(sides: Sides, loop: ObserverLoop, optimal: Gains) -> ObserverProblem:
    """Set the problem up. The optimal gains serve only the gap."""
    n, width = sides.B.shape[1:]
    H, T, T_inverse = jax.vmap(over_lanes(hessenberg, n, like=Hessenberg(*[sides.A[0]] * 3)))(
        loop.F.mT
    )
    own = mirrored_sections(jax.vmap(balanced_spectrum)(jnp.triu(H, -1)).ravel())
    basis = PoleResidue(sections=jnp.concatenate([own, spread_sections(own)]))
    grid = make_grid(basis, quadrature(jnp.concatenate([basis.sections, own])))

    # On each side, every product of one of these rows, the resolvent and one of these columns.
    rows = jnp.concatenate([loop.errors, optimal - loop.gains], 1)
    columns = jnp.concatenate([sides.B.mT, loop.gains[::-1], loop.errors[::-1], optimal[::-1]], 1)
    w = grid.frequencies
    B = jnp.broadcast_to(both(T_inverse, rows.mT)[..., None], (2, n, 2 * width, len(w)))
    X = jax.vmap(shifted_solve, (0, None, 0))(H, Parts(0 * w, w), Parts(B, jnp.zeros_like(B)))
    products = jax.lax.complex(*(jnp.einsum("sin,snjw->sjiw", both(columns, T), M) for M in X))
    (own_error, to_optimum), (their_error, their_distance) = jnp.moveaxis(
        products.reshape(2, 2, width, 4, width, -1), 3, 2
    )
    (minus_Z, dK_L, *_), (minus_Y, K_dL, dK_dL, _) = own_error, their_error.swapaxes(1, 2)

    stable, identity = -jnp.stack([minus_Z, transpose(minus_Y)]), identity_like(minus_Z)
    spectra = identity + stable + jax.vmap(adjoint)(stable)
    S0 = dK_dL - product(dK_L, transpose(spectra[1])) - product(identity - adjoint(minus_Z), K_dL)
    # `innovation` has E, whose norm is the gap.
    residual, *_, direct = their_distance.swapaxes(1, 2)
    E = product(to_optimum[1], identity + residual) + direct
    cost = observer_cost(sides, loop, -grid.integrate(dK_L * K_dL.conj()).sum())
    gap = grid.integrate(E * E.conj()).sum()
    inverses = jax.vmap(lambda M: inverse(M, pivot=False))(spectra)
    return ObserverProblem(
        grid,
        stable,
        spectra,
        inverses,
        S0,
        Parts(X.real[:, :, :width], X.imag[:, :, :width]),
        T,
        cost,
        gap,
    )


def best_saving(at: ObserverProblem, negligible: Array) -> Float[Array, ""]:
    """The cost that the best Q on the basis saves."""
    H, inverse = (at.grid.multiplier(M[0], transpose(M[1])) for M in (at.spectra, at.inverses))
    return maximize(H, inverse, -at.grid.project(at.S0), negligible)[1]


def next_gains(at: ObserverProblem, loop: ObserverLoop, wanted: Array) -> Gains:
    """`read_out`'s first candidate: Newton's step, less what the basis filters explain."""
    floor = jnp.where(wanted, jnp.finfo(at.cost.dtype).eps ** 2, jnp.inf).astype(at.cost.dtype)

    def predictor(spectrum: Lanes, its_inverse: Lanes, stable: Lanes) -> Array:
        H, inverse = (at.grid.multiplier(M, None) for M in (spectrum, its_inverse))
        return at.grid.sample(maximize(H, inverse, at.grid.project(stable), floor)[0])

    weighted = jax.vmap(predictor)(at.spectra, at.inverses, at.stable) * at.grid.weights
    contract = functools.partial(jnp.einsum, "sjiw,snjw->sin")
    explained = contract(weighted.real, at.X.real) + contract(weighted.imag, at.X.imag)
    return loop.gains - loop.errors + both(explained, at.T.mT)
