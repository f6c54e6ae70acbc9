"""`YoulaPolicy`: its equations, its guarantee, anti-windup, and training."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.base.trees import stack

from .discrete_problems import discrete_plant, scipy_discrete_controller, scipy_discrete_cost
from .problems import assert_close

KEY, STEPS = jax.random.key(0), 60


def pair(seed=0, D=False, feedthrough=True, **options):
    plant = discrete_plant(seed, **options)
    plant = plant if D else plant.replace(D=None)
    return plant, scipy_discrete_controller(plant, feedthrough, detune=3)


def randomized(policy, size, seed=0):
    rng = np.random.default_rng(seed)
    network = jax.tree.map(lambda a: size * rng.normal(size=a.shape), policy.network)
    return policy.replace(network=jax.device_put(network))


def noises(steps=STEPS, seed=0):
    w, v = np.split(np.random.default_rng(seed).normal(size=(steps, 5)), [3], axis=1)
    return {"process_noise": w, "sensor_noise": v}


def run(plant, k, **options):
    return lj.simulate(plant, k, steps=STEPS, **(noises() | options))


@functools.cache
def motor():
    """A position servo, whose 12 V give 12 rad/s."""
    A = [[0, 1, 0], [0, -0.1, 10], [0, -50, -100]]
    plant = lj.Plant(A, [0, 0, 50], [1, 0, 0], [100, 1, 0], 0.01, [0, 1, 0], 1e-4)
    plant = lj.discretize(plant, 0.01)
    return plant, lj.servo(plant, integral_weight=0.1).controller


def clipped_loop(plant, k, limit, reference, steps):
    A, B, C, A_K, B_K, C_K, D_K = map(np.asarray, (plant.A, plant.B, plant.C, k.A, k.B, k.C, k.D))
    x, z, outputs = np.zeros(len(A)), np.zeros(len(A_K)), []
    for _ in range(steps):
        outputs.append(C @ x)
        y = np.append(outputs[-1], reference)
        x, z = A @ x + B @ np.clip(C_K @ z + D_K @ y, -limit, limit), A_K @ z + B_K @ y
    return np.array(outputs)


@pytest.mark.parametrize(("D", "feedthrough"), list(itertools.product([False, True], repeat=2)))
@pytest.mark.slow
def test_an_idle_policy_is_its_controller(D, feedthrough):
    plant, k = pair(1, D, feedthrough)
    y = noises()["sensor_noise"]
    plain = lj.YoulaPolicy(plant, k)
    expected = jax.lax.scan(k.step, np.zeros(3), y)[1]
    assert_close(jax.lax.scan(plain.step, plain.init(), y)[1], expected, 1e-14)
    assert plain.network is None and plain.limit is None
    assert plain.cost == pytest.approx(scipy_discrete_cost(plant, k))
    idle = lj.YoulaPolicy(plant, k, key=KEY, limit=None if D and feedthrough else 1e9)
    for policy in plain, idle:
        assert_close(run(plant, policy), run(plant, k), 1e-11)


@pytest.mark.parametrize(("D", "feedthrough"), list(itertools.product([False, True], repeat=2)))
@pytest.mark.slow
def test_the_controller_and_the_network_never_see_what_is_added(D, feedthrough):
    """So the added part of x obeys its own stable equation, and `step` gives the same u."""
    plant, k = pair(2, D, feedthrough)
    limit = None if D and feedthrough else ([-4, -np.inf], [5, 0.5])
    policy = randomized(lj.YoulaPolicy(plant, k, key=KEY, limit=limit), 1)
    found, alone = run(plant, policy), run(plant, k)
    assert abs(found.u - alone.u).max() > 1
    assert_close(found.z, alone.z, 1e-9)
    assert_close(jax.lax.scan(policy.step, policy.init(), found.y)[1], found.u, 1e-7)
    if limit:
        assert (found.u.min(0)[0], *found.u.max(0)) == (-4, 5, 0.5)


@pytest.mark.slow
def test_the_equations_against_scipy():
    plant, k = pair(3)
    A, B, C, Q, R, N, W, V, WV = (
        np.asarray(getattr(plant, M)) for M in "A B C Q R N W V WV".split()
    )
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    H = scipy.linalg.solve_discrete_are(A.T, C.T, W, V, s=WV)
    weight, spread = R + B.T @ P @ B, V + C @ H @ C.T
    K, L = np.linalg.solve(weight, B.T @ P @ A + N.T), (A @ H @ C.T + WV) @ np.linalg.inv(spread)
    network = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=KEY)
    found, alone = run(plant, lj.YoulaPolicy(plant, k, network=network)), run(plant, k)
    unit = np.sqrt(scipy_discrete_cost(plant, k) / 2) * np.linalg.inv(np.linalg.cholesky(weight)).T
    estimate = np.zeros(3)
    for t in range(8):
        e = alone.y[t] - C @ estimate
        added = unit @ network(np.linalg.solve(np.linalg.cholesky(spread), e))
        assert_close(found.u[t], alone.u[t] - K @ (found.x[t] - alone.x[t]) + added, 1e-9)
        estimate = A @ estimate + B @ alone.u[t] + L @ e


def test_the_network_waits_a_sample_if_the_controller_does():
    policy = randomized(lj.YoulaPolicy(*pair(1, feedthrough=False), key=KEY, limit=1e9), 1)
    state, u = policy.step(policy.init(), [5.0, -3.0])
    assert not u.any() and policy.step(state, [0.0, 0.0])[1].all()


@pytest.mark.slow
def test_one_input_may_be_limited_inside_an_algebraic_loop():
    plant, k = pair(4, D=True, m=1, radius=0.9)
    policy = lj.YoulaPolicy(plant, k, limit=0.2)
    found = run(plant, policy)
    assert abs(found.u).max() == 0.2 and (k.D @ plant.D).any()
    assert_close(jax.lax.scan(policy.step, policy.init(), found.y)[1], found.u, 1e-9)
    assert_close(found.z, run(plant, k).z, 1e-9)


@pytest.mark.parametrize("size", [10, 1e4])
@pytest.mark.slow
def test_huge_weights_cannot_lose_the_loop(size):
    """The plants are unstable. Once the noise ends, they come back to rest."""
    policies = lj.YoulaPolicy(*stack(*map(pair, range(20))), key=jax.random.split(KEY, 20))
    noise = {name: a * (np.arange(16_000) < 4000)[:, None] for name, a in noises(16_000).items()}
    found = lj.simulate(policies.plant, randomized(policies, size), steps=16_000, **noise)
    peaks = abs(np.asarray(found.x)).reshape(20, 8, -1).max(2)
    assert (peaks[:, 0] > size).all() and (peaks[:, 1] < 3 * peaks[:, 0]).all()
    assert (peaks[:, -1] < 1e-6 * peaks[:, 0]).all()


@pytest.mark.slow
def test_neither_round_off_nor_a_wrong_model_lets_the_network_run_away():
    plant, k = pair()
    policy = randomized(lj.YoulaPolicy(plant, k, key=KEY), 1e12)
    for true in plant, plant.replace(B=0.95 * plant.B):
        x = lj.simulate(true, policy, KEY, steps=16_000).x
        first, last = abs(np.asarray(x)).reshape(2, -1).max(1)
        assert 1e12 < last < 3 * first < np.inf


@pytest.mark.slow
def test_a_policy_is_the_same_in_any_units():
    (plant, k), rng = pair(5), np.random.default_rng(0)
    x, u, y = (10 ** rng.uniform(-4, 4, (size, 1)) for size in (3, 2, 2))
    p, k = jax.device_get((plant, k))
    other = lj.Plant(
        *(x * p.A / x.T, x * p.B / u.T, y * p.C / x.T),
        *(7e5 * p.Q / x / x.T, 7e5 * p.R / u / u.T, x * p.W * x.T, y * p.V * y.T),
        N=7e5 * p.N / x / u.T,
        WV=x * p.WV * y.T,
        dt=p.dt,
    )
    scaled = lj.Controller(k.A, k.B / y.T, u * k.C, u * k.D / y.T, dt=p.dt)
    first, second = (
        randomized(lj.YoulaPolicy(*a, key=KEY), 1) for a in ((plant, k), (other, scaled))
    )
    noise = {name: a * s.T for (name, a), s in zip(noises().items(), (x, y), strict=True)}
    one, two = run(plant, first), run(other, second, **noise)
    assert_close(two.u / u.T, one.u, 1e-8)
    assert second.loss(two) == pytest.approx(float(first.loss(one)), rel=1e-8)


@pytest.mark.parametrize("reference", [20.0, -50.0])
def test_anti_windup_on_a_motor(reference):
    plant, k = motor()
    wound = clipped_loop(plant, k, 12, reference, 800) / reference
    found = lj.simulate(plant, lj.YoulaPolicy(plant, k, limit=12), steps=800, reference=reference)
    y = np.asarray(found.y) / reference
    assert wound.max() > 1.3 and y.max() < 1.05 and abs(y[-1] - 1) < 1e-3
    assert abs(found.u).max() == 12


@pytest.mark.slow
def test_a_servo_that_weighs_only_its_integral_is_wrapped():
    """The plant's own weights have no optimum, since they do not see its integrator."""
    plant = motor()[0].replace(Q=0, N=None)
    policy = lj.YoulaPolicy(plant, lj.servo(plant, integral_weight=0.1).controller, limit=12)
    y = lj.simulate(plant, policy, steps=800, reference=20).y
    assert y.max() < 21 and abs(y[-1, 0] - 20) < 0.2


