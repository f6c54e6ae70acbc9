"""Text files, and the rules for names and values that every format shares."""

import contextlib
import json
import warnings

import numpy as np
import pytest

import lqgjax as lj
from lqgjax.io.formats import text
from lqgjax.io.formats.values import parse_matrix

from .problems import SHARED, assert_close, doyle, needs_shared, published

SYSTEM = {"A": [[-0.5, 2], [0.25, -1]], "B": [[-1], [1]], "C": [[3, 0.75]]}
CLEAN = SYSTEM | {"Q": [[2, 0], [0, 3]], "R": [[0.5]]}
TOML = "A = [[-0.5, 2], [0.25, -1]]\nB = [-1, 1]\nC = [3, 0.75]\n[Weights]\nQ = [2, 3]\nR = 0.5\n"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def write(tmp_path):
    def write(content, name="plant.json", encoding="utf-8"):
        content = content if isinstance(content, str | bytes) else json.dumps(content, indent=1)
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(write, encoding, line_end):
    as_json = json.dumps({"name": "café"} | CLEAN, indent=1, ensure_ascii=False)
    for name, content in (("p.json", as_json), ("p.TOML", "# café\n" + TOML), ("p.txt", as_json)):
        path = write(content.replace("\n", line_end), name, encoding)
        assert_close(lj.load_plant(path), lj.Plant(**CLEAN), 0)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN | {"A": [["-0.5", " 2 "], ["2.5D-1", "\N{MINUS SIGN}1"]], "R": ".5"},
        CLEAN | {"B": [-1, 1], "C": [3, 0.75], "Q": [2, 3], "R": 0.5, "D": 0, "N": 0},
        CLEAN | {"A": "[-0.5 2; 0.25 -1]", "R": [0.5]},
        CLEAN | {"dt": 0, "Ts": None, "E": [], "W": None, "discrete": False, "InputDelay": [0]},
        CLEAN | {"name": "AC1", "states": ["x", "y"], "optimal_cost": 3.0},
        {f"{name.lower()} ": value for name, value in CLEAN.items()},
        {"model": {"sys": SYSTEM, "Q": [2, 3]}, "R": 0.5},
        [CLEAN],
        f"```json\n{json.dumps(CLEAN)}\n```\n".replace(" ", "\N{NO-BREAK SPACE}"),
    ],
)
def test_other_spellings_give_the_same_plant(write, content):
    assert_close(lj.load_plant(write(content)), lj.Plant(**CLEAN), 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN | {"dt": 0.1}, "dt is 0.1, so this may be a discrete-time"),
        (CLEAN | {"InputDelay": 0.2}, "InputDelay is not zero"),
        (CLEAN | {"E": [[0, 0], [0, 0]]}, "E is singular.*do not determine the states"),
        ({"E": 0, "A": 1, "B": 1, "C": 1}, "E is singular.*constant gain"),
        (CLEAN | {"E": [[1], [2]]}, "E cannot be the descriptor matrix.*--ignore E"),
        (CLEAN | {"A": [[1, "2+1j"], [3, 4]]}, r"A\[0\]\[1\] is complex"),
        (CLEAN | {"A": [[1, 2], [np.nan, 4]]}, r"A\[1\]\[0\] is NaN"),
        (CLEAN | {"A": [[1, 2], [None, 4]]}, r"A\[1\]\[0\] is null"),
        (CLEAN | {"A": [[1, 2], [True, 4]]}, r"A\[1\]\[0\] is True"),
        (CLEAN | {"A": [[1, 2], [10**400, 4]]}, "too large"),
        (CLEAN | {"A": [[1, 2], [3]]}, "A is ragged"),
        (CLEAN | {"A": [1, 2, 3, 4]}, "A is a flat list"),
        (CLEAN | {"A": [CLEAN["A"]] * 2}, "A must be one matrix"),
        (CLEAN | {"A": [[0] * 2001]}, "limit of 2000"),
        (CLEAN | {"B": [1, 2, 3]}, "B must have shape"),
        (CLEAN | {"Q": "1,5"}, "decimal point"),
        (CLEAN | {"Q": [[1, 2]]}, "Q cannot be the state weight"),
        (CLEAN | {"Q": {"diag": [1, 2]}}, "Q must be numbers"),
        (CLEAN | {"R": -1}, "R cannot be the input weight.*positive definite"),
        (SYSTEM | {"r": 2}, "r = 2 could be the input weight R, or one of the plant's sizes"),
        ({"a": [[0, 1], [2, 3]], "b": [0, 1], "c": [1, 0], "n": 2, "q": 2}, "q = 2 could be"),
        ({"A": -1, "B": 1, "C": 1, "n": 1}, "n = 1 could be"),
        (SYSTEM | {"wv": [0, 0], "Wv": [0, 0]}, "wv, Wv could each be WV"),
        ({"A": 1, "B": 1, "Cy": 1}, "Found no C. The file has: A, B, Cy"),
        ({"one": SYSTEM, "two": SYSTEM}, "several models: one, two.*--variable"),
        ('{"A": 1, "B": 1, "C": 1, "A": 2}', "A is given twice"),
        ('{"A": 1, "B": 1, "C": 1,}', "line 1 .*no comma after the last"),
        ('// plant\n{"A": 1}', "no comments"),
        ("[1, 2]", "must hold one object"),
        (" \n", "empty"),
        pytest.param("[" * 100_000, "nested deeper", id="lists"),
        pytest.param('{"x":' * 40 + "1" + "}" * 40, "nested deeper", id="objects"),
        pytest.param('{"B":1,"C":1,"A":' + "[" * 90 + "]" * 90 + "}", "nested deeper", id="A"),
        (b"\x80\x04K\x01.", "pickle"),
        (b"# Created by Octave 9\n", "Octave's text format"),
    ],
)
def test_refusals_name_the_cause(write, content, message):
    with pytest.raises(lj.InputError, match=f"plant.json: .*{message}"):
        lj.load_plant(write(content))


