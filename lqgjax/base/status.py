"""How a computation ended."""

import contextlib
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .batches import Indexed
from .checks import item_name
from .errors import SolverError
from .jax_insides import is_tracer
from .meshes import on_host
from .printing import Shown


class Status(enum.IntEnum):
    """The code in a result's ``status``. Files store these numbers, so they never change."""

    OK = 0
    INVALID_INPUT = 1
    NOT_STABILIZABLE = 2
    NOT_DETECTABLE = 3
    NO_OPTIMUM = 4
    NOT_STABILIZING = 5
    STALLED = 6
    MAX_STEPS = 7
    DIVERGED = 8
    SPECIFICATION_NOT_MET = 9
    ILL_CONDITIONED = 10
    ZERO_AT_ORIGIN = 11
    NOT_STABILIZED = 12
    FUNCTION_FAILED = 13
    NEEDS_SAFEGUARDS = 14
    POOR_MODEL = 15
    BLEW_UP = 16
    TOO_STIFF = 17
    UNSOLVED_LOOP = 18
    NO_EQUILIBRIUM = 19

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return _MESSAGES[self]


_FLOATS = (np.float32, np.float64)
_MESSAGES = {
    Status.OK: "Finished.",
    Status.INVALID_INPUT: (
        "The input has NaN or infinite entries, or weights that are not valid: R and V must be "
        "positive definite, and [Q N; N' R] and [W WV; WV' V] positive semidefinite. Or the loop "
        "is ill-posed, since I - D D_K is singular."
    ),
    Status.NOT_STABILIZABLE: (
        "The plant is not stabilizable to working precision: B cannot move some mode of A that "
        "is unstable or on the imaginary axis (in discrete time, the unit circle). Add an "
        "input, or remove that mode. For integral action, use servo on the plant as it was."
    ),
    Status.NOT_DETECTABLE: (
        "The plant is not detectable to working precision: C cannot see some mode of A that is "
        "unstable or on the imaginary axis (in discrete time, the unit circle). Add a "
        "sensor, or remove that mode. For integral action, use servo on the plant as it was."
    ),
    Status.NO_OPTIMUM: (
        "No stabilizing controller attains the least cost: Q does not weigh, or W does not "
        "excite, some mode on the imaginary axis (in discrete time, the unit circle). Add a "
        "small multiple of the identity to it."
    ),
    Status.NOT_STABILIZING: (
        "The controller does not stabilize the plant: the loop is unstable, or too near to "
        "unstable for its cost to be computed. The convention is u = +K y, so a controller "
        "designed for negative feedback needs the signs of its C and D changed."
    ),
    Status.STALLED: (
        "The cost stopped falling before the controller was certified optimal, as happens on "
        "problems at the edge of the floating-point precision. Use a larger rtol."
    ),
    Status.MAX_STEPS: "The limit on steps or rounds came before the goal. Raise the limit.",
    Status.DIVERGED: "The iteration diverged. Use a smaller step size, or leave it unset.",
    Status.SPECIFICATION_NOT_MET: (
        "No controller that meets the specification was found. Relax the bounds towards the "
        "best values reached."
    ),
    Status.ILL_CONDITIONED: (
        "The problem is too ill-conditioned for an answer that can be trusted at this "
        "floating-point precision. Use better-conditioned state coordinates, or for a "
        "certificate a larger rtol."
    ),
    Status.ZERO_AT_ORIGIN: (
        "The plant has a zero at the origin (in discrete time, at 1) from its inputs to the "
        "tracked outputs: no constant input holds them at every reference. Track fewer or other "
        "outputs, such as a position in place of a velocity."
    ),
    Status.NOT_STABILIZED: (
        "No stabilizing controller of this order or structure was found, from any start. There "
        "may be none. Allow more states or free entries, or give more starts or one of your own."
    ),
    Status.FUNCTION_FAILED: "The function that was given to a sweep raised an error, or gave NaN.",
    Status.NEEDS_SAFEGUARDS: (
        "The quick method cannot vouch for an answer, and safeguards=False left out the thorough "
        "one. Turn the safeguards on, to get the answer or the reason why there is none."
    ),
    Status.POOR_MODEL: "There is a model of the log, but also a reason to doubt it.",
    Status.BLEW_UP: (
        "The run blew up: its state ran away, or reached values at which the model is not finite."
    ),
    Status.TOO_STIFF: (
        "The model is too stiff, or moves too fast, to be integrated in max_steps steps a sample. "
        "If it has fast modes that die away, give stiff=True. If it switches at once, as dry "
        "friction does, smooth the switch with tanh. Otherwise raise max_steps."
    ),
    Status.UNSOLVED_LOOP: (
        "The model's output depends on u, and the controller's D makes u depend on that output "
        "within the same sample. No u that fits both was found. Give a delay, or design the "
        "controller with feedthrough=False."
    ),
    Status.NO_EQUILIBRIUM: (
        "No equilibrium was found near x0 and u0. There may be none with these entries held. Hold "
        "fewer, or start from a better guess."
    ),
}


