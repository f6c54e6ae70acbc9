"""The engine in discrete time, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import lqgjax as lj

from .discrete_problems import (
    discrete_loop,
    discrete_plant,
    published_discrete,
    scipy_discrete_controller,
    scipy_discrete_cost,
    scipy_discrete_optimum,
)
from .problems import assert_close, example_1, needs_shared, slow

both_kinds = pytest.mark.parametrize("feedthrough", [True, False])


@pytest.mark.parametrize("feedthrough", [True, slow(False)])
def test_the_optimum_its_certificate_and_solve(feedthrough):
    """The sample time differs from plant to plant, and the same programs serve them all."""
    options = {"feedthrough": feedthrough}
    for seed in range(30):
        plant = discrete_plant(seed, dt=10.0 ** (seed % 7 - 4), radius=0.3 + seed / 15)
        best, k = (scipy_discrete_controller(plant, feedthrough, detune) for detune in (1, 100))
        least, start = scipy_discrete_cost(plant, best), scipy_discrete_cost(plant, k)
        assert_close(lj.riccati_controller(plant, **options), best, 1e-9)
        assert_close(lj.optimal_cost(plant, **options), least, 1e-9)
        assert_close(lj.cost(plant, k), start, 1e-9)

        assert lj.certify(plant, best, **options).optimal
        verdict = lj.certify(plant, k, **options)
        assert verdict.ok and not verdict.optimal
        assert_close(verdict.gap, start - least, 1e-7)
        assert 0.9 * verdict.gap <= verdict.excess_cost <= verdict.gap

        found = lj.solve(plant, k, **options).controller
        assert found.dt == plant.dt and bool(found.D.any()) == feedthrough
        assert_close(scipy_discrete_cost(plant, found), least, 2e-8)


@pytest.mark.slow
def test_a_controller_that_waits_is_optimal_only_among_those_that_wait():
    plant = discrete_plant(0)
    waiting = scipy_discrete_controller(plant, feedthrough=False)
    saving = scipy_discrete_optimum(plant, False) - scipy_discrete_optimum(plant)
    assert_close(lj.certify(plant, waiting).gap, saving, 1e-9)
    assert abs(lj.certify(plant, waiting, feedthrough=False).S0(0.6 + 0.8j)).max() < 1e-9
    with pytest.raises(lj.InputError, match="feedthrough=False allows no D"):
        lj.certify(plant, scipy_discrete_controller(plant), feedthrough=False)


@needs_shared
@pytest.mark.slow
def test_published_plants():
    """Idle states, inputs and outputs give them one shape, and add a known cost of zero."""
    data, sizes = published_discrete(), (9, 4, 5)

    def padded(M, rows, columns):
        return np.pad(
            M, [(0, size - had) for size, had in zip((rows, columns), np.shape(M), strict=True)]
        )

    def plant(d):
        (n, m, r), own = sizes, np.diag(1.0 * (np.arange(9) < len(d["A"])))
        A, B, C = padded(d["A"], n, n), padded(d["B"], n, m), padded(d["C"], r, n)
        return lj.Plant(A, B, C, Q=own, W=own, dt=d["dt"])

    assert len(data) == 11
    for d in data:
        p = plant(d)
        assert_close(
            lj.solve(p, scipy_discrete_controller(p, detune=100)).cost, d["optimal_cost"], 1e-8
        )
        waiting = lj.optimal_cost(p, feedthrough=False)
        assert_close(waiting, d["optimal_cost_without_feedthrough"], 1e-8)


@both_kinds
@pytest.mark.slow
def test_closed_form_gradients_equal_autodiff(feedthrough):
    plant = discrete_plant(1)
    k = scipy_discrete_controller(plant, feedthrough, detune=100)
    gradient = lj.cost_gradient(plant, k)
    assert jax.tree.structure(gradient) == jax.tree.structure(k)
    assert len(jax.tree.leaves(k)) == 3 + feedthrough
    assert_close(gradient, jax.grad(lj.cost, 1)(plant, k), 1e-11)

    problem, rng = lj.YoulaProblem(plant, k, feedthrough=feedthrough), np.random.default_rng(0)
    Q = jax.tree.map(lambda M: 0.02 * rng.normal(size=M.shape), problem.zero())
    assert_close(problem.gradient(Q), jax.grad(problem.cost)(Q), 1e-11)
    moved = problem.controller(Q)
    assert bool(moved.D.any()) == feedthrough
    assert_close(problem.cost(Q), scipy_discrete_cost(plant, moved), 1e-10)

    w, maps = np.array([0.3, 9, 10 * np.pi]), lj.robust.loop_maps(plant, moved)
    for name, values in lj.robust.youla_maps(problem, Q, w).items():
        assert_close(values, maps[name](np.exp(0.1j * w)), 1e-9)
    points, transfer = np.array([-1, 0.6 + 0.8j, 2]), problem.transfer(Q)
    assert_close(transfer(points), transfer.to_state_space()(points), 1e-10)


@pytest.mark.slow
def test_algorithm_1_leaves_a_saddle_where_policy_gradient_stays():
    plant = lj.discretize(example_1(), 0.5)
    saddle = lj.Controller(0.7 * np.eye(2), [0, 0], [0, 0], dt=0.5)
    start, best = scipy_discrete_cost(plant, saddle), scipy_discrete_optimum(plant, False)
    assert start > best * (1 + 1e-5)
    assert_close(lj.policy_gradient(plant, saddle).costs, np.full(15, start), 1e-13)
    run = lj.youla_descent(plant, saddle, 400, feedthrough=False)
    assert (np.diff(run.costs) <= 1e-14).all() and run.cost - best < 0.01 * (start - best)
    assert_close(scipy_discrete_cost(plant, run.controller), run.cost, 1e-11)

    bend = lj.negative_curvature(plant, saddle)
    near = jax.tree.map(lambda M, dM: M + 1e-3 * dM, bend.controller, bend.direction)
    assert bend.curvature < 0
    assert_close(scipy_discrete_cost(plant, near) - start, 1e-6 * bend.curvature / 2, 1e-3)


@pytest.mark.slow
def test_optax_reaches_the_optimum_and_reduction_keeps_it():
    plant = discrete_plant(3)
    start = scipy_discrete_controller(plant, detune=100)
    run = lj.youla_descent(plant, start, 1000, optimizer=optax.adam(0.01), whitened=True)
    reduced = lj.reduce_controller(plant, run.controller, 3)
    assert_close(scipy_discrete_cost(plant, reduced), scipy_discrete_optimum(plant), 1e-9)


@pytest.mark.slow
def test_state_feedback():
    plant = discrete_plant(4)
    A, B, Q, R, N = (np.asarray(getattr(plant, name)) for name in "ABQRN")
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    best = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    assert_close(lj.lqr.cost(plant, best), np.vdot(P, plant.W), 1e-12)
    assert abs(lj.lqr.optimality_condition(plant, best)(1j)).max() < 1e-10
    K = best + 0.02
    assert_close(lj.lqr.cost_gradient(plant, K), jax.grad(lj.lqr.cost, 1)(plant, K), 1e-11)


def sensitivity(plant, k, count=20001):
    """On the upper half of the unit circle."""
    (step, _, y), size = discrete_loop(plant, k), plant.states + k.order
    z, v = np.exp(1j * np.linspace(0, np.pi, count))[:, None, None], slice(-plant.outputs, None)
    return y[:, :size] @ np.linalg.solve(z * np.eye(size) - step[:, :size], step[:, v]) + y[:, v]


def test_margins_poles_and_variances():
    for seed in range(10):
        plant = discrete_plant(seed)
        k = scipy_discrete_controller(plant)
        S = sensitivity(plant, k)
        gains, peak = (
            np.linalg.norm(S, 2, axis=(1, 2)),
            lj.robust.peak_gains(plant, k)["sensitivity"],
        )
        assert_close(peak.gain, gains.max(), 1e-5)
        assert abs(peak.frequency * plant.dt - np.pi * gains.argmax() / 20000) < 1e-2
        disk = np.linalg.norm(S - np.eye(2) / 2, 2, axis=(1, 2)).max()
        assert_close(lj.robust.disk_margin(plant, k).size, 1 / disk, 1e-5)
        radius = abs(np.linalg.eigvals(discrete_loop(plant, k)[0][:, :6])).max()
        assert_close(abs(lj.robust.closed_loop_poles(plant, k)[0]), radius, 1e-9)
        on_u = plant.replace(Q=0, R=1, N=None)
        assert_close(lj.robust.variances(plant, k)[1].sum(), scipy_discrete_cost(on_u, k), 1e-10)


def test_norms_of_discrete_systems():
    lags = lj.StateSpace(np.reshape([-0.5, -1, 1, 2], (4, 1, 1)), 1, 1, 2, dt=0.5)
    first = jax.tree.map(lambda M: M[0], lags)
    assert_close(first.h2_norm() ** 2, 4 + 4 / 3, 1e-14)
    peaks = jax.vmap(lj.robust.peak_gain)(lags)
    assert_close(peaks.gain[0], 2 + 2 / 3, 1e-8)
    assert (peaks.gain[1:] == np.inf).all()


@pytest.mark.slow
def test_design_keeps_its_limits_up_to_the_nyquist_frequency():
    for seed in range(6):
        plant = discrete_plant(seed, radius=0.9)
        peak = np.linalg.norm(sensitivity(plant, scipy_discrete_controller(plant)), 2, (1, 2)).max()
        bound = (1 + peak) / 2
        result = lj.design(plant, max_sensitivity=lj.robust.template(bound, bound, 1, dt=0.1))
        reached = np.linalg.norm(sensitivity(plant, result.controller), 2, (1, 2)).max()
        assert result.ok and 0.97 * bound < reached <= bound
        assert_close(result.cost, scipy_discrete_cost(plant, result.controller), 1e-10)
    assert lj.plots.sensitivity(plant, result.controller).axes[0].lines[0].get_xdata().max() < 32
    with pytest.raises(lj.InputError, match="max_sensitivity is in continuous time"):
        lj.design(plant, max_sensitivity=lj.robust.template(1, 2, 3))


def test_a_simulation_is_the_controller_run_step_by_step():
    plant = discrete_plant(5)
    k = scipy_discrete_controller(plant)
    run = lj.estimate.simulate(plant, k, jax.random.key(0), steps=200_000)
    assert_close(run.costs.mean(), scipy_discrete_cost(plant, k), 0.02)
    assert_close(run.times[7], 0.7, 1e-15)
    # On its own the controller may be unstable, and so magnify round-off.
    assert_close(jax.lax.scan(k.step, jnp.zeros(3), run.y[:12])[1], run.u[:12], 1e-10)


def test_time_domains_do_not_mix():
    plant, continuous = discrete_plant(0), discrete_plant(0, dt=None)
    k = scipy_discrete_controller(plant)
    for p, other, cause in [
        (plant, lj.Controller(k.A, k.B, k.C), "in continuous time, and the plant is in discrete"),
        (continuous, k, r"dt = 0.1, and the plant is in continuous time.*discretize"),
        (plant.replace(dt=0.2), k, r"dt = 0.1, and .* dt = 0.2"),
        (continuous, lj.Controller(k.A, k.B, k.C, k.D), "D is not zero.*infinite"),
    ]:
        with pytest.raises(lj.InputError, match=cause):
            lj.cost(p, other)
    with pytest.raises(lj.InputError, match=r"dt = 0\.2"):
        jax.jit(lj.cost)(plant.replace(dt=0.2), k)
    costs = lj.cost(plant.replace(dt=np.array([0.1, 0.2])), k)
    assert np.isfinite(costs[0]) and costs[1] == np.inf
    with pytest.raises(lj.InputError, match="dt must be positive"):
        plant.replace(dt=-1)


def test_what_stays_continuous_refuses_by_name():
    plant = discrete_plant(0)
    k = scipy_discrete_controller(plant)
    for name, call in {
        "diagnose": lambda: lj.diagnose(plant, k),
        "exact_youla_descent": lambda: lj.exact_youla_descent(plant, k),
        "project": lambda: lj.project(lj.StateSpace(0.5, 1, 1, dt=1)),
        "ExactBox": lambda: lj.estimate.ExactBox(plant),
        "estimate.learn": lambda: lj.estimate.learn(
            lj.estimate.ExactBox(example_1()), k, band=(1, 9)
        ),
    }.items():
        with pytest.raises(lj.InputError, match=f"{name}.* only for continuous time"):
            call()


def test_continuous_systems_keep_their_leaves():
    plant, k = example_1(), lj.Controller(-np.eye(2), [0, 1], [0, -1])
    assert [len(jax.tree.leaves(system)) for system in (plant, k)] == [10, 3]
    assert (plant.dt, k.dt, k.D.tolist()) == (None, None, [[0]])
    assert lj.cost(plant, lj.Controller(k.A, k.B, k.C, D=0)) == lj.cost(plant, k)


@pytest.mark.slow
def test_the_engine_lowers_for_an_accelerator():
    def everything(plant, dt):
        sampled = lj.discretize(plant, dt)
        k = lj.solve(sampled).controller
        return lj.youla_descent(sampled, k).cost

    traced = jax.jit(jax.vmap(everything, (None, 0))).trace(example_1(), np.array([0.1, 0.2]))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not [word for word in ("callback", "lapack", "geev") if word in text]
