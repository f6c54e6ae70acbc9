"""The reduced Youla problem at the LQG optimum, where it takes its simplest form.

There the parameter acts on the Kalman filter's innovation e, as ``u = -K z + Q e``.
The innovation is white, so the cost is exactly ``J* + ||R^1/2 Q V^1/2||^2``. The coefficients are
scaled so that this is ``J* (1 + |c|^2)``.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.lanes import Lanes
from ..linalg.resolvent import after, before, with_resolvent
from ..linalg.small import Matrix, cholesky, dot, solve_lower
from ..systems.controller import Controller
from ..systems.embedding import Embedding
from ..systems.loop import ports
from ..systems.plant import Plant
from ..transfer.basis import PoleResidue
from ..transfer.function import Transfer
from ..transfer.quadrature import quadrature
from ..transfer.sections import Sections, sections_from_matrix
from .analysis import cost_and_covariance
from .maps import affine_factors, sampled_map, sign, signals
from .program import Bounds, Budgets, Coefficients
from .rounding import tolerance
from .specification import Specification, side_by_side, weight_gains


class Centre(eqx.Module):
    """A problem to design for, around its optimum.

    Attributes:
        plant: The plant, with any filters of the cost.
        optimum: Its Riccati controller.
        specification: The bounds and budgets.
        cost_tolerance: The share of the cost that a lower order may cost.
        cost: J*.
        unit: The cost that ``|c|^2 = 1`` stands for. It is J* unless that is negligible.
        covariance: The optimum's covariance of [x; u].
        sections: The poles of the optimum's loop, and the zeros of the templates.
        left: The factor in ``Q = left c right``.
        right: The other one.
    """

    plant: Plant
    optimum: Controller
    specification: Specification
    cost_tolerance: Array
    cost: Array
    unit: Array
    covariance: Matrix
    sections: Sections
    left: Matrix
    right: Matrix

    @property
    def variances(self) -> Array:
        """The optimum's variances over their budgets."""
        return self.specification.variances(self.covariance) / self.specification.budgets


def make_centre(
    plant: Plant, optimum: Controller, specification: Specification, cost_tolerance: Array
) -> Centre:
    """Set up the problem."""
    cost, covariance = cost_and_covariance(plant, optimum)
    matrices = [ports(plant, optimum).A] + [W.A for W in specification.weights.values() if W.A.size]
    sections = jnp.concatenate([sections_from_matrix(A) for A in matrices])
    left, right = (
        solve_lower(cholesky(M), jnp.eye(len(M), dtype=M.dtype)) for M in (plant.R, plant.V)
    )

    def with_unit(unit: Array) -> Centre:
        factors = left.T * jnp.sqrt(unit), right
        return Centre(
            plant,
            optimum,
            specification,
            cost_tolerance,
            cost,
            unit,
            covariance,
            sections,
            *factors,
        )

    # A cost of zero, or of round-off, says nothing of what the limits will cost.
    least = tolerance(cost) / _leverage(with_unit(jnp.ones_like(cost)))
    unit = jnp.maximum(cost, jnp.where(least < jnp.inf, least, 0))
    return with_unit(jnp.where(unit > 0, unit, 1))


def _leverage(at: Centre) -> Array:
    """About the most that ``|c| = 1`` can change any gain or variance over its limit, squared."""
    bounds = sample_bounds(at, at.sections, jnp.sqrt(at.sections[:, 1]))
    U, V, basis = (
        abs(M).reshape(-1, M.shape[-1]).max(0) for M in (bounds.U, bounds.V, bounds.basis)
    )
    gains = (U * V).reshape(-1, len(basis)) * basis
    curvature = sample_budgets(at, at.sections).curvature
    return jnp.maximum(gains.max() ** 2, curvature.max(initial=0))


def sample_bounds(at: Centre, sections: Sections, w: Array) -> Bounds:
    """Each bounded map over its bound, at these frequencies. With no bound, one zero map."""
    plant, k, m = at.plant, at.optimum, at.plant.inputs
    basis, gains = PoleResidue(sections=sections)(1j * w), weight_gains(at.specification, w)
    if not gains:
        shapes = (1, 1), (1, m), (plant.outputs, 1)
        centre, U, V = (jnp.zeros((*shape, len(w)), basis.dtype) for shape in shapes)
        return Bounds(centre, U, V, basis)
    embedding = Embedding(
        jnp.vstack([at.left, dot(plant.B - dot(k.B, plant.D), at.left)]),
        jnp.hstack([at.right, -dot(at.right, plant.C + dot(plant.D, k.C))]),
    )
    centre, U, V = affine_factors(plant, k, embedding, w)
    return Bounds(
        side_by_side([gain * sampled_map(name, m, centre) for name, gain in gains.items()]),
        side_by_side([sign(name) * gain * U[signals(name, m)[0]] for name, gain in gains.items()]),
        side_by_side([V[:, signals(name, m)[1]] for name in gains]),
        basis,
    )


def sample_budgets(at: Centre, sections: Sections) -> Budgets:
    """Each variance over its budget, exactly, by quadrature.

    The parameter moves only the estimate z and the input. The error x - z is independent of both.
    """
    plant, k, specification = at.plant, at.optimum, at.specification
    (n, m), r, size = plant.B.shape, plant.outputs, 2 * len(sections) * plant.inputs
    if not specification.budgeted:
        empty = (jnp.zeros((0, size, columns), plant.A.dtype) for columns in (r, size))
        return Budgets(at.variances, *empty)
    w, weights = quadrature(jnp.concatenate([sections, at.sections]))
    rows = jnp.array(specification.budgeted)
    C = jnp.vstack([jnp.eye(n, dtype=k.C.dtype), k.C])[rows]
    B = jnp.hstack([dot(plant.B, at.left), dot(k.B, cholesky(plant.V))])
    D = jnp.pad(at.left, ((n, 0), (0, r)))[rows]

    def response(X: Lanes) -> Lanes:
        return after(before(C, X), B) + D[..., None]

    G = with_resolvent(response, plant.A + dot(plant.B, k.C), 1j * w)
    G *= jnp.sqrt(weights / specification.budgets[:, None, None])
    steered = (PoleResidue(sections=sections)(1j * w)[:, None] * G[:, None, :m]).reshape(
        len(rows), size, -1
    )
    products = (steered.conj() @ jnp.concatenate([G[:, m:], steered], axis=1).mT).real
    return Budgets(at.variances, products[..., :r], products[..., r:])


def realize(at: Centre, sections: Sections, c: Coefficients) -> Controller:
    """The controller of a parameter: the observer's states, and then the parameter's.

    Those are driven by the whitened innovation, so they do not depend on the units of y or u.
    """
    plant, k = at.plant, at.optimum
    Q = Transfer(PoleResidue(sections=sections), c).to_state_space()
    B, C = jnp.vstack([k.B, Q.B @ at.right]), jnp.hstack([k.C, at.left @ Q.C])
    more = (0, len(Q.A))
    predicted = jnp.pad(plant.C, ((0, 0), more)) + plant.D @ C
    A = jnp.pad(plant.A, more) + jnp.pad(Q.A, (plant.states, 0))
    return Controller(A + jnp.pad(plant.B @ C, (more, (0, 0))) - B @ predicted, B, C)
