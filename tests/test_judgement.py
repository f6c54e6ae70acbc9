"""A designed controller is returned if it works as it is stored, and else refused.

The plants are in float32, so that float64 can judge the very numbers that are returned.
"""

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from benchmarks.reference import Problem, optimum
from benchmarks.structures import FAMILIES

pytestmark = pytest.mark.slow

N, COUNT = 12, 200


@jax.jit
@jax.vmap
def design(A, B, C, Q, W, D):
    plant = lj.Plant(A, B, C, Q=Q, W=W, D=D)
    return [
        (k.A, k.B, k.C) for k in (lj.riccati_controller(plant), lj.stabilizing_controller(plant))
    ]


def designed(draw, seeds):
    """For each plant, the problem without its D, and the two controllers for that or None."""
    rngs = {seed: np.random.default_rng(seed) for seed in seeds}
    plants = [(*draw(rng, i), rng.normal(size=(2, 2)) * (i % 4 == 0)) for i, rng in rngs.items()]
    # Every batch has one shape, and a quick plant fills it.
    filler = -np.eye(N), np.eye(N, 2), np.eye(2, N), np.eye(N), np.eye(N), np.zeros((2, 2))
    plants += [filler] * (COUNT - len(seeds))
    data = [np.stack(M).astype(np.float32) for M in zip(*plants, strict=True)]
    data, found = jax.tree.map(lambda M: np.asarray(M, float), (data, design(*data)))
    for i in range(len(seeds)):
        A, B, C, Q, W, D = (M[i] for M in data)
        ks = [(a[i] + b[i] @ D @ c[i], b[i], c[i]) for a, b, c in found]
        ks = [k if np.isfinite(k[0]).all() else None for k in ks]
        yield Problem(A, B, C, Q, np.eye(2), W, np.eye(2)), *ks


def loop(p, k):
    """In the coordinates z and x - z, where the eigenvalues keep their digits."""
    fed = k[1] @ p.C
    return np.block([[k[0] + fed, fed], [p.A + p.B @ k[2] - k[0] - fed, p.A - fed]])


def is_stable(p, k):
    return np.linalg.eigvals(loop(p, k)).real.max() < 0


def gap(p, k):
    """The relative gap to the optimum, for identity weights."""
    B, C = np.block([[0 * p.W, k[1]], [p.W, -k[1]]]), np.block([[p.Q, p.Q], [k[2], 0 * k[2]]])
    Sigma = scipy.linalg.solve_continuous_lyapunov(loop(p, k), -B @ B.T)
    return abs(np.vdot(C.T @ C, Sigma) / optimum(p)[1] - 1) if is_stable(p, k) else np.inf


def gaussian(rng, _):
    A, B, C = rng.normal(size=(N, N)) / N**0.5, rng.normal(size=(N, 2)), rng.normal(size=(2, N))
    return A, B, C, np.eye(N), np.eye(N)


def in_poor_coordinates(rng, i):
    A, B, C = FAMILIES[["sparse", "decoupled", "stiff"][i % 3]](rng, N, 2, 2)
    U, V = np.linalg.qr(rng.normal(size=(2, N, N)))[0]
    sizes = 10 ** (rng.uniform(1, 3) * rng.random(N))
    T, inverse = U * sizes @ V, V.T / sizes @ U.T
    return T @ A @ inverse, T @ B, C @ inverse, inverse.T @ inverse, T @ T.T


@pytest.fixture(scope="module")
def high_gain():
    return list(designed(gaussian, range(COUNT)))


def test_an_optimum_with_high_gains_is_given_and_loses_a_thousandth_at_most(high_gain):
    """Release 1 is within 1e-4 on 169 of these."""
    gaps = np.array([gap(p, k) for p, k, _ in high_gain if k is not None])
    assert (gaps < 1e-4).sum() >= 169 and gaps.max() < 1.1e-3


def test_a_start_with_high_gains_is_given_and_is_stable(high_gain):
    """Release 1 stabilizes 196 of these."""
    starts = [is_stable(p, start) for p, _, start in high_gain if start is not None]
    assert len(starts) >= 196 and all(starts)


def test_no_slow_mode_is_left_unstable_by_rounding():
    """The first two look harmless at a typical frequency."""
    found = designed(in_poor_coordinates, [194, 861, *range(6)])
    stable = [is_stable(p, k) for p, *ks in found for k in ks if k is not None]
    assert stable and all(stable)
