"""NumPy's ``.npz`` archives. Nothing is unpickled."""

import io
import zipfile

import numpy as np
from numpy.lib import format as npy

from .variables import Unreadable, Variables, inside

# So much of each member is read to find its shape and dtype.
_MAX_HEADER_BYTES = 2**14
_PICKLED = Unreadable(
    "holds pickled Python objects, which are never loaded. Save it as a plain array of numbers "
    "(a sparse matrix needs .toarray(), and None should be left out)."
)


def _add(variables: Variables, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """Add one member of the archive as a variable. Only its header is read now."""
    name = inside("", member.filename.removesuffix(".npy").replace("/", "."))
    # The zip module bounds its output for no other method.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return variables.add(name, Unreadable("is not compressed as numpy.savez compresses."))
    with archive.open(member) as file:
        start = io.BytesIO(file.read(_MAX_HEADER_BYTES))
    is_version_1 = npy.read_magic(start) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(
        start
    )
    if dtype.hasobject:
        return variables.add(name, _PICKLED)
    if dtype.kind not in "biufcSU":
        return variables.add(name, Unreadable(f"holds {dtype.name}, not numbers."))

    def read() -> object:
        # `Variables.stored` counts 8 bytes for each entry, and these may be wider.
        variables.reserve(name, max(dtype.itemsize - 8, 0) * int(np.prod(shape)))
        with archive.open(member) as file:
            array = npy.read_array(file, allow_pickle=False)
            if file.read(1):  # Only at its end is the checksum compared.
                raise ValueError("it is longer than its header says")
        return array.astype(str).tolist() if dtype.kind in "SU" else array

    return variables.add(name, variables.stored(name, shape, read, dtype.kind in "SU"))


def read_npz(data: bytes) -> Variables:
    """The variables of an archive."""
    variables, archive = Variables(), zipfile.ZipFile(io.BytesIO(data))
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            _add(variables, archive, member)
    return variables


def write_npz(file: io.BytesIO, variables: dict[str, object]) -> None:
    """As `numpy.savez`, which would take a variable named ``file`` for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in variables.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
