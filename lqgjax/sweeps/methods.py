"""What each method does to a chunk of plants, with its results in one common form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from ..base import checks
from ..base.errors import InputError
from ..base.status import Status
from ..base.trees import item
from ..direct.policy import policy_gradient
from ..run.jobs import Workers
from ..systems.controller import Controller
from ..systems.optimum import find_optimum, optimal_cost, stabilizing_controller
from ..systems.plant import Plant, check_plant
from ..youla.algorithm_1 import youla_descent
from ..youla.certificate import certify, tolerance
from ..youla.solve import solve
from .devices import map_on_devices

# The order of Algorithm 1's controller grows like 4 n^2. At this one, its A takes 32 MB.
LARGEST_STORED_ORDER = 2000


class Outcome(NamedTuple):
    """The results of a chunk. Every array has a leading axis of plants, and NaN is no value."""

    status: Any
    certified: Any
    cost: Any
    excess_cost: Any
    controller: Controller | None
    optimal_cost: Any = None
    iterations: Any = None
    costs: Any = None
    used_riccati: Any = None
    dt: Any = None


@dataclasses.dataclass(frozen=True)
class Method:
    """A method's name and all of its options, with the defaults filled in."""

    name: str
    options: dict[str, Any]

    def run(self, plants: Plant, on: Workers) -> Outcome:
        """Run the method on a batch, and fill in each optimal cost that it did not find."""
        options = {"feedthrough": True, "on": on} | self.options
        outcome = _METHODS[self.name][0](plants, **options)
        optima = outcome.optimal_cost
        optima = np.full_like(outcome.cost, np.nan) if optima is None else optima
        if (rows := np.flatnonzero(np.isnan(optima))).size:
            rest, direct = (item(jax.tree.map(np.asarray, plants), rows), options["feedthrough"])
            optima[rows] = map_on_devices(
                optimal_cost, rest, on=on, feedthrough=direct, throw=False
            )
        return outcome._replace(optimal_cost=optima, dt=jax.tree.map(np.asarray, plants.dt))


