"""How long the command takes from a cold start: its help, a first solve, and the next solve.

Each run is a new process with JAX's default flags and a cache folder that starts empty. The next
solve has other numbers than the first, as a user's would. The peer is a process that only imports
JAX. CPU time is the better guide on a busy machine; it is not available on Windows.
"""

import os
import subprocess
import sys
import tempfile
import time

from .timing import print_table

# platformdirs takes the cache folder from one of these, by platform.
_FOLDER_VARIABLES = ("XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA")


def _cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _time(arguments: list[str], environment: dict[str, str]) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), _cpu_seconds()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - wall, _cpu_seconds() - cpu


def run(quick: bool = False) -> list[dict]:
    """One row for each kind of run. All but the first solve get the best of several."""
    repeats = 1 if quick else 3
    solve = ["-m", "lqgjax", "solve", "--example"]
    cases = [
        ("import jax", ["-c", "import jax"], repeats, None),
        ("lqgjax --help", ["-m", "lqgjax", "--help"], repeats, None),
        ("first lqgjax solve", [*solve, "doyle"], 1, 15),
        ("next lqgjax solve", [*solve, "paper"], repeats, 3),
    ]
    environment = {
        name: value
        for name, value in os.environ.items()
        if name != "XLA_FLAGS" and not (name.startswith("JAX_") and "CACHE" in name)
    }
    rows: list[dict] = []
    with tempfile.TemporaryDirectory() as folder:
        environment |= dict.fromkeys(_FOLDER_VARIABLES, folder)
        for name, arguments, count, target in cases:
            wall, cpu = min(_time(arguments, environment) for _ in range(count))
            ratio = wall / (rows[0]["seconds"] if rows else wall)
            times = {"seconds": wall, "CPU seconds": cpu, "over import jax": ratio}
            rows.append({"run": name, **times, "target seconds": target})
    return rows


if __name__ == "__main__":
    print_table(run())
