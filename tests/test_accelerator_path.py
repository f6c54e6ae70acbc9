"""The code that a GPU or a TPU is given, run on the CPU."""

import jax
import numpy as np
import pytest

import lqgjax as lj
from benchmarks.certificate import measure
from benchmarks.simulated_gpu import simulated_gpu
from benchmarks.structures import FAMILIES, draw
from lqgjax.linalg.eigen.spectrum import spectrum

from .problems import EXAMPLE_1_OPTIMUM, example_1, example_start

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, scope="module")
def _as_on_an_accelerator():
    with simulated_gpu():
        yield


def matrices(n):
    """Dense, sparse, integer, skew and graded ones, and those on which plain shifts cycle."""
    rng = np.random.default_rng(n)
    A, d = rng.normal(size=(5, 100, n, n)), 10 ** rng.uniform(-6, 6, (100, n, 1))
    kinds = (
        A[0],
        A[1] * (rng.random(A[1].shape) < 0.3),
        A[2].round(),
        A[3] - A[3].mT,
        A[4] * d / d.mT,
    )
    return np.concatenate([*kinds, [np.roll(np.eye(n), 1, 0), np.eye(n, k=-1), np.zeros((n, n))]])


@pytest.mark.parametrize(
    ("n", "dtype"), [(1, float), (2, float), (7, float), (8, np.float32), (11, float)]
)
def test_the_qr_iteration_gives_the_characteristic_polynomial(n, dtype):
    A, run = matrices(n).astype(dtype), jax.jit(jax.vmap(spectrum))
    assert "lapack" not in run.lower(A).as_text()
    for M, values in zip(A.astype(float), np.asarray(run(A), complex), strict=True):
        sizes = np.poly(np.full(n, -max(abs(values).max(), 1)))
        assert (abs(np.poly(values) - np.poly(M)) <= 200 * np.finfo(dtype).eps * sizes).all()
        paired = values[values.imag != 0]
        assert np.array_equal(paired[::2], paired[1::2].conj())


def test_verdicts_gaps_and_solutions():
    found = measure([draw(family, seed, (4, 2, 2, 4)) for family in FAMILIES for seed in range(6)])
    assert found.pop("suboptimal").any()
    assert not [name for name, a in found.items() if a.dtype == bool and a.any()]


def test_more_lanes_than_a_cpu_takes():
    A = np.random.default_rng(0).normal(size=(600, 3, 3))
    A -= (np.linalg.eigvals(A).real.max(1) + np.geomspace(1e-3, 1, 600))[:, None, None] * np.eye(3)
    A[7] += 0.01 * np.eye(3)
    X = np.asarray(jax.jit(lj.linalg.solve_lyapunov)(A, np.eye(3)))
    residual = abs(A @ X + X @ A.mT + np.eye(3)).max((1, 2)) / abs(X).max((1, 2))
    assert np.flatnonzero(~(residual < 1e-13)).tolist() == [7] and np.isnan(X[7]).all()


def test_algorithm_1_on_the_papers_example():
    run = lj.youla_descent(example_1(), example_start(0), 14, 0.1)
    assert run.cost - EXAMPLE_1_OPTIMUM == pytest.approx(
        1.6662584214265963 - EXAMPLE_1_OPTIMUM, 1e-6
    )
