"""The time domain of a model in someone else's file.

The evidence comes in this order: a field that states the domain, the model's names, a sample time,
and last the poles. Beside continuous matrices a ``dt`` is as often the step of a simulation, or
another model's. So alone it is believed only if A looks discrete.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError
from .candidates import Candidate
from .fields import text_in
from .lookup import Scope, leaf, plain
from .time_marks import (
    FLAGS,
    RATES,
    SAMPLE_TIMES,
    SPELLED_OUT,
    SampleTime,
    how_to_say,
    named_domain,
    number_in,
    possible_sample_time,
    sample_times,
    stated_domains,
    stated_sample_time,
)

_NOTES = ("name", "title", "description", "comment", "note", "notes", "method", "discretization")
# In a step, few sampled models grow by more than the first, and none by more than the second.
_USUAL_GROWTH, _FASTEST_GROWTH = 1.5, 5


class Poles(NamedTuple):
    """What a model's numbers show: the sum of its poles, and a way to get them all.

    ``whole`` is whether its matrix or denominators have only whole numbers, and are no identity.
    """

    total: float
    whole: bool
    values: Callable[[], np.ndarray]

    def look_continuous(self, dt: float = 0) -> bool:
        """Sampling puts the poles near 1, or at least inside the circle or to the right of it."""
        # A step of exactly 1 is the custom for a model that was never continuous.
        if dt != 1 and (self.total <= 0 or self.whole):
            return True
        poles = self.values()
        outside = (abs(poles) > 1.001) & (poles.real <= 1e-6 * abs(poles))
        most = _FASTEST_GROWTH if dt == 1 else _USUAL_GROWTH
        return bool(outside.any() or abs(poles).max(initial=0) > most)

    def look_sampled(self) -> bool:
        """Of poles that do not look continuous, whether the slowest or most are well towards 1."""
        poles = self.values()
        # Sampling gives no negative real pole.
        slow = abs(poles - 1).min() <= 0.3 and not ((poles.real < -1e-6) & (poles.imag == 0)).any()
        return bool(slow or poles.real.mean() >= 1 / 3)


def marked_sample_time(
    c: Candidate, scope: Scope, remarks: list[str], otherwise: Any = None
) -> tuple[SampleTime, bool]:
    """What the fields and the names say, and whether that is beyond doubt.

    A model that is marked as discrete and has no sample time gets ``otherwise``, if that is given.
    """
    domains, (dt, name) = stated_domains(c, scope), stated_sample_time(c, scope)
    field, discrete = next(iter(domains.items()), (c.name, named_domain(c, scope) or None))
    if discrete is False:
        remarks += [f"{name} is not used, since {field} says continuous."] * bool(dt)
        return SampleTime(0, field), True
    if discrete is None or dt:
        return SampleTime(dt, name), bool(domains)
    if name and domains:
        raise InputError(
            f"{field} says that the model is discrete, but {name} is 0. Give its sample time with "
            f"{how_to_say()}."
        )
    if name:
        remarks.append(f"{field} is named like a discrete model, but {name} = 0 says continuous.")
        return SampleTime(0, name), True
    if otherwise:
        return SampleTime(otherwise, field), True
    if (
        domains
        and plain(field) == "discrete"
        and (number := number_in(scope, field)) not in (None, 1)
    ):
        return SampleTime(abs(number or 0), field), True
    dt, name = possible_sample_time(scope)
    if name and dt <= 1:
        scope.seen.add(name)
        remarks.append(
            f"The model is marked as discrete, and {name} gives its sample time, {dt:g}."
        )
        return SampleTime(dt, name), True
    if not domains:
        raise InputError(
            f"{field} is named like a discrete model, but the file has no sample time. Give it "
            f"with {how_to_say()}."
        )
    if plain(field) not in FLAGS:
        remarks.append(f"{field} says discrete, and the sample time is taken as 1. --dt gives it.")
    return SampleTime(1, field), True


def plant_sample_time(
    c: Candidate,
    scope: Scope,
    poles: Poles,
    owner: Callable[[float], str | None],
    remarks: list[str],
) -> SampleTime:
    """The file's. ``owner`` gives any other model that a sample time plainly belongs to."""
    (dt, name), certain = marked_sample_time(c, scope, remarks)
    step, source = stated_sample_time(c, scope)
    if step and not dt and not poles.look_continuous(step):
        raise InputError(
            f"{name} says that the model is continuous, but it has {source} and looks discrete. "
            f"Say {how_to_say(0)}, or {how_to_say(step)}."
        )
    if certain or (name and not dt):
        return SampleTime(dt, name)
    if name is None:
        remarks += _doubts(scope, poles)
        return SampleTime(0)
    named = named_domain(c, scope)
    if not named and (other := owner(dt)):
        remarks.append(
            f"{name} is taken to belong to {other}, and {c.name} to be continuous. For the "
            f"discrete model, say --variable {other}."
        )
        return SampleTime(0)
    if re.search(SPELLED_OUT, c.name.lower()) or not poles.look_continuous(dt):
        return SampleTime(dt, name)
    if named is False or leaf(name).lower() not in map(str.lower, SAMPLE_TIMES):
        remarks.append(
            f"{name} is not used, since A looks continuous. If the model is discrete, say "
            f"{how_to_say(dt)}."
        )
        return SampleTime(0)
    raise InputError(
        f"{name} is {dt:g}, so this may be a discrete-time model, but A looks continuous. If "
        f"{name} is only the step of a simulation, say {how_to_say(0)}. If the model is "
        f"discrete, say {how_to_say(dt)}."
    )


def given_sample_time(c: Candidate, scope: Scope, dt: Any) -> SampleTime:
    """The user's, which overrules all that the file says."""
    scope.seen.update(sample_times(c, scope), scope.like(FLAGS))
    return SampleTime(dt, "as given")


def _doubts(scope: Scope, poles: Poles) -> list[str]:
    """What suggests that a model which nothing marks is discrete."""
    dt, name = possible_sample_time(scope)
    notes = [n for n in scope.like(_NOTES) if re.search("(?i)discrete.time|zoh", text_in(scope, n))]
    if not poles.look_continuous() and (name or poles.look_sampled()):
        cause = "By its poles the model looks discrete"
        if name:
            meaning = "rate" if plain(name) in RATES else "time"
            cause = f"{name} = {number_in(scope, name):g} may be a sample {meaning}"
            cause += ", since A looks discrete"
    elif notes:
        cause = f"{notes[0]} speaks of discrete time"
    else:
        return []
    way = how_to_say(dt) if name else f"its sample time, as in {how_to_say(0.1)}"
    return [
        f"{cause}, but the plant is taken as continuous. If it is discrete, say {way}. If it is "
        "not, --dt 0 says so."
    ]
