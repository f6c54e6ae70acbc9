"""Whether a Dask worker runs the same function as the client.

A function from one of the user's modules travels by name, and a worker looks the name up in the
module that it has imported, which may be older. So a worker first compares what it finds there with
the client's `Expected`. The client then computes a few of its rows again, which also shows what no
digest does: another version of a library, or another file.
"""

import collections
import hashlib
import os
import pickle
import socket
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from ...base.display import printable
from ...base.errors import InputError
from ..chunk_task import ChunkTask
from ..folders.store import Store
from .draws import KEYS_ADVICE, sets_a_seed, states_of
from .function_identity import Survey
from .recheck import WHY_UNCHECKED, compare_rows

# Beyond those that it must make, the client spends at most this share of the time on checks.
_SHARE_OF_TIME, _FREE_SECONDS = 0.1, 5
# On a worker: the hash that each of the user's files had when a sweep imported it.
_IMPORTED_FILES: dict[str, str | None] = {}
# On a worker: a name for each generator that a task drew from, by its id. The generator is kept
# too, so that no later one takes that id.
_GENERATOR_NAMES: dict[int, tuple[str, Any]] = {}
_RESTART = "Restart the workers with the same code as here, and run the sweep again."


class Expected(NamedTuple):
    """What the client finds in the user's modules, for a worker to compare with its own.

    Attributes:
        code: The ``imported_code`` of the client's `Survey`.
        values: The ``imported_values`` of that survey.
        files: The hash of each module's file, or None if it has none that can be read.
    """

    code: dict[tuple[str, str], str]
    values: dict[tuple[str, str], str]
    files: dict[str, str | None]


class Report(NamedTuple):
    """What a worker returns for a chunk.

    Attributes:
        rows: The chunk's rows.
        worker: The worker's host and process.
        other_values: The names in the user's modules that have other values than on the client.
        draws: The name of each generator that the function drew from, by the digest of the state
            that it had before.
    """

    rows: pa.Table
    worker: str
    other_values: tuple[str, ...]
    draws: dict[str, str]


def _file_hash(module: str) -> str | None:
    """The hash of an imported module's file, or None if it has none that can be read."""
    try:
        return hashlib.sha256(Path(sys.modules[module].__file__ or "").read_bytes()).hexdigest()
    except (AttributeError, OSError):
        return None


def _modules_of(survey: Survey) -> set[str]:
    """The names of the user's modules from which a function takes code or values."""
    return {module for module, _ in survey.imported_code | survey.imported_values}


def run_as_expected(pickled_task: bytes, expected: Expected) -> Report:
    """On a worker, run the task of a user's function, unless it is not the client's function."""
    worker = f"{socket.gethostname()} (process {os.getpid()})"
    imported_before = set(sys.modules)
    try:
        task = pickle.loads(pickled_task)
    except (AttributeError, ImportError) as error:
        raise InputError(
            f"The Dask worker on {worker} cannot load the function: {error}. {_RESTART}"
        ) from None
    survey = task.method.survey
    # Only for a module that was imported just now is the file on disk known to be what was loaded.
    for module in _modules_of(survey) - imported_before:
        _IMPORTED_FILES[module] = _file_hash(module)
    other_values = _compare_modules(survey, expected, worker)
    generators = [] if sets_a_seed(survey.instructions) else survey.generators
    before = states_of(generators)
    rows = task.run()
    draws = {
        state: _GENERATOR_NAMES.setdefault(id(generator), (uuid.uuid4().hex, generator))[0]
        for generator, state, after in zip(generators, before, states_of(generators), strict=True)
        if state != after
    }
    return Report(rows, worker, other_values, draws)


