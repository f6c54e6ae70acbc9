"""`solve` and `certify`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.base.trees import item, stack
from lqgjax.youla.observer import dual_equations

from .problems import (
    EXAMPLE_1_OPTIMUM,
    assert_close,
    doyle,
    example_1,
    example_start,
    non_minimal,
    random_plant,
    scipy_controller,
    scipy_cost,
    scipy_optimum,
    standard_start,
    vanishing_hessian,
)
from .units import in_other_units

IDLE = lj.Controller(-np.eye(2), [0, 0], [0, 0])
SADDLES = [(example_1(), example_start(0)), (vanishing_hessian(), IDLE)]
CLASSICS = [example_1(), doyle(), vanishing_hessian(), non_minimal()]


@pytest.mark.parametrize(("plant", "k0"), SADDLES + [(p, standard_start(p)) for p in CLASSICS])
def test_solve_from_saddles_and_on_the_classic_problems(plant, k0):
    solution = lj.solve(plant, k0)
    assert solution.ok and solution.certificate.optimal and not solution.used_riccati
    assert solution.controller.order == 2
    assert scipy_cost(plant, solution.controller) == pytest.approx(scipy_optimum(plant), rel=2e-8)
    rounds = int(solution.rounds)
    assert solution.costs[0] == pytest.approx(scipy_cost(plant, k0), rel=1e-10)
    assert solution.costs[rounds] == solution.cost
    assert (solution.youla_costs[:rounds] < solution.costs[:rounds]).all()
    assert np.isnan(solution.youla_costs[rounds:]).all()


@pytest.mark.parametrize("plant", CLASSICS)
def test_solve_finds_its_own_start(plant):
    solution = lj.solve(plant)
    assert solution.rounds > 0 and not solution.used_riccati
    assert solution.cost == pytest.approx(scipy_optimum(plant), rel=2e-8)


@pytest.mark.slow
def test_given_a_start_the_riccati_gains_serve_only_the_certificate(patched_source):
    plant = random_plant(0, 1, 1, 7)
    patched_source.setattr(dual_equations, "doubling_twice", lambda A, *_: A * jnp.nan)
    patched_source.setattr(dual_equations, "stabilizing_solution", lambda e, _: e.A * jnp.nan)
    solution = lj.solve(plant, scipy_controller(plant, 100), throw=False)
    assert solution.status == lj.Status.ILL_CONDITIONED and not solution.certificate.optimal
    assert scipy_cost(plant, solution.controller) == pytest.approx(scipy_optimum(plant), rel=1e-10)


@pytest.mark.parametrize("plant", CLASSICS)
def test_the_riccati_method(plant):
    solution = lj.solve(plant, method="riccati")
    assert solution.certificate.optimal and solution.used_riccati and solution.rounds == 0
    assert 0 <= solution.certificate.excess_cost <= solution.certificate.gap < 1e-20 * solution.cost
    assert solution.costs[0] == solution.cost == pytest.approx(scipy_optimum(plant), rel=1e-12)
    assert_close(solution.controller, scipy_controller(plant), 1e-12)


@pytest.mark.slow
def test_the_riccati_method_has_derivatives_and_refuses_a_start():
    slope = jax.grad(lambda R: lj.solve(doyle().replace(R=R), method="riccati").cost)(1.0)
    up, down = (scipy_optimum(doyle().replace(R=R)) for R in (1 + 1e-5, 1 - 1e-5))
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-7)
    with pytest.raises(lj.InputError, match="takes no start"):
        lj.solve(doyle(), IDLE, method="riccati")
    with pytest.raises(lj.InputError, match="method must be"):
        lj.solve(doyle(), method="newton")


def test_a_batch_in_wild_units_with_bad_items():
    rng = np.random.default_rng(0)
    plain = [random_plant(seed, stable=seed % 2) for seed in range(45)]
    plants, starts, factors = zip(
        *(in_other_units(p, standard_start(p), rng) for p in plain), strict=True
    )
    plants, starts, solve = stack(*plants), stack(*starts), jax.vmap(lj.solve)
    clean = solve(plants, starts)
    assert clean.ok.all()
    np.testing.assert_allclose(
        clean.cost / np.array(factors), list(map(scipy_optimum, plain)), 2e-8
    )

    def spoiled(A, R, A_K):
        plant, k = plants.replace(A=A, R=R), lj.Controller(A_K, starts.B, starts.C)
        return jax.tree.leaves((plant, k))

    leaves = jax.jit(spoiled)(
        plants.A.at[1].set(jnp.nan), plants.R.at[2].multiply(-1), starts.A.at[3].multiply(-1)
    )
    mixed = solve(*jax.tree.unflatten(jax.tree.structure((plants, starts)), leaves))
    assert list(mixed.status[1:4]) == [lj.Status.INVALID_INPUT] * 2 + [lj.Status.NOT_STABILIZING]
    assert np.isnan(mixed.controller.A[1:4]).all() and (mixed.cost[1:4] == np.inf).all()
    others = np.delete(np.arange(45), [1, 2, 3])
    jax.tree.map(np.testing.assert_array_equal, item(mixed, others), item(clean, others))


@pytest.mark.slow
def test_starts_of_lower_and_higher_order():
    best = lj.Controller(-3, 1, -2)
    assert lj.certify(non_minimal(), best).optimal
    kept = lj.solve(non_minimal(), best)
    assert kept.rounds == 0
    assert_close(kept.controller(1j), best(1j), 1e-14)
    assert lj.solve(example_1(), lj.Controller(-1, 0, 0)).cost == pytest.approx(
        EXAMPLE_1_OPTIMUM, rel=1e-8
    )

    for k in (scipy_controller(doyle(), 100), scipy_controller(doyle())):
        longer = lj.Controller(
            scipy.linalg.block_diag(-1, k.A), np.vstack([1, k.B]), np.hstack([[[0]], k.C])
        )
        solution = lj.solve(doyle(), longer)
        assert solution.controller.order == 2
        assert scipy_cost(doyle(), solution.controller) == pytest.approx(750, rel=2e-8)


@pytest.mark.slow
def test_stopping_short_is_a_status_and_never_worse_than_the_start():
    k0 = standard_start(doyle())
    with pytest.raises(lj.SolverError, match="stopped falling") as raised:
        lj.solve(doyle(), k0, rtol=1e-300)
    solution = raised.value.result
    assert solution.status == lj.Status.STALLED and not solution.certificate.optimal
    assert solution.cost == pytest.approx(750, rel=1e-12)
    assert lj.solve(doyle(), rtol=1e-300, throw=False).used_riccati


def test_a_start_that_does_not_stabilize():
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.solve(doyle(), IDLE)
    certificate = lj.certify(doyle(), IDLE)
    assert certificate.status == lj.Status.NOT_STABILIZING
    assert not certificate.optimal and certificate.excess_cost == np.inf


@pytest.mark.parametrize(("plant", "k"), SADDLES)
def test_the_saddles_are_stationary_and_rejected(plant, k):
    assert not any(leaf.any() for leaf in jax.tree.leaves(lj.cost_gradient(plant, k)))
    certificate, gap = lj.certify(plant, k), scipy_cost(plant, k) - scipy_optimum(plant)
    assert certificate.ok and not certificate.optimal
    assert 0.99 * gap < certificate.excess_cost <= gap * (1 + 1e-9)
    assert certificate.S0.h2_norm() > 1e-3
    assert abs(lj.certify(plant, scipy_controller(plant)).S0.markov_parameters()).max() < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_the_excess_cost_is_a_close_lower_bound_in_any_units_and_coordinates(seed):
    rng, plant = np.random.default_rng(seed), random_plant(seed, stable=seed % 2)
    best, optimum = scipy_controller(plant), scipy_optimum(plant)
    for size in (0, 1e-4, 1e-3, 1e-2, 1e-1):
        k = jax.tree.map(lambda M: np.asarray(M) * (1 + size * rng.normal(size=M.shape)), best)
        gap, T = scipy_cost(plant, k) - optimum, rng.normal(size=(3, 3))
        if gap == np.inf:
            continue
        mixed = lj.Controller(T @ k.A @ np.linalg.inv(T), T @ k.B, k.C @ np.linalg.inv(T))
        for p, controller, factor in ((plant, k, 1), in_other_units(plant, mixed, rng)):
            certificate = lj.certify(p, controller)
            assert (
                0.5 * gap - 1e-10 * optimum
                <= certificate.excess_cost / factor
                <= gap + 1e-10 * optimum
            )
            assert (
                certificate.optimal
                if size == 0
                else gap < 1e-7 * optimum or not certificate.optimal
            )


def test_float32():
    plants = [random_plant(seed, stable=seed % 2) for seed in range(8)]
    for plant in plants:
        single, k0 = jax.tree.map(
            lambda M: np.asarray(M, np.float32), (plant, standard_start(plant))
        )
        solution = lj.solve(single, k0)
        assert solution.cost.dtype == np.float32
        assert scipy_cost(plant, solution.controller) == pytest.approx(
            scipy_optimum(plant), rel=2e-4
        )


def finite_difference(function, plant, change, step=1e-5):
    up, down = (
        function(jax.tree.map(lambda M, d: M + sign * step * d, plant, change)) for sign in (1, -1)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), up, down)


@pytest.mark.slow
def test_implicit_derivatives_in_every_matrix_match_finite_differences():
    plant, rng = random_plant(3), np.random.default_rng(3)
    k0 = scipy_controller(plant, 100)

    def scipy_answers(plant):
        return scipy_controller(plant), scipy_optimum(plant)

    def riccati_answers(plant):
        return lj.riccati_controller(plant), lj.optimal_cost(plant)

    def solve_answers(plant):
        solution = lj.solve(plant, k0, rtol=1e-14)
        return solution.controller, solution.cost

    def objective(k, cost):
        return cost + k.B.sum()

    @jax.jit
    def derivatives(plant, change):
        """One solve serves both modes."""
        forward = jax.linearize(solve_answers, plant)[1]
        backward = jax.linear_transpose(lambda d: objective(*forward(d)), plant)
        return jax.jvp(riccati_answers, (plant,), (change,))[1], forward(change), *backward(1.0)

    leaves, structure = jax.tree.flatten(plant)
    for index, name in enumerate(vars(plant)):
        direction = rng.normal(size=leaves[index].shape)
        direction = direction + direction.T if name in ("Q", "R", "W", "V") else direction
        change = structure.unflatten(
            [direction if i == index else np.zeros(M.shape) for i, M in enumerate(leaves)]
        )
        d_controller, d_cost = finite_difference(scipy_answers, plant, change)
        expected = np.concatenate([*map(np.ravel, jax.tree.leaves(d_controller)), [d_cost]])
        *changes, gradient = derivatives(plant, change)
        for derivative in changes:
            found = np.concatenate([*map(np.ravel, jax.tree.leaves(derivative))])
            assert_close(found, expected, 1e-5)
        reverse = np.vdot(getattr(gradient, name), direction)
        assert reverse == pytest.approx(float(objective(d_controller, d_cost)), rel=1e-4, abs=1e-7)


@pytest.mark.slow
def test_the_derivative_of_a_start_that_was_already_optimal_in_other_coordinates():
    plant, T = doyle(), np.array([[1.0, 2], [-1, 3]])
    best = scipy_controller(plant)
    k0 = lj.Controller(T @ best.A @ np.linalg.inv(T), T @ best.B, best.C @ np.linalg.inv(T))

    def gain(design, V):
        k = design(plant.replace(V=V))
        return (k.C @ k.B)[0, 0]

    ours = jax.jit(jax.grad(lambda V: gain(lambda p: lj.solve(p, k0).controller, V)))(1.0)
    expected = (gain(scipy_controller, 1 + 1e-5) - gain(scipy_controller, 1 - 1e-5)) / 2e-5
    assert ours == pytest.approx(float(expected), rel=1e-6)


def test_a_controller_in_dense_ill_conditioned_coordinates():
    """The loop's eigenvectors have a condition near 1e6, which plain doubling cannot take."""
    for seed in range(12):
        rng, plant = np.random.default_rng(seed), random_plant(seed)
        U, V = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0]
        T, k = U * [1, 1e2, 1e4] @ V, scipy_controller(plant, 100)
        moved = lj.Controller(T @ k.A @ np.linalg.inv(T), T @ k.B, k.C @ np.linalg.inv(T))
        plain, found = lj.certify(plant, k), lj.certify(plant, moved)
        assert found.cost == pytest.approx(scipy_cost(plant, k), rel=1e-5)
        assert found.excess_cost == pytest.approx(float(plain.excess_cost), rel=1e-2)
