"""The calls that a textbook problem needs, against python-control, SciPy and closed forms."""

import json

import control
import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.signal

import lqgjax as lj
from lqgjax import cli
from lqgjax.base.trees import stack, with_fields

from .discrete_problems import (
    discrete_plant,
    matrices,
    scipy_discrete_controller,
    scipy_discrete_cost,
)
from .problems import assert_close, assert_derivatives, random_plant, scipy_controller

MEASURED_NOISE = {
    "A": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    "B": [[0.3, 1], [0, 1], [-0.3, 0.9]],
    "C": [[1.9, 1.3, 1]],
    "D": [[0.53, -0.61]],
    "G": [[-0.7, 1.12], [-1.17, 1], [0.14, 1.5]],
    "H": [[-1.2, -0.89]],
    "W": [[4, 2], [2, 1]],
    "V": 0.7,
}
KALMAN_GAIN = [[0.2849], [0.7727], [0.7058]]


def filter_gain(plant, L, H):
    C, V = np.asarray(plant.C), np.asarray(plant.V)
    return L if plant.dt is None else H @ C.T @ np.linalg.inv(C @ H @ C.T + V)


@pytest.mark.parametrize("make", [random_plant, discrete_plant])
def test_gains_against_python_control(make):
    plants, lqr = stack(*map(make, range(8))), control.lqr if make is random_plant else control.dlqr
    for plant, found in zip(plants, lj.optimal_gains(plants), strict=True):
        A, B, C, _, Q, R, N, W, V, WV = matrices(plant)
        (K, P, _), (L, H, _) = lqr(A, B, Q, R, N), lqr(A.T, C.T, W, V, WV)
        M = filter_gain(plant, L.T, H)
        assert_close(found, lj.OptimalGains(np.int32(0), K, L.T, P, H, M), 1e-9)


def scipy_half(plant, only):
    A, B, C, _, Q, R, N, W, V, WV = matrices(plant)
    A, B, Q, R, N = (A, B, Q, R, N) if only == "state" else (A.T, C.T, W, V, WV)
    if plant.dt is None:
        X = scipy.linalg.solve_continuous_are(A, B, Q, R, s=N)
        K = np.linalg.solve(R, B.T @ X + N.T)
    else:
        X = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
        K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + N.T)
    if only == "state":
        return lj.OptimalGains(np.int32(0), K, None, X, None)
    return lj.OptimalGains(np.int32(0), None, K.T, None, X, filter_gain(plant, K.T, X))


def without_other_half(plant, only, kind):
    """An unstable plant whose other half has no input, no weights, or nothing wrong with it."""
    reach, weight, cross = ("C", "W", "WV") if only == "state" else ("B", "Q", "N")
    zeroed = ([reach], [reach, weight, cross], [])[kind]
    return plant.replace(**{name: np.zeros(getattr(plant, name).shape) for name in zeroed})


@pytest.mark.parametrize("only", ["state", "observer"])
@pytest.mark.parametrize("make", [random_plant, discrete_plant])
@pytest.mark.parametrize("count", [9, pytest.param(100, marks=pytest.mark.slow)])
def test_one_half_makes_no_demand_on_the_other(count, make, only):
    plants = [without_other_half(make(seed), only, seed % 3) for seed in range(count)]
    for plant, found in zip(plants, lj.optimal_gains(stack(*plants), only=only), strict=True):
        expected = scipy_half(plant, only)
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        assert_close(found, expected, 1e-8)


def test_a_filter_for_a_plant_with_no_input(tmp_path):
    plant = lj.Plant([[1, 1], [0, 1]], [0, 0], [1, 0], dt=1)
    found = lj.optimal_gains(plant, only="observer")
    assert_close(found, scipy_half(plant, "observer"), 1e-12)
    lj.io.save(tmp_path / "filter.mat", found)
    assert_close(lj.io.load(tmp_path / "filter.mat"), found, 0)
    with pytest.raises(lj.InputError, match='only must be "state", "observer" or None'):
        lj.optimal_gains(plant, only="filter")


