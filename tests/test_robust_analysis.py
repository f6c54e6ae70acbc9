"""Peak gains, margins and closed-loop maps, against SLICOT and the definitions."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj

from .problems import assert_close, random_plant, scipy_controller

POINTS = np.array([0.0, 0.3, 2.0, 11.0])


def as_control(G):
    D = np.asarray(G.D) if hasattr(G, "D") else 0
    return control.ss(*(np.asarray(M) for M in (G.A, G.B, G.C)), D)


def defined_maps(plant, k, w):
    G, K = (np.moveaxis(as_control(M)(1j * w, squeeze=False), 2, 0) for M in (plant, k))
    I_m, I_r = np.eye(plant.inputs), np.eye(plant.outputs)
    S, S_in = np.linalg.inv(I_r - G @ K), np.linalg.inv(I_m - K @ G)
    return {
        "sensitivity": S,
        "complementary_sensitivity": I_r - S,
        "noise_to_control": K @ S,
        "input_sensitivity": S_in,
        "input_complementary_sensitivity": I_m - S_in,
    }


@pytest.fixture(scope="module")
def loop():
    plant = random_plant(0, n=3, m=2, r=3)
    return plant, scipy_controller(plant)


def resonances(seed, decades):
    """Three modes with damping down to 1e-4, and a feedthrough that sometimes has the peak."""
    rng = np.random.default_rng(seed)
    w, damping = 10 ** rng.uniform(-decades, decades, 3), 10 ** rng.uniform(-4, 0, 3)
    A = scipy.linalg.block_diag(
        *(x * np.array([[-z, 3], [-1 / 3, -z]]) for x, z in zip(w, damping, strict=True))
    )
    B = rng.normal(size=(6, 3)) * np.repeat(w * damping, 2)[:, None]
    return lj.StateSpace(A, B, rng.normal(size=(3, 6)), seed % 3 * rng.normal(size=(3, 3)))


@pytest.mark.parametrize("decades", [0.5, 4])
def test_peak_gain_matches_slicot(decades):
    for seed in range(25):
        G = resonances(seed, decades)
        expected = control.linfnorm(as_control(G), tol=1e-12)[0]
        assert float(lj.robust.peak_gain(G).gain) == pytest.approx(expected, rel=1e-6)


def test_peak_gain_at_the_ends_and_of_unstable_systems():
    eye, C = np.eye(6), np.eye(3, 6)

    def peak(pole, gain, D):
        found = lj.robust.peak_gain(lj.StateSpace(pole * eye, C.T, gain * C, D * np.eye(3)))
        return float(found.gain), float(found.frequency)

    assert peak(-1e-9, 1, 0) == pytest.approx((1e9, 0))
    assert peak(-1, -1, 1) == pytest.approx((1, np.inf))
    assert peak(-1, 0, 0)[0] == 0
    assert peak(1, 1, 0)[0] == peak(0, 1, 0)[0] == np.inf


def test_peak_gain_has_the_derivative_of_the_closed_form():
    def peak(z):
        return lj.robust.peak_gain(lj.StateSpace([[0, 1], [-1, -2 * z]], [0, 1], [1, 0])).gain

    z = 0.1
    expected = 1 / (2 * z * (1 - z * z) ** 0.5), (2 * z * z - 1) / (2 * z * z * (1 - z * z) ** 1.5)
    assert_close(jax.jit(jax.value_and_grad(peak))(z), expected, 1e-4)


def test_maps_and_their_peaks(loop):
    maps, peaks = lj.robust.loop_maps(*loop), lj.robust.peak_gains(*loop)
    for name, expected in defined_maps(*loop, POINTS).items():
        G = as_control(maps[name])
        assert_close(np.moveaxis(G(1j * POINTS), 2, 0), expected, 1e-11)
        assert_close(peaks[name].gain, control.linfnorm(G)[0], 1e-7)


def test_poles_and_variances(loop):
    plant, k = loop
    A, B, C, D, W, V, WV = (np.asarray(getattr(plant, n)) for n in [*"ABCDWV", "WV"])
    Ak, Bk, Ck = map(np.asarray, (k.A, k.B, k.C))
    closed = np.block([[A, B @ Ck], [Bk @ C, Ak + Bk @ D @ Ck]])
    poles = np.asarray(lj.robust.closed_loop_poles(plant, k))
    assert_close(np.poly(poles).real, np.poly(closed), 1e-10)
    assert (np.diff(poles.real) <= 0).all()
    noise = np.block([[W, WV @ Bk.T], [Bk @ WV.T, Bk @ V @ Bk.T]])
    Sigma = scipy.linalg.solve_continuous_lyapunov(closed, -noise)
    states, inputs = lj.robust.variances(plant, k)
    assert_close(states, np.diag(Sigma)[:3], 1e-10)
    assert_close(inputs, np.diag(Ck @ Sigma[3:, 3:] @ Ck.T), 1e-10)


def test_disk_margin_of_one_channel_matches_python_control(loop):
    plant, k = loop
    L = -as_control(k) * as_control(plant)
    one_loop = control.feedback(L, np.diag([1.0, 0]))[1, 1]
    size, gain_db, phase = control.disk_margins(one_loop, np.geomspace(1e-4, 1e3, 4000))
    margin = lj.robust.disk_margin(plant, k, at="input", channel=1)
    found = float(margin.size), 20 * np.log10(margin.gain), float(margin.phase)
    assert found == pytest.approx((size, gain_db, phase), rel=1e-4)


def test_disk_margin_of_all_channels(loop):
    plant, k = loop
    S = as_control(lj.robust.loop_maps(plant, k)["sensitivity"])
    expected = 1 / control.linfnorm(S - np.eye(3) / 2)[0]
    assert_close(lj.robust.disk_margin(plant, k).size, expected, 1e-7)
    unstable = lj.robust.disk_margin(plant, lj.Controller(k.A, 0 * k.B, k.C))
    assert (unstable.size, unstable.gain, unstable.phase) == (0, 1, 0)
    with pytest.raises(lj.InputError, match="channel must be below 2"):
        lj.robust.disk_margin(plant, k, at="input", channel=2)
    with pytest.raises(lj.InputError, match="at must be"):
        lj.robust.disk_margin(plant, k, at="both")


@pytest.mark.parametrize("reduced", [False, True])
def test_youla_maps_are_those_of_the_parameters_controller(loop, reduced):
    plant, rng = loop[0], np.random.default_rng(1)
    k0 = scipy_controller(plant, detune=100)
    problem = lj.YoulaProblem(plant, k0, lj.Laguerre(2), reduced=reduced)
    Q = jax.tree.map(lambda a: 0.3 * rng.normal(size=a.shape), problem.zero())
    maps = lj.robust.youla_maps(problem, Q, POINTS)
    for name, expected in defined_maps(plant, problem.controller(Q), POINTS).items():
        assert_close(maps[name], expected, 1e-8)


def test_figures_draw_the_true_gains(loop):
    plant, k = loop
    bounds = {"noise_to_control": lj.robust.template(2, 20, 1)}
    gain, bound = lj.plots.sensitivity(plant, {"LQG": k}, bounds=bounds).axes[0].lines
    w = gain.get_xdata()
    KS = defined_maps(plant, k, w)["noise_to_control"]
    assert_close(gain.get_ydata(), np.linalg.norm(KS, 2, axis=(1, 2)), 1e-10)
    assert_close(bound.get_ydata(), abs((20j * w + 2) / (1j * w + 1)), 1e-12)
    assert len(lj.plots.controller_bode(k).axes[0].lines) == 2
    gain, phase = lj.plots.controller_bode(lj.Controller(-1, 1, 2), frequencies=[1]).axes
    assert (*gain.lines[0].get_ydata(), *phase.lines[0].get_ydata()) == pytest.approx((2**0.5, -45))
    with pytest.raises(lj.InputError, match="keys among"):
        lj.plots.sensitivity(plant, k, bounds={"S": 2})


@pytest.mark.parametrize("states", [0, 3])
def test_the_peak_of_a_transfer_matrix_has_its_derivative(states):
    rng = np.random.default_rng(0)
    shapes = (states, states), (states, 2), (2, states), (2, 2)
    A, B, C, D = (rng.normal(size=shape) for shape in shapes)
    steps = [rng.normal(size=shape) for shape in shapes]
    A = A - A.T - 0.3 * np.eye(states)

    def gain(t):
        moved = (M + t * step for M, step in zip((A, B, C, D), steps, strict=True))
        return lj.robust.peak_gain(lj.StateSpace(*moved)).gain

    slope = float(gain(1e-5) - gain(-1e-5)) / 2e-5
    assert jax.grad(gain)(0.0) == pytest.approx(slope, rel=1e-4)
