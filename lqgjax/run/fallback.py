"""Work that only some items need: a thorough method after a quick one, or one more round.

In a job (`jobs.py`), the work is compiled only if an item needs it, and runs on those items alone.
Under a transform it is a branch of the one program (`chunks.py`). The order of the steps is the
same, and so is the answer.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.meshes import on_host
from ..base.trees import Tree, all_finite, is_traced, placed
from .chunks import RARE_WIDTH, branch
from .device_rows import not_finite
from .items import OneItem
from .jobs import Job, Pending, as_pending, deferred, is_concrete, job_of, launch


def failures(result: Any, batch_axes: int = 0) -> Any:
    """A flag for each item of a result that failed. A concrete batch has ``batch_axes`` axes.

    A result says so by a flag named ``needs_thorough``, or by a ``status`` other than OK. One with
    neither has failed where an entry is not finite.
    """
    if hasattr(result, "needs_thorough"):
        return result.needs_thorough if is_traced(result) else on_host(result.needs_thorough)
    if is_traced(result):
        return result.status != 0 if hasattr(result, "status") else ~all_finite(result)
    if hasattr(result, "status"):
        return on_host(result.status) != 0
    return not_finite(jax.tree.leaves(result), batch_axes)


def _whole_leaves(tree: Any, job: Job) -> list:
    """The values of a pending tree's leaves, each with a row for every item of a batch."""
    return [as_pending(a, job).whole() for a in jax.tree.leaves(tree)]


def _rows_with(flags: Any, job: Job) -> np.ndarray:
    """The rows of the items whose flag is set. Rows of padding are not items."""
    flags = on_host(flags)
    return np.flatnonzero(flags if isinstance(job.items, OneItem) else flags[: job.items.total])


def _updated(
    job: Job, rows: np.ndarray, function: Callable, args: tuple, old: list, rare: bool = False
) -> list:
    """The leaves ``old``, with the results of ``function(*args)`` for the items in these rows.

    The function runs as a smaller job that has only those items. ``rare`` is as in
    `DeviceItems.subset`.
    """
    items = job.items
    if not len(rows):
        return old
    if isinstance(items, OneItem) or len(rows) == items.total:
        return _whole_leaves(function(*args), job)
    subset: Any = items.subset(len(rows), rare)
    part = job._replace(items=subset)
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda a: as_pending(a, job), args))
    mapped = [i for i, a in enumerate(leaves) if a.type.batched]
    taken = deferred(
        [leaves[i].type for i in mapped],
        part,
        lambda: items.take([leaves[i].get() for i in mapped], rows, subset),
    )
    # The arrays that the items share move to the smaller job as they are.
    leaves_of_part = placed((Pending(a.type, part, a.get) for a in leaves), mapped, taken)
    result = function(*jax.tree.unflatten(structure, leaves_of_part))
    return items.put(old, rows, _whole_leaves(result, part), subset)


def _like(tree: Tree, job: Job, compute: Callable[[list], list]) -> Tree:
    """A pending tree with the types of ``tree``, which ``compute`` makes from that one's leaves."""
    leaves, structure = jax.tree.flatten(tree)
    results = deferred([a.type for a in leaves], job, lambda: compute(_whole_leaves(tree, job)))
    return jax.tree.unflatten(structure, results)


def only_if(
    needed: Any, function: Callable, *args: Any, otherwise: Tree, width: int = RARE_WIDTH
) -> Tree:
    """``function(*args)`` where the flag ``needed`` is set, and ``otherwise`` where it is not.

    Under a traced vmap, a CPU gathers ``width`` of the items that need it at a time.
    """
    if (job := job_of(otherwise)) is None:
        return branch(needed, function, args, otherwise, width)

    def compute(old: list) -> list:
        return _updated(job, _rows_with(needed.whole(), job), function, args, old)

    return _like(otherwise, job, compute)


def or_else(found: Tree, thorough: Callable, *args: Any, width: int = RARE_WIDTH) -> Tree:
    """The result ``found`` of a quick method, or ``thorough(*args)`` where that has `failures`.

    ``width`` is as in `only_if`.
    """
    if (job := job_of(found)) is None:
        return branch(failures(found), thorough, args, found, width)

    def compute(old: list) -> list:
        failed = failures(jax.tree.unflatten(jax.tree.structure(found), old), int(job.is_batch))
        return _updated(job, _rows_with(failed, job), thorough, args, old, rare=True)

    return _like(found, job, compute)


def quick_first(
    function: Callable[..., Tree], *args: Any, safeguards: bool = True, **static: Any
) -> Tree:
    """``function(*args, thorough=False)``, and where that fails the same with ``thorough=True``.

    The function is compiled, and its thorough form begins with the steps of its quick form. So
    under a transform, where all is one program, only the thorough form is called. Without
    ``safeguards`` there is only the quick form, and its failures stand. ``static`` has the
    function's other static arguments.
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
    """The last state of ``state = step(*args, state)``, repeated while ``state.running``.

    In a job, each round runs only on the items that are still running. Under a traced vmap that
    needs a ``width``, as in `only_if`. Without one, every item is computed until the last has
    finished.
    """
    if (job := job_of(state)) is None:

        def advance(state: Any) -> Any:
            if width is None:
                return step(*args, state)
            return branch(state.running, step, (*args, state), state, width)

        return jax.lax.while_loop(lambda state: state.running, advance, state)

    # The pending result is dropped. The call only makes the step's programs start to compile now.
    step(*args, state)
    structure, types = jax.tree.structure(state), [a.type for a in jax.tree.leaves(state)]

    def compute(leaves: list) -> list:
        while len(running := _rows_with(jax.tree.unflatten(structure, leaves).running, job)):
            current = jax.tree.unflatten(structure, deferred(types, job, leaves.copy))
            leaves = _updated(job, running, step, (*args, current), leaves)
        return leaves

    return _like(state, job, compute)
