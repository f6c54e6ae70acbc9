"""`identify` with no model, on seeded logs whose plant is known."""

import json
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from benchmarks.identification import LOGS, daisy_ratio
from benchmarks.logged_loops import (
    as_noisy,
    closed_loop_log,
    draw,
    excess_cost,
    held_out_error,
    lqg,
)
from lqgjax.identification.recurrences import states

from .problems import needs_shared, slow
from .programs import compilations

# Any doubt that a test does not expect is a failure.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = 1500
U, NOISE, DICE = np.random.default_rng(0).normal(size=(3, COUNT))
STEPS = np.repeat(U[:150] > 0, 10).astype(float)
NUMERATOR, DENOMINATOR = [0, 0.3, 0.1], [1, -1.5, 0.7]


def response(u, delay=0):
    """The plant of most tests, whose steady gain is 2."""
    return scipy.signal.lfilter([0] * delay + NUMERATOR, DENOMINATOR, u)


Y = response(U) + 0.1 * NOISE


def assert_is_the_plant(found, delay=0, direct=0, gain=1):
    A, B, C, D = as_noisy(found.plant)[:4]
    impulse = scipy.signal.dimpulse((A, B, C, D, 1), n=delay + 30)[1][0][:, 0]
    expected = response(np.eye(delay + 30)[0], delay) + direct * np.eye(delay + 30)[0]
    np.testing.assert_allclose(impulse / gain, expected, atol=0.03)
    assert found.plant.states == 2 + delay and bool(D.any()) == bool(direct)


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        return lj.identify(*args, **options)


@pytest.mark.parametrize("steps", [0, 1, 2, 3, 7, 8, 33])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("runs", [(), (2,)])
def test_the_recurrence_is_that_of_a_loop(steps, varying, runs):
    rng = np.random.default_rng(steps)
    F, drive = rng.normal(size=(steps + 1, 3, 3)) / 2, rng.normal(size=(steps, 3, *runs))
    expected = [rng.normal(size=(3, *runs))]
    for t in range(steps):
        expected.append(F[t * varying] @ expected[-1] + drive[t])
    found = states(F[:-1] if varying else F[0], drive, expected[0])
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_the_plant_its_noise_and_its_operating_point():
    found = lj.identify(U + 4, Y + 20, 0.1, input_names="heat", output_names=["level"])
    assert_is_the_plant(found)
    plant = found.plant
    assert found.ok and not found.closed_loop and plant.dt == 0.1
    assert (plant.input_names, plant.output_names) == (("heat",), ("level",))
    assert abs(found.u0 - 4) < 0.1 and abs(found.y0 - 20 - 2 * (found.u0 - 4)) < 0.01
    np.testing.assert_allclose(plant.V, 0.01, rtol=0.1)
    np.testing.assert_allclose(plant.replace(Q=5).Q, 5 * np.asarray(plant.C.T @ plant.C))
    # The noise alone leaves this much of the output.
    for score in found.fit.prediction, found.fit.simulation, found.fit.noise_limit:
        np.testing.assert_allclose(score, 1 - 0.1 / Y.std(), atol=0.01)


@pytest.mark.parametrize("u_unit, y_unit", [(1e-9, 1e12), (1e100, 1e-30)])
def test_units_change_nothing(u_unit, y_unit):
    found, plain = lj.identify(U * u_unit, Y * y_unit, 1), lj.identify(U, Y, 1)
    assert_is_the_plant(found, gain=y_unit / u_unit)
    np.testing.assert_allclose(found.fit.simulation, plain.fit.simulation, rtol=1e-6)


@pytest.mark.parametrize("delay", [1, 12, 90])
def test_dead_time(delay):
    found = lj.identify(STEPS, response(STEPS, delay) + 0.05 * NOISE, 1)
    assert found.delay == (delay,)
    assert_is_the_plant(found, delay)


def test_each_input_has_its_own_dead_time():
    y = response(U, 2) - response(DICE, 9) + 0.1 * NOISE
    found = lj.identify(np.c_[U, DICE], y, 1)
    assert found.delay == (2, 9) and found.plant.states == 13
    A, B, C, D = as_noisy(found.plant)[:4]
    simulated = scipy.signal.dlsim((A, B, C, D, 1), np.c_[U, DICE] - found.u0)[1][:, 0] + found.y0
    assert (simulated - y)[50:].std() < 0.11


@pytest.mark.parametrize("noise", [0.1, 0])
def test_a_feedthrough_is_found(noise):
    y = response(U) + 0.5 * U + noise * NOISE
    assert_is_the_plant(lj.identify(U, y, 1), direct=0.5)
    assert not quietly(U, y, 1, direct=False).plant.D.any()


def test_a_gain_in_the_controller_is_not_taken_for_a_feedthrough():
    """With only sensor noise, the past of y adds nothing to that of u, as if the loop were open."""
    y = scipy.signal.lfilter([0, 0.3], [1, -0.6], U - NOISE) + NOISE
    plant = quietly(U - y, y, 1).plant
    assert not plant.D.any() and abs(plant.A[0, 0] - 0.9) < 0.03


