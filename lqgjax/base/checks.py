"""Checks at the boundary. Shapes are always checked; values are when they are concrete.

A check takes the ``name`` by which the caller knows an argument, and raises an `InputError` that
uses it. Most return the argument in a standard form. A ``why`` is added to the message about a
wrong shape, to say where the size comes from.
"""

import functools
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError
from .meshes import on_host, place_like
from .powers import CANCELLED, COARSE, DATA
from .trees import array_module, is_inexact, is_traced

# A NumPy array, or a JAX tracer under a transform.
Matrix = Any


@functools.cache
def _warn_that_x64_is_off() -> None:
    """Warn that float64 data loses digits. The cache makes that happen once in a process."""
    warnings.warn(
        "lqgjax was given float64 data, but JAX will compute in float32. For full accuracy, "
        'start your program with: jax.config.update("jax_enable_x64", True)',
        stacklevel=4,
    )


def working_dtype(*values: Any) -> np.dtype:
    """The float type to compute in: float32 if no float array is wider, and else JAX's widest.

    Lists, Python numbers and integer arrays have no say. If there is nothing else, it is JAX's
    widest.
    """
    dtypes = [a.dtype for a in values if is_inexact(a) and not getattr(a, "weak_type", False)]
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if dtypes and all(jnp.finfo(dtype).bits <= 32 for dtype in dtypes):
        return np.dtype(np.float32)
    if dtypes and widest != np.float64:
        _warn_that_x64_is_off()
    return widest


def in_available_precision(tree: Any) -> Any:
    """The tree, with JAX arrays of 64 bits cut to 32 if x64 has ended since they were made.

    JAX itself does that to NumPy arrays, but passes its own on, and a program would then mix both.
    """

    def is_too_wide(a: Any) -> bool:
        return isinstance(a, jax.Array) and a.dtype in (np.float64, np.complex128)

    def narrowed(a: Any) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(a.dtype)
        return a.astype(dtype) if is_traced(a) else jnp.asarray(np.asarray(a, dtype))

    if jax.enable_x64.value or not any(map(is_too_wide, jax.tree.leaves(tree))):
        return tree
    _warn_that_x64_is_off()
    return jax.tree.map(lambda a: narrowed(a) if is_too_wide(a) else a, tree)


def real_or_complex_dtype(*values: Any) -> np.dtype:
    """`working_dtype`, or its complex form if any entry is complex."""
    dtype = working_dtype(*values)
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves(values)))
    return np.result_type(dtype, np.complex64) if is_complex else dtype


def real_array(name: str, value: Any, dtype: np.dtype) -> Matrix:
    """An array-like or a sparse matrix as an array of this dtype.

    Complex entries are refused unless the dtype is complex. Concrete entries must be finite.
    """
    if hasattr(value, "toarray"):
        value = value.toarray()
    traced = is_traced(value)
    try:
        array = jnp.asarray(value) if traced else on_host(value)
    except (ValueError, TypeError):
        raise InputError(f"{name} is ragged: its rows must all have the same length.") from None
    if np.iscomplexobj(array) and np.dtype(dtype).kind != "c":
        raise InputError(f"{name} has complex entries; it must be real.")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise InputError(f"{name} must hold numbers, but it is {value!r:.60}.")
    # An entry that is too large for the dtype becomes infinite, and is reported below.
    with np.errstate(over="ignore"):
        array = array.astype(dtype)
    if not traced and not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise InputError(f"{name} has an entry that is NaN or infinite in {dtype}, at {where}.")
    return array


