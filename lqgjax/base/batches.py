"""Leading batch axes for the public functions.

Under a transform or a mesh, a batch is `jax.vmap`. Otherwise it is cut into blocks of one size,
which bounds the memory, and threads take those to every core or device.
"""

import functools
import inspect
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import jax
import numpy as np

from .checks import item_name
from .compile import intercepted, is_transformed, on_one_core
from .contexts import Function
from .derivatives import isolated
from .errors import InputError, SolverError
from .hurry import failures
from .periods import for_any_period
from .status import Status, precision_advice
from .trees import is_traced, item

Shape = tuple[int, ...]

# A block on a CPU has about this many entries in its largest argument.
_ENTRIES = 2**17
_ACCELERATOR_FACTOR = 16


def core_count() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def batched(
    *, memory: int = 1, allowed: Status | tuple = Status.OK, **ranks: int
) -> Callable[[Function], Function]:
    """Let a function of single items take batches, which broadcast.

    Args:
        memory: A factor by which to shrink the blocks, for a function that needs much of it.
        allowed: Any statuses that ``throw`` does not raise.
        **ranks: The arguments that are arrays, with the number of axes in one item. Systems say
            what their batch is themselves.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        single = _isolating(for_any_period(_explaining(function, signature)))

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            given = dict(zip(signature.parameters, args, strict=False)) | kwargs
            shapes = {name: _batch_of(value, ranks.get(name)) for name, value in given.items()}
            shapes = {name: shape for name, shape in shapes.items() if shape}
            if not shapes:
                return single(*args, **kwargs)
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            batch = _Batch(single, dict(bound.arguments), shapes)
            result = batch.by_vmap() if is_transformed(given) else batch.in_blocks(memory)
            if batch.arguments.get("throw") and not is_traced(result):
                batch.require(result, allowed)
            return result

        return cast(Function, dispatch)

    return decorate


def _explaining(function: Callable, signature: inspect.Signature) -> Callable:
    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except SolverError as error:
            error.args = (explained(error, signature.bind(*args, **kwargs).arguments),)
            raise

    return run


def explained(error: SolverError, arguments: dict[str, Any]) -> str:
    """An error's message, with what the arguments of the call show of its cause."""
    text, plant, k = str(error), arguments.get("plant"), arguments.get("k", arguments.get("k0"))
    if error.status is None or "float32" in text:
        return text
    status = Status(error.status)
    fault = getattr(plant, "_fault", None)
    if fault and text == status.message and not is_traced((plant, k)):
        text = fault(status, k)
    first = jax.tree.leaves(next(iter(arguments.values())))[0]
    return text + precision_advice(status, getattr(first, "dtype", None))


def _isolating(function: Callable) -> Callable:
    """Under a transform, a failed item must not spoil the derivatives of the others."""

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        traced = [i for i, a in enumerate(leaves) if isinstance(a, jax.core.Tracer)]
        # A function, such as an optimizer, may close over tracers, which a derivative rule cannot.
        if not any(_may_vary(leaves[i]) for i in traced) or any(map(inspect.isroutine, leaves)):
            return function(*args, **kwargs)

        def of_traced(values: list) -> Any:
            given = dict(enumerate(leaves)) | dict(zip(traced, values, strict=True))
            args, kwargs = jax.tree.unflatten(structure, given.values())
            return function(*args, **kwargs)

        # JAX's derivative rules reject a NumPy array under vmap, unless jit has seen it.
        given = (leaves[i] if _may_vary(leaves[i]) else _as_is(leaves[i]) for i in traced)
        return isolated(of_traced, list(given))

    return run


_as_is = jax.jit(lambda a: a.copy())


def _may_vary(a: Any) -> bool:
    """False for concrete numbers under vmap alone, of which no derivative can be asked."""
    while hasattr(a, "batch_dim"):
        a = a.val
    return isinstance(a, jax.core.Tracer)


def _batch_of(value: Any, rank: int | None) -> Shape:
    if hasattr(value, "_batch"):
        return value._batch
    # In place of a number, a list could as well be meant as one for each signal.
    if rank is None or (rank == 0 and not hasattr(value, "shape")):
        return ()
    try:
        shape = _as_array(value).shape
    except (ValueError, TypeError):  # The function says what is wrong with it.
        return ()
    rank += getattr(value, "dtype", None) == np.uint32  # A random key of the old kind.
    return tuple(shape[: max(len(shape) - rank, 0)])


def _as_array(value: Any) -> Any:
    if hasattr(value, "_batch") or isinstance(value, jax.Array):
        return value
    array = jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError("It is not an array of numbers.")
    return array


