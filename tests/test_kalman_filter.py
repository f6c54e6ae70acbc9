"""`kalman_filter`, against the joint Gaussian of a whole record in many digits."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.base.trees import item, stack

from .discrete_problems import discrete_plant, matrices
from .problems import assert_close, doyle, slow

SAMPLES = 6


def record(seed):
    """A plant with a D and cross terms, which may be unstable, and a record with gaps."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=(2, SAMPLES, 2))
    y[rng.random(y.shape) < 0.3] = np.nan
    factor = rng.normal(size=(3, 2 + seed % 2))
    plant = discrete_plant(seed, radius=0.3 + seed % 13 / 8)
    return plant, u, y, rng.normal(size=3), factor @ factor.T


def joint_gaussian(plant, u, y, mean, covariance, smooth, precise=False):
    """The estimates, their covariances and the log-likelihood, by conditioning on the readings."""
    A, B, C, D, *_, W, V, WV = matrices(plant)
    spread = scipy.linalg.block_diag(covariance, *[np.block([[W, WV], [WV.T, V]])] * len(y))
    exactly = np.vectorize(mpmath.mpf, [object]) if precise else np.asarray

    def inverse(M):
        return np.array((mpmath.matrix(M.tolist()) ** -1).tolist()) if precise else np.linalg.inv(M)

    # Each signal is a mean plus a map of the first state and all the noises.
    sources, n = exactly(np.eye(len(spread))), len(A)
    x, x_mean, states, readings, misses = sources[:n], exactly(mean), [], [], []
    for t, noise in enumerate(np.split(sources[n:], len(y))):
        present = ~np.isnan(y[t])
        states.append((x, x_mean))
        readings.append((C @ x + noise[n:])[present])
        misses.append((np.nan_to_num(y[t]) - C @ x_mean - D @ u[t])[present])
        x, x_mean = A @ x + noise[:n], A @ x_mean + B @ u[t]
    estimates, covariances = [], []
    for t, (x, x_mean) in enumerate(states):
        known = len(y) if smooth else t + 1
        seen, miss = np.vstack(readings[:known]), np.concatenate(misses[:known])
        S, cross = seen @ spread @ seen.T, x @ spread @ seen.T
        gain = cross @ inverse(S) if len(S) else cross
        estimates.append(x_mean + gain @ miss)
        covariances.append(x @ spread @ x.T - gain @ cross.T)
    log_det = mpmath.log(mpmath.det(mpmath.matrix(S.tolist())))
    likelihood = -(miss @ inverse(S) @ miss + log_det + len(S) * np.log(2 * np.pi)) / 2
    return np.array(estimates, float), np.array(covariances, float), float(likelihood)


def run(plant, u, y, mean, covariance, **options):
    return lj.kalman_filter(
        plant, u, y, initial_state=mean, initial_covariance=covariance, **options
    )


@pytest.mark.parametrize("smooth", [slow(False), True])
def test_it_is_the_joint_gaussian_in_any_units(smooth):
    cases, rng = [record(seed) for seed in range(120)], np.random.default_rng(0)
    plants, u, y, mean, covariance = jax.device_get(stack(*cases))
    d, s = 10 ** rng.uniform(-6, 6, (120, 3, 1)), 10 ** rng.uniform(-6, 6, (120, 2, 1))
    noises = {"W": d * plants.W * d.mT, "V": s * plants.V * s.mT, "WV": d * plants.WV * s.mT}
    moved = lj.Plant(
        d * plants.A / d.mT, d * plants.B, s * plants.C / d.mT, D=s * plants.D, dt=1, **noises
    )
    found = jax.device_get(
        run(moved, u, y * s.mT, mean * d[..., 0], d * covariance * d.mT, smooth=smooth)
    )
    for i, case in enumerate(cases):
        x, X, likelihood = joint_gaussian(*case, smooth)
        assert_close(found.x[i] / d[i].T, x, 1e-9)
        assert_close(found.covariance[i] / d[i] / d[i].T, X, 1e-9)
        of_units = (~np.isnan(y[i]) * np.log(s[i].T)).sum()
        assert found.log_likelihood[i] + of_units == pytest.approx(likelihood, rel=1e-9)
    assert not found.innovations[np.isnan(y)].any()


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_an_unknown_first_state_gives_the_right_answer_or_a_status(smooth):
    cases = [(*record(seed)[:4], 10.0 ** (2 + seed % 20) * np.eye(3)) for seed in range(60)]
    found = jax.device_get(run(*stack(*cases), smooth=smooth, throw=False))
    assert found.ok[np.arange(60) % 20 <= (2 if smooth else 7)].all()
    with mpmath.workdps(80):
        for i in np.flatnonzero(found.ok):
            x, X, likelihood = joint_gaussian(*cases[i], smooth, precise=True)
            deviations = np.diagonal(X, axis1=1, axis2=2) ** 0.5
            assert (abs(found.x[i] - x) <= 1e-3 * deviations).all()
            errors = abs(found.covariance[i] - X) / deviations[..., None] / deviations[:, None]
            assert errors.max() < 1e-3
            assert found.log_likelihood[i] == pytest.approx(likelihood, abs=1e-3)


@pytest.mark.slow
def test_by_default_it_is_the_steady_filter_and_records_are_a_batch():
    plant, y = discrete_plant(0), np.random.default_rng(0).normal(size=(4, SAMPLES, 2))
    A, _, C, *_, W, V, WV = matrices(plant)
    H = scipy.linalg.solve_discrete_are(A.T, C.T, W, V, s=WV)
    found = item(lj.kalman_filter(plant, None, y), 3)
    x, X, likelihood = joint_gaussian(plant, 0 * y[3], y[3], np.zeros(3), H, False)
    assert_close(found.x, x, 1e-10)
    assert_close(found.covariance, np.stack([X[0]] * SAMPLES), 1e-10)
    assert_close(found.innovations[0], y[3, 0], 1e-15)
    assert found.log_likelihood == pytest.approx(likelihood, rel=1e-10)
    with pytest.raises(lj.SolverError, match=r"not detectable.*give initial_covariance"):
        lj.kalman_filter(plant.replace(C=0 * C), None, y[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": doyle()}, r"discrete plant.*discretize\(plant, dt\)"),
        ({"y": np.zeros((2, SAMPLES))}, r"y must have shape \(any, 2\), with a row for each"),
        ({"y": np.full((SAMPLES, 2), np.inf)}, "y has an entry that is NaN or infinite"),
        ({"y": np.zeros((0, 2))}, "no samples"),
        ({"y": "log.csv"}, "y must hold numbers"),
        ({"u": np.zeros((5, 2))}, r"u must have shape \(6, 2\)"),
        ({"u": np.full((SAMPLES, 2), np.nan)}, "u has an entry that is NaN"),
        ({"initial_state": [1, 2]}, "initial_state must have shape"),
        ({"initial_covariance": -1}, "initial_covariance must be positive semidefinite"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    plant, u, y, *_ = record(0)
    with pytest.raises(lj.InputError, match=message):
        lj.kalman_filter(**{"plant": plant, "u": u, "y": y} | changes)


def test_a_masked_reading_is_missing():
    plant, u, y, *_ = record(0)
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999)
    assert_close(lj.kalman_filter(plant, u, masked).x, lj.kalman_filter(plant, u, y).x, 1e-14)
