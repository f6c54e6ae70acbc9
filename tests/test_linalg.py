"""The Lyapunov, Sylvester and Riccati solvers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import slycot

import lqgjax as lj
from lqgjax.linalg import solve_care, solve_lyapunov, solve_sylvester

from .problems import (
    SHARED,
    assert_close,
    assert_derivatives,
    assert_lapack_batches_are_small,
    needs_shared,
    slow,
)

ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def stable(rng, n, margin=0.3):
    A = rng.normal(size=(n, n))
    return A - (np.linalg.eigvals(A).real.max() + margin) * np.eye(n)


def definite(rng, n):
    G = rng.normal(size=(n, n))
    return G @ G.T + 0.1 * np.eye(n)


def riccati_data(rng, n, m=2):
    return rng.normal(size=(n, n)), rng.normal(size=(n, m)), definite(rng, n), definite(rng, m)


def batch(items):
    return [np.stack(column) for column in zip(*items, strict=True)]


batched_lyapunov, batched_care = jax.vmap(solve_lyapunov), jax.vmap(solve_care)


# 3 is fused and eliminated by columns, and 14 uses dot and blocks. 41 leaves a ragged last chunk.
@pytest.mark.parametrize("n", [3, 14])
def test_batches_match_scipy(n):
    rng = np.random.default_rng(n)
    A, Q = batch((stable(rng, n), definite(rng, n)) for _ in range(41))
    for a, q, x in zip(A, Q, np.asarray(batched_lyapunov(A, Q)), strict=True):
        assert_close(x, scipy.linalg.solve_continuous_lyapunov(a, -q), 1e-11)
        assert (x == x.T).all()
    data = batch(riccati_data(rng, n, max(2, n // 3)) for _ in range(41))
    for *item, x in zip(*data, np.asarray(batched_care(*data)), strict=True):
        assert_close(x, scipy.linalg.solve_continuous_are(*item), 1e-9)


def test_the_transpose_conventions_on_non_normal_matrices():
    rng = np.random.default_rng(0)
    A, B, Q, C = stable(rng, 3), stable(rng, 2), rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    assert_close(solve_lyapunov(A, Q), scipy.linalg.solve_continuous_lyapunov(A, -Q), 1e-12)
    assert_close(solve_sylvester(A, B, C), scipy.linalg.solve_sylvester(A, B, -C), 1e-12)
    A, B, Q, R = riccati_data(rng, 3)
    G = B @ np.linalg.solve(R, B.T)
    assert_close(solve_care(A, B, Q, R), slycot.sb02md(3, A.copy(), G, Q.copy(), "C")[0], 1e-10)
    expected = scipy.linalg.solve_continuous_are(A, B, Q, R, s=0.1 * C)
    assert_close(solve_care(A, B, Q, R, N=0.1 * C), expected, 1e-11)


def test_a_bad_item_is_nan_and_changes_no_other():
    rng = np.random.default_rng(1)
    A, Q = batch((stable(rng, 3), definite(rng, 3)) for _ in range(41))
    clean = np.asarray(batched_lyapunov(A, Q))
    A[1], A[2], A[3] = -A[1], np.nan, scipy.linalg.block_diag(ROTATION, -1)
    X = np.asarray(batched_lyapunov(A, Q))
    assert np.isnan(X[1:4]).all()
    np.testing.assert_array_equal(np.delete(X, [1, 2, 3], 0), np.delete(clean, [1, 2, 3], 0))

    A, B, Q, R = batch(riccati_data(rng, 3) for _ in range(41))
    clean = np.asarray(batched_care(A, B, Q, R))
    A[1], B[1], A[2], R[3] = np.eye(3), 0, np.inf, np.ones((2, 2))
    X = np.asarray(batched_care(A, B, Q, R))
    assert np.isnan(X[1:4]).all()
    np.testing.assert_array_equal(np.delete(X, [1, 2, 3], 0), np.delete(clean, [1, 2, 3], 0))


def test_units_of_states_and_time_do_not_matter():
    rng = np.random.default_rng(2)
    d, speed = 10 ** rng.uniform(-6, 6, (41, 3, 1)), 10 ** rng.uniform(-9, 9, (41, 1, 1))
    A, Q = batch((stable(rng, 3), definite(rng, 3)) for _ in range(41))
    X = batched_lyapunov(speed * d * A / d.mT, speed * d * Q * d.mT) / d / d.mT
    np.testing.assert_allclose(X, batched_lyapunov(A, Q), rtol=1e-9)
    A, B, Q, R = batch(riccati_data(rng, 3) for _ in range(41))
    X = batched_care(speed * d * A / d.mT, speed * d * B, speed * Q / d / d.mT, speed * R)
    np.testing.assert_allclose(X * d * d.mT, batched_care(A, B, Q, R), rtol=1e-9)


def test_nested_and_partial_vmaps():
    rng = np.random.default_rng(3)
    A, Q = batch((stable(rng, 3), definite(rng, 3)) for _ in range(3))
    X = jax.jit(jax.vmap(jax.vmap(solve_lyapunov, (None, 0)), (0, None)))(A, Q[:2])
    assert_close(X[2, 1], scipy.linalg.solve_continuous_lyapunov(A[2], -Q[1]), 1e-12)


def test_slow_stiff_and_defective_matrices():
    assert_close(solve_lyapunov(-1e-9 * np.eye(3), np.eye(3)), 5e8 * np.eye(3), 1e-14)
    rates = np.array([1e-7, 1, 1e7])
    np.testing.assert_allclose(
        np.diag(solve_lyapunov(-np.diag(rates), np.eye(3))), 0.5 / rates, 1e-13
    )
    assert_close(solve_lyapunov(ROTATION - 1e-11 * np.eye(2), np.eye(2)), 5e10 * np.eye(2), 1e-12)
    F, g = lj.Laguerre(14, 0.7).realization()
    assert_close(solve_lyapunov(F, jnp.outer(g, g)), np.eye(14), 1e-14)
    assert (solve_lyapunov(-np.eye(3), np.zeros((3, 3))) == 0).all()


def test_doyles_plant_with_a_huge_weight():
    X = solve_care([[1, 1], [0, 1]], [0, 1], np.full((2, 2), 1e8), 1)
    assert np.trace(X) == pytest.approx(30006.0006, rel=1e-11)


def test_a_weight_that_misses_unstable_modes_still_gives_the_stabilizing_solution():
    assert_close(solve_care([[1, 1], [0, 2]], [0, 1], 0, 1), [[18, 6], [6, 6]], 1e-13)
    assert (solve_care([[-1, 1], [0, -2]], [0, 1], 0, 1) == 0).all()


@pytest.mark.parametrize(
    ("A", "B", "Q", "cause"),
    [
        (ROTATION, [0, 1], 0, "imaginary axis"),
        ([[0, 1], [0, 0]], [0, 1], 0, "imaginary axis"),
        ([[0, 0], [0, 2]], [1, 1], [0, 1], "imaginary axis"),
        ([[1, 0], [0, 2]], [0, 1], 1, "not stabilizable"),
        ([[0, 0], [0, 2]], [0, 1], 1, "not stabilizable"),
        ([[1.5, 0.5], [0.5, 1.5]], [1, 1], 1, "not stabilizable"),
    ],
)
def test_no_stabilizing_solution(A, B, Q, cause):
    with pytest.raises(lj.SolverError, match=f"no stabilizing solution.*{cause}"):
        solve_care(A, B, Q, 1)
    assert np.isnan(solve_care(A, B, Q, 1, throw=False)).all()


def test_errors_name_the_matrix():
    with pytest.raises(lj.SolverError, match="A is not stable"):
        solve_lyapunov(ROTATION, np.eye(2))
    with pytest.raises(lj.SolverError, match="B is not stable"):
        solve_sylvester(-np.eye(3), np.eye(2), np.ones((3, 2)))
    with pytest.raises(lj.InputError, match=r"Q must have shape \(2, 2\).*\(3, 3\)"):
        solve_lyapunov(-np.eye(2), np.eye(3))
    with pytest.raises(lj.InputError, match="R must be invertible"):
        solve_care(ROTATION, [0, 1], 1, 0)


@pytest.mark.parametrize("name", ["lyapunov", slow("sylvester"), slow("care")])
def test_second_derivatives_in_both_modes(name):
    rng = np.random.default_rng(4)
    function, args = {
        "lyapunov": (solve_lyapunov, (stable(rng, 2, 1), definite(rng, 2))),
        "sylvester": (solve_sylvester, (stable(rng, 2, 1), stable(rng, 1, 1), np.ones((2, 1)))),
        "care": (solve_care, riccati_data(rng, 2, 2)),
    }[name]
    assert_derivatives(function, args)


@pytest.mark.slow
def test_a_third_derivative_against_the_closed_form():
    def exact(a):
        return a + jnp.sqrt(a * a + 3)

    def ours(a):
        return solve_care(a, 1.0, 3.0, 1.0)[0, 0]

    third = [jax.jit(jax.grad(jax.jacfwd(jax.grad(f))))(0.7) for f in (ours, exact)]
    assert_close(*third, 1e-11)


def test_float32_stays_float32():
    rng = np.random.default_rng(5)
    data = batch(riccati_data(rng, 3) for _ in range(41))
    X = batched_care(*(M.astype(np.float32) for M in data))
    assert X.dtype == np.float32
    for x, expected in zip(np.asarray(X), np.asarray(batched_care(*data)), strict=True):
        assert_close(x, expected, 2e-4)


def carex(name):
    data = json.loads((SHARED / "carex" / f"CAREX_{name}.json").read_text())
    return {key: np.array(data[key], float) for key in "ABGQRX" if key in data}


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        *"1_1 1_2 2_1 2_3 2_4 2_2 2_6 1_3 2_7 2_8 1_4 1_5 1_6".split(),
        *"2_9 2_9_filter 3_1 3_2 4_1 4_2 4_3".split(),
    ],
)
@pytest.mark.slow
def test_carex(name):
    p = carex(name)
    A, G, Q, args = p["A"], p["G"], p["Q"], [p[key] for key in "ABQR"]
    solutions = [np.asarray(solve_care(*args))]
    if len(A) <= 4:
        # A batch takes the path that does not pivot.
        solutions.append(np.asarray(batched_care(*batch([args] * 8)))[0])

    def residual(X):
        terms = Q, A.T @ X, X @ A, -X @ G @ X
        return np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms))

    for X in solutions:
        if "X" in p:
            assert_close(X, p["X"], 1e-8)
        else:
            assert residual(X) <= max(
                1e-13, 10 * residual(scipy.linalg.solve_continuous_are(*args))
            )
        assert np.linalg.eigvals(A - G @ X).real.max() < 0


@needs_shared
@pytest.mark.slow
def test_carex_with_poles_on_the_axis_is_refused():
    with pytest.raises(lj.SolverError, match="imaginary axis"):
        solve_care(*(carex("2_5")[key] for key in "ABQR"))


@pytest.mark.slow
def test_no_batched_lapack_call_is_large_enough_for_jaxlib_to_split():
    """jaxlib 0.10 can hang for ever in calls that it splits over its thread pool."""
    plants = lj.Plant(np.zeros((999, 6, 6)), np.ones((6, 5)), np.ones((5, 6)))

    def everything(p):
        k = lj.solve(p).controller
        descent = jax.grad(lambda p: lj.youla_descent(p, k, reduced=True).cost)(p)
        return descent, lj.diagnose(p, k), lj.reduce_controller(p, k, 2), lj.close_loop(p, k).M11

    assert_lapack_batches_are_small(jax.vmap(everything), plants)


def test_a_slow_companion_form_in_a_cascade():
    """Its entries span 40 decades."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        A = scipy.linalg.block_diag(
            scipy.linalg.companion(np.poly(-rng.uniform(1, 9, 8))), stable(rng, 6)
        )
        A[8:, 7] = rng.normal(size=6)
        d, X = np.r_[1e5 ** np.arange(8.0), np.ones(6)][:, None], solve_lyapunov(A.T, np.eye(14))
        found = solve_lyapunov(1e-5 * (A * d / d.T).T, 1e-5 * np.diagflat(1 / d**2))
        assert_close(found * d * d.T, X, 1e-9)
