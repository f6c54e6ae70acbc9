"""Which column is a log's clock, and what its unit is."""

import re

import numpy as np

from ...base.errors import InputError
from .columns import Column, Table, how_to_give

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos?|nanosec(ond)?s?",
    "us": r"[uµμ]s|[uµμ]secs?|micros?|microsec(ond)?s?",
    "ms": r"ms|msecs?|millis?|millisec(ond)?s?",
    "s": r"s|secs?|seconds?|sek|sekunden?|segundos?",
    "min": r"mins?|minutes?|minuten",
    "h": r"h|hrs?|hours?|stunden?",
    "d": r"d|days?",
}
# The names by which a clock is found if the user names none.
_CLOCK_NAME = re.compile(
    r"(.*[\W_])?(t|time|timestamp|tout|clock|datetime|zeit|temps|tiempo|tempo|millis|micros)"
    r"([\W_].*)?",
    re.IGNORECASE,
)
# The seconds from 1970 to 2001 and to 2096. A clock between them, in any unit, is a Unix time.
_UNIX_TIMES = 1e9, 4e9
# The numbers that Excel and MATLAB give to the days from 2000 to 2060.
_DAY_NUMBERS = (36_526, 58_441), (730_486, 752_401)
# A given dt agrees with the clock if they differ by less than this share.
AGREEMENT = 0.02


def unit_in(text: str, alone: bool = False) -> str | None:
    """The unit of time that ends a name such as "t_ms" or "timeMs", or ``alone`` is all of it."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", text))
    if not words or (alone and len(words) > 1):
        return None
    last = words[-1].lower()
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, last)), None)


def _stated_unit(column: Column) -> str | None:
    # A name of one letter, such as h or s, is more likely a signal's than a unit.
    return unit_in(column.unit) or (unit_in(column.name) if len(column.name) > 1 else None)


def _keeps_one_direction(column: Column) -> bool:
    """Whether a column rises all along, as a clock does, or falls all along."""
    values = column.read()
    steps = np.diff(values[~np.isnan(values)])
    return bool(steps.any()) and ((steps >= 0).all() or (steps <= 0).all())


def find_clock(table: Table, taken: list[int]) -> int | None:
    """The one column that looks like a clock and is not ``taken``, or None if there is none."""
    named = [
        index
        for index, c in enumerate(table.columns)
        if index not in taken and (c.is_date or _CLOCK_NAME.fullmatch(c.name) or _stated_unit(c))
    ]
    # A temperature is often named T, and a clock may start again with each cycle.
    clocks = [index for index in named if _keeps_one_direction(table.columns[index])]
    if len(clocks) > 1:
        raise table.question(
            f"Several columns could be the clock: {', '.join(map(table.label, clocks))}. Choose "
            f"one, as with {how_to_give('time', str(clocks[0]))}."
        )
    return clocks[0] if clocks else None


def seconds_per_unit(table: Table, index: int, given: str | None, dt: float | None) -> float:
    """The seconds in one unit of a clock. It asks where the file leaves that in doubt."""
    column, label = table.columns[index], table.label(index)
    if given is not None and unit_in(str(given), alone=True) is None:
        raise InputError(f"time_unit must be one of {', '.join(SECONDS)}, not {given!r:.40}.")
    if column.is_date:
        return 1.0
    if unit := _stated_unit(column) if given is None else unit_in(given):
        return SECONDS[unit]

    values = column.read()
    values = np.unique(values[~np.isnan(values)])
    step = float(np.median(np.diff(values)))
    for unit, seconds in SECONDS.items():
        if dt is not None and abs(step * seconds / dt - 1) < AGREEMENT:
            return seconds
        if seconds <= 1 and _UNIX_TIMES[0] <= values[0] * seconds <= _UNIX_TIMES[1]:
            table.remarks.append(f"{label} has no unit, and is taken as a Unix time in {unit}.")
            return seconds
    # Whole numbers in steps above 1 are as often milliseconds as seconds, and so are long steps
    # with fractions. Fractions of a day could be a spreadsheet's dates.
    could_be_days = step < 1 and any(low <= values[0] <= high for low, high in _DAY_NUMBERS)
    if step > 1 + AGREEMENT or could_be_days:
        raise table.question(
            f"{label} rises in steps of {step:.4g}, and has no unit. Give one of "
            f"{', '.join(SECONDS)}, as with {how_to_give('time_unit', 'ms')}."
        )
    table.remarks.append(
        f"{label} has no unit, and is taken as seconds. For another, say "
        f"{how_to_give('time_unit', 'ms')}."
    )
    return 1.0
