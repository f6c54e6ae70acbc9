"""Discrete problems, and independent NumPy and SciPy answers to them."""

import json

import numpy as np
import scipy.linalg

import lqgjax as lj

from .problems import SHARED, random_plant

NAMES = "A B C D Q R N W V WV".split()


def discrete_plant(seed, dt=0.1, radius=1.1, **sizes):
    """It has dense weights, feedthrough and cross terms, and A has this spectral radius."""
    plant = random_plant(seed, **sizes)
    A = np.random.default_rng([seed, 1]).normal(size=plant.A.shape)
    return plant.replace(A=A * radius / abs(np.linalg.eigvals(A)).max(), dt=dt)


def published_discrete():
    return [json.loads(path.read_text()) for path in sorted(SHARED.glob("discrete_plants/*.json"))]


def matrices(plant):
    return (np.asarray(getattr(plant, name), float) for name in NAMES)


def scipy_discrete_controller(plant, feedthrough=True, detune=1):
    """The optimum for the plant without D, with the effect of u on y then taken off its input."""
    A, B, C, D, Q, R, N, W, V, WV = matrices(plant)
    R, W = R * detune, W * detune
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    H = scipy.linalg.solve_discrete_are(A.T, C.T, W, V, s=WV)
    of_x, of_w = (np.linalg.solve(R + B.T @ P @ B, M) for M in (B.T @ P @ A + N.T, B.T @ P))
    x_from_e, w_from_e = (M @ np.linalg.inv(V + C @ H @ C.T) for M in (H @ C.T, WV))
    D_K = -(of_x @ x_from_e + of_w @ w_from_e) * feedthrough
    L, C_K = A @ x_from_e + w_from_e, -of_x - D_K @ C
    A_K, B_K = A - L @ C + B @ C_K, L + B @ D_K
    C_K, D_K = (np.linalg.solve(np.eye(len(R)) + D_K @ D, M) for M in (C_K, D_K))
    A_K, B_K = A_K - B_K @ D @ C_K, B_K - B_K @ D @ D_K
    return lj.Controller(A_K, B_K, C_K, D_K if feedthrough else None, dt=plant.dt)


def discrete_loop(plant, k):
    """The next [x; z], u and y, each as a matrix on [x; z; w; v]."""
    (A, B, C, D, *_), (n, r), q = matrices(plant), plant.WV.shape, k.order
    A_K, B_K, C_K, D_K = (np.asarray(M, float) for M in (k.A, k.B, k.C, k.D))
    x, z, w, v = np.split(np.eye(2 * n + q + r), np.cumsum([n, q, n]))
    u = np.linalg.solve(np.eye(len(D_K)) - D_K @ D, C_K @ z + D_K @ (C @ x + v))
    y = C @ x + D @ u + v
    return np.vstack([A @ x + B @ u + w, A_K @ z + B_K @ y]), u, y


def scipy_discrete_cost(plant, k):
    (step, u, _), (*_, Q, R, N, W, V, WV) = discrete_loop(plant, k), matrices(plant)
    A, B = np.hsplit(step, [len(step)])
    if abs(np.linalg.eigvals(A)).max() >= 1:
        return np.inf
    noise, signals = np.block([[W, WV], [WV.T, V]]), np.vstack([np.eye(len(Q), u.shape[1]), u])
    Sigma = scipy.linalg.solve_discrete_lyapunov(A, B @ noise @ B.T)
    covariance = signals @ scipy.linalg.block_diag(Sigma, noise) @ signals.T
    return np.vdot(np.block([[Q, N], [N.T, R]]), covariance) + float(plant.constant_cost)


def scipy_discrete_optimum(plant, feedthrough=True):
    return scipy_discrete_cost(plant, scipy_discrete_controller(plant, feedthrough))
