"""JSON and TOML, in the encodings that editors save."""

import json
import tomllib
from typing import Any

from ..base.errors import InputError
from .variables import MAX_NESTING, MAX_TEXT_BYTES, Variables, check_nesting


class _Object(tuple):
    """The pairs of a JSON object. A dict would hide a name that is given twice."""


def _decode(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"The file is not valid {encoding.upper()} text.") from None
        # Legacy code pages agree on ASCII, and any other character in a number is refused.
        text = data.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x00\x1a")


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
    try:
        tree = json.loads(text, object_pairs_hook=_Object) if is_json else tomllib.loads(text)
    except RecursionError:
        check_nesting(MAX_NESTING + 1)
    except ValueError as error:
        if not (is_json or suffix == ".toml"):
            raise InputError("The file is not a .mat, .npz, JSON or TOML file.") from None
        raise InputError(
            f"The file is not valid {'JSON' if is_json else 'TOML'}: {error}."
        ) from None
    tree = _unwrap(tree)
    if not isinstance(tree, dict | _Object):
        raise InputError('The file must hold one object, such as {"A": ..., "B": ..., "C": ...}.')
    variables = Variables()
    _flatten(variables, "", tree, 0)
    return variables
