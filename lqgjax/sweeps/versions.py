"""The versions of what computes a sweep. This module does not import JAX."""

import importlib.metadata
import platform

from .. import __version__


def library_versions() -> dict[str, str]:
    """The versions of lqgjax, its main libraries and Python in this process, by name."""
    libraries = ("jax", "jaxlib", "equinox", "numpy", "pyarrow")
    installed = {name: importlib.metadata.version(name) for name in libraries}
    return {"lqgjax": __version__, **installed, "python": platform.python_version()}


def numerical_changes(here: dict[str, str], there: dict[str, str]) -> str:
    """In words, the differences of version that can change a row, or "" if there are none."""
    return "; ".join(
        f"{name} is {there.get(name)} there and {here[name]} here"
        for name in ("lqgjax", "jax", "jaxlib")
        if here[name] != there.get(name)
    )


def python_change(here: dict[str, str], there: dict[str, str]) -> str:
    """In words, a difference in Python's minor version, or "" if there is none.

    A function's bytecode, and so its digest, depends on that version.
    """
    ours, theirs = here["python"], there.get("python", here["python"])
    if ours.split(".")[:2] == theirs.split(".")[:2]:
        return ""
    return f"Python is {theirs} there and {ours} here"
