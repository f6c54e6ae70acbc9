"""The time domain of a model in someone else's file.

The evidence comes in this order: a field that states the domain, the model's names, a sample time,
and last the poles. Beside continuous matrices a ``dt`` is as often the step of a simulation, or
another model's. So alone it is believed only if A looks discrete.
"""

import re
from collections.abc import Callable
from typing import Any

from ...base.errors import InputError
from .candidates import Candidate
from .description import Description, Poles
from .fields import text_in
from .lookup import Scope, flag_with, leaf, plain
from .time_marks import (
    FLAGS,
    SAMPLE_TIMES,
    Named,
    SampleTime,
    has_conflicting_names,
    how_to_say,
    is_inside_continuous,
    named_domain,
    number_in,
    possible_sample_times,
    sample_times,
    spells_discrete,
    stated_domain,
    stated_sample_time,
)

# Fields of free text, which may speak of discrete time.
_NOTES = "name|title|description|comments?|notes?|method|discreti[sz]ation"
_CONTINUOUS = SampleTime(0)


def given_sample_time(c: Candidate, scope: Scope, dt: Any) -> SampleTime:
    """The user's sample time. It overrules all that the file says, which then counts as read."""
    scope.seen.update(sample_times(c, scope), scope.like(FLAGS))
    return SampleTime(dt, "as given")


def file_sample_time(
    c: Candidate,
    scope: Scope,
    model: Description,
    remarks: list[str],
    *,
    owner: Callable[[float, Poles], str | None] = lambda *_: None,
    trusting: bool = False,
    otherwise: Any = None,
) -> SampleTime:
    """The sample time of one model in a file, with a remark wherever it could be wrong.

    ``owner`` gives any other model that a sample time plainly belongs to. If ``trusting``, one by a
    usual name needs no poles to bear it out. ``otherwise`` is for a file that states none.
    """
    if model.dt is not None:
        return SampleTime(model.dt, f"{c.name}.Ts")
    field, discrete = stated_domain(c, scope) or (None, None)
    (dt, name), named, poles = stated_sample_time(c, scope), named_domain(c, scope), model.poles()
    if trusting and named == Named.CONTINUOUS and has_conflicting_names(c, scope):
        named = Named.SURELY  # The c of a controller's Ac, Bc and Cc does not mean continuous.
    step, marked = SampleTime(dt, name), named in (Named.PERHAPS, Named.SURELY)
    if named == Named.SURELY_CONTINUOUS and discrete is not False:
        # What stands outside is about the sampled models beside this one.
        if not any(own and is_inside_continuous(c, scope, own) for own in (field, name)):
            remarks += [] if trusting else _on_marks_outside(c, step, field, poles, owner)
            return SampleTime(0, "by its name")
        if name and dt and not discrete and not poles.look_continuous(dt):
            raise InputError(
                f"{c.name} is named like a continuous model, but it has {name} and looks discrete. "
                f"Say {how_to_say(0)}, or {how_to_say(dt)}."
            )
    if discrete is False:
        if dt and not poles.look_continuous(dt):
            raise InputError(
                f"{field} says that the model is continuous, but it has {name} and looks discrete. "
                f"Say {how_to_say(0)}, or {how_to_say(dt)}."
            )
        if dt:
            remarks.append(f"{name} is not used, since {field} says continuous.")
        return SampleTime(0, field)
    if name is None:
        if otherwise:
            return SampleTime(otherwise, "as given")
        if discrete or named == Named.SURELY or (marked and not poles.look_continuous()):
            return _of_marked(c, scope, field, remarks)
        remarks += _doubts(scope, poles, c.name if marked else None)
        return _CONTINUOUS
    if not dt:
        if discrete:
            raise InputError(
                f"{field} says that the model is discrete, but {name} is 0. Give its sample time "
                f"with {how_to_say()}."
            )
        if named == Named.SURELY:
            remarks.append(
                f"{c.name} is named like a discrete model, but {name} = 0 says continuous."
            )
        return step

    usual = leaf(name).lower() in map(str.lower, SAMPLE_TIMES)
    # A name that spells the word out outweighs the poles.
    sure = named == Named.SURELY and (spells_discrete(c.name) or not poles.are_plainly_continuous())
    if discrete or sure or (trusting and usual):
        return step
    if not marked and (other := owner(dt, poles)):
        remarks.append(_on_owner(c, name, other))
        return _CONTINUOUS
    if not poles.look_continuous(dt) and (usual or marked or poles.look_sampled()):
        return step
    if usual and named not in (Named.CONTINUOUS, Named.SURELY_CONTINUOUS):
        raise InputError(
            f"{name} is {dt:g}, so this may be a discrete-time model, but A looks continuous. If "
            f"{name} is only the step of a simulation, say {how_to_say(0)}. If the model is "
            f"discrete, say {how_to_say(dt)}."
        )
    remarks.append(
        f"{name} is not used, since A looks continuous. If the model is discrete, say "
        f"{how_to_say(dt)}."
    )
    return _CONTINUOUS


