"""Whether a designed controller still works once its A_K is rounded to the dtype.

High gains in poor coordinates give entries whose last digits decide the cost, and even stability.
A quick estimate passes nearly every controller. For the others, the loss is measured.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.contexts import lean
from ..base.trees import all_finite
from ..linalg.batching import only_if, over_lanes
from ..linalg.dense import invert
from ..linalg.doubling import feedback_gramian
from ..linalg.extended import extended_product, extended_sum
from ..linalg.small import Matrix, dot
from ..linalg.smith import rounding_error, spectral_size
from .controller import Controller, controller_of
from .plant import Plant
from .ports import ports
from .time_domain import Gains, time_domain

_RARE_WIDTH = 8


def designed_loops(plant: Plant, gains: Gains) -> Float[Array, "n n 2"]:
    """The dynamics of the state feedback and of the observer."""
    A = time_domain(plant).of_plant(plant)
    return jnp.stack([A - dot(plant.B, gains.K), A - dot(gains.L, plant.C)], axis=-1)


def _seems_harmless(plant: Plant, gains: Gains, k: Controller, wary: Array) -> Bool[Array, ""]:
    """By the relative change that rounding makes in the loop's characteristic polynomial.

    At a typical rate, its square is about the share of the cost that is lost. At zero it shows
    whether a slow mode could become unstable, through A_K or through the gains themselves.
    """
    loops = designed_loops(plant, gains)
    # In discrete time no measurement follows, so a doubt is a refusal.
    slow = 0.1 if time_domain(plant).discrete else 0.01

    def is_small(A: Matrix, A_K: Matrix, loops: Array, rate: Array, wary: Array) -> Array:
        def change(M: Matrix, *response: Array) -> Array:
            return jnp.finfo(A.dtype).eps * jnp.linalg.norm(M * dot(*response).T)

        s, sides = 1j * rate * jnp.eye(len(A), dtype=A.dtype), jnp.moveaxis(loops, -1, 0)
        at_rate, at_zero = jax.vmap(invert)(s[None] - sides), jax.vmap(invert)(sides)
        of_gains = jax.vmap(change)(sides, at_zero).max()
        return (
            (change(A_K, at_rate[0], s - A, at_rate[1]) <= 0.01)
            & (change(A_K, at_zero[0], A, at_zero[1]) <= slow)
            & jnp.where(wary, of_gains <= 0.01, of_gains <= 0.1)
        )

    doubtful = wary | (rounding_error(k.A[..., None], loops).min() > 1e-7)
    if lean.value:
        return ~doubtful
    rate, A = jnp.sqrt(spectral_size(loops)).prod(), ports(plant, k).A[: k.order, : k.order]
    return only_if(doubtful, is_small, A, k.A, loops, rate, wary, otherwise=jnp.array(True))


def _rounded_once(plant: Plant, gains: Gains) -> tuple[Matrix, Matrix]:
    """The nearest matrix to ``A - B K - L C + L D K``, and by how much it is too large."""
    A, B, C, D, K, L = (M[..., None] for M in (plant.A, plant.B, plant.C, plant.D, *gains[:2]))
    DK = extended_product(D, K, twice=True)
    left, right = jnp.concatenate([-B, -L, L, L], 1), jnp.concatenate([K, C, *DK])
    A_K, rest = extended_sum(*extended_sum(A, *extended_product(left, right, twice=True)))
    return A_K[..., 0], -rest[..., 0]


def _measured(plant: Plant, gains: Gains) -> tuple[Controller, Array]:
    """The controller rounded once, and what that adds to the cost, or NaN for an unstable loop.

    The innovation drives the ideal estimate, and the rounding makes z depart from that by d. The
    loss is the cost of K d as an input. Scaling d up keeps the round-off of this solve out of it.
    """
    A_K, error = _rounded_once(plant, gains)
    n, scale = plant.states, float(jnp.finfo(A_K.dtype).eps) ** 0.5
    F, G = jnp.moveaxis(designed_loops(plant, gains), -1, 0)
    loop = jnp.block([[F, scale * dot(plant.B, gains.K)], [-error / scale, G + error]])
    noise = jnp.pad(dot(gains.L, gains.V, gains.L.T), (0, n))
    Sigma = over_lanes(feedback_gramian, 2 * n, like=noise)(loop, noise)[n:, n:]
    loss = scale**2 * abs(jnp.vdot(dot(gains.R, gains.K), dot(gains.K, Sigma)))
    return Controller(A_K, gains.L, -gains.K), loss


def stored_controller(
    plant: Plant, gains: Gains, allowed: Array, wary: Array | bool = False
) -> tuple[Controller, Bool[Array, ""]]:
    """`controller_of`, rounded with more care if need be, and whether it works. No derivative.

    Where the loss is measured, which is in continuous time, it may be as much as ``allowed``.
    ``wary`` is for a design that has a substitute: it is always tested, and more strictly.
    """
    plant, gains, allowed = jax.lax.stop_gradient((plant, gains, allowed))
    k = controller_of(plant, gains)
    finite, harmless = all_finite(k), _seems_harmless(plant, gains, k, jnp.asarray(wary))
    if lean.value or time_domain(plant).discrete:
        return k, finite & harmless
    unmeasured = k, jnp.zeros_like(allowed)
    k, loss = only_if(
        finite & ~harmless, _measured, plant, gains, otherwise=unmeasured, width=_RARE_WIDTH
    )
    return k, finite & (harmless | (loss <= allowed))


def with_derivative(stored: Controller, plant: Plant, gains: Gains) -> Controller:
    """Exactly the stored numbers, with the derivative of `controller_of`."""
    k = controller_of(plant, gains)
    return jax.tree.map(lambda M, like: M + (like - jax.lax.stop_gradient(like)), stored, k)
