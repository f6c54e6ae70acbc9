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
