"""From rows of text to a `Table`: where the data begins and ends, and which row has the names.

A log from a rig seldom begins with its header. It may have titles, a greeting or a row of units
before the data, and messages, a second header or totals among and after it. The middle of the file
is nearly always data, so that shows what a row of data looks like.
"""

import collections
import functools
import re
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ..limits import MAX_LOG_COLUMNS
from .cell_values import MISSING, as_numbers, as_seconds, decimal_mark, is_date, is_value
from .clock_units import unit_in
from .columns import Column, Table

# The rows that show what data looks like are this many, from the second half of the file.
_SAMPLE = 200
# A column in which more than this share of the cells cannot be read is refused.
_MOST_UNREADABLE = 0.1
# Besides those of time, the words and signs by which a row of units is known.
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|%|.?°.?|deg.*|rpm|volts?|amps?|amperes?|bar|psi"
    r"|[mkµu]?(V|A|W|N|Nm|Pa|Hz|m|g|K|C|l|rad)(/.+)?",
    re.IGNORECASE,
)
# The label of a row of totals under a spreadsheet's data.
_TOTAL = re.compile(r"(grand |sub)?(total|sum|summe|mean|average|avg|min|max)s?:?", re.IGNORECASE)


class Row(NamedTuple):
    """A row's line in the file, counted from 1, and its cells without blanks at their ends."""

    line: int
    cells: list[str]


class Notation(NamedTuple):
    """How the cells are written. The decimal mark and the order of a date are None if not given."""

    delimiter: str
    decimal: str | None
    day_first: bool | None


class _Layout(NamedTuple):
    """What a row of data looks like: its number of cells, and the places that hold values."""

    width: int
    filled: list[int]

    def fits(self, cells: list[str]) -> bool:
        """Whether a row has a cell for each value, and nothing beyond the last column."""
        return self.filled[-1] < len(cells) and not any(cells[self.width :])

    def is_data(self, cells: list[str]) -> bool:
        """Whether a row fits, has a value, and has no text where a value belongs."""
        if not self.fits(cells) or any(map(_TOTAL.fullmatch, cells)):
            return False
        present = [cells[i] for i in self.filled if cells[i].lower() not in MISSING]
        return bool(present) and all(map(is_value, present))


