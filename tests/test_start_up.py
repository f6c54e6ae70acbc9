"""What `design`, `tune` and the gradient of the optimum compile, and their short cuts."""

import jax
import jaxlib
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.run import executables
from lqgjax.systems.optimum import differentiable_optimum
from lqgjax.systems.plant import check_plant

from .discrete_problems import discrete_plant
from .problems import assert_close, doyle, example_1, random_plant, scipy_optimum
from .test_runner import fusions

counted = pytest.mark.skipif(
    not jaxlib.__version__.startswith("0.10."), reason="each XLA counts its own way"
)


def programs():
    return [call.function.__name__ for call, _ in executables._programs]


@pytest.mark.slow
def test_a_hard_plant_gets_the_exact_loop(patched_source):
    plant = lj.Plant(np.diag([1, 1.001]), [1, 1], [1, 1])
    result = lj.design(plant, max_sensitivity=1e12)
    assert "closed_loop" in programs() and result.ok
    assert_close(result.optimal_cost, scipy_optimum(plant), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "feedthrough"),
    [(random_plant(1), True), (discrete_plant(1), True), (discrete_plant(1), False)],
    ids=["continuous", "discrete", "delayed"],
)
def test_the_gradient_of_the_optimum_is_that_of_its_riccati_equations(plant, feedthrough):
    found = jax.grad(lambda p: lj.optimal_cost(p, feedthrough=feedthrough))(plant)
    expected = jax.jit(jax.grad(lambda p: differentiable_optimum(check_plant(p, feedthrough))[1]))
    for a, b in zip(*map(jax.tree.leaves, (found, expected(plant))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10 * abs(found.A).max())


@counted
@pytest.mark.slow
def test_design_keeps_to_its_budget(patched_source):
    lj.design(doyle(), max_sensitivity=4)
    assert {"closed_loop", "_thorough"}.isdisjoint(programs()) and fusions() <= 1040


@counted
@pytest.mark.slow
def test_tune_keeps_to_its_budget_and_compiles_each_program_once(patched_source):
    lj.tune(example_1(), 1)
    assert programs().count("_take_rounds") == 1 and fusions() <= 610
    lj.tune(example_1(), 2, every_order=True)
    assert programs().count("_take_rounds") == programs().count("starts_of_order") == 1


@counted
@pytest.mark.slow
def test_the_gradient_of_the_optimum_keeps_to_its_budget():
    gradient = jax.jit(jax.grad(lj.optimal_cost)).lower(random_plant(0, n=4))
    assert gradient.compile().as_text().count(" fusion(") <= 410
