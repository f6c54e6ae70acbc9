"""A dynamic output-feedback controller."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base import checks
from ..base.errors import InputError
from ..base.numerics import Function
from ..base.periods import Period, Timed, check_period, is_discrete, require_same, with_batch
from ..base.powers import FINE
from ..base.trees import astype, is_traced, nan_unless, with_fields
from ..linalg.arithmetic.dense import invert
from ..linalg.arithmetic.small import Matrix, dot
from ..run import Block, batched, compiled
from .improper import ROLL_OFF_ADVICE, require_proper
from .plant import Plant, check_plant
from .statespace import evaluate, feedthrough, system_matrices
from .time_domain import time_domain

# Advice for a plant and a controller whose sample times differ. `_period_advice` chooses.
_MIXED = (
    "To put a continuous plant under a digital controller, use lqgjax.discretize(plant, dt), or "
    "--sample-time. Every discrete system needs its dt."
)
_LEFT_OPEN = (
    "A model that leaves its sample time open, as with dt=True, is read as having dt = 1. To give "
    "it the other's, add dt= to the other arguments of lqgjax.io.as_controller or as_plant."
)
STATIC_GAIN_ADVICE = (
    "A static gain suits any sample time. To give it one, add dt= to the other arguments of "
    "lqgjax.io.as_controller or Controller."
)


class Controller(Timed):
    """``dz/dt = A z + B y`` and ``u = C z + D y``, of any order. With a dt, ``z+ = A z + B y``.

    The feedback is positive, ``u = +K(s) y``: a minus sign belongs inside C and D. One that is
    given no D has no such leaf, so an optimizer keeps it strictly proper. In continuous time any
    other D than zero has an infinite cost.
    """

    A: Float[Array, "q q"]
    B: Float[Array, "q r"]
    C: Float[Array, "m q"]

    # These are fields only of a `GeneralController`.
    direct = cast(Any, None)
    tracked = cast(Any, None)

    def __new__(cls, *args: Any, **kwargs: Any) -> "Controller":
        D = args[3] if len(args) > 3 else kwargs.get("D")
        general = cls is Controller and (is_discrete(kwargs.get("dt")) or D is not None)
        return super().__new__(GeneralController if general else cls)

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, *, dt: Any = None) -> None:
        arguments = A, B, C, D
        dtype = checks.working_dtype(*arguments)
        A, B, C = system_matrices(A, B, C, dtype, "_K")
        direct = {} if D is None else {"D_K": feedthrough(D, dtype, C.shape[-2], B.shape[-1], "_K")}
        period, arrays = with_batch(
            check_period(dt, dtype), arguments, A_K=A, B_K=B, C_K=C, **direct
        )
        self.A, self.B, self.C = arrays[:3]
        if isinstance(self, GeneralController):
            self.direct, self.period = arrays[3] if direct else None, period
            self.tracked = None
        elif direct or period is not None:
            checks.refuse_subclass(self, "a D or a dt")

    @property
    def D(self) -> Float[Array, "m r"]:
        """The feedthrough, which is zero if none was given."""
        if self.direct is not None:
            return self.direct
        return jnp.zeros((*self.C.shape[:-1], self.B.shape[-1]), self.C.dtype)

    @property
    def feedback(self) -> "Controller":
        """The part that acts on y, of a controller whose inputs are [y; r].

        A controller with no reference inputs is returned as it is.
        """
        if self.tracked is None:
            return self
        y = slice(-len(self.tracked))
        D = None if self.direct is None else self.direct[..., y]
        return with_direct(with_fields(self, B=self.B[..., y]), D, self.period)

    def _shown(self) -> tuple[str, dict[str, Any]]:
        matrices = {"A": self.A, "B": self.B, "C": self.C, "D": self.direct}
        return "Controller", matrices | {"dt": self.dt, "tracked": self.tracked}

    @property
    def order(self) -> int:
        """q, the number of states."""
        return self.A.shape[-1]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.A.shape[:-2]

    @batched()
    def __call__(self, s: Any) -> Complex[Array, "*points m r"]:
        """K(s) at one complex point or an array of them."""
        return evaluate(with_direct(self, self.direct, None), jnp.asarray(s))

    @property
    def step(self) -> Callable[[Any, Any], tuple[Array, Array]]:
        """``step(z, y)`` is one sample of a discrete controller: the next z, and u.

        It can be given to `jax.lax.scan` as it is.
        """
        # A bound method would not do, since `scan` hashes its function and arrays have no hash.
        return functools.partial(_checked_step, self)


class GeneralController(Controller):
    """What `Controller` makes when it is given a D or a dt.

    Attributes:
        direct: D, or None if none was given.
        period: The sample time, or None in continuous time.
        tracked: For a servo, the outputs whose references are the last inputs. Otherwise None.
    """

    direct: Float[Array, "m r"] | None
    period: Period | None
    tracked: tuple[int, ...] | None = eqx.field(static=True)


@batched(z=1, y=1)
def _checked_step(k: Controller, z: Any, y: Any) -> tuple[Array, Array]:
    if k.dt is None:
        raise InputError("step is for a controller with a dt, and this one is continuous.")
    z = checks.matrix("z", z, k.A.dtype, k.order, 1, " to match A_K")
    return _step(k, z, checks.matrix("y", y, k.A.dtype, k.B.shape[1], 1, " to match B_K"))


@compiled(block=Block.ARITHMETIC)
def _step(k: Controller, z: Matrix, y: Matrix) -> tuple[Array, Array]:
    return (dot(k.A, z) + dot(k.B, y))[:, 0], (dot(k.C, z) + dot(k.D, y))[:, 0]


def with_direct(k: Controller, D: Matrix | None, period: Period | None) -> Controller:
    """A controller with k's A, B and C, this D or none, and this period.

    Nothing is checked, and the result has no ``tracked`` outputs.
    """
    plain = D is None and period is None
    new = object.__new__(Controller if plain else GeneralController)
    vars(new).update(
        {"A": k.A, "B": k.B, "C": k.C}
        | ({} if plain else {"direct": D, "period": period, "tracked": None})
    )
    return new


def with_references(
    k: Controller, B_r: Matrix, tracked: tuple[int, ...], D_r: Matrix | float = 0.0
) -> Controller:
    """The controller with a reference input for each tracked output, through B_r and D_r.

    D_r counts only if the controller has a D.
    """
    D = k.direct
    D = None if D is None else jnp.hstack([D, jnp.full((len(D), len(tracked)), D_r, D.dtype)])
    return _marked(with_direct(with_fields(k, B=jnp.hstack([k.B, B_r])), D, k.period), tracked)


def reference_drive(plant: Plant, k: Controller) -> Matrix:
    """The matrix by which the references add to [u; dz/dt].

    A controller with no reference inputs is fed y - r.
    """
    drive = jnp.vstack([k.D, k.B])
    return drive[:, plant.outputs :] if drive.shape[1] > plant.outputs else -drive


def _marked(k: Controller, tracked: tuple[int, ...]) -> Controller:
    """The controller, with its last inputs marked as the references of these outputs."""
    new = object.__new__(GeneralController)
    vars(new).update(vars(k), direct=k.direct, period=k.period, tracked=tracked)
    return new


def check_pair(plant: Any, k: Any, feedthrough: bool = True) -> tuple[Plant, Controller]:
    """`check_loop` for a controller that has a cost, and no references."""
    if getattr(k, "tracked", None) is not None:
        raise InputError("The controller has reference inputs, and this takes its .feedback part.")
    plant, k = check_loop(plant, k)
    plant = check_plant(plant, feedthrough)
    return plant, without_zero_feedthrough(k) if plant.strictly_causal else k


def check_loop(plant: Any, k: Any) -> tuple[Plant, Controller]:
    """One plant and the feedback part of one controller that fits it, in the plant's dtype.

    A fault that a transform hides makes the controller NaN.
    """
    require_proper(k)
    plant, k = check_plant(plant), checks.single("The controller", k, Controller).feedback
    if k.B.shape[1] != plant.outputs:
        raise InputError(
            f"B_K must have one column for each of the plant's {plant.outputs} outputs, but it "
            f"has shape {k.B.shape}."
        )
    if k.C.shape[0] != plant.inputs:
        raise InputError(
            f"C_K must have one row for each of the plant's {plant.inputs} inputs, but it has "
            f"shape {k.C.shape}."
        )
    fits = require_same("The controller", k.period, plant.period, _period_advice(plant, k))
    k = astype(with_direct(k, k.direct, None), plant.A.dtype)
    k = nan_unless(fits, k) if is_traced(fits) else k
    if k.direct is not None and not is_traced((plant.D, k.direct)):
        _require_well_posed(np.asarray(plant.D), np.asarray(k.direct))
    return plant, with_direct(k, k.direct, plant.period)


def _period_advice(plant: Plant, k: Controller) -> str:
    """What to do if the two have different sample times."""
    if plant.dt is not None and k.dt is None and not k.order:
        return STATIC_GAIN_ADVICE
    if plant.dt is None or k.dt is None or is_traced((plant.dt, k.dt)):
        return _MIXED
    return _LEFT_OPEN if 1 in (float(plant.dt), float(k.dt)) else _MIXED


def closing_inverse(D: Any, D_K: Any) -> Matrix:
    """``(I - D D_K)^-1``, which closes the algebraic loop, or NaN if it is lost in rounding."""
    inverse = invert(jnp.eye(len(D), dtype=D.dtype) - dot(D, D_K))
    return jnp.where(_is_well_posed(inverse, dot(abs(D), abs(D_K))), inverse, jnp.nan)


def _is_well_posed(inverse: Any, terms: Any) -> Any:
    """Whether det(I - D D_K) is safe from rounding, given the matrix's inverse and ``|D| |D_K|``.

    The sum bounds the factor by which the determinant magnifies relative errors in the terms of D
    D_K. It does not depend on the units of the signals.
    """
    return abs(inverse * terms.T).sum() <= float(np.finfo(terms.dtype).eps) ** -FINE


def _require_well_posed(D: np.ndarray, D_K: np.ndarray) -> None:
    M = np.eye(len(D), dtype=D.dtype) - D @ D_K
    if np.isfinite(M).all() and not (
        np.linalg.slogdet(M).sign and _is_well_posed(np.linalg.inv(M), abs(D) @ abs(D_K))
    ):
        raise InputError(
            "The loop is ill-posed: I - D D_K is singular to working precision, for the plant's D "
            "and the controller's, so the algebraic loop through them determines no u."
        )


def without_zero_feedthrough(k: Controller) -> Controller:
    """The controller with its zero D removed, where it has to be strictly proper.

    A concrete D that is not zero raises `InputError`. A traced one makes the controller's A NaN.
    """
    D, k = k.direct, with_direct(k, None, k.period)
    if D is None or is_traced(D):
        return k if D is None else with_fields(k, A=nan_unless(~D.any(), k.A))
    if np.asarray(D).any() and k.dt is not None:
        raise InputError("feedthrough=False allows no D, but the controller's D is not zero.")
    if np.asarray(D).any():
        raise InputError(
            "The controller's D is not zero. In continuous time it must be strictly proper, or the "
            "sensor noise reaches the input directly and the cost is infinite. Its margins, poles "
            f"and step responses need no cost, and lqgjax.robust gives them. {ROLL_OFF_ADVICE}"
        )
    return k


def check_start(plant: Any, k: Any, feedthrough: bool) -> tuple[Plant, Controller]:
    """`check_pair`, with a D exactly if the controllers that are searched have one."""
    plant, k = check_pair(plant, k, feedthrough)
    return plant, k if plant.strictly_causal else with_direct(k, k.D, k.period)


def of_pair(function: Function) -> Function:
    """Make a public function of a plant and a controller, which checks them and is compiled."""
    return _checked_by(lambda plant, k: check_pair(*check_loop(plant, k)), function)


def of_loop(function: Function) -> Function:
    """`of_pair` for a function that needs no cost, so that a continuous controller may have a D."""
    return _checked_by(check_loop, function)


def _checked_by(check: Callable, function: Function) -> Function:
    """The function, compiled and batched, with ``check`` applied to its plant and controller."""
    run = compiled()(function)
    checked = functools.wraps(function)(lambda plant, k: run(*check(plant, k)))
    return batched()(cast(Function, checked))


def padded(k: Controller, order: int, pole: Any = None) -> Controller:
    """The controller at a higher order, with the same transfer matrix.

    The new states are idle, and have this pole. The default is the time domain's `idle_pole`.
    """
    extra = order - k.order
    if extra == 0:
        return k
    pole = time_domain(k).idle_pole(k.A) if pole is None else pole
    idle = jnp.diag(jnp.where(jnp.arange(order) >= k.order, pole, 0).astype(k.A.dtype))
    B, C = jnp.pad(k.B, ((0, extra), (0, 0))), jnp.pad(k.C, ((0, 0), (0, extra)))
    return with_fields(k, A=jnp.pad(k.A, (0, extra)) + idle, B=B, C=C)


def leading_states(k: Controller, order: int) -> Controller:
    """The controller with only its first ``order`` states."""
    new = Controller(k.A[:order, :order], k.B[:order], k.C[:, :order], k.direct, dt=k.period)
    return new if k.tracked is None else _marked(new, k.tracked)
