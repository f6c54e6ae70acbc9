"""The noisy closed loop in time, exactly discretized."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..base import checks
from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.periods import check_period, require_same
from ..base.trees import all_finite, array_module, astype, is_traced, nan_unless, with_fields
from ..linalg.arithmetic.small import Matrix, apply, root
from ..run import Block, batched, compiled
from ..systems.controller import (
    Controller,
    check_pair,
    closing_inverse,
    reference_drive,
    with_direct,
)
from ..systems.plant import Plant, cost_weight, is_valid, noise_intensity
from ..systems.ports import ports
from ..systems.time_domain import time_domain
from .input_limits import clipped
from .noisy_step import exact_step
from .policy_equations import advance, command, first_state
from .youla_policy import YoulaPolicy, check_policy, is_sound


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


class Rollout(Indexed):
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

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.costs.shape[:-1]


class _Inputs(NamedTuple):
    """The caller's own signals, with a row for each sample. Those not given are None."""

    auxiliary: Any = None
    reference: Any = None
    process_noise: Matrix | None = None
    sensor_noise: Matrix | None = None


_NOTHING = _Inputs()


@batched(key=0, dt=0, auxiliary=2, start=0, reference=2, process_noise=2, sensor_noise=2)
def simulate(
    plant: Plant,
    k: Controller | YoulaPolicy,
    key: PRNGKeyArray | None = None,
    *,
    steps: int,
    dt: Any = None,
    auxiliary: Any = None,
    start: Any = 0,
    reference: Any = None,
    process_noise: Any = None,
    sensor_noise: Any = None,
) -> Rollout:
    """Run the loop from rest. The samples have the continuous loop's distribution for any dt.

    A discrete loop has one sample for each of its steps.

    One key stands for one path of the noise, whatever the controller and its order, so a
    difference between two controllers is far less noisy than either run.

    Args:
        plant: The plant.
        k: A controller or a `YoulaPolicy`. It need not stabilize the plant, or be made for it.
        key: A JAX random key, or None for no noise.
        steps: The number of samples.
        dt: The time between them. A discrete plant has its own.
        auxiliary: Inputs that add to u and to dz/dt: a `Sinusoid`, or an array with one row of
            m + q numbers for each sample, held until the next.
        start: The time of the first sample. The loop runs unrecorded until then, at no expense.
            In discrete time it is 0.
        reference: A value for each tracked output, or a row of them for each sample. A controller
            with no reference input is fed ``y - reference``. The default is zero.
        process_noise: Your own w in place of the Gaussian one: n numbers, or a row of them for each
            sample. In continuous time it is held until the next, as the reference is.
        sensor_noise: Your own v, in the same forms as ``process_noise``, with r numbers.
    """
    linear = k.controller if isinstance(k, YoulaPolicy) else k
    plant, feedback = check_pair(plant, getattr(linear, "feedback", linear))
    dtype, width = plant.A.dtype, plant.inputs + feedback.order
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
    key = None if key is None else checks.random_key(key)
    references = len(linear.tracked or range(plant.outputs))
    inputs = _Inputs(
        auxiliary,
        _signal("reference", reference, dtype, steps, references),
        _signal("process_noise", process_noise, dtype, steps, plant.states),
        _signal("sensor_noise", sensor_noise, dtype, steps, plant.outputs),
    )
    if isinstance(k, YoulaPolicy):
        return _simulate_policy(plant, feedback, check_policy(plant, k), key, dt, inputs, steps)
    with_references = None if reference is None else astype(with_direct(k, k.direct, None), dtype)
    return _simulate(plant, feedback, with_references, key, dt, inputs, start, steps)


def _signal(name: str, value: Any, dtype: Any, steps: int, size: int) -> Matrix | None:
    """A caller's signal, checked and broadcast to a row for each sample, or None."""
    if value is None:
        return None
    array = checks.real_array(name, value, dtype)
    array = array[:, None] if size == 1 and array.shape == (steps,) else array
    if array.shape not in ((), (size,), (1, size), (steps, size)):
        raise InputError(
            f"{name} must have {size} number(s), or a row of them for each of the {steps} samples, "
            f"but it has shape {array.shape}."
        )
    return array_module(array).broadcast_to(array, (steps, size))


