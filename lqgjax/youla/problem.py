"""The paper's convex problem: the LQG cost as a quadratic in the Youla parameter."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..base.compile import compiled
from ..base.errors import InputError
from ..base.status import Status, require
from ..base.trees import astype, nan_unless
from ..linalg.lanes import Lanes, inverse, product
from ..linalg.resolvent import after, before
from ..linalg.small import Matrix, dot
from ..systems.controller import Controller, check_pair
from ..systems.cost import from_block, to_block
from ..systems.embedding import Embedding, full_embedding, reducing_embedding
from ..systems.loop import ClosedLoop, closed_loop, loop_status, optimality_system, ports
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from ..transfer.basis import Basis, PoleResidue
from ..transfer.function import Transfer, check_basis
from ..transfer.quadrature import Grid, loop_quadrature, make_grid
from ..transfer.sections import sections_from_matrix, spread_sections
from .feedback import youla_controller
from .spectra import sample_loop


class YoulaParameter(eqx.Module):
    """The unknowns of a `YoulaProblem`, and nothing else, so any optimizer can take it whole.

    Every value of it stands for a stabilizing controller. Start from `YoulaProblem.zero`.

    Attributes:
        coefficients: The strictly proper part, on the problem's basis. Their dot product is the
            H2 inner product.
        static: The free blocks of the paper's static part ``[0 C; B A]``. The masked block is not
            stored, so it stays zero. It is None in a reduced problem.
        pole_shifts: The logarithms of factors on the basis's positive pole parameters, so the
            poles stay stable. It is None unless the poles are trained.
    """

    coefficients: Float[Array, "terms rows columns"]
    static: Controller | None = None
    pole_shifts: Array | None = None


class YoulaProblem(eqx.Module):
    """``J(Q) = ||M11 + M12 Q M21||^2`` around a stabilizing controller, for Q on a fixed basis.

    The cost is evaluated exactly, by quadrature. With a given basis it is differentiable in the
    plant and in k0 as well. The default basis follows the loop's poles with no derivative.

    Args:
        plant: The plant.
        k0: A stabilizing controller, which ``Q = 0`` stands for.
        basis: A `Laguerre` or `PoleResidue` basis. The default has the loop's poles twice and
            eight real poles spread over their range.
        reduced: Whether to use a strictly proper m by r parameter in place of the paper's
            redundant (m + q) by (r + q) one. It reaches the same controllers.
        throw: Whether a concrete k0 that does not stabilize raises `SolverError`. Otherwise, and
            always under a JAX transform, ``status`` says so and the cost is +inf.

    Attributes:
        loop: The `ClosedLoop` of the plant and k0.
        basis: The basis.
        status: The `Status` of the set-up.
    """

    loop: ClosedLoop
    basis: Basis
    status: Array
    reduced: bool = eqx.field(static=True)
    _samples: "Samples"

    def __init__(
        self,
        plant: Plant,
        k0: Controller,
        basis: Basis | None = None,
        *,
        reduced: bool = False,
        throw: bool = True,
    ) -> None:
        plant, k0 = check_pair(plant, k0)
        basis = None if basis is None else astype(check_basis(basis), plant.A.dtype)
        self.reduced = bool(reduced)
        self.loop, self.basis, self.status, self._samples = _set_up(plant, k0, basis, self.reduced)
        require(self.status, throw)

    def zero(self, *, train_poles: bool = False) -> YoulaParameter:
        """The parameter that stands for k0. With ``train_poles`` it can move the basis's poles."""
        k0, (rows, columns) = self.loop.controller, _shape(self)
        return YoulaParameter(
            jnp.zeros((self.basis.terms, rows, columns), k0.A.dtype),
            None if self.reduced else jax.tree.map(jnp.zeros_like, k0),
            jnp.zeros_like(jax.tree.leaves(self.basis)[0]) if train_poles else None,
        )

    def cost(self, parameter: YoulaParameter) -> Float[Array, ""]:
        """The LQG cost of the controller that the parameter stands for."""
        return cost_and_gradient(self, self._checked(parameter))[0]

    def gradient(self, parameter: YoulaParameter) -> YoulaParameter:
        """The paper's closed form: twice S on the basis, and twice the masked residue of S.

        The paper has no formula for trained poles, so that part comes from autodiff.
        """
        gradient = cost_and_gradient(self, self._checked(parameter))[1]
        if parameter.pole_shifts is None:
            return gradient
        shifts = jax.grad(self.cost)(parameter).pole_shifts
        return YoulaParameter(gradient.coefficients, gradient.static, shifts)

    def transfer(self, parameter: YoulaParameter) -> Transfer:
        """The parameter as a transfer matrix Q(s), with the static part as its D."""
        parameter = self._checked(parameter)
        D = None if parameter.static is None else to_block(parameter.static)
        return Transfer(_basis(self, parameter), parameter.coefficients, D)

    def controller(self, parameter: YoulaParameter) -> Controller:
        """The controller that the parameter stands for, by the paper's feedback formula."""
        return _controller(self, self.transfer(parameter))

    def smoothness(self) -> Float[Array, ""]:
        """An upper bound L on the Lipschitz constant of the gradient, for fixed poles.

        Gradient descent converges at any rate below 2 / L.
        """
        return _smoothness(self)

    def preconditioner(self) -> optax.GradientTransformation:
        """An Optax transformation that multiplies a gradient by nearly the inverse Hessian.

        It applies the pointwise inverses of M12* M12 and M21 M21*, and keeps the sign, so chain it
        before an optimizer. It leaves the redundant static part at rest and trained poles as they
        come. The inverse is never underestimated, so plain descent needs a rate below 1.
        """
        factors = _inverse_factors(self)

        def update(
            gradient: YoulaParameter, state: optax.EmptyState, params: object = None
        ) -> tuple[YoulaParameter, optax.EmptyState]:
            return _precondition(self._samples.grid, *factors, gradient), state

        return optax.GradientTransformation(lambda _: optax.EmptyState(), update)

    def _checked(self, parameter: YoulaParameter) -> YoulaParameter:
        if not isinstance(parameter, YoulaParameter):
            raise InputError(f"parameter must be a YoulaParameter, not {type(parameter).__name__}.")
        like = self.zero(train_poles=parameter.pole_shifts is not None)
        if parameter.static is None:
            like = dataclasses.replace(like, static=None)
        found, expected = ([M.shape for M in jax.tree.leaves(Q)] for Q in (parameter, like))
        if found != expected:
            raise InputError(
                f"The parameter's arrays must have the shapes {expected} for this problem, but "
                f"they have the shapes {found}."
            )
        return astype(parameter, like.coefficients.dtype)