def test_a_policy_runs_on_another_plant_and_keeps_its_integral_action():
    plant, k = motor()
    policy, pushed = lj.YoulaPolicy(plant, k, limit=12), np.eye(1, 5).repeat(800, 0)
    weaker = plant.replace(B=0.8 * plant.B)
    found = lj.simulate(weaker, policy, steps=800, reference=10, auxiliary=pushed)
    assert found.y[-1, 0] == pytest.approx(10, abs=1e-4) and found.u.max() == 13


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        (2, [[-2, -2], [2, 2]]),
        ([2, np.inf], [[-2, -np.inf], [2, np.inf]]),
        ((0, 5), [[0, 0], [5, 5]]),
        ((-1, [2, 3]), [[-1, -1], [2, 3]]),
        (([1, 1], 5), [[1, 1], [5, 5]]),
    ],
)
def test_the_forms_of_a_limit(limit, expected):
    policy = lj.YoulaPolicy(*pair(), limit=limit)
    assert np.array_equal(policy.limit, expected)
    assert np.array_equal(policy.replace(limit=None).replace(limit=policy.limit).limit, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"limit": a}, "lower < upper") for a in (0, -1, np.nan, [-1, 2], (3, -3))),
        *(
            ({"limit": a}, "for 2 input")
            for a in ([1, 2, 3], "12", True, 1j, (None, 1), [[1], [1, 2]])
        ),
        ({"limit": (1, 5)}, "two meanings"),
        ({"key": 0}, "jax.random.key"),
        ({"key": KEY, "width": 0}, "width"),
        ({"key": KEY, "network": abs}, "not both"),
        ({"network": lambda e: e}, "Equinox module"),
        ({"network": eqx.nn.Linear(2, 3, key=KEY)}, r"shape \(3,\)"),
        ({"network": eqx.nn.Linear(3, 2, key=KEY)}, "vector of 2 innovations"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.YoulaPolicy(*pair(), **options)


def test_what_cannot_be_wrapped_or_stepped():
    plant, k = pair()
    with pytest.raises(lj.InputError, match="discretize"):
        lj.YoulaPolicy(lj.Plant(-1, 1, 1), lj.Controller(-1, 1, -1))
    with pytest.raises(lj.InputError, match="feedthrough=False"):
        lj.YoulaPolicy(*pair(D=True), limit=1)
    with pytest.raises(lj.InputError, match="feedthrough=False"):
        run(pair(D=True)[0], lj.YoulaPolicy(plant, k, key=KEY))
    idle = lj.Controller(0 * k.A, k.B, 0 * k.C, 0 * k.D, dt=k.dt)
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.YoulaPolicy(plant, idle)
    failed = lj.YoulaPolicy(plant, idle, throw=False)
    assert failed.status == lj.Status.NOT_STABILIZING
    assert np.isnan(failed.step(failed.init(), [1, 1])[1]).all()
    assert np.isinf(run(plant, failed).costs).all()
    with pytest.raises(lj.InputError, match="init"):
        lj.YoulaPolicy(plant, k, limit=1).step(failed.init(), [1, 1])
    with pytest.raises(lj.InputError, match="references"):
        (servo := lj.YoulaPolicy(*motor())).step(servo.init(), 1.0)


class Recurrent(eqx.Module):
    cell: eqx.nn.GRUCell
    head: eqx.nn.MLP

    def init(self):
        return jnp.zeros(4)

    def __call__(self, state, e):
        state = self.cell(e, state)
        return state, self.head(state)


@pytest.mark.slow
def test_a_network_of_ones_own_has_a_gradient(tmp_path):
    network = Recurrent(eqx.nn.GRUCell(2, 4, key=KEY), eqx.nn.MLP(4, 2, 4, 1, jnp.tanh, key=KEY))
    policy = lj.YoulaPolicy(*pair(), network=network)
    assert eqx.tree_equal(policy.network, network)

    def loss(network):
        return policy.loss(run(policy.plant, policy.replace(network=network)))

    slope = eqx.filter_jit(eqx.filter_grad(loss))(network).cell.bias[0]
    bias = network.cell.bias
    up, down = (
        eqx.tree_at(lambda n: n.cell.bias, network, bias.at[0].add(h)) for h in (1e-5, -1e-5)
    )
    assert slope == pytest.approx(float(loss(up) - loss(down)) / 2e-5, rel=1e-5)
    with pytest.raises(lj.InputError, match="tree_serialise_leaves"):
        lj.io.save(tmp_path / "policy.npz", policy)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_a_saved_policy_acts_the_same(suffix, tmp_path):
    plant, k = pair()
    named = plant.replace(input_names=["a", "b"])
    policy = randomized(lj.YoulaPolicy(named, k, key=KEY, limit=(-np.inf, 3)), 1)
    for saved in policy, policy.replace(network=None, limit=None):
        lj.io.save(tmp_path / f"policy{suffix}", saved)
        loaded = lj.io.load(tmp_path / f"policy{suffix}")
        assert eqx.tree_equal(loaded, saved) and loaded.plant.input_names == ("a", "b")
        assert np.array_equal(run(plant, loaded).u, run(plant, saved).u)


def outliers(key, shape):
    """Of variance 0.050095."""
    size, rare = jax.random.split(key)
    return jax.random.normal(size, shape) * jnp.where(
        jax.random.bernoulli(rare, 0.05, shape), 1, 0.01
    )


def runs(policy, key, count, steps, spiky):
    plant, (first, second) = policy.plant, jax.random.split(key)
    scale = jnp.sqrt(jnp.diagonal(plant.V) / 0.050095)[None, None]
    noise = scale * outliers(second, (count, steps, plant.outputs)) if spiky else None
    keys = jax.random.split(first, count)
    return lj.simulate(plant, policy, keys, steps=steps, sensor_noise=noise)


def trained(policy, updates, *size):
    """By the recipe of the manual."""
    rate = optax.cosine_decay_schedule(0.02, updates)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))

    def loss(network, key):
        return policy.loss(runs(policy.replace(network=network), key, *size)).mean()

    def update(carry, key):
        changes, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], changes), state), None

    start = policy.network, optimizer.init(policy.network)
    return policy.replace(network=jax.lax.scan(update, start, jax.random.split(KEY, updates))[0][0])


