"""JSON, YAML and TOML, in the encodings that editors save."""

import json
import re
import tomllib
from typing import Any

from ...base.errors import InputError
from ..limits import MAX_NESTING, MAX_TEXT_BYTES, MAX_TOML_BYTES
from .variables import Struct, Unreadable, Variables, cells, check_nesting, inside

# tomllib takes quadratic time and memory in the number of parts of a dotted key.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING + 1}}}"""
)
# After any comments, YAML begins with a directive, a marker, an entry of a list or a key.
_YAML_START = re.compile(
    r"""(?:\s|#.*+)*+(?:%YAML|---|-\s|(?:"[^"\n]*+"|'[^'\n]*+'|\w[\w .-]*+) *+:\s)"""
)


class _Object(tuple):
    """The pairs of a JSON object. A dict would hide a name that is given twice."""


def _decode(data: bytes) -> str:
    """The text of a file, without byte order marks, end marks or a Markdown fence around it."""
    # Legacy code pages agree with UTF-8 on ASCII, and any other character in a number is refused.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    fenced = re.fullmatch(r"\s*+```\w*(\n.*\n)```\s*", text, re.DOTALL)
    return fenced[1] if fenced else text


def _likely_cause(text: str, error: ValueError) -> str:
    """A hint to add to the parser's error, or the empty string."""
    if "\N{REPLACEMENT CHARACTER}" in text:
        return " It is not Unicode text: save it as UTF-8."
    found = text[error.pos :][:1] if isinstance(error, json.JSONDecodeError) else ""
    if found in ("/", "#", "%"):
        return " JSON has no comments, but YAML and TOML have."
    return " JSON allows no comma after the last item." if found in ("]", "}", ",") else ""


def _is_object(value: Any) -> bool:
    return isinstance(value, dict | _Object)


def _value(name: str, value: Any) -> Any:
    """A parsed value as a variable, in which an object is a `Struct`.

    A list of one object is that object, and a longer one is an array of structs.
    """
    if isinstance(value, list) and value and all(map(_is_object, value)):
        if len(value) == 1:
            return _value(name, value[0])
        entries = (_value(inside(name, index), entry) for index, entry in enumerate(value))
        return cells(name, (len(value),), lambda: entries)
    if not _is_object(value):
        return value
    pairs = value.items() if isinstance(value, dict) else value
    return Struct(fields=lambda: [(k.strip(), _value(inside(name, k), v)) for k, v in pairs])


def _language(text: str, suffix: str) -> str:
    """Which of "JSON", "YAML" and "TOML" a text is in, by its suffix or else by how it begins."""
    if suffix in (".yaml", ".yml"):
        return "YAML"
    if suffix == ".json" or re.match(r"\s*+(\[\s*+)?\{", text):
        return "JSON"
    return "YAML" if suffix != ".toml" and _YAML_START.match(text) else "TOML"


def _toml_tree(text: str) -> dict[str, Any]:
    if len(text) > MAX_TOML_BYTES:
        raise InputError(
            f"The file is not JSON or YAML, and is past the limit of {MAX_TOML_BYTES // 2**20} MiB "
            "for TOML, which is slow to read. Save it as .npz, .mat or JSON."
        )
    if _DEEP_KEY.search(text):
        check_nesting(MAX_NESTING + 1)
    return tomllib.loads(text)


def _tree(text: str, suffix: str) -> Any:
    """The lists, objects and scalars of a text."""
    language = _language(text, suffix)
    if language == "YAML":
        from .yaml_tree import yaml_tree

        return yaml_tree(text)
    try:
        if language == "JSON":
            return json.loads(text, object_pairs_hook=_Object)
        return _toml_tree(text)
    except InputError:
        raise
    except RecursionError:
        return check_nesting(MAX_NESTING + 1)
    except ValueError as error:
        if language == "TOML" and suffix != ".toml":
            raise InputError("The file is not a .mat, .npz, JSON, YAML or TOML file.") from None
        cause = _likely_cause(text, error)
        raise InputError(f"The file is not valid {language}: {error}.{cause}") from None


def read_text(data: bytes, suffix: str) -> Variables:
    """The variables of a JSON, YAML or TOML file."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"The file is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text. "
            "Save it as .npz or .mat."
        )
    text = _decode(data)
    if not text.strip():
        raise InputError("The file is empty.")
    tree = _tree(text, suffix)
    variables, whole = Variables(), _value("models", tree)
    if isinstance(tree, Unreadable):
        raise InputError(f"The file {tree.reason}")
    if not isinstance(whole, Unreadable):
        raise InputError('The file must hold one object, such as {"A": ..., "B": ..., "C": ...}.')
    variables.add("" if isinstance(whole, Struct) else "models", whole)
    variables.open_structs()
    return variables
