"""The diagonal scaling that makes the largest singular value of one complex matrix least.

With a number x_i for each block, the rows of block i are multiplied by ``exp(x_i)`` and its columns
are divided by it. The largest singular value of that matrix S is convex in x, but has a kink where
it is repeated, which is often at the optimum. So Newton's method is applied to the smooth, convex

    f(x) = log(sum_a sigma_a^p) / p

for a rising power p. With r singular values, ``f - log(r) / p <= log sigma_1 <= f``. So at the
minimum of f, the best scaled gain lies between ``exp(f) / r^(1 / p)`` and the present sigma_1.

Let ``S = U diag(sigma) V*``, and let U_i be ``U* U`` summed over only the rows of block i, and V_i
likewise. With ``F = sum_a sigma_a^p``, the gradient and the Hessian of f are::

    g_i  = sum_a sigma_a^p (U_i - V_i)_aa / F
    H_ij = sum_ab Gamma_ab [ (sigma_a + sigma_b)^2 Re (U_i - V_i)*_ab (U_j - V_j)_ab
                           + (sigma_a - sigma_b)^2 Re (U_i + V_i)*_ab (U_j + V_j)_ab ] / (2 F)
           - p g_i g_j

Here ``Gamma_ab = (sigma_a^p - sigma_b^p) / (sigma_a^2 - sigma_b^2)``, or its limit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.trees import select
from ...linalg.arithmetic.dense import solve, svd
from ...linalg.arithmetic.small import Matrix
from ...linalg.eigen.coordinates import state_scales

# The rows and the columns of each block of the uncertainty. A block's columns meet rows of M.
Blocks = tuple[tuple[int, int], ...]

# The factor on p once f is at its minimum, which is then a few Newton steps from the next one.
_SHARPER = 8
# Far from its minimum f is nearly linear, and Newton's step is huge. It is cut to this length in x.
_LONGEST_STEP = 3.0
# The limit on evaluations of f. If it is reached, the scaling is still valid, but has a low floor.
_MOST_TRIALS = 200


class Scaling(NamedTuple):
    """A scaling of one matrix.

    Attributes:
        d: The factor on each block's rows, by which its columns are divided.
        gain: The largest singular value with that scaling.
        floor: A gain that no scaling goes below. It is 0 if the search did not get that far.
    """

    d: Float[Array, " blocks"]
    gain: Float[Array, ""]
    floor: Float[Array, ""]


class _Newton(NamedTuple):
    """The last point x that was accepted, with f there, and the step to try from it."""

    x: Array
    f: Array
    step: Array
    p: Array
    found: Scaling
    running: Array
    trials: Array


def accuracy(like: Array) -> float:
    """How far above the best scaled gain a bound may be, and still be called tight.

    The number of frequencies that need a scaling of their own grows as this shrinks. In float32 a
    tighter one needs a p at which the weights ``sigma^p`` have too few digits.
    """
    return 1e-3 if jnp.finfo(like.dtype).bits > 32 else 1e-2


def owners(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The number of the block that each row of M belongs to, and each column."""
    numbers, (inputs, outputs) = np.arange(len(blocks)), np.transpose(blocks)
    return np.repeat(numbers, outputs), np.repeat(numbers, inputs)


def scaled(M: Array, blocks: Blocks, d: Array) -> Array:
    """``D M D^-1``, where D repeats each entry of d over its block."""
    rows, columns = owners(blocks)
    return M * (d[rows, None] / d[None, columns]).astype(M.dtype)


def rough_scales(M: Array, blocks: Blocks) -> Float[Array, " blocks"]:
    """Powers of two d that balance the sizes of M's blocks, and so undo any choice of units."""
    rows, columns = (np.eye(len(blocks), dtype=M.real.dtype)[i] for i in owners(blocks))
    return 1 / state_scales(rows.T @ abs(M) @ columns)[:, 0]


