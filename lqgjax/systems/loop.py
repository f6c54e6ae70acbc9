"""The closed loop of `ports` with its Gramians, its cost and the paper's blocks."""

import enum

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.batches import Indexed
from ..base.printing import Shown
from ..base.status import Status, first_failure
from ..base.trees import all_finite, nan_unless
from ..linalg.arithmetic.lanes import diagonal
from ..linalg.arithmetic.small import Matrix, dot, root
from ..linalg.arithmetic.summation import total
from ..run import Block, batched, compiled, only_if, staged
from .controller import Controller, of_pair
from .costs.loop_cost import Loop, gramians_on_states, loop_cost
from .costs.quick_loop import Solved
from .costs.thorough_loop import thorough_loop
from .plant import Plant, cost_weight, dual, is_valid, noise_intensity
from .ports import ports
from .statespace import StateSpace, from_increments
from .time_domain import time_domain


class ClosedLoop(Shown, Indexed):
    """A plant and a controller in feedback. Make one with `close_loop`.

    Attributes:
        plant: The plant.
        controller: The controller.
        P: The cost Gramian of the state [x; z]. It is NaN if the loop is not stable.
        Sigma: The covariance of [x; z]. It too is NaN if the loop is not stable.
        cost: The LQG cost, +inf if the loop is not stable.
    """

    plant: Plant
    controller: Controller
    P: Matrix
    Sigma: Matrix
    cost: Float[Array, ""]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.cost.shape

    @property
    def A(self) -> Matrix:
        """The state matrix of [x; z]."""
        return _block(self, 2, 2).A

    @property
    def M11(self) -> StateSpace:
        """The map from unit white noise to the weighted [x; u]. The cost is its squared H2 norm."""
        return _block(self, 1, 1)

    @property
    def M12(self) -> StateSpace:
        """The map from the auxiliary inputs, which add to u and dz/dt, to the weighted [x; u]."""
        return _block(self, 1, 2)

    @property
    def M21(self) -> StateSpace:
        """The map from unit white noise to [y; z]."""
        return _block(self, 2, 1)

    @property
    def M22(self) -> StateSpace:
        """The map from the auxiliary inputs to [y; z]."""
        return _block(self, 2, 2)

    @property
    def S0(self) -> StateSpace:
        """The stable, causal part of M12* M11 M21*, which is zero exactly at a global optimum."""
        return optimality_system(self)


@batched()
@compiled("row", "column")
def _block(loop: ClosedLoop, row: int, column: int) -> StateSpace:
    """The paper's block ``M[row, column]``, counted from 1.

    Row 1 is scaled by the square root of the cost weight, and column 1 by that of the noise
    intensity.
    """
    p = ports(loop.plant, loop.controller)
    B, C = (p.B1, p.B2)[column - 1], (p.C1, p.C2)[row - 1]
    D = ((p.D11, p.D12), (p.D21, p.D22))[row - 1][column - 1]
    if row == 1:
        weight = root(cost_weight(loop.plant))
        C, D = weight @ C, weight @ D
    if column == 1:
        weight = root(noise_intensity(loop.plant)).T
        B, D = B @ weight, D @ weight
    return from_increments(loop.plant, p.A, B, C, D)


@batched()
@compiled()
def optimality_system(loop: ClosedLoop) -> StateSpace:
    """S0, in the paper's letters ``(C1 - B1 P)(sI - A)^-1 (B0 - Sigma C0)``.

    In the letters of `Ports`, with Q for the weight on [x; u] and W for the intensity of [w; v], a
    discrete S0 has the loop's A and

        C = B2'P (I + A) + D12'Q C1
        B = (I + A) Sigma C2' + B1 W D21'
        D = B2'P B + D12'Q (C1 Sigma C2' + D11 W D21')

    A continuous S0 has I in the place of I + A, and no D.
    """
    plant, p, domain = loop.plant, ports(loop.plant, loop.controller), time_domain(loop.plant)
    if plant.dt is None:
        k = loop.controller
        return StateSpace(
            p.A,
            _residual(dual(plant), k.C.T, k.B.T, loop.Sigma.T).T,
            _residual(plant, k.B, k.C, loop.P),
        )
    weighed, driven = dot(p.D12.T, cost_weight(plant)), dot(noise_intensity(plant), p.D21.T)
    BP, SigmaC = dot(p.B2.T, loop.P), dot(loop.Sigma, p.C2.T)
    C = domain.advanced(p.A.T, BP.T).T + dot(weighed, p.C1)
    B = domain.advanced(p.A, SigmaC) + dot(p.B1, driven)
    D = dot(BP, B) + dot(weighed, dot(p.C1, SigmaC) + dot(p.D11, driven))
    if plant.strictly_causal:
        # This block is the gradient in D_K, which such a controller may not have.
        D = D.at[: plant.inputs, : plant.outputs].set(0)
    return from_increments(plant, p.A, B, C, D)


