"""MATLAB and NumPy files."""

import io
import struct
import tracemalloc
import warnings
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import lqgjax as lj
from lqgjax.io.formats.files import open_variables
from lqgjax.io.formats.variables import Stored

from .problems import SHARED, assert_close, needs_shared, random_plant

SYSTEM = {"A": np.array([[-1.0, 2], [0, -3]]), "B": np.array([[0.0], [1]]), "C": np.ones((1, 2))}
MATLAB_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"

pytestmark = pytest.mark.filterwarnings("error")


def _hdf5_node(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, entry in value.items():
            _hdf5_node(node, field, entry)
    elif scipy.sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", value.tocsc()
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = value.indptr.astype(np.uint64)
        if value.nnz:
            node["ir"], node["data"] = value.indices.astype(np.uint64), value.data
    else:
        array, kind = np.atleast_2d(value).T, "double"
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        data = array if array.size else np.array(array.T.shape, np.uint64)
        node = group.create_dataset(name, data=data, compression="gzip")
        if not array.size:
            node.attrs["MATLAB_empty"] = np.uint8(1)
    node.attrs["MATLAB_class"] = np.bytes_(kind)


def save_v73(path, variables, edit=lambda file: None):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _hdf5_node(file, name, value)
        edit(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
}


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def array_element(array_class, *parts):
    return element(14, element(6, struct.pack("<II", array_class, 0)) + b"".join(parts))


def append(path, variables, extra):
    scipy.io.savemat(path, variables)
    path.write_bytes(path.read_bytes() + extra)
    return path


@pytest.mark.parametrize("version", [*WRITERS, "npz"])
@pytest.mark.parametrize("seed", range(8))
def test_random_plants_in_any_storage(tmp_path, version, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "plant.mat"
    plant = random_plant(seed, *rng.integers(1, 5, 3))
    plant = plant.replace(B=np.round(50 * np.asarray(plant.B)))
    stores = [np.array, np.asfortranarray, lambda M: np.array(M, ">f8")]
    stores += [scipy.sparse.csc_array] * (version != "npz")
    variables = {k: rng.choice(stores)(np.asarray(M)) for k, M in vars(plant).items()}
    variables["B"] = np.array(plant.B, np.int16)
    if seed % 2:
        variables = {name.lower(): M for name, M in variables.items()}
    if version == "npz":
        np.savez_compressed(path := tmp_path / "plant.npz", **variables, note="text")
    else:
        WRITERS[version](path, {"outer": {"sys": variables}} if seed % 4 < 2 else variables)
    assert_close(lj.load_plant(path), plant, 0)


@pytest.mark.parametrize("version", WRITERS)
def test_matlab_habits(tmp_path, version):
    path = tmp_path / "plant.mat"
    habits = {"Q": np.array([[2.0], [3]]), "W": 4.0, "D": 0.0, "E": np.zeros((0, 0)), "Ts": 0.0}
    WRITERS[version](path, SYSTEM | habits | {"N": scipy.sparse.csc_array((2, 1))})
    assert_close(lj.load_plant(path), lj.Plant(**SYSTEM, Q=[2, 3], W=4), 0)
    for change, message in [
        ({"Ts": 0.01}, "discrete-time"),
        ({"A": SYSTEM["A"] + 1j}, "A has complex"),
        ({"A": scipy.sparse.csc_array(np.full((2, 2), np.nan))}, "NaN"),
        ({"A": np.ones((2, 2, 2))}, "one matrix"),
        ({"A": scipy.sparse.csc_array((10**9, 2))}, "limit of 2000"),
    ]:
        WRITERS[version](path, SYSTEM | change)
        with pytest.raises(lj.InputError, match=message):
            lj.load_plant(path)


def test_a_large_plant_is_ordinary(tmp_path):
    A = scipy.sparse.diags_array([-2.0, 1], offsets=[0, 1], shape=(270, 270)).tocsc()
    WRITERS["v7"](tmp_path / "p.mat", {"A": A, "B": np.ones((270, 3)), "C": np.ones((3, 270))})
    assert_close(lj.load_plant(tmp_path / "p.mat").A, A.toarray(), 0)


@pytest.mark.skipif(not MATLAB_FILES.is_dir(), reason="SciPy's test files are absent")
def test_files_that_matlab_wrote_agree_with_scipy():
    compared = 0
    names = ["test*_[567].*.mat", "*_endian.mat", "logical_sparse.mat", "testbool_8_WIN64.mat"]
    for path in sorted({path for name in names for path in MATLAB_FILES.glob(name)}):
        with open_variables(path) as variables:
            stored = {k: v.read() for k, v in variables.items() if isinstance(v, Stored)}
        if "hdf5" in path.name:
            assert_close(stored["testdouble"], [np.arange(9) * np.pi / 4], 1e-15)
            continue
        for name, found in stored.items():
            expected = scipy.io.loadmat(path, spmatrix=False)
            for depth, key in enumerate(name.split(".")):
                expected = expected[key][0, 0] if depth else expected[key]
            expected = expected.toarray() if scipy.sparse.issparse(expected) else expected
            np.testing.assert_array_equal(found, expected[0] if type(found) is str else expected)
            compared += 1
    assert compared > 60


@needs_shared
@pytest.mark.parametrize("name", ["ih", "MRdemo2M", "building"])
def test_published_matlab_files(name):
    path = SHARED / "matfiles" / f"{name}.mat"
    data = {k.upper(): v for k, v in scipy.io.loadmat(path, spmatrix=False).items()}
    if name == "building":
        with pytest.raises(lj.InputError, match=r"R cannot be the input weight.*--ignore R"):
            lj.load_plant(path)
        with pytest.warns(UserWarning, match="Not used: mag, w, S, hsv"):
            plant = lj.load_plant(path, ignore=["R"])
    else:
        plant = lj.load_plant(path)
    assert_close(plant, lj.Plant(data["A"], data["B"], data["C"], D=data.get("D")), 0)


def test_objects_that_cannot_be_read_get_the_line_that_exports_them(tmp_path):
    def add_object(file):
        file["G"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)
        file["G"].attrs.update(MATLAB_class=np.bytes_("ss"), MATLAB_object_decode=3)

    opaque = array_element(17, element(1, b"G"), element(1, b"MCOS"), element(1, b"ss"))
    old = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("a", object)]), "ss")
    scipy.io.savemat(tmp_path / "old.mat", {"G": old})
    save_v73(tmp_path / "hdf5.mat", {}, add_object)
    append(tmp_path / "new.mat", {}, opaque)
    for name in ("old", "hdf5", "new"):
        with pytest.raises(lj.InputError, match=r"G is a MATLAB ss object.*= ssdata\(G\); save"):
            lj.load_plant(tmp_path / f"{name}.mat")
    with pytest.raises(lj.InputError, match="could be A, B and C, or G"):
        lj.load_controller(append(tmp_path / "workspace.mat", SYSTEM, opaque))


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    path, trap = tmp_path / "p.npz", np.array([_Trap(tmp_path / "sprung")])
    np.savez(path, **SYSTEM, R=trap)
    with pytest.raises(lj.InputError, match="R holds pickled"):
        lj.load_plant(path)
    np.savez(path, **SYSTEM, extra=trap)
    with pytest.warns(UserWarning, match="Not used: extra"):
        lj.load_plant(path)
    assert not (tmp_path / "sprung").exists()


