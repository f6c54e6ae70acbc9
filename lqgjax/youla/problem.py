"""The paper's convex problem: the LQG cost as a quadratic in the Youla parameter."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..base.batches import batched
from ..base.compile import compiled, with_derivative_of
from ..base.errors import InputError
from ..base.status import Status, first_failure, require
from ..base.trees import all_finite, astype, nan_unless
from ..linalg.batching import chunked
from ..linalg.small import dot
from ..systems.controller import Controller, check_pair
from ..systems.cost import from_block, to_block
from ..systems.embedding import Embedding, full_embedding, reducing_embedding
from ..systems.loop import ClosedLoop, closed_loop, loop_status, optimality_system
from ..systems.optimum import find_optimum
from ..systems.plant import Plant
from ..transfer.basis import Basis, PoleResidue
from ..transfer.function import Transfer, check_basis
from .feedback import youla_controller
from .innovation import innovation_controller, innovation_embedding, sample_beside
from .sampled import SampledProblem, chunk_width, sample
from .whitening import SpectralBasis, Whitening, by_spectral_factors, by_triangular_factor, reflect


class YoulaParameter(eqx.Module):
    """The unknowns of a `YoulaProblem`, and nothing else, so any optimizer can take it whole.

    Every value of it stands for a stabilizing controller. Start from `YoulaProblem.zero`.

    Attributes:
        coefficients: The strictly proper part, on the problem's basis. Their dot product is the
            H2 inner product, or in a whitened problem that of the cost's Hessian.
        static: The free blocks of the paper's static part ``[0 C; B A]``. The masked block is not
            stored, so it stays zero. It is None in a reduced problem.
        pole_shifts: The logarithms of factors on the basis's positive pole parameters, so the
            poles stay stable. It is None unless the poles are trained.
    """

    coefficients: Float[Array, "terms rows columns"]
    static: Controller | None = None
    pole_shifts: Array | None = None

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.coefficients)[:-3]


class YoulaProblem(eqx.Module):
    """``J(Q) = ||M11 + M12 Q M21||^2`` around a stabilizing controller, for Q on a fixed basis.

    The cost is evaluated exactly, by quadrature. With a given basis it is differentiable in the
    plant and in k0 as well. The default basis follows the loop's poles with no derivative.

    Args:
        plant: The plant.
        k0: A stabilizing controller, which ``Q = 0`` stands for.
        basis: A `Laguerre` or `PoleResidue` basis. The default has the loop's poles twice and
            eight real poles spread over their range. A whitened problem's default has them once,
            and holds the optimum exactly.
        reduced: Whether to use a strictly proper m by r parameter in place of the paper's
            redundant (m + q) by (r + q) one. It reaches the same controllers.
        whitened: Whether to use a reduced parameter c in which the cost is
            ``J0 (1 + 2 b.c + c.c)`` with ``|b| <= 1``, for the cost J0 of k0. On ``cost / J0`` one
            setting of an optimizer then suits every plant.
        throw: Whether a concrete failure, such as a k0 that does not stabilize, raises
            `SolverError`. Otherwise, and always under a JAX transform, ``status`` says so and the
            cost is +inf.

    Attributes:
        status: The `Status` of the set-up.
    """

    status: Array
    reduced: bool = eqx.field(static=True)
    whitened: bool = eqx.field(static=True)
    _sampled: SampledProblem
    _whitening: Whitening | None

    def __init__(
        self,
        plant: Plant,
        k0: Controller,
        basis: Basis | None = None,
        *,
        reduced: bool = False,
        whitened: bool = False,
        throw: bool = True,
    ) -> None:
        vars(self).update(
            vars(_problem(plant, k0, basis, bool(reduced or whitened), bool(whitened), throw))
        )

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.status.shape

    @property
    def loop(self) -> ClosedLoop:
        """The `ClosedLoop` of the plant and k0."""
        return self._sampled.loop

    @property
    def basis(self) -> Basis:
        """The basis."""
        return self._sampled.basis

    def zero(self, *, train_poles: bool = False) -> YoulaParameter:
        """The parameter that stands for k0. With ``train_poles`` it can move the basis's poles."""
        if train_poles and self.whitened:
            raise InputError(
                "The poles of a whitened problem are fixed, so they cannot be trained."
            )
        k0 = self.loop.controller
        return YoulaParameter(
            jnp.zeros(self._sampled.S0.shape, k0.A.dtype),
            None if self.reduced else jax.tree.map(jnp.zeros_like, k0),
            jnp.zeros_like(jax.tree.leaves(self.basis)[0]) if train_poles else None,
        )

    @batched()
    def cost(self, parameter: YoulaParameter) -> Float[Array, ""]:
        """The LQG cost of the controller that the parameter stands for."""
        return cost_and_gradient(self, self._checked(parameter))[0]

    @batched()
    def gradient(self, parameter: YoulaParameter) -> YoulaParameter:
        """The paper's closed form: twice S on the basis, and twice the masked residue of S.

        The paper has no formula for trained poles, so that part comes from autodiff.
        """
        gradient = cost_and_gradient(self, self._checked(parameter))[1]
        if parameter.pole_shifts is None:
            return gradient
        shifts = jax.grad(self.cost)(parameter).pole_shifts
        return YoulaParameter(gradient.coefficients, gradient.static, shifts)

    @batched()
    def transfer(self, parameter: YoulaParameter) -> Transfer:
        """The parameter as a transfer matrix Q(s), with the static part as its D.

        In a whitened problem with the default basis, this is Q between the spectral factors of M12
        and M21, over the root of k0's cost.
        """
        parameter = self._checked(parameter)
        if self._whitening is not None and self._whitening.is_spectral:
            return Transfer(self.basis, reflect(parameter.coefficients))
        return around(self, parameter)[2]

    @batched()
    def controller(self, parameter: YoulaParameter) -> Controller:
        """The controller that the parameter stands for, by the paper's feedback formula."""
        return _controller(self, self._checked(parameter))

    @batched()
    def smoothness(self) -> Float[Array, ""]:
        """An upper bound L on the Lipschitz constant of the gradient, for fixed poles.

        Gradient descent converges at any rate below 2 / L.
        """
        if self._whitening is not None:
            return 2 * self._whitening.unit
        return self._sampled.smoothness()

    def preconditioner(self) -> optax.GradientTransformation:
        """An Optax transformation that applies the pointwise inverses of M12* M12 and M21 M21*.

        That equals the inverse Hessian only on a complete basis. On a finite one it is larger,
        by a factor that has no bound, so it suits conjugate gradients or a line search, and no
        fixed rate is safe. Adam undoes it. For those, use ``whitened=True``, where this is the
        exact inverse. It keeps the sign, and leaves the redundant static part at rest and trained
        poles as they come.
        """

        def update(
            gradient: YoulaParameter, state: optax.EmptyState, params: object = None
        ) -> tuple[YoulaParameter, optax.EmptyState]:
            return _precondition(self, gradient), state

        return optax.GradientTransformation(lambda _: optax.EmptyState(), update)

    def _saved(self) -> dict[str, Any]:
        """What a file holds. The rest follows from these, and how it is held may change."""
        start = {"plant": self.loop.plant, "k0": self.loop.controller}
        white = {} if self._whitening is None else {"spectral": self._whitening.is_spectral}
        basis = _retyped(self.basis, PoleResidue) if white.get("spectral") else self.basis
        return start | {"basis": basis, "reduced": self.reduced} | white

    @classmethod
    def _restored(cls, plant: Any, k0: Any, basis: Any, reduced: bool, spectral: Any = None) -> Any:
        """The problem, or the batch of them, that `_saved` describes."""
        basis = _retyped(basis, SpectralBasis) if spectral else basis
        return cls(plant, k0, basis, reduced=reduced, whitened=spectral is not None, throw=False)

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


