"""`to_c`: a controller or a policy as one linear law and any network, checked as they will run."""

import re
import warnings
from typing import Any

import jax
import numpy as np
import scipy.linalg

from ...base import checks
from ...base.errors import InputError, SolverError
from ...base.status import Status
from ...base.trees import astype, is_traced
from ...simulation.youla_policy import YoulaPolicy, is_sound
from ...systems.controller import STATIC_GAIN_ADVICE, Controller, check_loop
from ...systems.cost import cost
from ...systems.host import System, as_system
from ...systems.improper import require_proper
from ...systems.judgement import LARGEST_LOSS
from ...systems.plant import Plant
from .c_text import HeaderLaw, header_text
from .network_law import NetworkLaw, check_network, may_overflow, network_law
from .network_rounding import harm_to_network, rounded_network
from .single_precision import best_coordinates, rounded

# Rounding that may change a gain by this share is worth a warning.
_NOTICEABLE = 1e-2
_USE_DOUBLE = "Export it in double."


def to_c(
    k: Controller | YoulaPolicy,
    name: str = "loop",
    *,
    dtype: Any = "double",
    plant: Plant | None = None,
    operating_point: Any = None,
) -> str:
    """The text of one C99 header that runs a discrete controller. It is valid C++ too.

    The header includes nothing and allocates nothing. It has the type ``loop_state``, and the
    functions ``loop_init(&s)`` and ``loop_step(&s, y, u)``, which does what ``step`` does here.

    Unlike ``step``, it skips a sample in which y is NaN or infinite, or the arithmetic overflows.
    The state and u then stay as they were, and ``s.skipped`` counts such samples in a row. If the
    state itself has grown until it overflows, the controller starts again from zero.

    A ``double`` header stops the build where that type has only 32 bits, as on an 8-bit Arduino.

    For ``float`` the states are put in the coordinates that rounding harms least. The matrix that
    is stored is A - I, and what rounding takes from one update is added to the next, so that fast
    sampling loses no slow mode. A warning says if rounding may still change the gain by 1%, or adds
    0.1% to the cost on the plant.

    A policy's network is exported with its Kalman filter and a tanh of the header's own. The
    comment at the top says how many numbers are stored, and how many multiplications a step takes.
    On an 8-bit AVR those numbers stay in flash memory. In ``float``, the rounded filter lets a
    little of the network's output back into its input. That loop is checked on the policy's own
    plant, with the network linearized. It is refused if its gain at rest reaches 1, and a warning
    says if the network's input or its effect may change by 1%.

    Args:
        k: A discrete controller, a servo or a PID, or a `YoulaPolicy`. That may have a limit, and
            the network that ``key=`` adds.
        name: The C identifier that takes the place of ``loop``.
        dtype: "double" or "float", or the NumPy dtype of either.
        plant: The discrete plant, on which the exported numbers are checked, and whose signals'
            names go into a comment. A policy has its own.
        operating_point: The pair ``(u0, y0)``, as from `identify`. The header states it, and
            defines ``loop_U0`` and ``loop_Y0`` as initializers of arrays. ``loop_step`` still takes
            and gives deviations from it.

    Raises:
        InputError: If k is continuous or a batch, or its network is your own or is not finite.
        SolverError: If k does not stabilize the plant, as it is or once it has been rounded,
            or if it is a policy whose status is not OK.
    """
    single, policy = _is_single(dtype), k if isinstance(k, YoulaPolicy) else None
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,40}", name)):
        raise InputError(
            f"name must be a short C identifier of letters and digits, with single underscores "
            f"between them, not {name!r:.60}."
        )
    k = check_controller(k)
    plant = policy.plant if plant is None and policy is not None else plant
    K, recovery = _increments(k), _recovery(policy)
    # The cost before rounding, against which the rounded law is judged.
    exact_cost = None if plant is None else _cost(plant, k, K)
    if exact_cost == np.inf:
        raise SolverError(Status.NOT_STABILIZING.message, Status.NOT_STABILIZING)
    G, network = _with_recovery(K, recovery), _network(policy, single)
    if single:
        K, error = best_coordinates(K, None if plant is None else _increments(plant))
        recovery = recovery and best_coordinates(recovery).system
        exact, G = G, rounded(_with_recovery(K, recovery))
        rounded_cost = _rounded_cost(plant, k, G)
        if policy is not None and network is not None:
            network, network_error = _in_float(policy, network, exact, G)
            error = np.maximum(error, network_error)
        _warn_of_harm(exact_cost, rounded_cost, error)

    # The inputs of G are y, then any network's output, which reaches u at once, and then any cut.
    width, ends = K.B.shape[1], None if policy is None else policy.ends
    direct = width + (0 if network is None else len(K.C))
    # C has no empty array, so a static gain gets a state that does nothing.
    idle = (0, int(not len(G.A)))
    to_u = np.pad(np.hstack([G.D[:, :width], G.C, G.D[:, width:direct]]), ((0, 0), idle))
    to_change = np.pad(np.hstack([G.B[:, :width], G.A, G.B[:, width:]]), idle)
    limit = None if ends is None else _inward(np.asarray(ends, float), single)
    point = None if operating_point is None else _point(operating_point, k)
    law = HeaderLaw(to_u, to_change, limit, float(k.dt), *_names(plant, k), point, network)
    return header_text(law, name, single)


