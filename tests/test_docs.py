"""The manual's code runs, its links resolve, and its reference is current."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from . import reader

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def read(tmp_path):
    """A new process in an empty folder. It shares compiled code, and no other JAX setting."""
    env = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("JAX_") or name == "JAX_PLATFORMS"
    }
    env["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    env["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), env.get("PYTHONPATH")]))

    def run(*page):
        command = [sys.executable, "-P", reader.__file__, *page]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("page", list(filter(reader.code_of, PAGES)), ids=lambda p: p.name)
def test_the_code_on_a_page_runs(page, read):
    run = read(page)
    assert run.returncode == 0, run.stderr
    assert re.search(r"\b(assert|print)\b", "".join(reader.code_of(page)))


def test_the_examples_in_docstrings(read):
    run = read()
    assert run.returncode == 0, run.stdout + run.stderr


def test_a_page_that_forgets_x64_fails(read, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nimport lqgjax, numpy\nlqgjax.Plant(numpy.eye(1), 1, 1)\n```\n")
    run = read(page)
    assert run.returncode != 0 and "JAX will compute in float32" in run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    expected = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    found = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert found == expected, "Run: python docs/make_reference.py"
