"""Exact quadrature for H2 inner products, and projection onto a basis with it.

For M stable poles, let theta(w) be the phase of their polynomial at jw. Take the M / 2 positive
frequencies where theta is an odd multiple of pi / 2, with the weights 1 / theta'(w). Then
``sum(weights * Re(conj(f) * g))`` is the H2 inner product of any strictly proper f and g with
those poles.

With the basis's poles and the loop's poles twice, the Youla cost is such a sum. A pole of damping
ratio zeta costs about eps / zeta in relative accuracy.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base.numerics import numerics
from ..linalg.arithmetic.lanes import Lanes, product
from ..linalg.arithmetic.small import Matrix
from ..linalg.arithmetic.summation import total
from ..linalg.eigen.resolvent import with_resolvent
from ..linalg.eigen.spectrum import spectrum
from .basis import Basis
from .sections import Sections, frequency_range

Nodes = Float[Array, " nodes"]
Coefficients = Float[Array, "terms rows columns"]

# The search for the nodes ends after this many steps. Bisection alone would narrow any bracket to
# float64's precision in about 64.
_MOST_STEPS = 150


def _angle(y: Array, x: Array) -> Array:
    """``arctan2`` for y > 0. XLA's own is not vectorized, and takes twenty times as long.

    The angle is the nearest multiple of pi / 4, plus a rest of at most pi / 8. The series of the
    arctangent gives that rest from the tangent of its half.
    """
    near = math.tan(math.pi / 8)
    # (c, s) points along the nearest multiple of pi / 4, with entries of -1, 0 or 1.
    c = (x > near * y).astype(x.dtype) - (x < -near * y)
    s = (y > near * abs(x)).astype(x.dtype)
    # The tangent of the rest, and then that of half of it.
    t = (y * c - x * s) / (x * c + y * s)
    half = t / (1 + jnp.sqrt(1 + t * t))
    # Each term is at most tan(pi / 16)^2 times the last, so this many reach eps.
    terms = range(math.ceil(math.log(jnp.finfo(x.dtype).eps, math.tan(math.pi / 16) ** 2)))
    series = jnp.polyval(np.array([2 / (2 * k + 1) for k in terms[::-1]], x.dtype), -half * half)
    return (2 - c * (2 - s)) * (math.pi / 4) + half * series


def _phase(sections: Sections, w: Nodes, counts: Any = 1) -> tuple[Nodes, Nodes]:
    """The phase theta of the sections' product at jw, and its slope in w.

    Each section is taken ``counts`` times.
    """
    a, b = sections.T[..., None]
    # A section at jw, divided by w, is (b / w - w) + j a.
    real = b / w - w
    slope = a * (b / w + w) / (w * (real * real + a * a))
    theta, slope = total(jnp.stack([counts * _angle(a, real), counts * slope]), 1)
    return theta, slope


def quadrature(sections: Sections, twice: int = 0) -> tuple[Nodes, Nodes]:
    """The frequencies and weights for these poles, which must have no derivative.

    The first ``twice`` sections count twice.
    """
    counts = 1 + (np.arange(len(sections)) < twice)
    count, eps = int(counts.sum()), jnp.finfo(sections.dtype).eps
    target = ((np.arange(count) + 0.5) * np.pi).astype(sections.dtype)
    smallest, largest = frequency_range(sections)

    def improve(state: tuple[Array, int]) -> tuple[Array, int]:
        """One step of Newton's method in log w, or of bisection if that leaves the bracket or lags.

        The table's rows are the nodes, the two ends of their brackets, the phase's slope there, and
        the longest Newton step worth taking, which is 0 once a node is found.
        """
        (w, low, high, _, longest), steps = state
        theta, slope = _phase(sections, w, counts[:, None].astype(w.dtype))
        error = theta - target
        low, high = jnp.where(error < 0, w, low), jnp.where(error < 0, high, w)
        step = error / (w * slope)
        # This is w exp(-step) to second order, without an exponential.
        newton = w * (2 - step) / (2 + step)
        useful = (newton > low) & (newton < high) & (abs(step) < longest)
        # A node is found when its phase or its place is right to a few roundings.
        converged = (abs(error) <= 4 * eps * target) | (abs(step) <= 2 * eps)
        active = (longest > 0) & ~converged & (high > low * (1 + 4 * eps))
        new = jnp.where(active, jnp.where(useful, newton, jnp.sqrt(low) * jnp.sqrt(high)), w)
        # The ratio is about half of this step in log w. So a Newton step must be under half of the
        # Newton step before it, or under twice the bisection before it.
        longest = jnp.where(useful, 1, 4) * abs(new - w) / (new + w)
        return jnp.stack([new, low, high, slope, longest]), steps + 1

    def is_running(state: tuple) -> Array:
        table, steps = state
        return (table[-1] > 0).any() & (steps < _MOST_STEPS)  # The last row is the longest step.

    ones = np.ones_like(target)
    squares = jnp.concatenate([sections[:, 1], sections[:twice, 1]])
    # Sections that are far apart each have a node at sqrt(b). If all poles are equal, the nodes are
    # at sqrt(b) times this tangent. The guess is the geometric mean of the two.
    guess = jnp.sqrt(jnp.sort(squares) * np.tan(target / (2 * count)))
    # Equal poles put the outer nodes a factor of about 4 count / pi beyond them.
    low, high = smallest * (ones / (4 * count)), largest * (ones * 4 * count)
    # The first step may be up to 2 long, where the formula for `newton` stops being positive.
    start = jnp.stack([jnp.clip(guess, low, high), low, high, ones, 2 * ones])
    (w, _, _, slope, _), _ = jax.lax.while_loop(is_running, improve, (start, 0))
    return w, 1 / slope


@jax.custom_jvp
@numerics
def loop_quadrature(sections: Sections, A: Matrix, own: Sections) -> tuple[Nodes, Nodes]:
    """The frequencies and weights for these sections and, twice over, the poles of a stable A.

    ``own`` has the sections of A's poles. The rule stays exact as A moves, so sums over it have
    exact derivatives in A of every order.
    """
    return quadrature(jnp.concatenate([own, sections]), twice=len(own))


@loop_quadrature.defjvp
@numerics
def _loop_quadrature_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Each node keeps its phase as the poles move, and its weight stays 1 / theta'.

    So ``dw = -d_theta / theta'``. With ``X = (jw - A)^-1``, the phase of det(jw - A) changes by
    ``-Im tr(X dA)`` and has the slope ``Re tr(X)``. Both count twice, as A's poles do.
    """
    # Eigenvalues have no derivative where they repeat, but the phase of det(jw - A) always has.
    (sections, A, sections_of_A), (d_sections, dA, _) = primals, tangents
    w, weights = loop_quadrature(sections, A, sections_of_A)

    def traces(X: Lanes) -> tuple[Array, Array, Array]:
        """tr(X dA), tr(X^2 dA) and tr(X^2) at each node."""
        square = product(X, X)
        return (
            jnp.einsum("ijw,ji->w", X, dA),
            jnp.einsum("ijw,ji->w", square, dA),
            jnp.trace(square),
        )

    def slope(sections: Sections, w: Nodes) -> Nodes:
        """The slope of the phase of all poles but A's own.

        For an odd order, `sections_from_poles` has added a real pole, which is held still.
        """
        extra = jnp.exp(jnp.log(abs(spectrum(A))).mean())
        return _phase(sections, w)[1] + len(A) % 2 * 2 * extra / (w * w + extra * extra)

    X_dA, square_dA, square = with_resolvent(traces, A, 1j * w)
    d_theta = jax.jvp(lambda sections: _phase(sections, w)[0], (sections,), (d_sections,))[1]
    dw = -weights * (d_theta - 2 * X_dA.imag)
    d_slope = jax.jvp(slope, (sections, w), (d_sections, dw))[1]
    d_slope += 2 * (square_dA.real + square.imag * dw)
    return (w, weights), (dw, -d_slope * weights**2)


