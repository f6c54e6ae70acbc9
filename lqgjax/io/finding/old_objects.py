"""MATLAB's model objects of before 2010, and Octave's, in the layout that newer ones have.

Such an object is stored like a struct, with a field ``lti`` for the object of its parent class.
Where the model is depends on who wrote the file.

- MATLAB 5 and 6 have ``a``, ``num`` or ``z`` in the object, and ``Ts`` and the delays in ``lti``.
  The models of an array lie along the later axes of each field.
- MATLAB 7 has them all in ``lti.Data``, with an entry for each model of an array.
- Octave is like the first, with other names for some fields.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..formats.values import texts_of
from ..formats.variables import Cells, Object, Stored, Struct, check_nesting
from ..limits import MAX_MODELS

_MATRICES = {"ss": ("a", "b", "c", "d"), "tf": ("num", "den"), "zpk": ("z", "p", "k")}
# Each property of today, with the names in lower case that it has had.
_DELAYS = {
    "Input": ("inputdelay", "td"),
    "Output": ("outputdelay",),
    "IO": ("iodelay", "iodelaymatrix"),
}
_NAMES = {"InputName_": ("inputname", "inname"), "OutputName_": ("outputname", "outname")}


@dataclasses.dataclass(frozen=True)
class _Data:
    """One model of an old object, which stands in for the ``Data_`` of a new one."""

    kind: str
    fields: dict[str, Any]
    page: int = 0

    @property
    def properties(self) -> dict[str, Any]:
        found = {key: self._part(key) for key in _MATRICES[self.kind]}
        if self.kind == "ss":
            found["e"] = self._part("e") if "e" in self.fields else np.zeros((0, 0))
            found["StateName"] = _texts(self.fields, "statename", "stname")
            if "nx" in self.fields:  # The models of an array are padded to the largest order.
                orders = _numbers(self.fields["nx"]).ravel("F")
                n = int(orders[min(self.page, len(orders) - 1)])
                a, b, c, e = (found[key] for key in "abce")
                found |= {"a": a[:n, :n], "b": b[:n], "c": c[:, :n], "e": e[:n, :n]}
        Ts = _numbers(self.fields["ts" if "ts" in self.fields else "tsam"])
        return found | {"Ts": Ts, "Delay": self._delays()}

    def _delays(self) -> dict[str, np.ndarray]:
        if "delay" in self.fields:
            return {key: _numbers(value) for key, value in self.fields["delay"].fields()}
        own = ((key, name) for key, names in _DELAYS.items() for name in names)
        found = {key: self._part(name) for key, name in own if name in self.fields}
        return {key: delay for key, delay in found.items() if delay.size}

    def _part(self, key: str) -> np.ndarray:
        """This model's matrix, or its polynomials or roots by output and input."""
        value = self.fields[key]
        if isinstance(value, Cells) and self.kind == "ss":
            entries = value.entries()
            return _numbers(entries[self.page if len(entries) > 1 else 0])
        if not isinstance(value, Cells):
            array = _numbers(value)
            pages = array.reshape(*array.shape[:2], math.prod(array.shape[2:]), order="F")
            return pages[:, :, self.page if pages.shape[2] > 1 else 0]
        channels = np.empty(value.shape[:2], object)
        entries = value.entries()[self.page * channels.size :]
        for column, row in np.ndindex(channels.shape[::-1]):
            channels[row, column] = _numbers(entries[column * len(channels) + row])
        return channels


def in_new_layout(entry: Object) -> dict[str, Any]:
    """The properties that mat-io would give for the same model, or array of models."""
    kind, fields = entry.class_name, _own_and_inherited(entry)
    properties = {key: _texts(fields, *spellings) for key, spellings in _NAMES.items()}
    # Octave's field var is not read: its polynomials are in falling powers, whatever it shows.
    properties["Variable_"] = _texts(fields, "variable")
    data = fields.get("data")
    if isinstance(data, Object) and data.fields is None and data.read is not None:
        return properties | {"Data_": data.read()}
    if isinstance(data, Cells):
        models = [_Data(kind, fields | _own_and_inherited(one)) for one in data.entries()]
    else:
        fields |= _own_and_inherited(data) if data else {}
        count = math.prod(fields["d" if kind == "ss" else _MATRICES[kind][0]].shape[2:])
        if count > MAX_MODELS:
            raise InputError(f"It is past the limit of {MAX_MODELS} models.")
        models = [_Data(kind, fields, page) for page in range(count)]
    return properties | {"Data_": np.array(models, object) if len(models) > 1 else models[0]}


def _own_and_inherited(value: Object | Struct, depth: int = 0) -> dict[str, Any]:
    """The fields of an object and of its parent classes, by their names in lower case."""
    check_nesting(depth)
    if value.fields is None:
        raise ValueError("a part of it is of a newer kind")
    found = {key.lower(): field for key, field in value.fields()}
    for parent in "lti", "dynamicsys":
        if parent in found:
            found = _own_and_inherited(found.pop(parent), depth + 1) | found
    return found


def _numbers(value: Any) -> np.ndarray:
    """An array of the file. Octave wraps each polynomial in an object."""
    if isinstance(value, Object):
        value = _own_and_inherited(value)["poly"]
    if isinstance(value, list):  # An empty array may be stored with no header at all.
        return np.zeros((0, 0))
    if not isinstance(value, Stored) or value.is_text:
        raise ValueError("it has something else in place of numbers")
    return value.read()


def _texts(fields: dict[str, Any], *spellings: str) -> np.ndarray:
    """The strings of the first of these fields that the object has, as mat-io would give them."""
    found = (texts_of(fields[key]) for key in spellings if key in fields)
    return np.array(next(found, []), object)