def _point(given: Any, k: Controller) -> tuple[np.ndarray, np.ndarray]:
    """The operating point for the header's y and u. A reference has that of its output."""
    tracked = list(k.tracked or ())
    sizes = len(k.C), k.B.shape[1] - len(tracked)
    try:
        u0, y0 = (np.asarray(part, float).ravel() for part in given)
        valid = (len(u0), len(y0)) == sizes and np.isfinite([*u0, *y0]).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"operating_point must be (u0, y0), with {sizes[0]} and {sizes[1]} finite numbers."
        )
    return np.concatenate([y0, y0[tracked]]), u0


def _is_single(dtype: Any) -> bool:
    """Whether ``dtype`` asks for C's float. To NumPy, the word "float" would mean a double."""
    try:
        return {"float32": True, "float64": False}[
            np.dtype("f" if dtype == "float" else dtype).name
        ]
    except (TypeError, KeyError):
        raise InputError(f'dtype must be "double" or "float", not {dtype!r:.60}.') from None


def check_controller(given: Any) -> Controller:
    """The given controller, or that of a given policy. Raises if it cannot be exported."""
    if isinstance(given, YoulaPolicy):
        _check_policy(given)
    require_proper(given)
    if hasattr(given, "controller") and not isinstance(given, YoulaPolicy):
        raise InputError(f"Give the controller of this {type(given).__name__}, its .controller.")
    k = checks.single("The controller", getattr(given, "controller", given), Controller)
    if k.dt is None and not k.order:
        raise InputError(f"The controller has no sample time. {STATIC_GAIN_ADVICE}")
    if k.dt is None:
        raise InputError(
            "The controller is continuous, and hardware needs a digital one. Design it for "
            "lqgjax.discretize(plant, dt), or give the command that made it --sample-time. If "
            "its file is discrete and does not say so, add Ts to the file. The flag --dt does the "
            "same, but it also makes a plant's file discrete, so give it only if that one is too."
        )
    if is_traced(k) or not all(np.isfinite(M).all() for M in as_system(k)):
        raise InputError("The controller has entries that are NaN, or are inside a JAX transform.")
    return k


def _check_policy(policy: YoulaPolicy) -> None:
    """Raise unless this is one concrete policy, whose ``step`` gives numbers that C can compute."""
    if policy._batch:
        raise InputError(
            f"The policy has the batch shape {policy._batch}, and a header holds one. Choose it by "
            "its index, as in policies[0]."
        )
    if is_traced(policy):
        raise InputError("Cannot export inside a JAX transform. Return the policy, then export it.")
    if policy.status:
        raise SolverError(Status(int(policy.status)).message, int(policy.status))
    if not is_sound(policy, policy.plant):
        raise InputError(
            "The policy's u is NaN: its limits are not in order, or u depends on itself through "
            "them. Make it outside any JAX transform to see which."
        )
    if policy.network is not None:
        check_network(policy)


def _increments(system: Any) -> System:
    """A discrete system in NumPy, with its increment A - I in place of A."""
    G = as_system(system)
    return G._replace(A=G.A - np.eye(len(G.A)))


def _recovery(policy: YoulaPolicy | None) -> System | None:
    """The system of a policy's departure states, in increments, or None if it has none.

    Its inputs are the output w of any network, and then what any limit cuts off. Its first outputs
    are subtracted from y, and the others are added to u. It is a copy of the plant under the
    policy's state feedback.
    """
    if policy is None or (policy.ends is None and policy.network is None):
        return None
    A, B, C, D = _increments(policy.plant)
    K, closing = np.asarray(policy.state_gain, float), np.asarray(policy.closing, float)
    # Each input has its effect on the plant's input, and its share in u before the limit.
    inputs = [] if policy.network is None else [(np.eye(len(K)), np.eye(len(K)))]
    inputs += [] if policy.ends is None else [(closing, 0 * closing)]
    effect, share = map(np.hstack, zip(*inputs, strict=True))
    return System(A - B @ K, B @ effect, np.vstack([C - D @ K, -K]), np.vstack([D @ effect, share]))


def _with_recovery(K: System, recovery: System | None) -> System:
    """The controller K joined to any departure states, with K's states first.

    The inputs are y and then those of ``recovery``. The output is u before the limit, so its
    feedthrough from what the limit cuts off is not used.
    """
    if recovery is None:
        return K
    width, r = K.D.shape[1], len(recovery.C) - len(K.D)
    A = scipy.linalg.block_diag(K.A, recovery.A)
    A[: len(K.A), len(K.A) :] = -K.B[:, :r] @ recovery.C[:r]
    B = scipy.linalg.block_diag(K.B, recovery.B)
    B[: len(K.A), width:] = -K.B[:, :r] @ recovery.D[:r]
    C = np.hstack([K.C, recovery.C[r:] - K.D[:, :r] @ recovery.C[:r]])
    D = np.hstack([K.D, recovery.D[r:] - K.D[:, :r] @ recovery.D[:r]])
    return System(A, B, C, D)


