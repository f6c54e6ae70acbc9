"""`identify` beside SLICOT and SIPPY: the wait, the controllers, measured logs and standard errors.

The peers are told the true order, and that there is no D. `identify` chooses both.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.io

import lqgjax as lj

from .logged_loops import Noisy, as_noisy, closed_loop_log, draw, excess_cost, held_out_error, lqg
from .processes import ROOT, START, seconds, write_bytecode

LOGS = ROOT.parent / "shared" / "logs"
PEERS = ("SLICOT", "SIPPY")
_OURS = START + "import numpy as np; log = np.load('log.npz'); lj.identify(log['u'], log['y'], 0.1)"
_OURS_ON_THREE_RECORDS = START + (
    "import numpy as np; log = np.load('log.npy'); logs = [log, log, log[: 5000 - 2 * len(log)]]; "
    "lj.identify([one[:, :2] for one in logs], [one[:, 2:] for one in logs], 0.1)"
)


def _whole_processes() -> Iterator[dict]:
    write_bytecode(ROOT / "lqgjax")
    u, y = closed_loop_log(draw(0, (4, 2, 2)), 0, 5000)
    with tempfile.TemporaryDirectory() as folder:
        for peer in PEERS:
            np.savez(f"{folder}/log.npz", u=u, y=y, order=4)
            ours = seconds(ROOT, ["-c", _OURS], folder)
            theirs = seconds(ROOT, ["-m", "benchmarks.identify_peers", peer, "log.npz"], folder)
            work = {"work": "a process on 5,000 samples", "seconds": ours}
            yield work | {"peer": peer, "peer_seconds": theirs, "ratio": theirs / ours}


def _whole_process_on_a_measured_log() -> Iterator[dict]:
    """The slowest kind of log: the CD player's gets the highest order, and its D is in doubt."""
    if not LOGS.is_dir():
        return
    table = scipy.io.loadmat(LOGS / "cd_player_arm.mat")["cdplayer"]
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/log.npy", table)
        taken = seconds(ROOT, ["-c", _OURS_ON_THREE_RECORDS], folder)
    yield {"work": "a process on the CD player, repeated to 5,000 samples", "seconds": taken}


def _of_peer(peer: str, plants: list[Noisy], logs: list[tuple]) -> Iterator[tuple[float, float]]:
    """The excess cost of each log's controller, and the seconds of its fit."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{index}.npz") for index in range(len(logs))]
        for file, plant, (u, y) in zip(files, plants, logs, strict=True):
            np.savez(file, u=u, y=y, order=len(plant.A))
        # SLICOT's routines can corrupt the heap, so there each log has a process of its own.
        for some in [[file] for file in files] if peer == "SLICOT" else [files]:
            command = [sys.executable, "-m", "benchmarks.identify_peers", peer, *some]
            subprocess.run(command, cwd=ROOT, capture_output=True)
        for file, plant in zip(files, plants, strict=True):
            try:
                A, B, C, D, L = (np.load(file)[f"arr_{index}"] for index in range(5))
                controller = lqg(Noisy(A, B, C, 0 * D, L @ L.T, np.eye(len(C)), L))
                yield excess_cost(plant, controller), float(np.load(file)["seconds"])
            except (KeyError, ValueError, np.linalg.LinAlgError):  # No model, or no controller.
                yield np.inf, np.nan


def _of_ours(plants: list[Noisy], logs: list[tuple]) -> Iterator[tuple[float, float]]:
    for plant, log in zip(plants, logs, strict=True):
        start = time.perf_counter()
        found = lj.identify(*log, 0.1)
        taken = time.perf_counter() - start
        yield excess_cost(plant, lqg(as_noisy(found.plant))), taken


def _closed_loops(count: int, family: str, sizes: tuple | None) -> Iterator[dict]:
    """Every other log is under a controller with a D, which a fit can mistake for the plant's."""
    plants = [draw(seed, sizes) for seed in range(count)]
    logs = [
        closed_loop_log(plant, seed, at_once=bool(seed % 2)) for seed, plant in enumerate(plants)
    ]
    results = {"lqgjax": _of_ours(plants, logs)} | {p: _of_peer(p, plants, logs) for p in PEERS}
    for method, result in results.items():
        excess, taken = np.array(list(result)).T
        yield {
            "work": f"{count} closed loops of {family}, {method}",
            "median_excess": float(np.median(excess)),
            "worst_finite_excess": float(excess[np.isfinite(excess)].max()),
            "over_a_tenth": int((excess > 0.1).sum()),
            "not_stabilized": int(np.isinf(excess).sum()),
            "median_seconds": float(np.nanmedian(taken)),
            "most_seconds": float(np.nanmax(taken)),
        }


