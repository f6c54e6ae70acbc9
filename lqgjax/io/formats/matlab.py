"""What the readers of MATLAB's formats share: the objects, which mat-io decodes."""

import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.display import printable
from .variables import Object, Stored, Struct, decoded, inside

MODEL_CLASSES = {"ss", "tf", "zpk", "pid", "pidstd", "idss"}
MODEL_CLASSES |= {"genss", "uss", "idtf", "idpoly", "idproc", "idgrey", "sparss"}


class Place(NamedTuple):
    """Where a value is: its name, and a way to get it from mat-io, which reads a whole variable."""

    name: str
    read: Callable[[], Any]

    def entry(self, index: int) -> "Place":
        """The place of an entry of this array, counted from 0 by columns."""

        def read() -> Any:
            array = self.read()
            return array[np.unravel_index(index, array.shape, order="F")]

        return Place(inside(self.name, index), read)

    def field(self, key: str) -> "Place":
        """The place of a field of this struct."""

        def read() -> Any:
            found = self.read()
            return (found.flat[0] if isinstance(found, np.ndarray) else found)[key]

        return Place(inside(self.name, key), read)


def matlab_object(place: Place, class_name: str, contents: Any = None) -> Object | Stored:
    """The value of an object. A string array is text, and an old object has a struct's contents."""
    if class_name == "string":
        return Stored((), decoded(place.name, lambda: texts_in(place.read())), is_text=True)
    class_name = printable(f"{class_name:.60}")
    fields = decoded(place.name, contents.fields) if isinstance(contents, Struct) else None
    return Object(f"is a MATLAB {class_name} object, not a matrix.", class_name, place.read, fields)


def matlab_struct(fields: Callable[[], Iterable[tuple[str, Any]]]) -> Struct:
    """A struct. One that is a Name and a model, as in a Model Linearizer project, is that model."""

    def named() -> list[tuple[str, Any]]:
        found = list(fields())
        match found:
            case [("Name", Stored(is_text=True) as name), ("Value", Object() as value)]:
                return [("".join(name.read()), value)]
        return found

    return Struct(fields=named)


def texts_in(value: Any) -> list[str]:
    """The strings of a string array, a cell array of texts or one text, as mat-io has them."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "OTU":
        return []
    entries = value.ravel().tolist()
    return [text if isinstance(text, str) else "".join(texts_in(text)) for text in entries]


def by_mat_io(data: bytes, name: str) -> Any:
    """One variable of a file whose sizes have been checked. mat-io takes only a path."""
    import pandas

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        # Importing mat-io changes this option for the whole program.
        with pandas.option_context("future.infer_string", pandas.get_option("future.infer_string")):
            import matio
        path = Path(folder, "model.mat")
        path.write_bytes(data)
        return matio.load_from_mat(str(path), variable_names=[name])[name]
