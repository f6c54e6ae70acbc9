"""MATLAB's version 7.3 format: HDF5, with each array transposed."""

import functools
import io
import math
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from ...base.errors import InputError
from ..limits import MAX_ARRAY_VARIABLES
from .matlab import Place, by_mat_io, matlab_object, matlab_struct
from .variables import Stored, Struct, Unreadable, Variables, cells, check_nesting, inside

_NUMERIC = {"double", "single", "logical", "char", "canonical empty"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# MATLAB's own groups, which hold what cells and objects refer to, and are no variables.
_OF_OBJECTS = ("#refs#", "#subsystem#")
_ELSEWHERE = Unreadable("is a link to data elsewhere, which is not followed.")


def _member(group: Any, key: str) -> Any:
    """A group's member, or None if its data is not in this file at this place."""
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        return None
    return _local(group[key])


def _local(node: Any) -> Any:
    """The node, or None if it is a dataset whose data is stored elsewhere."""
    return None if hasattr(node, "dtype") and (node.external or node.is_virtual) else node


def _reserve(variables: Variables, name: str, dataset: Any) -> None:
    # HDF5 unpacks whole chunks, which may be far larger than the array.
    entries = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    variables.reserve(name, entries * dataset.dtype.itemsize)


def _numbers(variables: Variables, name: str, dataset: Any) -> np.ndarray:
    if dataset.dtype.kind not in "biuf" and dataset.dtype.names != ("real", "imag"):
        raise ValueError("it does not hold numbers")
    _reserve(variables, name, dataset)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _densify(shape: tuple, rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A dense matrix from compressed sparse columns, whose indices are checked first."""
    matrix = scipy.sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format(full_check=True)
    return matrix.toarray()


def _check_all(variables: Variables, name: str, node: Any) -> None:
    """Count all the data under a node, which must be in this file."""
    check_nesting(name.count(".") // 2)
    if node is None:
        raise ValueError("it links to data elsewhere")
    if hasattr(node, "dtype"):
        return _reserve(variables, name.partition(".")[0], node)
    for key in node:
        _check_all(variables, f"{name}.{key}", _member(node, key))
    return None


def _sparse(variables: Variables, name: str, group: Any) -> Stored:
    shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), _member(group, "jc").size - 1

    def part(key: str) -> np.ndarray:
        # A zero matrix has no "ir" or "data".
        present = key in list(group)
        return _numbers(variables, name, _member(group, key)).ravel() if present else np.zeros(0)

    return variables.stored(name, shape, lambda: _densify(shape, *map(part, ("ir", "jc", "data"))))


def _dense(variables: Variables, name: str, dataset: Any, is_text: bool) -> Stored:
    def read() -> Any:
        array = _numbers(variables, name, dataset).T
        if not is_text:
            return array
        rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array]
        return rows if len(rows) > 1 else "".join(rows)

    if not dataset.attrs.get("MATLAB_empty"):
        return variables.stored(name, dataset.shape[::-1], read, is_text)
    # The dataset holds the shape.
    shape = tuple(map(int, _numbers(variables, name, dataset).ravel()[:32]))
    shape = shape if 0 in shape else (0, 0)
    return variables.stored(name, shape, lambda: "" if is_text else np.zeros(shape), is_text)


def _referred(variables: Variables, name: str, dataset: Any) -> list:
    """The nodes that an array of references stands for, by MATLAB's columns."""
    _reserve(variables, name, dataset)
    return [_local(dataset.file[reference]) for reference in dataset[()].ravel()]


def _value(variables: Variables, place: Place, node: Any) -> Any:
    """The value of a variable, a field or a cell from its HDF5 node, with no array unpacked."""
    if node is None:
        return _ELSEWHERE
    name, kind = place.name, node.attrs.get("MATLAB_class", "cell")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(variables, name, node)
    if kind in _NUMERIC or (kind in ("cell", "struct") and node.attrs.get("MATLAB_empty")):
        return _dense(variables, name, node, kind == "char")
    if kind == "struct" and not hasattr(node, "dtype"):
        return _structs(variables, place, node)
    if kind not in ("cell", "struct"):
        # An object of before 2010 is a group, as a struct is. A newer one is a dataset.
        is_old = not hasattr(node, "dtype") and kind != "function_handle"
        contents = Struct(fields=lambda: _structs(variables, place, node).fields())
        return matlab_object(place, kind, contents if is_old else None)

    def entries() -> list:
        nodes = enumerate(_referred(variables, name, node))
        return [_value(variables, place.entry(index), entry) for index, entry in nodes]

    return cells(name, getattr(node, "shape", ())[::-1], entries)


def _structs(variables: Variables, place: Place, group: Any) -> Any:
    """One struct, or an array of them, in which each field is an array of references."""

    def fields(place: Place, nodes: Any) -> list[tuple[str, Any]]:
        pairs = zip(group, nodes, strict=True)
        return [(key, _value(variables, place.field(key), node)) for key, node in pairs]

    first: Any = _member(group, next(iter(group))) if len(group) else None
    if "MATLAB_class" in getattr(first, "attrs", ()) or not hasattr(first, "dtype"):
        return matlab_struct(lambda: fields(place, (_member(group, key) for key in group)))

    def entries() -> list:
        columns = [_member(group, key) for key in group]
        if (count := sum(column.size for column in columns)) > MAX_ARRAY_VARIABLES:
            raise InputError(f"Its {count} fields are past the limit of {MAX_ARRAY_VARIABLES}.")
        rows = zip(*(_referred(variables, place.name, column) for column in columns), strict=True)
        return [
            matlab_struct(functools.partial(fields, place.entry(index), row))
            for index, row in enumerate(rows)
        ]

    return cells(place.name, first.shape[::-1], entries)


def read_mat73(data: bytes) -> Variables:
    """The variables of a file. Nothing is unpacked yet."""
    variables, file = Variables(from_matlab=True), h5py.File(io.BytesIO(data), "r")
    check = functools.cache(lambda key: _check_all(variables, key, _member(file, key)))

    @functools.cache
    def with_objects(key: str) -> Any:
        for part in {key, *_OF_OBJECTS} & set(file):
            check(part)
        return by_mat_io(data, key)

    for key in file:
        if key not in _OF_OBJECTS:
            place = Place(inside("", key), functools.partial(with_objects, key))
            variables.add(place.name, _value(variables, place, _member(file, key)))
    return variables
