"""`load_log`: the inputs and outputs of an experiment, from the file that a rig saved."""

import dataclasses
import numbers
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...base.display import printable
from ...base.errors import InputError
from ..formats.files import FilePath, file_contents
from .clock_units import AGREEMENT, find_clock, seconds_per_unit
from .columns import Table, how_to_give
from .even_grid import Samples, held, on_even_grid
from .grid_of_cells import Notation
from .log_files import read_table

_DECIMAL_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
_DAY_FIRST = {None: None, "day": True, "month": False}


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """What `load_log` returns.

    Attributes:
        u: The inputs, with a row for each sample. None is missing.
        y: The outputs, with a row for each sample. NaN is a missing reading.
        dt: The sample time, in seconds.
        input_names: The headings of the inputs' columns.
        output_names: The headings of the outputs' columns.
        description: What was taken from the file, in one sentence.
        remarks: What was left out, filled in, resampled or assumed.
    """

    u: np.ndarray = dataclasses.field(repr=False)
    y: np.ndarray = dataclasses.field(repr=False)
    dt: float
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    description: str
    remarks: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([self.description, *self.remarks])


def load_log(
    path: FilePath,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = None,
    *,
    dt: float | None = None,
    time_unit: str | None = None,
    variable: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    warn: bool = True,
) -> Log:
    """Read a logged experiment from delimited text, an .xlsx workbook, or a .mat or .npz file.

    Titles, a row of units, messages between the rows and a last line that was cut off are all
    allowed for. Rows with jitter are taken as evenly spaced. A lost row becomes a missing reading,
    with the input held. Only a log with no steady step is interpolated. Where the file leaves a
    column or a unit in doubt, the error asks for it and lists the columns.

    Args:
        path: The file.
        inputs: The inputs' columns: one or a list, each by its name or its index from 0.
        outputs: The outputs' columns, in the same way.
        time: The clock's column. By default it is the one that looks like a clock, unless dt is
            given.
        dt: The sample time in seconds, for a log with no clock.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d", where the clock's heading has none.
        variable: The sheet of a workbook, or the array or struct of a .mat file.
        decimal: "point" or "comma", where the numbers could have either.
        date_order: "day" or "month", for whichever comes first in a date such as 01/02/2024.
        warn: Whether the remarks are also given as a warning.
    """
    if decimal not in list(_DECIMAL_MARKS):
        raise InputError(f'decimal must be "point" or "comma", not {decimal!r:.40}.')
    if date_order not in list(_DAY_FIRST):
        raise InputError(f'date_order must be "day" or "month", not {date_order!r:.40}.')
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < float(dt) < np.inf):
        raise InputError(f"dt must be a positive number of seconds, not {dt!r:.40}.")
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable must be a name, not {variable!r:.40}.")
    notation = Notation("", _DECIMAL_MARKS[decimal], _DAY_FIRST[date_order])
    with file_contents(path) as data:
        table = read_table(data, Path(path), variable, notation)
        log = _log_of(table, inputs, outputs, time, dt, time_unit)
    if warn and log.remarks:
        warnings.warn(f"{printable(path)}: {' '.join(log.remarks)}", stacklevel=2)
    return log


def _chosen(table: Table, inputs: Any, outputs: Any, time: Any) -> tuple[list, list, int | None]:
    """The indices of the inputs, of the outputs and of any clock. No column has two roles."""
    if inputs is None or outputs is None:
        raise table.question(
            "Say which columns are the inputs and which the outputs, by name or by index, as with "
            "--inputs 1 --outputs 2,3 (in Python, inputs=[1], outputs=[2, 3])."
        )
    of_u, of_y = table.find_all("inputs", inputs), table.find_all("outputs", outputs)
    clock = None if time is None else table.find("time", time)
    if not (of_u and of_y):
        raise table.question("A log needs at least one input and one output.")
    every = [*of_u, *of_y, clock]
    if twice := [index for index in of_u + of_y if every.count(index) > 1]:
        raise table.question(f"{table.label(twice[0])} is chosen twice.")
    if dates := [index for index in of_u + of_y if table.columns[index].is_date]:
        raise table.question(f"{table.label(dates[0])} holds times, and so is no signal.")
    return of_u, of_y, clock


