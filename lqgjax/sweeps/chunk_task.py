"""The unit of work: one chunk in, its rows out, in this process or on a worker."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa

from ..base.trees import item
from .devices import local_devices
from .functions.users_method import UsersMethod
from .methods import Method
from .own_columns import SHARED, users_rows, with_parameters
from .rows import solved_rows, unread_rows
from .sources import Chunk, sizes_of


class ChunkTask(NamedTuple):
    """A chunk and all that is needed to run it.

    Attributes:
        number: The chunk's place in the sweep, which names its file.
        chunk: The plants, or the recipe for them.
        method: What to run on each plant.
        parameters: By name, a value for each plant of this chunk.
        dtype: The precision to compute in.
        devices: How many local devices to use, or None for all.
    """

    number: int
    chunk: Chunk
    method: Method | UsersMethod
    parameters: dict[str, np.ndarray]
    dtype: np.dtype
    devices: int | None

    def run(self) -> pa.Table:
        """Compute the chunk's rows, with a column for each parameter."""
        with self._precision():
            return with_parameters(self._rows(self.chunk, self.method), self.parameters)

    def part(self, places: np.ndarray) -> "ChunkTask":
        """The task for the plants at these places in the chunk, on all the local devices."""

        def taken(entries: Any) -> Any:
            return None if entries is None else [entries[place] for place in places]

        with self._precision():
            plants = item(jax.device_get(self.chunk.load(self.dtype)), places)
        indices, _, names, remarks, marks = self.chunk
        chunk = Chunk(taken(indices), plants, taken(names), taken(remarks), taken(marks))
        return self._replace(chunk=chunk, parameters=item(self.parameters, places), devices=None)

    def _precision(self) -> contextlib.AbstractContextManager:
        """A context in which JAX's x64 mode is on for float64, and off for float32."""
        # The setting holds for this thread only, so a worker needs no set-up and keeps its own.
        return jax.enable_x64(bool(self.dtype == np.float64))

    def _rows(self, chunk: Chunk, method: Method | UsersMethod) -> pa.Table:
        if chunk.plants is None:
            rows = unread_rows(chunk)
            return rows if isinstance(method, Method) else rows.select(SHARED)
        plants, workers = chunk.load(self.dtype), local_devices(self.devices)
        if isinstance(method, Method):
            return solved_rows(chunk, sizes_of(plants), method.run(plants, workers))
        results = method.run(plants, chunk.marks, self.parameters, workers)
        return users_rows(chunk, sizes_of(plants), results)
