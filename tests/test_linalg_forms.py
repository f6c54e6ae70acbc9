"""Discrete, indefinite, descriptor, unstable and complex equations, against SciPy."""

import copy
import json
import re
from pathlib import Path

import control
import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.linalg import (
    solve_care,
    solve_dare,
    solve_discrete_lyapunov,
    solve_lyapunov,
    solve_sylvester,
)

from .problems import (
    SHARED,
    assert_close,
    assert_derivatives,
    assert_lapack_batches_are_small,
    needs_shared,
    slow,
)
from .test_linalg import ROTATION, batch, definite

COUNT = 24
LINEAR = {
    "lyapunov": (solve_lyapunov, lambda A, Q: scipy.linalg.solve_continuous_lyapunov(A, -Q)),
    "discrete": (solve_discrete_lyapunov, scipy.linalg.solve_discrete_lyapunov),
    "sylvester": (solve_sylvester, lambda A, B, C: scipy.linalg.solve_sylvester(A, B, -C)),
}
RICCATI = {
    "care": (solve_care, scipy.linalg.solve_continuous_are),
    "dare": (solve_dare, scipy.linalg.solve_discrete_are),
}


def linear_data(rng, name, stable, is_complex):
    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    def state_matrix(n):
        values = np.linalg.eigvals(A := normal(n, n))
        if stable and name == "discrete":
            return A / abs(values).max() * rng.uniform(0.1, 0.95)
        return A - stable * (values.real.max() + 0.3) * np.eye(n)

    if name == "sylvester":
        return state_matrix(3), state_matrix(2), normal(3, 2)
    return state_matrix(3), normal(3, 3)


def riccati_data(rng, kind):
    A, B, weight = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 2)), definite(rng, 5)
    Q, R, N, E = weight[:3, :3], weight[3:, 3:], weight[:3, 3:], np.eye(3)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    changes = {
        "cross": {},
        "descriptor": {"E": rng.normal(size=(3, 3))},
        "stiff descriptor": {"E": np.diag([1e-3, 1, 1e3]), "A": A * [1e-3, 1, 1e3]},
        "indefinite": {"R": turn @ np.diag([1, -100]) @ turn.T},
        "no diagonal": {"R": [[0, 30.0], [30, 0]], "Q": Q / 30, "N": N / 30},
        "no Q": {"R": np.diag([1.0, -30]), "Q": 0 * Q, "N": 0 * N, "A": A + 1.5 * np.eye(3)},
        "singular A": {"A": np.triu(A, 1) * 10},
        "singular R": {"R": np.outer(turn[0], turn[0]), "N": 0 * N},
        "no R": {"R": 0 * R, "N": 0 * N},
        "fast": {"A": scipy.linalg.expm(1e-4 * A), "B": 1e-4 * B},
    }
    data = {"A": A, "B": B, "Q": Q, "R": R, "N": N, "E": E} | changes[kind]
    return [np.asarray(M, float) for M in data.values()]


@pytest.mark.parametrize(
    ("name", "stable", "is_complex"),
    [
        ("discrete", True, False),
        ("lyapunov", True, True),
        ("lyapunov", False, False),
        *(slow(name, True, True) for name in ("discrete", "sylvester")),
        *(slow(name, False, True) for name in LINEAR),
        *(slow(name, False, False) for name in ("discrete", "sylvester")),
    ],
)
def test_linear_equations_match_scipy_in_any_units(name, stable, is_complex):
    rng, (ours, theirs) = np.random.default_rng(0), LINEAR[name]
    data = batch(linear_data(rng, name, stable, is_complex) for _ in range(COUNT))
    d = 10 ** rng.uniform(-5, 5, (COUNT, 3, 1))
    right = 1 if name == "sylvester" else d.mT
    scaled = d * data[0] / d.mT, *data[1:-1], d * data[-1] * right
    X = np.asarray(jax.vmap(lambda *item: ours(*item, stable=stable))(*scaled))
    assert X.dtype == data[0].dtype
    for *item, x in zip(*data, X / d / right, strict=True):
        assert_close(x, theirs(*item), 1e-10)


@pytest.mark.parametrize("stable", [True, False])
def test_a_hermitian_constant_gives_a_hermitian_solution(stable):
    X = np.asarray(solve_lyapunov([[-1, 1], [0, -2]], [[2, 1j], [-1j, 2]], stable=stable))
    assert_close(X, np.array([[7, 1 + 2j], [1 - 2j, 3]]) / 6, 1e-15)
    assert (X == X.conj().T).all()


def test_unstable_equations_with_known_solutions():
    X = solve_lyapunov([[1, 2], [0, 3]], np.eye(2), stable=False)
    assert_close(X, np.array([[-8, 1], [1, -2]]) / 12, 1e-15)
    X = solve_lyapunov(np.diag([1e-9, -1e9]), np.eye(2), stable=False)
    np.testing.assert_allclose(np.diag(X), [-5e8, 5e-10], 1e-15)
    # The equation with B's conjugate is singular.
    assert_close(solve_sylvester(1j, 1j, 2, stable=False), [[1j]], 1e-15)