class Grid(eqx.Module):
    """A basis, sampled at the nodes of a rule.

    Samples of a transfer matrix are complex, with one lane for each node.

    Attributes:
        frequencies: The nodes, in the s-plane.
        weights: Their weights.
        values: The basis functions there: all the real parts, then all the imaginary parts.
    """

    frequencies: Nodes
    weights: Nodes
    values: Float[Array, "terms 2*nodes"]

    @property
    def functions(self) -> Complex[Array, "terms nodes"]:
        """The basis functions at the nodes."""
        return jax.lax.complex(*jnp.split(self.values, 2, axis=1))

    def sample(self, coefficients: Coefficients) -> Lanes:
        """An expansion's values at the nodes."""
        parts = jnp.einsum("kij,kw->ijw", coefficients, self.values)
        return jax.lax.complex(*jnp.split(parts, 2, axis=-1))

    def project(self, samples: Lanes) -> Coefficients:
        """The coefficients of the part of a function that is stable and in the basis's span."""
        parts = jnp.concatenate([samples.real * self.weights, samples.imag * self.weights], -1)
        return jnp.moveaxis(parts @ self.values.T, -1, 0)

    def multiplier(
        self, left: Lanes | None, right: Lanes | None
    ) -> Callable[[Array], Coefficients]:
        """The map from the coefficients of Q to those of the stable part of ``left Q right``."""
        before, after = (() if M is None else (M,) for M in (left, right))
        return lambda c: self.project(product(*before, self.sample(c), *after))

    def integrate(self, samples: Lanes) -> Matrix:
        """The integral over all frequencies, divided by 2 pi."""
        return (samples.real * self.weights).sum(-1)


def make_grid(basis: Basis, rule: tuple[Nodes, Nodes]) -> Grid:
    """The `Grid` of a basis on a rule, which is a pair of frequencies and weights."""
    w, values = rule[0], basis.on_boundary(rule[0])
    return Grid(w, rule[1] * basis.measure(w), jnp.concatenate([values.real, values.imag], axis=1))
