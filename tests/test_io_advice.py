"""Every flag that a refusal or a warning advises does work, typed as it is printed."""

import argparse
import ast
import functools
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest

import lqgjax as lj
from lqgjax import cli

from .test_io_meaning import SAMPLED, SPRING, spelled
from .test_io_models import as_json, matlab, saved, ss

PACKAGE = Path(lj.__file__).parent
FLAG = r"--[A-Za-z][\w-]*"
# A flag and any value, which is quoted, or has a digit or an = sign, or follows a flag for names.
ADVICE = re.compile(
    r"--(?:ignore|names|(?:controller-)?variable)[ =](?:'[^']*'|[^\s]*[^\s.,])"
    rf"|{FLAG}(?: (?:-?\d[\d.e-]*(?<!\.)|N\b))?"
)
LAG = {"Ak": -1, "Bk": 1, "Ck": 1}
NO_C = {"A": SPRING["A"], "B": SPRING["B"]}
PACKED = {"ABCD": [[-1, 1], [1, 0]], "n": 1}

# To build the parser takes longer than to read a file.
parser = functools.cache(cli._parser)


class Read(BaseException):
    """Ends the command once its files are read, since to compute would only take time."""


@pytest.fixture
def attempt(tmp_path, monkeypatch, capsys):
    """Run ``certify``, and give the plant and controller, or None, and what was printed."""

    def stop(plant, k, **_):
        raise Read(plant, k)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lqgjax.cli.jax_setup.start_jax", lambda: None)
    monkeypatch.setattr("lqgjax.youla.certificate.certify", stop)
    monkeypatch.setattr(cli, "_parser", parser)
    Path("k.toml").write_text("Ak = -1\nBk = 1\nCk = 1")
    Path("plant.toml").write_text("A = -1\nB = 1\nC = 1")

    def attempt(*words):
        try:
            code = cli.main(["certify", *words])
        except Read as read:
            return read.args, capsys.readouterr().err
        assert code == 2
        return None, capsys.readouterr().err.partition("lqgjax: error: ")[2]

    return attempt


def advice_in(message, choices):
    """Each piece of advice as words of a command, with a choice wherever it leaves one open."""
    for advice in dict.fromkeys(ADVICE.findall(message)):
        flag, *value = shlex.split(advice)
        is_open = value in (["NAME"], ["N"]) or not (value or "=" in flag or flag == "--full-state")
        yield [flag, choices[flag]] if is_open else [flag, *value]


def placements(model):
    """The variables at the top, in structs with plain and odd names, and in each of an array."""
    yield model, []
    for name in "my plant", "-1", "x,y=w":
        yield {name: model}, []
    yield {"points": [model, model]}, ["--index", "1"]


PLANTS = {
    "no C": NO_C | {"Cy": [1, 0]},
    "other names": {"A2": SPRING["A"], "B": SPRING["B"], "Cy": [1, 0]},
    "a resistance": SPRING | {"R": [1, 2, 3]},
    "a size": SPRING | {"r": 2},
    "two spellings": SPRING | {"wv": [0, 0], "Wv": [0, 0]},
    "a struct": SPRING | {"Q": {"diag": [1, 2]}},
    "a D": SPRING | {"D": [1, 2, 3]},
    "an E": SPRING | {"E": 210e9},
    "an E that leaves no state": SPRING | {"E": [[0, 0], [0, 0]]},
    "a G": SPRING | {"G": [1, "two"]},
    "an H that is C": SPRING | {"G": np.eye(2), "H": [[1, 0]]},
    "one Qn": SPRING | {"Qn": 9},
    "one Qn and a Bd": spelled("{}d") | {"Qn": 9, "Ts": 0.1},
    "one Qn and a Gamma": {"Phi": SAMPLED["A"], "Gamma": [0, 1], "C": [1, 0], "Qn": 9, "Ts": 0.1},
    "one Qn and no B": {"num": np.ones((1, 2, 1)), "den": [1, 1], "Qn": 9},
    "no nx": PACKED,
    "a delay": SPRING | {"InputDelay": 0.1},
    "some delay": SAMPLED | {"Ts": 0.1, "delay": 2, "input_delay": 0},
    "an internal delay": SPRING | {"InternalDelay": 0.1},
    "rising powers": {"num": [1], "den": [1, 2], "order": "ascending"},
    "another variable": {"num": [1], "den": [1, 2], "Variable": "w"},
    "counts": SPRING | {"nmeas": "all", "ncon": 1},
    "a simulation's step": SPRING | {"dt": 1 / 60},
    "no sample time": spelled("{}d"),
    "two sample times": SAMPLED | {"dt": 0.1, "Ts": 0.2},
    "a negative sample time": SAMPLED | {"Ts": -3},
    "a flag": SAMPLED | {"discrete": "perhaps"},
    "fields that disagree": SAMPLED | {"type": "discrete", "isct": True},
    "discrete with no step": SAMPLED | {"type": "discrete", "Ts": 0},
    "continuous with a step": SAMPLED | {"type": "continuous", "Ts": 0.1},
    "a closed loop": spelled("{}cl", SPRING),
    "two sets": spelled("{}1", SPRING) | spelled("{}2", SPRING),
}