@pytest.mark.parametrize("discrete", [False, True])
def test_singular_equations_are_refused_in_any_coordinates(discrete):
    """A repeated eigenvalue is computed to few digits, and with Q = 0 there are many solutions."""
    rng, solve = np.random.default_rng(1), LINEAR["discrete" if discrete else "lyapunov"][0]
    forms = [np.diag([2, -2, 5]), scipy.linalg.block_diag(ROTATION, 5), np.eye(3, k=1)]
    if discrete:
        forms = [scipy.linalg.expm(M / 3) for M in forms]
    T = rng.normal(size=(COUNT, 3, 3))
    A = T @ np.stack(forms * (COUNT // 3)) @ np.linalg.inv(T)
    for Q in np.zeros_like(A), T @ T.mT:
        assert np.isnan(jax.vmap(lambda *item: solve(*item, stable=False))(A, Q)).all()


def test_linear_errors_give_the_cause():
    with pytest.raises(lj.SolverError, match=r"singular.*sum of 0.*3 and -3"):
        solve_lyapunov(np.diag([3, -3]), np.eye(2), stable=False)
    with pytest.raises(lj.SolverError, match=r"modulus 2.*stable=False"):
        solve_discrete_lyapunov(np.diag([-2, 0.5]), np.eye(2))
    with pytest.raises(lj.SolverError, match="modulus 1"):
        solve_discrete_lyapunov(ROTATION, np.eye(2))
    with pytest.raises(lj.InputError, match="stable must be a Python True or False"):
        solve_lyapunov(-1, 1, stable="no")
    with pytest.raises(lj.InputError, match="A has complex entries"):
        solve_dare(1j, 1, 1, 1)


def test_only_the_unstable_path_needs_a_cpu():
    def traced(stable):
        A = np.zeros((999, 3, 3))
        return jax.jit(lambda A: solve_lyapunov(A, A, stable=stable)).trace(A)

    assert "gees" not in traced(True).lower(lowering_platforms=("cuda",)).as_text()
    assert_lapack_batches_are_small(lambda A: solve_lyapunov(A, A), np.zeros((999, 3, 3)))
    with pytest.raises(lj.InputError, match="needs a CPU"):
        traced(False).lower(lowering_platforms=("cuda",))
    assert_lapack_batches_are_small(
        lambda A: solve_lyapunov(A, A, stable=False), np.zeros((999, 3, 3))
    )


def scipy_solution(name, A, B, Q, R, N, E):
    """None unless SciPy's answer solves the equation and stabilizes. It returns others too."""
    try:
        X = RICCATI[name][1](np.linalg.solve(E, A), np.linalg.solve(E, B), Q, R, s=N)
    except (np.linalg.LinAlgError, ValueError):
        return None
    A, B, inverse = np.linalg.solve(E, A), np.linalg.solve(E, B), np.linalg.inv(E)
    if name == "care":
        K = np.linalg.solve(R, B.T @ X + N.T)
        growth = np.linalg.eigvals(A - B @ K).real
        residual = A.T @ X + X @ A + Q - (X @ B + N) @ K
    else:
        K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + N.T)
        growth = abs(np.linalg.eigvals(A - B @ K)) - 1
        residual = A.T @ X @ A - X + Q - (A.T @ X @ B + N) @ K
    solves = growth.max() < -1e-7 and abs(residual).max() < 1e-7 * abs(X).max()
    return inverse.T @ X @ inverse if solves else None


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *(
            (name, kind)
            for name in RICCATI
            for kind in ("descriptor", "stiff descriptor", "indefinite", "no diagonal", "no Q")
        ),
        *(("dare", kind) for kind in ("cross", "singular A", "singular R", "no R", "fast")),
    ],
)
@pytest.mark.slow
def test_riccati_equations_match_scipy_in_any_units(name, kind):
    rng = np.random.default_rng(2)
    A, B, Q, R, N, E = data = batch(riccati_data(rng, kind) for _ in range(COUNT))
    x, u, rows = (10 ** rng.uniform(-4, 4, (COUNT, size, 1)) for size in (3, 2, 3))
    scaled = rows * A * x.mT, rows * B * u.mT, x * Q * x.mT, u * R * u.mT, x * N * u.mT
    X = np.asarray(jax.vmap(RICCATI[name][0])(*scaled, rows * E * x.mT)) * rows * rows.mT
    solved = 0
    for *item, found in zip(*data, X, strict=True):
        expected = scipy_solution(name, *item)
        if expected is not None:
            assert_close(found, expected, 1e-8)
            solved += 1
    assert solved >= COUNT // 2


@pytest.mark.slow
def test_riccati_equations_with_known_solutions():
    A, I_2 = [[0, 1], [-3, -1]], np.eye(2)
    X = solve_care(A, [0, 1], I_2, 1, E=np.diag([1, 4]))
    assert_close(np.diag(X), [2.743014261994336, 0.20402514256832702], 1e-14)
    X = solve_care([[0, 1], [1, -1]], I_2[::-1], I_2, [1, -25])
    assert_close(np.diag(X), [5.387243105067971, 1.8043624209880238], 1e-14)
    assert_close(solve_dare([[1, 1], [0, 1]], [0, 1], [1, 0], 0), [[2, 1], [1, 1]], 1e-14)