@pytest.mark.slow
def test_one_half_blames_only_its_own_matrices():
    integrators = lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], dt=1)
    hidden, unweighed = integrators.replace(B=[0, 0], C=[0, 1]), integrators.replace(Q=0, W=0)
    for plant, only, message in [
        (hidden, "state", "B cannot move"),
        (hidden, "observer", "C cannot see"),
        (unweighed, "state", "cost: Q does not weigh(?!.*W does not)"),
        (unweighed, "observer", "cost: W does not excite(?!.*Q does not)"),
        (stack(integrators, unweighed), "observer", "Item 1: .*cost: W does not excite"),
    ]:
        with pytest.raises(lj.SolverError, match=message):
            lj.optimal_gains(plant, only=only)
    found = lj.optimal_gains(stack(integrators, hidden), only="observer", throw=False)
    assert found.status.tolist() == [lj.Status.OK, lj.Status.NOT_DETECTABLE]
    assert np.isfinite(found.filter_gain[0]).all() and np.isnan(found.filter_gain[1]).all()


@pytest.mark.parametrize(("make", "only"), [(discrete_plant, "observer"), (random_plant, "state")])
@pytest.mark.slow
def test_derivatives_of_one_half(make, only):
    """The other half is not even valid, which only a transform lets through."""
    plant = make(0)
    unused = {"B": np.nan * plant.B, "R": -plant.R} if only == "observer" else {"V": -plant.V}

    def gains(matrices):
        found = lj.optimal_gains(with_fields(plant, **unused | matrices), only=only)
        return found.state_gain if only == "state" else found.filter_gain + found.observer_gain

    names = ("A", "B", "Q", "R", "N") if only == "state" else ("A", "C", "W", "V", "WV")
    assert_derivatives(gains, ({name: getattr(plant, name) for name in names},))


def test_a_plant_with_no_gains():
    plant = random_plant(0).replace(B=np.zeros((3, 2)))
    with pytest.raises(lj.SolverError, match="not stabilizable"):
        lj.optimal_gains(plant)
    assert np.isnan(lj.optimal_gains(plant, throw=False).error_covariance).all()


def test_noise_that_is_measured():
    plant = lj.Plant(**MEASURED_NOISE)
    assert_close(lj.optimal_gains(plant).observer_gain, KALMAN_GAIN, 1e-4)
    for change in {"W": [1, 2]}, {"V": 0}, {"H": [1, 0]}, {"H": None}, {"WV": [[0.2], [0.1]]}:
        assert_close(
            plant.replace(R=2).replace(**change), lj.Plant(**MEASURED_NOISE | change, R=2), 1e-15
        )
    assert_close(lj.Plant(**MEASURED_NOISE | {"H": None}).replace(H=MEASURED_NOISE["H"]), plant, 0)
    on_states = plant.replace(G=None, W=1)
    assert on_states.V == 0.7 and not on_states.WV.any()
    with pytest.raises(lj.InputError, match="all of G, W, H and V"):
        jax.tree.map(np.array, plant).replace(V=1)
    with pytest.raises(lj.InputError, match="H must have shape"):
        plant.replace(H=[1, 2, 3])
    with pytest.raises(lj.InputError, match=r"H w \+ v must be positive definite"):
        plant.replace(H=0, V=0)


def test_measured_noise_without_g_and_in_a_batch():
    plants = lj.Plant(-1, 1, 1, W=2, V=1, WV=0.5, H=np.arange(3.0).reshape(3, 1, 1))
    assert plants.V.ravel().tolist() == [1, 4, 11] and plants.WV.ravel().tolist() == [0.5, 2.5, 4.5]
    assert plants[2].replace(V=2).V == 12


