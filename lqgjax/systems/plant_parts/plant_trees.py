"""How JAX takes a plant apart, so that plants of different origins can be stacked.

A plant's `Origin` has to be part of its tree structure. Otherwise `jax.jit` would reuse the trace
of a plain plant for one with a G, and `replace` would mean the wrong thing in it. Yet
`jax.tree.map` has to accept such plants together, since their ten matrices mean the same.

The two make different requests. jit compares two finished structures. A tree map finishes only
the structure of its first tree, and holds each other tree against it, comparing a node's static
data *before* it reads that node's children. So static data whose children are still unread belongs
to a tree that is being matched, and may have any origin. The structure notes each origin that it
meets in this way, and the plant that the map builds has their `Mixture`.

If JAX ever reads the children first, such a map is refused. It cannot become wrong.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax

from ..origins import Origin, mixed


class _StaticData:
    """What one flattening of a plant leaves in the tree structure.

    Attributes:
        fields: The values of the static fields, apart from the origin.
        origin: The plant's origin.
        met: The origins of the plants that a tree map has matched with this one.
        is_finished: Whether JAX has read the plant's children.
    """

    def __init__(self, fields: tuple, origin: Origin | None) -> None:
        self.fields, self.origin, self.is_finished = fields, origin, False
        self.met: frozenset[Origin | None] = frozenset()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _StaticData) or self.fields != other.fields:
            return False
        if self.origin == other.origin:
            return True
        is_matching = self.is_finished and not other.is_finished
        if is_matching:
            self.met |= {other.origin}
        return is_matching

    def __hash__(self) -> int:
        return hash(self.fields)

    def __repr__(self) -> str:
        """JAX prints this where structures differ, as between the branches of `jax.lax.cond`."""
        if self.origin is None:
            return repr(self.fields)
        return f"{self.fields} with {self.origin}, which plant.replace(G=None) removes"


class _Children(tuple):
    """A plant's children, which tell its static data when the first of them is read."""

    static: _StaticData

    def __iter__(self) -> Iterator:
        self.static.is_finished = True
        yield from super().__iter__()


@functools.cache
def _field_names(kind: type) -> tuple[tuple[str, ...], tuple[str, ...], bool]:
    """The names of the children and of the other static fields, and whether origin is a field."""
    fields = dataclasses.fields(kind)
    children = tuple(field.name for field in fields if not field.metadata.get("static"))
    static = [field.name for field in fields if field.name not in children]
    return children, tuple(name for name in static if name != "origin"), "origin" in static


def _flatten(plant: Any, with_keys: bool = False) -> tuple[_Children, _StaticData]:
    kind: type = type(plant)
    child_names, static_names, _ = _field_names(kind)
    held = vars(plant)
    values: Iterable = map(held.get, child_names)
    if with_keys:
        values = zip(map(jax.tree_util.GetAttrKey, child_names), values, strict=True)
    children = _Children(values)
    children.static = _StaticData(tuple(map(held.get, static_names)), held.get("origin"))
    return children, children.static


def _unflatten(kind: type, static: _StaticData, children: Iterable) -> Any:
    child_names, static_names, origin_is_field = _field_names(kind)
    plant: Any = object.__new__(kind)
    held = vars(plant)
    held.update(zip(child_names, children, strict=True))
    held.update(zip(static_names, static.fields, strict=True))
    origin = mixed([static.origin, *static.met]) if static.met else static.origin
    if origin_is_field or origin is not None:
        held["origin"] = origin
    return plant


def stackable(name: str, bases: tuple, namespace: dict[str, Any]) -> type:
    """As a ``metaclass``, make an Equinox module that JAX takes apart with the functions above.

    Equinox registers every module with JAX as the last step of making its class, and JAX allows one
    registration. So ours is made first, by a hook that Python calls as soon as the class exists,
    and JAX's refusal of the second is expected. Users' subclasses are ordinary modules.
    """
    made: list[type] = []

    class Registration:
        def __set_name__(self, kind: type, attribute: str) -> None:
            delattr(kind, attribute)
            with_keys = functools.partial(_flatten, with_keys=True)
            unflatten = functools.partial(_unflatten, kind)
            jax.tree_util.register_pytree_with_keys(kind, with_keys, unflatten, _flatten)
            made.append(kind)

    metaclass: Any = type(eqx.Module)
    try:
        return metaclass(name, bases, namespace | {"_registration": Registration()})
    except ValueError:
        if not (made and "__dataclass_fields__" in vars(made[0])):
            raise
        return made[0]