def _expansion(S: Array, blocks: Blocks, p: Array) -> tuple[Array, Array, Array, Matrix]:
    """The largest singular value of S, and f with its gradient and Hessian."""
    # The Hessian needs all the singular vectors of both sides, so S is made square with zeros.
    size, dtype = max(S.shape), p.dtype
    U, sigma, Vh = svd(jnp.pad(S, [(0, size - length) for length in S.shape]))
    members = (np.pad(i, (0, size - len(i))) == np.c_[: len(blocks)] for i in owners(blocks))
    U_i, V_i = (
        (W.conj().T[None] * inside[:, None].astype(W.dtype)) @ W
        for W, inside in zip((U, Vh.conj().T), members, strict=True)
    )
    # Relative to the largest, no power overflows. The lower limit keeps the logarithms finite.
    ratios = jnp.maximum(sigma / jnp.where(sigma[0] > 0, sigma[0], 1), jnp.finfo(dtype).eps)
    a, b = ratios[:, None], ratios[None]
    F, larger, apart = (ratios**p).sum(), jnp.maximum(a, b), -abs(jnp.log(a / b))
    # This form of Gamma keeps its digits where two singular values nearly meet.
    quotient = jnp.where(apart < 0, jnp.expm1(p * apart) / jnp.expm1(2 * apart), p / 2)
    Gamma = larger ** (p - 2) * quotient

    def products(X: Array, weights: Matrix) -> Matrix:
        """``sum_ab weights_ab Re X_i*_ab X_j_ab``, for every two blocks i and j."""
        X = (X * jnp.sqrt(weights)[None].astype(X.dtype)).reshape(len(X), -1)
        return (X.conj() @ X.T).real

    g = jnp.diagonal(U_i - V_i, axis1=1, axis2=2).real @ ratios**p / F
    H = products(U_i - V_i, Gamma * (a + b) ** 2) + products(U_i + V_i, Gamma * (a - b) ** 2)
    return sigma[0], jnp.log(sigma[0]) + jnp.log(F) / p, g, H / (2 * F) - p * jnp.outer(g, g)


def best_scaling(M: Array, blocks: Blocks, level: Array | float = 0.0) -> Scaling:
    """A scaling whose gain is within a quarter of the `accuracy` of the least. No derivative.

    Where the gain is below a ``level`` that is already known, it is found less exactly. That is
    quicker, and the scaling for a smaller p also suits a wider band of frequencies.
    """
    dtype, tolerance = M.real.dtype, accuracy(M)
    info, rank = jnp.finfo(dtype), min(M.shape)
    # For a triangular M the minimum is at infinity. This is added to the Hessian, and a step that
    # promises less is not taken, so x goes only as far as matters. It also fixes the sum of x,
    # which changes nothing.
    negligible = tolerance / 100
    # If M is strictly triangular, f falls for ever. Within this range no product overflows.
    reach = math.log(info.max) / 6

    def try_step(now: _Newton) -> _Newton:
        x, p = now.x + now.step, now.p
        gain, f, g, H = _expansion(scaled(M, blocks, jnp.exp(x)), blocks, p)
        step = -solve(H + negligible * jnp.eye(len(H), dtype=dtype), g[:, None])[:, 0]
        # Newton's step lowers f by about half of this. The quadratic model holds only over changes
        # of f that are small beside 1 / p.
        settled = abs(g @ step) <= jnp.minimum(negligible, 0.01 / p)
        floor = jnp.where(settled, jnp.exp(f - math.log(rank) / p), now.found.floor)
        close = gain - floor <= (tolerance * gain + jnp.maximum(level - gain, 0)) / 4
        # A gain that is far below the level needs no more work, however much further it could fall.
        finished = (settled & close) | (gain <= level / 100) | (abs(x).max() > reach)
        step = jnp.where(settled, 0, step / jnp.maximum(abs(step).max() / _LONGEST_STEP, 1))
        # A new p makes a new f, so the next trial is the same point, and is always accepted.
        bar, p = jnp.where(settled, jnp.inf, f), jnp.where(settled, _SHARPER * p, p)
        moved = _Newton(x, bar, step, p, Scaling(jnp.exp(x), gain, floor), ~finished, now.trials)
        lower = f <= now.f + 4 * info.eps * (1 + abs(f))
        after = select(lower, moved, now._replace(step=now.step / 3))
        return after._replace(trials=now.trials + 1)

    # With its largest entry at 1, f is near 0, where it has the most digits.
    size = jnp.maximum(abs(M).max(), info.tiny)
    M, level = M / size.astype(M.dtype), level / size
    x, zero = jnp.zeros(len(blocks), dtype), jnp.zeros((), dtype)
    unknown = Scaling(x + 1, zero * jnp.nan, zero)
    start = _Newton(x, zero + jnp.inf, x, zero + 2, unknown, jnp.isfinite(size), jnp.int32(0))
    d, gain, floor = jax.lax.while_loop(
        lambda now: now.running & (now.trials < _MOST_TRIALS), try_step, start
    ).found
    return Scaling(d, size * gain, size * floor)
