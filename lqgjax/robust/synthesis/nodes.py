"""Frequencies at which to impose a bound: dense where the loop can change quickly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...transfer.quadrature import Nodes
from ...transfer.sections import Sections, section_poles

# The phase is tabulated at these distances from each pole's frequency, in units of its decay rate,
# and is interpolated between them.
_OFFSETS = (-40.0, -6.0, -2.0, -0.6, 0.02, 0.6, 2.0, 6.0, 40.0)


def phase_nodes(sections: Sections, count: int) -> Nodes:
    """Zero, then frequencies at nearly equal steps of the poles' phase.

    A function with these poles is a trigonometric polynomial in that phase, so a resonance gets its
    share of nodes however sharp it is. A multiple of log w is added, to cover the gaps and tails.
    """
    poles = section_poles(sections)[:, None]
    marks = abs(abs(poles.imag) + poles.real * jnp.array(_OFFSETS, sections.dtype))
    # The floor keeps every mark above zero, so that it has a logarithm.
    marks = jnp.sort(jnp.maximum(marks, 0.02 * abs(poles)).ravel())
    a, b = sections.T[..., None]
    # Up to a constant, the phase of s^2 + a s + b at s = jw is arctan((w - b / w) / a).
    phase = jnp.arctan((marks - b / marks) / a).sum(0) + jnp.log(marks) / 2
    steps = jnp.linspace(phase[0], phase[-1], count - 1)
    return jnp.append(0, jnp.exp(jnp.interp(steps, phase, jnp.log(marks))))


def local_peaks(w: Nodes, gains: Float[Array, "maps nodes"], count: int) -> tuple[Nodes, Array]:
    """The frequencies and the heights of the highest local maxima, from the highest.

    Each is placed between the nodes by the parabola through three of them.
    """
    padded = jnp.pad(gains, ((0, 0), (1, 1)), mode="reflect")
    below, above = padded[:, :-2], padded[:, 2:]
    is_peak, bend = (gains >= below) & (gains >= above), 2 * gains - below - above
    shift = jnp.where(is_peak & (bend > 0), (above - below) / (2 * bend), 0)
    heights = gains + shift * (above - below) / 4
    gaps = jnp.diff(w, prepend=w[0], append=w[-1])
    places = w + shift * jnp.where(shift > 0, gaps[1:], gaps[:-1])
    # If there are too few maxima, the highest other nodes follow. Their keys are all negative.
    _, best = jax.lax.top_k(jnp.where(is_peak, heights, -1 / (1 + heights)).ravel(), count)
    return places.ravel()[best], heights.ravel()[best]
