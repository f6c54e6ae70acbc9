"""Sweeps at scale: the peak memory of a million plants, and one CPU device against several.

Each measurement is a process of its own, since memory peaks and device counts last for a process.

    python -m benchmarks.sweep_scale [--quick] [--only memory|devices] [--method NAME]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import lqgjax as lj
from lqgjax.run.blocks import core_count

from .timing import print_table

_CHUNK = 4096


def _measure(count: int, method: str, devices: int) -> dict:
    """One chunk to compile, and then the sweep with its summary."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for name, size in (("first", _CHUNK), ("all", count)):
            start, plants = time.perf_counter(), lj.sweeps.Generated(0, size)
            results = lj.sweep(plants, Path(folder, name), method=method, progress=False)
            summary = results.summary()
            seconds.append(time.perf_counter() - start)
        stored = sum(path.stat().st_size for path in results.folder.iterdir())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "method": method,
        "plants": summary.finished,
        "devices": devices,
        "certified": summary.certified,
        "largest gap": summary.gap_quantiles[1.0],
        "first chunk (s)": seconds[0],
        "plants/s": count / seconds[1],
        "peak memory (MB)": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
        "on disk (MB)": stored / 1e6,
    }


def _in_new_process(*arguments: int | str) -> dict:
    command = [sys.executable, "-m", __spec__.name, "--measure", json.dumps(arguments)]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def memory(quick: bool = False, method: str = "solve") -> list[dict]:
    """The peak resident memory, compilation included, with the command's default devices."""
    row = _in_new_process(3 * _CHUNK if quick else 1_000_000, method, core_count())
    return [{"benchmark": "sweep memory"} | row | {"limit (MB)": 2000}]


def devices(quick: bool = False, method: str = "solve") -> list[dict]:
    """Plants a second on one CPU device and on one for each core, writing included."""
    counts = sorted({1, core_count()})
    rows = [_in_new_process((2 if quick else 10) * _CHUNK, method, count) for count in counts]
    return [
        {"benchmark": "sweep devices"} | row | {"speed-up": row["plants/s"] / rows[0]["plants/s"]}
        for row in rows
    ]


def run(quick: bool = False) -> list[dict]:
    """Both measurements, with `solve`."""
    return memory(quick) + devices(quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use few plants")
    parser.add_argument("--only", choices=("memory", "devices"))
    parser.add_argument("--method", default="solve")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(_measure(*args.measure)))
    else:
        parts = [part for part in (memory, devices) if args.only in (None, part.__name__)]
        print_table([row for part in parts for row in part(args.quick, args.method)])
