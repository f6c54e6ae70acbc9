"""Resuming never keeps another function's rows, and never refuses the same function's."""

import collections
import errno
import importlib.util
import itertools
import json
import os
import shutil
import sys
import threading
import time
import warnings
from pathlib import Path

import control
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.interpolate
import scipy.stats
from tqdm import tqdm

import lqgjax as lj
from lqgjax.sweeps import Results, chunk_task
from lqgjax.sweeps.folders import store

from .problems import scipy_cost, scipy_optimum
from .test_sweep import contents, run
from .test_sweep_functions import digest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INTERRUPTED = Path(__file__).parent / "sweep_data" / "interrupted"
LAST = "chunk-000002.parquet"
needs_python_3_11 = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the stored digests are of Python 3.11's bytecode"
)


def over_x(method, folder, count=12, **options):
    """A sweep of one plant for x = 0, 1, 2 and so on, in chunks of four."""
    options = {"parameters": {"x": np.arange(float(count))}, "chunk_size": 4} | options
    return run(lj.Plant(-1, 1, 1), folder, method=method, **options)


def interrupted(method, folder, **options):
    over_x(method, folder, **options)
    (folder / LAST).unlink()


def test_a_changed_system_of_python_control_is_refused(tmp_path):
    def method(plant):
        return {"cost": lj.cost(plant, lj.Controller(K.A, K.B, K.C))}

    plants, K = lj.Plant([[[-1]], [[-2]]], 1, 1), control.ss(-3, 1, -0.5, 0)
    run(plants, tmp_path / "first", method=method)
    K = control.ss(-3, 1, -0.5, 0)  # Only its automatic name is another.
    run(plants, tmp_path / "first", method=method)
    K = control.ss(-3, 1, -5, 0)
    with pytest.raises(lj.InputError, match="the function differs"):
        run(plants, tmp_path / "first", method=method, recheck=0)
    costs = run(plants, tmp_path / "second", method=method).table()["cost"].to_pylist()
    assert costs == pytest.approx([4.5625, 4.045], abs=5e-4)


def test_the_digest_sees_the_values_in_objects_and_not_their_clocks():
    class Slotted:
        __slots__ = ("__dict__", "rate")

        def __init__(self, rate):
            self.rate, self.lock = rate, threading.Lock()

    def digests(x):
        values = [
            control.ss(-x, 1, 1, 0),
            control.ss(-1, 1, 1, 0, x),
            control.tf(1, [1, x]),
            control.nlsys(
                lambda t, state, u, params: params["a"] * state, states=1, params={"a": x}
            ),
            scipy.stats.norm(x),
            scipy.interpolate.interp1d([0, 1], [0, x]),
            pd.DataFrame({"gain": [x]}),
            np.array([x, None]),
            np.random.default_rng(int(x)),
            collections.defaultdict(lambda: x),
            Slotted(x),
        ]
        unsteady = np.random.default_rng(), tqdm(file=sys.stderr, delay=1000)
        return [digest(lambda plant, value=value: (value, unsteady)) for value in values]

    first = digests(1.0)
    np.random.normal()
    assert first == digests(1.0) and len({*first, *digests(2.0)}) == 2 * len(first)


@pytest.mark.parametrize(
    "result",
    [
        lambda value, x: value * x,
        lambda value, x: 1 + 1e-6 * value * x,
        lambda value, x: 1e-30 * value * x,
        lambda value, x: value,
        lambda value, x: x > 3 * value,
        lambda value, x: np.ones(value),
        lambda value, x: f"{value * float(x)}",
        lambda value, x: 1.0 if value == 1 else None,
    ],
    ids=["real", "sixth digit", "tiny", "count", "flag", "shape", "text", "null"],
)
def test_a_change_that_no_digest_sees_is_refused(result, tmp_path):
    file, out = tmp_path / "value.txt", tmp_path / "out"

    def method(plant, x):
        return {"y": result(int(file.read_text()), x)}

    file.write_text("1")
    options = {"count": 6, "chunk_size": 8, "recheck": 2}
    over_x(method, out, **options)
    before = contents(out)
    file.write_text("2")
    with pytest.raises(lj.InputError, match=r"does not give: '\w+' of row \d+ is .* recheck=0"):
        over_x(method, out, **options)
    assert contents(out) == before
    file.write_text("1")
    assert over_x(method, out, **options).summary().finished == 6