def _residual(plant: Plant, B_K: Matrix, C_K: Matrix, P: Matrix) -> Matrix:
    """The C of a continuous S0, ``B2'P + D12'Q C1``. For the dual problem it is S0's B'."""
    n, R = plant.states, (plant.R + plant.R.T) / 2
    weighed = jnp.hstack([plant.N.T, dot(R, C_K)])
    return jnp.vstack([dot(plant.B.T, P[:n]) + dot(plant.D.T, dot(B_K.T, P[n:])) + weighed, P[n:]])


class Route(enum.Enum):
    """How `closed_loop` finds the Gramians."""

    # With twice the digits. Small entries keep theirs, which a certificate or a reduction needs.
    THOROUGH = enum.auto()
    # In working precision, and with twice the digits only where the cost cannot be vouched for.
    QUICK_FIRST = enum.auto()
    # In working precision alone. A loop that needs more digits is NaN.
    QUICK = enum.auto()


def closed_loop(plant: Plant, k: Controller, route: Route = Route.THOROUGH) -> ClosedLoop:
    """The closed loop of a checked plant and controller, whose weights the caller validates."""
    if route is Route.THOROUGH:
        return _by_thorough_route(plant, k)
    return _by_quick_route(plant, k, safeguards=route is Route.QUICK_FIRST)


@compiled()
def _by_thorough_route(plant: Plant, k: Controller) -> ClosedLoop:
    found = thorough_loop(plant, k, with_P=True)
    return ClosedLoop(plant, k, found.P, found.Sigma, found.cost)


@staged("safeguards")
def _by_quick_route(plant: Plant, k: Controller, safeguards: bool) -> ClosedLoop:
    found = loop_cost(Loop(plant, k), gramians=True, safeguards=safeguards, validated=True)
    return _from_solved(plant, k, found)


@compiled(block=Block.ONE_EQUATION)
def _from_solved(plant: Plant, k: Controller, found: Solved) -> ClosedLoop:
    return ClosedLoop(plant, k, *gramians_on_states(found, plant.states), found.cost)


@of_pair
def close_loop(plant: Plant, k: Controller) -> ClosedLoop:
    """The loop of a plant and a controller, with its Gramians and the paper's blocks.

    The Gramians solve ``A'P + P A + C1'C1 = 0`` and ``A Sigma + Sigma A' + B1 B1' = 0``, where
    (A, B1, C1) is M11, or the discrete equations of the same matrices.

    In discrete time S0 has a constant term, which is half the gradient in ``[D_K C_K; B_K A_K]``.
    The blocks of M, like `simulate`, hold the square root of a weight. That has no derivative where
    a singular weight gains rank, and this part is taken as zero.
    """
    loop, valid = closed_loop(plant, k), is_valid(plant)
    P, Sigma = nan_unless(valid, (loop.P, loop.Sigma))
    return ClosedLoop(plant, k, P, Sigma, jnp.where(valid, loop.cost, jnp.inf))


