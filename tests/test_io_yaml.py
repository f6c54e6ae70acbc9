"""YAML gives what JSON gives, within the same limits. Scripts are refused."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
import yaml

import lqgjax as lj
from lqgjax.io.formats import text, yaml_tree

from .problems import assert_close, random_plant
from .test_io_text import CLEAN

YAML = """\
# café
A:
  - [-0.5, 2]
  - [0.25, -1]
B: [-1, 1]
C: [3, 0.75]
Q: [2, 3]
R: 0.5
"""
SYSTEM = "A: [[-0.5, 2], [0.25, -1]]\nB: [-1, 1]\nC: [3, 0.75]\n"
FLOW = "{A: [[-0.5, 2], [0.25, -1]], B: [-1, 1], C: [3, 0.75]}"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def write(tmp_path):
    def write(content, name="plant.yaml", encoding="utf-8"):
        (path := tmp_path / name).write_bytes(content.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("flow", [True, False, None])
def test_what_pyyaml_dumps_is_read_bit_for_bit(write, flow):
    plant = random_plant(0)
    fields = {key: np.asarray(M).tolist() for key, M in vars(plant).items()}
    assert_close(lj.load_plant(write(yaml.safe_dump(fields, default_flow_style=flow))), plant, 0)


@pytest.mark.parametrize("name", ["p.yaml", "p.YML", "p.txt", "p"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_encodings_and_line_ends(write, name, encoding):
    path = write(YAML.replace("\n", "\r\n"), name, encoding)
    assert_close(lj.load_plant(path), lj.Plant(**CLEAN), 0)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(CLEAN),
        f"%YAML 1.2\n---\n{YAML}...\n",
        f"{YAML}---\n",
        SYSTEM + "Q: [2e0, +30E-1]\nR: 5e-1\nW: ~\nV:\ndiscrete: no\n",
        SYSTEM + "Q: !!python/tuple [02, !!float '3']\nR: .5\nnote: 2024-13-45T10:00:00\n",
        "A: [-0.5 2; 0.25 -1]\nB: [-1; 1]\nC: [3 0.75]\nQ: [2, 0; 0, 3]\nR: 0.5",
        "A: [[-0.5 2], [0.25 -1]]\nB: [-1, 1]\nC: [[3 0.75]]\nQ: [2, 3]\nR: 0.5",
        "A: [[-0.5, &two 2], [0.25, &less -1]]\nB: [*less, 1]\nC: [3, 0.75]\nQ: [*two, 3]\nR: 0.5",
        f"<<: [{{R: 0.5, Q: 9}}, {{R: 7}}, {FLOW}]\nQ: [2, 3]",
        f"R: 0.5\n<<: {{<<: {FLOW}, Q: [2, 3], R: 7}}",
    ],
)
def test_other_spellings_give_the_same_plant(write, content):
    assert_close(lj.load_plant(write(content)), lj.Plant(**CLEAN), 0)


@pytest.mark.parametrize(("typed", "value"), [("1e-3", 1e-3), ("010", 10), ("1_000", 1000)])
def test_numbers_that_yaml_1_1_reads_otherwise(write, typed, value):
    plant = lj.load_plant(write(f"A: 0.9\nB: 1\nC: 1\nR: {typed}\ndt: {typed}"))
    assert value == plant.R and plant.dt == value


def test_words_that_yaml_1_1_reads_as_truth_values_are_names(write):
    plant = lj.load_plant(write(SYSTEM + "state_names: [no, on]\noutput_names: [y]"))
    assert (plant.state_names, plant.output_names) == (("no", "on"), ("y",))


def test_several_models_by_merging_or_as_documents(write):
    merged = f"- &first {FLOW}\n- {{<<: *first, C: [1, 0]}}\n"
    for content in merged, f"{SYSTEM}---\n{SYSTEM.replace('3, 0.75', '1, 0')}":
        assert lj.load_plant(write(content)).C.tolist() == [[[3, 0.75]], [[1, 0]]]


def test_controllers_and_saved_results(write, tmp_path):
    k = lj.Controller(-3, 1, -2e-3)
    assert_close(lj.load_controller(write("Ak: -3\nBk: 1\nCk: -2e-3")), k, 0)
    lj.io.save(tmp_path / "ours.json", {"controller": k, "steps": 3})
    found = lj.io.load(write(yaml.safe_dump(json.loads((tmp_path / "ours.json").read_text()))))
    assert_close(found["controller"], k, 0)
    assert found["steps"] == 3


def doubling(first, form):
    """Each of these forty lines holds the line before it twice."""
    lines = (f"x{i + 1}: &x{i + 1} " + form.replace("@", f"*x{i}") for i in range(40))
    return "\n".join([f"x0: &x0 {first}", *lines, SYSTEM])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(doubling("[1]", "[@, @]"), "aliases written out", id="lists"),
        pytest.param(doubling("{a: 1}", "{a: @, b: @}"), "aliases written out", id="mappings"),
        pytest.param(doubling("{a: 1}", "{<<: [@, @]}"), "aliases written out", id="merges"),
        pytest.param(doubling("[]", "[@, @]"), "aliases written out", id="empty lists"),
        pytest.param(f"x: &x {'a' * 10**5}\ny: [{'*x, ' * 1000}]", "64 MiB", id="text"),
        pytest.param(doubling("[1]", "[[@]]"), "nested deeper", id="deep aliases"),
        pytest.param("A: " + "[" * 100_000, "nest(ed|ing)", id="deep lists"),
        pytest.param("- " * 100_000, "nested deeper", id="deep blocks"),
        pytest.param("{x: " * 40 + "1" + "}" * 40, "nested deeper", id="deep mappings"),
        pytest.param("".join(f"x{i}: 1\n" for i in range(20_001)), "20000 variables", id="many"),
        pytest.param(f"- &p {FLOW}\n" + "- *p\n" * 10_000, "limit of 10000", id="many models"),
        pytest.param(f"B: 1\nC: 1\nA: [&r [{'0, ' * 2001}], *r]", "limit of 2000", id="large"),
        ("A: &a [1, *a]", r"line 1, the alias \*a is inside its own anchor"),
        ("sys: &s\n  <<: *s", r"line 2, the alias \*s is inside its own anchor"),
        ("A: *nothing", "has no anchor"),
        ("x: &x 1\n---\nA: *x", "has no anchor"),
        (SYSTEM + "A: 1", "line 4, A is given twice"),
        ("<<: {A: 1}\n<<: {A: 2}", "<< is given twice"),
        ("<<: [1]", "merges a mapping"),
        ("[1, 2]: 3", "a key must be a name"),
        ("A:\n\t- 1", "line 2.*not with tabs"),
        ("A: [1, 2\nB: 1", "not valid YAML: on line 2"),
        ("A: \x07", "control character"),
        ("just words", "must hold one object"),
        ("# only a comment", "must hold one object"),
        (SYSTEM + "R: 1:30", "R is '1:30', which is not a number"),
        (SYSTEM + "R: 0,5", "decimal point"),
        (SYSTEM + "Q: [1, .nan]", r"Q\[1\] is NaN"),
        (SYSTEM + "Q: [1, true]", r"Q\[1\] is True"),
        (SYSTEM + "Q: [1 0; 1]", "Q is ragged"),
        ("num: [1 0\n  0 1]\nden: [1 2 3 4]", "'1 0 0 1', which is not a number"),
        (SYSTEM + "R: !include r.yaml", "R has the YAML tag !include"),
        (SYSTEM + yaml.dump({"Q": np.eye(2)}), r"Q has the YAML tag .*numpy.*\.tolist\(\)"),
        (SYSTEM + yaml.dump({"Q": [1, np.float64(2)]}), r"Q\[1\] has the YAML tag"),
        ("!!python/object:mine.Plant\n" + SYSTEM, "The file has the YAML tag"),
    ],
)
def test_refusals_name_the_cause(write, content, message):
    with pytest.raises(lj.InputError, match=f"plant.yaml: .*{message}"):
        lj.load_plant(write(content))


def test_the_limit_on_text(write, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 50)
    with pytest.raises(lj.InputError, match="MiB for text"):
        lj.load_plant(write(YAML))


def test_no_tag_runs_code(write, tmp_path):
    trap = tmp_path / "sprung"
    with pytest.warns(UserWarning, match="Not used: x"):
        lj.load_plant(write(YAML + f"x: !!python/object/apply:os.mkdir ['{trap}']"))
    assert not trap.exists()


@pytest.mark.parametrize("parser", [yaml_tree._Parser, yaml.BaseLoader])
def test_any_edit_gives_a_plant_or_an_input_error(write, monkeypatch, parser):
    monkeypatch.setattr(yaml_tree, "_Parser", parser)
    rng, outcomes = np.random.default_rng(0), set()
    pieces = [*"[]{},:;\"'-.e0\n\t!?|>%", "&a ", "*a", "<<: ", "---\n", "null", "1e999", "\x00"]
    for _ in range(400):
        at = rng.integers(len(YAML))
        edited = YAML[:at] + str(rng.choice(pieces)) + YAML[at + rng.integers(4) :]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                outcomes.add(type(lj.load_plant(write(edited))))
            except lj.InputError:
                outcomes.add(lj.InputError)
    assert outcomes == {lj.Plant, lj.InputError}


@pytest.mark.slow
def test_pyyaml_is_imported_only_for_yaml(write):
    path = str(write(json.dumps(CLEAN), "plant.json"))
    code = f"import sys, lqgjax; lqgjax.load_plant({path!r}); assert 'yaml' not in sys.modules"
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)


MATRICES = "A = [0 1; -2 -3];\nB = [0; 1]; C = [1 0];  % x = [p; v]\n"


@pytest.mark.parametrize(
    ("name", "content", "line"),
    [
        ("p.m", MATRICES, "run('p.m'); save('p.mat','A','B','C','-v7')"),
        ("p.m", f"clear\n{MATRICES}Ts = 0.1", "save('p.mat','A','B','C','Ts','-v7')"),
        ("p.m", "[A, B] = ssdata(G);\nC = 1;", "run('p.m'); save('p.mat','-v7')"),
        ("p.m", f"load weights\n{MATRICES}", "run('p.m'); save('p.mat','-v7')"),
        ("p.m", f"% A cart\nfunction A = p()\n{MATRICES}", "it returns with: save('p.mat','-v7')"),
        ("p.txt", MATRICES, "with: save('p.mat','A','B','C','-v7')"),
        ("p.mlx", "PK\x03\x04", "run('p.mlx'); save('p.mat','-v7')"),
        ("p.slx", "PK\x03\x04", "[A,B,C,D] = linmod('p'); save('p.mat','A','B','C','D','-v7')"),
        ("p.py", "import numpy as np\nA = np.eye(2)", "numpy.savez('model.npz', A=A, B=B, C=C)"),
    ],
)
def test_a_script_is_refused_with_the_line_that_saves_its_matrices(write, name, content, line):
    with pytest.raises(lj.InputError, match="never run") as raised:
        lj.load_plant(write(content, name))
    assert line in str(raised.value)
