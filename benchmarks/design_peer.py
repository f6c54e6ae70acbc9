"""The least LQG cost under a bound on the sensitivity, by SciPy and CVXPY alone.

The plant has R = V = I, no feedthrough and no cross terms. Around its Riccati optimum the cost is
``J* + |c|^2`` for the coefficients c of the Youla parameter on an orthonormal basis.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg

_SETTINGS = {"tol_gap_abs": 1e-5, "tol_feas": 1e-6, "chordal_decomposition_enable": False}


class Loop:
    """The optimal loop of a plant, and the factors of its sensitivity ``S0 + N Q M``."""

    def __init__(self, plant: Any) -> None:
        self.A, self.B, self.C, Q, W = (np.asarray(getattr(plant, name)) for name in "ABCQW")
        P = scipy.linalg.solve_continuous_are(self.A, self.B, Q, np.eye(self.B.shape[1]))
        H = scipy.linalg.solve_continuous_are(self.A.T, self.C.T, W, np.eye(len(self.C)))
        self.K, self.L = self.B.T @ P, H @ self.C.T
        self.cost = np.vdot(P, W) + np.vdot(self.K @ H, self.K)
        self.regulator, self.observer = self.A - self.B @ self.K, self.A - self.L @ self.C
        self.poles = np.linalg.eigvals(scipy.linalg.block_diag(self.regulator, self.observer))

    def sensitivity(self, poles: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S0 and the derivative of S in each coefficient, which is scaled by the root of J*."""
        s, identity = 1j * w[:, None, None] * np.eye(len(self.A)), np.eye(len(self.C))
        X = self.C @ np.linalg.inv(s - self.regulator)
        M = identity - self.C @ np.linalg.inv(s - self.observer) @ self.L
        slopes = np.einsum("wai,kw,wjb->wabkij", X @ self.B, _basis(poles, w), M)
        return (identity + X @ self.L) @ M, self.cost**0.5 * slopes.reshape(*M.shape, -1)


def _basis(poles: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Kautz functions. For one repeated real pole they are Laguerre's."""
    s, all_pass, rows = 1j * w, 1, []
    for p in poles[poles.imag >= 0]:
        if p.imag == 0:
            rows.append(all_pass * np.sqrt(-2 * p.real) / (s - p))
            all_pass = all_pass * (s + p) / (s - p)
        else:
            common = all_pass * np.sqrt(-4 * p.real) / ((s - p) * (s - p.conj()))
            rows += [common * s, common * abs(p)]
            all_pass = all_pass * (s + p) * (s + p.conj()) / ((s - p) * (s - p.conj()))
    return np.array(rows)


class ScalarCurve:
    """One cone program for a plant of one input and one output, built once for all bounds."""

    def __init__(self, plant: Any, terms: int, pole: float, nodes: int) -> None:
        self.loop, self.poles = Loop(plant), np.full(terms, -pole + 0j)
        w = pole * np.tan(np.pi / 2 * np.arange(nodes) / nodes)
        S0, slopes = (M[:, 0, 0] for M in self.loop.sensitivity(self.poles, w))
        self.c, self.bound = cp.Variable(terms), cp.Parameter(nonneg=True)
        parts = cp.vstack([S0.real + slopes.real @ self.c, S0.imag + slopes.imag @ self.c])
        cones = cp.SOC(self.bound * np.ones(nodes), parts)
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.c)), [cones])

    def solve(self, bound: float) -> tuple[float, np.ndarray]:
        """The cost and the coefficients."""
        self.bound.value = bound
        self.problem.solve(solver=cp.CLARABEL)
        return self.loop.cost * (1 + self.problem.value), self.c.value

    def peak(self, c: np.ndarray) -> float:
        """The peak sensitivity on a fine grid."""
        S0, slopes = self.loop.sensitivity(self.poles, np.geomspace(1e-2, 1e4, 4000))
        return abs(S0 + slopes @ c).max()


def least_cost(plant: Any, bound: float, spare: int = 12, nodes: int = 70) -> tuple[float, float]:
    """The cost by semidefinite programming, and the peak that it reaches on a fine grid.

    The basis has the loop's poles and ``spare`` complex pairs. Peaks join the grid until the bound
    holds to 0.1%.
    """
    loop = Loop(plant)
    low, high = abs(loop.poles).min(), abs(loop.poles).max()
    pairs = np.geomspace(low / 2, 8 * high, spare) * np.exp(0.75j * np.pi)
    poles = np.concatenate([loop.poles, pairs, pairs.conj()])
    fine = np.append(0, np.geomspace(low / 50, 200 * high, 30 * nodes))
    S0, slopes = loop.sensitivity(poles, fine)
    c, used, size = cp.Variable(slopes.shape[-1]), set(range(0, len(fine), 30)), 2 * S0.shape[1]

    def real_form(M: np.ndarray) -> np.ndarray:
        return np.concatenate([np.hstack([M.real, -M.imag]), np.hstack([M.imag, M.real])])

    def inequality(i: int) -> cp.Constraint:
        change = real_form(slopes[i]).reshape(size * size, -1) @ c
        S = (real_form(S0[i]) + cp.reshape(change, (size, size), order="C")) / bound
        return cp.bmat([[np.eye(size), S], [S.T, np.eye(size)]]) >> 0

    for _ in range(6):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(c)), [inequality(i) for i in sorted(used)])
        problem.solve(solver=cp.CLARABEL, **_SETTINGS)
        if c.value is None:
            return np.inf, np.inf
        gains = np.linalg.norm(S0 + slopes @ c.value, 2, axis=(1, 2))
        if gains.max() <= 1.001 * bound:
            break
        peaks = (gains >= np.roll(gains, 1)) & (gains >= np.roll(gains, -1)) & (gains > bound)
        used |= set(np.flatnonzero(peaks).tolist())
    return loop.cost * (1 + problem.value), gains.max()
