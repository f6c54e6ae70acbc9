"""How far rounding can move a gain or a variance.

Each bound is of first order, for a relative error of eps in every entry of the matrices. So it does
not depend on the units of the states, and it grows as their coordinates become ill-conditioned.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.powers import HALF
from ...linalg.arithmetic.dense import solve
from ...linalg.arithmetic.small import Matrix, dot
from ...systems.controller import Controller
from ...systems.plant import Plant
from ...systems.ports import loop_weights, ports, term_sizes
from ...systems.statespace import StateSpace
from ...systems.time_domain import time_domain


def tolerance(like: Array) -> float:
    """The relative accuracy of the search for a peak, and of a refined Gramian."""
    return float(jnp.finfo(like.dtype).eps ** HALF)


def gain_error(G: StateSpace, w: Array, sizes: Matrix) -> tuple[Array, Array]:
    """The error in the gain at w, and the size of the terms that add up to that gain.

    With ``X = (jw - A)^-1 B`` and ``Y = C (jw - A)^-1``, a change dA moves the response by
    ``Y dA X``, and ``|dA| <= eps sizes``. The solver adds what its residual shows. At infinite
    frequency there is nothing to compute.
    """
    finite, eps = w < jnp.inf, jnp.finfo(w.dtype).eps
    shift = jnp.where(finite, w, 1) * jnp.eye(len(G.A), dtype=w.dtype)
    M = 1j * shift - G.A
    X, Y = solve(M, G.B + 0j), solve(M.T, G.C.T + 0j).T
    terms = abs(G.C) @ abs(X) + abs(G.D)
    error = eps * (abs(Y) @ (shift + sizes) @ abs(X) + terms) + abs(Y @ (G.B - M @ X))
    # The largest singular value is at most the geometric mean of the 1-norm and the infinity norm.
    norm = jnp.sqrt(error.sum(0).max()) * jnp.sqrt(error.sum(1).max())
    return jnp.where(finite, norm, 0), terms.max()


def variance_errors(plant: Plant, k: Controller, signals: Array) -> Float[Array, " signals"]:
    """The errors in the variances of these entries of [x; u].

    If P is the Gramian of the signal ``c [x; z]``, changes in the state matrix and in the noise
    intensity move its variance by ``2 tr(P dA Sigma) + tr(P dW)``.
    """
    p, (sizes, noise_sizes) = ports(plant, k), term_sizes(plant, k)
    gramian, advanced = time_domain(plant).gramian, time_domain(plant).advanced
    Sigma = gramian(p.A, loop_weights(plant, p)[1])

    def error(c: Array) -> Array:
        weight = jnp.outer(c, c)
        P = gramian(p.A.T, weight)
        terms = (
            2 * abs(dot(P, advanced(p.A, Sigma))) * sizes
            + abs(P) * noise_sizes
            + abs(weight * Sigma)
        )
        return jnp.finfo(c.dtype).eps * terms.sum()

    return jax.vmap(error)(p.C1[signals])
