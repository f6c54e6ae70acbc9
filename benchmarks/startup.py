"""What a user waits for: whole processes, beside a Python loop over SLICOT where there is one.

The first process has an empty cache, and the second has what the first left.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .processes import ROOT, START, seconds, write_bytecode
from .timing import print_table

_PLANTS = """import numpy as np
rng = np.random.default_rng(0)
A, B, C = (rng.normal(size=(*{batch}, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
"""
_SOLVE = START + _PLANTS + "lj.solve(lj.Plant(A, B, C))"
_GRADIENT = START + _PLANTS + "print(jax.jit(jax.grad(lj.optimal_cost))(lj.Plant(A, B, C)).A)"
_SLICOT = (
    _PLANTS
    + """import slycot
inputs, outputs, D = np.eye(4, 8), np.eye(8, 4), np.zeros((8, 8))
D[4:6, 6:] = D[6:, 4:6] = np.eye(2)
for a, inputs[:, 6:], outputs[6:] in zip(A, B, C):
    slycot.sb10hd(4, 8, 8, 2, 2, a, inputs, outputs, D)
"""
)


def _script(text: str, *batch: int) -> list[str]:
    return ["-c", text.format(batch=batch)]


def _command(line: str) -> list[str]:
    return ["-m", "lqgjax", *line.split()]


# Python's arguments for each kind of work.
WORK = {
    "solve on one plant": _script(_SOLVE),
    "solve on 10,000 plants": _script(_SOLVE, 10_000),
    "solve on 100,000 plants": _script(_SOLVE, 100_000),
    "lqgjax solve": _command("solve --example doyle"),
    "lqgjax sweep on 10,000": _command("sweep --count 10000 --output out"),
    "lqgjax design": _command("design --example doyle --max-sensitivity 4"),
    "lqgjax tune": _command("tune --example paper --order 1"),
    "jit(grad(optimal_cost))": _script(_GRADIENT),
}
_PEERS = {
    "solve on one plant": _script(_SLICOT, 1),
    "solve on 10,000 plants": _script(_SLICOT, 10_000),
    "solve on 100,000 plants": _script(_SLICOT, 100_000),
}
# A second sweep would find its work done, and a user's own jit is not kept on disk.
_FIRST_ONLY = "lqgjax sweep on 10,000", "jit(grad(optimal_cost))"


def process_times(source: Path, work: str) -> dict[str, float]:
    """The seconds of a first process and of any second, with the package in this folder."""
    caches = ["empty cache"] if work in _FIRST_ONLY else ["empty cache", "second process"]
    with tempfile.TemporaryDirectory() as folder:
        return {cache: seconds(source, WORK[work], folder) for cache in caches}


def run(quick: bool = False) -> Iterator[dict]:
    """A row for each kind of work and state of the cache. Those with a peer have a ratio."""
    write_bytecode(ROOT / "lqgjax")
    for work in list(WORK)[: 2 if quick else None]:
        times, theirs = process_times(ROOT, work), None
        if work in _PEERS:
            with tempfile.TemporaryDirectory() as folder:
                theirs = seconds(ROOT, _PEERS[work], folder)
        for cache, ours in times.items():
            row = {"work": f"{work}, {cache}", "seconds": ours}
            if theirs is not None:
                row |= {"peer": "sb10hd", "peer_seconds": theirs, "ratio": theirs / ours}
            yield row


if __name__ == "__main__":
    print_table(run("--quick" in sys.argv))