def _on_owner(c: Candidate, name: str, other: str) -> str:
    """The remark that the sample time in the variable ``name`` belongs to another model."""
    return (
        f"{name} is taken to belong to {other}, and {c.name} to be continuous. For the discrete "
        f"model, say {flag_with('--variable', other)}."
    )


def _on_marks_outside(
    c: Candidate,
    step: SampleTime,
    field: str | None,
    poles: Poles,
    owner: Callable[[float, Poles], str | None],
) -> list[str]:
    """A remark on a sample time or a field that a model's name has overruled."""
    if step.source and step.dt and (other := owner(step.dt, poles)):
        return [_on_owner(c, step.source, other)]
    if (mark := step.source if step.dt else field) is None:
        return []
    return [
        f"{mark} is not used, since {c.name} is named like a continuous model. If it is discrete, "
        f"say {how_to_say(step.dt or None)}."
    ]


def _of_marked(c: Candidate, scope: Scope, field: str | None, remarks: list[str]) -> SampleTime:
    """The sample time of a model that is marked as discrete, but has none by a usual name.

    ``field`` is the field that marks it, or None if its names do.
    """
    if field and plain(field) == "discrete" and (dt := number_in(scope, field)) not in (None, 1):
        return SampleTime(abs(dt or 0), field)
    steps = [step for step in possible_sample_times(scope) if step.dt <= 1]
    if len({step.dt for step in steps}) == 1:
        dt, name = steps[0]
        scope.seen.add(str(name))
        remarks.append(f"The model is marked as discrete, and {name} gives its step, {dt:g}.")
        return steps[0]
    if field is None:
        raise InputError(
            f"{c.name} is named like a discrete model, but the file has no sample time. Give it "
            f"with {how_to_say()}."
        )
    if steps or not re.fullmatch(FLAGS, plain(field)):
        remarks.append(f"{field} says discrete, and the sample time is taken as 1. --dt gives it.")
    return SampleTime(1, field)


def _doubts(scope: Scope, poles: Poles, named: str | None) -> list[str]:
    """A remark on anything that suggests that a model which is taken as continuous is not."""
    dt, name = next(iter(possible_sample_times(scope)), _CONTINUOUS)
    hint = "(?i)discrete.time|zoh|tustin|bilinear"
    notes = [note for note in scope.like(_NOTES) if re.search(hint, text_in(scope, note))]
    if not poles.look_continuous() and (name or poles.look_sampled()):
        cause = "By its poles the model looks discrete"
        if name:
            value = number_in(scope, name)
            cause = f"{name} = {value:g} may be a sample {'time' if value == dt else 'rate'}"
            cause += ", since A looks discrete"
    elif named or notes:
        cause = f"The name {named} hints at" if named else f"{notes[0]} speaks of"
        cause += " discrete time"
    else:
        return []
    way = how_to_say(dt) if name else f"its sample time, as in {how_to_say(0.1)}"
    return [
        f"{cause}, but it is taken as continuous. If it is discrete, say {way}. If it is not, "
        "--dt 0 says so."
    ]
