"""Saved values load again unchanged, in this release and every later one."""

import dataclasses
import json
import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import lqgjax as lj
from lqgjax.base.atomic import atomic_write
from lqgjax.base.status import Result
from lqgjax.io.formats import files as formats

from .problems import EXAMPLE_1_OPTIMUM, assert_close, example_1, random_plant, scipy_cost

DATA = Path(__file__).parent / "data"


@pytest.fixture(params=["json", "npz", "mat"])
def path(request, tmp_path):
    return tmp_path / f"saved.{request.param}"


@pytest.fixture(scope="module")
def stored():
    return lj.io.load(DATA / "version_1.json")


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, e = np.asarray(a), np.asarray(e)
        assert (a.dtype, a.shape, a.tobytes()) == (e.dtype, e.shape, e.tobytes())


def round_trip(path, value):
    lj.io.save(path, value)
    return lj.io.load(path)


def test_files_of_version_1_open(path):
    """Never write these files again: they stand for what users have stored."""
    loaded = lj.io.load(DATA / f"version_1{path.suffix}")
    assert_identical(loaded["plant"], example_1())
    solution, descent = loaded["solution"], loaded["descent"]
    assert solution.ok and solution.certificate.optimal
    assert scipy_cost(example_1(), solution.controller) == pytest.approx(EXAMPLE_1_OPTIMUM, 1e-8)
    # The paper's Algorithm 1 after 7 steps.
    assert descent.problem.cost(descent.parameter) == pytest.approx(1.666284258736823, 1e-10)


def test_the_kinds_of_release_2_open(path):
    """Never write these again either."""
    loaded = lj.io.load(DATA / f"release_2{path.suffix}")
    assert (loaded["named"].input_names, loaded["sampled"].dt) == (("volts",), 0.05)
    assert loaded["sampled"].constant_cost > 0 and loaded["digital"].D[0, 0] < 0
    assert loaded["servo"].controller.tracked == (0,) and loaded["sensitivity"].dt == 0.05
    assert loaded["solution"].certificate.gap < 1e-8
    assert loaded["pid"].gains["kp"][0, 0] == pytest.approx(6.7453696)
    assert loaded["margins"].gain == pytest.approx(240.10135381) and loaded["margins"].delay is None
    assert loaded["responses"].reference_names == ("speed",)
    descent = loaded["descent"]
    assert descent.problem.cost(descent.parameter) == pytest.approx(0.29013016)


def test_the_kinds_of_release_3_open(path):
    """Nor these."""
    loaded = lj.io.load(DATA / f"release_3{path.suffix}")
    policy, y = loaded["policy"], np.array([[1.0, 0], [2, 0], [-30, 0]])
    u = jax.lax.scan(policy.step, policy.init(), y)[1]
    assert u.ravel().tolist() == pytest.approx([-0.59454205, -1.56305516, 2])
    assert loaded["measured"].replace(V=2).V == 2.25 and loaded["static"].order == 0
    assert loaded["gains"].state_gain[0, 0] == pytest.approx(0.53766656)
    assert loaded["metrics"].overshoot == pytest.approx(0.22167418)
    assert loaded["margins"].delay == pytest.approx(0.0941675)


def test_gains_from_before_the_filter_gain_open(path):
    """Release 3 wrote these, for one plant in each time domain and a batch in which one failed."""
    loaded = lj.io.load(DATA / f"release_3_gains{path.suffix}")
    A, C = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    solvers = scipy.linalg.solve_continuous_are, scipy.linalg.solve_discrete_are
    for name, solve in zip(("continuous", "discrete"), solvers, strict=True):
        assert_close(loaded[name].error_covariance, solve(A.T, C.T, np.eye(2), 1), 1e-12)
        assert loaded[name].filter_gain is None and "observer_gain" in repr(loaded[name])
    assert loaded["batch"].status.tolist() == [lj.Status.OK, lj.Status.NOT_STABILIZABLE]
    assert_close(loaded["batch"][0], loaded["continuous"], 1e-12)
    assert_identical(round_trip(path, loaded), loaded)


def test_training_resumes(path, stored):
    run = round_trip(path, stored["descent"])
    assert_identical(run, stored["descent"])
    problem = run.problem
    options = {"basis": problem.basis, "reduced": problem.reduced, "parameter": run.parameter}
    more = lj.youla_descent(problem.loop.plant, problem.loop.controller, 7, 0.1, **options)
    assert more.cost == pytest.approx(1.6662584214265963, 1e-10)
    assert_identical(lj.load_controller(path), run.controller)


def test_a_parameter_is_saved_only_with_its_problem(path, stored):
    run = stored["descent"]
    with pytest.raises(lj.InputError, match="without its problem"):
        lj.io.save(path, run.parameter)
    pair = {"problem": run.problem, "parameter": run.parameter}
    assert_identical(round_trip(path, pair), pair)
    with pytest.raises(lj.InputError, match="no controller"):
        lj.load_controller(path)


