"""A continuous controller on a model, or on a plant through a limit.

The state [x; z] follows

    u = clip(C_K z + from the references) + auxiliary
    dx/dt = f(x, u) + w
    dz/dt = A_K z + B_K (output(x, u) + v) + from the references + auxiliary

Its noise is drawn as in `linear_loop.py`, so that one key gives both loops the same path.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.trees import all_finite
from ...linalg.arithmetic.small import apply
from ...run import Block, compiled
from ...systems.controller import Controller, reference_drive
from ...systems.plant import Plant
from ...systems.ports import ports
from ..input_limits import clipped
from ..model_equations import Equations, LinearEquations
from .failed_runs import first_track, status_of
from .held_input import offsets_of
from .noisy_step import exact_step
from .run_signals import Given, Method, Signals, costs_at_samples, draw_noise, judged, noise_of


class _Drive(NamedTuple):
    """A step's start and length, its [w; v], and what is added to [u; dz/dt] in it."""

    time: Array
    length: Array
    noise: Array
    from_references: Array
    auxiliary: Array


class _Loop(eqx.Module):
    """The equations that head this file, as a system for `integration.py`.

    ``wave`` is the auxiliary input if that is a sinusoid, and otherwise None.
    """

    equations: Any
    k: Controller
    ends: Any
    wave: Any
    offsets: Array

    def signals(self, drive: _Drive, t: Any, state: Array) -> tuple[Array, Array, Array, Array]:
        """x, z, u and y, at the share t of a step."""
        n, m = len(state) - self.k.order, len(self.k.C)
        x, z = state[:n], state[n:]
        u = clipped(apply(self.k.C, z) + drive.from_references[:m], self.ends)
        u += self._auxiliary(drive, t)[:m]
        return x, z, u, self.equations.output(x, u) + drive.noise[n:]

    def _auxiliary(self, drive: _Drive, t: Any) -> Array:
        return drive.auxiliary if self.wave is None else self.wave(drive.time + t * drive.length)

    def rate(self, drive: _Drive, t: Array, state: Array) -> Array:
        """The change of [x; z], in a time that runs from 0 to 1."""
        x, z, u, y = self.signals(drive, t, state)
        added = (drive.from_references + self._auxiliary(drive, t))[len(u) :]
        of_x = self.equations.change(x, u) + drive.noise[: len(x)]
        of_z = apply(self.k.A, z) + apply(self.k.B, y) + added
        return drive.length * jnp.concatenate([of_x, of_z])

    def tolerances(self, drive: _Drive, allowed: Array, rtol: Array) -> Array:
        """The errors allowed in the state. There are no integrals."""
        return allowed


@compiled("steps", block=Block.LONG)
def analog_run(
    plant: Plant,
    model: Equations | None,
    k: Controller,
    whole: Controller | None,
    ends: Any,
    key: Any,
    dt: Array,
    method: Method,
    given: Given,
    steps: int,
) -> Signals:
    """`simulate` for such a loop. ``plant`` is a model's frame, if there is a ``model``.

    k and ``whole`` are as in `linear_run`, and ``ends`` are those of the limit, or None.
    """
    from .integration import integrated  # Here, so that a linear run does not import Diffrax.

    (n, m), r, dtype = plant.B.shape, plant.outputs, plant.A.dtype
    linear, offsets = plant, jnp.zeros(n + k.order, dtype)
    if model is not None:
        linear = model.near_point(plant)
        of_y = apply(abs(k.B), abs(jax.lax.stop_gradient(model.output_at_point)))
        offsets = jnp.concatenate([offsets_of(model, linear, dt), dt * of_y])
    mixing, held = noise_of(plant, given, steps)
    jumps = jnp.zeros((steps, n + k.order), dtype)
    if key is not None:
        p, noise = ports(linear, k), draw_noise(plant, key, k.order, steps + 1)[1:]
        # The first n + r columns, over sqrt(dt), are the noise's mean over the step.
        held += noise[:, : n + r] @ mixing.T / jnp.sqrt(dt)
        jumps = noise[:, n + r :] @ exact_step(p.A, p.B1 @ mixing, dt).noise[:, n + r :].T

    times, nothing = dt * jnp.arange(steps, dtype=dtype), jnp.zeros((steps, m + k.order), dtype)
    wave = given.auxiliary if callable(given.auxiliary) else None
    drives = _Drive(
        times,
        jnp.broadcast_to(dt, steps),
        held,
        nothing if whole is None else given.reference @ reference_drive(plant, whole).T,
        nothing if given.auxiliary is None or wave is not None else given.auxiliary,
    )
    equations = model or LinearEquations(plant.A, plant.B, plant.C, plant.D)
    loop = _Loop(equations, k, ends, wave, offsets)

    def step(carry: tuple, inputs: tuple[_Drive, Array]) -> tuple:
        (state, track), (drive, jump) = carry, inputs
        end, track = integrated(method, loop, drive, state, track)
        return (end + jump, track), loop.signals(drive, 0, state)

    start = jnp.pad(given.first_state(plant), (0, k.order))
    track = first_track(jax.tree.map(lambda a: a[0], drives), start)
    # The last step is not taken, since nothing of it is recorded.
    but_last, last = (jax.tree.map(lambda a, i=i: a[i], drives) for i in (slice(-1), -1))
    signals: tuple
    (end, track), signals = jax.lax.scan(step, (start, track), (but_last, jumps[:-1]))
    signals = tuple(map(jnp.vstack, zip(signals, loop.signals(last, 0, end), strict=True)))
    valid = (dt > 0) & all_finite(k) & (ends is None or (ends[0] < ends[1]).all())
    valid &= model is None or all_finite((model.x0, model.u0))
    costs = costs_at_samples(plant, signals[0], signals[2])
    return judged(plant, valid, times, signals, costs, status_of(loop, track, method.max_steps))
