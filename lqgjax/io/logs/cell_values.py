"""Cells of text as numbers or as times, in the ways that loggers and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...base.errors import InputError
from .columns import how_to_give

# The words for a reading that is missing or out of range, in lower case.
MISSING = frozenset(
    ("", "-", "--", "?", "na", "n/a", "#n/a", "null", "none", "ovf", "nat", "\\n")
) | {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity")}
# A switch is logged in words, and is a signal like any other.
_SWITCH = {"true": "1", "on": "1", "high": "1", "false": "0", "off": "0", "low": "0"}

_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)[\d.,]+([eEdD][+-]?\d+)?", re.ASCII)
# For each decimal mark, a number whose thousands are grouped by the other mark.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# A space or an apostrophe between groups of digits, as in 12 345 or 12'345.
_GROUP_GAP = re.compile("(?<=\\d)[ \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}'](?=\\d{3}(\\D|$))")

_TIME_OF_DAY = r"\d{1,3}:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
)
_DATE = re.compile(
    rf"(({_DAY})([ t_,]+{_TIME_OF_DAY})?|{_TIME_OF_DAY}) ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
# A date whose year comes last, so that the order of the day and the month is open.
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{2,4})"
_SECONDS_IN_A_DAY = 86_400
# In the wrong order of day and month, each midnight is a jump of weeks. A reading of the dates is
# even if no step is more than this many times the usual one.
_EVEN_STEPS = 20


def _plain(cell: str) -> str:
    """A number without the marks that only a person reads."""
    if cell.isascii() and " " not in cell and "'" not in cell:
        return cell
    return _GROUP_GAP.sub("", cell.replace("\N{MINUS SIGN}", "-"))


def is_date(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    return bool(_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, a switch's state, or a date."""
    return bool(_NUMBER.fullmatch(_plain(cell))) or cell.lower() in _SWITCH or is_date(cell)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The decimal mark of a file with these cells. It raises where 1,234 could be either."""
    numbers = {cell for cell in map(_plain, set(cells)) if _NUMBER.fullmatch(cell)}
    numbers = {cell for cell in numbers if not is_date(cell)}
    with_comma = sorted(cell for cell in numbers if "," in cell)
    if not with_comma:
        return "."
    # A mark is surely the decimal one in a number where it cannot be grouping thousands.
    has_comma = [cell for cell in with_comma if not _GROUPED["."].fullmatch(cell)]
    has_point = [cell for cell in numbers if "." in cell and not _GROUPED[","].fullmatch(cell)]
    if has_point and not has_comma:
        return "."
    # Semicolons part the cells exactly where the comma is the decimal mark.
    if not has_point and (has_comma or delimiter == ";"):
        return ","
    raise InputError(
        f"It is not clear whether the comma in {(has_comma or with_comma)[0]:.30} is a decimal "
        f"mark. Say {how_to_give('decimal', 'comma')}, or {how_to_give('decimal', 'point')}."
    )


def as_numbers(cells: list[str], mark: str) -> np.ndarray:
    """The cells' numbers, with NaN for any that is not a finite number with this decimal mark."""
    other = "," if mark == "." else "."

    def number(cell: str) -> float:
        cell = _plain(_SWITCH.get(cell.lower(), cell))
        if not _NUMBER.fullmatch(cell) or (other in cell and not _GROUPED[mark].fullmatch(cell)):
            return np.nan
        try:
            return float(cell.replace(other, "").replace(",", ".").lower().replace("d", "e"))
        except ValueError:  # It has two decimal marks.
            return np.nan

    values = np.full(len(cells), np.nan)
    if mark == ".":  # pandas reads the plain ones, which are nearly all, far sooner.
        values = np.array(pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce"), float)
    for row in np.flatnonzero(np.isnan(values)):
        values[row] = number(cells[row])
    return np.where(np.isfinite(values), values, np.nan)


def _seconds(texts: pd.Series) -> np.ndarray:
    """Dates as seconds after the first, or NaN. The year is first, or the month is in words."""
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.isna().mean() > 0.5:  # This form is slower, and takes AM, PM and names of months.
        dates = pd.to_datetime(texts, format="mixed", yearfirst=True, utc=True, errors="coerce")
    return (dates - dates.min()).dt.total_seconds().to_numpy(float)


def _seconds_of_day(texts: pd.Series) -> np.ndarray:
    """Times with no date as seconds, which go on rising past midnight."""
    parts = texts.str.extract(r"^(\d+):(\d\d)(?::(\d\d))?(\.\d+)? ?([aApP])?")
    first, second, third, fraction = (parts[i].astype(float).to_numpy() for i in range(4))
    half = parts[4].str.lower().to_numpy()
    hours = np.where(half == "p", first % 12 + 12, np.where(half == "a", first % 12, first))
    seconds = 3600 * hours + 60 * second + np.nan_to_num(third)
    # A spreadsheet shows a time with a fraction of a second as minutes and seconds, as 59:58.5.
    is_short = np.isnan(third) & ~np.isnan(fraction)
    seconds = np.where(is_short, 60 * first + second, seconds) + np.nan_to_num(fraction)
    known = ~np.isnan(seconds)
    seconds[known] = np.unwrap(seconds[known], period=3600 if is_short.any() else _SECONDS_IN_A_DAY)
    return seconds


def as_seconds(cells: list[str], day_first: bool | None) -> np.ndarray:
    """Dates or times of day as seconds from any origin, with NaN for a cell that is neither."""
    texts = pd.Series([cell if is_date(cell) else "" for cell in cells], dtype=object)
    texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True).str.replace("_", " ")
    if texts.str.match(r"\d+:").mean() > 0.5:
        return _seconds_of_day(texts)
    if not texts.str.match(_YEAR_LAST).any():
        return _seconds(texts)

    def reading(day_first: bool) -> np.ndarray:
        def reordered(match: re.Match) -> str:
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            year = match[3] if len(match[3]) == 4 else f"20{match[3]}"
            # No date has such a month, but a lenient parser would take it for the day.
            return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "no date"

        return _seconds(texts.str.replace(_YEAR_LAST, reordered, regex=True))

    if day_first is not None:
        return reading(day_first)
    return _likelier(reading(True), reading(False), next(cell for cell in texts if cell))


def _likelier(day_first: np.ndarray, month_first: np.ndarray, example: str) -> np.ndarray:
    """The reading of the dates that has more of them, or else the only one with even steps."""
    counts = [np.isfinite(seconds).sum() for seconds in (day_first, month_first)]
    if counts[0] != counts[1] or np.array_equal(day_first, month_first, equal_nan=True):
        return day_first if counts[0] >= counts[1] else month_first
    even = []
    for seconds in day_first, month_first:
        steps = abs(np.diff(seconds[np.isfinite(seconds)]))
        if steps.max() <= _EVEN_STEPS * np.median(steps[steps > 0]):
            even.append(seconds)
    if len(even) == 1:
        return even[0]
    raise InputError(
        f"It is not clear whether {example:.40} has the day or the month first. Say "
        f"{how_to_give('date_order', 'day')}, or {how_to_give('date_order', 'month')}."
    )
