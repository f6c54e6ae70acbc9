"""Modules that print their numbers."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .jax_insides import is_tracer

Progress = Callable[[str], Any] | None


class Shown(eqx.Module):
    """Its ``repr`` has the values of its arrays, and for a long one the two ends."""

    def _shown(self) -> tuple[str, dict[str, Any]]:
        """The name to print, and the fields."""
        fields = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        return type(self).__name__, {name: getattr(self, name) for name in fields}

    def __repr__(self) -> str:
        return _call(*self._shown())


def _call(name: str, fields: dict[str, Any]) -> str:
    lines = "".join(
        f"{key}={_text(value, key)},\n" for key, value in fields.items() if value is not None
    )
    return f"{name}(\n{textwrap.indent(lines, '  ')})"


def _text(value: Any, key: str) -> str:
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
