"""Where the searches begin. Random starts take their sizes from the optimal loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..base.trees import all_finite, changed, item, select
from ..direct.negative_curvature import curvature_of
from ..linalg.resolvent import response
from ..linalg.small import dot, solve_semidefinite
from ..linalg.spectrum import spectrum
from ..run import compiled
from ..systems.controller import Controller, leading_states, padded
from ..systems.covariance import cost_and_covariance
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.reduction import balanced, truncated
from ..systems.time_domain import time_domain
from .structures import PID, Matrices, Structure, UsersModule, matrices_of


class Guide(NamedTuple):
    """One plant, its best controller of any structure, and the sizes in their loop.

    Attributes:
        plant: The plant.
        optimum: The controller, with its states in falling order of weight.
        cost: Its cost.
        rates: Those of the loop's poles, as increments, from the slowest.
        inputs: The standard deviation of each input.
        outputs: The variance of each output, without the sensor's noise.
    """

    plant: Plant
    optimum: Controller
    cost: Array
    rates: Array
    inputs: Float[Array, " m"]
    outputs: Float[Array, " r"]


def guide_of(plant: Plant, optimum: Controller) -> Guide:
    """The guide of this pair."""
    (cost, covariance), n = cost_and_covariance(plant, optimum), plant.states
    inputs = jnp.maximum(jnp.diagonal(covariance)[n:], 1e-8 * cost / jnp.diagonal(plant.R))
    outputs = abs(jnp.diagonal(dot(plant.C, covariance[:n, :n], plant.C.T)))
    rates = jnp.sort(abs(spectrum(ports(plant, optimum).A)))
    return Guide(plant, balanced(plant, optimum)[0], cost, rates, jnp.sqrt(inputs), outputs)


def _decades(key: Array, low: float, high: float, like: Array) -> Array:
    return 10 ** jax.random.uniform(key, like.shape, like.dtype, low, high)


def _noise(key: Array, like: Any) -> Any:
    flat, unravel = ravel_pytree(like)
    return unravel(jax.random.normal(key, flat.shape, flat.dtype))


def _gains(guide: Guide, rates: Array) -> Array:
    """One over the standard deviation of each measurement, for each bandwidth."""
    noisy = guide.outputs + rates[..., None] * jnp.diagonal(guide.plant.V)
    return jax.lax.rsqrt(noisy)


def _random_rates(key: Array, guide: Guide, count: int) -> Array:
    pick, spread = jax.random.split(key)
    rates = jax.random.choice(pick, guide.rates, (count,))
    return rates * _decades(spread, -0.7, 0.7, rates)


def _random_controller(key: Array, guide: Guide, like: Controller) -> Controller:
    keys, domain = jax.random.split(key, 3), time_domain(like)
    noise, rates = _noise(keys[0], matrices_of(like)), _random_rates(keys[1], guide, like.order)
    rates = domain.resolvable(rates)
    root, gains = jnp.sqrt(rates), _gains(guide, rates)
    inputs = guide.inputs[:, None] * _decades(keys[2], -1, 1, rates[0])
    coupling = noise["A"] - 0.6 * noise["A"].T
    A = domain.whole(root[:, None] * coupling * root - jnp.diag(rates))
    k = changed(like, A=A, B=root[:, None] * noise["B"] * gains, C=inputs * noise["C"] * root)
    return (
        k if like.direct is None else changed(k, direct=inputs * noise["D"] * gains[0] * rates[0])
    )


def _states(k: Controller, index: Array) -> Controller:
    return changed(k, A=k.A[index][:, index], B=k.B[index], C=k.C[:, index])


def _shaken(key: Array, values: Any, size: Array | float) -> Any:
    return jax.tree.map(lambda a, noise: a * (1 + size * noise), values, _noise(key, values))


def _truncation(guide: Guide, size: int, key: Array | None = None) -> Controller:
    """The leading states of the optimum, or with a key a random choice that favours them."""
    k = padded(guide.optimum, max(size, guide.optimum.order))
    if key is not None:
        places = jnp.arange(k.order)
        ranks = jnp.log1p(places) + jax.random.gumbel(key, places.shape) * 0.7
        k = _states(k, jnp.argsort(jnp.where(places < guide.optimum.order, ranks, jnp.inf)))
    return leading_states(k, size)


def _for_each_start(make: Any, key: Array, guides: Guide, count: int) -> Any:
    """``make(number, key, guide)``, with the plants taking turns."""
    numbers = jnp.arange(count)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    return jax.vmap(make)(numbers, keys, item(guides, numbers % len(guides.rates)))


@compiled("count", block=1)
def starts_of_order(
    guides: Guide, lower: Controller, worst: Array, order: Any, seed: Array, count: int
) -> tuple[Matrices, Any]:
    """The structure of this order, padded to that of ``lower``, and its starts.

    ``lower`` is the best with one state less, and ``worst`` the plant on which it costs most.
    """
    size, new = lower.order, jnp.arange(lower.order) == order - 1
    way = curvature_of(item(guides.plant, worst), lower)
    into_place = jnp.where(new, size, jnp.arange(size))

    def make(number: Array, key: Array, guide: Guide) -> Any:
        keys = jax.random.split(key, 3)
        random = _random_controller(keys[0], guide, lower)
        # Along the negative curvature, so far that the cost would fall by this share.
        share = _decades(keys[1], -3, -0.5, way.curvature)
        step = jnp.sqrt(2 * share * guide.cost / abs(way.curvature))
        grown = jax.tree.map(lambda a, b: a + step * b, way.controller, way.direction)
        joined = changed(
            lower,
            A=jnp.where(new | new[:, None], random.A * new * new[:, None], lower.A),
            B=jnp.where(new[:, None], random.B, lower.B),
            C=jnp.where(new, 0.3 * random.C, lower.C),
        )
        k = select((number % 4 == 0) & way.ok, joined, random)
        mixed = jax.tree.map(
            lambda a, b: 0.9 * a + 0.1 * b, _truncation(guide, size, keys[2]), random
        )
        k = select(number % 4 == 1, mixed, k)
        k = select((number == 2) | (number == 6), _states(grown, into_place), k)
        k = select(number == 0, _truncation(guide, size), select(number == 1, lower, k))
        return matrices_of(truncated(select(all_finite(k), k, random), order))

    used, key = jnp.arange(size) < order, jax.random.fold_in(jax.random.key(seed), order)
    free: dict[str, Any] = {"A": used & used[:, None], "B": used[:, None], "C": used, "D": True}
    given = matrices_of(lower)
    free = {name: jnp.broadcast_to(free[name], M.shape) for name, M in given.items()}
    return Matrices(given, free), _for_each_start(make, key, guides, count)


def _matrices_start(structure: Matrices, number: Array, key: Array, guide: Guide) -> Any:
    like, keys = structure.controller(structure.given, guide.plant), jax.random.split(key, 3)
    random = _random_controller(keys[0], guide, like)
    chosen = select(
        number == 1, _truncation(guide, like.order), _truncation(guide, like.order, keys[1])
    )
    values = matrices_of(select(number % 4 == 1, chosen, random))
    is_given = (number % 4 == 0) & like.B.any()
    return select(is_given, _shaken(keys[2], structure.given, 0.3), values)


def _pid_start(structure: PID, number: Array, key: Array, guide: Guide) -> Any:
    """Random gains, or those that fit the optimum below a random bandwidth."""
    keys, domain, k = jax.random.split(key, 4), time_domain(guide.plant), guide.optimum
    rate = domain.resolvable(_random_rates(keys[0], guide, 1))[0]
    roll_off = domain.resolvable(rate * _decades(keys[1], 0.3, 1.3, rate)) / domain.unit
    size = guide.inputs[:, None] * _gains(guide, rate) * _decades(keys[2], -1.5, 0.5, rate)
    rate, powers = rate / domain.unit, {"kp": 0, "ki": -1, "kd": 1}
    powers = {name: power for name, power in powers.items() if name in structure.given}
    random = size * jax.random.normal(keys[3], (len(powers), *size.shape), size.dtype)

    w = jnp.geomspace(0.03, 2, 8, dtype=rate.dtype)
    K = response(domain.increment(k.A), k.B, k.C, domain.point(rate * w)) + k.D[..., None]
    terms = jnp.stack([(1j * w) ** power for power in powers.values()])
    terms, weight = terms / (1 + 1j * w * rate / roll_off) ** (len(powers) - 1), w**2 / (1 + w**2)
    normal = ((terms.conj() * weight) @ terms.T).real
    fitted = solve_semidefinite(normal, -((terms.conj() * weight) @ K.reshape(-1, len(w)).T).real)

    gains = jnp.where(number % 2 == 1, fitted.reshape(random.shape), random)
    values = {name: M / rate**power for (name, power), M in zip(powers.items(), gains, strict=True)}
    return values | {"ki": values["ki"][:, structure.tracked], "tf": -jnp.log(roll_off)}


def _module_start(structure: UsersModule, number: Array, key: Array, guide: Guide) -> Any:
    """The given values, changed by anything from a little to beyond recognition."""
    keys, like = jax.random.split(key, 4), guide.rates[0]
    shaken = _shaken(keys[0], structure.given, _decades(keys[1], -1, 1, like))
    size = _decades(keys[2], -1, 1, like)
    return jax.tree.map(
        lambda a, noise: jnp.where(a == 0, size * noise, a), shaken, _noise(keys[3], shaken)
    )


@compiled("count", block=1)
def starts_of_structure(guides: Guide, structure: Structure, seed: Array, count: int) -> Any:
    """The first is the given one. All keep the entries that are fixed."""
    kinds: dict[type, Any] = {
        Matrices: _matrices_start,
        PID: _pid_start,
        UsersModule: _module_start,
    }

    def make(number: Array, key: Array, guide: Guide) -> Any:
        return jax.tree.map(
            lambda free, new, given: jnp.where(free & (number > 0), new, given),
            structure.free,
            kinds[type(structure)](structure, number, key, guide),
            structure.given,
        )

    return _for_each_start(make, jax.random.key(seed), guides, count)
