"""No false verdict: the two-sided certificate on structured plants, and what shares its step."""

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from benchmarks.certificate import batch, measure
from benchmarks.reference import Problem, precise_cost
from benchmarks.structures import FAMILIES, draw
from lqgjax.base.trees import item, stack

from .hard_cases import HIDDEN_STATES
from .problems import doyle, scipy_controller, scipy_cost, scipy_optimum

pytestmark = pytest.mark.slow

SHAPE = 6, 1, 2, 6


@pytest.fixture(scope="module")
def cases():
    known = [
        (Problem(A, B, C, np.eye(6), np.eye(1), np.eye(6), np.eye(2)), tuple(k), cost, best)
        for A, B, C, *k, cost, best in HIDDEN_STATES
    ]
    return known + [draw(family, seed, SHAPE) for family in FAMILIES for seed in range(60)]


def test_verdicts_gaps_and_solutions(cases):
    found = measure(cases)
    assert found["suboptimal"][:4].all() and 0.3 < found.pop("suboptimal").mean() < 0.9
    faults = {name: np.flatnonzero(a).tolist() for name, a in found.items() if a.dtype == bool}
    assert len(faults) == 6 and not any(faults.values()), faults
    assert found["worst gap error"][:4].max() < 1e-8


def test_the_two_references_agree(cases):
    for problem, k, cost, _ in cases[::100]:
        assert precise_cost(problem, k) == pytest.approx(cost, rel=1e-10)
    assert precise_cost(problem, (-k[0], 0 * k[1], k[2])) == np.inf


def test_the_youla_step_saves_most_of_the_gap(cases):
    plants, starts, cost, best = batch(cases)
    excess, large = (
        np.asarray(jax.vmap(lj.certify)(plants, starts).excess_cost),
        cost > 1.001 * best,
    )
    assert (excess > 0.5 * (cost - best))[large].all()


def test_float32_gives_no_false_verdict(cases):
    # A companion form's weights can overflow float32.
    plants, starts, cost, best = batch([case for case in cases if abs(case[0].A).max() < 1e9])
    single = jax.tree.map(lambda M: np.asarray(M, np.float32), (plants, starts))
    found, share = jax.tree.map(np.asarray, jax.vmap(lj.certify)(*single)), 1 - best / cost
    assert (found.status == lj.Status.OK).mean() > 0.97
    assert share[found.optimal].max() < 1e-4 * 1.01
    assert share[(found.status == lj.Status.OK) & ~found.optimal].min() > 1e-4 * 0.99


def test_the_reduced_problem_reaches_the_optimum(cases):
    def step(plant, k):
        problem = lj.YoulaProblem(plant, k, reduced=True)
        slope, inverse = problem.gradient(problem.zero()).coefficients, problem.preconditioner()
        best, _ = jax.scipy.sparse.linalg.cg(
            lambda c: problem.gradient(lj.YoulaParameter(c)).coefficients - slope,
            -slope,
            M=lambda c: inverse.update(lj.YoulaParameter(c), None)[0].coefficients,
            tol=1e-4,
            maxiter=15,
        )
        return problem.cost(lj.YoulaParameter(best)), problem.controller(lj.YoulaParameter(best))

    plants, starts, cost, best = batch(cases)
    reached, k = jax.tree.map(np.asarray, jax.jit(jax.vmap(step))(plants, starts))
    saved = ((cost - reached) / np.maximum(cost - best, 1e-300))[cost > best * (1 + 1e-6)]
    assert saved.min() > 0.5 and saved.max() < 1.001
    for i in range(4):
        assert lj.cost(*item((plants, k), i)) == pytest.approx(reached[i], 1e-8)


def test_diagnose_proves_nothing_false(cases):
    plants, starts, cost, best = batch(cases)
    found = jax.tree.map(np.asarray, jax.vmap(lj.diagnose)(plants, starts))
    claimed = found.gramian_lemma | found.rank_corollary | (found.kind == lj.Stationarity.OPTIMAL)
    assert found.rank_corollary.any() and (cost < best * (1 + 1.01e-8))[claimed].all()
    assert (found.kind[:4] == lj.Stationarity.NOT_STATIONARY).all()
    idle = ~np.any(np.asarray(starts.B), (1, 2)) & ~np.any(np.asarray(starts.C), (1, 2))
    assert idle.any() and (found.kind[idle] != lj.Stationarity.NOT_STATIONARY).all()


