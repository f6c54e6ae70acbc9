"""Coordinates c in which the cost is ``least + unit |c - best|^2``, on any plant in any units.

The unit is the cost of the start, ``c = 0``, so the best point is within distance 1.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic.dense import solve, triangular_factor
from ..linalg.arithmetic.small import Matrix, cholesky
from ..systems.controller import Controller
from ..systems.embedding import Embedding
from ..systems.observer_form import controller_of
from ..systems.optimum import Optimum
from ..transfer.basis import PoleResidue
from ..transfer.quadrature import Coefficients
from .innovation import departure, innovation_embedding
from .sampled import SampledProblem


class SpectralBasis(PoleResidue):
    """The default basis of a whitened problem.

    It has its own type, so that giving it back to `YoulaProblem` sets up the same problem.
    """


def reflect(c: Coefficients) -> Coefficients:
    """A fixed reflection, its own inverse, that gives every coordinate a share of the slope.

    It is Householder's reflection along the vector of ones, so it keeps lengths. Adam never settles
    in a coordinate whose first gradient is near its eps of 1e-8, and the coefficients on a good
    basis fall through that range.
    """
    return c - 2 * c.mean()


class Whitening(eqx.Module):
    """The quadratic, and one of two ways back from c to a controller.

    Attributes:
        unit: The start's cost, or 1 if that is zero.
        best: The minimizer.
        least: The cost there.
        factor: U, if Q around the start has the coefficients ``sqrt(unit) U^-1 reflect(c)``.
        optimum: The optimal controller, if Q around it has the coefficients ``reflect(c - best)``.
        embedding: Where that Q enters.
    """

    unit: Array
    best: Coefficients
    least: Array
    factor: Matrix | None = None
    optimum: Controller | None = None
    embedding: Embedding | None = None

    @property
    def is_spectral(self) -> bool:
        """Whether `by_spectral_factors` made this."""
        return self.optimum is not None

    def cost_and_gradient(self, c: Coefficients) -> tuple[Array, Coefficients]:
        """The LQG cost, and its gradient in c."""
        error = c - self.best
        return self.least + self.unit * jnp.vdot(error, error), 2 * self.unit * error

    def coefficients(self, c: Coefficients) -> Coefficients:
        """The coefficients of Q for the point c: around the optimum if spectral, else the start."""
        if self.factor is None:
            return reflect(c - self.best)
        return jnp.sqrt(self.unit) * solve(self.factor, reflect(c).reshape(-1, 1)).reshape(c.shape)


def by_spectral_factors(at: SampledProblem, optimum: Optimum) -> Whitening:
    """The whitening that divides Q by the spectral factors of M12 and M21.

    The coordinates are those of ``R^1/2 E V^1/2`` of `innovation`, less the start's, on a basis
    with the loop's poles. Nothing large is factored, and the basis holds the optimum exactly.
    """
    start, plant = at.grid.project(departure(at, optimum)), at.loop.plant
    cost = optimum.cost + jnp.vdot(start, start)
    unit = jnp.where(cost > 0, cost, 1)
    k, best = controller_of(plant, optimum.gains), -reflect(start) / jnp.sqrt(unit)
    embedding = innovation_embedding(plant, k, optimum.gains, unit)
    return Whitening(unit, best, optimum.cost, optimum=k, embedding=embedding)


def by_triangular_factor(at: SampledProblem) -> Whitening:
    """Keep the span of a given basis, and factor the Hessian on it as ``2 U'U``.

    U comes from the samples of ``M12 Q M21``, since forming the Hessian would square its condition.
    """
    left, right = (jax.vmap(cholesky, 2)(M) for M in (at.spectra.left, at.spectra.right))
    basis = at.grid.functions * jnp.sqrt(at.grid.weights)
    samples = jnp.einsum("wia,kw,wjb->wabkij", left.conj(), basis, right).reshape(-1, at.S0.size)
    U = triangular_factor(jnp.vstack([samples.real, samples.imag]))
    # For the coefficients q, the cost is J0 + 2 slope.(U q) + |U q|^2, which is least at -slope.
    cost, slope = at.loop.cost, solve(U.T, at.S0.reshape(-1, 1)).reshape(at.S0.shape)
    unit = jnp.where(cost > 0, cost, 1)
    least = jnp.maximum(cost - jnp.vdot(slope, slope), 0)
    return Whitening(unit, -reflect(slope) / jnp.sqrt(unit), least, factor=U)
