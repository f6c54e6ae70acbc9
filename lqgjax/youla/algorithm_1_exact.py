"""Algorithm 1 in state space, with a parameter whose order grows: the reference of `algorithm_1`.

Its shapes change at every step, so it is plain NumPy and SciPy. It shares no solver with the
fixed-size path, which is what makes it a check on that path.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..base import checks
from ..base.errors import InputError
from ..base.periods import require_continuous
from ..base.status import History, Status, require
from ..base.trees import astype
from ..run.jobs import is_transformed
from ..systems import host
from ..systems.controller import Controller
from ..systems.host import System
from ..systems.judgement import is_doubtful, status_by_measuring
from ..systems.loop import ClosedLoop, close_loop, loop_status
from ..systems.plant import Plant
from ..systems.statespace import StateSpace, even_scales
from .feedback import youla_controller

# A rise of the cost by less than this share of the first one is taken for round-off.
_ALLOWED_RISE = 1e-9


class ExactDescent(History):
    """What `exact_youla_descent` returns.

    Attributes:
        costs: The cost at the start and after each step; +inf after it has diverged.
        parameter: The last Q(s), with the static part as its D.
        controller: The controller that it stands for.
        orders: The order of Q(s) at the start and after each step.
        status: As in `Descent`. The iteration stops where the cost rises.
    """

    parameter: StateSpace
    controller: Controller
    orders: Array


def exact_youla_descent(
    plant: Plant, k0: Controller, steps: int = 14, step_size: float = 0.1, *, rtol: float = 1e-12
) -> ExactDescent:
    """The paper's Algorithm 1 with no basis, in float64 on the host. Not under a JAX transform.

    The stable projection is two Sylvester equations. Each step more than doubles the order, so a
    balanced truncation then drops the states whose Hankel values are below ``rtol`` times the
    largest. With ``rtol=0`` none is dropped, which is practical for about six steps.
    """
    require_continuous("exact_youla_descent", plant, k0)
    if is_transformed((plant, k0)):
        raise InputError("exact_youla_descent cannot run under a JAX transform. Use youla_descent.")
    step_size = float(checks.positive("step_size", step_size, np.dtype(float)))
    if not 0 <= rtol < 1:
        raise InputError(f"rtol must be at least 0 and below 1, not {rtol!r}.")
    loop = close_loop(plant, k0)
    require(loop_status(loop), throw=True)
    blocks, gain, reach = _in_even_units(loop)
    # In those units Q is times reach and S is over gain^2 reach, so this gives the same steps.
    masked, rate = (plant.inputs, plant.outputs), step_size * (gain * reach) ** 2
    Q, costs, orders = iterate(*blocks, masked, checks.count("steps", steps), rate, rtol)
    Q, costs = Q._replace(C=Q.C / reach, D=Q.D / reach), [gain**2 * cost for cost in costs]

    status = Status.OK if len(costs) > steps and not _rose(costs) else Status.DIVERGED
    dtype, missing = loop.cost.dtype, (0, steps + 1 - len(costs))
    parameter = StateSpace(*astype(Q, dtype))
    k, cost = youla_controller(loop.controller, loop.M22, parameter), jnp.asarray(costs[-1], dtype)
    if status == Status.OK and is_doubtful(loop, k, cost):
        status = Status(int(status_by_measuring(plant, k, cost[None])))
    return ExactDescent(
        jnp.int32(status),
        jnp.asarray(np.pad(costs, missing, constant_values=np.inf).astype(dtype)),
        parameter,
        k,
        jnp.asarray(np.pad(orders, missing, mode="edge").astype(np.int32)),
    )


def _in_even_units(loop: ClosedLoop) -> tuple[tuple[System, System, System], float, float]:
    """M11, M12 and M21 with every B and C of size 1, and the factors ``gain`` and ``reach``.

    The true loop is ``gain (M11 + M12 (reach Q) M21)``. SciPy's solvers need such units.
    """
    d = np.asarray(even_scales(loop.M11), float)

    def evened(block: StateSpace) -> tuple[System, float, float]:
        A, B, C, D = host.as_system(block)
        b, c = (float(np.linalg.norm(M)) or 1 for M in (B / d, C * d.T))
        return System(A / d * d.T, B / d / b, C * d.T / c, D / b / c), b, c

    (M11, b1, c1), (M12, b2, _), (M21, _, c2) = map(evened, (loop.M11, loop.M12, loop.M21))
    return (M11, M12, M21), b1 * c1, b2 * c2


def iterate(
    M11: System,
    M12: System,
    M21: System,
    masked: tuple[int, int],
    steps: int,
    step_size: float,
    rtol: float,
) -> tuple[System, list[float], list[int]]:
    """Algorithm 1 from Q = 0: the last Q, and the lists of the costs and of Q's orders.

    It stops early if the cost rises. ``masked`` is the shape of the top left block of Q's static
    part, which stays zero.
    """
    Q = host.static_gain(np.zeros((M12.B.shape[1], len(M21.C))))
    costs, orders = [], []
    for step in range(steps + 1):
        G = _loop_with(M11, M12, M21, Q)
        costs.append(float(np.vdot(G.C.T @ G.C, host.gramian(G.A, G.B))))
        orders.append(len(Q.A))
        if step == steps or _rose(costs):
            break
        S = _stable_part(M12, G, M21)
        residue = S.C @ S.B
        residue[: masked[0], : masked[1]] = 0
        # Q - step_size S has the states of both.
        A, B = scipy.linalg.block_diag(Q.A, S.A), np.vstack([Q.B, S.B])
        Q = System(A, B, np.hstack([Q.C, -step_size * S.C]), Q.D - step_size * residue)
        Q = _truncate(Q, rtol) if rtol else Q
    return Q, costs, orders


def _rose(costs: list[float]) -> bool:
    """Whether the last cost is above the least so far by more than round-off, or is NaN."""
    return not costs[-1] <= min(costs) + _ALLOWED_RISE * costs[0]


def _loop_with(M11: System, M12: System, M21: System, Q: System) -> System:
    """M11 + M12 Q M21. M11 has the A and C of M12, so it needs no states of its own."""
    G = host.series(host.series(M12, Q), M21)
    return G._replace(B=G.B + np.pad(M11.B, ((0, len(G.A) - len(M11.A)), (0, 0))))


def _stable_part(M12: System, G: System, M21: System) -> System:
    """The stable part of M12* G M21*, which has the poles of G.

    One Sylvester equation splits off the unstable poles of M12*, and the other those of M21*.
    """
    X = scipy.linalg.solve_sylvester(M12.A.T, G.A, -M12.C.T @ G.C)
    Y = scipy.linalg.solve_sylvester(G.A, M21.A.T, -G.B @ M21.B.T)
    B, C = Y @ M21.C.T + G.B @ M21.D.T, M12.B.T @ X + M12.D.T @ G.C
    return System(G.A, B, C, np.zeros((len(C), B.shape[1])))


def _truncate(Q: System, rtol: float) -> System:
    """Balanced truncation. A state that is only round-off can come out unstable, and goes too."""
    Q, _ = host.balance(Q, host.gramian(Q.A.T, Q.C.T), host.gramian(Q.A, Q.B), rtol, noise=1e-16)
    while not host.is_stable(Q.A):
        Q = host.leading(Q, len(Q.A) - 1)
    return Q
