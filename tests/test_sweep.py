"""Sweeps in one process. Nearly all use one shape and one chunk size, and so compile once."""

import functools
import json
import shutil
import tempfile

import equinox as eqx
import jax
import numpy as np
import pyarrow.parquet as pq
import pytest

import lqgjax as lj
from lqgjax.sweeps import Generated, Results, devices, methods
from lqgjax.sweeps.folders import store

from .problems import assert_close, scipy_controller, scipy_cost, scipy_optimum

SIZES, WIDTH, SEED = (3, 1, 2), 32, 7
LONG = Generated(SEED, 3000, *SIZES)
SHORT = Generated(SEED, 70, *SIZES)


def run(plants, out, **options):
    defaults = {"method": "riccati", "chunk_size": WIDTH, "devices": 1, "progress": False}
    return lj.sweep(plants, out, **(defaults | options))


@functools.cache
def reference():
    """The rows of the long sweep, run without a break on one device."""
    with tempfile.TemporaryDirectory() as folder:
        return run(LONG, folder).table()


def batch():
    return jax.device_get(lj.random_plants(SEED, WIDTH, *SIZES))


def plant(index, plants=None):
    return jax.tree.map(lambda a: a[index], batch() if plants is None else plants)


def with_faults():
    """Plant 3 has a NaN, 9 cannot be stabilized, 17 cannot be detected, and 20 has no optimum."""
    plants = jax.tree.map(np.array, batch())
    plants.A[3, 0, 0] = np.nan
    plants.A[9], plants.B[9] = np.diag([1.0, -1, -2]), [[0], [1], [1]]
    plants.A[17], plants.C[17, :, 0] = np.diag([1.0, -1, -2]), 0
    plants.A[20], plants.Q[20] = [[0, 1, 0], [-1, 0, 0], [0, 0, -1]], 0
    return plants


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("method", ["solve", "riccati"])
def test_the_optimal_methods_agree_with_scipy(method, tmp_path):
    results = run(SHORT, tmp_path, method=method)
    rows = results.table().to_pylist()
    assert [row["index"] for row in rows] == list(range(70))
    assert all(row["certified"] and row["status"] == 0 and not row["message"] for row in rows)
    for row in rows[:WIDTH]:
        one, best = plant(row["index"]), scipy_optimum(plant(row["index"]))
        assert row["optimal_cost"] == pytest.approx(best, rel=1e-8)
        assert scipy_cost(one, results.controller(row["index"])) == pytest.approx(best, rel=2e-8)
        assert row["gap"] == (row["cost"] - row["optimal_cost"]) / row["optimal_cost"]
        assert abs(row["gap"]) < 2e-8
    if method == "solve":
        assert all(len(row["costs"]) == row["iterations"] + 1 for row in rows)


@pytest.mark.parametrize("method", ["youla_descent", "policy_gradient"])
@pytest.mark.slow
def test_a_descent_stores_the_controller_that_has_its_cost(method, tmp_path):
    results = run(Generated(SEED, WIDTH, *SIZES), tmp_path, method=method)
    rows = results.table(["cost", "costs", "gap", "excess_cost", "certified"]).to_pylist()
    for index, row in enumerate(rows[:6]):
        one = plant(index)
        assert scipy_cost(one, results.controller(index)) == pytest.approx(row["cost"], rel=1e-7)
        assert len(row["costs"]) == 15
        start = scipy_cost(one, scipy_controller(one, detune=100))
        assert row["costs"][0] == pytest.approx(start, rel=1e-7)
        assert row["costs"][-1] == pytest.approx(row["cost"], rel=1e-10)
        assert 0 < row["excess_cost"] <= (row["cost"] - scipy_optimum(one)) * (1 + 1e-6)
        assert row["cost"] < start
        assert not row["certified"]


