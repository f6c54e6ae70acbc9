"""Seeded H-infinity problems of many structures, and SLICOT's answers to them, in NumPy.

Every problem has 4 states, 3 entries in each of w and z, and 2 in each of u and y.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import slycot

STATES, EXOGENOUS, CONTROLS = 4, 3, 2
REGULAR = ("gaussian", "any D", "sparse", "stiff", "resonant", "companion", "square")
SINGULAR = ("no effort", "no noise", "integrator", "oscillator")


class Problem(NamedTuple):
    """The system from [w; u] to [z; y]."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def _state_matrix(family: str, random: np.random.Generator) -> np.ndarray:
    A = random.normal(size=(STATES, STATES))
    if family == "sparse":
        return A * (random.random(A.shape) < 0.4) + np.diag(random.normal(size=STATES))
    if family == "stiff":
        return np.triu(A, 1) - np.diag(10 ** random.uniform(-2, 3, STATES))
    if family == "resonant":
        pairs = zip(10 ** random.uniform(-1, 1, 2), 10 ** random.uniform(-4, -1, 2), strict=True)
        return scipy.linalg.block_diag(*([[0, w], [-w, -2 * zeta * w]] for w, zeta in pairs))
    if family == "companion":
        return scipy.linalg.companion(np.poly(3 * random.normal(size=STATES) - 2))
    # In these two, w does not reach the first states, whose modes are on the axis.
    if family == "integrator":
        A[0] = 0
    if family == "oscillator":
        A[:2] = A[0, 1] * np.array([[0, 1, 0, 0], [-1, 0, 0, 0]])
    return A


def draw(family: str, seed: int, dt: float | None = None) -> Problem:
    """A problem in units near 1. With a dt, its state matrix is exp(A dt)."""
    random, size = np.random.default_rng([seed, *family.encode()]), EXOGENOUS + CONTROLS
    A = _state_matrix(family, random)
    B, C, D = (random.normal(size=s) for s in ((STATES, size), (size, STATES), (size, size)))
    z, y = slice(EXOGENOUS), slice(EXOGENOUS, None)
    if family != "any D":
        D[z, z], D[y, y] = 0, 0
    if family == "square":  # As in mixed sensitivity, y then shows w exactly.
        B[:, 0], D[:, 0] = 0, 0
    if family == "no effort":
        D[z, -1 - seed % 2 :] = 0
    if family == "no noise":
        D[-1 - seed % 2 :, z] = 0
    if family in ("integrator", "oscillator"):
        B[: 1 + (family == "oscillator"), z] = 0
    return Problem(A, B, C, D) if dt is None else Problem(scipy.linalg.expm(A * dt), B * dt, C, D)


class Units(NamedTuple):
    """The factors on u's columns, y's rows, z's rows and the rates."""

    u: np.ndarray
    y: np.ndarray
    z: float
    rate: float

    def undone(self, k: Any) -> tuple:
        """A controller for the problem in these units, as matrices for the one in even units."""
        A, B, C, D = (np.asarray(M, float) for M in (k.A, k.B, k.C, k.D))
        B, C, D = B * self.y / self.rate, self.u[:, None] * C, self.u[:, None] * D * self.y
        # SLICOT loses digits unless each state is driven about as strongly as it is seen.
        d = np.sqrt((abs(B).max(1, keepdims=True) + 1e-300) / (abs(C).max(0)[:, None] + 1e-300))
        return A / self.rate / d * d.T, B / d, C * d.T, D


def in_random_units(problem: Problem, seed: int, is_discrete: bool) -> tuple[Problem, Units]:
    """The problem with x, u, y, z and time in units from 1e-4 to 1e4, and those units."""
    random, (A, B, C, D) = np.random.default_rng(seed), problem
    x, u, y, (z, t) = (10 ** random.uniform(-4, 4, n) for n in (STATES, CONTROLS, CONTROLS, 2))
    t, inputs = 1 if is_discrete else t, np.append(np.ones(EXOGENOUS), u)
    x, outputs = x[:, None], np.append(np.full(EXOGENOUS, z), y)[:, None]
    scaled = Problem(t * x * A / x.T, t * x * B * inputs, outputs * C / x.T, outputs * D * inputs)
    return scaled, Units(u, y, z, t)


def loop_norm(problem: Problem, controller: tuple, is_discrete: bool) -> float:
    """The peak gain of the loop under ``u = +K y`` by SLICOT, or +inf if it is not stable."""
    (A, B, C, D), (A_K, B_K, C_K, D_K) = problem, (np.asarray(M, float) for M in controller)
    (m, r), n = D_K.shape, len(A)
    if not all(np.isfinite(M).all() for M in (A_K, B_K, C_K, D_K)):
        return np.inf
    # Each row is a map from [x; the controller's state; w].
    but_u = np.hstack([C[-r:], np.zeros((r, len(A_K))), D[-r:, :-m]])
    own = np.pad(C_K, ((0, 0), (n, D.shape[1] - m)))
    u = np.linalg.solve(np.eye(m) - D_K @ D[-r:, -m:], own + D_K @ but_u)
    y, size = but_u + D[-r:, -m:] @ u, n + len(A_K)
    state = np.vstack([np.hstack([A, np.zeros((n, len(A_K))), B[:, :-m]]) + B[:, -m:] @ u, B_K @ y])
    state[n:, n:size] += A_K
    z = np.hstack([C[:-r], np.zeros((len(C) - r, len(A_K))), D[:-r, :-m]]) + D[:-r, -m:] @ u
    poles = np.linalg.eigvals(state[:, :size])
    if not (abs(poles).max() < 1 if is_discrete else poles.real.max() < 0):
        return np.inf
    sizes = size, D.shape[1] - m, len(z)
    matrices = state[:, :size], np.eye(size), state[:, size:], z[:, :size], z[:, size:]
    return slycot.ab13dd("D" if is_discrete else "C", "I", "S", "D", *sizes, *matrices)[0]


def by_slicot(problem: Problem, nmeas: int, ncon: int, start: float, tolerance: float) -> tuple:
    """The gamma that ``sb10ad`` claims after its bisection, and its controller. It may raise."""
    sizes = len(problem.A), *problem.D.shape[::-1], ncon, nmeas
    gamma, *controller = slycot.sb10ad(*sizes, start, *problem, job=1, gtol=tolerance)[:5]
    return gamma, tuple(controller)
