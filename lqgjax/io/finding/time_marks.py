"""What a file says of a model's time: in its names, in a field, or by a sample time."""

import enum
import re
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError
from ..formats.values import as_array, numbers_of, shape_of
from ..formats.variables import Unreadable
from .candidates import Candidate
from .fields import is_formula, polynomial_variable, text_in
from .lookup import Scope, leaf, or_ignore, plain

# Structs beside a model that may mark it as discrete. A dt in them is as likely a simulation's.
BESIDE = ("meta", "metadata", "info", "time", "sampling", "config", "discretization")
SAMPLE_TIMES = ("dt", "Ts", "SampleTime", "sample_time", "sampling_time")

# The expressions below match `plain` names. A sample time by one of these rarer names is believed
# only if A looks discrete.
_RARER = r"sampl(e|ing)(time|period|interval)s?|tsamp(le|ling)?|tss?|dts"
# These mean a sample time, or its inverse, too seldom to be taken for one alone.
_RATES = r"fs|sampl(e|ing)(rate|frequency)"
_DOUBTFUL = rf"[th]|t[0ead]|dt|deltat|(time)?step|period|{_RARER}|{_RATES}"
# Fields whose truth value gives the time domain.
_DISCRETE_FLAGS = r"(is)?discret(e|i[sz]ed)(time)?|isdt(ime)?"
FLAGS = rf"{_DISCRETE_FLAGS}|(is)?continuous(time)?|isct"
# Fields whose text may give it.
_DOMAINS = r"(time)?domain|time(base|type)?|dico"
_TYPES = rf"{_DOMAINS}|(sys|system|model|plant)?(type|kind|class)|mode|form|representation|dynamics"
_TYPES += "|sampling"
# These may as well hold a model's name, so they must say nothing else.
_TITLES = "system|model"
# What is removed from such a text before it is compared.
_FILLER = r"[^a-z]|time|state|space|lti|linear|system|model|transfer|function|domain|^ss|ss$|tf"
# For discrete time (True) and for continuous time: what the whole text may be without its filler,
# and a word that may stand anywhere in it.
_TEXTS = {
    True: (r"discret(e|i[sz]ed)|digital|sampled(data)?|zoh|dt|d|z", r"\bdiscrete\b"),
    False: (r"cont|continuous|ct|c|s", r"\bcontinuous\b"),
}


class Named(enum.Enum):
    """What a model's names say. SURELY and PERHAPS are for discrete time."""

    NOTHING, CONTINUOUS, SURELY_CONTINUOUS, PERHAPS, SURELY = range(5)


# The suffixes of a set of matrices, as in Ad and Bd, that surely mean discrete time.
_SURE = ("d", "z", "disc")
_WORDS = {
    Named.PERHAPS: r"dis[ck]?r?|digital|sampled|zoh|tustin|d|z|dt|(sys|plant|model|ss|g)[dz]|dsys",
    Named.CONTINUOUS: r"cont(inuous)?|ct|c|(sys|plant|model|ss)c|csys",
}
# A name is sure only if it says nothing else: a continuous stirred tank may well be sampled.
_ONLY_CONTINUOUS = r"continuous|analog(ue)?|kontinuierlich"
_FILLING_WORDS = r"time|state|space|lti|lin(ear)?|sys(tem)?|model|plant|controller|ss|tf|domain"


class SampleTime(NamedTuple):
    """A sample time, which is 0 in continuous time, and the variable that it came from."""

    dt: Any
    source: str | None = None


def how_to_say(dt: float | None = None) -> str:
    """The flag and the argument that give a sample time."""
    if dt is None:
        return "--dt (in Python, dt=), which is 0 for continuous time"
    typed = repr(float(dt)).removesuffix(".0")  # With every digit, so that it is the file's own.
    return f"--dt {typed} (in Python, dt={typed})"


def _words(text: str) -> list[str]:
    """The words of a name in lower case, split at capitals too. The d of 2D or 3D is no word."""
    return re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:[23]d\b)", " ", text).lower())


def spells_discrete(name: str) -> bool:
    """Whether a name has the word "discrete" in it, or the German "diskret", in any case."""
    return re.search("(?i)dis[ck]ret", name) is not None


def _said_by_name(text: str) -> Named:
    """What the name of one struct says, or the tag of one set of matrices."""
    if spells_discrete(text):
        return Named.SURELY
    words = _words(text)
    telling = {word for word in words if not re.fullmatch(_FILLING_WORDS, word)}
    if telling and all(re.fullmatch(_ONLY_CONTINUOUS, word) for word in telling):
        return Named.SURELY_CONTINUOUS
    found = (key for key, rule in _WORDS.items() if any(re.fullmatch(rule, w) for w in words))
    return next(found, Named.NOTHING)


def _said_by_names(c: Candidate, scope: Scope) -> list[Named]:
    """What a model's variables' names say, then each of its structs, from the inside outwards."""
    own = leaf(scope.original(c.prefix + "".join(c.parts[:1])))
    tags = [c.head, c.suffix, re.sub(r"(?i)^(a|num(erator)?)", "", own) * (own not in c.parts)]
    is_sure = c.suffix.lower().strip("_") in _SURE or own.lower() == "phi"
    # One letter alone is as likely any other struct's name.
    structs = [name * (len(name) > 1) for name in reversed(c.prefix.split(".")[:-1])]
    first = Named.SURELY if is_sure else _said_by_name(" ".join(tags))
    return [first, *map(_said_by_name, structs)]


