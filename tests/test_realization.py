"""Realizations against exact rational arithmetic and known McMillan degrees."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.signal

from lqgjax import InputError
from lqgjax.io import as_plant
from lqgjax.io.realizing import realization
from lqgjax.io.realizing.realization import has_response, realize
from lqgjax.io.realizing.transfer_entries import from_coefficients, from_roots

pytestmark = pytest.mark.filterwarnings("error")
exact = np.vectorize(Fraction, otypes=[object])


def poly(*roots):
    return np.atleast_1d(np.poly(roots)).real


def realized(rows):
    return realize([[from_coefficients(*entry) for entry in row] for row in rows])


def exact_value(system, s):
    """At a real s, by elimination in fractions."""
    A, B, C, D = (exact(M) if M.size else M.astype(object) for M in system)
    n = len(A)
    M = np.block([[Fraction(s) * np.eye(n, dtype=int) - A, B], [-C, D]])
    for k in range(n):
        for i in k + 1 + np.flatnonzero(M[k + 1 :, k]):
            M[i] -= M[k] * (M[i, k] / M[k, k])
    return M[n:, n:].astype(float)


def assert_realizes(system, rows, points, rtol=1e-10):
    for s in points:
        expected = [
            [float(np.polyval(exact(num), Fraction(s)) / np.polyval(exact(den), Fraction(s)))]
            for row in rows
            for num, den in row
        ]
        np.testing.assert_allclose(exact_value(system, s).reshape(-1, 1), expected, rtol=rtol)


def random_roots(rng, count, rate):
    """Real and complex, some unstable or repeated, over three decades."""
    roots = []
    while len(roots) < count:
        z = rate * 10 ** rng.uniform(-1.5, 1.5) * rng.choice([-1, -1, -1, 1])
        pair = z * np.exp(1j * rng.uniform(0.1, 1.57))
        new = [[z], [pair, pair.conjugate()]][rng.integers(2)] * rng.choice([1, 1, 1, 2, 3])
        roots += new if len(roots) + len(new) <= count else []
    return roots


@pytest.mark.parametrize("seed", range(40))
def test_one_entry_of_any_order_and_scale(seed):
    rng = np.random.default_rng(seed)
    n, rate, integrators = rng.integers(1, 14), 10 ** rng.uniform(-6, 6), seed % 3
    poles = random_roots(rng, n, rate) + [0] * integrators
    zeros, gain = random_roots(rng, rng.integers(n + 1), rate), 10 ** rng.uniform(-9, 9)
    common = random_roots(rng, seed % 4, rate)
    zeros_, poles_ = zeros + common, poles + common
    for g in (
        from_roots(zeros_, poles_, gain),
        from_coefficients(gain * poly(*zeros_), poly(*poles_)),
    ):
        system = realize([[g]])
        assert len(system.A) == n + integrators
        rows = [[(gain * poly(*zeros), poly(*poles))]]
        assert_realizes(system, rows, rate * np.array([0.03, 1, 30]), 1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_matrix_with_residues_of_known_rank_in_any_units(seed):
    rng = np.random.default_rng(seed)
    (r, m), rate = rng.integers(1, 4, 2), 10 ** rng.uniform(-6, 6)
    poles = np.array([0, 0.7, -0.13, -9.1, 0.3 + 2j, 0.3 - 2j]) * rate
    ranks = rng.integers(1, min(r, m) + 1, 5)
    residues = [rng.normal(size=(r, k)) @ rng.normal(size=(k, m)) for k in ranks]
    last = residues.pop() * np.exp(1j * rng.normal(size=m))
    residues += [last, last.conj()]
    units = np.outer(10 ** rng.uniform(-9, 9, r), 10 ** rng.uniform(-9, 9, m))
    nums = sum(
        (units * R)[..., None] * np.poly(np.delete(poles, k)) for k, R in enumerate(residues)
    )
    rows = [[(num, poly(*poles)) for num in row] for row in nums.real]

    system = realized(rows)
    distances = abs(np.linalg.eigvals(system.A)[:, None] - poles) / rate
    assert (distances < 1e-8).sum(axis=0).tolist() == [*ranks, ranks[-1]]
    assert len(system.A) == ranks.sum() + ranks[-1]
    assert_realizes(system, rows, rate * np.array([0.03, 1.1, 30]), 1e-9)


ZERO = ([0], [1])


def lag(*poles, gain=1):
    return [gain], poly(*poles)


@pytest.mark.parametrize(
    ("rows", "poles"),
    [
        ([[(poly(1), poly(1, -2))]], [-2]),
        ([[(poly(-0.1, -0.1), poly(-0.1, -0.1, -0.1, -0.3))]], [-0.1, -0.3]),
        ([[(poly(1 + 1e-11), poly(1, -2))]], [1, -2]),
        ([[(poly(-1.01), poly(*[-1] * 8))]], [-1] * 8),
        ([[(poly(0, 0), poly(0, 0, 0))]], [0]),
        ([[([0, 0, 2, 6], [0, 4, 4])]], [-1]),
        ([[(poly(-1e-6, -2e-6, -3e-6), poly(-1, -2, -3, -4))]], [-1, -2, -3, -4]),
        ([[(poly(-1), poly(-1e-6, -1e6))]], [-1e-6, -1e6]),
        ([[([3], [2]), ZERO]], []),
        ([[lag(1), lag(1, -2)]], [1, -2]),
        ([[(poly(-1 - 1e-12), poly(-1, -5)), lag(-5)]], [-1, -5]),
        ([[lag(0, 0)], [lag(0, -1)], [([2], [1])]], [0, 0, -1]),
        ([[lag(1), ZERO], [ZERO, lag(1)]], [1, 1]),
        ([[lag(1), lag(1, gain=0.1)], [lag(1, gain=3), lag(1, gain=0.3)]], [1]),
        ([[lag(1), lag(1)], [lag(1), lag(1, gain=1 + 1e-9)]], [1, 1]),
        ([[lag(1), lag(1 + 1e-9)]], [1, 1 + 1e-9]),
        ([[lag(0), lag(0, 0)], [ZERO, lag(0)]], [0, 0]),
        ([[lag(0, 0), lag(0)], [lag(0), ([1], [1])]], [0, 0]),
        ([[lag(0, 0), lag(0)], [lag(0), lag(0)]], [0, 0, 0]),
        ([[lag(0.1, 0.1, 0.1), lag(0.1, 0.1, -3)]], [0.1, 0.1, 0.1, -3]),
        ([[lag(0, -1), lag(0, -2)], [lag(0, -3), lag(0, -6)]], [0, -1, -2, -3, -6]),
        ([[lag(-1e-6), lag(-2e-6), lag(-1e6)]], [-1e-6, -2e-6, -1e6]),
    ],
)
def test_each_pole_appears_as_often_as_it_must(rows, poles):
    system = realized(rows)
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(system.A)), sorted(poles), rtol=1e-12)
    assert_realizes(system, rows, [1e-6, 0.4, 7])


def test_roots_are_used_as_they_are_given():
    """These poles cannot be recovered from their polynomial."""
    zeros, poles, gain = scipy.signal.ellip(21, 0.1, 80, 1e4, analog=True, output="zpk")
    A, B, C, _ = realize([[from_roots(zeros, poles, gain)]])
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(A).imag), np.sort(poles.imag), rtol=1e-13)
    w, expected = scipy.signal.freqs_zpk(zeros, poles, gain, np.linspace(0, 1.01e4, 50))
    found = C @ np.linalg.solve(1j * w[:, None, None] * np.eye(21) - A, B)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-10)


def test_the_round_off_of_a_conversion_does_not_split_an_integrator():
    rows = [[([1], [1, 1, 1e-16]), ([1e-17, 2], [1, 2, -3e-16])]]
    with pytest.warns(UserWarning, match="taken as zero"):
        system = realized(rows)
    assert len(system.A) == 3
    assert_realizes(system, rows, [0.01, 1, 100])


def test_the_check_sees_one_small_entry_that_is_wrong():
    entries = [[from_coefficients(*g) for g in (lag(-1), lag(-1e5, gain=1e-12), ZERO)]]
    system = realize(entries)
    assert has_response(system, entries, False)
    assert not has_response(system._replace(B=system.B * [1, 1.0001, 1]), entries, False)
    assert not has_response(system._replace(D=system.D + np.array([0, 0, 1e-3])), entries, False)


def test_only_a_stable_surplus_is_accepted(monkeypatch):
    """With a fault in the removal of states, no wrong system gets out."""
    reduce = realization.forms.without_hidden

    def faulty(G, hidden):
        system = reduce(G, hidden)
        return system._replace(C=0 * system.C) if hidden else system

    monkeypatch.setattr(realization.forms, "without_hidden", faulty)
    rows = [[lag(-1)] * 2] * 2
    with pytest.warns(UserWarning, match="extra states are stable"):
        assert_realizes(realized(rows), rows, [0.4])
    with pytest.raises(InputError, match="No minimal state-space model"):
        realized([[lag(1)] * 2] * 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_coefficients([1, 0, 0], [0, 1, 1]), "degree 2 and its denominator degree 1"),
        (lambda: from_coefficients([1], [0, 0]), "denominator is zero"),
        (lambda: from_coefficients([np.nan], [1, 1]), "NaN"),
        (lambda: from_coefficients([1], [1, 1j]), "complex"),
        (lambda: realized([[lag(*[-0.01 + 1j, -0.01 - 1j] * 9)]]), "do not determine"),
        (lambda: from_roots([1, 2], [3], 1), "must be proper"),
        (lambda: from_roots([], [-1 + 1j, -1 - 1.1j], 1), "conjugate pairs"),
        (lambda: from_roots([np.inf], [-1], 1), "infinite"),
        (lambda: realized([[([1], [1e-300, 1, 1e300])]]), "No minimal state-space model"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("fastest", [3, 9])
def test_a_degree_at_which_the_roots_are_lost(fastest):
    poles, s = -np.geomspace(0.2, fastest, 110), 0.05j
    plant = as_plant(scipy.signal.lti([1.0], np.poly(poles)))
    found = plant.C @ np.linalg.solve(s * np.eye(110) - np.asarray(plant.A), plant.B).real
    assert found[0, 0] == pytest.approx((1 / np.prod(s - poles)).real, rel=1e-6)
