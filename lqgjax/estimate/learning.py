"""From a black box and a stabilizing controller to a near-optimal one."""

import contextlib
import itertools
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError, SolverError
from ..base.status import Status
from ..base.trees import item
from ..systems.controller import Controller
from .boxes import BlackBox
from .experiments import Experiments, host_controller
from .loop_model import LoopModel, identify
from .newton import calibrated, newton_step
from .sine_response import REAL, check_amplitude
from .span import Span
from .step_basis import EXPLORERS, choose_span
from .step_guard import Guard, Learning
from .surrogate import relative_curvature, truncations

# The lengths that the line search tries in turn, as shares of the longest step that is allowed.
_LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 128)
# The largest gain that a step may give the loop through Q and the model's error. Below one that
# loop is stable, and the rest is a margin, since the error is itself an estimate.
_MOST_RISK = 0.5
# After this many rejected steps in a row, the run ends or makes one last try from a shorter start.
_MOST_REJECTIONS = 2


def learn(
    box: BlackBox,
    k0: Controller,
    *,
    band: tuple[float, float],
    steps: int = 20,
    rtol: float = 1e-6,
    terms: int = 20,
    amplitude: Any = None,
    repeats: int = 1,
    seed: int = 0,
) -> Learning:
    """Lower the cost of a controller by experiments alone: Algorithm 1 with measured curvature.

    Each step measures M22 around the present controller, then S and the Hessian on a small basis.
    It searches along ``-Hessian^-1 S`` and truncates the result to the lowest order that keeps
    most of the gain. A step is rejected if it diverges, or unless the measured cost falls by more
    than ``rtol`` and by more than the noise.

    The run ends after two rejections in a row, and one more try from a shorter controller if the
    order has grown. The status is then OK, or STALLED if a large gain was still predicted. It is
    MAX_STEPS if ``steps`` comes first. OK does not certify optimality.

    The step is limited so that the loop through the model's error has a gain of at most a half.
    Where the seed has no effect, the probes about double the cost, and a step is judged on 16 runs
    in place of 4. A sinusoidal experiment lasts up to 12 periods of the lowest frequency. A noisy
    run can stop early with the status OK. If its controller has a high order, try again with
    another ``seed``.

    Args:
        box: The black box.
        k0: A stabilizing controller.
        band: The lowest and highest frequency that matter, in radians per unit of time. It should
            cover the poles of the loop, both now and at the optimum.
        steps: The most steps to take.
        rtol: The relative gain in cost that is not worth another step.
        terms: The most basis functions for each entry of Q.
        amplitude: The size of the sinusoids added to u, or one for each input. By default pilot
            experiments move it from 1 until the noise is 2% of the response. Set it on a rig.
        repeats: The number of seeds to average over for S and the Hessian.
        seed: It fixes the seeds that the box is given, and the random directions.

    Raises:
        SolverError: If k0 does not stabilize the plant, or the sinusoids have no effect.
    """
    experiments, k0 = Experiments(box, seed, "cost", "excite"), host_controller(k0)
    limits = checks.real_array("band", band, REAL)
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise InputError(f"band must be (low, high) with 0 < low < high, not {band!r}.")
    steps, repeats = checks.count("steps", steps, 1), checks.count("repeats", repeats, 1)
    # A basis has an even number of poles: the explorers, and at least two more.
    terms = checks.count("terms", terms, EXPLORERS + 2) // 2 * 2
    rtol = max(float(checks.positive("rtol", rtol, REAL)), 100 * float(np.finfo(k0.A.dtype).eps))
    amplitudes = check_amplitude(1 if amplitude is None else amplitude, len(k0.C))

    guard = Guard(experiments, k0)
    model = identify(experiments, k0, limits, amplitudes, tune=amplitude is None)
    status, rejections = Status.OK, 0
    for remaining in reversed(range(steps)):
        span = choose_span(model, limits, terms, experiments.random)
        promised = _step(guard, model, span, repeats, rtol)
        rejections = 0 if guard.accepted[-1] else rejections + 1
        start: Controller | None = guard.best
        if rejections == _MOST_REJECTIONS:
            # The run has stalled if its last step promised more than this gain and still failed.
            large_gain = (100 * rtol if guard.exact else 0.1) * guard.cost
            status = Status.STALLED if promised > large_gain else Status.OK
            settled = guard.exact and status == Status.OK
            worth_restarting = guard.best.order > max(k0.order, 2) and not settled
            start = _fresh_start(guard, model) if worth_restarting else None
        if start is None or rejections > _MOST_REJECTIONS:
            return guard.result(status)
        # Measure the loop around the next start, unless an exact box would only repeat itself.
        if remaining and not (guard.exact and start is model.k0):
            # If this fails the last model still serves, and what was gained is kept.
            with contextlib.suppress(SolverError):
                model = identify(experiments, start, limits, amplitudes, tune=amplitude is None)
    return guard.result(status if rejections == _MOST_REJECTIONS else Status.MAX_STEPS)