@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.slow
def test_measured_noise_in_files(suffix, tmp_path, capsys):
    path, saved, expected = (
        tmp_path / f"a{suffix}",
        tmp_path / f"b{suffix}",
        lj.Plant(**MEASURED_NOISE),
    )
    if suffix == ".mat":
        scipy.io.savemat(path, MEASURED_NOISE)
    else:
        path.write_text(json.dumps(MEASURED_NOISE))
    with pytest.warns(UserWarning, match="G is taken as"):
        lj.io.save(saved, lj.load_plant(path))
        assert_close(lj.load_plant(path, W=2), expected.replace(W=2), 1e-15)
        assert_close(lj.load_plant(path, ignore=["H"]), expected.replace(H=None), 1e-15)
    assert_close(lj.load_plant(saved, V=3), expected.replace(V=3), 1e-15)
    assert cli.main(["solve", str(path), "--H", "1,0", "--json"]) == 0
    cost = json.loads(capsys.readouterr().out)["cost"]
    assert cost == pytest.approx(float(lj.optimal_cost(expected.replace(H=[1, 0]))))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"OutputDelay": 1, "Ts": 1}, "delay of the outputs"),
        ({"G": 1, "H": 2, "C": 2}, "H equals C"),
        ({"G": ["n/a", 1], "A": [[-1, 0], [0, -2]], "B": [1, 1], "C": [1, 1]}, r"G\[0\]"),
    ],
)
def test_an_h_that_could_be_misread(more, message, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"A": 0.5, "B": 1, "C": 1, "G": 1, "H": 3} | more))
    with pytest.raises(lj.InputError, match=message):
        lj.load_plant(tmp_path / "a.json")


def generalized(seed, dt=0):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 5), (5, 3), (5, 5)))
    D[:3, :3] = 0
    return control.ss(A / 2, B, C, D, dt)


def norm_of_loop(P, k, counts=(2, 2)):
    loop = P.lft(lj.io.to_control(k, sign=1), *counts)
    X = (
        control.dlyap(loop.A, loop.B @ loop.B.T)
        if P.dt
        else control.lyap(loop.A, loop.B @ loop.B.T)
    )
    return np.trace(loop.C @ X @ loop.C.T) + (loop.D**2).sum()


@pytest.mark.slow
def test_generalized_plants_against_h2syn():
    systems = [generalized(seed) for seed in range(6)]
    batch = lj.StateSpace(*(np.stack([getattr(P, name) for P in systems]) for name in "ABCD"))
    costs = lj.optimal_cost(lj.io.as_plant(batch, nmeas=2, ncon=2))
    for P, cost in zip(systems, costs, strict=True):
        P.D[3:, 3:] = 0
        theirs = lj.io.as_controller(control.h2syn(P, 2, 2), sign=1)
        assert cost == pytest.approx(norm_of_loop(P, theirs), rel=1e-7)
        assert lj.certify(lj.io.as_plant(P, nmeas=2, ncon=2), theirs).optimal


@pytest.mark.slow
def test_a_discrete_generalized_plant_may_pass_noise_to_its_cost():
    P = generalized(0, dt=0.1)
    P.D[:3, :3] = np.outer(scipy.linalg.null_space(P.D[:3, 3:].T), [1, 2, 3])
    plant = lj.io.as_plant(P, 2, 2)
    assert lj.optimal_cost(plant) == pytest.approx(norm_of_loop(P, lj.riccati_controller(plant)))
    P.D[0, 0] += 1
    with pytest.raises(lj.InputError, match="nor is D12' D11 D21'"):
        lj.io.as_plant(P, 2, 2)
    traced = jax.jit(lambda G: lj.io.as_plant(G, 2, 2))(lj.StateSpace(P.A, P.B, P.C, P.D, dt=0.1))
    assert np.isnan(traced.R).all()


