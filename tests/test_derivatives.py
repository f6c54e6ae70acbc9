"""Derivatives at awkward points, and beside items that fail. test_transforms.py has the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqgjax as lj

from .problems import assert_close

POLES = np.array([-1.0, 5.0])[:, None, None]


def lag_cost(A, gain):
    return lj.cost(lj.Plant(A, [[1.0]], [[1.0]]), lj.Controller(-3.0, 1.0, -gain))


@pytest.mark.quick
@pytest.mark.parametrize("costs", [lag_cost, jax.vmap(lag_cost, (0, None))], ids=["batch", "vmap"])
def test_an_unstable_item_spoils_only_its_own_gradient(costs):
    def weighed(gain, weights):
        return jnp.where(weights > 0, costs(POLES, gain), 0).sum()

    slope = jax.jit(jax.grad(weighed))
    assert_close(slope(1.0, np.array([1, 0])), 0.34375, 1e-12)
    assert np.isnan([slope(1.0, np.array([0, 1])), slope(1.0, np.array([1, 1]))]).all()
    forward = jax.jacfwd(costs, 1)(POLES, 1.0)
    assert forward[0] == pytest.approx(0.34375) and np.isnan(forward[1])


@pytest.mark.slow
def test_a_second_derivative_is_right_beside_an_unstable_item_and_at_a_zero_residual():
    target = lag_cost(POLES[0], 1.0)
    curvature = jax.jit(jax.hessian(lambda gain: (lag_cost(POLES, gain)[0] - target) ** 2))
    assert_close(curvature(1.0), 2 * 0.34375**2, 1e-10)


def test_the_cost_of_invalid_weights_has_no_slope_of_zero():
    slope = jax.grad(lambda R: lj.cost(lj.Plant(-1, 1, 1, R=R), lj.Controller(-3, 1, -1)))
    assert np.isnan(slope(-1.0)) and slope(1.0) > 0


def test_a_repeated_pole_has_no_derivative_and_leaves_the_others_theirs():
    def pole(t, i):
        A = jnp.array([[-1, 1, 0], [t, -1, 0], [1, 1, 3 * t - 4]])
        return jnp.sort(lj.StateSpace(A, np.ones(3), np.ones(3)).poles().real)[i]

    slope = jax.jit(jax.grad(pole))
    assert slope(0.0, 0) == pytest.approx(3) and np.isnan(slope(0.0, 2))
    with pytest.raises(lj.InputError, match="has no derivative"):
        jax.hessian(pole)(0.5, 0)


@pytest.mark.slow
def test_the_slope_in_a_delay_of_zero_is_that_of_short_delays():
    def best(delay, D=0.0):
        return lj.optimal_cost(lj.discretize(lj.Plant(1, 1, 1, D=D), 0.1, delay=delay))

    assert_close(jax.grad(best)(0.0), 34.167735, 1e-6)
    assert_close((best(1e-7) - best(0.0)) / 1e-7, 34.167735, 1e-5)
    # With a D, the least delay makes y see the input of the step before.
    assert np.isnan(jax.grad(best)(0.0, 1.0))


@pytest.mark.slow
def test_the_slope_in_a_weight_of_zero():
    slope = jax.grad(lambda Q: lj.optimal_cost(lj.discretize(lj.Plant(1, 1, 1, Q=Q), 0.5)))
    assert_close(slope(0.0), 6.2995813, 1e-7)


@pytest.mark.slow
def test_the_slopes_in_the_sample_time():
    """With the matrices fixed, dt still places a given basis and a frequency on the circle."""

    def figures(dt):
        plant, k = lj.Plant(0.9, 0.5, 1, dt=dt), lj.Controller(0.3, 0.2, -0.4, -0.1, dt=dt)
        found = [lj.robust.peak_gains(plant, k)["sensitivity"].gain]
        for basis in lj.Laguerre(2), None:
            problem = lj.YoulaProblem(plant, k, basis, reduced=True)
            Q = jax.tree.map(lambda a: a + 0.1, problem.zero())
            found += [
                problem.cost(Q),
                lj.robust.youla_maps(problem, Q, 2.0)["sensitivity"].real.sum(),
            ]
        return jnp.stack(found)

    both = jax.jit(lambda dt: jax.jvp(figures, (dt,), (1.0,)))
    differences = (both(0.2 + 1e-6)[0] - both(0.2 - 1e-6)[0]) / 2e-6
    assert_close(both(0.2)[1], differences, 1e-7)
    assert (abs(differences) > 1e-3).tolist() == [False, True, True, False, True]


def test_x64_may_be_on_only_inside_a_traced_function():
    def corner(pole):
        with jax.enable_x64(True):
            A = jnp.diag(jnp.stack([pole, 2 * pole]).astype(jnp.float64))
            return lj.linalg.solve_lyapunov(A, np.eye(2))[0, 0]

    with jax.enable_x64(False):
        found = jax.jit(corner)(np.float32(-3))
    assert found.dtype == np.float64 and found == pytest.approx(1 / 6, rel=1e-14)
