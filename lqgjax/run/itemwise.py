"""A JAX primitive for work that treats each item of a batch on its own.

It does four things that ordinary JAX code cannot:

- Any nesting of vmaps folds into one axis of items.
- The code for those items is chosen by the platform that the program is compiled for, and only that
  code is traced.
- That code sees no mesh: each device runs it on its own items.
- It may take the items a part at a time, derivatives included, which bounds its memory.

All four come from tracing the work late. While the caller is traced, the work is one opaque
operation that holds Python functions, in a `_Work`. Its arguments and results all have a leading
axis of items, at first of length one. A vmap makes that axis longer (`_fold`), and a derivative
wraps the functions (`_jvp`, `_transpose`). Only when the program is lowered, and the platform, the
mesh and the number of items are known, is one of the functions called (`_lower`).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh

from ..base.meshes import has_mesh, varying_alike
from ..base.numerics import numerics, setting
from ..base.trees import is_inexact, item, placed
from .blocks import in_parts
from .placement import default_device

NO_MESH = AbstractMesh((), ())
# A function that takes arrays as positional arguments, and returns a list of arrays.
Leaves = Callable[..., list]


@dataclasses.dataclass(frozen=True, eq=False)
class _Work:
    """The parameter of the primitive. JAX must hash it, which ``eq=False`` does by identity.

    Attributes:
        on_cpu: The function that a CPU runs. Its arrays have a leading axis of items.
        elsewhere: The function that any other platform runs, on the same arrays.
        results: The shapes and dtypes of one item's results.
        x64: Whether 64-bit types were on at the call. The functions are traced later, perhaps after
            the caller's ``with jax.enable_x64()`` has ended.
        most: The most items to give a function at a time, or None for no limit.
    """

    on_cpu: Leaves
    elsewhere: Leaves
    results: list[jax.ShapeDtypeStruct]
    x64: bool
    most: int | None

    def transformed(self, transform: Callable[[Leaves], Leaves], results: list) -> "_Work":
        """The work with both functions transformed, after which they have these results."""
        functions = transform(self.on_cpu), transform(self.elsewhere)
        return _Work(*functions, results, self.x64, self.most)


def itemwise(
    on_cpu: Callable, elsewhere: Callable, args: tuple, like: Any, most: int | None = None
) -> Any:
    """The result for one item. Under vmap, the platform's function gets all the items at once.

    Args:
        on_cpu: The function for a CPU. It takes and returns pytrees with a leading axis of items.
            It must close over no tracer, since it is called after the present trace has ended.
        elsewhere: The function for any other platform, under the same rules.
        args: The arguments of one item, with no leading axis.
        like: A tree with the structure, the shapes and the dtypes of one item's result.
        most: The most items to give the function at a time, or None for no limit.
    """
    (leaves, structure), (results, result_structure) = map(jax.tree.flatten, (args, like))

    def on_leaves(function: Callable) -> Leaves:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    results = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in results]
    work = _Work(on_leaves(on_cpu), on_leaves(elsewhere), results, jax.enable_x64.value, most)
    outputs = _itemwise.bind(
        *(jax.lax.expand_dims(a, [0]) for a in varying_alike(leaves)), work=work
    )
    return jax.tree.unflatten(result_structure, [jax.lax.squeeze(a, [0]) for a in outputs])


def map_items(function: Callable[..., Any], *args: Any) -> Any:
    """``jax.vmap(function)(*args)``, except that a batch of one item is run without vmap.

    A `jax.lax.cond` on a batched flag computes both of its branches. A single item is spared that.
    """
    if len(jax.tree.leaves(args)[0]) == 1:
        return item(function(*item(args, 0)), None)
    return jax.vmap(function)(*args)


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape` with the arguments taken off any mesh, as they are when the work runs."""
    types = jax.tree.map(jax.typeof, args)
    with use_abstract_mesh(NO_MESH):
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), types
        )
        return jax.eval_shape(function, *shapes)


def _showing_sharding(arguments: Any) -> Any:
    """Of the arguments' types, the one that shows best how the items are spread over devices.

    That is one whose axis of items is sharded, or failing that one that is on a mesh.
    """
    return max(arguments, key=lambda a: (a.sharding.spec[0] is not None, not a.sharding.mesh.empty))


