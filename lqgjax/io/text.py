"""JSON and TOML, in the encodings that editors save."""

import json
import re
import tomllib
from typing import Any

from ..base.errors import InputError
from .variables import MAX_NESTING, MAX_TEXT_BYTES, MAX_TOML_BYTES, Variables, check_nesting

# tomllib takes quadratic time and memory in the number of parts of a dotted key.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING + 1}}}"""
)


class _Object(tuple):
    """The pairs of a JSON object. A dict would hide a name that is given twice."""


def _decode(data: bytes) -> str:
    # Legacy code pages agree with UTF-8 on ASCII, and any other character in a number is refused.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    fenced = re.fullmatch(r"\s*+```\w*(\n.*\n)```\s*", text, re.DOTALL)
    return fenced[1] if fenced else text


def _likely_cause(text: str, error: ValueError) -> str:
    if "\N{REPLACEMENT CHARACTER}" in text:
        return " It is not Unicode text: save it as UTF-8."
    found = text[error.pos :][:1] if isinstance(error, json.JSONDecodeError) else ""
    if found in ("/", "#", "%"):
        return " JSON has no comments, but TOML has."
    return " JSON allows no comma after the last item." if found in ("]", "}", ",") else ""


def _flatten(variables: Variables, prefix: str, group: Any, depth: int) -> None:
    check_nesting(depth)
    for key, value in group.items() if isinstance(group, dict) else group:
        name, value = prefix + key.strip(), _unwrap(value)
        if isinstance(value, dict | _Object):
            _flatten(variables, name + ".", value, depth + 1)
        else:
            variables.add(name, value)


def _unwrap(value: Any) -> Any:
    """A list of one object is that object."""
    single = isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict | _Object)
    return value[0] if single else value


def read_text(data: bytes, suffix: str) -> Variables:
    """The variables of a JSON or TOML file. Without either suffix, a leading brace means JSON."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"The file is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text. "
            "Save it as .npz or .mat."
        )
    text = _decode(data)
    if not text.strip():
        raise InputError("The file is empty.")
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    if not is_json and len(text) > MAX_TOML_BYTES:
        raise InputError(
            f"The file is not JSON, and is past the limit of {MAX_TOML_BYTES // 2**20} MiB for "
            "TOML, which is slow to read. Save it as .npz, .mat or JSON."
        )
    if not is_json and _DEEP_KEY.search(text):
        check_nesting(MAX_NESTING + 1)
    try:
        tree = json.loads(text, object_pairs_hook=_Object) if is_json else tomllib.loads(text)
    except RecursionError:
        check_nesting(MAX_NESTING + 1)
    except ValueError as error:
        if not (is_json or suffix == ".toml"):
            raise InputError("The file is not a .mat, .npz, JSON or TOML file.") from None
        kind, cause = "JSON" if is_json else "TOML", _likely_cause(text, error)
        raise InputError(f"The file is not valid {kind}: {error}.{cause}") from None
    tree = _unwrap(tree)
    if not isinstance(tree, dict | _Object):
        raise InputError('The file must hold one object, such as {"A": ..., "B": ..., "C": ...}.')
    variables = Variables()
    _flatten(variables, "", tree, 0)
    return variables