@batched(memory=16)
def _problem(
    plant: Plant, k0: Controller, basis: Any, reduced: bool, whitened: bool, throw: bool
) -> YoulaProblem:
    plant, k0 = check_pair(plant, k0)
    basis = None if basis is None else astype(check_basis(basis), plant.A.dtype)
    status, at, whitening = _set_up(plant, k0, basis, reduced, whitened)
    require(status, throw)
    problem = object.__new__(YoulaProblem)
    vars(problem).update(
        status=status, reduced=reduced, whitened=whitened, _sampled=at, _whitening=whitening
    )
    return problem


def _retyped(basis: Basis, kind: type[PoleResidue]) -> PoleResidue:
    new = object.__new__(kind)
    vars(new).update(sections=check_basis(basis).sections)
    return new


@compiled("reduced", "whitened")
def _set_up(plant: Plant, k0: Controller, basis: Any, reduced: bool, whitened: bool) -> tuple:
    plain = functools.partial(_fields, reduced=reduced, whitened=whitened)
    return with_derivative_of(plain, chunked(plain, chunk_width(plant)))(plant, k0, basis)


def _fields(plant: Plant, k0: Controller, basis: Any, reduced: bool, whitened: bool) -> tuple:
    loop, whitening, cause = closed_loop(plant, k0), None, jnp.int32(Status.OK)
    if whitened and isinstance(basis, SpectralBasis | None):
        optimum = find_optimum(plant)
        at = sample_beside(loop, optimum, basis)
        at = dataclasses.replace(at, basis=_retyped(at.basis, SpectralBasis))
        whitening, cause = by_spectral_factors(at, optimum), optimum.status
    else:
        embedding = reducing_embedding(loop) if reduced else full_embedding(loop)
        basis = _retyped(basis, PoleResidue) if isinstance(basis, SpectralBasis) else basis
        at = sample(loop, embedding, basis, copies=2)
        whitening = by_triangular_factor(at) if whitened else None
    status = first_failure(
        (loop_status(loop) == Status.OK, loop_status(loop)),
        (cause == Status.OK, cause),
        (whitening is None or all_finite(whitening), Status.ILL_CONDITIONED),
    )
    return status, dataclasses.replace(at, spectra=at.spectra.for_the_cost()), whitening