def _network(policy: YoulaPolicy | None, single: bool) -> NetworkLaw | None:
    """The exact numbers of a policy's network and its Kalman filter, or None if it has none."""
    if policy is None or policy.network is None:
        return None
    network = network_law(policy, _increments(policy.plant))
    if may_overflow(network.weights, single):
        raise SolverError(
            f"The network's weights are too large for {'float' if single else 'double'}, in which "
            "its signals could overflow. Check whether its training has diverged.",
            Status.ILL_CONDITIONED,
        )
    return network


def _in_float(
    policy: YoulaPolicy, network: NetworkLaw, exact: System, G: System
) -> tuple[NetworkLaw, float]:
    """The network rounded to float, and the share by which that may change the loop through it.

    G is the rounded linear law, and ``exact`` is that law before rounding. It raises if the loop
    may be unstable.
    """
    found = rounded_network(network)
    _require_in_range(found.observer)
    # What a limit cuts off plays no part in the loop near rest, so those inputs are left out.
    inputs = policy.controller.B.shape[1] + policy.plant.inputs
    exact, G = (H._replace(B=H.B[:, :inputs], D=H.D[:, :inputs]) for H in (exact, G))
    harm = harm_to_network(_increments(policy.plant), network, exact, found, G)
    if not harm.is_stable:
        raise SolverError(
            "Rounded to float, the Kalman filter no longer matches the plant, and the loop through "
            f"the network may be unstable. {_USE_DOUBLE}",
            Status.ILL_CONDITIONED,
        )
    return found, harm.error


def _cost(plant: Plant, k: Controller, G: System) -> float:
    """The plant's cost, in float64, under the leading states of G.

    G is in increments. Its first states and inputs stand for k, and any others are the departure
    states with their inputs, and the references.
    """
    check_loop(plant, k)
    q, r = k.order, plant.outputs
    with jax.enable_x64(True):
        wide = astype(jax.device_get(plant), np.float64)
        matrices = G.A[:q, :q] + np.eye(q), G.B[:q, :r], G.C[:, :q], G.D[:, :r]
        return float(cost(wide, Controller(*matrices, dt=wide.period)))


def _require_in_range(G: System) -> None:
    """Refuse a system in which rounding to float has made an entry infinite."""
    if not all(np.isfinite(M).all() for M in G):
        raise SolverError(
            f"The gains are too large for float. {_USE_DOUBLE}", Status.ILL_CONDITIONED
        )


def _rounded_cost(plant: Plant | None, k: Controller, G: System) -> float | None:
    """The cost on any plant under G, which is k's law rounded. It raises if G is not stable."""
    _require_in_range(G)
    rounded_cost = None if plant is None else _cost(plant, k, G)
    # The cost leaves out the departure states, so their stability is tested apart.
    if rounded_cost == np.inf or (abs(1 + np.linalg.eigvals(G.A[k.order :, k.order :])) >= 1).any():
        message = f"Rounded to float, the controller does not stabilize the plant. {_USE_DOUBLE}"
        raise SolverError(message, Status.ILL_CONDITIONED)
    return rounded_cost


def _warn_of_harm(exact: Any, rounded_cost: float | None, error: float) -> None:
    """Warn if rounding has raised the cost from ``exact``, or may change a gain noticeably.

    Both costs are None if there is no plant. ``error`` is the estimated relative change of gain.
    """
    if rounded_cost is not None and rounded_cost > (1 + LARGEST_LOSS) * exact:
        harm = f"adds {100 * (rounded_cost / exact - 1):.3g}% to the cost"
    elif not error <= _NOTICEABLE:
        gain = "controller's gain" if exact is None else "loop's gain"
        harm = f"may change the {gain} by {100 * error:.3g}% at some frequencies"
    else:
        return
    advice = " With the plant, this can be judged better." if exact is None else ""
    warnings.warn(f"Rounding to float {harm}. {_USE_DOUBLE}{advice}", stacklevel=3)


def _inward(limit: np.ndarray, single: bool) -> np.ndarray:
    """The rows of lower and upper limits, rounded so that none lies outside the true range."""
    if not single:
        return limit
    with np.errstate(over="ignore"):
        near, inside = limit.astype(np.float32), np.array([[np.inf], [-np.inf]], np.float32)
    outside = np.isfinite(near) & np.array([near[0] < limit[0], near[1] > limit[1]])
    return np.where(outside, np.nextafter(near, inside), near).astype(float)


def _names(plant: Plant | None, k: Controller) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What each entry of y is, and what each entry of u is, for the header's comment."""
    tracked, (m, width) = k.tracked or (), (len(k.C), k.B.shape[1])
    inputs, outputs = (plant and plant.names and plant.names[:2]) or (("",) * m, ("",) * width)
    measured = (f"measurement {name}" for name in outputs[: width - len(tracked)])
    references = (f"reference for {outputs[i] or f'y[{i}]'}" for i in tracked)
    return (*measured, *references), tuple(f"input {name}" for name in inputs)
