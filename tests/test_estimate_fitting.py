"""The fits and the three estimators, on the paper's Example 2 and on random systems."""

import numpy as np
import pytest

import lqgjax as lj
from lqgjax import estimate

from .problems import assert_close, example_1, example_start

PLANT, K0 = example_1(), example_start(1)
CUBIC = np.array([1, 2, 7 / 3, 5 / 12])
M22_NUMERATORS = np.array([[[26, 17, 2], [0, -26, -4]], [[0, 26, 4], [24, 36, 12]]]) / 24
S0_CORNER = [1.513331410996, 2.915777318553, 2.080591465889]
S0_NUMERATORS = np.array(
    [
        [[-0.867551208937, -2.908403819044, -1.670850487526], np.negative(S0_CORNER)],
        [S0_CORNER, [1.77365115981, 2.92079648853, 2.683140298603]],
    ]
)
# With these weights a sum over these frequencies is the H2 norm, up to a factor.
GRID = np.tan((np.arange(200) + 0.5) * np.pi / 400)
ROOT_WEIGHTS = np.sqrt(1 + GRID**2)[:, None, None]


def corners(numerators, w):
    s, values = 1j * w[:, None, None], np.zeros((len(w), 3, 3), complex)
    values[:, ::2, ::2] = np.polyval(np.moveaxis(numerators, -1, 0), s) / np.polyval(CUBIC, s)
    return values


def exact_m22(w):
    values = corners(M22_NUMERATORS, w)
    values[:, 1, 1] = 1 / (1j * w + 0.5)
    return values


def h2_error(G, exact):
    miss = np.asarray(G(1j * GRID)) - exact
    return np.linalg.norm(ROOT_WEIGHTS * miss) / np.linalg.norm(ROOT_WEIGHTS * exact)


@pytest.fixture(scope="module")
def M22():
    response = estimate.frequency_response(estimate.ExactBox(PLANT), K0, np.geomspace(0.1, 10, 12))
    assert_close(response.values, exact_m22(response.frequencies), 1e-10)
    return estimate.vector_fit(*response).transfer


@pytest.mark.parametrize("degrees", [(2, 3), (4, 6)])
def test_the_linearized_fit_recovers_every_coefficient(degrees):
    w = np.linspace(0.1, 100, 200)
    fit = estimate.linearized_fit(w, exact_m22(w), degrees=degrees)
    top, bottom = np.zeros((3, 3, degrees[0] + 1)), np.zeros((3, 3, degrees[1] + 1))
    top[::2, ::2, -3:], top[1, 1, -1] = M22_NUMERATORS, 1
    bottom[..., -1], bottom[::2, ::2, -4:], bottom[1, 1, -2:] = 1, CUBIC, [1, 0.5]
    np.testing.assert_allclose(fit.numerators, top, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fit.denominators, bottom, rtol=1e-6)
    assert h2_error(fit, exact_m22(GRID)) < 1e-8


def test_the_vector_fit_finds_the_order_the_poles_and_the_zeros():
    w = np.linspace(0.1, 100, 200)
    fit = estimate.vector_fit(w, exact_m22(w))
    assert fit.order == 4
    poles = np.asarray(fit.transfer.basis.poles())
    np.testing.assert_allclose(np.poly(poles), np.polymul(CUBIC, [1, 0.5]), rtol=1e-6)
    assert h2_error(fit.transfer, exact_m22(GRID)) < 1e-8
    assert not np.asarray(fit.transfer.coefficients)[:, 1, ::2].any()
    assert not np.asarray(fit.transfer.D).any()


def test_m22_from_noisy_runs():
    box = estimate.SimulatedBox(PLANT, duration=500, dt=0.1)
    response = estimate.frequency_response(box, K0, np.geomspace(0.05, 20, 30), amplitude=5)
    exact = exact_m22(response.frequencies)
    scores = (abs(response.values - exact)[:, ::2] / response.errors[:, ::2]) ** 2
    assert 0.7 < scores.mean() < 1.5
    fit = estimate.vector_fit(*response)
    assert h2_error(fit.transfer, exact_m22(GRID)) < 0.02
    assert not np.asarray(fit.transfer.coefficients)[:, ::2, 1].any()


