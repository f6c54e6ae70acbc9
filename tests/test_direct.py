"""Policy gradient, the LQR section, the diagnosis, negative curvature and the hybrid."""

import jax
import numpy as np
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree

import lqgjax as lj
from lqgjax import Stationarity

from .problems import (
    EXAMPLE_1_OPTIMUM,
    assert_close,
    doyle,
    example_1,
    example_start,
    non_minimal,
    random_plant,
    scipy_controller,
    scipy_cost,
    vanishing_hessian,
)

IDLE = lj.Controller(-np.eye(2), [0, 0], [0, 0])


def test_policy_gradient_with_step_10_stays_at_the_saddle():
    gap = 5 / 3 - EXAMPLE_1_OPTIMUM
    at = lj.policy_gradient(example_1(), example_start(0), steps=14, step_size=10.0)
    assert at.costs.shape == (15,)
    np.testing.assert_allclose(at.costs, 5 / 3, rtol=1e-14)
    near = lj.policy_gradient(example_1(), example_start(0.01), steps=14, step_size=10.0)
    assert near.ok
    assert np.ptp(near.costs) < 0.01 * gap


def test_a_fixed_step_is_the_gradient_step():
    plant, k = example_1(), example_start(1)
    run = lj.policy_gradient(plant, k, 14, 0.01)
    for _ in range(14):
        k = jax.tree.map(lambda x, g: x - 0.01 * g, k, lj.cost_gradient(plant, k))
    assert_close(run.controller, k, 1e-12)
    assert run.cost == pytest.approx(scipy_cost(plant, k), rel=1e-12)


def test_a_step_that_destabilizes_is_a_status_and_the_last_stable_controller_is_kept():
    plant = doyle()
    run = lj.policy_gradient(plant, scipy_controller(plant, 100), 14, 10.0)
    assert run.status == lj.Status.DIVERGED
    assert run.cost == np.inf
    assert np.isfinite(scipy_cost(plant, run.controller))
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.policy_gradient(plant, IDLE, 14, 10.0)


def test_the_line_search_keeps_the_loop_stable_and_the_cost_falling():
    plant = doyle()
    run = lj.policy_gradient(plant, scipy_controller(plant, 100), 300)
    assert run.ok
    assert (np.diff(run.costs) <= 0).all()
    assert 750 < run.cost < 0.9 * run.costs[0]
    assert run.cost == pytest.approx(scipy_cost(plant, run.controller), rel=1e-9)
    assert lj.policy_gradient(example_1(), example_start(0), 300).cost == pytest.approx(5 / 3)


@pytest.mark.parametrize("seed", range(4))
def test_for_lqr_stationary_means_optimal(seed):
    plant = random_plant(seed)
    A, B, Q, R, N, W = (
        np.asarray(M) for M in (plant.A, plant.B, plant.Q, plant.R, plant.N, plant.W)
    )
    P = scipy.linalg.solve_continuous_are(A, B, Q, R, s=N)
    best, start = -np.linalg.solve(R, B.T @ P + N.T), scipy_controller(plant, 100).C
    assert_close(lj.lqr.cost_gradient(plant, start), jax.grad(lj.lqr.cost, 1)(plant, start), 1e-10)
    assert abs(lj.lqr.optimality_condition(plant, start)(1j)).max() > 1e-2

    run = lj.lqr.policy_gradient(plant, start, 2000)
    assert abs(lj.lqr.cost_gradient(plant, run.gain)).max() < 1e-5
    assert_close(run.gain, best, 1e-5)
    assert run.costs[-1] == pytest.approx(np.vdot(P, W), rel=1e-11)
    assert abs(lj.lqr.optimality_condition(plant, best)(1j)).max() < 1e-10


def test_lqr_refuses_a_gain_that_does_not_stabilize_or_fit():
    plant = random_plant(0)
    assert lj.lqr.cost(plant, np.zeros((2, 3))) == np.inf
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.lqr.cost_gradient(plant, np.zeros((2, 3)))
    with pytest.raises(lj.InputError, match=r"K must have shape \(2, 3\)"):
        lj.lqr.cost(plant, np.zeros((3, 2)))


def zero_residue_plant():
    """With no control, P and Sigma are diag(1/2, 1/4), so the residue B'P Sigma C' is zero."""
    return lj.Plant(np.diag([-1.0, -2.0]), [1, 1], [1, -4])


