"""A loop's state matrix, cost weight and noise intensity, on lanes and in working precision.

With G for the controller's D once the algebraic loop through the plant's D is closed, the loop is

    u = C_K z + G (C x + D C_K z + v)        dx/dt = A x + B u + w
    y = C x + D u + v                        dz/dt = A_K z + B_K y

In discrete time the left sides are the changes in one step. `loop_matrices` collects these into
one state, and the weights on [x; u] and the noises [w; v] into one matrix each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...linalg.arithmetic.lanes import Lanes, PerLane, eye, product, transpose
from ...linalg.arithmetic.small import are_definite, dot
from ...linalg.arithmetic.summation import total
from ..controller import Controller, closing_inverse
from ..plant import Plant
from ..time_domain import time_domain

# A controller's first states are taken for an estimate of the plant's if the terms by which x
# drives their error cancel to this share. A wrong guess costs only digits, and that is noticed.
OBSERVER_LIKE = 1e-2

Times = Callable[..., Lanes]


class LoopParts(NamedTuple):
    """All that a loop is made of. Each state matrix is its increment, as `time_domain` has it.

    G is None for a controller with no D. A discount turns the loop's increment F into
    ``factor F + shift I``, and without one both are None.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    N: Array
    W: Array
    V: Array
    WV: Array
    A_K: Array
    B_K: Array
    C_K: Array
    G: Any
    factor: Any
    shift: Any


def parts_of(plant: Plant, k: Controller, discount: Array | None = None) -> LoopParts:
    """The parts of a checked plant and controller."""
    domain, p = time_domain(plant), plant
    return LoopParts(
        *(domain.of_plant(p), p.B, p.C, p.D, p.Q, p.R, p.N, p.W, p.V, p.WV),
        *(domain.increment(k.A), k.B, k.C),
        None if k.direct is None else dot(k.direct, closing_inverse(p.D, k.direct)),
        *((None, None) if discount is None else domain.discounting(discount)),
    )


class LoopMatrices(NamedTuple):
    """The loop's A, Q and W, and the cost of the sensor noise that G passes straight to u."""

    A: Lanes
    Q: Lanes
    W: Lanes
    passed: PerLane


def _placed(M: Lanes, row: int, column: int, rows: int, columns: int) -> Lanes:
    """A matrix of this shape that holds M from this row and column on, and is zero elsewhere."""
    after = rows - row - M.shape[0], columns - column - M.shape[1]
    return jnp.pad(M, ((row, after[0]), (column, after[1]), (0, 0)))


class Shear(eqx.Module):
    """The change of state from [x; z] to [x; z + down x], whose inverse adds ``up`` times x.

    It changes only the first n of the controller's states. For an observer ``down`` is -1, so
    those become the error of its estimate. The loop is then block triangular, and keeps far more
    digits under high gains. With None for both shares, nothing changes.
    """

    down: Any
    up: Any
    n: int = eqx.field(static=True)

    @staticmethod
    def to_errors(share: Array | None, n: int) -> "Shear":
        """The shear that takes this share of x, 0 or 1, from the controller's states."""
        return Shear(None if share is None else -share, share, n)

    @property
    def inverse(self) -> "Shear":
        """The shear that undoes this one."""
        return Shear(self.up, self.down, self.n)

    def states(self, M: Lanes) -> Lanes:
        """The columns of M, which are states, in the new coordinates."""
        if self.down is None:
            return M
        return M + self.down * _placed(M[: self.n], self.n, 0, *M.shape[:2])

    def joined(self, of_x: Lanes, of_z: Lanes) -> Lanes:
        """`states` of the matrix that has these rows for x and for z."""
        if self.down is not None:
            of_z += self.down * _placed(of_x, 0, 0, *of_z.shape[:2])
        return jnp.concatenate([of_x, of_z])

    def maps(self, M: Lanes) -> Lanes:
        """The rows of M, which are linear functions of the state, in the new coordinates."""
        if self.up is None:
            return M
        return M + self.up * _placed(M[:, self.n : 2 * self.n], 0, 0, *M.shape[:2])

    def covariance(self, M: Lanes) -> Lanes:
        """A symmetric covariance in the new coordinates."""
        return self.states(transpose(self.states(M)))

    def weight(self, M: Lanes) -> Lanes:
        """A symmetric weight in the new coordinates."""
        return self.maps(transpose(self.maps(M)))


def _signals(p: LoopParts, times: Times = product) -> tuple[Lanes, Lanes]:
    """u and y as maps of [x; z]."""
    n, size = len(p.A), len(p.A) + len(p.A_K)
    u, sensed = _placed(p.C_K, 0, n, len(p.C_K), size), _placed(p.C, 0, 0, len(p.C), size)
    if p.G is not None:
        u += times(p.G, sensed + times(p.D, u))
    return u, sensed + times(p.D, u)


