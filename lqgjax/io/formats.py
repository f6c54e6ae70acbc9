"""Which reader or writer a file needs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ..base.errors import InputError
from .text import read_text
from .variables import MAX_FILE_BYTES, Variables

FilePath = str | os.PathLike


def writable_suffix(path: FilePath) -> str:
    """The format to write, from the file's name."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".npz", ".mat"):
        raise InputError(f"{path}: the name of a saved file must end in .json, .npz or .mat.")
    return suffix


@contextlib.contextmanager
def open_variables(path: FilePath) -> Iterator[Variables]:
    """A file's variables. An `InputError` raised in the block gains the file's name."""
    try:
        yield read_text(Path(path).read_bytes()[:MAX_FILE_BYTES], Path(path).suffix.lower())
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