def _types(*arguments: Any, work: _Work) -> list:
    """The types of the primitive's results, whose axis of items is sharded as the arguments' is."""
    model = _showing_sharding(arguments)
    sharding = model.sharding.update(spec=PartitionSpec(model.sharding.spec[0]))
    return [
        model.update((model.shape[0], *a.shape), a.dtype, weak_type=False, sharding=sharding)
        for a in work.results
    ]


def _fold(axis: Any, leaves: tuple, axes: tuple, *, work: _Work) -> tuple[list, list]:
    """The vmap rule: merge the vmap's axis into the axis of items, and split the results again.

    ``axes`` has each leaf's batch axis, or None for a leaf that the batch shares, which is
    broadcast. The rule returns the results and the batch axis of each.
    """
    if all(leaf_axis is None for leaf_axis in axes):
        return _itemwise.bind(*leaves, work=work), [None] * len(work.results)
    whole = [
        batching.bdim_at_front(a, leaf_axis, axis.size, axis.explicit_mesh_axis)
        for a, leaf_axis in zip(leaves, axes, strict=True)
    ]
    outer, inner = whole[0].shape[:2]
    results = _itemwise.bind(*(a.reshape(outer * inner, *a.shape[2:]) for a in whole), work=work)
    return [a.reshape(outer, inner, *a.shape[1:]) for a in results], [0] * len(results)


def _of_some(function: Leaves, leaves: Any, varied: list[int], kept: list[int]) -> Leaves:
    """The results at the indices ``kept``, as a function of the arguments at ``varied``.

    The other arguments keep their values in ``leaves``.
    """

    def restricted(*values: jax.Array) -> list:
        results = function(*placed(leaves, varied, values))
        return [results[i] for i in kept]

    return restricted


def _jvp(primals: tuple, tangents: tuple, *, work: _Work) -> tuple[list, list]:
    """The forward derivative rule, which returns the results and their tangents.

    It calls the primitive twice: once for the results, and once on the arguments and their tangents
    for the results' tangents. Reverse mode must evaluate the results before any tangent is known,
    and could not split one opaque call that gave both. The second call computes the work again, so
    no intermediate array is stored for the whole batch.
    """
    varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    inexact = [i for i, a in enumerate(work.results) if is_inexact(a)]

    def forward(function: Leaves) -> Leaves:
        return lambda *leaves: jax.jvp(
            _of_some(function, leaves[: len(primals)], varied, inexact),
            [leaves[i] for i in varied],
            list(leaves[len(primals) :]),
        )[1]

    results, tangent_types = _itemwise.bind(*primals, work=work), [work.results[i] for i in inexact]
    changes = _itemwise.bind(
        *primals, *(tangents[i] for i in varied), work=work.transformed(forward, tangent_types)
    )
    change_at = dict(zip(inexact, changes, strict=True))
    # Integers and flags have no derivative, and get JAX's symbolic zero.
    zeros = (ad.Zero(jax.typeof(a).to_tangent_aval()) for a in results)
    return results, [change_at.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: list, *leaves: Any, work: _Work) -> list:
    """The transpose rule, by which reverse mode runs the second call of `_jvp` backwards.

    The leaves that were tangents arrive undefined, and the work is linear in them. So its transpose
    is its `jax.vjp` at any point, and zeros are put in their place. That is again work on each
    item, with the cotangents as further arguments. The rule returns a cotangent for each undefined
    leaf, and None for the others.
    """
    varied = [i for i, a in enumerate(leaves) if ad.is_undefined_primal(a)]
    wanted = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    point = [ad.zeros_like_aval(a.aval) if i in varied else a for i, a in enumerate(leaves)]

    def backward(function: Leaves) -> Leaves:
        def pull_back(*leaves: jax.Array) -> list:
            linear = _of_some(function, leaves[: len(point)], varied, wanted)
            return list(
                jax.vjp(linear, *(leaves[i] for i in varied))[1](list(leaves[len(point) :]))
            )

        return pull_back

    results = [jax.ShapeDtypeStruct(point[i].shape[1:], point[i].dtype) for i in varied]
    pulled = _itemwise.bind(
        *point, *(cotangents[i] for i in wanted), work=work.transformed(backward, results)
    )
    return [pulled[varied.index(i)] if i in varied else None for i in range(len(leaves))]


