"""Whether a run that the integration gave up on blew up, or is too stiff.

Both use up the steps of an interval. But the first is a result, whose cost is infinite, and the
second is a fault that must be reported. A run counts as blown up only on one of three signs.

- **The model is not finite** where the run stopped, or just beyond.
- **It escapes.** Its state is beyond where it was heading when the interval began, and would double
  in a tiny share of the interval. So it is with ``dx/dt = x^2``.
- **It ran away over several intervals.** The steps had already begun to multiply before the last
  interval, the state has grown with them, and no mode dies away within a step. So it is with a
  vehicle that tumbles ever faster.

A stiff model needs its steps from the start, or all at once, or for a mode that dies away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import COARSE, HALF
from ...base.status import Status, first_failure
from ...base.trees import all_finite, select

# The steps have begun to multiply once an interval takes this many times the fewest so far.
_MORE_STEPS = 4
# A state has grown if it is this many times as large as it was.
_GROWN = 8


class Interval(NamedTuple):
    """An interval's drive, its first state, and the last state that the integration reached."""

    drive: Any
    start: Array
    end: Array


class Track(NamedTuple):
    """What is remembered of a run's intervals. It stays as it is once one has failed.

    Attributes:
        is_running: Whether none has failed.
        latest: The last interval, which is the one that failed if any did.
        peaks: The largest size of each state before that one.
        steps: The steps of the last interval that did not fail.
        fewest_steps: The fewest steps of any.
        calm_size: The largest of the peaks, as it was when the steps began to multiply.
    """

    is_running: Array
    latest: Interval
    peaks: Array
    steps: Array
    fewest_steps: Array
    calm_size: Array


def first_track(drive: Any, x: Array) -> Track:
    """The track before the first interval. ``drive`` is any drive of the run."""
    drive, x = jax.lax.stop_gradient((drive, x))
    zero = jnp.zeros((), x.dtype)
    return Track(jnp.array(True), Interval(drive, x, x), abs(x), zero, zero + jnp.inf, abs(x).max())


def tracked(track: Track, interval: Interval, steps: Array, is_done: Array) -> Track:
    """The track after one more interval."""
    steps = jax.lax.stop_gradient(steps)
    peaks = jnp.maximum(track.peaks, abs(interval.end))
    fewest = jnp.minimum(track.fewest_steps, steps)
    calm_size = jnp.where(track.steps < _MORE_STEPS * fewest, peaks.max(), track.calm_size)
    latest = select(track.is_running, interval, track.latest)
    stopped = track._replace(is_running=is_done, latest=latest)
    return select(is_done, Track(is_done, latest, peaks, steps, fewest, calm_size), stopped)


def status_of(system: Any, track: Track, max_steps: int) -> Array:
    """OK, BLEW_UP or TOO_STIFF, by the signs that head this file."""
    (drive, start, end), eps = track.latest, float(jnp.finfo(track.peaks.dtype).eps)

    def rate(x: Array) -> Array:
        return jax.lax.stop_gradient(system).rate(drive, jnp.zeros((), x.dtype), x)

    n, first_rate, last_rate = len(start), rate(start), rate(end)
    ahead = end + eps**COARSE * last_rate[:n]
    # The solver's own sums overflow a little before the rate does.
    is_undefined = ~all_finite((start, first_rate, last_rate / eps, rate(ahead)))
    size, heading = abs(end).max(), (track.peaks + abs(first_rate[:n])).max()
    escapes = (size > heading) & (eps**HALF * abs(last_rate[:n]).max() > size)
    ran_away = (track.steps >= _MORE_STEPS * track.fewest_steps) & (size > _GROWN * track.calm_size)
    # The trace of the Jacobian is the sum of the modes' rates of growth.
    ran_away &= jnp.trace(jax.jacfwd(rate)(end)[:n]) > -max_steps
    cause = jnp.where(is_undefined | escapes | ran_away, Status.BLEW_UP, Status.TOO_STIFF)
    return first_failure((track.is_running, cause))
