"""The Youla problem, Algorithm 1, and Optax on both."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import lqgjax as lj

from .problems import (
    EXAMPLE_1_OPTIMUM,
    assert_close,
    doyle,
    example_1,
    example_start,
    random_plant,
    scipy_controller,
    scipy_cost,
)

# fmt: off
EXAMPLE_1_COSTS = {
    0: [
        1.6666666666666665, 1.6664997579252683, 1.6664194423046657, 1.6663682665817383,
        1.6663343494555631, 1.6663113324170826, 1.6662954224703082, 1.666284258736823,
        1.66627632684005, 1.666270631457906, 1.6662665050061585, 1.6662634919861135,
        1.666261277039878, 1.6662596390816382, 1.6662584214265963,
    ],
    0.01: [
        1.666666727044114, 1.6664984200674196, 1.6664186009622621, 1.6663677405428776,
        1.666334010314808, 1.6663111074602746, 1.6662952697453575, 1.6662841530875174,
        1.6662762526299606, 1.6662705786683132, 1.6662664670540237, 1.6662634644543572,
        1.6662612569122868, 1.6662596242678092, 1.6662584104592986,
    ],
}
# fmt: on


def random_parameter(problem, seed, **options):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: 0.2 * rng.normal(size=a.shape), problem.zero(**options))


@pytest.mark.parametrize("gain", EXAMPLE_1_COSTS)
@pytest.mark.parametrize("basis", [None, lj.Laguerre(16)], ids=["PoleResidue", "Laguerre"])
def test_example_1(gain, basis):
    run = lj.youla_descent(example_1(), example_start(gain), steps=14, step_size=0.1, basis=basis)
    assert run.ok
    assert_close(run.costs, EXAMPLE_1_COSTS[gain], 1e-12)
    assert scipy_cost(example_1(), run.controller) == pytest.approx(float(run.cost), rel=1e-12)


@pytest.mark.parametrize("gain", EXAMPLE_1_COSTS)
def test_example_1_in_exact_state_space(gain):
    run = lj.exact_youla_descent(example_1(), example_start(gain), 14, 0.1)
    assert_close(run.costs, EXAMPLE_1_COSTS[gain], 1e-11)
    assert scipy_cost(example_1(), run.controller) == pytest.approx(EXAMPLE_1_COSTS[gain][-1])


@pytest.mark.slow
def test_the_fixed_size_path_follows_the_exact_one_on_a_general_plant():
    plant = random_plant(2)
    k0 = scipy_controller(plant, 100)
    fixed = lj.youla_descent(plant, k0, 3)
    exact = lj.exact_youla_descent(plant, k0, 3, float(fixed.step_size), rtol=0)
    assert list(exact.orders) == [0, 12, 36, 84]
    assert_close(fixed.costs, exact.costs, 1e-9)
    assert_close(fixed.problem.transfer(fixed.parameter)(1j), exact.parameter(1j), 1e-4)
    assert lj.cost(plant, exact.controller) == pytest.approx(float(exact.costs[-1]), rel=1e-9)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("stable", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_cost_and_the_closed_form_gradient(seed, stable, reduced):
    plant = random_plant(seed, stable=stable)
    problem = lj.YoulaProblem(plant, scipy_controller(plant, 100), reduced=reduced)
    Q = random_parameter(problem, seed)
    assert problem.cost(Q) == pytest.approx(scipy_cost(plant, problem.controller(Q)), rel=1e-9)
    assert_close(eqx.filter_grad(problem.cost)(Q), problem.gradient(Q), 1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_the_smoothness_bounds_the_hessian_and_the_default_step_descends(seed):
    plant = random_plant(seed, stable=seed % 2)
    run = lj.youla_descent(plant, scipy_controller(plant, 100), 3)
    assert (np.diff(run.costs) < 0).all()
    problem, Q = run.problem, random_parameter(run.problem, seed)
    at_zero = problem.gradient(problem.zero())
    for _ in range(30):
        Q = optax.tree.sub(problem.gradient(optax.tree.scale(1 / optax.tree.norm(Q), Q)), at_zero)
    assert optax.tree.norm(Q) <= problem.smoothness() <= 8 * optax.tree.norm(Q)


def test_divergence_is_a_status_and_a_bad_start_an_error():
    for descent in (lj.youla_descent, lj.exact_youla_descent):
        run = descent(example_1(), example_start(1), 14, 0.1)
        assert run.status == lj.Status.DIVERGED
        assert not np.isnan(run.costs).any()
        with pytest.raises(lj.SolverError, match="does not stabilize"):
            descent(doyle(), example_start(0), 14, 0.1)
    assert lj.youla_descent(example_1(), example_start(0), 14, 1e200).cost == np.inf


@pytest.mark.slow
def test_ten_thousand_steps_take_constant_memory_and_meet_the_theorems_bound():
    plant, k0 = example_1(), example_start(0)

    def compiled(steps):
        return jax.jit(lambda p: lj.youla_descent(p, k0, steps)).lower(plant).compile()

    long = compiled(10_000)
    grown = (
        long.memory_analysis().temp_size_in_bytes
        - compiled(14).memory_analysis().temp_size_in_bytes
    )
    assert grown <= 2 * 8 * 10_000  # The costs, and nothing else.

    # J_k - J(Q) <= |Q|^2 L / (2 k) for every Q, at the rate 1 / L. Take Q to be the optimum: the
    # change of controller K* - K0, as a parameter by the paper's lemma.
    run, best = long(plant), scipy_controller(plant)
    dK = np.block([[np.zeros((1, 1)), best.C - k0.C], [best.B - k0.B, best.A - k0.A]])
    M22 = lj.close_loop(plant, best).M22
    dynamic = lj.StateSpace(M22.A, M22.B @ dK, dK @ M22.C).h2_norm()
    bound = (dynamic**2 + np.vdot(dK, dK)) * run.problem.smoothness() / 2
    gaps = np.asarray(run.costs) - EXAMPLE_1_OPTIMUM
    assert (gaps[1:] * np.arange(1, 10_001) <= bound).all()
    assert (np.diff(gaps) <= 1e-15).all()
    assert gaps[-1] < 1e-10


def test_the_one_over_k_bound_where_it_is_nearly_tight():
    run = lj.youla_descent(example_1(), example_start(1), 2000)
    steps, costs = np.arange(1, 2001), np.asarray(run.costs)
    bound = float(optax.tree.norm(run.parameter) ** 2 * run.problem.smoothness()) / (2 * steps)
    assert 0.02 < ((costs[1:] - costs[-1]) / bound).max() <= 1


@pytest.mark.slow
def test_a_minimal_realization_on_request():
    run = lj.youla_descent(example_1(), example_start(0), 14, 0.1, minimal=True)
    assert run.controller.order < 20
    assert scipy_cost(example_1(), run.controller) == pytest.approx(float(run.cost), rel=1e-10)


def test_sgd_at_half_the_step_is_algorithm_1_and_a_run_resumes():
    plant, k0 = example_1(), example_start(0)
    assert_close(
        lj.youla_descent(plant, k0, optimizer=optax.sgd(0.05)).costs, EXAMPLE_1_COSTS[0], 1e-14
    )
    first = lj.youla_descent(plant, k0, 14, 0.1)
    second = lj.youla_descent(plant, k0, 14, 0.1, parameter=first.parameter)
    assert second.costs[0] == pytest.approx(float(first.cost), rel=1e-15)
    assert second.cost < first.cost


def test_an_optimizer_with_a_line_search():
    run = lj.youla_descent(
        doyle(), scipy_controller(doyle(), 100), 100, optimizer=optax.lbfgs(), reduced=True
    )
    assert run.ok
    assert scipy_cost(doyle(), run.controller) == pytest.approx(750, rel=1e-6)


@jax.numpy_dtype_promotion("standard")  # Optax's own step counts need it.
def train(problem, optimizer, Q, steps):
    @jax.jit
    def step(Q, state):
        updates, state = optimizer.update(jax.grad(problem.cost)(Q), state, Q)
        return optax.apply_updates(Q, updates), state

    state = optimizer.init(Q)
    for _ in range(steps):
        Q, state = step(Q, state)
    return Q


def test_the_preconditioner_chains_on_the_papers_full_parameter():
    problem = lj.YoulaProblem(doyle(), scipy_controller(doyle(), 100))
    Q = train(problem, optax.chain(problem.preconditioner(), optax.sgd(0.3)), problem.zero(), 300)
    assert scipy_cost(doyle(), problem.controller(Q)) == pytest.approx(750, rel=1e-6)


def test_weight_decay_moves_neither_the_poles_nor_the_masked_block():
    plant = doyle()
    problem = lj.YoulaProblem(plant, scipy_controller(plant, 100))
    Q = train(problem, optax.adamw(0.3, weight_decay=0.5), random_parameter(problem, 0), 20)
    transfer = problem.transfer(Q)
    assert transfer.D[0, 0] == 0
    assert eqx.tree_equal(transfer.basis, problem.basis)
    assert np.isfinite(scipy_cost(plant, problem.controller(Q)))


def test_trained_poles_stay_stable_and_beat_fixed_ones():
    plant, k0, options = (
        example_1(),
        example_start(0),
        {"basis": lj.Laguerre(2, 30.0), "reduced": True},
    )
    run = lj.youla_descent(plant, k0, 300, optimizer=optax.adam(0.05), train_poles=True, **options)
    assert 0 < run.problem.transfer(run.parameter).basis.pole < 30
    assert scipy_cost(plant, run.controller) == pytest.approx(float(run.cost), rel=1e-12)
    fixed = lj.youla_descent(plant, k0, 300, **options)
    assert 5 / 3 - run.cost > 1.2 * (5 / 3 - fixed.cost) > 0


@pytest.mark.slow
def test_the_cost_has_exact_derivatives_in_the_plant_and_the_poles():
    plant, basis = random_plant(0, 2, 1, 1, stable=True), lj.PoleResidue([-1 + 1j, -1 - 1j])
    k0 = lj.Controller(-1, 0.1, 0.1)  # The loop has an odd order.
    Q = random_parameter(lj.YoulaProblem(plant, k0, basis), 0, train_poles=True)

    def by_quadrature(plant, Q):
        return lj.YoulaProblem(plant, k0, basis).cost(Q)

    def by_lyapunov(plant, Q):
        return lj.cost(plant, lj.YoulaProblem(plant, k0, basis).controller(Q))

    ours, expected = (jax.jit(jax.grad(f, (0, 1)))(plant, Q) for f in (by_quadrature, by_lyapunov))
    for a, b in zip(ours, expected, strict=True):
        assert_close(a, b, 1e-9)
