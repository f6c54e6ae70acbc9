"""The folder of a sweep: a manifest, and one Parquet file for each finished chunk."""

import contextlib
import errno
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..base.atomic import atomic_write
from ..base.errors import InputError
from .versions import library_versions, numerical_changes

FORMAT_VERSION = 1
# Parquet readers skip names that start with an underscore or a dot.
_MANIFEST, _LOCK, _UNFINISHED = "_sweep.json", ".lock", ".tmp"


def read_manifest(folder: Path) -> dict[str, Any]:
    """The format version, settings and library versions of a sweep."""
    path = folder / _MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a sweep: it has no {_MANIFEST}.")
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
        if version <= FORMAT_VERSION:
            int(manifest["settings"]["count"]), dict(manifest["versions"])
            return manifest
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from None
    raise InputError(
        f"{folder} has format version {version}, and this lqgjax reads up to {FORMAT_VERSION}. "
        "Upgrade lqgjax."
    )


def chunk_files(folder: Path) -> list[Path]:
    """The files of the finished chunks, in the order of their numbers."""
    return sorted(folder.glob("chunk-*.parquet"), key=lambda path: (len(path.name), path.name))


def open_chunk(path: Path, settings: dict[str, Any]) -> pq.ParquetFile | None:
    """A chunk's file, or None if it is missing or cut short. One of another sweep is refused."""
    try:
        file = pq.ParquetFile(path, page_checksum_verification=True)
    except (OSError, pa.ArrowInvalid):
        return None
    header = json.loads((file.schema_arrow.metadata or {}).get(b"lqgjax", "{}"))
    if header.get("settings") != settings:
        file.close()
        raise InputError(f"{path} belongs to a sweep with other settings. Move it away.")
    return file


class Store:
    """A folder that this process alone writes to. `claim` makes one."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder = folder
        self.header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "settings": settings,
            "versions": library_versions(),
        }

    def has(self, number: int) -> bool:
        """Whether a chunk is there and can be read to its end."""
        file = open_chunk(self._path(number), self.header["settings"])
        if file is None:
            return False
        with file:
            try:
                file.read(use_threads=False)
            except (OSError, pa.ArrowInvalid):
                return False
        return True

    def write(self, number: int, rows: pa.Table) -> None:
        """Store a chunk: all of it or, if the process dies, none."""
        rows = rows.replace_schema_metadata({"lqgjax": json.dumps(self.header)})
        with atomic_write(self._path(number)) as file:
            pq.write_table(
                rows, file, compression="zstd", use_dictionary=["message"], write_page_checksum=True
            )

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:06d}.parquet"


@contextlib.contextmanager
def claim(folder: Path, settings: dict[str, Any], files: dict[str, str]) -> Iterator[Store]:
    """Lock a folder that is new, empty, or holds a sweep with these very settings and files."""
    _require_usable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    store = Store(folder, settings)
    with (folder / _LOCK).open("a") as lock:
        _lock(lock, folder)
        if (folder / _MANIFEST).exists():
            _require_same(folder, store.header, files)
        else:
            with atomic_write(folder / _MANIFEST) as file:
                file.write(json.dumps(store.header | {"files": files}, indent=1).encode() + b"\n")
        for leftover in folder.glob(f".*{_UNFINISHED}"):
            leftover.unlink()
        yield store


def _require_usable(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"A sweep writes a folder, but {folder} is a file.")
    names = [path.name for path in folder.iterdir()] if folder.exists() else []
    if _MANIFEST not in names and any(name[0] != "." for name in names):
        raise InputError(f"{folder} has other files and no sweep. Give a new or an empty folder.")


def _require_same(folder: Path, header: dict[str, Any], files: dict[str, str]) -> None:
    stored = read_manifest(folder)
    old, new = stored["settings"], header["settings"]
    changes = [
        f"{name} is {old[name]!r} there and {new[name]!r} here"
        if name != "sha256"
        else _changed_plants(stored.get("files", {}), files)
        for name in new
        if name in old and old[name] != new[name]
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
    changes = [
        f"{name} {'is new' if name not in old else 'is gone' if name not in new else 'has changed'}"
        for name in sorted(old | new)
        if old.get(name) != new.get(name)
    ]
    more = f" and so on for {len(changes)} files" if len(changes) > 5 else ""
    return ", ".join(changes[:5]) + more or "the plants differ"


def _lock(file: IO[str], folder: Path) -> None:
    """The system releases this lock when the process ends, so a kill leaves none behind."""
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
