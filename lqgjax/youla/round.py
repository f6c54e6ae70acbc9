"""One round of the default solver: the best Youla step from a loop, and the order-n read-out."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.trees import stack
from ..linalg.dense import eigenvalues
from ..linalg.lanes import Lanes, inverse, product, transpose
from ..linalg.resolvent import before
from ..linalg.small import cholesky, dot, solve_definite
from ..systems.controller import Controller, observer_controller
from ..systems.embedding import Embedding, reducing_embedding
from ..systems.loop import ClosedLoop, optimality_system, ports
from ..systems.synthesis import Optimum
from ..transfer.basis import PoleResidue
from ..transfer.quadrature import Grid, make_grid, quadrature
from ..transfer.sections import mirrored_sections, spread_sections
from .spectra import Spectra, sample_loop

Coefficients = Float[Array, "terms rows columns"]

_MOST_CG_STEPS = 200
_CG_TOLERANCE = 1e-7


class Round(eqx.Module):
    """The reduced Youla problem at a loop, on the basis adapted to that loop."""

    loop: ClosedLoop
    embedding: Embedding
    grid: Grid
    spectra: Spectra
    left_inverse: Lanes
    right_inverse: Lanes
    poles: Array
    optimum: Optimum


def set_up(loop: ClosedLoop, optimum: Optimum) -> Round:
    """The basis has the loop's poles, and a few real ones spread over their range."""
    poles = eigenvalues(ports(loop.plant, loop.controller).A)
    own = mirrored_sections(poles)
    sections = jnp.concatenate([own, spread_sections(own)])
    grid = make_grid(
        PoleResidue(sections=sections), quadrature(jnp.concatenate([sections, own, own]))
    )
    embedding = reducing_embedding(loop)
    innovation = dot(jnp.vstack([optimum.L, loop.controller.B]), cholesky(loop.plant.V))
    spectra = sample_loop(loop, embedding, grid.frequencies, innovation)
    left_inverse, right_inverse = (inverse(M, pivot=False) for M in (spectra.left, spectra.right))
    return Round(loop, embedding, grid, spectra, left_inverse, right_inverse, poles, optimum)


def optimality_gap(at: Round) -> Float[Array, ""]:
    """``J(k) - J* = E[(u + K x^)' R (u + K x^)]``, where x^ is the Kalman filter's estimate.

    The pair [x^; z] obeys the loop's equation with the white innovation for its noise. Summing
    squares over frequency, unlike a trace with a Gramian, keeps the digits of a small gap.
    """
    plant, k = at.loop.plant, at.loop.controller
    error = before(dot(cholesky(plant.R).T, jnp.hstack([at.optimum.K, k.C])), at.spectra.probed)
    return at.grid.integrate(error * error.conj()).sum()


def sandwich(grid: Grid, left: Lanes | None, right: Lanes | None) -> Callable[[Array], Array]:
    """The map from the coefficients of Q to those of the stable part of ``left Q right``."""
    return lambda c: grid.project(
        product(*(M for M in (left, grid.sample(c), right) if M is not None))
    )


def _conjugate_gradient(
    apply: Callable, precondition: Callable, b: Coefficients, negligible: Array
) -> tuple[Coefficients, Array]:
    """Maximize ``2 b.c - c.apply(c)``. Returns c and that value.

    The preconditioned residual bounds what is left to gain: projecting an inverse gives an operator
    no smaller than the inverse of the projection.
    """

    def step(state: tuple) -> tuple:
        c, residual, direction, gained, size, steps = state
        image = apply(direction)
        curvature = jnp.vdot(direction, image)
        length = jnp.where(curvature > 0, size / curvature, 0)
        c, residual, gained = (
            c + length * direction,
            residual - length * image,
            gained + length * size,
        )
        z = precondition(residual)
        new_size = jnp.vdot(residual, z)
        return (
            c,
            residual,
            z + jnp.where(steps > 0, new_size / size, 0) * direction,
            gained,
            new_size,
            steps + 1,
        )

    def unfinished(state: tuple) -> Array:
        *_, gained, size, steps = state
        goal = jnp.where(steps < 2, 0, jnp.maximum(_CG_TOLERANCE * gained, negligible))
        return (size > goal) & (steps <= _MOST_CG_STEPS)

    # The first pass has no direction yet, and only preconditions b.
    zero, huge = jnp.zeros_like(b), jnp.finfo(b.dtype).max
    start = zero, b, zero, jnp.zeros((), b.dtype), jnp.asarray(huge), 0
    c, _, _, gained, _, _ = jax.lax.while_loop(unfinished, step, start)
    return c, gained


def best_saving(at: Round, negligible: Array) -> Array:
    """The cost that the best Youla step saves."""
    grid, spectra = at.grid, at.spectra
    _, saving = _conjugate_gradient(
        sandwich(grid, spectra.left, spectra.right),
        sandwich(grid, at.left_inverse, at.right_inverse),
        -grid.project(spectra.S0),
        negligible,
    )
    return saving


def _explained(
    grid: Grid, samples: tuple[Lanes, Lanes, Lanes, Lanes], scale: Array, negligible: Array
) -> Array:
    """The covariance of the state with the part of a signal that the basis can predict.

    The samples are the signal's spectrum, its inverse, its stable part, and the stable part of the
    state's cross spectrum with it. The scale puts the signal's channels on a par.
    """
    spectrum, its_inverse, stable, cross = samples
    predictor, _ = _conjugate_gradient(
        sandwich(grid, None, spectrum),
        sandwich(grid, None, its_inverse),
        grid.project(stable) / scale[:, None],
        negligible,
    )
    return jnp.einsum("kij,klj->il", grid.project(cross), predictor) * scale


def read_out(at: Round, wanted: Bool[Array, ""]) -> Controller:
    """Two observer-based controllers of order n, stacked. The work is skipped if not ``wanted``.

    The gains come from Schur complements of the Gramians: the part of the plant's state that the
    controller's states do not explain. The second controller counts only the present controller's
    states, which is sure to stabilize. The first adds the states of the basis filters, as the
    controller after the Youla step has them; their Gramians come from the quadrature.
    """
    plant, n, grid, spectra = at.loop.plant, at.loop.plant.states, at.grid, at.spectra
    floor = jnp.where(wanted, jnp.finfo(plant.A.dtype).eps ** 2, jnp.inf).astype(plant.A.dtype)
    S0 = optimality_system(at.loop)
    RK, LV = dot(at.embedding.inputs.T, S0.C[:, :n]), dot(S0.B[:n], at.embedding.outputs.T)

    estimation = spectra.right, at.right_inverse, spectra.right_stable, spectra.state_noise[:n]
    control = spectra.left, at.left_inverse, spectra.left_stable, spectra.state_cost[:, :n]
    R_scale, V_scale = jnp.sqrt(jnp.diagonal(plant.R)), jnp.sqrt(jnp.diagonal(plant.V))
    better_LV = LV - _explained(grid, estimation, V_scale, floor)
    better_RK = RK - _explained(grid, jax.tree.map(transpose, control), R_scale, floor).T

    def controller(RK: Array, LV: Array) -> Controller:
        return observer_controller(
            plant, solve_definite(plant.R, RK), solve_definite(plant.V, LV.T).T
        )

    return jax.vmap(controller)(*stack((better_RK, better_LV), (RK, LV)))
