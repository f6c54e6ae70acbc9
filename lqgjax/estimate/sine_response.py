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

REAL = np.dtype(float)

_SAMPLES = 4096
_LEAST_PERIODS = 8
_NEIGHBOURS = 8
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
    """The response of ``outputs M22 inputs``."""
    duration = duration or _LEAST_PERIODS * 2 * np.pi / frequencies.min()
    values = np.zeros((len(frequencies), len(outputs), len(amplitudes)), complex)
    errors, dtype = np.zeros(values.shape), k0.A.dtype
    for i, j in np.ndindex(len(frequencies), len(amplitudes)):
        wave = Sinusoid((amplitudes[j] * inputs[:, j]).astype(dtype), frequencies[i].astype(dtype))
        period = 2 * np.pi / float(wave.frequency)
        periods = int(np.clip(round(duration / period), _LEAST_PERIODS, _SAMPLES // 4))
        settling = np.ceil(duration / 2 / period)
        times = period * (settling + periods * np.arange(_SAMPLES) / _SAMPLES)
        signals = experiments.signals(k0, wave, times)
        _require_bounded(signals, frequencies[i])
        values[i, :, j], errors[i, :, j] = _phasor(signals @ outputs.T / amplitudes[j], periods)
    return Response(frequencies, values, errors)


def _phasor(signals: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """The gain from a unit sine, over whole periods, and its standard error."""
    spectrum = 2j * np.fft.rfft(signals, axis=0) / len(signals)
    near = np.r_[max(1, periods - _NEIGHBOURS) : periods, periods + 1 : periods + _NEIGHBOURS + 1]
    return spectrum[periods], np.sqrt(np.mean(abs(spectrum[near]) ** 2, axis=0))


def _require_bounded(signals: np.ndarray, frequency: float) -> None:
    first, *_, last = (abs(part).max() for part in np.array_split(signals, 4))
    if not (abs(signals) < 1e100).all() or last > _MOST_GROWTH * first:
        raise not_stabilizing(f"The signals diverged under the sinusoid at {frequency:.3g}.")
