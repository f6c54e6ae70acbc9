"""Batched Lyapunov and Riccati solves, beside raw SLICOT and SciPy.

The error is the residual over the sum of the norms of the equation's terms.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

import lqgjax as lj

from . import slicot as routines
from .compare import Peer, compare, slicot
from .inputs import controllers, inputs_for, items, loop, plants

_LOOP_TARGETS = {4: 3, 16: 1}
_DISCRETE_TARGETS = {4: 8, 16: 3}


def _ours(solver: Callable) -> Callable:
    """In float32 some equations are too hard, and those are counted."""
    return functools.partial(solver, throw=False)


def _relative(*terms: np.ndarray) -> float:
    return float(np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms)))


def _lyapunov(work: str, A: np.ndarray, Q: np.ndarray, target: float | None = None) -> list[dict]:
    few = max(4, 1024 // A.shape[1])
    peers = [
        *slicot(
            "sb03md",
            routines.lyapunov,
            target,
            count=few,
            arrange=lambda A, Q: routines.arranged(A, -Q),
        ),
        Peer("SciPy", lambda A, Q: scipy.linalg.solve_continuous_lyapunov(A, -Q), count=few),
    ]
    return compare(
        work,
        _ours(lj.linalg.solve_lyapunov),
        (A, Q),
        peers,
        lambda X, A, Q: _relative(A @ X, X @ A.T, Q),
    )


def _of_a_stable_plant(n: int, count: int, dtype: str) -> list[dict]:
    plant = plants(count, n, 1, dtype, stable=True)
    return _lyapunov(f"Lyapunov, n = {n}", plant.A, plant.Q)


def _of_an_optimal_loop(n: int, count: int, dtype: str) -> list[dict]:
    batch = plants(count // 4, n, 2, dtype)
    loops = [loop(p, (k.A, k.B, k.C)) for p, k in items((batch, controllers(batch)), count // 4)]
    A, B, _ = (np.stack(M).astype(dtype) for M in zip(*loops, strict=True))
    return _lyapunov(f"Lyapunov of the optimal loop, n = {n}", A, B @ B.mT, _LOOP_TARGETS[n])


def _for_sb02md(A: np.ndarray, B: np.ndarray, Q: np.ndarray, _: np.ndarray) -> tuple:
    """R is the identity, so SLICOT is spared forming its inverse."""
    return routines.arranged(A, B @ B.T, Q)


def _riccati(n: int, count: int, dtype: str) -> list[dict]:
    plant, few = plants(count // 2, n, inputs_for(n), dtype), 1024 // n

    peers = [
        *slicot("sb02md", routines.riccati, None, count=few, arrange=_for_sb02md),
        Peer("SciPy", scipy.linalg.solve_continuous_are, count=few // 2),
    ]
    return compare(
        f"Riccati, n = {n}",
        _ours(lj.linalg.solve_care),
        (plant.A, plant.B, plant.Q, plant.R),
        peers,
        lambda X, A, B, Q, _: _relative(A.T @ X, X @ A, Q, -(X @ B) @ (B.T @ X)),
    )


def _discrete_lyapunov(n: int, count: int, dtype: str) -> list[dict]:
    plant, few = plants(count, n, 1, dtype), 1024 // n
    A = 0.9 * plant.A / abs(np.linalg.eigvals(plant.A)).max(1)[:, None, None]
    routine = functools.partial(routines.lyapunov, time="D")
    peers = [
        *slicot(
            "sb03md",
            routine,
            _DISCRETE_TARGETS[n],
            count=few,
            arrange=lambda A, Q: routines.arranged(A, -Q),
        ),
        Peer("SciPy", scipy.linalg.solve_discrete_lyapunov, count=few),
    ]
    return compare(
        f"Discrete Lyapunov, n = {n}",
        _ours(lj.linalg.solve_discrete_lyapunov),
        (A, plant.Q),
        peers,
        lambda X, A, Q: _relative(A @ X @ A.T, -X, Q),
    )


def _discrete_riccati(n: int, count: int, dtype: str) -> list[dict]:
    plant, few = plants(count // 2, n, inputs_for(n), dtype), 1024 // n

    def error(X: np.ndarray, A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> float:
        S = A.T @ X @ B
        return _relative(A.T @ X @ A, -X, Q, -S @ np.linalg.solve(R + B.T @ X @ B, S.T))

    routine = functools.partial(routines.riccati, time="D")
    peers = [
        *slicot("sb02md", routine, _DISCRETE_TARGETS[n], count=few, arrange=_for_sb02md),
        Peer("SciPy", scipy.linalg.solve_discrete_are, count=few // 2),
    ]
    data = plant.A, plant.B, plant.Q, plant.R
    return compare(f"Discrete Riccati, n = {n}", _ours(lj.linalg.solve_dare), data, peers, error)


def run(quick: bool = False, dtype: str = "float64") -> list[dict]:
    """A row for each equation, size and peer."""
    others = _of_an_optimal_loop, _riccati, _discrete_lyapunov, _discrete_riccati
    sizes = {_of_a_stable_plant: (4, 16, 128)} | dict.fromkeys(others, (4, 16))
    return [
        row
        for solver in sizes
        for n in sizes[solver][: 1 if quick else None]
        for row in solver(n, max(16, 2**18 // n**2), dtype)
    ]