def test_a_weight_is_on_the_outputs_when_there_are_as_many_states():
    x = [scipy.signal.lfilter([0, 1], [1, -pole], U) for pole in (0.9, -0.3)]
    plant = lj.identify(U, np.c_[x[0] + x[1] + 0.1 * NOISE, 50 * x[0] + DICE], 1).plant
    C = np.asarray(plant.C)
    np.testing.assert_allclose(plant.replace(Q=[1, 7]).Q, C.T @ np.diag([1, 7]) @ C, atol=1e-10)
    assert plant.states == 2


def test_a_step_at_the_very_start_is_in_no_doubt():
    u = 50.0 * (np.arange(800) >= 3)
    assert lj.identify(u, response(u) + 0.1 * NOISE[:800], 1, order=2).ok


def test_logs_whose_columns_are_swapped_are_refused():
    first, second = (lj.io.Log(U, Y, 1, (u,), (y,), "", ()) for u, y in ("ab", "ba"))
    with pytest.raises(lj.InputError, match="different orders"):
        lj.identify([first, second])


def test_an_integrator_fixes_the_input_at_rest():
    found = lj.identify(U + 2, 0.1 * np.cumsum(np.r_[0, U[:-1]]) + 0.05 * NOISE, 1)
    np.testing.assert_allclose([found.plant.A[0, 0], found.u0[0]], [1, 2], atol=1e-3)
    assert found.plant.states == 1 and found.fit.simulation > 0.9


def test_one_step_of_a_slow_plant():
    u = 1.0 * (np.arange(600) >= 10)
    y = 20 + scipy.signal.lfilter([0] * 16 + [0.01], [1, -0.99], u) + 0.01 * NOISE[:600]
    found = lj.identify(u, y, 1)
    assert abs(found.delay[0] - 15) <= 2 and abs(found.plant.A[0, 0] - 0.99) < 1e-3


def test_missing_readings_leave_the_noise_unbiased():
    y = np.where(DICE > 0.8, np.nan, Y)
    y[500:700] = np.nan
    found = lj.identify(U, y, 1)
    assert_is_the_plant(found)
    np.testing.assert_allclose(found.plant.V, 0.01, rtol=0.1)


@pytest.mark.parametrize("cuts", [[400], range(50, COUNT, 50)])
def test_several_records_each_have_their_own_first_state(cuts):
    u, y = (np.split(signal, cuts)[::-1] for signal in (U, Y))
    found = lj.identify(u, y, 1)
    assert_is_the_plant(found)
    np.testing.assert_allclose(found.plant.V, 0.01, rtol=0.1)


def test_without_offsets():
    found = lj.identify(STEPS, response(STEPS) + 0.05 * NOISE, 1, offsets=False, order=2)
    assert_is_the_plant(found)
    assert not found.u0.any() and not found.y0.any()


@pytest.mark.parametrize("seeds", [range(4), slow(range(4, 40))])
def test_closed_loops_give_nearly_optimal_controllers(seeds):
    """Half of the controllers have a D, which must not be taken for the plant's."""
    excess = []
    for seed in seeds:
        true = draw(seed, (4, 2, 2))
        u, y = closed_loop_log(true, seed, at_once=bool(seed % 2))
        found = quietly(u + 3, y - 7, 1)
        assert not found.plant.D.any() and not any(found.delay)
        excess.append(excess_cost(true, lqg(as_noisy(found.plant))))
    assert np.median(excess) < 0.01 and max(excess) < 0.1


@pytest.mark.parametrize("seeds", [[5], slow([179, *range(6, 30)])])
def test_the_model_predicts_its_log_as_well_as_the_true_plant(seeds):
    """Plants 5 and 179 have so fragile an optimum that even the likeliest model costs 10% more."""
    for seed in seeds:
        true = draw(seed)
        u, y = closed_loop_log(true, seed, at_once=bool(seed % 2))
        found = quietly(u, y, 1, order=len(true.A))
        H = scipy.linalg.solve_discrete_are(true.A.T, true.C.T, true.W, true.V)
        best = true._replace(V=true.C @ H @ true.C.T + true.V, WV=true.A @ H @ true.C.T)
        ours = held_out_error(as_noisy(found.plant), u - found.u0, y - found.y0, 200)
        assert ours < held_out_error(best, u, y, 200) * 1.0005


def test_a_feedthrough_is_found_under_feedback():
    true = draw(4, (3, 2, 2), direct=True)
    found = lj.identify(*closed_loop_log(true, 4), 1)
    assert found.closed_loop
    np.testing.assert_allclose(found.plant.D, true.D, atol=0.1)


