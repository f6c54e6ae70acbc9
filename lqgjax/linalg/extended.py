"""Products and sums with more digits than the working precision.

A residual is the small difference of large terms. Computed this way, it lets iterative refinement
reach the solution of the equation as given, however ill-conditioned, and measure its own error.
The product splits each factor so that the leading parts multiply without rounding (Ozaki, Ogita,
Oishi and Rump's splitting), and so needs nothing but ordinary matrix products.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .lanes import Lanes, product


def power_of_two(x: Array) -> Array:
    """The power of two at or below x >= 0, and 1 for zero. Scaling by it rounds nothing."""
    info = jnp.finfo(x.dtype)
    integer = jnp.dtype(f"uint{info.bits}")
    bits = jax.lax.bitcast_convert_type(x, integer) >> info.nmant << info.nmant
    return jnp.where(bits == 0, 1, jax.lax.bitcast_convert_type(bits, x.dtype))


def _leading_part(A: Lanes, axis: int) -> Lanes:
    """A, rounded to so few bits along the summed axis that sums of products are exact."""
    info = jnp.finfo(A.dtype)
    bits = (info.nmant - 1 - math.ceil(math.log2(A.shape[axis]))) // 2
    top = jnp.maximum(abs(A).max(axis, keepdims=True), info.tiny / info.eps)
    unit = power_of_two(top) * 2.0**-bits
    return jnp.round(A / unit) * unit


def extended_product(A: Lanes, X: Lanes, *, twice: bool) -> tuple[Lanes, Lanes]:
    """A X as an unevaluated sum of a leading part and a small remainder.

    One split gives half as many digits again, and splitting ``twice`` nearly doubles them.
    """
    # Even out the rows of X first, or the units of the states would waste the leading bits.
    columns = power_of_two(abs(X).max(0, keepdims=True))
    scale = power_of_two((abs(X) / columns).max(1, keepdims=True))
    A, X = A * scale.swapaxes(0, 1), X / scale
    A1, X1 = _leading_part(A, 1), _leading_part(X, 0)
    if not twice:
        return product(A1, X1), product(A1, X - X1) + product(A - A1, X)
    A2, X2 = _leading_part(A - A1, 1), _leading_part(X - X1, 0)
    rest = product(A1, X - X1 - X2) + product(A2, X - X1) + product(A - A1 - A2, X)
    return extended_sum(product(A1, X1), product(A1, X2), product(A2, X1), rest)


def accurate_product(*factors: Lanes) -> Lanes:
    """A product that is rounded once, at the end, so that its terms may cancel."""
    high, low = factors[-1], jnp.zeros_like(factors[-1])
    for A in reversed(factors[:-1]):
        leading, rest = extended_product(A, high, twice=False)
        high, low = extended_sum(leading, rest + product(A, low))
    return high


def extended_sum(*terms: Lanes) -> tuple[Lanes, Lanes]:
    """A sum, and apart from it the rounding errors of its additions (Knuth's two-sum)."""
    total, error = terms[0], jnp.zeros_like(terms[0])
    for term in terms[1:]:
        new = total + term
        taken = new - total
        error += (total - (new - taken)) + (term - taken)
        total = new
    return total, error
