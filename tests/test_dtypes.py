"""float32, and mixed dtypes."""

import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import astype

from .problems import assert_close, example_1, example_start, scipy_cost


def test_a_float32_plant_with_a_singular_weight_and_a_float64_controller():
    for c in np.random.default_rng(0).normal(size=(20, 2)).astype(np.float32):
        plant = astype(example_1(), np.float32).replace(Q=np.outer(c, c))
        found = lj.cost(plant, example_start(1))
        assert found.dtype == np.float32
        assert_close(found, scipy_cost(astype(plant, np.float64), example_start(1)), 1e-5)


@pytest.mark.parametrize("descend", [lj.youla_descent, lj.policy_gradient])
@pytest.mark.slow
def test_descents_in_float32_follow_those_in_float64(descend):
    single = descend(astype(example_1(), np.float32), example_start(1), 14, 0.01)
    assert single.ok and single.costs.dtype == single.controller.A.dtype == np.float32
    assert_close(single.costs, descend(example_1(), example_start(1), 14, 0.01).costs, 1e-5)


def test_a_parameter_is_cast_and_its_shapes_are_checked():
    problem = lj.YoulaProblem(example_1(), example_start(1))
    assert problem.cost(astype(problem.zero(), np.float32)) == problem.loop.cost
    wrong = lj.YoulaParameter(problem.zero().coefficients, lj.Controller(0, 0, 0))
    with pytest.raises(lj.InputError, match="must have the shapes"):
        problem.cost(wrong)


def test_a_static_gain_projects_to_itself():
    gain = lj.StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 3)
    projection = lj.project(astype(gain, np.float32), lj.Laguerre(5))
    assert projection.error == 0 and not projection.transfer.coefficients.any()
    assert projection.transfer.D == 3 and projection.transfer.D.dtype == np.float32
