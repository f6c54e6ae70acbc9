"""The problems that the benchmarks share, and the optional folder of published plants."""

import importlib.util
import json
import sys
from pathlib import Path
from types import ModuleType

import jax
import numpy as np

import lqgjax as lj

SHARED = Path(__file__).resolve().parents[2] / "shared"


def sketch() -> ModuleType | None:
    """The NumPy prototype of the solver, where ../shared has it."""
    path = SHARED / "sketch.py"
    if not path.exists():
        return None
    spec = importlib.util.spec_from_file_location("sketch", path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.dont_write_bytecode, before = True, sys.dont_write_bytecode
    spec.loader.exec_module(module)
    sys.dont_write_bytecode = before
    return module


def published() -> list[dict]:
    """The files of ../shared/plants by size, or none where that folder is absent."""
    found = [json.loads(path.read_text()) for path in (SHARED / "plants").glob("*.json")]
    found += [dict(np.load(path)) for path in (SHARED / "plants").glob("*.npz")]
    return sorted(found, key=lambda d: (np.shape(d["B"]), len(d["C"]), str(d["name"])))


def plants(count: int, n: int, m: int, dtype: str, stable: bool = False) -> lj.Plant:
    """Gaussian plants with identity weights and A of spectral radius near 1, in NumPy.

    Most are unstable. With ``stable``, A is shifted until its slowest mode decays at the rate 0.5.
    """
    rng = np.random.default_rng(n)
    A = rng.normal(size=(count, n, n)) / n**0.5
    if stable:
        A -= (np.linalg.eigvals(A).real.max(1) + 0.5)[:, None, None] * np.eye(n)
    B, C = rng.normal(size=(count, n, m)), rng.normal(size=(count, m, n))
    return jax.tree.map(np.asarray, lj.Plant(*(M.astype(dtype) for M in (A, B, C))))


def items(batch: object, count: int) -> list:
    """The first items of a batch, in NumPy and float64, as the peers take them."""
    batch = jax.tree.map(lambda M: np.asarray(M[:count], float), batch)
    return [jax.tree.map(lambda M, i=i: M[i], batch) for i in range(count)]


def inputs_for(n: int) -> int:
    """Two inputs and outputs, or more for a large plant, which two could barely stabilize."""
    return max(2, n // 8)
