"""`YoulaPolicy` on hundreds of seeded loops: anti-windup, and training by the manual's recipe."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lqgjax as lj

FAMILIES = ("stable", "integrating", "lightly_damped", "unstable")
STEPS = 3000


def servo_loops(family: str, count: int) -> tuple[lj.Plant, lj.Controller]:
    """Plants of 4 states and one input, under servos whose weights span three decades."""
    drawn = lj.random_plants(0, count, 4, 1, 1, family=family.replace("integrating", "stable"))
    A, B, C = (np.array(M) for M in (drawn.A, drawn.B, drawn.C))
    if family == "integrating":
        A[:, :, 0], A[:, 0, 1:], B[:, 0], C[:] = 0, C[:, 0, 1:], 0, np.eye(1, 4)
        A[:, 1:, 1:] = lj.random_plants(1, count, 3, 1, 1, family="stable").A
    R, weight = 10 ** np.random.default_rng(0).uniform(-2, 1, (2, count, 1, 1))
    plants = lj.discretize(lj.Plant(A, B, C, C.mT @ C, R, V=0.01), 0.1)
    return plants, lj.servo(plants, integral_weight=weight * 0.1**2, throw=False).controller


def _clipped(plant: lj.Plant, k: lj.Controller, limit: jax.Array) -> jax.Array:
    def step(carry: tuple, _: None) -> tuple:
        x, z = carry
        z, u = k.step(z, jnp.append(plant.C @ x, 1))
        return (plant.A @ x + plant.B @ jnp.clip(u, -limit, limit), z), plant.C[0] @ x

    return jax.lax.scan(step, (jnp.zeros(plant.states), jnp.zeros(k.order)), length=STEPS)[1]


def anti_windup(family: str, count: int) -> dict:
    """A unit step. The limit is a third of the way from the steady input to the linear peak."""
    plants, k = servo_loops(family, count)
    linear = lj.simulate(plants, k, steps=STEPS, reference=1)
    u = abs(np.asarray(linear.u[..., 0]))
    limit = u[:, -1] + (u.max(1) - u[:, -1]) / 3
    # Loops that hardly exceed their steady input have nothing to wind up.
    kept = (abs(np.asarray(linear.y[:, -500:, 0]) - 1).max(1) < 0.02) & (limit > 1.05 * u[:, -1])
    plants, k, limit = plants[kept], k[kept], limit[kept, None]
    policies = lj.YoulaPolicy(plants, k, limit=limit)
    outputs = {
        "linear": linear.y[kept, :, 0],
        "clipped": jax.jit(jax.vmap(_clipped))(plants, k, limit),
        "policy": lj.simulate(plants, policies, steps=STEPS, reference=1).y[..., 0],
    }
    row: dict = {"work": f"anti-windup, {family}", "loops": int(kept.sum())}
    peaks = {}
    for name, y in outputs.items():
        y = np.nan_to_num(np.asarray(y), nan=np.inf)
        settled = abs(y[:, -500:] - 1).max(1) < 0.02
        peaks[name] = np.where(settled, 100 * np.maximum(y.max(1) - 1, 0), np.inf)
        row[f"{name}_settles"] = int(settled.sum())
        row[f"{name}_overshoot_90"] = float(np.quantile(peaks[name], 0.9, method="lower"))
    return row | {"policy_worse": int((peaks["policy"] > peaks["clipped"] + 5).sum())}


def in_any_units(count: int, dt: float) -> lj.Plant:
    """Stable and unstable plants with two inputs and outputs, each signal in its own units."""
    p, rng = lj.random_plants(1, count, states=3, dt=dt), np.random.default_rng(0)
    x, u, y, money = (10 ** rng.uniform(-3, 3, (count, size, 1)) for size in (3, 2, 2, 1))
    weights = money / x**2, money / u**2, 0.1 * x**2, y**2
    diagonals = (w * np.eye(w.shape[1]) for w in weights)
    return lj.Plant(x * p.A / x.mT, x * p.B / u.mT, y * p.C / x.mT, *diagonals, dt=dt)


def _runs(policy: lj.YoulaPolicy, key: jax.Array, count: int, steps: int, spiky: bool) -> object:
    first, second, third = jax.random.split(key, 3)
    shape = count, steps, policy.plant.outputs
    sizes = jnp.where(jax.random.bernoulli(second, 0.05, shape), 1, 0.01) / 0.050095**0.5
    noise = jax.random.normal(third, shape) * sizes * jnp.diagonal(policy.plant.V) ** 0.5
    options = {"steps": steps, "sensor_noise": noise if spiky else None}
    return lj.simulate(policy.plant, policy, jax.random.split(first, count), **options)


def training(count: int, dt: float, spiky: bool, updates: int = 200, steps: int = 200) -> dict:
    """Each update has 4 runs. The result is judged on 16 fresh ones of 2,000 samples."""
    plants = in_any_units(count, dt)
    policies = lj.YoulaPolicy(plants, lj.riccati_controller(plants), key=jax.random.key(0))
    rate = optax.cosine_decay_schedule(0.02, updates)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))

    def costs(policy: lj.YoulaPolicy) -> list:
        def loss(network: object, key: jax.Array) -> jax.Array:
            return policy.loss(_runs(policy.replace(network=network), key, 4, steps, spiky)).mean()

        def update(carry: tuple, key: jax.Array) -> tuple:
            changes, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
            return (optax.apply_updates(carry[0], changes), state), None

        start = policy.network, optimizer.init(policy.network)
        network = jax.lax.scan(update, start, jax.random.split(jax.random.key(1), updates))[0][0]
        both = policy, policy.replace(network=network)
        return [_runs(p, jax.random.key(2), 16, 2000, spiky).costs[:, 400:].mean(1) for p in both]

    begun = time.perf_counter()
    before, after = np.asarray(jax.jit(jax.vmap(costs))(policies))
    ratios = after.mean(1) / before.mean(1)
    slowest = -1 / np.log(abs(lj.robust.closed_loop_poles(plants, policies.controller)).max(1))
    return {
        "work": f"training with {'outliers' if spiky else 'Gaussian noise'}, dt = {dt}",
        "loops": count,
        "slowest_time_constant": float(slowest.max()),
        "least": float(ratios.min()),
        "median": float(np.median(ratios)),
        "largest": float(ratios.max()),
        "worst_in_standard_errors": float(((after - before).mean(1) / before.std(1) * 4).max()),
        "seconds": time.perf_counter() - begun,
    }


def run(quick: bool = False) -> list[dict]:
    """A row for each family of servo loops, and for each kind of training."""
    rows = [anti_windup(family, 20 if quick else 400) for family in FAMILIES]
    kinds = [(0.2, True)] if quick else [(0.2, True), (0.2, False), (0.01, False)]
    return rows + [training(4 if quick else 100, *kind) for kind in kinds]
