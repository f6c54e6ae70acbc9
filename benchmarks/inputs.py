"""The problems that the benchmarks share, and the optional folder of published plants."""

import json
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import lqgjax as lj

SHARED = Path(__file__).resolve().parents[2] / "shared"
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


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


def small_controllers(count: int, n: int, dtype: str) -> lj.Controller:
    """Random ones with two inputs and outputs, which keep the stable `plants` stable. In NumPy."""
    rng = np.random.default_rng(0)
    A, B, C = (0.1 / n**0.5 * rng.normal(size=(count, *s)) for s in ((n, n), (n, 2), (2, n)))
    matrices = (M.astype(dtype) for M in (A - np.eye(n), B, C))
    return jax.tree.map(np.asarray, lj.Controller(*matrices))


def structure(modes: int = 135) -> Matrices:
    """A, B and C of a flexible structure with 3 inputs and outputs, and a damping of 0.5%."""
    rng, w, zero = np.random.default_rng(modes), np.geomspace(0.6, 60, modes), np.zeros((modes, 3))
    A = np.block([[np.zeros((modes, modes)), np.eye(modes)], [np.diag(-w * w), np.diag(-0.01 * w)]])
    return A, np.r_[zero, rng.normal(size=(modes, 3))], np.c_[rng.normal(size=(3, modes)), zero.T]


def observer(p: lj.Plant, K: np.ndarray, L: np.ndarray) -> Matrices:
    """The controller with these gains."""
    return p.A - p.B @ K - L @ p.C, L, -K


def scipy_design(p: lj.Plant, detune: float = 1) -> Matrices:
    """The optimum for identity weights, with R times and V over ``detune``."""
    P = scipy.linalg.solve_continuous_are(p.A, p.B, p.Q, p.R * detune)
    H = scipy.linalg.solve_continuous_are(p.A.T, p.C.T, p.W, p.V / detune)
    return observer(p, p.B.T @ P / detune, H @ p.C.T * detune)


def controllers(batch: lj.Plant, detune: float = 1) -> lj.Controller:
    """`scipy_design` for each plant of a batch, in its dtype."""
    found = zip(*(scipy_design(p, detune) for p in items(batch, len(batch.A))), strict=True)
    return jax.tree.map(
        np.asarray, lj.Controller(*(np.stack(M).astype(batch.A.dtype) for M in found))
    )


def loop(p: lj.Plant, k: Matrices) -> Matrices:
    """The closed loop for identity weights."""
    identity = np.eye(len(p.A))
    A = np.block([[p.A, p.B @ k[2]], [k[1] @ p.C, k[0]]])
    return A, scipy.linalg.block_diag(identity, k[1]), scipy.linalg.block_diag(identity, k[2])


def items(batch: object, count: int) -> list:
    """The first items of a batch, in NumPy and float64, as the peers take them."""
    batch = jax.tree.map(lambda M: np.asarray(M[:count], float), batch)
    return [jax.tree.map(lambda M, i=i: M[i], batch) for i in range(count)]


def inputs_for(n: int) -> int:
    """Two inputs and outputs, or more for a large plant, which two could barely stabilize."""
    return max(2, n // 8)