def _values(table: Table, indices: list[int]) -> list[np.ndarray]:
    """The values of these columns, which must have one length and hold two numbers or more."""
    columns = [table.columns[index].read() for index in indices]
    for index, values in zip(indices, columns, strict=True):
        if len(values) != len(columns[0]):
            raise table.question(
                f"{table.label(indices[0])} has {len(columns[0])} samples, and "
                f"{table.label(index)} has {len(values)}."
            )
        if np.isfinite(values).sum() < 2:
            raise table.question(f"{table.label(index)} has fewer than two numbers.")
    return columns


def _sampled(
    table: Table, of_u: list, of_y: list, clock: int | None, dt: float | None, unit: str | None
) -> tuple[Samples, str]:
    """The evenly spaced samples, and where their sample time came from, in words."""
    if clock is None and dt is None:
        clock = find_clock(table, of_u + of_y)
    columns = _values(table, of_u + of_y + ([] if clock is None else [clock]))
    u, y = np.stack(columns[: len(of_u)], 1), np.stack(columns[len(of_u) :][: len(of_y)], 1)
    if clock is None and dt is not None:
        return Samples(u, y, float(dt)), "as given"
    if clock is None and table.stated_step and 0 < table.stated_step[1] < np.inf:
        return Samples(u, y, table.stated_step[1]), f"from {table.stated_step[0]}"
    if clock is None:
        raise table.question(
            f"Found no clock. Name its column, as with {how_to_give('time', '0')}, or give the "
            f"sample time in seconds, as with {how_to_give('dt', '0.1')}."
        )
    if np.nanmin(columns[-1]) == np.nanmax(columns[-1]):
        raise table.question(f"{table.label(clock)} never changes, and so is no clock.")
    # The origin is taken off first, so that a Unix time keeps its digits.
    times = (columns[-1] - np.nanmin(columns[-1])) * seconds_per_unit(table, clock, unit, dt)
    samples = on_even_grid(table, clock, times, u, y)
    if dt is not None and abs(samples.dt / dt - 1) >= AGREEMENT:
        raise InputError(
            f"dt is {dt:g} s, but {table.label(clock)} steps by {samples.dt:g} s. Give only one."
        )
    return samples._replace(dt=float(dt or samples.dt)), f"from {table.label(clock)}"


def _log_of(
    table: Table, inputs: Any, outputs: Any, time: Any, dt: float | None, unit: str | None
) -> Log:
    of_u, of_y, clock = _chosen(table, inputs, outputs, time)
    (u, y, dt), source = _sampled(table, of_u, of_y, clock, dt, unit)
    if count := int(np.isnan(u).any(1).sum()):
        table.remarks.append(f"In {count} samples an input is missing, and the last one is held.")
    # Before an input's first value there is nothing to hold.
    u = held(u)
    if first := int(np.isnan(u).any(1).sum()):
        table.remarks.append(f"Left out the first {first} samples, which have no input.")
    u, y = u[first:], y[first:]
    if count := int(np.isnan(y).any(1).sum()):
        table.remarks.append(f"In {count} samples a reading is missing.")

    labels = (", ".join(map(table.label, indices)) for indices in (of_u, of_y))
    description = "{} samples every {:g} s ({}). Inputs: {}. Outputs: {}.".format(
        len(u), dt, source, *labels
    )
    u_names, y_names = (tuple(table.columns[i].name for i in indices) for indices in (of_u, of_y))
    return Log(u, y, dt, u_names, y_names, description, tuple(map(printable, table.remarks)))
