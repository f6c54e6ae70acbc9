"""A controller of fixed order as one would find it with SciPy: BFGS from random starts.

A start that does not stabilize first descends on the spectral abscissa, as in HIFOO. Both
objectives have analytic gradients. The weights are identities.
"""

import contextlib
import warnings

import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeResult, minimize

from .reference import Matrices, Problem, true_cost

_UNSTABLE = 1e3


def best_of_random_starts(p: Problem, order: int, starts: int = 20) -> list[Matrices]:
    """The controller that each stabilized start ends at."""
    (n, m), r, rng = p.B.shape, len(p.C), np.random.default_rng(0)

    def split(x: np.ndarray) -> Matrices:
        A, B, C = np.split(x, [order * order, order * (order + r)])
        return A.reshape(order, order), B.reshape(order, r), C.reshape(m, order)

    def loop(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        return np.block([[p.A, p.B @ C], [B @ p.C, A]])

    def pulled_back(G: np.ndarray, B: np.ndarray | int = 0, C: np.ndarray | int = 0) -> np.ndarray:
        parts = G[n:, n:], G[n:, :n] @ p.C.T + B, p.B.T @ G[:n, n:] + C
        return np.concatenate([M.ravel() for M in parts])

    def abscissa(x: np.ndarray) -> tuple[float, np.ndarray]:
        poles, left, right = scipy.linalg.eig(loop(*split(x)), left=True)
        u, v = (M[:, poles.real.argmax()] for M in (left.conj(), right))
        return poles.real.max(), pulled_back((np.outer(u, v) / (u @ v)).real)

    def log_cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        A, B, C = split(x)
        M, weight, noise = loop(A, B, C), np.eye(n + order), np.eye(n + order)
        if np.linalg.eigvals(M).real.max() >= 0:
            return _UNSTABLE, 0 * x
        weight[n:, n:], noise[n:, n:] = C.T @ C, B @ B.T
        P = scipy.linalg.solve_continuous_lyapunov(M.T, -weight)
        Sigma = scipy.linalg.solve_continuous_lyapunov(M, -noise)
        cost = np.vdot(weight, Sigma)
        if not cost > 0:
            return _UNSTABLE, 0 * x
        return np.log(cost), 2 / cost * pulled_back(P @ Sigma, P[n:, n:] @ B, C @ Sigma[n:, n:])

    def stop_if_stable(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun < 0:
            raise StopIteration

    ends = []
    for x in rng.normal(size=(starts, order * (order + m + r))):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            if abscissa(x)[0] >= 0:
                x = minimize(abscissa, x, jac=True, method="BFGS", callback=stop_if_stable).x
            if abscissa(x)[0] < 0:
                ends.append(split(minimize(log_cost, x, jac=True, method="BFGS").x))
    return ends


def least_cost(p: Problem, controllers: list[Matrices]) -> float:
    """By refined solves, so that rounding earns no controller a place."""
    return float(np.nanmin([np.inf, *(true_cost(p, k) for k in controllers)]))
