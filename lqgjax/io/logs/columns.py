"""A log's columns, whatever file they came from, and the user's choice among them."""

import dataclasses
import json
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.display import format_table, printable
from ...base.errors import InputError
from ..finding.lookup import flag_with

# A message lists this many columns, and counts the rest.
_MOST_LISTED = 40
# A unit at the end of a name, as in "time (ms)" or "T [C]".
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


class Column(NamedTuple):
    """One column. Its values are read only if it is chosen.

    Attributes:
        name: Its heading, which may be empty.
        unit: The unit that a row of units gives it, or the empty string.
        example: Its first value as text, for a message.
        read: Gives its values in float64, with NaN where one is missing. Dates are in seconds.
        is_date: Whether it holds dates or times of day.
    """

    name: str
    unit: str
    example: str
    read: Callable[[], np.ndarray]
    is_date: bool = False

    @property
    def bare_name(self) -> str:
        """The name without a unit in brackets."""
        return _BRACKETED.sub("", self.name)


@dataclasses.dataclass
class Table:
    """The columns of one file.

    Attributes:
        columns: In the file's order, which gives their indices.
        remarks: What the reader left out or assumed. Reading a column may add more.
        lines: The line of the file that each row came from, or None for a binary file.
        stated_step: The name and the value of a sample time that the file states, or None.
    """

    columns: list[Column]
    remarks: list[str]
    lines: np.ndarray | None = None
    stated_step: tuple[str, float] | None = None

    def place(self, row: int | np.integer) -> str:
        """Where a row is in the file, in words."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def label(self, index: int) -> str:
        """A column's name in a message, or its index if it has none."""
        return printable(self.columns[index].name) or f"column {index}"

    def question(self, text: str) -> InputError:
        """An error with this text, and then the list of columns to choose from."""
        rows = [("index", "name", "unit", "first value")] + [
            (str(index), *(printable(f"{part:.40}") for part in (c.name, c.unit, c.example)))
            for index, c in enumerate(self.columns[:_MOST_LISTED])
        ]
        left = len(self.columns) - _MOST_LISTED
        more = f"\n  and {left} more" if left > 0 else ""
        return InputError(f"{text} The columns are:\n{format_table(rows, '  ', left=True)}{more}")

    def find(self, role: str, wanted: Any) -> int:
        """The index of the column with this name or index. ``role`` is the argument's name."""
        if isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool):
            if 0 <= int(wanted) < len(self.columns):
                return int(wanted)
            raise self.question(f"{role} asks for column {wanted}, and indices count from 0.")
        if not isinstance(wanted, str):
            raise InputError(f"{role} takes names or indices of columns, not {wanted!r:.40}.")
        for matches in self._matches(wanted.strip()):
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise self.question(f"Several columns are named {wanted!r:.40}. Give an index.")
        if wanted.isascii() and wanted.isdecimal():  # A command line has only text.
            return self.find(role, int(wanted))
        raise self.question(f"{role} asks for {wanted!r:.40}, and no column has that name.")

    def _matches(self, name: str) -> list[list[int]]:
        """The columns that a name fits: exactly, then without a unit, and then in any case."""
        tests: list[Callable[[Column], bool]] = [
            lambda c: name in (c.name, c.name.rpartition(".")[2]),
            lambda c: name == c.bare_name,
            lambda c: name.casefold() in (c.name.casefold(), c.bare_name.casefold()),
        ]
        return [[i for i, c in enumerate(self.columns) if test(c)] for test in tests]

    def find_all(self, role: str, wanted: Any) -> list[int]:
        """The indices for one name or index, or for a list of them."""
        is_list = isinstance(wanted, Sequence | np.ndarray) and not isinstance(wanted, str)
        return [self.find(role, one) for one in (wanted if is_list else [wanted])]


def how_to_give(argument: str, value: str) -> str:
    """An argument of `load_log` as a flag and as it is typed in Python, for a message."""
    typed = value if re.fullmatch(r"[\d.]+", value) else json.dumps(value, ensure_ascii=False)
    return f"{flag_with('--' + argument.replace('_', '-'), value)} (in Python, {argument}={typed})"
