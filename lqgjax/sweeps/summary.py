"""The closing summary of a sweep, from counts whose size does not grow with the rows."""

import dataclasses
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ..base.status import Status

COLUMNS = ["status", "certified", "gap"]
_QUANTILES = {"least": 0.0, "median": 0.5, "90%": 0.9, "99%": 0.99, "largest": 1.0}
# Gaps are rounded to this many significant bits, which bounds the number of distinct ones to count.
# That moves a gap by at most 2**-11 of itself, the 0.05% that `Summary` promises.
_GAP_BITS = 11


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a sweep found. Printing it gives a short table.

    Attributes:
        method: The method's name.
        count: The number of plants in the sweep.
        finished: The number that have a row.
        certified: The number whose controller is certified optimal.
        gap_quantiles: The 0, 0.5, 0.9, 0.99 and 1 quantiles of the finite gaps, each within 0.05%
            of its value. It is empty if no row has a gap.
        failures: The number of rows with each `Status` other than OK, by name, commonest first.
    """

    method: str
    count: int
    finished: int
    certified: int
    gap_quantiles: dict[float, float]
    failures: dict[str, int]

    def __str__(self) -> str:
        finished = f"{self.finished:,}"
        if self.finished != self.count:
            finished += f" of {self.count:,} (unfinished)"
        gaps = zip(_QUANTILES, self.gap_quantiles.values(), strict=False)
        # Rounded down, so that 100% means every plant.
        share = 10_000 * self.certified // max(self.finished, 1) / 100
        lines = {
            "method": self.method,
            "plants": finished,
            "certified": f"{self.certified:,} ({share:g}%)",
            "gap": ", ".join(f"{name} {gap:.2g}" for name, gap in gaps) or "none",
            "failures": ", ".join(f"{n:,} {cause}" for cause, n in self.failures.items()) or "none",
        }
        if self.method.endswith("()"):  # A user's function has no certificate.
            del lines["certified"], lines["gap"]
        return "\n".join(f"{label:<10} {text}" for label, text in lines.items())


@dataclasses.dataclass
class Tally:
    """Counts of rows: certified ones, by status, and by gap rounded to a few digits."""

    certified: int = 0
    statuses: Counter[int] = dataclasses.field(default_factory=Counter)
    gaps: Counter[float] = dataclasses.field(default_factory=Counter)

    def gap_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """The gaps in rising order, and the number of rows at or below each."""
        values = sorted(self.gaps)
        return np.array(values), np.cumsum([self.gaps[value] for value in values])

    def summary(self, method: str, count: int) -> Summary:
        """The `Summary` of these counts, for a sweep of ``count`` plants."""
        values, below = self.gap_distribution()
        quantiles = {
            share: float(values[np.searchsorted(below, share * below[-1])])
            for share in (_QUANTILES.values() if self.gaps else ())
        }
        failures = {_cause(code): rows for code, rows in self.statuses.most_common() if code}
        return Summary(method, count, self.statuses.total(), self.certified, quantiles, failures)


def tally(tables: Iterable[pa.Table]) -> Tally:
    """Count the rows of tables that have the `COLUMNS`, or the status alone."""
    counts = Tally()
    for table in tables:
        counts.statuses.update(table["status"].to_pylist())
        if table.num_columns == 1:
            continue
        certified, gap = table["certified"].to_numpy(), table["gap"].to_numpy()
        mantissa, exponent = np.frexp(gap[np.isfinite(gap)])
        counts.gaps.update(
            np.ldexp(np.round(mantissa * 2**_GAP_BITS), exponent - _GAP_BITS).tolist()
        )
        counts.certified += int(certified.sum())
    return counts


def _cause(code: int) -> str:
    """The name of a status. A later release may have stored one that this one does not know."""
    return Status(code).name if code in list(Status) else f"STATUS_{code}"
