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
from ..systems.embedding import Embedding
from ..systems.host import System, as_system, is_stable, units, without_weak_states
from .experiments import Experiments, not_stabilizing
from .fitting import best_fit, weights_for
from .parameterization import Parameterization, Points
from .sine_response import Response, measure_response
from .span import Span

# T is measured at this many frequencies in each decade of the band, and at no fewer than the least
# number in all. Each frequency takes one experiment for each input.
_POINTS_A_DECADE = 12
_LEAST_POINTS = 24
# The highest order of the fit of T.
_MOST_POLES = 30
# The most rounds of pilot experiments, and the share of noise in the response that they aim for.
_MOST_PILOTS = 8
_NOISE_TO_SIGNAL = 0.02
# A pilot with less than this share of noise counts as exact, and leaves the amplitude as it is.
_NO_NOISE = 1e-6
# A pilot with this share of noise says only that the amplitude is far too low, so another follows.
_MOSTLY_NOISE = 0.3


class LoopModel(NamedTuple):
    """k0 and what was measured of its loop.

    Attributes:
        k0: The controller.
        L: The gain from the output of Q to dz/dt.
        F: The gain from z to the input of Q.
        T: The model of T.
        poles: The poles of the fit, each once, though T may repeat them for each input.
        gains: The typical gain of each entry of T.
        frequencies: The frequencies of the experiments.
        doubts: At each frequency, the larger of each entry's standard error and its misfit.
    """

    k0: Controller
    L: np.ndarray
    F: np.ndarray
    T: System
    poles: np.ndarray
    gains: np.ndarray
    frequencies: np.ndarray
    doubts: np.ndarray

    def parameterization(self, span: Span) -> Parameterization:
        """The map from an m by r parameter Q on this span to its controller."""
        # With T in its top left block and zeros elsewhere, this M22 has [I, -F] M22 [I; L] = T.
        (A, B, C, D), q = self.T, self.k0.order
        B, C = np.pad(B, ((0, 0), (0, q))), np.pad(C, ((0, q), (0, 0)))
        M22 = System(A, B, C, np.pad(D, (0, q)))
        # Q works in the units of T, which keeps the controllers' states of one size.
        (inputs, outputs), (u, y) = _ports(self.L, self.F), units(self.gains)
        embedding = Embedding(inputs * u, outputs / y[:, None])
        return Parameterization(self.k0, M22, embedding, span.basis(self.k0.A.dtype))

    def points(self, rows: np.ndarray) -> Points:
        """Rows of Q's flat coefficients as `Points`, in the units of T and with no static part."""
        u, y = units(self.gains)
        coefficients = rows.reshape(len(rows), -1, len(u), len(y)) * y / u[:, None]
        return np.pad(coefficients, ((0, 0), (0, 1), (0, 0), (0, 0)))

    def risk(self, span: Span, coefficients: np.ndarray) -> float:
        """The gain of the loop through Q and the model's error. Below one, the loop is stable.

        The gain is the largest spectral radius of ``|Q(jw)| doubts(w)`` at the measured
        frequencies, where the absolute value is taken entry by entry.
        """
        Q = span(1j * self.frequencies) @ coefficients.reshape(len(span), -1)
        Q = Q.reshape(self.doubts.mT.shape)
        return float(abs(np.linalg.eigvals(abs(Q) @ self.doubts)).max())

    def plant(self) -> System:
        """The system from u to y that T implies, with T's states x and a copy z of k0's.

        T is the map from v to ``y - F z``, where v adds to u, and L v to dz/dt.
        """
        T, k, n = self.T, self.k0, len(self.T.A)
        states = n + k.order
        # Each signal is a matrix that acts on [x; z; u].
        x, z, u = np.vsplit(np.eye(states + len(k.C)), [n, states])
        v = u - k.C @ z
        y = T.C @ x + T.D @ v + self.F @ z
        dx = T.A @ x + T.B @ v
        dz = k.A @ z + k.B @ y + self.L @ v
        return System(*np.hsplit(np.vstack([dx, dz]), [states]), *np.hsplit(y, [states]))