def _npz_claiming(path, name, shape, descr="<f8"):
    np.savez(path, **{key: M for key, M in SYSTEM.items() if key != name})
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{name}.npy", header.getvalue())


def _mat_claiming(path, name, array_class, shape, size):
    body = array_element(array_class, element(5, struct.pack("<2i", *shape)), element(1, name))
    packed = zlib.compress(struct.pack("<II", 14, size) + body[8:] + bytes(2**21))
    variables = {key: M for key, M in SYSTEM.items() if key != name.decode()}
    append(path, variables, struct.pack("<II", 15, len(packed)) + packed)


def _hdf5_with(path, create):
    def edit(file):
        create(file)
        if isinstance(file.get("A", getlink=True), h5py.HardLink):
            file["A"].attrs["MATLAB_class"] = np.bytes_("double")

    save_v73(path, {key: SYSTEM[key] for key in "BC"}, edit)


def _nested(levels):
    return {"inner": _nested(levels - 1)} if levels else SYSTEM


def _cycle(file):
    file["loop/again"] = file["loop"]


HOSTILE = {
    "npz shape": (lambda p: _npz_claiming(p, "A", (10**5, 10**5)), "limit of 2000"),
    "npz sample time": (lambda p: _npz_claiming(p, "dt", (2**32, 2**32)), "limit of 512"),
    "npz strings": (lambda p: _npz_claiming(p, "A", (9, 9), "<U9999999"), "limit of 512"),
    "mat shape": (lambda p: _mat_claiming(p, b"A", 6, (10**5, 10**5), 2**31), "limit of 2000"),
    "mat length": (lambda p: _mat_claiming(p, b"A", 6, (2, 2), 2**31), "limit of 512"),
    "mat overrun": (lambda p: _mat_claiming(p, b"A", 6, (2, 2), 100), "A is damaged"),
    "mat cells": (lambda p: _mat_claiming(p, b"A", 1, (10**5, 10**5), 100), "A is a cell"),
    "mat struct": (lambda p: _mat_claiming(p, b"A", 2, (1, 1), 2**31), "limit of 512"),
    "mat nesting": (lambda p: scipy.io.savemat(p, _nested(40)), "nested deeper"),
    "hdf5 cycle": (lambda p: save_v73(p, {"loop": SYSTEM}, _cycle), "nested deeper"),
    "hdf5 shape": (
        lambda p: _hdf5_with(p, lambda f: f.create_dataset("A", (10**5, 10**5), "f8", chunks=True)),
        "limit of 2000",
    ),
    "hdf5 chunk": (
        lambda p: _hdf5_with(
            p,
            lambda f: f.create_dataset(
                "A", (2, 2), "f8", chunks=(10**4,) * 2, maxshape=(None,) * 2
            ),
        ),
        "limit of 512",
    ),
    "hdf5 link": (
        lambda p: _hdf5_with(p, lambda f: f.update(A=h5py.ExternalLink("other.mat", "A"))),
        "not followed",
    ),
}


