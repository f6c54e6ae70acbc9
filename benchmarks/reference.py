"""Costs and optima that owe nothing to lqgjax: SciPy's solvers, refined in long double."""

import warnings
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


class Problem(NamedTuple):
    """The arguments of a `Plant`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    W: np.ndarray
    V: np.ndarray


def _long(*matrices: np.ndarray) -> list[np.ndarray]:
    return [np.asarray(M).astype(np.longdouble) for M in matrices]


def _lyapunov(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """X with A X + X A' + Q = 0. Raises `LinAlgError` unless A is stable and X accurate."""
    with warnings.catch_warnings(action="ignore"):
        balanced, T = scipy.linalg.matrix_balance(A.astype(float), permute=False)
        poles, outer, X = np.linalg.eigvals(balanced), np.outer(np.diag(T), np.diag(T)), 0 * Q
        if poles.real.max() > -1e-10 * abs(poles).max():
            raise np.linalg.LinAlgError("not stable")
        previous = np.inf
        for _ in range(30):
            residual = ((A @ X + X @ A.T + Q) / outer).astype(float)
            change = scipy.linalg.solve_continuous_lyapunov(balanced, -residual)
            X, size = X + outer * (change + change.T) / 2, abs(change).max()
            if size <= 1e-15 * abs(X / outer).max() or size > previous / 2:
                break
            previous = size
    if not size <= 1e-10 * abs(X / outer).max():
        raise np.linalg.LinAlgError("no convergence")
    return X


def _gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple:
    """The Riccati solution and the gain, by Kleinman's iteration from SciPy's answer."""
    try:
        with warnings.catch_warnings(action="ignore"):
            P = scipy.linalg.solve_continuous_are(A, B, Q, R)
    except ValueError as error:
        raise np.linalg.LinAlgError(error) from None
    A, B, Q, R, inverse, P = _long(A, B, Q, R, np.linalg.inv(R), P)
    for _ in range(30):
        K, before = inverse @ B.T @ P, P
        P = _lyapunov((A - B @ K).T, Q + K.T @ R @ K)
        if abs(np.diag(P - before)).max() <= 1e-8 * np.diag(P).max():
            return P, inverse @ B.T @ P
    raise np.linalg.LinAlgError("no convergence")


def optimum(p: Problem) -> tuple[Matrices, float]:
    """The optimal controller and its cost. Raises `LinAlgError` if there is none."""
    (P, K), (H, L) = _gain(p.A, p.B, p.Q, p.R), _gain(p.A.T, p.C.T, p.W, p.V)
    A, B, C = (M.astype(float) for M in (p.A - p.B @ K - L.T @ p.C, L.T, -K))
    return (A, B, C), float(np.trace(P @ p.W) + np.trace(K @ H @ K.T @ p.R))


def true_cost(p: Problem, k: Matrices) -> float:
    """The cost of a controller, which is not finite if it is unstable or cannot be trusted."""
    A, B, C, Q, R, W, V, A_K, B_K, C_K = _long(*p, *k)
    loop, zero = np.block([[A, B @ C_K], [B_K @ C, A_K]]), np.zeros((len(A), len(A_K)))
    try:
        Sigma = _lyapunov(loop, np.block([[W, zero], [zero.T, B_K @ V @ B_K.T]]))
    except (np.linalg.LinAlgError, ValueError):
        return np.inf
    terms = np.block([[Q, zero], [zero.T, C_K.T @ R @ C_K]]) * Sigma
    return float(terms.sum()) if abs(terms).sum() <= 1e6 * terms.sum() else np.nan


def precise_cost(p: Problem, k: Matrices) -> float:
    """`true_cost` by doubling in 60 digits, for a loop that is too hard for that. It is slow."""
    with mpmath.workdps(60):
        A, B, C, Q, R, W, V, A_K, B_K, C_K = map(np.frompyfunc(mpmath.mpf, 1, 1), (*p, *k))
        loop, zero = np.block([[A, B @ C_K], [B_K @ C, A_K]]), np.zeros((len(A), len(A_K)))
        U = np.array(mpmath.inverse((np.eye(len(loop)) - loop).tolist()).tolist())
        E = 2 * U - np.eye(len(loop))
        Sigma = 2 * U @ np.block([[W, zero], [zero.T, B_K @ V @ B_K.T]]) @ U.T
        for _ in range(80):
            Sigma, E = Sigma + E @ Sigma @ E.T, E @ E
            if abs(E).max() < 1e-30:
                return float((np.block([[Q, zero], [zero.T, C_K.T @ R @ C_K]]) * Sigma).sum())
    return np.inf
