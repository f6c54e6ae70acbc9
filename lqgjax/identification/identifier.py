"""`identify`: a plant with its noise, from a log."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

from ..base import checks
from ..base.errors import InputError, SolverError
from ..base.status import Status
from ..io.logs.reading import Log
from ..systems.plant import Plant
from . import doubts, log_checks, structure_search
from .experiment import Experiment, Identified
from .innovation_form import innovation_form
from .records import check_records, delayed, joined, ready_to_fit
from .structure_search import Report, parameter_count

# How many times the least errors of prediction a model may leave, before it is in doubt. A user's
# model is held to more, since its standard errors count on its being right.
_ALLOWED_OF_ORDER, _ALLOWED_OF_MODEL = 1.5, 1.05
# The seconds between two reports of progress.
_REPORT_EVERY = 2.0


def identify(
    u: Any,
    y: Any = None,
    dt: float | None = None,
    *,
    order: int | None = None,
    direct: bool | None = None,
    model: Callable[[Any], Plant] | None = None,
    start: Any = None,
    offsets: bool = True,
    input_names: Any = None,
    output_names: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Identified:
    """Find a discrete plant and its noise from a log, which may have been taken in closed loop.

    The fit maximizes the likelihood of the one-step errors of prediction. It is first made on three
    quarters of each record, and scored on the rest. It then goes on with all the samples. Any
    reason to doubt the model is a warning, and makes the status POOR_MODEL.

    With no ``model``, every entry is free, and the start is a subspace fit. The plant is then in
    innovation form, ``x+ = A x + B u + L e`` and ``y = C x + D u + e``. Its Q is ``C'C`` and its R
    is I. As for a transfer function, a Q that is given to `Plant.replace` weighs the outputs,
    unless it is an array that fits the states. With as many states as outputs the two agree, since
    C is then I wherever it can be. Otherwise the states have no physical meaning.

    Schwarz's criterion chooses up to 20 states, and in each input a dead time of up to 100 samples
    or a sixth of the longest record. With ``order``, a dead time is fitted like any other dynamics.

    The work is in float64 on the CPU, and cannot run under a JAX transform. Its time grows in
    proportion to the samples. Missing readings make it several times slower.

    Args:
        u: The inputs, with a row for each sample, or a list of such records of one plant. A `Log`,
            or a list of them, stands for u, y, dt and the names. With ``model``, None means zero.
        y: The outputs, in the same way. NaN is a missing reading. A gap of 20 samples in all the
            outputs cuts a record in two.
        dt: The sample time.
        order: The number of states, those of any dead time included. By default it is chosen.
        direct: Whether the plant may have a D. By default it has one if the log shows one. Under
            feedback a D in the controller looks much the same, so say True only if you know.
        model: A function from parameters to a `Plant`, in ``jax.numpy``. A continuous plant is
            sampled at dt. Let a variance be the exponential of a parameter, so that it stays
            positive. The standard errors assume that the model is right and the noise Gaussian.
        start: A first guess at those parameters: an array, or a dict of them.
        offsets: Whether to find the operating point. With False, u0 and y0 are zero.
        input_names: A name for each input.
        output_names: A name for each output.
        progress: Is called with a line of text at the start, and then every two seconds.

    Raises:
        InputError: If the log is too short, or a signal never moves.
        SolverError: If the arithmetic breaks down, or a model has no Kalman filter at its start.

    Example:
        >>> import jax, numpy as np, scipy.signal
        >>> import lqgjax as lj
        >>> jax.config.update("jax_enable_x64", True)
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 500))
        >>> y = 20 + scipy.signal.lfilter([0, 0.3], [1, -0.9], u) + 0.02 * noise
        >>> found = lj.identify(u, y, dt=0.1)
        >>> print(found.plant.states, f"{found.plant.A[0, 0]:.2f} {found.y0[0]:.0f}")
        1 0.90 20
    """
    u, y, dt, input_names, output_names = _from_logs(u, y, dt, input_names, output_names)
    if y is None:
        raise InputError("Give u, y and dt, or a Log from lqgjax.io.load_log.")
    step = np.asarray(dt)
    if step.shape or step.dtype.kind not in "fiu" or not 0 < step < np.inf:
        raise InputError(f"dt must be the sample time, a positive number, not {dt!r:.40}.")
    if model is None and start is not None:
        raise InputError("start is for the parameters of a model, and none was given.")
    if model is None and u is None:
        raise InputError("u may be None only with a model.")
    if model is not None and not (order is None and direct is None):
        raise InputError("A model has its own order and its own D. Leave out order and direct.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, such as print, not {progress!r:.40}.")
    order = None if order is None else checks.count("order", order, least=1)
    direct = None if direct is None else checks.flag("direct", direct)
    offsets, names = checks.flag("offsets", offsets), (input_names, output_names)
    report = _throttled(progress)

    with _fitting():
        if model is None:
            log = Experiment(check_records(u, y), offsets, names)
            found = _black_box(log, float(step), order, direct, report)
        else:
            found = _grey_box(u, y, float(step), model, start, offsets, names, report)
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=2)
    return found


@contextlib.contextmanager
def _fitting() -> Iterator[None]:
    """NumPy's settings during a fit, and the error for one whose numbers break down."""
    # A trial step may overflow, and is then not taken. The products are too small for threads to
    # help, and on a busy machine threads that wait for each other make them ten times slower.
    with np.errstate(all="ignore"), threadpoolctl.threadpool_limits(1, "blas"):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise SolverError(
                "The fit lost all its digits, as it can on a log with hardly any noise and more "
                "states than it needs. Try a lower order.",
                Status.ILL_CONDITIONED,
            ) from error


