"""This checkout beside release 3, on the whole programs of `training.py`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from .processes import ROOT, release, timed_program
from .training import whole_programs

COMMIT = "935247f"


def run(quick: bool = False) -> Iterator[dict]:
    """A row for each kind of work, or none in a checkout without the history."""
    with tempfile.TemporaryDirectory() as name:
        if (old := release(COMMIT, Path(name))) is None:
            return
        # That version has no way to leave the safeguards out.
        for work, program, with_safeguards in list(whole_programs())[: 1 if quick else None]:
            ours, whole = timed_program(ROOT, program)
            theirs, _ = timed_program(old, with_safeguards)
            row = {"work": work, "peer": "release 3", "seconds": ours, "peer_seconds": theirs}
            yield row | {"ratio": theirs / ours, "process_s": whole}