@pytest.mark.parametrize("case", HOSTILE)
def test_limits_hold_before_anything_is_allocated(tmp_path, case):
    create, message = HOSTILE[case]
    create(path := tmp_path / ("p.npz" if "npz" in case else "p.mat"))
    load = lj.load_plant
    tracemalloc.start()
    try:
        with pytest.raises(lj.InputError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def test_a_huge_variable_that_is_not_needed_is_not_unpacked(tmp_path):
    _mat_claiming(tmp_path / "p.mat", b"log", 6, (10**4, 10**4), 8 * 10**8)
    with pytest.warns(UserWarning, match="Not used: log"):
        assert_close(lj.load_plant(tmp_path / "p.mat"), lj.Plant(**SYSTEM), 0)


@pytest.mark.parametrize("version", ["v5", "v7", "npz"])
def test_damage_is_an_input_error_and_never_passes_a_checksum(tmp_path, version):
    path, rng = tmp_path / ("p.npz" if version == "npz" else "p.mat"), np.random.default_rng(1)
    if version == "npz":
        np.savez_compressed(path, **SYSTEM)
    else:
        WRITERS[version](path, {"sys": SYSTEM | {"A": scipy.sparse.csc_array(SYSTEM["A"])}})
    clean, refused = path.read_bytes(), 0
    for trial in range(400):
        data, at = bytearray(clean), rng.integers(len(clean))
        data[at] = rng.integers(256)
        path.write_bytes(data if trial % 4 else clean[:at])
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                plant = lj.load_plant(path)
        except lj.InputError:
            refused += 1
            continue
        if version != "v5":  # It has no checksum.
            assert_close(plant, lj.Plant(**SYSTEM), 0)
    assert refused > 150
