"""The unit of work: one chunk in, its rows out, in this process or on a worker."""

from typing import NamedTuple

import jax
import numpy as np
import pyarrow as pa

from .devices import local_devices
from .methods import Method
from .own_columns import SHARED, users_rows, with_parameters
from .rows import solved_rows, unread_rows
from .sources import Chunk, sizes_of
from .users_method import UsersMethod


class Job(NamedTuple):
    """A chunk and all that is needed to run it."""

    number: int
    chunk: Chunk
    method: Method | UsersMethod
    parameters: dict[str, np.ndarray]
    dtype: np.dtype
    devices: int | None

    def run(self) -> pa.Table:
        """The chunk's rows."""
        # The setting holds for this thread only, so a worker needs no set-up and keeps its own.
        with jax.enable_x64(bool(self.dtype == np.float64)):
            return with_parameters(self._rows(self.chunk, self.method), self.parameters)

    def _rows(self, chunk: Chunk, method: Method | UsersMethod) -> pa.Table:
        if chunk.plants is None:
            rows = unread_rows(chunk)
            return rows if isinstance(method, Method) else rows.select(SHARED)
        plants, on = chunk.load(self.dtype), local_devices(self.devices)
        if isinstance(method, Method):
            return solved_rows(chunk, sizes_of(plants), method.run(plants, on))
        found = method.run(plants, chunk.marks, self.parameters, on)
        return users_rows(chunk, sizes_of(plants), found)
