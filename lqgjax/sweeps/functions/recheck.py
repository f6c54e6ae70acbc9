"""Computing a few rows of a user's function again, to see whether it still gives them.

A row that another process computed need not come back to the last bit. Round-off depends on the
machine and on the size of the batch, and a column such as a residual is nothing but round-off. A
function may also be random by design, or record a time. So when a value differs, the rows are
computed some more times, to learn how much it varies when nothing has changed:

- A column that differs between two identical runs is random, and cannot be checked.
- A difference is put down to round-off if nudging the inputs by round-off moves the value as much.

Any other difference shows that the function is not the one that made the rows.
"""

import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...base.display import printable
from ...base.status import Status
from ...base.trees import with_fields
from ..chunk_task import ChunkTask
from ..own_columns import SHARED

# The rows are computed again at most so many times, which finds a column that one draw in fifty
# changes. A slow function gets the least number of trials once the seconds are used up.
_MOST_TRIALS, _LEAST_TRIALS, _TRIAL_SECONDS = 24, 2, 10
# Inputs are nudged by about so many units in their last place.
_NUDGE = 16
# A difference may be so many times what a nudge did, since a few trials only sample the round-off.
_MARGIN = 100

WHY_UNCHECKED = (
    "The function is random, is very sensitive to round-off, or depends on where it runs."
)

Row = dict[str, Any]


class Difference(NamedTuple):
    """A value that did not come back.

    ``there`` is the value that was stored or that a worker sent, and ``here`` the one that this
    process computed. The difference is ``slight`` if a correction in a library could well have
    caused it: another status or count, or a number that moved by little.
    """

    row: int
    column: str
    there: Any
    here: Any
    slight: bool

    @property
    def is_verdict(self) -> bool:
        """Whether the value is a status or a flag."""
        return self.column == "status" or isinstance(self.there, bool)

    def __str__(self) -> str:
        return printable(
            f"{self.column!r} of row {self.row} is {self.there!s:.200} there and "
            f"{self.here!s:.200} here"
        )


class Comparison(NamedTuple):
    """The result of computing some rows again.

    Attributes:
        rows: How many rows were compared.
        differences: The differences that neither chance nor round-off explains.
        unchecked: The names of the columns that could not be checked.
    """

    rows: int
    differences: list[Difference]
    unchecked: set[str]


def spread_over(count: int, wanted: int) -> list[int]:
    """Up to ``wanted`` places among ``count``, evenly spaced from the last to the first."""
    return np.unique(np.linspace(count - 1, 0, min(count, wanted)).round().astype(int)).tolist()


def compare_rows(task: ChunkTask, rows: pa.Table, count: int, must_run_here: bool) -> Comparison:
    """Compute up to ``count`` of a chunk's rows again, and compare.

    Args:
        task: The task of the whole chunk.
        rows: What that task is said to have given.
        count: How many rows to compare. Those with results are preferred, since they say more.
        must_run_here: Whether it is a difference if the function fails here on all of those plants.
            One that is meant for a cluster may need the files or the devices of a worker.
    """
    if task.chunk.plants is None:  # These are files that could not be read.
        return Comparison(0, [], set())
    worked = np.flatnonzero(rows["status"].to_numpy() == Status.OK)
    candidates = worked if worked.size else np.arange(len(rows))
    places = candidates[spread_over(len(candidates), count)]
    sample = task.part(places)
    there, here = rows.take(places).to_pylist(), sample.run().to_pylist()
    columns = [name for name in there[0] | here[0] if name not in (*SHARED, *task.parameters)]
    # The message is left out, because it has line numbers and the wording of a release.
    columns.insert(0, "status")
    fails_here = all(row["status"] == Status.FUNCTION_FAILED for row in here)
    if fails_here and worked.size and not must_run_here:
        return Comparison(0, [], set(columns) - {"status"})
    return _explained(sample, there, here, columns)


