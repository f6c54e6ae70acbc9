"""What the readers of MATLAB's formats share: its objects, which mat-io decodes."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .variables import Unreadable, Variables, check_nesting

NOT_A_MATRIX = Unreadable("is a cell array, a struct or a function, not a matrix.")
MODEL_CLASSES = {"ss", "tf", "zpk", "pid", "pidstd", "idss"}
MODEL_CLASSES |= {"genss", "uss", "idtf", "idpoly", "idproc", "idgrey", "sparss"}


def export_line(name: str) -> str:
    """The way past a model that cannot be read."""
    return (
        f"Export it in MATLAB with: [A,B,C,D,Ts] = ssdata({name}); "
        "save('model.mat','A','B','C','D','Ts')"
    )


def matlab_object(name: str, class_name: str, read: Callable[[], Any] | None) -> Unreadable:
    """The entry of an object. If it is a model, ``read`` gives it as mat-io has it."""
    if class_name not in MODEL_CLASSES:
        return Unreadable(f"is a {class_name:.60} object, not a matrix.")
    return Unreadable(f"is a MATLAB {class_name} object, not a matrix.", class_name, read)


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


def _models_in(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    check_nesting(depth // 2)
    if getattr(value, "classname", None) in MODEL_CLASSES:
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.hasobject:
        fields = value.dtype.names
        for index, entry in enumerate(value.ravel("F"), 1):
            place = name if fields and value.size == 1 else f"{name}({index})"
            if fields == ("Name", "Value"):  # A variable of a Model Linearizer project.
                yield from _models_in(f"{name}.{''.join(entry['Name'])}", entry["Value"], depth + 1)
            elif fields:
                for field in fields:
                    yield from _models_in(f"{place}.{field}", entry[field], depth + 1)
            else:
                yield from _models_in(place, entry, depth + 1)


def add_models(variables: Variables, name: str, value: Any) -> None:
    """Add the models inside a variable that mat-io has read."""
    for place, model in _models_in(name, value):
        variables.pop(place, None)
        variables.add(place, matlab_object(place, model.classname, lambda model=model: model))  # type: ignore[misc]
