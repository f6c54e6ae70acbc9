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

NODES = 80
_SCANNED = 960
_SQUARINGS = 20


def _largest_gain(G: Lanes) -> Array:
    """``|G v|``, for the v that the powers of G* G leave."""
    if min(G.shape[:2]) > 1:

        def squared(_: Array, M: Lanes) -> Lanes:
            M = M / jnp.maximum(jnp.trace(M).real, jnp.finfo(M.dtype).tiny)
            return product(M, M)

        M = jax.lax.fori_loop(0, _SQUARINGS, squared, jax.lax.stop_gradient(product(adjoint(G), G)))
        G = product(G, M / jnp.sqrt(_squared_norm(M)))
    return jnp.sqrt(_squared_norm(G))


def _squared_norm(M: Lanes) -> Array:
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
    """Of many frequencies that follow the loop's poles, an even choice and the most critical."""
    poles = time_domain(plant).poles(ports(plant, k).A)
    w = phase_nodes(mirrored_sections(poles), _SCANNED)
    highest = jax.lax.top_k(sampled_ratios(plant, limits, k, w).max(0), NODES // 2)[1]
    return jnp.concatenate(
        [jnp.sort(w)[jnp.linspace(0, _SCANNED - 1, NODES // 2).astype(int)], w[highest]]
    )
