"""Where the searches begin. Random starts take their sizes from the optimal loop.

Each start has a number, which chooses its kind. The ranges of the random factors only set how
widely the starts scatter around those sizes, since the descent may go anywhere from there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..base.trees import all_finite, item, select, with_fields
from ..direct.negative_curvature import curvature_of
from ..linalg.arithmetic.small import dot, solve_semidefinite
from ..linalg.eigen.resolvent import response
from ..linalg.eigen.spectrum import spectrum
from ..run import Block, compiled
from ..systems.controller import Controller, padded
from ..systems.loop import ClosedLoop
from ..systems.plant import Plant
from ..systems.ports import ports, signal_covariance
from ..systems.reduction import balanced, truncated
from ..systems.time_domain import time_domain
from .structures import PID, Matrices, StaticGain, Structure, UsersModule, matrices_of


class Guide(NamedTuple):
    """One plant, its best controller of any structure, and the sizes in their loop.

    Attributes:
        plant: The plant.
        optimum: The controller, with its states in falling order of weight.
        cost: The cost of that controller.
        rates: The magnitudes of the loop's poles, as increments, from the slowest.
        inputs: The standard deviation of each input.
        outputs: The variance of each output, without the sensor's noise.
    """

    plant: Plant
    optimum: Controller
    cost: Array
    rates: Array
    inputs: Float[Array, " m"]
    outputs: Float[Array, " r"]


def guide_of(loop: ClosedLoop) -> Guide:
    """The guide of an optimal loop."""
    plant, cost, n, p = loop.plant, loop.cost, loop.plant.states, ports(loop.plant, loop.controller)
    covariance = signal_covariance(plant, p, loop.Sigma)
    # An input that the optimum never uses still gets a size: that at which it adds 1e-8 of the
    # cost.
    inputs = jnp.maximum(jnp.diagonal(covariance)[n:], 1e-8 * cost / jnp.diagonal(plant.R))
    outputs = abs(jnp.diagonal(dot(plant.C, covariance[:n, :n], plant.C.T)))
    rates = jnp.sort(abs(spectrum(p.A)))
    return Guide(plant, balanced(loop)[0], cost, rates, jnp.sqrt(inputs), outputs)


class _Draws(NamedTuple):
    """The random numbers of one start, uniform on (0, 1).

    They are all drawn at once, since each call of a generator is a loop to compile.

    Attributes:
        entries: One for each entry of a random start.
        shakes: One for each entry of the given start.
        poles: For each state, one to choose a rate and one to change it.
        ranks: One for each state of the optimum, padded.
        scales: Two for overall factors, such as the size of the gain.
    """

    entries: Any
    shakes: Any
    poles: Any
    ranks: Any
    scales: Any


def _decades(draw: Array, low: float, high: float) -> Array:
    """A factor from ``10**low`` to ``10**high``, uniform in its logarithm."""
    return 10 ** (low + (high - low) * draw)


def _noise(draws: Any) -> Any:
    """Logistic noise of unit variance from uniform draws. The factor 0.55 is sqrt(3) / pi."""
    return jax.tree.map(lambda u: 0.55 * jnp.log(u / (1 - u)), draws)


def _gains(guide: Guide, rates: Array) -> Array:
    """One over the standard deviation of each measurement, for each bandwidth."""
    noisy = guide.outputs + rates[..., None] * jnp.diagonal(guide.plant.V)
    return jax.lax.rsqrt(noisy)


def _random_rates(draws: _Draws, guide: Guide) -> Array:
    """A rate for each state, within a factor of 5 of a random pole of the optimal loop."""
    rates = guide.rates[(draws.poles[0] * len(guide.rates)).astype(jnp.int32)]
    return time_domain(guide.plant).resolvable(rates * _decades(draws.poles[1], -0.7, 0.7))


def _random_controller(draws: _Draws, guide: Guide, like: Controller) -> Controller:
    """A random controller with the shape of ``like``.

    Each state is a lag at a random rate. B is scaled to the size of the measurements, and C to that
    of the optimum's inputs, within a factor of 10.
    """
    domain, noise, rates = time_domain(like), _noise(draws.entries), _random_rates(draws, guide)
    root, gains = jnp.sqrt(rates), _gains(guide, rates)
    inputs = guide.inputs[:, None] * _decades(draws.scales[0], -1, 1)
    # The coupling is mostly skew-symmetric, which makes states oscillate more than it makes them
    # grow.
    coupling = noise["A"] - 0.6 * noise["A"].T
    A = domain.whole(root[:, None] * coupling * root - jnp.diag(rates))
    k = with_fields(like, A=A, B=root[:, None] * noise["B"] * gains, C=inputs * noise["C"] * root)
    return (
        k
        if like.direct is None
        else with_fields(k, direct=inputs * noise["D"] * gains[0] * rates[0])
    )


def _states(k: Controller, index: Array) -> Controller:
    """The controller with only these states, in this order."""
    return with_fields(k, A=k.A[index][:, index], B=k.B[index], C=k.C[:, index])


def _shaken(draws: _Draws, values: Any, size: Array | float) -> Any:
    """The values with a random relative change in each entry, of standard deviation ``size``."""
    return jax.tree.map(lambda a, noise: a * (1 + size * noise), values, _noise(draws.shakes))


def _truncation(guide: Guide, size: int, draws: _Draws, at_random: Array) -> Controller:
    """The optimum cut to its leading states or, ``at_random``, to a choice that favours them."""
    k, places = padded(guide.optimum, len(draws.ranks)), np.arange(len(draws.ranks))
    # -log(-log(u)) is Gumbel noise. Added to the logarithm of each place, it shuffles the states,
    # while the leading ones tend to stay in front.
    ranks = np.log1p(places) - at_random * 0.7 * jnp.log(-jnp.log(draws.ranks))
    return _states(k, jnp.argsort(jnp.where(places < guide.optimum.order, ranks, jnp.inf))[:size])


def _for_each_start(
    make: Any, seed: Array, guides: Guide, count: int, entries: Any, order: int = 1
) -> Any:
    """Stack ``make(number, draws, guide)`` for ``count`` starts, with the plants taking turns.

    ``entries`` has the shapes of the entries to draw, and ``order`` is the number of states.
    """
    dtype, numbers = guides.rates.dtype, np.arange(count)
    shapes = (2, order), max(order, guides.optimum.A.shape[-1]), 2
    flat, unravel = ravel_pytree(_Draws(entries, entries, *(np.zeros(s, dtype) for s in shapes)))
    # The least draw is eps, so that its logarithm is finite.
    uniform = jax.random.uniform(
        jax.random.key(seed), (count, len(flat)), flat.dtype, jnp.finfo(flat.dtype).eps
    )
    guide_of_start = item(guides, numbers % len(guides.rates))
    return jax.vmap(make)(numbers, jax.vmap(unravel)(uniform), guide_of_start)


class WayDown(NamedTuple):
    """A line of controllers, ``start + step * direction``, that leads down from a saddle.

    To second order the cost falls by ``step**2``. The line means nothing unless it is ``found``.
    """

    found: Any
    start: Controller
    direction: Controller


@compiled(block=Block.IN_TURN)
def way_down(guides: Guide, lower: Controller, costs: Array, order: Any) -> WayDown:
    """The way down from ``lower`` that one more state opens, on the plant that costs most."""
    way, places = curvature_of(item(guides.plant, costs.argmax()), lower), jnp.arange(lower.order)
    direction = jax.tree.map(lambda a: a * jnp.sqrt(2 / abs(way.curvature)), way.direction)
    # The new state comes after the padding. Move it to the place of the first idle state.
    into_place = jnp.where(places == order - 1, lower.order, places)
    return WayDown(way.ok, _states(way.controller, into_place), _states(direction, into_place))


@compiled("count", block=Block.IN_TURN)
def starts_of_order(
    guides: Guide, lower: Controller, way: WayDown, order: Any, seed: Array, count: int
) -> tuple[Matrices, Any]:
    """The structure of this order, and its starts.

    Both are padded to the size of ``lower``, the best controller of the order below. By number, the
    starts are:

    - 0: the optimum, cut to its leading states.
    - 1: ``lower`` as it is.
    - 2 and 6: a step of random length along the ``way`` down, if there is one.
    - 4, 8, 12 and so on: ``lower`` with a random state added, if there is a way down.
    - 5, 9, 13 and so on: a random choice of the optimum's states, mixed with a random controller.
    - The others, and any that is not finite: a random controller.
    """
    size, is_new = lower.order, jnp.arange(lower.order) == order - 1

    def make(number: Array, draws: _Draws, guide: Guide) -> Any:
        random = _random_controller(draws, guide, lower)
        truncation = _truncation(guide, size, draws, number > 0)
        # The step promises to save from 0.1% to about 30% of the optimal cost.
        step = jnp.sqrt(_decades(draws.scales[1], -3, -0.5) * guide.cost)
        along_way = jax.tree.map(lambda a, b: a + step * b, way.start, way.direction)
        with_new_state = with_fields(
            lower,
            A=jnp.where(is_new | is_new[:, None], random.A * is_new * is_new[:, None], lower.A),
            B=jnp.where(is_new[:, None], random.B, lower.B),
            C=jnp.where(is_new, 0.3 * random.C, lower.C),
        )
        k = select((number % 4 == 0) & way.found, with_new_state, random)
        mixed = jax.tree.map(lambda a, b: 0.9 * a + 0.1 * b, truncation, random)
        k = select(number % 4 == 1, mixed, k)
        k = select(((number == 2) | (number == 6)) & way.found, along_way, k)
        k = select(number == 0, truncation, select(number == 1, lower, k))
        return matrices_of(truncated(select(all_finite(k), k, random), order))

    used, seed = jnp.arange(size) < order, seed + order.astype(seed.dtype)
    free: dict[str, Any] = {"A": used & used[:, None], "B": used[:, None], "C": used, "D": True}
    matrices = matrices_of(lower)
    free = {name: jnp.broadcast_to(free[name], M.shape) for name, M in matrices.items()}
    return Matrices(matrices, free), _for_each_start(make, seed, guides, count, matrices, size)


def _matrices_start(structure: Matrices, number: Array, draws: _Draws, guide: Guide) -> Any:
    """A start for free matrices: a truncated optimum, the given start shaken, or a random one.

    The first two kinds each take a quarter of the starts. A given start with a zero B is not
    shaken, since relative changes would leave that zero.
    """
    like = structure.controller(structure.given, guide.plant)
    chosen = _truncation(guide, like.order, draws, number > 1)
    values = matrices_of(select(number % 4 == 1, chosen, _random_controller(draws, guide, like)))
    is_given = (number % 4 == 0) & like.B.any()
    return select(is_given, _shaken(draws, structure.given, 0.3), values)


def _static_start(structure: StaticGain, number: Array, draws: _Draws, guide: Guide) -> Any:
    """A random gain, or a multiple of the optimum's at a random frequency."""
    domain, k, rate = time_domain(guide.plant), guide.optimum, _random_rates(draws, guide)
    size = guide.inputs[:, None] * _gains(guide, rate[0]) * _decades(draws.scales[0], -1.5, 0.5)
    K = response(domain.increment(k.A), k.B, k.C, domain.point(rate / domain.unit))[..., 0] + k.D
    near_optimum = K.real * _decades(draws.scales[1], -0.7, 0.3)
    return {"D": jnp.where(number % 2 == 1, near_optimum, size * _noise(draws.entries["D"]))}


