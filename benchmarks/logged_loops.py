"""Seeded logs of plants under feedback, and the true cost of a controller that comes from one.

All of it is NumPy and SciPy, so that it can judge `identify` and its peers alike.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg


class Noisy(NamedTuple):
    """``x+ = A x + B u + w`` and ``y = C x + D u + v``, where [w; v] has W, WV and V."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    W: np.ndarray
    V: np.ndarray
    WV: np.ndarray


def as_noisy(plant: Any) -> Noisy:
    """The matrices of a `Plant`."""
    return Noisy(*(np.asarray(getattr(plant, name), float) for name in Noisy._fields))


def lqg(p: Noisy, effort: float = 1, at_once: bool = True) -> tuple:
    """A, B, C and D of the optimal controller for the cost ``|C x|^2 + effort |u|^2``.

    Unless ``at_once``, it does not use the present measurement.
    """
    A, B, C, D, W, V, WV = p
    R = effort * np.eye(B.shape[1])
    P = scipy.linalg.solve_discrete_are(A, B, C.T @ C, R)
    H = scipy.linalg.solve_discrete_are(A.T, C.T, W, V, s=WV)
    L = np.linalg.solve(C @ H @ C.T + V, (A @ H @ C.T + WV).T).T
    # u = -G (A z + L e), with the innovation e = y - C z - D u.
    G = np.linalg.solve(R + B.T @ P @ B, B.T @ P)
    on_e = G @ L * at_once
    Ck, Dk = (np.linalg.solve(np.eye(len(G)) - on_e @ D, M) for M in (on_e @ C - G @ A, -on_e))
    return A - L @ C + (B - L @ D) @ Ck, L + (B - L @ D) @ Dk, Ck, Dk


def true_cost(p: Noisy, controller: tuple) -> float:
    """The mean of ``|C x|^2 + |u|^2`` in the loop, or infinity if it is unstable."""
    (Ak, Bk, Ck, Dk), (r, m), n = controller, p.D.shape, len(p.A)
    # Each signal is a map of [x; the controller's state; w; v].
    x, z, w, v = np.split(np.eye(2 * n + len(Ak) + r), np.cumsum([n, len(Ak), n]))
    u = np.linalg.solve(np.eye(m) - Dk @ p.D, Ck @ z + Dk @ (p.C @ x + v))
    step = np.vstack([p.A @ x + p.B @ u + w, Ak @ z + Bk @ (p.C @ x + p.D @ u + v)])
    loop, of_noise = np.split(step, [len(step)], axis=1)
    if not abs(np.linalg.eigvals(loop)).max() < 1:
        return np.inf
    noise = np.block([[p.W, p.WV], [p.WV.T, p.V]])
    states = scipy.linalg.solve_discrete_lyapunov(loop, of_noise @ noise @ of_noise.T)
    charged = np.vstack([p.C @ x, u])
    return float(np.trace(charged @ scipy.linalg.block_diag(states, noise) @ charged.T))


def excess_cost(true: Noisy, controller: tuple) -> float:
    """How much more this controller costs on the true plant than the optimum, as a share."""
    return true_cost(true, controller) / true_cost(true, lqg(true)) - 1


def draw(seed: int, sizes: tuple[int, int, int] | None = None, direct: bool = False) -> Noisy:
    """A Gaussian plant. By default it has 2 to 6 states, and one or two inputs and outputs.

    Its spectral radius is between 0.7 and 1.2, and each noise has a variance from 0.01 to 1.
    """
    rng = np.random.default_rng(seed)
    n, m, r = sizes or (rng.integers(2, 7), *rng.integers(1, 3, 2))
    A, B, C, D = (rng.normal(size=shape) for shape in ((n, n), (n, m), (r, n), (r, m)))
    A *= rng.uniform(0.7, 1.2) / abs(np.linalg.eigvals(A)).max()
    W, V = (np.eye(size) * 10 ** rng.uniform(-2, 0) for size in (n, r))
    return Noisy(A, B, C, D * direct, W, V, np.zeros((n, r)))


def closed_loop_log(
    p: Noisy, seed: int, samples: int = 4000, at_once: bool = True, excitation: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """u and y under a detuned controller, with white noise of this size added to its output.

    The controller uses the present measurement only if ``at_once``, and the plant has no D.
    """
    (r, m), n, rng = p.D.shape, len(p.A), np.random.default_rng([seed, samples])
    Ak, Bk, Ck, Dk = lqg(p._replace(W=p.W + 0.1 * np.eye(n)), 10, at_once and not p.D.any())
    w, v = (rng.multivariate_normal(np.zeros(len(M)), M, samples) for M in (p.W, p.V))
    u, y = excitation * rng.normal(size=(samples, m)), np.zeros((samples, r))
    x, z = np.zeros(n), np.zeros(n)
    for t in range(samples):
        u[t] += Ck @ z + Dk @ (p.C @ x + v[t])
        y[t] = p.C @ x + p.D @ u[t] + v[t]
        x, z = p.A @ x + p.B @ u[t] + w[t], Ak @ z + Bk @ y[t]
    return u, y


def held_out_error(p: Noisy, u: np.ndarray, y: np.ndarray, first: int) -> float:
    """The size of the errors from sample ``first`` on, for an innovation form's filter from rest.

    The size is the geometric mean of the axes of their covariance.
    """
    L, x, errors = np.linalg.solve(p.V, p.WV.T).T, np.zeros(len(p.A)), np.zeros_like(y)
    for t in range(len(y)):
        errors[t] = y[t] - p.C @ x - p.D @ u[t]
        x = p.A @ x + p.B @ u[t] + L @ errors[t]
    errors = errors[first:]
    return float(np.linalg.det(errors.T @ errors / len(errors)) ** (1 / (2 * y.shape[1])))
