"""The whitened Youla problem, on which one setting of an optimizer suits every plant."""

import json

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj
from benchmarks.optimizers import RUNS, gaps, random_problem
from lqgjax.base.trees import item
from lqgjax.cli import main

from .problems import (
    assert_close,
    doyle,
    random_plant,
    scipy_controller,
    scipy_cost,
    scipy_optimum,
)
from .test_sweep import WIDTH, batch
from .test_sweep import run as run_sweep

BASES = pytest.mark.parametrize("basis", [None, lj.Laguerre(4, 1.5)], ids=["default", "Laguerre"])
ADAM = RUNS["adam"][0]

# Slow stable plants, on which Adam diverges without whitening: A, B, C and the optimal cost.
SLOW = [
    (
        [[-0.25, 0.18, -0.27], [0.31, -2.37, 0.16], [-0.01, 0.27, -0.01]],
        [[0.1, -0.6], [2.0, -3.5], [-2.1, -0.1]],
        [[0.5, 0, -0.5], [-0.9, 0.5, 1.4]],
        3.3536826925954406,
    ),
    (
        [[-0.71, 0.56, -1.44], [-0.54, -0.56, 0.23], [-0.84, 0.1, -0.97]],
        [[1.7, -4.0], [-6.6, 0.3], [3.5, 0.5]],
        [[0.9, -0.5, -1.4], [0.7, 0.1, 0.7]],
        2.481953107188419,
    ),
    (
        [[-0.37, 1.33, 1.72], [-0.56, 0.04, -1.43], [-0.2, 0.89, -0.13]],
        [[-4.2, 1.1], [2.4, 1.8], [0.8, -3.8]],
        [[1.8, -0.1, -0.1], [0.7, -2.2, -0.1]],
        3.8570237734651123,
    ),
]


@pytest.fixture(autouse=True)
def _as_optax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


def set_up(seed, basis):
    plant = random_plant(seed, stable=seed % 2)
    problem = lj.YoulaProblem(plant, scipy_controller(plant, 100), basis, whitened=True)
    shape = problem.zero().coefficients.shape
    return plant, problem, lj.YoulaParameter(0.1 * np.random.default_rng(seed).normal(size=shape))


@pytest.fixture(scope="module")
def problems():
    families = "slow", "badly scaled", "stiff", "sparse", "delayed"
    return [random_problem(family, seed) for family in families for seed in range(30)]


