"""Smith's doubling for A X + X B + C = 0 with stable A and B, on lanes.

The Cayley transform E = (pI - A)^-1 (pI + A) turns the equation into X = E X E_B + X_0, and each
squaring of E doubles the number of terms summed. E vanishes only if A is stable, so convergence is
the stability test. The kernels carry F = E - I, which keeps the digits of slow modes that E would
round away. Products and the shift do not depend on the units of the states, so nothing is balanced.

The discrete equation ``A X + X B + A X B + C = 0`` has that form already, with E = I + A.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..arithmetic.lanes import (
    Lanes,
    PerLane,
    diagonal,
    identity_like,
    inverse,
    largest,
    product,
    squared_norm,
    transpose,
    while_multiplying,
)
from ..arithmetic.summation import total
from ..arithmetic.updates import not_overwritten

# After more squarings than this, the equation is ill-conditioned enough to be refined.
MANY_SQUARINGS = 14


class Doubled(NamedTuple):
    """What `smith` returns.

    Attributes:
        X: The sum that the doubling reached, which is the solution only if ``stable`` is set.
        stable: Whether the doubling converged, and so A and B are stable by the margin.
        squarings: How many it took. A slower mode takes more.
    """

    X: Lanes
    stable: Bool[Array, " lanes"]
    squarings: Int[Array, " lanes"]

    @property
    def solution(self) -> Lanes:
        """X, or NaN in a lane that is not stable."""
        return jnp.where(self.stable, self.X, jnp.nan)


def entry_rate(A: Lanes) -> PerLane:
    """A typical size of A's eigenvalues that no diagonal scaling changes."""
    return jnp.sqrt(total(abs(A * transpose(A)), 0, 1) / len(A))


def spectral_size(A: Lanes) -> PerLane:
    """About the root mean square of a stable A's eigenvalues, in any coordinates."""
    squares = total(diagonal(A), 0) ** 2 / len(A) + abs(total(A * transpose(A), 0, 1))
    return jnp.sqrt(squares / (2 * len(A)))


def usual_shift(A: Lanes) -> PerLane:
    """The Cayley transform's p: about the size of A's eigenvalues, but not a round multiple of it.

    An unstable mode exactly at p would make the transform singular.
    """
    return 0.87 * spectral_size(A)


def time_of_a_step(A: Lanes) -> PerLane:
    """If `smith` counts k squarings for a continuous A, its modes die away in 2^k times this.

    One step of the Cayley transform is for the time 2 / p. Where A's entries are larger than p,
    `smith` also counts the squarings that this saved it, rounded down.
    """
    return 2 / jnp.maximum(usual_shift(A), entry_rate(A) / 2)


def rounding_error(A: Lanes, loop: Lanes) -> PerLane:
    """About the share of a stable loop's poles by which the rounding of A's entries moves them."""
    return jnp.finfo(A.dtype).eps * (entry_rate(A) / spectral_size(loop)) ** 2


def _cayley(sides: list[Lanes], C: Lanes, pivot: bool) -> tuple[list[Lanes], Lanes, PerLane]:
    """Each side's F, then X_0, and the size of the entries over the shift."""
    p = sum(map(usual_shift, sides)) / len(sides)
    inverses = [inverse(p * identity_like(M) - M, pivot) for M in sides]
    Fs = [2 * product(U, M) for U, M in zip(inverses, sides, strict=True)]
    X = 2 * p * product(inverses[0], C, transpose(inverses[-1]))
    return Fs, X, (entry_rate(sides[0]) + entry_rate(sides[-1])) / (2 * p)


def smith(
    A: Lanes,
    B: Lanes | None,
    C: Lanes,
    margin: float | None,
    *,
    pivot: bool = True,
    discrete: bool = False,
) -> Doubled:
    """One pass of doubling in working precision, with no check of accuracy. B = None means A'.

    The margin is one of `margins.py`. In discrete time the rate that it applies to is at least 1.
    With no margin, A is known to be stable.
    """
    eps = float(jnp.finfo(A.dtype).eps)
    # The slowest mode that counts as stable takes about 1 / eps**margin steps to decay by a factor
    # of e, and some more such times to vanish.
    limit = math.ceil(math.log2(6 / eps ** (margin or 1)))
    Fs = [A] if B is None else [A, transpose(B)]
    Fs, X, rate = (Fs, C, entry_rate(A)) if discrete else _cayley(Fs, C, pivot)
    # The margin is relative to the size of the entries, which sets the round-off. A smaller shift
    # saves squarings, so those count as taken.
    saved = jnp.zeros_like(rate) if margin is None else jnp.log2(jnp.nan_to_num(rate, nan=1))

    def unfinished(size: Array) -> Array:
        return (size > eps) & (size < jnp.inf)

    def double(state: tuple) -> tuple:
        Fs, X, size, steps = state
        active = unfinished(size)
        Es = [identity_like(F) + F for F in Fs]
        X = jnp.where(active, not_overwritten(X) + product(Es[0], X, transpose(Es[-1])), X)
        Fs = [F + product(E, F) for E, F in zip(Es, Fs, strict=True)]
        size = jnp.where(active, sum(squared_norm(identity_like(F) + F) for F in Fs), size)
        return Fs, X, size, steps + active

    def is_running(state: tuple) -> Array:
        _, _, size, steps = state
        return unfinished(size) & (steps < limit)

    start = Fs, X, jnp.ones_like(rate), jnp.clip(saved, 0, limit).astype(jnp.int32)
    _, X, size, steps = while_multiplying(is_running, double, start, min(C.shape[:2]))
    return Doubled(X, (size <= eps) & (steps <= limit), steps)


def relative_size(change: Lanes, X: Lanes) -> PerLane:
    """The largest entry of ``change`` over the largest of X, and 0 where both vanish."""
    return largest(change) / jnp.maximum(largest(X), jnp.finfo(X.dtype).tiny)
