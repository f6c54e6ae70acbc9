"""A specification as constraints on the Youla parameter around the LQG optimum.

That parameter acts on the Kalman filter's innovation, and is scaled so that the cost is exactly
``J* + unit |c|^2`` for its coefficients c.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...base.trees import with_fields
from ...linalg.arithmetic.small import Matrix
from ...linalg.eigen.spectrum import spectrum
from ...systems.controller import Controller
from ...systems.embedding import Embedding
from ...systems.loop import ClosedLoop
from ...systems.plant import Plant
from ...systems.ports import ports, signal_covariance
from ...systems.time_domain import Gains, time_domain
from ...transfer.basis import Basis, PoleResidue
from ...transfer.bilinear import basis_for
from ...transfer.function import Transfer
from ...transfer.quadrature import Coefficients
from ...transfer.sections import Sections, mirrored_sections
from ...youla.innovation import (
    innovation_controller,
    innovation_embedding,
    innovation_probe,
    innovation_response,
)
from ...youla.sampled import sample
from ..analysis.maps import affine_factors, sampled_map, sign, signals
from ..analysis.rounding import tolerance
from .constraints import Bounds, Budgets
from .specification import Specification, side_by_side, weight_gains


class DesignProblem(eqx.Module):
    """A problem to design for, around its optimum.

    Attributes:
        loop: The optimal loop of the plant, with any filters of the cost.
        gains: The gains of that loop's observer-based controller.
        specification: The bounds and budgets.
        cost_tolerance: The share of the cost that a lower order may cost.
        unit: The cost that ``|c|^2 = 1`` stands for. It is J* unless that is negligible.
        sections: The poles of that loop, and the zeros of the templates.
    """

    loop: ClosedLoop
    gains: Gains
    specification: Specification
    cost_tolerance: Array
    unit: Array
    sections: Sections

    @property
    def plant(self) -> Plant:
        """The plant of the optimal loop, with any filters of the cost."""
        return self.loop.plant

    @property
    def embedding(self) -> Embedding:
        """Where the parameter enters the loop."""
        return innovation_embedding(self.plant, self.loop.controller, self.gains, self.unit)

    @property
    def covariance(self) -> Matrix:
        """The optimum's covariance of [x; u]."""
        return signal_covariance(
            self.plant, ports(self.plant, self.loop.controller), self.loop.Sigma
        )

    def basis(self, sections: Sections) -> Basis:
        """The orthonormal basis with these poles, in the plant's time domain."""
        return basis_for(self.plant, PoleResidue(sections=sections))

    @property
    def variances(self) -> Array:
        """The optimum's variances over their budgets."""
        return self.specification.variances(self.covariance) / self.specification.budgets


def set_up(
    loop: ClosedLoop, gains: Gains, specification: Specification, cost_tolerance: Array
) -> DesignProblem:
    """The problem around the optimal loop."""
    loop_poles = time_domain(loop.plant).poles(ports(loop.plant, loop.controller).A)
    zeros = [spectrum(W.A) for W in specification.weights.values() if W.A.size]
    sections = jnp.concatenate([mirrored_sections(poles) for poles in (loop_poles, *zeros)])
    unscaled = DesignProblem(
        loop, gains, specification, cost_tolerance, jnp.ones_like(loop.cost), sections
    )
    # A cost of zero, or of round-off, says nothing of what the limits will cost.
    least = tolerance(loop.cost) / _leverage(unscaled)
    unit = jnp.maximum(loop.cost, jnp.where(least < jnp.inf, least, 0))
    return with_fields(unscaled, unit=jnp.where(unit > 0, unit, 1))


def _leverage(at: DesignProblem) -> Array:
    """About the most that ``|c| = 1`` can change any gain or variance over its limit, squared."""
    bounds = sample_bounds(at, at.sections, jnp.sqrt(at.sections[:, 1]))
    U, V, basis = (
        abs(M).reshape(-1, M.shape[-1]).max(0) for M in (bounds.U, bounds.V, bounds.basis)
    )
    gains = (U * V).reshape(-1, len(basis)) * basis
    curvature = sample_budgets(at, at.sections).curvature
    return jnp.maximum(gains.max() ** 2, curvature.max(initial=0))


def sample_bounds(at: DesignProblem, sections: Sections, w: Array) -> Bounds:
    """Each bounded map over its bound, at these frequencies. With no bound, one zero map."""
    plant, k, m = at.plant, at.loop.controller, at.plant.inputs
    basis, gains = at.basis(sections).on_boundary(w), weight_gains(at.specification, w)
    if not gains:
        shapes = (1, 1), (1, m), (plant.outputs, 1)
        centre, U, V = (jnp.zeros((*shape, len(w)), basis.dtype) for shape in shapes)
        return Bounds(centre, U, V, basis)
    centre, U, V = affine_factors(plant, k, at.embedding, w, at.specification.tracked)
    return Bounds(
        side_by_side([gain * sampled_map(name, m, centre) for name, gain in gains.items()]),
        side_by_side([sign(name) * gain * U[signals(name, m)[0]] for name, gain in gains.items()]),
        side_by_side([V[:, signals(name, m)[1]] for name in gains]),
        basis,
    )


def sample_budgets(at: DesignProblem, sections: Sections) -> Budgets:
    """Each variance over its budget, exactly, by quadrature.

    The parameter adds ``M12 Q e`` to each signal, and the innovation e is white. So a variance
    is quadratic in c. Its slope is the inner product of each basis function's effect on the signal
    with the optimum's own response to e, and its curvature is the Gram matrix of those effects.
    """
    plant, specification = at.plant, at.specification
    r, size = plant.outputs, at.basis(sections).terms * plant.inputs
    if not specification.budgeted:
        empty = (jnp.zeros((0, size, columns), plant.A.dtype) for columns in (r, size))
        return Budgets(at.variances, *empty)
    basis, rows = PoleResidue(sections=sections), jnp.array(specification.budgeted)
    sampled = sample(at.loop, at.embedding, basis, probe=innovation_probe(at.loop, at.gains))
    scale = jnp.sqrt(sampled.grid.weights / specification.budgets[:, None, None])
    selectors = jnp.eye(plant.states + plant.inputs, dtype=scale.dtype)[rows]
    optimum_response = scale * innovation_response(sampled, at.gains, selectors)
    effects = sampled.grid.functions[:, None] * (scale * sampled.spectra.T12[rows])[:, None]
    effects = effects.reshape(len(rows), size, -1)
    products = (effects.conj() @ jnp.concatenate([optimum_response, effects], axis=1).mT).real
    return Budgets(at.variances, products[..., :r], products[..., r:])


def realize(at: DesignProblem, sections: Sections, c: Coefficients) -> Controller:
    """The controller of a parameter: the observer's states, and then the parameter's."""
    Q = Transfer(at.basis(sections), c)
    return innovation_controller(at.plant, at.loop.controller, at.embedding, Q)
