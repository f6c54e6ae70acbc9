"""Batched Lyapunov and Riccati solves, beside raw slycot, SciPy and contrax.

The error is the residual over the sum of the norms of the equation's terms.
"""

import contrax
import numpy as np
import scipy.linalg
import slycot

import lqgjax as lj

from .compare import Peer, compare
from .inputs import inputs_for, plants

LYAPUNOV_TARGETS = {4: 20, 16: 4, 32: 3, 128: 2}
RICCATI_TARGETS = {4: 5, 16: 2, 32: 2}


def _relative(*terms: np.ndarray) -> float:
    return float(np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms)))


def _slycot_lyapunov(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    _, _, X, scale, *_ = slycot.sb03md57(A, C=-Q, dico="C", trana="T")
    return X / scale


def _lyapunov(n: int, count: int, dtype: str) -> list[dict]:
    plant, few = plants(count, n, 1, dtype, stable=True), max(4, 2048 // n)
    peers = [
        Peer("slycot", _slycot_lyapunov, LYAPUNOV_TARGETS[n], count=few),
        Peer("SciPy", lambda A, Q: scipy.linalg.solve_continuous_lyapunov(A, -Q), count=few),
    ]
    if n <= 32:  # Its Kronecker matrix has n^4 entries.
        peers.append(Peer("contrax", contrax.lyap, is_jax=True, count=max(4, 2**18 // n**4)))
    return compare(
        f"Lyapunov, n = {n}",
        lj.linalg.solve_lyapunov,
        (plant.A, plant.Q),
        peers,
        lambda X, A, Q: _relative(A @ X, X @ A.T, Q),
    )


def _riccati(n: int, count: int, dtype: str) -> list[dict]:
    plant, few = plants(count, n, inputs_for(n), dtype), 2048 // n

    # R is the identity, so slycot is spared forming its inverse.
    def raw_slycot(A: np.ndarray, B: np.ndarray, Q: np.ndarray, _: np.ndarray) -> np.ndarray:
        return slycot.sb02md(n, A, B @ B.T, Q, "C")[0]

    peers = [
        Peer("slycot", raw_slycot, RICCATI_TARGETS[n], count=few),
        Peer("SciPy", scipy.linalg.solve_continuous_are, count=few // 2),
        Peer("contrax", lambda *args: contrax.care(*args).S, is_jax=True, count=few),
    ]
    return compare(
        f"Riccati, n = {n}",
        lj.linalg.solve_care,
        (plant.A, plant.B, plant.Q, plant.R),
        peers,
        lambda X, A, B, Q, _: _relative(A.T @ X, X @ A, Q, -(X @ B) @ (B.T @ X)),
    )


def run(quick: bool = False, dtype: str = "float64") -> list[dict]:
    """A row for each equation, size and peer."""
    rows = []
    for solver, sizes in ((_lyapunov, LYAPUNOV_TARGETS), (_riccati, RICCATI_TARGETS)):
        for n in list(sizes)[: 1 if quick else None]:
            rows += solver(n, max(16, 2**18 // n**2), dtype)
    return rows
