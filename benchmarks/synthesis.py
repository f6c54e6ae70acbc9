"""Whole designs and certificates in batches, beside raw SLICOT, and a gradient beside contrax.

A controller's error is its cost over the optimal cost, less one, both by SciPy. The error of a
cost or a gradient is its relative distance from SciPy's. An answer that is not certified is NaN.
"""

import contrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import lqgjax as lj

from . import slicot as routines
from .compare import Peer, compare, slicot
from .inputs import Matrices, controllers, loop, observer, plants, scipy_design

# For each size: the batch, and the targets in the order of `_designs`.
SIZES = {4: (4096, (2, 4, None, 3, 6, 8)), 16: (256, (1, 2, None, 1.5, 2.5, 4))}


def _scipy_cost(p: lj.Plant, k: Matrices) -> float:
    A, B, C = loop(p, k)
    return float(np.vdot(C.T @ C, scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)))


def _gap(k: Matrices, p: lj.Plant, *_: object) -> float:
    return abs(_scipy_cost(p, k) / _scipy_cost(p, scipy_design(p)) - 1)


def _matrices(k: lj.Controller) -> tuple:
    return k.A, k.B, k.C


def _solved(*problem: object, **options: str) -> tuple:
    solution = lj.solve(*problem, throw=False, **options)
    failed = np.asarray(solution.status)[:, None, None] != 0
    return tuple(np.where(failed, np.nan, M) for M in _matrices(solution.controller))


def _optimal_cost_by_certificate(batch: lj.Plant, k: lj.Controller) -> np.ndarray:
    certificate = lj.certify(batch, k)
    decided = np.asarray(certificate.status) == 0
    return np.where(decided, certificate.cost, np.nan) - np.asarray(certificate.gap)


def _two_riccati(binding: str, control: tuple, estimation: tuple) -> tuple:
    return routines.riccati(binding, *control), routines.riccati(binding, *estimation)


def _designs(n: int, dtype: str) -> list[dict]:
    (count, targets), rows = SIZES[n], []
    batch = plants(count, n, 2, dtype)
    detuned, optimal = controllers(batch, detune=100), controllers(batch)

    def h2_design(target: float | None, **more: object) -> list[Peer]:
        return slicot(
            "sb10hd",
            routines.h2_design,
            target,
            arrange=lambda p, *_: routines.generalized_plant(p),
            **more,
        )

    def against_optimum(value: float, p: lj.Plant, _: object) -> float:
        return abs(value / _scipy_cost(p, scipy_design(p)) - 1)

    def loop_equation(p: lj.Plant, k: lj.Controller) -> tuple:
        A, B, _ = loop(p, _matrices(k))
        return routines.arranged(A, -B @ B.T)

    def trace(Sigma: np.ndarray, p: lj.Plant, k: lj.Controller) -> float:
        C = loop(p, _matrices(k))[2]
        return float(np.vdot(C.T @ C, Sigma))

    def both_equations(p: lj.Plant) -> tuple:
        return routines.arranged(p.A, p.B @ p.B.T, p.Q), routines.arranged(p.A.T, p.C.T @ p.C, p.W)

    rows += compare(f"solve, n = {n}", _solved, (batch, detuned), h2_design(targets[0]), _gap)
    for name, k, target in ("optimum", optimal, targets[1]), ("detuned start", detuned, targets[2]):
        peers = h2_design(target, answer=lambda k, p, _: _scipy_cost(p, k))
        rows += compare(
            f"certify the {name}, n = {n}",
            _optimal_cost_by_certificate,
            (batch, k),
            peers,
            against_optimum,
        )
    rows += compare(
        f"solve by Riccati, n = {n}",
        lambda p: _solved(p, method="riccati"),
        (batch,),
        h2_design(targets[3]),
        _gap,
    )

    # These two are so quick that they need a larger batch.
    batch, optimal = jax.tree.map(lambda M: np.tile(M, (4, 1, 1)), (batch, optimal))
    peers = slicot("sb03md", routines.lyapunov, targets[4], arrange=loop_equation, answer=trace)
    rows += compare(
        f"cost of the optimum, n = {n}", lj.cost, (batch, optimal), peers, against_optimum
    )
    peers = slicot(
        "two sb02md",
        _two_riccati,
        targets[5],
        arrange=both_equations,
        answer=lambda X, p: observer(p, p.B.T @ X[0], X[1] @ p.C.T),
    )
    return rows + compare(
        f"riccati_controller, n = {n}",
        lambda p: _matrices(lj.riccati_controller(p, throw=False)),
        (batch,),
        peers,
        _gap,
    )


def _discrete(n: int, dtype: str) -> list[dict]:
    """The same matrices as a discrete plant. The error is the distance of K(j) from SciPy's."""

    def value(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> np.ndarray:
        return C @ np.linalg.solve(1j * np.eye(n) - A, B) + D

    def error(k: tuple, p: lj.Plant) -> float:
        P = scipy.linalg.solve_discrete_are(p.A, p.B, p.Q, p.R)
        H = scipy.linalg.solve_discrete_are(p.A.T, p.C.T, p.W, p.V)
        K = np.linalg.solve(p.R + p.B.T @ P @ p.B, p.B.T @ P @ p.A)
        M, F = np.linalg.solve(p.V + p.C @ H @ p.C.T, p.C @ H).T, p.A - p.B @ K
        best = value(F - F @ M @ p.C, F @ M, K @ M @ p.C - K, -K @ M)
        return float(np.linalg.norm(value(*k) - best) / np.linalg.norm(best))

    def ours(p: lj.Plant) -> tuple:
        k = lj.riccati_controller(p, throw=False)
        return *_matrices(k), k.D

    batch = jax.device_get(plants(4 * SIZES[n][0], n, 2, dtype).replace(dt=1.0))
    peer = Peer(
        "sb10ed", routines.discrete_h2_design, {4: 10, 16: 4}[n], arrange=routines.generalized_plant
    )
    return compare(f"discrete riccati_controller, n = {n}", ours, (batch,), [peer], error)


def _gradient(count: int, dtype: str) -> list[dict]:
    def by_contrax(p: lj.Plant) -> jax.Array:
        # One call for both equations: two batched LAPACK calls at once can hang jaxlib 0.10.
        pairs = (p.A, p.A.T), (p.B, p.C.T), (p.Q, p.W), (p.R, p.V)
        both = jax.vmap(contrax.care)(*map(jnp.stack, pairs))
        (P, H), K = both.S, both.K[0]
        return jnp.vdot(P, p.W) + jnp.vdot(K @ H, p.R @ K)

    def error(gradient: lj.Plant, p: lj.Plant) -> float:
        """By the envelope theorem, the gradient in A is a block of 2 P Sigma at the optimum."""
        A, B, C = loop(p, scipy_design(p))
        P = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        expected = 2 * (P @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))[:16, :16]
        return float(np.linalg.norm(gradient.A - expected) / np.linalg.norm(expected))

    grad = jax.jit(jax.vmap(jax.grad(lj.optimal_cost)))
    peer, work = (
        Peer("contrax", jax.grad(by_contrax), is_jax=True),
        "gradient of the optimal cost, n = 16",
    )
    return compare(work, grad, (plants(count, 16, 2, dtype),), [peer], error)


def run(quick: bool = False, dtype: str = "float64") -> list[dict]:
    """A row for each workload and peer."""
    rows = [row for n in (4, 16)[: 2 - quick] for row in _designs(n, dtype) + _discrete(n, dtype)]
    return rows if quick else rows + _gradient(256, dtype)
