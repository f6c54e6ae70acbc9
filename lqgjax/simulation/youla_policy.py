"""`YoulaPolicy`: its checks and its set-up. `policy_equations` has what it computes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..base import checks
from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.printing import Shown
from ..base.status import Status, first_failure, require
from ..base.trees import (
    all_finite,
    array_module,
    astype,
    is_inexact,
    is_traced,
    nan_unless,
    with_fields,
)
from ..linalg.arithmetic.small import Matrix, apply, cholesky, safe_sqrt, solve_lower
from ..run import Block, batched, compiled, only_if, staged
from ..systems.controller import Controller, check_loop, closing_inverse
from ..systems.costs.loop_cost import Loop, loop_cost
from ..systems.loop import why_no_cost
from ..systems.optimum import stabilizing_gains
from ..systems.plant import Plant, bare, is_valid, with_names
from ..systems.time_domain import Gains
from .input_limits import check_limit, clipped
from .network import held, new_network, released, require_fit
from .policy_equations import PolicyState, Vector, advance, command, first_state


class YoulaPolicy(Shown, Indexed):
    """A discrete controller with anti-windup, a trainable network, or both.

    With neither, it is that controller. On this plant and while u is within its limit, the loop is
    stable for every value of the network's weights. Train ``policy.network`` and nothing else.

    The network's input is the Kalman filter's innovation, scaled to unit variance. Its output adds
    to u, in units in which an output of size 1 costs as much as the controller's loop does. So on
    `loss`, Adam's rate of 0.02 suits every plant. The network has the present measurement if the
    controller has a D and the plant has none, and otherwise the one before.

    Args:
        plant: A discrete plant. Its Q and R set how u returns to the controller's after a limit.
        k: A controller that stabilizes it. A servo or a PID keeps its references.
        limit: The largest size of u: a number, or a list with one for each input. A tuple
            ``(lower, upper)`` of either gives each side its own, and may hold infinities.
        key: A JAX random key, to add a contracting network whose output starts at zero.
        width: The number of units in each of that network's two layers.
        network: Your own in its place: an Equinox module that is called as ``network(e)`` or, if
            it has a method ``init()`` for its first state, as ``state, out = network(state, e)``.
            Its output must stay bounded while its input does.
        throw: Whether a concrete status other than OK raises `SolverError`, as for a controller
            that does not stabilize the plant. Otherwise u is NaN.

    Attributes:
        plant: The plant.
        controller: k.
        state_gain: The LQR gain that brings the plant back to where k alone would have it.
        cost: The LQG cost of k alone.
        status: The `Status` of the set-up.

    Example:
        >>> import lqgjax as lj
        >>> plant = lj.Plant(0.9, 1, 1, dt=0.1)
        >>> policy = lj.YoulaPolicy(plant, lj.riccati_controller(plant), limit=2.0)
        >>> state, u = policy.step(policy.init(), 100.0)
        >>> print(u)
        [-2.]
    """

    plant: Plant
    controller: Controller
    # The lower and the upper limit of each input, as two rows.
    ends: Float[Array, "2 m"] | None
    state_gain: Float[Array, "m n"]
    # The Kalman filter's gain.
    observer_gain: Float[Array, "n r"]
    # From the innovation to the network's input, and from the network's output to u.
    input_scale: Float[Array, "r r"]
    output_scale: Float[Array, "m m"]
    # (I - D_K D)^-1, which solves the loop through the controller's and the plant's feedthrough.
    closing: Float[Array, "m m"]
    # The LQR's P, for `loss`.
    cost_to_go: Float[Array, "n n"]
    cost: Float[Array, ""]
    status: Int[Array, ""]
    # The network as `network.held` keeps it, or None.
    learned: Any

    def __init__(
        self,
        plant: Plant,
        k: Controller,
        *,
        limit: Any = None,
        key: PRNGKeyArray | None = None,
        width: int = 24,
        network: Any = None,
        throw: bool = True,
    ) -> None:
        if key is not None and network is not None:
            raise InputError("Give key for our network or network for your own, but not both.")
        if isinstance(plant, Plant):
            limit = check_limit(limit, plant.inputs, plant.A.dtype)
        vars(self).update(vars(_policy(plant, k, limit, key, width, held(network), throw)))

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.status.shape

    def _shown(self) -> tuple[str, dict[str, Any]]:
        shown = {"controller": self.controller, "limit": self.limit, "network": self.network}
        return "YoulaPolicy", shown

    @property
    def limit(self) -> tuple[Array, Array] | None:
        """The lower and the upper limit of each input, or None."""
        return None if self.ends is None else (self.ends[..., 0, :], self.ends[..., 1, :])

    @property
    def network(self) -> Any:
        """The pytree to train, or None."""
        return released(self.learned)

    def replace(self, *, network: Any = ..., limit: Any = ...) -> "YoulaPolicy":
        """The policy with another network or limit. None removes either."""
        plant, policy = self.plant, self
        if network is not ...:
            policy = with_fields(policy, learned=held(network))
            if network is not None and _outline(policy.learned) != _outline(self.learned):
                require_fit(policy.learned, self._batch, plant.outputs, plant.inputs, plant.A.dtype)
        if limit is ...:
            return policy
        limit = check_limit(limit, plant.inputs, plant.A.dtype)
        return with_fields(policy, ends=None) if limit is None else _with_limit(policy, limit)

    @batched()
    def init(self) -> PolicyState:
        """The state at rest."""
        return first_state(self)

    @property
    def step(self) -> Callable[[PolicyState, Any], tuple[PolicyState, Array]]:
        """``step(state, y)`` is one sample: the next state, and u. For a servo, y is [y; r].

        It can be given to `jax.lax.scan` as it is.
        """
        return functools.partial(_checked_step, self)

    @batched()
    def loss(self, run: Any) -> Float[Array, ""]:
        """What to train on: the cost per sample of a `simulate` run, as a share of ``cost``.

        It leaves out the first quarter, in which the loop settles from rest. It adds the growth of
        the LQR cost to go, so that putting a cost off until after the run gains nothing. The run
        may be of a `Model` with the same states and weights. One that blew up has the loss +inf.
        """
        shape, plant = np.shape(getattr(run, "x", ())), self.plant
        # A run with a delay lacks the states that hold the readings, which have no cost to go.
        sizes = range(plant.states, 0, -plant.outputs)
        if len(shape) != 2 or shape[0] < 2 or shape[1] not in sizes:
            raise InputError(
                "loss takes what simulate returned for this plant, of 2 steps or more."
            )
        return _loss(self.cost_to_go, self.cost, run.x, run.costs)


def _outline(tree: Any) -> tuple:
    """The structure of a tree and the shapes of its leaves, to compare with another's."""
    return jax.tree.structure(tree), [np.shape(a) for a in jax.tree.leaves(tree)]


