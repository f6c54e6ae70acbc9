"""Discrete systems in files, in other libraries, in sweeps and in the commands."""

import json
from pathlib import Path

import control
import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax.cli import main

from .discrete_problems import (
    discrete_plant,
    scipy_discrete_controller,
    scipy_discrete_cost,
    scipy_discrete_optimum,
)
from .problems import assert_close, doyle

SPRING = {"A": [[0, 1], [-2, -0.1]], "B": [0, 1], "C": [1, 0]}
SAMPLED = {"A": [[0.99, 0.1], [-0.2, 0.98]], "B": [0, 0.1], "C": [1, 0]}


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(variables, name="plant.json"):
    Path(name).write_text(json.dumps(variables))
    return name


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert all(map(np.array_equal, jax.tree.leaves(found), jax.tree.leaves(expected)))


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_saved_systems_come_back_whole(suffix):
    plant = lj.discretize(doyle(), 0.1)
    saved = {
        "plant": plant,
        "controller": scipy_discrete_controller(plant),
        "waiting": scipy_discrete_controller(plant, feedthrough=False),
        "proper": lj.Controller(-1, 1, 1, 2),
        "template": lj.robust.template(1, 2, 3, dt=0.1),
        "plants": plant.replace(dt=np.array([0.1, 0.2])),
    }
    lj.io.save("all" + suffix, saved)
    assert_same(lj.io.load("all" + suffix), saved)
    assert_same(lj.load_plant("all" + suffix), plant)
    assert_same(lj.load_controller("all" + suffix), saved["controller"])


def test_a_saved_problem_keeps_its_choice_of_feedthrough():
    plant = discrete_plant(1)
    k = scipy_discrete_controller(plant, False, detune=100)
    problem = lj.YoulaProblem(plant, k, feedthrough=False)
    lj.io.save("problem.npz", problem)
    assert_same(lj.io.load("problem.npz"), problem)


@pytest.mark.parametrize(
    ("variables", "given", "dt"),
    [
        (SAMPLED | {"dt": 0.1}, None, 0.1),
        (SAMPLED | {"Ts": -1}, None, 1),
        (SAMPLED | {"discrete": True, "Ts": 0.1}, None, 0.1),
        (SAMPLED | {"dt": 0.1}, 0, None),
        (SPRING | {"dt": 0.01}, 0, None),
        (SPRING | {"dt": 0.01}, 0.01, 0.01),
        (SPRING | {"discrete": True}, None, 1),
        (SPRING | {"A": [[0, 1], [0, 0]], "dt": 1}, None, 1),
    ],
)
def test_the_time_domain_of_a_file(variables, given, dt):
    assert lj.load_plant(written(variables), dt=given).dt == dt


@pytest.mark.parametrize(
    "A",
    [SPRING["A"], [[0, 1], [0, 0]], [[1, 1], [0, 1]], [[0, 1], [9.8, 0]], [[-0.5, 0], [0.5, -1]]],
)
def test_a_step_beside_a_continuous_model_is_asked_about(A):
    with pytest.raises(lj.InputError, match=r"looks continuous.*--dt 0 .*--dt 0.01"):
        lj.load_plant(written(SPRING | {"A": A, "dt": 0.01}))


def test_doubtful_sample_times():
    with pytest.warns(UserWarning, match=r"T = 0.1 may be a sample time.*--dt 0.1"):
        assert lj.load_plant(written(SAMPLED | {"T": 0.1})).dt is None
    with pytest.raises(lj.InputError, match=r"several sample times: dt = 0.01, Ts = 0.1"):
        lj.load_plant(written(SAMPLED | {"dt": 0.01, "Ts": 0.1}))
    with pytest.raises(lj.InputError, match="Ts must be one sample time"):
        lj.load_plant(written(SAMPLED | {"Ts": -0.1}))


def test_other_libraries_both_ways():
    plant = discrete_plant(0)
    k = scipy_discrete_controller(plant)
    loop = control.feedback(lj.io.to_control(plant), lj.io.to_control(k, sign=-1))
    assert loop.dt == 0.1 and abs(loop.poles()).max() < 1
    for export in lj.io.to_control, lj.io.to_scipy:
        assert_same(lj.io.as_controller(export(k, sign=-1), sign=-1), k)
        again = lj.io.as_plant(export(plant))
        assert again.dt == 0.1 and (again.D == plant.D).all()
    assert lj.io.as_plant(scipy.signal.dlti(1, [1, 0.5])).dt == 1


