"""A folder of plant files as the source of a sweep."""

import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from ..base.errors import InputError
from ..systems.plant import Plant
from .sources import Chunk, Sizes, Source, fingerprint, sizes_of, with_own_periods

Reader = Callable[[Path], Plant]

_SUFFIXES = (".json", ".mat", ".npz", ".toml")


class _Reading(NamedTuple):
    """A file's plant with the reader's warnings, or else None with its error."""

    plant: Plant | None
    remarks: str | None

    @property
    def fingerprint(self) -> str:
        return "unreadable" if self.plant is None else fingerprint(self.plant)


def folder_source(folder: Path, reader: Reader, progress: bool) -> Source:
    """The plant files of one folder, numbered in the order of their names.

    Each file is read once for its size and again with its chunk, so no more than a chunk is held.
    """
    paths, files, remarked = _plant_files(folder), {}, []
    groups: dict[Sizes, list[int]] = {}
    bar = tqdm(paths, "Reading", unit=" files", delay=2, disable=not progress)
    for index, path in enumerate(bar):
        plant, remarks = reading = _read(reader, path)
        files[path.name] = reading.fingerprint
        sizes = () if plant is None else sizes_of(plant) + (1,) * (plant.dt is not None)
        groups.setdefault(sizes, []).append(index)
        if plant is not None and remarks:
            remarked.append(f"{path.name}: {remarks}")
    if remarked:
        warnings.warn(
            f"{len(remarked)} of the {len(files)} files were read with remarks, which the column "
            f"'remarks' holds. The first is {remarked[0]}",
            stacklevel=4,
        )

    def chunk(indices: Sequence[int]) -> Chunk:
        chosen = [paths[index] for index in indices]
        readings = [_read(reader, path) for path in chosen]
        for path, reading in zip(chosen, readings, strict=True):
            if reading.fingerprint != files[path.name]:
                raise InputError(
                    f"{path} changed during the sweep. Restore it and run again to resume, or "
                    "sweep into a new folder."
                )
        # Mapping over None, which unreadable files have, gives None.
        plants = jax.tree.map(lambda *M: np.stack(M), *(reading.plant for reading in readings))
        names = [_printable(path.name) for path in chosen]
        return Chunk(indices, plants, names, [reading.remarks for reading in readings])

    digest = hashlib.sha256(json.dumps(files).encode()).hexdigest()
    settings = {"source": "files", "count": len(files), "sha256": digest}
    return Source(settings, dict(sorted(groups.items())), files, chunk)


def _read(reader: Reader, path: Path) -> _Reading:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            plant = reader(path)
        if not isinstance(plant, Plant) or plant.A.ndim > 2:
            raise InputError("The file must hold one plant. Pass a batch as a Plant.")
    except Exception as error:  # Whatever is wrong with one file, the others must run.
        return _Reading(None, _remark(str(error) or type(error).__name__, path))
    remarks = " ".join(_remark(str(warning.message), path) for warning in caught or ())
    return _Reading(jax.device_get(with_own_periods(plant)), remarks or None)


def _plant_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        fault = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"A sweep needs a folder of plant files, but {folder} {fault}.")
    # A broken link counts, so that its row tells of it.
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in _SUFFIXES
        and not path.name.startswith(".")
        and (path.is_file() or not path.exists())
    ]
    if not paths:
        raise InputError(f"{folder} has no plant files ({', '.join(_SUFFIXES)}).")
    return sorted(paths, key=lambda path: path.name)


def _remark(text: str, path: Path) -> str:
    """The row has the file's name already, and must not depend on where the folder is."""
    return _printable(text.removeprefix(f"{path}: ").replace(str(path), path.name))


def _printable(text: str) -> str:
    """Parquet holds UTF-8, which a file name need not be."""
    return text.encode(errors="backslashreplace").decode()
