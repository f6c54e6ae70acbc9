"""Seeded plants of the structures that real models have, and controllers to start from.

Dense Gaussian plants are minimal, well scaled and have no zero entry, so they hide most faults.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.random import Generator

from .reference import Matrices, Problem, optimum, true_cost

System = tuple[np.ndarray, np.ndarray, np.ndarray]


def _rotation(rng: Generator, n: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def _moved(T: np.ndarray, system: System) -> System:
    (A, B, C), inverse = system, np.linalg.inv(T)
    return T @ A @ inverse, T @ B, C @ inverse


def _dense(rng: Generator, n: int, m: int, r: int, slowest: float | None = None) -> System:
    A = rng.normal(size=(n, n)) / n**0.5
    slowest = rng.uniform(-1, 0.4) if slowest is None else slowest
    A += (slowest - np.linalg.eigvals(A).real.max()) * np.eye(n)
    return A, rng.normal(size=(n, m)), rng.normal(size=(r, n))


def _sparse(rng: Generator, n: int, m: int, r: int) -> System:
    """Few couplings, and inputs and sensors on single states, so that many states are hidden."""
    A = rng.normal(size=(n, n)).round(1) * (rng.random((n, n)) < 1.3 / n)
    np.fill_diagonal(A, -0.1 - abs(rng.normal(size=n)).round(1))
    A[rng.integers(n)] *= rng.choice([1, 1, 100])
    return A, np.eye(n)[:, rng.permutation(n)[:m]], np.eye(n)[rng.permutation(n)[:r]]


def _stiff(rng: Generator, n: int, m: int, r: int) -> System:
    """Rates over up to six decades, in modal, triangular or singularly perturbed form."""
    rates, (A, B, C) = 10 ** rng.uniform(-3, 3, (n, 1)), _dense(rng, n, m, r, -0.3)
    form = rng.integers(3)
    if form == 0:
        return _moved(_rotation(rng, n), (-rates * np.eye(n), B, C))
    return rates * (np.triu(A, 1) - np.eye(n) if form == 1 else A), rates * B, C


def _non_minimal(rng: Generator, n: int, m: int, r: int) -> System:
    """Kalman's decomposition with stable hidden parts, half of the time in dense coordinates."""
    A, B, C = _dense(rng, n, m, r)
    reached, seen = rng.random((2, n)) < 0.6
    reached[0] = seen[0] = True
    A *= ~np.outer(~reached, reached) & ~np.outer(seen, ~seen)
    hidden = np.flatnonzero(~(reached & seen))
    if hidden.size:
        A[hidden, hidden] -= np.linalg.eigvals(A[np.ix_(hidden, hidden)]).real.max() + 0.3
    T = _rotation(rng, n) if rng.random() < 0.5 else np.eye(n)
    return _moved(T, (A, B * reached[:, None], C * seen))