def _unused_dropped(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """The rule for removing dead code. ``used`` has a flag for each result that is read.

    It returns a flag for each argument that is still needed, and the equation to keep, or None.
    Work that is taken in parts loses its unused results, since the loop over the parts fills an
    array of the whole batch for each result. Other work is kept whole or dropped whole.
    """
    equation = others[-1]  # Newer releases of JAX pass more before it.
    work, used_places = equation.params["work"], [i for i, wanted in enumerate(used) if wanted]
    if len(used_places) in (0, len(used)) or work.most is None:
        return [bool(used_places)] * len(equation.invars), equation if used_places else None

    def only_used(function: Leaves) -> Leaves:
        return lambda *leaves: _of_some(function, leaves, [], used_places)()

    work = work.transformed(only_used, [work.results[i] for i in used_places])
    outputs = [equation.outvars[i] for i in used_places]
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params={"work": work})


def _pinned_row_major(arrays: Any) -> list:
    """The arrays, with the floating-point ones pinned to row-major layout.

    Otherwise XLA copies the whole batch, before the loop over its parts, into the layout that suits
    the work on one part.
    """
    return [
        with_layout_constraint(a, Layout(tuple(range(a.ndim)))) if is_inexact(a) else a
        for a in arrays
    ]


def _auto_axes(mesh: AbstractMesh, count: int) -> tuple | None:
    """The mesh's Auto axes over which ``count`` items divide evenly, or None if there are none.

    An array's type does not show how it is sharded over an Auto axis, since that is left to the
    compiler. The compiler would gather all the items before any loop over them, so `_lower` divides
    them over these axes itself.
    """
    axes = []
    for name in mesh.auto_axes:
        if count % mesh.shape[name] == 0:
            axes.append(name)
            count //= mesh.shape[name]
    return tuple(axes) or None


def _lower(context: Any, *values: Any, work: _Work, on_cpu: bool) -> Any:
    """The lowering rule, in which the platform's function is at last traced.

    If the items are spread over a mesh, the rule runs twice. The first time it puts the primitive
    inside `jax.shard_map`. The second time it lowers that inner call, which has only one device's
    items.
    """
    model = _showing_sharding(context.avals_in)
    count, mesh, explicit = model.shape[0], model.sharding.mesh, model.sharding.spec[0]
    axes = explicit or _auto_axes(mesh, count)
    function, by_item = numerics(work.on_cpu if on_cpu else work.elsewhere), PartitionSpec(axes)

    def run_locally(*leaves: jax.Array) -> list:
        if work.most is None or count <= work.most:
            return function(*leaves)
        return in_parts(
            lambda *part: _pinned_row_major(function(*_pinned_row_major(part))), leaves, work.most
        )

    def split_over_mesh(*leaves: jax.Array) -> list:
        local = functools.partial(_itemwise.bind, work=work)
        local = jax.shard_map(local, mesh=mesh, in_specs=by_item, out_specs=by_item)
        # On an Explicit axis, shard_map needs every argument to be sharded as its specs say.
        return local(*(jax.reshard(leaves, by_item) if explicit else leaves))

    with jax.enable_x64(work.x64):
        if axes is None:
            # The types lose their mesh, so the work is traced as it would be for a single device.
            bare = [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in context.avals_in]
            with use_abstract_mesh(NO_MESH):
                return mlir.lower_fun(run_locally)(context.replace(avals_in=bare), *values)
        with use_abstract_mesh(mesh):
            return mlir.lower_fun(split_over_mesh)(context, *values)


def _run_now(*leaves: jax.Array, work: _Work) -> list:
    """The primitive on concrete arrays. It is compiled, so that `_lower` runs it.

    Under `jax.disable_jit` the platform's function is called plainly, and so gets numbers that a
    debugger can show. Only `_lower` knows how to run on a mesh, so there jit is turned on again.
    """
    if setting("disable_jit") and not has_mesh(leaves):
        function = work.on_cpu if default_device().platform == "cpu" else work.elsewhere
        with jax.enable_x64(work.x64):
            return numerics(function)(*map(jnp.asarray, leaves))
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_itemwise.bind, work=work))(*leaves)


_itemwise = Primitive("lqgjax_itemwise")
_itemwise.multiple_results = True
_itemwise.def_impl(_run_now)
_itemwise.def_abstract_eval(_types)
batching.fancy_primitive_batchers[_itemwise] = _fold
ad.primitive_jvps[_itemwise] = _jvp
ad.primitive_transposes[_itemwise] = _transpose
partial_eval.dce_rules[_itemwise] = _unused_dropped
mlir.register_lowering(_itemwise, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_itemwise, functools.partial(_lower, on_cpu=True), platform="cpu")
