"""A log among a file's variables: matrices, vectors, Simulink's structures and MATLAB's tables."""

import functools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError
from ..formats.values import as_array, is_description, shape_of, texts_of
from ..formats.variables import Object, Variables, decoded
from ..limits import MAX_LOG_COLUMNS
from .columns import Column, Table

# An array with fewer samples than this is a setting, and no signal.
_FEWEST_SAMPLES = 4
# The names by which a number beside the signals is taken for their sample time.
_SAMPLE_TIMES = "ts", "dt", "sample_time", "sampletime"
# The values of one signal in a structure that Simulink's Scope or To Workspace block saved.
_SIMULINK_SIGNAL = re.compile(r"(?P<structure>.*?)\.?signals(\(\d+\))?\.values")


def _of_array(name: str, value: Any, unit: str = "") -> Iterator[Column]:
    """The columns of a vector or a matrix, whose longer side is time."""
    sizes = [size for size in shape_of(value) if size != 1]
    if len(sizes) not in (1, 2) or max(sizes) < _FEWEST_SAMPLES or is_description(value):
        return
    count = math.prod(sizes) // max(sizes)
    if count > MAX_LOG_COLUMNS:
        return

    @functools.cache
    def matrix() -> np.ndarray:
        M = as_array(name, value).reshape(sizes[0], -1)
        M = M if len(M) == max(sizes) else M.T
        return np.where(np.isfinite(M), M, np.nan)

    for j in range(count):
        label = name if count == 1 else f"{name}[{j}]"
        yield Column(label, unit, f"({max(sizes)} samples)", lambda j=j: matrix()[:, j])  # type: ignore[misc]


def _of_frame(name: str, frame: pd.DataFrame) -> Iterator[Column]:
    """The columns of a MATLAB table, and first the times of a timetable."""
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names=frame.index.name or "Time")
    for heading, values in frame.items():
        is_date = values.dtype.kind in "mM"
        if is_date:
            values = (values - values.min()).dt.total_seconds()
        read = functools.partial(np.asarray, pd.to_numeric(values, errors="coerce"), float)
        yield Column(f"{name}.{heading}", "", f"({len(values)} samples)", read, is_date)


def _columns(variables: Variables, name: str) -> Iterator[Column]:
    """The columns that one variable holds, if any."""
    value = variables[name]
    if isinstance(value, Object) and value.class_name in ("table", "timetable") and value.read:
        yield from _of_frame(name, decoded(name, value.read)())
    elif signal := _SIMULINK_SIGNAL.fullmatch(name):
        label = "".join(texts_of(variables.get(name.removesuffix("values") + "label")))
        label = label.strip("<> ")  # Simulink puts the name of a bus's element in angle brackets.
        whole = ".".join(filter(None, (signal["structure"], label)))
        yield from _of_array(whole if label else name.removesuffix(".values"), value)
    else:
        # Simulink's clock is in seconds. It is tout, or the field time beside the signals.
        beside = name.removesuffix("time") + "signals"
        is_clock = name.endswith("time") and any(key.startswith(beside) for key in variables)
        yield from _of_array(name, value, "s" if is_clock or name.endswith("tout") else "")


def table_of_variables(variables: Variables, variable: str | None) -> Table:
    """Every signal in the file, or only those in the named variable."""
    variables.open_structs()
    variables.open_arrays()
    names = [
        name
        for name in variables
        if variable is None or re.match(rf"{re.escape(variable)}($|[.(])", name)
    ]
    columns = [column for name in names for column in _columns(variables, name)]
    if not columns:
        objects = [name for name in names if isinstance(variables[name], Object)]
        advice = ""
        if objects:
            advice = (
                f" {objects[0]} is a MATLAB {variables[objects[0]].class_name} object. Save its "
                "times and its data as plain arrays, or have Simulink log a Structure With Time."
            )
        where = "" if variable is None else f" in {variable:.60}"
        raise InputError(
            f"Found no signals{where}. The file has: {', '.join(variables):.300}.{advice}"
        )
    steps = [
        (name, float(as_array(name, value).item()))
        for name, value in variables.items()
        if name.rpartition(".")[2].lower() in _SAMPLE_TIMES and _is_one_number(value)
    ]
    return Table(columns, [], stated_step=steps[0] if len(steps) == 1 else None)


def _is_one_number(value: Any) -> bool:
    is_array = hasattr(value, "read") and not isinstance(value, Object)
    is_numeric = (is_array or isinstance(value, float | int)) and not is_description(value)
    return is_numeric and math.prod(shape_of(value)) == 1