def _explained(
    sample: ChunkTask, there: list[Row], here: list[Row], columns: list[str]
) -> Comparison:
    """Compare the rows, and run trials for as long as some difference has no explanation."""
    eps = float(np.finfo(sample.dtype).eps)
    # A row with another status has other values as a matter of course.
    differing = [
        (place, name)
        for place, (old, new) in enumerate(zip(there, here, strict=True))
        for name in (columns if old["status"] == new["status"] else ["status"])
        if not _agree(old.get(name), new.get(name), eps)
    ]
    unchecked = {name for _, name in differing if _is_label(name, there, here)}
    # For each column and row, the farthest that nudging the inputs has moved the value.
    moved = {name: np.zeros(len(here)) for name in columns}

    def is_round_off(place: int, name: str) -> bool:
        old, new = there[place].get(name), here[place].get(name)
        # A relative gap is often exactly zero, however it is nudged, so the other rows count too.
        movement = max(moved[name][place], min(moved[name].max(), _NUDGE * eps))
        return bool(_distance(old, new) <= _MARGIN * movement)

    def unexplained() -> list[tuple[int, str]]:
        return [cell for cell in differing if cell[1] not in unchecked and not is_round_off(*cell)]

    trials = _trials(sample, eps)
    while unexplained() and (trial := next(trials, None)):
        for place, (row, repeated, nudged) in enumerate(zip(here, *trial, strict=True)):
            for name in columns:
                if not _agree(row.get(name), repeated.get(name), eps):
                    unchecked.add(name)
                if name == "status" or nudged["status"] == row["status"]:
                    distance = _distance(row.get(name), nudged.get(name))
                    moved[name][place] = max(moved[name][place], distance)

    differences = []
    for place, name in differing:
        old, new = there[place].get(name), here[place].get(name)
        # The fourth root of eps is about 1e-4 in float64, and 0.02 in float32.
        is_small = _distance(old, new) <= eps**0.25 * max(_size(old), 1)
        if (place, name) in unexplained():
            slight = is_small or _is_count(old, new)
            if name == "status":
                old, new = _outcome(there[place]), _outcome(here[place])
            differences.append(Difference(there[place]["index"], name, old, new, slight))
        elif not is_small:  # Round-off moves it so far that a change could hide behind it.
            unchecked.add(name)
    return Comparison(len(here), differences, unchecked)


def _trials(sample: ChunkTask, eps: float) -> Iterator[tuple[list[Row], list[Row]]]:
    """For each trial, the rows of the same inputs again, and the rows of nudged inputs."""
    rng, start = np.random.default_rng(0), time.monotonic()

    def nudged(a: Any) -> np.ndarray:
        return (np.asarray(a) * (1 + _NUDGE * eps * rng.standard_normal(a.shape))).astype(a.dtype)

    # The weights are not nudged, since they must stay symmetric. Nor is a parameter's whole number,
    # which may be a count or an index.
    plants: Any = sample.chunk.plants
    real_parameters = {name: a for name, a in sample.parameters.items() if a.dtype.kind == "f"}
    for number in range(_MOST_TRIALS):
        if number >= _LEAST_TRIALS and time.monotonic() - start > _TRIAL_SECONDS:
            return
        nudged_plants = with_fields(
            plants, A=nudged(plants.A), B=nudged(plants.B), C=nudged(plants.C)
        )
        values = {
            name: np.where(a == a.round(), a, nudged(a)) for name, a in real_parameters.items()
        }
        nudged_task = sample._replace(
            chunk=sample.chunk._replace(plants=nudged_plants), parameters=sample.parameters | values
        )
        yield sample.run().to_pylist(), nudged_task.run().to_pylist()


def _agree(first: Any, second: Any, eps: float) -> bool:
    """Whether two values are equal, or for real numbers have half of their digits in common."""
    if _is_count(first, second):
        return first == second
    return _distance(first, second) <= eps**0.5 * _size(first)


def _is_count(first: Any, second: Any) -> bool:
    """Whether both values are integers or flags."""
    return isinstance(first, int) and isinstance(second, int)


def _distance(first: Any, second: Any) -> float:
    """The largest difference of entries. It is infinite if the shapes, nulls or texts differ."""
    if first == second:
        return 0
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return max(map(_distance, first, second))
    if isinstance(first, int | float) and isinstance(second, int | float):
        return abs(first - second)
    return np.inf


def _size(value: Any) -> float:
    """The largest finite entry of a value."""
    if isinstance(value, list):
        return max(map(_size, value), default=0)
    return abs(value) if isinstance(value, int | float) and abs(value) < np.inf else 0


def _is_label(name: str, there: list[Row], here: list[Row]) -> bool:
    """Whether a column says where or when the rows were made, and nothing about the plants.

    Such a column is one text for all of them, as a host's name or a date is, or the process's id.
    """
    first = here[0].get(name)
    if not (isinstance(first, str) or (type(first) is int and first == os.getpid())):
        return False
    return all(row.get(name) == rows[0].get(name) for rows in (there, here) for row in rows)


def _outcome(row: Row) -> str:
    """A row's status and message, as text."""
    return f"{row['status']} ({row['message'] or 'OK'})"