def _pid_start(structure: PID, number: Array, draws: _Draws, guide: Guide) -> Any:
    """Random gains, or those that fit the optimum below a random bandwidth."""
    domain, k, rate = time_domain(guide.plant), guide.optimum, _random_rates(draws, guide)[0]
    # The filter's corner, 1 / tf, is 2 to 20 times the bandwidth.
    roll_off = domain.resolvable(rate * _decades(draws.scales[0], 0.3, 1.3)) / domain.unit
    size = guide.inputs[:, None] * _gains(guide, rate) * _decades(draws.scales[1], -1.5, 0.5)
    rate, powers = rate / domain.unit, {"kp": 0, "ki": -1, "kd": 1}
    powers = {name: power for name, power in powers.items() if name in structure.given}
    random = size * _noise(draws.entries[: len(powers)])

    # Fit the PID's terms to -K by least squares, since a PID acts on r - y. The frequencies w are
    # in units of the bandwidth, and the weight keeps the integrator's 1 / w from dominating the
    # fit.
    w = jnp.geomspace(0.03, 2, 8, dtype=rate.dtype)
    K = response(domain.increment(k.A), k.B, k.C, domain.point(rate * w)) + k.D[..., None]
    terms = jnp.stack([(1j * w) ** power for power in powers.values()])
    terms, weight = terms / (1 + 1j * w * rate / roll_off) ** (len(powers) - 1), w**2 / (1 + w**2)
    normal = ((terms.conj() * weight) @ terms.T).real
    fitted = solve_semidefinite(normal, -((terms.conj() * weight) @ K.reshape(-1, len(w)).T).real)

    gains = jnp.where(number % 2 == 1, fitted.reshape(random.shape), random)
    values = {name: M / rate**power for (name, power), M in zip(powers.items(), gains, strict=True)}
    return values | {"ki": values["ki"][:, structure.tracked], "tf": -jnp.log(roll_off)}


