"""Problems and independent SciPy answers that many tests share."""

import json
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

EXAMPLE_1_OPTIMUM = 1.6662546754103884


def slow(*values, **options):
    """One case of a parametrized test, which the README's command leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def example_1():
    return lj.Plant([[-0.5, 0], [0.5, -1]], [-1, 1], [-1 / 6, 11 / 12])


def example_start(gain):
    """0 is the paper's saddle, 0.01 the start near it, and 1 the controller of Example 2."""
    return lj.Controller(-0.5 * np.eye(2), [0, gain], [0, -gain])


def doyle():
    """Its optimal cost is 750."""
    return lj.Plant([[1, 1], [0, 1]], [0, 1], [1, 0], Q=np.full((2, 2), 5), W=np.full((2, 2), 5))


def vanishing_hessian():
    """Its optimal cost is 0.8328955746483867, and (-I, 0, 0) is stationary."""
    return lj.Plant([[-1, 0], [1, -2]], [-1, 1], [-2, 11])


def non_minimal():
    """Its optimal cost is 38, which the first-order controller (-3, 1, -2) attains."""
    return lj.Plant([[0, -1], [1, 0]], [1, 0], [1, -1], Q=[4, 0], W=[[1, -1], [-1, 16]])


def random_plant(seed, n=3, m=2, r=2, stable=False, general=True):
    """A non-normal plant; ``general`` adds dense weights, feedthrough and cross terms."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + (0.4 if stable else -0.3)) * np.eye(n)
    B, C = rng.normal(size=(n, m)), rng.normal(size=(r, n))
    if not general:
        return lj.Plant(A, B, C)
    Z, Y = (
        G @ G.T / len(G) + 0.2 * np.eye(len(G))
        for G in (rng.normal(size=(n + k, n + k)) for k in (m, r))
    )
    D = 0.5 * rng.normal(size=(r, m))
    return lj.Plant(
        A, B, C, Z[:n, :n], Z[n:, n:], Y[:n, :n], Y[n:, n:], D=D, N=Z[:n, n:], WV=Y[:n, n:]
    )


def published(name):
    """A plant of ../shared/plants with identity weights, and its optimal cost if known."""
    path = SHARED / "plants" / f"{name}.json"
    data = json.loads(path.read_text()) if path.exists() else np.load(path.with_suffix(".npz"))
    best = data.get("optimal_cost", data.get("refined_cost", np.nan))
    return lj.Plant(data["A"], data["B"], data["C"]), float(best)


def _matrices(plant):
    return (np.asarray(getattr(plant, name)) for name in "A B C D Q R N W V WV".split())


def scipy_controller(plant, detune=1):
    """The Riccati optimum. ``detune=100`` gives a stabilizing controller that is not optimal."""
    A, B, C, D, Q, R, N, W, V, WV = _matrices(plant)
    R, W = R * detune, W * detune
    K = np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)
    L = np.linalg.solve(V, C @ scipy.linalg.solve_continuous_are(A.T, C.T, W, V, s=WV) + WV.T).T
    return lj.Controller(A - B @ K - L @ C + L @ D @ K, L, -K)


def scipy_cost(plant, k):
    A, B, C, D, Q, R, N, W, V, WV = _matrices(plant)
    Ak, Bk, Ck = (np.asarray(M) for M in (k.A, k.B, k.C))
    loop = np.block([[A, B @ Ck], [Bk @ C, Ak + Bk @ D @ Ck]])
    if np.linalg.eigvals(loop).real.max() >= 0:
        return np.inf
    noise = np.block([[W, WV @ Bk.T], [Bk @ WV.T, Bk @ V @ Bk.T]])
    weight = np.block([[Q, N @ Ck], [Ck.T @ N.T, Ck.T @ R @ Ck]])
    loop, (d, _) = scipy.linalg.matrix_balance(loop, permute=False, separate=True)
    units = np.outer(d, d)
    return np.vdot(weight * units, scipy.linalg.solve_continuous_lyapunov(loop, -noise / units))


def scipy_optimum(plant):
    return scipy_cost(plant, scipy_controller(plant))


def standard_start(plant):
    """Zero for a stable plant, else the optimum for 100 R and V / 100."""
    n, m, r = plant.states, plant.inputs, plant.outputs
    if np.linalg.eigvals(plant.A).real.max() < -1e-6:
        return lj.Controller(-np.eye(n), np.zeros((n, r)), np.zeros((m, n)))
    return scipy_controller(plant, detune=100)


def assert_close(actual, expected, rtol):
    """Equal to rtol times the largest expected entry, leaf by leaf for a pytree."""
    pairs = [(actual, expected)]
    if isinstance(expected, eqx.Module):
        pairs = zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)
    for a, e in pairs:
        e = np.asarray(e)
        assert np.isfinite(e).all()
        np.testing.assert_allclose(np.asarray(a), e, rtol=0, atol=rtol * abs(e).max())


def assert_derivatives(function, args):
    """A slope by reverse mode, and that and a curvature by forward mode, equal differences."""
    rng = np.random.default_rng(0)

    def random_like(M):
        imaginary = 1j * rng.normal(size=M.shape) if np.iscomplexobj(M) else 0
        return rng.normal(size=M.shape) + imaginary

    directions = jax.tree.map(random_like, args)

    def along(t):
        moved = jax.tree.map(lambda M, dM: M + t.astype(M.dtype) * dM, args, directions)
        result = function(*moved)
        return (result * random_like(result)).sum().real

    figures = jax.jit(lambda t: jax.jvp(jax.value_and_grad(along), (t,), (1.0,)))
    differences = (np.array(figures(1e-6)[0]) - np.array(figures(-1e-6)[0])) / 2e-6
    (_, slope), forward = figures(0.0)
    assert np.isfinite(differences).all() and differences.all()
    np.testing.assert_allclose([slope, *forward], [differences[0], *differences], rtol=1e-6)


def assert_lapack_batches_are_small(function, *args):
    """No LAPACK call on several matrices has the 200,000 operations at which jaxlib splits it."""
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"custom_call @lapack_(\w)(\w+).*? : \(tensor<([\dx]+)x", text)
    assert calls
    for kind, name, shape in calls:
        *batch, rows, columns = map(int, shape.split("x"))
        work = rows * columns * min(rows, columns) * (3 if kind in "cz" else 1)
        work *= 1 if name.startswith(("getrf", "trsm", "potrf")) else 30
        assert np.prod(batch) == 1 or np.prod(batch) * work < 200_000, (name, shape)