def test_size_limits(write, monkeypatch):
    with pytest.raises(lj.InputError, match="nested deeper"):
        lj.load_plant(write("x." * 10**6 + "x = 1", "deep.toml"))
    with pytest.raises(lj.InputError, match="limit of 2 MiB for TOML"):
        lj.load_plant(write("x = [" + "0," * 2**20 + "]", "long.toml"))
    path = write(CLEAN)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(lj.InputError, match="MiB for text"):
        lj.load_plant(path)
    with path.open("r+b") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(lj.InputError, match="limit of 256 MiB"):
        lj.load_plant(path)


@pytest.mark.parametrize(
    ("extra", "unused"),
    [
        ({"Rr": 0.1}, "Rr"),
        ({"V_noise": "0.1"}, "V_noise"),
        ({"n": 2, "m": 1}, "n, m"),
        ({"r": 7}, "r"),
        ({"w": [0.1, 1, 10], "e": 2.7}, "w, e"),
        ({"tuning": {"W": 5}}, "tuning.W"),
    ],
)
def test_unused_variables_are_listed_and_change_nothing(write, extra, unused):
    path = write(CLEAN | extra)
    with pytest.warns(UserWarning, match=f"Not used: {unused}.$"):
        assert_close(lj.load_plant(path), lj.Plant(**CLEAN), 0)
    assert_close(lj.load_plant(path, ignore=list(extra)), lj.Plant(**CLEAN), 0)


def test_a_lower_case_weight_beside_capitals_is_read_with_a_remark(write):
    with pytest.warns(UserWarning, match="r is taken as the input weight R"):
        assert lj.load_plant(write(SYSTEM | {"r": 0.5})).R == 0.5


