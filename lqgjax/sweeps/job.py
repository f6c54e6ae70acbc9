"""The unit of work: one chunk in, its rows out, in this process or on a worker."""

from typing import NamedTuple

import jax
import numpy as np
import pyarrow as pa

from .devices import local_devices
from .methods import Method
from .rows import solved_rows, unread_rows
from .sources import Chunk, sizes_of


class Job(NamedTuple):
    """A chunk and all that is needed to run it."""

    number: int
    chunk: Chunk
    method: Method
    dtype: np.dtype
    devices: int | None

    def run(self) -> pa.Table:
        """The chunk's rows."""
        chunk = self.chunk
        if chunk.plants is None:
            return unread_rows(chunk)
        # The setting holds for this thread only, so a worker needs no set-up and keeps its own.
        with jax.enable_x64(bool(self.dtype == np.float64)):
            plants = chunk.load(self.dtype)
            outcome = self.method.run(plants, local_devices(self.devices))
        return solved_rows(chunk, sizes_of(plants), outcome)