@pytest.mark.parametrize(
    ("plant", "k", "kind"),
    [
        (example_1, example_start(1), Stationarity.NOT_STATIONARY),
        (example_1, example_start(0.01), Stationarity.NOT_STATIONARY),
        (example_1, example_start(0), Stationarity.HIDDEN_BY_PROJECTION),
        (vanishing_hessian, IDLE, Stationarity.HIDDEN_BY_PROJECTION),
        (zero_residue_plant, IDLE, Stationarity.ZERO_RESIDUE),
        (doyle, IDLE, Stationarity.NOT_STATIONARY),
    ],
)
def test_diagnosis_of_controllers_that_are_not_optimal(plant, k, kind):
    for scale in (1, 1e-4, 1e4):
        found = lj.diagnose(plant(), lj.Controller(k.A, k.B * scale, k.C / scale))
        assert found.kind == kind
        assert not (found.certificate.optimal or found.gramian_lemma or found.rank_corollary)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_descent_on_its_way_to_the_optimum_is_no_saddle(rtol):
    """Some of these end just short of the tolerance, with a gradient that is below it."""
    plants, rng = lj.random_plants(1, 300, states=2, family="stable"), np.random.default_rng(0)
    idle = lj.Controller(-np.eye(2), np.zeros((2, plants.outputs)), np.zeros((plants.inputs, 2)))
    idle = jax.tree.map(lambda M: np.stack([M] * 300), idle)
    k, just_short = jax.tree.map(lambda M: M + 0.01 * rng.normal(size=M.shape), idle), 0
    for _ in range(4):
        k = lj.policy_gradient(plants, k, steps=60 if rtol else 250, throw=False).controller
        found = jax.device_get(lj.diagnose(plants, k, rtol=rtol))
        assert set(found.kind) == {Stationarity.OPTIMAL, Stationarity.NOT_STATIONARY}
        share = found.certificate.gap / found.certificate.cost / found.certificate.rtol
        just_short += ((share > 1) & (share < 4)).sum()
    assert just_short > 20
    # The idle controller is a true saddle of every one.
    found = jax.device_get(lj.diagnose(plants, idle))
    assert (found.kind == Stationarity.HIDDEN_BY_PROJECTION).all()


def test_the_sufficient_conditions_hold_at_a_minimal_optimum():
    for plant in (example_1(), doyle()):
        found = lj.diagnose(plant, scipy_controller(plant))
        assert found.kind == Stationarity.OPTIMAL
        assert found.gramian_lemma and found.rank_corollary


def test_the_sufficient_conditions_are_silent_where_the_certificate_is_not():
    found = lj.diagnose(non_minimal(), lj.Controller(np.diag([-3.0, -1.0]), [1, 0], [-2, 0]))
    assert found.kind == Stationarity.OPTIMAL
    assert not found.gramian_lemma and not found.rank_corollary


@jax.jit
def slope_and_curvature(plant, k, direction):
    point, unravel = ravel_pytree(k)
    along = ravel_pytree(direction)[0]

    def cost(x):
        return lj.cost(plant, unravel(x))

    return jax.grad(cost)(point) @ along, along @ jax.hessian(cost)(point) @ along


@pytest.mark.parametrize(
    ("plant", "k"),
    [
        (example_1(), example_start(0)),
        (example_1(), example_start(1)),
        (vanishing_hessian(), IDLE),
        (zero_residue_plant(), IDLE),
        (doyle().replace(D=0.3, N=[0.1, 0.1]), None),
    ],
)
def test_negative_curvature_agrees_with_the_hessian(plant, k):
    k = k or scipy_controller(plant, 100)
    found = lj.negative_curvature(plant, k)
    slope, curvature = slope_and_curvature(plant, found.controller, found.direction)
    assert found.curvature < 0
    assert curvature == pytest.approx(float(found.curvature), rel=1e-8)
    assert abs(slope) < 1e-10 * scipy_cost(plant, k)
    moved = jax.tree.map(lambda x, d: x + 1e-2 * d, found.controller, found.direction)
    assert scipy_cost(plant, moved) < scipy_cost(plant, k)


def test_there_is_no_negative_curvature_at_the_optimum():
    assert abs(lj.negative_curvature(example_1(), scipy_controller(example_1())).curvature) < 1e-12


@pytest.mark.parametrize(
    ("plant", "k0", "best"),
    [
        (example_1(), example_start(0), EXAMPLE_1_OPTIMUM),
        (vanishing_hessian(), IDLE, 0.8328955746483867),
        (doyle(), scipy_controller(doyle(), 100), 750),
    ],
)
def test_the_hybrid_reaches_the_optimum(plant, k0, best):
    run = lj.hybrid_descent(plant, k0)
    assert scipy_cost(plant, run.controller) == pytest.approx(best, rel=1e-7)
    history = np.asarray(run.costs)[: int(run.cycles)].ravel()
    assert (np.diff(history) <= 1e-12 * best).all()
    assert history[0] > best * (1 + 1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, k: lj.hybrid_descent(p, k).cost,
        lambda p, k: lj.policy_gradient(p, k).cost,
        lambda p, k: lj.reduce_controller(p, k, 1).A.sum(),
        lambda p, k: lj.negative_curvature(p, k).curvature,
    ],
)
def test_a_missing_derivative_is_an_error_and_not_zero(function):
    with pytest.raises(lj.InputError, match="has no derivative"):
        jax.eval_shape(jax.grad(function), example_1(), example_start(1))