def optimized(function, *args):
    """The suite compiles without optimization, which a long loop needs. Optax promotes types."""
    with jax.numpy_dtype_promotion("standard"):
        lowered = jax.jit(function).lower(*args)
    return lowered.compile({"xla_backend_optimization_level": 3})(*args)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stiffness", "damping", "V", "limit", "most"),
    [(1, 0, 0.050095, None, 0.25), (-1, -0.1, 1e-3, 0.3, 0.8)],
    ids=["outliers", "limit"],
)
def test_training_beats_lqg_where_its_assumptions_fail(stiffness, damping, V, limit, most):
    step = scipy.linalg.expm(0.1 * np.array([[0, 1, 0], [stiffness, damping, 1], [0, 0, 0]]))
    plant = lj.Plant(step[:2, :2], step[:2, 2], [1, 0], [1, 0.1], 0.01, [0, 0.01], V, dt=0.1)
    policy = lj.YoulaPolicy(plant, lj.riccati_controller(plant), limit=limit, key=KEY)
    better = optimized(lambda policy: trained(policy, 600, 16, 200, not limit), policy)
    before, after = (runs(p, jax.random.key(1), 64, 2000, not limit) for p in (policy, better))
    assert after.costs.mean() < most * before.costs.mean()


@pytest.mark.slow
def test_training_many_plants_under_vmap():
    """With Gaussian noise it stays at the optimum, and with outliers it never ends worse."""
    plants = lj.random_plants(0, 100, states=3, dt=0.3).replace(W=0.1)
    policies = lj.YoulaPolicy(plants, lj.riccati_controller(plants), key=KEY, width=8)

    def costs(policy, spiky):
        both = policy, trained(policy, 150, 4, 80, spiky)
        return [runs(p, jax.random.key(1), 16, 1000, spiky).costs[:, 100:].mean(1) for p in both]

    before, after = optimized(jax.vmap(functools.partial(costs, spiky=True)), policies)
    assert (after.mean(1) < before.mean(1)).all() and np.median(after / before) < 0.95
    before, after = optimized(jax.vmap(functools.partial(costs, spiky=False)), policies[:10])
    assert (abs(after.mean(1) - lj.optimal_cost(plants[:10])) < after.std(1)).all()
    assert (abs(after.mean(1) / before.mean(1) - 1) < 0.01).all()