def matrix(
    name: str, value: Any, dtype: np.dtype, rows: int | None, columns: int | None, why: str = ""
) -> Matrix:
    """A matrix of a given shape, with any batch axes. None leaves a size free.

    A scalar or a flat list is accepted if the sizes that are given make it one row or column.
    """
    array = real_array(name, value, dtype)
    given_shape = array.shape
    if array.ndim < 2:
        is_column = rows == array.size and columns in (None, 1)
        is_column |= rows is None and columns == 1
        array = array.reshape((-1, 1) if is_column else (1, -1))
    if any(
        want not in (None, got) for want, got in zip((rows, columns), array.shape[-2:], strict=True)
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{name} must have shape ({wanted}){why}, but it has shape {given_shape}.")
    return array


def square(name: str, value: Any, dtype: np.dtype) -> Matrix:
    """A square matrix of any size."""
    array = matrix(name, value, dtype, None, None)
    if array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must be square, but it has shape {array.shape}.")
    return array


def state_matrix(name: str, value: Any, dtype: np.dtype) -> Matrix:
    """A square matrix that is not empty."""
    array = square(name, value, dtype)
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    return array


def weight(name: str, value: Any, dtype: np.dtype, size: int, why: str = "") -> Matrix:
    """A symmetric matrix. A scalar is that multiple of I, and a flat list is the diagonal."""
    array = real_array(name, 1 if value is None else value, dtype)
    if array.shape in ((), (size,)):
        return np.eye(size, dtype=dtype) * array.reshape(1, -1)
    array = matrix(name, array, dtype, size, size, why)
    if not is_traced(array) and (bad := is_asymmetric(array)).any():
        raise InputError(
            f"{of_item(name, bad)} must be symmetric, but it differs from its transpose by "
            f"{abs(array - array.mT)[bad][0].max():.3g}."
        )
    # Halving before the sum keeps the largest numbers from overflowing.
    return array / 2 + array.mT / 2


def is_asymmetric(M: Matrix) -> Matrix:
    """Whether each matrix differs from its transpose by more than round-off, in any units."""
    xp, eps = array_module(M), np.finfo(M.dtype).eps
    root = xp.sqrt(abs(xp.diagonal(M, axis1=-2, axis2=-1)))
    scale = xp.maximum(root[..., None] * root[..., None, :], abs(M))
    # An entry is measured against sqrt(|M_ii M_jj|), which changes with the units as M_ij does, or
    # against itself if that is larger. The second term allows some roundings of the largest entry
    # for each row, since an entry that should be zero can come out of a product as that much.
    allowed = eps**CANCELLED * scale + 8 * M.shape[-1] * eps * abs(M).max((-2, -1), keepdims=True)
    return (abs(M - M.mT) > allowed).any((-2, -1))


def item_name(failed: np.ndarray) -> str:
    """The index of the first item of a batch that failed, as it would be typed."""
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    return str(index[0] if len(index) == 1 else index)


def of_item(name: str, failed: np.ndarray) -> str:
    """A matrix's name for a message. In a batch it says which item was the first to fail."""
    return f"{name} of item {item_name(failed)}" if np.ndim(failed) else name


def definiteness_scale(diagonal: Matrix, strict: bool) -> tuple[Matrix, float]:
    """The scale s and the slack of the rule that M / outer(s, s) + slack I be positive definite.

    s is the square root of M's diagonal, which makes the rule independent of units. For a
    semidefinite matrix it has a floor, because a zero on the diagonal may come out of a product as
    round-off of either sign.

    With ``strict`` the slack is negative, so the least eigenvalue must stand clear of round-off.
    Without it the slack is positive, and forgives the errors of data. Both grow with the size of M,
    as the effect of its entries' errors on an eigenvalue can.
    """
    xp, diagonal = array_module(diagonal), abs(diagonal)
    info, size = np.finfo(diagonal.dtype), diagonal.shape[-1]
    floor = 0 if strict else float(info.eps**COARSE) * diagonal.max(-1, keepdims=True)
    slack = -float(info.eps) * size if strict else float(info.eps**DATA) * 4 * size
    # The second floor keeps a diagonal of zeros from causing a division by zero.
    return xp.sqrt(xp.maximum(xp.maximum(diagonal, floor), float(info.tiny) ** 0.5)), slack


def is_definite(M: np.ndarray, *, strict: bool) -> np.ndarray:
    """Whether each concrete symmetric matrix is positive (semi)definite."""
    scale, slack = definiteness_scale(np.diagonal(M, axis1=-2, axis2=-1), strict)
    return np.linalg.eigvalsh(M / scale[..., None] / scale[..., None, :]).min(-1) + slack > 0


def require_definite(name: str, M: Matrix, *, strict: bool) -> None:
    """Refuse a concrete symmetric matrix that is not positive (semi)definite."""
    if not is_traced(M) and (bad := ~is_definite(M, strict=strict)).any():
        kind = "positive definite" if strict else "positive semidefinite"
        name, values = of_item(name, bad), np.linalg.eigvalsh(M[bad][0])
        fault = "indefinite" if values.min() < 0 < values.max() else "not"
        raise InputError(
            f"{name} must be {kind}, but it is {fault}: its least eigenvalue is {values.min():.3g}."
        )


def broadcast_batch(**matrices: Matrix) -> list[Matrix]:
    """The matrices with the same batch axes."""
    try:
        batch = np.broadcast_shapes(*(M.shape[:-2] for M in matrices.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {M.shape}" for name, M in matrices.items())
        raise InputError(f"The matrices have different batch axes: {shapes}.") from None
    return [array_module(M).broadcast_to(M, batch + M.shape[-2:]) for M in matrices.values()]


def common_batch(arguments: Any, **matrices: Matrix) -> list[jax.Array]:
    """The checked matrices as JAX arrays with the same batch axes, where the ``arguments`` were."""
    whole = broadcast_batch(**matrices)
    place = place_like(arguments, whole[0].shape[:-2])
    return [M if is_traced(M) else jax.device_put(M.copy(), place) for M in whole]


def require_single(name: str, M: Matrix) -> None:
    """Refuse a batch where one item is expected."""
    if M.ndim != 2:
        raise InputError(
            f"{name} has the batch shape {M.shape[:-2]}, and this takes one at a time."
        )


def is_foreign_system(value: Any) -> bool:
    """Whether the value is a model of python-control or `scipy.signal`."""
    return type(value).__module__.startswith(("control.", "scipy.signal."))


def single(name: str, value: Any, kind: type) -> Any:
    """The value, which must be one system of the class ``kind``, and not a batch."""
    if not isinstance(value, kind):
        converters = {"Plant": "as_plant(system)", "Controller": "as_controller(system, sign=...)"}
        conversion = is_foreign_system(value) and converters.get(kind.__name__)
        advice = f" Convert it with lqgjax.io.{conversion}." if conversion else ""
        if kind.__name__ == "Plant" and type(value).__module__ == "lqgjax.simulation.model":
            advice = " lqgjax.linearize(model) gives its plant."
        raise InputError(
            f"{name} must be an lqgjax.{kind.__name__}, not {type(value).__name__}.{advice}"
        )
    require_single(name, value.A)  # type: ignore[attr-defined]
    return in_available_precision(value)


def refuse_subclass(system: Any, what: str) -> None:
    """Raise for a user's subclass of a system that was given ``what``, which it cannot hold.

    Such a subclass has only the fields of its parent, and must not drop anything in silence.
    """
    raise InputError(
        f"{type(system).__name__} is a subclass, which cannot hold {what}. Make the system itself "
        "in a function or a method."
    )


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number that sets a shape or the bound of a loop."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a Python integer of at least {least}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """A Python True or False. It chooses between two programs, so it cannot be traced."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be a Python True or False, not {value!r:.60}.")
    return bool(value)


def random_key(key: Any) -> jax.Array:
    """A random key, from `jax.random.key` or from the older `jax.random.PRNGKey`."""
    if not (isinstance(key, jax.Array) and not jnp.issubdtype(key.dtype, jnp.inexact)):
        raise InputError(f"key must come from jax.random.key, or be None, but it is {key!r:.60}.")
    return key


def positive(name: str, value: Any, dtype: np.dtype) -> Matrix:
    """One number that is, if concrete, above zero."""
    number = real_array(name, value, dtype)
    if number.ndim or not (is_traced(number) or number > 0):
        raise InputError(f"{name} must be one positive number, not {value!r}.")
    return number