@pytest.mark.parametrize("method", ["youla_descent", "policy_gradient"])
@pytest.mark.slow
def test_a_descent_is_certified_where_it_is_optimal(method, tmp_path):
    plants = jax.tree.map(np.array, batch())
    # With no way to act on this stable plant, any controller that leaves u at zero is optimal.
    plants.A[1], plants.B[1] = np.diag([-1.0, -2, -3]), 0
    first, second = run(plants, tmp_path, method=method).table().slice(0, 2).to_pylist()
    assert (first["certified"], second["certified"]) == (False, True)
    assert second["cost"] == pytest.approx(1 / 2 + 1 / 4 + 1 / 6, rel=1e-12)


@pytest.mark.parametrize("method", ["solve", "riccati", "youla_descent", "policy_gradient"])
@pytest.mark.slow
def test_a_failing_plant_is_a_row_and_changes_no_other(method, tmp_path):
    good = run(batch(), tmp_path / "good", method=method).table()
    results = run(with_faults(), tmp_path / "faults", method=method)
    rows, others = results.table(), [i for i in range(WIDTH) if i not in (3, 9, 17, 20)]
    assert rows.take(others).equals(good.take(others))
    causes = {3: "INVALID_INPUT", 9: "NOT_STABILIZABLE", 17: "NOT_DETECTABLE"}
    if method in ("solve", "riccati"):
        causes[20] = "NO_OPTIMUM"
    for index, cause in causes.items():
        (row,) = rows.take([index]).to_pylist()
        assert (row["status"], row["message"]) == (lj.Status[cause], lj.Status[cause].message)
        assert row["certified"] is False
        assert row["cost"] is row["gap"] is row["A_K"] is row["costs"] is None
    assert results.summary().failures == dict.fromkeys(causes.values(), 1)
    with pytest.raises(lj.SolverError, match="not stabilizable"):
        results.controller(9)


def test_generated_rows_are_those_of_random_plants(tmp_path):
    nested = jax.tree.map(lambda a: a.reshape(4, 8, *a.shape[1:]), batch())
    assert run(nested, tmp_path).table().equals(reference().slice(0, WIDTH))


def test_a_ragged_last_chunk_compiles_nothing(tmp_path, caplog):
    run(Generated(SEED, WIDTH, *SIZES), tmp_path / "whole")
    with jax.log_compiles():
        rows = run(SHORT, tmp_path / "ragged").table()
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
    assert rows.equals(reference().slice(0, 70))


def test_the_files_are_plain_parquet_with_a_header(tmp_path, capsys):
    results = run(SHORT, tmp_path, progress=True)
    assert "70/70" in capsys.readouterr().err
    assert pq.read_table(tmp_path).equals(results.table())
    header = json.loads(pq.read_schema(tmp_path / "chunk-000002.parquet").metadata[b"lqgjax"])
    assert header["format_version"] == 1
    assert header["versions"]["jax"] == jax.__version__
    assert header["settings"] == results.settings
    wanted = {"seed": SEED, "count": 70, "method": "riccati", "rtol": 1e-8, "dtype": "float64"}
    assert wanted.items() <= results.settings.items()


def test_a_resumed_sweep_replaces_only_what_is_missing_or_damaged(tmp_path):
    plants = Generated(SEED, 4 * WIDTH, *SIZES)
    run(plants, tmp_path)
    whole, (kept, lost, short, flipped) = contents(tmp_path), store.chunk_files(tmp_path)
    written = kept.stat().st_mtime_ns
    lost.rename(tmp_path / f".{lost.name}.0.tmp")
    assert "96 of 128 (unfinished)" in str(Results(tmp_path).summary())
    short.write_bytes(short.read_bytes()[:500])
    data = bytearray(flipped.read_bytes())
    data[pq.read_metadata(flipped).row_group(0).column(15).data_page_offset + 400] ^= 1
    flipped.write_bytes(data)
    with pytest.raises(lj.InputError, match="is damaged"):
        Results(tmp_path).table()
    run(plants, tmp_path)
    assert contents(tmp_path) == whole
    assert kept.stat().st_mtime_ns == written


