"""One sample of a `YoulaPolicy`.

Split the plant's state as ``x = x_k + s``. The first part is what x would be under the controller k
alone. The second is due to whatever else reached the input, from the network or from a limit:

    s+ = A s + B (u - u_k)
    u = clip(u_k - K s + network(e))

The policy computes s, and takes its effect out of what k measures. So k never sees the limit, and
cannot wind up. The Kalman filter's innovation e does not depend on u either, so nothing that the
network outputs comes back to it. What is left within the limit is the stable system
``s+ = (A - B K) s + B network(e)``.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.batches import Indexed
from ..base.printing import Shown
from ..base.trees import (
    with_fields,
)
from ..linalg.arithmetic.small import apply
from ..systems.controller import Controller
from ..systems.plant import Plant
from .network import at_rest, respond

Vector = Float[Array, " size"]


class Policy(Protocol):
    """The fields of a `YoulaPolicy` that its equations read. That class says what each one is."""

    plant: Plant
    controller: Controller
    learned: Any
    ends: Any
    state_gain: Any
    observer_gain: Any
    input_scale: Any
    output_scale: Any
    closing: Any


class PolicyState(Shown, Indexed):
    """What a policy remembers. A part that it has no use for is None.

    Attributes:
        z: The controller's state.
        departure: s, the part of x that is due to the network and the limit.
        estimate: The Kalman filter's prediction of x.
        innovation: The last error of its prediction of y.
        memory: The network's state.
    """

    z: Vector
    departure: Any = None
    estimate: Any = None
    innovation: Any = None
    memory: Any = None

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.z.shape[:-1]


def first_state(policy: Policy) -> PolicyState:
    """The state at rest of one policy, with None for the parts that it does not need."""
    plant = policy.plant
    z, x, y = (
        jax.device_put(np.zeros(size, plant.A.dtype))
        for size in (policy.controller.order, plant.states, plant.outputs)
    )
    if policy.learned is None:
        return PolicyState(z, None if policy.ends is None else x)
    return PolicyState(z, x, x, y, at_rest(policy.learned))


def command(policy: Policy, state: PolicyState, y: Vector) -> tuple[PolicyState, Vector]:
    """The first half of a sample: what the policy asks of u, given the measurement y.

    Returns the state, in which only the network's memory has moved on, and ``u_k - K s +
    network(e)``, which is u before any limit. For a servo, y is followed by the references.
    """
    p, k, r = policy.plant, policy.controller, policy.plant.outputs
    if state.departure is None:
        return state, apply(k.C, state.z) + apply(k.D, y)
    added = -apply(policy.state_gain, state.departure)
    if policy.learned is not None:
        # The network gets this sample's innovation if k too acts on the present y, and y does not
        # depend on u. Otherwise it gets the innovation of the sample before.
        uses_present = k.direct is not None and ~p.D.any()
        e = jnp.where(uses_present, y[:r] - apply(p.C, state.estimate), state.innovation)
        memory, output = respond(policy.learned, state.memory, apply(policy.input_scale, e))
        state, added = with_fields(state, memory=memory), added + apply(policy.output_scale, output)
    # k is shown the measurement that it would have had on its own.
    y = jnp.append(y[:r] - apply(p.C, state.departure) - apply(p.D, added), y[r:])
    return state, apply(k.C, state.z) + apply(k.D, y) + added


def advance(policy: Policy, state: PolicyState, y: Vector, u: Vector) -> PolicyState:
    """The second half of a sample: the next state, once the plant has been given this u.

    ``state`` is the one that `command` returned. This moves s, the Kalman filter and k.
    """
    p, k, r = policy.plant, policy.controller, policy.plant.outputs
    if state.departure is not None:
        # Without the plant's D, the measurement is C x + v, and under k alone it would be C x_k +
        # v. From that follow k's own input u_k, and the y that k would have seen.
        sensed, references = y[:r] - apply(p.D, u), y[r:]
        sensed_by_k = sensed - apply(p.C, state.departure)
        u_k = apply(
            policy.closing, apply(k.C, state.z) + apply(k.D, jnp.append(sensed_by_k, references))
        )
        y = jnp.append(sensed_by_k + apply(p.D, u_k), references)
        state = with_fields(state, departure=apply(p.A, state.departure) + apply(p.B, u - u_k))
    if policy.learned is not None:
        e = sensed - apply(p.C, state.estimate)
        estimate = apply(p.A, state.estimate) + apply(p.B, u) + apply(policy.observer_gain, e)
        state = with_fields(state, estimate=estimate, innovation=e)
    return with_fields(state, z=apply(k.A, state.z) + apply(k.B, y))
