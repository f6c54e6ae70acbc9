"""Reading a sweep's folder."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..base import checks
from ..base.display import printable
from ..base.errors import InputError, SolverError
from ..base.paths import local_folder
from ..systems.controller import Controller
from .folders import store
from .folders.chunk_file import schema_in
from .own_columns import joined, schema_of
from .summary import COLUMNS, Summary, Tally, tally


class Results:
    """The stored rows of a sweep, finished or not. Nothing is read until it is asked for.

    The folder has format version 1. ``_sweep.json`` holds ``format_version``, ``settings``,
    ``versions``, and in ``files`` a hash of each file's plant. ``chunk-000000.parquet`` and so on
    hold the rows, compressed with Zstandard, and the first three of those entries as JSON under the
    metadata key ``lqgjax``. The footer's key ``checksum`` has ``lqgjax-crc32:`` and the CRC-32 of
    all the file's other bytes. A chunk without one is checked by its page checksums and its footer.
    A running sweep holds a lock on ``.lock``. Plants of mixed sizes are stored size by size.
    If an upgrade changed the digest of a sweep's function, ``same_function`` in ``_sweep.json`` has
    the new one. A chunk is written again when a later one brings a new column or a wider type.

    Numbers are float64, sizes and counts int32, and ``index`` int64. A value that does not exist is
    null, and so is a column that a chunk was written without. ``gap`` can be negative by round-off.
    ``iterations`` counts rounds or steps, ``costs`` has the cost at the start and after each, and
    ``used_riccati`` is as in `Solution`. A plant that stalled still has its best controller. One of
    more than 2000 states is not stored.

    A copy of a chunk, such as ``chunk-000003 (1).parquet``, is counted once, and stands in for a
    lost or damaged one. A sweep warns of copies, since other readers would count them twice. A
    damaged chunk or manifest raises `InputError` here, and the same sweep, run again, replaces it.
    A chunk of another sweep is refused. A sweep removes only its own unfinished files.

    Args:
        folder: The folder that `sweep` wrote.

    Attributes:
        folder: The folder.
        settings: Everything that determines the rows.
        versions: The versions of the libraries that began the sweep.
    """

    def __init__(self, folder: str | os.PathLike) -> None:
        self.folder = local_folder(folder).absolute()
        manifest = store.read_manifest(self.folder)
        self.settings: dict[str, Any] = manifest["settings"]
        self.versions: dict[str, str] = manifest["versions"]

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    def chunks(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """The rows of one chunk at a time, for a sweep that does not fit in memory."""
        columns = _checked(columns, self._empty())
        return (rows.select(columns) for _, rows in self._read(columns))

    def table(self, columns: Sequence[str] | None = None) -> pa.Table:
        """All rows in the order of their index, with these columns or else all of them."""
        columns = _checked(columns, empty := self._empty())
        needed = list(dict.fromkeys(["index", *columns]))
        table = joined([empty.select(needed), *(rows for _, rows in self._read(needed))])
        if (np.diff(table["index"]) < 0).any():
            table = table.sort_by("index")
        return table.select(columns)

    def controller(self, plant: int | str) -> Controller:
        """The controller of one row, by its index or its file's name.

        Raises:
            InputError: If there is no such row.
            SolverError: If the row has no controller. The message says why.
        """
        if "function" in self.settings:
            raise InputError("This sweep stores only what its function returned. Use table().")
        column = "name" if isinstance(plant, str) else "index"
        wanted = plant if isinstance(plant, str) else checks.count("The index", plant)
        for path, keys in self._read([column]):
            position = pc.index(keys[column], wanted).as_py()
            if position >= 0:
                columns = ["status", "message", "A_K", "B_K", "C_K", "D_K", "dt"]
                rows = store.rows_of(path, self.settings, columns)
                if rows is None:
                    raise _damaged(path)
                row = rows.slice(position, 1).to_pylist()[0]
                if row["A_K"] is None:
                    message = f"Plant {plant!r} has no controller. {row['message']}"
                    raise SolverError(message, row["status"])
                A, B, C, D = (
                    None if row[name] is None else np.array(row[name], self.settings["dtype"])
                    for name in ("A_K", "B_K", "C_K", "D_K")
                )
                return Controller(A, B, C, D, dt=row["dt"])
        raise InputError(f"{self.folder} has no row with the {column} {plant!r}.")

    def summary(self) -> Summary:
        """The share certified, the quantiles of the gap, and the failures by cause."""
        return self._tally().summary(self.settings["method"], self.settings["count"])

    def _tally(self) -> Tally:
        return tally(self.chunks(["status"] if "function" in self.settings else COLUMNS))

    def _empty(self) -> pa.Table:
        """A table with every column of the sweep and no rows.

        The columns of a user's function and parameters are known only from the chunks' files.
        """
        has_users_columns = self.settings.keys() & {"function", "parameters"}
        schemas = map(schema_in, store.chunk_files(self.folder) if has_users_columns else ())
        return joined(s.empty_table() for s in (schema_of(self.settings), *schemas) if s)

    def _read(self, columns: list[str]) -> Iterator[tuple[Path, pa.Table]]:
        """The path and the rows of each chunk, once.

        A chunk is read from the first sound file of its number that repeats no other chunk, as told
        by the index of its first row. A damaged file is an error only if rows are missing, and only
        after the sound ones have been yielded.
        """
        first_indices, count, damaged = set(), 0, []
        for _, group in itertools.groupby(store.chunk_files(self.folder), store.number_of):
            unread = []
            for path in group:
                rows = store.rows_of(path, self.settings, columns)
                if rows is None:
                    unread.append(path)
                elif (first := rows["index"][0].as_py()) not in first_indices:
                    first_indices.add(first)
                    count += len(rows)
                    yield path, rows
                    break
            else:
                damaged += unread
        if damaged and count < self.settings["count"]:
            raise _damaged(damaged[0])


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Run the same sweep again to replace it.")


def _checked(columns: Sequence[str] | None, table: pa.Table) -> list[str]:
    """The names of the columns that were asked for, which the table must have. None means all."""
    known = table.column_names
    names = known if columns is None else [columns] if isinstance(columns, str) else columns
    for name in names:
        if name not in known:
            raise InputError(
                f"There is no column {name!r}. There are {printable(', '.join(known))}."
            )
    return list(names)