def test_the_check_computes_as_many_rows_as_it_is_told(tmp_path, monkeypatch):
    def method(plant, x):
        return {"y": 2 * x}

    over_x(method, tmp_path, count=40)
    before, rows, original = contents(tmp_path), [], chunk_task.ChunkTask.run
    monkeypatch.setattr(
        chunk_task.ChunkTask, "run", lambda self: rows.extend(self.chunk.indices) or original(self)
    )
    over_x(method, tmp_path, count=40, recheck=0)
    assert rows == []
    over_x(method, tmp_path, count=40)
    assert rows == [0, 3, 12, 15, 24, 27, 36, 39] and contents(tmp_path) == before
    with pytest.raises(lj.InputError, match="recheck must be"):
        over_x(method, tmp_path, recheck=-1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_round_off_of_another_machine_is_no_change(dtype, tmp_path, monkeypatch):
    """Another order of summation stands in for the machine."""

    def method(plant):
        entries = np.asarray(plant.A).ravel()[:: int(os.environ["ORDER"])]
        total = sum(entries)
        return {"total": total, "residual": total - entries.sum(dtype=float), "nan": [1, np.inf]}

    A = np.random.default_rng(0).normal(size=(40, 3, 3))
    plants = lj.Plant(A, np.ones((3, 1)), np.ones((2, 3)))
    residuals = []
    for order in "1", "-1":
        monkeypatch.setenv("ORDER", order)
        options = {"method": method, "dtype": dtype, "recheck": 40}
        residuals.append(run(plants, tmp_path / order, **options).table()["residual"])
    assert residuals[0] != residuals[1]
    assert run(plants, tmp_path / "1", **options).table()["residual"] == residuals[0]


def test_rows_that_failed_come_back(tmp_path):
    def method(plant, x):
        if x < 4:
            raise KeyError(time.monotonic())
        return {"y": np.nan if x % 2 else np.inf, "z": [np.nan, 1.0], "status": 0}

    interrupted(method, tmp_path)
    assert over_x(method, tmp_path).summary().failures == {"FUNCTION_FAILED": 4}


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng().normal(),
        lambda: np.random.default_rng().integers(2, size=20),
        time.perf_counter,
    ],
    ids=["normal", "coins", "clock"],
)
@pytest.mark.slow
def test_a_random_column_is_named_and_the_others_are_still_checked(draw, tmp_path, monkeypatch):
    def method(plant, x):
        return {"drawn": draw(), "y": float(os.environ["GAIN"]) * x}

    monkeypatch.setenv("GAIN", "1")
    interrupted(method, tmp_path)
    with pytest.warns(UserWarning, match=r"\['drawn'\] .* could not be checked"):
        assert over_x(method, tmp_path).summary().finished == 12
    monkeypatch.setenv("GAIN", "2")
    with pytest.raises(lj.InputError, match="'y' of row"):
        over_x(method, tmp_path)


def test_a_column_that_names_the_host_is_no_change(tmp_path, monkeypatch):
    def method(plant, x):
        return {"host": os.environ["HOST"], "y": x}

    monkeypatch.setenv("HOST", "first")
    interrupted(method, tmp_path)
    monkeypatch.setenv("HOST", "second")
    with pytest.warns(UserWarning, match="'host'"):
        assert over_x(method, tmp_path).table()["host"].to_pylist()[7:9] == ["first", "second"]


