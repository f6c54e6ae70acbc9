"""This checkout beside release 2, on the work of `startup.py` and `repeated_calls.py`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from .processes import ROOT, release, timed_program
from .repeated_calls import PROGRAMS
from .startup import WORK, process_times

COMMIT = "f36a004"


def _row(work: str, ours: float, theirs: float) -> dict:
    row = {"work": work, "peer": "release 2", "seconds": ours, "peer_seconds": theirs}
    return row | {"ratio": theirs / ours}


def run(quick: bool = False) -> Iterator[dict]:
    """A row for each kind of work, or none in a checkout without the history."""
    with tempfile.TemporaryDirectory() as name:
        if (old := release(COMMIT, Path(name))) is None:
            return
        for work in list(WORK)[: 1 if quick else None]:
            ours, theirs = (process_times(source, work) for source in (ROOT, old))
            yield from (_row(f"{work}, {cache}", ours[cache], theirs[cache]) for cache in ours)
        for work in list(PROGRAMS)[: 1 if quick else None]:
            yield _row(work, *(timed_program(source, PROGRAMS[work])[0] for source in (ROOT, old)))
