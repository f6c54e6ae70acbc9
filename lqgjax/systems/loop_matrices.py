"""A loop's state matrix, cost weight and noise intensity, on lanes and in working precision.

With G for the controller's D once the algebraic loop through the plant's D is closed, the loop is

    u = C_K z + G (C x + D C_K z + v)        dx/dt = A x + B u + w
    y = C x + D u + v                        dz/dt = A_K z + B_K y

In discrete time the left sides are the changes in one step. `loop_matrices` collects these into
one state, and the weights on [x; u] and the noises [w; v] into one matrix each.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.lanes import Lanes, PerLane, identity_like, product, symmetric, transpose
from ..linalg.small import dot
from ..linalg.summation import total
from .controller import Controller, closing_inverse
from .plant import Plant
from .time_domain import time_domain

# A controller's first states are taken for an estimate of the plant's if the terms by which x
# drives their error cancel to this share. A wrong guess costs only digits, and that is noticed.
OBSERVER_LIKE = 1e-2


class Parts(NamedTuple):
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


def parts_of(plant: Plant, k: Controller, discount: Array | None = None) -> Parts:
    """The parts of a checked plant and controller."""
    domain, p = time_domain(plant), plant
    return Parts(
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
        """The change back."""
        return Shear(self.up, self.down, self.n)

    def states(self, M: Lanes) -> Lanes:
        """The columns of M, which are states, in the new coordinates."""
        if self.down is None:
            return M
        return M + self.down * _placed(M[: self.n], self.n, 0, *M.shape[:2])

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


def _signals(p: Parts) -> tuple[Lanes, Lanes]:
    """u and y as maps of [x; z]."""
    n, size = len(p.A), len(p.A) + len(p.A_K)
    u, sensed = _placed(p.C_K, 0, n, len(p.C_K), size), _placed(p.C, 0, 0, len(p.C), size)
    if p.G is not None:
        u += product(p.G, sensed + product(p.D, u))
    return u, sensed + product(p.D, u)


def estimate_share(p: Parts) -> PerLane | None:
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


def _quadratic(of_state: Lanes, cross: Lanes, of_signal: Lanes, signal: Lanes) -> Lanes:
    """``of_state + cross signal + signal' cross' + signal' of_signal signal``, by one product."""
    half = cross + product(transpose(signal), of_signal) / 2
    left, right = (half, transpose(signal)), (signal, transpose(half))
    return of_state + product(jnp.concatenate(left, 1), jnp.concatenate(right))


def loop_matrices(p: Parts, shear: Shear) -> LoopMatrices:
    """Close the loop, in the shear's coordinates.

    This only adds and multiplies. So for absolute values it gives the sizes of each entry's terms.
    """
    n, m, r, size = len(p.A), len(p.C_K), len(p.C), len(p.A) + len(p.A_K)
    signals = shear.maps(jnp.concatenate(_signals(p)))
    driven = shear.states(_placed(p.B, 0, 0, size, m + r) + _placed(p.B_K, n, m, size, m + r))
    own = _placed(p.A, 0, 0, size, size) + _placed(p.A_K, n, n, size, size)
    A = shear.states(shear.maps(own)) + product(driven, signals)
    if p.shift is not None:
        A = p.factor * A + p.shift * identity_like(A)

    # The sensor noise v enters with y, and through G with u as well.
    of_v, passed = driven[:, m:], jnp.zeros_like(p.R[0, 0])
    if p.G is not None:
        of_v += product(driven[:, :m] + product(of_v, p.D), p.G)
        passed = total(product(p.R, p.G) * product(p.G, p.V), 0, 1)

    Q, W = (_placed(symmetric(M), 0, 0, size, size) for M in (p.Q, p.W))
    N, WV = _placed(p.N, 0, 0, size, m), _placed(p.WV, 0, 0, size, r)
    Q = _quadratic(Q, N, p.R, signals[:m])
    W = _quadratic(shear.covariance(W), shear.states(WV), p.V, transpose(of_v))
    return LoopMatrices(A, Q, W, passed)
