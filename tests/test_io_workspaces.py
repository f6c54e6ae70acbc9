"""What real workspaces hold: identified and old objects, ans, a horizon, and both time domains."""

import struct

import numpy as np
import pytest
import scipy.io
from matio.utils.matclass import MatlabOpaque

import lqgjax as lj

from .problems import assert_close, random_plant
from .test_io_binary import save_v73
from .test_io_meaning import SAMPLED, SPRING, read, spelled
from .test_io_models import POINTS, as_json, both_versions, cell, response, saved, ss

PLANT = random_plant(0)
MATRICES = {key: np.asarray(getattr(PLANT, key.upper())) for key in "abcd"}


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def channel(*values, names=("Numerator", "Denominator", "IODelay")):
    arrays = (1.0 * np.atleast_2d(value) for value in values)
    parameters = (
        MatlabOpaque({"Size_": 1.0 * np.array([M.shape]), "Value_": M}, "param.Continuous")
        for M in arrays
    )
    return MatlabOpaque(dict(zip(names, parameters, strict=True)), "pmodel.tf")


def idtf(structure, Ts=0.0, **outer):
    delay = {"Input": np.zeros((1, 1)), "Output": np.zeros((1, 1))}
    data = {"Structure": structure, "Delay": delay, "Ts": np.atleast_2d(Ts)}
    return MatlabOpaque({"Data_": MatlabOpaque(data, "idpack.tfdata")} | outer, "idtf")


@both_versions
def test_identified_transfer_functions(version):
    def found(model, **options):
        return response(read(saved(version, fitted=model), **options)[0])

    s = POINTS
    for names in ("Numerator", "Denominator", "IODelay"), ("num", "den", "ioDelay"):
        model = idtf(channel(6, [1, 5, 6], 0, names=names))
        assert_close(found(model).ravel(), 6 / (s * s + 5 * s + 6), 1e-14)
    late = idtf(channel(1, [1, 1], 0.2))
    assert_close(found(late, pade=1).ravel(), (10 - s) / (10 + s) / (s + 1), 1e-13)
    sampled = channel([0, 1], [1, -0.5, 0.1], 2)
    assert_close(found(idtf(sampled, 0.1)).ravel(), s**-3 / (1 - 0.5 / s + 0.1 / s**2), 1e-13)
    in_z = idtf(sampled, 0.1, Variable_="z")
    assert_close(found(in_z).ravel(), s**-2 / (s * s - 0.5 * s + 0.1), 1e-13)

    poles, channels = np.array([[1.0, 2, 3], [4, 5, 6]]), np.empty((2, 3), object)
    for place, pole in np.ndenumerate(poles):
        channels[place] = channel(1, [1, pole], 0)
    assert_close(found(idtf(channels)), 1 / (s[:, None, None] + poles), 1e-13)


def records(*entries):
    found = np.empty((1, len(entries)), [(key, object) for key in entries[0]])
    for index, fields in enumerate(entries):
        for key, value in fields.items():
            found[key][0, index] = value
    return found


def old(class_name, **fields):
    return scipy.io.matlab.MatlabObject(records(fields), class_name)


def in_cells(*entries):
    found = np.empty((len(entries), 1), object)
    for index, entry in enumerate(entries):
        found[index, 0] = entry
    return found


def load_old(model, **options):
    scipy.io.savemat("old.mat", {"sys": model}, do_compression=True)
    return read("old.mat", **options)[0]


NAMES = cell([["force"], ["torque"]])
DELAYS = np.array([[1.0], [0]])
HALVED = MATRICES | {"e": 2 * np.eye(3)}
IN_CELLS = {key: M if key == "d" else in_cells(M) for key, M in HALVED.items()}
OLD_LAYOUTS = {
    "MATLAB 5": old("ss", **HALVED, lti=old("lti", Ts=0.5, Td=DELAYS.T, InputName=NAMES)),
    "MATLAB 6": old(
        "ss",
        **IN_CELLS,
        lti=old("lti", Ts=0.5, InputDelay=DELAYS, ioDelay=np.zeros((2, 2)), InputName=NAMES),
    ),
    "MATLAB 7": old(
        "ss", lti=old("lti", Data=HALVED | {"Ts": 0.5, "Delay": {"Input": DELAYS}}, InputName=NAMES)
    ),
}


