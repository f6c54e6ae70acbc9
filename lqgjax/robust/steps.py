"""The closed loop's responses to steps, exact at each of their times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base import checks
from ..base.batches import batched
from ..base.compile import compiled
from ..base.printing import Shown
from ..linalg.small import Matrix, dot
from ..linalg.spectrum import spectrum
from ..systems.controller import Controller, check_loop
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.statespace import StateSpace
from ..systems.time_domain import time_domain

# A response has settled within this share of its range, and the window is a little longer.
_SETTLED, _BEYOND = 0.004, 1.3
_REFINEMENTS = 3


class Responses(Shown):
    """What `step_responses` returns. Entry ``[t, i, j]`` is signal i after a unit step in j.

    Attributes:
        times: The times, from the step on.
        y_from_reference: The outputs after a step in each reference.
        u_from_reference: What the controller commands then.
        y_from_disturbance: The outputs after a step that adds to each of the plant's inputs.
        u_from_disturbance: What the controller commands then.
        input_names: The plant's.
        output_names: The plant's.
        reference_names: The outputs that have a reference.
    """

    times: Float[Array, " points"]
    y_from_reference: Float[Array, "points r p"]
    u_from_reference: Float[Array, "points m p"]
    y_from_disturbance: Float[Array, "points r m"]
    u_from_disturbance: Float[Array, "points m m"]
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    reference_names: tuple[str, ...] = eqx.field(static=True)


@batched(memory=16, duration=0)
def step_responses(
    plant: Plant, k: Controller, *, duration: Any = None, points: int = 400
) -> Responses:
    """The responses of the loop, without noise, to steps in the references and at the inputs.

    Args:
        plant: The plant.
        k: The controller, which need not stabilize it. One with no reference input, unlike those
            of `servo`, is fed ``y - r``.
        duration: The last time. The default is a little after the outputs have settled.
        points: The number of times. In discrete time they are a whole number of samples apart, so
            they may run on past the duration.
    """
    loop = check_loop(plant, k)
    duration = None if duration is None else checks.positive("duration", duration, plant.A.dtype)
    drive = jnp.vstack([k.D, k.B]).astype(plant.A.dtype)
    reference = -drive if k.tracked is None else drive[:, plant.outputs :]
    points = checks.count("points", points, 2)
    times, y_r, u_r, y_d, u_d = _responses(*loop, reference, duration, points)
    names = plant.output_names
    tracked = names if k.tracked is None else tuple(names[i] for i in k.tracked)
    return Responses(times, y_r, u_r, y_d, u_d, plant.input_names, names, tracked)


def _driven(plant: Plant, k: Controller, reference: Matrix) -> StateSpace:
    """From [d; r] to the command and y, with the increment for its A. ``reference`` is [D; B]."""
    p, (n, m), r = ports(plant, k), plant.B.shape, plant.outputs
    inputs = jnp.hstack([jnp.eye(len(reference), m, dtype=reference.dtype), reference])
    D = dot(jnp.vstack([p.D12[n:], p.D22[:r]]), inputs).at[:m, :m].subtract(inputs[:m, :m])
    return StateSpace(p.A, dot(p.B2, inputs), jnp.vstack([p.C1[n:], p.C2[:r]]), D)


@compiled("points")
def _responses(plant: Plant, k: Controller, reference: Matrix, duration: Any, points: int) -> tuple:
    G, domain, m = _driven(plant, k, reference), time_domain(plant), plant.inputs
    n, held = len(G.A), jnp.pad(jnp.hstack([G.A, G.B]), ((0, G.B.shape[1]), (0, 0)))

    def run(duration: Array) -> tuple[Array, Array]:
        interval, growth = domain.growth_over(held, duration / (points - 1))

        def step(X: Matrix, _: None) -> tuple[Matrix, Matrix]:
            return X + (dot(growth[:n, :n], X) + growth[:n, n:]), dot(G.C, X) + G.D

        return interval * jnp.arange(points), jax.lax.scan(step, 0 * G.B, length=points)[1]

    def shorten(_: Array, duration: Array) -> Array:
        times, values = run(duration)
        y = values[:, m:]
        moving = (abs(y - y[-1]) > _SETTLED * abs(y).max((0, 1))).any((1, 2))
        return jnp.minimum(duration, _BEYOND * jnp.where(moving, times, times[1]).max())

    if duration is None:
        rates = domain.rates(spectrum(G.A))
        slowest = jnp.maximum(abs(rates.real.max()), 1e-6 * abs(rates).min())
        longest = jnp.where(rates.real.max() < 0, 10, 3) / jnp.where(slowest > 0, slowest, 1)
        duration = jax.lax.stop_gradient(jax.lax.fori_loop(0, _REFINEMENTS, shorten, longest))
    times, values = run(duration)
    return times, values[:, m:, m:], values[:, :m, m:], values[:, m:, :m], values[:, :m, :m]
