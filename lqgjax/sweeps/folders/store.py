"""The folder of a sweep: a manifest, and one Parquet file for each finished chunk."""

import contextlib
import errno
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ...base.atomic import atomic_write, target_of
from ...base.display import printable
from ...base.errors import InputError
from ..own_columns import joined
from ..versions import library_versions, numerical_changes, python_change
from .chunk_file import (
    FORMAT_VERSION,
    StoredChunk,
    encode_chunk,
    is_header,
    read_chunk,
    refuse_newer,
)

# Parquet readers skip names that start with an underscore or a dot.
_MANIFEST, _LOCK = "_sweep.json", ".lock"
# Sync tools name a copy by adding to either end of the name, or before its suffix.
_NUMBER = re.compile(r"chunk-([0-9]{6,})", re.IGNORECASE)
FUNCTION_DIFFERS = "the function differs, in its code or in a value that it uses"


def chunk_files(folder: Path) -> list[Path]:
    """The files that are named as a chunk or a copy of one, by number and with copies last."""
    paths = (path for path in folder.glob("[!.]*") if _NUMBER.search(path.name) and path.is_file())
    return sorted(paths, key=lambda path: (number_of(path), is_copy(path), path.name))


def number_of(path: Path) -> int:
    """The number in the name of one of the `chunk_files`."""
    return int(_NUMBER.findall(path.name)[0])


def is_copy(path: Path) -> bool:
    """Whether one of the `chunk_files` has a name that a sweep does not give."""
    return path.name != _name(number_of(path))


def _name(number: int) -> str:
    return f"chunk-{number:06d}.parquet"


def rows_of(path: Path, settings: dict[str, Any], columns: Sequence[str] | None) -> pa.Table | None:
    """The rows that `read_chunk` gives, if the file belongs to the sweep with these settings.

    The result is None if the file is gone or damaged, or is a copy of another sweep's chunk. A
    chunk of another sweep that has a regular name is refused. So is any file, if no chunk in the
    folder has these settings.
    """
    chunk = read_chunk(path, columns)
    if chunk is None:
        return None
    if chunk.header["settings"] == settings:
        return chunk.rows
    if all(header["settings"] != settings for header in _chunk_headers(path.parent)):
        raise InputError(
            f"{path} belongs to a sweep with other settings, or {_MANIFEST} is damaged. Run the "
            f"sweep that wrote the chunks again to repair {_MANIFEST}, or move the chunks away."
        )
    if is_copy(path):
        return None
    raise InputError(f"{path} belongs to a sweep with other settings. Move it away.")


def _chunk_headers(folder: Path) -> Iterator[dict[str, Any]]:
    """The header of each sound chunk file in the folder, with those of copies last."""
    for path in sorted(chunk_files(folder), key=is_copy):
        if chunk := read_chunk(path, []):
            yield chunk.header


def read_manifest(folder: Path) -> dict[str, Any]:
    """The format version, settings and library versions of a sweep. Each chunk has them too."""
    path = folder / _MANIFEST
    manifest = _manifest(path) if path.is_file() else next(_chunk_headers(folder), None)
    if manifest is not None:
        return manifest
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a sweep: it has no {_MANIFEST}.")
    raise InputError(
        f"{path} is damaged. Move it away: the chunks hold the settings too, and the same sweep "
        "writes it again."
    )


def _manifest(path: Path) -> dict[str, Any] | None:
    """The manifest in this file, or None if the file is damaged."""
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError:
        return None
    refuse_newer(path, manifest, " If no later release wrote it, it is damaged: move it away.")
    return manifest if is_header(manifest) else None


