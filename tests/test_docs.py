"""The manual's code runs, its links resolve, and its reference is current."""

import ast
import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import warnings
from pathlib import Path

import jax
import pytest

import lqgjax
from lqgjax import cli
from lqgjax.base import checks

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
JAX_DEFAULTS = {
    "jax_enable_x64": False,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
}


# test_discount.py runs this page, and goes on from its results.
RUN_ELSEWHERE = ROOT / "docs" / "training.md"


def has_code(page):
    """Whether it has a block of Python, or one that begins with a command of lqgjax."""
    return re.search(r"^```(python$|sh\nlqgjax )", page.read_text(encoding="utf-8"), re.M)


def run_page(page):
    """Run its Python, its commands, and its C if there is a compiler. Count its assertions."""
    assertions = 0
    namespace, text = {"__name__": "manual"}, page.read_text(encoding="utf-8")
    for number, (kind, block) in enumerate(
        re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M), 1
    ):
        if kind == "python":
            exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
            assertions += sum(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(block)))
        elif kind == "c" and shutil.which("cc"):
            subprocess.run("cc -Wall -Werror -I. -xc -".split(), input=block, text=True, check=True)
            subprocess.run(["./a.out"], check=True)
        for line in re.findall(r"^lqgjax (.*)", block, re.M) if kind == "sh" else ():
            assert cli.main(shlex.split(line, comments=True)) == 0, line
    return assertions


def configure(settings):
    for name, value in settings.items():
        jax.config.update(name, value)


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """A folder with only the manual's log, and none of the suite's JAX settings."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "heater.csv", tmp_path / "docs")
    before = {name: getattr(jax.config, name) for name in JAX_DEFAULTS}
    configure(JAX_DEFAULTS)
    checks._warn_that_x64_is_off.cache_clear()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*JAX will compute in float32")
        yield
    configure(before)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if has_code(p) and p != RUN_ELSEWHERE], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_code_on_a_page_runs(page, as_a_reader, capsys):
    """It must also show its reader something, by an assertion or by numbers that are not NaN."""
    assertions = run_page(page)
    shown = capsys.readouterr().out
    assert assertions or re.search(r"\d", shown)
    assert not re.search(r"\bnan\b", shown)


@pytest.mark.slow
def test_the_examples_in_docstrings(as_a_reader):
    runner = doctest.DocTestRunner(verbose=False)
    names = [module.name for module in pkgutil.walk_packages(lqgjax.__path__, "lqgjax.")]
    for name in (name for name in names if "__main__" not in name):
        for example in doctest.DocTestFinder().find(importlib.import_module(name)):
            runner.run(example)
            configure(JAX_DEFAULTS)
    assert runner.failures == 0 and runner.tries > 10


def test_a_page_that_forgets_x64_fails(as_a_reader):
    Path("page.md").write_text(
        "```python\nimport lqgjax, numpy\nlqgjax.Plant(numpy.eye(1), 1, 1)\n```\n"
    )
    with pytest.raises(UserWarning, match="JAX will compute in float32"):
        run_page(Path("page.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = (
            re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else []
        )
        anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
        assert not anchor or anchor in anchors, (name, anchor)


def test_the_reference_is_current():
    expected = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    found = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert found == expected, "Run: python docs/make_reference.py"
