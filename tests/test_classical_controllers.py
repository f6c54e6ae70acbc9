"""PI, PD, PID and lead controllers from python-control and SciPy, and open sample times."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax.base.trees import stack

from .discrete_problems import discrete_loop
from .problems import assert_close, random_plant, scipy_cost

s = control.tf("s")
LAG = 2 / (5 * s + 1)
KINDS = {
    "P": lambda a, b: control.tf(1, 1),
    "PI": lambda a, b: 1 + a / s,
    "lead": lambda a, b: (s / a + 1) / (s / (a + 10 * b) + 1),
    "PD": lambda a, b: 1 + s / b,
    "PID": lambda a, b: 1 + a / s + s / b,
}


def response(k, point):
    return np.asarray(k(point))


def test_the_margins_of_a_pi():
    found = lj.robust.margins(lj.io.as_plant(LAG), lj.io.as_controller(3 + 1 / s, sign=-1))
    assert found.phase == pytest.approx(84.060528358, 1e-9)
    assert found.delay == pytest.approx(1.195430812, 1e-9)


def seeded_loop(kind, seed):
    """Three poles in a random unit of time, and a gain that puts a crossover near them.

    Some plants integrate, ring, are unstable or have a zero on either side.
    """
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-3, 3)
    p, q, zero, a, b, crossover = unit * 10 ** rng.uniform(-1, 1, 6)
    den = np.polymul([1, rng.choice([p, p, 0, -p / 10])], [1, rng.uniform(0.1, 3) * q, q * q])
    num = [[1], [1, zero], [-1, 10 * zero], [1, zero, zero * p]][seed % 4]
    G, K = control.tf(num, den) * 10 ** rng.uniform(-3, 3), KINDS[kind](a / 10, b)
    return G, K / abs((G * K)(0.5j * crossover))


def reference_margins(L):
    """The gain, lower gain, phase and delay margins from all that python-control finds."""
    if control.feedback(L).poles().real.max() >= 0:
        return 1, 1, 0, 0
    # It is accurate only in a unit of time in which the coefficients are of one size.
    rate = abs(L.poles()).max()
    num, den = (p * rate ** np.arange(len(p))[::-1] for p in (L.num[0][0], L.den[0][0]))
    gains, phases, _, _, crossovers, _ = control.stability_margins(
        control.tf(num / den[0], den / den[0]), returnall=True
    )
    at_infinity = num[0] / den[0] if len(num) == len(den) else 0
    gains = np.append(gains, -1 / at_infinity if at_infinity < 0 else np.inf)
    delays = np.radians(phases % 360) / (rate * crossovers)
    return (
        gains[gains > 1].min(initial=np.inf),
        gains[gains < 1].max(initial=0),
        abs(phases).min(initial=np.inf),
        delays.min(initial=np.inf) if abs(at_infinity) < 1 else 0,
    )


@pytest.mark.parametrize(
    ("kind", "count"),
    [("PID", 16), *(pytest.param(kind, 60, marks=pytest.mark.slow) for kind in KINDS)],
)
def test_margins_against_python_control(kind, count):
    loops = [seeded_loop(kind, seed) for seed in range(count)]
    plants = stack(*(lj.io.as_plant(control.ss(G, method="scipy")) for G, _ in loops))
    found = lj.robust.margins(plants, stack(*(lj.io.as_controller(K, sign=-1) for _, K in loops)))
    expected = np.array([reference_margins(G * K) for G, K in loops])
    assert (expected[:, 2] > 0).mean() > 0.5
    found = np.stack([found.gain, found.lower_gain, found.phase, found.delay], axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("kind", ["PI", "PID"])
@pytest.mark.slow
def test_poles_peaks_and_steps_against_python_control(kind):
    G, K = (s + 3) / (s**2 + s + 2), 2 * KINDS[kind](1, 8)
    plant, k = lj.io.as_plant(G), lj.io.as_controller(K, sign=-1)
    S, T = control.feedback(1, G * K), control.feedback(G * K)
    poles = np.sort_complex(lj.robust.closed_loop_poles(plant, k))
    assert_close(poles, np.sort_complex(T.poles()), 1e-10)
    peaks, w = lj.robust.peak_gains(plant, k), 1j * np.geomspace(1e-3, 1e6, 200_000)
    assert peaks["sensitivity"].gain == pytest.approx(abs(S(w)).max(), 1e-6)
    assert peaks["complementary_sensitivity"].gain == pytest.approx(abs(T(w)).max(), 1e-6)
    effort = np.inf if kind == "PID" else abs(K(w) * S(w)).max()
    assert peaks["noise_to_control"].gain == pytest.approx(effort, 1e-6)
    assert lj.robust.disk_margin(plant, k).size == pytest.approx(1 / abs(S(w) - 0.5).max(), 1e-6)
    found, info = lj.robust.step_metrics(plant, k), control.step_info(T, np.linspace(0, 20, 40001))
    assert found.overshoot == pytest.approx(info["Overshoot"], abs=1e-4)
    assert found.settling_time == pytest.approx(info["SettlingTime"], abs=1e-3)
    with pytest.raises(lj.SolverError, match="least stable pole"):
        lj.robust.step_metrics(plant, lj.io.as_controller(K, sign=1))


@pytest.mark.slow
def test_a_matrix_of_pds_at_each_side_of_the_plant():
    plant, rng = random_plant(0, stable=True, general=False), np.random.default_rng(0)
    gains = 0.05 * rng.normal(size=(2, 2, 2))
    K = control.tf(gains.tolist(), np.ones((2, 2, 1)).tolist())
    peaks = lj.robust.peak_gains(plant, lj.io.as_controller(K, sign=1))
    w = 1j * np.geomspace(1e-4, 1e7, 20_000)
    G_w, K_w = (np.moveaxis(system(w), -1, 0) for system in (lj.io.to_control(plant), K))
    for name, L in ("sensitivity", G_w @ K_w), ("input_sensitivity", K_w @ G_w):
        peak = np.linalg.norm(np.linalg.inv(np.eye(2) - L), 2, axis=(1, 2)).max()
        assert peaks[name].gain == pytest.approx(peak, 1e-5)


PID = (2 * s**2 + 6 * s + 4) / s
FORMS = [PID, scipy.signal.lti([2, 6, 4], [1, 0]), scipy.signal.lti([-1, -2], [0], 2)]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("system", FORMS)
def test_every_form_keeps_its_response_and_its_sign(system, sign):
    assert_close(response(lj.io.as_controller(system, sign=sign), 2j), sign * PID(2j), 1e-14)
    rolled = lj.io.as_controller(system, sign=sign, rolloff=50)
    assert_close(response(rolled, 2j), sign * PID(2j) / (2j / 50 + 1) ** 2, 1e-13)


@pytest.mark.parametrize(("K", "lags"), [(3 + 1 / s, 1), (control.ss(3 + 1 / s), 1), (PID, 2)])
def test_what_needs_a_cost_refuses_and_its_advice_works(K, lags):
    plant, k = lj.io.as_plant(LAG), lj.io.as_controller(K, sign=-1)
    needing_a_cost = [lj.cost, lj.cost_gradient, lj.certify, lj.solve, lj.close_loop, lj.diagnose]
    for function in [*needing_a_cost, lj.YoulaProblem, lj.simulate]:
        with pytest.raises(lj.InputError, match="rolloff=w and the same system and sign"):
            function(plant, k, **({"steps": 5} if function is lj.simulate else {}))
    by_hand = control.ss(-K / (s / 50 + 1) ** lags)
    rolled = lj.io.as_controller(K, sign=-1, rolloff=50)
    assert lj.cost(plant, rolled) == pytest.approx(scipy_cost(plant, by_hand), 1e-8)


@pytest.mark.slow
def test_variances_are_infinite_only_where_noise_passes_straight_through():
    plant = random_plant(0, stable=True)
    k = lj.Controller(-1, [[0.1, 0.2]], [[0.1], [-0.2]], [[0.05, -0.02], [0, 0]])
    # The loop's matrices have the same form in both time domains.
    rows, u, _ = discrete_loop(plant, k)
    (A, B), noise = np.hsplit(rows, [4]), np.block([[plant.W, plant.WV], [plant.WV.T, plant.V]])
    Sigma = scipy.linalg.solve_continuous_lyapunov(A, -B @ noise @ B.T)
    states, inputs = lj.robust.variances(plant, k)
    assert_close(states, np.diag(Sigma)[:3], 1e-10)
    assert inputs.tolist() == [np.inf, pytest.approx(u[1, :4] @ Sigma @ u[1, :4], 1e-10)]


def test_a_transform_gives_a_pi_an_infinite_cost():
    k = lj.io.as_controller(3 + 1 / s, sign=-1)
    assert jax.jit(lj.cost)(lj.io.as_plant(LAG), k) == np.inf


def test_nothing_drops_a_derivative(tmp_path):
    plant, k = lj.io.as_plant(LAG), lj.io.as_controller(PID, sign=-1)
    lj.io.save(path := tmp_path / "pid.json", k)
    assert_close(response(lj.io.load(path), 2j), -PID(2j), 1e-14)
    for call in [
        lambda: lj.robust.step_responses(plant, k),
        lambda: lj.robust.loop_maps(plant, k),
        lambda: lj.robust.margins(plant.replace(D=1), k),
        lambda: lj.robust.margins(plant.replace(dt=1), k),
        lambda: lj.plots.overview(plant, k),
        lambda: lj.io.to_control(k, sign=-1),
        lambda: lj.io.to_c(k),
        lambda: lj.load_controller(path),
    ]:
        with pytest.raises(lj.InputError, match="ideal derivative"):
            call()


def test_a_pi_in_a_file_of_matrices(tmp_path):
    (path := tmp_path / "pi.toml").write_text("Ak = 0\nBk = 1\nCk = 1\nDk = 3\n")
    with pytest.raises(lj.InputError, match="add dt=0 to the other arguments"):
        lj.load_controller(path, sign=-1)
    assert_close(lj.load_controller(path, sign=-1, dt=0), lj.Controller(0, 1, -1, -3), 0)


@pytest.mark.parametrize(
    "K",
    [
        control.ss(0.1, 1, 0.1, 0, True),
        scipy.signal.dlti(0.1, [1, -0.1]),
        control.tf(0.2, 1),
        control.ss([], [], [], 0.2),
        scipy.signal.lti(0.2, 1),
    ],
)
def test_an_open_sample_time_is_refused_with_advice_that_works(K):
    plant = lj.io.as_plant(control.ss(0.5, 1, 1, 0, 0.1))
    with pytest.raises(lj.InputError, match=r"add dt= to the other arguments of \S*as_controller"):
        lj.cost(plant, lj.io.as_controller(K, sign=-1))
    k = lj.io.as_controller(K, sign=-1, dt=plant.dt)
    gain = 0.1 / (2j - 0.1) if k.order else 0.2
    assert k.dt == 0.1 and response(k, 2j).item() == pytest.approx(-gain)
    if not k.order:
        # Here x+ = 0.3 x + w - 0.2 v, and u = -0.2 (x + v).
        assert lj.cost(plant, k) == pytest.approx(1.04 * 1.04 / 0.91 + 0.04)


def test_a_plant_with_an_open_sample_time():
    G = control.tf(1, [1, -0.5], True)
    assert (lj.io.as_plant(G).dt, lj.io.as_plant(G, dt=0.1).dt) == (1, 0.1)
    assert lj.io.as_controller(G, sign=1).dt == 1


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (3 + 1 / s, {"dt": 0.1}, "this one is continuous"),
        (scipy.signal.lti(1, [1, 1]), {"dt": 0.1}, "this one is continuous"),
        (control.tf(1, [1, 1], 0.2), {"dt": 0.1}, "discrete with dt = 0.2"),
        (control.tf(1, [1, 1], True), {"dt": 0}, "discrete with dt = True"),
        (control.tf(1, [1, 1], True), {"dt": True}, "the sample time itself"),
        (control.tf(1, [1, 1], True), {"dt": -1}, "dt must be one positive number"),
        (control.tf([1, 1], 1, 0.1), {}, "backward difference"),
        (control.tf(1, [1, 1], 0.1), {"rolloff": 5}, "for a continuous controller"),
        (PID, {"rolloff": 0}, "rolloff must be one positive number"),
        (s * PID, {}, "must be proper"),
        (scipy.signal.lti([1j, 2], [0], 1), {}, "complex"),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.io.as_controller(system, sign=-1, **options)