@pytest.mark.parametrize(("name", "dtype"), [("adam", "float32"), ("lbfgs", "float64")])
@pytest.mark.slow
def test_one_setting_converges_on_every_plant(problems, name, dtype):
    assert gaps(problems, name, dtype).max() < (1e-6 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize(("A", "B", "C", "best"), SLOW)
@pytest.mark.slow
def test_adam_on_slow_plants(A, B, C, best):
    plant, idle = lj.Plant(A, B, C), lj.Controller(-np.eye(3), np.zeros((3, 2)), np.zeros((2, 3)))
    run = lj.youla_descent(plant, idle, 1000, optimizer=ADAM, whitened=True)
    assert run.ok and run.costs[0] == pytest.approx(scipy_cost(plant, idle), rel=1e-10)
    assert scipy_cost(plant, run.controller) == pytest.approx(best, rel=1e-10)


@BASES
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_a_round_bowl_and_that_of_the_controller(seed, basis):
    plant, problem, Q = set_up(seed, basis)
    k0, J0, c = problem.loop.controller, float(problem.loop.cost), Q.coefficients
    b = np.asarray(problem.gradient(problem.zero()).coefficients) / (2 * J0)
    assert np.linalg.norm(b) < 1 and problem.reduced and problem.whitened
    true = scipy_cost(plant, problem.controller(Q))
    assert true == pytest.approx(J0 * (1 + 2 * np.vdot(b, c) + np.vdot(c, c)), rel=1e-9)
    assert problem.cost(Q) == pytest.approx(true, rel=1e-9)
    assert_close(jax.grad(problem.cost)(Q), problem.gradient(Q), 1e-13)
    assert_close(problem.controller(problem.zero())(0.7j), k0(0.7j), 1e-9)
    assert not problem.transfer(problem.zero()).coefficients.any()
    newton = problem.preconditioner().update(problem.gradient(Q), optax.EmptyState())[0]
    assert_close(newton.coefficients, b + c, 1e-9)
    if basis is None:
        assert J0 * (1 - np.vdot(b, b)) == pytest.approx(scipy_optimum(plant), rel=1e-9)


def test_a_given_basis_keeps_its_controllers():
    plant, problem, Q = set_up(0, lj.Laguerre(4, 1.5))
    plain = lj.YoulaProblem(plant, problem.loop.controller, problem.basis, reduced=True)
    same = lj.YoulaParameter(problem.transfer(Q).coefficients)
    assert_close(plain.controller(same), problem.controller(Q), 1e-12)


@BASES
def test_the_maps_are_those_of_the_controller(basis):
    plant, problem, Q = set_up(1, basis)
    w, maps = np.array([0.1, 3.0]), lj.robust.loop_maps(plant, problem.controller(Q))
    for name, values in lj.robust.youla_maps(problem, Q, w).items():
        assert_close(values, maps[name](1j * w), 1e-9)


@BASES
def test_a_saved_parameter_keeps_its_meaning(basis, tmp_path):
    _, problem, Q = set_up(0, basis)
    lj.io.save(tmp_path / "run.json", {"problem": problem, "parameter": Q})
    loaded = lj.io.load(tmp_path / "run.json")
    assert loaded["problem"].whitened
    assert_close(loaded["problem"].controller(loaded["parameter"]), problem.controller(Q), 1e-10)
    plant, k0, basis = problem.loop.plant, problem.loop.controller, loaded["problem"].basis
    resumed = lj.youla_descent(plant, k0, 1, basis=basis, whitened=True, parameter=Q)
    assert resumed.costs[0] == pytest.approx(float(problem.cost(Q)), rel=1e-10)
    assert "WhitenedYoulaProblem" in (tmp_path / "run.json").read_text()


@pytest.mark.slow
def test_what_cannot_be_whitened_says_why():
    plant, problem, _ = set_up(0, None)
    with pytest.raises(lj.InputError, match="poles of a whitened problem are fixed"):
        problem.zero(train_poles=True)
    k0 = problem.loop.controller
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.YoulaProblem(plant, lj.Controller(k0.A, 0 * k0.B, k0.C), whitened=True)
    undamped = doyle().replace(A=[[0, 1], [-1, 0]])
    with pytest.raises(lj.SolverError, match="imaginary axis"):
        lj.YoulaProblem(undamped.replace(Q=0), scipy_controller(undamped), whitened=True)


@pytest.mark.slow
def test_a_sweep_runs_an_optimizer(tmp_path, capsys):
    plants = batch()
    results = run_sweep(plants, tmp_path / "a", method="youla_descent", optimizer="adam")
    assert results.summary().certified == WIDTH and results.settings["steps"] == 1000
    best = scipy_optimum(item(plants, 2))
    assert scipy_cost(item(plants, 2), results.controller(2)) == pytest.approx(best, rel=1e-9)
    with pytest.raises(lj.InputError, match="optimizer is 'adam' there and not given here"):
        run_sweep(plants, tmp_path / "a", method="youla_descent", whitened=True, steps=1000)
    for options, message in [
        ({"whitened": True}, "solve has no whitened"),
        ({"method": "youla_descent", "optimizer": ADAM}, "optimizer must be"),
        (
            {"method": "youla_descent", "optimizer": "adam", "whitened": False},
            "only on the whitened",
        ),
        ({"method": "youla_descent", "optimizer": "lbfgs", "step_size": 1}, "no step_size"),
    ]:
        with pytest.raises(lj.InputError, match=message):
            lj.sweep(plants, tmp_path / "b", **options)
    sizes = f"--count {WIDTH} --states 3 --inputs 1 --chunk-size {WIDTH} --devices 1"
    line = f"sweep {sizes} --method youla_descent --whitened --json --quiet -o"
    assert main([*line.split(), str(tmp_path / "c")]) == 0
    assert json.loads(capsys.readouterr().out)["certified"] == WIDTH
