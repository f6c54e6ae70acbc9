"""Without safeguards, an answer is as right as ever, or it is a failure that says so."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from benchmarks.certificate import batch
from benchmarks.inputs import plants as gaussian_plants
from benchmarks.structures import FAMILIES, draw
from lqgjax.base.trees import item, stack

from .discrete_problems import discrete_plant
from .exact import exact, exact_cost, gramian
from .problems import assert_close, doyle, random_plant, scipy_controller, scipy_optimum
from .test_lost_digits import companions, high_gain_plants, true_costs  # noqa: F401
from .test_rounded_observers import (
    TOLERANCES,
    cross_term_plants,
    exact_costs,
    on_host,
    problems,
    rank_one_plants,
)

UNGUARDED = {"safeguards": False, "throw": False}
NEEDS = int(lj.Status.NEEDS_SAFEGUARDS)
DTYPES = [np.float64, np.float32]


def assert_right_or_nan(found, true, rtol, least):
    """+inf is an answer too. ``least`` is the number of finite ones that must be given."""
    found = np.asarray(found, float)
    given = ~np.isnan(found)
    np.testing.assert_allclose(found[given], np.asarray(true)[given], rtol=rtol)
    assert np.isfinite(found).sum() >= least


def test_an_ordinary_plant_gets_the_same_answers():
    plant, k = doyle(), scipy_controller(doyle(), 100)
    for function, arguments in [
        (lj.cost, (plant, k)),
        (lj.cost_gradient, (plant, k)),
        (lj.optimal_cost, (plant,)),
        (lj.riccati_controller, (plant,)),
        (lambda p, **options: lj.solve(p, **options).controller, (plant,)),
    ]:
        assert_close(function(*arguments, safeguards=False), function(*arguments), 1e-12)
    assert lj.cost(plant, lj.Controller(k.A, k.B, -k.C), safeguards=False) == np.inf


def test_a_loop_that_needs_the_safeguards_says_so():
    plant, k = doyle(), scipy_controller(doyle())
    T = np.array([[1, 1], [1, 1 + 1e-5]])
    skewed = lj.Controller(T @ k.A @ np.linalg.inv(T), T @ k.B, k.C @ np.linalg.inv(T))
    assert lj.cost(plant, skewed) == pytest.approx(exact_cost(plant, skewed), rel=1e-7)
    assert np.isnan(lj.cost(plant, skewed, **UNGUARDED))
    for function in lj.cost, lj.cost_gradient, lj.solve:
        with pytest.raises(lj.SolverError, match="Turn the safeguards on") as error:
            function(plant, skewed, safeguards=False)
        assert error.value.status == NEEDS
    found = lj.certify(plant, skewed, safeguards=False)
    assert found.status == NEEDS and not found.optimal and np.isnan([found.cost, found.gap]).all()
    with pytest.raises(lj.InputError, match="safeguards"):
        lj.cost(plant, k, safeguards="no")


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lj.optimal_cost,
        lj.riccati_controller,
        lj.optimal_gains,
        functools.partial(lj.optimal_gains, only="state"),
        lj.solve,
        functools.partial(lj.solve, method="riccati"),
        lambda p, **options: lj.linalg.solve_care(p.A, p.B, p.Q, p.R, **options),
        lambda p, **options: lj.linalg.solve_dare(p.A, p.B, p.Q, p.R, **options),
        lambda p, **options: lj.linalg.solve_lyapunov(p.A, p.Q, **options),
        lambda p, **options: lj.linalg.solve_discrete_lyapunov(p.A, p.Q, **options),
        lambda p, **options: lj.linalg.solve_sylvester(p.A, p.A, p.Q, **options),
    ],
)
def test_a_problem_with_no_answer_is_a_failure_that_says_so(function):
    hopeless = lj.Plant(np.diag([2.0, -0.5]), [0, 1], [1, 1])
    fine = hopeless.replace(A=np.diag([-0.25, -0.5]))
    with pytest.raises(lj.SolverError, match=r"Item 1: .* Turn the safeguards on") as error:
        function(stack(fine, hopeless), safeguards=False)
    assert error.value.status == NEEDS
    found = jax.tree.leaves(on_host(function(stack(fine, hopeless), **UNGUARDED)))
    matrices = [M for M in found if M.dtype == float and M.ndim != 1] or found
    assert all(np.isfinite(M[0]).any() for M in matrices[:1]) and np.isnan(matrices[0][1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", [rank_one_plants, cross_term_plants])
def test_rounded_observers(family, dtype):
    (plants, ks, true, best), (error, rtol) = problems(family, dtype), TOLERANCES[dtype]
    least = 20 * (family is cross_term_plants)
    assert_right_or_nan(lj.cost(plants, ks, **UNGUARDED), true, error, least)
    # `optimal_cost` promises two digits.
    assert_right_or_nan(lj.optimal_cost(plants, **UNGUARDED), best, 1e-2, least)

    found = on_host(lj.certify(plants, ks, **UNGUARDED))
    assert set(found.status) <= {0, NEEDS} and (true - best <= rtol * true)[found.optimal].all()
    assert_right_or_nan(found.cost, true, error, least)

    found = on_host(lj.solve(plants, max_rounds=8, **UNGUARDED))
    ok = found.status == 0
    true = exact_costs(plants, found.controller, ok)
    assert set(found.status) <= {0, NEEDS} and np.isnan(found.controller.A[~ok]).all()
    assert (true - best[ok] <= rtol * true).all() and ok.sum() >= least


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("dt", [None, 1])
def test_high_gains_in_poor_coordinates(dtype, dt):
    plants = high_gain_plants(dtype, dt)
    ks = lj.riccati_controller(plants, **UNGUARDED)
    true = true_costs(plants, ks)
    designed = ~np.isnan(true)
    assert_right_or_nan(
        np.asarray(lj.cost(plants, ks, **UNGUARDED))[designed],
        true[designed],
        TOLERANCES[dtype][0],
        least=5,
    )
    best = lj.optimal_cost(jax.tree.map(lambda M: M.astype(float), plants), throw=False)
    assert (true <= 1.01 * np.asarray(best))[designed].all()


@pytest.mark.slow
def test_structured_plants_under_controllers_that_are_no_observers():
    cases = [draw(family, seed, (6, 1, 2, 6)) for family in FAMILIES for seed in range(30)]
    plants, starts, true, _ = batch(cases)
    assert_right_or_nan(lj.cost(plants, starts, **UNGUARDED), true, 1e-7, 0.8 * len(cases))


@pytest.mark.slow
def test_companion_forms(companions):  # noqa: F811
    A, B, C = companions
    noises = B @ B.mT
    corners = [
        float(gramian(exact(a), exact(W), True)[0, 0]) for a, W in zip(A, noises, strict=True)
    ]
    found = lj.linalg.solve_discrete_lyapunov(A, noises, **UNGUARDED)[:, 0, 0]
    assert_right_or_nan(found, corners, 1e-6, least=0)
    plants, k = lj.Plant(A, B, C, Q=C.mT @ C, W=noises, dt=1), lj.Controller(0, 0, 0, -0.1, dt=1)
    true = [exact_cost(item(on_host(plants), i), k) for i in range(len(A))]
    assert_right_or_nan(lj.cost(plants, k, **UNGUARDED), true, 1e-7, least=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("dt", [None, 1])
def test_clustered_poles_near_the_boundary_are_never_put_on_its_wrong_side(dtype, dt):
    """The powers of such a matrix rise far before they decay, or before they start to grow."""
    rng, digits, count = np.random.default_rng(0), np.finfo(dtype).precision, 400

    def draw():
        rate, spread = 10 ** rng.uniform(-digits / 4, -0.3), 10 ** rng.uniform(-3, 0)
        poles = -rate * (1 + spread * rng.uniform(-1, 1, 4))
        poles[0] *= rng.choice([1, 1, -1, -0.01])
        if rng.random() < 0.5:
            return scipy.linalg.companion(np.poly(poles + (dt or 0)))
        T = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        return T @ (np.diag(poles + (dt or 0)) + np.triu(rng.normal(size=(4, 4)), 1)) @ T.T

    A, B = np.array([draw() for _ in range(count)], dtype), np.eye(4, 1, dtype=dtype)
    plants = on_host(lj.Plant(A, B, B.T[:, ::-1], dt=dt))
    k = lj.Controller(*(np.full((1, 1), M, dtype) for M in (-0.5, 0, 0)), dt=dt)
    true = [exact_cost(item(plants, i), k) for i in range(count)]
    found = np.asarray(lj.cost(plants, k, **UNGUARDED))
    assert_right_or_nan(found, true, TOLERANCES[dtype][0], least=10)
    assert np.isinf(found).sum() >= 10


@pytest.mark.slow
def test_most_ordinary_plants_need_no_safeguards_in_float32():
    plants = gaussian_plants(200, 4, 2, "float32")
    ks = lj.riccati_controller(plants, **UNGUARDED)
    best = lj.optimal_cost(jax.tree.map(np.float64, plants))
    for found in lj.cost(plants, ks, **UNGUARDED), lj.solve(plants, **UNGUARDED).cost:
        designed = np.isfinite(ks.A[:, 0, 0])
        assert_right_or_nan(np.asarray(found)[designed], best[designed], 1e-3, least=160)


@pytest.mark.slow
def test_equations_in_any_units():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 200, 3, 3))
    A -= (np.linalg.eigvals(A).real.max(1) + 10 ** rng.uniform(-9, 0, 200))[:, None, None] * np.eye(
        3
    )
    d = 2.0 ** rng.integers(-20, 20, (200, 3, 1))
    found = lj.linalg.solve_lyapunov(A * d / d.mT, B @ B.mT * d * d.mT, **UNGUARDED) / (d * d.mT)
    true = [
        gramian(exact(a), exact(b @ b.T), False).astype(float) for a, b in zip(A, B, strict=True)
    ]
    assert_right_or_nan(np.diagonal(found, 0, 1, 2), np.diagonal(true, 0, 1, 2), 1e-7, least=300)
    X = lj.linalg.solve_sylvester(-np.eye(3) - B[0] @ B[0].T, -np.eye(2), B[1, :, :2], **UNGUARDED)
    expected = scipy.linalg.solve_sylvester(np.eye(3) + B[0] @ B[0].T, np.eye(2), B[1, :, :2])
    assert_close(X, expected, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("plant", [random_plant(0, 2), discrete_plant(0, n=2)], ids=["s", "z"])
def test_derivatives_are_the_same_and_the_program_has_no_thorough_part(plant):
    def inverse_problem(weight, safeguards):
        k = lj.riccati_controller(plant.replace(R=weight * plant.R), safeguards=safeguards)
        return lj.cost(plant, k, safeguards=safeguards)

    traced = jax.jit(jax.grad(inverse_problem), static_argnums=1).trace(2.0, False)
    assert "_thorough" not in str(traced.jaxpr) and "_quick" in str(traced.jaxpr)
    up, down = (inverse_problem(2.0 + h, True) for h in (1e-5, -1e-5))
    assert traced.lower().compile()(2.0) == pytest.approx(float(up - down) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_the_solution_has_its_derivative():
    slope = jax.jit(jax.grad(lambda p: lj.solve(p, safeguards=False).cost))(doyle())
    # The optimal cost is proportional to Q and R together.
    found = np.vdot(slope.Q, doyle().Q) + np.vdot(slope.R, doyle().R)
    assert found == pytest.approx(scipy_optimum(doyle()), rel=1e-9)