class _Batch:
    """One call. ``shapes`` has the batch of each argument that has one."""

    def __init__(
        self, function: Callable, arguments: dict[str, Any], shapes: dict[str, Shape]
    ) -> None:
        self.function, self.arguments, self.shapes = function, arguments, shapes
        self.mapped = {name: _as_array(arguments[name]) for name in shapes}
        try:
            self.shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise InputError(f"The batch axes do not broadcast: {listed}.") from None
        if 0 in self.shape:
            raise InputError(f"The batch is empty: it has the shape {self.shape}.")

    def _one(self, mapped: dict[str, Any]) -> Any:
        return self.function(**(self.arguments | mapped))

    def by_vmap(self) -> Any:
        """One vmap for each axis, which leaves any sharding as it is."""
        run, mapped = self._one, dict(self.mapped)
        for axis in range(1, len(self.shape) + 1):
            axes: dict[str, int | None] = dict.fromkeys(mapped)
            for name, shape in self.shapes.items():
                if axis <= len(shape) and shape[-axis] == self.shape[-axis]:
                    axes[name] = 0
                elif axis <= len(shape):
                    squeeze = functools.partial(jax.numpy.squeeze, axis=len(shape) - axis)
                    mapped[name] = jax.tree.map(squeeze, mapped[name])
            run = jax.vmap(run, (axes,))
        return run(mapped)

    def _on_host(self) -> dict[str, Any]:
        def on_host(a: Any) -> Any:
            return a if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key) else np.asarray(a)

        return jax.tree.map(on_host, self.mapped)

    def _rows(self, mapped: dict[str, Any], first: int, count: int) -> dict[str, Any]:
        """Some items of the flattened batch. The last one fills any places past its end."""
        if (
            all(shape == self.shape[:1] for shape in self.shapes.values())
            and first + count <= self.shape[0]
        ):
            return item(mapped, slice(first, first + count))
        rows = np.minimum(first + np.arange(count), math.prod(self.shape) - 1)
        index = np.unravel_index(rows, self.shape)
        return {
            name: item(
                mapped[name],
                tuple(i % size for i, size in zip(index[-len(shape) :], shape, strict=True)),
            )
            for name, shape in self.shapes.items()
        }

    def in_blocks(self, memory: int) -> Any:
        """On all the cores of a CPU, or all the devices of the platform that the arrays are on."""
        arrays = [a for a in jax.tree.leaves(self.arguments) if isinstance(a, jax.Array)]
        home = next(iter((arrays[0] if arrays else jax.device_put(0)).devices()))
        on_cpu = home.platform == "cpu"
        devices = [home] * core_count() if on_cpu else jax.local_devices(backend=home.platform)
        host, total = self._on_host(), math.prod(self.shape)
        entries = max(a[0].size for a in jax.tree.leaves(self._rows(host, 0, 1)))
        most = _ENTRIES * (1 if on_cpu else _ACCELERATOR_FACTOR) // (memory * max(entries, 16))
        size, x64 = _block_size(total, max(most, 1), len(devices)), jax.enable_x64.value
        handler = on_one_core() if on_cpu else None

        def run(first: int) -> Any:
            device = devices[first // size % len(devices)]
            with jax.enable_x64(x64), jax.default_device(device), intercepted(handler):
                block = jax.device_put(self._rows(host, first, size))
                return jax.tree.map(np.asarray, jax.vmap(self._one)(block))

        pool = ThreadPoolExecutor(len(devices))
        try:
            blocks = list(pool.map(run, range(0, total, size)))
        finally:
            pool.shutdown(cancel_futures=True)

        def join(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts)[:total].reshape(*self.shape, *parts[0].shape[1:])

        with jax.default_device(home):
            return jax.device_put(jax.tree.map(join, *blocks))

    def require(self, result: Any, allowed: Status | tuple) -> None:
        """Raise the error of the first item that failed. It holds the whole result."""
        failed = failures(result, len(self.shape))
        if hasattr(result, "status"):
            failed &= ~np.isin(result.status, allowed)
        if not failed.any():
            return
        others = f" {failed.sum()} of {failed.size} items failed; throw=False returns them all."
        name = f"Item {item_name(failed)}"
        first = item(self._rows(self._on_host(), int(failed.argmax()), 1), 0)
        try:
            status = Status.ILL_CONDITIONED
            if hasattr(result, "status"):
                status = Status(np.asarray(result.status)[failed][0])
            else:
                self._one(first)
            error = SolverError(status.message, status)
            raise SolverError(explained(error, self.arguments | first), status)
        except SolverError as error:
            raise SolverError(f"{name}: {error}{others}", error.status, result) from None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _block_size(total: int, most: int, workers: int) -> int:
    """An equal share for each worker, rounded up so that batches of like size share a program."""
    size = -(-total // (workers * -(-total // (workers * most))))
    unit = 1 << max(size.bit_length() - 4, 0)
    return -(-size // unit) * unit