def test_a_write_that_fails_leaves_no_part_of_a_chunk(tmp_path, monkeypatch):
    def fill_the_disk(rows, file, **options):
        file.write(b"PAR1")
        raise OSError("No space left on device")

    monkeypatch.setattr(pq, "write_table", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        run(SHORT, tmp_path)
    assert sorted(contents(tmp_path)) == [".lock", "_sweep.json"]
    assert Results(tmp_path).table().num_rows == Results(tmp_path).summary().finished == 0


@pytest.mark.parametrize(
    ("plants", "options", "message"),
    [
        (Generated(8, 70, *SIZES), {}, "seed is 7 there and 8 here"),
        (Generated(SEED, 71, *SIZES), {}, "count is 70"),
        (Generated(SEED, 70, *SIZES, family="stiff"), {}, "family"),
        (SHORT, {"method": "solve"}, "method"),
        (SHORT, {"rtol": 1e-6}, "rtol"),
        (SHORT, {"dtype": "float32"}, "dtype"),
        (SHORT, {"chunk_size": 16}, "chunk_sizes"),
    ],
)
def test_other_settings_on_the_same_folder_are_refused(plants, options, message, tmp_path):
    run(SHORT, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(lj.InputError, match=message):
        run(plants, tmp_path, **options)
    assert contents(tmp_path) == before


def test_another_batch_and_a_stray_chunk_are_refused(tmp_path):
    run(batch(), tmp_path / "batch")
    with pytest.raises(lj.InputError, match="the plants differ"):
        run(eqx.tree_at(lambda p: p.V, batch(), replace_fn=lambda V: 2 * V), tmp_path / "batch")
    run(SHORT, tmp_path / "other")
    shutil.copy(tmp_path / "other" / "chunk-000001.parquet", tmp_path / "batch")
    with pytest.raises(lj.InputError, match="belongs to a sweep with other settings"):
        Results(tmp_path / "batch").summary()


def test_a_folder_in_use_or_with_other_files_is_left_alone(tmp_path):
    settings = run(SHORT, tmp_path / "out").settings
    with store.claim(tmp_path / "out", settings, {}), pytest.raises(lj.InputError, match="Another"):
        run(SHORT, tmp_path / "out")
    with pytest.raises(lj.InputError, match="other files and no sweep"):
        run(SHORT, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_resuming_with_other_versions_warns(tmp_path, monkeypatch):
    run(SHORT, tmp_path)
    monkeypatch.setattr("lqgjax.sweeps.versions.__version__", "9.9")
    with pytest.warns(UserWarning, match=r"lqgjax is .* there and 9\.9 here"):
        run(SHORT, tmp_path)


@pytest.fixture
def folder(tmp_path):
    """Plants of one size, with a smaller one, a damaged file and a note among them."""
    folder, plants = tmp_path / "plants", batch()
    folder.mkdir()
    for index in range(WIDTH):
        matrices = {M: getattr(plants, M)[index] for M in "ABC"}
        # Four of these have poles near 1, which would be remarked on with no dt.
        np.savez(folder / f"p{index:02}.npz", dt=0, **matrices)
    (folder / "p00b.json").write_text('{"A": [[-1]], "B": [[1]], "C": [[1]]}')
    (folder / "p01b.json").write_text('{"A": [[-1]], "B": ')
    (folder / "README.md").write_text("Not a plant.")
    return folder


def test_a_folder_of_mixed_sizes(folder, tmp_path):
    (folder / "p00b.json").write_text('{"A": [[-1]], "B": [[1]], "C": [[1]], "QQ": 5}')
    with pytest.warns(UserWarning, match=r"1 of the 34 files .* p00b\.json: .*QQ"):
        results = run(folder, tmp_path / "out")
    rows = results.table().to_pylist()
    assert [row["name"] for row in rows[:4]] == ["p00.npz", "p00b.json", "p01.npz", "p01b.json"]
    small, damaged = rows[1], rows[3]
    assert small["cost"] == pytest.approx(6 * 2**0.5 - 8, rel=1e-12)
    assert (small["states"], "QQ" in small["remarks"]) == (1, True)
    assert (damaged["status"], damaged["states"]) == (lj.Status.INVALID_INPUT, None)
    assert "JSON" in damaged["message"]
    costs = [row["cost"] for row in rows if row["states"] == 3]
    assert costs == reference()["cost"][:WIDTH].to_pylist()
    assert_close(results.controller("p05.npz"), scipy_controller(plant(5)), 1e-8)


def test_yaml_plants_get_rows_unless_an_older_release_began_the_sweep(
    folder, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr("lqgjax.sweeps.versions.__version__", "0.2.0")
        run(folder, tmp_path / "old")
    (folder / "q.yaml").write_text("A: [[-1]]\nB: [[1]]\nC: [[1]]\n")
    (folder / "config.yml").write_text("threads: 4\n")
    with pytest.warns(UserWarning, match=r"1 of the YAML files .* config\.yml"):
        last = run(folder, tmp_path / "new").table().to_pylist()[-1]
    assert (last["index"], last["name"]) == (34, "q.yaml")
    assert last["cost"] == pytest.approx(6 * 2**0.5 - 8, rel=1e-12)
    with pytest.warns(UserWarning, match="other versions"):
        assert run(folder, tmp_path / "old").summary().finished == 34


def test_files_that_changed_before_a_resume_are_named(folder, tmp_path):
    run(folder, tmp_path / "out")
    moved = folder.rename(tmp_path / "moved")
    assert run(moved, tmp_path / "out").summary().finished == 34
    shutil.copy(moved / "p03.npz", moved / "p04.npz")
    (moved / "p07.npz").rename(moved / "q.npz")
    with pytest.raises(lj.InputError, match=r"p04.npz has changed, p07.npz is gone, q.npz is new"):
        run(moved, tmp_path / "out")


def test_a_file_that_changes_during_the_sweep_stops_it(folder, tmp_path):
    def read_and_meddle(path):
        if path.name == "p31.npz":
            shutil.copy(folder / "p03.npz", folder / "p04.npz")
        return lj.load_plant(path)

    with pytest.raises(lj.InputError, match=r"p04\.npz changed during the sweep"):
        run(folder, tmp_path / "out", reader=read_and_meddle)


@pytest.mark.slow
def test_a_controller_past_the_limit_leaves_its_costs(tmp_path, monkeypatch):
    monkeypatch.setattr(methods, "LARGEST_STORED_ORDER", 50)
    k0 = scipy_controller(plant(0))
    descent = functools.partial(methods._descent, descend=lj.youla_descent)
    assert jax.eval_shape(descent, plant(0), k0)[2] is None

    def without_controllers(function, *batches, **options):
        found = devices.map_on_devices(function, *batches, **options)
        return (*found[:2], None) if function is methods._descent else found

    monkeypatch.setattr(methods, "map_on_devices", without_controllers)
    results = run(batch(), tmp_path, method="youla_descent")
    assert results.table()["cost"].null_count == 0
    with pytest.raises(lj.SolverError, match="not stored"):
        results.controller(0)


@pytest.mark.parametrize(
    ("plants", "options", "message"),
    [
        (100, {}, "plants must be"),
        ("no such folder", {}, "does not exist"),
        (SHORT, {"method": "newton"}, "method must be one of"),
        (SHORT, {"steps": 5}, "riccati has no steps"),
        (SHORT, {"method": "youla_descent", "step_size": -1.0}, "step_size must be"),
        (SHORT, {"rtol": float("nan")}, "rtol"),
        (SHORT, {"chunk_size": 0}, "chunk_size must be"),
        (SHORT, {"devices": 99}, "jax_num_cpu_devices"),
        (SHORT, {"reader": lj.load_plant}, "goes with a folder"),
        (SHORT, {"client": 8786}, "client must be"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_written(plants, options, message, tmp_path):
    with pytest.raises(lj.InputError, match=message):
        run(plants, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
