"""Gain, phase and delay margins, one loop at a time, with no grid.

With the loop's gain L and ``S = 1 / (1 + L)``, a factor g on L puts a pole on the axis where
``S = g / (g - 1)``, which is real. And ``|L| = 1`` where ``Re S = 1 / 2``. Such frequencies are
zeros of ``S(s) - S(-s)`` and of ``S(s) + S(-s) - 1``. Those only mark where to look: a crossing
counts if the response itself changes sign there.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ...base.batches import Indexed
from ...base.derivatives import refuse_derivative
from ...base.powers import FINE, HALF, NOISE
from ...base.printing import Shown
from ...base.trees import all_finite, nan_unless, select
from ...linalg.arithmetic.dense import eigenvalues, solve
from ...linalg.eigen.resolvent import response
from ...run import Block, batched, compiled
from ...systems.controller import Controller, check_loop
from ...systems.plant import Plant
from ...systems.statespace import StateSpace, evened
from ...systems.time_domain import time_domain
from .derivative_action import allowing_derivative, with_same_loop_gain
from .maps import disturbances_in_s_plane, exact_disturbances, realized_map
from .measures import check_channel
from .units import natural_rate, slowed

# The limit of the bisection on a crossing's frequency. It is more than float64 has bits.
_MOST_HALVINGS = 70


class Margins(Shown, Indexed):
    """What `margins` returns. A frequency is NaN where there is no crossing.

    Attributes:
        gain: The factor by which the gain may grow. It may be infinite.
        lower_gain: The factor to which it may fall. It may be zero.
        phase: The change of phase that is allowed either way, in degrees. It may be infinite.
        gain_frequency: Where the loop rings at ``gain``.
        lower_gain_frequency: Where it rings at ``lower_gain``.
        phase_frequency: Where the loop's gain is 1 with that least margin.
        delay: The delay that the loop can take, in units of time. It may be infinite. If the loop's
            gain is 1 or more at the highest frequency, it is zero, or in discrete time at most dt.
    """

    gain: Float[Array, ""]
    lower_gain: Float[Array, ""]
    phase: Float[Array, ""]
    gain_frequency: Float[Array, ""]
    lower_gain_frequency: Float[Array, ""]
    phase_frequency: Float[Array, ""]
    delay: Float[Array, ""] = None  # type: ignore[assignment]

    _placeholders = ("gain_frequency", "lower_gain_frequency", "phase_frequency")

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.gain.shape


@allowing_derivative(with_same_loop_gain)
@batched()
def margins(
    plant: Plant, k: Controller, *, at: str = "input", channel: int | None = None
) -> Margins:
    """The classical margins of one loop, with the others closed. There is no derivative.

    An unstable loop has the gains 1 and no phase or delay. One that is too ill-conditioned has NaN.

    Args:
        plant: The plant.
        k: The controller. It may be a continuous PI, PD or lead from `io.as_controller`.
        at: Where the loop is broken, at the plant's "input" or its "output".
        channel: The signal there, counted from 0. By default each margin is the worst of them all.
            Changes in several at once can do more harm, which `disk_margin` covers.

    Example:
        >>> import lqgjax as lj
        >>> lags = lj.Plant([[-1, 1], [0, -1]], [0, 1], [1, 0])
        >>> print(f"{lj.robust.margins(lags, lj.Controller(-1, 1, -2)).gain:.1f}")
        4.0
    """
    plant, k = check_loop(plant, k)
    return _margins(plant, k, check_channel(plant, at, channel), channel)


@compiled("name", "channel", block=Block.LONG)
def _margins(plant: Plant, k: Controller, name: str, channel: int | None) -> Margins:
    """`margins` for a checked pair. ``name`` is the sensitivity where the loop is broken."""
    plant, k = refuse_derivative((plant, k), "margins", "use disk_margin")
    domain, G = time_domain(plant), exact_disturbances(plant, k)
    S = realized_map(name, plant.inputs, disturbances_in_s_plane(plant, G))
    channels = jnp.arange(len(S.D)) if channel is None else jnp.array([channel])
    rate = natural_rate(S.A)

    def of_channel(i: Array) -> tuple:
        scalar = StateSpace(S.A, S.B[:, i, None], S.C[i, None], S.D[i, i, None, None])
        return _crossings(evened(slowed(scalar, rate)))

    # The frequencies and the values of S where S is real, and where |L| = 1, in all the channels.
    (w_real, S_real), (w_unit, S_unit) = jax.tree.map(jnp.ravel, jax.lax.map(of_channel, channels))
    noise = jnp.finfo(rate.dtype).eps ** NOISE
    # The factor g = S / (S - 1) is above 1 where S > 1, and between 0 and 1 where S < 0. The lower
    # margin is the largest of the latter, so those are negated.
    factor = S_real.real / (S_real.real - 1)
    up = _least(jnp.where(S_real.real > 1 + noise, factor, jnp.inf), w_real)
    down = _least(jnp.where(S_real.real < -noise, -factor, jnp.inf), w_real)
    # Where |L| = 1 with the phase margin phi, |Im S| = cot(phi / 2) / 2.
    angles = jnp.degrees(2 * jnp.arctan2(0.5, abs(S_unit.imag)))
    phase = _least(jnp.where(jnp.isnan(angles), jnp.inf, angles), w_unit)
    frequencies = (domain.unwarped(rate * w) for _, w in (up, down, phase))
    # A delay turns -L = 1 - 1 / S clockwise until it is 1, at any of the crossings.
    delays = jnp.angle(1 - 1 / S_unit) % (2 * jnp.pi) / domain.unwarped(rate * w_unit)
    delay = jnp.where(jnp.isnan(delays), jnp.inf, delays).min()
    # S <= 1 / 2 at the highest frequency means that |L| >= 1 there.
    never_falls, cap = (jnp.diagonal(S.D)[channels] <= 0.5).any(), domain.shortest_time
    delay = jnp.where(never_falls, jnp.minimum(delay, cap), delay)
    found = Margins(up[0], jnp.maximum(-down[0], 0), phase[0], *frequencies, delay)  # type: ignore
    if_unstable = Margins(*jnp.array([1, 1, 0, jnp.nan, jnp.nan, jnp.nan, 0], rate.dtype))
    stable = domain.is_stable(G.A)
    known = all_finite((plant, k)) & (stable | domain.is_unstable(G.A))
    return nan_unless(known, select(stable, found, if_unstable))


def _least(values: Array, w: Array) -> tuple[Array, Array]:
    """The least value and its frequency, which is NaN if all the values are infinite."""
    return values.min(), jnp.where(values.min() < jnp.inf, w[values.argmin()], jnp.nan)


def _zeros(S: StateSpace, sign: int, constant: Any) -> Array:
    """The magnitudes of the zeros of ``S(s) + sign S(-s) - constant``.

    The zeros are the eigenvalues of the pencil ``M - s E``, where M is the system matrix and E
    picks the states. E is singular, so they come from the eigenvalues of ``(M - shift E)^-1 E``,
    which are ``1 / (zero - shift)``.
    """
    D = (1 + sign) * S.D - constant
    M = jnp.block([[block_diag(S.A, -S.A), jnp.vstack([S.B, S.B])], [S.C, -sign * S.C, D]])
    states = jnp.diag(jnp.arange(len(M)) < len(M) - 1).astype(M.dtype)
    # The caller has scaled time so that the poles are of about this size. A shift that is itself a
    # zero would make the solve singular, and a round number is more likely to be one.
    shift = 0.731
    return abs(shift + 1 / eigenvalues(solve(M - shift * states, states)))


def _crossings(S: StateSpace) -> tuple[tuple[Array, Array], ...]:
    """Where a scalar S is real, and where its real part is 1 / 2.

    Returns a pair (frequencies, values of S) for each kind of crossing. A value is NaN where a
    candidate proved not to be one. The first pair ends with the frequencies 0 and infinity, where S
    is always real.
    """
    poles, eps = abs(eigenvalues(S.A)), jnp.finfo(S.A.dtype).eps
    low, high = poles.min() * eps**HALF, poles.max() / eps**HALF

    def values(w: Array) -> Array:
        return response(S.A, S.B, S.C, 1j * w.ravel())[0, 0].reshape(w.shape) + S.D[0, 0]

    def error(value: Array) -> Array:
        return jnp.stack([value[0].imag, value[1].real - 0.5])

    # From here on, row 0 of each array is for a real S, and row 1 for Re S = 1 / 2.
    marks = [jnp.append(_zeros(S, *form), poles) for form in ((-1, 0), (1, 1))]
    w = jnp.sort(jnp.clip(jnp.nan_to_num(jnp.stack(marks), nan=low), low, high))
    # Give each mark a bracket that reaches half way to its neighbours, on a logarithmic scale.
    edges = jnp.hstack([w[:, :1] / 2, jnp.sqrt(w[:, 1:] * w[:, :-1]), 2 * w[:, -1:]])
    above = error(values(edges)) > 0
    crosses = above[:, 1:] != above[:, :-1]

    def halve(state: tuple) -> tuple:
        """One step of bisection in each bracket that has a crossing, beginning at its mark."""
        w, _, lower, upper, active, steps = state
        value = values(w)
        before = (error(value) > 0) == above[:, :-1]
        lower, upper = jnp.where(before, w, lower), jnp.where(before, upper, w)
        missed = abs(error(value)) > eps**NOISE * jnp.minimum(abs(value), abs(value - 1))
        active &= missed & (upper > lower * (1 + eps**FINE))
        return jnp.where(active, jnp.sqrt(lower * upper), w), value, lower, upper, active, steps + 1

    def is_running(state: tuple) -> Array:
        *_, active, steps = state
        return active.any() & (steps < _MOST_HALVINGS)

    start = w, 1j * w, edges[:, :-1], edges[:, 1:], crosses, 0
    w, S_w, *_ = jax.lax.while_loop(is_running, halve, start)
    S_w = jnp.where(crosses, S_w, jnp.nan * (1 + 1j))
    ends = jnp.array([0, jnp.inf], w.dtype), jnp.append(values(0 * w[0, :1]), S.D[0, 0])
    return (jnp.append(w[0], ends[0]), jnp.append(S_w[0], ends[1])), (w[1], S_w[1])
