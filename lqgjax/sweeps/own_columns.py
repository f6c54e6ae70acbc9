"""The columns that a user adds to a sweep: its parameters, and what their function returns."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..base.errors import InputError
from ..base.status import Status
from ..base.trees import key_numbers
from .functions.users_method import ChunkResults
from .rows import SCHEMA, described_rows, nested_lists
from .sources import Chunk, Sizes

# The columns of `SCHEMA` that the sweep of a function has too.
SHARED = ("index", "name", "states", "inputs", "outputs", "status", "message", "remarks")
# A function that has raised on so many plants, and worked on none, is taken to have a bug.
_PATIENCE = 1000


def check_parameters(parameters: Any) -> dict[str, np.ndarray]:
    """The parameters of a sweep as NumPy arrays of numbers or text, by name."""
    if not (isinstance(parameters, Mapping) and all(isinstance(name, str) for name in parameters)):
        raise InputError("parameters must be a dict from names to a value for each plant.")
    arrays = {}
    for name, values in parameters.items():
        try:
            array = np.asarray(key_numbers(values))
            is_text = array.dtype == object and all(isinstance(a, str) for a in array.flat)
            arrays[name] = array.astype(str) if is_text else array
            if arrays[name].dtype.kind not in "biufU":
                raise TypeError
        except (TypeError, ValueError):
            raise InputError(
                f"The parameter {name!r} must hold real numbers, arrays of one shape or text."
            ) from None
    return arrays


def for_each_plant(
    parameters: dict[str, np.ndarray], batch: tuple[int, ...], taken: Iterable[str]
) -> dict[str, np.ndarray]:
    """The parameters, each with one leading axis that runs over the flattened batch of plants.

    A parameter may come with the batch's axes, with one flat axis, or as a scalar for all plants.
    Its name must not be among the ``taken`` names of the sweep's own columns.
    """
    count, flat = int(np.prod(batch)), {}
    for name, a in parameters.items():
        if name in taken:
            raise InputError(f"A sweep has its own column {name!r}, so rename that parameter.")
        if a.ndim and a.shape[: len(batch)] != batch and len(a) != count:
            raise InputError(
                f"The parameter {name!r} must have a value for each of the {count} plants, but it "
                f"has shape {a.shape}."
            )
        value_shape = a.shape[len(batch) if a.shape[: len(batch)] == batch else 1 :]
        flat[name] = a.reshape(count, *value_shape) if a.ndim else np.broadcast_to(a, count)
    return flat


def digests(parameters: dict[str, np.ndarray]) -> dict[str, str]:
    """A short hash of each parameter's dtype, shape and values, for the sweep's settings."""
    return {
        name: hashlib.sha256(f"{a.dtype}{a.shape}".encode() + a.tobytes()).hexdigest()[:16]
        for name, a in parameters.items()
    }


def _widened(a: np.ndarray) -> np.ndarray:
    """The array with its numbers in 64 bits. Flags and text stay as they are."""
    return a.astype({"f": np.float64, "i": np.int64, "u": np.uint64}.get(a.dtype.kind, a.dtype))


def _column(values: np.ndarray) -> pa.Array:
    """An Arrow column with an entry for each item along the first axis.

    Further axes become nested lists, and a NaN becomes null.
    """
    column = pa.array(_widened(values).ravel(), from_pandas=True)
    for axis in range(values.ndim - 1, 0, -1):
        column = nested_lists(column, np.full(values.shape[:axis], values.shape[axis]).ravel())
    return column


def with_parameters(rows: pa.Table, parameters: dict[str, np.ndarray]) -> pa.Table:
    """The rows, with a column for each parameter."""
    for name, values in parameters.items():
        if name in rows.column_names:
            raise InputError(f"{name!r} names a parameter and a result. Rename one of them.")
        rows = rows.append_column(name, _column(values))
    return rows


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    """The rows of all the tables, with every column that any has, and null where one lacks it."""
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
        return pa.Table.from_batches(filter(len, table.to_batches()), table.schema)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(
            f"Each column must have one kind of value for all plants: {error}"
        ) from None


def users_rows(chunk: Chunk, sizes: Sizes, found: ChunkResults) -> pa.Table:
    """One row for each plant of the chunk, from the results of a user's function.

    A plant that ran alone has the values of that run, in place of those from `jax.vmap`.
    """
    count = len(chunk.indices)
    # The rows from vmap come first, and those made alone follow. `places` picks each plant's row.
    parts = [pa.table({name: _column(a) for name, a in found.columns.items()})]
    places, status = np.arange(count), np.zeros(count, np.int32)
    messages: list[str | None] = [None] * count
    batched_rows = len(parts[0])
    for number, (i, row) in enumerate(found.alone.items()):
        cells = {
            name: pa.nulls(1) if a is None else _column(a[None]) for name, a in row.values.items()
        }
        # A table with no column has no row, so a plant with no values gets a nameless column, which
        # is dropped below.
        parts.append(pa.table(cells or {"": pa.nulls(1)}))
        places[i], status[i], messages[i] = batched_rows + number, row.status, row.message
    returned = joined(parts).take(places)
    returned = returned.select([name for name in returned.column_names if name])
    if "status" in returned.column_names:
        if not pa.types.is_integer(returned["status"].type):
            raise InputError("A function's 'status' must be a Status code. Give it another name.")
        codes = returned["status"].fill_null(0).to_numpy()
        for i in np.flatnonzero(codes).tolist():
            status[i] = codes[i]
            messages[i] = Status(codes[i]).message if codes[i] in list(Status) else None
        returned = returned.drop_columns("status")
    rows = described_rows(chunk, sizes, status=status, message=messages).select(SHARED)
    for name, column in zip(returned.column_names, returned.columns, strict=True):
        if name in SHARED:
            raise InputError(f"A sweep has its own column {name!r}, so return another name.")
        rows = rows.append_column(name, column)
    return rows


def once_it_works(
    chunks: Iterator[tuple[int, pa.Table]], known: pa.Schema | None, parameters: Iterable[str]
) -> Iterator[tuple[int, pa.Table]]:
    """The chunks, held back until some plant gives a result, so that a bug leaves no rows behind.

    ``known`` has the columns that are stored already. A result shows as a column that is neither
    one of `SHARED` nor a parameter.
    """
    standard_columns, waiting = {*SHARED, *parameters}, []
    has_result = known is not None and bool(set(known.names) - standard_columns)
    for number, rows in chunks:
        waiting.append((number, rows))
        has_result = has_result or bool(set(rows.column_names) - standard_columns)
        if has_result:
            # The newest goes first, so that the others are written with its columns.
            yield from reversed(waiting)
            waiting = []
        elif sum(len(rows) for _, rows in waiting) >= _PATIENCE:
            _require_no_bug(waiting)
            yield from waiting
            waiting = []
    _require_no_bug(waiting)
    yield from waiting


def _require_no_bug(chunks: list[tuple[int, pa.Table]]) -> None:
    """Raise if the function failed on every plant of these chunks.

    A solver's refusal is a result, even on every plant. Files that hold no plant do not count.
    """
    columns = ["states", "status", "message"]
    rows = [row for _, rows in chunks for row in rows.select(columns).to_pylist() if row["states"]]
    if rows and all(
        row["status"] in (Status.FUNCTION_FAILED, Status.INVALID_INPUT) for row in rows
    ):
        raise InputError(
            f"The function failed on all of the first {len(rows)} plants. {rows[0]['message']}"
        )


def schema_of(settings: dict[str, Any]) -> pa.Schema:
    """The columns that every chunk of a sweep has, beside a user's own."""
    return pa.schema(map(SCHEMA.field, SHARED)) if "function" in settings else SCHEMA
