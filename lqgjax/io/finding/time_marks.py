"""What a file says of a model's time: in its names, in a field, or by a sample time."""

import re
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError
from ..formats.values import as_array, numbers_of, shape_of
from ..formats.variables import Unreadable
from .candidates import Candidate
from .fields import is_formula, polynomial_variable, text_in
from .lookup import Scope, leaf, or_ignore, plain

# Structs beside a model that may say what its time is.
BESIDE = ("meta", "metadata", "info", "time", "sampling")
SAMPLE_TIMES = ("dt", "Ts", "SampleTime", "sample_time", "sampling_time")
# These are believed too, but beside an A that looks continuous they get only a remark.
_RARER: tuple[str, ...] = (
    "sampletime",
    "samplingtime",
    "sampleperiod",
    "samplingperiod",
    "sampleinterval",
)
_RARER += ("samplinginterval", "tsample", "tsampling")
# Names that mean a sample time, or its inverse, too seldom to be taken for one alone.
_DOUBTFUL = (
    "t",
    "h",
    "t0",
    "ts",
    "dt",
    "tsamp",
    "te",
    "ta",
    "timestep",
    "period",
    "step",
    "deltat",
)
RATES = ("fs", "samplerate", "samplingrate", "samplefrequency", "samplingfrequency")
FLAGS = dict.fromkeys(("discrete", "isdiscrete", "isdt", "discretetime", "isdtime"), True)
FLAGS |= dict.fromkeys(("continuous", "iscontinuous", "isct", "continuoustime"), False)
_TYPES: tuple[str, ...] = (
    "type",
    "kind",
    "class",
    "mode",
    "form",
    "domain",
    "time",
    "timedomain",
    "timebase",
)
_TYPES += ("timetype", "system", "systemtype", "systype", "model", "modeltype", "planttype")
_TYPES += ("dynamics", "sampling", "dico")
SPELLED_OUT = r"discret|digital|sampled|zoh"
# A field says nothing else, or it might be a model's name.
_FILLER = re.compile(r"[^a-z]|time|state|space|lti|linear|system|model|transfer|function|domain")
_TEXTS = {
    True: re.compile(
        r"(ss|tf)?(disc|discret(e|i[sz]ed)|digital|sampled(data)?|zoh|dt|d|z)(ss|tf)?"
    ),
    False: re.compile(r"(ss|tf)?(cont|continuous|ct|c|s)(ss|tf)?"),
}
_WORDS = {
    True: re.compile(rf"({SPELLED_OUT}).*|discr?|d|z|dt|(sys|plant|model|ss|g|p)[dz]|dsys"),
    False: re.compile(r"cont(inuous)?|ct|c|(sys|plant|model|ss)c|csys"),
}


class SampleTime(NamedTuple):
    """A sample time, which is 0 in continuous time, and the variable that it came from."""

    dt: Any
    source: str | None = None


def how_to_say(dt: float | None = None) -> str:
    """The flag and the argument that give a sample time."""
    if dt is None:
        return "--dt (in Python, dt=), which is 0 for continuous time"
    return f"--dt {dt:g} (in Python, dt={dt:g})"


def named_domain(c: Candidate, scope: Scope) -> bool | None:
    """True if the model's names say that it is discrete, and False if they say continuous."""
    own = leaf(scope.original(c.prefix + "".join(c.parts[:1])))
    tags = [c.head, c.suffix, re.sub(r"(?i)^(a|num(erator)?)", "", own) * (own not in c.parts)]
    # One letter alone is as likely any other struct's name.
    tags += [name for name in c.prefix.split(".") if len(name) > 1]
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:[23]d\b)", " ", " ".join(tags))
    words = re.findall(r"[a-z]+", text.lower()) + ["d"] * (own.lower() == "phi")
    return next((key for key, rule in _WORDS.items() if any(map(rule.fullmatch, words))), None)


def stated_domains(c: Candidate, scope: Scope) -> dict[str, bool]:
    """The fields that say whether the model is discrete."""
    found: dict[str, bool] = {}
    for name in scope.like([*FLAGS, *_TYPES]):
        value, text = scope.variables[name], text_in(scope, name).lower()
        if plain(name) not in FLAGS:
            word = _FILLER.sub("", text)
            if len(text) > 1 or re.search("domain|dico|time", plain(name)):
                found.update((name, key) for key, rule in _TEXTS.items() if rule.fullmatch(word))
        elif not (isinstance(value, Unreadable) or value is None or 0 in shape_of(value)):
            said = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(text)
            with or_ignore(name):
                on = bool(numbers_of(name, value).any() if said is None else said)
            found[name] = on == FLAGS[plain(name)]
    if variable := polynomial_variable(c, scope):
        found[variable.name] = variable.discrete
    scope.seen.update(found)
    if len(set(found.values())) > 1:
        discrete, continuous = (next(n for n in found if found[n] == key) for key in (True, False))
        raise InputError(
            f"{discrete} says that the model is discrete, and {continuous} that it is continuous. "
            f"Give its sample time with {how_to_say()}."
        )
    return found


def sample_times(c: Candidate, scope: Scope) -> list[str]:
    """The variables that could be the model's, from the nearest struct that has any."""
    own = [c.spelled(key) for key in SAMPLE_TIMES[:2]] if c.head or c.suffix else []
    for prefix in scope.prefixes:
        for keys in own, SAMPLE_TIMES:
            names = [name for key in keys for name in scope.space.spellings(prefix, key)]
            # In another letter case, a list is as likely the times of a simulation.
            names = [n for n in names if leaf(n) in keys or number_in(scope, n) is not None]
            if names := [name for name in names if not is_formula(scope.variables[name])]:
                return names
    return [name for name in scope.like(_RARER) if number_in(scope, name) is not None][:1]


def number_in(scope: Scope, name: str) -> float | None:
    """The value of a variable that is one number."""
    if set(shape_of(scope.variables[name])) - {1}:
        return None
    try:
        return float(as_array(name, scope.variables[name]).item())
    except (InputError, ValueError):
        return None


def stated_sample_time(c: Candidate, scope: Scope) -> SampleTime:
    """One that is left open, as MATLAB's -1 or as True, is 1. An empty one has no source."""
    stated = {}
    for name in sample_times(c, scope):
        scope.seen.add(name)
        if (value := scope.variables[name]) is None or 0 in shape_of(value):
            continue
        with or_ignore(name):
            numbers = np.setdiff1d(numbers_of(name, value), [0])
            if numbers.size > 1 or not ((numbers == -1) | (numbers > 0) & (numbers < np.inf)).all():
                raise InputError(f"{name} must be one sample time, or 0 for continuous time.")
        stated[name] = float(abs(numbers).sum())
    if len(set(stated.values())) > 1:
        listed = ", ".join(f"{name} = {dt:g}" for name, dt in stated.items())
        raise InputError(
            f"The file has several sample times: {listed}. Say which holds with {how_to_say()}."
        )
    return next((SampleTime(dt, name) for name, dt in stated.items()), SampleTime(0))


def possible_sample_time(scope: Scope) -> SampleTime:
    """One by a name that has other meanings too."""
    for name in scope.like([*_DOUBTFUL, *RATES]):
        if 0 < (value := number_in(scope, name) or 0) < np.inf:
            return SampleTime(1 / value if plain(name) in RATES else value, name)
    return SampleTime(0)
