"""The signals of a log: checked, in units of their own spread, and cut into the parts to fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError

# The share of each record that is fitted first. The rest is held out, to test that fit.
_FITTED_SHARE = 0.75
# A record is cut where no output is read for this many samples. Across such a gap the estimate of
# an unstable plant's state would grow until it had no digits left.
LONGEST_GAP = 20
# A signal whose spread is below this share of its size has only round-off for movement.
_STILL = 1e-13


class Record(NamedTuple):
    """One run of the plant, with a row for each sample. NaN in y is a missing reading."""

    u: np.ndarray
    y: np.ndarray

    def part(self, start: int, stop: int | None = None) -> "Record":
        """The samples from ``start`` up to ``stop``."""
        return Record(self.u[start:stop], self.y[start:stop])


class Units(NamedTuple):
    """The fit sees each input as ``(u - u_centre) / u_scale``, and each output likewise."""

    u_centre: np.ndarray
    u_scale: np.ndarray
    y_centre: np.ndarray
    y_scale: np.ndarray

    def normalized(self, record: Record) -> Record:
        """A record of the user's, as the fit sees it."""
        return Record(
            (record.u - self.u_centre) / self.u_scale, (record.y - self.y_centre) / self.y_scale
        )


def _is_several(signal: Any) -> bool:
    """Whether this holds several records, and not the rows of one."""
    if not isinstance(signal, list | tuple):
        return np.ndim(signal) == 3
    shape = np.shape(np.asarray(signal[0], object)) if signal else ()
    # A list of flat lists is one record's rows, unless they are longer than the list.
    return len(shape) == 2 or (len(shape) == 1 and shape[0] > len(signal))


def _signal(name: str, value: Any) -> np.ndarray:
    """One record's inputs or outputs as a float64 matrix, with a row for each sample."""
    try:
        if np.iscomplexobj(value):
            raise InputError(f"{name} must be real.")
        array = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers with a row for each sample, or a list of such "
            "arrays. identify takes concrete data, and cannot run under a JAX transform."
        ) from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} must have a row for each sample, but has shape {array.shape}.")
    if array.ndim == 2 and array.shape[1] > len(array):
        raise InputError(
            f"{name} has {len(array)} samples of {array.shape[1]} signals. Give it a row for each "
            "sample, or a longer log."
        )
    if np.isinf(array).any():
        raise InputError(f"{name} is infinite in row {np.argwhere(np.isinf(array))[0, 0]}.")
    return array.reshape(len(array), -1)


def _signals(name: str, value: Any) -> list[np.ndarray]:
    """The matrix of each record. All have the same number of columns."""
    if not _is_several(value):
        return [_signal(name, value)]
    signals = [_signal(f"{name}[{index}]", one) for index, one in enumerate(value)]
    if len(widths := {signal.shape[1] for signal in signals}) != 1:
        raise InputError(
            f"The records of {name} must have the same signals, but have {sorted(widths)} columns."
        )
    return signals


def check_records(u: Any, y: Any, unrecorded_inputs: int = 0) -> list[Record]:
    """The user's signals as records. A u of None stands for that many inputs, all zero."""
    outputs = _signals("y", y)
    if u is None:
        return [Record(np.zeros((len(one), unrecorded_inputs)), one) for one in outputs]
    inputs = _signals("u", u)
    if len(inputs) != len(outputs):
        raise InputError(
            f"u holds {len(inputs)} records, and y {len(outputs)}. A list holds records. For "
            "several signals of one record, give an array with a column for each."
        )
    records = [Record(*pair) for pair in zip(inputs, outputs, strict=True)]
    for index, record in enumerate(records):
        which = f"[{index}]" if len(records) > 1 else ""
        if len(record.u) != len(record.y):
            raise InputError(
                f"u{which} has {len(record.u)} samples, and y{which} has {len(record.y)}."
            )
        if np.isnan(record.u).any():
            raise InputError(
                f"u{which} is NaN in row {np.argwhere(np.isnan(record.u))[0, 0]}. Only a reading "
                "may be missing. Fill in what the input was, or cut the record in two there."
            )
    return records


def joined(records: Sequence[Record]) -> Record:
    """All the samples of these records, one after another."""
    return Record(*(np.concatenate(signals) for signals in zip(*records, strict=True)))


def is_still(signals: np.ndarray) -> np.ndarray:
    """For each column, whether it never moves. One with no numbers at all is still too."""
    highest, lowest = np.fmax.reduce(signals), np.fmin.reduce(signals)
    return ~(highest - lowest > _STILL * abs(highest))


def units_of(records: Sequence[Record], centred: bool) -> Units:
    """Units in which each signal has a spread of 1, and if ``centred`` no mean."""
    parts = []
    for signals in joined(records):
        # Dividing by the largest entry first keeps the squares of any units in range.
        largest = np.nanmax(abs(signals), axis=0)
        largest = np.where(largest > 0, largest, 1)
        spread = np.where(is_still(signals), 1, np.nanstd(signals / largest, axis=0))
        parts += [np.nanmean(signals, axis=0) * centred, spread * largest]
    return Units(*parts)


def first_held_out(record: Record) -> int:
    """The sample at which a record's held-out part begins.

    The share is counted from when the last input first moves, so that the fitted part sees each
    move, and up to the last reading.
    """
    begun = int((record.u != record.u[0]).argmax(axis=0).max())
    read = np.flatnonzero(~np.isnan(record.y).all(axis=1))
    ended = read[-1] + 1 if len(read) else 0
    return max(begun + 1, begun + round(_FITTED_SHARE * (ended - begun)))


def delayed(record: Record, delay: Sequence[int]) -> Record:
    """The record with each input late by its own number of samples. Its first value fills in."""
    rows = np.maximum(np.arange(len(record.u))[:, None] - np.asarray(delay), 0)
    return Record(np.take_along_axis(record.u, rows, axis=0), record.y)


def stretches(record: Record, skipped: int = 0) -> list[tuple[int, int]]:
    """The start and the stop of each stretch of readings between long gaps.

    The first ``skipped`` samples are left out, as is a stretch of one sample.
    """
    read = skipped + np.flatnonzero(~np.isnan(record.y[skipped:]).all(axis=1))
    groups = np.split(read, np.flatnonzero(np.diff(read) > LONGEST_GAP) + 1)
    return [(int(group[0]), int(group[-1]) + 1) for group in groups if len(group) > 1]


def ready_to_fit(
    records: Sequence[Record], delay: Sequence[int] = (0,), skipped: int = 0
) -> list[Record]:
    """The stretches of these records, with their inputs delayed.

    What an input was before a record began is not known, so ``skipped`` must cover its delay.
    """
    shifted = (delayed(record, delay) for record in records)
    return [record.part(*ends) for record in shifted for ends in stretches(record, skipped)]


def readings(records: Sequence[Record]) -> np.ndarray:
    """How many readings each output has."""
    return np.sum([(~np.isnan(record.y)).sum(axis=0) for record in records], axis=0)
