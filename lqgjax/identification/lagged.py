"""Regressions of a log's present samples on its recent past.

They need no model, and so give the first guesses and the checks on the experiment. All of them are
least squares among the columns

    1,  u[t], u[t-1], ..., u[t-input_lags],  y[t], y[t-1], ..., y[t-output_lags]

One QR factorization shrinks the samples to a square matrix with the same inner products. Each
regression then costs the same, however long the log is.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from .records import Record

# The signals have a spread of 1, and are taken to be no more exact than this. It keeps every
# covariance definite, even of a log that was simulated with no noise.
RESOLUTION = 1e-7
# The factorization takes this many samples at a time, which bounds its memory.
_ROWS = 8192
# Gaps are filled in where leaving them out would keep less than this share of the samples.
_LEAST_KEPT = 1 / 3


def _filled(y: np.ndarray) -> np.ndarray:
    """The readings, with straight lines across the gaps."""
    times, columns = np.arange(len(y)), []
    for column in y.T:
        read = ~np.isnan(column)
        columns.append(np.interp(times, times[read], column[read]) if read.any() else 0 * times)
    return np.stack(columns, axis=1)


def _times(records: Sequence[Record], lags: int, whole: int) -> list[np.ndarray]:
    """Each record's samples that have ``lags`` before them, and no gap in the latest ``whole``."""
    found = []
    for record in records:
        times = np.arange(lags, len(record.y))
        gaps_so_far = np.concatenate([[0], np.cumsum(np.isnan(record.y).any(axis=1))])
        found.append(times[gaps_so_far[times + 1] == gaps_so_far[times + 1 - whole]])
    return found


def _usable_times(records: Sequence[Record], lags: int) -> tuple[list[np.ndarray], bool]:
    """The samples to regress on, and whether no reading among them or their pasts is missing.

    Those with a gap in their past are used only if too few others are left.
    """
    every = _times(records, lags, 0)
    for whole in lags + 1, 1:
        times = _times(records, lags, whole)
        if sum(map(len, times)) >= _LEAST_KEPT * sum(map(len, every)):
            return times, whole > lags
    return every, False


class Lagged:
    """The columns that head this file, for some records.

    An input from before its record began is taken as its first value.

    Attributes:
        R: The square matrix that stands for the samples. Its first column is the constant, so
            without its first row it stands for samples with no mean.
        samples: How many samples it stands for.
        lags: The number of past outputs.
        is_exact: Whether all of its readings are real, and none was filled in.
    """

    def __init__(self, records: Sequence[Record], lags: int, input_lags: int | None = None) -> None:
        self.lags, input_lags = lags, lags if input_lags is None else input_lags
        m, r = records[0].u.shape[1], records[0].y.shape[1]
        self._u = 1 + np.arange((input_lags + 1) * m).reshape(-1, m)
        self._y = 1 + self._u.size + np.arange((lags + 1) * r).reshape(-1, r)
        times, self.is_exact = _usable_times(records, lags)
        self.samples = sum(map(len, times))
        rows = [RESOLUTION * np.sqrt(self.samples + 1) * np.eye(1 + self._u.size + self._y.size)]
        for record, usable in zip(records, times, strict=True):
            y = _filled(record.y)
            for start in range(0, len(usable), _ROWS):
                t = usable[start : start + _ROWS, None]
                u_part = record.u[np.maximum(t - np.arange(input_lags + 1), 0)].reshape(len(t), -1)
                y_part = y[t - np.arange(lags + 1)].reshape(len(t), -1)
                rows.append(np.hstack([np.ones_like(t), u_part, y_part]))
                if sum(map(len, rows)) >= _ROWS:
                    rows = [np.linalg.qr(np.vstack(rows), mode="r")]
        self.R: Any = np.linalg.qr(np.vstack(rows), mode="r")

    def u(self, lags: Iterable[int], which: int | slice = slice(None)) -> list[int]:
        """The columns of the inputs, or of one, at these lags."""
        return self._u[list(lags), which].ravel().tolist()

    def y(self, lags: Iterable[int]) -> list[int]:
        """The columns of the outputs at these lags."""
        return self._y[list(lags)].ravel().tolist()

    def both(self, lags: Iterable[int]) -> list[int]:
        """The columns of the inputs and then the outputs, for each of these lags in turn."""
        return [column for lag in lags for column in self.u([lag]) + self.y([lag])]

    @property
    def past(self) -> range:
        """The lags of the past: from 1 to the last that the outputs have."""
        return range(1, self.lags + 1)

    def regression(self, targets: list[int], causes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the causes, and the covariance that they leave in the targets.

        A constant is always among the causes. The coefficients have a row for each target.
        """
        count = len(causes)
        R: Any = np.linalg.qr(self.R[1:, causes + targets], mode="r")
        coefficients = scipy.linalg.solve_triangular(R[:count, :count], R[:count, count:]).T
        left = R[count:, count:]
        return coefficients, left.T @ left / max(self.samples - count - 1, 1)

    def log_det(self, targets: list[int], causes: list[int]) -> float:
        """The log determinant of the unbiased covariance that the causes leave."""
        return float(np.linalg.slogdet(self.regression(targets, causes)[1])[1])

    def chance(self, targets: list[int], causes: list[int], further: list[int]) -> float:
        """The probability that further causes would explain as much as they do by chance alone."""
        free = max(self.samples - len(causes) - len(further) - 1, 1)
        gain = self.log_det(targets, causes) - self.log_det(targets, causes + further)
        gain += len(targets) * np.log1p(len(further) / free)
        # This is Bartlett's form of the likelihood ratio, which holds for short logs too.
        statistic = (free + (len(further) - len(targets) - 1) / 2) * gain
        return float(scipy.special.chdtrc(len(targets) * len(further), max(statistic, 0)))


def lag_counts(records: Sequence[Record], least: int = 1) -> list[int]:
    """The lengths of the past that are worth trying on these records, from short to long.

    The longest leaves eight samples for each coefficient, and half of the longest record.
    """
    signals = records[0].u.shape[1] + records[0].y.shape[1]
    lengths = [len(record.y) for record in records]
    # A few hundred columns keep each factorization to milliseconds.
    most = min(sum(lengths) // (8 * signals), max(lengths) // 2, max(400 // signals, 3))
    return sorted({max(least, min(lags, most)) for lags in (5, 10, 20, 40)})


def longest_lagged(records: Sequence[Record]) -> Lagged:
    """The regressions with the longest past that needs no gap filled, or else with the shortest."""
    counts = lag_counts(records)
    exact = [lags for lags in counts if _usable_times(records, lags)[1]]
    return Lagged(records, max(exact, default=counts[0]))
