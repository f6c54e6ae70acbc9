"""Plants that have names as the source of a sweep: a folder's files, or the models of one file."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from ..base import checks
from ..base.display import printable
from ..base.errors import InputError
from ..systems.plant import Plant
from .sources import Chunk, Marks, Sizes, Source, fingerprint, marks_of, sizes_of, with_own_periods

Reader = Callable[[Path], Plant]

_SUFFIXES = (".json", ".mat", ".npz", ".toml")
_YAML_SUFFIXES = (".yaml", ".yml")


class _Reading(NamedTuple):
    """A file's plant, with the reader's warnings as the remarks.

    If the file could not be read, the plant is None and the remarks are the error.
    """

    plant: Plant | None
    remarks: str | None
    marks: Marks = Marks(None, None)

    @property
    def fingerprint(self) -> str:
        return "unreadable" if self.plant is None else fingerprint(self.plant)


def folder_source(folder: Path, reader: Reader, progress: bool, with_yaml: bool) -> Source:
    """The plant files of one folder, numbered in the order of their names.

    Each file is read once for its size and again with its chunk, so no more than a chunk is held.
    """
    paths = _plant_files(folder, _SUFFIXES + _YAML_SUFFIXES if with_yaml else _SUFFIXES)
    yaml = [path for path in paths if path.suffix.lower() in _YAML_SUFFIXES]
    # Before lqgjax read YAML, a file of settings could lie among the plants. It still gets no row,
    # so that the plants keep their indices.
    skipped = {
        path for path in yaml if len(yaml) < len(paths) and _read(reader, path).plant is None
    }
    if skipped:
        warnings.warn(
            f"{len(skipped)} of the YAML files hold no plant that can be read, and are skipped. "
            f"The first is {printable(min(skipped).name)}: {_read(reader, min(skipped)).remarks}",
            stacklevel=4,
        )
    names = [path.name for path in paths if path not in skipped]
    return _source(names, lambda name: _read(reader, folder / name), folder, progress)


def named_source(plants: Mapping[str, Plant]) -> Source:
    """Plants of any sizes, numbered in the order in which they are given."""
    if not plants or not all(isinstance(name, str) for name in plants):
        raise InputError("A dict of plants must have some, each under a name that is a string.")
    for name, plant in plants.items():
        checks.single(f"The plant {name!r}", plant, Plant)
    return _source(list(plants), lambda name: _reading(plants[name], None), Path(), False)


def _source(
    names: list[str], read: Callable[[str], _Reading], folder: Path, progress: bool
) -> Source:
    """The source of the plants that ``read`` gives for these names, grouped by their sizes.

    All are read now for their sizes and fingerprints. A plant whose fingerprint has changed when
    its chunk reads it again is refused.
    """
    fingerprints, remarked = {}, []
    groups: dict[Sizes, list[int]] = {}
    bar = tqdm(names, "Reading", unit=" files", delay=2, disable=not progress)
    for index, name in enumerate(bar):
        plant, remarks, _ = reading = read(name)
        fingerprints[name] = reading.fingerprint
        # A discrete plant's sizes end in a 1, so that it shares no chunk with a continuous plant.
        sizes = () if plant is None else sizes_of(plant) + (() if plant.dt is None else (1,))
        groups.setdefault(sizes, []).append(index)
        if plant is not None and remarks:
            remarked.append(f"{printable(name)}: {remarks}")
    if remarked:
        warnings.warn(
            f"{len(remarked)} of the {len(fingerprints)} files were read with remarks, which the "
            f"column 'remarks' holds. The first is {remarked[0]}",
            stacklevel=5,
        )

    def chunk(indices: Sequence[int]) -> Chunk:
        chunk_names = [names[index] for index in indices]
        readings = list(map(read, chunk_names))
        for name, reading in zip(chunk_names, readings, strict=True):
            if reading.fingerprint != fingerprints[name]:
                raise InputError(
                    f"{printable(folder / name)} changed during the sweep. Restore it and run "
                    "again to resume, or sweep into a new folder."
                )
        # Mapping over None, which unreadable files have, gives None.
        plants = jax.tree.map(lambda *M: np.stack(M), *(reading.plant for reading in readings))
        remarks, marks = [r.remarks for r in readings], [r.marks for r in readings]
        return Chunk(indices, plants, list(map(_as_utf8, chunk_names)), remarks, marks)

    digest = hashlib.sha256(json.dumps(fingerprints).encode()).hexdigest()
    settings = {"source": "files", "count": len(fingerprints), "sha256": digest}
    return Source(settings, dict(sorted(groups.items())), fingerprints, chunk)


def _read(reader: Reader, path: Path) -> _Reading:
    """Read one file, and turn the reader's warnings or its error into remarks."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            plant = reader(path)
        if not isinstance(plant, Plant) or plant.A.ndim > 2:
            raise InputError("The file must hold one plant. Sweep an array of them on its own.")
    except Exception as error:  # Whatever is wrong with one file, the others must run.
        return _Reading(None, _remark(str(error) or type(error).__name__, path))
    remarks = " ".join(_remark(str(warning.message), path) for warning in caught or ())
    return _reading(plant, remarks or None)


def _reading(plant: Plant, remarks: str | None) -> _Reading:
    """The reading of a plant, which is put in NumPy arrays and in the form that stacks."""
    return _Reading(jax.device_get(with_own_periods(plant)), remarks, marks_of(plant)(0))


def _plant_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    if not folder.is_dir():
        raise InputError(
            f"A sweep needs a folder or a file of plants, but {folder} does not exist."
        )
    # A broken link counts, so that its row tells of it.
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in suffixes
        and not path.name.startswith(".")
        and (path.is_file() or not path.exists())
    ]
    if not paths:
        raise InputError(f"{folder} has no plant files ({', '.join(suffixes)}).")
    return sorted(paths, key=lambda path: path.name)


def _remark(text: str, path: Path) -> str:
    """A reader's message, without the file's path as a prefix and without its folder elsewhere.

    The row has the file's name already, and must not depend on where the folder is.
    """
    shown = printable(path)
    return _as_utf8(text.removeprefix(f"{shown}: ").replace(shown, printable(path.name)))


def _as_utf8(text: str) -> str:
    """The text with escapes for whatever is not UTF-8.

    Parquet holds UTF-8, which a file name need not be.
    """
    return text.encode(errors="backslashreplace").decode()
