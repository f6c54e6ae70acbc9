"""From the times at which rows were logged to samples at one sample time.

A model needs evenly spaced samples. There are three cases, from the least change to the most.

1. The times lie along a straight line, apart from jitter or a coarse clock. Each row is one sample.
2. They do once some rows are counted as lost. A lost row has no reading, and keeps the last input.
3. They do not, as from a solver with a variable step. The outputs are interpolated, and the inputs
   are held.

So a reading is made up only in the last case.
"""

from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ..limits import MAX_LOG_SAMPLES
from .columns import Table, how_to_give

# A step counts as a whole number of samples if it misses one by at most this share of a sample.
_JITTER = 0.35
# Less jitter than this share of a sample is not worth a remark.
_NOTABLE_JITTER = 0.01
# A loop that sleeps for a round time runs late, by up to about this share. Its dt is that time.
_LATENESS = 0.005
# An output is not interpolated across a gap of more samples than this.
_LONGEST_BRIDGE = 3
# A log is refused if the grid would have more than this many samples for each of its rows.
_MOST_SAMPLES_A_ROW = 10


class Samples(NamedTuple):
    """Inputs and outputs with a row for each sample, and the sample time in seconds."""

    u: np.ndarray
    y: np.ndarray
    dt: float


def _rounded(dt: float, doubt: float) -> float:
    """The number with the fewest digits that is within ``doubt`` of dt."""
    return next(r for r in (float(f"{dt:.{n}g}") for n in range(1, 18)) if abs(r - dt) <= doubt)


def _rising_rows(table: Table, clock: int, times: np.ndarray) -> np.ndarray:
    """The rows that have a time, from the earliest on. It raises if the clock ever goes back."""
    rows, label = np.flatnonzero(~np.isnan(times)), table.label(clock)
    if len(rows) < len(times):
        missing = np.flatnonzero(np.isnan(times))
        table.remarks.append(
            f"Left out {len(missing)} rows with no time, from {table.place(missing[0])} on."
        )
    steps = np.diff(times[rows])
    if (steps <= 0).all():
        table.remarks.append("The newest row comes first, so the rows were reversed.")
        return rows[::-1]
    if (steps < 0).any():
        raise table.question(
            f"{label} goes back on {table.place(rows[1:][steps < 0][0])}. Choose a clock that only "
            "rises, or put each run in a file of its own. If the rows are evenly spaced all the "
            f"same, give their sample time in place of a clock, as {how_to_give('dt', '0.1')}."
        )
    return rows


def _places(times: np.ndarray) -> np.ndarray | None:
    """The sample that each row is, in the first two cases. It is None in the third."""
    steps, count = np.diff(times), len(times)
    mean, usual = times[-1] / (count - 1), np.median(steps[steps > 0])
    # If most times repeat, the clock ticks more slowly than the rows come, and is off by a tick.
    allowed = usual if np.median(steps) == 0 else 0.45 * mean
    if np.ptp(times - mean * np.arange(count)) <= 2 * allowed and steps.max() <= usual + allowed:
        return np.arange(count)
    # The mean of the ordinary steps is better than their median, which a coarse clock biases.
    usual = steps[abs(steps / usual - 1) < 0.5].mean() if len(steps) > 2 else usual
    whole = np.round(steps / usual)
    # Jitter adds up over a long gap, where it does no harm.
    is_even = (abs(steps / usual - whole) <= _JITTER) | (whole > _LONGEST_BRIDGE)
    if is_even.all() and not steps[whole == 0].any() and (whole == 1).mean() > 0.5:
        return np.append(0, np.cumsum(whole))
    return None


def _check_size(table: Table, rows: np.ndarray, times: np.ndarray, dt: float) -> None:
    if times[-1] / dt > min(_MOST_SAMPLES_A_ROW * len(rows), MAX_LOG_SAMPLES):
        gap = np.diff(times).argmax()
        raise InputError(
            f"The clock jumps by {times[gap + 1] - times[gap]:.4g} s on "
            f"{table.place(rows[gap + 1])}, and the usual step is {dt:.4g} s. Most samples would "
            "be missing. Put each run in a file of its own."
        )


def on_even_grid(
    table: Table, clock: int, times: np.ndarray, u: np.ndarray, y: np.ndarray
) -> Samples:
    """The samples for rows at these times in seconds. A missing input is still NaN."""
    rows = _rising_rows(table, clock, times)
    times, u, y = times[rows] - times[rows[0]], u[rows], y[rows]
    if (places := _places(times)) is None:
        steps = np.diff(times)
        usual = float(np.median(steps[steps > 0]))
        dt = _rounded(usual, usual / 20)
        _check_size(table, rows, times, dt)
        table.remarks.append(
            f"The steps of {table.label(clock)} run from {steps.min():.3g} to {steps.max():.3g} s, "
            f"so the log was resampled every {dt:g} s. Outputs were interpolated, and inputs held."
        )
        return _resampled(times, u, y, dt)

    dt, start = np.polyfit(places, times, 1)
    _check_size(table, rows, times, dt)
    # The ends of the log fix dt to about the jitter over the number of samples.
    jitter = abs(times - start - dt * places).max()
    dt = _rounded(dt, max(2 * jitter / places[-1], 1e-9 * dt))
    if jitter > _NOTABLE_JITTER * dt:
        table.remarks.append(
            f"The rows are {dt:g} s apart on average and up to {jitter:.2g} s off an even grid. "
            "They were taken as evenly spaced."
        )
        if abs((meant := float(f"{dt:.2g}")) / dt - 1) <= _LATENESS:
            dt = meant
    places, skips = places.astype(int), np.diff(places)
    if (skips == 0).any():
        first = table.place(rows[skips.argmin() + 1])
        table.remarks.append(
            f"{(skips == 0).sum()} rows repeat a time, from {first} on. The last of each was taken."
        )
    if (skips > 1).any():
        table.remarks.append(
            f"{int((skips[skips > 1] - 1).sum())} rows are lost, the first before "
            f"{table.place(rows[1:][skips > 1][0])}."
        )
    even_u, even_y = (np.full((places[-1] + 1, M.shape[1]), np.nan) for M in (u, y))
    is_last = np.append(skips > 0, True)
    even_u[places[is_last]], even_y[places[is_last]] = u[is_last], y[is_last]
    return Samples(even_u, even_y, dt)


def _resampled(times: np.ndarray, u: np.ndarray, y: np.ndarray, dt: float) -> Samples:
    # A row at a sample's own time must count as before it, whatever the round-off.
    slack = 1e-6 * dt
    grid = dt * np.arange(int((times[-1] + slack) / dt) + 1)
    outputs = []
    for readings in y.T:
        known, readings = times[~np.isnan(readings)], readings[~np.isnan(readings)]
        before = np.maximum(np.searchsorted(known, grid + slack) - 1, 0)
        gap = np.append(np.diff(known), np.inf)[before]
        is_near = (gap <= _LONGEST_BRIDGE * dt) | (abs(grid - known[before]) <= slack)
        outputs.append(np.where(is_near, np.interp(grid, known, readings, left=np.nan), np.nan))
    return Samples(held(u)[np.searchsorted(times, grid + slack) - 1], np.stack(outputs, 1), dt)


def held(u: np.ndarray) -> np.ndarray:
    """The inputs, with each missing one replaced by the last before it, if there is one."""
    rows = np.where(np.isnan(u), 0, np.arange(len(u))[:, None])
    return np.take_along_axis(u, np.maximum.accumulate(rows), 0)
