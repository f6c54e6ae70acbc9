"""A linear system in state-space form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base import checks
from ..base.periods import Period, Timed, check_period, is_discrete, with_batch
from ..base.powers import HALF
from ..base.trees import nan_unless, with_fields
from ..linalg.arithmetic.dense import eigenvalues
from ..linalg.arithmetic.extended import Wide, power_of_two, rounded_sum, wide_dot, wide_inner
from ..linalg.arithmetic.lanes import Lanes
from ..linalg.arithmetic.small import safe_sqrt
from ..linalg.eigen.coordinates import state_scales
from ..linalg.eigen.eigenvalue_derivative import moving_eigenvalues
from ..linalg.eigen.resolvent import after, before, response, with_resolvent
from ..linalg.eigen.triangular import triangularized
from ..linalg.lyapunov.wide_gramian import settled, wide_gramian
from ..run import batched, compiled
from .time_domain import time_domain

# One power of two for each state.
Scales = Float[Array, "states 1"]

# The number of frequencies, from the slowest pole to the fastest, that `_strengths` samples.
_SAMPLES = 6
# The samples lie this little way to the right of the axis, clear of any resonance.
_DIRECTION = 0.1 + 1j
# A squared H2 norm below eps to this power, times the sizes of its terms, is as good as zero. The
# terms are summed with twice the digits, so the power can be above 1.
_CANCELLED_NORM = 1.4


def system_matrices(A: Any, B: Any, C: Any, dtype: np.dtype, suffix: str = "") -> tuple:
    """Checked A, B and C. Messages add the suffix to their names."""
    A = checks.square("A" + suffix, A, dtype)
    why = f" to match A{suffix}"
    B = checks.matrix("B" + suffix, B, dtype, A.shape[-1], None, why)
    return A, B, checks.matrix("C" + suffix, C, dtype, None, A.shape[-1], why)


def feedthrough(
    D: Any, dtype: np.dtype, outputs: int, inputs: int, suffix: str = ""
) -> checks.Matrix:
    """A checked D. None or a bare 0 is the zero matrix."""
    if D is None or (isinstance(D, int | float) and D == 0):
        return np.zeros((outputs, inputs), dtype)
    return checks.matrix(
        "D" + suffix, D, dtype, outputs, inputs, " to match the outputs and inputs"
    )


class StateSpace(Timed):
    """The transfer matrix ``G(s) = C (sI - A)^-1 B + D``, or with a sample time dt, G(z)."""

    A: Float[Array, "n n"]
    B: Float[Array, "n inputs"]
    C: Float[Array, "outputs n"]
    D: Float[Array, "outputs inputs"]

    def __new__(cls, *_: Any, dt: Any = None, **__: Any) -> "StateSpace":
        return super().__new__(DiscreteStateSpace if cls is StateSpace and is_discrete(dt) else cls)

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, *, dt: Any = None) -> None:
        arguments = A, B, C, D
        dtype = checks.working_dtype(*arguments)
        A, B, C = system_matrices(A, B, C, dtype)
        D = feedthrough(D, dtype, C.shape[-2], B.shape[-1])
        period, (self.A, self.B, self.C, self.D) = with_batch(
            check_period(dt, dtype), arguments, A=A, B=B, C=C, D=D
        )
        if isinstance(self, DiscreteStateSpace) and period is not None:
            self.period = period
        elif period is not None:
            checks.refuse_subclass(self, "a dt")

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.A.shape[:-2]

    @batched()
    def __call__(self, s: Any) -> Complex[Array, "*points outputs inputs"]:
        """G(s) at one complex point or an array of them."""
        return evaluate(self, jnp.asarray(s))

    @batched()
    @compiled()
    def poles(self) -> Complex[Array, " n"]:
        """The eigenvalues of A. Each has a first derivative, which is NaN if it is repeated."""
        return time_domain(self).own_poles(moving_eigenvalues(evened(with_increment(self)).A))

    @batched()
    @compiled()
    def h2_norm(self) -> Float[Array, ""]:
        """The H2 norm, which is infinite unless A is stable and, in continuous time, D is zero.

        It is NaN if the coordinates are too ill-conditioned for the precision to give it.
        """
        G, domain = evened(with_increment(self)), time_domain(self)
        # With B and C near 1, their squares stay within range.
        b, c = (power_of_two(abs(jax.lax.stop_gradient(M)).max(initial=0)) for M in (G.B, G.C))
        A, B, C = G.A, G.B / b, G.C / c
        Sigma = wide_gramian(Wide(A), wide_dot(B, B.T), C.T @ C, domain.discrete)
        squared = wide_inner(wide_dot(C, Sigma.X), C)
        if domain.discrete:
            squared += ((G.D / b / c) ** 2).sum()
        # Where the terms cancel, as in the difference of two equal systems, 0 is an answer.
        noise = jnp.finfo(A.dtype).eps ** _CANCELLED_NORM * abs(C.T @ C * Sigma.X.high).sum()
        trusted = (settled(squared, Sigma) < jnp.inf) | (abs(squared) + Sigma.doubt <= noise)
        has_feedthrough = (G.D != 0).any() & (not domain.discrete)
        infinite = has_feedthrough | (jnp.isnan(squared) & domain.is_unstable(A))
        return jnp.where(infinite, jnp.inf, nan_unless(trusted, b * c * safe_sqrt(squared)))

    @batched()
    def markov_parameters(self, count: int | None = None) -> Float[Array, "count outputs inputs"]:
        """``C A^i B`` for i below ``count``, which defaults to the order."""
        return _markov(self, len(self.A) if count is None else checks.count("count", count, 1))


class DiscreteStateSpace(StateSpace):
    """What `StateSpace` makes when it is given a dt."""

    period: Period


def from_increments(like: Any, A: Array, B: Array, C: Array, D: Array | None = None) -> StateSpace:
    """The system with the increment A, in the time domain of ``like``."""
    return StateSpace(time_domain(like).whole(A), B, C, D, dt=like.period)


def with_increment(G: StateSpace) -> StateSpace:
    """G with its increment in the place of A.

    A discrete G is also `triangularized`, and the result has no dt. A continuous G is unchanged.
    """
    if G.dt is None:
        return G
    A = rounded_sum(G.A, -jnp.eye(len(G.A), dtype=G.A.dtype))
    return StateSpace(*triangularized(A, Wide(G.B), Wide(G.C)), G.D)


def in_s_plane(G: StateSpace) -> StateSpace:
    """The continuous system with the same gains on the boundary of stability."""
    H = G if G.dt is None else evened(with_increment(G))
    return StateSpace(*time_domain(G).in_s_plane(H.A, H.B, H.C, H.D))


def _strengths(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """How strongly the inputs excite each state, and how strongly the outputs see each state.

    Each is the largest response over the range of the poles, times sqrt(w). That is about the H2
    norm of the response in a band around w, and it exists even if A is not stable.
    """
    rates = abs(eigenvalues(A))
    fastest = jnp.where(rates.max() > 0, rates.max(), 1)
    slowest = jnp.where(rates > jnp.finfo(rates.dtype).eps * fastest, rates, fastest).min()
    w = jnp.geomspace(slowest, fastest, _SAMPLES)

    def responses(X: Lanes) -> tuple[Array, Array]:
        return abs(after(X, B)).max(1, initial=0), abs(before(C, X)).max(0, initial=0)

    excited, seen = with_resolvent(responses, A, _DIRECTION * w)
    return (excited * jnp.sqrt(w)).max(1), (seen * jnp.sqrt(w)).max(1)


@compiled()
def even_scales(G: StateSpace) -> Scales:
    """Units d such that each state x / d is excited as strongly as it is seen. G may be unstable.

    Balancing A only bounds its entries, and can leave one link of a chain a million times too weak.
    These units follow from the responses, so they do not depend on the given ones. A state that is
    only excited or only seen is made faint. There is no derivative.
    """
    A, B, C = jax.lax.stop_gradient((time_domain(G).increment(G.A), G.B, G.C))
    if not len(A):
        return jnp.ones((0, 1), A.dtype)
    d = state_scales(A)
    excited, seen = map(jnp.sqrt, _strengths(A / d * d.T, B / d, C * d.T))
    # Dividing a state by d divides its excitation by d, and multiplies how it is seen by d. Both
    # strengths are now square roots, so their ratio is the d that makes them equal.
    faint = jnp.finfo(A.dtype).eps ** HALF * (excited * seen).max()
    ratio = jnp.select(
        [seen == 0, excited == 0], [excited**2 / faint, faint / seen**2], excited / seen
    )
    d *= power_of_two(jnp.where(ratio < jnp.inf, ratio, 1))[:, None]
    # Where a response cancels to round-off, that state's entries of A have become huge.
    return d * state_scales(A / d * d.T)


def rescaled(G: StateSpace, d: Scales) -> StateSpace:
    """A system with G's transfer matrix, whose states are x / d."""
    return with_fields(G, A=G.A / d * d.T, B=G.B / d, C=G.C * d.T)


def evened(G: StateSpace) -> StateSpace:
    """G in its `even_scales`."""
    return rescaled(G, even_scales(G))


def as_points(s: Array, dtype: Any) -> Complex[Array, " points"]:
    """An array of points as a flat one, in the complex type that goes with a real dtype."""
    return s.ravel().astype(jnp.result_type(dtype, jnp.complex64))


@compiled()
def evaluate(G: Any, s: Array) -> Array:
    """The transfer matrix of a system or a controller at these points."""
    values = response(G.A, G.B, G.C, as_points(s, G.A.dtype), thorough=True)
    return jnp.moveaxis(values, -1, 0).reshape(*s.shape, *G.D.shape) + G.D


@compiled("count")
def _markov(G: StateSpace, count: int) -> Array:
    return jax.lax.scan(lambda B, _: (G.A @ B, G.C @ B), G.B, length=count)[1]