def test_a_generalized_transfer_matrix_and_file(tmp_path):
    s = control.tf("s")
    G, zero = 1 / (s + 1), 0 * s
    P = control.combine_tf([[1 / (s + 0.1), -G / (s + 0.1)], [zero, 0.1 + zero], [1 + zero, -G]])
    plant = lj.io.as_plant(P, nmeas=1, ncon=1)
    best = norm_of_loop(
        control.minreal(control.ss(P), verbose=False), lj.riccati_controller(plant), (1, 1)
    )
    assert plant.states == 2 and lj.optimal_cost(plant) == pytest.approx(best)
    P = generalized(1)
    np.savez(tmp_path / "P.npz", A=P.A, B=P.B, C=P.C, D=P.D, dt=0)
    assert_close(lj.load_plant(tmp_path / "P.npz", nmeas=2, ncon=2), lj.io.as_plant(P, 2, 2), 0)


@pytest.mark.parametrize(
    ("counts", "message"),
    [((2, None), "both"), ((5, 2), "leave none"), ((1, 1), "H2 norm is infinite"), ((3, 3), "D12")],
)
def test_a_partition_that_does_not_fit(counts, message):
    with pytest.raises(lj.InputError, match=message):
        lj.io.as_plant(generalized(0), *counts)


def static(D):
    D = np.reshape(D, (2, 2))
    return lj.Controller(D[:0, :0], D[:0], D[:, :0], D, dt=0.1)


@pytest.mark.slow
def test_the_best_static_gain_against_scipy():
    plants = stack(*(discrete_plant(seed, radius=0.9 + seed / 30) for seed in range(8)))
    for plant, found in zip(plants, lj.tune(plants, order=0), strict=True):
        cost = lambda D: min(scipy_discrete_cost(plant, static(D)), 1e9)  # noqa: E731
        starts = (
            np.ravel(found.controller.D),
            np.zeros(4),
            np.ravel(scipy_discrete_controller(plant).D),
        )
        best = min(
            scipy.optimize.minimize(cost, start, method="Nelder-Mead").fun for start in starts
        )
        assert found.controller.order == 0 and found.cost <= best * (1 + 1e-7)
        assert found.cost == pytest.approx(cost(found.controller.D))
    diagonal = lj.tune(plants[0], order=0, mask={"D": np.eye(2)}).controller.D
    assert (diagonal != 0).tolist() == [[True, False], [False, True]]


def test_a_static_gain_needs_the_present_measurement():
    for plant, feedthrough in (random_plant(0), True), (discrete_plant(0), False):
        with pytest.raises(lj.InputError, match="static gain"):
            lj.tune(plant, order=0, feedthrough=feedthrough)


def second_order(zeta, w=1.0):
    """The loop is w^2 / (s^2 + 2 zeta w s + w^2)."""
    zeta, w = (np.asarray(a, float)[..., None, None] for a in (zeta, w))
    return lj.Plant(0, w, 1), lj.Controller(-2 * zeta * w, w, -1)


@pytest.mark.slow
def test_step_metrics_of_a_second_order_loop():
    zeta, w = np.array([1e-3, 0.05, 0.5, 0.9]), np.array([1e-6, 1, 1e3, 1e6])
    found, ring = lj.robust.step_metrics(*second_order(zeta, w)), np.sqrt(1 - zeta**2)
    np.testing.assert_allclose(found.overshoot, 100 * np.exp(-np.pi * zeta / ring), 1e-10)
    np.testing.assert_allclose(found.peak_time, np.pi / ring / w, 1e-9)
    np.testing.assert_allclose(found.steady_state, 1, 1e-14)
    for one, z, r, rate in zip(found, zeta, ring, w, strict=True):
        error = lambda t: -np.exp(-z * t) * (np.cos(r * t) + z / r * np.sin(r * t))  # noqa: E731
        last = np.floor(np.log(50) / z * r / np.pi) * np.pi / r
        low, high = (
            scipy.optimize.brentq(lambda t: error(t) + e, 0, np.pi / r) for e in (0.9, 0.1)
        )
        level = 0.02 * np.sign(error(last))
        settled = scipy.optimize.brentq(lambda t: error(t) - level, last, last + np.pi / r)
        assert (one.rise_time * rate, one.settling_time * rate) == pytest.approx(
            (high - low, settled), 1e-9
        )