def identify(
    experiments: Experiments,
    k0: Controller,
    band: np.ndarray,
    amplitudes: np.ndarray,
    *,
    tune: bool,
) -> LoopModel:
    """Measure and fit T over a band. With ``tune``, the pilot experiments set the amplitudes."""
    points = max(_LEAST_POINTS, round(_POINTS_A_DECADE * np.log10(band[1] / band[0])))
    frequencies = np.geomspace(band[0], band[1], points)
    A, B, C, _ = as_system(k0)

    for _ in range(_MOST_PILOTS):
        # A pilot measures from u to y, with L = 0 and F = 0, at about six of the frequencies.
        pilot_frequencies, plain_ports = frequencies[:: points // 6], _ports(0 * C.T, 0 * B.T)
        pilot = measure_response(experiments, k0, pilot_frequencies, *plain_ports, amplitudes)
        ratios = _noise_to_signal(pilot) * tune
        amplitudes = amplitudes * np.where(ratios > _NO_NOISE, ratios / _NOISE_TO_SIGNAL, 1)
        if (ratios < _MOSTLY_NOISE).all():
            break

    # In these units the loop's gain is about one, so L and F are of a natural size.
    u, y = units(_typical_gains(pilot.values))
    B, C = B * y, C / u[:, None]
    L, F = -_stabilizing_gain(A.T, C.T, B.T).T / u, y[:, None] * _stabilizing_gain(A, B, C)

    _, values, errors = measure_response(experiments, k0, frequencies, *_ports(L, F), amplitudes)
    fit = best_fit(frequencies, values, weights_for(values, errors), _MOST_POLES, k0.A.dtype)
    if not (fit.coefficients.any() or fit.D.any()):
        raise SolverError(
            "The sinusoids left no trace in y that stands out from the noise. Raise the "
            "amplitude, and check that the band covers the plant's dynamics.",
            Status.STALLED,
        )
    shape = values.shape[1:]
    T = fit.span.realize(fit.coefficients.reshape(-1, *shape), fit.D.reshape(shape))
    # The realization repeats every pole for each input. Drop the states that matter less than a
    # quarter of the typical standard error.
    T = without_weak_states(T, np.median(errors, axis=0) / 4)
    doubts = np.maximum(errors, abs(T.response(frequencies) - values))
    return LoopModel(k0, L, F, T, fit.span.poles, _typical_gains(values), frequencies, doubts)


def _ports(L: np.ndarray, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``[I; L]`` and ``[I, -F]``, the matrices on the input and the output side of M22 in T."""
    return np.r_[np.eye(L.shape[1]), L], np.c_[np.eye(len(F)), -F]


def _typical_gains(values: np.ndarray) -> np.ndarray:
    """The upper quartile of each entry's gain over the frequencies."""
    return np.quantile(abs(values), 0.75, axis=0)


def _noise_to_signal(response: Response) -> np.ndarray:
    """For each input, the standard error of the response as a share of its size.

    This is the median over the frequencies, on the output that shows the input best. It is 0 for an
    input that no output shows at all.
    """
    _, values, errors = response
    ratios = np.divide(errors, abs(values), out=np.full(errors.shape, np.inf), where=values != 0)
    return np.nan_to_num(np.median(ratios, axis=0).min(0), posinf=0)


def _stabilizing_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """F with A + B F stable, from the normalized coprime factors of the controller (A, B, C).

    ``F = -B' X``, where ``A' X + X A - X B B' X + C' C = 0``. If that has no solution, F = 0 still
    serves for a stable A.
    """
    try:
        X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1])) if A.size else A
    except (np.linalg.LinAlgError, ValueError):
        X = 0 * A
    if not is_stable(A - B @ B.T @ X):
        raise not_stabilizing("k0 has an unstable mode that y does not drive or u does not show.")
    return -B.T @ X
