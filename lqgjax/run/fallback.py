"""Work that only some items need: a thorough method after a quick one, or one more round.

In a job, the work is compiled only if an item needs it, and runs on those items alone. Under a
transform it is a branch of the one program. The order is the same, and so is the answer.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.trees import Tree, all_finite, is_traced
from .chunks import RARE_WIDTH, branch
from .jobs import Job, Pending, given, is_concrete, job_of, later, launch


def failures(result: Any, batch_axes: int = 0) -> Any:
    """Which items have a status other than OK or, with no status, an entry that is not finite."""
    if is_traced(result):
        return result.status != 0 if hasattr(result, "status") else ~all_finite(result)
    if hasattr(result, "status"):
        return np.asarray(result.status) != 0
    leaves = map(np.asarray, jax.tree.leaves(result))
    return np.any([~np.isfinite(a).all(tuple(range(batch_axes, a.ndim))) for a in leaves], axis=0)


def _values(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: a.get() if isinstance(a, Pending) else a, tree)


def _updated(job: Job, needed: Any, function: Callable, args: tuple, old: list) -> list:
    """The leaves, with the function's results for the items that need it."""
    rows = np.flatnonzero(np.asarray(needed))
    if not len(rows):
        return old
    if job.items in (None, len(rows)):
        return jax.tree.leaves(_values(function(*args)))
    part = job._replace(items=len(rows))

    def taken(a: Pending) -> Pending:
        return Pending(a.type, part, (lambda: a.get()[rows]) if a.type.batched else a.get)

    found = function(*jax.tree.map(lambda a: taken(given(a, job)), args))
    new = [np.array(a) for a in old]
    for whole, a in zip(new, jax.tree.leaves(_values(found)), strict=True):
        whole[rows] = a
    return new


def _like(tree: Tree, job: Job, compute: Callable[[list], list]) -> Tree:
    """A pending tree, from a function of the values of this one."""
    leaves, structure = jax.tree.flatten(tree)
    found = later([a.type for a in leaves], job, lambda: compute([a.whole() for a in leaves]))
    return jax.tree.unflatten(structure, found)


def only_if(
    needed: Any, function: Callable, *args: Any, otherwise: Tree, width: int = RARE_WIDTH
) -> Tree:
    """``function(*args)`` if needed. Under vmap, a CPU gathers ``width`` such items at a time."""
    if (job := job_of(otherwise)) is None:
        return branch(needed, function, args, otherwise, width)
    return _like(otherwise, job, lambda old: _updated(job, needed.whole(), function, args, old))


def or_else(found: Tree, thorough: Callable, *args: Any, width: int = RARE_WIDTH) -> Tree:
    """What a quick method found, or where that has `failures`, ``thorough(*args)``."""
    if (job := job_of(found)) is None:
        return branch(failures(found), thorough, args, found, width)

    def compute(old: list) -> list:
        failed = failures(_values(found), int(job.items is not None))
        return _updated(job, failed, thorough, args, old)

    return _like(found, job, compute)


def quick_first(
    function: Callable[..., Tree], *args: Any, safeguards: bool = True, **static: Any
) -> Tree:
    """`or_else` for a compiled function whose static ``thorough`` adds to its quick steps.

    One program needs only the thorough form, since that begins with the quick one. Without
    ``safeguards`` there is only the quick form, and its failures stand.
    """
    quick, thorough = (functools.partial(function, **static, thorough=t) for t in (False, True))

    def in_job(*args: Any) -> Tree:
        return or_else(quick(*args), thorough, *args)

    if not safeguards:
        return quick(*args)
    if job_of(args) is not None:
        return in_job(*args)
    if is_concrete(jax.tree.leaves(args)):
        return launch(in_job, args, function.__name__, optimize=False)
    return thorough(*args)


def repeat(step: Callable[..., Any], state: Any, *args: Any, width: int | None = None) -> Any:
    """``state = step(*args, state)`` while ``state.running``. A width is as in `only_if`."""
    if (job := job_of(state)) is None:

        def advance(state: Any) -> Any:
            if width is None:
                return step(*args, state)
            return branch(state.running, step, (*args, state), state, width)

        return jax.lax.while_loop(lambda state: state.running, advance, state)

    step(*args, state)  # Its programs start to compile now.
    structure, types = jax.tree.structure(state), [a.type for a in jax.tree.leaves(state)]

    def compute(leaves: list) -> list:
        while (running := np.asarray(jax.tree.unflatten(structure, leaves).running)).any():
            now = jax.tree.unflatten(structure, later(types, job, leaves.copy))
            leaves = _updated(job, running, step, (*args, now), leaves)
        return leaves

    return _like(state, job, compute)