def precision_advice(status: Any, dtype: Any) -> str:
    """What to add to the message of a computation in this dtype, if more digits would help it."""
    helps = status in (Status.STALLED, Status.ILL_CONDITIONED) and dtype == np.float32
    return " This ran in float32, so try float64." if helps else ""


class Result(Shown, Indexed):
    """What all results share: a `Status` code for each item of a batch."""

    status: Int[Array, ""]

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `Status.OK`."""
        return self.status == int(Status.OK)

    @property
    def message(self) -> str:
        """The status in words. For a batch, that of the first item that is not OK."""
        codes = on_host(self.status)
        status = Status(int(codes[codes != 0][0]) if codes.any() else 0)
        item = f"Item {item_name(codes != 0)}: " if codes.ndim and codes.any() else ""
        floats = [a.dtype for a in jax.tree.leaves(self) if getattr(a, "dtype", None) in _FLOATS]
        return item + status.message + precision_advice(status, floats[0] if floats else None)

    def _shown(self) -> tuple[str, dict[str, Any]]:
        name, fields = super()._shown()
        if not is_tracer(self.status) and np.ndim(self.status) == 0:
            with contextlib.suppress(ValueError, TypeError):  # A gradient is no status.
                fields["status"] = Status(int(self.status)).name
            # These are padded with NaN for the steps that were not taken.
            for key in {"costs", "youla_costs"} & fields.keys():
                if not is_tracer(fields[key]) and np.ndim(fields[key]) == 1:
                    fields[key] = np.asarray(fields[key])[~np.isnan(np.asarray(fields[key]))]
        return name, {key: value for key, value in fields.items() if key != "S0"}


class History(Result):
    """What the results of descents share: the cost at the start and after each step."""

    costs: Float[Array, " steps+1"]

    @property
    def cost(self) -> Float[Array, ""]:
        """The last cost."""
        return self.costs[..., -1]


def first_failure(*checks: tuple[Any, Any]) -> Int[Array, ""]:
    """The status of the first ``(holds, status)`` pair that does not hold, or else OK."""
    code: Any = np.int32(Status.OK)
    for holds, status in reversed(checks):
        code = jnp.where(holds, code, jnp.asarray(status, jnp.int32))
    return code


def unless_unguarded(status: Array, safeguards: bool) -> Array:
    """The status to report, which for a failure without safeguards is `Status.NEEDS_SAFEGUARDS`.

    The cause of such a failure is not known. Invalid input is the exception, since the quick
    programs test for it too.
    """
    if safeguards:
        return status
    known = (status == Status.OK) | (status == Status.INVALID_INPUT)
    return jnp.where(known, status, jnp.int32(Status.NEEDS_SAFEGUARDS))


def require(
    status: Array, throw: bool, result: Any = None, detail: str = "", allowed: Status = Status.OK
) -> None:
    """With ``throw``, raise `SolverError` for a concrete status that is not OK or ``allowed``.

    Under a transform nothing is raised, so that one bad item never ends a batch.
    """
    if throw and not is_tracer(status):
        code = Status(int(on_host(status)))
        if code not in (Status.OK, allowed):
            raise SolverError(f"{code.message} {detail}".strip(), code, result)