class Samples(eqx.Module):
    """What the cost needs of the loop on one basis."""

    embedding: Embedding
    grid: Grid
    S0: Float[Array, "terms rows columns"]
    residue: Matrix
    left: Lanes
    right: Lanes


def _shape(problem: YoulaProblem) -> tuple[int, ...]:
    return problem._samples.residue.shape


def _basis(problem: YoulaProblem, parameter: YoulaParameter) -> Basis:
    shifts = parameter.pole_shifts
    return problem.basis if shifts is None else problem.basis.shifted(shifts)


def _sample(loop: ClosedLoop, embedding: Embedding, basis: Basis) -> Samples:
    S0 = optimality_system(loop)
    grid = make_grid(basis, loop_quadrature(basis.sections, S0.A))
    spectra = sample_loop(loop, embedding, grid.frequencies)
    residue = dot(embedding.inputs.T, S0.C, S0.B, embedding.outputs.T)
    return Samples(embedding, grid, grid.project(spectra.S0), residue, spectra.left, spectra.right)


@compiled("reduced")
def _set_up(plant: Plant, k0: Controller, basis: Basis | None, reduced: bool) -> tuple:
    loop = closed_loop(plant, k0)
    if basis is None:
        own = sections_from_matrix(ports(plant, k0).A)
        spread = spread_sections(own)
        basis = PoleResidue(sections=jnp.concatenate([own, own, spread]))
    embedding = reducing_embedding(loop) if reduced else full_embedding(loop)
    return loop, basis, loop_status(loop), _sample(loop, embedding, basis)


