"""The poles of the basis. They start at the loop's, and then follow the solution."""

import jax.numpy as jnp
from jaxtyping import Array

from ...base.trees import all_finite
from ...linalg.arithmetic.dense import eigh
from ...linalg.eigen.spectrum import spectrum
from ...linalg.lyapunov.smith import smith
from ...transfer.basis import PoleResidue
from ...transfer.sections import Sections, frequency_range, mirrored_sections, section_poles
from ..analysis.rounding import tolerance

# By default the basis has this many more terms than the loop has poles. It is also the least size
# to which the default is cut.
_SPARE_TERMS = 20
# The default basis is cut to about this many unknowns, since the time grows with their cube.
_MOST_UNKNOWNS = 2000
# The damping ratio of the sections that fill a range of frequencies.
_DAMPING = 0.7


def default_terms(poles: int, entries: int) -> int:
    """The default size of the basis, for a loop of so many poles and a Q of so many entries."""
    return min(poles + _SPARE_TERMS, max(_SPARE_TERMS, _MOST_UNKNOWNS // entries))


def _spread(low: Array, high: Array, count: int) -> Sections:
    """Well damped sections at equal ratios of frequency."""
    w = low * (high / low) ** ((jnp.arange(count, dtype=low.dtype) + 0.5) / count)
    return jnp.stack([2 * _DAMPING * w, w * w], axis=1)


def first_sections(own: Sections, count: int) -> Sections:
    """The ``count`` sections of the first basis: the loop's ``own``, and others over their range.

    Unless all the loop's fit with four to spare, they take at most half the places, and the least
    damped are chosen. The others reach from half the slowest pole to ten times the fastest.
    """
    from_loop = min(len(own), count // 2 if count < len(own) + 4 else count - 4)
    low, high = frequency_range(own)
    if from_loop < len(own):
        # For the section s^2 + a s + b, a^2 / b is four times the square of the damping ratio.
        own = own[jnp.argsort(own[:, 0] ** 2 / own[:, 1])[:from_loop]]
    return jnp.concatenate([own, _spread(low / 2, 10 * high, count - from_loop)])


def _damped(sections: Sections, own: Sections) -> Sections:
    """The sections, with no decay so slow that a loop which has them could not be verified.

    A solution of low order has fewer dominant poles than are asked for, and the rest are noise.
    """
    slowest = -section_poles(own).real.max()
    least = jnp.minimum(slowest / 10, 10 * tolerance(own) * frequency_range(sections)[1])
    # A complex pair decays at a / 2, and the slower of two real poles at b / a or faster.
    a = jnp.maximum(sections[:, 0], 2 * least)
    return jnp.stack([a, jnp.maximum(sections[:, 1], least * a / 2)], axis=1)


def adapted_sections(own: Sections, sections: Sections, coefficients: Array) -> Sections:
    """A better basis for a solution: its dominant poles twice, and others over a wider range.

    The dominant poles are those of its balanced truncation. A double pole spans the derivative in
    that pole, so the next solution can move it as a Gauss-Newton step would.
    """
    F, _ = PoleResidue(sections=sections).realization()
    c, count = coefficients[-len(F) :].reshape(len(F), -1), len(sections) // 3
    # The basis is orthonormal, so the other Gramian is the identity.
    gramian = smith(F.T[..., None], None, (c @ c.T)[..., None], margin=None).X[..., 0]
    directions = eigh(gramian)[1][:, -2 * count :]
    # The dominant poles fill a third of the sections, so with their repeats they fill two thirds.
    dominant = _damped(mirrored_sections(spectrum(directions.T @ F @ directions)), own)
    low, high = frequency_range(jnp.concatenate([own, dominant]))
    others = _spread(low, 4 * high, len(sections) - 2 * count)
    adapted = jnp.concatenate([dominant, dominant, others])
    return jnp.where(all_finite(adapted) & (adapted > 0).all(), adapted, sections)