def _module_start(structure: UsersModule, number: Array, draws: _Draws, guide: Guide) -> Any:
    """The given values, changed by anything from a little to beyond recognition."""
    change, size = _decades(draws.scales, -1, 1)
    shaken, noise = _shaken(draws, structure.given, change), _noise(draws.entries)
    # A relative change cannot move a zero, so those entries get noise of their own.
    return jax.tree.map(lambda a, noise: jnp.where(a == 0, size * noise, a), shaken, noise)


@compiled("count", block=Block.IN_TURN)
def starts_of_structure(guides: Guide, structure: Structure, seed: Array, count: int) -> Any:
    """``count`` starts for a structure. The first is the given one, and all keep fixed entries."""
    start: Any = _module_start
    entries, order = structure.given, 1
    if isinstance(structure, Matrices):
        start, order = _matrices_start, len(structure.given["A"])
    if isinstance(structure, StaticGain):
        start = _static_start
    if isinstance(structure, PID):
        # One matrix of draws for each of kp, ki and kd.
        start, entries = _pid_start, jnp.stack([structure.given["kp"]] * 3)

    def make(number: Array, draws: _Draws, guide: Guide) -> Any:
        return jax.tree.map(
            lambda free, new, given: jnp.where(free & (number > 0), new, given),
            structure.free,
            start(structure, number, draws, guide),
            structure.given,
        )

    return _for_each_start(make, seed, guides, count, entries, order)
