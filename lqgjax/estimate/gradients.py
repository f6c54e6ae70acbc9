"""The two parts of Algorithm 1's step, from differences of the measured cost."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.errors import InputError, SolverError
from ..base.status import Status
from ..systems.controller import Controller
from ..systems.embedding import Embedding
from ..systems.host import as_system, is_stable, without_weak_states
from ..systems.statespace import StateSpace
from ..transfer.basis import Basis
from ..transfer.function import Transfer, check_basis
from .boxes import BlackBox
from .experiments import Experiments, host_controller, require_concrete
from .parameterization import Parameterization, Points
from .sine_response import REAL

# The residue's random directions are measured in batches of this size, each on a fresh seed.
_SAMPLES_A_SEED = 16


def sensitivity(
    box: BlackBox,
    k0: Controller,
    M22: Transfer | StateSpace,
    basis: Basis,
    *,
    at: Transfer | None = None,
    radius: float = 0.01,
    repeats: int = 1,
    seed: int = 0,
) -> Transfer:
    """S on a basis: each coefficient is ``(J(Q + c phi) - J(Q - c phi)) / 4c``.

    The cost is quadratic in Q, so with an exact M22 this is exact for any c. It takes
    ``2 terms (m + q) (r + q)`` experiments for each repeat. `low_order_fit` shortens the result.

    Args:
        box: The black box.
        k0: A stabilizing controller.
        M22: A stable model of the M22 of k0's loop.
        basis: The functions phi, such as `Laguerre`'s.
        at: The present Q, on the same basis, with its static part as D. The default is zero.
        radius: c. Raise it for a box whose seed does not fix its noise.
        repeats: The number of seeds to average over.
        seed: It fixes the seeds that the box is given.

    Raises:
        SolverError: If the loop diverges in an experiment.
    """
    differences = Differences(box, k0, M22, check_basis(basis), radius, seed)
    S = differences.sensitivity(differences.point(at), checks.count("repeats", repeats, 1))
    return Transfer(basis, S.astype(k0.A.dtype))


def residue(
    box: BlackBox,
    k0: Controller,
    M22: Transfer | StateSpace,
    *,
    samples: int,
    at: Transfer | None = None,
    radius: float = 0.01,
    seed: int = 0,
) -> Float[Array, "m+q r+q"]:
    """The masked residue of S, which is half the gradient in the static part of Q.

    It is the mean of ``d (J(Q + U) - J(Q - U)) U / 4 radius^2``, with U uniform on the Frobenius
    sphere in the d free entries. With exact costs its relative error is
    ``sqrt((d - 1) / samples)``. Each sample takes two experiments, on one seed. The other
    arguments are as in `sensitivity`.
    """
    basis = at.basis if isinstance(at, Transfer) else None
    differences = Differences(box, k0, M22, basis, radius, seed)
    estimate = differences.residue(differences.point(at), checks.count("samples", samples, 1))
    return jnp.asarray(estimate.astype(k0.A.dtype))


def _full_parameterization(k0: Any, M22: Any, basis: Basis | None) -> Parameterization:
    """Check k0 and M22, and return the controllers of the paper's (m + q) by (r + q) parameter."""
    k0 = host_controller(k0)
    (m, q), r = k0.C.shape, k0.B.shape[1]
    if not isinstance(M22, Transfer | StateSpace):
        raise InputError(
            f"M22 must be a Transfer, such as a fit's .transfer, or a StateSpace, not "
            f"{type(M22).__name__}."
        )
    require_concrete("M22 or the basis", (M22, basis))
    if M22.D.shape != (r + q, m + q):
        raise InputError(
            f"M22 must have shape {(r + q, m + q)}, from [u; dz/dt] to [y; z], but it has shape "
            f"{M22.D.shape}."
        )
    model = as_system(M22.to_state_space() if isinstance(M22, Transfer) else M22)
    if not is_stable(model.A):
        raise InputError("M22 must be stable, as it is for every stabilizing k0.")
    if isinstance(M22, Transfer):
        model = without_weak_states(model)
    # Only the plant's own D can feed through. The rest of a fitted D is error.
    model = model._replace(D=np.pad(model.D[:r, :m], (0, q)))
    identities: Any = np.eye(m + q), np.eye(r + q)
    return Parameterization(k0, model, Embedding(*identities), basis)


