"""The rules of docs/architecture.md that a machine can check."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "lqgjax"
LAYERS = "base linalg systems transfer direct youla robust estimate sweeps plots io cli".split()
SOURCES = sorted(PACKAGE.glob("*/*.py"))


def test_imports_point_down_the_layers():
    upward = [
        f"{path.parent.name}/{path.name} imports {node.module}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module
        if LAYERS.index(node.module.split(".")[0]) > LAYERS.index(path.parent.name)
    ]
    assert upward == []


@pytest.mark.parametrize("pattern", [r"^\s*(import|from) (slycot|cvxpy)", r"jax\._src"])
def test_the_package_never_uses(pattern):
    assert [
        p.name for p in SOURCES if re.search(pattern, p.read_text(encoding="utf-8"), re.M)
    ] == []