class Store:
    """A folder that this process alone writes to. `claim` makes one.

    Other readers of Parquet take a folder's columns and their types from its first file. A user's
    function may bring a new column in any chunk, or real numbers where it gave integers. So the
    first file is written again whenever that happens, and the others by `even_out_columns`.

    Attributes:
        header: What each new chunk is written with.
        begun_with: The versions of the libraries that began the sweep.
        schema: In the sweep of a function, the columns of all the chunks that it has so far.
    """

    def __init__(self, folder: Path, header: dict[str, Any], begun_with: dict[str, str]) -> None:
        self.folder, self.header, self.begun_with = folder, header, begun_with
        self.schema: pa.Schema | None = None
        self._is_of_function = "function" in header["settings"]
        # The file and the columns of each chunk, by number. Only a function's sweep fills this.
        self._chunks: dict[int, tuple[Path, pa.Schema]] = {}
        # The chunk files that the sweep has not used so far.
        self._spare = set(chunk_files(folder))
        self._copies: dict[int, list[Path]] = {}
        for path in sorted(filter(is_copy, self._spare)):
            self._copies.setdefault(number_of(path), []).append(path)

    def has(self, number: int, indices: Sequence[int]) -> bool:
        """Whether a chunk is there, whole and with these rows. A copy stands in for a lost file."""
        regular = self.folder / _name(number)
        for path in [regular] if regular.exists() else self._copies.get(number, []):
            rows = rows_of(path, self.header["settings"], None)
            if rows is not None and np.array_equal(rows["index"], indices):
                self._add(number, path, rows.schema)
                return True
        return False

    def read(self, number: int) -> pa.Table:
        """The rows of a chunk of a function's sweep, which `has` found or `write` stored."""
        return self._stored(number).rows

    def write(self, number: int, rows: pa.Table) -> None:
        """Store a chunk: all of it or, if the process dies, none."""
        if self.schema is not None:
            rows = joined([self.schema.empty_table(), rows])
            if rows.schema != self.schema and self._chunks:
                self._widen(min(self._chunks), rows.schema)
        path = self.folder / _name(number)
        with atomic_write(path) as file:
            file.write(encode_chunk(rows, self.header))
        self._add(number, path, rows.schema)

    def remove(self, numbers: Iterable[int]) -> None:
        """Take back chunks that were just written, and have turned out to be wrong."""
        for number in self._chunks.keys() & numbers:
            self._chunks.pop(number)[0].unlink()

    def even_out_columns(self) -> None:
        """Give every chunk of a function's sweep the same columns."""
        for number, (_, schema) in sorted(self._chunks.items()):
            if schema != self.schema:
                self._widen(number, self.schema)

    def note_same_function(self, digest: str) -> None:
        """Record another digest of the function, which was found to give every stored row."""
        _write_manifest(self.folder, read_manifest(self.folder) | {"same_function": digest})

    def _add(self, number: int, path: Path, schema: pa.Schema) -> None:
        """Record that a chunk is in this file, and merge its columns into the sweep's schema."""
        self._spare.discard(path)
        if self._is_of_function:
            if schema != self.schema:
                self.schema = joined(s.empty_table() for s in (self.schema, schema) if s).schema
            # Chunks share one object where they can, since there may be very many.
            self._chunks[number] = path, self.schema if schema == self.schema else schema

    def _stored(self, number: int) -> StoredChunk:
        path = self._chunks[number][0]
        if (chunk := read_chunk(path, None)) is None:
            raise InputError(f"{path} changed during the sweep. Run the sweep again to replace it.")
        return chunk

    def _widen(self, number: int, schema: pa.Schema) -> None:
        """Write a chunk again with more or wider columns. It keeps its values and its header."""
        path, chunk = self._chunks[number][0], self._stored(number)
        with atomic_write(path) as file:
            file.write(encode_chunk(joined([schema.empty_table(), chunk.rows]), chunk.header))
        self._chunks[number] = path, schema

    def forget_if_empty(self) -> None:
        """Remove the manifest if no rows are stored, to free the folder for a mended function."""
        if not chunk_files(self.folder):
            (self.folder / _MANIFEST).unlink(missing_ok=True)

    def warn_of_copies(self) -> None:
        """Name the files that the finished sweep has no use for. They are the user's to remove."""
        if names := sorted(path.name for path in self._spare):
            more = f" and so on for {len(names)} files" if len(names) > 5 else ""
            warnings.warn(
                f"{self.folder} has spare copies of chunks: {', '.join(names[:5])}{more}. lqgjax "
                "counts each row once, but move them away before another program reads the folder.",
                stacklevel=3,
            )


