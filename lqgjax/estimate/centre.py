"""k0's loop as one stable m by r plant T, for the reduced Youla parameter.

For any L and F that make ``A_K - L C_K`` and ``A_K + B_K F`` stable, the parameter
``[I; L] Q [I, -F]`` reaches every stabilizing controller. They depend on k0 alone. So only
``T = [I, -F] M22 [I; L]`` has to be measured, and Q has m r entries in place of (m + q) (r + q).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..base.errors import SolverError
from ..base.status import Status
from ..systems.controller import Controller
from .family import Family
from .fitting import best_fit, weights_for
from .meter import Meter, not_stabilizing
from .realizations import Span, System, is_stable, without_weak_states
from .response import Response, measure_response

_POINTS_A_DECADE = 12
_LEAST_POINTS = 24
_MOST_POLES = 30
_MOST_PILOTS = 8
_NOISE_TO_SIGNAL = 0.02


class Centre(NamedTuple):
    """k0 and what was measured of its loop.

    Attributes:
        k0: The controller.
        L: The gain from the output of Q to dz/dt.
        F: The gain from z to the input of Q.
        T: The model of T.
        poles: Those of the fit, each once.
        gains: The typical gain of each entry of T.
        amplitudes: Those of the experiments.
        frequencies: Those of the experiments.
        doubts: At each of them, the larger of each entry's standard error and its misfit.
    """

    k0: Controller
    L: np.ndarray
    F: np.ndarray
    T: System
    poles: np.ndarray
    gains: np.ndarray
    amplitudes: np.ndarray
    frequencies: np.ndarray
    doubts: np.ndarray

    def family(self, span: Span) -> Family:
        """The controllers of the parameters on this span."""
        (A, B, C, D), q = self.T, self.k0.order
        B, C = np.pad(B, ((0, 0), (0, q))), np.pad(C, ((0, q), (0, 0)))
        M22 = System(A, B, C, np.pad(D, (0, q)))
        return Family(self.k0, M22, *_ports(self.L, self.F), span.basis(self.k0.A.dtype))

    def risk(self, span: Span, coefficients: np.ndarray) -> float:
        """The gain of the loop through Q and the model's error. Below one, the loop is stable."""
        Q = np.tensordot(span(1j * self.frequencies), coefficients, 1)
        return float(abs(np.linalg.eigvals(abs(Q) @ self.doubts)).max())

    def plant(self) -> System:
        """The system from u to y that T implies, with a copy of k0's states."""
        (A, B, C, D), k, q = self.T, self.k0, self.k0.order
        # These act on [the states of T; z; u].
        v = np.c_[0 * B.T, -k.C, np.eye(len(k.C))]
        y = np.c_[C, self.F, 0 * D] + D @ v
        rates = np.c_[scipy.linalg.block_diag(A, k.A), np.zeros((len(A) + q, len(k.C)))]
        rates += np.r_[B @ v, k.B @ y + self.L @ v]
        size = len(rates)
        return System(rates[:, :size], rates[:, size:], y[:, :size], y[:, size:])


def identify(
    meter: Meter, k0: Controller, band: np.ndarray, amplitudes: np.ndarray, *, tune: bool
) -> Centre:
    """Measure and fit T over a band. With ``tune``, pilot experiments first set the amplitudes."""
    points = max(_LEAST_POINTS, round(_POINTS_A_DECADE * np.log10(band[1] / band[0])))
    frequencies = np.geomspace(*band, points)
    A, B, C = (np.asarray(M, float) for M in (k0.A, k0.B, k0.C))
    L, F = -_stabilizing_gain(A.T, C.T, B.T, band).T, _stabilizing_gain(A, B, C, band)

    def measure(frequencies: np.ndarray, amplitudes: np.ndarray) -> Response:
        return measure_response(meter, k0, frequencies, *_ports(L, F), amplitudes, None)

    for _ in range(_MOST_PILOTS if tune else 0):
        ratios = _noise_to_signal(measure(frequencies[:: points // 5], amplitudes))
        amplitudes = amplitudes * np.where(ratios > 1e-6, ratios / _NOISE_TO_SIGNAL, 1)
        # A pilot that shows mostly noise says only that the amplitude is far too low.
        if (ratios < 0.3).all():
            break

    _, values, errors = measure(frequencies, amplitudes)
    fit = best_fit(frequencies, values, weights_for(values, errors), _MOST_POLES, k0.A.dtype)
    if not (fit.coefficients.any() or fit.D.any()):
        raise SolverError(
            "The sinusoids left no trace in y that stands out from the noise. Raise the "
            "amplitude, and check that the band covers the plant's dynamics.",
            Status.STALLED,
        )
    shape = values.shape[1:]
    T = fit.span.realize(fit.coefficients.reshape(-1, *shape), fit.D.reshape(shape))
    T = without_weak_states(T, np.median(errors, axis=0) / 4)
    gains = np.quantile(abs(values), 0.75, axis=0)
    doubts = np.maximum(errors, abs(T.response(frequencies) - values))
    return Centre(k0, L, F, T, fit.span.poles, gains, amplitudes, frequencies, doubts)


def _ports(L: np.ndarray, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.r_[np.eye(L.shape[1]), L], np.c_[np.eye(len(F)), -F]


def _noise_to_signal(response: Response) -> np.ndarray:
    """For each input, the median over the frequencies, on the output that shows it best."""
    _, values, errors = response
    ratios = np.divide(errors, abs(values), out=np.full(errors.shape, np.inf), where=values != 0)
    return np.nan_to_num(np.median(ratios, axis=0).min(0), posinf=0)


def _stabilizing_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray, band: np.ndarray) -> np.ndarray:
    """F with A + B F stable, from the normalized coprime factors of the controller (A, B, C).

    The controller is first scaled to a typical gain of one, so units do not matter.
    """
    shifts = np.geomspace(*band, 9)[:, None, None] * (0.1 + 1j) * np.eye(len(A))
    gains = np.median(abs(C @ np.linalg.pinv(shifts - A) @ B), axis=0)
    if not gains.any() and is_stable(A):
        return np.zeros(B.T.shape)
    rows = np.where(gains.any(1), gains.max(1), 1)[:, None]
    columns = np.where(gains.any(0), (gains / rows).max(0), 1)
    B, C = B / columns, C / rows
    try:
        X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(len(columns)))
    except np.linalg.LinAlgError:
        X = 0 * A
    if not is_stable(A - B @ B.T @ X):
        raise not_stabilizing("k0 has an unstable mode that y does not drive or u does not show.")
    return -(B / columns).T @ X
