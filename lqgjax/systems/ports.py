"""The closed loop's matrices, opened at the controller's as in the paper.

The loop's state is [x; z]. The noise [w; v] drives it and [x; u] is what the cost weighs. The
auxiliary inputs add to u and to dz/dt, and the auxiliary outputs are y and z, so that feeding one
back to the other through a matrix [dD dC; dB dA] changes the controller by that much.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..base.trees import with_fields
from ..linalg.arithmetic.small import Matrix, dot
from .controller import Controller, closing_inverse
from .plant import Plant, cost_weight, noise_intensity
from .time_domain import time_domain


class Ports(eqx.Module):
    """The loop's matrices, with no weights applied. A is an increment, as `time_domain` has it.

    ``d[x; z]/dt = A [x; z] + B1 [w; v] + B2 aux_in``,
    ``[x; u] = C1 [x; z] + D11 [w; v] + D12 aux_in`` and
    ``aux_out = C2 [x; z] + D21 [w; v] + D22 aux_in``.
    """

    A: Matrix
    B1: Matrix
    B2: Matrix
    C1: Matrix
    C2: Matrix
    D11: Matrix
    D12: Matrix
    D21: Matrix
    D22: Matrix


def ports(plant: Plant, k: Controller) -> Ports:
    """The matrices of the loop of this plant and controller."""
    p = _without_direct_term(plant, k)
    return p if k.direct is None else _fed_back(p, _direct_gain(plant, k))


def _without_direct_term(plant: Plant, k: Controller) -> Ports:
    """The loop's matrices as if the controller had no D."""
    n, m, r, q, dtype = plant.states, plant.inputs, plant.outputs, k.order, plant.A.dtype
    I_n, I_q, BD = jnp.eye(n, dtype=dtype), jnp.eye(q, dtype=dtype), dot(k.B, plant.D)
    A, A_K = time_domain(plant).of_plant(plant), time_domain(plant).increment(k.A)
    return Ports(
        A=jnp.block([[A, dot(plant.B, k.C)], [dot(k.B, plant.C), A_K + dot(BD, k.C)]]),
        B1=block_diag(I_n, k.B),
        B2=jnp.block([[plant.B, jnp.zeros((n, q), dtype)], [BD, I_q]]),
        C1=block_diag(I_n, k.C),
        C2=jnp.block([[plant.C, dot(plant.D, k.C)], [jnp.zeros((q, n), dtype), I_q]]),
        D11=jnp.zeros((n + m, n + r), dtype),
        D12=jnp.pad(jnp.eye(m, dtype=dtype), ((n, 0), (0, q))),
        D21=jnp.pad(jnp.eye(r, dtype=dtype), ((0, q), (n, 0))),
        D22=jnp.pad(plant.D, (0, q)),
    )


def _direct_gain(plant: Plant, k: Controller) -> Matrix:
    """``D_K (I - D D_K)^-1``, which is D_K with the algebraic loop through the plant's D closed."""
    return dot(k.D, closing_inverse(plant.D, k.D))


def _fed_back(p: Ports, gain: Matrix) -> Ports:
    """The loop's matrices once ``gain`` times the auxiliary output y is added to the input u.

    The gain is that of `_direct_gain`, so its algebraic loop is closed already.
    """
    m, r = gain.shape
    to_state, to_cost, to_output = (dot(M[:, :m], gain) for M in (p.B2, p.D12, p.D22))
    y_of_state, y_of_noise, y_of_input = p.C2[:r], p.D21[:r], p.D22[:r]
    return Ports(
        A=p.A + dot(to_state, y_of_state),
        B1=p.B1 + dot(to_state, y_of_noise),
        B2=p.B2 + dot(to_state, y_of_input),
        C1=p.C1 + dot(to_cost, y_of_state),
        C2=p.C2 + dot(to_output, y_of_state),
        D11=dot(to_cost, y_of_noise),
        D12=p.D12 + dot(to_cost, y_of_input),
        D21=p.D21 + dot(to_output, y_of_noise),
        D22=p.D22 + dot(to_output, y_of_input),
    )


def loop_weights(plant: Plant, p: Ports) -> tuple[Matrix, Matrix]:
    """The cost weight and the noise intensity on [x; z]."""
    return dot(p.C1.T, cost_weight(plant), p.C1), dot(p.B1, noise_intensity(plant), p.B1.T)


def signal_covariance(plant: Plant, p: Ports, Sigma: Matrix) -> Matrix:
    """The covariance of [x; u], from the covariance Sigma of the loop's state [x; z]."""
    covariance = dot(p.C1, Sigma, p.C1.T)
    return covariance if plant.dt is None else covariance + _passed_noise(plant, p)


def cost_beside_states(plant: Plant, p: Ports) -> Float[Array, ""] | float:
    """The cost of the noise that D_K passes straight to u, and the plant's constant."""
    if plant.dt is None:
        return 0.0
    return jnp.vdot(cost_weight(plant), _passed_noise(plant, p)) + plant.constant_cost


def _passed_noise(plant: Plant, p: Ports) -> Matrix:
    """The covariance of the noise that D_K passes straight to [x; u], in discrete time."""
    return dot(p.D11, noise_intensity(plant), p.D11.T)


def term_sizes(plant: Plant, k: Controller) -> tuple[Matrix, Matrix]:
    """The loop's state matrix and noise intensity, had none of their terms cancelled.

    Rounding errors are in proportion to these. The first is for the state matrix itself, and not
    for its increment.
    """
    sizes = jax.tree.map(abs, (plant, k))
    p = _without_direct_term(*sizes)
    p = with_fields(p, A=time_domain(plant).whole(p.A))
    p = p if k.direct is None else _fed_back(p, abs(_direct_gain(plant, k)))
    return p.A, loop_weights(sizes[0], p)[1]
