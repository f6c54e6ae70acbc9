"""Changes of state coordinates that make doubling accurate, on lanes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...run import compiled, over_lanes
from ..arithmetic.extended import power_of_two
from ..arithmetic.lanes import Lanes, identity_like, product, transpose
from ..arithmetic.summation import total

_MOST_SWEEPS = 40


def balance(A: Lanes, G: Lanes, Q: Lanes) -> Lanes:
    """A column d of powers of two; x = diag(d) x' evens out the Hamiltonian's rows and columns."""

    def sweep(state: tuple) -> tuple:
        d, active, sweeps = state
        outer = d * transpose(d)
        sizes = abs(A * (transpose(d) / d))
        rows = total(sizes + abs(G / outer), 1)[:, None]
        columns = total(transpose(sizes) + abs(Q * outer), 1)[:, None]
        ratio = jnp.where((rows > 0) & (columns > 0), rows / columns, 1)
        d = jnp.where(active, d * jnp.sqrt(jnp.sqrt(ratio)), d)
        return d, active & ((ratio > 3) | (ratio < 1 / 3)).any((0, 1)), sweeps + 1

    def is_running(state: tuple) -> Array:
        _, active, sweeps = state
        return active.any() & (sweeps < _MOST_SWEEPS)

    start = jnp.ones_like(A[:, :1]), jnp.ones(A.shape[2], bool), 0
    d, _, _ = jax.lax.while_loop(is_running, sweep, start)
    return power_of_two(1.4 * d)


def matrix_balance(A: Lanes) -> Lanes:
    """`balance` for A alone."""
    return balance(A, jnp.zeros_like(A), jnp.zeros_like(A))


@compiled()
def state_scales(A: Float[Array, "n n"]) -> Float[Array, "n 1"]:
    """`balance` for one matrix, with no derivative. Pivoting needs it, in any units."""
    return (
        over_lanes(matrix_balance, len(A), like=A[:, :1])(A) if len(A) else A[:, :0].reshape(0, 1)
    )


class Hessenberg(NamedTuple):
    """``A = T H inverse``."""

    H: Lanes
    T: Lanes
    inverse: Lanes


def hessenberg(A: Lanes, balanced: bool = False) -> Hessenberg:
    """Balance A unless it is ``balanced``, then reduce it by Householder reflections.

    Doubling suffers from ill-conditioned coordinates, but not from any diagonal scaling. The
    Hessenberg form of ``T A0 T^-1`` is ``R H0 R^-1`` with a triangular R, whose ill-conditioning
    lies mostly on its diagonal. So the reduction turns the one into the other.
    """
    d = jnp.ones_like(A[:, :1]) if balanced else matrix_balance(A)
    rows = jnp.arange(len(A))[:, None, None]

    def reflect(k: Array, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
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
    mix = (B * jnp.sqrt(jnp.arange(1, B.shape[1] + 1, dtype=B.dtype))[:, None]).sum(1)
    info = jnp.finfo(A.dtype)
    # A border so small that it does not sway the balancing.
    border = mix / jnp.maximum(abs(mix).max(0), info.tiny) * abs(A).max((0, 1)) * info.eps
    bordered = jnp.pad(A, ((1, 0), (1, 0), (0, 0))).at[1:, 0].set(border)
    return Hessenberg(*(M[1:, 1:] for M in hessenberg(bordered)))
