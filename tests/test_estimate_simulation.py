"""The simulator and the two boxes, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax.estimate import ExactBox, SimulatedBox, Sinusoid, simulate
from lqgjax.simulation.loops.noisy_step import exact_step

from .problems import assert_close, example_1, example_start, random_plant, scipy_controller
from .problems import scipy_cost as exact_cost

PLANT = random_plant(0, n=2, m=1, r=1)
K = scipy_controller(PLANT, detune=10)


def auxiliary_loop():
    """From the auxiliary inputs to [y; z]."""
    A, B, C, D, Ak, Bk, Ck = map(np.asarray, (PLANT.A, PLANT.B, PLANT.C, PLANT.D, K.A, K.B, K.C))
    zero, identity = np.zeros((2, 2)), np.eye(2)
    return (
        np.block([[A, B @ Ck], [Bk @ C, Ak + Bk @ D @ Ck]]),
        np.block([[B, zero], [Bk @ D, identity]]),
        np.block([[C, D @ Ck], [zero, identity]]),
        np.pad(D, (0, 2)),
    )


@pytest.mark.parametrize("dt", [1e-4, 0.3, 1e3])
def test_a_step_is_exact_for_a_stiff_non_normal_loop(dt):
    A = np.array([[-1e4, 30, 0], [0, -1, 50], [0, -0.1, -0.2]])
    B = np.array([[1.0, 0], [0, 0], [0.5, 2]])
    step = jax.jit(exact_step)(A, B, np.float64(dt))
    E, Sigma = scipy.linalg.expm(A * dt), scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    np.testing.assert_allclose(step.transition, E, atol=1e-10)
    assert_close(step.noise @ step.noise.T, Sigma - E @ Sigma @ E.T, 1e-9)
    assert_close(step.hold, np.linalg.solve(A, E - np.eye(3)), 1e-9)


def test_the_long_run_average_is_the_cost_at_any_dt():
    def one(key, dt):
        run = simulate(PLANT, K, key, steps=2000, dt=dt, start=50.0)
        v = run.y - run.x @ PLANT.C.T - run.u @ PLANT.D.T
        return run.costs.mean(), (v * v).mean() * dt, (run.x[1:] * v[:-1, :1].repeat(2, 1)).mean(0)

    many, keys = jax.jit(jax.vmap(one, (0, None))), jax.random.split(jax.random.key(0), 256)
    for dt in (0.05, 3.0):
        costs, intensities, crosses = map(np.asarray, many(keys, dt))
        assert abs(costs.mean() - exact_cost(PLANT, K)) < 3 * costs.std() / 16 < 0.05 * costs.mean()
        np.testing.assert_allclose(intensities.mean(), PLANT.V[0, 0], rtol=0.02)
    # The reported v is the noise that moved the state.
    A = auxiliary_loop()[0]
    hold = np.linalg.solve(A, scipy.linalg.expm(3 * A) - np.eye(4))
    expected = (hold @ np.r_[PLANT.WV, K.B @ PLANT.V])[:2, 0] / 3
    assert (abs(crosses.mean(0) - expected) < 4 * crosses.std(0) / 16).all()


def test_held_inputs_match_scipy():
    inputs = np.random.default_rng(0).normal(size=(40, 3))
    run = simulate(PLANT, K, None, steps=40, dt=0.2, auxiliary=inputs)
    expected = scipy.signal.lsim(auxiliary_loop(), inputs, 0.2 * np.arange(40), interp=False)[1]
    assert_close(np.c_[run.y, run.z], expected, 1e-11)


def test_a_sinusoid_settles_to_the_frequency_response():
    wave, (A, B, C, D) = Sinusoid([1, -2, 0.5], 7.0), auxiliary_loop()
    run = simulate(PLANT, K, None, steps=40, dt=0.2, auxiliary=wave, start=500)
    times = np.asarray(run.times)
    gain = (C @ np.linalg.solve(7j * np.eye(4) - A, B) + D) @ [1, -2, 0.5]
    expected = np.outer(np.exp(7j * times), gain).imag
    assert_close(np.c_[run.y, run.z], expected, 1e-9)
    assert_close(ExactBox(PLANT).excite(K, wave, times), expected, 1e-12)
    assert_close(run.u - run.z @ K.C.T, wave(times)[:, :1], 1e-9)


def test_a_seed_fixes_the_noise_across_realizations():
    box, k = SimulatedBox(example_1(), duration=500, dt=0.1), example_start(1)
    first_order = lj.Controller(-0.5, 4, -0.25)
    costs = np.array([[box.cost(each, seed) for each in (k, first_order)] for seed in range(20)])
    assert abs(costs.mean() - exact_cost(example_1(), k)) < 3 * costs.std() / 20**0.5
    assert abs(costs[:, 0] - costs[:, 1]).max() < 1e-3 * costs.std()
    assert box.cost(lj.Controller(-1, 10, 10), 0) == np.inf


def test_the_simulator_lowers_for_cuda():
    def run(plant, key):
        return simulate(plant, K, key, steps=8, dt=0.1).costs

    traced = jax.jit(run).trace(PLANT, jax.random.key(0))
    assert "lapack" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dt": 0}, "dt must be one positive"),
        ({"start": -1}, "start must be"),
        ({"key": 3}, "jax.random.key"),
        ({"auxiliary": np.zeros((5, 2))}, r"auxiliary must have shape \(5, 3\)"),
        ({"auxiliary": Sinusoid([1], 1)}, "3 amplitudes"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(lj.InputError, match=words):
        simulate(PLANT, K, **{"key": None, "steps": 5, "dt": 0.1} | change)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_references_and_noise_of_ones_own(dt):
    """SciPy runs the same loop on the same held signals."""
    plant, rng = random_plant(0, stable=True).replace(dt=dt), np.random.default_rng(0)
    servo = lj.servo(plant, 0, feedthrough=False).controller
    A, B, C, D = (np.asarray(M) for M in (plant.A, plant.B, plant.C, plant.D))
    for k, B_r in (servo, servo.B[:, 2:]), (servo.feedback, -servo.B[:, :2]):
        w, v, r = (rng.normal(size=(20, size)) for size in (3, 2, B_r.shape[1]))
        signals = {"reference": r, "process_noise": w, "sensor_noise": v}
        found = lj.simulate(plant, k, jax.random.key(0), steps=20, dt=0.1, **signals)
        B_K = k.B[:, :2]
        loop = np.block([[A, B @ k.C], [B_K @ C, k.A + B_K @ D @ k.C]])
        drive = scipy.linalg.block_diag(np.eye(3), np.hstack([B_K, B_r]))
        system = loop, drive, np.hstack([C, D @ k.C]), np.eye(2, drive.shape[1], 3)
        system = (*system, dt) if dt else scipy.signal.cont2discrete(system, 0.1)
        assert_close(found.y, scipy.signal.dlsim(system, np.hstack([w, v, r]))[1], 1e-10)
    assert lj.simulate is lj.estimate.simulate
    with pytest.raises(lj.InputError, match="reference must have 1 number"):
        lj.simulate(plant, servo, steps=20, dt=0.1, reference=[1, 2])