@batched(limit=2, key=0)
def _policy(
    plant: Plant, k: Controller, limit: Any, key: Any, width: int, network: Any, throw: bool
) -> YoulaPolicy:
    """Check the arguments of one `YoulaPolicy` and build it. ``limit`` is checked already."""
    if getattr(plant, "dt", True) is None:
        raise InputError(
            "A policy runs in discrete time, and the plant is continuous. Use "
            "lqgjax.discretize(plant, dt), and design the controller for that."
        )
    problem, feedback = check_loop(plant, k)
    (m, r), dtype = (plant.inputs, plant.outputs), plant.A.dtype
    if key is not None:
        width = checks.count("width", width, 1)
        network = new_network(checks.random_key(key), r, m, width, dtype.name)
    elif network is not None:
        require_fit(network, (), r, m, dtype)
    numbers = _set_up(problem, feedback)
    require(numbers["status"], throw)
    # `YoulaPolicy.__init__` calls this function, so the fields are set without it.
    policy = object.__new__(YoulaPolicy)
    vars(policy).update(numbers, plant=with_names(bare(plant), plant.names), ends=None)
    vars(policy).update(controller=astype(k, dtype), learned=network)
    return policy if limit is None else _with_limit(policy, limit)


@batched(limit=2)
def _with_limit(policy: YoulaPolicy, limit: Any) -> YoulaPolicy:
    """The policy with these ends, which must leave u computable within a sample."""
    policy = with_fields(policy, ends=limit if is_traced(limit) else jax.device_put(limit))
    require_explicit(policy, policy.plant)
    return policy


def _is_explicit(policy: YoulaPolicy, plant: Plant) -> Any:
    """Whether u can be computed in one pass, in a loop with this plant.

    If the plant and the controller both have a D, then ``u = a + D_K D u`` for some a. That linear
    loop can be solved, but a limit or a network inside it may leave no sure solution.
    """
    matrices = plant.D, policy.plant.D, policy.controller.direct
    if matrices[2] is None:
        return True
    xp = array_module(matrices)
    D, design_D, D_K = map(xp.asarray, matrices)
    loop = (D_K[:, : len(D), None] * D[None]).sum(1)
    # Clipping the solution of u = a + loop u must solve u = clip(a + loop u). It does if the loop
    # is diagonal with entries below one.
    can_clip = policy.ends is None or xp.where(np.eye(len(loop)) > 0, loop < 1, loop == 0).all()
    # A policy that was made for a plant with no D gives its network the present y. Then this plant
    # must have no D either.
    return can_clip & (policy.learned is None or design_D.any() | ~D.any())