@pytest.mark.parametrize("case", PLANTS)
def test_advice_on_a_plant(attempt, case):
    for variables, more in placements(PLANTS[case]):
        found, message = attempt(as_json(**variables), "k.toml", *more)
        advice = list(advice_in(message, {"--dt": "0.1", "--variable": "A1"}))
        assert found is None and advice, message
        for words in advice:
            found, said = attempt("model.json", "k.toml", *more, *words)
            assert found is not None, f"{message}{words}: {said}"


def test_advice_has_the_effect_that_it_promises(attempt):
    def followed(variables, index):
        message = attempt(as_json(sys=variables), "k.toml")[1]
        return attempt("model.json", "k.toml", *list(advice_in(message, {}))[index])[0][0]

    assert followed(PLANTS["a simulation's step"], 0).dt is None
    assert followed(PLANTS["a simulation's step"], 1).dt == 1 / 60
    assert followed(PLANTS["one Qn"], 0).W.tolist() == [[0, 0], [0, 9]]
    assert followed(PLANTS["one Qn"], 1).W.tolist() == [[9, 0], [0, 9]]
    assert [followed(PLANTS["some delay"], index).states for index in (0, 1)] == [4, 2]
    assert [followed(PLANTS["no C"], index).outputs for index in (0, 1)] == [2, 1]
    assert [followed(PLANTS["an H that is C"], index).V.item() for index in (0, 1)] == [1, 2]


def test_each_model_of_an_array_keeps_its_own_variable(attempt):
    points = [SPRING | {"Qn": 2}, SPRING | {"Qn": 3}]
    with pytest.raises(lj.InputError, match=r'names=\{"W": "points.Qn"\}'):
        lj.load_plant(as_json(points=points))
    assert lj.load_plant("model.json", names={"W": "points.Qn"}).W[:, 0, 0].tolist() == [2, 3]


CONTROLLERS = {
    "two": LAG | {"Ac": -2, "Bc": 1, "Cc": 1},
    "an array": {"my gains": [LAG, LAG]},
    "a transfer function": {"num": [1], "den": [1, 2]},
    "negative": LAG | {"feedback": "negative"},
    "no sample time": spelled("{}d"),
    "two sample times": LAG | {"dt": 0.1, "Ts": 0.2},
    "fields that disagree": LAG | {"type": "discrete", "isct": True},
    "discrete with no step": LAG | {"type": "discrete", "Ts": 0},
    "continuous with a step": SAMPLED | {"type": "continuous", "Ts": 0.1},
    "some delay": LAG | {"delay": 2},
    "a D": LAG | {"Dk": [1, 2, 3]},
}


@pytest.mark.parametrize("case", CONTROLLERS)
def test_advice_on_a_controller(attempt, case):
    found, message = attempt("plant.toml", as_json(**CONTROLLERS[case]))
    advice = list(advice_in(message, {"--dt": "0.1", "--controller-variable": "Ak"}))
    assert found is None and advice, message
    for words in advice:
        found, said = attempt("plant.toml", "model.json", *words)
        assert found is not None, f"{message}{words}: {said}"


def test_a_plants_sample_time_does_not_replace_both_of_a_controllers(attempt):
    as_json(**CONTROLLERS["two sample times"])
    assert "several sample times" in attempt("plant.toml", "model.json", "--dt", "0.5")[1]


