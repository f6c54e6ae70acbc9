"""A large model is read or refused under a cap on time and memory, and names stay text."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import lqgjax as lj
from lqgjax.cli import main

from .problems import SHARED, assert_close, needs_shared
from .test_io_meaning import SPRING, read
from .test_io_models import as_json, cell, response, saved, ss

# Each file gets this much time on a processor, which no other process can take from it.
CAPPED = """
import json, resource, sys, warnings
import jax, lqgjax as lj
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
for path in sys.argv[1:]:
    used = resource.getrusage(resource.RUSAGE_SELF)
    hard = resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.setrlimit(resource.RLIMIT_CPU, (int(used.ru_utime + used.ru_stime) + 40, hard))
    try:
        found = lj.load_plant(path).states
    except lj.InputError as error:
        found = str(error)
    peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
    print(json.dumps([found, int(peak.split()[1]) / 2**20]), flush=True)
"""


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def modes(count):
    upper = (-0.02 + 1j) * np.geomspace(1, 1e3, count // 2)
    return np.append(upper, upper.conj())


LAG = {"num": 1.0, "den": [1, -0.5], "Ts": 0.1}
LARGE = {
    "degree 110": ({"num": 1.0, "den": np.poly(-np.geomspace(0.2, 9, 110))}, 110),
    "degree 151": ({"num": 1.0, "den": np.ones(152)}, "limit of 150 for coefficients"),
    "500 poles": ({"zeros": 1.003 * modes(498), "poles": modes(500), "gain": 1.0}, 500),
    "5000 poles": ({"zeros": [], "poles": modes(5000), "gain": 1.0}, "limit of 500"),
    "long delay": (LAG | {"IODelay": 1500}, 1501),
    "longer delay": (LAG | {"IODelay": 2000}, "2001 states, past the limit of 2000"),
    "two delays": (LAG | {"InputDelay": 1500, "OutputDelay": 1500}, "3001 states"),
    "endless delay": (LAG | {"OutputDelay": 1e12}, "2000 at most"),
    "many outputs": ({"num": np.ones((1500, 2)), "den": [1, 2, 1]}, "1024 entries"),
    "many models": ({"A": -np.ones((1, 1, 10**5)), "B": 1, "C": 1}, "limit of 10000"),
    "large models": (
        {"A": -np.eye(1000), "B": np.ones((1000, 1, 50)), "C": np.ones((1, 1000))},
        "entries of A in all",
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_large_models_under_a_cap_on_time_and_memory():
    for name, (variables, _) in LARGE.items():
        scipy.io.savemat(f"{name}.mat", variables, do_compression=True)
    command = [sys.executable, "-c", CAPPED, *(f"{name}.mat" for name in LARGE)]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    for (name, (_, expected)), line in zip(LARGE.items(), lines, strict=True):
        found, gigabytes = json.loads(line)
        assert found == expected if type(expected) is int else expected in found, name
        assert gigabytes < 1.5, name


def test_large_realizations_are_right():
    poles, s = modes(120), 1j * np.array([0.5, 30.3, 2e3])
    scipy.io.savemat("modes.mat", {"zeros": 1.01 * poles, "poles": poles, "gain": 2.0})
    expected = 2 * np.prod((s[:, None] - 1.01 * poles) / (s[:, None] - poles), 1)
    assert_close(response(read("modes.mat")[0], s).ravel(), expected, 1e-9)

    z, delays = np.exp(1j * np.array([0.1, 1, 3])), np.array([[40, 0], [45, 90]])
    poles = np.array([[0.9, 1.2], [0.7, 0.6]])
    ratios = {"num": np.ones((2, 2, 1)), "den": np.stack([1 + 0 * poles, -poles], -1)}
    plant = read(as_json(**ratios, IODelay=delays, Ts=1))[0]
    z = z[:, None, None]
    assert_close(response(plant, z.ravel()), z**-delays / (z - poles), 1e-9)
    assert_close(plant.W, plant.B @ plant.B.T, 0)


HOSTILE = [
    "$x_1_2$",
    "a\\$b$ ^",
    "\x1b[31mred\x1b]0;t\x07",
    "x\nCertificate  optimal",
    "_\u202ey\r",
]


def assert_text(output):
    assert output.replace("\n", "").isprintable()
    assert not any(line.lstrip().startswith("Certificate  optimal") for line in output.splitlines())


@pytest.mark.parametrize("name", HOSTILE)
def test_names_in_errors_warnings_and_tables(name, capsys):
    hidden = {"A": np.diag([1.0, -1]), "B": [0, 1], "C": [1, 1]}
    with pytest.raises(lj.SolverError, match="which moves") as raised:
        lj.riccati_controller(lj.Plant(**hidden, state_names=[name, "v"]))
    with pytest.raises(lj.InputError, match="not one of") as unknown:
        lj.servo(lj.Plant(**SPRING, output_names=name), "absent")
    with pytest.raises(lj.InputError, match="several models") as several:
        lj.load_plant(as_json(**{name: SPRING, "other": SPRING}))
    remark = read(as_json(**SPRING, **{name: 1}, TimeUnit=name))[1]
    for text in raised.value, unknown.value, remark, several.value:
        assert_text(str(text))
    assert str(several.value).count("\n") == 3

    lj.io.save("ours.json", lj.Plant(**SPRING, output_names=name))
    theirs = saved(sys=ss(lj.Plant(**SPRING), outer={"OutputName_": cell([[name]])}))
    for path, code in ("ours.json", 0), (theirs, 0), (f"{name}.json", 2):
        assert main(["solve", path, "--track"]) == code
        assert_text("".join(capsys.readouterr()))


@pytest.mark.filterwarnings("error")
def test_names_in_figures():
    for names in HOSTILE[:2], HOSTILE[2:4], [HOSTILE[4], "long/" * 80]:
        plant = lj.Plant(-np.eye(2), np.eye(2), np.eye(2), input_names=names, output_names=names)
        figure = lj.plots.responses(plant, lj.Controller(-np.eye(2), np.eye(2), -np.eye(2)))
        figure.savefig(io.BytesIO(), format="png")
        assert [len(axis.get_legend().get_texts()) for axis in figure.axes] == [4] * 4


def shared(name):
    return next((SHARED / "files").glob(f"{name}.*"))


M = {"A": [[-0.5, 0.25], [0.25, -0.75]], "B": [2, 0], "C": [0, 1]}


@needs_shared
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_shared_files_of_one_model():
    for name, variable in {
        "dslin_nul_names.mat": None,
        "continuous_inside_discrete.mat": "discrete_results.continuous",
        "old_ss_objects.mat": "slow",
        "ans_as_model.mat": None,
        "horizon_N.mat": None,
        "plant.yaml": None,
    }.items():
        plant = lj.load_plant(SHARED / "files" / name, variable=variable)
        assert plant.dt is None, name
        assert_close(response(plant), response(lj.Plant(**M)), 0)
    assert lj.load_plant(shared("dslin_nul_names")).output_names == ("level",)
    assert lj.load_plant(shared("continuous_inside_discrete"), variable="sampled").dt == 0.2
    assert_close(lj.load_plant(shared("old_ss_objects"), variable="fast").A, 3 * np.r_[M["A"]], 0)
    s = np.array([1j, 2.0])
    for name, expected in {
        "idtf_object": 6 / (s * s + 5 * s + 6),
        "singular_E": 1.5 / (s + 1.75),
        "singular_E_object": 1.5 / (s + 1.75),
    }.items():
        assert_close(response(lj.load_plant(shared(name)), s).ravel(), expected, 1e-14)
    for name in "table_states", "continuous_inside_discrete", "old_ss_objects":
        with pytest.raises(lj.InputError, match=r"flag(\n  \D+ 2 .*){2}$"):
            lj.load_plant(shared(name))


@needs_shared
def test_the_shared_files():
    refusals = {"named_discrete": "sample time", "no_C": "--full-state"}
    refusals |= {"long_delay": "limit", "too_many_poles": "limit"}
    for name, message in refusals.items():
        with pytest.raises(lj.InputError, match=message):
            lj.load_plant(shared(name))
    for name, (shape, dt, remark) in {
        "typed_discrete": ((2, 2), 1, "sample time"),
        "looks_discrete": ((2, 2), None, "looks discrete"),
        "both_domains": ((2, 2), None, "--variable Ad"),
        "shared_C": ((2, 2), 0.1, ""),
        "degree_110": ((110, 110), None, ""),
        "symbolic_q": ((2, 2), None, "q is symbolic"),
        "struct_array": ((2, 2, 2), None, ""),
        "cell_v73": ((2, 2, 2), None, ""),
        "linearizer_one_model": ((2, 2), None, ""),
        "model_array": ((100, 8, 8), None, ""),
    }.items():
        plant, said = read(shared(name))
        assert (plant.A.shape, plant.dt, bool(said)) == (shape, dt, bool(remark)), name
        assert remark in said
    assert (plant.inputs, plant.outputs) == (3, 3)
    assert_close(abs(plant.A[0]).sum(), 130.420040494447, 1e-13)
    assert lj.load_plant(shared("modelica_v4")).A.tolist() == [[0, 1], [-2, -3]]
    assert lj.load_plant(shared("names_in_cells")).names[:2] == (("force",), ("pos",))
    z = np.array([2.0, 1j])
    found = response(lj.load_plant(shared("inverse_powers")), z).ravel()
    assert_close(found, z / (z * z - 0.5 * z + 0.1), 1e-14)
    for name in "names_with_dollars", "names_with_escapes", "name_with_newline":
        plant, said = read(shared(name))
        assert (said + "".join(plant.input_names + plant.output_names)).isprintable()
