"""A user's module as a tree of arrays."""

from typing import Any

import equinox as eqx
import jax

from .periods import is_period


class Parts(eqx.Module):
    """A user's module, taken apart so that it can pass through a transform.

    Each of the first three fields has a place for every leaf, with None where another has the leaf.

    Attributes:
        tuned: The floating-point arrays.
        held: The other arrays, and any sample time. They are not tuned.
        rest: The leaves that are not arrays, such as functions and Python numbers. They are static.
        layout: The module's tree structure.
    """

    tuned: list
    held: list
    rest: tuple = eqx.field(static=True)
    layout: Any = eqx.field(static=True)

    @classmethod
    def of(cls, module: eqx.Module) -> "Parts":
        """Take a module apart. Its floating-point arrays are tuned, except for a sample time."""
        leaves, layout = jax.tree.flatten(module, is_leaf=is_period)
        tuned, rest = eqx.partition(leaves, eqx.is_inexact_array, is_leaf=is_period)
        held, rest = eqx.partition(
            rest, lambda a: eqx.is_array(a) or is_period(a), is_leaf=is_period
        )
        return cls(tuned, held, tuple(rest), layout)

    def whole(self) -> Any:
        """The module, put together again."""
        leaves = eqx.combine(self.tuned, self.held, list(self.rest), is_leaf=is_period)
        return jax.tree.unflatten(self.layout, leaves)
