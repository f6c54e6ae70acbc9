"""Gramians and costs in 80 digits, for exactly the numbers that are given."""

import decimal

import numpy as np

decimal.getcontext().prec = 80
exact = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])


def identity(n):
    return exact(np.eye(n))


def inverse(M):
    n = len(M)
    M = np.hstack([M, identity(n)])
    for i in range(n):
        pivot = i + abs(M[i:, i]).argmax()
        M[[i, pivot]] = M[[pivot, i]]
        row = M[i] / M[i, i]
        M = M - np.outer(M[:, i], row)
        M[i] = row
    return M[:, n:]


def gramian(A, W, discrete):
    """None unless A is stable."""
    if not discrete:
        if A.trace() >= 0:
            return None
        shift = abs(A.trace()) / len(A) * decimal.Decimal("0.93")
        U = inverse(shift * identity(len(A)) - A)
        A, W = U @ (shift * identity(len(A)) + A), 2 * shift * U @ W @ U.T
    for _ in range(70):
        A, W = A @ A, W + A @ W @ A.T
        if not 1e-30 < abs(A).max() < 1e40:
            break
    return W if abs(A).max() <= 1e-30 else None


def exact_cost(plant, k, integral_weight=0):
    """With that weight on the controller's first state. It is +inf for an unstable loop."""
    names = "A B C D Q R N W V WV".split()
    A, B, C, D, Q, R, N, W, V, WV = (exact(np.asarray(getattr(plant, name))) for name in names)
    k = k.feedback
    a, b, c, d = (exact(np.asarray(M)) for M in (k.A, k.B, k.C, k.D))
    n, size, r = len(A), len(A) + len(a), len(C)
    x, z, v = np.split(identity(size + r), [n, size])
    y = inverse(identity(r) - D @ d) @ (C @ x + D @ c @ z + v)
    u = c @ z + d @ y
    loop, of_v = np.hsplit(np.vstack([A @ x + B @ u, a @ z + b @ y]), [size])
    noises = np.hstack([x[:, :size].T, of_v])
    Sigma = gramian(loop, noises @ np.block([[W, WV], [WV.T, V]]) @ noises.T, plant.dt is not None)
    if Sigma is None:
        return np.inf
    signals, of_v = np.hsplit(np.vstack([x, u]), [size])
    covariance = signals @ Sigma @ signals.T + of_v @ V @ of_v.T
    integral = integral_weight * float(Sigma[n, n]) if integral_weight else 0
    value = float((np.block([[Q, N], [N.T, R]]) * covariance).sum())
    return value + float(plant.constant_cost) + integral


def _least_cost_to_go(A, B, Q, R, N, K, discrete):
    """P, the best gain and the weight on a departure from it, by Newton's method from K."""
    for _ in range(60):
        P = gramian((A - B @ K).T, Q + K.T @ R @ K - N @ K - K.T @ N.T, discrete)
        if P is None:
            return None
        weight = R + B.T @ P @ B if discrete else R
        last, K = K, inverse(weight) @ ((B.T @ P @ A if discrete else B.T @ P) + N.T)
        if abs(K - last).max() <= decimal.Decimal("1e-20") * abs(K).max():
            return P, K, weight
    return None


def exact_optimum(plant, K, L):
    """The least cost of a strictly proper controller, from a state gain and an observer's gain.

    It is NaN unless both of those stabilize.
    """
    names = "A B C Q R N W V WV".split()
    A, B, C, Q, R, N, W, V, WV = (exact(np.asarray(getattr(plant, name))) for name in names)
    discrete = plant.dt is not None
    control = _least_cost_to_go(A, B, Q, R, N, exact(K), discrete)
    estimation = _least_cost_to_go(A.T, C.T, W, V, WV, exact(L).T, discrete)
    if control is None or estimation is None:
        return np.nan
    (P, K, weight), H = control, estimation[0]
    return float((P * W).sum() + (K.T @ weight @ K * H).sum()) + float(plant.constant_cost)
