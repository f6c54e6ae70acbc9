"""Modules that print their numbers."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .jax_insides import is_tracer

# A caller's ``progress=``: a function that takes each line of text, such as `print`, or None.
Progress = Callable[[str], Any] | None


class Shown(eqx.Module):
    """A module whose ``repr`` shows the values of its arrays, or the two ends of a long one."""

    def _shown(self) -> tuple[str, dict[str, Any]]:
        """The name to print, and the fields."""
        fields = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        return type(self).__name__, {name: getattr(self, name) for name in fields}

    def __repr__(self) -> str:
        return _call(*self._shown())


def _call(name: str, fields: dict[str, Any]) -> str:
    """The text of a call of ``name``, with a line for each field that is not None."""
    lines = "".join(
        f"{key}={_text(value, key)},\n" for key, value in fields.items() if value is not None
    )
    return f"{name}(\n{textwrap.indent(lines, '  ')})"


def _text(value: Any, key: str) -> str:
    """The text of a field's value. An array's later rows are indented to clear ``key=``."""
    if isinstance(value, dict):
        return _call("dict", value)
    if isinstance(value, jax.Array | np.ndarray) and not is_tracer(value):
        options: dict[str, Any] = {"precision": 8, "threshold": 200, "max_line_width": 100}
        return np.array2string(np.asarray(value), separator=", ", prefix=f"{key}=", **options)
    if isinstance(value, eqx.Module) and not isinstance(value, Shown):
        return f"{type(value).__name__}(...)"
    return str(value)


def report(progress: Progress, line: str, *values: Any) -> None:
    """From traced code, pass a formatted line to ``progress``. Without one, nothing is traced."""
    if progress is not None:
        jax.debug.callback(lambda *values: progress(line.format(*values)), *values)