def test_reduction_loses_nothing_to_states_that_hardly_matter():
    """Each start has two such states, or weak ones, beyond the plant's six."""
    families = "sparse", "non-minimal", "decoupled"
    plants, starts, cost, _ = batch(
        [draw(family, seed, (6, 2, 2, 8)) for family in families for seed in range(40)]
    )
    kept = lj.cost(plants, lj.reduce_controller(plants, starts, 8, throw=False))
    np.testing.assert_allclose(kept, cost, rtol=1e-7)


@pytest.mark.parametrize("case", HIDDEN_STATES)
def test_a_minimal_realization_keeps_the_cost(case):
    plant, k = lj.Plant(*case[:3]), lj.Controller(*case[3:6])
    smaller = lj.minimal_realization(plant, k)
    assert smaller.order < 6 and scipy_cost(plant, smaller) == pytest.approx(case[6], rel=1e-9)


def test_a_small_gap_keeps_its_digits():
    """A change dC in the optimum's C costs dC H dC', to first order, for the estimate's H."""
    plant, k = doyle(), scipy_controller(doyle())
    H = scipy.linalg.solve_continuous_lyapunov(plant.A + plant.B @ k.C, -k.B @ k.B.T)
    change = np.array([[1e-9, 0]])
    moved = lj.Controller(k.A + plant.B @ change, k.B, k.C + change)
    assert lj.certify(plant, moved).gap == pytest.approx(1e-18 * H[0, 0], rel=1e-4, abs=0)


def test_no_verdict_where_the_optimum_is_not_attained():
    plant = lj.Plant([[0, 1], [-1, 0]], [0, 1], [1, 0], Q=0)
    k = scipy_controller(plant.replace(Q=1))
    found = lj.certify(plant, k)
    assert found.status == lj.Status.NO_OPTIMUM and not found.optimal and np.isnan(found.gap)
    assert 0 < found.excess_cost < found.cost
    solution = lj.solve(plant, k, throw=False)
    assert solution.status == lj.Status.NO_OPTIMUM and solution.cost < 0.01 * found.cost
    assert lj.solve(plant, method="riccati", throw=False).status == lj.Status.NO_OPTIMUM


def test_solve_reaches_an_infimum_that_no_controller_attains():
    """The cost does not weigh an integrator, so only the other state's Riccati equation counts."""
    rng = np.random.default_rng(0)
    pole, b, c = np.vstack([[-1, 1, 1], rng.uniform([-2, 0.5, 0.5], [-0.3, 2, 2], (99, 3))]).T
    plants = [
        lj.Plant(np.diag([0, p]), [x, 1], [y, 1], Q=[0, 1])
        for p, x, y in zip(pole, b, c, strict=True)
    ]
    starts = [scipy_controller(plant.replace(Q=1)) for plant in plants]
    starts[0] = lj.Controller(np.diag([-3.0, -1]), [1, 0], [-1, 0])
    found, P = lj.solve(stack(*plants), stack(*starts)), pole + np.hypot(pole, 1)
    H = [scipy.linalg.solve_continuous_are(p.A, p.C.T, np.eye(2), 1)[1, 1] for p in plants]
    np.testing.assert_allclose(found.cost, P + P * P * np.array(H), rtol=1e-8)
    assert found.certificate.optimal.all() and found.cost[0] == pytest.approx(0.495219285683, 1e-8)


def test_no_verdict_where_round_off_is_larger_than_rtol():
    plant = doyle()
    found = lj.certify(plant, scipy_controller(plant), rtol=1e-17)
    assert found.status == lj.Status.ILL_CONDITIONED and not found.optimal and np.isnan(found.gap)
    k = scipy_controller(plant, 100)
    far = lj.certify(plant, k, rtol=1e-17)
    assert far.ok and far.gap == pytest.approx(scipy_cost(plant, k) - scipy_optimum(plant), 1e-10)
