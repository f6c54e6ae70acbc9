"""The rules of docs/architecture.md that a machine can check."""

import ast
import collections
import graphlib
import re
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "lqgjax"
LAYERS = """
base run linalg systems simulation io transfer direct youla robust tuning
estimate identification sweeps plots paper cli
""".split()
SOURCES = sorted([*PACKAGE.glob("*/**/*.py"), *PACKAGE.glob("*/**/*.pyi")])


def upward_imports(source, package):
    """What a module takes from a higher layer, the public interface or by its absolute name."""
    allowed = {"__version__", *LAYERS[: LAYERS.index(package.split(".")[1]) + 1]}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (a.name for a in node.names if a.name.split(".")[0] == "lqgjax")
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{module}.{alias.name}" for alias in node.names):
                top, layer, *_ = name.split(".")
                if top == "lqgjax" and not (node.level and layer in allowed):
                    yield name


def test_imports_point_down_the_layers():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in SOURCES
        for package in [".".join(path.parent.relative_to(PACKAGE.parent).parts)]
        for name in upward_imports(path.read_text(encoding="utf-8"), package)
    ]
    assert upward == []


@pytest.mark.parametrize(
    "source",
    [
        "import lqgjax",
        "import lqgjax.base.errors as errors",
        "from lqgjax import load_plant",
        "from lqgjax.base import checks",
        "from .. import load_plant",
        "from .. import cli",
        "def f():\n    from ..plots.canvas import new_figure",
    ],
)
def test_an_upward_import_is_seen(source):
    assert list(upward_imports(source, "lqgjax.sweeps"))


@pytest.mark.parametrize("layer", ["estimate", "io", "linalg", "plots", "robust", "sweeps"])
def test_no_module_shadows_a_public_name(layer):
    public = import_module(f"lqgjax.{layer}").__all__
    assert {path.stem for path in (PACKAGE / layer).iterdir()}.isdisjoint(public)


@pytest.mark.parametrize("layer", ["direct", "youla", "robust", "tuning", "sweeps"])
def test_a_loops_equations_come_from_the_time_domain(layer):
    """So that another time domain is one more class, and not a copy of these layers."""
    texts = {path: path.read_text(encoding="utf-8") for path in (PACKAGE / layer).rglob("*.py")}
    assert any("time_domain" in text for text in texts.values()) or layer == "sweeps"
    assert [
        path.name
        for path, text in texts.items()
        if "lyapunov.implicit" in text or "implicit_riccati" in text
    ] == []


def test_no_two_modules_share_a_name():
    """A command is named after what it runs."""
    names = [path.stem for path in PACKAGE.glob("*/**/*.py") if path.parent.name != "cli"]
    assert {name for name in names if names.count(name) > 1} == {"__init__"}


@pytest.mark.parametrize("pattern", [r"^\s*(import|from) (slycot|cvxpy)", r"jax\._src"])
def test_the_package_never_uses(pattern):
    assert [
        p.name for p in SOURCES if re.search(pattern, p.read_text(encoding="utf-8"), re.M)
    ] == []


def test_analysis_knows_nothing_of_design():
    paths = list((PACKAGE / "robust" / "analysis").glob("*.py"))
    assert paths and not any("..synthesis" in path.read_text(encoding="utf-8") for path in paths)


def imported_modules(path):
    """The files of the package that this one imports, at its top or inside a function."""
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            base = PACKAGE.parent / module.replace(".", "/")
            for alias in node.names:
                choices = base / f"{alias.name}.py", base.with_suffix(".py"), base / "__init__.py"
                yield next(choice for choice in choices if choice.exists())


def test_no_modules_import_each_other_in_a_circle():
    """The sorter raises an error that lists a circle."""
    graph = {path: set(imported_modules(path)) - {path} for path in PACKAGE.rglob("*.py")}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_a_folder_has_at_most_twenty_files():
    counts = collections.Counter(path.parent for path in SOURCES)
    assert {folder.name: count for folder, count in counts.items() if count > 20} == {}


def test_one_file_reads_the_insides_of_jax():
    insides = r"batch_dim|\._trace\b|core\.Tracer|swap_local|jaxlib\.(lapack|gpu_solver)"
    readers = [p.name for p in SOURCES if re.search(insides, p.read_text(encoding="utf-8"))]
    assert readers == ["jax_insides.py"]


def test_the_paths_that_the_architecture_page_names_exist():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(rf"`((?:{'|'.join(LAYERS)})/[\w/]+\.py)`", page)
    assert paths and [path for path in paths if not (PACKAGE / path).exists()] == []
