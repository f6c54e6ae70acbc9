"""The models that people really save: MATLAB's objects, other names, transfer functions, delays."""

import json
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import control
import matio
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from matio.utils.matclass import MatlabOpaque

import lqgjax as lj
from lqgjax.cli import main

from .problems import SHARED, assert_close, needs_shared, random_plant
from .test_io_binary import SYSTEM, append, array_element, element

POINTS = np.array([0.3j, 1 + 2j, 7j])
both_versions = pytest.mark.parametrize("version", ["v7", "v7.3"])


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def response(model, points=POINTS):
    A, B, C, D = (np.asarray(getattr(model, name)) for name in "ABCD")
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D


def cell(rows):
    found = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(found.shape):
        found[i, j] = np.array([rows[i][j]] if isinstance(rows[i][j], str) else rows[i][j], ndmin=1)
        found[i, j] = found[i, j] if found[i, j].dtype.kind == "U" else 1.0 * found[i, j][None]
    return found


def matlab(kind, Ts=0.0, delays=(0.0, 0.0, 0.0), outer=(), **data):
    """An object with the properties that MATLAB gives it."""
    delay = dict(zip(("Input", "Output", "IO"), map(np.atleast_2d, delays), strict=True))
    data = {
        key: np.atleast_2d(value) if np.asarray(value).dtype.kind != "U" else value
        for key, value in data.items()
    }
    inner = MatlabOpaque(data | {"Delay": delay, "Ts": np.atleast_2d(Ts)}, f"ltipack.{kind}data")
    return MatlabOpaque({"Data_": inner} | dict(outer), kind)


def ss(plant, e=np.zeros((0, 0)), **more):  # noqa: B008
    return matlab(
        "ss", **{key.lower(): np.asarray(getattr(plant, key)) for key in "ABCD"}, e=e, **more
    )


def saved(version="v7", **variables):
    matio.save_to_mat("model.mat", variables, version=version)
    return "model.mat"


def as_json(**variables):
    Path("model.json").write_text(json.dumps(variables, default=np.ndarray.tolist))
    return "model.json"


@both_versions
def test_state_space_objects(version):
    plant, E = random_plant(0), np.diag([1.0, 2, 4])
    names = {"InputName_": cell([["force"], ["torque"]]), "OutputName_": cell([["x"], [""]])}
    path = saved(version, sys=ss(plant, e=E, Ts=0.5, outer=names), R=np.array([[3.0]]), dt=0.01)
    found = lj.load_plant(path)
    assert (found.dt, found.input_names, found.output_names) == (
        0.5,
        ("force", "torque"),
        ("x", "y[1]"),
    )
    assert_close(
        found,
        lj.Plant(
            plant.A / np.c_[[1, 2, 4.0]],
            plant.B / np.c_[[1, 2, 4.0]],
            plant.C,
            R=3,
            D=plant.D,
            dt=0.5,
        ),
        1e-15,
    )
    lj.io.save("again.npz", found)
    assert lj.load_plant("again.npz").input_names == ("force", "torque")
    assert lj.io.as_plant(lj.io.to_control(found)).input_names == ("force", "torque")


@both_versions
def test_transfer_function_objects_and_their_place_in_a_struct(version):
    G = matlab("tf", num=cell([[[0, 1], [2, 1]]]), den=cell([[[1, -1], [1, 3]]]))
    Z = matlab("zpk", z=cell([[[-2]]]), p=cell([[[-1 + 1j, -1 - 1j]]]), k=3.0)
    path, s = saved(version, G=G, results={"Z": Z, "count": 3.0}), POINTS
    with pytest.raises(lj.InputError, match=r"several models: G \(tf\), results.Z \(zpk\)"):
        lj.load_plant(path)
    expected = np.stack([1 / (s - 1), (2 * s + 1) / (s + 3)], 1)
    assert_close(response(lj.load_plant(path, variable="G"))[:, 0], expected, 1e-13)
    expected = 3 * (s + 2) / (s * s + 2 * s + 2)
    assert_close(response(lj.load_plant(path, variable="Z")).ravel(), expected, 1e-13)


