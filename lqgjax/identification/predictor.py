"""A model as its one-step predictor, and that predictor's errors on a record.

The predictor is

    x+ = F x + B u + L y            e = y - C x - D u - c

and its errors e are white, with the covariance S. It is the steady Kalman filter of the plant

    x+ = (F + L C) x + (B + L D) u + L c + L e          y = C x + D u + c + e

F is stable even if that plant is not. Each e is independent of all that came before it, whatever
feedback made u, which is why a fit to these errors is unbiased in closed loop.

After a missing reading the state is known less well, by a covariance P. Until P has died away the
filter has a gain K in place of L, and its errors have a larger covariance:

    S_t = C P C' + S        K = (A P C' + L S) S_t^-1
    P+ = (A - K C) P (A - K C)' + (L - K) S (L - K)'

Here A is F + L C, and only the outputs that were read count. A record's first state is fitted by
least squares.
"""

from typing import Any, NamedTuple

import numpy as np

from .records import Record
from .recurrences import free_outputs, free_states, states, times_each

# P is dropped once it adds less than this share to the variance of the next errors.
_NEGLIGIBLE_P = 1e-3
# The first state is forgotten once its effect on the state has shrunk by this factor.
_FORGOTTEN = 1e-12
# Its effect is first followed for this many samples.
_FIRST_PIECE = 64


class Predictor(NamedTuple):
    """The matrices that head this file. With a leading axis, they are directions of change."""

    F: np.ndarray
    B: np.ndarray
    L: np.ndarray
    C: np.ndarray
    D: np.ndarray
    c: np.ndarray
    S: np.ndarray

    @property
    def order(self) -> int:
        """The number of states."""
        return self.F.shape[-1]

    @property
    def A(self) -> np.ndarray:
        """The state matrix of the plant."""
        return self.F + self.L @ self.C

    @property
    def whitening(self) -> np.ndarray:
        """The matrix that gives the errors the covariance I."""
        return np.linalg.inv(np.linalg.cholesky(self.S))

    def projected(self, to_new: np.ndarray, to_old: np.ndarray) -> "Predictor":
        """The predictor whose state is ``to_new @ x``, where x is ``to_old`` times that state."""
        F, B, L = to_new @ self.F @ to_old, to_new @ self.B, to_new @ self.L
        return self._replace(F=F, B=B, L=L, C=self.C @ to_old)

    def visibility(self, steps: int) -> np.ndarray:
        """G such that an error x in the state adds ``x'G x`` to this many squared white errors."""
        effects = free_outputs(self.whitening @ self.C, self.F, steps).reshape(-1, self.order)
        return effects.T @ effects


def spectral_radius(M: np.ndarray) -> float:
    """The largest size of an eigenvalue, or infinity for a matrix that is not finite."""
    return float(abs(np.linalg.eigvals(M)).max()) if np.isfinite(M).all() else np.inf


class Transient(NamedTuple):
    """The filter at the samples where it is not steady. A record with no gaps has none.

    Attributes:
        times: Those samples, in order.
        K: The gain at each, with a zero column for a missing reading.
        whitening: What gives the errors at each the covariance I, and a missing one zero.
    """

    times: np.ndarray
    K: np.ndarray
    whitening: np.ndarray

    def within(self, start: int, stop: int) -> "Transient":
        """The part from ``start`` up to ``stop``, with its times counted from ``start``."""
        part = slice(*np.searchsorted(self.times, [start, stop]))
        return Transient(self.times[part] - start, self.K[part], self.whitening[part])

    def transitions(self, p: Predictor, steps: int) -> np.ndarray:
        """``A - K C`` at each of these steps, or just F if the filter is steady throughout."""
        if not len(self.times):
            return p.F
        F = np.tile(p.F, (steps, 1, 1))
        F[self.times] += (p.L - self.K) @ p.C
        return F

    def whitened(self, p: Predictor, errors: np.ndarray) -> np.ndarray:
        """Errors with the covariance I."""
        white = times_each(p.whitening, errors)
        white[self.times] = times_each(self.whitening, errors[self.times])
        return white