def _from_logs(u: Any, y: Any, dt: Any, input_names: Any, output_names: Any) -> tuple:
    """u, y, dt and the names, taken from u if that is a `Log` or a list of them."""
    logs = [u] if isinstance(u, Log) else u
    if not (isinstance(logs, list | tuple) and logs and all(isinstance(one, Log) for one in logs)):
        return u, y, dt, input_names, output_names
    if y is not None or dt is not None:
        raise InputError("A Log has its own y and dt. Leave those out.")
    steps = [one.dt for one in logs]
    # Clocks that jitter give sample times that differ a little.
    if max(steps) > 1.005 * min(steps):
        raise InputError(
            f"The logs must have one sample time, but have {min(steps):g} and {max(steps):g} s."
        )
    headings = {one.input_names + one.output_names for one in logs}
    if len({tuple(sorted(names)) for names in headings}) < len(headings):
        raise InputError("The logs have the same columns in different orders. Choose them by name.")
    return (
        [one.u for one in logs],
        [one.y for one in logs],
        float(np.median(steps)),
        _distinct(logs[0].input_names) if input_names is None else input_names,
        _distinct(logs[0].output_names) if output_names is None else output_names,
    )


def _distinct(names: tuple[str, ...]) -> tuple[str, ...] | None:
    """A log's headings as names, or None if one is empty or two are alike."""
    return names if all(names) and len(set(names)) == len(names) else None


def _throttled(progress: Callable[[str], None] | None) -> Report:
    """A function that passes on its first message, and then one every few seconds."""
    due = -np.inf

    def report(message: str) -> None:
        nonlocal due
        if progress is not None and time.monotonic() >= due:
            progress(message)
            due = time.monotonic() + _REPORT_EVERY

    return report