@pytest.mark.parametrize(("dt", "formula"), [(0.0, "F"), (0.1, "F"), (0.1, "B"), (0.1, "T")])
def test_pid_objects(dt, formula):
    s, formulas = POINTS, {"IFormula": formula, "DFormula": formula, "Ts": dt}
    integral = dt * {"F": 1, "B": s, "T": (s + 1) / 2}[formula] / (s - 1) if dt else 1 / s
    parallel = matlab("pid", Kp=2.0, Ki=4.0, Kd=1.0, Tf=0.25, **formulas)
    standard = matlab("pidstd", Kp=2.0, Ti=0.5, Td=0.5, N=2.0, **formulas)
    for pid in parallel, standard:
        k = lj.load_controller(saved(C=pid), sign=-1)
        assert k.dt == (dt or None)
        assert_close(response(k).ravel(), -(2 + 4 * integral + 1 / (0.25 + integral)), 1e-13)
    with pytest.raises(lj.InputError, match="Say which way C is fed back"):
        lj.load_controller("model.mat")


def test_objects_that_are_refused():
    with pytest.raises(lj.InputError, match="derivative has no filter"):
        lj.load_controller(saved(C=matlab("pid", Kp=1.0, Ki=0.0, Kd=1.0, Tf=0.0)), sign=-1)
    with pytest.raises(lj.InputError, match=r"idpoly object that cannot be read.*ssdata\(m\)"):
        lj.load_plant(saved(m=matlab("idpoly")))
    with pytest.raises(lj.InputError, match=r"several models: A \(with B and C\), sys"):
        lj.load_plant(saved(A=2.0, B=3.0, C=4.0, sys=ss(random_plant(0))))


def test_mat_io_is_imported_only_for_an_object():
    path = saved(**SYSTEM, sys=ss(random_plant(0)))
    code = f"import sys, lqgjax; lqgjax.load_plant({path!r}); assert 'matio' not in sys.modules"
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True, cwd=Path.cwd())


@pytest.mark.parametrize("order", [1, 3])
def test_delays(order):
    def pade(delay, s=POINTS):
        num, den = control.pade(delay, order)
        return np.polyval(num, s) / np.polyval(den, s)

    plant = random_plant(1)
    path = saved(sys=ss(plant, delays=([[0.2], [0]], [[0], [0.5]], 0.0)))
    with pytest.raises(lj.InputError, match="--pade 2"):
        lj.load_plant(path)
    found, one = lj.load_plant(path, pade=order), np.ones(3)
    factors = np.stack([one, pade(0.5)], 1)[:, :, None] * np.stack([pade(0.2), one], 1)[:, None]
    assert_close(response(found), factors * response(plant), 1e-12)
    assert np.diag(found.Q).tolist() == np.diag(found.W).tolist() == [1] * 3 + [0] * 2 * order
    found = lj.load_plant(as_json(num=1, den=[2, 1], IODelay=0.3), pade=order)
    assert_close(response(found).ravel(), pade(0.3) / (2 * POINTS + 1), 1e-12)
    found = lj.load_plant(as_json(A=0.9, B=1, C=1, Ts=0.1, InputDelay=order))
    assert_close(response(found).ravel(), POINTS**-order / (POINTS - 0.9), 1e-14)


def test_numerators_and_denominators_in_any_format():
    s, num, den = POINTS, np.array([[0.0, 1, 2], [0, 0, 5]]), np.array([1.0, 3, 1])
    np.savez("model.npz", numerator=num, denominator=den)
    Path("model.toml").write_text('num = "[0 1 2; 0 0 5]"\nden = [1, 3, 1]')
    scipy.io.savemat("matrix.mat", {"num_p": num, "den_p": den[:, None]})
    scipy.io.savemat("cells.mat", {"num": cell([[[1, 2]], [[5]]]), "den": cell([[den], [den]])})
    paths = (
        "model.npz",
        "model.toml",
        "matrix.mat",
        "cells.mat",
        as_json(num=[[[1, 2]], [[5]]], den=den),
    )
    for path in paths:
        plant = lj.load_plant(path, Q=[1, 4])
        expected = np.stack([s + 2, 5 + 0 * s], 1) / np.polyval(den, s)[:, None]
        assert_close(response(plant)[..., 0], expected, 1e-13)
        assert_close(plant.Q, plant.C.T @ np.diag([1.0, 4]) @ plant.C, 1e-14)