@pytest.mark.parametrize("layout", OLD_LAYOUTS)
def test_old_state_space_objects(layout):
    plant, z = load_old(OLD_LAYOUTS[layout]), POINTS
    assert (plant.dt, plant.input_names) == (0.5, ("force", "torque"))
    assert_close(response(plant), response(PLANT, 2 * z) / z[:, None, None] ** DELAYS.T, 1e-13)


def test_an_old_object_in_a_version_7_3_file():
    def as_objects(file):
        for name, kind in ("sys", "ss"), ("sys/lti", "lti"):
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=2)

    save_v73("old.mat", {"sys": {"lti": {"Data": MATRICES | {"Ts": 0.0}}}}, as_objects)
    assert_close(response(lj.load_plant("old.mat")), response(PLANT), 0)


def test_arrays_of_old_objects():
    A, lti = MATRICES["a"], old("lti", Ts=0.0)
    paged = MATRICES | {"d": np.stack([MATRICES["d"]] * 2, -1)}
    data = records(*(MATRICES | {"a": factor * A, "Ts": 0.0} for factor in (1, 3)))
    for model in (
        old("ss", **paged | {"a": in_cells(A, 3 * A)}, lti=lti),
        old("ss", **paged | {"a": np.stack([A, 3 * A], -1)}, Nx=3.0, lti=lti),
        old("ss", lti=old("lti", Data=data)),
    ):
        assert_close(load_old(model).A, np.stack([A, 3 * A]), 0)
    padded = old("ss", **paged, Nx=np.array([3.0, 2]), lti=lti)
    assert_close(load_old(padded, index=1).A, A[:2, :2], 0)


def test_old_transfer_functions_and_those_of_octave():
    s, lti = POINTS, old("lti", Ts=0.0)
    G = old("tf", num=cell([[[0, 1], [2, 1]]]), den=cell([[[1, -1], [1, 3]]]), lti=lti)
    assert_close(response(load_old(G))[:, 0], np.c_[1 / (s - 1), (2 * s + 1) / (s + 3)], 1e-13)
    Z = old("zpk", z=cell([[[-2]]]), p=cell([[[-1 + 1j, -1 - 1j]]]), k=3.0, lti=lti)
    assert_close(response(load_old(Z)).ravel(), 3 * (s + 2) / (s * s + 2 * s + 2), 1e-13)

    lti = old("lti", tsam=0.1, outname=cell([["level"]]))
    num, den = (in_cells(old("tfpoly", poly=np.array(p))) for p in ([2.0], [1, -0.5]))
    plant = load_old(old("tf", num=num, den=den, var="z", lti=lti))
    assert (plant.dt, plant.output_names) == (0.1, ("level",))
    assert_close(response(plant).ravel(), 2 / (s - 0.5), 1e-14)


def test_an_old_object_with_no_sample_time_or_an_internal_delay_is_refused():
    with pytest.raises(lj.InputError, match=r"cannot be read.*ssdata\(sys\)"):
        load_old(old("ss", **MATRICES, lti=old("lti", Version=9.0)))
    with pytest.raises(lj.InputError, match="internal delays"):
        load_old(old("ss", lti=old("lti", Data=MATRICES | {"Ts": 0, "Delay": {"Internal": 0.1}})))


@pytest.mark.parametrize("ending", ["\0", "\0   ", "\0\0\0", " \0 left over"])
def test_a_nul_ends_a_name(ending):
    def add_text(name, *rows):
        """SciPy would write a space for each NUL."""
        codes = np.array([list((row + ending).ljust(30).encode()) for row in rows], np.uint8)
        with open("dslin.mat", "ab") as file:
            file.write(struct.pack("<5I", 51, *codes.shape, 0, len(name) + 1))
            file.write(f"{name}\0".encode() + codes.tobytes("F"))

    scipy.io.savemat("dslin.mat", {"ABCD": np.array([[-1.0, 1], [1, 0]]), "nx": 1.0}, format="4")
    add_text("xuyName", "wall.T", "power", "level")
    assert lj.load_plant("dslin.mat").names == (("power",), ("level",), ("wall.T",))
    add_text("Aclass", "AlinearSystem", "binTrans")
    with pytest.raises(lj.InputError, match="may be transposed"):
        lj.load_plant("dslin.mat")