def named_domain(c: Candidate, scope: Scope) -> Named:
    """What a model's names say. A nearer one that says continuous overrules those around it."""
    said = [named for named in _said_by_names(c, scope) if named != Named.NOTHING]
    if not said:
        return Named.NOTHING
    if said[0] in (Named.CONTINUOUS, Named.SURELY_CONTINUOUS):
        return said[0]
    return Named.SURELY if Named.SURELY in said else Named.PERHAPS


def has_conflicting_names(c: Candidate, scope: Scope) -> bool:
    """Whether a model is named as continuous inside a struct that is named as discrete."""
    is_continuous = named_domain(c, scope) in (Named.CONTINUOUS, Named.SURELY_CONTINUOUS)
    return is_continuous and Named.SURELY in _said_by_names(c, scope)


def is_inside_continuous(c: Candidate, scope: Scope, name: str) -> bool:
    """Whether a variable is in the struct whose name says that this model is continuous."""
    level = _said_by_names(c, scope).index(Named.SURELY_CONTINUOUS)
    # The level 0 is the names of the matrices, and then a variable has to be named like them.
    if not level:
        return leaf(name).lower() in (c.spelled(key).lower() for key in SAMPLE_TIMES)
    return name.startswith(scope.prefixes[level - 1])


def _said(scope: Scope, name: str) -> bool | None:
    """Whether a field says discrete, if it says either."""
    value, text, key = scope.variables[name], text_in(scope, name).lower(), plain(name)
    if re.fullmatch(FLAGS, key):
        if isinstance(value, Unreadable | None) or (not text and set(shape_of(value)) - {1}):
            return None
        said = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(text)
        with or_ignore(name):
            is_set = bool(numbers_of(name, value).any() if said is None else said)
        return is_set == bool(re.fullmatch(_DISCRETE_FLAGS, key))
    if len(text) == 1 and not re.fullmatch(_DOMAINS, key):
        return None
    domains = [
        discrete
        for discrete, (whole, word) in _TEXTS.items()
        if re.fullmatch(whole, re.sub(_FILLER, "", text))
        or (re.search(word, text) and not re.fullmatch(_TITLES, key))
    ]
    # A converter's mode may be continuous conduction.
    return domains[0] if len(domains) == 1 and (domains[0] or key != "mode") else None


def stated_domain(c: Candidate, scope: Scope) -> tuple[str, bool] | None:
    """The name of a field that states the time domain, and whether it says discrete, or None."""
    names = scope.like(f"{FLAGS}|{_TYPES}|{_TITLES}")
    statements = {name: said for name in names if (said := _said(scope, name)) is not None}
    if variable := polynomial_variable(c, scope):
        statements[variable.name] = variable.discrete
    scope.seen.update(statements)
    if len(set(statements.values())) > 1:
        discrete, continuous = (
            next(n for n in statements if statements[n] == key) for key in (True, False)
        )
        raise InputError(
            f"{discrete} says that the model is discrete, and {continuous} that it is continuous. "
            f"Give its sample time with {how_to_say()}."
        )
    return next(iter(statements.items()), None)


def _is_beside(scope: Scope, prefix: str) -> bool:
    """Whether this struct is one of `BESIDE`, and does not hold the model itself."""
    return leaf(prefix[:-1]).lower() in BESIDE and not scope.prefixes[0].startswith(prefix)


def sample_times(c: Candidate, scope: Scope) -> list[str]:
    """The variables that could be the model's sample time, from the nearest struct with any."""
    own = [c.spelled(key) for key in SAMPLE_TIMES[:2]] if c.head or c.suffix else []
    for prefix in (prefix for prefix in scope.prefixes if not _is_beside(scope, prefix)):
        for keys in own, SAMPLE_TIMES:
            names = [name for key in keys for name in scope.space.spellings(prefix, key)]
            # In another letter case, a list is as likely the times of a simulation.
            names = [n for n in names if leaf(n) in keys or number_in(scope, n) is not None]
            if names := [name for name in names if not is_formula(scope.variables[name])]:
                return names
    rarer = (name for name in scope.like(_RARER) if 0 < (number_in(scope, name) or 0) < np.inf)
    return [name for name in rarer if not _is_beside(scope, name.removesuffix(leaf(name)))][:1]


def number_in(scope: Scope, name: str) -> float | None:
    """The value of a variable that is one number, or None for any other."""
    if set(shape_of(scope.variables[name])) - {1}:
        return None
    try:
        return float(as_array(name, scope.variables[name]).item())
    except (InputError, ValueError):
        return None


def stated_sample_time(c: Candidate, scope: Scope) -> SampleTime:
    """The sample time that the file states for a model.

    One that is left open, as MATLAB's -1 or as True, is 1. If it is missing or empty, the result is
    0 with no source.
    """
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


def possible_sample_times(scope: Scope) -> list[SampleTime]:
    """The sample times given by variables whose names have other meanings too, shortest first."""
    values = ((number_in(scope, name) or 0, name) for name in scope.like(_DOUBTFUL))
    return sorted(
        SampleTime(1 / value if re.fullmatch(_RATES, plain(name)) else value, name)
        for value, name in values
        if 0 < value < np.inf
    )
