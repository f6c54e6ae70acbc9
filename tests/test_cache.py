"""The programs on disk: a second process compiles nothing, and any fault costs only time."""

import errno
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj
from lqgjax.cli import main
from lqgjax.run import cache

from .programs import compilations

pytestmark = [
    pytest.mark.quick,
    pytest.mark.skipif(sys.platform == "win32", reason="permissions are set as on Unix"),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LQGJAX_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles(order=1):
    """Whether a small program has to be made, with none in memory. Its answer must be right."""
    jax.clear_caches()
    k = lj.Controller(2 * np.eye(order), np.ones((order, 1)), np.ones((1, order)), dt=1)
    with compilations() as names:
        z, u = k.step(np.ones(order), 3.0)
    assert np.asarray(z).tolist() == [5] * order and np.asarray(u).tolist() == [order]
    return bool(names)


SCRIPT = """
import jax, lqgjax as lj, numpy as np
jax.config.update("jax_enable_x64", True)
settings, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
poles = lj.StateSpace([[0, 1], [-2, -3]], [0, 1], [1, 0]).poles()
X = lj.linalg.solve_lyapunov(-np.ones((3, 1, 1)), 1)
assert np.allclose(np.sort(np.asarray(poles)), [-2, -1]) and np.allclose(X, 0.5)
assert lj.solve(lj.Plant(1, 1, 1)).status.item() == 0
assert jax.config.values == settings
print(sum("/compile/" in event for event in events))
"""


def test_two_processes_at_once_and_then_one_that_neither_traces_nor_compiles(tmp_path):
    """The default folder. The poles call LAPACK, which no trace has set up in the last process."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {
        "XDG_CACHE_HOME": str(tmp_path),
        "PYTHONPATH": str(Path(lj.__file__).parents[1]),
    }

    def start():
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, **pipes)

    assert sum(int(process.communicate()[0]) for process in [start(), start()]) > 0
    assert start().communicate()[0] == "0\n"


@pytest.mark.parametrize("fault", ["empty", "cut", "flipped", "foreign", "newer", "folder", "pipe"])
def test_a_bad_entry_costs_only_time(folder, fault):
    assert compiles() and not compiles()
    (path,) = folder.iterdir()
    assert compiles(2)
    data, (other,) = path.read_bytes(), set(folder.iterdir()) - {path}
    spoilt = {
        "empty": b"",
        "cut": data[: len(data) // 2],
        "flipped": data[:-200] + bytes([data[-200] ^ 1]) + data[-199:],
        "foreign": other.read_bytes(),
        "newer": data.replace(b"program 1", b"program 2", 1),
    }
    if fault in spoilt:
        path.write_bytes(spoilt[fault])
    else:
        path.unlink()
        (os.mkdir if fault == "folder" else os.mkfifo)(path)
    assert compiles() and compiles() == (fault == "folder")


def test_what_jaxs_own_cache_holds_is_not_stored_again():
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        assert compiles()
        lj.clear_cache()
        assert compiles() and not compiles()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_a_full_disk_costs_only_time_and_leaves_nothing(folder, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    assert compiles() and compiles() and not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("")
    assert compiles() and compiles()


@pytest.mark.parametrize(
    ("where", "mode"), [("folder", 0o770), ("folder", 0o1777), ("parent", 0o777), ("file", 0o666)]
)
def test_nothing_is_loaded_that_others_can_write_to(folder, where, mode, capsys):
    assert compiles()
    {"folder": folder, "parent": folder.parent, "file": next(folder.iterdir())}[where].chmod(mode)
    assert compiles() and compiles() == (where != "file")
    assert main(["cache"]) == 0
    assert ("others can write" in capsys.readouterr().out) == (where != "file")


def test_nothing_is_loaded_from_another_users_folder(monkeypatch):
    assert compiles()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert compiles()


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("LQGJAX_CACHE", "off")
    assert compiles() and compiles() and not folder.exists()


def test_the_least_used_entries_go_first_and_only_ours(folder, monkeypatch, capsys):
    assert compiles(1) and compiles(2) and not compiles(1)
    size = sum(path.stat().st_size for path in folder.iterdir())
    half_written = folder / f".{'0' * 64}.program.0a.tmp"
    for path in (folder / "notes.txt", half_written):
        path.write_bytes(bytes(size))
        os.utime(path, (1e9, 1e9))
    monkeypatch.setenv("LQGJAX_CACHE_MB", f"{1.25 * size / 1e6:f}")
    assert compiles(3) and not compiles(1) and not half_written.exists() and compiles(2)
    assert main(["cache", "--clear"]) == 0 and ": 0 programs" in capsys.readouterr().out
    assert os.listdir(folder) == ["notes.txt"]
    monkeypatch.setenv("LQGJAX_CACHE_MB", "plenty")
    with pytest.raises(lj.InputError, match="LQGJAX_CACHE_MB must be a number"):
        compiles()


def test_the_key_has_the_source_the_libraries_the_processor_and_the_flags(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    paths, version = [cache.path_of("solve"), cache.path_of("certify")], importlib.metadata.version
    for library in "optimistix lineax equinox optax jax jaxlib".split():
        newer = {library: "99"}
        monkeypatch.setattr(importlib.metadata, "version", lambda n: newer.get(n) or version(n))
        paths.append(cache.path_of("solve"))
    for change in (
        lambda: (tmp_path / "solver.py").write_text("x = 1"),
        lambda: monkeypatch.setattr(cache, "_processor", lambda: "another"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ):
        change()
        paths.append(cache.path_of("solve"))
    assert None not in paths and len(set(paths)) == len(paths)


def test_a_program_that_holds_a_users_code_is_not_stored():
    assert cache.path_of((lj.Plant, np.dtype(float), lj.Status.OK)) is not None
    for code in (compiles, lambda: 0, optax.adam(0.1), Path):
        assert cache.path_of(("descend", code)) is None


@pytest.mark.slow
def test_a_program_that_calls_back_is_not_stored(folder, capsys):
    """A second process compiles again those that report a round, and loads the others."""
    for _ in range(2):
        jax.clear_caches()
        with compilations() as names:
            found = lj.solve(lj.Plant(1, 1, 1), progress=print)
        jax.effects_barrier()
        assert found.ok and capsys.readouterr().out.startswith("Round 0: cost")
    assert sorted(name.split("_")[1] for name in names) == ["conclude", "move"]
    stored = [path.read_bytes() for path, _ in cache.entries(folder)]
    assert stored and not any(b"python_cpu_callback" in program for program in stored)


def test_the_precision_is_in_the_key():
    for x64 in (True, False, True):
        jax.clear_caches()
        with jax.enable_x64(x64):
            assert lj.linalg.solve_lyapunov([[[-1]], [[-2]]], 1).dtype.itemsize == 4 + 4 * x64