def test_ans_is_a_model_only_for_want_of_another():
    other = random_plant(1)
    fields = {key: np.asarray(getattr(other, key)) for key in "ABC"}
    for ans in fields["A"], ss(other), fields:
        for model in {key.upper(): M for key, M in MATRICES.items()}, {"sys": ss(PLANT)}:
            plant, remark = read(saved(**model, ans=ans))
            assert_close(plant.A, PLANT.A, 0)
            assert not remark
    assert_close(read(saved(sys=ss(PLANT), ans=ss(other)), variable="ans")[0].A, other.A, 0)
    assert_close(read(saved(ans=ss(other)))[0].A, other.A, 0)
    with pytest.raises(lj.InputError, match="several models: K"):
        lj.load_plant(saved(K=ss(PLANT), ans=ss(other)))
    with pytest.raises(lj.InputError, match="Found no A"):
        lj.load_plant(as_json(B=[0, 1], C=[1, 0], ans=SPRING["A"]))


@pytest.mark.parametrize(
    "model",
    [
        SPRING | {"N": 400},
        {key.lower(): M for key, M in SPRING.items()} | {"n": 400},
        {"A": -1, "B": 1, "C": 1, "Q": 100, "N": 400},
        {"num": [1], "den": [1, 2, 3], "N": 400},
    ],
    ids=str,
)
def test_a_horizon_is_no_cross_weight(model):
    plant, remark = read(as_json(**model))
    assert not plant.N.any() and "= 400 is not used, since it cannot be a cross weight" in remark


def test_what_could_be_meant_as_a_cross_weight_is_taken_or_refused():
    assert read(as_json(A=-1, B=1, C=1, Q=100, N=4))[0].N == 4
    assert read(as_json(A=-1, B=1, C=1, N=4), R=100)[0].N == 4
    for N, names in (0.3, None), ([1, 2, 3], None), (400, {"N": "N"}):
        with pytest.raises(lj.InputError, match="N cannot be the cross weight"):
            lj.load_plant(as_json(**SPRING, N=N), names=names)


@pytest.mark.parametrize("name", ["continuous", "continuousModel", "sys_continuous", "analog"])
@pytest.mark.parametrize("marks", [{}, {"Ts": 0.1}, {"T": 0.1}, {"type": "discrete"}], ids=str)
def test_a_model_that_is_named_continuous_stays_so_among_discrete_ones(name, marks):
    # Its poles look discrete, so only its name speaks for it.
    both = {name: SAMPLED, "sampled": spelled("{}d") | {"T": 0.2}}
    path = as_json(discrete_results=both | marks)
    with pytest.raises(lj.InputError, match=f"several models(.|\n)* continuous +--.*{name}\n"):
        lj.load_plant(path)
    assert read(path, variable=name)[0].dt is None
    assert read(as_json(discrete_results={name: SAMPLED} | marks))[0].dt is None
    assert read(as_json(discrete_results=both), variable="sampled")[0].dt == 0.2


def test_what_the_name_continuous_does_not_overrule():
    assert read(as_json(continuous_stirred_tank=SAMPLED, Ts=0.1))[0].dt == 0.1
    assert read(as_json(continuous={"discrete": SAMPLED}, Ts=0.1))[0].dt == 0.1
    assert read(as_json(continuous=SAMPLED | {"type": "discrete", "Ts": 0.1}))[0].dt == 0.1
    assert read(as_json(continuous=SPRING, sampled=spelled("{}d") | {"T": 0.2}))[0].dt is None
    with pytest.warns(UserWarning, match="T gives its step"):
        assert lj.load_controller(as_json(discrete=spelled("{}c") | {"T": 0.1})).dt == 0.1
    with pytest.raises(lj.InputError, match="named like a continuous model, but it has"):
        lj.load_plant(as_json(continuous=SAMPLED | {"Ts": 0.1}))


def test_the_table_of_models_has_the_states_of_each_plant():
    ones = np.ones((2, 2, 1))
    models = {
        "apart": {"num": ones, "den": [[[1, 1], [1, 2]], [[1, 3], [1, 4]]]},
        "shared": {"num": ones, "den": [1, 1]},
        "cancelled": {"num": [1, 1], "den": [1, 3, 2]},
        "algebraic": spelled("{}1", SPRING | {"E": [[1, 0], [0, 0]]}),
    }
    with pytest.raises(lj.InputError) as raised:
        lj.load_plant(as_json(**models))
    rows = [row.split() for row in str(raised.value).splitlines()[2:]]
    assert {row[-1]: int(row[-6]) for row in rows} == {
        "apart.num": 4,
        "shared.num": 1,
        "cancelled.num": 1,
        "algebraic.A1": 1,
    }
    for row in rows:
        assert read("model.json", variable=row[-1])[0].states == int(row[-6])
