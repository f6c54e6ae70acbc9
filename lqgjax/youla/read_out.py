"""From a Youla step back to a controller of order n, without forming the large controller.

Its gains come from Schur complements of the Gramians, which describe the part of x that the
controller's states do not explain. The plain read-out uses only the present controller's states. It
always stabilizes, and repeated alone it is Newton's method on the Riccati equations. The enlarged
one also uses the states of the basis filters, whose Gramians come from the quadrature, and is taken
if it lowers the cost. It lets most plants finish in one to three rounds.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..base.powers import SQUARED
from ..base.trees import stack, with_fields
from ..linalg.arithmetic.lanes import Lanes, transpose
from ..linalg.arithmetic.small import dot
from ..linalg.conjugate_gradient import maximize
from ..systems.controller import Controller
from ..systems.observer_form import controller_of
from ..systems.ports import ports
from ..systems.time_domain import time_domain
from ..transfer.quadrature import Grid
from .sampled import SampledProblem


def _explained(
    grid: Grid, samples: tuple[Lanes, Lanes, Lanes, Lanes], scale: Array, negligible: Array
) -> Array:
    """The covariance of the state with the part of a signal that the basis can predict.

    The samples are the signal's spectrum, its inverse, its stable part, and the stable part of the
    state's cross spectrum with it. The predictor f maximizes ``2 <stable, f> - <f, f spectrum>`` on
    the basis, and the result is ``<cross, f>``. The scale puts the signal's channels on a par, and
    ``negligible`` is as in `maximize`.
    """
    spectrum, inverse_spectrum, stable, cross = samples
    predictor, _ = maximize(
        grid.multiplier(None, spectrum),
        grid.multiplier(None, inverse_spectrum),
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
    plant, n, spectra = at.loop.plant, at.loop.plant.states, at.spectra
    # A prediction uses the past alone, so a constant function is left out.
    grid = with_fields(at.grid, values=at.grid.values[-at.basis.terms :])
    # An infinite tolerance makes the conjugate gradients take no step.
    negligible = jnp.where(wanted, jnp.finfo(plant.A.dtype).eps ** SQUARED, jnp.inf).astype(
        plant.A.dtype
    )
    p = ports(plant, at.loop.controller)
    # B'P and H C' of the plain read-out, where P and H are the Gramians' Schur complements. The
    # embedding's gains remove what the controller's states explain.
    BP = dot(dot(p.B2, at.embedding.inputs).T, at.loop.P[:, :n])
    HC = dot(at.loop.Sigma[:n], dot(at.embedding.outputs, p.C2).T)

    left_inverse, right_inverse = at.inverse_spectra()
    estimation = spectra.right, right_inverse, spectra.right_stable, spectra.state_noise[:n]
    control = spectra.left, left_inverse, spectra.left_stable, spectra.state_cost[:, :n]
    R_scale, V_scale = jnp.sqrt(jnp.diagonal(plant.R)), jnp.sqrt(jnp.diagonal(plant.V))
    better_HC = HC - _explained(grid, estimation, V_scale, negligible)
    # The control side is the same prediction problem, transposed.
    better_BP = BP - _explained(grid, jax.tree.map(transpose, control), R_scale, negligible).T

    def controller(BP: Array, HC: Array) -> Controller:
        return controller_of(plant, time_domain(plant).gains(plant, BP, HC))

    return jax.vmap(controller)(*stack((better_BP, better_HC), (BP, HC)))
