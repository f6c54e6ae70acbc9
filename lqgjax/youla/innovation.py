"""Controllers, as seen from the optimum.

Let x^ be the Kalman filter's estimate and e its innovation, which is white. Every stabilizing
controller makes ``u + K x^ = E e`` for one stable E, and its cost is ``J* + ||R^1/2 E V^1/2||^2``.
So E is the Youla parameter around the optimum, and there the Hessian is constant.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.lanes import Lanes
from ..linalg.resolvent import before
from ..linalg.small import Matrix, cholesky, dot, solve_lower
from ..systems.controller import Controller
from ..systems.embedding import Embedding, reducing_embedding
from ..systems.loop import ClosedLoop, ports
from ..systems.optimum import Optimum
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from ..transfer.basis import Basis
from ..transfer.function import Transfer
from .feedback import youla_controller
from .sampled import SampledProblem, sample


def innovation_probe(plant: Plant, k: Controller, L: Matrix) -> Matrix:
    """How the whitened innovation drives [x^; z], which obeys the loop's own equation."""
    return dot(jnp.vstack([L, k.B]), cholesky(plant.V))


def sample_beside(loop: ClosedLoop, optimum: Optimum, basis: Basis | None = None) -> SampledProblem:
    """The reduced problem at a loop, with the samples that `departure` needs."""
    probe = innovation_probe(loop.plant, loop.controller, optimum.L)
    return sample(loop, reducing_embedding(loop), basis, probe=probe)


def departure(at: SampledProblem, optimum: Optimum) -> Lanes:
    """``R^1/2 E V^1/2`` of the loop's controller, at the nodes. It has the loop's poles."""
    plant, k = at.loop.plant, at.loop.controller
    return before(dot(cholesky(plant.R).T, jnp.hstack([optimum.K, k.C])), at.spectra.probed)


def optimality_gap(at: SampledProblem, optimum: Optimum) -> Float[Array, ""]:
    """``J(k) - J*``. Unlike a trace with a Gramian, a sum of squares keeps its digits near 0."""
    E = departure(at, optimum)
    return at.grid.integrate(E * E.conj()).sum()


def innovation_embedding(plant: Plant, optimum: Controller, unit: Array) -> Embedding:
    """The embedding at the optimum in which the cost of Q is ``J* + unit ||Q||^2``."""
    left, right = (
        solve_lower(cholesky(M), jnp.eye(len(M), dtype=M.dtype)) for M in (plant.R, plant.V)
    )
    inputs = jnp.vstack([jnp.eye(len(left), dtype=left.dtype), plant.B - dot(optimum.B, plant.D)])
    outputs = jnp.hstack([right, -dot(right, plant.C + dot(plant.D, optimum.C))])
    return Embedding(jnp.sqrt(unit) * dot(inputs, left.T), outputs)


def innovation_controller(
    plant: Plant, optimum: Controller, embedding: Embedding, Q: Transfer
) -> Controller:
    """The controller of a parameter in that embedding: the filter's states, and then those of Q.

    No input reaches the innovation, so M22 needs no states.
    """
    D = ports(plant, optimum).D22
    M22 = StateSpace(D[:0, :0], D[:0], D[:, :0], D)
    return youla_controller(optimum, M22, embedding.widen(Q.to_state_space()))