def test_step_metrics_of_a_stiff_loop_that_never_overshoots():
    found = lj.robust.step_metrics(*second_order(1e4))
    assert (found.overshoot, found.undershoot, found.peak_time) == (0, 0, np.inf)
    assert_close([found.rise_time, found.settling_time], 2e4 * np.log([9, 50]), 1e-7)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.slow
def test_step_metrics_against_python_control(dt):
    """At the samples they are equal, and a fine grid comes within its step."""
    for seed in range(4):
        plant = discrete_plant(seed) if dt else random_plant(seed)
        k = scipy_discrete_controller(plant) if dt else scipy_controller(plant)
        found, step = lj.robust.step_metrics(plant, k), dt or 2e-3
        loop = control.feedback(lj.io.to_control(plant) * lj.io.to_control(k, sign=-1), np.eye(2))
        for i in range(2):
            times = step * np.arange(int(3 * found.settling_time[i] / step))
            info, near = control.step_info(loop[i, i], times), 1e-9 if dt else 1.01 * step
            assert found.steady_state[i] == pytest.approx(info["SteadyStateValue"])
            assert found.overshoot[i] == pytest.approx(info["Overshoot"], 1e-4, 1e-4)
            assert found.undershoot[i] == pytest.approx(info["Undershoot"], 1e-4, 1e-4)
            assert found.rise_time[i] == pytest.approx(info["RiseTime"], abs=near)
            assert found.settling_time[i] == pytest.approx(info["SettlingTime"], abs=near)


def test_loops_that_have_no_step_metrics():
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.robust.step_metrics(*second_order(-0.1))
    found = lj.robust.step_metrics(lj.Plant(-1, 1, 1), lj.Controller(-1, 1, 0))
    assert found.steady_state == 0 and np.isnan(found.overshoot)
    with pytest.raises(lj.SolverError, match="rings for too long"):
        lj.robust.step_metrics(*second_order(1e-7))
    with pytest.raises(lj.InputError, match="share of the steady state"):
        lj.robust.step_metrics(*second_order(1), band=2)
    with pytest.raises(lj.InputError, match="two rising shares"):
        lj.robust.step_metrics(*second_order(1), rise=(10, 90))


def test_the_delay_margin_of_a_second_order_loop():
    zeta = np.array([0.1, 0.5, 2])
    crossing = np.sqrt(np.sqrt(1 + 4 * zeta**4) - 2 * zeta**2)
    expected = np.arctan2(2 * zeta, crossing) / crossing
    np.testing.assert_allclose(lj.robust.margins(*second_order(zeta)).delay, expected, 1e-9)
    lag = lj.Plant(-1, 1, 1)
    assert lj.robust.margins(lag, lj.Controller(-1, 1, -0.5)).delay == np.inf
    assert lj.robust.margins(lag, lj.Controller(-1, 1, 2)).delay == 0


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_loop_is_lost_at_its_delay_margin(seed):
    """With any number of crossings, as seen by a Pade approximation of the delay."""
    plant = random_plant(seed, m=1, r=1, general=False)
    k = scipy_controller(plant)
    margin = float(lj.robust.margins(plant, k).delay)
    loop = lj.io.to_control(plant) * lj.io.to_control(k, sign=-1)
    for share in 0.3, 0.99, 1.01:
        delayed = loop * control.ss(control.tf(*control.pade(share * margin, 4)))
        assert (control.feedback(delayed).poles().real.max() < 0) == (share < 1)


def test_the_delay_margin_of_a_digital_loop():
    """The loop 1 / (z - 1) has the gain 1 at a sixth of the sampling rate, 60 degrees from -1."""
    found = lj.robust.margins(lj.Plant(1, 1, 1, dt=0.1), lj.Controller(0, 0, 0, -1, dt=0.1))
    assert found.delay == pytest.approx(0.1)
    never_falls = lj.Plant(0.1, 1, 0.1, D=1, dt=0.1), lj.Controller(0, 0, 0, -3, dt=0.1)
    assert lj.robust.margins(*never_falls).delay == pytest.approx(0.1)
