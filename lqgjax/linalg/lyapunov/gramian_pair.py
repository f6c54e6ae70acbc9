"""Both Gramians of a system from one sequence of squarings, on lanes, in working precision.

For a state matrix A, a noise intensity W and a cost weight Q, the equations are

    A Sigma + Sigma A' + W = 0        and        A'P + P A + Q = 0,

with the further terms ``A Sigma A'`` and ``A'P A`` in discrete time, where A is the increment.
`smith.py` explains the doubling. Both equations have the same matrix E, so each squaring serves
both. The powers of E also show whether A is stable, and whether rounding could change that.

This is the quick way to a closed loop's Gramians, and `wide_gramian.py` is the thorough one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...base.powers import COARSE
from ...base.trees import select
from ..arithmetic.lanes import (
    Lanes,
    PerLane,
    diagonal,
    identity_like,
    inverse,
    product,
    size_of_sum,
    squared_norm,
    symmetric,
    transpose,
    while_multiplying,
)
from ..arithmetic.summation import total
from ..arithmetic.updates import not_overwritten
from .smith import usual_shift

# The trace of E is at most its order unless a mode grows. This many times that is no round-off.
_PLAIN_GROWTH = 4
# The powers of a stable matrix with clustered poles can rise so far before they decay that their
# own rounding makes them grow for good. That takes a `_Doubling.hump` of about eps**(-2/3) or more,
# so growth is believed only below eps to minus this power. A loop that seems stable is checked by
# its residual instead.
_HIGHEST_HUMP = 0.5


class GramianPair(NamedTuple):
    """What `gramian_pair` returns. If neither flag is set, working precision cannot tell.

    Attributes:
        P: The cost Gramian. It means nothing unless the system is ``stable``.
        Sigma: The covariance, on the same condition.
        decays: Whether every mode decays, as far as the rounded powers of E show.
        stable: Whether every mode decays, by far more than rounding could change.
        unstable: Whether some mode grows, by far more than rounding could change.
        horizon: The time, or the number of steps, in which every mode has died away.
    """

    P: Lanes
    Sigma: Lanes
    decays: Bool[Array, " lanes"]
    stable: Bool[Array, " lanes"]
    unstable: Bool[Array, " lanes"]
    horizon: PerLane


class _Doubling(NamedTuple):
    """The state of the doubling, for the transition E over some horizon.

    Attributes:
        errors: The transposed bounds on A's entries. They never change, but `while_multiplying`
            has to be given everything that has lanes.
        F: ``E - I``, which keeps the digits of slow modes.
        P: The sum for P up to the horizon.
        Sigma: The sum for Sigma up to the horizon.
        horizon: That time, or number of steps.
        drift: About how far the errors have moved the powers of E, as a share of themselves.
        hump: The largest sum of ``|E_ij E_ji|`` so far. It is about the square of the size that E
            would have in the best units.
        size: The squared norm of E.
        trace: The trace of E.
    """

    errors: Lanes
    F: Lanes
    P: Lanes
    Sigma: Lanes
    horizon: PerLane
    drift: PerLane
    hump: PerLane
    size: PerLane
    trace: PerLane


def gramian_pair(
    A: Lanes, errors: Lanes, Q: Lanes, W: Lanes, discrete: bool, margin: float
) -> GramianPair:
    """P and Sigma, with no refinement. ``errors`` bounds the errors in A's entries.

    A mode that decays more slowly than the margin, one of `margins.py`, is not judged.
    """
    eps, ones = float(jnp.finfo(A.dtype).eps), jnp.ones_like(A[0, 0])
    if discrete:
        F, P, Sigma, step = A, Q, W, ones
    else:
        # The Cayley transform makes the equations discrete ones, with steps of the time 2 / shift.
        shift = usual_shift(A)
        U = inverse(shift * identity_like(A) - A, pivot=False)
        F, step = 2 * product(U, A), 2 / shift
        P, Sigma = 2 * shift * product(transpose(U), Q, U), 2 * shift * product(U, W, transpose(U))
        # An inverse with no pivoting can lose digits. This residual of it then counts as an error.
        errors += abs(2 * (shift * U - identity_like(A)) - F) / step
    # The horizon by which a mode at the margin has decayed, as a whole number of doublings.
    longest = step * 2.0 ** math.ceil(math.log2(1 / eps**margin))

    def grows(state: _Doubling) -> Array:
        return abs(state.trace) > _PLAIN_GROWTH * len(A)

    def is_undecided(state: _Doubling) -> Array:
        return (state.size > eps) & (state.size < jnp.inf) & ~grows(state)

    def double(state: _Doubling) -> _Doubling:
        # A lane that has finished keeps its values, so that it does not depend on its neighbours.
        active, E = is_undecided(state), identity_like(A) + state.F
        P = not_overwritten(state.P) + product(transpose(E), state.P, E)
        Sigma = not_overwritten(state.Sigma) + product(E, state.Sigma, transpose(E))
        F = state.F + product(E, state.F)
        # An error dA moves the trace of the transition over the time t by t tr(E dA).
        drift = state.drift + state.horizon * size_of_sum(state.errors * abs(E))
        hump = jnp.maximum(state.hump, size_of_sum(abs(E * transpose(E))))
        E = identity_like(A) + F
        size, trace = squared_norm(E), total(diagonal(E), 0)
        new = _Doubling(state.errors, F, P, Sigma, 2 * state.horizon, drift, hump, size, trace)
        # The errors never change, and a finished lane's F reaches no result, so neither is
        # selected.
        return select(active, new, state)._replace(errors=state.errors, F=F)

    start = _Doubling(transpose(errors), F, P, Sigma, step, 0 * ones, 0 * ones, ones, 0 * ones)
    last = while_multiplying(
        lambda s: is_undecided(s) & (s.horizon < longest), double, start, len(A)
    )
    in_time = last.horizon <= longest
    decays, sure = in_time & (last.size <= eps), in_time & (last.drift <= eps**COARSE)
    unstable = sure & grows(last) & (last.hump <= eps**-_HIGHEST_HUMP)
    P, Sigma = symmetric(last.P), symmetric(last.Sigma)
    return GramianPair(P, Sigma, decays, sure & decays, unstable, last.horizon)
