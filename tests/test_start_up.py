"""What `design`, `tune` and the gradient of the optimum compile, and their short cuts."""

import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.systems.optimum import differentiable_optimum
from lqgjax.systems.plant import check_plant

from .discrete_problems import discrete_plant
from .problems import assert_close, doyle, example_1, random_plant, scipy_optimum
from .programs import compilations, counts_fusions, fusions, with_programs


@pytest.mark.slow
def test_design_has_the_optimal_cost_of_a_hard_plant():
    plant = lj.Plant(np.diag([1, 1.001]), [1, 1], [1, 1])
    result = lj.design(plant, max_sensitivity=1e12)
    assert result.ok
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


@counts_fusions
@pytest.mark.slow
def test_design_keeps_to_its_budget():
    _, programs = with_programs(lj.design, doyle(), max_sensitivity=4)
    assert programs and fusions(programs) <= 1040


@counts_fusions
@pytest.mark.slow
def test_tune_keeps_to_its_budget_and_its_search_serves_every_order(patched_source):
    _, programs = with_programs(lj.tune, example_1(), 1)
    assert programs and fusions(programs) <= 610
    with compilations() as names:
        lj.tune(example_1(), 2, every_order=True)
    assert not [name for name in names if "take_rounds" in name or "starts_of_order" in name]


@counts_fusions
@pytest.mark.slow
def test_the_gradient_of_the_optimum_keeps_to_its_budget():
    gradient = jax.jit(jax.grad(lj.optimal_cost)).lower(random_plant(0, n=4))
    assert gradient.compile().as_text().count(" fusion(") <= 410
