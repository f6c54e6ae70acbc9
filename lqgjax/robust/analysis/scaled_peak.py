"""A bound on ``max_w min_D sigma_1(D G(jw) D^-1)`` that holds between frequencies too.

The best scaling D at one frequency is kept constant, which makes ``D G D^-1`` an ordinary system.
The eigenvalues of its Hamiltonian give every frequency at which its gain crosses a level, and so
the bands in which this D proves that level (Lawrence, Tits and Van Dooren). The search keeps a list
of the bands that nothing has proved yet, and repeats:

1. Take the band with the highest gain seen, and find the best D at that frequency.
2. Put the level a little above the highest such best gain so far. The level never falls, so what
   was proved before still holds.
3. Replace the band by what this D leaves unproved on each side of that frequency.

When no band is left, the level is a bound at every frequency.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.powers import HALF
from ...base.trees import all_finite, item, select, stack, with_fields
from ...linalg.arithmetic.dense import eigenvalues
from ...linalg.eigen.coordinates import state_scales
from ...systems.statespace import StateSpace, rescaled
from .block_scaling import Blocks, Scaling, accuracy, best_scaling, owners, scaled
from .norm import gain_at, hamiltonian, mirrored, response_at

# The level is above the highest gain by this share of the `accuracy`. A quarter is taken by the
# search for each scaling, and the rest is left for rounding.
_SLACK = 0.4
# Crossings are sought at this share of the slack, so that one which rounding has moved a little is
# still below the level.
_CROSSING = 0.85
# A long, flat peak along which the best scaling keeps changing needs very many bands. So after
# `_PATIENCE` of them, the slack doubles with every `_DOUBLING` more, and the bound becomes loose.
# At `_MOST_BANDS` it has grown a million times, and the search gives up.
_PATIENCE, _DOUBLING, _MOST_BANDS = 1000, 20, 1400
# The climb to the top of the peak begins with this step in log w, and has at most so many steps.
# That is enough to shrink the step below the width of any resonance that can be trusted.
_FIRST_STRIDE, _MOST_STRIDES = 0.02, 60


class Summit(NamedTuple):
    """The frequency with the highest best gain so far, and its scaling."""

    w: Array
    scaling: Scaling


class _Band(NamedTuple):
    """Frequencies from ``low`` to ``high`` that are unproved, or a list of such bands.

    The highest gain seen inside is ``height``, at ``w``. A height of -1 marks a band that is gone.
    """

    low: Array
    high: Array
    w: Array
    height: Array


def scaled_system(G: StateSpace, blocks: Blocks, d: Array) -> StateSpace:
    """``D G D^-1``, where D repeats each entry of d over its block."""
    rows, columns = owners(blocks)
    return with_fields(G, B=G.B / d[None, columns], C=G.C * d[rows, None], D=scaled(G.D, blocks, d))


def balanced_signals(G: StateSpace, blocks: Blocks) -> StateSpace:
    """G with its blocks and its states scaled together, which undoes any choice of their units."""
    n, (rows, columns) = len(G.A), (np.eye(len(blocks), dtype=G.A.dtype)[i] for i in owners(blocks))
    sizes = [[abs(G.A), abs(G.B) @ columns], [rows.T @ abs(G.C), rows.T @ abs(G.D) @ columns]]
    d = state_scales(jnp.block(sizes))
    return scaled_system(rescaled(G, d[:n]), blocks, 1 / d[n:, 0])


def _crossings(G: StateSpace, level: Array) -> Array:
    """Frequencies that include every crossing of the level. The others do no harm.

    Each eigenvalue counts, since rounding moves them off the axis. They come in pairs of one size.
    """
    values = eigenvalues(hamiltonian(G, jnp.where(level > 0, 1 / level, 0)))
    return jnp.sort(abs(values))[::2]


def _unproved(G: StateSpace, band: _Band, marks: Array, level: Array) -> _Band:
    """The two bands, below and above ``band.w``, outside which G's gain is within the level.

    The ``marks`` cut the band into pieces with no crossing inside. One gain would decide each, but
    its middle and both its ends must pass, so that a misplaced crossing proves nothing false.
    """
    marks = jnp.append(marks, band.w)
    inside = (marks > band.low) & (marks < band.high)
    edges = jnp.sort(jnp.hstack([band.low, jnp.where(inside, marks, band.high), band.high]))
    low, high = edges[:-1], edges[1:]
    middle = jnp.select(
        [low == 0, high == jnp.inf], [high / 2, 2 * low], jnp.sqrt(low) * jnp.sqrt(high)
    )
    # Edges and middles alternate. The pieces after the last mark inside are empty, and are skipped.
    points = jnp.append(jnp.stack([low, middle], 1).ravel(), band.high)
    gains = jax.lax.fori_loop(
        0,
        2 * inside.sum() + 3,
        lambda i, gains: gains.at[i].set(gain_at(G, points[i])),
        jnp.zeros_like(points),
    )
    gains = jnp.where(jnp.isnan(gains), jnp.inf, gains)
    worst = jnp.maximum(gains[1::2], jnp.maximum(gains[:-1:2], gains[2::2]))
    unproved = (low < high) & ((worst > level) | jnp.isnan(marks).any())

    def spanning(pieces: Array) -> _Band:
        first, last = jnp.where(pieces, low, jnp.inf).min(), jnp.where(pieces, high, 0).max()
        heights = jnp.where(pieces, gains[1::2], -1)
        return _Band(first, last, middle[heights.argmax()], heights.max())

    return jax.vmap(spanning)(jnp.stack([unproved & (high <= band.w), unproved & (low >= band.w)]))


def _higher(summit: Summit, other: Summit) -> Summit:
    """The higher of two. On a tie the first stays, so a peak at 0 or infinity is reported there."""
    eps = jnp.finfo(summit.w.dtype).eps
    return select(other.scaling.gain > summit.scaling.gain * (1 + eps**HALF), other, summit)


def _cover(G: StateSpace, blocks: Blocks, wanted: Array) -> tuple[Array, Summit]:
    """The level that holds at every frequency, or +inf, and the highest point that was tried."""
    dtype, least_slack = G.A.dtype, _SLACK * accuracy(G.A)
    # A Hamiltonian resolves only its fast eigenvalues well, so the slow crossings come from that of
    # G(1 / s). The poles are marks too, which puts a test on every resonance whatever those say.
    both, poles = stack(G, mirrored(G)), abs(eigenvalues(G.A))

    def prove(state: tuple) -> tuple:
        bands, count, summit, _ = state
        place = bands.height.argmax()
        band = item(bands, place)
        scaling = best_scaling(response_at(G, band.w), blocks, summit.scaling.gain)
        summit = _higher(summit, Summit(band.w, scaling))
        slack = least_slack * 2 ** (jnp.maximum(count - _PATIENCE, 0).astype(dtype) / _DOUBLING)
        crossed, level = (summit.scaling.gain * (1 + share * slack) for share in (_CROSSING, 1))
        fast, slow = jax.lax.map(
            lambda G: _crossings(scaled_system(G, blocks, scaling.d), crossed), both
        )
        marks = jnp.hstack([fast, 1 / slow, poles])
        left = _unproved(scaled_system(G, blocks, scaling.d), band, marks, level)
        # The lower part takes the band's place, and the upper part a new one.
        places = jnp.stack([place.astype(count.dtype), count])
        bands = jax.tree.map(lambda old, new: old.at[places].set(new), bands, left)
        return bands, count + (left.height >= 0).any().astype(count.dtype), summit, level

    def is_running(state: tuple) -> Array:
        bands, count, *_ = state
        return wanted & (bands.height >= 0).any() & (count < _MOST_BANDS)

    # The two ends come first, as bands of no width. The whole axis is then tried at w = 1.
    first = np.tile(np.array([[0], [0], [0], [-1]], dtype), _MOST_BANDS)
    first[:, :3] = np.transpose([[0, 0, 0, 0], [np.inf, np.inf, np.inf, 0], [0, np.inf, 1, 0]])
    zero = jnp.zeros((), dtype)
    nothing = Summit(zero, Scaling(jnp.ones(len(blocks), dtype), zero, zero))
    start = _Band(*jnp.asarray(first)), jnp.int32(3), nothing, zero
    bands, _, summit, level = jax.lax.while_loop(is_running, prove, start)
    return jnp.where((bands.height >= 0).any(), jnp.inf, level), summit


def _climb(G: StateSpace, blocks: Blocks, summit: Summit, wanted: Array) -> Summit:
    """The top of the peak that the summit is on.

    The cover stops anywhere within its slack of the top, and just where depends on the units. A
    stride that gains height is repeated, and one that does not is halved and turned round.
    """
    eps = jnp.finfo(G.A.dtype).eps

    def stride(state: tuple) -> tuple:
        summit, length, _, count = state
        w = summit.w * jnp.exp(length)
        other = Summit(w, best_scaling(response_at(G, w), blocks))
        rise = other.scaling.gain - summit.scaling.gain
        sloping = abs(rise) > eps**HALF * summit.scaling.gain
        return _higher(summit, other), jnp.where(rise > 0, length, -length / 2), sloping, count + 1

    def is_running(state: tuple) -> Array:
        *_, sloping, count = state
        return sloping & (count < _MOST_STRIDES)

    start = summit, jnp.asarray(_FIRST_STRIDE, G.A.dtype), wanted, 0
    return jax.lax.while_loop(is_running, stride, start)[0]


def search_scaled_peak(G: StateSpace, blocks: Blocks, wanted: Array) -> tuple[Array, Summit]:
    """The bound and its peak. The bound is +inf if the search gave up, or was not ``wanted``.

    G is continuous, and must be `evened`, in a unit of time in which its poles are near 1.
    """
    wanted &= all_finite(G)
    level, summit = _cover(G, blocks, wanted)
    summit = _climb(G, blocks, summit, wanted)
    # Any higher level holds too. This one is the same however the search came to the peak.
    return jnp.maximum(level, summit.scaling.gain * (1 + _SLACK * accuracy(G.A))), summit
