"""No field of a file is passed over if it changes what the model means."""

import warnings

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from matio.utils.matclass import MatlabOpaque

import lqgjax as lj

from .problems import assert_close, random_plant
from .test_io_models import POINTS, as_json, both_versions, cell, matlab, response, saved, ss

SPRING = {"A": [[0, 1], [-2, -3]], "B": [0, 1], "C": [1, 0]}
SAMPLED = {"A": [[1, 0.0995], [0, 0.99]], "B": [0.005, 0.0995], "C": [1, 0]}


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    """The plant, and the text of any warning."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        plant = lj.load_plant(path, **options)
    return plant, " ".join(str(w.message) for w in caught if w.category is UserWarning)


def spelled(pattern, model=SAMPLED):
    return {pattern.format(key): M for key, M in model.items()}


NAMED = [spelled(p) for p in "{}_discrete {}d {}_d {}Disc {}z {}_dt discrete_{} {}_zoh".split()]
NAMED += [{name: SAMPLED} for name in ("sysd", "sys_d", "discrete", "discreteModel", "dsys")]
NAMED += [{"Phi": SAMPLED["A"], "Gamma": SAMPLED["B"], "H": SAMPLED["C"]}]
NAMED += [{"numd": [1], "dend": [1, -0.5]}, {"num_z": [1], "den_z": [1, -0.5]}]


@pytest.mark.parametrize("variables", NAMED, ids=lambda variables: next(iter(variables)))
def test_discrete_by_its_names(variables):
    with pytest.raises(lj.InputError, match=r"named like a discrete model.*--dt"):
        lj.load_plant(as_json(**variables))
    assert read(as_json(**variables, Ts=0.1))[0].dt == 0.1
    assert read(as_json(**variables, T=0.25))[0].dt == 0.25
    assert read(as_json(**variables), dt=0.5)[0].dt == 0.5


@pytest.mark.parametrize("pattern", ["{}dyn", "{}_2d", "{}_drone", "{}_dc"])
def test_names_that_only_begin_alike(pattern):
    plant, remark = read(as_json(**spelled(pattern, SPRING)))
    assert plant.dt is None and not remark


@pytest.mark.parametrize(
    "mark",
    [
        {"type": "discrete"},
        {"Type": "Discrete-time state space"},
        {"time_domain": "DT"},
        {"dico": "D"},
        {"class": "StateSpaceDiscrete"},
        {"is_discrete": "yes"},
        {"continuous": False},
        {"meta": {"domain": "z"}},
        {"representation": "discrete (sampled at 10 Hz)"},
        {"config": {"is_discrete_time": True}},
    ],
    ids=str,
)
def test_discrete_by_a_field(mark):
    assert read(as_json(**SPRING, **mark))[0].dt == 1
    assert read(as_json(**SPRING, **mark, Ts=0.1))[0].dt == 0.1
    with pytest.raises(lj.InputError, match="says that the model is discrete, but Ts is 0"):
        lj.load_plant(as_json(**SPRING, **mark, Ts=0))


@both_versions
def test_a_field_in_a_matlab_file(version):
    model = {key: np.atleast_2d(M).astype(float) for key, M in SPRING.items()}
    model["B"] = model["B"].T
    for text in "discrete", np.array([["discrete"]], np.dtypes.StringDType()):
        assert read(saved(version, sys=model | {"type": text}))[0].dt == 1


def test_continuous_by_a_field():
    plant, remark = read(as_json(**SPRING, type="continuous", dt=0.01))
    assert plant.dt is None and "dt is not used, since type says continuous" in remark
    assert read(as_json(**SAMPLED, type="continuous"))[1] == ""
    assert read(as_json(**SPRING, model="discrete_pendulum", mode="d"))[1] == ""
    with pytest.raises(lj.InputError, match="continuous, but it has Ts and looks discrete"):
        lj.load_plant(as_json(**SAMPLED, type="continuous", Ts=0.1))
    with pytest.raises(lj.InputError, match="type says that the model is discrete, and isct"):
        lj.load_plant(as_json(**SAMPLED, type="discrete", isct=True))


@pytest.mark.parametrize("name", ["sample_period", "Sampling Interval", "SamplingTime", "TS"])
def test_other_names_of_the_sample_time(name):
    assert read(as_json(**SAMPLED, **{name: 0.1}))[0].dt == 0.1


def test_sampled_plants_that_nothing_marks_get_a_warning_and_few_others_do():
    rng, false_alarms = np.random.default_rng(0), 0
    for _ in range(200):
        n, rate = rng.integers(2, 7), 10 ** rng.uniform(-2, 3)
        A, rest = rate * rng.normal(size=(n, n)), {"B": np.ones(n), "C": np.ones(n)}
        step = 10 ** rng.uniform(-3, -0.5) / abs(np.linalg.eigvals(A)).max()
        plant, remark = read(as_json(A=scipy.linalg.expm(step * A), **rest))
        assert plant.dt is None and "looks discrete" in remark and "--dt" in remark
        false_alarms += bool(read(as_json(A=A, **rest))[1])
    assert false_alarms <= 6
    assert "fs = 50 may be a sample rate" in read(as_json(**SAMPLED, fs=50))[1]
    assert "speaks of discrete time" in read(as_json(**SPRING, name="Discrete-time spring"))[1]


@pytest.mark.parametrize("A", [SPRING["A"], [[0.3, 1], [0.1, 0.2]]])
def test_a_sample_time_belongs_to_the_discrete_one_of_two_models(A):
    held = control.c2d(control.ss(A, [0, 1], [1, 0], 0), 0.1)
    path = as_json(**SPRING | {"A": A}, Ad=held.A, Bd=held.B, Ts=0.1)
    plant, remark = read(path)
    assert plant.dt is None and "Ts is taken to belong to Ad" in remark
    assert "--variable Ad" in remark
    assert_close(read(path, variable="Ad")[0], lj.Plant(held.A, held.B, [1, 0], dt=0.1), 0)


def test_a_second_matrix_of_a_discrete_model_is_no_other_model():
    delayed = {"Ad": [[0.1, 0], [0, 0.1]], "Bd": [1, 0]}
    assert read(as_json(**SAMPLED, **delayed, Ts=0.1))[0].dt == 0.1


def test_a_sample_time_belongs_to_a_discrete_object():
    model = {key: np.asarray(getattr(lj.Plant(**SPRING), key)) for key in "ABC"}
    plant, remark = read(saved(**model, Ts=0.1, Gd=ss(lj.Plant(**SAMPLED), Ts=0.1)))
    assert plant.dt is None and "--variable Gd" in remark


@pytest.mark.parametrize("variable", ["z^-1", "q^-1", "z^{-1}", "z**(-1)", "1/z", "z⁻¹"])
def test_polynomials_in_inverse_powers(variable):
    rng, w = np.random.default_rng(0), 1 / POINTS
    for _ in range(20):
        num, den = (rng.normal(size=rng.integers(2, 6)) for _ in range(2))
        num = np.pad(num, (rng.choice([0, 1, 50]), 0))
        plant = read(as_json(num=num, den=den, Ts=0.1, Variable=variable))[0]
        z = np.exp(1j * np.array([0.3, 1, 2.5]))
        expected = np.polyval(num[::-1], 1 / z) / np.polyval(den[::-1], 1 / z)
        assert_close(response(plant, z).ravel(), expected, 1e-9)
    outer = {"Variable_": np.array([variable])}
    G = matlab("tf", 0.1, outer=outer, num=cell([[[0, 1]]]), den=cell([[[1, -0.5, 0.1]]]))
    assert_close(response(read(saved(G=G))[0]).ravel(), w / (1 - 0.5 * w + 0.1 * w * w), 1e-13)
    k = lj.load_controller(as_json(num=[2, -1], den=[1, -1, 0.5], Variable=variable), sign=1, dt=2)
    assert k.dt == 2
    assert_close(response(k).ravel(), (2 - w) / (1 - w + 0.5 * w * w), 1e-13)


RATIO = {"num": [1], "den": [1, 2]}
TWO_BY_THREE = {"A": -1, "B": [[1, 2, 3]], "C": [[1], [2]], "Ts": 1, "discrete": True}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (RATIO | {"Variable": "w"}, "Variable is 'w'"),
        (RATIO | {"order": "ascending"}, "order says that the powers rise"),
        (RATIO | {"dead_time": 0.3}, "dead_time is not zero.*--names InputDelay=dead_time"),
        (RATIO | {"input_delay": 0.3}, "InputDelay is not zero"),
        (SPRING | {"internal_delay": 0.3}, "internal_delay is not zero"),
        (TWO_BY_THREE | {"IODelay": np.ones((3, 2))}, "IODelay must have a row for each output"),
        ({"ABCD": np.eye(3)}, "ABCD needs nx"),
        ({"ABCD": np.eye(3), "nx": 3}, "nx must be the number of states"),
    ],
)
def test_a_field_that_cannot_be_used_is_refused_by_name(variables, message):
    with pytest.raises(lj.InputError, match=message):
        lj.load_plant(as_json(**variables))


def test_fields_that_get_a_remark():
    assert "unit of time is ms" in read(as_json(**SPRING, time_unit="ms"))[1]
    groups = {"InputGroup_": {"Noise": np.array([[2.0]])}}
    assert "InputGroup has Noise" in read(saved(sys=ss(random_plant(0), outer=groups)))[1]
    assert "2 names are not used for the 1 input" in read(as_json(**SPRING, InputName=[*"ab"]))[1]


def test_nmeas_and_ncon_make_a_generalized_plant():
    rng = np.random.default_rng(0)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 5), (6, 3), (6, 5)))
    D[:4, :4] = D[4:, 4:] = 0
    whole = control.ss(A, B, C, D)
    best = control.norm(whole.lft(control.h2syn(whole, 2, 1)), 2) ** 2
    plant = read(as_json(A=A, B=B, C=C, D=D, nmeas=2, ncon=1))[0]
    assert_close(lj.optimal_cost(plant), best, 1e-9)
    assert read(as_json(**SPRING, nmeas=1, ncon=1))[0].inputs == 1


@pytest.mark.parametrize("field", [{"feedback": "u = -K y"}, {"sign": -1}])
def test_a_controllers_file_that_states_negative_feedback(field):
    with pytest.raises(lj.InputError, match=f"as {next(iter(field))} suggests"):
        lj.load_controller(as_json(A=-3, B=1, C=2, **field))
    assert lj.load_controller("model.json", sign=-1).C == -2


def test_a_discrete_controller_is_never_taken_as_continuous():
    with pytest.raises(lj.InputError, match="named like a discrete model"):
        lj.load_controller(as_json(Ad=0.5, Bd=1, Cd=2))
    assert lj.load_controller("model.json", dt=0.1).dt == 0.1
    with pytest.warns(UserWarning, match="sample time is taken as 1"):
        assert lj.load_controller(as_json(A=0.5, B=1, C=2, type="discrete")).dt == 1
    with pytest.warns(UserWarning, match="T = 0.1 may be a sample time"):
        assert lj.load_controller(as_json(Ak=0.9, Bk=1, Ck=2, T=0.1)).dt is None
    assert lj.load_controller(as_json(Ak=-3, Bk=1, Ck=2, time={"dt": 0.1})).dt is None
    assert lj.load_controller(as_json(Ak=-3, Bk=1, Ck=2, type="continuous"), dt=1).dt is None


@pytest.mark.parametrize("name", ["axis_z", "motor_d", "digital_twin"])
def test_a_name_that_only_hints_gives_way_to_the_poles(name):
    plant, remark = read(as_json(**{name: SPRING}, h=0.3))
    assert plant.dt is None and f"The name {name} hints at discrete time" in remark


@pytest.mark.parametrize(
    "clutter", [{"time": {"dt": 0.01}}, {"var": "q"}, {"model": "disc"}, {"discrete": [0, 1, 2]}]
)
def test_clutter_that_marks_nothing(clutter):
    assert read(as_json(**SPRING, **clutter))[0].dt is None


def test_doubtful_steps_and_owners():
    assert read(as_json(**SAMPLED, Ts=0.1, mode="continuous"))[0].dt == 0.1
    plant, remark = read(as_json(**SPRING | {"A": [[0, 1], [0.5, 0.3]]}, T_sample=0.01))
    assert plant.dt is None and "T_sample is not used" in remark
    with pytest.raises(lj.InputError, match="has no sample time"):
        lj.load_plant(as_json(**spelled("{}d"), h=0.5, fs=10))
    assert read(as_json(**spelled("{}d"), h=0.5, T_s=0.1))[0].dt == 0.1
    chain = {"A": [[1, 1], [0, 1]], "B": [0, 1], "C": [1, 0]}
    assert read(as_json(**spelled("{}d", chain), Ts=0.5))[0].dt == 0.5
    with pytest.raises(lj.InputError, match="A looks continuous"):
        lj.load_plant(as_json(**chain, **spelled("{}d", chain), Ts=0.5))


def test_a_controller_never_stands_in_for_the_plant():
    K = matlab("tf", num=cell([[[0, 1]]]), den=cell([[[1, 5]]]))
    A, B, C = (np.asarray(getattr(lj.Plant(**SAMPLED), key)) for key in "ABC")
    plants = np.array([[ss(random_plant(0)), ss(random_plant(1))]], object)
    for others in {"Ad": A, "Bd": B, "C": C, "Ts": 0.1}, {"plants": plants}, {"A": A, "B": B}:
        with pytest.raises(lj.InputError, match="several models"):
            lj.load_plant(saved(K=K, **others))
    assert read("model.mat", full_state=True)[0].outputs == 2
    assert read(saved(K=K))[0].states == 1


@both_versions
def test_a_whole_workspace(version):
    plant = lj.Plant(**SPRING)
    model = {key: np.asarray(getattr(plant, key)) for key in "ABC"}
    symbol, G = MatlabOpaque({"s": np.array(["q"])}, "sym"), ss(plant)
    clutter = {"q": symbol, "R": symbol, "dt": symbol, "D": G, "r": "red", "v": {"x": 1.0}}
    clutter |= {"ts": np.arange(5.0), "z": 0.7, "p": np.array([-1.0, -2]), "k": 3.0, "delay": 2.0}
    names = {"input_names": cell([["force"]]), "StateName": cell([["x"], ["v"]])}
    found, remark = read(saved(version, **model, **clutter, **names))
    assert_close(found, plant.replace(input_names="force", state_names=["x", "v"]), 0)
    assert "q is symbolic, so it is not used" in remark and "delay" in remark
    with pytest.raises(lj.InputError, match=r"D is a MATLAB sym object.*--ignore D"):
        lj.load_plant(saved(version, **model, D=symbol))
    numeric = {f"{key}_num": M for key, M in model.items()}
    assert_close(read(saved(version, A=symbol, B=symbol, C=symbol, **numeric))[0], plant, 0)


def test_sets_that_share_a_matrix():
    path = as_json(Ad=SAMPLED["A"], Bd=SAMPLED["B"], C=[1, 0], D=2, Ts=0.1)
    assert read(path)[1] == ""
    assert_close(read(path)[0], lj.Plant(**SAMPLED, D=2, dt=0.1), 0)
    path = as_json(A1=SPRING["A"], A2=np.diag([-1, -2]), B=[0, 1], C=[1, 0], a3=1, b3=2)
    with pytest.raises(lj.InputError, match=r"several models: A1, A2\."):
        lj.load_plant(path)
    assert read(path, variable="A2")[0].A[0, 0] == -1


def test_one_flag_measures_every_state():
    path = as_json(A=SPRING["A"], B=SPRING["B"], state_names=["x", "v"], z=1, p=2, k=3)
    with pytest.raises(lj.InputError, match=r"Found no C.*--full-state"):
        lj.load_plant(path)
    plant = read(path, full_state=True)[0]
    assert plant.output_names == ("x", "v") and np.array_equal(plant.C, np.eye(2))
    plant = read(as_json(**SPRING, D=3), full_state=True)[0]
    assert_close(plant, lj.Plant(**SPRING | {"C": np.eye(2)}), 0)
    with pytest.raises(lj.InputError, match="states of its own"):
        lj.load_plant(as_json(**RATIO), full_state=True)


def test_zeros_poles_and_gain():
    expected = 3 * (POINTS + 2) / (POINTS**2 + 2 * POINTS + 2)
    scipy.io.savemat("plain.mat", {"z": -2.0, "p": [-1 + 1j, -1 - 1j], "k": 3.0})
    scipy.io.savemat("cells.mat", {"Z": cell([[[-2]]]), "P": cell([[[-1 + 1j, -1 - 1j]]]), "K": 3})
    for path in "plain.mat", "cells.mat", as_json(zeros=[-2], poles=["-1+1j", "-1 - 1i"], gain=3):
        assert_close(response(read(path)[0]).ravel(), expected, 1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_version_4_and_modelica(seed):
    plant = random_plant(seed, *np.random.default_rng(seed).integers(1, 4, 3))
    A, B, C, D = (np.asarray(getattr(plant, key)) for key in "ABCD")
    sparse = {"A": scipy.sparse.csc_array(A), "B": B, "C": C, "D": D, "note": "text"}
    scipy.io.savemat("plain.mat", sparse, format="4")
    assert_close(read("plain.mat", dt=0)[0], lj.Plant(A, B, C, D=D), 0)
    names = [
        f"{kind}{i}" * (i + 1)
        for kind, n in zip("xuy", (*B.shape, len(C)), strict=True)
        for i in range(n)
    ]
    packed = {"Aclass": ["AlinearSystem", "1.0"], "nx": np.int32(len(A)), "xuyName": names}
    scipy.io.savemat("dslin.mat", packed | {"ABCD": np.block([[A, B], [C, D]])}, format="4")
    found, remark = read("dslin.mat", dt=0)
    assert [*found.state_names, *found.input_names, *found.output_names] == names and not remark
    assert all(np.array_equal(getattr(found, key), getattr(plant, key)) for key in "ABCD")


def test_version_4_in_the_other_byte_order_and_damaged(tmp_path):
    def matrix(name, M):
        header = np.array([1000, *M.shape, 0, len(name) + 1], ">i4").tobytes()
        return header + name.encode() + b"\0" + M.astype(">f8").tobytes("F")

    plant, path = lj.Plant(**SPRING), tmp_path / "plant.mat"
    clean = b"".join(matrix(key, np.asarray(getattr(plant, key))) for key in "ABC")
    path.write_bytes(clean)
    assert_close(lj.load_plant(path), plant, 0)
    for end in range(1, len(clean)):
        path.write_bytes(clean[:end])
        with pytest.raises(lj.InputError):
            lj.load_plant(path)
    path.write_bytes(clean.replace(b"\0\0\0\2", b"\x7f\0\0\2", 1))
    with pytest.raises(lj.InputError, match="damaged"):
        lj.load_plant(path)
