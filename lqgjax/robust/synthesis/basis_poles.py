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

_SPARE_TERMS = 20
_MOST_UNKNOWNS = 2000
_DAMPING = 0.7


def default_terms(poles: int, entries: int) -> int:
    """The loop's poles and some more, or fewer if the parameter has very many entries."""
    return min(poles + _SPARE_TERMS, max(_SPARE_TERMS, _MOST_UNKNOWNS // entries))


def _spread(low: Array, high: Array, count: int) -> Sections:
    """Well damped sections at equal ratios of frequency."""
    w = low * (high / low) ** ((jnp.arange(count, dtype=low.dtype) + 0.5) / count)
    return jnp.stack([2 * _DAMPING * w, w * w], axis=1)


def first_sections(own: Sections, count: int) -> Sections:
    """The loop's sections, the least damped first if not all fit, and others over their range."""
    kept = min(len(own), count // 2 if count < len(own) + 4 else count - 4)
    low, high = frequency_range(own)
    if kept < len(own):
        own = own[jnp.argsort(own[:, 0] ** 2 / own[:, 1])[:kept]]
    return jnp.concatenate([own, _spread(low / 2, 10 * high, count - kept)])


def _damped(sections: Sections, own: Sections) -> Sections:
    """The sections, with no decay so slow that a loop which has them could not be verified.

    A solution of low order has fewer dominant poles than are asked for, and the rest are noise.
    """
    slowest = -section_poles(own).real.max()
    least = jnp.minimum(slowest / 10, 10 * tolerance(own) * frequency_range(sections)[1])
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
    gramian = smith(F.T[..., None], None, (c @ c.T)[..., None], margin=1)[0][..., 0]
    directions = eigh(gramian)[1][:, -2 * count :]
    dominant = _damped(mirrored_sections(spectrum(directions.T @ F @ directions)), own)
    low, high = frequency_range(jnp.concatenate([own, dominant]))
    others = _spread(low, 4 * high, len(sections) - 2 * count)
    adapted = jnp.concatenate([dominant, dominant, others])
    return jnp.where(all_finite(adapted) & (adapted > 0).all(), adapted, sections)
