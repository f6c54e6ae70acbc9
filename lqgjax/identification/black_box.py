"""The likeliest predictor near a start, with every entry of its matrices free.

S is always the covariance of the errors that the other matrices leave.

The likelihood alone often puts a pole of the predictor on the unit circle, where that mode lives on
the fitted first state. Such a model fails on any other record, and has no optimal controller. So
the merit also charges for what is left of a wrong first state after half of the log:

    trace(S^-1) |F^(samples / 2)|^2

The largest state and the outputs have a spread of 1, so this is about that remnant's square in
units of the noise. It is nothing for a predictor that forgets well within the log.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .lagged import RESOLUTION
from .likelihood import Quadratic, descend, quadratic_model, white_covariance
from .predictor import Predictor, errors_on, spectral_radius
from .records import Record, readings

# How far ahead `BlackBox.balanced` looks, to judge what a state is worth.
_HORIZON = 40


class Candidate(NamedTuple):
    """A predictor with its merit on some records."""

    predictor: Predictor
    merit: float


def _root(M: np.ndarray) -> np.ndarray:
    """An invertible factor G of a semidefinite matrix, with M = G G' up to round-off."""
    values, axes = np.linalg.eigh(M)
    return axes * np.sqrt(np.maximum(values, RESOLUTION**2 * max(values[-1], RESOLUTION)))


class BlackBox:
    """The predictors of some records.

    Args:
        records: The records, with their inputs already delayed.
        direct: Whether D is free. Otherwise it stays zero.
        offsets: Whether c is free.
    """

    def __init__(self, records: Sequence[Record], direct: bool, offsets: bool) -> None:
        self.records, self.direct, self.offsets = records, direct, offsets
        self.samples = sum(len(record.y) for record in records)
        self._readings = readings(records)

    @property
    def radius(self) -> float:
        """A size of pole at which the charge for a long memory is slight."""
        # Such a mode shrinks by exp(-8) over half of the log. Below about 70 samples that would
        # forbid ordinary poles, so the radius has a floor.
        return max(float(np.exp(-16 / self.samples)), 0.8)

    def _remnant(self, F: np.ndarray, S: np.ndarray) -> np.ndarray:
        """The matrix whose squares are the charge that heads this file."""
        return np.sqrt(np.trace(np.linalg.inv(S))) * np.linalg.matrix_power(F, self.samples // 2)

    def assessed(self, p: Predictor) -> Candidate:
        """The predictor with the S that suits it, and its merit, which is infinite if unstable."""
        if not spectral_radius(p.F) < 1:
            return Candidate(p, np.inf)
        p = p if self.offsets else p._replace(c=0 * p.c)
        try:
            errors = [errors_on(p, record) for record in self.records]
            root = np.linalg.cholesky(p.S)
            S = root @ white_covariance(self.records, errors) @ root.T
            S += RESOLUTION**2 * np.eye(len(S))
            growth = np.diagonal(np.linalg.cholesky(S)) / np.diagonal(root)
        except np.linalg.LinAlgError:  # The errors have overflowed.
            return Candidate(p, np.inf)
        # With the best S the squared white errors sum to a constant. What is left is the log
        # determinant for the old S, and how much each output's spread has grown in the new one.
        merit = sum(one.log_det for one in errors) + 2 * self._readings @ np.log(growth)
        merit += (self._remnant(p.F, S) ** 2).sum()
        return Candidate(p._replace(S=S), merit if np.isfinite(merit) else np.inf)

    def _directions(self, p: Predictor) -> Predictor:
        """Orthonormal directions that span every change of the predictor but one of coordinates."""
        (n, m), r = p.B.shape, len(p.C)
        # The change of coordinates x -> (I + T) x, for each matrix T with a single 1.
        T = np.eye(n * n).reshape(-1, n, n)
        idle = np.hstack(
            [M.reshape(n * n, -1) for M in (T @ p.F - p.F @ T, T @ p.B, T @ p.L, -p.C @ T)]
        )
        moving = np.linalg.qr(idle.T, mode="complete")[0][:, n * n :].T
        of_D_and_c = np.eye(r * m + r)[[self.direct] * (r * m) + [self.offsets] * r]
        rows = np.block(
            [
                [moving, np.zeros((len(moving), r * m + r))],
                [np.zeros((len(of_D_and_c), idle.shape[1])), of_D_and_c],
            ]
        )
        parts = np.split(rows, np.cumsum([M.size for M in p[:5]]), axis=1)
        matrices = (part.reshape(-1, *M.shape) for part, M in zip(parts, p[:6], strict=True))
        return Predictor(*matrices, np.zeros((len(rows), r, r)))  # type: ignore[call-arg]

    def _linearized(self, at: Candidate) -> tuple[Quadratic, Callable[[np.ndarray], Candidate]]:
        p, n = at.predictor, at.predictor.order
        d, errors = self._directions(p), [errors_on(p, record) for record in self.records]
        quadratic = quadratic_model(p, d, self.records, errors)
        remnant = self._remnant(p.F, p.S)
        if abs(remnant).max() > RESOLUTION:
            # The corner of a power of [F dF; 0 F] is the derivative of that power of F.
            F = np.broadcast_to(p.F, d.F.shape)
            changes = self._remnant(np.block([[F, d.F], [0 * F, F]]), p.S)[:, :n, n:]
            quadratic = quadratic.plus(np.moveaxis(changes, 0, -1), remnant)

        def stepped(step: np.ndarray) -> Candidate:
            moved = (M + np.tensordot(step, dM, 1) for M, dM in zip(p, d, strict=True))
            return self.assessed(Predictor(*moved))

        return quadratic, stepped

    def balanced(self, p: Predictor, order: int) -> Predictor:
        """The predictor with this many states, which are those that matter most to its errors.

        They are in balanced coordinates: each is as large as it is visible. F then has no large
        entries, which its powers need in order to keep their digits.
        """
        x = np.concatenate([errors_on(p, record).x for record in self.records])
        size, sight = _root(x.T @ x / len(x)), _root(p.visibility(_HORIZON))
        U, values, Vt = np.linalg.svd(sight.T @ size)
        # The first state gets a spread of 1.
        shares = np.sqrt(values[:order] / values[0])
        to_new = (sight @ U[:, :order] / (values[0] * shares)).T
        return p.projected(to_new, size @ Vt[:order].T / shares)

    def refined(
        self,
        start: Candidate,
        tolerance: float,
        most_steps: int,
        report: Callable[[], None],
        small_gain: float = 0,
    ) -> Candidate:
        """The end of `descend` from the start. ``report`` is called before each step."""

        def linearized(at: Candidate) -> tuple[Quadratic, Callable[[np.ndarray], Candidate]]:
            report()
            return self._linearized(at)

        if not np.isfinite(start.merit):
            return start
        return descend(start, linearized, tolerance, most_steps, small_gain)
