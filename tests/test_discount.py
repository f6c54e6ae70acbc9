"""The discounted cost, its derivatives, and the manual's recipe for training with it."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from benchmarks.training_recipe import manual_blocks
from lqgjax.base.trees import inner, item, stack

from .discrete_problems import discrete_plant
from .exact import exact_cost
from .problems import assert_close, doyle, random_plant, scipy_controller

COUNT = 100


def scipy_discounted_cost(p, k, discount):
    """From the loop's matrix with its poles moved, in either time domain."""
    n, size, r = p.states, p.states + k.order, p.outputs
    x, z, v = np.split(np.eye(size + r), [n, size])
    y = np.linalg.solve(np.eye(r) - p.D @ k.D, p.C @ x + p.D @ k.C @ z + v)
    u = k.C @ z + k.D @ y
    A, of_v = np.hsplit(np.vstack([p.A @ x + p.B @ u, k.A @ z + k.B @ y]), [size])
    noises = np.hstack([x[:, :size].T, of_v])
    W = noises @ np.block([[p.W, p.WV], [p.WV.T, p.V]]) @ noises.T
    if p.dt is None:
        A = A - discount / 2 * np.eye(size)
        Sigma, growth = scipy.linalg.solve_continuous_lyapunov(A, -W), np.linalg.eigvals(A).real
    else:
        A = A * np.exp(-discount * p.dt / 2)
        Sigma, growth = scipy.linalg.solve_discrete_lyapunov(A, W), abs(np.linalg.eigvals(A)) - 1
    signals = np.vstack([x, u])
    covariance = signals @ scipy.linalg.block_diag(Sigma, p.V) @ signals.T
    value = np.vdot(np.block([[p.Q, p.N], [p.N.T, p.R]]), covariance) + p.constant_cost
    return value if growth.max() < 0 else np.inf


@functools.cache
def loops(domain):
    """Controllers that are drawn at random, so that most loops are unstable, and discounts."""
    rng, discrete = np.random.default_rng(0), domain == "discrete"
    plants = [discrete_plant(seed) if discrete else random_plant(seed) for seed in range(COUNT)]
    (n, m), r, dt = plants[0].B.shape, plants[0].outputs, plants[0].dt
    A, B, C, D = (0.4 * rng.normal(size=(COUNT, *s)) for s in ((n, n), (n, r), (m, n), (m, r)))
    ks = lj.Controller(A, B, C, D / 4, dt=dt) if discrete else lj.Controller(A, B, C)
    discounts = rng.uniform(0, 2 / dt if discrete else 6, COUNT)
    return jax.tree.map(np.asarray, (stack(*plants), ks, discounts))


DOMAINS = ["continuous", pytest.param("discrete", marks=pytest.mark.slow)]


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_cost_is_that_of_the_loop_with_its_poles_moved(domain):
    plants, ks, discounts = problem = loops(domain)
    expected = np.array([scipy_discounted_cost(*item(problem, i)) for i in range(COUNT)])
    assert 20 < np.isfinite(expected).sum() < 95
    np.testing.assert_allclose(lj.cost(plants, ks, discount=discounts), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["continuous", "discrete"])
def test_first_and_second_derivatives_in_the_controller_and_the_discount(domain):
    problem = loops(domain)
    costs = [scipy_discounted_cost(*item(problem, i)) for i in range(COUNT)]
    plant, k, discount = item(problem, np.argmin(costs))
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda M: rng.normal(size=M.shape), k)

    def along(cost, t):
        moved = jax.tree.map(lambda M, dM: M + t * dM, k, direction)
        return cost(plant, moved, discount + t)

    def ours(t):
        return along(lambda p, k, d: lj.cost(p, k, discount=d, safeguards=False), t)

    down, here, up = (along(scipy_discounted_cost, t) for t in (-1e-4, 0, 1e-4))
    slope, bend = jax.jit(jax.value_and_grad(jax.grad(ours)))(0.0)
    assert slope == pytest.approx((up - down) / 2e-4, rel=1e-5)
    assert bend == pytest.approx((up - 2 * here + down) / 1e-8, rel=1e-4)

    fixed = (along(lambda p, k, _: scipy_discounted_cost(p, k, discount), t) for t in (1e-6, -1e-6))
    gradient = lj.cost_gradient(plant, k, discount=discount)
    assert inner(gradient, direction) == pytest.approx(np.subtract(*fixed) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_the_thorough_route_takes_the_discount_too():
    plant, k = doyle(), scipy_controller(doyle())
    T = np.array([[1, 1], [1, 1 + 1e-5]])
    k = lj.Controller(T @ k.A @ np.linalg.inv(T), T @ k.B, k.C @ np.linalg.inv(T))
    assert np.isnan(lj.cost(plant, k, discount=0.5, safeguards=False, throw=False))
    # These subtractions are exact.
    moved = plant.replace(A=plant.A - np.eye(2) / 4), lj.Controller(k.A - np.eye(2) / 4, k.B, k.C)
    assert_close(lj.cost(plant, k, discount=0.5), exact_cost(*moved), 1e-7)


def test_a_bad_discount_is_named():
    plant, k = doyle(), scipy_controller(doyle())
    for discount, message in (-1, "not be negative"), (np.nan, "NaN"), ([1, 2], "one number"):
        with pytest.raises(lj.InputError, match=f"discount .*{message}"):
            lj.cost(plant, k, discount=discount)
    plants, ks, discounts = loops("continuous")
    assert np.isinf(lj.cost(plants, ks, discount=-discounts)).all()


@pytest.fixture
def usual_promotion():
    """Optax needs it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_the_recipe_comes_near_tune_in_any_unit_of_time():
    """This runs the whole page of the manual, with the page's own assertions."""
    page = manual_blocks(3)
    plants, found = page["plants"], page["as_controller"](page["trained"], 4, 1)
    tuned = lj.tune(plants, 4, over="mean")
    assert lj.cost(plants, found).mean() < 1.05 * tuned.cost

    def in_milliseconds(spring):
        p = page["two_masses"](spring)
        return p.replace(A=p.A / 1000, B=p.B / 1000, W=p.W / 1000, V=p.V * 1000)

    def loss(numbers, key, discount):
        plants = jax.vmap(in_milliseconds)(page["draw_range"](key, 0.5, 2))
        k = page["as_controller"](numbers, 4, 1e-3)
        return jax.numpy.log(lj.cost(plants, k, discount=discount, safeguards=False)).mean()

    train = jax.jit(jax.vmap(lambda start: page["train"](loss, start, page["key"], 1e-3)))
    ks = [page["as_controller"](numbers, 4, 1) for numbers in train(page["starts"])]
    assert min(lj.cost(plants, k).mean() for k in ks) < 1.05 * tuned.cost


TRAINING_SCRIPT = """
import jax, lqgjax as lj
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.split("/")[-1]))
plants, k = lj.Plant([[[-1]], [[-2]]], 1, 1), lj.Controller(-1, 1, -0.5)
print(jax.jit(jax.vmap(jax.grad(lj.cost, 1), (0, None)))(plants, k).A.tolist())
print(hits.count("cache_hits"), hits.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_run_finds_a_users_training_step_in_jaxs_cache(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", TRAINING_SCRIPT]
    first, second = (
        subprocess.check_output(command, env=os.environ | settings, text=True).splitlines()
        for _ in range(2)
    )
    misses = first[1].split()[1]
    assert first[0] == second[0] and int(misses) > 0 and second[1] == f"{misses} 0"