def _basis(problem: YoulaProblem, Q: YoulaParameter) -> Basis:
    return problem.basis if Q.pole_shifts is None else problem.basis.shifted(Q.pole_shifts)


@compiled()
def cost_and_gradient(problem: YoulaProblem, Q: YoulaParameter) -> tuple[Array, YoulaParameter]:
    """The cost, and its gradient in the coefficients and the static part."""
    at = problem._sampled
    if problem._whitening is not None:
        cost, gradient = problem._whitening.cost_and_gradient(Q.coefficients)
        return _usable(problem, cost), YoulaParameter(gradient)
    if Q.pole_shifts is not None:
        at = sample(at.loop, at.embedding, _basis(problem, Q))
    values = at.grid.sample(Q.coefficients)
    if Q.static is not None:
        values += to_block(Q.static)[..., None]
    curvature = at.curvature(values)

    S = at.S0 + at.grid.project(curvature)
    cost, static = at.loop.cost + jnp.vdot(Q.coefficients, at.S0 + S), None
    if Q.static is not None:
        # Outside the masked block the integrand decays like 1 / w^2, so its integral is the
        # residue of its stable part.
        S0, plant = optimality_system(at.loop), at.loop.plant
        residue = dot(S0.C, S0.B) + at.grid.integrate(curvature)
        cost += jnp.vdot(to_block(Q.static), dot(S0.C, S0.B) + residue)
        static = from_block(2 * residue, plant.inputs, plant.outputs)
    return _usable(problem, cost), YoulaParameter(2 * S, static)


def _usable(problem: YoulaProblem, cost: Array) -> Array:
    return jnp.where((problem.status == Status.OK) & (cost >= 0), cost, jnp.inf)


@compiled()
def around(problem: YoulaProblem, Q: YoulaParameter) -> tuple[Controller, Embedding, Transfer]:
    """A parameter as a controller, and a transfer matrix that is embedded around that one."""
    k, embedding, white = problem.loop.controller, problem._sampled.embedding, problem._whitening
    if white is not None and white.optimum is not None:
        k = white.optimum
        embedding = innovation_embedding(problem.loop.plant, k, white.unit)
    coefficients = Q.coefficients if white is None else white.coefficients(Q.coefficients)
    D = None if Q.static is None else to_block(Q.static)
    return k, embedding, Transfer(_basis(problem, Q), coefficients, D)


@compiled()
def _controller(problem: YoulaProblem, parameter: YoulaParameter) -> Controller:
    (k, embedding, Q), white = around(problem, parameter), problem._whitening
    if white is not None and white.is_spectral:
        k = innovation_controller(problem.loop.plant, k, embedding, Q)
    else:
        k = youla_controller(k, problem.loop.M22, embedding.widen(Q.to_state_space()))
    return nan_unless(problem.status == Status.OK, k)


@batched()
@compiled()
def _precondition(problem: YoulaProblem, gradient: YoulaParameter) -> YoulaParameter:
    if problem._whitening is not None:
        return YoulaParameter(gradient.coefficients / (2 * problem._whitening.unit))
    at, through = problem._sampled, None if problem.reduced else reducing_embedding(problem.loop)
    coefficients = at.grid.multiplier(*at.inverse_spectra(through))(gradient.coefficients) / 2
    static = jax.tree.map(jnp.zeros_like, gradient.static)
    return YoulaParameter(coefficients, static, gradient.pole_shifts)