def test_advice_on_arrays_and_on_sampling(attempt):
    message = attempt(as_json(points=[SPRING, {"note": 1}, SPRING]), "k.toml")[1]
    assert "--index, which is one of 0, 2." in message
    assert all(attempt("model.json", "k.toml", "--index", index)[0] for index in "02")
    with pytest.raises(lj.InputError, match=r"cannot be one batch.*--index N"):
        lj.load_plant(as_json(points=[SPRING, {"A": -1, "B": 1, "C": 1}]))
    assert attempt("model.json", "k.toml", "--index", "1")[0]

    message = attempt(as_json(**SAMPLED, Ts=0.1), "k.toml", "--sample-time", "0.1")[1]
    assert "add --dt 0" in message
    assert attempt("model.json", "k.toml", "--sample-time", "0.1", "--dt", "0")[0]


def test_no_flag_is_advised_where_none_could_help(attempt):
    lj.io.save("ours.json", lj.Plant(**SAMPLED, dt=0.1))
    assert "--dt" not in attempt("ours.json", "k.toml", "--sample-time", "0.1")[1]
    singular = matlab("ss", a=0.0, b=1.0, c=1.0, d=0.0, e=0.0)
    for write, words in (
        (lambda: saved(sys=singular), "{} k.toml"),
        (lambda: as_json(num=1, den=[1, -0.5], Ts=0.1, IODelay=2000), "{} k.toml"),
        (lambda: as_json(**SPRING, Q2=[1, 2, 3]), "{} k.toml --names Q=Q2"),
        (lambda: as_json(**SPRING), "{} k.toml --variable absent"),
        (lambda: "ours.json", "{} k.toml --variable absent"),
        (lambda: as_json(gain=3), "plant.toml {}"),
        (lambda: as_json(**PACKED), "plant.toml {} --sign 1"),
    ):
        found, message = attempt(*words.format(write()).split())
        assert found is None and not re.search(FLAG, message), message


@pytest.mark.parametrize(
    "write",
    [
        lambda: as_json(**SAMPLED),
        lambda: as_json(**SAMPLED, T=1 / 3),
        lambda: as_json(**SPRING, R=4.7, V=12, L=0.5),
        lambda: as_json(**{"my motor": SPRING | {"R": 4.7, "L": 0.5}}),
        lambda: as_json(sys=SPRING | {"H": [1, 2]}),
        lambda: as_json(**SPRING, Ts=0.1, **{"held model": spelled("{}d")}),
        lambda: as_json(continuous=SAMPLED, Ts=0.1),
        lambda: saved(
            **{key: np.asarray(getattr(lj.Plant(**SPRING), key)) for key in "ABC"},
            G=ss(lj.Plant(**SAMPLED), Ts=0.1),
            Ts=0.1,
        ),
    ],
)
def test_advice_in_a_warning_ends_that_warning(attempt, write):
    path = write()
    found, message = attempt(path, "k.toml")
    advice = list(advice_in(message, {}))
    assert found is not None and advice, message
    for words in advice:
        found, said = attempt(path, "k.toml", *words)
        assert found is not None and shlex.join(words) not in said, f"{message}{words}: {said}"


@pytest.mark.parametrize("case", PLANTS)
def test_advice_for_python(attempt, case):
    with pytest.raises(lj.InputError) as raised:
        lj.load_plant(as_json(sys=PLANTS[case]))
    advice = re.findall(r"\(in Python, (\w+)=([^)]*)\)", str(raised.value))
    assert advice
    for name, typed in advice:
        value = ast.literal_eval({"": "0.1", '"NAME"': '"A1"'}.get(typed, typed))
        if name == "names" and case == "other names":
            value |= {"C": "Cy"}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert lj.load_plant("model.json", **{name: value}).states


def test_every_flag_that_the_package_mentions_exists():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    known = {flag for one in commands.choices.values() for flag in one._option_string_actions}
    texts = (
        node.value
        for path in PACKAGE.glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    mentioned = {flag for text in texts for flag in re.findall(FLAG, text)}
    # A flag that ends in a dash is completed by an f-string, and XLA has flags of its own.
    unknown = {flag for flag in mentioned - known if not re.search("-$|^--xla", flag)}
    assert unknown == {"--version"}
