"""The versions of what computes a sweep. This module does not import JAX."""

import importlib.metadata
import platform

from .. import __version__


def library_versions() -> dict[str, str]:
    """The versions in this process."""
    libraries = ("jax", "jaxlib", "equinox", "numpy", "pyarrow")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"lqgjax": __version__, **found, "python": platform.python_version()}


def numerical_changes(here: dict[str, str], there: dict[str, str]) -> str:
    """In words, the differences that can change a row. It is empty if there are none."""
    return "; ".join(
        f"{name} is {there.get(name)} there and {here[name]} here"
        for name in ("lqgjax", "jax", "jaxlib")
        if here[name] != there.get(name)
    )


def python_change(here: dict[str, str], there: dict[str, str]) -> str:
    """In words, a difference in Python's minor version, on which a function's bytecode depends."""
    ours, theirs = here["python"], there.get("python", here["python"])
    if ours.split(".")[:2] == theirs.split(".")[:2]:
        return ""
    return f"Python is {theirs} there and {ours} here"