def daisy_ratio(name: str, is_order_given: bool) -> float:
    """Our held-out error on a DaISy set, over the better of the two that daisy.json records."""
    entry = json.loads((LOGS / "daisy.json").read_text())[name]
    table = scipy.io.loadmat(LOGS / name)[entry["variable"]].astype(float)
    first = 2 * len(table) // 3
    u, y = (table[:, entry[key]] for key in ("inputs", "outputs"))
    u, y = ((M - M[:first].mean(axis=0)) / M[:first].std(axis=0) for M in (u, y))
    found = lj.identify(u[:first], y[:first], 1, order=entry["order"] if is_order_given else None)
    error = held_out_error(as_noisy(found.plant), u - found.u0, y - found.y0, first)
    return error / min(entry["slicot"], entry["prototype"])


def _daisy() -> Iterator[dict]:
    if not LOGS.is_dir():
        return print(f"There is no {LOGS}, so the measured logs are left out.", file=sys.stderr)
    for name in json.loads((LOGS / "daisy.json").read_text()):
        ratios = {"order_given": daisy_ratio(name, True), "order_chosen": daisy_ratio(name, False)}
        yield {"work": f"held-out error on {name}"} | ratios


def spring(values: jnp.ndarray) -> lj.Plant:
    """A mass on a spring: its stiffness, damping and gain, and the logarithms of W and V."""
    stiffness, damping, gain, log_W, log_V = values
    A = [[0, 1], [-stiffness, -damping]]
    return lj.Plant(A, [0, gain], [1, 0], G=[0, 1], W=jnp.exp(log_W), V=jnp.exp(log_V))


SPRING = np.array([4, 0.5, 2, np.log(0.05), np.log(1e-4)])


def standard_scores(count: int, missing: float) -> np.ndarray:
    """How many of its own standard errors each parameter is off, for each closed-loop log."""
    true, scores = as_noisy(lj.discretize(spring(SPRING), 0.1)), []
    for seed in range(count):
        u, y = closed_loop_log(true, seed, 1000)
        y[np.random.default_rng(seed).random(len(y)) < missing] = np.nan
        found = lj.identify(u, y, 0.1, model=spring, start=[2, 1, 1, -2, -6])
        scores.append((found.parameters - SPRING) / found.errors)
    return np.array(scores)


def _coverage(count: int) -> Iterator[dict]:
    for missing, logs in (0, count), (0.2, count // 2):
        scores = abs(standard_scores(logs, missing))
        yield {
            "work": f"standard errors on {logs} logs, {missing:.0%} missing",
            "within_one": float((scores < 1).mean()),
            "within_1.96": float((scores < 1.96).mean()),
            "least_within_1.96": float((scores < 1.96).mean(axis=0).min()),
        }


def run(quick: bool = False) -> Iterator[dict]:
    """The rows of each part in turn."""
    count = 10 if quick else 200
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield from _whole_processes()
        yield from _whole_process_on_a_measured_log()
        yield from _closed_loops(count, "4 states, 2 by 2", (4, 2, 2))
        yield from _closed_loops(count, "mixed sizes", None)
        yield from _daisy()
        yield from _coverage(count)
