"""This checkout beside version 0.1.0, which is taken from the git history.

Each run is a new process, with JAX's default flags and a cache folder that starts empty. A time is
the whole process's, unless the program prints its own.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from .inputs import structure
from .processes import ROOT, START, release, seconds
from .repeated_calls import DESCENT

COMMIT = "53ef277"
_RICCATI = "lj.riccati_controller(lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0]))"


def _seconds(source: Path, arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(source, arguments, folder)


def _cases(folder: Path) -> list[tuple[str, list[str], float, int]]:
    """The work, its arguments, the target, and the number of runs to take the best of."""
    np.savez(folder / "structure.npz", **dict(zip("ABC", structure(), strict=True)))
    command, doyle = ["-m", "lqgjax"], ["--example", "doyle"]
    return [
        ("first lqgjax solve", [*command, "solve", *doyle], 2, 3),
        ("first riccati_controller", ["-c", START + _RICCATI], 2, 3),
        ("first lqgjax design", [*command, "design", *doyle, "--max-sensitivity", "4"], 2, 1),
        ("Algorithm 1, 14 steps", ["-c", START + DESCENT.format(steps=14, repeat=20)], 4, 1),
        ("Algorithm 1, 1000 steps", ["-c", START + DESCENT.format(steps=1000, repeat=3)], 12, 1),
        ("lqgjax reproduce", [*command, "reproduce"], 3, 1),
        ("lqgjax solve, 270 states", [*command, "solve", str(folder / "structure.npz")], 5, 1),
    ]


def run(quick: bool = False) -> list[dict]:
    """A row for each kind of run, or none in a checkout without the history."""
    rows: list[dict] = []
    with tempfile.TemporaryDirectory() as name:
        if (old := release(COMMIT, Path(name))) is None:
            return rows
        for work, arguments, target, runs in _cases(old)[: 2 if quick else None]:
            times = [[_seconds(source, arguments) for source in (ROOT, old)] for _ in range(runs)]
            ours, theirs = np.min(times, axis=0).tolist()
            row = {"work": work, "peer": "version 0.1.0", "seconds": ours, "peer_seconds": theirs}
            rows.append(row | {"ratio": theirs / ours, "target": target})
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    return rows
