"""MATLAB's version 7.3 format: HDF5, with each array transposed."""

import io
import math
from typing import Any

import numpy as np

from ..base.extras import import_extra
from .matlab import NOT_A_MATRIX, densify, matlab_object
from .variables import Unreadable, Variables, check_nesting

_NUMERIC = {"double", "single", "logical", "char", "canonical empty"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_ELSEWHERE = Unreadable("is a link to data elsewhere, which is not followed.")


def _member(group: Any, key: str) -> Any:
    """A group's member, or None if its data is not in this file at this place."""
    if not isinstance(group.get(key, getlink=True), import_extra("h5py", "hdf5").HardLink):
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


def _add_sparse(variables: Variables, name: str, group: Any) -> None:
    shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), _member(group, "jc").size - 1

    def part(key: str) -> np.ndarray:
        # A zero matrix has no "ir" or "data".
        present = key in list(group)
        return _numbers(variables, name, _member(group, key)).ravel() if present else np.zeros(0)

    variables.add_array(name, shape, lambda: densify(shape, part("ir"), part("jc"), part("data")))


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


def _add(variables: Variables, name: str, node: Any) -> None:
    if node is None:
        return variables.add(name, _ELSEWHERE)
    kind = node.attrs.get("MATLAB_class", "cell")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_sparse" in node.attrs:
        return _add_sparse(variables, name, node)
    if kind in _NUMERIC:
        return _add_dense(variables, name, node, kind == "char")
    if kind == "struct" and not hasattr(node, "dtype") and len(node):
        return _add_members(variables, f"{name}.", node)
    plain = kind in ("cell", "struct", "function_handle")
    return variables.add(name, NOT_A_MATRIX if plain else matlab_object(name, kind))


def _add_members(variables: Variables, prefix: str, group: Any) -> None:
    check_nesting(prefix.count("."))
    for key in group:
        if prefix or key not in ("#refs#", "#subsystem#"):
            _add(variables, prefix + key, _member(group, key))


def read_mat73(data: bytes) -> Variables:
    """The variables of a file. This needs h5py."""
    variables = Variables()
    variables.from_matlab = True
    _add_members(variables, "", import_extra("h5py", "hdf5").File(io.BytesIO(data), "r"))
    return variables
