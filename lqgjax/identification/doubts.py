"""The reasons to refuse a log, or to doubt the model that came from it, in the user's words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from . import log_checks
from .lagged import Lagged, longest_lagged
from .records import LONGEST_GAP, Record, is_still, joined, readings, ready_to_fit
from .structure_search import READINGS_PER_PARAMETER
from .validation import ModelFit, Traces, root_mean_square

# No model comes from fewer readings of an output than this, in the part that is fitted.
_FEWEST_READINGS = 15
# With fewer readings for each parameter than this, a model is in doubt.
_ENOUGH_PER_PARAMETER = 10
# An error is a surprise if it is this many times what the fit gave reason to expect.
_SURPRISE = 2.5
# These are shares of an output's standard deviation. Below the first no error of prediction is
# worth a warning, and below the second none of simulation. Above the third a simulation is useless.
_SLIGHT, _FAIR, _USELESS = 0.05, 0.5, 0.75

UNCLEAR_D = (
    "The inputs and the outputs move together within a sample, and the log does not show whether a "
    "D in the plant or one in a controller does that. The model has no D. Say direct=True or "
    "direct=False, which for the command are --direct and --no-direct."
)


class Names(NamedTuple):
    """What to call each input and each output."""

    inputs: Sequence[str]
    outputs: Sequence[str]


def _listed(names: Sequence[str], which: np.ndarray) -> str:
    return ", ".join(name for name, chosen in zip(names, which, strict=True) if chosen)


def require_moving_outputs(records: Sequence[Record], names: Names) -> None:
    """Refuse an output that is hardly ever read, or never moves."""
    if (samples := sum(len(record.y) for record in records)) < _FEWEST_READINGS:
        raise InputError(f"The log is too short: it has only {samples} samples.")
    if (unread := readings(records) == 0).any():
        raise InputError(f"The output {_listed(names.outputs, unread)} has no readings, only NaN.")
    if (still := is_still(joined(records).y)).any():
        raise InputError(
            f"The output {_listed(names.outputs, still)} never moves. Check the sensor, or leave "
            "it out."
        )


def require_moving_inputs(records: Sequence[Record], still: np.ndarray, names: Names) -> None:
    """Refuse inputs that never move, or that only move together."""
    if still.any():
        raise InputError(
            f"The input {_listed(names.inputs, still)} never moves, so the log does not show what "
            "it does. Leave it out, or log a run in which it varies. A step must come after the "
            "log has begun."
        )
    u = joined(records).u
    u = u - u.mean(axis=0)
    u = u / abs(u).max(axis=0)
    variances, mixes = np.linalg.eigh(u.T @ u)
    # This is a spread of 1e-4 of the others', which rounding in a text file can leave.
    if variances[0] < 1e-8 * variances[-1]:
        raise InputError(
            f"The inputs {_listed(names.inputs, abs(mixes[:, 0]) > 1e-2)} only move together, so "
            "their effects cannot be told apart. Leave one out, or vary them separately."
        )


def require_length(
    fitted: Sequence[Record], whole: Sequence[Record], order: int, parameters: int
) -> None:
    """Refuse a log that has too few readings to fit a model of this size, or to test it."""
    # Each stretch spends its first samples on its own first state.
    usable = [stretch.part(order + 1) for stretch in ready_to_fit(fitted)]
    r = whole[0].y.shape[1]
    counts = readings(usable) if usable else np.zeros(r, int)
    needed = max(_FEWEST_READINGS, -(-READINGS_PER_PARAMETER * parameters // r))
    if counts.min() < _FEWEST_READINGS or counts.mean() < needed:
        if not usable and readings(fitted).min() >= needed > len(fitted):
            raise InputError(
                f"The readings are more than {LONGEST_GAP} samples apart. Resample the log at the "
                "rate of its readings."
            )
        raise InputError(
            f"The log is too short. An output has {counts.min()} readings to fit, and a model of "
            f"{parameters} parameters needs {needed}. A quarter is held out, and {order + 1} "
            f"samples are spent at the start of each record and after each gap of {LONGEST_GAP}."
        )
    if (readings(whole) - readings(fitted)).min() < 3:
        raise InputError(
            "The log is too short after its inputs begin to move, or an output's readings end "
            "early. Too few are left on which to test the model."
        )


def of_length(fitted: Sequence[Record], parameters: int) -> Iterator[str]:
    """The doubt about a log that is only just long enough."""
    if (count := readings(fitted).sum()) < _ENOUGH_PER_PARAMETER * parameters:
        yield (
            f"The log is short: {count} readings fix {parameters} parameters only roughly. Log for "
            "longer."
        )


def of_experiment(
    lagged: Lagged, records: Sequence[Record], order: int, names: Names
) -> Iterator[str]:
    """The doubts about an experiment from which a model of this order cannot be found."""
    u = joined(records).u
    if log_checks.lacks_excitation(lagged, u):
        yield (
            "The inputs follow from the outputs almost exactly, as under feedback with no "
            "excitation. The model may then be the controller's inverse, and not the plant. Add a "
            "signal of your own to the input, or move the reference."
        )
    still_in_each = np.all([is_still(record.u) for record in records], axis=0)
    for index, name in enumerate(names.inputs):
        if still_in_each[index]:
            yield (
                f"The input {name} never moves within a record, so the log shows only its steady "
                "effect. Log a run in which it changes."
            )
        elif log_checks.is_stepped(u[:, index]):
            continue
        elif log_checks.independent_movements(lagged, index) <= 2 * order:
            yield (
                f"The input {name} is only a few sines, which is too little excitation to show the "
                "plant at other frequencies. Use steps or a random signal."
            )


def no_effect(names: Names) -> str:
    """The doubt about inputs that explain no more than chance would."""
    return (
        f"The log shows no linear effect of {', '.join(names.inputs)} on the outputs. Check the "
        "columns, or move the inputs further."
    )


def of_fit(fit: ModelFit, tested: Traces, from_inputs: bool, names: Names) -> Iterator[str]:
    """The doubts that the scores raise. ``from_inputs`` says that the inputs should explain y."""
    before = root_mean_square(tested.prediction[~fit.held_out])
    error = 1 - fit.prediction
    if (worse := ~(error <= np.maximum(_SURPRISE * before, _SLIGHT))).any():
        yield (
            f"The model predicts {_listed(names.outputs, worse)} far worse on the held-out samples "
            "than on those that it was fitted to. The plant may have changed, or be nonlinear, or "
            "the log may be too short."
        )
    error, expected = 1 - fit.simulation, 1 - fit.noise_limit
    surprising = ~(error <= np.maximum(_SURPRISE * expected, _FAIR))
    # A simulation that is worse than the output's mean is poor, unless the noise alone makes it so.
    surprising |= error > np.maximum(1, expected + 0.2)
    # The held-out part may be quiet, so a simulation must serve on the fitted part too.
    error = np.maximum(error, root_mean_square(tested.simulation[~fit.held_out]))
    if (poor := surprising | (from_inputs & (error > _USELESS))).any():
        yield (
            f"The model simulates {_listed(names.outputs, poor)} poorly: the error is "
            f"{error[poor].max():.0%} of the output's spread. Much of what moves it is noise, "
            "drift, a nonlinearity, or an input that was not logged."
        )


def of_glitches(returned: Traces, records: Sequence[Record], names: Names) -> Iterator[str]:
    """The doubt about a few readings that are so far off that they decide the fit."""
    starts = np.cumsum([0] + [len(record.y) for record in records])
    for name, errors in zip(names.outputs, returned.prediction.T, strict=True):
        squares = np.nan_to_num(errors) ** 2
        # A glitch is five times the usual error, and more than the output's own spread.
        far = np.flatnonzero(squares > max(5**2 * squares.mean(), 1))
        if squares[far].sum() > squares.sum() / 4:
            record = np.searchsorted(starts, far[0], side="right") - 1
            which = f" of record {record}" if len(records) > 1 else ""
            others = f" So are {len(far) - 1} later ones." if len(far) > 1 else ""
            yield (
                f"The reading of {name} in sample {far[0] - starts[record]}{which} is far from its "
                f"prediction, and decides much of the fit.{others} Make any glitch NaN."
            )


def of_residuals(returned: Traces, u: np.ndarray, allowed: float, remedy: str) -> Iterator[str]:
    """The doubt about errors that their own past and the inputs' could still predict.

    Those of a right model are independent of the past, with or without missing readings. They are
    in doubt if they are more than ``allowed`` times what a regression on that past leaves.
    """
    errors = np.nan_to_num(returned.prediction)
    lagged = longest_lagged([Record(u, errors)])
    now, past = lagged.y([0]), lagged.both(lagged.past)
    before, after = (np.diagonal(lagged.regression(now, causes)[1]) for causes in ([], past))
    ratio = np.sqrt(before / after).max()
    if ratio > allowed and lagged.chance(now, [], past) < log_checks.SIGNIFICANT:
        yield (
            f"The model's errors of prediction are {ratio:.3g} times what the log allows, so it "
            f"misses some of the plant's or the noise's dynamics. {remedy}"
        )


def undetermined(parameters: Sequence[str], which: np.ndarray, cause: str) -> str:
    """The doubt about parameters of which the log says nothing. The cause may be empty."""
    return (
        f"The log does not determine {_listed(parameters, which)}: other values fit it just as "
        f"well. {cause}Hold some parameters fixed, or excite the plant more."
    )


def lack_of_movement(lagged: Lagged, u: np.ndarray, still: np.ndarray, names: Names) -> str:
    """A cause for `undetermined` in the inputs u. ``still`` marks those that never move."""
    if still.any():
        return f"The input {_listed(names.inputs, still)} never moves. "
    return (
        "The log has feedback with no excitation. "
        if log_checks.lacks_excitation(lagged, u)
        else ""
    )


def unfinished(distance: float) -> str:
    """The doubt about a descent that ended this many standard errors from a minimum."""
    return (
        f"The fit stopped about {distance:.3g} standard errors short of a minimum. Try another "
        "start, and write the model so that every value of its parameters gives a valid plant."
    )
