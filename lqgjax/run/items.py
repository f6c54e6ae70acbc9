"""The items of a job, in the three ways in which they can be held, with the same methods for each.

- `OneItem` is a single problem. Its arrays have no leading axis, and stay on its device.
- `HostItems` is a batch on a CPU. Its arrays are NumPy's, with a row for each item. Each stage cuts
  them into blocks of the size that suits it, and shares the blocks among threads.
- `DeviceItems` is one block of a batch on an accelerator. Its arrays stay there, with the same
  number of rows at every stage. The rows after the last item are padding.

``start`` begins to compile a stage. ``spread`` gives an array that the items share a row for each.
``subset``, ``take`` and ``put`` are how `fallback` runs a function on some of the items.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import device_rows
from .blocks import on_threads
from .executables import Call, Notice, Program, program_of

# The items that fail a quick method run in a block of the first of these sizes that holds them.
# They are far apart, since each size compiles the thorough method again.
_RARE_ROWS = (64, 512, 4096, 32768)
# The last rounds of a large block have few items left, and run in a block this many times smaller.
# Below the least size a program's time goes to launching its kernels, so that would save nothing.
_TAIL_FACTOR, _LEAST_ROWS_WITH_TAIL = 32, 8192


class Stage(NamedTuple):
    """A program that may still be compiling, and what runs it on the arrays of all the items."""

    program: Program
    run: Callable[[list], list]


class OneItem(NamedTuple):
    """A single problem on any device."""

    device: Any

    def start(self, call: Call, block: int, notice: Notice) -> Stage:
        """The stage that makes this call. One item has no use for the size of a block."""
        program = program_of(call, notice)
        return Stage(program, lambda arrays: program.executable.result()(*arrays))

    def spread(self, a: Any) -> Any:
        """The array as it is, since one item has no rows."""
        return a


class HostItems(NamedTuple):
    """A batch of ``total`` items in NumPy arrays, and a CPU device for each of its threads."""

    devices: tuple
    total: int

    @property
    def device(self) -> Any:
        """The device of the first thread."""
        return self.devices[0]

    def start(self, call: Call, block: int, notice: Notice) -> Stage:
        """The stage that makes this call on blocks of this size. A block of one is a bare item."""
        mapped = [leaf.batched for leaf in call.types]
        if block > 1:
            call = call._replace(size=block)
        else:
            call = call._replace(types=tuple(leaf._replace(batched=False) for leaf in call.types))
        programs = {
            device: program_of(call._replace(device=device), notice)
            for device in dict.fromkeys(self.devices)
        }
        first = programs[self.device]

        def run(arrays: list) -> list:
            workers = [programs[device].executable.result() for device in self.devices]
            results = [np.empty((self.total, *leaf.shape), leaf.dtype) for leaf in first.types]
            on_threads(workers, arrays, mapped, call.size, results)
            return results

        return Stage(first, run)

    def spread(self, a: Any) -> Any:
        """A view of the array with a row for each item."""
        return np.broadcast_to(a, (self.total, *np.shape(a)))

    def subset(self, count: int, rare: bool) -> "HostItems":
        """How ``count`` of these items are held. On a CPU, ``rare`` makes no difference."""
        return self._replace(total=count)

    def take(self, arrays: list, rows: np.ndarray, part: "HostItems") -> list:
        """The arrays of the subset ``part``, which is the items in these rows."""
        return [a[rows] for a in arrays]

    def put(self, arrays: list, rows: np.ndarray, values: list, part: "HostItems") -> list:
        """Copies of the arrays, with the subset's values in its rows."""
        copies = [np.array(a) for a in arrays]
        for copy, new in zip(copies, values, strict=True):
            copy[rows] = new
        return copies


class DeviceItems(NamedTuple):
    """A block of ``total`` items in arrays on an accelerator, which have ``rows`` rows."""

    device: Any
    total: int
    rows: int

    def start(self, call: Call, block: int, notice: Notice) -> Stage:
        """The stage that makes this call on all the rows at once, or in turn for a block of one."""
        program = program_of(call._replace(size=self.rows, in_turn=block == 1), notice)
        count = [np.int32(self.total)] if block == 1 else []
        return Stage(program, lambda arrays: program.executable.result()(*arrays, *count))

    def spread(self, a: Any) -> Any:
        """The array, repeated in every row."""
        shapes = ((self.rows, *np.shape(a)),)
        return device_rows.broadcast(self.device, arrays=[a], shapes=shapes)[0]

    def subset(self, count: int, rare: bool) -> "DeviceItems":
        """How ``count`` of these items are held. Work that is ``rare`` has programs of its own.

        Other work keeps the size of this block if it can, and with it the programs that it has.
        """
        sizes: tuple[int, ...] = ()
        if rare:
            sizes = _RARE_ROWS
        elif self.rows >= _LEAST_ROWS_WITH_TAIL:
            sizes = (self.rows // _TAIL_FACTOR,)
        rows = min([self.rows, *(size for size in sizes if size >= count)])
        return self._replace(total=count, rows=rows)

    def take(self, arrays: list, rows: np.ndarray, part: "DeviceItems") -> list:
        """The arrays of the subset ``part``, which is the items in these rows."""
        return device_rows.take_rows(self.device, arrays=arrays, rows=part.padded(rows, rows[-1]))

    def put(self, arrays: list, rows: np.ndarray, values: list, part: "DeviceItems") -> list:
        """Copies of the arrays, with the subset's values in its rows."""
        rows = part.padded(rows, self.rows)  # The padding's row is past the end, and is left out.
        return device_rows.replace_rows(self.device, arrays=arrays, rows=rows, values=values)

    def padded(self, rows: np.ndarray, filler: int) -> np.ndarray:
        """The row of each item in some other array, and then the filler for each row of padding."""
        return np.pad(rows, (0, self.rows - len(rows)), constant_values=filler).astype(np.int32)


Items = OneItem | HostItems | DeviceItems
