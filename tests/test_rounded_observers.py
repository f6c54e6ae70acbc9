"""Observers with high gains, whose last digits decide their cost, judged in 80 digits.

A controller is taken as exactly the numbers that it holds. A cost or a verdict may be refused, but
none that is given may be that of the ideal observer in its place.
"""

import functools

import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import item, stack

from .exact import exact_cost, exact_optimum

pytestmark = pytest.mark.slow

COUNT = 250
# The error that `cost` promises, and the default tolerance of a certificate.
TOLERANCES = {np.float64: (1e-7, 1e-8), np.float32: (1e-3, 1e-4)}

# Each has A, B, C, the factors q and w of Q and W, and R and V.
KNOWN = {
    np.float32: [
        (
            [[-3, -3, -2], [1, 2, -2], [-3, -3, 3]],
            [[1, -2], [2, 3], [0, -3]],
            *([0, -3, 2], [2, -2, -1], [0, 0, 1], 1e-6, 1e-7),
        )
    ],
    np.float64: [
        (
            [[0, 0, -1], [-2, 1, -1], [3, 3, -2]],
            [[1, 2], [0, -2], [2, 2]],
            *([3, -2, -1], [0, 2, 0], [1, 0, 2], 1e-16, 1e-15),
        ),
        (
            [[-3, 3, 1], [-1, -1, 2], [3, -1, 0]],
            [[-2, 0], [-1, -1], [1, 0]],
            *([0, -3, -1], [0, 0, 1], [2, 2, 0], 1e-20, 1e-17),
        ),
        (
            [[-1, 3, -1], [-2, -2, 1], [3, -3, 2]],
            [[0, 2], [2, 1], [-1, -3]],
            *([-1, -1, 2], [1, 0, -1], [2, -1, 2], 1e-13, 1e-15),
        ),
    ],
}


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def rank_one_plant(A, B, C, q, w, R, V):
    return lj.Plant(A, B, C, Q=np.outer(q, q), W=np.outer(w, w), R=R, V=V)


def known_plants(dtype):
    return [rank_one_plant(*case) for case in KNOWN[dtype]]


def rank_one_plants(dtype):
    """Cheap control and nearly perfect sensors, on plants of small integers."""
    rng, powers = np.random.default_rng(0), (-20, -10) if dtype == np.float64 else (-8, -4)
    shapes = (3, 3), (3, 2), 3, 3, 3
    return [
        rank_one_plant(*(rng.integers(-3, 4, s) for s in shapes), *10 ** rng.uniform(*powers, 2))
        for _ in range(COUNT)
    ]


def cross_term_plants(dtype):
    """Weights that are nearly singular through their cross terms, as a weight on C x + D u is."""
    rng, digits = np.random.default_rng(0), 15 if dtype == np.float64 else 6.5

    def weights(signals):
        factor = rng.normal(size=(signals, 3 + signals))
        factor[:, 3:] *= 10 ** rng.uniform(-digits / 4, 1)
        M = factor.T @ factor
        M += np.diag(np.diag(M)) * 10 ** rng.uniform(-digits, -digits / 3)
        return M[:3, :3], M[:3, 3:], M[3:, 3:]

    def draw():
        named = dict(zip("Q N R W WV V".split(), weights(2) + weights(1), strict=True))
        return lj.Plant(*(rng.normal(size=s) for s in ((3, 3), (3, 2), (1, 3))), **named)

    return [draw() for _ in range(COUNT)]


def exact_costs(plants, ks, wanted):
    return np.array([exact_cost(*item((plants, ks), i)) for i in np.flatnonzero(wanted)])


@functools.cache
def problems(family, dtype):
    """Plants, their optimal observers as NumPy rounds them, those costs, and the least ones."""
    plants = jax.tree.map(lambda M: np.asarray(M, dtype), stack(*family(dtype)))
    gains = on_host(lj.optimal_gains(jax.tree.map(np.float64, plants), throw=False))
    p, K, L = item((plants, gains.state_gain, gains.observer_gain), gains.status == 0)
    best = np.array([exact_optimum(item(p, i), K[i], L[i]) for i in range(len(K))])
    p, K, L, best = item((p, K.astype(dtype), L.astype(dtype), best), best > 0)
    ks = on_host(lj.Controller(p.A - p.B @ K - L @ p.C, L, -K))
    return p, ks, exact_costs(p, ks, best > 0), best


FAMILIES = [
    known_plants,
    rank_one_plants,
    cross_term_plants,
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_cost_is_that_of_the_rounded_controller(family, dtype):
    plants, ks, true, _ = problems(family, dtype)
    found = np.asarray(lj.cost(plants, ks), float)
    given = np.isfinite(found)
    np.testing.assert_allclose(found[given], true[given], rtol=TOLERANCES[dtype][0])
    assert given.sum() >= max(0.6 * np.isfinite(true).sum(), 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_certificate_is_false(family, dtype):
    (plants, ks, true, best), (error, rtol) = problems(family, dtype), TOLERANCES[dtype]
    found = on_host(lj.certify(plants, ks))
    decided = found.status == 0
    np.testing.assert_allclose(found.cost[decided], true[decided], rtol=error)
    assert (true - best <= rtol * true)[found.optimal].all()
    assert family is known_plants or found.optimal.sum() > COUNT / 10


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", FAMILIES)
def test_solve_is_ok_only_if_its_own_controller_is_optimal(family, dtype):
    (plants, _, _, best), (error, rtol) = problems(family, dtype), TOLERANCES[dtype]
    found = on_host(lj.solve(plants, throw=False, max_rounds=8))
    ok = found.status == 0
    true = exact_costs(plants, found.controller, ok)
    np.testing.assert_allclose(found.cost[ok], true, rtol=error)
    assert (true - best[ok] <= rtol * true).all()
    assert family is known_plants or ok.sum() > COUNT / 10


def test_a_start_with_no_gains_has_its_own_cost_however_small_r_is():
    """The best gains against its cost to go are then huge, and their squares must not cancel."""
    rng, A = np.random.default_rng(0), np.array([[-3, -3, -2], [3, -1, 0], [0, 0, -1.0]])
    R, V = 10 ** rng.uniform(-18, 0, (2, 60, 1, 1))
    B, C = rng.normal(size=(60, 3, 2)), rng.normal(size=(60, 1, 3))
    plants, k = lj.Plant(A, B, C, R=R * np.eye(2), V=V), lj.Controller(A, [0, 0, 0], 0 * B[0].T)
    true = exact_cost(item(on_host(plants), 0), k)
    np.testing.assert_allclose(lj.cost(plants, k), true, rtol=1e-12)
    first = lj.solve(plants, k, throw=False, max_rounds=8).costs[:, 0]
    np.testing.assert_allclose(first, true, rtol=1e-8)