def estimate_share(p: LoopParts) -> PerLane | None:
    """1 if the controller's first n states look like an estimate of x, and otherwise 0.

    An estimate moves as x does wherever it is equal to x. With fewer than n states, this is None.
    """
    n = len(p.A)
    if len(p.A_K) < n:
        return None
    u, y = (M[:, :n] + M[:, n : 2 * n] for M in _signals(p))
    terms = p.A, product(p.B, u), -p.A_K[:n, :n], -product(p.B_K[:n], y)
    drift, sizes = (functools.reduce(jnp.add, parts) for parts in (terms, map(jnp.abs, terms)))
    cancel = abs(drift) <= OBSERVER_LIKE * sizes
    return cancel.all((0, 1)).astype(p.A.dtype)


def joint_weight(Q: Lanes, N: Lanes, R: Lanes) -> Lanes:
    """``[Q N; N' R]``. A plant's noises ``[W WV; WV' V]`` have the same form."""
    return jnp.concatenate([jnp.concatenate(row, 1) for row in ((Q, N), (transpose(N), R))])


class Wiring(NamedTuple):
    """The closed loop before any weight is applied.

    Attributes:
        A: The increment of the loop's state.
        weighed: [x; u] as a map of that state.
        noises: The map by which [w; v] enters that state.
    """

    A: Lanes
    weighed: Lanes
    noises: Lanes


def wiring(p: LoopParts, shear: Shear, times: Times = product) -> Wiring:
    """Close the loop, in the shear's coordinates. ``times`` multiplies matrices.

    This only adds and multiplies. So for absolute values it gives the sizes of each entry's terms.
    """
    n, size = len(p.A), len(p.A) + len(p.A_K)
    identity = jnp.broadcast_to(eye(size, p.A.dtype)[..., None], (size, size, p.A.shape[2]))
    x, z = identity[:n], identity[n:]
    if shear.up is not None:
        # The controller's own state, as a map of the sheared one, has ``up`` times x added back.
        z += shear.up * np.pad(np.eye(n, dtype=z.dtype), (0, size - n))[: size - n, :, None]
    u, y = map(shear.maps, _signals(p, times))

    weighed = jnp.concatenate([x, u])
    x_moves = times(jnp.concatenate([p.A, p.B], 1), weighed)
    z_moves = times(jnp.concatenate([p.A_K, p.B_K], 1), jnp.concatenate([z, y]))
    A = shear.joined(x_moves, z_moves)
    if p.shift is not None:
        A = p.factor * A + p.shift * identity

    # The sensor noise v enters with y, and through G with u as well.
    v_on_x, v_on_z = jnp.zeros_like(p.WV), p.B_K
    if p.G is not None:
        v_on_x, v_on_z = times(p.B, p.G), p.B_K + times(p.B_K, p.D, p.G)
    of_w = shear.joined(identity[:n, :n], identity[n:, :n])
    return Wiring(A, weighed, jnp.concatenate([of_w, shear.joined(v_on_x, v_on_z)], 1))


def weighted(p: LoopParts, wired: Wiring, times: Times = product) -> LoopMatrices:
    """The loop's matrices. Only the symmetric parts of Q and W count."""
    Q = times(transpose(wired.weighed), joint_weight(p.Q, p.N, p.R), wired.weighed)
    W = times(wired.noises, joint_weight(p.W, p.WV, p.V), transpose(wired.noises))
    passed = jnp.zeros_like(p.R[0, 0])
    if p.G is not None:
        passed = total(times(p.R, p.G) * times(p.G, p.V), 0, 1)
    return LoopMatrices(wired.A, Q, W, passed)


def loop_matrices(p: LoopParts, shear: Shear, times: Times = product) -> LoopMatrices:
    """The loop's A, Q and W in the shear's coordinates: `wiring`, and then `weighted`."""
    return weighted(p, wiring(p, shear, times), times)


def has_valid_values(p: LoopParts) -> Bool[Array, " lanes"]:
    """`plant.is_valid` in each lane, with the same rules for the controller's entries."""
    others = p.A, p.B, p.C, p.D, p.A_K, p.B_K, p.C_K, p.G
    valid = functools.reduce(
        jnp.logical_and, (jnp.isfinite(M).all((0, 1)) for M in jax.tree.leaves(others))
    )
    joint = joint_weight(p.Q, p.N, p.R), joint_weight(p.W, p.WV, p.V)
    return valid & are_definite(p.R, p.V, strict=True) & are_definite(*joint, strict=False)
