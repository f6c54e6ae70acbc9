"""The paper's convex problem: the LQG cost as a quadratic in the Youla parameter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.status import Status, require
from ..base.trees import astype, nan_unless
from ..run import batched, compiled
from ..systems.controller import Controller, check_start, with_direct
from ..systems.cost import from_block, to_block
from ..systems.embedding import Embedding, reducing_embedding
from ..systems.loop import ClosedLoop, optimality_system
from ..systems.plant import Plant
from ..systems.time_domain import time_domain
from ..transfer.basis import Basis, PoleResidue
from ..transfer.bilinear import basis_for
from ..transfer.function import Transfer, check_basis
from .feedback import youla_controller
from .innovation import innovation_controller
from .parameter import YoulaParameter
from .problem_set_up import retyped, set_up
from .sampled import SampledProblem, sample
from .whitening import SpectralBasis, Whitening, reflect


class YoulaProblem(Indexed):
    """``J(Q) = ||M11 + M12 Q M21||^2`` around a stabilizing controller, for Q on a fixed basis.

    The cost is evaluated exactly, by quadrature. It is differentiable in the plant and in k0 as
    well. The default basis follows the loop's poles, to first order, and holds repeated ones still.

    With the default basis, whitening divides Q by the spectral factors of M12 and M21. It costs as
    much as `certify`, needs a plant that has an optimum, and has first derivatives in the plant.
    Giving ``problem.basis`` back sets up the same problem, but with another plant or start zero
    then stands for a controller between k0 and the optimum. With any other basis, whitening factors
    the Hessian, which takes the cube of ``terms * m * r`` and has derivatives of any order. A
    whitened problem cannot train its poles, and the cost is not convex in those.

    Args:
        plant: The plant.
        k0: A stabilizing controller, which ``Q = 0`` stands for.
        basis: A `Laguerre` or `PoleResidue` basis. The default has the loop's poles twice and
            eight real poles spread over their range. A whitened problem's default has them once,
            and holds the optimum exactly. In discrete time, its poles are mapped to the z-plane by
            Tustin's rule.
        reduced: Whether to use a strictly proper m by r parameter in place of the paper's
            redundant (m + q) by (r + q) one. It reaches the same controllers.
        whitened: Whether to use a reduced parameter c in which the cost is
            ``J0 (1 + 2 b.c + c.c)`` with ``|b| <= 1``, for the cost J0 of k0. On ``cost / J0`` one
            setting of an optimizer then suits every plant.
        feedthrough: As in `riccati_controller`.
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
        feedthrough: bool = True,
        throw: bool = True,
    ) -> None:
        kind = bool(reduced or whitened), bool(whitened)
        # A function does the work, so that `batched` can map it over a batch. Its result's fields
        # are copied past the frozen class's guard.
        vars(self).update(vars(_problem(plant, k0, basis, *kind, feedthrough, throw)))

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
        static = jax.tree.map(jnp.zeros_like, with_direct(k0, None, None))
        return YoulaParameter(
            jnp.zeros(self._sampled.S0.shape, k0.A.dtype),
            None if self.reduced or k0.direct is not None else static,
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
            return Transfer(basis_for(self.loop.plant, self.basis), reflect(parameter.coefficients))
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
        whitening = {} if self._whitening is None else {"spectral": self._whitening.is_spectral}
        basis = retyped(self.basis, PoleResidue) if whitening.get("spectral") else self.basis
        return start | {"basis": basis, "reduced": self.reduced} | whitening

    @classmethod
    def _restored(cls, plant: Any, k0: Any, basis: Any, reduced: bool, spectral: Any = None) -> Any:
        """The problem, or the batch of them, that `_saved` describes."""
        basis = retyped(basis, SpectralBasis) if spectral else basis
        options = {"whitened": spectral is not None, "feedthrough": not plant.strictly_causal}
        return cls(plant, k0, basis, reduced=reduced, throw=False, **options)

    def _checked(self, parameter: YoulaParameter) -> YoulaParameter:
        """The parameter in the problem's dtype. It raises if the type or a shape is wrong."""
        if not isinstance(parameter, YoulaParameter):
            raise InputError(f"parameter must be a YoulaParameter, not {type(parameter).__name__}.")
        like = self.zero(train_poles=parameter.pole_shifts is not None)
        if parameter.static is None:
            like = dataclasses.replace(like, static=None)
        shapes, expected = ([M.shape for M in jax.tree.leaves(Q)] for Q in (parameter, like))
        if shapes != expected:
            raise InputError(
                f"The parameter's arrays must have the shapes {expected} for this problem, but "
                f"they have the shapes {shapes}."
            )
        return astype(parameter, like.coefficients.dtype)


@batched()
def _problem(
    plant: Plant,
    k0: Controller,
    basis: Any,
    reduced: bool,
    whitened: bool,
    feedthrough: bool,
    throw: bool,
) -> YoulaProblem:
    """Check the input and make the `YoulaProblem`, without its constructor, which calls this."""
    plant, k0 = check_start(plant, k0, feedthrough)
    basis = None if basis is None else astype(check_basis(basis), plant.A.dtype)
    status, at, whitening = set_up(plant, k0, basis, reduced, whitened)
    require(status, throw)
    problem = object.__new__(YoulaProblem)
    vars(problem).update(
        status=status, reduced=reduced, whitened=whitened, _sampled=at, _whitening=whitening
    )
    return problem


def _basis(problem: YoulaProblem, Q: YoulaParameter) -> Basis:
    """The problem's basis, with its poles moved by any shifts that Q holds."""
    return problem.basis if Q.pole_shifts is None else problem.basis.shifted(Q.pole_shifts)


@compiled()
def cost_and_gradient(problem: YoulaProblem, Q: YoulaParameter) -> tuple[Array, YoulaParameter]:
    """The cost of Q, and its gradient in the coefficients and the static part.

    With ``S = S0 + left Q right`` projected on the basis, the cost is ``J0 + <Q, S0 + S>`` and the
    gradient is 2 S. The static part adds the same terms, with residues in place of coefficients.
    """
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
        plant = at.loop.plant
        slope = time_domain(plant).first_impulse(optimality_system(at.loop))
        residue = slope + at.grid.integrate(curvature)
        cost += jnp.vdot(to_block(Q.static), slope + residue)
        static = from_block(2 * residue, plant.inputs, plant.outputs)
    return _usable(problem, cost), YoulaParameter(2 * S, static)


def _usable(problem: YoulaProblem, cost: Array) -> Array:
    """The cost, or +inf if the set-up failed or the cost is negative or NaN."""
    return jnp.where((problem.status == Status.OK) & (cost >= 0), cost, jnp.inf)


@compiled()
def around(problem: YoulaProblem, Q: YoulaParameter) -> tuple[Controller, Embedding, Transfer]:
    """What a parameter stands for: a controller, an embedding, and the Q(s) that enters there.

    The controller is k0, or the optimum if the problem is whitened by spectral factors.
    """
    k, embedding, whitening = (
        problem.loop.controller,
        problem._sampled.embedding,
        problem._whitening,
    )
    if whitening is not None and whitening.optimum is not None and whitening.embedding is not None:
        k, embedding = whitening.optimum, whitening.embedding
    coefficients = Q.coefficients if whitening is None else whitening.coefficients(Q.coefficients)
    D = None if Q.static is None else to_block(Q.static)
    return (
        k,
        embedding,
        Transfer(basis_for(problem.loop.plant, _basis(problem, Q)), coefficients, D),
    )


@compiled()
def _controller(problem: YoulaProblem, parameter: YoulaParameter) -> Controller:
    (k, embedding, Q), whitening = around(problem, parameter), problem._whitening
    if whitening is not None and whitening.is_spectral:
        k = innovation_controller(problem.loop.plant, k, embedding, Q)
    else:
        k = youla_controller(k, problem.loop.M22, embedding.widen(Q.to_state_space()))
    return nan_unless(problem.status == Status.OK, k)


@batched()
@compiled()
def _precondition(problem: YoulaProblem, gradient: YoulaParameter) -> YoulaParameter:
    """The gradient times the inverse Hessian, as `YoulaProblem.preconditioner` approximates it."""
    if problem._whitening is not None:
        return YoulaParameter(gradient.coefficients / (2 * problem._whitening.unit))
    at, through = problem._sampled, None if problem.reduced else reducing_embedding(problem.loop)
    coefficients = at.grid.multiplier(*at.inverse_spectra(through))(gradient.coefficients) / 2
    static = jax.tree.map(jnp.zeros_like, gradient.static)
    return YoulaParameter(coefficients, static, gradient.pole_shifts)
