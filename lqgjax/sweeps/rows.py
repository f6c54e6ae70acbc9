"""The columns of a sweep's table. Stored files have them, so none is ever changed or removed."""

from typing import Any

import numpy as np
import pyarrow as pa

from ..base.status import Status, precision_advice
from ..systems.controller import Controller
from .methods import LARGEST_STORED_ORDER, Outcome
from .sources import Chunk, Sizes

_MATRIX = pa.list_(pa.list_(pa.float64()))
SCHEMA = pa.schema(
    {
        "index": pa.int64(),
        "name": pa.string(),
        "states": pa.int32(),
        "inputs": pa.int32(),
        "outputs": pa.int32(),
        "status": pa.int32(),
        "message": pa.string(),
        "remarks": pa.string(),
        "certified": pa.bool_(),
        "cost": pa.float64(),
        "optimal_cost": pa.float64(),
        "gap": pa.float64(),
        "excess_cost": pa.float64(),
        "iterations": pa.int32(),
        "costs": pa.list_(pa.float64()),
        "used_riccati": pa.bool_(),
        "A_K": _MATRIX,
        "B_K": _MATRIX,
        "C_K": _MATRIX,
        "D_K": _MATRIX,
        "dt": pa.float64(),
    }
)
_TOO_LARGE = f"The controller has more than {LARGEST_STORED_ORDER} states, so it is not stored."


def solved_rows(chunk: Chunk, sizes: Sizes, out: Outcome) -> pa.Table:
    """One row for each plant of the chunk, from the outcome of a built-in method."""
    # Without a stable loop there is no controller, and its cost is missing rather than infinite.
    has_controller = np.isfinite(out.cost)
    cost, optimum = (
        np.where(has_controller, out.cost, np.nan).astype(float),
        out.optimal_cost.astype(float),
    )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gap = np.where(cost == optimum, 0, (cost - optimum) / optimum)
    message_if_ok = _TOO_LARGE if out.controller is None else None
    messages = {code: code.message + precision_advice(code, out.cost.dtype) for code in Status}
    return described_rows(
        chunk,
        sizes,
        status=out.status,
        message=[messages[code] if code else message_if_ok for code in out.status.tolist()],
        certified=out.certified,
        cost=cost,
        optimal_cost=optimum,
        gap=gap,
        excess_cost=np.where(has_controller, out.excess_cost, np.nan).astype(float),
        iterations=out.iterations,
        costs=None if out.costs is None else _histories(out.costs, out.iterations),
        used_riccati=out.used_riccati,
        dt=None if out.dt is None else out.dt.astype(float),
        **({} if out.controller is None else _matrices(out.controller, has_controller)),
    )


def described_rows(chunk: Chunk, sizes: Sizes, **columns: Any) -> pa.Table:
    """A table of the given columns, and of those that say which plant each row belongs to."""
    indices = np.asarray(chunk.indices)
    for name, size in zip(("states", "inputs", "outputs"), sizes, strict=True):
        columns[name] = np.full(len(indices), size)
    return _table(index=indices, name=chunk.names, remarks=chunk.remarks, **columns)


def unread_rows(chunk: Chunk) -> pa.Table:
    """The rows of files that hold no plant."""
    return _table(
        index=np.asarray(chunk.indices),
        name=chunk.names,
        status=np.full(len(chunk.indices), int(Status.INVALID_INPUT)),
        message=chunk.remarks,
        certified=np.full(len(chunk.indices), False),
    )


def _table(**columns: Any) -> pa.Table:
    """A table with the `SCHEMA`. NaN, and every column that is left out, become null."""
    arrays = [
        pa.nulls(len(columns["index"]), field.type)
        if columns.get(field.name) is None
        else pa.array(columns[field.name], field.type, from_pandas=True)
        for field in SCHEMA
    ]
    return pa.Table.from_arrays(arrays, schema=SCHEMA)


def nested_lists(values: Any, lengths: np.ndarray, present: np.ndarray | None = None) -> pa.Array:
    """An Arrow array of lists, which are consecutive runs of the values with these lengths.

    A list is null where ``present`` is False. The values never pass through Python lists.
    """
    offsets = pa.array(np.concatenate([[0], np.cumsum(lengths)]), pa.int32())
    mask = None if present is None else pa.array(~present)
    return pa.ListArray.from_arrays(offsets, values, mask=mask)


def _histories(costs: np.ndarray, iterations: np.ndarray) -> pa.Array:
    """Each plant's costs at the start and after each iteration, or null if it never started."""
    started = np.isfinite(costs[:, 0])
    lengths = np.where(started, iterations + 1, 0)
    recorded = costs[np.arange(costs.shape[1]) < lengths[:, None]]
    return nested_lists(pa.array(recorded, pa.float64()), lengths, started)


def _matrices(k: Controller, found: np.ndarray) -> dict[str, pa.Array]:
    """The columns of the controllers' matrices, as lists of rows. They are null unless found."""
    columns = {}
    for name, M in {"A_K": k.A, "B_K": k.B, "C_K": k.C, "D_K": k.direct}.items():
        if M is None:
            continue
        _, height, width = M.shape
        entries = pa.array(np.asarray(M)[found].ravel(), pa.float64())
        rows = nested_lists(entries, np.full(found.sum() * height, width))
        columns[name] = nested_lists(rows, found * height, found)
    return columns
