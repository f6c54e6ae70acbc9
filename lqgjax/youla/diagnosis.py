"""Why a controller is not optimal, in the terms of the paper's analysis of stationary points."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..base.periods import require_continuous
from ..base.powers import CANCELLED, HALF, NOISE
from ..base.status import Result, require
from ..linalg.arithmetic.dense import singular_values
from ..linalg.arithmetic.small import Matrix, solve_semidefinite
from ..run import batched, compiled
from ..systems.controller import Controller, check_pair
from ..systems.loop import ClosedLoop, closed_loop, optimality_system, state_shares
from ..systems.plant import Plant
from ..systems.time_domain import time_domain
from .certificate import Certificate, certify


class Stationarity(enum.IntEnum):
    """The code in `Diagnosis.kind`.

    Attributes:
        OPTIMAL: S0 is zero.
        NOT_STATIONARY: The gradient is not zero, or the loop is not stable.
        HIDDEN_BY_PROJECTION: The gradient is zero only because it leaves out the block of S0's
            residue that a direct feedthrough from y to u would have.
        ZERO_RESIDUE: The whole residue is zero, but S0 is not.
    """

    OPTIMAL = 0
    NOT_STATIONARY = 1
    HIDDEN_BY_PROJECTION = 2
    ZERO_RESIDUE = 3


class Diagnosis(Result):
    """What `diagnose` returns.

    The two sufficient conditions are true only beside a certificate of optimality, and say
    nothing when false.

    Attributes:
        certificate: The certificate.
        kind: A `Stationarity` code.
        gramian_lemma: The controller is stationary and of order n, and either P or Sigma is
            definite with an invertible off-diagonal block.
        rank_corollary: It is stationary and of order n, and the controller's rows of P and of
            Sigma both have full rank.
    """

    certificate: Certificate
    kind: Int[Array, ""]
    gramian_lemma: Bool[Array, ""]
    rank_corollary: Bool[Array, ""]


@batched(rtol=0)
def diagnose(plant: Plant, k: Controller, *, rtol: Any = None, throw: bool = False) -> Diagnosis:
    """`certify`, with the same options, and which kind of point the controller is.

    ``rtol`` decides only what counts as optimal. A controller that is not optimal is stationary if
    a step along its gradient promises less than 1.5e-8 of its gap, or 3.5e-4 in float32. So a
    descent that has only slowed down on its way to the optimum is NOT_STATIONARY, and no saddle.

    It is only for continuous time, which the paper's analysis is of.
    """
    require_continuous("diagnose", plant, k)
    plant, k = check_pair(plant, k)
    diagnosis = _diagnose(plant, k, certify(plant, k, rtol=rtol))
    require(diagnosis.status, throw, diagnosis)
    return diagnosis


def _residue_sizes(loop: ClosedLoop) -> tuple[Array, Array]:
    """The squared sizes of the residue's masked block and of the rest, as costs.

    The metric is R and P22 on the rows and V and Sigma22 on the columns, with the loop's typical
    rate for the unit of time. So the sizes depend on no coordinates.
    """
    plant, S0 = loop.plant, optimality_system(loop)
    n, m, r = plant.states, plant.inputs, plant.outputs
    rate = jnp.exp(jnp.log(abs(time_domain(plant).poles(S0.A))).mean())
    rows = jax.scipy.linalg.block_diag(plant.R * rate, loop.P[n:, n:])
    columns = jax.scipy.linalg.block_diag(plant.V, loop.Sigma[n:, n:] / rate)
    residue = S0.C @ S0.B
    # Round-off in a direction where both metrics are singular must not pass for a slope.
    damping = jnp.finfo(residue.dtype).eps ** CANCELLED
    sizes = (
        solve_semidefinite(rows, residue, damping)
        * solve_semidefinite(columns, residue.T, damping).T
    )
    return sizes[:m, :r].sum(), sizes[m:].sum() + sizes[:m, r:].sum()


def _has_full_rank(M: Matrix, rows: slice, columns: slice) -> Array:
    """Whether a block of a Gramian is invertible, once the Gramian is scaled to a unit diagonal."""
    scale = jnp.sqrt(jnp.diagonal(M))
    block = jnp.nan_to_num(M / jnp.outer(scale, scale), posinf=0, neginf=0)[rows, columns]
    return singular_values(block)[-1] > jnp.finfo(M.dtype).eps ** NOISE


@compiled()
def _diagnose(plant: Plant, k: Controller, certificate: Certificate) -> Diagnosis:
    """`diagnose` for a checked pair and its certificate."""
    loop = closed_loop(*jax.lax.stop_gradient((plant, k)))
    masked, free = _residue_sizes(loop)
    # A slope is zero if it is negligible beside what is left to gain. Near a regular optimum the
    # two shrink together, with ``free`` about a tenth of the gap. No share of the cost would do.
    negligible = jnp.finfo(free.dtype).eps ** HALF * certificate.gap
    stationary = certificate.ok & (free <= negligible)
    kind = jnp.select(
        [certificate.optimal, ~stationary, masked > negligible],
        [Stationarity.OPTIMAL, Stationarity.NOT_STATIONARY, Stationarity.HIDDEN_BY_PROJECTION],
        Stationarity.ZERO_RESIDUE,
    ).astype(jnp.int32)

    lemma = corollary = jnp.array(False)
    if k.order == plant.states:
        x, z, both = slice(plant.states), slice(plant.states, None), slice(None)
        for M in (loop.P, loop.Sigma):
            lemma |= _has_full_rank(M, both, both) & _has_full_rank(M, x, z)
        # The rows [M21 M22] of a semidefinite M have the rank of M22.
        corollary = _has_full_rank(loop.P, z, z) & _has_full_rank(loop.Sigma, z, z)
    # A state that hardly matters adds only round-off to a rank. Its share is a product of two
    # Gramians' entries, so the bound lies between eps and its square. And stationarity holds only
    # within a tolerance, which near a loss of rank is no bound on the gap.
    proves = certificate.optimal & (state_shares(loop) > jnp.finfo(free.dtype).eps ** 1.5).all()
    return Diagnosis(certificate.status, certificate, kind, proves & lemma, proves & corollary)
