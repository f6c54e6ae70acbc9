"""Whole designs and certificates in batches, beside raw SLICOT, and a gradient beside contrax.

A controller's error is its cost over the optimal cost, less one, both by SciPy. The error of a
cost or a gradient is its relative distance from SciPy's. An answer that is not certified is NaN.
"""

import contrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

import lqgjax as lj

from . import slicot as routines
from .compare import Peer, compare, slicot
from .inputs import Matrices, controllers, loop, observer, plants, scipy_design

# For each size: the batch, and the targets in the order of `_designs`.
SIZES = {4: (4096, (4, 10, None, 3, 6, 16)), 16: (256, (2, 4, None, 1.5, 3, 6))}


def _scipy_cost(p: lj.Plant, k: Matrices) -> float:
    A, B, C = loop(p, k)
    return float(np.vdot(C.T @ C, scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)))


def _gap(k: Matrices, p: lj.Plant, *_: object) -> float:
    return abs(_scipy_cost(p, k) / _scipy_cost(p, scipy_design(p)) - 1)


def _matrices(k: lj.Controller) -> tuple:
    return (k.A, k.B, k.C) if k.dt is None else (k.A, k.B, k.C, k.D)


def _trace(Sigma: np.ndarray, p: lj.Plant, k: lj.Controller) -> float:
    C = loop(p, _matrices(k))[2]
    return float(np.vdot(C.T @ C, Sigma))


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
    batch, optimal = jax.tree.map(lambda M: np.concatenate([M] * 4), (batch, optimal))
    peers = slicot("sb03md", routines.lyapunov, targets[4], arrange=loop_equation, answer=_trace)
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

    def error(k: tuple, p: lj.Plant, *_: object) -> float:
        P = scipy.linalg.solve_discrete_are(p.A, p.B, p.Q, p.R)
        H = scipy.linalg.solve_discrete_are(p.A.T, p.C.T, p.W, p.V)
        K = np.linalg.solve(p.R + p.B.T @ P @ p.B, p.B.T @ P @ p.A)
        M, F = np.linalg.solve(p.V + p.C @ H @ p.C.T, p.C @ H).T, p.A - p.B @ K
        best = value(F - F @ M @ p.C, F @ M, K @ M @ p.C - K, -K @ M)
        return float(np.linalg.norm(value(*k) - best) / np.linalg.norm(best))

    def certified(p: lj.Plant, k: lj.Controller) -> tuple:
        optimal = np.asarray(lj.certify(p, k).optimal)[:, None, None]
        return tuple(np.where(optimal, M, np.nan) for M in _matrices(k))

    def peer(target: float | None) -> list[Peer]:
        design, arrange = routines.discrete_h2_design, routines.generalized_plant
        return [Peer("sb10ed", design, target, arrange=lambda p, *_: arrange(p))]

    def designed(p: lj.Plant) -> lj.Controller:
        return lj.riccati_controller(p, throw=False)

    batch = plants(SIZES[n][0], n, 2, dtype).replace(dt=1.0)
    batch, optimal, detuned = jax.device_get(
        (batch, designed(batch), designed(batch.replace(R=100, V=0.01)))
    )
    larger = jax.tree.map(lambda M: np.concatenate([M] * 4), batch)
    runs = {
        "solve": (_solved, (batch, detuned), None),
        "certify the optimum": (certified, (batch, optimal), None),
        "riccati_controller": (lambda p: _matrices(designed(p)), (larger,), {4: 10, 16: 4}[n]),
    }
    return [
        row
        for name, (ours, args, target) in runs.items()
        for row in compare(f"discrete {name}, n = {n}", ours, args, peer(target), error)
    ]


def _training_step(n: int, dtype: str) -> list[dict]:
    """Adam on every plant's controller. The peer solves the two equations that a gradient needs."""
    optimizer = optax.adam(1e-4)

    @jax.jit
    @jax.vmap
    def step(p: lj.Plant, k: lj.Controller) -> tuple:
        value, gradient = jax.value_and_grad(lj.cost, 1)(p, k)
        return value, optax.apply_updates(k, optimizer.update(gradient, optimizer.init(k))[0])

    def equations(p: lj.Plant, k: lj.Controller) -> tuple:
        A, B, C = loop(p, _matrices(k))
        return routines.arranged(A, -B @ B.T), routines.arranged(A.T, -C.T @ C)

    def gramians(binding: str, *equations: tuple) -> list:
        return [routines.lyapunov(binding, *equation) for equation in equations]

    def error(value: float, p: lj.Plant, k: lj.Controller) -> float:
        return abs(value / _scipy_cost(p, _matrices(k)) - 1)

    batch = plants(SIZES[n][0], n, 2, dtype, stable=True)
    peers = slicot(
        "two sb03md", gramians, None, arrange=equations, answer=lambda X, *pair: _trace(X[0], *pair)
    )
    args = batch, controllers(batch, detune=100)
    return compare(f"one Optax step, n = {n}", lambda *args: step(*args)[0], args, peers, error)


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
    kinds = _designs, _discrete, _training_step
    rows = [row for n in (4, 16)[: 2 - quick] for kind in kinds for row in kind(n, dtype)]
    return rows if quick else rows + _gradient(256, dtype)
