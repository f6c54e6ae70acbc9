"""A continuous controller with an ideal derivative, ``K(s) = K0(s) + E s``, such as a PD.

It has no state-space form. So it is no `Controller`, and a function that has not been written for
it refuses it, where it would otherwise drop the derivative in silence.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.printing import Shown
from ..base.trees import array_module
from ..run import batched, compiled
from .host import System
from .statespace import StateSpace, as_points, evaluate

ROLL_OFF_ADVICE = (
    "To limit its bandwidth to w radians per unit of time, call lqgjax.io.as_controller with "
    "rolloff=w and the same system and sign."
)


class ImproperController(Shown, Indexed):
    """``u = +(K0(s) + E s) y``, which is what `io.as_controller` makes of an ideal PD or PID.

    Attributes:
        proper: K0, the part that has a state-space form.
        derivative: E, the gain on dy/dt.
    """

    proper: StateSpace
    derivative: Float[Array, "m r"]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.derivative.shape[:-2]

    @batched()
    def __call__(self, s: Any) -> Complex[Array, "*points m r"]:
        """K(s) at one complex point or an array of them."""
        return _evaluate(self, jnp.asarray(s))


@compiled()
def _evaluate(k: ImproperController, s: Array) -> Array:
    points = as_points(s, k.derivative.dtype).reshape(*s.shape, 1, 1)
    return evaluate(k.proper, s) + points * k.derivative


def require_proper(k: Any) -> None:
    """Refuse an `ImproperController`, and say how to go on. Anything else passes."""
    if isinstance(k, ImproperController):
        raise InputError(
            "The controller has an ideal derivative, so its gain, its response to a step and its "
            "cost are all unbounded. Only margins, disk_margin, peak_gains, closed_loop_poles and "
            f"step_metrics take it as it is. {ROLL_OFF_ADVICE}"
        )


def lagged(K0: Any, E: Any, rate: Any) -> System:
    """The proper system ``(K0(s) + E s) / (s / rate + 1)``, with the states of K0 first.

    The lag acts on y. Its state f has ``df/dt = rate (y - f)``, and ``u = K0 f + E df/dt``.
    """
    xp, (order, outputs) = array_module((K0, E, rate)), K0.B.shape
    lag = rate * xp.eye(outputs, dtype=E.dtype)
    A = xp.block([[K0.A, K0.B], [xp.zeros((outputs, order), E.dtype), -lag]])
    B = xp.vstack([xp.zeros_like(K0.B), lag])
    return System(A, B, xp.hstack([K0.C, K0.D - rate * E]), rate * E)
