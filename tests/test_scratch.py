"""A batch that would need too much scratch memory is taken in parts, with the same answers."""

import re

import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import stack

from .problems import assert_close, random_plant, scipy_controller, scipy_cost


@pytest.fixture
def one_megabyte(monkeypatch):
    monkeypatch.setenv("LQGJAX_SCRATCH_MB", "1")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_parts_that_overlap_give_the_values_and_the_gradients(one_megabyte):
    plants = [random_plant(seed, 2, 1, 2, stable=True) for seed in range(53)]
    ks = [scipy_controller(plant, 3) for plant in plants]
    pair = stack(*plants), stack(*ks)
    program = jax.jit(jax.vmap(jax.value_and_grad(lj.cost, 1))).lower(*pair)
    assert "dynamic_slice" in program.as_text() and "53x4x4x" not in program.as_text()
    costs, gradients = program.compile()(*pair)
    assert_close(costs, list(map(scipy_cost, plants, ks)), 1e-10)
    assert_close(gradients, lj.cost_gradient(*pair), 1e-8)


@pytest.mark.slow
def test_a_gradient_without_jit_compiles_only_once(one_megabyte, caplog):
    plants = stack(*[random_plant(seed, 2, 1, 2, stable=True) for seed in range(53)])
    gradient = jax.grad(lambda p: lj.linalg.solve_lyapunov(p.A, p.Q).sum())
    first = gradient(plants)
    with jax.log_compiles():
        assert_close(gradient(plants).A, first.A, 0)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "function",
    [
        lambda p, k: lj.riccati_controller(p),
        pytest.param(jax.vmap(jax.jit(lambda p, k: lj.certify(p, k).gap)), marks=pytest.mark.slow),
    ],
    ids=["in sight", "behind an inner jit"],
)
def test_a_gpu_never_has_the_whole_batch_on_lanes(one_megabyte, function):
    plant = random_plant(0, 2, 1, 2)
    pair = jax.tree.map(lambda M: np.stack([M] * 1009), (plant, scipy_controller(plant)))
    text = jax.jit(function).trace(*pair).lower(lowering_platforms=("cuda",)).as_text()
    assert "1009x" in text and not re.search("x(1009|2018)x", text)


@pytest.mark.slow
def test_a_batch_that_is_cut_takes_random_keys_and_refuses_what_has_no_derivative(monkeypatch):
    plant = random_plant(0, 2, 1, 2, stable=True)
    k, keys = scipy_controller(plant, 3), jax.random.split(jax.random.key(0), 3)

    def simulated(keys):
        return lj.estimate.simulate(plant, k, keys, steps=3, dt=0.1)

    def gaps(plants):
        return lj.certify(plants, k).gap.sum()

    whole = simulated(keys)
    monkeypatch.setenv("LQGJAX_SCRATCH_MB", "0")
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-12), jax.jit(simulated)(keys), whole)
    with pytest.raises(lj.InputError, match="has no derivative"):
        jax.jit(jax.grad(gaps))(stack(plant, plant))
    jax.clear_caches()


def test_a_setting_that_is_no_number_is_named(monkeypatch):
    monkeypatch.setenv("LQGJAX_SCRATCH_MB", "4GB")
    with pytest.raises(lj.InputError, match="LQGJAX_SCRATCH_MB must be a number of megabytes"):
        jax.eval_shape(lj.riccati_controller, stack(*[random_plant(0)] * 2))