def default_chunk_size(settings: dict[str, Any], states: int, inputs: int, outputs: int) -> int:
    """The power of two for which a chunk's plants and controllers take some tens of MB.

    Each plant is counted as one square matrix, whose side is a multiple of the plant's largest
    dimension, or about the order of Algorithm 1's controller if that is more. A chunk has at most
    2**22 such entries, which is 32 MB in float64, and from 1 to 4096 plants.
    """
    side = (16 if "function" in settings else 8) * max(states, inputs, outputs)
    if settings.get("whitened"):
        side = max(side, states + (2 * states + 8) * min(inputs, outputs))
    elif settings["method"] == "youla_descent":
        side = max(side, 3 * states + (4 * states + 8) * (states + min(inputs, outputs)))
    return 1 << max(1, min(4096, 2**22 // side**2)).bit_length() - 1


def choose_method(name: str, dtype: np.dtype, **given: Any) -> Method:
    """A checked method. Options that are None take their defaults."""
    if name not in list(_METHODS):
        raise InputError(
            f"method must be one of {', '.join(_METHODS)}, or a function, not {name!r}."
        )
    # Going through text gives the tolerance's shortest decimal, without float32's rounding error.
    options = _METHODS[name][1] | {"rtol": float(str(tolerance(None, dtype)))}
    if name == "youla_descent":
        options |= _whitening(given.pop("whitened", None), given.pop("optimizer", None), given)
    for option, value in given.items():
        if value is None or (option == "whitened" and not value):
            continue
        if option not in options:
            raise InputError(f"The method {name} has no {option}; it takes {', '.join(options)}.")
        if option in ("rtol", "step_size"):
            checks.positive(option, value, dtype)
            options[option] = float(value)
        else:
            options[option] = checks.count(option, value, 0 if option == "steps" else 1)
    return Method(name, options)


def _whitening(whitened: Any, optimizer: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options of "youla_descent" that ``whitened`` and ``optimizer`` stand for.

    Plain Algorithm 1 has neither option in its settings, so that its folders always resume.
    """
    if optimizer is None:
        return {"whitened": True} if whitened else {}
    if optimizer not in list(_OPTIMIZER_STEPS):
        raise InputError(f'optimizer must be "adam" or "lbfgs", not {optimizer!r:.60}.')
    if whitened is not None and not whitened:
        raise InputError("A sweep runs an optimizer only on the whitened problem.")
    if optimizer == "lbfgs" and given.get("step_size") is not None:
        raise InputError("lbfgs searches for its steps, so it takes no step_size.")
    return {"whitened": True, "optimizer": optimizer, "steps": _OPTIMIZER_STEPS[optimizer]}


@functools.cache
def _optimizer(name: str, rate: float | None) -> optax.GradientTransformation:
    """The Optax optimizer of this name. It is cached, since each new object would compile again."""
    return optax.adam(rate or 0.01) if name == "adam" else optax.lbfgs()


def _verdict(plant: Plant, k: Controller, **options: Any) -> Outcome:
    """The outcome of certifying one plant's controller."""
    verdict = certify(plant, k, **options)
    return Outcome(verdict.status, verdict.optimal, verdict.cost, verdict.excess_cost, k)


def _start(plant: Plant, feedthrough: bool) -> tuple[Controller, Any]:
    """A stabilizing controller to descend from, and the status of the plant's Riccati optimum."""
    k = stabilizing_controller(plant, feedthrough=feedthrough, throw=False)
    return k, find_optimum(check_plant(plant, feedthrough)).status


def _descent(plant: Plant, k0: Controller, descend: Callable[..., Any], **options: Any) -> tuple:
    """Descend from k0, and return the status, the history of costs and the last controller.

    The controller is None if it has grown too large to store.
    """
    run = descend(plant, k0, throw=False, **options)
    fits = run.controller.order <= max(k0.order, LARGEST_STORED_ORDER)
    return run.status, run.costs, run.controller if fits else None


def _blame(cause: Any, status: Any) -> np.ndarray:
    """Each row's status: the plant's own fault ``cause`` if it has one, or else the method's.

    If a plant has no fault and its Riccati design is unstable, round-off is to blame. So
    NOT_STABILIZING becomes ILL_CONDITIONED.
    """
    status = np.where(status == Status.NOT_STABILIZING, Status.ILL_CONDITIONED, status)
    return np.where(cause == Status.OK, status, cause)


def _by_solve(plants: Plant, **options: Any) -> Outcome:
    """The outcome of `solve`. With ``method="riccati"`` it has no rounds to record."""
    solution = map_on_devices(solve, plants, throw=False, **options)
    excess, gap = solution.certificate.excess_cost, solution.certificate.gap
    optima = solution.cost - np.where(solution.ok, gap, np.nan)
    outcome = Outcome(
        solution.status, solution.ok, solution.cost, excess, solution.controller, optima
    )
    rounds: Any = dict(
        iterations=solution.rounds, costs=solution.costs, used_riccati=solution.used_riccati
    )
    return outcome if "method" in options else outcome._replace(**rounds)


def _by_policy_gradient(plants: Plant, rtol: float, feedthrough: bool, **options: Any) -> Outcome:
    """The outcome of policy gradient from a stabilizing start, with `certify` as the judge."""
    start, cause = map_on_devices(_start, plants, on=options["on"], feedthrough=feedthrough)
    status, costs, k = map_on_devices(_descent, plants, start, descend=policy_gradient, **options)
    verdict = map_on_devices(
        _verdict, plants, k, on=options["on"], rtol=rtol, feedthrough=feedthrough
    )
    return _with_history(verdict, cause, status, costs)


def _by_youla_descent(plants: Plant, rtol: float, **options: Any) -> Outcome:
    """The outcome of Algorithm 1 from a stabilizing start.

    Its controller is too large for `certify`. So its cost is compared with that of a witness, the
    certified Riccati design of order n.
    """
    if "optimizer" in options:
        options["optimizer"] = _optimizer(options["optimizer"], options.pop("step_size"))
    shared = {name: options[name] for name in ("on", "feedthrough")}
    start, cause = map_on_devices(_start, plants, **shared)
    status, costs, k = map_on_devices(_descent, plants, start, descend=youla_descent, **options)
    witness = _by_solve(plants, rtol=rtol, method="riccati", **shared)
    cost = costs[:, -1]
    with np.errstate(invalid="ignore"):
        excess = np.where(witness.certified, cost - witness.cost + witness.excess_cost, np.nan)
    outcome = Outcome(status, abs(excess) <= rtol * witness.cost, cost, np.maximum(excess, 0), k)
    return _with_history(outcome, cause, status, costs)


def _with_history(outcome: Outcome, cause: Any, status: Any, costs: Any) -> Outcome:
    """A descent's outcome, with its final status, its costs and its number of steps.

    ``cause`` is the plant's status from `_start`, and ``status`` is the descent's. A descent needs
    only a start, so it is no failure that the plant has no optimum.
    """
    cause = np.where(cause == Status.NO_OPTIMUM, Status.OK, cause)
    status = _blame(cause, status)
    return outcome._replace(
        status=status,
        certified=outcome.certified & (status == Status.OK),
        iterations=np.where(np.isfinite(costs[:, 0]), costs.shape[1] - 1, 0),
        costs=costs,
    )


# The default number of steps of each optimizer.
_OPTIMIZER_STEPS = {"adam": 1000, "lbfgs": 50}
_DESCENT = {"steps": 14, "step_size": None}
# For each method, the function that runs it, and its options with their defaults.
_METHODS: dict[str, tuple[Callable[..., Outcome], dict[str, Any]]] = {
    "solve": (_by_solve, {"max_rounds": 40}),
    "youla_descent": (_by_youla_descent, _DESCENT),
    "policy_gradient": (_by_policy_gradient, _DESCENT),
    "riccati": (functools.partial(_by_solve, method="riccati"), {}),
}
