"""Changes of state coordinates that make doubling accurate, on lanes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...run import compiled, over_lanes
from ..arithmetic.extended import power_of_two
from ..arithmetic.lanes import Lanes, identity_like, product, transpose
from ..arithmetic.summation import total

# Balancing ends after this many sweeps. The scales that it has by then are valid, only less even.
_MOST_SWEEPS = 40
# A state is balanced when the sums of its row and its column are within this factor of each other.
_EVEN_ENOUGH = 3


def balance(A: Lanes, G: Lanes, Q: Lanes) -> Lanes:
    """A column d of powers of two that balances the Hamiltonian ``[A, -G; -Q, -A']``.

    In the states x / d, each of its rows has about the size of the matching column.
    """

    def sweep(state: tuple) -> tuple:
        d, active, sweeps = state
        outer = d * transpose(d)
        sizes = abs(A * (transpose(d) / d))
        rows = total(sizes + abs(G / outer), 1)[:, None]
        columns = total(transpose(sizes) + abs(Q * outer), 1)[:, None]
        ratio = jnp.where((rows > 0) & (columns > 0), rows / columns, 1)
        # The square root would even out one state alone. All move at once, so each goes half way.
        d = jnp.where(active, d * jnp.sqrt(jnp.sqrt(ratio)), d)
        return (
            d,
            active & ((ratio > _EVEN_ENOUGH) | (ratio < 1 / _EVEN_ENOUGH)).any((0, 1)),
            sweeps + 1,
        )

    def is_running(state: tuple) -> Array:
        _, active, sweeps = state
        return active.any() & (sweeps < _MOST_SWEEPS)

    start = jnp.ones_like(A[:, :1]), jnp.ones(A.shape[2], bool), 0
    d, _, _ = jax.lax.while_loop(is_running, sweep, start)
    # `power_of_two` rounds down, and a factor of about sqrt(2) makes that round to the nearest.
    return power_of_two(1.4 * d)


def matrix_balance(A: Lanes) -> Lanes:
    """A column d of powers of two, such that A has even rows and columns in the states x / d."""
    return balance(A, jnp.zeros_like(A), jnp.zeros_like(A))


@compiled()
def state_scales(A: Float[Array, "n n"]) -> Float[Array, "n 1"]:
    """`matrix_balance` for a single matrix, with no derivative.

    The choice of pivots depends on the units of the states, so callers balance before they pivot.
    """
    return (
        over_lanes(matrix_balance, len(A), like=A[:, :1])(A) if len(A) else A[:, :0].reshape(0, 1)
    )


class Hessenberg(NamedTuple):
    """An upper Hessenberg H and the change of coordinates T, with ``A = T H inverse``."""

    H: Lanes
    T: Lanes
    inverse: Lanes


def hessenberg(A: Lanes, balanced: bool = False) -> Hessenberg:
    """Balance A unless it is ``balanced``, then reduce it by Householder reflections.

    Doubling suffers from ill-conditioned coordinates, but not from any diagonal scaling. The
    Hessenberg form of ``T A0 T^-1`` is ``R H0 R^-1`` with a triangular R, whose ill-conditioning
    lies mostly on its diagonal. So the reduction turns poor coordinates into a harmless scaling.
    """
    d = jnp.ones_like(A[:, :1]) if balanced else matrix_balance(A)
    rows = jnp.arange(len(A))[:, None, None]

    def reflect(k: Array, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        """Clear column k below its subdiagonal, with the reflection ``I - w v'``."""
        H, U = state
        v = jnp.where(rows > k, jax.lax.dynamic_slice_in_dim(H, k, 1, axis=1), 0)
        v += jnp.where(rows == k + 1, jnp.copysign(jnp.sqrt((v * v).sum(0)), v), 0)
        size = (v * v).sum(0)
        w = jnp.where(size > 0, 2 * v / size, 0)
        H -= w * product(transpose(v), H)
        H, U = (M - product(M, v) * transpose(w) for M in (H, U))
        return H, U

    start = A * (transpose(d) / d), jnp.broadcast_to(identity_like(A), A.shape)
    H, U = jax.lax.fori_loop(0, max(len(A) - 2, 0), reflect, start)
    return Hessenberg(H, d * U, transpose(U / d))


def controller_hessenberg(A: Lanes, B: Lanes) -> Hessenberg:
    """`hessenberg`, in coordinates whose first axis is a mix of the columns of B."""
    # The weights 1, sqrt(2), sqrt(3), ... make it unlikely that the columns cancel.
    mix = (B * jnp.sqrt(jnp.arange(1, B.shape[1] + 1, dtype=B.dtype))[:, None]).sum(1)
    info = jnp.finfo(A.dtype)
    # The mix borders A as a first column, which the first reflection turns onto one axis. It is
    # made so small that it does not sway the balancing.
    border = mix / jnp.maximum(abs(mix).max(0), info.tiny) * abs(A).max((0, 1)) * info.eps
    bordered = jnp.pad(A, ((1, 0), (1, 0), (0, 0))).at[1:, 0].set(border)
    return Hessenberg(*(M[1:, 1:] for M in hessenberg(bordered)))
