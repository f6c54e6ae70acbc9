"""Levels that are out of reach because of one frequency.

Suppose that a row [a b] makes ``[a b] [A - jw I, B2; C1, D12] = 0``. Then in every stable loop

    b z = (a B1 + b D11) w

at that frequency, whatever the controller. So the loop's gain is at least the largest ratio of
``|a B1 + b D11|`` to ``|b|``. The dual problem gives another such bound.

Where that matrix loses rank, the bound can be higher than at any frequency nearby. So it is with
the constraint T(0) = 1 of a plant with an integrator, and with S = 1 at infinity.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import CANCELLED, ROUNDINGS
from ...linalg.arithmetic.dense import eigenvalues, singular_values, svd
from ...linalg.arithmetic.small import dot
from .four_blocks import Blocks


def _bound(p: Blocks, w: Array) -> Array:
    """The bound at the frequency w, which may be infinite."""
    n, eps, is_finite = len(p.A), jnp.finfo(p.A.dtype).eps, w < jnp.inf
    identity = jnp.eye(n, dtype=p.A.dtype)
    # At infinity the states stand still, so a is zero.
    shifted = jnp.where(is_finite, p.A - 1j * jnp.where(is_finite, w, 0) * identity, identity)
    M = jnp.block([[shifted, p.B2 * is_finite + 0j], [p.C1 * is_finite + 0j, p.D12 + 0j]])
    # Columns of zeros make M at least square, so that U has every row [a b] that is wanted.
    U, values, _ = svd(jnp.pad(M, ((0, 0), (0, max(len(M) - M.shape[1], 0)))))
    rows = U.conj().T * (values <= eps**ROUNDINGS * values[0])[:, None]
    # Combine the rows so that their b are orthonormal. One whose b is nearly zero is left out.
    mixes, sizes, _ = svd(rows[:, n:])
    rows = dot((mixes * jnp.where(sizes > eps**CANCELLED, 1 / sizes, 0)).conj().T, rows)
    return singular_values(dot(rows, jnp.vstack([p.B1 * is_finite, p.D11]) + 0j))[0]


def point_bound(p: Blocks) -> Array:
    """The highest bound at zero, at infinity and at the frequencies of the poles.

    The problem must be in units in which its numbers are of one size.
    """
    frequencies = jnp.append(abs(eigenvalues(p.A).imag), jnp.array([0, jnp.inf], p.A.dtype))
    bounds = jax.lax.map(lambda w: jnp.maximum(_bound(p, w), _bound(p.dual, w)), frequencies)
    return jnp.nan_to_num(bounds, posinf=0).max()