def test_other_names():
    def named(suffix, factor=1):
        return {key + suffix: factor * M for key, M in SYSTEM.items()}

    plain, doubled = lj.Plant(**SYSTEM), lj.Plant(**named("", 2))
    assert_close(lj.load_plant(as_json(**named("true"), **named("k", 2))), plain, 0)
    path = as_json(**named("1"), **named("2", 2))
    with pytest.raises(lj.InputError, match="several models: A1, A2"):
        lj.load_plant(path)
    assert_close(lj.load_plant(path, variable="A2"), doubled, 0)
    assert_close(lj.load_plant(path, names={"A": "A1", "B": "B2", "C": "C1"}).B, doubled.B, 0)
    with pytest.raises(lj.InputError, match="Acl, which may not be a plant"):
        lj.load_plant(as_json(**named("cl")))
    with pytest.raises(lj.InputError, match="Ad is named like a discrete model"):
        lj.load_plant(as_json(**named("d")))


def test_weights_as_matlab_names_them():
    plant, G = random_plant(2), np.array([[1.0], [0], [2]])
    system = {key: np.asarray(getattr(plant, key)) for key in "ABCD"}
    Q, R, N, W, V, WV = (np.asarray(getattr(plant, key)) for key in "Q R N W V WV".split())
    joint = {"QXU": np.block([[Q, N], [N.T, R]]), "QWV": np.block([[W, WV], [WV.T, V]])}
    assert_close(lj.load_plant(as_json(**system, **joint)), plant, 0)
    assert_close(lj.load_plant(as_json(**system, Q=Q, R=R, N=N, Qn=W, Rn=V, Nn=WV)), plant, 0)
    assert_close(lj.load_plant(as_json(**system, G=G, QN=9)).W, 9 * G @ G.T, 0)
    found = lj.load_plant(as_json(**system, G=G, Q=9, R=V), names={"W": "Q", "V": "R"})
    assert_close(found, lj.Plant(**system, W=9 * G @ G.T, V=V), 0)
    with pytest.raises(lj.InputError, match="no G says where"):
        lj.load_plant(as_json(**system, Qn=9))
    assert_close(lj.load_plant("model.json", names={"G": "B"}).W, 9 * plant.B @ plant.B.T, 1e-15)


def test_a_generalized_plant_costs_what_h2syn_finds():
    rng = np.random.default_rng(0)
    shapes = {"A": (3, 3), "B1": (3, 4), "B2": (3, 2), "C1": (4, 3), "C2": (2, 3)}
    P = {
        key: rng.normal(size=shape)
        for key, shape in (shapes | {"D12": (4, 2), "D21": (2, 4)}).items()
    }
    B, C = np.hstack([P["B1"], P["B2"]]), np.vstack([P["C1"], P["C2"]])
    D = np.block([[np.zeros((4, 4)), P["D12"]], [P["D21"], np.zeros((2, 2))]])
    whole = control.ss(P["A"], B, C, D)
    best = control.norm(whole.lft(control.h2syn(whole, 2, 2)), 2) ** 2
    assert_close(lj.optimal_cost(lj.load_plant(as_json(**P, B=B, C=C, D=D))), best, 1e-9)
    with pytest.raises(lj.InputError, match="D11 is not zero"):
        lj.load_plant(as_json(**P, D11=np.eye(4)))


