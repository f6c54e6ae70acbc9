"""What a user waits for: whole processes, beside release 2 and a Python loop over SLICOT.

The first process has an empty cache, and the second has what the first left. The two sides take
turns, and each gets its best time.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from .processes import ROOT, START, release, seconds
from .timing import print_table

COMMIT = "f36a004"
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


# The work, its arguments, and the targets for the first process and any second.
_BESIDE_RELEASE = [
    ("solve on one plant", _script(_SOLVE), (None, 2.5)),
    ("lqgjax solve", _command("solve --example doyle"), (1.5, None)),
    ("solve on 10,000 plants", _script(_SOLVE, 10_000), (4, 10)),
    ("lqgjax sweep on 10,000", _command("sweep --count 10000 --output out"), (4,)),
    ("jit(grad(optimal_cost))", _script(_GRADIENT), (2,)),
    ("lqgjax design", _command("design --example doyle --max-sensitivity 4"), (2, None)),
    ("lqgjax tune", _command("tune --example paper --order 1"), (2, None)),
]


def _times(source: Path, arguments: list[str], count: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [seconds(source, arguments, folder) for _ in range(count)]


def _rows(work: str, peer: str, sides: list[tuple], targets: tuple, repeats: int) -> list[dict]:
    times = [[_times(*side, len(targets)) for side in sides] for _ in range(repeats)]
    rows = []
    for cache, target, ours, theirs in zip(
        ("empty cache", "second process"), targets, *np.min(times, axis=0).tolist(), strict=False
    ):
        row = {"work": f"{work}, {cache}", "peer": peer, "seconds": ours, "peer_seconds": theirs}
        rows.append(row | {"ratio": theirs / ours, "target": target})
        print(*rows[-1].values(), file=sys.stderr, flush=True)
    return rows


def run(quick: bool = False) -> list[dict]:
    """A row for each kind of work, peer and state of the cache."""
    rows, repeats = [], 1 if quick else 2
    with tempfile.TemporaryDirectory() as name:
        if shutil.which("git") and (old := release(COMMIT, Path(name))):
            for work, arguments, targets in _BESIDE_RELEASE[: 2 if quick else None]:
                sides = [(ROOT, arguments), (old, arguments)]
                rows += _rows(work, "release 2", sides, targets, repeats)
    for count, target in ((10_000, None), (100_000, 1))[: 2 - quick]:
        sides = [(ROOT, _script(text, count)) for text in (_SOLVE, _SLICOT)]
        rows += _rows(f"solve on {count:,} plants", "sb10hd", sides, (target, None), repeats)
    return rows


if __name__ == "__main__":
    print_table(run("--quick" in sys.argv))
