"""`identify` with the user's own model."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import lqgjax as lj
from benchmarks.identification import standard_scores
from benchmarks.logged_loops import Noisy, as_noisy, closed_loop_log

from .programs import compilations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRUE = np.array([0.8, 0.5, np.log(0.04), np.log(0.01)])
START = [0.3, 1, 0, 0]


def first_order(values):
    pole, gain, log_W, log_V = values
    return lj.Plant(pole, gain, 1, W=jnp.exp(log_W), V=jnp.exp(log_V), dt=0.1)


def log(seed=0, samples=2000):
    one = np.ones((1, 1))
    true = Noisy(0.8 * one, 0.5 * one, one, 0 * one, 0.04 * one, 0.01 * one, 0 * one)
    return closed_loop_log(true, seed, samples)


def test_the_parameters_and_errors_are_those_of_the_exact_likelihood():
    """The likelihood here is a scalar Kalman filter, and its curvature a finite difference."""
    u, y = log()
    found = lj.identify(u, y, 0.1, model=first_order, start=START, offsets=False)

    def deviance(values):
        (a, b), (W, V), x, H, total = values[:2], np.exp(values[2:]), 0, 1e6, 0
        for now, reading in zip(u[:, 0], y[:, 0], strict=True):
            e, S = reading - x, H + V
            x, H, total = (
                a * (x + H / S * e) + b * now,
                a * a * H * V / S + W,
                total + np.log(S) + e * e / S,
            )
        return total / 2

    best, steps = found.parameters, np.diag(found.errors) / 10
    slope = [(deviance(best + a) - deviance(best - a)) / 2 for a in steps]
    curvature = [
        [
            sum(i * j * deviance(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4
            for a in steps
        ]
        for b in steps
    ]
    assert abs(steps @ np.linalg.solve(curvature, slope) / found.errors).max() < 0.1
    covariance = steps @ np.linalg.inv(curvature) @ steps
    np.testing.assert_allclose(found.errors, np.sqrt(np.diag(covariance)), rtol=0.1)
    np.testing.assert_allclose(np.diag(found.covariance), found.errors**2)
    assert abs((best - TRUE) / found.errors).max() < 3 and found.plant.A[0, 0] == best[0]


def test_a_further_log_compiles_nothing():
    lj.identify(*log(), 0.1, model=first_order, start=START)
    u, y = log(1, 777)
    with compilations() as names:
        found = lj.identify(u, y + 5, 0.1, model=first_order, start=START)
    assert not names and abs(found.y0 - 5 - 2.5 * found.u0) < 0.1


def test_a_function_whose_variables_have_changed_is_traced_again():
    unit, gains = [1.0], []

    def model(values):
        return first_order([0.8, unit[0] * values["gain"], *TRUE[2:]])

    for unit[0] in 1.0, 10.0:
        gains.append(lj.identify(*log(), 0.1, model=model, start={"gain": 0}).parameters["gain"])
    np.testing.assert_allclose(gains, [0.5, 0.05], rtol=0.05)


def test_only_the_noise_with_no_input():
    w, v = np.random.default_rng(0).normal(size=(2, 3000))
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], w) + 0.1 * v
    found = lj.identify(
        None, y, 0.1, model=lambda logs: first_order([0.8, 0.5, *logs]), start=[5, -12]
    )
    assert abs((found.parameters - TRUE[2:]) / found.errors).max() < 3


def test_parameters_that_the_log_cannot_tell_apart():
    def model(values):
        return first_order([values["pole"], values["gains"].prod(), *TRUE[2:]])

    with pytest.warns(
        UserWarning, match=r"not determine start\['gains'\]\[0\], start\['gains'\]\[1\]:"
    ):
        found = lj.identify(*log(), 0.1, model=model, start={"pole": 0.5, "gains": [1, 2]})
    assert np.isinf(found.errors["gains"]).all() and 0 < found.errors["pole"] < 0.02


def test_an_input_that_never_moves_is_named():
    u, y = log()
    with warnings.catch_warnings(action="ignore"):
        found = lj.identify(0 * u, y, 0.1, model=first_order, start=START)
    assert "start[1]:" in found.message and "u[0] never moves" in found.message


def test_a_variance_of_zero_is_in_no_doubt():
    for seed in range(12):
        u, v = np.random.default_rng(seed).normal(size=(2, 500))
        y = scipy.signal.lfilter([0, 0.5], [1, -0.8], u) + 0.1 * v
        found = lj.identify(u, y, 0.1, model=first_order, start=START)
        assert found.plant.W < 1e-3 and abs(found.parameters[0] - 0.8) < 4 * found.errors[0]


@pytest.mark.parametrize("lost", [slice(0), slice(None, None, 5)])
def test_a_wrong_model_is_in_doubt(lost):
    u, y = log()
    y = scipy.signal.lfilter([1], [1, -1.2, 0.8], y, axis=0)
    y[lost] = np.nan
    with warnings.catch_warnings(action="ignore"):
        found = lj.identify(u, y, 0.1, model=first_order, start=START)
    assert not found.ok and "standard errors do not hold" in found.message


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_standard_errors_cover_the_truth(missing):
    """This is a continuous model of five parameters, so there are 200 scores."""
    with warnings.catch_warnings(action="ignore"):
        scores = standard_scores(40, missing)
    assert 0.9 <= (abs(scores) < 1.96).mean() <= 0.99 and 0.85 < scores.std() < 1.15


@pytest.mark.slow
def test_the_weight_behind_observed_behaviour():
    """The log has a state and the optimal input for it. The parameter is the logarithm of R."""

    def behaviour(log_R):
        K = lj.optimal_gains(lj.Plant(1.1, 1, 1, R=jnp.exp(log_R), dt=1), only="state").state_gain
        return lj.Plant(1.1 - K, 0, jnp.vstack([jnp.ones((1, 1)), -K]), V=0.01, dt=1)

    true, rng = as_noisy(behaviour(2.0)), np.random.default_rng(0)
    x = scipy.signal.lfilter([0, 1], [1, -true.A[0, 0]], rng.normal(size=1000))
    y = x[:, None] * true.C.T + 0.1 * rng.normal(size=(1000, 2))
    found = lj.identify(None, y, 1, model=behaviour, start=0)
    assert abs(found.parameters - 2) < 3 * found.errors < 0.1


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        found = lj.identify(*log(), 0.1, model=first_order, start=START)
    assert found.plant.A.dtype == np.float32
    assert abs((found.parameters - TRUE) / found.errors).max() < 3


@pytest.mark.parametrize(
    "options, message",
    [
        ({"start": None}, "give start"),
        ({"start": [np.nan] * 4}, "no NaN"),
        ({"start": "guess"}, "real numbers"),
        ({"order": 1}, "Leave out order"),
        ({"model": 3}, "must be a function"),
        ({"model": lambda values: values}, "one Plant"),
        ({"dt": 0.2}, "dt = 0.1, but the log has 1, 1 and dt = 0.2"),
        ({"model": lambda values: first_order(np.asarray(values))}, "jax.numpy"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.identify(*log(0, 100), **{"dt": 0.1, "model": first_order, "start": START} | options)
