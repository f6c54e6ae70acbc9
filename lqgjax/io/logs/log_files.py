"""The `Table` of a log's file: delimited text, a workbook, or the arrays that MATLAB saved."""

import csv
import datetime
import io
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...base.errors import InputError
from ..formats.files import has_variables, parse_variables
from ..formats.variables import cause_of
from ..limits import MAX_LOG_CELLS, MAX_TEXT_BYTES, MAX_UNPACKED_BYTES
from .cell_values import is_value
from .columns import Table, how_to_give
from .grid_of_cells import Notation, Row, sample_of, table_of
from .logged_arrays import table_of_variables

# In the order of preference, where two part the lines equally well. A blank means any run of them.
_DELIMITERS = "\t", ";", "|", ",", " "
# The first bytes of an Office file of before 2007, or of one that has a password.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
# The Arduino IDE's serial monitor puts its own clock and this arrow before each line.
_MONITOR_ARROW = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ", re.MULTILINE)


def _text(data: bytes) -> str:
    """The text of a file, in Unicode or else in the code page of Western Windows."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number of each row's last line, and the row's cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be read ({cause_of(error)}).") from None


def _delimiter(lines: list[str]) -> str:
    """The delimiter that gives the largest share of values among the cells."""
    sample = sample_of([line for line in lines if line.strip()])

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [cells for line in sample for _, cells in _split([line], delimiter)]
        cells = [cell for cells in rows for cell in cells if cell]
        parts_most_lines = sum(len(cells) > 1 for cells in rows) > len(rows) / 2
        return parts_most_lines, sum(map(is_value, cells)) / max(len(cells), 1)

    return max(_DELIMITERS, key=score)


def _rows(numbered: Iterable[tuple[int, list[str]]]) -> list[Row]:
    """The rows that are not blank, within the limit on cells."""
    rows, count = [], 0
    for line, cells in numbered:
        if (count := count + len(cells) + 1) > MAX_LOG_CELLS:
            raise InputError(f"The log is past the limit of {MAX_LOG_CELLS:,} cells. Cut it.")
        if any(cells):
            rows.append(Row(line, cells))
    if not rows:
        raise InputError("The file is empty.")
    return rows


def _of_text(data: bytes, notation: Notation) -> Table:
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"The file is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text. Cut it, or "
            "save it as .mat or .npz."
        )
    text = _text(data)
    # Noise on a serial line leaves a few NULs, and a binary file is full of them.
    if text.count("\x00") > len(text) / 500 + 1:
        raise InputError("The file is not text, an .xlsx workbook, or a .mat or .npz file.")
    delimiter = _delimiter(_MONITOR_ARROW.sub("", text).split("\n"))
    lines = _MONITOR_ARROW.sub(rf"\1{delimiter}", text).splitlines(keepends=True)
    return table_of(_rows(_split(lines, delimiter)), notation._replace(delimiter=delimiter))


def _cell_text(value: Any) -> str:
    """A workbook's cell as it would be in a text file, with all of its digits."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()


def _of_workbook(data: bytes, sheet: str | None, notation: Notation) -> Table:
    """The table of the named sheet, or of the only one that has numbers."""
    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > (
        MAX_UNPACKED_BYTES
    ):
        raise InputError(f"It would unpack past the limit of {MAX_UNPACKED_BYTES // 2**20} MiB.")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def cells(name: str) -> Iterator[list[str]]:
        book[name].reset_dimensions()  # Some programs state a wrong size.
        return (list(map(_cell_text, row)) for row in book[name].iter_rows(values_only=True))

    def has_numbers(name: str) -> bool:
        """A page of notes may have a few, so this asks for ten rows among the first hundred."""
        return sum(any(map(is_value, row)) for row in itertools.islice(cells(name), 100)) >= 10

    names = [page.title for page in book.worksheets]
    if sheet is None and len(names) > 1:
        names = [name for name in names if has_numbers(name)] or names
    if sheet not in names and (sheet is not None or len(names) > 1):
        raise InputError(
            f"Choose one of the sheets {', '.join(names):.300}, as with "
            f"{how_to_give('variable', names[0])}."
        )
    rows = _rows(enumerate(cells(sheet or names[0]), 1))
    # A workbook leaves out the empty cells at the end of a row.
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > MAX_LOG_CELLS:
        raise InputError(f"The log is past the limit of {MAX_LOG_CELLS:,} cells. Cut it.")
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return table_of(rows, notation)


def read_table(data: bytes, path: Path, variable: str | None, notation: Notation) -> Table:
    """The columns in a file's bytes. ``variable`` chooses a sheet, an array or a struct."""
    if data.startswith(_OLD_OFFICE) or path.suffix.lower() in (".ods", ".xlsb", ".numbers"):
        raise InputError("This kind of workbook is not read. Save it as .xlsx or CSV.")
    if data.startswith(b"PK") and b"xl/workbook" in data:
        try:
            with warnings.catch_warnings(action="ignore"):  # They are about styles.
                return _of_workbook(data, variable, notation)
        except (InputError, ModuleNotFoundError):
            raise
        except Exception as error:  # The zip and XML decoders raise many types.
            raise InputError(f"The workbook is damaged ({cause_of(error)}).") from None
    if has_variables(data, path):
        return table_of_variables(parse_variables(data, path), variable)
    if variable is not None:
        raise InputError("variable chooses a sheet or an array, and a text file has neither.")
    return _of_text(data, notation)