@contextlib.contextmanager
def claim(
    folder: Path,
    settings: dict[str, Any],
    files: dict[str, str],
    may_be_same_function: Callable[[dict[str, Any]], bool] | None = None,
) -> Iterator[Store]:
    """Lock a folder that is new, empty, or holds a sweep with these very settings and files.

    If the digest of a function differs, ``may_be_same_function`` is asked with the manifest. The
    folder then keeps its own digest, by which its chunks are known.
    """
    _require_usable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "settings": settings}
    header["versions"] = library_versions()
    with (folder / _LOCK).open("a") as lock:
        _lock(lock, folder)
        path = folder / _MANIFEST
        manifest = _manifest(path) if path.is_file() else None
        stored = _stored_header(folder, manifest) or header
        digest = stored["settings"].get("function")
        digest_differs = digest is not None and digest != settings.get("function")
        if digest_differs and may_be_same_function and may_be_same_function(stored):
            header["settings"] = settings | {"function": digest}
        _require_same(folder, stored, header, files)
        _remove_unfinished(folder)
        if stored is not manifest:
            _write_manifest(folder, stored | {"files": files})
        yield Store(folder, header, stored["versions"])


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with atomic_write(folder / _MANIFEST) as file:
        file.write(json.dumps(manifest, indent=1).encode() + b"\n")


def _require_usable(folder: Path) -> None:
    """Refuse a path that is a file, or a folder that has visible files and no sweep."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"A sweep writes a folder, but {folder} is a file.")
    names = [path.name for path in folder.iterdir()] if folder.exists() else []
    if _MANIFEST in names or all(name[0] == "." for name in names):
        return
    if not any(_chunk_headers(folder)):
        raise InputError(f"{folder} has other files and no sweep. Give a new or an empty folder.")


def _stored_header(folder: Path, manifest: dict[str, Any] | None) -> dict[str, Any] | None:
    """The header of the sweep that the folder holds, or None for a new folder.

    This is the manifest, unless that is lost or the chunks all have other settings. Then it is the
    header of the first sound chunk.
    """
    first = None
    for header in _chunk_headers(folder):
        if manifest is not None and header["settings"] == manifest["settings"]:
            return manifest
        first = first or header
    if first is None and (folder / _MANIFEST).exists():
        return read_manifest(folder)
    return first


def _remove_unfinished(folder: Path) -> None:
    """Delete the temporary files of chunks and manifests that a stopped sweep left half written."""
    for path in folder.iterdir():
        target = target_of(path.name) or ""
        is_chunk = _NUMBER.match(target) and not is_copy(Path(target))
        if (is_chunk or target == _MANIFEST) and path.is_file() and not path.is_symlink():
            path.unlink()


def _require_same(
    folder: Path, stored: dict[str, Any], header: dict[str, Any], files: dict[str, str]
) -> None:
    """Refuse a stored sweep with other settings, and warn of one begun with other versions."""
    old, new = stored["settings"], header["settings"]

    def shown(settings: dict[str, Any], name: str) -> str:
        return repr(settings[name]) if name in settings else "not given"

    python = python_change(header["versions"], stored["versions"])
    # These settings are hashes, whose values would tell the user nothing.
    wording = {
        "sha256": _changed_plants(stored.get("files", files), files),
        "function": f"{python}, so the function cannot be compared" if python else FUNCTION_DIFFERS,
        "parameters": "the parameters differ",
    }
    # A setting that only one side has is named only if it is one of these, which are left out of
    # the settings at their defaults. Any other follows from a different method or source.
    optional = "dt", "feedthrough", "parameters", "whitened", "optimizer"
    changes = [
        wording.get(name) or f"{name} is {shown(old, name)} there and {shown(new, name)} here"
        for name in new | old
        if old.get(name) != new.get(name) and (name in optional or name in old.keys() & new)
    ]
    if old != new:
        raise InputError(
            f"{folder} holds a sweep with other settings: {'; '.join(changes) or old}. Use the "
            "same settings to resume it, or give another folder."
        )
    if versions := numerical_changes(header["versions"], stored["versions"]):
        warnings.warn(
            f"{folder} was begun with other versions, so new rows may differ: {versions}.",
            stacklevel=5,
        )


def _changed_plants(old: dict[str, str], new: dict[str, str]) -> str:
    """In words, the first few files that are new, gone or changed, from their fingerprints."""
    changes = [
        f"{name} {'is new' if name not in old else 'is gone' if name not in new else 'has changed'}"
        for name in sorted(old | new)
        if old.get(name) != new.get(name)
    ]
    more = f" and so on for {len(changes)} files" if len(changes) > 5 else ""
    return printable(", ".join(changes[:5])) + more or "the plants differ"


def _lock(file: IO[str], folder: Path) -> None:
    """Lock the file, or raise if another sweep has. Where locks do not work, only warn.

    The system releases this lock when the process ends, so a kill leaves none behind.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(f"Another sweep is writing to {folder}. Wait for it to end.") from None
        warnings.warn(f"{folder} cannot be locked, so run one sweep at a time in it.", stacklevel=5)