def loss_to_weights(loop: ClosedLoop) -> Float[Array, ""]:
    """About how far rounding moves the cost when the Riccati equations are put in standard form.

    That factors R and V, and takes ``N R^-1 N'`` from Q and the like from W. Each entry that is
    touched is then wrong by eps times the roots of the diagonal entries in its row and its column.
    So the loss is eps times what the diagonals alone would cost. Where a weight is nearly singular,
    that can be far more than eps times the cost.
    """
    plant, k, n = loop.plant, loop.controller, loop.plant.states

    # The cost of the diagonals of Q and R. A state's weight is touched only if its row of N is not
    # zero. With the dual matrices this serves for W and V.
    def of_side(Q: Matrix, N: Matrix, R: Matrix, signal: Matrix, gramian: Matrix) -> Array:
        of_state = jnp.where((N != 0).any(1), diagonal(Q) * diagonal(gramian)[:n], 0)
        # The signal reads z alone, unless the controller has a D.
        read_gramian = gramian[n:, n:] if k.direct is None else gramian
        terms = diagonal(R)[:, None, None] * signal[:, :, None] * read_gramian * signal[:, None]
        return abs(total(of_state, 0)) + abs(total(terms, 0, 1, 2))

    u, of_v, passed = k.C, k.B.T, jnp.zeros((), k.A.dtype)
    if k.direct is not None:
        p = ports(plant, k)
        u, of_v = p.C1[n:], p.B1[:, n:].T
        passed = total(diagonal(plant.R)[:, None] * p.D11[n:, n:] ** 2 * diagonal(plant.V), 0, 1)
    control = of_side(plant.Q, plant.N, plant.R, u, loop.Sigma)
    estimation = of_side(plant.W, plant.WV, plant.V, of_v, loop.P)
    return jnp.finfo(k.A.dtype).eps * (control + estimation + passed)


def state_shares(loop: ClosedLoop) -> Float[Array, " q"]:
    """How much each state of the controller matters, in any units: P_ii Sigma_ii / tr(P Sigma).

    Where this is round-off, so is the state's row of one Gramian or the other, and scaling that
    Gramian to a unit diagonal would magnify noise. There is no derivative.
    """
    P, Sigma = jax.lax.stop_gradient((loop.P, loop.Sigma))
    products = jnp.maximum(jnp.diagonal(P), 0) * jnp.maximum(jnp.diagonal(Sigma), 0)
    # The floor is for a trace that has cancelled to round-off.
    trace = jnp.maximum(jnp.vdot(P, Sigma), jnp.finfo(P.dtype).eps * products.sum())
    return jnp.where(products > 0, products / trace, 0)[loop.plant.states :]


@staged()
def loop_status(loop: ClosedLoop) -> Array:
    """The status of a loop: OK if its input is valid and it is stable, and otherwise the cause."""
    status, unexplained = _plain_status(loop)
    return only_if(unexplained, why_no_cost, loop.plant, loop.controller, otherwise=status)


@compiled(block=Block.ARITHMETIC)
def _plain_status(loop: ClosedLoop) -> tuple[Array, Array]:
    """The status if it is plain to see, and whether `why_no_cost` has to find it."""
    valid = is_valid(loop.plant) & all_finite(loop.controller)
    return first_failure((valid, Status.INVALID_INPUT)), valid & ~all_finite((loop.cost, loop.P))


def stability_status(loop: ClosedLoop) -> Array:
    """OK if the loop has its Gramians and cost, and otherwise the status from `why_no_cost`."""
    solved = all_finite((loop.cost, loop.P))
    status = first_failure((solved, Status.ILL_CONDITIONED))
    return only_if(~solved, why_no_cost, loop.plant, loop.controller, otherwise=status)


@compiled(block=Block.SAFEGUARD)
def why_no_cost(plant: Plant, k: Controller, discount: Array | None = None) -> Array:
    """The status of a loop whose cost is +inf: it is ill-posed, is unstable, or lacks digits."""
    A = ports(plant, k).A
    if discount is not None:
        factor, shift = time_domain(plant).discounting(discount)
        A = factor * A + shift * jnp.eye(len(A), dtype=A.dtype)
    # A loop that is not well posed has no matrix.
    return first_failure(
        (all_finite(A), Status.INVALID_INPUT),
        (~time_domain(plant).is_unstable(A), Status.NOT_STABILIZING),
        (False, Status.ILL_CONDITIONED),
    )
