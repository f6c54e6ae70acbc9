"""`solve` and `certify` on the published plants of up to 30 states, under digital control.

Each is sampled fast, at a twentieth of its fastest pole's time constant, and slowly. The slow step
is the time constant of its median pole, but no more than that of an unstable one, or a sixth of a
period of any lightly damped one. The reference is SciPy, refined by Newton's method in long double.
"""

import sys

import jax
import numpy as np
import scipy.linalg

import lqgjax as lj

from .inputs import published

_LONG = np.longdouble


def sample_times(A: np.ndarray) -> dict[str, float]:
    """The fast and the slow one."""
    poles = np.linalg.eigvals(A)
    poles = poles[abs(poles) > 1e-7 * max(abs(poles).max(), 1)]
    if not poles.size:
        return {"fast": 0.05, "slow": 1.0}
    ringing = abs(poles.imag[abs(poles.real) < 0.1 * abs(poles)]).max(initial=0)
    rate = max(np.median(abs(poles)), poles.real.max(), ringing)
    return {"fast": float(0.05 / abs(poles).max()), "slow": float(1 / rate)}


def _solve(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    inverse, X = np.linalg.inv(A.astype(float)), np.zeros_like(B)
    for _ in range(4):
        X = X + inverse @ (B - A @ X)
    return X


def _gramian(F: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """X = (I + F) X (I + F)' + Q by summing its series, or NaN."""
    with np.errstate(all="ignore"):
        for _ in range(70):
            E = np.eye(len(F)) + F
            if abs(E).max() < 1e-12:
                return Q
            Q, F = Q + E @ Q @ E.T, F + E @ F
    return Q * np.nan


def _matrices(p: lj.Plant) -> list[np.ndarray]:
    A, *others = (np.asarray(getattr(p, name), _LONG) for name in "ABCQRNWV")
    return [A - np.eye(len(A)) + np.diag(np.asarray(p.remainder)), *others]


def _riccati(F: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, N: np.ndarray) -> tuple:
    A = np.eye(len(F)) + F
    X = scipy.linalg.solve_discrete_are(*(M.astype(float) for M in (A, B, Q, R)), s=N.astype(float))
    for _ in range(6):
        K = _solve(R + B.T @ X @ B, B.T @ X @ A + N.T)
        X = _gramian((F - B @ K).T, Q - N @ K - K.T @ N.T + K.T @ R @ K)
    return X, K


def reference_optimum(p: lj.Plant, feedthrough: bool) -> float:
    """For a plant with no D and no WV, or NaN if SciPy gives no stabilizing start."""
    F, B, C, Q, R, N, W, V = _matrices(p)
    try:
        (P, K), (H, _) = _riccati(F, B, Q, R, N), _riccati(F.T, C.T, W, V, 0 * C.T)
        H = H - feedthrough * H @ C.T @ _solve(V + C @ H @ C.T, C @ H)
    except (np.linalg.LinAlgError, ValueError):
        return np.nan
    return float((P * W).sum() + (K.T @ (R + B.T @ P @ B) @ K * H).sum()) + float(p.constant_cost)


def reference_cost(p: lj.Plant, k: lj.Controller) -> float:
    """The loop's cost by the reference solver, or NaN if the loop is not stable."""
    F, B, C, Q, R, N, W, V = _matrices(p)
    A_K, B_K, C_K, D_K = (np.asarray(M, _LONG) for M in (k.A, k.B, k.C, k.D))
    loop = np.block([[F + B @ D_K @ C, B @ C_K], [B_K @ C, A_K - np.eye(k.order)]])
    of_v, of_w = np.vstack([B @ D_K, B_K]), np.pad(W, (0, k.order))
    signals = np.vstack([np.eye(len(F), len(loop)), np.hstack([D_K @ C, C_K])])
    covariance = signals @ _gramian(loop, of_w + of_v @ V @ of_v.T) @ signals.T
    value = (np.block([[Q, N], [N.T, R]]) * covariance).sum() + (R * (D_K @ V @ D_K.T)).sum()
    return float(value) + float(p.constant_cost)


def _detuned(p: lj.Plant, feedthrough: bool) -> lj.Controller:
    """The optimum for 100 R and V / 100."""
    F, B, C, Q, R, N, W, V = _matrices(p)
    (_, K), (H, _) = _riccati(F, B, Q, 100 * R, 0 * N), _riccati(F.T, C.T, W, V / 100, 0 * C.T)
    M, A = _solve(V / 100 + C @ H @ C.T, C @ H).T, np.eye(len(F)) + F
    D = -K @ M * feedthrough
    k = A - A @ M @ C - B @ (K + D @ C), A @ M + B @ D, -K - D @ C, D
    return lj.Controller(*(M.astype(float) for M in k), dt=p.dt)


def _row(p: lj.Plant, feedthrough: bool) -> dict:
    options = {"feedthrough": feedthrough, "throw": False}
    best = reference_optimum(p, feedthrough)
    start = (
        _detuned(p, feedthrough) if np.isfinite(best) else lj.stabilizing_controller(p, **options)
    )
    solution = lj.solve(p, start, **options)
    gap = reference_cost(p, solution.controller) / best - 1
    first = lj.certify(p, start, **options)
    first_gap = 1 - best / reference_cost(p, start)
    false = (solution.ok and abs(gap) > 2e-8) or (first.ok and first.optimal != (first_gap < 1e-8))
    return {
        "status": lj.Status(int(solution.status)).name,
        "rounds": int(solution.rounds),
        "gap": gap,
        "cost_error": abs(float(solution.cost) / best - 1),
        "start_status": lj.Status(int(first.status)).name,
        "false_verdict": bool(false),
    }


def run(quick: bool = False) -> list[dict]:
    """A row for each plant and sample time, or none without the plants."""
    rows, most = [], 4 if quick else 30
    for data in [d for d in published() if "optimal_cost" in d and len(d["A"]) <= most]:
        plant = lj.Plant(data["A"], data["B"], data["C"])
        for name, dt in sample_times(np.asarray(plant.A)).items():
            row = {"plant": str(data["name"]), "sampling": name, "dt": dt}
            rows.append(row | _row(lj.discretize(plant, dt), feedthrough=True))
            print(*rows[-1].values(), file=sys.stderr, flush=True)
        if len(rows) % 20 == 0:
            jax.clear_caches()
    return rows