def test_a_batch_of_problems(tmp_path, stored):
    batch = jax.tree.map(lambda a: np.stack([a, a]), stored["descent"])
    problem = round_trip(tmp_path / "batch.mat", batch).problem
    assert_close(problem.loop.cost, batch.problem.loop.cost, 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_bits_and_shapes_come_back(path, dtype):
    rng = np.random.default_rng(0)
    edge = np.array([-0.0, np.inf, -np.inf, np.nan, -np.nan, np.finfo(dtype).smallest_subnormal])
    values = {"edge": edge.astype(dtype), "file": np.array([[True], [False]]), "none": None}
    values |= {"count": 3, "rate": 0.1, "flag": False, "label": "café", "empty": {}, "blank": ""}
    for index in range(60):
        shape = rng.integers(4, size=rng.integers(5))
        array = np.frombuffer(rng.bytes(np.dtype(dtype).itemsize * int(shape.prod())), dtype)
        values[f"x{index}"] = np.where(np.isnan(array), 0, array).reshape(shape)
    assert_identical(round_trip(path, values), values)
    if path.suffix == ".json":
        json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_plants_and_controllers(path, dtype):
    plant = jax.tree.map(lambda a: np.asarray(a, dtype), random_plant(0))
    assert_identical(round_trip(path, plant), plant)
    assert_identical(lj.load_plant(path), plant)
    with pytest.raises(lj.InputError, match="saved Plant, and no controller"):
        lj.load_controller(path)
    for order in (0, 1, 3):
        k = lj.Controller(plant.A[:order, :order], plant.B[:order], plant.C[:, :order])
        assert_identical(round_trip(path, k), k)
        assert_identical(lj.load_controller(path), k)
    with pytest.raises(lj.InputError, match="saved Controller, and no plant"):
        lj.load_plant(path)


def test_every_public_result(path, stored):
    """Each field gets a value of its declared type, so that nothing has to be compiled."""
    solution, descent = stored["solution"], stored["descent"]
    samples = [solution.controller, solution.certificate, solution.certificate.S0]
    by_type = {type(value): value for value in (*samples, descent.parameter, descent.problem)}
    public = [getattr(p, name) for p in (lj, lj.robust, lj.estimate) for name in p.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Result)}
    assert len(kinds) >= 5
    for kind in kinds:
        result = object.__new__(kind)
        for field in dataclasses.fields(kind):
            default = 1 if field.metadata.get("static") else np.arange(2.0)
            vars(result)[field.name] = by_type.get(field.type, default)
        assert_identical(round_trip(path, result), result)
        if "controller" in vars(result):
            assert_identical(lj.load_controller(path), solution.controller)


def test_a_users_own_module_loads_as_a_dict(path):
    class Mine(eqx.Module):
        controller: lj.Controller

    k = lj.Controller(-1, 2, 3)
    assert_identical(round_trip(path, Mine(k)), {"controller": k})


def test_a_failed_result_loads_but_gives_no_controller(path, stored):
    solution = stored["solution"]
    failed = eqx.tree_at(lambda s: s.controller.A, solution, np.full((2, 2), np.nan))
    assert_identical(round_trip(path, failed), failed)
    with pytest.raises(lj.InputError, match="found no controller"):
        lj.load_controller(path)


def test_other_programs_read_the_files(path, stored):
    k = stored["solution"].controller
    lj.io.save(path, stored["solution"])
    read = {
        ".json": lambda: json.loads(path.read_text())["controller"]["B"],
        ".npz": lambda: dict(np.load(path))["controller.B"],
        ".mat": lambda: scipy.io.loadmat(path)["controller"][0, 0]["B"],
    }
    assert_identical(np.array(read[path.suffix]()), k.B)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2, and this lqgjax reads up to version 1"),
        ({"lqgjax_layout": "[]"}, "damaged"),
        ({"lqgjax_layout": '{"": "os.system"}'}, "os.system, which this lqgjax does not have"),
        ({"lqgjax_layout": '{"": "solve"}'}, "does not have"),
        ({"lqgjax_layout": '{"": "Controller"}'}, "has no A"),
        ({"A": [1, 2]}, r"saved with shape \(1, 1\)"),
    ],
)
def test_edited_files_are_refused(tmp_path, change, message):
    lj.io.save(path := tmp_path / "k.json", lj.Controller(-1, 1, 1))
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(lj.InputError, match=message):
        lj.io.load(path)


def test_a_refused_or_failed_save_loses_nothing(tmp_path, monkeypatch):
    path, k = tmp_path / "k.json", lj.Controller(-1, 1, 1)
    path.write_text("precious")
    for value in ({"z": 1j}, {"a.b": 1}, {"format_version": 1}, {"f": print}, [k]):
        with pytest.raises(lj.InputError):
            lj.io.save(path, value)
    with pytest.raises(lj.InputError, match="inside a JAX transform"):
        jax.eval_shape(lambda k: lj.io.save(path, k), k)
    with pytest.raises(lj.InputError, match="must end in"):
        lj.io.save(tmp_path / "k.toml", k)
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    with pytest.raises(FileNotFoundError, match=r"absent.k\.json"):
        lj.io.save(tmp_path / "absent" / "k.json", k)
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 10)
    with pytest.raises(lj.InputError, match="could not be loaded"):
        lj.io.save(path, k)
    assert os.listdir(tmp_path) == ["k.json"] and path.read_text() == "precious"


def test_a_name_of_many_bytes_leaves_room_for_its_temporary_file(tmp_path):
    path = tmp_path / ("\u5236" * 80 + ".json")
    with atomic_write(path) as file:
        file.write(b"1")
    assert path.read_bytes() == b"1"
