"""The frequency response of M22, from one sinusoid at a time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..base import checks
from ..base.errors import InputError
from ..simulation.rollout import Sinusoid
from ..systems.controller import Controller
from .boxes import BlackBox
from .experiments import Experiments, host_controller, not_stabilizing, require_concrete

# The dtype of the estimators' own arithmetic, whatever the controller's is.
REAL = np.dtype(float)

# The samples in one record. It holds at most a quarter as many periods, so each has four or more.
_SAMPLES = 4096
# The fewest periods in a record. Their number is also the sinusoid's bin in the spectrum, so this
# leaves bins below it to show the noise.
_LEAST_PERIODS = 8
# The noise is estimated from up to this many bins on each side of the sinusoid's.
_NEIGHBOURS = 8
# A loop diverges if its signals grow by this factor from a record's first quarter to its last.
_MOST_GROWTH = 300


class Response(NamedTuple):
    """A measured frequency response. ``vector_fit(*response)`` fits it.

    Attributes:
        frequencies: In radians per unit of time.
        values: The response at each.
        errors: The standard error of each value, from the spectrum next to its frequency.
    """

    frequencies: Float[np.ndarray, " points"]
    values: Complex[np.ndarray, "points outputs inputs"]
    errors: Float[np.ndarray, "points outputs inputs"]


def frequency_response(
    box: BlackBox,
    k0: Controller,
    frequencies: Any,
    *,
    amplitude: Any = 1.0,
    duration: float | None = None,
    seed: int = 0,
) -> Response:
    """Measure M22, with one experiment for each frequency and each of the m + q auxiliary inputs.

    Args:
        box: The black box.
        k0: A stabilizing controller.
        frequencies: Positive frequencies, in radians per unit of time.
        amplitude: The amplitude of the sinusoids, or one for each auxiliary input.
        duration: The length of a record, rounded to between 8 and 1024 whole periods. The loop
            first settles for half this time. The default is 8 periods of the lowest frequency.
        seed: It fixes the seeds that the box is given.

    Raises:
        SolverError: If the signals diverge.
    """
    experiments, k0 = Experiments(box, seed, "excite"), host_controller(k0)
    frequencies = check_frequencies(frequencies)
    if not (frequencies > 0).all():
        raise InputError("frequencies must be above zero for a sinusoid to excite the loop.")
    amplitudes = check_amplitude(amplitude, sum(k0.C.shape))
    if duration is not None:
        duration = float(checks.positive("duration", duration, REAL))
    inputs, outputs = np.eye(len(amplitudes)), np.eye(sum(k0.B.shape))
    return measure_response(experiments, k0, frequencies, inputs, outputs, amplitudes, duration)


def check_frequencies(frequencies: Any) -> np.ndarray:
    """A flat array of frequencies, none of them negative."""
    require_concrete("frequencies", frequencies)
    frequencies = np.atleast_1d(checks.real_array("frequencies", frequencies, REAL))
    if frequencies.ndim != 1 or not (frequencies > 0).any() or (frequencies < 0).any():
        raise InputError("frequencies must be a flat list of positive numbers.")
    return frequencies


def check_amplitude(amplitude: Any, inputs: int) -> np.ndarray:
    """One positive amplitude for each input."""
    amplitudes = checks.real_array("amplitude", amplitude, REAL)
    if amplitudes.shape not in ((), (inputs,)) or not (amplitudes > 0).all():
        raise InputError(
            f"amplitude must be a positive number, or {inputs} of them, not {amplitude!r}."
        )
    return np.broadcast_to(amplitudes, (inputs,))


def measure_response(
    experiments: Experiments,
    k0: Controller,
    frequencies: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    amplitudes: np.ndarray,
    duration: float | None = None,
) -> Response:
    """Measure ``outputs M22 inputs``, with one experiment for each frequency and each input.

    An input is a column of the matrix ``inputs``, and has its own one of the ``amplitudes``.
    """
    duration = duration or _LEAST_PERIODS * 2 * np.pi / frequencies.min()
    values = np.zeros((len(frequencies), len(outputs), len(amplitudes)), complex)
    errors, dtype = np.zeros(values.shape), k0.A.dtype
    for i, j in np.ndindex(len(frequencies), len(amplitudes)):
        wave = Sinusoid((amplitudes[j] * inputs[:, j]).astype(dtype), frequencies[i].astype(dtype))
        period = 2 * np.pi / float(wave.frequency)
        periods = int(np.clip(round(duration / period), _LEAST_PERIODS, _SAMPLES // 4))
        # The loop settles for whole periods, so the record starts where the sine's phase is zero.
        settling = np.ceil(duration / 2 / period)
        times = period * (settling + periods * np.arange(_SAMPLES) / _SAMPLES)
        signals = experiments.signals(k0, wave, times)
        _require_bounded(signals, frequencies[i])
        values[i, :, j], errors[i, :, j] = _phasor(signals @ outputs.T / amplitudes[j], periods)
    return Response(frequencies, values, errors)


def _phasor(signals: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's complex gain from a unit sine, and the standard error of that gain.

    The record holds whole periods, so the response ``Im(G exp(j w t))`` falls in the one bin
    ``periods`` of the N samples' spectrum, as ``N G / 2j``. The bins beside it hold only noise.
    """
    spectrum = 2j * np.fft.rfft(signals, axis=0) / len(signals)
    near = np.r_[max(1, periods - _NEIGHBOURS) : periods, periods + 1 : periods + _NEIGHBOURS + 1]
    return spectrum[periods], np.sqrt(np.mean(abs(spectrum[near]) ** 2, axis=0))


def _require_bounded(signals: np.ndarray, frequency: float) -> None:
    """Raise `SolverError` if the signals are huge or not finite, or grow through the record."""
    first, *_, last = (abs(part).max() for part in np.array_split(signals, 4))
    if not (abs(signals) < 1e100).all() or last > _MOST_GROWTH * first:
        raise not_stabilizing(f"The signals diverged under the sinusoid at {frequency:.3g}.")