def require_explicit(policy: YoulaPolicy, plant: Plant) -> None:
    """Refuse a policy whose u is known not to be computable in one pass, with this plant."""
    if not (is_traced(explicit := _is_explicit(policy, plant)) or explicit):
        raise InputError(
            "The plant and the controller both have a D, so u depends on itself within a sample. "
            "Through this limit or network, that loop has no sure solution. Design the controller "
            "with feedthrough=False."
        )


def check_policy(plant: Plant, policy: YoulaPolicy) -> YoulaPolicy:
    """Check a policy against the plant that it will run with, and convert it to that dtype.

    The names of its own plant's signals are dropped, so that other names compile nothing new.
    """
    require_explicit(policy, plant)
    dtype, policy = plant.A.dtype, with_fields(policy, plant=bare(policy.plant))
    return jax.tree.map(lambda a: astype(a, dtype) if is_inexact(a) else a, policy)


@staged()
def _set_up(plant: Plant, k: Controller) -> dict[str, Array]:
    """A policy's computed fields by name. If the loop has no cost, the status says why."""
    gains, P = stabilizing_gains(plant)
    fields, unstable = _numbers(plant, k, gains, P, loop_cost(Loop(plant, k)).cost)
    return fields | {
        "status": only_if(unstable, _why_no_cost, plant, k, otherwise=fields["status"])
    }


_why_no_cost = compiled(block=Block.SAFEGUARD)(why_no_cost)


@compiled(block=Block.EQUATIONS)
def _numbers(plant: Plant, k: Controller, gains: Gains, P: Matrix, cost: Array) -> tuple:
    """A policy's computed fields by name, and whether valid input gave an infinite cost."""

    def whitening(M: Matrix) -> Matrix:
        """W with ``W M W' = I``. It is triangular, so what it whitens is the same in any units."""
        return solve_lower(cholesky(M), jnp.eye(len(M), dtype=M.dtype))

    # An addition d to u costs d' gains.R d. With this size, an output of 1 in each of the network's
    # m entries costs as much as the loop does.
    size = safe_sqrt((cost - plant.constant_cost) / plant.inputs)
    fields = {"state_gain": gains.K, "observer_gain": gains.L, "cost_to_go": P, "cost": cost}
    fields |= {"input_scale": whitening(gains.V), "output_scale": size * whitening(gains.R).T}
    fields["closing"] = closing_inverse(k.D, plant.D)
    valid = is_valid(plant) & all_finite(k)
    status = first_failure(
        (valid, Status.INVALID_INPUT), (all_finite(fields), Status.ILL_CONDITIONED)
    )
    return nan_unless(status == Status.OK, fields) | {"status": status}, valid & (cost == jnp.inf)


@compiled(block=Block.EQUATIONS)
def _loss(P: Matrix, cost: Array, x: Matrix, costs: Vector) -> Array:
    """The mean cost after a run's first quarter, with the growth of ``x' P x``, over ``cost``."""
    first, P = len(costs) // 4, P[: x.shape[1], : x.shape[1]]
    to_go = jnp.vdot(x[-1], apply(P, x[-1])) - jnp.vdot(x[first], apply(P, x[first]))
    loss = (costs[first:-1].sum() + to_go) / (len(costs) - 1 - first) / cost
    return jnp.where(jnp.isposinf(costs[-1]), jnp.inf, loss + 0 * costs[-1])


@batched(y=1)
def _checked_step(policy: YoulaPolicy, state: PolicyState, y: Any) -> tuple[PolicyState, Array]:
    """`YoulaPolicy.step`: check the state and y, and take one sample."""
    if _outline(state) != _outline(first_state(policy)):
        raise InputError("The state must come from this policy's init() or step().")
    B = policy.controller.B
    why = " for the measurements" + (
        " and then the references" if policy.controller.tracked else ""
    )
    y = checks.matrix("y", y, B.dtype, B.shape[1], 1, why)[:, 0]
    return _step(with_fields(policy, plant=bare(policy.plant)), state, y)


@compiled(block=Block.ARITHMETIC)
def _step(policy: YoulaPolicy, state: PolicyState, y: Vector) -> tuple[PolicyState, Array]:
    """The next state and u. An unsound policy gives NaN for u."""
    state, wanted = command(policy, state, y)
    u = nan_unless(is_sound(policy, policy.plant), clipped(wanted, policy.ends))
    return advance(policy, state, y, u), u


def is_sound(policy: YoulaPolicy, plant: Plant) -> Array:
    """Whether the policy may run with this plant, as a flag that works under a transform.

    Its status must be OK, u must be computable in one pass, and each lower limit must be below the
    upper one. These raise errors on concrete values, but cannot on traced ones.
    """
    ordered = policy.ends is None or (policy.ends[0] < policy.ends[1]).all()
    return (policy.status == Status.OK) & _is_explicit(policy, plant) & ordered
