"""Each quick route gives what the plain one does, and is really taken."""

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj
from benchmarks.inputs import plants as gaussian_plants
from lqgjax.base.trees import item, stack, with_fields
from lqgjax.linalg.arithmetic.pivoting import pivoted_inverse
from lqgjax.linalg.conjugate_gradient import maximize
from lqgjax.linalg.eigen.shifted import shifted_solve
from lqgjax.run.fallback import only_if
from lqgjax.transfer.quadrature import _angle
from lqgjax.youla import certificate, recurrence, solve

from .discrete_problems import discrete_plant, scipy_discrete_controller
from .exact import exact_cost
from .problems import (
    assert_close,
    doyle,
    random_plant,
    scipy_controller,
    scipy_cost,
    scipy_optimum,
    slow,
    standard_start,
)
from .units import in_other_units


@pytest.fixture(scope="module")
def cases():
    """With feedthrough, cross terms and fewer inputs than outputs."""
    plants = [random_plant(seed, 3, 1, 2, stable=seed % 2) for seed in range(100)]
    return plants, [scipy_controller(plant, 1.3) for plant in plants]


@pytest.fixture
def quick_alone(monkeypatch):
    """What the quick route hands over keeps the status with which it did so."""
    for module in certificate, solve:
        monkeypatch.setattr(module, "or_else", lambda found, *_, **__: found)


@pytest.mark.slow
def test_an_observers_cost_is_right_in_any_units(cases):
    rng, best = np.random.default_rng(0), np.array(list(map(scipy_optimum, cases[0])))
    plants, _, factors = zip(
        *(in_other_units(*case, rng) for case in zip(*cases, strict=True)), strict=True
    )
    plants = stack(*plants)
    optimal = lj.cost(plants, lj.riccati_controller(plants), safeguards=False, throw=False)
    found = np.isfinite(optimal)
    assert found.mean() > 0.95
    np.testing.assert_allclose((optimal / np.array(factors))[found], best[found], rtol=1e-8)


def of_kind(kind):
    """Plants as in `cases`, SciPy's design, an independent cost, and the options."""
    if kind == "continuous":
        plants = [random_plant(seed, 3, 1, 2, stable=seed % 2) for seed in range(100)]
        return plants, scipy_controller, scipy_cost, {}
    radii, direct = np.linspace(0.5, 1.3, 100), kind == "direct"
    plants = [discrete_plant(seed, radius=radius, m=1) for seed, radius in enumerate(radii)]

    def design(plant, detune=1):
        return scipy_discrete_controller(plant, direct, detune)

    return plants, design, exact_cost, {"feedthrough": direct}


