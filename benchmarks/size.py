"""The commands on a lightly damped structure of 270 states, beside SLICOT's H2 design.

Each command is a new process with no cache, so its time includes compilation. `design` takes many
minutes. The peak memory is not available on Windows.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import lqgjax as lj

from . import slicot
from .inputs import structure
from .timing import print_table, race

# The optimum's sensitivity peaks above this.
BOUND = 1.5


def _command(*arguments: str) -> dict:
    environment = {name: value for name, value in os.environ.items() if "OPENBLAS" not in name}
    environment["JAX_ENABLE_COMPILATION_CACHE"], start = "false", time.perf_counter()
    command = [sys.executable, "-m", "lqgjax", *arguments, "--json"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        result = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    return {
        "work": f"lqgjax {arguments[0]}",
        "seconds": time.perf_counter() - start,
        "peak_memory_MB": usage.ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10),
        "status": result["status"],
        "cost": result["cost"],
        "order": len(result["controller"]["A"]),
    }


def run(quick: bool = False) -> list[dict]:
    """A row for each command. The quick structure has 60 states."""
    matrices = structure(30 if quick else 135)
    arguments = slicot.generalized_plant(jax.tree.map(np.asarray, lj.Plant(*matrices)))
    calls = (lambda b=b: slicot.h2_design(b, *arguments) for b in slicot.BINDINGS)
    rows = [{"work": "sb10hd", "seconds": min(t.seconds for t in race(*calls, rounds=1))}]
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "structure.npz"))
        np.savez(path, **dict(zip("ABC", matrices, strict=True)))
        return [
            *rows,
            _command("solve", path),
            _command("design", path, "--max-sensitivity", str(BOUND)),
        ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(run("--quick" in sys.argv))
