"""`simulate`: its checks, its result, and the choice among the loops of `loops/`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..base import checks
from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.periods import Period, check_period, require_same
from ..base.status import Result, Status, require
from ..base.trees import array_module, astype, is_traced, nan_unless, with_fields
from ..linalg.arithmetic.small import Matrix
from ..run import batched
from ..systems.controller import Controller, check_loop, check_pair, with_direct
from ..systems.plant import Plant, check_plant
from ..systems.sampling import line_length, require_no_cross_noise, require_times
from .input_limits import check_limit
from .loops.analog_loop import analog_run
from .loops.digital_loop import PlainPolicy, digital_run
from .loops.linear_loop import linear_run
from .loops.plant_motion import Sampling
from .loops.run_signals import Given, Method
from .model import Model
from .model_equations import Equations, equations_of
from .youla_policy import YoulaPolicy, check_policy, require_explicit

# The default relative tolerance of an integration, by the bytes of a number.
_RTOL = {4: 1e-5, 8: 1e-8}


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
        y: The measurement, as the controller gets it. White noise has no value at an instant, so
            v enters as its mean over an interval.
        costs: ``x'Qx + 2 x'Nu + u'Ru`` and any constant cost, or +inf once the run has blown up.
            For a continuous plant under a discrete controller, it is the mean until the next
            sample.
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


class ModelRollout(Rollout, Result):
    """The `Rollout` of a `Model`, or of a continuous loop with a limit. It has a ``status``.

    That is BLEW_UP for a run whose costs become +inf. A run that could not be computed, as with
    TOO_STIFF, has NaN for its costs from there on.
    """


def simulate(
    plant: Plant | Model,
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
    initial_state: Any = None,
    delay: Any = 0,
    delay_samples: int | None = None,
    limit: Any = None,
    stiff: bool = False,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int = 1024,
    throw: bool = True,
) -> Rollout:
    """Run the loop of a plant or of a nonlinear `Model`, or a batch of such loops.

    For a plant, the samples have the loop's exact distribution, whatever dt is. A discrete
    controller has one sample for each of its steps. On a continuous plant or model it holds its
    input, and its readings have the noise ``V / dt``, as in `discretize`.

    All the signals of a model are deviations from its point, and y from the output there. It is
    integrated by Diffrax, in adaptive steps. White noise is exact for a linear f, and otherwise has
    errors in proportion to dt. A run that blows up costs +inf, and raises nothing.

    One key stands for one path of the noise, whatever the controller and its order, so a
    difference between two controllers is far less noisy than either run. A continuous model and its
    linearization get the same path too.

    Args:
        plant: The plant or the model.
        k: A controller or a `YoulaPolicy`. It need not stabilize the plant, or be made for it. It
            starts from rest.
        key: A JAX random key, or None for no noise.
        steps: The number of samples.
        dt: The time between them. A discrete controller has its own.
        auxiliary: Inputs that add to u and to dz/dt: a `Sinusoid`, or an array with one row of
            m + q numbers for each sample, held until the next.
        start: The time of the first sample, for a linear loop in continuous time. It runs
            unrecorded until then, at no expense.
        reference: A value for each tracked output, or a row of them for each sample. A controller
            with no reference input is fed ``y - reference``. The default is zero.
        process_noise: Your own w in place of the Gaussian one: n numbers, or a row of them for each
            sample. In continuous time it is held until the next, as the reference is.
        sensor_noise: Your own v, in the same forms as ``process_noise``, with r numbers.
        initial_state: x at time zero. The default is zero.
        delay: The time from a sample until its input takes effect, for a continuous plant or model
            under a discrete controller. As in `discretize`, x is then the state at the moments when
            the input changes. The readings from before time zero are zero.
        delay_samples: The most samples that the delay can span, where it or dt is traced.
        limit: The range of a plain controller's u, in the forms of `YoulaPolicy`. The controller
            does not know of it, and so can wind up. An auxiliary input is added after it.
        stiff: Whether to integrate by an implicit method, whose steps take longer but need not
            follow fast modes. The default is Tsitouras's explicit method.
        rtol: The error allowed in a step, relative to each state's largest size so far. The default
            is 1e-8, or 1e-5 in float32.
        atol: The error allowed on top of that, for all states or for each. The default is 1e-17,
            or 7e-9 in float32.
        max_steps: The most steps of the integration between two samples.
        throw: Whether a model's run that could not be computed raises `SolverError`. Under a
            transform nothing raises. The run then has NaN costs, and its ``status`` says why.

    Example:
        >>> import jax.numpy as jnp, lqgjax as lj
        >>> pendulum = lambda x, u: jnp.array([x[1], 9 * jnp.sin(x[0]) + u[0]])
        >>> model = lj.Model(pendulum, [0, 0], [0])
        >>> k = lj.riccati_controller(lj.discretize(lj.linearize(model), 0.05))
        >>> runs = lj.simulate(model, k, steps=200, initial_state=[[0.2, 0], [1, 0]], limit=5)
        >>> print(abs(runs.x[:, -1, 0]) < 0.01)
        [ True False]
    """
    equations, closure = None, None
    if isinstance(plant, Model):
        model = checks.in_available_precision(plant)
        plant, (equations, closure) = model.frame, equations_of(model)
    if not isinstance(plant, Plant):
        check_plant(plant)
    linear = k.controller if isinstance(k, YoulaPolicy) else k
    dtype, period = plant.A.dtype, getattr(linear, "period", None)
    if limit is not None and isinstance(k, YoulaPolicy):
        raise InputError("A policy has a limit of its own. Set it with policy.replace(limit=...).")
    is_clipped_analog = limit is not None and period is None
    is_integrated = plant.dt is None and (equations is not None or is_clipped_analog)
    delay, line = _checked_delay(plant, period, delay, delay_samples)
    method = _checked_method(plant, rtol, atol, stiff, max_steps) if is_integrated else None
    has_status = equations is not None or is_integrated
    run = _simulate(
        *(plant, equations, closure, k, key, dt, start, delay),
        *(check_limit(limit, plant.inputs, dtype), auxiliary, reference),
        *(process_noise, sensor_noise, initial_state, method, line),
        steps=checks.count("steps", steps, 1),
        throw=checks.flag("throw", throw) and has_status,
    )
    return run if has_status else Rollout(run.times, run.x, run.z, run.u, run.y, run.costs)


def _checked_delay(plant: Plant, period: Period | None, delay: Any, most: int | None) -> tuple:
    """The delay as an array, and the readings that its line must hold. ``period`` is that of k."""
    delay = checks.real_array("delay", delay, plant.A.dtype)
    if plant.dt is None and period is not None:
        dt = checks.real_array("dt", period.value, plant.A.dtype)
        require_times(dt, delay)
        return delay, line_length(dt, delay, most)
    if is_traced(delay) or delay.any():
        raise InputError(
            "A delay is for a continuous plant or model under a discrete controller. A discrete "
            "plant holds its delay as states, as discretize makes them."
        )
    return delay, 0


def _checked_method(plant: Plant, rtol: Any, atol: Any, stiff: Any, max_steps: Any) -> Method:
    """The options of the integration."""
    dtype = plant.A.dtype
    rtol = checks.positive("rtol", _RTOL[dtype.itemsize] if rtol is None else rtol, dtype)
    if atol is not None:
        atol = checks.real_array("atol", atol, dtype)
        if atol.shape not in ((), (plant.states,)) or not (is_traced(atol) or (atol > 0).all()):
            raise InputError(f"atol must be positive: one number, or {plant.states} of them.")
        atol = array_module(atol).broadcast_to(atol, plant.states)
    return Method(rtol, atol, checks.flag("stiff", stiff), checks.count("max_steps", max_steps, 1))


@batched(
    allowed=Status.BLEW_UP,
    **dict.fromkeys(("key", "dt", "start", "delay"), 0),
    **dict.fromkeys(("limit", "auxiliary", "reference", "process_noise", "sensor_noise"), 2),
    initial_state=1,
)
def _simulate(
    plant: Plant,
    model: Equations | None,
    closure: Any,
    k: Controller | YoulaPolicy,
    key: Any,
    dt: Any,
    start: Any,
    delay: Any,
    limit: Any,
    auxiliary: Any,
    reference: Any,
    process_noise: Any,
    sensor_noise: Any,
    initial_state: Any,
    method: Method | None,
    line: int,
    steps: int,
    throw: bool,
) -> ModelRollout:
    """One run. ``plant`` is the frame of the ``model``, if there is one."""
    linear = k.controller if isinstance(k, YoulaPolicy) else k
    plant, period = check_plant(plant), getattr(linear, "period", None)
    # With a delay, the plant's D closes no loop within a sample.
    seen = with_fields(plant, D=np.zeros(plant.D.shape, plant.D.dtype)) if line else plant
    feedback = _checked_feedback(seen, linear, has_noise=key is not None)
    dtype, dt = plant.A.dtype, _interval(plant.period or period, dt, plant.A.dtype)
    is_exact = period is None and method is None
    start = _checked_start(start, dtype, is_allowed=is_exact)
    dt = nan_unless(start == 0, dt) if is_traced(start) and not is_exact else dt
    key = None if key is None else checks.random_key(key)
    given = Given(
        _checked_auxiliary(auxiliary, dtype, steps, plant.inputs + feedback.order),
        _signal("reference", reference, dtype, steps, len(linear.tracked or range(plant.outputs))),
        _signal("process_noise", process_noise, dtype, steps, plant.states),
        _signal("sensor_noise", sensor_noise, dtype, steps, plant.outputs),
        _checked_state(initial_state, dtype, plant.states),
    )
    model = None if model is None else model.with_closure(closure)
    if period is not None:
        policy: Any
        if isinstance(k, YoulaPolicy):
            policy = check_policy(seen, k)
        else:
            policy = PlainPolicy(plant, astype(k, dtype), limit)
            require_explicit(policy, seen)
        sampling = Sampling(dt, delay, method)
        signals = digital_run(plant, model, feedback, policy, key, sampling, given, line, steps)
    else:
        whole = (
            None if reference is None else astype(with_direct(linear, linear.direct, None), dtype)
        )
        if method is None:
            signals = linear_run(plant, feedback, whole, key, dt, given, start, steps)
        else:
            signals = analog_run(
                plant, model, feedback, whole, limit, key, dt, method, given, steps
            )
    run = ModelRollout(**signals._asdict())
    require(run.status, throw, run, allowed=Status.BLEW_UP)
    return run


def _checked_feedback(plant: Plant, k: Any, has_noise: bool) -> Controller:
    """The part of the controller that acts on y. It may be discrete where the plant is not."""
    k = getattr(k, "feedback", k)
    if plant.dt is not None or not isinstance(k, Controller) or k.dt is None:
        return check_pair(plant, k)[1]
    if has_noise:
        require_no_cross_noise(plant, "A discrete controller on a continuous plant")
    return check_loop(plant, with_direct(k, k.direct, None))[1]


def _checked_start(start: Any, dtype: Any, is_allowed: bool) -> Any:
    """The time of the first sample, which must be zero unless it ``is_allowed``."""
    start = checks.real_array("start", start, dtype)
    if start.ndim or not (is_traced(start) or start >= 0):
        raise InputError(f"start must be one number that is not negative, not {start}.")
    if not (is_allowed or is_traced(start)) and start:
        raise InputError(
            "start is only for continuous time, with a linear plant and no limit. Leave out the "
            "first samples instead."
        )
    return start


def _checked_auxiliary(auxiliary: Any, dtype: Any, steps: int, width: int) -> Any:
    """The auxiliary input as a `Sinusoid`, an array with a row for each sample, or None."""
    if auxiliary is None:
        return None
    if isinstance(auxiliary, Sinusoid):
        return astype(check_sinusoid(auxiliary, width), dtype)
    why = " for the samples, and for u then dz/dt"
    auxiliary = checks.matrix("auxiliary", auxiliary, dtype, steps, width, why)
    checks.require_single("auxiliary", auxiliary)
    return auxiliary


def _checked_state(state: Any, dtype: Any, size: int) -> Any:
    """The initial state as a vector, or None."""
    if state is None:
        return None
    state = checks.real_array("initial_state", state, dtype)
    if state.size != size:
        raise InputError(
            f"initial_state must have a number for each of the {size} states, but it has shape "
            f"{state.shape}."
        )
    return state.reshape(size)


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


def _interval(period: Period | None, dt: Any, dtype: Any) -> Array:
    """The checked time between samples: dt for a continuous loop, and a discrete loop's own."""
    if period is None:
        if dt is None:
            raise InputError("For a continuous plant, simulate needs dt, the time between samples.")
        return checks.positive("dt", dt, dtype)
    own = astype(period.value, dtype)
    if dt is None:
        return own
    same = require_same("The simulation", check_period(dt, dtype), period, "Leave dt out.")
    return nan_unless(same, own) if is_traced(same) else own


def check_sinusoid(wave: Sinusoid, width: int) -> Sinusoid:
    """Refuse a sinusoid that does not fit the loop."""
    if wave.amplitudes.shape != (width,):
        raise InputError(
            f"The sinusoid must have {width} amplitudes, for u then dz/dt, but they have shape "
            f"{wave.amplitudes.shape}."
        )
    return wave
