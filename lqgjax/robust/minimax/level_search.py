"""The least level that is reached, by bisection on its logarithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...run import Block, only_if
from .level_test import UNLIMITED, Side, has_mode_on_axis, tested

# This is enough to widen the bracket across all of float64's range, and narrow it to 1e-9.
_MOST_TESTS = 60
# While the bracket lacks an end, each step is the square of the one before, up to this factor.
_LONGEST_STRIDE = 1e8
# These allow a level's slowest mode to be a thousand times as slow as at an infinite level.
_FURTHER_SQUARINGS = 10


class Goal(NamedTuple):
    """What the caller asks for.

    Attributes:
        rtol: The share by which the level may be above the least.
        gamma: A level that is enough, or 0 if there is none.
    """

    rtol: Array
    gamma: Array


class Bracket(NamedTuple):
    """The end of a search.

    Attributes:
        reached: The lowest level that was reached, or +inf.
        lower: The highest level that was shown to be out of reach.
        squarings: Those of each side's equation at an infinite level, or -1 if that failed.
    """

    reached: Array
    lower: Array
    squarings: Array

    def level(self, goal: Goal, lower: Array) -> Array:
        """The level to design for, given a ``lower`` one that is out of reach.

        It is as high as the goal allows, since the controller's poles grow without bound as the
        level falls to the least. If that is hardly above the level that was reached, or below it,
        the goal is given up for a safe distance from the least.
        """
        # The last fiftieth of the tolerance is left for the controller's round-off.
        highest = lower * (1 + 0.98 * goal.rtol)
        has_room = highest > self.reached * (1 + goal.rtol / 32)
        allowed = jnp.where(has_room, highest, self.reached * (1 + goal.rtol / 4))
        return jnp.where(goal.gamma >= self.reached, goal.gamma, allowed)


class _Search(NamedTuple):
    """A `Bracket` so far, the highest level that failed, proof or none, and the next stride."""

    bracket: Bracket
    failed: Array
    stride: Array
    tests: Array


def is_as_good_as_zero(level: Array, lower: Array, scale: Array, rtol: Array) -> Array:
    """Whether a search may end because the least level seems to be zero, which none can reach."""
    return (level <= rtol**2 * scale) & (lower < rtol * level)


def searched(
    sides: Side, goal: Goal, width: Array, scale: Array, is_hurried: bool = False
) -> Bracket:
    """Narrow the bracket until its ends differ by the share ``width``.

    ``scale`` is the size of the gain with no controller. The first test is at an infinite level,
    which is the problem of LQG. If even that fails, there are no others.

    An equation with no solution takes all the squarings that it is allowed. A search that
    ``is_hurried`` allows only a few more than that first test took.
    """

    def next_level(search: _Search) -> Array:
        """The middle of the bracket, or a stride beyond its one end."""
        low, high = search.failed, search.bracket.reached
        # A bound that is only round-off says nothing of the level's size.
        has_low = low > goal.rtol**2 * jnp.minimum(scale, high)
        level = jnp.where(has_low, low * search.stride, scale)
        within = jnp.where(has_low, 0, high / search.stride)
        level = jnp.where(
            high < jnp.inf, jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), within), level
        )
        level = jnp.where((low < goal.gamma) & (goal.gamma < high), goal.gamma, level)
        return jnp.where(search.tests == 0, jnp.inf, level)

    def test(search: _Search) -> _Search:
        level, is_first = next_level(search), search.tests == 0
        reached, lower, squarings = search.bracket
        most = jnp.where(is_first | (not is_hurried), UNLIMITED, squarings + _FURTHER_SQUARINGS)
        found = tested(sides, level, most)
        lower = jnp.maximum(lower, found.lower)
        bracket = Bracket(
            jnp.where(found.is_reached, level, reached),
            lower,
            jnp.where(is_first, jnp.where(found.is_reached, found.squarings, -1), squarings),
        )
        failed = jnp.maximum(jnp.where(found.is_reached, search.failed, level), lower)
        stride = jnp.where(is_first, search.stride, jnp.minimum(search.stride**2, _LONGEST_STRIDE))
        return _Search(bracket, failed, stride, search.tests + 1)

    def is_running(search: _Search) -> Array:
        low, high = search.failed, search.bracket.reached
        is_open = (high > low * (1 + width)) & ~is_as_good_as_zero(high, low, scale, goal.rtol)
        is_open |= (low < goal.gamma) & (goal.gamma < high)
        return is_open & (search.tests < _MOST_TESTS)

    lower = jnp.sqrt(sides.squares.max())
    lower = jnp.where(jnp.isfinite(sides.F).all(), lower, 0)
    start = Bracket(jnp.full_like(lower, jnp.inf), lower, jnp.zeros(2, jnp.int32))
    end = jax.lax.while_loop(is_running, test, _Search(start, lower, 2 + 0 * lower, jnp.int32(0)))
    # An equation that was not solved puts its level out of reach only if it has no solution.
    is_unproved = (end.bracket.lower < end.failed) & (end.failed < jnp.inf)
    is_proved = only_if(
        is_unproved,
        has_mode_on_axis,
        sides,
        end.failed,
        otherwise=jnp.array(False),
        width=Block.LONG,
    )
    return end.bracket._replace(lower=jnp.where(is_proved, end.failed, end.bracket.lower))
