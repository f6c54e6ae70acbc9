"""The central controller of Glover and Doyle, which reaches a level that passes `level_test.py`.

It is an observer of the state under the worst disturbance. With the gains ``w = F1 x`` and
``u = F2 x`` of the game, and L1 and L2 from its dual,

    C = C2 + D21 F1
    B_K = (I - Y X / gamma^2)^-1 ((B2 + L1 D12) D_K - L2)
    A_K = A + B1 F1 + B2 F2 - B_K C
    C_K = F2 - D_K C

D_K is the central solution of ``|D11 + D12 D_K D21| < gamma``. See Zhou, Doyle and Glover, "Robust
and Optimal Control", chapter 17.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...base.trees import item
from ...linalg.arithmetic.dense import invert
from ...linalg.arithmetic.small import Matrix, dot, solve_definite
from ...linalg.eigen.coordinates import state_scales
from .four_blocks import Blocks, Matrices, cancelled, orthonormalizer
from .level_test import Side, sides_of, solutions


class Normalized(NamedTuple):
    """A problem with orthonormal D12 and D21, the changes of u and y to it, and its sides.

    All are NaN if D12 or D21 is singular.
    """

    blocks: Blocks
    to_u: Matrix
    from_y: Matrix
    sides: Side


def normalized(p: Blocks) -> Normalized:
    """The problem in the form that the test of a level and the controller need."""
    to_u, from_y = orthonormalizer(p.D12), orthonormalizer(p.D21.T).T
    p = p.in_units(to_u, from_y)
    return Normalized(p, to_u, from_y, sides_of(p))


def _gains(p: Blocks, side: Side, level: Array, X: Matrix) -> tuple[Matrix, Matrix]:
    """F1 and F2."""
    F1 = side.worst_disturbance(level, X)[: p.B1.shape[1]]
    return F1, -dot(p.B2.T, X) - dot(p.D12.T, p.C1 + dot(p.D11, F1))


def _direct_gain(p: Blocks, level: Array) -> Matrix:
    """D_K. It is exactly zero where it should be, so that the controller is strictly proper."""
    unmoved = p.D11 - dot(p.D12, dot(p.D12.T, p.D11))
    # The part of D11 that u cannot move and y cannot see.
    M = unmoved - dot(dot(unmoved, p.D21.T), p.D21)
    weight = jnp.eye(len(M), dtype=M.dtype) * level**2 - dot(M, M.T)
    D_K = -dot(p.D12.T, p.D11 + dot(p.D11, M.T, solve_definite(weight, unmoved)), p.D21.T)
    return cancelled(D_K, abs(p.D11).max())


def central_controller(problem: Normalized, level: Array) -> Matrices:
    """The controller for the problem without its D22, in the given units of u and y."""
    p, (X, Y) = problem.blocks, solutions(problem.sides, level).X
    F1, F2 = _gains(p, item(problem.sides, 0), level, X)
    L1, L2 = (M.T for M in _gains(p.dual, item(problem.sides, 1), level, Y))
    C, D_K = p.C2 + dot(p.D21, F1), _direct_gain(p, level)
    M = jnp.eye(len(X), dtype=X.dtype) - dot(Y / level, X / level)
    d = state_scales(M)
    B_K = d * dot(invert(M / d * d.T), (dot(p.B2 + dot(L1, p.D12), D_K) - L2) / d)
    A_K, C_K = p.A + dot(p.B1, F1) + dot(p.B2, F2) - dot(B_K, C), F2 - dot(D_K, C)
    to_u, from_y = problem.to_u, problem.from_y
    return Matrices(A_K, dot(B_K, from_y), dot(to_u, C_K), dot(to_u, D_K, from_y))
