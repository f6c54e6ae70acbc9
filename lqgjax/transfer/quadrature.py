"""Exact quadrature for H2 inner products, and projection onto a basis with it.

For M stable poles, let theta(w) be the phase of their polynomial at jw. Take the M / 2 positive
frequencies where theta is an odd multiple of pi / 2, with the weights 1 / theta'(w). Then
``sum(weights * Re(conj(f) * g))`` is the H2 inner product of any strictly proper f and g with
those poles.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.compile import numerics
from ..linalg.lanes import Lanes, product
from ..linalg.resolvent import with_resolvent
from ..linalg.small import Matrix
from ..systems.statespace import spectrum
from .basis import Basis
from .sections import Sections, frequency_range, sections_from_matrix

Nodes = Float[Array, " nodes"]

_MOST_STEPS = 150


def _phase(sections: Sections, w: Nodes) -> tuple[Nodes, Nodes]:
    """theta and its slope."""
    a, b = sections.T[..., None]
    real = b / w - w
    slope = a * (b / w + w) / (w * (real * real + a * a))
    return jnp.arctan2(a, real).sum(0), slope.sum(0)


@jax.custom_jvp
@numerics
def quadrature(sections: Sections) -> tuple[Nodes, Nodes]:
    """The frequencies and weights for these poles."""
    count, eps = len(sections), jnp.finfo(sections.dtype).eps
    target = (jnp.arange(count, dtype=sections.dtype) + 0.5) * jnp.pi
    smallest, largest = frequency_range(sections)

    def improve(state: tuple) -> tuple:
        """Newton's method in log w, or bisection where that leaves the bracket or lags."""
        w, low, high, previous, _, active, steps = state
        theta, slope = _phase(sections, w)
        error = theta - target
        low, high = jnp.where(error < 0, w, low), jnp.where(error < 0, high, w)
        step = error / (w * slope)
        newton = w * (2 - step) / (2 + step)
        useful = (newton > low) & (newton < high) & (abs(step) < previous / 2)
        active &= (
            (abs(error) > 4 * eps * target) & (abs(step) > 2 * eps) & (high > low * (1 + 4 * eps))
        )
        new = jnp.where(useful, newton, jnp.sqrt(low) * jnp.sqrt(high))
        moved = 2 * abs(new - w) / (new + w)
        return (
            jnp.where(active, new, w),
            low,
            high,
            jnp.where(useful, moved, 4 * moved),
            slope,
            active,
            steps + 1,
        )

    ones = jnp.ones_like(target)
    guess = jnp.sort(jnp.sqrt(sections[:, 1])) * jnp.sqrt(jnp.tan(target / (2 * count)))
    low, high = smallest / (4 * count), largest * (4 * count)
    start = jnp.clip(guess, low, high), low * ones, high * ones, 4 * ones, ones, ones > 0, 0
    w, _, _, _, slope, _, _ = jax.lax.while_loop(
        lambda state: state[5].any() & (state[6] < _MOST_STEPS), improve, start
    )
    return w, 1 / slope


@quadrature.defjvp
@numerics
def _quadrature_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Each node keeps its phase as the poles move.
    w, weights = quadrature(*primals)
    dw = -weights * jax.jvp(lambda sections: _phase(sections, w)[0], primals, tangents)[1]
    d_slope = jax.jvp(lambda *at: _phase(*at)[1], (*primals, w), (*tangents, dw))[1]
    return (w, weights), (dw, -d_slope * weights**2)


@jax.custom_jvp
@numerics
def loop_quadrature(sections: Sections, A: Matrix) -> tuple[Nodes, Nodes]:
    """The rule for these poles and, twice over, those of a stable A.

    It stays exact as A moves, so sums over it have exact derivatives in A of every order.
    """
    own = sections_from_matrix(A)
    return quadrature(jnp.concatenate([sections, own, own]))


@loop_quadrature.defjvp
@numerics
def _loop_quadrature_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Eigenvalues have no derivative where they repeat, but the phase of det(jw - A) always has.
    (sections, A), (d_sections, dA) = primals, tangents
    w, weights = loop_quadrature(sections, A)

    def traces(X: Lanes) -> tuple[Array, Array, Array]:
        square = product(X, X)
        return (
            jnp.einsum("ijw,ji->w", X, dA),
            jnp.einsum("ijw,ji->w", square, dA),
            jnp.trace(square),
        )

    def slope(sections: Sections, w: Nodes) -> Nodes:
        """Of all poles but A's. An odd order has one more, which is held still."""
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
        frequencies: The nodes, in radians per unit of time.
        weights: Their weights.
        values: The basis functions there: all the real parts, then all the imaginary parts.
    """

    frequencies: Nodes
    weights: Nodes
    values: Float[Array, "terms 2*nodes"]

    def sample(self, coefficients: Float[Array, "terms rows columns"]) -> Lanes:
        """An expansion's values at the nodes."""
        parts = jnp.einsum("kij,kw->ijw", coefficients, self.values)
        return jax.lax.complex(*jnp.split(parts, 2, axis=-1))

    def project(self, samples: Lanes) -> Float[Array, "terms rows columns"]:
        """The coefficients of the part of a function that is stable and in the basis's span."""
        parts = jnp.concatenate([samples.real * self.weights, samples.imag * self.weights], -1)
        return jnp.moveaxis(parts @ self.values.T, -1, 0)

    def integrate(self, samples: Lanes) -> Matrix:
        """The integral over all frequencies, divided by 2 pi."""
        return (samples.real * self.weights).sum(-1)


def make_grid(basis: Basis, rule: tuple[Nodes, Nodes]) -> Grid:
    """Sample a basis on a rule."""
    values = basis(1j * rule[0])
    return Grid(*rule, jnp.concatenate([values.real, values.imag], axis=1))
