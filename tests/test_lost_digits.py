"""Where rounding decides: cheap control, companion forms and high gains. Right, or refused."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax.base.trees import item, with_fields

from .exact import exact, exact_cost, gramian
from .problems import assert_close

pytestmark = pytest.mark.slow

COUNT = 200


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def assert_right_or_refused(found, expected, rtol, least):
    """``least`` is the share of the finite values that must be given."""
    found, expected = np.asarray(found, float), np.asarray(expected)
    given = np.isfinite(found)
    np.testing.assert_allclose(found[given], expected[given], rtol=rtol)
    assert given.sum() >= least * np.isfinite(expected).sum() > COUNT / 4


def radius(A, B, R, X):
    return abs(np.linalg.eigvals(A - B @ np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A))).max()


@pytest.mark.parametrize(
    ("A", "B", "c", "R", "corner"),
    [
        (
            [[0.7, 0.2], [0.4, -0.5]],
            [[0.8, 0.3], [0.2, 0.3]],
            [0.7, -0.5],
            [[0.81, -0.09], [-0.09, 0.01]],
            0.41341257197114356,
        ),
        ([[0.8, -0.4], [0.1, 0.7]], [0.9, 0.6], [0.9, -0.8], 1e-16, 3.563465096952909),
    ],
)
def test_cheap_control_gives_the_stabilizing_root(A, B, c, R, corner):
    """Q itself is another root."""
    assert_close(lj.linalg.solve_dare(A, B, np.outer(c, c), R)[1, 1], corner, 1e-12)


def test_cheap_control_has_its_optimum_and_its_certificate():
    C = np.array([[-1.2, -0.4]])
    plant = lj.Plant([[1.7, 0.1], [0.4, -0.6]], [1.8, -1.2], C, Q=C.T @ C, R=1e-16, dt=1)
    k = lj.riccati_controller(plant)
    assert_close([lj.optimal_cost(plant), exact_cost(plant, k)], 5.295843491249735, 1e-12)
    assert lj.certify(plant, k).optimal

    A, B, C = (np.float32(M) for M in ([[1.2, 0.5], [-0.3, -0.6]], [-0.5, 2.4], [[1.5, -0.7]]))
    assert_close(lj.optimal_cost(lj.Plant(A, B, C, Q=C.T @ C, R=1e-8, dt=1)), 73.3420526, 1e-5)


@pytest.mark.parametrize("inputs", [1, 2])
def test_no_root_fails_to_stabilize_and_none_of_scipys_is_missed(inputs):
    """With one input R is tiny, and with two it has rank one. Q has rank one."""
    rng, count = np.random.default_rng(inputs), 500
    A, B = rng.normal(size=(count, 2, 2)), rng.normal(size=(count, 2, inputs))
    c, r = rng.normal(size=(count, 1, 2)), rng.normal(size=(count, 1, inputs))
    Q, R = c.mT @ c, r.mT @ r * 10 ** rng.uniform(-30 if inputs == 1 else -6, 0, (count, 1, 1))
    found, compared = np.asarray(lj.linalg.solve_dare(A, B, Q, R, throw=False)), 0
    for *problem, X in zip(A, B, Q, R, found, strict=True):
        system = problem[0], problem[1], problem[3]
        assert np.isnan(X).all() or radius(*system, X) < 1
        if radius(*system, expected := scipy.linalg.solve_discrete_are(*problem)) < 0.999:
            assert_close(X, expected, 1e-5)
            compared += 1
    assert compared > 0.95 * count


def companion(numerator, denominator):
    A = np.vstack([-denominator[1:], np.eye(3, 4)])
    return A, np.eye(4, 1), numerator.reshape(1, -1)[:, -4:]


@pytest.fixture(scope="module")
def companions():
    """Four stable poles and up to three zeros, sampled fast, in both of the usual forms."""
    rng, found = np.random.default_rng(0), []
    for i in range(COUNT):
        poles = -(10 ** rng.uniform(-0.5, 1, 4)) + 0j
        poles[:2] = poles[0] * np.exp(np.array([1j, -1j]) * rng.choice([0, rng.uniform(0, 1.5)]))
        top, bottom = np.atleast_1d(np.poly(-rng.uniform(0.3, 5, i % 4))), np.poly(poles).real
        dt = 10 ** rng.uniform(-3, -1.5)
        A, B, C = companion(
            *scipy.signal.cont2discrete((top * bottom[-1] / top[-1], bottom), dt)[:2]
        )
        found.append((A.T, C.T, B.T) if i % 3 == 0 else (A, B, C))
    return [np.stack(M) for M in zip(*found, strict=True)]


def test_four_poles_near_one():
    A, B, C = companion(np.array([0, 0, 0, 1e-8]), np.poly([0.99] * 4))
    X = gramian(exact(A), exact(B @ B.T), True).astype(float)
    assert_close(lj.linalg.solve_discrete_lyapunov(A, B @ B.T), X, 1e-9)
    assert_close(lj.StateSpace(A, B, C, dt=1).h2_norm(), 0.039627964689216665, 1e-6)
    plant = lj.io.as_plant(control.c2d(control.tf([24], [1, 10, 35, 50, 24]), 0.005))
    found = lj.robust.margins(plant, lj.Controller(0, 0, 0, -1.5, dt=0.005))
    np.testing.assert_allclose([found.gain, found.phase], [3.47830576, 89.79138398], rtol=1e-6)


def test_companion_forms_have_their_norms_gramians_and_costs(companions):
    A, B, C = companions
    gramians = [gramian(exact(a), exact(b) @ exact(b).T, True) for a, b in zip(A, B, strict=True)]
    norms = [
        float((exact(c) @ X @ exact(c).T)[0, 0]) ** 0.5 for c, X in zip(C, gramians, strict=True)
    ]
    np.testing.assert_allclose(lj.StateSpace(A, B, C, dt=1).h2_norm(), norms, rtol=1e-10)

    noises = B @ B.mT
    corners = [
        float(gramian(exact(a), exact(W), True)[0, 0]) for a, W in zip(A, noises, strict=True)
    ]
    found = lj.linalg.solve_discrete_lyapunov(A, noises, throw=False)[:, 0, 0]
    assert_right_or_refused(found, corners, 1e-6, least=0.97)

    plants, k = lj.Plant(A, B, C, Q=C.mT @ C, W=noises, dt=1), lj.Controller(0, 0, 0, -0.1, dt=1)
    costs = [exact_cost(item(on_host(plants), i), k) for i in range(COUNT)]
    assert_right_or_refused(lj.cost(plants, k), costs, 1e-6, least=0.95)


def test_the_gain_margin_of_a_companion_form_is_where_stability_ends(companions):
    plants, k = on_host(lj.Plant(*companions, dt=1)), lj.Controller(0, 0, 0, -0.01, dt=1)
    for i, gain in enumerate(np.asarray(lj.robust.margins(plants, k).gain)):
        near = (lj.Controller(0, 0, 0, -0.01 * gain * f, dt=1) for f in (1 - 1e-6, 1 + 1e-6))
        assert [exact_cost(item(plants, i), k) < np.inf for k in near] == [True, False]


def high_gain_plants(dtype, dt):
    """Cheap control and good sensors, often with a large D, and some in poor coordinates."""
    rng, digits = np.random.default_rng(0), 10 if dtype == np.float64 else 6
    A, B, C, D = (rng.normal(size=(COUNT, *s)) for s in ((4, 4), (4, 1), (1, 4), (1, 1)))
    D *= 10 ** rng.uniform(-2, 3, D.shape) * (rng.random(D.shape) < 0.6)
    R, V = 10 ** rng.uniform(-digits, 1, (2, *D.shape))
    left, right = np.linalg.qr(rng.normal(size=(2, *A.shape)))[0]
    spread = rng.uniform(0, digits / 2, D.shape) * (rng.random(D.shape) < 0.3)
    T = left * 10 ** (spread * np.linspace(0, 1, 4)) @ right
    U = np.linalg.inv(T)
    matrices = {"A": T @ A @ U, "B": T @ B, "C": C @ U, "D": D, "R": R, "V": V}
    matrices |= {"Q": U.mT @ U, "W": T @ T.mT}
    return lj.Plant(**{name: M.astype(dtype) for name, M in matrices.items()}, dt=dt)


def true_costs(plants, ks, weight=0):
    pairs = (item(on_host((plants, ks)), i) for i in range(COUNT))
    return np.array(
        [exact_cost(*p, weight) if np.isfinite(p[1].A).all() else np.nan for p in pairs]
    )


@pytest.mark.parametrize(("dtype", "dt"), [(np.float64, None), (np.float32, None), (np.float32, 1)])
def test_a_cost_with_high_gains_is_right_or_refused(dtype, dt):
    plants = high_gain_plants(dtype, dt)
    wide = jax.tree.map(lambda M: M.astype(float), plants)
    ks = lj.riccati_controller(wide.replace(R=3 * wide.R), throw=False)
    ks = jax.tree.map(lambda M: M.astype(dtype), ks)
    rtol = 1e-7 if dtype == np.float64 else 1e-3
    assert_right_or_refused(lj.cost(plants, ks), true_costs(plants, ks), rtol, least=0.95)


@pytest.mark.parametrize("dt", [None, 1])
def test_a_design_with_high_gains_costs_what_it_says_or_is_refused(dt):
    plants = high_gain_plants(np.float32, dt)
    costs = true_costs(plants, lj.riccati_controller(plants, throw=False))
    given = ~np.isnan(costs)
    best = lj.optimal_cost(jax.tree.map(lambda M: M.astype(float), plants), throw=False)
    assert given.sum() > COUNT / 2 and (costs[given] <= 1.01 * np.asarray(best)[given]).all()

    servos = lj.servo(plants, throw=False)
    first = np.r_[4, :4]
    ks = jax.tree.map(np.asarray, servos.controller.feedback)
    ks = with_fields(ks, A=ks.A[:, first][..., first], B=ks.B[:, first], C=ks.C[..., first])
    assert_right_or_refused(servos.cost, true_costs(plants, ks, 1), 1e-2, least=1)


def test_a_descent_is_ok_only_if_its_controller_has_the_last_cost():
    plants = high_gain_plants(np.float32, None)
    starts = lj.stabilizing_controller(plants, throw=False)
    run = lj.youla_descent(plants, starts, basis=lj.Laguerre(1), reduced=True, throw=False)
    errors, ok = (
        abs(true_costs(plants, run.controller) / np.asarray(run.cost) - 1),
        np.array(run.ok),
    )
    assert (errors[ok] < 2e-3).all() and ok[errors < 5e-4].mean() > 0.9
    assert ok.sum() > COUNT / 4 and (run.status == int(lj.Status.ILL_CONDITIONED)).any()


@pytest.mark.parametrize("dt", [None, 1])
def test_a_cost_that_cancels_exactly_is_zero(dt):
    """One noise drives two equal states, and only their difference is weighed."""
    rate, noise = np.random.default_rng(0).uniform(0.1, 0.9, (2, 40, 1, 1))
    weights = {"Q": [[1, -1], [-1, 1]], "W": noise * np.ones((2, 2))}
    plants = lj.Plant(-rate * np.eye(2), [1, 1], [1, 0], **weights, dt=dt)
    np.testing.assert_array_equal(lj.cost(plants, lj.Controller(-0.5, 0, 0, dt=dt)), 0)