def test_arguments_choose_and_replace(write):
    path = write({"one": SYSTEM | {"R": [1, 2, 3]}, "two": {"A": 1, "B": 1, "C": 1}})
    with pytest.warns(UserWarning, match="Not used: two.A, two.B, two.C. Nothing to ignore.* X"):
        plant = lj.load_plant(path, variable="One", ignore="X", Q=[2, 3], R=0.5)
    assert_close(plant, lj.Plant(**CLEAN), 0)
    with pytest.raises(lj.InputError, match="not r"):
        lj.load_plant(path, r=1)


def test_descriptor_matrix_in_any_units(write):
    E = np.array([[2e-14, 1e-14], [-1, 3]])
    A, B = (E @ np.array(SYSTEM[name]) for name in "AB")
    with pytest.warns(UserWarning, match="descriptor"):
        plant = lj.load_plant(write(CLEAN | {"E": E.tolist(), "A": A.tolist(), "B": B.tolist()}))
    assert_close(plant, lj.Plant(**CLEAN), 1e-14)


@pytest.mark.parametrize(
    "content",
    [
        {"A": -3, "B": 1, "C": -2, "D": 0, "Ts": 0},
        SYSTEM | {"Ak": -3, "Bk": 1, "Ck": -2},
        SYSTEM | {"a_k": -3, "b_k": 1, "c_k": -2, "D": 1},
        CLEAN | {"K": {"a": -6, "b": 2, "c": -2, "e": 2}},
        {"cost": 38, "controller": {"A": [[-3]], "B": [[1]], "C": [[-2]]}},
    ],
)
def test_controller_spellings(write, content):
    assert_close(lj.load_controller(write(content)), lj.Controller(-3, 1, -2), 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SYSTEM | {"D": 0.1}, "D is not zero"),
        (CLEAN, "look like a plant's, beside Q, R"),
        (SYSTEM | {"other": SYSTEM}, "--controller-variable"),
    ],
)
def test_controller_refusals(write, content, message):
    with pytest.raises(lj.InputError, match=message):
        lj.load_controller(write(content))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("1e-3", 1e-3),
        ("1, 10", [1, 10]),
        ("[1 -2]", [1, -2]),
        ("1 2;3 4", [[1, 2], [3, 4]]),
        ("[1; 2;]", [[1], [2]]),
        ("[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
    ],
)
def test_typed_matrices(typed, meant):
    assert parse_matrix("Q", typed).tolist() == meant


@pytest.mark.parametrize("typed", ["", "1,,2", "1 2; 3", "1 - 2", "eye(2)", "1_0"])
def test_mistyped_matrices(typed):
    with pytest.raises(lj.InputError, match="Q"):
        parse_matrix("Q", typed)


def test_any_edit_of_a_text_file_gives_a_plant_or_an_input_error(write):
    rng, outcomes = np.random.default_rng(0), set()
    pieces = [*'[]{},:="-.e0\n', "null", "true", '{"A":1}', "1e999", "[[]]", "\x00"]
    for name, clean in (("p.json", json.dumps(CLEAN | {"dt": 0})), ("p.toml", TOML)) * 300:
        at = rng.integers(len(clean))
        edited = clean[:at] + str(rng.choice(pieces)) + clean[at + rng.integers(4) :]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                outcomes.add(type(lj.load_plant(write(edited, name))))
            except lj.InputError:
                outcomes.add(lj.InputError)
    assert outcomes == {lj.Plant, lj.InputError}


def test_bundled_doyle_example():
    from importlib.resources import files

    assert_close(lj.load_plant(files("lqgjax") / "examples" / "doyle.toml"), doyle(), 0)


@needs_shared
def test_published_plants_load_without_a_remark():
    paths = [path for path in (SHARED / "plants").iterdir() if path.suffix in (".json", ".npz")]
    assert len(paths) == 80
    for path in paths:
        # All eight poles of REA4 are near 0.6.
        remark = pytest.warns(UserWarning, match="looks discrete")
        with remark if path.stem == "REA4" else contextlib.nullcontext():
            assert_close(lj.load_plant(path), published(path.stem)[0], 0)
