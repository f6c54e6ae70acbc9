"""Products and sums with about twice the digits of the working precision.

A residual is the small difference of large terms. Computed this way, it lets iterative refinement
reach the solution of the equation as given, however ill-conditioned, and measure its own error.

Both products split each factor so that the parts multiply without rounding. A small or thin one
splits each entry and sums with Knuth's two-sum, which is one loop. A large one splits whole rows
and columns (Ozaki, Ogita, Oishi and Rump), so that ordinary matrix products do the work.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.numerics import numerics
from ...base.trees import item
from ...run.method_sizes import LONGEST_THIN_SIDE
from .lanes import Lanes, product


class Wide(NamedTuple):
    """The unevaluated sum of a matrix and a much smaller one, which is None if it is zero."""

    high: Array
    low: Any = None

    @property
    def T(self) -> "Wide":
        """The transpose, of a matrix or in each lane."""
        return jax.tree.map(lambda M: M.swapaxes(0, 1), self)


def _wide(M: Wide | Array) -> Wide:
    return M if isinstance(M, Wide) else Wide(M)


def joined(axis: int, *parts: Wide | Array) -> Wide:
    """The matrices side by side, or for the axis 0 one above the other."""
    pairs = ((M, jnp.zeros_like(M) if low is None else low) for M, low in map(_wide, parts))
    return Wide(*(jnp.concatenate(side, axis) for side in zip(*pairs, strict=True)))


def _without_last_bits(x: Array, count: int) -> Array:
    """x with the last ``count`` bits of its significand set to zero."""
    integer = jnp.dtype(f"uint{jnp.finfo(x.dtype).bits}")
    mask = ~np.array(2**count - 1, integer)
    return jax.lax.bitcast_convert_type(jax.lax.bitcast_convert_type(x, integer) & mask, x.dtype)


def power_of_two(x: Array) -> Array:
    """The power of two at or below x >= 0, and 1 for zero. Scaling by it rounds nothing."""
    power = _without_last_bits(x, jnp.finfo(x.dtype).nmant)
    return jnp.where(power == 0, 1, power)


def _two_sum(a: Array, b: Array) -> Wide:
    """The rounded sum of a and b, and exactly what that rounding lost (Knuth's two-sum)."""
    total = a + b
    b_in_total = total - a
    return Wide(total, (a - (total - b_in_total)) + (b - b_in_total))


def _add(a: Wide, b: Wide) -> Wide:
    total, error = _two_sum(a.high, b.high)
    return Wide(total, sum((low for low in (a.low, b.low) if low is not None), error))


def extended_sum(*terms: Wide | Array) -> Wide:
    """A sum, and apart from it the rounding errors of its additions."""
    return functools.reduce(_add, map(_wide, terms))


def rounded_sum(*terms: Wide | Array) -> Wide:
    """`extended_sum`, rearranged so that its high part is the number nearest to the sum."""
    return _two_sum(*extended_sum(*terms))


def _by_entries(left: Wide, right: Wide) -> Wide:
    """The extended product for a small or thin factor, with each entry split into two halves.

    Every product of halves is exact or negligible, so a fused multiply-add changes nothing.
    """
    (A, A_low), (X, X_low) = item(left, np.s_[:, :, None]), item(right, None)
    a, x = (_without_last_bits(M, jnp.finfo(M.dtype).nmant // 2 + 1) for M in (A, X))
    terms = extended_sum(Wide(a * x, (A - a) * (X - x)), a * (X - x), (A - a) * x)
    low = terms.low + (0 if A_low is None else A_low * X) + (0 if X_low is None else A * X_low)
    zero: Any = np.zeros((), low.dtype)
    return jax.lax.reduce(Wide(terms.high, low), Wide(zero, zero), _add, (1,))


def _leading_part(A: Lanes, axis: int) -> Lanes:
    """A, rounded to so few bits along the summed axis that sums of products are exact."""
    info = jnp.finfo(A.dtype)
    # An entry is then an integer of bits + 1 bits, times the unit. A product of two such integers,
    # summed along the axis, still fits in the significand.
    bits = (info.nmant - 1 - math.ceil(math.log2(A.shape[axis]))) // 2
    # The floor keeps the unit from underflowing.
    top = jnp.maximum(abs(A).max(axis, keepdims=True), info.tiny / info.eps)
    unit = power_of_two(top) * 2.0**-bits
    return jnp.round(A / unit) * unit


def _by_rows_and_columns(left: Wide, right: Wide, twice: bool) -> Wide:
    """The extended product for large factors, from ordinary products of their leading parts.

    A1 X1 is exact, and the rest is so much smaller that its rounding matters little. To split
    ``twice`` takes the leading parts A2 and X2 of that rest as well.
    """
    # Even out the rows of X first, or the units of the states would waste the leading bits.
    columns = power_of_two(abs(right.high).max(0, keepdims=True))
    scale = power_of_two((abs(right.high) / columns).max(1, keepdims=True))
    A: Any
    X: Any
    A, A_low = (0 if M is None else M * scale.swapaxes(0, 1) for M in left)
    X, X_low = (0 if M is None else M / scale for M in right)
    A1, X1 = _leading_part(A, 1), _leading_part(X, 0)
    if not twice:
        return Wide(product(A1, X1), product(A1, X - X1 + X_low) + product(A - A1 + A_low, X))
    A2, X2 = _leading_part(A - A1, 1), _leading_part(X - X1, 0)
    rest = product(A1, X - X1 - X2 + X_low) + product(A2, X - X1 + X_low)
    rest += product(A - A1 - A2 + A_low, X)
    return extended_sum(product(A1, X1), product(A1, X2), product(A2, X1), rest)


@functools.partial(jax.jit, static_argnames="twice")
def extended_product(A: Wide | Lanes, X: Wide | Lanes, *, twice: bool = True) -> Wide:
    """A X in each lane, with no derivative.

    Unless it splits ``twice``, a large product has only 1.5 times the working digits.
    """
    A, X = _wide(A), _wide(X)
    if min(*A.high.shape[:2], X.high.shape[1]) <= LONGEST_THIN_SIDE:
        return _by_entries(A, X)
    return _by_rows_and_columns(A, X, twice)


def accurate_product(*factors: Lanes) -> Lanes:
    """A product that is rounded once, at the end, so that its terms may cancel."""
    X = Wide(factors[-1])
    for A in reversed(factors[:-1]):
        X = rounded_sum(extended_product(A, X, twice=False))
    return X.high


@jax.custom_jvp
def wide_dot(A: Wide | Array, X: Wide | Array, *added: Wide | Array) -> Wide:
    """``A X + sum(added)`` for single matrices. The high part is the matrix nearest to that sum.

    The high part also carries the whole derivative, which is in working precision.
    """
    lanes = item(extended_product(*item((A, X), (..., None))), (..., 0))
    return rounded_sum(lanes, *added)


@wide_dot.defjvp
@numerics
def _wide_dot_jvp(primals: tuple, tangents: tuple) -> tuple[Wide, Wide]:
    (A, X, *_), (dA, dX, *added) = ([_wide(M).high for M in tree] for tree in (primals, tangents))
    change = sum(added, product(dA[..., None], X[..., None])[..., 0])
    change += product(A[..., None], dX[..., None])[..., 0]
    return wide_dot(*primals), Wide(change, jnp.zeros_like(change))


def wide_inner(A: Wide | Array, X: Wide | Array) -> Array:
    """The sum of the products of two matrices' entries, rounded once."""
    row, column = (jax.tree.map(jnp.ravel, M) for M in (A, X))
    return wide_dot(item(row, None), item(column, np.s_[:, None])).high[0, 0]