def test_discrete_transfer_functions():
    rng = np.random.default_rng(0)
    for _ in range(200):
        dt, order = 10 ** rng.uniform(-2, 0), rng.integers(1, 5)
        poles = np.exp(dt * rng.normal(size=order) * (rng.random(order) < 0.8))
        poles = np.append(poles, np.zeros(rng.integers(4)))
        G = control.tf(rng.normal(size=rng.integers(1, len(poles) + 2)), np.poly(poles), dt)
        k, z = lj.io.as_controller(G, sign=1), np.exp(1j * np.array([0.3, 1, np.pi]))
        A, B, C, D = map(np.asarray, (k.A, k.B, k.C, k.D))
        found = C @ np.linalg.solve(z[:, None, None] * np.eye(k.order) - A, B) + D
        assert k.order == len(poles) and k.dt == dt
        np.testing.assert_allclose(found.ravel(), G(z), rtol=1e-8)


def test_random_plants_are_the_continuous_ones_held():
    plants, held = lj.random_plants(0, 5, 2, 1, 1), lj.random_plants(0, 5, 2, 1, 1, dt=0.5)
    assert held.dt == 0.5 and np.array_equal(held.Q[4], np.eye(2))
    assert_close(held.A, scipy.linalg.expm(0.5 * np.asarray(plants.A)), 1e-14)


def test_sweeps():
    Path("plants").mkdir()
    for dt in range(1, 5):
        written(SAMPLED | {"dt": dt / 10, "R": dt}, f"plants/{dt}.json")
    rows = lj.sweep("plants", "files", method="riccati", progress=False)
    assert rows.table()["dt"].to_pylist() == [0.1, 0.2, 0.3, 0.4]
    plant, k = lj.load_plant("plants/3.json"), rows.controller("3.json")
    assert k.dt == 0.3
    assert_close(scipy_discrete_cost(plant, k), scipy_discrete_optimum(plant), 1e-12)

    family = lj.sweeps.Generated(0, 4, 2, 1, 1, dt=0.5)
    rows = lj.sweep(family, "random", method="riccati", progress=False)
    assert rows.summary().certified == 4 and rows.settings["dt"] == 0.5
    with pytest.raises(lj.InputError, match="other settings: feedthrough"):
        lj.sweep(family, "random", method="riccati", feedthrough=False, progress=False)


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr("lqgjax.cli.jax_setup.start_jax", lambda: None)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_command_says_what_sampling_costs(run):
    code, out, err = run("solve --example doyle --sample-time 0.1 --method riccati -o best.mat")
    assert code == 0 and "in continuous time" in err and "digital, with dt = 0.1" in err
    assert "Sampling     costs 17.338 (2.31%) above the continuous optimum, 750" in out
    assert "u = +C z + D y" in out
    assert run("certify --example doyle best.mat --sample-time 0.1")[0] == 0
    code, _, err = run("certify --example doyle best.mat")
    assert code == 2 and "--sample-time" in err

    k = control.c2d(lj.io.to_control(lj.riccati_controller(doyle()), sign=1), 0.01, "tustin")
    scipy.io.savemat("own.mat", {"Ak": k.A, "Bk": k.B, "Ck": k.C, "Dk": k.D})
    code, out, _ = run("certify --example doyle own.mat --sample-time 0.01 --json")
    expected = scipy_discrete_cost(lj.discretize(doyle(), 0.01), lj.io.as_controller(k, sign=1))
    assert code == 1
    assert_close(json.loads(out)["cost"], expected, 1e-9)


def test_the_command_on_a_discrete_file(run):
    code, out, err = run(f"solve {written(SAMPLED | {'Ts': 0.1})} --method riccati --json")
    assert code == 0 and "in discrete time with dt = 0.1 (Ts)" in err
    Path("printed.json").write_text(out)
    plant, k = lj.load_plant("plant.json"), lj.load_controller("printed.json")
    assert_close(scipy_discrete_cost(plant, k), scipy_discrete_optimum(plant), 1e-12)
    code, _, err = run("solve plant.json --sample-time 0.1")
    assert code == 2 and "add --dt 0" in err


def test_only_the_word_discrete_in_a_name_outweighs_continuous_poles(tmp_path):
    model = {"Ad": [[-50.0, 1], [0, -30]], "Bd": [[0.0], [1]], "Cd": [[1.0, 0]], "Ts": 0.01}
    scipy.io.savemat(tmp_path / "models.mat", {"turret": model, "DISCRETE": model})
    assert lj.load_plant(tmp_path / "models.mat", variable="DISCRETE").dt == 0.01
    with pytest.raises(lj.InputError, match="A looks continuous"):
        lj.load_plant(tmp_path / "models.mat", variable="turret")


def test_a_constant_gain_beside_a_possible_sample_time_is_refused_in_words(tmp_path):
    scipy.io.savemat(tmp_path / "gain.mat", {"num": [2.0], "den": [1.0], "tsamp": 1.0})
    with pytest.raises(lj.InputError, match="constant gain"):
        lj.load_plant(tmp_path / "gain.mat")