def _fresh_start(guard: Guard, model: LoopModel) -> Controller | None:
    """The best truncation of the controller to half its order or less, or None if none works.

    A controller that has gathered needless states makes every step large and noisy. One step from a
    short controller, even a worse one, can overtake it.
    """
    orders = itertools.islice(truncations(model, guard.best), guard.best.order // 2)
    judged = [(guard.judge(k).mean(), k) for candidates in orders for k in candidates]
    cost, k = min(judged, key=lambda pair: pair[0], default=(np.inf, None))
    return k if np.isfinite(cost) else None


def _step(guard: Guard, model: LoopModel, span: Span, repeats: int, rtol: float) -> float:
    """Try one Newton step around the model's controller, and record the outcome in the guard.

    Returns the gain that the measured quadratic promised, or the whole cost if no quadratic could
    be measured.
    """
    experiments, youla = guard.experiments, model.parameterization(span)
    seeds = experiments.seeds(1 if guard.exact else repeats)

    def probe(rows: np.ndarray) -> np.ndarray:
        return youla.costs(experiments, model.points(rows), seeds)

    # The share of the cost that a probe should add. It has to stand out from the noise, which is
    # largest where the seed does not fix it. There J too is measured several times, and averaged.
    rise = 0.01 if guard.exact else 0.1 if guard.repeatable else 1
    repetitions = 1 if guard.repeatable else 8
    J = float(probe(np.zeros((repetitions, len(span) * model.gains.size))).mean())
    newton = None
    if 0 < J < np.inf:
        guess = calibrated(probe, J, rise * J, J * relative_curvature(model, span), len(span))
        newton = newton_step(probe, J, rise * J, guess, span, experiments.random)
    if newton is None:
        guard.record(accepted=False)
        return J

    direction, promised = newton
    risk = model.risk(span, direction)
    lengths = np.array(_LENGTHS) / max(1, risk / _MOST_RISK)
    ks = youla.controllers(model.points(np.outer(lengths, direction)))
    k, scores = _line_search(guard, ks)
    negligible = rtol * guard.cost
    if not guard.exact:
        # Under noise, a step must also gain a thousandth of the gain so far, or of the cost if that
        # is less.
        negligible = max(negligible, 1e-3 * min(guard.costs[0] - guard.cost, guard.cost))
    if scores.mean() < guard.cost - negligible - _standard_error(guard.scores, scores):
        guard.offer(*_shortened(guard, model, k, scores))
    else:
        guard.record(accepted=False)
    return promised


def _standard_error(first: np.ndarray, second: np.ndarray) -> float:
    """The standard error of the mean difference of two controllers' scores, or 0 if unknown."""
    if len(first) == 1 or not np.isfinite(first + second).all():
        return 0
    return float(np.std(first - second, ddof=1) / np.sqrt(len(first)))


def _line_search(guard: Guard, ks: Controller) -> tuple[Controller, np.ndarray]:
    """The best of a batch of controllers from ever shorter steps, and its scores.

    The search ends once the cost has fallen below the guard's and rises again.
    """
    best, best_scores = item(ks, 0), guard.judge(item(ks, 0))
    for index in range(1, len(ks.A)):
        scores = guard.judge(item(ks, index))
        if scores.mean() < best_scores.mean():
            best, best_scores = item(ks, index), scores
        elif best_scores.mean() < guard.cost:
            break
    return best, best_scores


def _shortened(
    guard: Guard, model: LoopModel, k: Controller, scores: np.ndarray
) -> tuple[Controller, np.ndarray]:
    """The shortest truncation that keeps enough of the step's gain, or else k, and its scores.

    Enough is nine tenths for an exact box. Under noise it is a half, because much of what the later
    states hold is the noise of this step's experiments.
    """
    gain = guard.cost - scores.mean()
    goal = guard.cost - (0.9 if guard.exact else 0.5) * gain
    for candidates in truncations(model, k):
        judged = [(shorter, guard.judge(shorter)) for shorter in candidates]
        best = min(judged, key=lambda pair: pair[1].mean(), default=None)
        if best and best[1].mean() <= goal:
            return best
    return k, scores
