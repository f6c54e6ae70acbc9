"""JAX's search for NaN does not stop a healthy problem, and x64 may end while a plant lives."""

import contextlib
import sys

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.base import checks
from lqgjax.base.trees import stack

from .problems import doyle, scipy_controller, scipy_optimum


@contextlib.contextmanager
def searching_for_nan():
    """For every thread, as a user turns it on."""
    jax.config.update("jax_debug_nans", True)
    try:
        yield
    finally:
        jax.config.update("jax_debug_nans", False)


@pytest.fixture
def debug_nans():
    with searching_for_nan():
        yield


@pytest.mark.quick
@pytest.mark.slow
def test_solve_under_debug_nans(debug_nans):
    plant = lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], Q=[10, 1], R=0.1)
    for found in lj.solve(plant), lj.solve(stack(*[plant] * 600))[-1]:
        assert found.ok and found.cost == pytest.approx(scipy_optimum(plant), rel=1e-10)
        assert found.costs.min() == found.cost and found.costs[-1] == np.inf


@pytest.mark.slow
def test_transforms_under_debug_nans(debug_nans):
    plant, k = doyle(), scipy_controller(doyle(), 100)
    assert jax.jit(lj.solve)(plant).cost == pytest.approx(750)
    for slope in jax.grad(lj.optimal_cost)(plant), jax.grad(lambda p: lj.solve(p).cost)(plant):
        # The optimal cost is proportional to Q and R together.
        assert np.vdot(slope.Q, plant.Q) + np.vdot(slope.R, plant.R) == pytest.approx(750)
    np.testing.assert_allclose(jax.grad(lj.cost, 1)(plant, k).A, lj.cost_gradient(plant, k).A)


@pytest.mark.quick
def test_a_call_leaves_debug_nans_on_for_the_callers_own_code(debug_nans):
    root = jax.jit(jax.numpy.sqrt)
    assert root(4.0) == root(4.0) == pytest.approx(lj.linalg.solve_lyapunov(-0.25, 1)[0, 0])
    with pytest.raises(FloatingPointError):
        root(-1.0)


@pytest.mark.quick
def test_without_jit_a_debugger_finds_numbers_in_the_kernel():
    A, seen = np.array([[-1.0, 2.0], [0.0, -3.0]]), []

    def watch(frame, event, _):
        if event == "call" and frame.f_code.co_name == "smith":
            seen.append(np.asarray(frame.f_locals["A"])[..., 0])

    sys.setprofile(watch)
    try:
        with jax.disable_jit():
            X = lj.linalg.solve_lyapunov(A, np.eye(2))
    finally:
        sys.setprofile(None)
    np.testing.assert_array_equal(seen, [A])
    np.testing.assert_allclose(X, scipy.linalg.solve_continuous_lyapunov(A, -np.eye(2)))


@pytest.mark.quick
@pytest.mark.slow
def test_a_plant_that_outlives_x64_is_solved_in_float32_with_a_warning():
    plant = lj.Plant(0.3, 1, 1)
    expected, k = scipy_optimum(plant), lj.riccati_controller(plant)
    checks._warn_that_x64_is_off.cache_clear()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        costs = lj.optimal_cost(plant), jax.jit(lj.cost)(plant, k)
    for found in costs:
        assert found.dtype == np.float32 and float(found) == pytest.approx(expected, rel=1e-5)
