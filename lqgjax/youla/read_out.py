"""From a Youla step back to a controller of order n, without forming the large controller."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..base.trees import stack
from ..linalg.conjugate_gradient import maximize
from ..linalg.lanes import Lanes, transpose
from ..linalg.small import dot, solve_definite
from ..systems.controller import Controller, observer_controller
from ..systems.loop import optimality_system
from ..transfer.quadrature import Grid
from .sampled import SampledProblem


def _explained(
    grid: Grid, samples: tuple[Lanes, Lanes, Lanes, Lanes], scale: Array, negligible: Array
) -> Array:
    """The covariance of the state with the part of a signal that the basis can predict.

    The samples are the signal's spectrum, its inverse, its stable part, and the stable part of the
    state's cross spectrum with it. The scale puts the signal's channels on a par.
    """
    spectrum, its_inverse, stable, cross = samples
    predictor, _ = maximize(
        grid.multiplier(None, spectrum),
        grid.multiplier(None, its_inverse),
        grid.project(stable) / scale[:, None],
        negligible,
    )
    return jnp.einsum("kij,klj->il", grid.project(cross), predictor) * scale


def read_out(at: SampledProblem, wanted: Bool[Array, ""]) -> Controller:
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

    left_inverse, right_inverse = at.inverse_spectra()
    estimation = spectra.right, right_inverse, spectra.right_stable, spectra.state_noise[:n]
    control = spectra.left, left_inverse, spectra.left_stable, spectra.state_cost[:, :n]
    R_scale, V_scale = jnp.sqrt(jnp.diagonal(plant.R)), jnp.sqrt(jnp.diagonal(plant.V))
    better_LV = LV - _explained(grid, estimation, V_scale, floor)
    better_RK = RK - _explained(grid, jax.tree.map(transpose, control), R_scale, floor).T

    def controller(RK: Array, LV: Array) -> Controller:
        return observer_controller(
            plant, solve_definite(plant.R, RK), solve_definite(plant.V, LV.T).T
        )

    return jax.vmap(controller)(*stack((better_RK, better_LV), (RK, LV)))
