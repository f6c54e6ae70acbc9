"""Stable poles, held as real second-order sections ``s^2 + a s + b``.

A section is a complex pair or two real poles, and it is stable exactly when a and b are positive.
So a list of poles has one real shape, whatever mix of kinds it holds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

Sections = Float[Array, "sections 2"]


def sections_from_poles(poles: Complex[Array, " poles"]) -> Sections:
    """Sections for poles whose conjugates are adjacent.

    An odd number of poles gains one real pole, at the geometric mean of their magnitudes.
    """
    if len(poles) % 2:
        poles = jnp.append(poles, -jnp.exp(jnp.log(abs(poles)).mean()))
    # The complex poles go first and keep their order, so that no real pole splits the pairs.
    _, poles = jax.lax.sort_key_val(poles.imag == 0, poles)
    first, second = poles.reshape(-1, 2).T
    return jnp.stack([-(first + second).real, (first * second).real], axis=1)


def mirrored_sections(poles: Complex[Array, " poles"]) -> Sections:
    """Sections for any poles, with those that are not stable mirrored into the left half-plane."""
    # A pole on the axis moves just left of it, since a section needs a > 0.
    floor = jnp.finfo(poles.dtype).eps * abs(poles).max()
    return sections_from_poles(-jnp.maximum(abs(poles.real), floor) + 1j * poles.imag)


def section_poles(sections: Sections) -> Complex[Array, " poles"]:
    """The two poles of each section."""
    a, b = sections.T
    # The larger root does not cancel. If it is real, the other comes from their product b.
    larger = -a / 2 - jnp.sqrt(a * a / 4 - b + 0j)
    return jnp.stack([larger, jnp.where(larger.imag == 0, b / larger, larger.conj())], 1).ravel()


def frequency_range(sections: Sections) -> tuple[Array, Array]:
    """A lower and an upper bound on the magnitudes of the poles, each within a factor of two."""
    a, b = sections.T
    return jnp.minimum(b / a, jnp.sqrt(b)).min(), jnp.maximum(a, jnp.sqrt(b)).max()


def spread_sections(sections: Sections) -> Sections:
    """Sections of eight real poles that cover the range of the given ones.

    They are evenly spaced in log frequency, from half the range's lower end to twice its upper.
    """
    low, high = frequency_range(sections)
    steps = np.linspace(0, 1, 8, dtype=sections.dtype)
    first, second = (low / 2 * (4 * high / low) ** steps).reshape(-1, 2).T
    return jnp.stack([first + second, first * second], axis=1)