@pytest.mark.parametrize(("seed", "rate", "noise"), [(0, 1, 0), (1, 1e5, 0.02), (2, 1e-4, 0.02)])
def test_vector_fits_of_resonant_systems_at_any_scale(seed, rate, noise):
    rng, w = np.random.default_rng(seed), np.geomspace(0.03, 30, 200)
    s = 1j * w[:, None, None]
    terms = [1 / (s + 0.5), 1 / (s + 0.5) ** 2, 1 / (s * s + 0.2 * s + 9), 1 + 0 * s]
    exact = sum(rng.normal(size=(3, 3)) * term for term in terms) / rate
    errors = noise * abs(exact)
    values = exact + errors * (rng.normal(size=(*exact.shape, 2)) @ [1, 1j])
    fit = estimate.vector_fit(rate * w, values, errors)
    assert fit.order == 4
    assert_close(fit.transfer(1j * rate * w), exact, max(noise, 1e-7))


def test_a_fit_to_unstable_data_is_stable_and_says_that_it_is_poor():
    w = np.geomspace(0.1, 10, 30)
    fit = estimate.vector_fit(w, 1 / (1j * w - 1), max_order=2)
    assert (np.asarray(fit.transfer.basis.poles()).real < 0).all()
    assert fit.error > 0.3
    assert estimate.vector_fit(w, 0j * w).error == 0


def test_the_sensitivity_converges_geometrically_and_its_fit_is_s0(M22):
    basis, exact = lj.Laguerre(15), corners(S0_NUMERATORS, GRID)
    S = estimate.sensitivity(estimate.ExactBox(PLANT), K0, M22, basis)
    errors = [
        h2_error(
            lj.Transfer(basis, np.asarray(S.coefficients) * (np.arange(15) < n)[:, None, None]),
            exact,
        )
        for n in (3, 6, 9, 12, 15)
    ]
    assert (np.diff(np.log(errors)) < np.log(0.4)).all()
    fit = estimate.low_order_fit(S, 3)
    assert fit.order == 3
    assert h2_error(fit.transfer, exact) < 1e-3


@pytest.mark.slow
def test_the_residue_error_follows_the_square_root_law(M22):
    box, exact = estimate.ExactBox(PLANT), np.zeros((3, 3))
    exact[::2, ::2], exact[0, 0] = S0_NUMERATORS[..., 0], 0
    for samples, seeds in (10, 60), (300, 15):
        draws = np.array(
            [estimate.residue(box, K0, M22, samples=samples, seed=seed) for seed in range(seeds)]
        )
        error = np.sqrt(((draws - exact) ** 2).sum() / seeds) / np.linalg.norm(exact)
        assert error == pytest.approx(np.sqrt(7 / samples), rel=0.2)
        assert not draws[:, 0, 0].any()


def test_the_papers_step_matches_the_model_based_one_and_a_bad_step_is_rejected(M22):
    box, basis = estimate.ExactBox(PLANT), lj.Laguerre(3)
    exact = lj.youla_descent(PLANT, K0, steps=2, step_size=0.01, basis=basis)
    run = estimate.youla_descent(box, K0, M22, basis, step_size=0.01, steps=2, samples=400)
    assert run.ok
    np.testing.assert_allclose(np.diff(run.costs), np.diff(exact.costs), rtol=0.1)

    at, gradient = exact.problem.transfer(exact.parameter), exact.problem.gradient(exact.parameter)
    S = estimate.sensitivity(box, K0, M22, basis, at=at, radius=0.5)
    assert_close(2 * S.coefficients, gradient.coefficients, 1e-7)

    run = estimate.youla_descent(box, K0, M22, basis, step_size=1, steps=2)
    assert not run.accepted[0]
    assert run.accepted.sum() == 2
    assert (np.diff(run.costs) <= 0).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: estimate.vector_fit([1, 2], [1, 2, 3]), r"shape \(2, outputs, inputs\)"),
        (lambda: estimate.vector_fit([1, 2], [1, np.nan]), "NaN"),
        (lambda: estimate.vector_fit([1, -2], [1, 2]), "frequencies must"),
        (lambda: estimate.vector_fit([1, 2], [1, 2], [1, -1]), "errors must"),
        (lambda: estimate.linearized_fit([1, 2], [1, 2], degrees=(2, 3)), "at least 3"),
        (lambda: estimate.frequency_response(PLANT, K0, [1]), "SimulatedBox or ExactBox"),
        (
            lambda: estimate.residue(
                estimate.ExactBox(PLANT), K0, lj.StateSpace(-1, 1, 1), samples=1
            ),
            r"M22 must have shape \(3, 3\)",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(lj.InputError, match=words):
        call()
