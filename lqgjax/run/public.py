"""Leading batch axes for the public functions.

A public function is written for one item, and `batched` runs a batch as `jax.vmap` of it. If the
batch is concrete, its axes are first folded into one. Each compiled function that the call reaches
then finds concrete arrays under a single vmap, and runs them as a job (`jobs.py`).

Under a vmap a status is a tracer, so the function cannot raise for an item that failed. The batch's
error is raised here, afterwards.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from ..base.checks import item_name
from ..base.derivatives import isolating
from ..base.errors import InputError, SolverError
from ..base.jax_insides import as_mapped
from ..base.jax_modes import in_any_mode
from ..base.meshes import on_host
from ..base.numerics import Function
from ..base.periods import for_any_period
from ..base.status import Status, precision_advice
from ..base.trees import is_key, is_traced, known_values
from . import device_rows
from .fallback import failures
from .jobs import Workers, is_transformed
from .placement import default_device, is_accelerator, where_committed
from .scratch import COPIES, bounded

Shape = tuple[int, ...]


def batched(
    *, allowed: Status | tuple = Status.OK, copies: int = COPIES, **ranks: int
) -> Callable[[Function], Function]:
    """Let a function of single items take batches, which broadcast.

    Args:
        allowed: Any statuses that ``throw`` does not raise.
        copies: The scratch memory of one item, in copies of its arguments. See `scratch.py`.
        **ranks: The arguments that are arrays, with the number of axes in one item. Systems say
            what their batch is themselves.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        # From the inside out: add the cause to an error, bound the scratch memory, turn sample
        # times into leaves, and keep a failed item's derivative from the others.
        single = isolating(for_any_period(bounded(_explaining(function, signature), copies)))

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            arguments = dict(zip(signature.parameters, args, strict=False)) | kwargs
            shapes = {
                name: _batch_of(name, value, ranks.get(name)) for name, value in arguments.items()
            }
            shapes = {name: shape for name, shape in shapes.items() if shape}
            if not shapes:
                result = single(*args, **kwargs)
                # A function that has the parameter `throw` is taken to throw by default.
                if arguments.get("throw", "throw" in signature.parameters):
                    _note_failures(result, allowed)
                return result
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            batch = _Batch(single, dict(bound.arguments), shapes)
            result = batch.by_vmap() if is_transformed(arguments) else batch.as_job()
            if batch.arguments.get("throw") and not is_traced(result):
                batch.require(result, allowed)
            return result

        return cast(Function, where_committed(in_any_mode(dispatch)))

    return decorate


def _note_failures(result: Any, allowed: Status | tuple) -> None:
    """Record which items would have raised, if the vmap around this call has asked for that.

    A sweep runs a user's function under its own vmap, where nothing raises. It asks by giving that
    vmap, as the ``axis_name``, a `Workers` with a list of ``failures``. The name is used because a
    tracer carries it here through the user's code. A result with no status is judged by whether its
    first leaf is finite.
    """
    has_status = hasattr(result, "status")
    evidence = result.status if has_status else jax.tree.leaves(result)[0]
    mapped = as_mapped(evidence)
    if mapped is None or not isinstance(mapped.name, Workers) or mapped.name.failures is None:
        return
    if (values := known_values(evidence)) is None or mapped.axis is None:
        return
    values = np.moveaxis(values, mapped.axis, 0)
    fine = np.isin(values, (Status.OK, *np.ravel(allowed))) if has_status else np.isfinite(values)
    mapped.name.failures.append(~fine)


def _explaining(function: Callable, signature: inspect.Signature) -> Callable:
    """The function, with the message of any `SolverError` replaced by that of `explained`."""

    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except SolverError as error:
            error.args = (explained(error, signature.bind(*args, **kwargs).arguments),)
            raise

    return run


def explained(error: SolverError, arguments: dict[str, Any]) -> str:
    """An error's message, with what the arguments of the call show of its cause.

    A plant's ``_fault`` replaces the general message of a status with one about this plant and
    controller, such as the mode at fault. Advice to use float64 is added where that could help.
    """
    text, plant, k = str(error), arguments.get("plant"), arguments.get("k", arguments.get("k0"))
    # A message that names float32 has its advice already, perhaps from an inner public call.
    if error.status is None or "float32" in text:
        return text
    status = Status(error.status)
    fault = getattr(plant, "_fault", None)
    if fault and text == status.message and not is_traced((plant, k)):
        text = fault(status, k)
    first_array = jax.tree.leaves(next(iter(arguments.values())))[0]
    return text + precision_advice(status, getattr(first_array, "dtype", None))


