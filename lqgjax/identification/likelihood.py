"""Gauss-Newton steps on the likelihood of a predictor's errors.

The *merit* of a model is minus twice its log-likelihood, less a constant: the sum over the samples
of ``log det S + e' S^-1 e``. So a change of 1 in it is what one idle parameter gains by chance.

Along a direction in which the predictor's matrices change, its errors change by

    dx+ = F dx + dF x + dB u + dL y            de = -(C dx + dC x + dD u + dc)

Just after a gap these leave out how the filter's extra covariance changes. That slows the descent a
little, and biases nothing: whatever depends only on the past is independent of the true error.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .predictor import Errors, Predictor
from .records import Record, readings
from .recurrences import states, times_each

# The derivatives of the state are held this many numbers at a time, so that they stay in the cache.
_PIECE = 2**16
# A step is taken if it gains at least this share of what the quadratic model foretold.
_ACCEPTED = 0.1
# The damping is relative to each direction's own curvature. The least is round-off in that, and
# beyond the most no step is left.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-15, 1e-6, 1e16


class Quadratic(NamedTuple):
    """The merit after a step s is about ``merit + 2 gradient's + s' information s``."""

    information: np.ndarray
    gradient: np.ndarray

    def plus(self, changes: np.ndarray, residuals: np.ndarray) -> "Quadratic":
        """With further squared residuals. ``changes`` has their derivatives, directions last."""
        J = changes.reshape(residuals.size, -1)
        return Quadratic(self.information + J.T @ J, self.gradient + residuals.ravel() @ J)


def principal_axes(information: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scales that give the information a unit diagonal, and its eigenvalues and axes in those."""
    # A direction that changes nothing has no gradient either, and any scale will do for it.
    scale = np.sqrt(np.where(np.diagonal(information) > 0, np.diagonal(information), 1))
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information / np.outer(scale, scale)))
    return scale, curvatures, axes


def _of_record(p: Predictor, d: Predictor, record: Record, errors: Errors) -> Quadratic:
    """The quadratic model of one record's squared white errors, along the directions d."""
    count, r = len(d.F), len(p.C)
    # A reading that is missing, or that the filter weighs differently, counts as what the steady
    # filter would have needed to read.
    times, _, whitening = errors.transient
    weighed = errors.e.copy()
    weighed[times] = times_each(p.S @ whitening.mT, errors.white[times])
    y = errors.x @ p.C.T + record.u @ p.D.T + p.c + weighed
    to_state = np.concatenate([d.F, d.B, d.L], axis=2).T.copy()
    to_output = np.concatenate([d.C, d.D, d.c[..., None]], axis=2).T.copy()

    total = Quadratic(np.zeros((count, count)), np.zeros(count))
    dx, absorbed = np.zeros((1, p.order, count)), np.zeros((count, errors.absorbed.shape[1]))
    piece = max(_PIECE // dx.size, 32)  # Fewer samples would leave the time to Python.
    for start in range(0, len(y), piece):
        now = slice(start, start + piece)
        x, u, transient = errors.x[now], record.u[now], errors.transient.within(now.start, now.stop)
        direct = np.tensordot(np.hstack([x, u, np.ones((len(x), 1))]), to_output, 1)
        drive = np.tensordot(np.hstack([x, u, y[now]]), to_state, 1)
        drive[transient.times] += (p.L - transient.K) @ direct[transient.times]
        dx = states(transient.transitions(p, len(x)), drive, dx[-1])
        changes = -transient.whitened(p, p.C @ dx[:-1] + direct).reshape(-1, count)
        total = total.plus(changes, errors.white[now])
        basis = errors.absorbed[r * now.start : r * now.stop]
        absorbed += changes[: len(basis)].T @ basis
    # The first state is fitted anew after each step, and takes up its part of any change.
    return total._replace(information=total.information - absorbed @ absorbed.T)


def quadratic_model(
    p: Predictor, directions: Predictor, records: Sequence[Record], errors: Sequence[Errors]
) -> Quadratic:
    """The quadratic model of the sum of all squared white errors, with S held."""
    parts = [_of_record(p, directions, *pair) for pair in zip(records, errors, strict=True)]
    return Quadratic(*(np.sum(part, axis=0) for part in zip(*parts, strict=True)))


def white_covariance(records: Sequence[Record], errors: Sequence[Errors]) -> np.ndarray:
    """The sample covariance of the white errors, which is I if S is right."""
    counts = readings(records)
    return sum(one.white.T @ one.white for one in errors) / np.sqrt(np.outer(counts, counts))


class HasMerit(Protocol):
    """A model that `descend` can compare with another."""

    @property
    def merit(self) -> float:
        """Minus twice its log-likelihood, or infinity if it is no valid model."""


Model = TypeVar("Model", bound=HasMerit)


def descend(
    model: Model,
    linearized: Callable[[Model], tuple[Quadratic, Callable[[np.ndarray], Model]]],
    tolerance: float,
    most_steps: int,
    small_gain: float = 0,
) -> Model:
    """Levenberg and Marquardt's descent on the merit.

    Args:
        model: The start, whose merit is finite.
        linearized: Gives a model's `Quadratic`, and the function that takes a step from it.
        tolerance: The descent ends when no step can gain this much, or three in a row do not.
        most_steps: It also ends after this many steps.
        small_gain: It also ends when three steps in a row each gain less than this.
    """
    damping, small_gains = _FIRST_DAMPING, 0
    for _ in range(most_steps):
        (information, gradient), stepped = linearized(model)
        if not np.isfinite(information).all():
            break
        scale, curvatures, axes = principal_axes(information)
        curvatures, slopes = np.maximum(curvatures, 0), (gradient / scale) @ axes
        if (slopes**2 / (curvatures + 1e3 * _LEAST_DAMPING)).sum() < tolerance:
            break
        while True:
            step = -slopes / (curvatures + damping)
            foretold = -(2 * slopes + curvatures * step) @ step
            trial = stepped(axes @ step / scale)
            gain = model.merit - trial.merit
            if gain > _ACCEPTED * foretold:
                break
            damping *= 10
            if damping > _MOST_DAMPING or foretold < tolerance / 100:
                return model
        if gain > foretold / 2:
            damping = max(damping / 10, _LEAST_DAMPING)
        model, small_gains = trial, small_gains + 1 if gain < max(tolerance, small_gain) else 0
        if small_gains == 3:
            break
    return model
