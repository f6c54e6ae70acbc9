"""Reading a sweep's folder."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..base import checks
from ..base.errors import InputError, SolverError
from ..systems.controller import Controller
from . import store
from .rows import SCHEMA
from .summary import COLUMNS, Summary, tally


class Results:
    """The stored rows of a sweep, finished or not. Nothing is read until it is asked for.

    Args:
        folder: The folder that `sweep` wrote.

    Attributes:
        folder: The folder.
        settings: Everything that determines the rows.
        versions: The versions of the libraries that began the sweep.
    """

    def __init__(self, folder: str | os.PathLike) -> None:
        self.folder = Path(folder).expanduser().absolute()
        manifest = store.read_manifest(self.folder)
        self.settings: dict[str, Any] = manifest["settings"]
        self.versions: dict[str, str] = manifest["versions"]

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    def chunks(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """The rows of one chunk at a time, for a sweep that does not fit in memory."""
        columns = _checked(columns)
        return (self._read(path, columns) for path in store.chunk_files(self.folder))

    def table(self, columns: Sequence[str] | None = None) -> pa.Table:
        """All rows in the order of their index, with these columns or else all of them."""
        columns = _checked(columns)
        needed = list(dict.fromkeys(["index", *columns]))
        table = pa.concat_tables([SCHEMA.empty_table().select(needed), *self.chunks(needed)])
        if self.settings["source"] == "files":
            table = table.sort_by("index")
        return table.select(columns)

    def controller(self, plant: int | str) -> Controller:
        """The controller of one row, by its index or its file's name.

        Raises:
            InputError: If there is no such row.
            SolverError: If the row has no controller. The message says why.
        """
        column = "name" if isinstance(plant, str) else "index"
        wanted = plant if isinstance(plant, str) else checks.count("The index", plant)
        for path in store.chunk_files(self.folder):
            position = pc.index(self._read(path, [column])[column], wanted).as_py()
            if position >= 0:
                rows = self._read(path, ["status", "message", "A_K", "B_K", "C_K"])
                row = rows.slice(position, 1).to_pylist()[0]
                if row["A_K"] is None:
                    message = f"Plant {plant!r} has no controller. {row['message']}"
                    raise SolverError(message, row["status"])
                matrices = (row[name] for name in ("A_K", "B_K", "C_K"))
                return Controller(*(np.array(M, self.settings["dtype"]) for M in matrices))
        raise InputError(f"{self.folder} has no row with the {column} {plant!r}.")

    def summary(self) -> Summary:
        """The share certified, the quantiles of the gap, and the failures by cause."""
        return tally(self.chunks(COLUMNS)).summary(self.settings["method"], self.settings["count"])

    def _read(self, path: Path, columns: list[str]) -> pa.Table:
        file = store.open_chunk(path, self.settings)
        if file is not None:
            with file, contextlib.suppress(OSError, pa.ArrowInvalid):
                return file.read(columns, use_threads=False).replace_schema_metadata()
        raise InputError(f"{path} is damaged. Run the same sweep again to replace it.")


def _checked(columns: Sequence[str] | None) -> list[str]:
    if columns is None:
        return SCHEMA.names
    names = [columns] if isinstance(columns, str) else list(columns)
    for name in names:
        if name not in SCHEMA.names:
            raise InputError(f"There is no column {name!r}. There are {', '.join(SCHEMA.names)}.")
    return names