def _symmetric(rng: Generator, n: int, m: int, r: int) -> System:
    """A ring, a star or identical copies, which have repeated poles."""
    ring, star = np.roll(np.eye(n), 1, 0), np.outer(np.arange(n) == 0, np.arange(n) > 0) * 1.0
    form = rng.integers(3)
    if form == 2:
        A = np.kron(np.eye(n // 2), _dense(rng, 2, 1, 1, -rng.uniform(0.05, 1))[0])
    else:
        links = (ring + ring.T, star + star.T)[form]
        A = rng.uniform(0.2, 3) * (links - np.diag(links.sum(1))) - rng.uniform(-0.1, 1) * np.eye(n)
    ends = np.vstack([np.eye(n), np.ones(n), np.arange(n) % 2])
    return A, rng.permutation(ends)[:m].T, rng.permutation(ends)[:r]


def _decoupled(rng: Generator, n: int, m: int, r: int) -> System:
    """Blocks at their own speeds. Each has one input and one sensor, or is stable without."""
    edges = np.sort(rng.choice(np.arange(1, n), 2, replace=False))
    A, B, C = np.zeros((n, n)), np.zeros((n, m)), np.zeros((r, n))
    for i, part in enumerate(np.split(np.arange(n), edges)):
        block, b, c = _dense(rng, len(part), 1, 1, None if i < min(m, r) else -0.3)
        A[np.ix_(part, part)] = block * 10 ** rng.uniform(-1.5, 1.5)
        B[part, i : i + 1], C[i : i + 1, part] = b, c
    return A, B, C


def _companion(rng: Generator, n: int, m: int, r: int) -> System:
    """A filter at 0.01 to 1000 rad/s as `tf2ss` leaves it, with coefficients of up to 1e30."""
    speed, den = 10 ** rng.uniform(-2, 3), np.ones(1)
    for w in speed * rng.uniform(1, 9, n // 2):
        den = np.convolve(den, [1, 2 * w * rng.choice([0.05, 0.3, 0.7, 1, 2, -0.05]), w * w])
    A, B, C = scipy.linalg.companion(den), np.eye(n, m) / speed ** np.arange(m), np.zeros((r, n))
    for row in C:
        zeros = speed * rng.uniform(1, 9, rng.integers(3)) * rng.choice([-1, -1, 1])
        num = np.atleast_1d(np.poly(zeros))
        row[n - len(num) :] = num * den[-1] / num[-1]
    return A, B, C


def _delayed(rng: Generator, n: int, m: int, r: int) -> System:
    """A Pade approximation, of half the order, on the first input."""
    order, delay = n // 2, 10 ** rng.uniform(-2.5, 0.3)
    ratios = [(order - i) * delay / ((2 * order - i) * (i + 1)) for i in range(order)]
    den = np.cumprod([1, *ratios])
    F, g, h, d = scipy.signal.tf2ss((den * (-1) ** np.arange(order + 1))[::-1], den[::-1])
    A, B, C = _dense(rng, n - order, m, r)
    A = np.block([[A, B[:, :1] @ h], [np.zeros((order, n - order)), F]])
    B = np.vstack([B * np.r_[d[0], np.ones(m - 1)], g @ np.eye(1, m)])
    return A, B, np.pad(C, ((0, 0), (0, order)))


FAMILIES: dict[str, Callable[..., System]] = {
    "sparse": _sparse,
    "stiff": _stiff,
    "non-minimal": _non_minimal,
    "symmetric": _symmetric,
    "decoupled": _decoupled,
    "companion": _companion,
    "delayed": _delayed,
}


def _problem(rng: Generator, family: str, n: int, m: int, r: int) -> Problem:
    A, B, C = FAMILIES[family](rng, n, m, r)
    on_signals = family in ("companion", "delayed") or rng.random() < 0.3
    Q, W = (C.T @ C, B @ B.T) if on_signals else (np.eye(n), np.eye(n))
    R, V = 10 ** rng.uniform(-2, 2, 2) if rng.random() < 0.5 else (1, 1)
    return Problem(A, B, C, Q, R * np.eye(m), W, V * np.eye(r))


def _start(rng: Generator, p: Problem, order: int) -> Matrices:
    """Zero, or the optimum for other weights, then perturbed, resized and in other coordinates."""
    n, kind = len(p.A), rng.choice(["zero", "far", "far", "near", "optimal", "perturbed"])
    spread = {"far": 2, "near": 10 ** rng.uniform(-5, -1)}.get(kind, 0)
    R, V = 10 ** rng.uniform(-spread, spread, 2)
    A, B, C = optimum(p._replace(R=R * p.R, V=V * p.V))[0]
    rate = np.exp(np.log(abs(np.linalg.eigvals(p.A + p.B @ C))).mean())
    if kind == "zero":
        A, B, C = -rate * np.eye(n), 0 * B, 0 * C
    if kind == "perturbed":
        size = 10 ** rng.uniform(-6, -1)
        A, B, C = (M * (1 + size * rng.normal(size=M.shape)) for M in (A, B, C))
    # Further states matter anything from a little to not at all, on either side.
    extra, balanced = max(order - n, 0), scipy.linalg.matrix_balance(A, permute=False)[1]
    weak_in, weak_out = rng.choice([0, 1e-30, 1e-16, 1e-8, 1e-3, 1], (2, extra, 1))
    A, B, C = _moved(np.linalg.inv(balanced), (A, B, C)) if extra else (A, B, C)
    A = scipy.linalg.block_diag(A, np.diag(-rate * rng.uniform(0.3, 3, extra)))[:order, :order]
    B = np.vstack([B, weak_in * rng.normal(size=(extra, B.shape[1])) * abs(B).max()])[:order]
    C = np.vstack([C.T, weak_out * rng.normal(size=(extra, len(C))) * abs(C).max()])[:order].T
    form = rng.integers(5)
    if form == 0:
        balanced = scipy.linalg.matrix_balance(A, permute=False)[1]
        return _moved(_rotation(rng, order) @ np.linalg.inv(balanced), (A, B, C))
    if form == 1:
        return _moved(np.diag(10 ** rng.uniform(-4, 4, order)), (A, B, C))
    return A, B, C


def draw(family: str, seed: int, shape: tuple[int, int, int, int]) -> tuple:
    """A problem, a stabilizing start, its cost and the optimal cost. The shape is (n, m, r, q).

    A draw is repeated until it has an optimum, and a start whose cost the reference can give.
    """
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), *shape])
    while True:
        problem = _problem(rng, family, *shape[:3])
        try:
            k, best = _start(rng, problem, shape[3]), optimum(problem)[1]
        except np.linalg.LinAlgError:
            continue
        cost = true_cost(problem, k)
        if np.isfinite(cost) and best > 1e-12:
            return problem, k, cost, best
