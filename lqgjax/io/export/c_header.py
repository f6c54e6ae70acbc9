"""`to_c`: a controller or an anti-windup policy as one linear law, checked as it will be run."""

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
from ...simulation.youla_policy import YoulaPolicy
from ...systems.controller import STATIC_GAIN_ADVICE, Controller, check_loop
from ...systems.cost import cost
from ...systems.host import System, as_system
from ...systems.improper import require_proper
from ...systems.judgement import LARGEST_LOSS
from ...systems.plant import Plant
from .c_text import HeaderLaw, header_text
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

    Args:
        k: A discrete controller, a servo or a PID, or a `YoulaPolicy` that has no network.
        name: The C identifier that takes the place of ``loop``.
        dtype: "double" or "float", or the NumPy dtype of either.
        plant: The discrete plant, on which the exported numbers are checked, and whose signals'
            names go into a comment. A policy has its own.
        operating_point: The pair ``(u0, y0)``, as from `identify`. The header states it, and
            defines ``loop_U0`` and ``loop_Y0`` as initializers of arrays. ``loop_step`` still takes
            and gives deviations from it.

    Raises:
        InputError: If k is continuous, is a batch, or has a network.
        SolverError: If k does not stabilize the plant, as it is or once it has been rounded.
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
    if single:
        K, error = best_coordinates(K, None if plant is None else _increments(plant))
        recovery = recovery and best_coordinates(recovery).system
    G = K if recovery is None else _with_recovery(K, recovery)
    width, ends = K.B.shape[1], None if policy is None else policy.ends
    if single:
        G = rounded(G)
        _judge(plant, k, G, exact_cost, error)

    # C has no empty array, so a static gain gets a state that does nothing.
    idle = (0, int(not len(G.A)))
    to_u = np.pad(np.hstack([G.D[:, :width], G.C]), ((0, 0), idle))
    to_change = np.pad(np.hstack([G.B[:, :width], G.A, G.B[:, width:]]), idle)
    limit = None if ends is None else _inward(np.asarray(ends, float), single)
    point = None if operating_point is None else _point(operating_point, k)
    law = HeaderLaw(to_u, to_change, limit, float(k.dt), *_names(plant, k), point)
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
    if isinstance(given, YoulaPolicy) and given.network is not None:
        raise InputError(
            "A policy with a network cannot be exported. policy.replace(network=None) keeps its "
            "controller and its anti-windup."
        )
    if (
        isinstance(given, YoulaPolicy)
        and not given._batch
        and not is_traced(given)
        and given.status
    ):
        raise SolverError(Status(int(given.status)).message, int(given.status))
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


def _increments(system: Any) -> System:
    """A discrete system in NumPy, with its increment A - I in place of A."""
    G = as_system(system)
    return G._replace(A=G.A - np.eye(len(G.A)))


def _recovery(policy: YoulaPolicy | None) -> System | None:
    """A policy's anti-windup system, in increments, or None if there is no limit on the input.

    Its input is what the limit cuts off. Its first outputs are subtracted from y, and the others
    are added to u. It is a copy of the plant under the policy's state feedback.
    """
    if policy is None or policy.ends is None:
        return None
    A, B, C, D = _increments(policy.plant)
    K, closing = np.asarray(policy.state_gain, float), np.asarray(policy.closing, float)
    feedthrough = np.vstack([D @ closing, 0 * closing])
    return System(A - B @ K, B @ closing, np.vstack([C - D @ K, -K]), feedthrough)


def _with_recovery(K: System, recovery: System) -> System:
    """The controller K joined to its anti-windup system, with K's states first.

    The inputs are ``[y; cut]``, where ``cut`` is what the limit adds to u. The output is u before
    the limit.
    """
    (m, width), r = K.D.shape, len(recovery.C) - len(K.D)
    A = scipy.linalg.block_diag(K.A, recovery.A)
    A[: len(K.A), len(K.A) :] = -K.B[:, :r] @ recovery.C[:r]
    B = scipy.linalg.block_diag(K.B, recovery.B)
    B[: len(K.A), width:] = -K.B[:, :r] @ recovery.D[:r]
    C = np.hstack([K.C, recovery.C[r:] - K.D[:, :r] @ recovery.C[:r]])
    return System(A, B, C, np.pad(K.D, ((0, 0), (0, m))))


def _cost(plant: Plant, k: Controller, G: System) -> float:
    """The plant's cost, in float64, under the leading states of G.

    G is in increments. Its first states and inputs stand for k, and any others are the anti-windup
    system and the references.
    """
    check_loop(plant, k)
    q, r = k.order, plant.outputs
    with jax.enable_x64(True):
        wide = astype(jax.device_get(plant), np.float64)
        matrices = G.A[:q, :q] + np.eye(q), G.B[:q, :r], G.C[:, :q], G.D[:, :r]
        return float(cost(wide, Controller(*matrices, dt=wide.period)))


def _judge(plant: Plant | None, k: Controller, G: System, exact: Any, error: float) -> None:
    """Refuse the rounded law G, or warn of it, if it is not as good as k.

    ``exact`` is the cost under k, and ``error`` the relative change of gain that `best_coordinates`
    estimated.
    """
    if not all(np.isfinite(M).all() for M in G):
        raise SolverError(
            f"The gains are too large for float. {_USE_DOUBLE}", Status.ILL_CONDITIONED
        )
    rounded_cost = None if plant is None else _cost(plant, k, G)
    # The cost leaves out the anti-windup states, so their stability is tested apart.
    if rounded_cost == np.inf or (abs(1 + np.linalg.eigvals(G.A[k.order :, k.order :])) >= 1).any():
        message = f"Rounded to float, the controller does not stabilize the plant. {_USE_DOUBLE}"
        raise SolverError(message, Status.ILL_CONDITIONED)
    if rounded_cost is not None and rounded_cost > (1 + LARGEST_LOSS) * exact:
        harm = f"adds {100 * (rounded_cost / exact - 1):.3g}% to the cost"
    elif not error <= _NOTICEABLE:
        gain = "controller's gain" if plant is None else "loop's gain"
        harm = f"may change the {gain} by {100 * error:.3g}% at some frequencies"
    else:
        return
    advice = " With the plant, this can be judged better." if plant is None else ""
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