def sample_of(rows: list) -> list:
    """Some rows from the second half, which are nearly all data."""
    half = rows[len(rows) // 2 :]
    return half[:: max(len(half) // _SAMPLE, 1)]


def _layout(rows: list[Row]) -> _Layout:
    sample = [row.cells for row in sample_of(rows) if any(map(is_value, row.cells))]
    if not sample:
        raise InputError("Found no rows of numbers. A log has a row for each sample.")
    width = collections.Counter(map(len, sample)).most_common(1)[0][0]
    if width > MAX_LOG_COLUMNS:
        raise InputError(
            f"A row has {width} cells, past the limit of {MAX_LOG_COLUMNS} columns. A log has a "
            "row for each sample, and a column for each signal."
        )
    columns = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    counts = [
        (sum(map(is_value, cells)), sum(cell.lower() not in MISSING for cell in cells))
        for cells in columns
    ]
    filled = [i for i, (values, present) in enumerate(counts) if values > present / 2]
    if not filled:
        raise InputError("Found no column of numbers.")
    return _Layout(width, filled)


def _numbers_its_columns(cells: list[str]) -> bool:
    """Whether a row is 0, 1, 2 and so on, which is the header that pandas gives unnamed columns."""
    names = cells[1:] if cells[0] == "" else cells
    return len(names) > 2 and names == [str(i) for i in range(len(names))]


def _is_damaged_sample(cells: list[str], above: list[str], layout: _Layout) -> bool:
    """Whether the row before the data is a sample with a bad cell, and not a header of numbers.

    It is if most of its cells are values, and the row above it could be the header.
    """
    if not (layout.fits(cells) and layout.fits(above) and all(above[i] for i in layout.filled[1:])):
        return False
    return sum(is_value(cells[i]) for i in layout.filled) > len(layout.filled) / 2


def _headings(above: list[Row], layout: _Layout) -> tuple[list[str], list[str]]:
    """The names and the units of the columns, from the rows above the data. Either may be blank."""
    blank = [""] * layout.width

    def as_heading(row: Row) -> list[str] | None:
        # NumPy and gnuplot put a comment sign before the names.
        cells = [row.cells[0].lstrip("#% "), *row.cells[1:]]
        cells = cells[1:] if not cells[0] and len(cells) > layout.width else cells
        # R leaves out the heading of its first column, which numbers the rows.
        cells = ["", *cells] if len(cells) == layout.width - 1 > 1 else cells
        named = sum(bool(cells[i]) for i in layout.filled) if layout.fits(cells) else 0
        return (cells + blank)[: layout.width] if named > len(layout.filled) / 2 else None

    # A rule such as ---|--- may lie under the names.
    rows = [row for row in above if not re.fullmatch(r"[-=:+]+", "".join(row.cells))]
    headings = [cells for cells in map(as_heading, rows[-3:]) if cells is not None]
    if len(headings) > 1:
        words = [cell for cell in headings[-1] if cell]
        if sum(bool(_UNIT.fullmatch(cell) or unit_in(cell, alone=True)) for cell in words) >= (
            len(words) / 2
        ):
            return headings[-2], [cell.strip("[]()") for cell in headings[-1]]
    return headings[-1] if headings else blank, blank


def _is_aside(cells: list[str]) -> bool:
    """Whether a row is a comment, a total or a message, and so no sample."""
    if cells[0].startswith("#") or any(map(_TOTAL.fullmatch, cells)):
        return True
    return not any(is_value(cell) or (cell and cell.lower() in MISSING) for cell in cells)


def _body(rows: list[Row], layout: _Layout, remarks: list[str]) -> list[Row]:
    """The rows of samples among these, of which the first is one.

    Text between the samples is left out, and so is whatever follows the last whole one. A sample
    with the wrong number of cells stays, with every value missing, since its cells may be shifted.
    """
    last = next(i for i in reversed(range(len(rows))) if layout.is_data(rows[i].cells))
    kept, left_out, damaged = [], [], []
    for row in rows[: last + 1]:
        cells = row.cells
        # Most rows begin with a digit, and need no closer look.
        if layout.fits(cells) and cells[layout.filled[0]][-1:].isdigit() and cells[0][:1] != "#":
            kept.append(row)
        elif _is_aside(cells):
            left_out.append(row.line)
        elif layout.fits(cells):
            kept.append(row)
        else:
            kept.append(Row(row.line, [""] * layout.width))
            damaged.append(row.line)
    left_out += [row.line for row in rows[last + 1 :]]
    if len(damaged) > _MOST_UNREADABLE * len(kept):
        raise InputError(
            f"Most rows have {layout.width} cells, but {len(damaged)} do not, from line "
            f"{damaged[0]} on. Put each table in a file of its own."
        )
    if left_out:
        remarks.append(f"Left out {_lines_in_words(left_out)}, with no whole sample.")
    if damaged:
        remarks.append(f"Took {_lines_in_words(damaged)} as lost, for a wrong number of cells.")
    return kept


def _lines_in_words(lines: list[int]) -> str:
    return f"line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")


def table_of(rows: list[Row], notation: Notation) -> Table:
    """The table in these rows, none of which is blank."""
    layout = _layout(rows)
    first = next((i for i, row in enumerate(rows) if layout.is_data(row.cells)), None)
    if first is None:
        raise InputError("Found no row with a number in each column that has numbers.")
    if first == 0 and len(rows) > 1 and _numbers_its_columns(rows[0].cells):
        first = 1
    while first > 1 and _is_damaged_sample(rows[first - 1].cells, rows[first - 2].cells, layout):
        first -= 1
    remarks: list[str] = []
    names, units = _headings(rows[:first], layout)
    body = _body(rows[first:], layout, remarks)

    def cells_of(index: int, rows: list[Row]) -> list[str]:
        return [row.cells[index] if index < len(row.cells) else "" for row in rows]

    def read(index: int, has_dates: bool) -> np.ndarray:
        cells = cells_of(index, body)
        if has_dates:
            values = as_seconds(cells, notation.day_first)
        else:
            # The other columns may show which mark this one has.
            others = (row.cells[i] for row in sample_of(body) for i in layout.filled)
            mark = notation.decimal
            if mark is None:
                has_comma = any("," in cell for cell in cells)
                mark = decimal_mark([*others, *(cells if has_comma else ())], notation.delimiter)
            values = as_numbers(cells, mark)
        unread = [i for i in np.flatnonzero(np.isnan(values)) if cells[i].lower() not in MISSING]
        if unread:
            what = f"{table.label(index)} has {cells[unread[0]]!r:.40} on {table.place(unread[0])}"
            if len(unread) > _MOST_UNREADABLE * len(cells):
                raise table.question(f"{what}, and {len(unread)} cells in all that are no number.")
            remarks.append(f"{what}. Took {len(unread)} such cells as missing.")
        return values

    columns = []
    for index, (name, unit) in enumerate(zip(names, units, strict=True)):
        present = [cell for cell in cells_of(index, sample_of(body)) if cell]
        has_dates = sum(map(is_date, present)) > len(present) / 2
        values = functools.cache(functools.partial(read, index, has_dates))
        columns.append(Column(name, unit, cells_of(index, body[:1])[0], values, has_dates))
    table = Table(columns, remarks, np.array([row.line for row in body]))
    return table
