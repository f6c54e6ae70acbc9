"""`h_infinity`: its checks, its result, and what it says of a failure."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...base import checks
from ...base.derivatives import refuse_derivative
from ...base.errors import InputError, SolverError
from ...base.status import Result, Status, first_failure
from ...base.trees import is_traced, nan_unless, with_fields
from ...io.interop import as_state_space
from ...linalg.eigen.modes import least_reached
from ...run import Block, batched, compiled, staged
from ...systems.controller import Controller, with_direct
from ...systems.generalized import require_partition
from ...systems.statespace import StateSpace
from .candidates_in_turn import Best, best_controller
from .level_search import Goal

_ADDED = {
    "input_weight": "a weight on u",
    "sensor_noise": "a noise on y",
    "output_weight": "a weight on the plant's output",
    "input_noise": "a noise at the plant's input",
}
_ADVICE = (
    "Give every input a weight, as w2 does, and every measurement a noise. Keep the weights' poles "
    "within a few decades of the bandwidth."
)


class HInfinity(Result):
    """What `h_infinity` and `mixed_sensitivity` return.

    The least peak gain that any controller can have lies between ``lower`` and ``gamma``.

    Attributes:
        controller: The controller, for ``u = +K y``. It has as many states as the problem.
        gamma: The peak gain of the given problem's loop with that very controller, which is stable.
        lower: A level that was shown to be out of reach.
        tight: Whether ``gamma`` is within ``rtol`` of ``lower``.
        regularization: What was added to a singular problem, as shares of its own typical gains:
            ``input_weight`` for D12, ``sensor_noise`` for D21, and also ``output_weight`` and
            ``input_noise`` for poles or zeros on the axis. All are 0 for a regular one. ``message``
            says the same in words.
    """

    controller: Controller
    gamma: Float[Array, ""]
    lower: Float[Array, ""]
    tight: Bool[Array, ""]
    regularization: dict[str, Float[Array, ""]]

    @property
    def message(self) -> str:
        """The status in words. For one result that is OK, what was done to a singular problem."""
        if self._batch or not self.ok:
            return super().message
        sizes = {name: float(self.regularization[name]) for name in _ADDED}
        added = ", ".join(f"{_ADDED[name]} of {size:.0e}" for name, size in sizes.items() if size)
        if not added:
            return super().message
        return (
            f"The problem is singular, or nearly so. It was solved with {added}, as shares of its "
            "own gains. gamma and lower are those of the problem as it was given."
        )


def h_infinity(
    P: Any, nmeas: int, ncon: int, *, gamma: Any = None, rtol: Any = 0.01, throw: bool = True
) -> HInfinity:
    """The stabilizing controller with nearly the least peak gain from w to z, as ``hinfsyn``.

    The level is found by bisection on two Riccati equations, and the controller is the central one.
    Its loop with P is then measured by `peak_gain`, usually to eight digits, and under huge gains
    to four. Every loop of the method is bounded.

    D12 or D21 may be singular, and P may have poles or zeros on the axis. Such a problem gets small
    further weights, which shrink until the result is within ``rtol``. Its optimum may need infinite
    gain, so expect fast poles, or give ``gamma``. If the two bounds cannot be brought within
    ``rtol``, both are still true, ``tight`` is False, and a call outside any transform warns.

    It takes batches, and runs under `jax.jit`. Asking for a derivative raises.

    Args:
        P: The system from [w; u] to [z; y], of either time domain: a `StateSpace`, or a model of
            python-control or `scipy.signal`.
        nmeas: The size of y.
        ncon: The size of u.
        gamma: A level to design for, in place of the least. If it is out of reach, the status is
            SPECIFICATION_NOT_MET, and the result has the best controller.
        rtol: The share by which ``gamma`` may be above ``lower``. The controller's fastest pole
            often grows as ``1 / rtol``.
        throw: Whether a concrete status other than OK raises `SolverError`. If no controller
            stabilizes P, the error names the mode at fault.

    Example:
        >>> import jax, lqgjax as lj
        >>> jax.config.update("jax_enable_x64", True)
        >>> P = lj.StateSpace(1, [[0, 1]], [[0], [1]], [[0, 1], [1, 0]])  # z = u and y = x + w
        >>> found = lj.robust.h_infinity(P, 1, 1)
        >>> print(found.lower <= 2 <= found.gamma, found.tight)
        True True
    """
    P = as_state_space(P)
    if not isinstance(P, StateSpace):
        raise InputError(
            "P must be an lqgjax.StateSpace from [w; u] to [z; y], or such a model of "
            f"python-control or scipy.signal, not {type(P).__name__}. For a Plant, use "
            "mixed_sensitivity."
        )
    require_partition(P, nmeas, ncon)
    if not P.A.shape[-1]:
        raise InputError("P is a constant gain, and needs at least one state.")
    found = _h_infinity(P, int(nmeas), int(ncon), gamma, rtol)
    if is_traced(found):
        return found
    if found.controller.dt is None and not np.nan_to_num(np.asarray(found.controller.D)).any():
        found = with_fields(found, controller=with_direct(found.controller, None, None))
    if checks.flag("throw", throw):
        _require_ok(found, P, int(nmeas), int(ncon))
    if gamma is None:
        _warn_unless_tight(found)
    return found


def _first(flags: np.ndarray, tree: Any, batch: tuple[int, ...]) -> Any:
    """The first flagged item, in NumPy, of a tree whose ``batch`` broadcasts to the flags."""
    index = np.unravel_index(flags.argmax(), flags.shape)

    def of_leaf(a: Any) -> np.ndarray:
        return np.broadcast_to(a, flags.shape + a.shape[len(batch) :])[index]

    return jax.tree.map(of_leaf, tree)


def _require_ok(found: HInfinity, P: StateSpace, nmeas: int, ncon: int) -> None:
    """Raise for the first item that failed, with the mode at fault or the level that can be had."""
    failed = np.asarray(found.status) != Status.OK
    if not failed.any():
        return
    one, (A, B, C) = _first(failed, found, failed.shape), _first(failed, (P.A, P.B, P.C), P._batch)
    status, is_discrete = Status(int(one.status)), P.dt is not None
    A, text = A - is_discrete * np.eye(len(A), dtype=A.dtype), status.message
    if status in (Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE):
        is_unmoved = status == Status.NOT_STABILIZABLE
        pair = (A, B[:, -ncon:]) if is_unmoved else (A.T, C[-nmeas:].T)
        if mode := least_reached(*pair, is_discrete):
            text = (
                "No controller can stabilize the loop, to working precision: "
                f"{'u cannot move' if is_unmoved else 'y cannot see'} {mode.described()}. If that "
                "is a weight's pole, move it further inside, as in 1 / (s + 0.001)."
            )
    elif status == Status.SPECIFICATION_NOT_MET:
        least = f"from {one.lower:.6g} to {one.gamma:.6g}"
        text = f"No controller reached that gamma. The least is {least}."
    elif status == Status.ILL_CONDITIONED:
        text = f"No controller was found whose loop can be measured at this precision. {_ADVICE}"
    if A.dtype == np.float32 and status != Status.SPECIFICATION_NOT_MET:
        text += " This ran in float32, so try float64."
    if failed.ndim:
        tally = f"{failed.sum()} of {failed.size} items failed; throw=False returns them all."
        text = f"Item {checks.item_name(failed)}: {text} {tally}"
    raise SolverError(text, status, found)


def _warn_unless_tight(found: HInfinity) -> None:
    is_loose = (np.asarray(found.status) == Status.OK) & ~np.asarray(found.tight)
    if is_loose.any():
        one = _first(is_loose, found, is_loose.shape)
        where = f" in {is_loose.sum()} items, such as {checks.item_name(is_loose)}" * bool(
            is_loose.ndim
        )
        warnings.warn(
            f"gamma is not shown to be within rtol of the least{where}: the controller reaches "
            f"{one.gamma:.6g}, and only {one.lower:.6g} is known to be out of reach. The problem "
            f"is singular or ill-conditioned. {_ADVICE}",
            stacklevel=3,
        )


@batched(gamma=0, rtol=0)
def _h_infinity(P: StateSpace, nmeas: int, ncon: int, gamma: Any, rtol: Any) -> HInfinity:
    """`h_infinity` for one problem, with nothing raised for its status."""
    dtype = P.A.dtype
    gamma = np.zeros((), dtype) if gamma is None else _level("gamma", gamma, dtype)
    goal = Goal(_level("rtol", rtol, dtype), gamma)
    advice = "differentiate peak_gain or peak_gains for a controller that is held"
    P, goal = refuse_derivative((P, goal), "h_infinity", advice)
    return _stages(P, goal, nmeas, ncon)


def _level(name: str, value: Any, dtype: Any) -> Any:
    """One positive number. A traced one that is not positive becomes NaN."""
    value = checks.positive(name, value, dtype)
    return jnp.where(value > 0, value, jnp.nan) if is_traced(value) else value


@staged("nmeas", "ncon")
def _stages(P: StateSpace, goal: Goal, nmeas: int, ncon: int) -> HInfinity:
    return _result(goal, best_controller(P, goal, nmeas, ncon))


@compiled(block=Block.ARITHMETIC)
def _result(goal: Goal, best: Best) -> HInfinity:
    (k, lower, added, _), gamma = best.candidate, best.gamma
    status = first_failure(
        (best.status == Status.OK, best.status),
        (gamma < jnp.inf, Status.ILL_CONDITIONED),
        ((goal.gamma == 0) | (gamma <= goal.gamma), Status.SPECIFICATION_NOT_MET),
    )
    A, B, C, D, gamma, lower = nan_unless(gamma < jnp.inf, (k.A, k.B, k.C, k.D, gamma, lower))
    k = with_fields(k, A=A, B=B, C=C, direct=D)
    return HInfinity(status, k, gamma, lower, gamma <= lower * (1 + goal.rtol), added._asdict())