def _interval(plant: Plant, dt: Any) -> Array:
    """The checked time between samples: dt for a continuous plant, and a discrete plant's own."""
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
    """Standard normal numbers with a row for each step of a loop, or zeros if there is no key.

    A discrete step takes n + r of them, for [w; v]. A continuous one takes n + r for the mean of
    [w; v], n + r for its slope, and n + order for the remainder of a `noisy_step.Step`. Each column
    has its own key, so controllers of different orders get the same noise in those they share.
    """
    n, r = plant.states, plant.outputs
    columns = 3 * n + 2 * r + order if plant.dt is None else n + r
    if key is None:
        return jnp.zeros((steps, columns), plant.A.dtype)

    def column(index: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), (steps,), plant.A.dtype)

    return jax.vmap(column, out_axes=1)(jnp.arange(columns))


def _noise_of(plant: Plant, inputs: _Inputs, steps: int) -> tuple[Matrix, Matrix]:
    """The matrix that turns unit noise into [w; v], and the caller's own [w; v] at each sample.

    Each of w and v is either drawn or given by the caller, and is zero in the other of the two.
    """
    sources = (inputs.process_noise, plant.states), (inputs.sensor_noise, plant.outputs)
    is_drawn = np.concatenate([np.full(size, signal is None) for signal, size in sources])
    parts = [
        jnp.zeros((steps, size), plant.A.dtype) if signal is None else signal
        for signal, size in sources
    ]
    return jnp.where(is_drawn[:, None], root(noise_intensity(plant)).T, 0), jnp.hstack(parts)


def _discrete_signals(plant: Plant, k: Controller, key: Any, inputs: _Inputs, steps: int) -> tuple:
    """The times, the noise [w; v] and the auxiliary inputs of a discrete loop, at each sample."""
    times, (mixing, supplied) = (
        jnp.arange(steps, dtype=plant.A.dtype),
        _noise_of(plant, inputs, steps),
    )
    times, added = plant.dt * times, inputs.auxiliary
    added = added(times) if isinstance(added, Sinusoid) else added
    added = jnp.zeros((steps, plant.inputs + k.order), supplied.dtype) if added is None else added
    return times, draw_noise(plant, key, 0, steps + 1)[1:] @ mixing.T + supplied, added


@compiled("steps", block=Block.LONG)
def _simulate(
    plant: Plant,
    k: Controller,
    whole: Controller | None,
    key: Any,
    dt: Array,
    inputs: _Inputs,
    start: Array,
    steps: int,
) -> Rollout:
    """`simulate` for a linear controller, on checked arguments.

    k is the part of the controller that acts on y. ``whole`` is the controller with its reference
    inputs, or None if there are no references to follow.
    """
    pushed = None if whole is None else inputs.reference @ reference_drive(plant, whole).T
    if plant.dt is None:
        noise = draw_noise(plant, key, k.order, steps + 1)
        return run(plant, k, noise, dt, inputs.auxiliary, start, pushed, inputs)
    p, n, r = ports(plant, k), plant.states, plant.outputs
    times, noise, added = _discrete_signals(plant, k, key, inputs, steps)
    added = added if pushed is None else added + pushed
    pushes = noise @ p.B1.T + added @ p.B2.T
    # In discrete time, p.A is the increment A - I.
    states = jax.lax.scan(lambda x, push: (x + (p.A @ x + push), x), 0 * p.A[0], pushes)[1]
    u = (states @ p.C1.T + noise @ p.D11.T + added @ p.D12.T)[:, n:]
    y = (states @ p.C2.T + noise @ p.D21.T + added @ p.D22.T)[:, :r]
    return _rollout(plant, times, (states[:, :n], states[:, n:], u, y), (dt > 0) & (start == 0))


