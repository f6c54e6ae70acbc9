"""`discretize`, against known costs and against the continuous plant in fine steps."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import lqgjax as lj

from .discrete_problems import matrices, scipy_discrete_controller, scipy_discrete_cost
from .problems import assert_close, doyle, random_plant


def test_doyles_sampled_costs():
    expected = {
        0.2: (821.19573987, 1562.4477622),
        0.1: (767.33804507, 1064.7751857),
        0.01: (750.17188998, 775.55579307),
        0.001: (750.00171875, 752.50547756),
    }
    for dt, costs in expected.items():
        plant = lj.discretize(doyle(), dt)
        assert_close([lj.optimal_cost(plant, feedthrough=f) for f in (True, False)], costs, 1e-10)
    for dt in 1e-4, 1e-5, 1e-6:
        assert_close((lj.optimal_cost(lj.discretize(doyle(), dt)) - 750) / dt**2, 1718.75, 1e-3)


def test_with_no_control_a_stiff_plant_costs_what_it_did():
    for rates in [1e-6, 1e6], [1e-3, 1e9], [1, 2]:
        plant = lj.Plant(-np.diag(rates), [1, 1], [1, 1])
        for dt in 1e-6, 1e-2, 1e4:
            idle = lj.Controller(0, 0, 0, dt=dt)
            cost = lj.cost(lj.discretize(plant, dt), idle)
            assert_close(cost, sum(0.5 / rate for rate in rates), 1e-11)


def fine_cost(plant, k, lag, parts=200):
    """The mean cost when the input takes effect ``lag`` fine steps after its sample.

    The covariance of [x; z; the last three inputs] is stepped until it is periodic.
    """
    (A, B, C, D, Q, R, N, W, V, _), (n, m), h = matrices(plant), plant.B.shape, k.dt / parts
    x, z, *inputs = np.split(np.eye(n + k.order + 3 * m), np.cumsum([n, k.order, m, m]))
    step = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * h)[:n]
    spread = scipy.integrate.quad_vec(lambda t: (E := scipy.linalg.expm(A * t)) @ W @ E.T, 0, h)[0]
    in_effect = [inputs[-((part - lag) // parts)] for part in range(parts)]
    y = C @ x + D @ inputs[-(-lag // parts) - 1]
    sample = np.vstack([x, k.A @ z + k.B @ y, k.C @ z + k.D @ y, *inputs[:2]])
    noise = z.T @ k.B + inputs[0].T @ k.D

    def period(Sigma):
        Sigma, total = sample @ Sigma @ sample.T + noise @ V @ noise.T / k.dt, 0
        for u in in_effect:
            move, signals = np.vstack([step @ np.vstack([x, u]), z, *inputs]), np.vstack([x, u])
            before, Sigma = Sigma, move @ Sigma @ move.T + x.T @ spread @ x
            total += np.vdot(np.block([[Q, N], [N.T, R]]), signals @ (before + Sigma) @ signals.T)
        return Sigma, total / (2 * parts)

    whole = sample
    for u in in_effect:
        whole = np.vstack([step @ np.vstack([x, u]), z, *inputs]) @ whole
    return period(scipy.linalg.solve_discrete_lyapunov(whole, period(0 * whole)[0]))[1]


@pytest.mark.parametrize("lag", [0, 70, 200, 330])
def test_the_cost_is_that_of_the_continuous_plant_under_the_held_input(lag):
    for seed in range(5):
        plant = random_plant(seed).replace(WV=None, **({} if lag else {"D": None}))
        sampled = lj.discretize(plant, 0.3, delay=0.3 * lag / 200, delay_samples=2)
        k = jax.device_get(scipy_discrete_controller(sampled))
        assert_close(scipy_discrete_cost(sampled, k), fine_cost(plant, k, lag), 1e-5)


def test_a_noisy_simulation_of_the_continuous_plant_agrees():
    plant, dt, parts, rng = random_plant(1, general=False), 0.4, 100, np.random.default_rng(0)
    sampled, (A, B, C, *_), h = lj.discretize(plant, dt), matrices(plant), dt / parts
    k = jax.device_get(scipy_discrete_controller(sampled))
    x, z, costs = np.zeros((3, 1000)), np.zeros((3, 1000)), []
    for _ in range(100):
        y = C @ x + rng.normal(size=(2, 1000)) / dt**0.5
        z, u = k.A @ z + k.B @ y, k.C @ z + k.D @ y
        for _ in range(parts):
            x = x + h * (A @ x + B @ u) + h**0.5 * rng.normal(size=x.shape)
            costs.append(((x * x).sum() + (u * u).sum()) / 1000)
    assert_close(np.mean(costs[3000:]), scipy_discrete_cost(sampled, k), 0.02)


def test_a_delay_of_one_sample_is_no_feedthrough():
    delayed = lj.discretize(doyle(), 0.1, delay=0.3 / 3)
    assert delayed.states == 3
    assert_close(lj.optimal_cost(delayed), 1064.7751857, 1e-10)


@pytest.mark.slow
def test_derivatives_in_the_sample_time_and_the_delay():
    def cost(dt, delay):
        return lj.optimal_cost(lj.discretize(doyle(), dt, delay=delay))

    differences = [cost(0.1 + 1e-6, 0.03) - cost(0.1 - 1e-6, 0.03)]
    differences += [cost(0.1, 0.03 + 1e-6) - cost(0.1, 0.03 - 1e-6)]
    assert_close(jax.grad(cost, (0, 1))(0.1, 0.03), np.array(differences) / 2e-6, 1e-7)
    with pytest.raises(lj.InputError, match="give delay_samples"):
        jax.jit(cost)(0.1, 0.03)


def test_a_batch_of_sample_times():
    plants = lj.discretize(doyle(), np.array([0.2, 0.1]))
    assert plants.dt.tolist() == [0.2, 0.1]
    assert_close(plants.A[1], scipy.linalg.expm(0.1 * doyle().A), 1e-15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lj.discretize(doyle(), 0), "dt must be positive"),
        (lambda: lj.discretize(doyle(), 1, delay=-1), "delay must not be negative"),
        (lambda: lj.discretize(doyle(), 1, delay=2.5, delay_samples=2), "at least 3"),
        (lambda: lj.discretize(doyle(), 1e3), "overflows"),
        (lambda: lj.discretize(doyle().replace(dt=1), 1), "has a dt already"),
        (lambda: lj.discretize(random_plant(0), 1), "needs WV = 0"),
        (lambda: lj.discretize(lj.Controller(-1, 1, 1), 1), "must be an lqgjax.Plant"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(lj.InputError, match=cause):
        call()


@pytest.mark.slow
def test_a_delay_of_whole_samples_is_one_however_it_rounds():
    """2.1 / 0.7 is just above 3, and 3 * 0.7 just below 2.1."""
    dt = np.append(0.7, np.random.default_rng(0).uniform(0.05, 1, 199).round(2))
    plant = lj.Plant(-1, 1, 10)
    found = lj.optimal_cost(lj.discretize(plant, dt, delay=(3 * dt).round(2)))
    assert_close(found, lj.optimal_cost(lj.discretize(plant, dt, delay=2.9999999999 * dt)), 1e-9)
    assert_close(found[0], 0.499363200643522, 1e-12)
