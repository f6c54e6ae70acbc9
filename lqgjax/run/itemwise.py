"""A JAX primitive for work that treats each item of a batch on its own.

It does four things that ordinary JAX code cannot. Any nesting of vmaps folds into one axis of
items. The code for those items is chosen by the platform that the program is compiled for, and only
that code is traced. That code sees no mesh: each device runs it on its own items. And it may take
them a part at a time, derivatives included, which bounds its memory.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh

from ..base.meshes import varying_alike
from ..base.numerics import numerics
from ..base.trees import is_inexact, item, placed
from .blocks import in_parts

NO_MESH = AbstractMesh((), ())
Leaves = Callable[..., list]


@dataclasses.dataclass(frozen=True, eq=False)
class _Work:
    """Two functions of arrays with a leading axis of items, and one item's results.

    They take at ``most`` so many items at a time, if that is given.
    """

    on_cpu: Leaves
    elsewhere: Leaves
    results: list[jax.ShapeDtypeStruct]
    x64: bool
    most: int | None

    def transformed(self, transform: Callable[[Leaves], Leaves], results: list) -> "_Work":
        functions = transform(self.on_cpu), transform(self.elsewhere)
        return _Work(*functions, results, self.x64, self.most)


def itemwise(
    on_cpu: Callable, elsewhere: Callable, args: tuple, like: Any, most: int | None = None
) -> Any:
    """What the platform's function gives for one item, whose result has the shapes of ``like``.

    Both functions take and return pytrees with a leading axis, and close over no tracer.
    """
    (leaves, structure), (results, result_structure) = map(jax.tree.flatten, (args, like))

    def flat(function: Callable) -> Leaves:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    results = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in results]
    work = _Work(flat(on_cpu), flat(elsewhere), results, jax.enable_x64.value, most)
    found = _itemwise.bind(*(jax.lax.expand_dims(a, [0]) for a in varying_alike(leaves)), work=work)
    return jax.tree.unflatten(result_structure, [jax.lax.squeeze(a, [0]) for a in found])


def map_items(function: Callable[..., Any], *args: Any) -> Any:
    """A function of one item, mapped over a leading axis."""
    if len(jax.tree.leaves(args)[0]) == 1:
        return item(function(*item(args, 0)), None)
    return jax.vmap(function)(*args)


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape`, whatever mesh the arguments are on."""
    types = jax.tree.map(jax.typeof, args)
    with use_abstract_mesh(NO_MESH):
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), types
        )
        return jax.eval_shape(function, *shapes)


def _by_item(arguments: Any) -> Any:
    """The type of an argument that shows how the items are sharded."""
    return max(arguments, key=lambda a: (a.sharding.spec[0] is not None, not a.sharding.mesh.empty))


def _types(*arguments: Any, work: _Work) -> list:
    first = _by_item(arguments)
    sharding = first.sharding.update(spec=PartitionSpec(first.sharding.spec[0]))
    return [
        first.update((first.shape[0], *a.shape), a.dtype, weak_type=False, sharding=sharding)
        for a in work.results
    ]


def _fold(axis: Any, leaves: tuple, axes: tuple, *, work: _Work) -> tuple[list, list]:
    if all(own is None for own in axes):
        return _itemwise.bind(*leaves, work=work), [None] * len(work.results)
    whole = [
        batching.bdim_at_front(a, own, axis.size, axis.explicit_mesh_axis)
        for a, own in zip(leaves, axes, strict=True)
    ]
    size, inner = whole[0].shape[:2]
    found = _itemwise.bind(*(a.reshape(size * inner, *a.shape[2:]) for a in whole), work=work)
    return [a.reshape(size, inner, *a.shape[1:]) for a in found], [0] * len(found)


def _of_some(function: Leaves, leaves: Any, varied: list[int], kept: list[int]) -> Leaves:
    """Some results as a function of some arguments."""

    def partial(*values: jax.Array) -> list:
        found = function(*placed(leaves, varied, values))
        return [found[i] for i in kept]

    return partial


