"""Leading batch axes: every item is what it is alone, and an error names its item."""

import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import item, stack

from .calls import CALLS
from .problems import assert_close, random_plant, scipy_controller, scipy_cost, scipy_optimum, slow

PLANTS = [random_plant(seed, stable=True) for seed in range(4)]
STARTS = [scipy_controller(plant, 100) for plant in PLANTS]


@pytest.mark.parametrize(
    "name",
    [
        "cost",
        "close_loop",
        *map(slow, ["diagnose", "YoulaProblem", "project", "peaks", "hybrid_descent"]),
    ],
)
def test_results_and_their_methods_take_two_batch_axes(name):
    """tests/test_transforms.py has the values, of every function, along one axis."""
    function, pair = CALLS[name].function, (PLANTS[0], STARTS[0])
    found = jax.eval_shape(function, *stack(*[stack(*[pair] * 3)] * 4))
    one = jax.eval_shape(function, *pair)
    assert jax.tree.structure(found) == jax.tree.structure(one)
    for many, single in zip(*map(jax.tree.leaves, (found, one)), strict=True):
        assert many.shape == (4, 3, *single.shape)


@pytest.mark.quick
def test_batches_broadcast_as_in_numpy():
    plants, starts = jax.tree.map(lambda M: M[:, None], stack(*PLANTS)), stack(*STARTS[:3])
    expected = np.array([[scipy_cost(plant, k) for k in STARTS[:3]] for plant in PLANTS])
    np.testing.assert_allclose(lj.cost(plants, starts), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(lj.cost)(plants, starts), expected, rtol=1e-10)
    with pytest.raises(lj.InputError, match=r"do not broadcast: plant \(4,\), k \(3,\)"):
        lj.cost(stack(*PLANTS), starts)
    with pytest.raises(lj.InputError, match="empty"):
        lj.cost(item(stack(*PLANTS), slice(0)), STARTS[0])


@pytest.mark.slow
def test_a_batch_has_derivatives():
    found = jax.grad(lambda k: lj.cost(stack(*PLANTS), k).sum())(stack(*STARTS))
    assert_close(item(found, 2), lj.cost_gradient(PLANTS[2], STARTS[2]), 1e-9)


@pytest.mark.quick
@pytest.mark.slow
def test_an_error_names_the_item_and_loses_no_other():
    plants = stack(*PLANTS[:2], PLANTS[2].replace(A=np.eye(3), B=np.zeros((3, 2))), PLANTS[3])
    with pytest.raises(
        lj.SolverError, match=r"Item 2: The plant is not stabilizable.*1 of 4"
    ) as raised:
        lj.solve(plants)
    solution = raised.value.result
    assert raised.value.status == lj.Status.NOT_STABILIZABLE and solution.message.startswith(
        "Item 2"
    )
    assert solution.ok.tolist() == [True, True, False, True]
    assert solution.cost[3] == pytest.approx(scipy_optimum(PLANTS[3]), rel=1e-8)
    assert lj.solve(plants, throw=False).status.tolist() == solution.status.tolist()

    A = -np.ones((2, 3, 1, 1))
    A[1, 0] = 1
    with pytest.raises(lj.SolverError, match=r"Item \(1, 0\): A is not stable") as raised:
        lj.linalg.solve_lyapunov(A, 1)
    assert np.nansum(raised.value.result) == pytest.approx(2.5)
    with pytest.raises(lj.InputError, match=r"A has an entry that is NaN.* at \(1, 0, 0, 0\)"):
        lj.linalg.solve_lyapunov(np.where(A > 0, np.nan, A), 1)
    with pytest.raises(lj.InputError, match=r"R of item \(1, 0\) must be positive definite"):
        lj.Plant(-1, 1, 1, R=-A)
    with pytest.raises(lj.InputError, match="Q of item 1 must be symmetric"):
        lj.linalg.solve_care(-np.eye(2), [0, 1], [np.eye(2), np.tri(2)], 1)
    with pytest.raises(lj.InputError, match="one at a time"):
        lj.minimal_realization(stack(*PLANTS), STARTS[0])


def test_a_batch_of_unsigned_integers_is_not_taken_for_random_keys():
    prices = np.array([1, 2], np.uint32)
    found = jax.eval_shape(lambda prices: lj.cost(PLANTS[0], STARTS[0], discount=prices), prices)
    assert found.shape == (2,)


def test_threads_keep_the_callers_precision():
    with jax.enable_x64(False):
        assert lj.linalg.solve_lyapunov([[[-1]], [[-2]]], 1).dtype == np.float32
