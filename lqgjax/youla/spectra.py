"""The loop as the Youla cost sees it, sampled on an exact quadrature rule.

The cost is ``J0 + 2 <S0, Q> + <Q, left Q right>``, with ``left = M12* M12`` and
``right = M21 M21*``. None of the three needs the square root of a weight.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.lanes import Lanes, product
from ..linalg.resolvent import adjoint, after, before, with_resolvent
from ..linalg.small import Matrix, dot, solve_semidefinite
from ..systems.controller import estimate_map
from ..systems.loop import ClosedLoop, optimality_system, ports
from ..systems.plant import cost_weight, noise_intensity


class Embedding(eqx.Module):
    """The constant matrices in ``Q = inputs @ Q_r @ outputs``."""

    inputs: Matrix
    outputs: Matrix


def reducing_embedding(loop: ClosedLoop) -> Embedding:
    """``[I; L_K]`` and ``[I, -F_K]``, through which an m by r parameter reaches every controller.

    The Lyapunov equations make ``A_K - L_K C_K`` and ``A_K - B_K F_K`` stable, so the two matrices
    give a coprime factorization of the controller, even an unstable one.
    """
    plant, k, n = loop.plant, loop.controller, loop.plant.states
    P, Sigma, dtype = loop.P, loop.Sigma, loop.P.dtype
    # Where a Gramian is singular to round-off, the gains stay at the values that an observer's
    # structure suggests, which are exact at the optimum.
    T = estimate_map(plant, k)
    L_K, F_K = dot(T.T, plant.B), dot(plant.C, T)
    L_K -= solve_semidefinite(P[n:, n:], dot(P[n:], jnp.vstack([plant.B, L_K])))
    F_K += solve_semidefinite(Sigma[n:, n:], dot(Sigma[n:], jnp.hstack([plant.C, -F_K]).T)).T
    L_K, F_K = L_K - dot(k.B, plant.D), F_K + dot(plant.D, k.C)
    return Embedding(
        jnp.vstack([jnp.eye(plant.inputs, dtype=dtype), L_K]),
        jnp.hstack([jnp.eye(plant.outputs, dtype=dtype), -F_K]),
    )


def full_embedding(loop: ClosedLoop) -> Embedding:
    """Identities: the paper's (m + q) by (r + q) parameter."""
    sizes = (size + loop.controller.order for size in (loop.plant.inputs, loop.plant.outputs))
    return Embedding(*(jnp.eye(size, dtype=loop.P.dtype) for size in sizes))


class Spectra(eqx.Module):
    """Samples at the nodes. With ``S0 = C_S X B_S`` and ``X = (sI - A)^-1``, they are:

    Attributes:
        S0: S0.
        left: M12* M12.
        right: M21 M21*.
        state_cost: C_S X.
        state_noise: X B_S.
        left_stable: C_S X B2, the stable part of left.
        right_stable: C2 X B_S, the stable part of right.
    """

    S0: Lanes
    left: Lanes
    right: Lanes
    state_cost: Lanes
    state_noise: Lanes
    left_stable: Lanes
    right_stable: Lanes


def sample_loop(loop: ClosedLoop, embedding: Embedding, frequencies: Array) -> Spectra:
    """Sample the loop, for a parameter that enters through this embedding."""
    p, S0 = ports(loop.plant, loop.controller), optimality_system(loop)
    B2, D12 = dot(p.B2, embedding.inputs), dot(p.D12, embedding.inputs)
    C2, D21 = dot(embedding.outputs, p.C2), dot(embedding.outputs, p.D21)
    C_S, B_S = dot(embedding.inputs.T, S0.C), dot(S0.B, embedding.outputs.T)
    weight, intensity = cost_weight(loop.plant), noise_intensity(loop.plant)

    def sample(X: Lanes) -> Spectra:
        from_input, state_noise = jnp.split(after(X, jnp.hstack([B2, B_S])), [B2.shape[1]], 1)
        to_output, state_cost = jnp.split(before(jnp.vstack([C2, C_S]), X), [len(C2)])
        T12 = before(p.C1, from_input) + D12[..., None]
        T21 = after(to_output, p.B1) + D21[..., None]
        return Spectra(
            S0=before(C_S, state_noise),
            left=product(adjoint(T12), before(weight, T12)),
            right=product(after(T21, intensity), adjoint(T21)),
            state_cost=state_cost,
            state_noise=state_noise,
            left_stable=before(C_S, from_input),
            right_stable=before(C2, state_noise),
        )

    return with_resolvent(sample, p.A, 1j * frequencies)
