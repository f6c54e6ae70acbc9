"""A batch on accelerators: it is cut into blocks once, and each block is a job of its own.

A block stays on its device through every stage. The host reads only the flags that say which items
need more work. Most batches are one block, and only one that would need too much scratch memory, or
a sweep over several devices, is more.
"""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from . import device_rows
from .items import DeviceItems
from .placement import moved
from .scratch import COPIES, most_items
from .threads import in_background, with_present_settings

# With more rows than this, every kernel is long beside the time to launch it. So a larger block
# would be no quicker, and all larger batches can share one set of programs.
_MOST_ROWS = 2**17


def _block_sizes() -> list[int]:
    """The sizes 1, 2, 3, 4, 6, 8, 12 and so on: the powers of two, and three times each."""
    sizes = {factor << power for factor in (1, 3) for power in range(_MOST_ROWS.bit_length())}
    return sorted(size for size in sizes if size <= _MOST_ROWS)


def block_rows(count: int, devices: int, most: int) -> int:
    """The rows of each block for ``count`` items, if memory allows ``most`` items in a block.

    The sizes are few, so that batches of about one length share their programs. From 2 on, each is
    at most half as large again as the one before, so padding adds less than half of the batch.
    """
    largest = max(size for size in _block_sizes() if size <= most)
    blocks = max(-(-count // largest), devices)
    return min(size for size in _block_sizes() if size * blocks >= count)


def run_in_blocks(
    run_block: Callable[[DeviceItems, list], list],
    arrays: list,
    mapped: list[bool],
    devices: tuple,
    home: Any,
) -> list:
    """The results of ``run_block`` for a whole batch, as arrays on the device ``home``.

    The ``mapped`` arrays have a row for each item, and the items share the others. ``run_block``
    takes a block's `DeviceItems` and arrays. The blocks go to the ``devices`` in turn.
    """
    count = next(len(a) for a, own in zip(arrays, mapped, strict=True) if own)
    one_item = [
        jax.ShapeDtypeStruct(a.shape[1:], a.dtype)
        for a, own in zip(arrays, mapped, strict=True)
        if own
    ]
    shared = [jax.typeof(a) for a, own in zip(arrays, mapped, strict=True) if not own]
    most = most_items(one_item + shared, COPIES)
    rows = block_rows(count, len(devices), most)

    def one_block(first: int, device: Any) -> tuple[DeviceItems, np.ndarray, list]:
        """Run a block. Returns its items, their rows in the batch, and its results at home."""
        own = np.arange(first, min(first + rows, count))
        items = DeviceItems(device, len(own), rows)
        block = arrays if rows == count else _rows_of(arrays, mapped, items, own, home)
        outputs = run_block(items, moved(block, device))
        return items, own, outputs if device == home else jax.device_put(outputs, home)

    results: list = []
    for items, own, outputs in _on_each_device(one_block, range(0, count, rows), devices):
        if rows == count:
            results = outputs
        elif not results:
            # This trims a block that is too long, and makes room for any blocks that follow.
            filled = np.minimum(np.arange(count, dtype=np.int32), rows - 1)
            results = device_rows.take_rows(home, arrays=outputs, rows=filled)
        else:
            places = items.padded(own, count)  # The padding's row is past the end, and is left out.
            results = device_rows.overwrite_rows(home, arrays=results, rows=places, values=outputs)
    return results


def _rows_of(
    arrays: list, mapped: list[bool], items: DeviceItems, own: np.ndarray, home: Any
) -> list:
    """The arguments of the block whose items are the rows ``own`` of the batch.

    The padding repeats the last item, and so takes no longer to solve than the items do.
    """
    rows, block = items.padded(own, own[-1]), list(arrays)
    on_device = [i for i, a in enumerate(arrays) if mapped[i] and isinstance(a, jax.Array)]
    if on_device:
        taken = device_rows.take_rows(home, arrays=[arrays[i] for i in on_device], rows=rows)
        for i, a in zip(on_device, taken, strict=True):
            block[i] = a
    for i, a in enumerate(arrays):
        if mapped[i] and i not in on_device:  # NumPy's arrays are sent a block at a time.
            block[i] = a[rows]
    return block


def _on_each_device(function: Callable, firsts: range, devices: tuple) -> Iterator:
    """``function(first, device)`` for each block's first row, in order, on all devices at once.

    Each device needs a thread, since the host waits for a block's flags between its stages.
    """
    elsewhere = functools.partial(in_background, with_present_settings(function))
    for start in range(0, len(firsts), len(devices)):
        ours, *theirs = zip(firsts[start:], devices, strict=False)
        others = [elsewhere(*task) for task in theirs]
        try:
            yield function(*ours)
        finally:
            wait(others)
        yield from (other.result() for other in others)