def _batch_of(name: str, value: Any, rank: int | None) -> Shape:
    """The batch shape of an argument, which is () if it is one item or cannot be a batch.

    A system knows its own. For an array it is the axes before the last ``rank``, which are one
    item's. A rank of None marks an argument that is not an array.
    """
    if hasattr(value, "_batch"):
        return value._batch
    # Where one item is a number, only an array is a batch. A list there could as well be meant as
    # one number for each signal.
    if rank is None or (rank == 0 and not hasattr(value, "shape")):
        return ()
    try:
        shape = _as_array(value).shape
    except (ValueError, TypeError):  # The function says what is wrong with it.
        return ()
    # A random key of the old kind is a pair of uint32, so it has one axis more than a new key.
    if name == "key" and getattr(value, "dtype", None) == np.uint32:
        rank += 1
    return tuple(shape[: max(len(shape) - rank, 0)])


def _as_array(value: Any) -> Any:
    """An argument in a form that vmap can map: a system as it is, and a nested list as an array."""
    if hasattr(value, "_batch") or isinstance(value, jax.Array):
        return value
    array = jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError("It is not an array of numbers.")
    return array


class _Batch:
    """One call of a public function on a batch.

    Attributes:
        function: The function of one item.
        arguments: All the arguments by name, with the defaults.
        shapes: The batch shape of each argument that has one.
        mapped: Those arguments, as arrays or systems.
        shape: The batch shape of the result, to which all of ``shapes`` broadcast.
    """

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
        """The result for one item, which has these values of the mapped arguments."""
        return self.function(**(self.arguments | mapped))

    def by_vmap(self) -> Any:
        """The result under a transform or a mesh, by one vmap for each axis of the batch.

        No axes are merged, so any sharding stays as it is.
        """
        run, mapped = self._one, dict(self.mapped)
        # Axes count from the end, as in broadcasting, so the last one has the innermost vmap. An
        # argument is shared along an axis that it lacks, or on which it has only one item.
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

    def as_job(self) -> Any:
        """The result for concrete arguments, by one vmap along a single axis of all the items.

        A job cannot start under nested vmaps, so the batch is flattened and the result is reshaped.
        """
        if all(shape == self.shape[:1] for shape in self.shapes.values()):
            return jax.vmap(self._one)(self.mapped)
        count = math.prod(self.shape)
        flat = {}
        for name, shape in self.shapes.items():
            spread = _with_batch("broadcast", self.mapped[name], len(shape), self.shape)
            flat[name] = _with_batch("reshape", spread, len(self.shape), (count,))
        result = jax.vmap(self._one)(jax.device_put(flat))
        return jax.device_put(_with_batch("reshape", result, 1, self.shape))

    def _item(self, index: tuple) -> dict[str, Any]:
        """The arguments of one item of the batch, on the host."""

        def of_item(a: Any, batch: Shape) -> Any:
            # An argument may lack the first axes of the batch, or have one item along any.
            place = tuple(i % size for i, size in zip(index[-len(batch) :], batch, strict=True))
            return a[place] if is_key(a) else on_host(a)[place]

        return {
            name: jax.tree.map(functools.partial(of_item, batch=batch), self.mapped[name])
            for name, batch in self.shapes.items()
        }

    def require(self, result: Any, allowed: Status | tuple) -> None:
        """Raise the error of the first item that failed. A `SolverError` holds the whole result."""
        failed = failures(result, len(self.shape))
        if hasattr(result, "status"):
            failed &= ~np.isin(on_host(result.status), allowed)
        if not failed.any():
            return
        tally = f" {failed.sum()} of {failed.size} items failed; throw=False returns them all."
        name = f"Item {item_name(failed)}"
        failed_item = self._item(np.unravel_index(failed.argmax(), self.shape))
        try:
            status = Status.ILL_CONDITIONED
            if hasattr(result, "status"):
                status = Status(on_host(result.status)[failed][0])
            else:
                # With no status to go by, run the item alone, so that it raises its own error. If
                # it does not, it is reported as ill-conditioned.
                self._one(failed_item)
            error = SolverError(status.message, status)
            raise SolverError(explained(error, self.arguments | failed_item), status)
        except SolverError as error:
            raise SolverError(f"{name}: {error}{tally}", error.status, result) from None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _with_batch(operation: str, tree: Any, axes: int, batch: Shape) -> Any:
    """The tree with the first ``axes`` axes of each leaf changed to the shape ``batch``.

    The ``operation`` is "broadcast" or "reshape". On a CPU, NumPy does it, which compiles nothing.
    Arrays on an accelerator should stay there, and NumPy has no dtype for random keys, so those go
    to the program of that name in `device_rows.py`.
    """
    leaves, structure = jax.tree.flatten(tree)
    shapes, device = tuple(batch + a.shape[axes:] for a in leaves), default_device()
    if all(a.shape == shape for a, shape in zip(leaves, shapes, strict=True)):
        return tree
    if is_accelerator(device) or any(map(is_key, leaves)):
        changed = getattr(device_rows, operation)(device, arrays=leaves, shapes=shapes)
    else:
        change = np.broadcast_to if operation == "broadcast" else np.reshape
        changed = [change(np.asarray(a), shape) for a, shape in zip(leaves, shapes, strict=True)]
    return jax.tree.unflatten(structure, changed)
