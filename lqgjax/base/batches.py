"""Length, indexing and iteration over the leading axes of a batch."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from .meshes import on_host
from .trees import is_traced


class Indexed(eqx.Module):
    """A tree whose arrays all begin with the axes ``_batch``. It is indexed as NumPy would.

    It has no ``__iter__``, since pandas would then take one plant for a list. Python loops over it
    by index.
    """

    @property
    def _batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _axes(self) -> tuple[int, ...]:
        """The batch shape. A single item raises `TypeError`, as ``len`` of a number does."""
        if not self._batch:
            raise TypeError(f"This {type(self).__name__} is one item, and not a batch.")
        return self._batch

    def __bool__(self) -> bool:
        # Otherwise Python would ask for the length, which a single item does not have.
        return True

    def __len__(self) -> int:
        return self._axes()[0]

    def __getitem__(self, index: Any) -> Self:
        batch = self._axes()
        if not is_traced(index):
            # JAX would take the nearest item for an index that is out of range. Indexing a dummy
            # array makes NumPy raise IndexError, which is also what ends a loop.
            np.broadcast_to(False, batch)[_parts(index)]
        return jax.tree.map(lambda a: taken(a, index, batch), self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """To NumPy a batch is one object, so that ``np.array([batch, batch])`` has two entries.

        Without this method NumPy would unpack whatever has a length. Only ``np.array(batch)``
        itself gives the items. NumPy asks for a copy there, and never for an entry of a list.
        """
        items = np.empty(self._batch if copy else (), object)
        for index in np.ndindex(items.shape):
            items[index] = self[index] if index else self
        return items


def _parts(index: Any) -> tuple:
    """An index as a tuple, in which any lists have become arrays."""

    def plain(part: Any) -> Any:
        if is_traced(part) or isinstance(part, int | slice | None) or part is ...:
            return part
        # An empty list would become an array of floats, which is no index.
        return np.asarray(part, None if np.size(part) else int)

    return tuple(map(plain, index if isinstance(index, tuple) else (index,)))


def taken(a: Any, index: Any, batch: tuple[int, ...]) -> Any:
    """A leaf's items at an index into the ``batch`` axes. A leaf without those axes is left whole.

    A concrete leaf is indexed in NumPy, which compiles nothing. A JAX array that was committed to a
    single device goes back there.
    """
    if np.shape(a)[: len(batch)] != batch:
        return a
    parts = _parts(index)
    # Add an ellipsis if there is none, and then a full slice for each axis of one item. The index
    # can then reach only the batch axes.
    if all(part is not ... for part in parts):
        parts += (...,)
    parts += (slice(None),) * (a.ndim - len(batch))
    if is_traced((a, index)):
        return jax.numpy.asarray(a)[parts]
    items = np.array(on_host(a)[parts])
    if not isinstance(a, jax.Array):
        return items
    return jax.device_put(items, a.device if a.committed and len(a.devices()) == 1 else None)
