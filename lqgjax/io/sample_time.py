"""The time domain of a model in someone else's file.

Beside continuous matrices, a ``dt`` is as often the step of a simulation. So it is believed only if
A looks discrete, and otherwise the user has to say.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from .delays import numbers_in
from .lookup import Scope, or_ignore
from .values import as_array, shape_of

_SAMPLE_TIMES = ("dt", "Ts", "SampleTime", "sample_time", "sampling_time", "discrete")
# Names that mean a sample time too seldom to be taken for one.
_DOUBTFUL = ("T", "h", "T0", "T_s", "Tsamp", "Te", "Ta")
# In a step, few sampled models grow by more than the first, and none by more than the second.
_USUAL_GROWTH, _FASTEST_GROWTH = 1.5, 5


class SampleTime(NamedTuple):
    """A sample time, which is 0 in continuous time, and the variable that it came from."""

    dt: Any
    source: str | None = None


def _how_to_say(dt: float) -> str:
    return f"--dt {dt:g} (in Python, dt={dt:g})"


def stated_sample_time(scope: Scope) -> SampleTime:
    """What the file says. One that is left open, as MATLAB's -1 or as True, is 1."""
    stated = {}
    for name in filter(None, map(scope.find, _SAMPLE_TIMES)):
        numbers = np.setdiff1d(numbers_in(scope, name), [0])
        if numbers.size > 1 or not ((numbers == -1) | (numbers > 0) & np.isfinite(numbers)).all():
            with or_ignore(name):
                raise InputError(f"{name} must be one sample time, or 0 for continuous time.")
        stated[name] = float(abs(numbers).sum())
    if len(stated) > 1:  # A flag says less than a number does.
        stated = {name: dt for name, dt in stated.items() if not (_is_flag(name) and dt)}
    if len(set(stated.values())) > 1:
        listed = ", ".join(f"{name} = {dt:g}" for name, dt in stated.items())
        raise InputError(
            f"The file has several sample times: {listed}. Say which holds with --dt (in Python, "
            "dt=), which is 0 for continuous time."
        )
    return next((SampleTime(dt, name) for name, dt in stated.items()), SampleTime(0))


def _is_flag(name: str) -> bool:
    return name.lower().endswith("discrete")


def _looks_continuous(A: np.ndarray, dt: float) -> bool:
    """Sampling puts the poles near 1, or at least inside the circle or to the right of it."""
    poles = np.linalg.eigvals(A)
    outside = (abs(poles) > 1.001) & (poles.real <= 1e-6 * abs(poles))
    if outside.any() or abs(poles).max() > _FASTEST_GROWTH:
        return True
    # A step of exactly 1 is the custom for a model that was never continuous.
    whole = (A.round() == A).all() and (np.eye(len(A)) != A).any()
    return bool(dt != 1 and (A.trace() <= 0 or whole or abs(poles).max() > _USUAL_GROWTH))


def plant_sample_time(scope: Scope, A: np.ndarray, given: Any, remarks: list[str]) -> SampleTime:
    """The given one, or else the file's."""
    if given is not None:
        scope.seen.update(filter(None, map(scope.find, _SAMPLE_TIMES)))
        return SampleTime(given, "as given")
    dt, name = stated = stated_sample_time(scope)
    if dt and name and not _is_flag(name) and _looks_continuous(A, dt):
        raise InputError(
            f"{name} is {dt:g}, so this may be a discrete-time model, but A looks continuous. If "
            f"{name} is only the step of a simulation, say {_how_to_say(0)}. If the model is "
            f"discrete, say {_how_to_say(dt)}."
        )
    if name is None:
        remarks += _doubts(scope, A)
    return stated


def _doubts(scope: Scope, A: np.ndarray) -> list[str]:
    for name in (prefix + name for prefix in scope.prefixes for name in _DOUBTFUL):
        if name not in scope.variables or set(shape_of(scope.variables[name])) - {1}:
            continue
        try:
            value = float(as_array(name, scope.variables[name]).item())
        except (InputError, ValueError):
            continue
        if 0 < value < np.inf and not _looks_continuous(A, 0):
            return [
                f"{name} = {value:g} may be a sample time, since A looks discrete, but the plant "
                f"is taken as continuous. If it is discrete, say {_how_to_say(value)}."
            ]
    return []
