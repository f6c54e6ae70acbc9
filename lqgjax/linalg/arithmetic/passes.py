"""The loop of iterative refinement: correct each lane until it has settled."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.trees import Tree, select
from .lanes import Lanes, PerLane, diagonal


def diagonal_change(change: Lanes, X: Lanes) -> PerLane:
    """The largest share of itself by which a diagonal entry has moved. No units affect it."""
    moved = abs(diagonal(change))
    return jnp.where(moved == 0, 0, moved / abs(diagonal(X))).max(0)


def until_settled(
    correct: Callable[[Tree, Array], tuple[Tree, Array]], start: Tree, wanted: Array, most: int
) -> tuple[Tree, Array]:
    """Correct the wanted lanes until they settle, in at most ``most`` passes.

    ``correct(values, passes)`` gives the next values, and the lanes that need a further pass. The
    other lanes keep their values from then on, so no lane depends on its neighbours.

    Returns:
        The last values, and the mask of the lanes that are still unsettled.
    """

    def step(state: tuple) -> tuple:
        values, active, passes = state
        new, unsettled = correct(values, passes)
        return select(active, new, values), active & unsettled, passes + 1

    def is_running(state: tuple) -> Array:
        _, active, passes = state
        return active.any() & (passes < most)

    return jax.lax.while_loop(is_running, step, (start, wanted, 0))[:2]