def _jvp(primals: tuple, tangents: tuple, *, work: _Work) -> tuple[list, list]:
    varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    kept = [i for i, a in enumerate(work.results) if is_inexact(a)]

    def forward(function: Leaves) -> Leaves:
        return lambda *leaves: jax.jvp(
            _of_some(function, leaves[: len(primals)], varied, kept),
            [leaves[i] for i in varied],
            list(leaves[len(primals) :]),
        )[1]

    found, linear = _itemwise.bind(*primals, work=work), [work.results[i] for i in kept]
    changes = _itemwise.bind(
        *primals, *(tangents[i] for i in varied), work=work.transformed(forward, linear)
    )
    moved = dict(zip(kept, changes, strict=True))
    zeros = (ad.Zero(jax.typeof(a).to_tangent_aval()) for a in found)
    return found, [moved.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: list, *leaves: Any, work: _Work) -> list:
    varied = [i for i, a in enumerate(leaves) if ad.is_undefined_primal(a)]
    kept = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    given = [ad.zeros_like_aval(a.aval) if i in varied else a for i, a in enumerate(leaves)]

    def backward(function: Leaves) -> Leaves:
        def pull_back(*leaves: jax.Array) -> list:
            linear = _of_some(function, leaves[: len(given)], varied, kept)
            return list(
                jax.vjp(linear, *(leaves[i] for i in varied))[1](list(leaves[len(given) :]))
            )

        return pull_back

    results = [jax.ShapeDtypeStruct(given[i].shape[1:], given[i].dtype) for i in varied]
    found = _itemwise.bind(
        *given, *(cotangents[i] for i in kept), work=work.transformed(backward, results)
    )
    return [found[varied.index(i)] if i in varied else None for i in range(len(leaves))]


def _unused_dropped(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # Newer releases of JAX pass more before it.
    work, kept = equation.params["work"], [i for i, wanted in enumerate(used) if wanted]
    if len(kept) in (0, len(used)) or work.most is None:
        return [bool(kept)] * len(equation.invars), equation if kept else None

    def fewer(function: Leaves) -> Leaves:
        return lambda *leaves: _of_some(function, leaves, [], kept)()

    work = work.transformed(fewer, [work.results[i] for i in kept])
    outputs = [equation.outvars[i] for i in kept]
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params={"work": work})


def _by_rows(arrays: Any) -> list:
    """Or the compiler would copy a whole batch into the layout that suits the work on a part."""
    return [
        with_layout_constraint(a, Layout(tuple(range(a.ndim)))) if is_inexact(a) else a
        for a in arrays
    ]


def _auto_axes(mesh: AbstractMesh, count: int) -> tuple | None:
    """As many as divide the items. The compiler would gather them before any loop over them."""
    axes = []
    for name in mesh.auto_axes:
        if count % mesh.shape[name] == 0:
            axes.append(name)
            count //= mesh.shape[name]
    return tuple(axes) or None


def _lower(context: Any, *values: Any, work: _Work, on_cpu: bool) -> Any:
    first = _by_item(context.avals_in)
    count, mesh, explicit = first.shape[0], first.sharding.mesh, first.sharding.spec[0]
    axes = explicit or _auto_axes(mesh, count)
    function, by_item = numerics(work.on_cpu if on_cpu else work.elsewhere), PartitionSpec(axes)

    def run(*leaves: jax.Array) -> list:
        if work.most is None or count <= work.most:
            return function(*leaves)
        return in_parts(lambda *part: _by_rows(function(*_by_rows(part))), leaves, work.most)

    def split(*leaves: jax.Array) -> list:
        local = functools.partial(_itemwise.bind, work=work)
        local = jax.shard_map(local, mesh=mesh, in_specs=by_item, out_specs=by_item)
        return local(*(jax.reshard(leaves, by_item) if explicit else leaves))

    with jax.enable_x64(work.x64):
        if axes is None:
            bare = [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in context.avals_in]
            with use_abstract_mesh(NO_MESH):
                return mlir.lower_fun(run)(context.replace(avals_in=bare), *values)
        with use_abstract_mesh(mesh):
            return mlir.lower_fun(split)(context, *values)


def _run_now(*leaves: jax.Array, work: _Work) -> list:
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