@pytest.mark.parametrize(
    ("result", "is_refused"),
    [
        (lambda new, x: 1 + 1e-6 * new, False),
        (lambda new, x: 3 + new, False),
        (lambda new, x: bool(new and x == 0), False),
        (lambda new, x: bool(new), True),
        (lambda new, x: 1 + 0.01 * new, True),
    ],
    ids=["digits", "count", "one verdict", "every verdict", "value"],
)
@pytest.mark.slow
def test_an_upgrade_may_correct_a_result_a_little(result, is_refused, tmp_path, monkeypatch):
    def method(plant, x):
        return {"y": result(int(os.environ["NEW"]), x)}

    monkeypatch.setenv("NEW", "0")
    interrupted(method, tmp_path)
    monkeypatch.setenv("NEW", "1")
    monkeypatch.setattr("lqgjax.sweeps.versions.__version__", "9.9")
    with pytest.warns(UserWarning) as caught:
        if is_refused:
            with pytest.raises(lj.InputError, match="Or the other versions are the cause"):
                over_x(method, tmp_path)
        else:
            assert over_x(method, tmp_path).summary().finished == 12
    assert ("They are kept" in str(caught[-1].message)) != is_refused


def test_another_python_is_named(tmp_path, monkeypatch):
    over_x(lambda plant, x: {"y": x}, tmp_path)
    monkeypatch.setattr("platform.python_version", lambda: "3.99.0")
    with pytest.raises(lj.InputError, match=r"Python is 3\.\S+ there and 3\.99\.0 here"):
        over_x(lambda plant, x: {"y": +x}, tmp_path)


@pytest.fixture
def studies(monkeypatch):
    """The module whose sweeps the releases began."""
    spec = importlib.util.spec_from_file_location("studies", INTERRUPTED / "studies.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "studies", module)
    spec.loader.exec_module(module)
    return module


def resumed(studies, method, folder, version="0.2.0"):
    """The rows, of which those that were stored must be unchanged."""
    before = Results(folder).table().to_pylist()
    with pytest.warns(UserWarning, match=f"lqgjax is {version} there and {lj.__version__} here"):
        rows = studies.sweep(method, folder).table()
    assert len(before) == 4 and len(rows) == 6 and rows.to_pylist()[:4] == before
    return rows.to_pydict()


@pytest.mark.parametrize(("release", "version"), [(1, "0.1.0"), (2, "0.2.0"), (3, "0.2.0")])
@pytest.mark.slow
def test_an_interrupted_sweep_of_each_release_resumes(release, version, studies, tmp_path):
    folder = shutil.copytree(INTERRUPTED / f"release_{release}_riccati", tmp_path / "out")
    before = contents(folder)
    costs = resumed(studies, "riccati", folder, version)["cost"]
    assert costs == pytest.approx([scipy_optimum(lj.Plant(a, 1, 1)) for a in studies.POLES])
    assert before.items() <= contents(folder).items()
    assert pd.read_parquet(folder)["cost"].tolist() == costs


@needs_python_3_11
def test_release_3s_sweep_of_a_function_resumes(studies, tmp_path):
    folder = shutil.copytree(INTERRUPTED / "release_3_plain", tmp_path / "out")
    costs = resumed(studies, studies.plain, folder)["cost"]
    assert costs == pytest.approx(
        [2 * scipy_optimum(lj.Plant(a, 1, 1, R=-a)) for a in studies.POLES]
    )
    assert pd.read_parquet(folder)["over"].tolist() == [0, 0, 0, 0, 0.5, 1.5]
    assert "same_function" not in json.loads((folder / "_sweep.json").read_text())

    folder = shutil.copytree(INTERRUPTED / "release_3_with_a_system", tmp_path / "system")
    costs = resumed(studies, studies.with_a_system, folder)["cost"]
    k = lj.Controller(-3, 1, -0.5)
    assert costs == pytest.approx([-a * scipy_cost(lj.Plant(a, 1, 1), k) for a in studies.POLES])


@needs_python_3_11
def test_the_digest_that_release_4_stored_is_still_made(studies):
    assert Results(INTERRUPTED / "release_4_plain").settings["function"] == digest(studies.plain)


@needs_python_3_11
def test_a_digest_that_release_3_could_not_repeat_is_settled_by_every_row(studies, tmp_path):
    folder = shutil.copytree(INTERRUPTED / "release_3_with_unsteady_digest", tmp_path / "out")
    sizes = resumed(studies, studies.with_unsteady_digest, folder)["size"]
    assert sizes == list(-10 * studies.POLES**2)
    noted = json.loads((folder / "_sweep.json").read_text())["same_function"]
    assert noted == digest(studies.with_unsteady_digest)


@needs_python_3_11
@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("plain", "SCALE", 3.0),
        ("plain", "SCALE", 2.00001),
        ("with_a_system", "K", control.ss(-3, 1, -5, 0)),
        pytest.param("with_a_system", "K", control.ss(-3, 1, 500, 0), marks=pytest.mark.slow),
        ("with_unsteady_digest", "NORMAL", scipy.stats.norm(1, 3)),
    ],
)
def test_a_changed_function_is_refused_in_release_3s_folder(method, name, value, studies, tmp_path):
    folder = shutil.copytree(INTERRUPTED / f"release_3_{method}", tmp_path / "out")
    before = contents(folder) | {".lock": b""}
    setattr(studies, name, value)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(lj.InputError, match="function differs"),
    ):
        studies.sweep(getattr(studies, method), folder)
    assert contents(folder) == before


