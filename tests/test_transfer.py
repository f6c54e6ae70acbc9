"""Bases, quadrature, transfer functions and stable projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.base.numerics import numerics
from lqgjax.transfer.quadrature import make_grid, quadrature

from .problems import assert_close

POINTS = np.array([0.3j, 2j, 1 + 1j])
POLES = [-1 + 2j, -0.5, -1 - 2j, -3, -0.2 + 0.7j, -0.2 - 0.7j]
BASES = [lj.Laguerre(6, 0.8), lj.PoleResidue(POLES)]
both_bases = pytest.mark.parametrize("basis", BASES, ids=["Laguerre", "PoleResidue"])


def random_transfer(basis, seed=0, D=True):
    rng = np.random.default_rng(seed)
    return lj.Transfer(basis, rng.normal(size=(6, 2, 3)), D * rng.normal(size=(2, 3)))


def scipy_inner(G, H):
    A, B, C, A2, B2, C2 = (np.asarray(M) for M in (G.A, G.B, G.C, H.A, H.B, H.C))
    return np.trace(C @ scipy.linalg.solve_sylvester(A, A2.T, -B @ B2.T) @ C2.T)


def test_laguerre_functions_are_the_papers():
    k, a = np.arange(6)[:, None], 0.8
    expected = np.sqrt(2 * a) / (POINTS + a) * ((POINTS - a) / (POINTS + a)) ** k
    assert_close(BASES[0](POINTS), expected, 1e-14)


@both_bases
def test_a_basis_is_orthonormal_and_matches_its_realization(basis):
    F, g = map(np.asarray, basis.realization())
    assert_close(scipy.linalg.solve_continuous_lyapunov(F, -np.outer(g, g)), np.eye(6), 1e-13)
    assert_close(basis(POINTS)[:, 1], np.linalg.solve(POINTS[1] * np.eye(6) - F, g), 1e-14)
    assert_close(np.poly(np.asarray(basis.poles())), np.poly(F), 1e-12)


@jax.jit
@numerics
def gram(sections):
    grid = make_grid(lj.PoleResidue(sections=sections), quadrature(sections))
    return grid.project(grid.sample(jnp.eye(2 * len(sections))[:, None]))[:, 0]


@pytest.mark.parametrize("seed", range(40))
def test_the_quadrature_is_exact_for_stiff_and_lightly_damped_poles(seed):
    rng = np.random.default_rng(seed)
    rate, damping = 10 ** rng.uniform(-6, 6, 8), 10 ** rng.uniform(-5, 3, 8)
    sections = np.stack([2 * damping * rate, rate**2], axis=1)[rng.integers(8, size=8)]
    assert_close(gram(sections), np.eye(16), 1e-9)


@both_bases
def test_arithmetic_evaluation_and_state_space(basis):
    G, H = random_transfer(basis), random_transfer(basis, 1)
    g, h = np.asarray(G(POINTS)), np.asarray(H(POINTS))
    assert_close((2.5 * G - H * 3 + G)(POINTS), 3.5 * g - 3 * h, 1e-14)
    system = G.to_state_space()
    assert len(system.A) == 12
    assert_close(system(POINTS), g, 1e-13)
    assert_close(G.residue(), system.C @ system.B, 1e-14)
    expected = scipy_inner(system, H.to_state_space()) + np.vdot(G.D, H.D)
    assert G.inner(H) == pytest.approx(expected, rel=1e-12)
    assert_close(jax.jit(lambda G, H: G + H)(G, H)(POINTS), g + h, 1e-14)


def test_different_bases_have_an_inner_product_but_no_sum():
    G, H = (random_transfer(basis, D=False) for basis in BASES)
    assert G.inner(H) == pytest.approx(scipy_inner(G.to_state_space(), H.to_state_space()))
    other = random_transfer(lj.Laguerre(6, 2.0))
    for wrong in (H, other):
        with pytest.raises(lj.InputError, match="different bases"):
            G + wrong
    assert np.isnan(jax.jit(lambda G, H: G + H)(G, other).coefficients).all()


def test_poles_and_residues_round_trip():
    poles, residues = np.array([-1 + 2j, -3, -1 - 2j]), np.array([1 + 0.5j, 2, 1 - 0.5j])
    G = lj.Transfer.from_residues(poles, residues)
    assert_close(G(POINTS)[:, 0, 0], (residues / (POINTS[:, None] - poles)).sum(1), 1e-14)
    found, values = map(np.asarray, G.residues())
    for pole, residue in zip(poles, residues, strict=True):
        assert values[abs(found - pole).argmin(), 0, 0] == pytest.approx(residue)
    assert np.isnan(random_transfer(BASES[0]).residues()[1]).all()


def test_the_truncation_error_has_its_closed_form():
    for terms in (5, 16):
        projection = lj.project(lj.StateSpace(-2, 1, 1), lj.Laguerre(terms))
        assert projection.error == pytest.approx(0.5 * 3.0**-terms, rel=1e-6, abs=0)


@both_bases
def test_stable_projection_drops_the_unstable_part(basis):
    rng = np.random.default_rng(0)
    A = scipy.linalg.block_diag([[-1, 3], [-1, -0.4]], -2, [[0.5, 2], [-2, 0.5]])
    B, C, T = rng.normal(size=(5, 3)), rng.normal(size=(2, 5)), rng.normal(size=(5, 5))
    mixed = lj.StateSpace(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T))
    stable, projection = lj.StateSpace(A[:3, :3], B[:3], C[:, :3]), lj.project(mixed, basis)
    kept, test = projection.transfer.to_state_space(), random_transfer(basis).to_state_space()
    assert scipy_inner(kept, test) == pytest.approx(scipy_inner(stable, test), rel=1e-10)
    lost = scipy_inner(stable, stable) - scipy_inner(kept, kept)
    assert projection.error**2 == pytest.approx(lost, rel=1e-9)

    exact = lj.project(mixed)
    assert exact.error < 1e-12
    assert_close(exact.transfer(POINTS), stable(POINTS), 1e-11)


def test_conversion_between_the_bases():
    G = random_transfer(BASES[1])
    there = lj.project(G, lj.Laguerre(200))
    back = lj.project(there.transfer, G.basis)
    assert there.error < 1e-9
    assert_close(back.transfer, G, 1e-9)


def test_projection_has_exact_first_derivatives():
    def coefficient(rate, pole):
        return lj.project(lj.StateSpace(-rate, 1, 1), lj.Laguerre(5, pole)).transfer.coefficients[
            4, 0, 0
        ]

    def exact(rate, pole):
        return jnp.sqrt(2 * pole) / (rate + pole) * ((rate - pole) / (rate + pole)) ** 4

    ours, theirs = (np.array(jax.jit(jax.grad(f, (0, 1)))(3.0, 1.0)) for f in (coefficient, exact))
    assert_close(ours, theirs, 1e-12)


def test_bad_bases_and_systems_are_refused():
    for make, message in [
        (lambda: lj.Laguerre(4, -1), "pole must be one positive number"),
        (lambda: lj.Laguerre(0), "terms must be"),
        (lambda: lj.PoleResidue([-1, 2]), "negative real parts"),
        (lambda: lj.PoleResidue([-1 + 1j, -1]), "conjugate"),
        (lambda: lj.Transfer(BASES[0], np.ones(5)), r"shape \(6, outputs, inputs\)"),
        (lambda: lj.Transfer.from_residues([-1 + 1j, -1 - 1j], [1j, 1j]), "conjugate residues"),
        (lambda: lj.project(lj.StateSpace(0, 1, 1), lj.Laguerre(5)), "imaginary axis"),
    ]:
        with pytest.raises(lj.InputError, match=message):
            make()