def _black_box(
    log: Experiment, dt: float, order: int | None, direct: bool | None, report: Report
) -> Identified:
    """`identify` with no model."""
    doubts.require_moving_inputs(log.whole, log.still_inputs, log.names)
    least = parameter_count(order or 1, *log.sizes, bool(direct))
    doubts.require_length(log.fitted, log.whole, order or 1, least)
    report("Choosing the model's structure.")
    before = structure_search.search(log.fitted, order, direct, log.offsets, report)
    after = structure_search.refitted(before, log.whole, log.offsets, report)
    p, delay, direct = after.predictor, after.delay, bool(after.direct)
    trial = log.trial(before.predictor, p, delay, from_inputs=True)

    causes = list(doubts.of_experiment(log.lagged, log.whole, p.order, log.names))
    if not log_checks.inputs_have_effect(ready_to_fit(log.whole, delay, max(delay)), direct):
        causes.append(doubts.no_effect(log.names))
    causes += doubts.of_length(log.fitted, parameter_count(p.order, *log.sizes, direct))
    if after.direct is None:
        causes.append(doubts.UNCLEAR_D)
    remedy = "Try a higher order, or leave it to be chosen." if order else "Try a higher order."
    late_u = joined([delayed(record, delay) for record in log.whole]).u
    causes += doubts.of_residuals(trial.traces, late_u, _ALLOWED_OF_ORDER, remedy)
    return log.result(innovation_form(p, delay, log.units, dt), p, trial, causes, delay=delay)


def _grey_box(
    u: Any, y: Any, dt: float, function: Any, start: Any, offsets: bool, names: Any, report: Report
) -> Identified:
    """`identify` with the user's model."""
    # Only this kind of model needs the solvers, which take a while to import.
    from .grey_box import GreyBox, covariance_of, shortfall
    from .user_model import Parameterized

    dtype = jax.dtypes.canonicalize_dtype(float)
    with jax.enable_x64(True):
        model = Parameterized(function, start, dt)
        first, count = model.plant(model.unflattened(model.start)), len(model.start)
        log = Experiment(check_records(u, y, first.inputs), offsets, names)
        # A sample time may have been rounded to float32.
        if log.sizes != (first.inputs, first.outputs) or abs(first.dt / dt - 1) > 1e-6:
            raise InputError(
                f"The model has {first.inputs} inputs, {first.outputs} outputs and dt = "
                f"{first.dt:g}, but the log has {log.sizes[0]}, {log.sizes[1]} and dt = {dt:g}."
            )
        doubts.require_length(log.fitted, log.whole, first.states, count + offsets * first.outputs)
        box = GreyBox(model, ready_to_fit(log.fitted), log.units, offsets)
        before = box.fitted(box.start(), report)
        box = GreyBox(model, ready_to_fit(log.whole), log.units, offsets)
        after = box.fitted(before.values, report)
        quadratic = box.quadratic(after)
        covariance, distance = covariance_of(quadratic), shortfall(quadratic, after.values)
        variances = np.diagonal(covariance)[:count]
        parameters, errors = (
            jax.tree.map(lambda leaf: np.asarray(leaf, dtype), model.unflattened(flat))
            for flat in (after.values[:count], np.sqrt(variances))
        )

    p, delay = after.predictor, (0,) * first.inputs
    # The user's model may well be one of noise alone, which no simulation from the inputs explains.
    trial = log.trial(before.predictor, p, delay, from_inputs=False)
    causes = list(doubts.of_length(log.fitted, count))
    u = joined(log.whole).u
    # A variance that fits as zero has an infinite error in its logarithm, and is no fault.
    if (unknown := np.isinf(variances) & ~box.faded(after, quadratic)[:count]).any():
        cause = doubts.lack_of_movement(log.lagged, u, log.still_inputs, log.names)
        causes.append(doubts.undetermined(model.names, unknown, cause))
    if distance:
        causes.append(doubts.unfinished(distance))
    remedy = "Its standard errors do not hold. Free more of it, or try another start."
    causes += doubts.of_residuals(trial.traces, u, _ALLOWED_OF_MODEL, remedy)
    fields = {"parameters": parameters, "errors": errors, "covariance": covariance[:count, :count]}
    plant = model.plant(jax.device_put(parameters))
    return log.result(plant, p, trial, causes, delay=delay, **fields)
