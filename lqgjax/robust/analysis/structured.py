"""The structured singular value mu of a system, bounded from above by diagonal scaling.

The loop of a stable M with an uncertainty ``Delta = diag(Delta_1, ..., Delta_k)`` is stable for all
stable blocks of gain below 1 / mu. A matrix D that is a multiple of I on each block passes through
Delta, and so leaves that loop as it is. Hence::

    mu <= max_w min_D sigma_1(D M(jw) D^-1)

`block_scaling.py` finds the minimum at one frequency, and `scaled_peak.py` the maximum.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...base import checks
from ...base.batches import Indexed
from ...base.derivatives import refuse_derivative
from ...base.errors import InputError
from ...base.powers import ROUNDINGS
from ...base.printing import Shown
from ...base.trees import all_finite, nan_unless
from ...io.interop import as_state_space
from ...run import Block, batched, compiled
from ...systems.statespace import StateSpace, evened, in_s_plane
from ...systems.time_domain import time_domain
from .block_scaling import Blocks, accuracy, best_scaling, rough_scales, scaled
from .norm import in_own_domain, is_trusted, peak_in_s_plane
from .rounding import gain_error
from .scaled_peak import balanced_signals, scaled_system, search_scaled_peak
from .units import natural_rate, slowed


class Mu(Shown, Indexed):
    """What `mu` returns.

    Attributes:
        gain: An upper bound on mu at every frequency.
        frequency: Where the bound peaks, in radians per unit of time. It may be 0 or infinite, and
            in discrete time it is at most pi / dt.
        tight: Whether the gain is within 0.1% of the best that diagonal scaling can prove, or 1% in
            float32. If not, it is still an upper bound, or NaN.
    """

    gain: Float[Array, ""]
    frequency: Float[Array, ""]
    tight: Bool[Array, ""]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.gain.shape


# The list of bands in the search has a fixed length, which is large beside a small system.
@batched(M=2, copies=1024)
def mu(M: Any, blocks: Any) -> Mu:
    """An upper bound on the structured singular value over all frequencies, for complex blocks.

    The loop of M and ``diag(Delta_1, ..., Delta_k)`` is stable for all stable blocks whose peak
    gains are below ``1 / gain``. The bound is the peak of ``D M D^-1``, with the best diagonal D at
    each frequency. For up to three blocks that is mu itself, and for one it is `peak_gain`. No grid
    is used, so no resonance is missed, and the units of each block's signals do not matter. There
    is no derivative.

    As with `peak_gain`, the gain is +inf unless A is stable, and NaN in coordinates that are too
    ill-conditioned. A mode that cancels counts too, so move a weight's integrator a little to the
    left. The bound is not ``tight`` if the best D keeps changing along a long, flat peak, or if mu
    is zero though M is not. If no bound was proved, the gain is +inf and not ``tight``.

    Args:
        M: The system that the uncertainty sees, in either time domain, or a constant real or
            complex matrix.
        blocks: The size of each full complex block, in the order of M's signals. A pair
            ``(rows, columns)`` is the shape of a block of the uncertainty, which drives that many
            inputs of M from that many of its outputs.

    Example:
        >>> import lqgjax as lj
        >>> M = lj.StateSpace([[-1, 0], [0, -1]], [[0, 100], [0.04, 0]], [[1, 0], [0, 1]])
        >>> print(f"{lj.robust.peak_gain(M).gain:.1f} {lj.robust.mu(M, [1, 1]).gain:.1f}")
        100.0 2.0
    """
    M = as_state_space(M)
    if hasattr(M, "A") and not isinstance(M, np.ndarray):
        M = checks.single("M", M, StateSpace)
        return _system_mu(M, _checked_blocks(blocks, M.D.shape))
    M = checks.matrix("M", M, checks.real_or_complex_dtype(M), None, None)
    return _matrix_mu(M, _checked_blocks(blocks, M.shape))


def _checked_blocks(blocks: Any, shape: tuple[int, ...]) -> Blocks:
    """The blocks as pairs (rows, columns), which must fit an M of this shape."""
    if isinstance(blocks, np.ndarray):
        blocks = blocks.tolist()
    if not isinstance(blocks, list | tuple) or not blocks:
        raise InputError(
            "blocks must be a list with a size or a pair (rows, columns) for each block, such as "
            f"[1, 1, 2], not {blocks!r:.60}."
        )

    def pair(i: int, block: Any) -> tuple[int, int]:
        sizes = block if isinstance(block, list | tuple) else (block, block)
        if len(sizes) != 2:
            raise InputError(
                f"blocks[{i}] must be a size or a pair (rows, columns), not {block!r:.60}."
            )
        try:
            rows, columns = (checks.count(f"A size in blocks[{i}]", size, 1) for size in sizes)
        except InputError as error:
            raise InputError(f"{error} Real and repeated blocks are not supported.") from None
        return rows, columns

    pairs = tuple(pair(i, block) for i, block in enumerate(blocks))
    inputs, outputs = map(sum, zip(*pairs, strict=True))
    if (outputs, inputs) != shape:
        swapped = " A pair is the shape of a block of the uncertainty, and not of M: swap each."
        raise InputError(
            f"blocks needs an M with {outputs} outputs and {inputs} inputs, but M has {shape[0]} "
            f"and {shape[1]}.{swapped if (inputs, outputs) == shape else ''}"
        )
    return pairs


@compiled("blocks", block=Block.LONG)
def _matrix_mu(M: Array, blocks: Blocks) -> Mu:
    """`mu` for a checked matrix."""
    M = refuse_derivative(M, "mu", "use peak_gain")
    M = scaled(M, blocks, rough_scales(M, blocks))
    _, gain, floor = best_scaling(M, blocks)
    # The computed singular value may be a few roundings too low.
    gain *= 1 + jnp.finfo(gain.dtype).eps ** ROUNDINGS
    return Mu(gain, 0 * gain, gain <= floor * (1 + accuracy(gain)))


@compiled("blocks", block=Block.LONG)
def _system_mu(M: StateSpace, blocks: Blocks) -> Mu:
    """`mu` for a checked system."""
    M = refuse_derivative(M, "mu", "use peak_gain")
    return mu_in_s_plane(in_s_plane(M), blocks, (M,)) if len(M.A) else _matrix_mu(M.D, blocks)


def mu_in_s_plane(G: StateSpace, blocks: Blocks, sources: tuple[Any, ...]) -> Mu:
    """`mu` of a system from its s-plane form G. The ``sources`` are as for `peak_in_s_plane`."""
    if len(blocks) == 1:
        peak = peak_in_s_plane(G, sources)
        return Mu(peak.gain, peak.frequency, ~jnp.isnan(peak.gain))
    found = _continuous_mu(G, blocks)
    peak = in_own_domain(found.gain, found.frequency, G, sources)
    # Where the change of domain has found a pole at z = -1, +inf is exact.
    return Mu(peak.gain, peak.frequency, found.tight | (~all_finite(G) & (peak.gain == jnp.inf)))


def _continuous_mu(G: StateSpace, blocks: Blocks) -> Mu:
    """`mu` of a continuous system: +inf if it is unstable, and NaN if rounding leaves doubt."""
    rate, domain = natural_rate(G.A), time_domain(G)
    G = evened(balanced_signals(slowed(G, rate), blocks))
    stable = domain.is_stable(G.A)
    unstable = ~stable & domain.is_unstable(G.A)
    level, (w, scaling) = search_scaled_peak(G, blocks, stable)
    error, terms = gain_error(scaled_system(G, blocks, scaling.d), w, abs(G.A))
    trusted = stable & is_trusted(scaling.gain, error, terms)
    gain, frequency = nan_unless(trusted, (level + error, rate * w))
    tight = gain + error <= scaling.floor * (1 + accuracy(gain))
    return Mu(jnp.where(unstable, jnp.inf, gain), frequency, tight | unstable)
