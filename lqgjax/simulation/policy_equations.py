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
    """`YoulaPolicy.init` for one policy."""
    plant = policy.plant
    z, x, y = (
        jax.device_put(np.zeros(size, plant.A.dtype))
        for size in (policy.controller.order, plant.states, plant.outputs)
    )
    if policy.learned is None:
        return PolicyState(z, None if policy.ends is None else x)
    return PolicyState(z, x, x, y, at_rest(policy.learned))


def command(policy: Policy, state: PolicyState, y: Vector) -> tuple[PolicyState, Vector]:
    """The state with the network's next one, and u before any limit."""
    p, k, r = policy.plant, policy.controller, policy.plant.outputs
    if state.departure is None:
        return state, apply(k.C, state.z) + apply(k.D, y)
    added = -apply(policy.state_gain, state.departure)
    if policy.learned is not None:
        at_once = k.direct is not None and ~p.D.any()
        e = jnp.where(at_once, y[:r] - apply(p.C, state.estimate), state.innovation)
        memory, output = respond(policy.learned, state.memory, apply(policy.input_scale, e))
        state, added = with_fields(state, memory=memory), added + apply(policy.output_scale, output)
    y = jnp.append(y[:r] - apply(p.C, state.departure) - apply(p.D, added), y[r:])
    return state, apply(k.C, state.z) + apply(k.D, y) + added


def advance(policy: Policy, state: PolicyState, y: Vector, u: Vector) -> PolicyState:
    """The rest of the next state, once the plant has been given this u."""
    p, k, r = policy.plant, policy.controller, policy.plant.outputs
    if state.departure is not None:
        sensed, references = y[:r] - apply(p.D, u), y[r:]
        own = sensed - apply(p.C, state.departure)
        u_k = apply(policy.closing, apply(k.C, state.z) + apply(k.D, jnp.append(own, references)))
        y = jnp.append(own + apply(p.D, u_k), references)
        state = with_fields(state, departure=apply(p.A, state.departure) + apply(p.B, u - u_k))
    if policy.learned is not None:
        e = sensed - apply(p.C, state.estimate)
        estimate = apply(p.A, state.estimate) + apply(p.B, u) + apply(policy.observer_gain, e)
        state = with_fields(state, estimate=estimate, innovation=e)
    return with_fields(state, z=apply(k.A, state.z) + apply(k.B, y))
