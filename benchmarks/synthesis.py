"""Whole designs in batches, beside SciPy, python-control, contrax and the NumPy prototype.

A controller's error is its cost over the optimal cost, less one, both by SciPy. The error of a
gradient or a list of costs is its relative distance from a float64 reference.
"""

import contrax
import control
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import lqgjax as lj
from lqgjax.youla import algorithm_1_exact as exact

from .compare import Peer, compare
from .inputs import items, plants, sketch

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


def _observer(p: lj.Plant, K: np.ndarray, L: np.ndarray) -> Matrices:
    return p.A - p.B @ K - L @ p.C, L, -K


def _scipy_design(p: lj.Plant, detune: float = 1) -> Matrices:
    P = scipy.linalg.solve_continuous_are(p.A, p.B, p.Q, p.R * detune)
    H = scipy.linalg.solve_continuous_are(p.A.T, p.C.T, p.W, p.V / detune)
    return _observer(p, p.B.T @ P / detune, H @ p.C.T * detune)


def _loop(p: lj.Plant, k: Matrices) -> Matrices:
    """The closed loop for identity weights."""
    identity = np.eye(len(p.A))
    A = np.block([[p.A, p.B @ k[2]], [k[1] @ p.C, k[0]]])
    return A, scipy.linalg.block_diag(identity, k[1]), scipy.linalg.block_diag(identity, k[2])


def _scipy_cost(p: lj.Plant, k: Matrices) -> float:
    A, B, C = _loop(p, k)
    return float(np.vdot(C.T @ C, scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)))


def _gap(k: Matrices, p: lj.Plant, *_: object) -> float:
    return abs(_scipy_cost(p, k) / _scipy_cost(p, _scipy_design(p)) - 1)


def _distance(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _matrices(k: lj.Controller) -> tuple:
    return k.A, k.B, k.C


def standard_starts(batch: lj.Plant) -> lj.Controller:
    """Zero for a stable plant, else the optimum for 100 R and V / 100."""
    n = batch.states
    stable = (np.linalg.eigvals(batch.A).real.max(1) < -1e-6)[:, None, None]
    detuned = _matrices(jax.jit(jax.vmap(lj.stabilizing_controller))(batch))
    idle = -np.eye(n, dtype=batch.A.dtype), 0, 0
    k = lj.Controller(*(np.where(stable, *pair) for pair in zip(idle, detuned, strict=True)))
    return jax.tree.map(np.asarray, k)


def solved(p: lj.Plant, k0: lj.Controller) -> tuple:
    """The controller from `solve`, and NaN unless it is certified."""
    solution = lj.solve(p, k0)
    return jax.tree.map(
        lambda M: jnp.where(solution.ok, M, jnp.nan), _matrices(solution.controller)
    )


def _solve(n: int, count: int, dtype: str) -> list[dict]:
    def scipy_with_cost(p: lj.Plant, _: lj.Controller) -> Matrices:
        k = _scipy_design(p)
        _scipy_cost(p, k)
        return k

    def prototype(p: lj.Plant, k0: lj.Controller) -> Matrices:
        plain, start = module.make_plant(p.A, p.B, p.C), _matrices(k0)
        return [start, *module.solve(plain, start)][-1]

    batch, module = plants(count, n, 2, dtype), sketch()
    peers = [Peer("SciPy Riccati and cost", scipy_with_cost, 1 if n == 4 else None)]
    if module is not None:
        peers.append(Peer("NumPy prototype", prototype, {4: 20, 16: 5}[n], count=256 // n))
    return compare(f"solve, n = {n}", solved, (batch, standard_starts(batch)), peers, _gap)


def _riccati_controller(n: int, count: int, dtype: str) -> list[dict]:
    def python_control(p: lj.Plant) -> Matrices:
        K = control.lqr(p.A, p.B, p.Q, p.R, method="slycot")[0]
        return _observer(p, K, control.lqe(p.A, np.eye(n), p.C, p.W, p.V, method="slycot")[0])

    return compare(
        f"riccati_controller, n = {n}",
        lambda p: _matrices(lj.riccati_controller(p)),
        (plants(count, n, 2, dtype),),
        [Peer("python-control", python_control, {4: 10, 16: 2.5}[n])],
        _gap,
    )


def _gradient(count: int, dtype: str) -> list[dict]:
    def by_contrax(p: lj.Plant) -> jax.Array:
        # One call for both equations: two batched LAPACK calls at once can hang jaxlib 0.10.
        pairs = (p.A, p.A.T), (p.B, p.C.T), (p.Q, p.W), (p.R, p.V)
        both = jax.vmap(contrax.care)(*map(jnp.stack, pairs))
        (P, H), K = both.S, both.K[0]
        return jnp.vdot(P, p.W) + jnp.vdot(K @ H, p.R @ K)

    def error(gradient: lj.Plant, p: lj.Plant) -> float:
        """By the envelope theorem, the gradient in A is a block of 2 P Sigma at the optimum."""
        A, B, C = _loop(p, _scipy_design(p))
        P = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        Sigma = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
        return _distance(gradient.A, 2 * (P @ Sigma)[:16, :16])

    peer = Peer("contrax", jax.grad(by_contrax), 8, is_jax=True)
    work = "gradient of the optimal cost, n = 16"
    return compare(work, jax.grad(lj.optimal_cost), (plants(count, 16, 2, dtype),), [peer], error)


def _algorithm_1(count: int, dtype: str) -> list[dict]:
    def in_state_space(p: lj.Plant, k0: lj.Controller, step: np.ndarray) -> np.ndarray:
        A, B1, C1 = _loop(p, _matrices(k0))
        B2, C2 = (scipy.linalg.block_diag(M, np.eye(4)) for M in (p.B, p.C))
        corner = np.zeros((5, 5))
        corner[4, 0] = 1
        M11, M12 = exact.System(A, B1, C1, 0 * corner), exact.System(A, B2, C1, corner)
        M21 = exact.System(A, B1, C2, corner.T)
        return np.array(exact.iterate(M11, M12, M21, (1, 1), 14, float(step), 1e-10)[1])

    batch = plants(count, 4, 1, dtype, stable=True)
    starts = jax.jit(jax.vmap(lj.stabilizing_controller))(batch)
    steps = jax.jit(jax.vmap(lambda p, k: 2 / lj.YoulaProblem(p, k).smoothness()))(batch, starts)
    args = jax.tree.map(np.asarray, (batch, starts, steps))
    references = {p.A.tobytes(): in_state_space(p, *rest) for p, *rest in items(args, 16)}
    return compare(
        "Algorithm 1, 14 steps, n = 4",
        lambda p, k0, step: lj.youla_descent(p, k0, 14, step).costs,
        args,
        [Peer("exact state space in SciPy", in_state_space, 50, count=16)],
        lambda costs, p, *_: _distance(costs, references[p.A.tobytes()]),
    )


def run(quick: bool = False, dtype: str = "float64") -> list[dict]:
    """A row for each workload and peer."""
    rows = _algorithm_1(1024, dtype) + _solve(4, 1024, dtype) + _riccati_controller(4, 8192, dtype)
    if not quick:
        rows += _solve(16, 64, dtype) + _riccati_controller(16, 512, dtype) + _gradient(512, dtype)
    return rows
