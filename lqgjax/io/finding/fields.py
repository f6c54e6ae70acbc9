"""The fields beside a model that change what it means, or name its signals."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from ...base.display import printable
from ...base.errors import InputError
from ..formats.matlab import MODEL_CLASSES
from ..formats.values import is_description, numbers_of, shape_of, texts_of
from ..formats.variables import Cells, Object
from ..realizing.delays import DELAY_NAMES, Delays
from .candidates import Candidate
from .lookup import Scope, how_to_ignore, or_ignore, plain

_FORMULAS = {"sym", "symfun", "symmatrix", "function_handle", *MODEL_CLASSES}
# Names of a delay that do not say which signals it delays.
_UNPLACED_DELAYS = "(time|transport)?delay|deadtime"
# Fields that may say in which order a polynomial's coefficients are.
_ORDERS = "(coefficient)?order(ing)?|powers|convention|coefficients"
_LONGEST_TEXT = 1000


def is_formula(value: Any) -> bool:
    """Whether a variable is symbolic, a function or a model, and so surely no matrix or setting."""
    return isinstance(value, Object) and value.class_name in _FORMULAS


def text_in(scope: Scope, name: str) -> str:
    """The text of a variable that is one short text, or else the empty string."""
    value = scope.variables[name]
    if not is_description(value) or np.prod(shape_of(value)) > _LONGEST_TEXT:
        return ""
    return " ".join(map(_before_nul, texts_of(value))).strip()


def _before_nul(text: str) -> str:
    """The text up to its NUL, with which programs in C, such as Dymola, end it before padding."""
    return text.lstrip("\0").partition("\0")[0]


class Variable(NamedTuple):
    """The field that names the variable of a transfer function, and what it says."""

    name: str
    discrete: bool
    inverse: bool


def variable_of(name: str, text: str) -> Variable | None:
    """The variable of a transfer function that the field ``name`` gives with this text.

    It is None unless the text is s, p, z or q, or z^-1 or q^-1 in any usual spelling.
    """
    # The minus sign and the superscripts of Unicode become plain characters.
    text = re.sub(r"[\s^*(){}_]", "", text.lower()).translate(
        str.maketrans("\u2212\u207b\xb9", "--1")
    )
    if re.fullmatch(r"[zq](-1|inv)|1/[zq]", text):
        return Variable(name, True, True)
    return Variable(name, text in "zq", False) if text in ("s", "p", "z", "q") else None


def polynomial_variable(c: Candidate, scope: Scope) -> Variable | None:
    """The variable of a transfer function, if a field names it.

    Beside polynomials, a field that is not understood, or says that the powers rise, is refused.
    """
    if c.kind == "transfer":
        for name in scope.like(_ORDERS):
            if re.search("ascend|increas|lowest", text_in(scope, name), re.I):
                with or_ignore(name):
                    raise InputError(
                        f"{name} says that the powers rise. Give the highest power first, or for "
                        'powers of z^-1 set Variable to "z^-1".'
                    )
    for name in scope.like("variable|var") if c.kind in ("transfer", "roots") else ():
        if (text := text_in(scope, name)) and (found := variable_of(name, text)):
            return found
        if text and c.kind == "transfer" and plain(name) == "variable":
            with or_ignore(name):
                raise InputError(f"{name} is {text!r:.40}, and must be s, p, z, q, z^-1 or q^-1.")
    return None


def _numbers_in(scope: Scope, name: str) -> np.ndarray:
    scope.seen.add(name)
    with scope.or_ignore(name):
        return numbers_of(name, scope.value(name))


def stated_delays(scope: Scope) -> Delays:
    """The delays that a file has beside a model. One that is absent is 0."""

    def first_like(rule: str, outside: bool = True) -> str | None:
        names = scope.like(rule.lower(), outside=outside)
        names.sort(key=lambda name: name not in scope.variables.renamed)
        return next((name for name in names if not is_formula(scope.variables[name])), None)

    if (name := first_like("InternalDelay")) and _numbers_in(scope, name).any():
        with or_ignore(name):
            raise InputError(f"{name} is not zero. Approximate it in MATLAB first, with pade.")
    # Among all the variables of a workspace, such a name need not be the model's.
    if scope.prefixes[0] or not scope.variables.from_matlab:
        name = first_like(_UNPLACED_DELAYS, outside=False)
        if name and not is_description(scope.variables[name]) and _numbers_in(scope, name).any():
            raise InputError(
                f"{name} is not zero, and does not say which signals it delays. For the inputs, "
                f"{scope.how_to_name('InputDelay', name)}. Or leave it out with "
                f"{how_to_ignore(name)}."
            )
    names = (first_like(f"{key}(s|Matrix)?") for key in DELAY_NAMES)
    return Delays(*(np.zeros(()) if name is None else _numbers_in(scope, name) for name in names))


def unit_remarks(unit: str) -> list[str]:
    """A remark on a model's unit of time, unless that is seconds."""
    usual = unit.lower() in ("", "s", "sec", "second", "seconds")
    return [] if usual else [f"The model's unit of time is {label(unit):.20}, as is each result's."]


def stated_remarks(scope: Scope) -> list[str]:
    """Remarks on what the fields say and the model's numbers do not show: its unit of time."""
    return [r for name in scope.like("timeunits?")[:1] for r in unit_remarks(text_in(scope, name))]


def label(text: str) -> str:
    """A signal's name, on one line."""
    text = _before_nul(text)
    if "\N{REPLACEMENT CHARACTER}" in text:
        warnings.warn(f"The name {text!a:.60} lost letters. Save it as UTF-8.", stacklevel=2)
    return printable(" ".join(text.split()))


def names_in(scope: Scope, rule: str) -> tuple[str, ...]:
    """The names of signals in the first variable that matches ``rule`` and holds text."""
    for name in scope.like(rule, outside=False):
        value = scope.variables[name]
        if (isinstance(value, Cells) or is_description(value)) and any(texts := texts_of(value)):
            scope.seen.add(name)
            return tuple(map(label, texts))
    return ()


def signal_names(scope: Scope) -> dict[str, tuple[str, ...]]:
    """The arguments of `Plant` that name signals."""
    return {
        f"{kind}_names": names_in(scope, f"{kind}(names?|labels)")
        for kind in ("input", "output", "state")
    }