@pytest.mark.parametrize(
    ("A", "Q", "R", "cause"),
    [
        (ROTATION, 0, 1, "unit circle, as when Q does not weigh"),
        ([[1, 1], [0, 1]], 0, 1, "unit circle, as when Q does not weigh"),
        ([[-1, 0], [0, 0.5]], 1, 1, "not stabilizable"),
        ([[2, 0], [0, 0.5]], 1, 0, "not stabilizable"),
        ([[0, 1], [0, 0]], np.ones((2, 2)), 0, "unit circle"),
        (ROTATION / 2, 0, 0, r"R \+ B'X B is singular"),
        (ROTATION / 2, 1, -2, "H-infinity bound is too low"),
    ],
)
def test_discrete_riccati_errors_give_the_cause(A, Q, R, cause):
    with pytest.raises(lj.SolverError, match=f"no stabilizing solution.*{cause}"):
        solve_dare(A, [0, 1], Q, R)


@pytest.mark.slow
def test_continuous_riccati_errors_give_the_cause():
    with pytest.raises(lj.SolverError, match=r"imaginary axis.*H-infinity bound"):
        solve_care(-np.eye(2), np.eye(2), 1, [1, -0.5])
    with pytest.raises(lj.SolverError, match="X is infinite"):
        solve_care(np.diag([1, -1]), np.ones((2, 2)), 1, [1, -1])
    with pytest.raises(lj.InputError, match="E of item 1 must be invertible"):
        solve_care(ROTATION, [0, 1], 1, 1, E=[np.eye(2), [[0.1, 0.3], [1e9, 3e9]]])
    A, B, Q, R, N, E = batch(riccati_data(np.random.default_rng(3), "cross") for _ in range(COUNT))
    E[1], R[2] = np.ones((3, 3)), np.ones((2, 2))
    failed = np.isnan(jax.vmap(solve_care)(A, B, Q, R, N, E)).all((1, 2))
    assert list(np.flatnonzero(failed)) == [1, 2]


@pytest.mark.parametrize(
    ("name", "stable", "is_complex"),
    [("discrete", True, True), ("discrete", False, True), ("sylvester", False, False)],
)
@pytest.mark.slow
def test_second_derivatives_of_linear_equations(name, stable, is_complex):
    data = linear_data(np.random.default_rng(4), name, True, is_complex)
    assert_derivatives(lambda *data: LINEAR[name][0](*data, stable=stable), data)


@pytest.mark.parametrize(("name", "kind"), [("care", "no diagonal"), ("dare", "singular R")])
@pytest.mark.slow
def test_second_derivatives_of_riccati_equations(name, kind):
    *data, E = riccati_data(np.random.default_rng(6), kind)
    assert_derivatives(
        RICCATI[name][0], (*data, E + np.random.default_rng(7).normal(size=(3, 3)) / 5)
    )


@needs_shared
@pytest.mark.parametrize("name", "1_1 1_2 1_3 1_4 1_5 1_6 1_8 1_9 1_10 2_1 2_2 2_3 2_4 2_5".split())
@pytest.mark.slow
def test_darex(name):
    data = json.loads((SHARED / "darex" / f"DAREX_{name}.json").read_text())
    A, B, Q, R, N = (np.array(data[key], float) for key in "ABQRN")
    X = np.asarray(solve_dare(A, B, Q, R, N))

    def residual(X):
        S = A.T @ X @ B + N
        total = A.T @ X @ A - X + Q - S @ np.linalg.solve(R + B.T @ X @ B, S.T)
        return np.linalg.norm(total) / np.linalg.norm(X)

    if "X" in data:
        assert_close(X, data["X"], 1e-8)
    else:
        theirs = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
        assert residual(X) <= max(1e-13, 10 * residual(theirs))
    assert (
        abs(np.linalg.eigvals(A - B @ np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + N.T))).max()
        < 1
    )


def test_the_manuals_table_of_other_libraries():
    rng, text = np.random.default_rng(9), (Path(__file__).parents[1] / "docs/linalg.md").read_text()
    A, B, C, N, E = rng.normal(size=(5, 2, 2)) / 8
    names = {"A": A - np.eye(2) / 2, "B": B - np.eye(2) / 2, "C": C, "N": N, "E": E / 4 + np.eye(2)}
    names |= {"Q": definite(rng, 2) + np.eye(2), "R": definite(rng, 2), "inv": np.linalg.inv}
    rows = re.findall(r"^\|(.*)\|(.*)\|.*\| `(solve_.*)` \|$", text, re.MULTILINE)
    assert len(rows) == 12
    for *theirs, ours in rows:
        X = eval(ours, vars(lj.linalg) | names)
        for call, library in zip(theirs, (scipy.linalg, control), strict=True):
            if call.strip():
                expected = eval(call.strip(" `"), vars(library) | copy.deepcopy(names))
                np.testing.assert_allclose(X, expected, rtol=1e-10, err_msg=call)
