"""Which reader a file needs, by its contents, and which writer, by its name."""

import contextlib
import io
import json
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...base.atomic import atomic_write
from ...base.display import printable, printable_lines
from ...base.errors import InputError
from ...base.paths import refuse_url
from ..limits import MAX_FILE_BYTES, MAX_TEXT_BYTES
from .mat4 import is_mat4, read_mat4
from .mat5 import read_mat5
from .npz import read_npz, write_npz
from .scripts import SCRIPT_SUFFIXES, looks_like_matlab, script_refusal
from .text import read_text
from .variables import Variables, cause_of

FilePath = str | os.PathLike

_SAVE_AGAIN = "In MATLAB or Octave, save it again with: save('-v7', 'model.mat')"
# The first bytes of formats that are not read, each with its message.
_REFUSED = {
    b"# Created by Octave": f"This is Octave's text format. {_SAVE_AGAIN}",
    b"Octave-1-": f"This is Octave's binary format. {_SAVE_AGAIN}",
    b"\x89HDF": f"This is an HDF5 file that MATLAB did not write. {_SAVE_AGAIN}",
    b"\x93NUMPY": "A .npy file holds one array. Use numpy.savez(path, A=A, B=B, C=C).",
    b"\x80": "This looks like a pickle, which is never loaded. Use numpy.savez.",
    b"version https://git-lfs": "This is a Git LFS pointer, not the file. Run: git lfs pull",
}


def _contents(path: FilePath) -> bytes:
    with open(os.path.expanduser(path), "rb") as file:
        # A pipe has no size, so the count of what is read is the check that always holds.
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > MAX_FILE_BYTES else file.read((size or MAX_FILE_BYTES) + 1)
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise InputError(
            f"The file is past the limit of {MAX_FILE_BYTES // 2**20} MiB. Save only the "
            "variables that are needed."
        )
    return data


def _binary_reader(data: bytes) -> Callable[[bytes], Variables] | None:
    """The reader of the binary format that the data is in, or None if it is in none of them."""
    # MATLAB's header of 128 bytes ends with a version and "MI", both in the file's byte order.
    if data[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5
    if data[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        from .mat73 import read_mat73

        return read_mat73
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz
    return read_mat4 if is_mat4(data) else None


def has_variables(data: bytes, path: Path) -> bool:
    """Whether a file is meant for `parse_variables`, and so is no table of text."""
    is_binary = _binary_reader(data) is not None or data.startswith(tuple(_REFUSED))
    return is_binary or path.suffix.lower() in (".json", ".yaml", ".yml", ".toml")


def parse_variables(data: bytes, path: Path) -> Variables:
    """The variables in a file's bytes, with its structs still closed."""
    suffix = path.suffix.lower()
    if suffix in (".mlx", ".slx"):  # These are zip archives, and would pass for an empty .npz.
        raise script_refusal(path, b"")
    if reader := _binary_reader(data):
        try:
            return reader(data)
        except (InputError, ModuleNotFoundError):
            raise
        except Exception as error:  # The decoders raise a dozen types on damaged data.
            raise InputError(f"The file is damaged or incomplete ({cause_of(error)}).") from None
    for start, message in _REFUSED.items():
        if data.startswith(start):
            raise InputError(message)
    if suffix == ".mat" and data and b"{" not in data[:16]:
        raise InputError(f"The file is not in MATLAB's format 4, 5, 7 or 7.3. {_SAVE_AGAIN}")
    try:
        return read_text(data, suffix)
    except InputError:
        is_script = suffix in SCRIPT_SUFFIXES or (suffix != ".toml" and looks_like_matlab(data))
        if data.strip() and is_script:
            raise script_refusal(path, data) from None
        raise


@contextlib.contextmanager
def file_contents(path: FilePath) -> Iterator[bytes]:
    """A file's bytes. An `InputError` raised in the block gains the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    refuse_url(path)
    try:
        yield _contents(path)
    except InputError as error:
        raise InputError(f"{printable(os.fspath(path))}: {printable_lines(error)}") from None


@contextlib.contextmanager
def open_variables(path: FilePath, packed: bool = False) -> Iterator[Variables]:
    """A file's variables. An `InputError` raised in the block gains the file's name.

    If ``packed``, the caller opens the structs that it needs.
    """
    with file_contents(path) as data:
        variables = parse_variables(data, Path(path))
        variables.open_structs(lambda _: not packed)
        yield variables


def writable_suffix(path: FilePath) -> str:
    """The suffix of a path in lower case, which must be that of a format that can be written."""
    refuse_url(path)
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".npz", ".mat"):
        raise InputError(f"{path}: the name of a saved file must end in .json, .npz or .mat.")
    return suffix


def _nested(variables: dict[str, Any]) -> dict[str, Any]:
    """Variables with dotted names as nested dicts."""
    tree: dict[str, Any] = {}
    for name, value in variables.items():
        *groups, last = name.split(".")
        node = tree
        for group in groups:
            node = node.setdefault(group, {})
        node[last] = value
    return tree


def _strict(value: Any) -> Any:
    """Nested lists with strings for NaN and infinity, which JSON lacks. Each keeps its sign."""
    if isinstance(value, list):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return ("-" if math.copysign(1, value) < 0 else "") + str(abs(value))
    return value


def _json(value: Any, indent: str = "") -> str:
    """Nested dicts of arrays as JSON text, with one line for each variable."""
    if not isinstance(value, dict):
        return json.dumps(_strict(np.asarray(value).tolist()), allow_nan=False)
    lines = (f"{indent} {json.dumps(key)}: {_json(value[key], indent + ' ')}" for key in value)
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def write_variables(path: FilePath, variables: dict[str, Any]) -> None:
    """Write arrays and strings under dotted names, unless the file could not be read again."""
    suffix, buffer = writable_suffix(path), io.BytesIO()
    if suffix == ".json":
        buffer.write(f"{_json(_nested(variables))}\n".encode())
    elif suffix == ".npz":
        write_npz(buffer, variables)
    else:
        import scipy.io

        scipy.io.savemat(buffer, _nested(variables), long_field_names=True, do_compression=True)
    limit = MAX_TEXT_BYTES if suffix == ".json" else MAX_FILE_BYTES
    if buffer.getbuffer().nbytes > limit:
        advice = "Save less, or use .npz." if suffix == ".json" else "Save less."
        raise InputError(
            f"{path} would be past the limit of {limit // 2**20} MiB for a {suffix} file, so it "
            f"could not be loaded. {advice}"
        )
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())
