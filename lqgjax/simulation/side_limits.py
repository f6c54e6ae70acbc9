"""What a model's slopes just beside a point say of its derivative at that point.

The model is sampled along a few rays that leave the point, at distances that grow by a factor of
three. How much a slope changes along one ray is its uncertainty, from curvature and round-off
together. A difference counts only if it is well beyond that, so no test here depends on units.

A *table* has a row for each of the model's results. It holds the slopes and, last, the value.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..base.numerics import numerics

# The distances of the samples along a ray, in steps.
DISTANCES = (1, 3, 9, 27)
# A difference counts only if it is more than this many times its uncertainty.
_MARGIN = 4
# A size follows a power of the distance if it changes by this factor from each sample to the next.
# That includes every power from 0.1 up.
_TREND = 1.1
# A value near zero is a sum that cancels, whose round-off can be a step too. So a jump must also
# be this share of how much the value changes along the far rays.
_LEAST_JUMP = 0.01

Table = Float[Array, "rows columns"]
Samples = Float[Array, "distances rays rows columns"]


class Verdict(NamedTuple):
    """The derivative at a point, and for each entry of the table what is wrong with it.

    Attributes:
        slopes: The Jacobian. An entry is not finite if the model has no finite slope there.
        is_repaired: Whether any entry is not the one that JAX gave at the point.
        ray: A ray along which the whole table is finite, if there is one.
        differs: Whether the sides differ, from each other or from the point.
        is_unsure: Whether round-off hides the limit, and the far samples contradict the point.
        least: The least value that the entry has beside the point.
        most: The greatest such value.
    """

    slopes: Array
    is_repaired: Bool[Array, ""]
    ray: Int[Array, ""]
    differs: Bool[Array, "rows columns"]
    is_unsure: Bool[Array, "rows columns"]
    least: Table
    most: Table


class _Limits(NamedTuple):
    """Each ray's limit at the point, which is NaN where the ray leaves the model's domain."""

    values: Float[Array, "rays rows columns"]
    uncertainty: Table

    def agree_with(self, table: Table, slack: Table | float = 0.0) -> Array:
        """For each entry of the table, whether it is finite and no ray contradicts it."""
        rounding = float(jnp.finfo(table.dtype).eps) ** 0.5 * abs(table)
        close = abs(self.values - table) <= _MARGIN * self.uncertainty + rounding + slack
        return jnp.isfinite(table) & (close | jnp.isnan(self.values)).all(0)


def _round_off(samples: Samples) -> Table:
    """How far the samples lie from a straight line along their rays."""
    gains = samples[1:] - samples[:-1]
    # Each gap is three times the one before, and dividing by four gives the error of one sample.
    bends = abs(gains[1:] - 3 * gains[:-1]) / 4
    return jnp.where(jnp.isfinite(bends), bends, 0).max((0, 1))


def _limits(samples: Samples, round_off: Table, diverges: Array | bool = False) -> _Limits:
    """Estimate each ray's limit at the point, and the uncertainty of each entry.

    The limit is infinite where ``diverges`` is set, zero where the samples shrink toward the point
    like a power of the distance, and otherwise the nearest sample.
    """
    size, nearest = abs(samples), samples[0]
    is_defined = jnp.isfinite(samples).all(0)
    # An exact zero, and not a tiny number, keeps the plant's structure.
    vanishes = (_TREND * size[:-1] < size[1:]).all(0)
    values = jnp.where(diverges, nearest * jnp.inf, jnp.where(vanishes, 0, nearest))
    change = jnp.where(is_defined, abs(samples - nearest).max(0), 0)
    return _Limits(jnp.where(is_defined, values, jnp.nan), change.max(0) + round_off)


def _diverges(near: Samples, far: Samples, round_off: Table) -> Array:
    """Whether an entry grows without bound toward the point, on each ray."""
    size = abs(near)
    ratios, gains = size[:-1] / size[1:], size[:-1] - size[1:]
    # Round-off can grow three times in a row, but hardly by the same factor.
    like_a_power = (ratios > _TREND).all(0) & (ratios.max(0) < _TREND * ratios.min(0))
    # A logarithm, or a power beside a larger term, gains no less with each step toward the point.
    keeps_gaining = (gains > 0).all(0) & (_TREND * gains[:-1] > gains[1:]).all(0)
    # Even the farthest of the near samples must exceed all the far ones.
    beyond_far = size[0] - gains.sum(0) > abs(far).max(0)
    return (like_a_power | (keeps_gaining & beyond_far)) & (gains.sum(0) > _MARGIN * round_off)


@functools.partial(jax.jit, static_argnames="guess_at_kinks")
@numerics
def judge(
    centre: Table,
    near: Samples,
    middle: Samples,
    far: Samples,
    may_cancel: Array,
    cancels: Array,
    guess_at_kinks: bool,
) -> Verdict:
    """Compare what JAX gives at the point with the limits from its sides.

    Args:
        centre: The table at the point.
        near: The tables within a few hundred units of round-off of it.
        middle: The tables at a distance that the model's sums do not swallow, as they may the near
            steps. These show the round-off in an entry whose terms cancel.
        far: The tables at a distance where a difference still has some digits.
        may_cancel: Whether the model may have a quotient like ``(1 - cos(x)) / x``, of which the
            near samples have no right digit. They then count only if the far ones confirm them.
        cancels: Whether such a numerator is seen to be zero beside the point. In large units the
            far samples lose it too, so the samples then never overrule a finite slope of JAX's.
        guess_at_kinks: Whether a kink at which JAX gives NaN gets the mean of its sides' slopes.
    """
    round_off = _round_off(middle)
    beside = _limits(near, round_off, _diverges(near, far, round_off))
    farther = _limits(far, round_off)
    is_value = jnp.arange(centre.shape[1]) == centre.shape[1] - 1
    slack = jnp.where(is_value, _LEAST_JUMP * farther.uncertainty, 0)
    least, most = jnp.nanmin(beside.values, 0), jnp.nanmax(beside.values, 0)
    limit = least / 2 + most / 2

    # A kink shows at both distances, while lost digits show only near the point.
    is_far_kink = ~farther.agree_with(jnp.nanmean(farther.values, 0))
    is_trusted = ~may_cancel | is_far_kink | farther.agree_with(limit)
    is_trusted &= is_far_kink | ~(cancels & jnp.isfinite(centre))
    # An entry at the point stands if the sides agree with it. If not, a slope is replaced by the
    # sides' common limit, and an entry with no such limit fails.
    centre_holds = beside.agree_with(centre, slack) | (~is_trusted & farther.agree_with(centre))
    limit_holds = is_trusted & beside.agree_with(least) & beside.agree_with(most) & ~is_value
    # Where the model itself has no value, as sin(x) / x at zero, nothing is repaired.
    has_value = jnp.isfinite(centre[:, -1:])
    is_wrong = has_value & ~centre_holds
    takes_limit = is_wrong & limit_holds
    fails = is_wrong & ~limit_holds
    if guess_at_kinks:
        takes_limit |= fails & is_trusted & ~is_value & ~jnp.isfinite(centre)
    return Verdict(
        slopes=jnp.where(takes_limit, limit, centre)[:, :-1],
        is_repaired=takes_limit.any(),
        ray=jnp.isfinite(near[0]).all((1, 2)).argmax(),
        differs=fails & is_trusted,
        is_unsure=fails & ~is_trusted,
        least=least,
        most=most,
    )