KINDS = "continuous", slow("direct"), slow("delayed")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("detune", [1, 1.0003, 1.3])
def test_the_observer_route_alone_certifies(quick_alone, kind, detune):
    plants, design, true_cost, options = of_kind(kind)
    controllers = [design(plant, detune) for plant in plants]
    cost = np.array(list(map(true_cost, plants, controllers)))
    gap = cost - [true_cost(plant, design(plant)) for plant in plants]
    found = jax.device_get(lj.certify(stack(*plants), stack(*controllers), **options))
    ok = found.status == 0
    assert ok.mean() > 0.9
    np.testing.assert_allclose(found.cost[ok], cost[ok], rtol=1e-9)
    assert (abs(found.gap - gap) <= 1e-6 * gap + 1e-10 * cost)[ok].all()
    assert (found.optimal == (gap <= 1e-8 * cost))[ok].all()
    assert (found.excess_cost >= 0.9 * found.gap - 1e-20 * cost)[ok].all()
    if detune > 1.1:
        whole = lj.close_loop(stack(*plants), stack(*controllers)).S0
        if kind == "delayed":  # A direct gain from y to u is then no direction to move in.
            whole = with_fields(whole, D=whole.D.at[:, :1, :2].set(0))
        for i in np.flatnonzero(ok):
            assert_close(item(found.S0, i), item(whole, i), 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_observer_rounds_alone_end_at_round_off(quick_alone, kind):
    plants, design, true_cost, options = of_kind(kind)
    starts = [design(plant, 100) for plant in plants]
    for i, plant in enumerate(plants):
        poles = np.linalg.eigvals(plant.A)
        if i % 2 and (poles.real.max() < 0 if plant.dt is None else abs(poles).max() < 1):
            idle = -np.eye(3) if plant.dt is None else np.eye(3) / 2
            starts[i] = with_fields(jax.tree.map(np.zeros_like, starts[i]), A=idle)
    found = jax.device_get(lj.solve(stack(*plants), stack(*starts), throw=False, **options))
    ok = found.status == 0
    assert ok.mean() > 0.95 and found.rounds[ok].max() <= 3 and not found.used_riccati.any()
    first, shares = np.array(list(map(true_cost, plants, starts))), []
    np.testing.assert_allclose(found.costs[ok, 0], first[ok], rtol=1e-8)
    for i in np.flatnonzero(ok):
        assert_close(item(found.controller, i), design(plants[i]), 1e-9)
        best = true_cost(plants[i], design(plants[i]))
        shares.append((found.youla_costs[i, 0] - best) / (first[i] - best))
    # The Youla step, and not the polish, goes nearly all the way.
    assert np.median(shares) < 1e-3 and min(shares) > -1e-8


def test_a_controller_that_is_only_near_an_observer_is_judged_as_it_is():
    plant, k = doyle(), scipy_controller(doyle(), 100)
    moved = lj.Controller(k.A * (1 + 1e-11), k.B, k.C)
    change = scipy_cost(plant, lj.Controller(k.A * (1 + 1e-6), k.B, k.C)) - scipy_cost(plant, k)
    assert lj.cost(plant, moved) - lj.cost(plant, k) == pytest.approx(1e-5 * change, rel=0.05)


@pytest.mark.slow
def test_high_gains_keep_the_digits_of_the_cost():
    """The references are from 60-digit arithmetic. A plain trace is wrong in the ninth digit."""
    plant = item(lj.random_plants(7, 1, 3, 1, 2, start=395), 0)
    solution = lj.solve(plant, method="riccati")
    assert solution.ok and solution.cost == pytest.approx(54687086305.733, rel=5e-9)


@pytest.mark.slow
def test_certify_accepts_an_observer_whose_whole_loop_is_beyond_the_precision():
    n = 21
    chain = lj.Plant(np.eye(n, k=1), np.eye(n)[-1], np.eye(n)[0])
    # From 80-digit arithmetic.
    found = lj.certify(chain, lj.riccati_controller(chain))
    assert found.optimal and found.cost == pytest.approx(2.762606459139e19, rel=1e-11)


@pytest.mark.quick
def test_rounds_are_reported_as_they_end():
    lines = []
    solution = lj.solve(doyle(), progress=lines.append)
    jax.effects_barrier()
    assert len(lines) == solution.rounds + 1 and lines[-1].startswith(
        f"Round {solution.rounds}: cost 750"
    )


@pytest.mark.parametrize(("sizes", "reduced"), [((3, 2, 2), False), ((3, 1, 1), True)])
@pytest.mark.slow
def test_the_recurrence_takes_the_steps_of_gradient_descent(sizes, reduced):
    plants = [random_plant(seed, *sizes, stable=seed % 2) for seed in range(20)]

    @jax.jit
    @jax.vmap
    def both(plant, k):
        run = lj.youla_descent(plant, k, 300, reduced=reduced)
        assert recurrence.is_quicker(run.problem, 300)

        def step(Q, _):
            change = jax.tree.map(lambda g: -run.step_size / 2 * g, run.problem.gradient(Q))
            return optax.apply_updates(Q, change), run.problem.cost(Q)

        return (run.parameter, run.costs[:-1]), jax.lax.scan(step, run.problem.zero(), length=300)

    quick, plain = both(stack(*plants), stack(*map(standard_start, plants)))
    np.testing.assert_allclose(quick[1], plain[1], rtol=1e-12)
    for i in range(20):
        assert_close(item(quick[0], i), item(plain[0], i), 1e-9)


@pytest.mark.slow
def test_float32_settles_without_drift():
    batch = gaussian_plants(50, 3, 1, "float32", stable=True)
    idle = lj.Controller(*(np.float32(M) for M in (-1, 0, 0)))
    assert lj.youla_descent(batch, idle, 20_000).ok.all()


@pytest.mark.parametrize("kind", [float, complex])
def test_the_pivoted_inverse(kind):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 6, 6)) + (1j * rng.normal(size=(200, 6, 6)) if kind is complex else 0)
    A *= (1 - np.eye(6)) * 10 ** rng.uniform(-150, 150, (200, 1, 1))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        X = np.asarray(jax.jit(pivoted_inverse)(np.moveaxis(A, 0, 2))).transpose(2, 0, 1)
    assert abs(X @ A - np.eye(6)).max() < 1e-11


@pytest.mark.parametrize("n", [20, 53])
def test_a_shifted_solve_in_several_parts(n):
    rng, w = np.random.default_rng(0), np.linspace(0, 9, 701)
    H, B = np.triu(rng.normal(size=(n, n)), -1) * 20 / n, rng.normal(size=(n, 5, len(w)))
    with jax.numpy_rank_promotion("allow"):
        X = jax.jit(shifted_solve)(H, 1 + 1j * w, B * (1 - 1j))
    expected = np.linalg.solve(
        (1 + 1j * w)[:, None, None] * np.eye(n) - H, np.moveaxis(B * (1 - 1j), 2, 0)
    )
    assert_close(np.moveaxis(np.asarray(X), 2, 0), expected, 1e-11)


@pytest.mark.quick
def test_only_the_items_that_need_it_get_the_functions_result():
    def one(needed, x):
        return only_if(needed, lambda x: (2 * x, x[0] > 0), x, otherwise=(-x, x[1] > 0), width=4)

    rng, run = np.random.default_rng(0), jax.jit(jax.vmap(one))
    x = rng.normal(size=(11, 3))
    for count in [*range(12)] * 5:
        needed = rng.permutation(11) < count
        found, flags = run(needed, x)
        np.testing.assert_array_equal(found, np.where(needed[:, None], 2 * x, -x))
        np.testing.assert_array_equal(flags, np.where(needed, x[:, 0], x[:, 1]) > 0)


def test_conjugate_gradients_reach_the_maximum_unless_no_step_is_wanted():
    rng = np.random.default_rng(0)
    M, b = rng.normal(size=(6, 6)), rng.normal(size=6)
    H = M @ M.T + np.eye(6)
    run = jax.vmap(lambda negligible: maximize(lambda x: H @ x, lambda x: x, b, negligible))
    x, value = run(np.array([0, np.inf]))
    np.testing.assert_allclose(value[0], b @ np.linalg.solve(H, b), rtol=1e-7)
    np.testing.assert_allclose(2 * b @ x[0] - x[0] @ H @ x[0], value[0], rtol=1e-12)
    assert value[1] == 0 and not x[1].any()


def test_the_angle_is_arctan2():
    x = np.r_[
        0, np.geomspace(1e-20, 1e20, 999), -np.geomspace(1e-20, 1e20, 999), np.linspace(-3, 3, 999)
    ]
    with jax.numpy_dtype_promotion("standard"):
        found = jax.jit(_angle)(np.ones_like(x), x)
    np.testing.assert_allclose(found, np.arctan2(1, x), rtol=1e-15)