@compiled("steps", block=Block.LONG)
def _simulate_policy(
    plant: Plant,
    k: Controller,
    policy: YoulaPolicy,
    key: Any,
    dt: Array,
    inputs: _Inputs,
    steps: int,
) -> Rollout:
    """`simulate` for a policy, on checked arguments. k is its controller's part that acts on y."""
    (n, m), r, tracked = plant.B.shape, plant.outputs, policy.controller.tracked
    times, noise, added = _discrete_signals(plant, k, key, inputs, steps)
    A, closing = time_domain(plant).of_plant(plant), closing_inverse(k.D, plant.D)
    references = inputs.reference
    if references is None:
        references = jnp.zeros((steps, len(tracked or range(r))), A.dtype)

    def step(carry: tuple, signals: tuple) -> tuple:
        (x, state), (noise, added, reference) = carry, signals

        def read(y: Array) -> Array:
            """What the policy is fed: [y; r] for a servo, and otherwise y - r."""
            return jnp.append(y, reference) if tracked else y - reference

        # This y still lacks D times the policy's u, which may itself depend on y. ``closing`` is (I
        # - D_K D)^-1, and solves that loop.
        y = apply(plant.C, x) + apply(plant.D, added[:m]) + noise[n:]
        new, wanted = command(policy, state, read(y))
        u = clipped(apply(closing, wanted), policy.ends)
        y += apply(plant.D, u)
        new, u = advance(policy, new, read(y), u), u + added[:m]
        # A is the plant's increment A - I.
        next_x = x + (apply(A, x) + apply(plant.B, u) + noise[:n])
        return (next_x, with_fields(new, z=new.z + added[m:])), (x, state.z, u, y)

    history: tuple = jax.lax.scan(
        step, (0 * A[0], first_state(policy)), (noise, added, references)
    )[1]
    return _rollout(plant, times, history, (dt > 0) & all_finite(k) & is_sound(policy, plant))


def _rollout(plant: Plant, times: Array, signals: tuple, valid: Array) -> Rollout:
    """The `Rollout` of the signals (x, z, u, y), with their costs. Invalid input makes them NaN."""
    x, z, u, y = nan_unless(is_valid(plant) & valid, signals)
    weighed = jnp.hstack([x, u])
    costs = (weighed @ cost_weight(plant) * weighed).sum(1) + plant.constant_cost
    return Rollout(times, x, z, u, y, jnp.where(jnp.isfinite(costs), costs, jnp.inf))


def run(
    plant: Plant,
    k: Controller,
    noise: Matrix,
    dt: Array,
    auxiliary: Any,
    start: Array | None,
    pushed: Matrix | None = None,
    given: _Inputs = _NOTHING,
) -> Rollout:
    """`simulate` in continuous time, on noise that `draw_noise` has already drawn.

    The first row of ``noise`` drives the loop from time zero to ``start``, and each later row
    drives one step. With None for ``start`` the samples begin at zero, and that row is not used.
    ``pushed`` adds to the auxiliary inputs, and ``given`` holds the caller's own w and v.
    """
    p, n, r = ports(plant, k), plant.states, plant.outputs
    size, (mixing, supplied) = len(p.A), _noise_of(plant, given, len(noise) - 1)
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
        # One exact step of length ``start`` takes the loop to its first sample.
        two_steps = jax.vmap(exact_step, (None, None, 0))(A, B, jnp.stack([dt, start]))
        step = jax.tree.map(lambda a: a[0], two_steps)
        x0 = two_steps.transition[1] @ x0 + two_steps.noise[1] @ noise[0]

    noise = noise[1:]
    pushes, inputs = noise @ step.noise.T, jnp.zeros((len(noise), p.B2.shape[1]), A.dtype)
    held = [a for a in (auxiliary, pushed) if not isinstance(a, Sinusoid | None)]
    if held:
        inputs = sum(held[1:], held[0])
        pushes += inputs @ (step.hold[:, :size] @ p.B2).T
    if given.process_noise is not None or given.sensor_noise is not None:
        pushes += supplied @ (step.hold[:, :size] @ p.B1).T
    states = jax.lax.scan(lambda x, push: (step.transition @ x + push, x), x0, pushes)[1]
    if isinstance(auxiliary, Sinusoid):
        states, inputs = states[:, :size], inputs + states[:, size, None] * auxiliary.amplitudes

    x, z = states[:, :n], states[:, n:]
    u = z @ k.C.T + inputs[:, : plant.inputs]
    # The first n + r columns of the noise, over sqrt(dt), are its mean over the step.
    y = x @ plant.C.T + u @ plant.D.T + noise[:, : n + r] @ mixing[n:].T / jnp.sqrt(dt)
    y += supplied[:, n:]
    times = start + dt * jnp.arange(len(noise), dtype=A.dtype)
    return _rollout(plant, times, (x, z, u, y), (dt > 0) & (start >= 0))