@pytest.mark.parametrize("seeds", [[2], slow(range(3, 30))])
def test_the_solvers_take_the_plant(seeds):
    """Its filter equation has the solution zero, where round-off is all that is left."""
    for seed in seeds:
        true = draw(seed, (3, 2, 2))
        u, y = closed_loop_log(true, seed, 2000)
        found = quietly(u, y, 1, order=3, direct=False)
        k = lj.solve(found.plant).controller
        ours = excess_cost(true, tuple(map(np.asarray, (k.A, k.B, k.C, k.D))))
        np.testing.assert_allclose(ours, excess_cost(true, lqg(as_noisy(found.plant))), atol=1e-6)
        errors = np.asarray(lj.kalman_filter(found.plant, u - found.u0, y - found.y0).innovations)
        np.testing.assert_allclose(errors[100:].var(axis=0), np.diag(found.plant.V), rtol=0.05)


@needs_shared
@pytest.mark.slow
def test_the_measured_logs_of_daisy():
    with warnings.catch_warnings(action="ignore"):
        names = json.loads((LOGS / "daisy.json").read_text())
        ratios = [daisy_ratio(name, given) for name in names for given in (True, False)]
    assert len(ratios) == 14 and max(ratios) <= 1.1


def test_a_new_log_compiles_nothing():
    with compilations() as names:
        lj.identify(U[:777], Y[:777], 1)
    assert not names


def test_float32():
    with jax.enable_x64(False):
        found = quietly(U.astype(np.float32), Y.astype(np.float32) + 1000, 1)
    assert found.plant.A.dtype == np.float32 and found.ok
    assert_is_the_plant(found)


def test_the_result_is_saved_whole(tmp_path):
    found = lj.identify(U[:300], Y[:300], 1)
    lj.io.save(tmp_path / "found.npz", found)
    again = lj.io.load(tmp_path / "found.npz")
    assert again.delay == found.delay and again.doubts == ()
    np.testing.assert_array_equal(again.fit.simulated, found.fit.simulated)
    np.testing.assert_array_equal(lj.load_plant(tmp_path / "found.npz").WV, found.plant.WV)


SINE = np.sin(0.3 * np.arange(COUNT))
COLOURED = scipy.signal.lfilter([1], [1, -0.5], NOISE)
DOUBTFUL = {
    "no linear effect": (U, NOISE),
    "simulates y.0. poorly": (U, response(U**2 + U / 2)),
    "far worse on the held-out": (U, Y * np.where(np.arange(COUNT) > 1200, 2, 1)),
    "too little excitation": (SINE, response(SINE) + 0.01 * NOISE),
    "feedback with no excitation": ((-0.4 * COLOURED).round(3), COLOURED.round(3)),
    "log is short": (U[:40], Y[:40]),
    "in sample 300": (U, np.where(np.isin(np.arange(COUNT), [300, 400, 555, 900, 901]), -127, Y)),
    "never moves within a record": ([np.zeros(300), np.ones(300)], [NOISE[:300], 9 + DICE[:300]]),
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_poor_model_says_why(cause):
    with warnings.catch_warnings(action="ignore"), pytest.warns(UserWarning, match=cause):
        found = lj.identify(*DOUBTFUL[cause], 1)
    assert found.status == lj.Status.POOR_MODEL and found.message == " ".join(found.doubts)


@pytest.mark.parametrize("seed", range(4))
def test_a_loop_with_no_excitation_is_in_doubt(seed):
    u, y = closed_loop_log(draw(seed), seed, 600, at_once=bool(seed % 2), excitation=0)
    assert "feedback with no excitation" in quietly(u, y, 1).message


def test_an_order_that_is_too_low_is_in_doubt():
    assert "Try a higher order" in quietly(U, Y, 1, order=1).message


@pytest.mark.parametrize(
    "u, y, options, message",
    [
        (np.c_[U, 0 * U + 3], Y, {"input_names": ["a", "b"]}, "input b never moves"),
        (np.c_[U, DICE, 2 * U], Y, {}, r"u\[0\], u\[2\] only move together"),
        (U, 0 * Y, {}, r"output y\[0\] never moves"),
        (U, np.nan * Y, {}, "no readings"),
        (U[:5], Y[:5], {}, "too short"),
        (U[:200], Y[:200], {"order": 30}, "too short.* 91 parameters"),
        (U, np.where(np.arange(COUNT) % 30, np.nan, Y), {}, "20 samples apart"),
        (np.arange(COUNT) > COUNT - 3, Y, {}, "after its inputs begin to move"),
        (U[1:], Y, {}, "1499 samples"),
        (np.where(U > 3, np.nan, U), Y, {}, "u is NaN in row"),
        (U, np.where(U > 3, np.inf, Y), {}, "y is infinite"),
        (U[None], Y, {}, "row for each sample"),
        (U, [Y, Y], {}, "1 records, and y 2"),
        (U, Y + 0j, {}, "real"),
        ("run.csv", Y, {}, "array of numbers"),
        (None, Y, {}, "only with a model"),
        (U, Y, {"dt": 0}, "dt must be"),
        (U, Y, {"dt": None}, "dt must be"),
        (U, Y, {"order": 0}, "order"),
        (U, Y, {"start": [1]}, "none was given"),
    ],
)
def test_bad_input_is_named(u, y, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.identify(u, y, **{"dt": 1} | options)
