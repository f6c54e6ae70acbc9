"""The command's conventions, and its solve and certify."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import lqgjax as lj
from lqgjax.cli import main, plant_arguments

from .problems import EXAMPLE_1_OPTIMUM, doyle, example_1, scipy_cost, scipy_optimum

SADDLE = {"Ak": [[-0.5, 0], [0, -0.5]], "Bk": [[0], [0]], "Ck": [[0, 0]]}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("saddle.mat", SADDLE)

    def run(line):
        code = main(line.split())
        out, err = capsys.readouterr()
        return code, json.loads(out, parse_constant=pytest.fail) if "--json" in line else out, err

    return run


def test_solve_prints_rounds_certificate_and_controller(capsys, tmp_path):
    assert main(["solve", "--example", "doyle", "--plot", str(tmp_path / "doyle.png")]) == 0
    out, err = capsys.readouterr()
    assert "2 states, 1 input, 1 output" in err
    assert out.split("\n")[0].split("  ") == ["Round", "After the Youla step", "After reduction"]
    assert float(out.split("Cost")[1].split()[0]) == pytest.approx(750, 1e-8)
    assert "globally optimal" in out and "u = +C z" in out and "C =" in out
    assert (tmp_path / "doyle.png").read_bytes().startswith(b"\x89PNG")


def test_the_cache_command_counts_what_a_call_has_stored(run, tmp_path, monkeypatch):
    monkeypatch.setenv("LQGJAX_CACHE_DIR", str(tmp_path / "programs"))
    assert ": 0 programs" in run("cache")[1]
    # No other test has this shape, so the program is not in memory.
    lj.Controller(np.eye(7), np.ones((7, 5)), np.ones(7), dt=1).step(np.ones(7), np.ones(5))
    assert len(list((tmp_path / "programs").iterdir())) == 1 and ": 1 programs" in run("cache")[1]


def test_solve_json_with_typed_weights_and_saved_output(run):
    Path("p.toml").write_text("A = [[1, 1], [0, 1]]\nB = [0, 1]\nC = [1, 0]\nR = [1, 2]\nVv = 2")
    code, out, err = run("solve p.toml --Q 1,10 --R 0.1 --N [0.1;0] --json -o k.mat")
    plant = doyle().replace(Q=[1, 10], R=0.1, W=1, N=[0.1, 0])
    assert code == 0 and out["optimal"] is True and len(out["costs"]) == out["rounds"] + 1
    assert out["cost"] == pytest.approx(scipy_optimum(plant), 1e-8)
    assert scipy_cost(plant, lj.Controller(**out["controller"])) == pytest.approx(out["cost"])
    assert "W = V = I by default" in err and "Not used: Vv." in err
    assert lj.io.load("k.mat").controller.A.tolist() == out["controller"]["A"]
    assert run("certify p.toml --Q 1,10 k.mat --R 0.1 --N [0.1;0]")[0] == 0


def test_certify_tells_a_saddle_from_the_optimum(run):
    code, out, _ = run("solve --example paper --method riccati --json -o k.json")
    assert code == 0 and out["used_riccati"] and 0 <= out["gap"] < 1e-20
    assert out["cost"] == pytest.approx(EXAMPLE_1_OPTIMUM, 1e-13)
    code, out, _ = run("certify --example paper saddle.mat --json -o c.npz")
    assert code == 1 and out["optimal"] is False and out["cost"] == pytest.approx(5 / 3)
    assert 0.5 < out["excess_cost"] / (5 / 3 - EXAMPLE_1_OPTIMUM) <= 1 + 1e-9
    assert lj.io.load("c.npz").excess_cost == out["excess_cost"]
    assert lj.io.load("c.npz").gap == out["gap"] == pytest.approx(5 / 3 - EXAMPLE_1_OPTIMUM)
    text = run("certify --example paper saddle.mat")[1]
    assert "NOT optimal" in text and "Gap          0.000412" in text and "Excess cost" in text
    code, text, _ = run("certify --example paper k.json --rtol 1e-300")
    assert code == 3 and "no verdict" in text
    assert run("certify --example paper saddle.mat --rtol 1e-3")[0] == 0
    code, out, err = run("certify --example doyle saddle.mat --json")
    assert (code, out["cost"], out["status"]) == (1, None, "NOT_STABILIZING") and "u = +K y" in err


def test_solve_from_a_start(run):
    code, out, _ = run("solve --example paper --start saddle.mat --max-rounds 2 --json")
    assert code == 0 and out["costs"][0] == pytest.approx(5 / 3)
    k = lj.Controller(**out["controller"])
    assert scipy_cost(example_1(), k) == pytest.approx(EXAMPLE_1_OPTIMUM, 1e-8)
    code, out, err = run("solve --example paper --start saddle.mat --max-rounds 2 --rtol 1e-300")
    assert code == 1 and "Controller of order 2" in out and "not certified optimal" in err


def test_a_failure_keeps_the_earlier_output(run):
    Path("p.json").write_text('{"A": [[1, 0], [0, -1]], "B": [0, 1], "C": [1, 1]}')
    Path("k.json").write_text("precious")
    code, out, err = run("solve p.json -o k.json --json")
    assert (code, out["status"], out["controller"]) == (3, "NOT_STABILIZABLE", None)
    assert "not stabilizable" in err and Path("k.json").read_text() == "precious"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("solve", "either a plant's FILE or --example"),
        ("solve absent.mat", "absent.mat: No such file"),
        ("solve .", "Is a directory"),
        ("solve saddle.mat", "holds Ak, which may not be a plant"),
        ("solve --example doyle --q 1", "unrecognized"),
        ("solve --example doyle --R x", "--R is 'x'"),
        ("solve --example doyle --R 0", "R must be positive definite"),
        ("solve --example doyle --rtol nan", "rtol"),
        ("solve --example doyle --max-rounds 0", "max_rounds"),
        ("solve --example doyle -o k.txt", "must end in .json"),
        ("solve --example doyle -o absent/k.json", "not a writable folder"),
        ("solve --example doyle --plot k.txt", "must end in .png"),
        ("solve --example doyle --start saddle.mat -o ./saddle.mat", "also an input"),
        ("solve --example doyle --start saddle.mat --method riccati", "takes no --start"),
        ("certify saddle.mat", "and then the CONTROLLER"),
    ],
)
def test_bad_input_is_one_line_and_code_2(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (2, "") and message in err.splitlines()[-1] and err.count("error:") == 1


@pytest.mark.parametrize(
    ("error", "expected"), [(KeyError("x"), 3), (MemoryError(), 3), (KeyboardInterrupt(), 130)]
)
def test_no_traceback(run, monkeypatch, error, expected):
    def fail(args):
        raise error

    monkeypatch.setattr(plant_arguments, "read_plant", fail)
    code, _, err = run("solve --example doyle")
    assert code == expected and len(err.splitlines()) == 1


def test_help_and_version_import_no_numerics():
    script = """
import sys
from lqgjax.cli import main
for line in ["--version", "--help", *(f"{c} --help" for c in sys.argv[1:])]:
    assert main(line.split()) == 0
assert not {"jax", "numpy"} & set(sys.modules)
"""
    commands = ["solve", "certify", "design", "tune", "sweep", "reproduce", "cache"]
    out = subprocess.check_output([sys.executable, "-c", script, *commands], text=True)
    assert out.startswith(f"lqgjax {lj.__version__}\n") and out.count("examples:") == 8