@compiled()
def cost_and_gradient(problem: YoulaProblem, Q: YoulaParameter) -> tuple[Array, YoulaParameter]:
    """The cost, and its gradient in the coefficients and the static part."""
    at, plant = problem._samples, problem.loop.plant
    if Q.pole_shifts is not None:
        at = _sample(problem.loop, at.embedding, _basis(problem, Q))
    values = at.grid.sample(Q.coefficients)
    if Q.static is not None:
        values += to_block(Q.static)[..., None]
    curvature = product(at.left, values, at.right)

    S = at.S0 + at.grid.project(curvature)
    cost, static = problem.loop.cost + jnp.vdot(Q.coefficients, at.S0 + S), None
    if Q.static is not None:
        # Outside the masked block the integrand decays like 1 / w^2, so its integral is the
        # residue of its stable part.
        residue = at.residue + at.grid.integrate(curvature)
        cost += jnp.vdot(to_block(Q.static), at.residue + residue)
        static = from_block(2 * residue, plant.inputs, plant.outputs)
    usable = (problem.status == Status.OK) & (cost >= 0)
    return jnp.where(usable, cost, jnp.inf), YoulaParameter(2 * S, static)


@compiled()
def _controller(problem: YoulaProblem, transfer: Transfer) -> Controller:
    Q, (inputs, outputs) = transfer.to_state_space(), jax.tree.leaves(problem._samples.embedding)
    if problem.reduced:
        Q = StateSpace(Q.A, dot(Q.B, outputs), dot(inputs, Q.C))
    M22 = problem.loop.M22
    return nan_unless(
        problem.status == Status.OK, youla_controller(problem.loop.controller, M22, Q)
    )


@compiled()
def _smoothness(problem: YoulaProblem) -> Array:
    at, m, r = problem._samples, problem.loop.plant.inputs, problem.loop.plant.outputs

    def size(M: Lanes) -> Array:
        return jnp.sqrt((M.real**2 + M.imag**2).sum((0, 1)))

    # The rule is Parseval's identity on the basis, so the largest gain at a node bounds that part.
    # The static part splits into the columns of z and the rows of dz/dt, and each decays.
    dynamic = (size(at.left) * size(at.right)).max()
    static = size(at.left) * size(at.right[r:, r:]) + size(at.left[m:, m:]) * size(at.right[:r, :r])
    return 2 * (dynamic + at.grid.weights @ static)


@compiled()
def _inverse_factors(problem: YoulaProblem) -> tuple[Lanes, Lanes]:
    """Generalized inverses of left and right, which have only rank m and r in the full problem."""
    at = problem._samples
    if problem.reduced:
        return inverse(at.left, pivot=False), inverse(at.right, pivot=False)

    def through(E: Matrix, M: Lanes) -> Lanes:
        return after(before(E, inverse(after(before(E.T, M), E), pivot=False)), E.T)

    embedding = reducing_embedding(problem.loop)
    return through(embedding.inputs, at.left), through(embedding.outputs.T, at.right)


@compiled()
def _precondition(
    grid: Grid, left: Lanes, right: Lanes, gradient: YoulaParameter
) -> YoulaParameter:
    coefficients = grid.project(product(left, grid.sample(gradient.coefficients), right)) / 2
    return YoulaParameter(
        coefficients, jax.tree.map(jnp.zeros_like, gradient.static), gradient.pole_shifts
    )
