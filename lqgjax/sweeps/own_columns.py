"""The columns that a user adds to a sweep: its parameters, and what their function returns."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..base.errors import InputError
from ..base.status import Status
from ..base.trees import key_numbers
from .functions.users_method import Found
from .rows import SCHEMA, described_rows, nested_lists
from .sources import Chunk, Sizes

# The columns of `SCHEMA` that the sweep of a function has too.
SHARED = ("index", "name", "states", "inputs", "outputs", "status", "message", "remarks")
# A function that has raised on so many plants, and worked on none, is taken to have a bug.
_PATIENCE = 1000


def check_parameters(parameters: Any) -> dict[str, np.ndarray]:
    """Arrays of numbers or text, by name."""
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
    """With one leading axis for the plants of this batch. No name may be one that is taken."""
    count, flat = int(np.prod(batch)), {}
    for name, a in parameters.items():
        if name in taken:
            raise InputError(f"A sweep has its own column {name!r}, so rename that parameter.")
        if a.ndim and a.shape[: len(batch)] != batch and len(a) != count:
            raise InputError(
                f"The parameter {name!r} must have a value for each of the {count} plants, but it "
                f"has shape {a.shape}."
            )
        own = a.shape[len(batch) if a.shape[: len(batch)] == batch else 1 :]
        flat[name] = a.reshape(count, *own) if a.ndim else np.broadcast_to(a, count)
    return flat


def digests(parameters: dict[str, np.ndarray]) -> dict[str, str]:
    """What tells each parameter's values from any others."""
    return {
        name: hashlib.sha256(f"{a.dtype}{a.shape}".encode() + a.tobytes()).hexdigest()[:16]
        for name, a in parameters.items()
    }


def _widened(a: np.ndarray) -> np.ndarray:
    return a.astype({"f": np.float64, "i": np.int64, "u": np.uint64}.get(a.dtype.kind, a.dtype))


def _column(values: np.ndarray) -> pa.Array:
    """An entry for each item along the first axis. A NaN becomes null."""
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
    """Rows with differing columns, and with null where one has none."""
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
        return pa.Table.from_batches(filter(len, table.to_batches()), table.schema)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(
            f"Each column must have one kind of value for all plants: {error}"
        ) from None


def users_rows(chunk: Chunk, sizes: Sizes, found: Found) -> pa.Table:
    """One row for each plant of the chunk."""
    count = len(chunk.indices)
    parts = [pa.table({name: _column(a) for name, a in found.columns.items()})]
    places, status = np.arange(count), np.zeros(count, np.int32)
    messages: list[str | None] = [None] * count
    first = len(parts[0])
    for number, (i, row) in enumerate(found.alone.items()):
        one = {
            name: pa.nulls(1) if a is None else _column(a[None]) for name, a in row.values.items()
        }
        parts.append(pa.table(one or {"": pa.nulls(1)}))
        places[i], status[i], messages[i] = first + number, row.status, row.message
    own = joined(parts).take(places)
    own = own.select([name for name in own.column_names if name])
    if "status" in own.column_names:
        if not pa.types.is_integer(own["status"].type):
            raise InputError("A function's 'status' must be a Status code. Give it another name.")
        given = own["status"].fill_null(0).to_numpy()
        for i in np.flatnonzero(given).tolist():
            status[i] = given[i]
            messages[i] = Status(given[i]).message if given[i] in list(Status) else None
        own = own.drop_columns("status")
    rows = described_rows(chunk, sizes, status=status, message=messages).select(SHARED)
    for name, column in zip(own.column_names, own.columns, strict=True):
        if name in SHARED:
            raise InputError(f"A sweep has its own column {name!r}, so return another name.")
        rows = rows.append_column(name, column)
    return rows


def once_it_works(
    chunks: Iterator[tuple[int, pa.Table]], known: pa.Schema | None, parameters: Iterable[str]
) -> Iterator[tuple[int, pa.Table]]:
    """The chunks, held back until some plant gives a result, so that a bug leaves no rows behind.

    ``known`` has the columns that are stored already.
    """
    always, waiting = {*SHARED, *parameters}, []
    works = known is not None and bool(set(known.names) - always)
    for number, rows in chunks:
        waiting.append((number, rows))
        works = works or bool(set(rows.column_names) - always)
        if works:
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
    """A solver's refusal is a result, even on every plant."""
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
