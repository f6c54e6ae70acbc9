"""Starting models, by predictor-based subspace identification (Chiuso, Automatica 43, 2007).

A regression of y on the recent past gives the predictor's impulse response. From that follows what
the past foretells of each coming output. The states are the few combinations of the past that carry
most of this, and with the states known the matrices are one more regression.
"""

import contextlib

import numpy as np
import scipy.linalg

from .lagged import RESOLUTION, Lagged
from .predictor import Predictor, spectral_radius


class Subspace:
    """The starts of every order that one length of the past gives.

    Attributes:
        most_states: The highest order that it has a start for.
    """

    def __init__(self, lagged: Lagged, direct: bool) -> None:
        self._lagged, self._direct = lagged, direct
        past, now = lagged.both(lagged.past), lagged.u([0]) if direct else []
        coefficients, covariance = lagged.regression(lagged.y([0]), past + now)
        response = np.linalg.solve(np.linalg.cholesky(covariance), coefficients[:, : len(past)])
        # For the output some steps ahead, each past sample is that many lags older.
        width, r = len(past) // lagged.lags, len(response)
        foretold: np.ndarray = np.zeros((lagged.lags, r, len(past)))
        for ahead in range(lagged.lags):
            foretold[ahead, :, : len(past) - ahead * width] = response[:, ahead * width :]
        foretold = foretold.reshape(-1, len(past))
        _, sizes, directions = np.linalg.svd(lagged.R[1:, past] @ foretold.T, full_matrices=False)
        sizes = np.maximum(sizes, RESOLUTION**2 * sizes[0] + np.finfo(float).tiny)
        # The first state gets a spread of 1, and each other one is as large as it is visible.
        self._to_states = foretold.T @ directions.T * np.sqrt(lagged.samples / sizes / sizes[0])
        self.most_states = len(sizes)

    def start(self, order: int, radius: float) -> Predictor:
        """A predictor of this order, with no pole beyond the radius."""
        lagged, R, to_states = self._lagged, self._lagged.R, self._to_states[:, :order]
        x = R[:, lagged.both(lagged.past)] @ to_states
        next_x = R[:, lagged.both(range(lagged.lags))] @ to_states
        one, u, y = R[:, :1], R[:, lagged.u([0])], R[:, lagged.y([0])]
        ends = np.cumsum([order, u.shape[1], y.shape[1]])

        known = np.hstack([x, u * self._direct, one])
        output = np.linalg.lstsq(known, y)[0]
        C, D, c = np.split(output.T, ends[:2], axis=1)
        e = y - known @ output
        F, B, L, b = np.split(np.linalg.lstsq(np.hstack([x, u, y, one]), next_x)[0].T, ends, axis=1)
        S, D = e.T @ e / lagged.samples, D * self._direct

        more = _further_gain(F, C, S, radius)
        F, B, L, b = F - more @ C, B - more @ D, L + more, b - more @ c
        F = F * min(1, radius / max(spectral_radius(F), radius))  # If no gain was found.
        # A constant b in the state's equation settles to a constant in the output's.
        c = c + C @ np.linalg.solve(np.eye(order) - F, b)
        return Predictor(F, B, L, C, D, c[:, 0], S)


def _further_gain(F: np.ndarray, C: np.ndarray, S: np.ndarray, radius: float) -> np.ndarray:
    """The least gain to add to L that brings the predictor's poles within the radius.

    It leaves the plant as it is. It is the Kalman gain for ``F / radius`` with hardly any process
    noise, which mirrors each pole that lies outside, and moves no other.
    """
    if spectral_radius(F) > radius:
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            noise = RESOLUTION**2 * np.linalg.eigvalsh(S)[0] * np.eye(len(F))
            P = scipy.linalg.solve_discrete_are(F.T / radius, C.T, noise, S)
            return np.linalg.solve(C @ P @ C.T + S, C @ P @ F.T).T
    return np.zeros_like(C.T)