def _transient(p: Predictor, present: np.ndarray) -> Transient:
    """The covariance recursion that heads this file, from each gap until P has died away."""
    (samples, r), n = present.shape, p.order
    complete: Any = present.all(axis=1)
    if complete.all():
        return Transient(np.zeros(0, int), np.zeros((0, n, r)), np.zeros((0, r, r)))
    A, LS, visibility = p.A, p.L @ p.S, p.visibility(n + 1)
    steps, t = [], 0
    for gap in np.flatnonzero(~complete).tolist():
        t, P = max(t, gap), np.zeros((n, n))
        while t < samples and (not complete[t] or np.vdot(P, visibility) > _NEGLIGIBLE_P):
            PC = P @ p.C.T
            S_t, cross = p.C @ PC + p.S, A @ PC + LS
            if not complete[t]:
                # A missing reading gets a variance of 1 that nothing else shares, and so no gain.
                S_t = np.where(present[t, :, None] & present[t], S_t, np.eye(r))
                cross = cross * present[t]
            K = np.linalg.solve(S_t, cross.T).T
            F, unused = A - K @ p.C, p.L - K
            P = F @ P @ F.T + unused @ p.S @ unused.T
            P = (P + P.T) / 2
            steps.append((t, K, S_t))
            t += 1
    times, gains, covariances = map(np.array, zip(*steps, strict=True))
    whitening = np.linalg.inv(np.linalg.cholesky(covariances)) * present[times, :, None]
    return Transient(times, gains, whitening)


class Errors(NamedTuple):
    """What a predictor does on one record.

    Attributes:
        x: The state at each sample, before its y is known.
        e: The errors, which are zero where the reading is missing.
        white: The errors in units that give them the covariance I, if the model is right.
        log_det: The sum over the samples of the log determinant of the errors' covariance.
        transient: The filter where it is not steady.
        absorbed: Orthonormal columns that span what the first state can do to the flattened white
            errors. They end where it is forgotten.
    """

    x: np.ndarray
    e: np.ndarray
    white: np.ndarray
    log_det: float
    transient: Transient
    absorbed: np.ndarray


def _effect_of_first_state(p: Predictor, transient: Transient, samples: int) -> np.ndarray:
    """The outputs that follow from each unit first state, until it is forgotten."""
    pieces, x, start = [], np.eye(p.order), 0
    while start < samples and abs(x).max() > _FORGOTTEN:
        # Most predictors forget within the first short piece, and the later ones grow.
        steps = min(samples - start, _FIRST_PIECE + start)
        F = transient.within(start, start + steps).transitions(p, steps)
        if F.ndim == 2:  # The filter is steady, so the states on the way are not needed.
            outputs, x = free_outputs(p.C, F, steps) @ x, np.linalg.matrix_power(F, steps) @ x
        else:
            piece = free_states(F, x, steps)
            outputs, x = p.C @ piece[:-1], piece[-1]
        pieces.append(outputs)
        start += steps
    return np.concatenate(pieces)


def errors_on(p: Predictor, record: Record) -> Errors:
    """Run the predictor through a record, from the first state that suits it best."""
    present, samples = ~np.isnan(record.y), len(record.y)
    transient, y = _transient(p, present), np.where(present, record.y, 0)
    to_explain = y - record.u @ p.D.T - p.c
    drive = record.u @ p.B.T + y @ p.L.T
    drive[transient.times] += times_each(transient.K - p.L, to_explain[transient.times])
    x = states(transient.transitions(p, samples), drive, np.zeros(p.order))[:-1]

    effect = _effect_of_first_state(p, transient, samples)
    memory = len(effect)
    early = transient.within(0, memory)
    columns = early.whitened(p, effect).reshape(-1, p.order)
    sizes = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
    U, values, Vt = np.linalg.svd(columns / sizes, full_matrices=False)
    # A combination of states that the outputs never show is left at zero.
    seen = values > 1e-10 * values[0]
    unexplained = early.whitened(p, to_explain[:memory] - x[:memory] @ p.C.T).ravel()
    first = (unexplained @ U[:, seen] / values[seen]) @ Vt[seen] / sizes
    x[:memory] += free_states(early.transitions(p, memory), first, memory)[:-1]

    e = np.where(present, to_explain - x @ p.C.T, 0)
    diagonals = np.tile(np.diagonal(p.whitening), (samples, 1))
    diagonals[transient.times] = np.diagonal(transient.whitening, axis1=1, axis2=2)
    log_det = -2 * np.log(diagonals[present]).sum()
    return Errors(x, e, transient.whitened(p, e), log_det, transient, U[:, seen])


def equilibrium(p: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """The constant u and y at which the plant rests, and which are nearest to zero.

    At rest the predictor makes no error. That is a linear equation in u and y, which holds for an
    integrator too: there it fixes u and leaves y free.
    """
    settled = p.C @ np.linalg.solve(np.eye(p.order) - p.F, np.hstack([p.B, p.L]))
    to_error = np.hstack([-p.D, np.eye(len(p.C))]) - settled
    point = np.linalg.lstsq(to_error, p.c)[0]
    return point[: p.B.shape[1]], point[p.B.shape[1] :]
