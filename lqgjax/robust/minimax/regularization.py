"""Regular problems on either side of a singular one, whose least levels enclose its own.

The Riccati equations need D12 and D21 of full rank. Nor may the system from u to z, or that from w
to y, have a zero or a hidden pole on the imaginary axis. A problem without these is *singular*.

- **A harder problem** has small further weights on u and on the plant's output, and small further
  noises on y and at the plant's input. The given loop is a part of its loop, so its controller
  serves the given problem at least as well.
- **An easier problem** asks for stability and a small gain only on a disc inside the right half
  plane, which keeps clear of the axis and of infinity. Every stable loop has no more gain there
  than its peak on the axis. So a level that is out of reach on the disc is out of reach.

Each attempt makes the additions smaller and the disc larger.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.powers import COARSE, TRUSTED
from ...linalg.arithmetic.dense import eigenvalues, singular_values
from ...linalg.arithmetic.extended import power_of_two
from ...linalg.arithmetic.small import Matrix, dot
from ...linalg.eigen.coordinates import balance
from ...linalg.eigen.resolvent import response
from ...linalg.riccati.game import squarings_for
from ...run import over_lanes
from .four_blocks import Blocks, Matrices

# Each attempt takes a tenth of the additions for u and y, down to 1e-12 in the last.
ATTEMPTS = 12
# A system's gains are sampled at this multiple of its typical rate, which is clear of its poles.
_TYPICAL_POINT = 0.61 + 0.79j
# The bandwidth is looked for at these multiples of the poles' geometric mean.
_SPAN = np.geomspace(1e-4, 1e4, 25)


def _typical_gains(p: Blocks, rate: Array) -> Blocks:
    """The blocks, with the sizes of the response near this frequency in place of each D."""
    A, B, C, D = p.whole
    point = (_TYPICAL_POINT * rate)[None]
    sizes = jnp.nan_to_num(abs(response(A, B, C, point)[..., 0] + D), posinf=0)
    return Blocks.of(Matrices(A, B, C, sizes), *p.D22.shape)


def gain_scale(p: Blocks, rate: Array) -> Array:
    """A positive size for the gain from w to z near this frequency, with no controller."""
    size = jnp.maximum(_typical_gains(p, rate).D11.max(), abs(p.D11).max())
    return jnp.where(size > 0, size, 1)


class Scaled(NamedTuple):
    """A problem in units in which its rate, its gains and its states are all of about size 1.

    Attributes:
        blocks: The problem in those units.
        rate: The unit of frequency.
        gain: The unit of the levels.
        to_u: The diagonal matrix that gives the given u from the new one.
        from_y: The one that gives the new y from the given one.
    """

    blocks: Blocks
    rate: Array
    gain: Array
    to_u: Matrix
    from_y: Matrix

    def given(self, k: Matrices) -> Matrices:
        """A controller for ``blocks``, in the given units."""
        B, C = dot(k.B, self.from_y) * self.rate, dot(self.to_u, k.C)
        return Matrices(k.A * self.rate, B, C, dot(self.to_u, k.D, self.from_y))


def _bandwidth(p: Blocks) -> Array:
    """About the highest frequency at which the controller has work to do.

    That is where the gain from w to z, with no controller, falls to twice its value at infinity. If
    there is no such frequency, the geometric mean of the poles that are not zero stands for it.
    """
    rates = abs(eigenvalues(p.A))
    counts = rates > jnp.finfo(rates.dtype).eps ** TRUSTED * rates.max()
    middle = jnp.exp(jnp.log(jnp.where(counts, rates, 1)).sum() / jnp.maximum(counts.sum(), 1))
    w = middle * jnp.asarray(_SPAN, rates.dtype)
    gains = abs(response(p.A, p.B1, p.C1, _TYPICAL_POINT * w) + p.D11[..., None]).max((0, 1))
    is_high = gains > 2 * abs(p.D11).max()
    has_end = is_high.any() & ~is_high[-1]
    return power_of_two(jnp.where(has_end, jnp.where(is_high, w, 0).max(), middle))


def scaled(p: Blocks) -> Scaled:
    """The problem in even units. They are powers of two, so that nothing is rounded."""
    rate = _bandwidth(p)
    gain = power_of_two(gain_scale(p, rate))
    p = p._replace(A=p.A / rate, B1=p.B1 / rate, B2=p.B2 / rate)
    p = p._replace(C1=p.C1 / gain, D11=p.D11 / gain, D12=p.D12 / gain)
    sizes = _typical_gains(p, jnp.ones_like(rate))
    to_u, from_y = (
        jnp.diag(1 / power_of_two(jnp.where(size > 0, size, 1)))
        for size in (sizes.D12.max(0), sizes.D21.max(1))
    )
    A, B, C, D = p.in_units(to_u, from_y).whole
    d = over_lanes(balance, len(A), like=A[:, :1])(A, dot(B, B.T), dot(C.T, C))
    evened = Blocks.of(Matrices(A / d * d.T, B / d, C * d.T, D), *p.D22.shape)
    return Scaled(evened, rate, gain, to_u, from_y)


def is_nearly_singular(D: Matrix) -> Array:
    """Whether the columns of a D in even units are nearly dependent, or nearly zero."""
    is_wide = D.shape[1] > len(D)
    return is_wide | (singular_values(D)[-1] < jnp.finfo(D.dtype).eps ** COARSE)


def is_nearly_marginal(squarings: Array, dtype: jnp.dtype) -> Array:
    """Whether an equation failed, or had so slow a mode that rounding may have made it stable."""
    return (squarings < 0) | (squarings > squarings_for(TRUSTED, float(jnp.finfo(dtype).eps)))


class Additions(NamedTuple):
    """The sizes of what a harder problem adds, in the units of `Scaled`."""

    input_weight: Array
    sensor_noise: Array
    output_weight: Array
    input_noise: Array


class Faults(NamedTuple):
    """What makes a problem singular, with a flag for the side of D12 and one for that of D21."""

    lacks_rank: Array
    is_marginal: Array

    def additions(self, attempt: Array) -> Additions:
        """What mends these faults, at the sizes of this attempt.

        Those for the axis fall more slowly. They leave the loop a pole about as slow as they are
        small, while the fast poles from a lack of rank go only with a root of the others.
        """
        for_axis = jnp.where(self.is_marginal, 10 ** (-1 - 0.7 * attempt), 0)
        return Additions(*jnp.where(self.lacks_rank, 10 ** (-1 - attempt), for_axis), *for_axis)


def harder(p: Blocks, added: Additions) -> Blocks:
    """The problem with these weights on u and on C2 x after z, and their duals after w."""

    def with_outputs(p: Blocks, of_u: Array, of_y: Array) -> Blocks:
        r, m = p.D22.shape
        C1 = jnp.vstack([jnp.pad(p.C1, ((0, m), (0, 0))), of_y * p.C2])
        D12 = jnp.vstack([p.D12, of_u * jnp.eye(m + r, m, dtype=p.A.dtype)])
        return p._replace(C1=C1, D12=D12, D11=jnp.pad(p.D11, ((0, m + r), (0, 0))))

    p = with_outputs(p, added.input_weight, added.output_weight)
    return with_outputs(p.dual, added.sensor_noise, added.input_noise).dual


def easier(p: Blocks, attempt: Array) -> Blocks:
    """The problem on this attempt's disc, mapped to the half plane, with the shapes of `harder`.

    The disc crosses the real axis at ``near``, and at about ``far``. The far end grows slowly,
    since the gain there falls with a power of it, and soon has no digits left.
    """
    near, far = 10 ** (-2.1 - 0.75 * attempt), 10 ** (1.6 + 0.4 * attempt)
    shifted = p._replace(A=p.A - near * jnp.eye(len(p.A), dtype=p.A.dtype))
    return harder(shifted.warped(-1 / far), Additions(*[0 * near] * 4))
