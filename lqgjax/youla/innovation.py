"""Controllers, as seen from the optimum.

Let x^ be the Kalman filter's estimate and e its innovation, which is white. Every stabilizing
controller makes ``u + K x^ = E e`` for one stable E, and its cost is ``J* + ||R^1/2 E V^1/2||^2``.
So E is the Youla parameter around the optimum, and there the Hessian is constant. In discrete time
R and V are those of the optimal `Gains`, and their G e is not part of E e.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.arithmetic.lanes import Lanes
from ..linalg.arithmetic.small import Matrix, cholesky, dot, solve_lower
from ..linalg.eigen.resolvent import before
from ..systems.controller import Controller
from ..systems.embedding import Embedding, coprime_embedding, reducing_embedding
from ..systems.loop import ClosedLoop
from ..systems.optimum import Optimum
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.statespace import StateSpace
from ..systems.time_domain import Gains
from ..transfer.basis import Basis
from ..transfer.function import Transfer
from .feedback import youla_controller
from .sampled import SampledProblem, sample


def _as_noise(gains: Gains) -> Matrix:
    """The whitened innovation as the [w; v] under which x^ and z obey the loop's own equation."""
    root = cholesky(gains.V)
    return jnp.vstack([dot(gains.L, root), root])


def innovation_probe(loop: ClosedLoop, gains: Gains) -> Matrix:
    """How the whitened innovation drives [x^; z]."""
    return dot(ports(loop.plant, loop.controller).B1, _as_noise(gains))


def sample_beside(loop: ClosedLoop, optimum: Optimum, basis: Basis | None = None) -> SampledProblem:
    """The reduced problem at a loop, with the samples that `departure` needs."""
    return sample(
        loop, reducing_embedding(loop), basis, probe=innovation_probe(loop, optimum.gains)
    )


def innovation_response(at: SampledProblem, gains: Gains, rows: Matrix) -> Lanes:
    """The response from the whitened innovation to ``rows [x^; u]``, at the nodes.

    The problem must have been sampled with `innovation_probe`, as `sample_beside` does.
    """
    p = ports(at.loop.plant, at.loop.controller)
    response = before(dot(rows, p.C1), at.spectra.probed)
    return response if gains.G is None else response + dot(rows, p.D11, _as_noise(gains))[..., None]


def departure(at: SampledProblem, optimum: Optimum) -> Lanes:
    """``R^1/2 E V^1/2`` of the loop's controller, at the nodes. It has the loop's poles."""
    gains, root = optimum.gains, cholesky(optimum.gains.R).T
    E = innovation_response(at, gains, jnp.hstack([dot(root, gains.K), root]))
    return E if gains.G is None else E - dot(root, gains.G, cholesky(gains.V))[..., None]


def optimality_gap(at: SampledProblem, optimum: Optimum) -> Float[Array, ""]:
    """``J(k) - J*``. Unlike a trace with a Gramian, a sum of squares keeps its digits near 0."""
    E = departure(at, optimum)
    return at.grid.integrate(E * E.conj()).sum()


def innovation_embedding(plant: Plant, optimum: Controller, gains: Gains, unit: Array) -> Embedding:
    """The embedding at the optimum in which the cost of Q is ``J* + unit ||Q||^2``."""
    R_inverse_root, V_inverse_root = (
        solve_lower(cholesky(M), jnp.eye(len(M), dtype=M.dtype)) for M in (gains.R, gains.V)
    )
    plain = coprime_embedding(plant, optimum, plant.B, plant.C)
    return Embedding(
        jnp.sqrt(unit) * dot(plain.inputs, R_inverse_root.T), dot(V_inverse_root, plain.outputs)
    )


def innovation_controller(
    plant: Plant, optimum: Controller, embedding: Embedding, Q: Transfer
) -> Controller:
    """The controller that Q stands for in `innovation_embedding`.

    Its states are the Kalman filter's, and then those of Q. No input reaches the innovation, so M22
    needs no states.
    """
    D = ports(plant, optimum).D22
    M22 = StateSpace(D[:0, :0], D[:0], D[:, :0], D)
    return youla_controller(optimum, M22, embedding.widen(Q.to_state_space()))
