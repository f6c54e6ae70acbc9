"""The noisy closed loop in time, exactly discretized."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..base import checks
from ..base.errors import InputError
from ..base.periods import check_period, require_same
from ..base.trees import array_module, astype, is_traced, nan_unless
from ..linalg.small import Matrix, root
from ..run import batched, compiled
from ..systems.controller import Controller, check_pair
from ..systems.plant import Plant, cost_weight, is_valid, noise_intensity
from ..systems.ports import ports
from .noisy_step import exact_step


class Sinusoid(eqx.Module):
    """The auxiliary inputs ``amplitudes * sin(frequency * t)``, from time zero on.

    Args:
        amplitudes: m numbers that add to u, then q that add to the controller's dz/dt.
        frequency: In radians per unit of time.
    """

    amplitudes: Float[Array, " m+q"]
    frequency: Float[Array, ""]

    def __init__(self, amplitudes: Any, frequency: Any) -> None:
        dtype = checks.working_dtype(amplitudes, frequency)
        self.amplitudes = checks.real_array("amplitudes", amplitudes, dtype).ravel()
        self.frequency = checks.positive("frequency", frequency, dtype)

    def __call__(self, t: Any) -> Float[Any, "*times m+q"]:
        """The inputs at one time or an array of them."""
        xp = array_module((self, t))
        phase = xp.asarray(t, self.amplitudes.dtype)[..., None] * self.frequency
        return xp.sin(phase) * self.amplitudes.reshape((1,) * (phase.ndim - 1) + (-1,))


class Rollout(eqx.Module):
    """What `simulate` returns, with one row for each sample.

    Attributes:
        times: The sample times.
        x: The plant's state.
        z: The controller's state.
        u: The plant's input, with the auxiliary input.
        y: The measurement. White noise has no value at an instant, so v enters as its mean over
            the next interval.
        costs: ``x'Qx + 2 x'Nu + u'Ru`` and any constant cost, or +inf after an overflow.
    """

    times: Float[Array, " steps"]
    x: Float[Array, "steps n"]
    z: Float[Array, "steps q"]
    u: Float[Array, "steps m"]
    y: Float[Array, "steps r"]
    costs: Float[Array, " steps"]


@batched(key=0, dt=0, auxiliary=2, start=0)
def simulate(
    plant: Plant,
    k: Controller,
    key: PRNGKeyArray | None,
    *,
    steps: int,
    dt: Any = None,
    auxiliary: Any = None,
    start: Any = 0,
) -> Rollout:
    """Run the loop from rest. The samples have the continuous loop's distribution for any dt.

    A discrete loop has one sample for each of its steps.

    One key stands for one path of the noise, whatever the controller and its order, so a
    difference between two controllers is far less noisy than either run.

    Args:
        plant: The plant.
        k: The controller, which need not stabilize it.
        key: A JAX random key, or None for no noise.
        steps: The number of samples.
        dt: The time between them. A discrete plant has its own.
        auxiliary: Inputs that add to u and to dz/dt: a `Sinusoid`, or an array with one row of
            m + q numbers for each sample, held until the next.
        start: The time of the first sample. The loop runs unrecorded until then, at no expense.
            In discrete time it is 0.
    """
    plant, k = check_pair(plant, k)
    dtype, width = plant.A.dtype, plant.inputs + k.order
    steps, dt = checks.count("steps", steps, 1), _interval(plant, dt)
    start = checks.real_array("start", start, dtype)
    if start.ndim or not (is_traced(start) or start >= 0):
        raise InputError(f"start must be one number that is not negative, not {start}.")
    if plant.dt is not None and not is_traced(start) and start:
        raise InputError("start is only for continuous time. Leave out the first samples instead.")
    if isinstance(auxiliary, Sinusoid):
        auxiliary = astype(check_sinusoid(auxiliary, width), dtype)
    elif auxiliary is not None:
        why = " for the samples, and for u then dz/dt"
        auxiliary = checks.matrix("auxiliary", auxiliary, dtype, steps, width, why)
        checks.require_single("auxiliary", auxiliary)
    if not (key is None or isinstance(key, jax.Array)):
        raise InputError(f"key must come from jax.random.key, or be None, but it is {key!r}.")
    return _simulate(plant, k, key, dt, auxiliary, start, steps)


def _interval(plant: Plant, dt: Any) -> Array:
    if plant.dt is None:
        if dt is None:
            raise InputError("For a continuous plant, simulate needs dt, the time between samples.")
        return checks.positive("dt", dt, plant.A.dtype)
    if dt is None:
        return plant.dt
    period = check_period(dt, plant.A.dtype)
    same = require_same("The simulation", period, plant.period, "Leave dt out.")
    return nan_unless(same, plant.dt) if is_traced(same) else plant.dt


def check_sinusoid(wave: Sinusoid, width: int) -> Sinusoid:
    """Refuse a sinusoid that does not fit the loop."""
    if wave.amplitudes.shape != (width,):
        raise InputError(
            f"The sinusoid must have {width} amplitudes, for u then dz/dt, but they have shape "
            f"{wave.amplitudes.shape}."
        )
    return wave


@compiled("order", "steps")
def draw_noise(plant: Plant, key: PRNGKeyArray | None, order: int, steps: int) -> Matrix:
    """What drives each `Step` of a loop. A column does not depend on how many there are."""
    columns = 3 * plant.states + 2 * plant.outputs + order
    if key is None:
        return jnp.zeros((steps, columns), plant.A.dtype)

    def column(index: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), (steps,), plant.A.dtype)

    return jax.vmap(column, out_axes=1)(jnp.arange(columns))


@compiled("steps", block=16)
def _simulate(
    plant: Plant, k: Controller, key: Any, dt: Array, auxiliary: Any, start: Array, steps: int
) -> Rollout:
    noise = draw_noise(plant, key, k.order, steps + 1)
    return (run if plant.dt is None else _run_steps)(plant, k, noise, dt, auxiliary, start)


def _run_steps(
    plant: Plant, k: Controller, noise: Matrix, dt: Array, auxiliary: Any, start: Array
) -> Rollout:
    p, n, r = ports(plant, k), plant.states, plant.outputs
    times = dt * jnp.arange(len(noise) - 1, dtype=p.A.dtype)
    noise = noise[1:, : n + r] @ root(noise_intensity(plant))
    inputs = auxiliary(times) if isinstance(auxiliary, Sinusoid) else auxiliary
    inputs = jnp.zeros((len(times), p.B2.shape[1]), p.A.dtype) if inputs is None else inputs
    pushes = noise @ p.B1.T + inputs @ p.B2.T
    states = jax.lax.scan(lambda x, push: (x + (p.A @ x + push), x), 0 * p.A[0], pushes)[1]
    u = (states @ p.C1.T + noise @ p.D11.T + inputs @ p.D12.T)[:, n:]
    y = (states @ p.C2.T + noise @ p.D21.T + inputs @ p.D22.T)[:, :r]
    return _rollout(plant, times, (states[:, :n], states[:, n:], u, y), (dt > 0) & (start == 0))


def _rollout(plant: Plant, times: Array, signals: tuple, valid: Array) -> Rollout:
    x, z, u, y = nan_unless(is_valid(plant) & valid, signals)
    weighed = jnp.hstack([x, u])
    costs = (weighed @ cost_weight(plant) * weighed).sum(1) + plant.constant_cost
    return Rollout(times, x, z, u, y, jnp.where(jnp.isfinite(costs), costs, jnp.inf))


def run(
    plant: Plant, k: Controller, noise: Matrix, dt: Array, auxiliary: Any, start: Array | None
) -> Rollout:
    """`simulate` on noise that is at hand. Its first row serves the time before ``start``."""
    p, n, r = ports(plant, k), plant.states, plant.outputs
    size, mixing = len(p.A), root(noise_intensity(plant)).T
    A, B, x0 = p.A, p.B1 @ mixing, jnp.zeros_like(p.A[0])
    if isinstance(auxiliary, Sinusoid):
        # Two more states hold the sine and the cosine.
        A = jnp.pad(A, (0, 2)).at[:size, size].set(p.B2 @ auxiliary.amplitudes)
        A = A.at[size, -1].set(auxiliary.frequency).at[-1, size].set(-auxiliary.frequency)
        B, x0 = jnp.pad(B, ((0, 2), (0, 0))), jnp.pad(x0, (0, 2)).at[-1].set(1)
        noise = jnp.pad(noise, ((0, 0), (0, 2)))
    if start is None:
        step, start = exact_step(A, B, dt), 0 * dt
    else:
        both = jax.vmap(exact_step, (None, None, 0))(A, B, jnp.stack([dt, start]))
        step = jax.tree.map(lambda a: a[0], both)
        x0 = both.transition[1] @ x0 + both.noise[1] @ noise[0]

    noise = noise[1:]
    pushes, inputs = noise @ step.noise.T, jnp.zeros((len(noise), p.B2.shape[1]), A.dtype)
    if not isinstance(auxiliary, Sinusoid | None):
        pushes, inputs = pushes + auxiliary @ (step.hold @ p.B2).T, auxiliary
    states = jax.lax.scan(lambda x, push: (step.transition @ x + push, x), x0, pushes)[1]
    if isinstance(auxiliary, Sinusoid):
        states, inputs = states[:, :size], states[:, size, None] * auxiliary.amplitudes

    x, z = states[:, :n], states[:, n:]
    u = z @ k.C.T + inputs[:, : plant.inputs]
    y = x @ plant.C.T + u @ plant.D.T + noise[:, : n + r] @ mixing[n:].T / jnp.sqrt(dt)
    times = start + dt * jnp.arange(len(noise), dtype=A.dtype)
    return _rollout(plant, times, (x, z, u, y), (dt > 0) & (start >= 0))