def _compare_modules(survey: Survey, expected: Expected, worker: str) -> tuple[str, ...]:
    """Refuse a module of another version, and return the names whose values differ otherwise.

    A value may differ with good reason, as a cache or a path does, so it is refused only if its
    file differs too. Code is refused unless its file is known to be the same, as it is when pytest
    has rewritten the client's assertions.
    """
    differing = []
    for on_worker, on_client, is_code in (
        (survey.imported_code, expected.code, True),
        (survey.imported_values, expected.values, False),
    ):
        for (module, name), digest in on_worker.items():
            if digest == on_client.get((module, name), digest):
                continue
            file = _IMPORTED_FILES.get(module)
            is_stale = is_code if file is None else file != expected.files[module]
            if is_stale:
                raise InputError(
                    f"The Dask worker on {worker} has imported another version of {module}, in "
                    f"which {name} differs. {_RESTART}"
                )
            differing.append(f"{module}.{name}")
    return tuple(differing)


class Supervision:
    """The client's checks of the workers that run a user's function.

    Args:
        survey: The survey of the function.
        recheck: How many rows of a chunk to compute again.
        store: The sweep's folder.
        task_of: What makes the task of a chunk from its number.

    Attributes:
        expected: What goes to the worker with each task.
    """

    def __init__(
        self, survey: Survey, recheck: int, store: Store, task_of: Callable[[int], ChunkTask]
    ) -> None:
        self._recheck, self._store, self._task_of = recheck, store, task_of
        files = {module: _file_hash(module) for module in _modules_of(survey)}
        self.expected = Expected(survey.imported_code, survey.imported_values, files)
        self._delivered: dict[str, list[int]] = collections.defaultdict(list)
        self._draws: dict[str, str] = {}
        self._warned: set[str] = set()

    def checked(self, reports: Iterator[tuple[int, Report]]) -> Iterator[tuple[int, pa.Table]]:
        """The workers' chunks, some of which are checked before they are passed on.

        The first chunk is always checked, and so is the first from a worker with other values. Each
        worker's 1st, 2nd, 4th, 8th and so on are checked as far as the client has time.
        """
        kinds_checked: set[tuple[str, ...]] = set()
        start, spent = time.monotonic(), 0.0
        for number, report in reports:
            self._require_new_draws(report)
            earlier, now = self._delivered[report.worker], time.monotonic()
            is_due = (len(earlier) + 1).bit_count() == 1
            has_time = spent < _FREE_SECONDS + _SHARE_OF_TIME * (now - start)
            is_new_kind = report.other_values not in kinds_checked
            if self._recheck and (is_new_kind or (is_due and has_time)):
                self._check(number, report, earlier)
                spent += time.monotonic() - now
                if report.rows["states"].null_count == 0:  # Unreadable files show nothing.
                    kinds_checked.add(report.other_values)
            earlier.append(number)
            yield number, report.rows

    def _require_new_draws(self, report: Report) -> None:
        """Raise, and take back this call's chunks, if two generators started from one state.

        Such generators are copies of each other, and give the same numbers.
        """
        if any(self._draws.setdefault(state, name) != name for state, name in report.draws.items()):
            for numbers in self._delivered.values():
                self._store.remove(numbers)
            raise InputError(
                "The function draws from a random generator of which Dask's workers have copies, "
                f"so their chunks would repeat the same draws. {KEYS_ADVICE}"
            )

    def _check(self, number: int, report: Report, earlier: list[int]) -> None:
        """Compute some of a chunk's rows again here, and raise if the worker's differ.

        The ``earlier`` chunks from that worker are then taken back too.
        """
        task = self._task_of(number)
        _, differences, unchecked = compare_rows(
            task, report.rows, self._recheck, must_run_here=False
        )
        if differences:
            self._store.remove(earlier)
            raise InputError(
                f"The Dask worker on {report.worker} gives other rows than this process: "
                f"{differences[0]}. It may have older code, or other libraries or files, so none "
                f"of its rows from this call were kept. {_RESTART} Or pass recheck=0 to trust them."
            )
        if unchecked:
            self._warn_once(
                f"The columns {sorted(unchecked)} from the Dask workers could not be checked. "
                + WHY_UNCHECKED
            )
        if report.other_values:
            self._warn_once(
                f"A Dask worker has other values than this process for {list(report.other_values)}"
                ", although the rows that were compared agree. If other rows depend on those "
                "values, restart the workers and sweep into another folder."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(printable(message), stacklevel=6)