COLUMNS = {
    "integers first": lambda x: {"y": max(0, x - 3.5)},
    "integers last": lambda x: {"y": max(0, 3.5 - x)},
    "none first": lambda x: {"a": 1, "y": None if x < 4 else x},
    "absent first": lambda x: {"a": 1} | ({} if x < 8 else {"y": f"text {x}"}),
    "lists": lambda x: {"y": None if x < 4 else [1, 2] if x < 8 else [0.5]},
    "a column for each chunk": lambda x: {f"y{x // 4}": x},
}


def assert_pandas_reads(folder, columns, count):
    expected = [columns(float(x)) for x in range(count)]
    frame, rows = pd.read_parquet(folder), pq.read_table(folder).to_pylist()
    assert frame["x"].tolist() == list(range(count))
    for name in set().union(*expected):
        assert [row[name] for row in rows] == [row.get(name) for row in expected]
        assert frame[name].notna().tolist() == [row.get(name) is not None for row in expected]


@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_pandas_reads_every_column_and_row(columns, tmp_path):
    results = over_x(lambda plant, x: columns(float(x)), tmp_path)
    assert_pandas_reads(tmp_path, columns, 12)
    schemas = map(pq.read_schema, store.chunk_files(tmp_path))
    assert all(schema == results.table().schema for schema in schemas)


@pytest.mark.parametrize("room", [2, 3, 7])
def test_a_full_disk_while_chunks_are_written_again_loses_nothing(room, tmp_path, monkeypatch):
    columns, writes = COLUMNS["a column for each chunk"], itertools.count(1)

    def method(plant, x):
        return columns(float(x))

    def fill_the_disk(file):
        if next(writes) > room:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fill_the_disk)
        over_x(method, tmp_path, count=16)
    assert_pandas_reads(tmp_path, columns, Results(tmp_path).summary().finished)
    over_x(method, tmp_path, count=16)
    assert_pandas_reads(tmp_path, columns, 16)


@pytest.mark.slow
def test_a_function_that_jax_traces_resumes_on_plants_of_mixed_sizes(tmp_path):
    def method(plant):
        return {"trace": jnp.trace(plant.A), "letters": len(plant.input_names[0])}

    plants = {
        name: lj.Plant(-np.eye(n), np.ones((n, 1)), np.ones((1, n)), input_names=[name], dt=dt)
        for name, n, dt in [("a", 1, None), ("bb", 2, 0.1), ("ccc", 2, 0.2)]
    }
    for _ in range(2):
        found = run(plants, tmp_path, method=method).table(["trace", "letters"]).to_pydict()
        assert found == {"trace": [-1, -2, -2], "letters": [1, 2, 3]}
