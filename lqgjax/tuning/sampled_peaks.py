"""The bounded maps of a loop at some frequencies, with a derivative in the controller."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.arithmetic.lanes import Lanes, product
from ..linalg.eigen.resolvent import adjoint, response
from ..robust.analysis.maps import disturbance_system, sampled_map
from ..robust.synthesis.nodes import phase_nodes
from ..robust.synthesis.specification import Specification, weight_gains
from ..systems.controller import Controller
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.time_domain import time_domain
from ..transfer.sections import mirrored_sections

# A round imposes the bounds at NODES frequencies, chosen from _SCANNED at its start.
NODES = 80
_SCANNED = 960
# G* G is squared this often to isolate its top eigenvector. Its power 2^20 tells apart singular
# values that differ by a few millionths.
_SQUARINGS = 20


def _largest_gain(G: Lanes) -> Array:
    """The largest singular value in each lane, with a derivative.

    It is ``|G v|`` for the top singular vector v, which a high power of G* G projects on. The gain
    is stationary in v, so v needs no derivative. A row or a column needs only its norm.
    """
    if min(G.shape[:2]) > 1:

        def squared(_: Array, M: Lanes) -> Lanes:
            M = M / jnp.maximum(jnp.trace(M).real, jnp.finfo(M.dtype).tiny)
            return product(M, M)

        M = jax.lax.fori_loop(0, _SQUARINGS, squared, jax.lax.stop_gradient(product(adjoint(G), G)))
        G = product(G, M / jnp.sqrt(_squared_norm(M)))
    return jnp.sqrt(_squared_norm(G))


def _squared_norm(M: Lanes) -> Array:
    """The squared Frobenius norm, plus a tiny term that keeps its root differentiable at zero."""
    return (M.real**2 + M.imag**2).sum((0, 1)) + jnp.finfo(M.dtype).tiny ** 0.5


def sampled_ratios(
    plant: Plant, limits: Specification, k: Controller, w: Array
) -> Float[Array, "maps nodes"]:
    """Each map's largest singular value over its bound."""
    G = disturbance_system(plant, k)
    values = response(G.A, G.B, G.C, time_domain(plant).point(w)) + G.D[..., None]
    weights = weight_gains(limits, w).items()
    return jnp.stack(
        [_largest_gain(sampled_map(name, plant.inputs, values) * W) for name, W in weights]
    )


def telling_nodes(plant: Plant, limits: Specification, k: Controller) -> Array:
    """The frequencies at which a round imposes the bounds on this plant's loop.

    Many that follow the loop's poles are scanned. Half of the result is spread evenly among those,
    and the other half is where the gains are largest beside their bounds.
    """
    poles = time_domain(plant).poles(ports(plant, k).A)
    w = phase_nodes(mirrored_sections(poles), _SCANNED)
    highest = jax.lax.top_k(sampled_ratios(plant, limits, k, w).max(0), NODES // 2)[1]
    return jnp.concatenate(
        [jnp.sort(w)[jnp.linspace(0, _SCANNED - 1, NODES // 2).astype(int)], w[highest]]
    )
