"""How well a model predicts and simulates the part of a log that it was not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.printing import Shown
from .predictor import Predictor, errors_on, spectral_radius
from .records import Record, Units, delayed, first_held_out, joined, stretches
from .recurrences import free_states, states, times_each

# A simulation that must be restarted runs until the model's own noise has grown by this share of an
# output's variance.
_SWAMPED = 0.25


class ModelFit(Shown):
    """How good a model is on the last quarter of each record, which was held out from its fit.

    The quarter is that of the samples since the last of the inputs first moved.

    A score is ``1 - (the error's root mean square) / (the output's standard deviation in the whole
    log)``, for each output. So 1 is perfect, and 0 is no better than the output's mean. The model
    that `identify` returns has since been fitted to the held-out samples too, and a score is the
    worse of the two models'.

    Attributes:
        prediction: The score for predicting one sample ahead.
        simulation: The score for simulating from the inputs alone.
        noise_limit: The score for simulating that the model's own noise would leave, were the model
            exact.
        horizon: None if one simulation runs through all the held-out samples of a record. Under
            feedback, or for an unstable plant, noise soon swamps any simulation. It then restarts
            from the filter's estimate after this many samples.
        measured: The outputs, with one record after another.
        simulated: The simulation of them, by the model that had not seen the held-out samples.
        residuals: That model's errors of prediction.
        held_out: Whether each sample was held out.
    """

    prediction: np.ndarray
    simulation: np.ndarray
    noise_limit: np.ndarray
    horizon: int | None
    measured: np.ndarray
    simulated: np.ndarray
    residuals: np.ndarray
    held_out: np.ndarray

    def _shown(self) -> tuple[str, dict]:
        name, fields = super()._shown()
        scores = "prediction", "simulation", "noise_limit", "horizon"
        return name, {key: fields[key] for key in scores}


class Traces(NamedTuple):
    """A model's errors at each sample of all the records. They are NaN where it has none.

    Attributes:
        prediction: The reading less its prediction.
        simulation: The reading less its simulation.
        expected: The standard deviation that the model itself expects of the simulation's error.
    """

    prediction: np.ndarray
    simulation: np.ndarray
    expected: np.ndarray


def root_mean_square(errors: np.ndarray) -> np.ndarray:
    """For each column, without its NaN. It is NaN for a column that has nothing else."""
    return np.sqrt(np.nansum(errors**2, axis=0) / (~np.isnan(errors)).sum(axis=0))


def _growing_variance(p: Predictor, steps: int) -> np.ndarray:
    """The variance of each output's error, at each step of a simulation from the filter's state."""
    response = p.C @ free_states(p.A, p.L @ np.linalg.cholesky(p.S), steps)
    added = np.vstack([np.diagonal(p.S), (response**2).sum(axis=2)])
    return np.cumsum(added, axis=0)[:steps]


def simulation_horizon(p: Predictor, records: Sequence[Record], feedback: bool) -> int | None:
    """`ModelFit.horizon`."""
    longest = max(len(record.y) for record in records)
    # An integrator is fitted as a pole on either side of 1, which hardly grows within the log.
    if not feedback and spectral_radius(p.A) < 1 + 4 / longest:
        return None
    variance = _growing_variance(p, longest)
    swamped = ~(variance - variance[0] <= _SWAMPED).all(axis=1)
    return max(int(swamped.argmax()), 2) if swamped.any() else None


def traces(
    p: Predictor, records: Sequence[Record], delay: Sequence[int], horizon: int | None
) -> Traces:
    """Run the model through the records. A simulation restarts where the held-out part begins."""
    parts = []
    for record in records:
        prediction, simulation, expected = np.full((3, *record.y.shape), np.nan)
        shifted, boundary = delayed(record, delay), first_held_out(record)
        deviation = np.sqrt(_growing_variance(p, horizon or len(record.y)))
        for start, stop in stretches(record, max(delay)):
            errors = errors_on(p, shifted.part(start, stop))
            prediction[start:stop] = np.where(np.isnan(record.y[start:stop]), np.nan, errors.e)
            # A simulation falls behind the filter by the corrections that the filter makes.
            corrections, (times, K, _) = errors.e @ p.L.T, errors.transient
            corrections[times] = times_each(K, errors.e[times])
            restarts = {*range(start, stop, horizon or stop), min(max(boundary, start), stop), stop}
            for first, last in zip(sorted(restarts), sorted(restarts)[1:], strict=False):
                drive = corrections[first - start : last - start - 1]
                behind = states(p.A, drive, np.zeros(p.order))
                simulation[first:last] = prediction[first:last] + behind @ p.C.T
                expected[first:last] = deviation[: last - first]
        parts.append((prediction, simulation, expected))
    return Traces(*map(np.concatenate, zip(*parts, strict=True)))


def held_out_samples(records: Sequence[Record]) -> np.ndarray:
    """`ModelFit.held_out`."""
    return np.concatenate([np.arange(len(one.y)) >= first_held_out(one) for one in records])


def model_fit(
    tested: Traces, returned: Traces, records: Sequence[Record], units: Units, horizon: int | None
) -> ModelFit:
    """The account for the user, from the traces of the model before and after its last fit."""
    held_out = held_out_samples(records)

    def score(*errors: np.ndarray) -> np.ndarray:
        return 1 - np.max([root_mean_square(one[held_out]) for one in errors], axis=0)

    measured = joined(records).y * units.y_scale + units.y_centre
    return ModelFit(
        prediction=score(tested.prediction, returned.prediction),
        simulation=score(tested.simulation, returned.simulation),
        noise_limit=score(tested.expected),
        horizon=horizon,
        measured=measured,
        simulated=measured - tested.simulation * units.y_scale,
        residuals=tested.prediction * units.y_scale,
        held_out=held_out,
    )
