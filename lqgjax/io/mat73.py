"""MATLAB's version 7.3 format: HDF5, with each array transposed."""

import functools
import io
import math
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from .matlab import NOT_A_MATRIX, add_models, by_mat_io, matlab_object
from .variables import Packed, Unreadable, Variables, check_nesting

_NUMERIC = {"double", "single", "logical", "char", "canonical empty"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_PROJECT = "LinearAnalysisToolProject"
_ELSEWHERE = Unreadable("is a link to data elsewhere, which is not followed.")


def _member(group: Any, key: str) -> Any:
    """A group's member, or None if its data is not in this file at this place."""
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        return None
    node = group[key]
    return None if hasattr(node, "dtype") and (node.external or node.is_virtual) else node


def _numbers(variables: Variables, name: str, dataset: Any) -> np.ndarray:
    if dataset.dtype.kind not in "biuf" and dataset.dtype.names != ("real", "imag"):
        raise ValueError("it does not hold numbers")
    # HDF5 unpacks whole chunks, which may be far larger than the array.
    entries = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    variables.reserve(name, entries * dataset.dtype.itemsize)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _densify(shape: tuple, rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    matrix = scipy.sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format(full_check=True)
    return matrix.toarray()


def _check_all(variables: Variables, name: str, node: Any) -> None:
    """Count all the data under a node, which must be in this file."""
    check_nesting(name.count(".") // 2)
    if node is None:
        raise ValueError("it links to data elsewhere")
    if hasattr(node, "dtype"):
        entries = max(math.prod(node.shape), math.prod(node.chunks or ()))
        return variables.reserve(name.partition(".")[0], entries * node.dtype.itemsize)
    for key in node:
        _check_all(variables, f"{name}.{key}", _member(node, key))
    return None


def _with_objects(variables: Variables, file: Any, data: bytes, name: str) -> Any:
    """A variable, or a field of one, by mat-io."""
    top, *fields = name.split(".")
    for key in {top, "#refs#", "#subsystem#"} & set(file):
        _check_all(variables, top, _member(file, key))
    return functools.reduce(lambda value, field: value[0, 0][field], fields, by_mat_io(data, top))


def _add_sparse(variables: Variables, name: str, group: Any) -> None:
    shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), _member(group, "jc").size - 1

    def part(key: str) -> np.ndarray:
        # A zero matrix has no "ir" or "data".
        present = key in list(group)
        return _numbers(variables, name, _member(group, key)).ravel() if present else np.zeros(0)

    variables.add_array(name, shape, lambda: _densify(shape, part("ir"), part("jc"), part("data")))


def _add_dense(variables: Variables, name: str, dataset: Any, is_text: bool) -> None:
    def read() -> np.ndarray | str:
        array = _numbers(variables, name, dataset).T
        return array.astype("<u2").tobytes().decode("utf-16-le", "replace") if is_text else array

    if dataset.attrs.get("MATLAB_empty"):
        # The dataset holds the shape.
        shape = tuple(map(int, _numbers(variables, name, dataset).ravel()[:32]))
        shape = shape if 0 in shape else (0, 0)
        variables.add_array(name, shape, lambda: "" if is_text else np.zeros(shape), is_text)
    else:
        variables.add_array(name, dataset.shape[::-1], read, is_text)


def _add(variables: Variables, name: str, node: Any, read: Callable[[str], Any]) -> None:
    if node is None:
        return variables.add(name, _ELSEWHERE)
    kind = node.attrs.get("MATLAB_class", "cell")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_sparse" in node.attrs:
        return _add_sparse(variables, name, node)
    if kind in _NUMERIC:
        return _add_dense(variables, name, node, kind == "char")
    if name == _PROJECT:
        unpack = functools.partial(_add_project, variables, read)
        return variables.add(name, Packed(NOT_A_MATRIX.reason, unpack=unpack))
    if kind == "struct" and not hasattr(node, "dtype") and len(node):
        return _add_members(variables, f"{name}.", node, read)
    plain = kind in ("cell", "struct", "function_handle")
    whole = functools.cache(lambda: read(name))
    if kind == "cell" and "." not in name:
        return variables.add(name, Unreadable(NOT_A_MATRIX.reason, read=whole))
    return variables.add(name, NOT_A_MATRIX if plain else matlab_object(name, kind, whole))


def _add_project(variables: Variables, read: Callable[[str], Any]) -> None:
    add_models(variables, _PROJECT, read(_PROJECT))


def _add_members(variables: Variables, prefix: str, group: Any, read: Callable[[str], Any]) -> None:
    check_nesting(prefix.count("."))
    for key in group:
        if prefix or key not in ("#refs#", "#subsystem#"):
            _add(variables, prefix + key, _member(group, key), read)


def read_mat73(data: bytes) -> Variables:
    """The variables of a file."""
    variables = Variables()
    variables.from_matlab = True
    file = h5py.File(io.BytesIO(data), "r")
    _add_members(variables, "", file, functools.partial(_with_objects, variables, file, data))
    return variables