def test_oddities_of_the_format():
    def dimensions(*shape):
        return element(5, struct.pack("<2i", *shape))

    def compressed(body, end):
        stream = zlib.compressobj()
        packed = stream.compress(body) + stream.flush(end)
        return struct.pack("<II", 15, len(packed)) + packed

    path, plant = Path("model.mat"), lj.Plant(**SYSTEM, R=5)
    five = array_element(6, dimensions(1, 1), element(1, b"R"), element(9, struct.pack("<d", 5)))
    assert_close(lj.load_plant(append(path, SYSTEM, compressed(five, zlib.Z_SYNC_FLUSH))), plant, 0)

    fields = element(5, struct.pack("<i", 2)), element(1, b"x\0x\0"), five, five
    twice = array_element(2, dimensions(1, 1), element(1, b"log"), *fields)
    assert_close(lj.load_plant(append(path, {"sys": SYSTEM, "R": 5}, twice)), plant, 0)
    broken = compressed(twice[:-40] + bytes(4000), zlib.Z_FINISH)
    assert_close(lj.load_plant(append(path, {"sys": SYSTEM, "R": 5}, broken)), plant, 0)

    indices = (element(5, struct.pack("<2i", *pair)) for pair in ((0, 1), (0, 2)))
    B = array_element(0x205, dimensions(2, 1), element(1, b"B"), *indices, element(2, b"\0\1"))
    assert_close(lj.load_plant(append(path, {"A": plant.A, "C": plant.C, "R": 5}, B)), plant, 0)


def test_a_struct_that_is_not_needed_stays_packed(monkeypatch):
    scipy.io.savemat("model.mat", SYSTEM | {"log": {"y": np.zeros(10**5)}}, do_compression=True)
    monkeypatch.setattr(
        "lqgjax.io.formats.mat5._File.structs", lambda *_: pytest.fail("It was unpacked.")
    )
    assert_close(lj.load_plant("model.mat"), lj.Plant(**SYSTEM), 0)


def test_other_libraries_systems_in_the_wrong_place():
    for system in control.tf(1, [1, 1]), scipy.signal.lti(1, [1, 1]):
        with pytest.raises(lj.InputError, match="as_plant"):
            lj.solve(system)
        assert_close(lj.robust.peak_gain(system).gain, 1, 1e-8)


def shared(name):
    return SHARED / "matfiles" / f"{name}.mat"


@needs_shared
def test_files_that_matlab_saved():
    s = POINTS
    assert_close(
        lj.load_plant(shared("ss_object")), lj.Plant([[0, 1], [0, -0.025]], [0, 0.1], [1, 0]), 0
    )
    assert_close(response(lj.load_plant(shared("tf_object"))).ravel(), 10 / (s * s - 1), 1e-13)
    expected = -3175.384 * s / ((s + 20.45) ** 2 + 504.35**2)
    assert_close(response(lj.load_plant(shared("zpk_object"))).ravel(), expected, 1e-7)
    assert [lj.load_plant(shared("two_ss_objects"), variable=v).dt for v in ("plant", "sys")] == [
        0.5,
        None,
    ]
    for variable in None, "linsys1":
        plane = lj.load_plant(shared("linearizer_project"), variable=variable)
        assert (plane.B.shape, plane.outputs, plane.input_names[0]) == ((5, 2), 2, "elev_angle")
    identified = lj.load_plant(shared("idss_object"))
    assert (identified.states, identified.output_names) == (4, ("DistanceOut", "VelocityOut"))
    assert lj.load_plant(shared("suffixed_names")).states == 6
    with pytest.raises(lj.InputError, match=r"several models: A .*G \(tf\), G_control \(tf\)"):
        lj.load_plant(shared("whole_workspace"))
    assert lj.load_plant(shared("lqe_G_W_scalar")).W.tolist() == [[0, 0], [0, 100]]
    with pytest.raises(lj.InputError, match="looks continuous"):
        lj.load_plant(shared("simstep_dt"))

    # That workspace has a plant, a PID and the closed loop that MATLAB made of them.
    G, T = (
        response(lj.load_plant(shared("whole_workspace"), variable=v)) for v in ("G", "G_control")
    )
    K = response(lj.load_controller(shared("whole_workspace"), variable="virus", sign=-1))
    assert_close(-G * K / (1 - G * K), T, 1e-9)


def test_the_command_says_what_it_took(capsys, monkeypatch):
    monkeypatch.setattr("lqgjax.cli.jax_setup.start_jax", lambda: None)
    assert main(["certify", as_json(**SYSTEM, R=4.7, V=12, L=0.5), "absent.mat", "--Q", "2"]) == 2
    err = capsys.readouterr().err
    assert "2 states, 1 input, 1 output, in continuous time, read from the matrices A, B, C." in err
    assert "Weights: R, V from the file; Q from --Q; W = I by default." in err
    assert "Taken as weights: R, V." in err and "--ignore R,V" in err