class Differences:
    """Central differences of the measured cost in the paper's parameter.

    Attributes:
        youla: What turns a parameter into a controller.
        radius: The length of the step to each side.
        free: Which entries of Q's static part may move. The block from y to u may not, since it
            would pass white noise to u.
    """

    def __init__(
        self, box: BlackBox, k0: Any, M22: Any, basis: Basis | None, radius: float, seed: int
    ) -> None:
        self.experiments = Experiments(box, seed, "cost")
        self.youla = _full_parameterization(k0, M22, basis)
        self.radius = float(checks.positive("radius", radius, REAL))
        masked = np.zeros((len(k0.C), k0.B.shape[1]), bool)
        self.free = np.pad(masked, (0, k0.order), constant_values=True)

    def point(self, Q: Any) -> Points:
        """Check a `Transfer` Q, and stack its coefficients and its D. None stands for Q = 0."""
        shape, basis = self.free.shape, self.youla.basis
        if Q is None:
            return np.zeros((1 + (basis.terms if basis else 0), *shape))
        if not isinstance(Q, Transfer) or Q.D.shape != shape:
            raise InputError(f"at must be a Transfer of shape {shape}, from [y; z] to [u; dz/dt].")
        require_concrete("at", Q)
        if not eqx.tree_equal(Q.basis, basis):
            raise InputError("at must be on the given basis. Use project to move it there.")
        if np.asarray(Q.D)[~self.free].any():
            raise InputError("The top left block of at.D must be zero: white noise would reach u.")
        return np.concatenate([np.asarray(Q.coefficients), np.asarray(Q.D)[None]]).astype(float)

    def sensitivity(self, point: Points, repeats: int) -> np.ndarray:
        """The coefficients of S, from one central difference in each coefficient of Q."""
        directions = np.eye(point[:-1].size, point.size).reshape(-1, *point.shape)
        return self._half_slopes(point, directions, repeats).reshape(point[:-1].shape)

    def residue(self, point: Points, samples: int) -> np.ndarray:
        """The masked residue of S, from differences along random directions of Q's static part."""
        free, random, total = self.free, self.experiments.random, np.zeros(self.free.shape)
        for done in range(0, samples, _SAMPLES_A_SEED):
            U = free * random.normal(size=(min(_SAMPLES_A_SEED, samples - done), *free.shape))
            U /= np.linalg.norm(U, axis=(1, 2), keepdims=True)
            directions = np.pad(U[:, None], ((0, 0), (len(point) - 1, 0), (0, 0), (0, 0)))
            total += np.tensordot(self._half_slopes(point, directions, 1), U, 1)
        # For U uniform on the unit sphere in d entries, the mean of <G, U> U is G / d.
        return free.sum() * total / samples

    def _half_slopes(self, point: Points, directions: Points, repeats: int) -> np.ndarray:
        """``(J(Q + c U) - J(Q - c U)) / 4c`` for each direction U, where c is the radius."""
        points = point + self.radius * np.concatenate([directions, -directions])
        costs = self.youla.costs(self.experiments, points, self.experiments.seeds(repeats))
        if not np.isfinite(costs).all():
            raise SolverError(
                "The loop diverged in an experiment. Either k0 does not stabilize the plant, or "
                "the error of M22 is too large for this Q and radius: lower the radius, or improve "
                "M22.",
                Status.NOT_STABILIZING,
            )
        up, down = np.split(costs, 2)
        return (up - down) / (4 * self.radius)
