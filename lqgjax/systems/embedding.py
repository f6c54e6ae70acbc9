"""Where a Youla parameter enters the loop: at all its auxiliary signals, or at m by r of them."""

import equinox as eqx
import jax.numpy as jnp

from ..linalg.arithmetic.small import Matrix, dot, solve_semidefinite
from .controller import Controller
from .loop import ClosedLoop, state_shares
from .observer_form import estimate_map
from .plant import Plant
from .statespace import StateSpace


class Embedding(eqx.Module):
    """The constant matrices in ``Q = inputs @ Q_r @ outputs``.

    Q_r is the parameter that is searched, and Q acts on all the loop's auxiliary signals.
    """

    inputs: Matrix
    outputs: Matrix

    def widen(self, Q: StateSpace) -> StateSpace:
        """The parameter ``inputs @ Q @ outputs``, which acts on all the auxiliary signals."""
        D = dot(self.inputs, Q.D, self.outputs)
        return StateSpace(Q.A, dot(Q.B, self.outputs), dot(self.inputs, Q.C), D, dt=Q.period)


def reducing_embedding(loop: ClosedLoop) -> Embedding:
    """``[I; L_K]`` and ``[I, -F_K]``, through which an m by r parameter reaches every controller.

    The gains come from the blocks of the loop's Gramians on x and z:

        P_zz L_K = -P_zx B              F_K Sigma_zz = C Sigma_xz

    The Lyapunov equations make ``A_K - L_K C_K`` and ``A_K - B_K F_K`` stable, so the two matrices
    give a coprime factorization of the controller, even an unstable one.
    """
    plant, k, n = loop.plant, loop.controller, loop.plant.states
    P, Sigma, dtype = loop.P, loop.Sigma, loop.P.dtype
    # For a state that hardly matters, or a direction in which a Gramian is singular, the gains stay
    # at the values that an observer's structure suggests, which are exact at the optimum.
    T, damping = estimate_map(plant, k), jnp.finfo(dtype).eps / state_shares(loop)
    L_K, F_K = dot(T.T, plant.B), dot(plant.C, T)
    # These are the residuals of the two equations at those values.
    seen, excited = dot(P[n:], jnp.vstack([plant.B, L_K])), dot(jnp.hstack([plant.C, -F_K]), Sigma)
    L_K -= solve_semidefinite(P[n:, n:], seen, damping)
    F_K += solve_semidefinite(Sigma[n:, n:], excited[:, n:].T, damping).T
    return coprime_embedding(plant, k, L_K, F_K)


def coprime_embedding(plant: Plant, k: Controller, L_K: Matrix, F_K: Matrix) -> Embedding:
    """The embedding of the coprime factorization that has the gains L_K and F_K.

    The parameter takes ``C x + v - F_K z``, and its output adds to u and, through L_K, to dz/dt.
    """
    on_u, of_y = (jnp.eye(size, dtype=k.A.dtype) for size in (plant.inputs, plant.outputs))
    if k.direct is not None:
        on_u, of_y = on_u - dot(k.D, plant.D), of_y - dot(plant.D, k.D)
    return Embedding(
        jnp.vstack([on_u, L_K - dot(k.B, plant.D)]), jnp.hstack([of_y, -F_K - dot(plant.D, k.C)])
    )


def full_embedding(loop: ClosedLoop) -> Embedding:
    """The embedding of two identities, for the paper's (m + q) by (r + q) parameter."""
    sizes = (size + loop.controller.order for size in (loop.plant.inputs, loop.plant.outputs))
    return Embedding(*(jnp.eye(size, dtype=loop.P.dtype) for size in sizes))
