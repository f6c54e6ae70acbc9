"""Leading batch axes: every item is what it is alone, and an error names its item."""

import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import item, stack

from .problems import assert_close, random_plant, scipy_controller, scipy_cost, scipy_optimum

PLANTS = [random_plant(seed, stable=True) for seed in range(4)]
STARTS = [scipy_controller(plant, 100) for plant in PLANTS]
W = np.array([0.5, 2.0])


def problem_methods(p, k):
    problem = lj.YoulaProblem(p, k, lj.Laguerre(3))
    Q = jax.tree.map(lambda a: a + 0.01, problem.zero())
    step = problem.preconditioner().update(problem.gradient(Q), None)[0]
    G = problem.transfer(Q)
    maps = lj.robust.youla_maps(problem, Q, W)
    transfer = G(1j * W), G.inner(G), G.residue(), G.to_state_space(), 2 * G - G
    return problem.cost(Q), step, problem.controller(Q), problem.smoothness(), maps, transfer


def loop_methods(p, k):
    loop = lj.close_loop(p, k)
    S0 = loop.S0
    return (
        loop.A,
        loop.M12(1j * W),
        S0.h2_norm(),
        S0.markov_parameters(),
        S0.poles(),
        k(1j),
        lj.project(S0),
    )


# Each takes a plant and a controller. tests/test_robust_design.py has `design`.
FUNCTIONS = {
    "cost": lambda p, k: (lj.cost(p, k), lj.cost_gradient(p, k), lj.reduce_controller(p, k, 2)),
    "optimum": lambda p, k: (
        lj.riccati_controller(p),
        lj.optimal_cost(p),
        lj.stabilizing_controller(p),
    ),
    "equations": lambda p, k: (
        lj.linalg.solve_lyapunov(p.A, p.Q),
        lj.linalg.solve_sylvester(p.A, -np.eye(2), p.B),
        lj.linalg.solve_care(p.A, p.B, 1, p.R),
    ),
    "youla_descent": lj.youla_descent,
    "hybrid_descent": lj.hybrid_descent,
    "diagnose": lj.diagnose,
    "direct": lambda p, k: (lj.policy_gradient(p, k), lj.negative_curvature(p, k)),
    "lqr": lambda p, k: (
        lj.lqr.cost(p, k.C),
        lj.lqr.cost_gradient(p, k.C),
        lj.lqr.optimality_condition(p, k.C),
        lj.lqr.policy_gradient(p, k.C),
    ),
    "robust": lambda p, k: (
        lj.robust.peak_gain(lj.robust.loop_maps(p, k)["sensitivity"]),
        lj.robust.peak_gains(p, k),
        lj.robust.disk_margin(p, k),
        lj.robust.variances(p, k),
        lj.robust.closed_loop_poles(p, k),
    ),
    "simulate": lambda p, k: lj.estimate.simulate(p, k, jax.random.key(0), steps=3, dt=0.1),
    "YoulaProblem": problem_methods,
    "ClosedLoop": loop_methods,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_takes_a_batch(name):
    plants = jax.tree.map(lambda M: M[:, None], stack(*PLANTS))
    found = jax.eval_shape(FUNCTIONS[name], plants, stack(*STARTS[:3]))
    one = jax.eval_shape(FUNCTIONS[name], PLANTS[0], STARTS[0])
    assert jax.tree.structure(found) == jax.tree.structure(one)
    for many, single in zip(*map(jax.tree.leaves, (found, one)), strict=True):
        assert many.shape[: many.ndim - single.ndim] in [(4, 3), (4, 1), (3,)]
        assert many.shape[many.ndim - single.ndim :] == single.shape


@pytest.mark.parametrize("name", ["equations", "YoulaProblem", "simulate"])
@pytest.mark.slow
def test_each_item_is_what_it_is_alone(name):
    found = FUNCTIONS[name](stack(*PLANTS), stack(*STARTS))
    alone = FUNCTIONS[name](PLANTS[3], STARTS[3])
    for pair in zip(*map(jax.tree.leaves, (item(found, 3), alone)), strict=True):
        assert_close(*pair, 1e-9)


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


def test_threads_keep_the_callers_precision():
    with jax.enable_x64(False):
        assert lj.linalg.solve_lyapunov([[[-1]], [[-2]]], 1).dtype == np.float32
