"""Units of time and of the states in which a system's numbers are of one size.

Pivoting and eigenvalues are accurate only relative to a matrix's largest entries, and float32 has
little range to spare. Every factor here is a power of two, so a change of units rounds nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.trees import with_fields
from ...linalg.arithmetic.extended import power_of_two
from ...linalg.arithmetic.small import Matrix
from ...systems.controller import Controller
from ...systems.plant import Plant
from ...systems.ports import loop_weights, ports
from ...systems.statespace import Scales, StateSpace, even_scales
from ...systems.time_domain import typical_rate


def natural_rate(A: Matrix) -> Float[Array, ""]:
    """A power of two on the scale of A's eigenvalues, with no derivative."""
    return power_of_two(typical_rate(jax.lax.stop_gradient(A)))


def slowed(G: StateSpace, rate: Array) -> StateSpace:
    """G(rate s): the system in a unit of time in which this rate is 1."""
    return StateSpace(G.A / rate, G.B / rate, G.C, G.D)


def loop_scales(plant: Plant, k: Controller) -> Scales:
    """The `even_scales` of [x; z], as the noise excites them and the cost sees them.

    A common factor brings the variances to about 1, whatever the unit of the cost.
    """
    p = ports(plant, k)
    seen, excited = (jnp.sqrt(abs(jnp.diagonal(M))) for M in loop_weights(plant, p))
    d = even_scales(StateSpace(p.A, jnp.diag(excited), jnp.diag(seen)))
    deviation = (excited / d[:, 0]).max() / jnp.sqrt(natural_rate(p.A))
    return d * power_of_two(jax.lax.stop_gradient(deviation))


def rescaled_plant(plant: Plant, d: Scales) -> Plant:
    """The plant, with its weights and noises, in the states x / d."""
    p = plant
    A, B, C, Q, W = p.A / d * d.T, p.B / d, p.C * d.T, p.Q * d * d.T, p.W / d / d.T
    return with_fields(p, A=A, B=B, C=C, Q=Q, W=W, N=p.N * d, WV=p.WV / d)


def rescaled_controller(k: Controller, d: Scales) -> Controller:
    """The controller with its leading states divided by d, which keeps its transfer matrix."""
    d = jnp.pad(d, ((0, k.order - len(d)), (0, 0)), constant_values=1)
    return with_fields(k, A=k.A / d * d.T, B=k.B / d, C=k.C * d.T)
