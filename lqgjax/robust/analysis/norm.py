"""The peak gain of a system over all frequencies, by the Hamiltonian level-set iteration.

A singular value of G(jw) equals a level exactly when jw is an eigenvalue of that level's
Hamiltonian. So the gain is above the level, if anywhere, between two such frequencies. Each step
raises the level to the largest gain at their midpoints, which converges quadratically (Boyd and
Balakrishnan; Bruinsma and Steinbuch).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base import checks
from ...base.batches import Indexed
from ...base.derivatives import without_derivative
from ...base.numerics import numerics
from ...base.powers import COARSE, HALF
from ...base.printing import Shown
from ...base.trees import all_finite, nan_unless, select
from ...io.interop import as_state_space
from ...linalg.arithmetic.dense import eigenvalues, invert, singular_values, solve, svd
from ...linalg.arithmetic.extended import power_of_two
from ...linalg.arithmetic.lanes import Lanes
from ...linalg.arithmetic.small import Matrix
from ...linalg.eigen.resolvent import response
from ...run import Block, batched, chunked, compiled
from ...run.method_sizes import LARGEST_WITH_EVERY_MIDPOINT
from ...systems.statespace import StateSpace, evened, in_s_plane
from ...systems.time_domain import time_domain
from .rounding import gain_error, tolerance
from .units import natural_rate, slowed

# A search that has not ended after this many steps gives NaN.
_MOST_LEVELS = 80
# A Hamiltonian resolves only its fast eigenvalues well. If the highest and the lowest frequency to
# try are further apart than this ratio, the level is also tested on G(1 / s).
_WIDE_SPREAD = 1e3


class Peak(Shown, Indexed):
    """What `peak_gain` returns.

    Attributes:
        gain: The largest singular value over all frequencies.
        frequency: Where it is reached, in radians per unit of time. It may be 0 or infinite, and
            in discrete time it is at most pi / dt.
    """

    gain: Float[Array, ""]
    frequency: Float[Array, ""]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.gain.shape


def largest_gain(G: Lanes) -> Float[Array, " lanes"]:
    """The largest singular value in each lane, with no derivative."""
    if min(G.shape[:2]) == 1:
        return jnp.sqrt((G.real**2 + G.imag**2).sum((0, 1)))
    return jax.vmap(singular_values, 2)(G)[:, 0]


@jax.custom_jvp
def _norm(M: Array) -> Array:
    """The largest singular value, even where its square is out of range."""
    size = power_of_two(abs(M).max())
    return size * largest_gain((M / size)[..., None])[0]


@_norm.defjvp
@numerics
def _norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative ``Re(u* dM v)``, where u and v are the leading singular vectors."""
    U, _, Vh = svd(*primals)
    return _norm(*primals), jnp.vdot(U[:, 0], tangents[0] @ Vh[0].conj()).real


def response_at(G: StateSpace, w: Array) -> Array:
    """G(jw) at one frequency. At an infinite w it is D."""
    finite = w < jnp.inf
    shifted = 1j * jnp.where(finite, w, 1) * jnp.eye(len(G.A), dtype=G.A.dtype) - G.A
    return G.D + jnp.where(finite, G.C @ solve(shifted, G.B + 0j), 0)


def gain_at(G: StateSpace, w: Array) -> Array:
    """The largest singular value of G(jw)."""
    return _norm(response_at(G, w))


def hamiltonian(G: StateSpace, reciprocal: Array) -> Matrix:
    """The Hamiltonian of the level 1 / reciprocal. For 0, its eigenvalues are plus and minus A's.

    With G scaled so that the level is 1, and ``R = I - D'D``, it is::

        [ F                        B R^-1 B' ]        F = A + B R^-1 D'C
        [ -C'(I + D R^-1 D') C     -F'       ]
    """
    B, C, D = G.B * jnp.sqrt(reciprocal), G.C * jnp.sqrt(reciprocal), G.D * reciprocal
    R = jnp.eye(B.shape[1], dtype=B.dtype) - D.T @ D
    gain, spread = jnp.split(solve(R, jnp.hstack([D.T @ C, B.T])), 2, axis=1)
    A = G.A + B @ gain
    return jnp.block([[A, B @ spread], [-C.T @ (C + D @ gain), -A.T]])


def mirrored(G: StateSpace) -> StateSpace:
    """G(1 / s), whose Hamiltonian is accurate at low frequencies as that of G is at high ones."""
    A = invert(G.A)
    return StateSpace(A, A @ G.B, -G.C @ A, G.D - G.C @ A @ G.B)


def _midpoints(G: StateSpace, reciprocal: Array, mirror: Array) -> Array:
    """A frequency between each two crossings of the level, from the highest, padded with -1.

    Every eigenvalue counts as a crossing, so none is missed because rounding moved it off the axis.
    """
    values = eigenvalues(hamiltonian(jax.lax.cond(mirror, mirrored, lambda G: G, G), reciprocal))
    sizes = jnp.where(mirror, 1 / abs(values), abs(values))
    # One eigenvalue of each conjugate pair is enough.
    crossings = jnp.sort(jnp.where(values.imag >= 0, sizes, jnp.inf))
    lower = jnp.append(0 * crossings[0], crossings[:-1])
    middle = jnp.where(lower > 0, jnp.sqrt(lower) * jnp.sqrt(crossings), crossings / 2)
    repeated = jnp.append(False, middle[1:] == middle[:-1])
    return -jnp.sort(-jnp.where((middle < jnp.inf) & ~repeated, middle, -1))


def _ranked(G: StateSpace, points: Array) -> Array:
    """The points by falling gain, from one reduction of A in place of a factorization at each."""
    finite = (points >= 0) & (points < jnp.inf)
    values = response(G.A, G.B, G.C, 1j * jnp.where(finite, points, 1))
    gains = largest_gain(jnp.where(finite, jnp.nan_to_num(values), 0) + G.D[..., None])
    return points[jnp.argsort(jnp.where(points >= 0, -gains, 1))]


def search_peak(G: StateSpace, hint: Array | None = None, enough: Array | float = jnp.inf) -> Peak:
    """The peak on the imaginary axis, stable or not, or NaN. A good hint saves the first steps.

    If the crossings are widely spread, a level must also hold up on the mirrored system. The search
    ends early at any gain above ``enough``. G must be `evened`.
    """
    dtype, size = G.A.dtype, 2 * len(G.A) + 1
    # Step 0 tries infinity, zero and the hint. Without a hint, step 1 tries the frequencies between
    # the poles. Only then are levels tested. A frequency of -1 is padding.
    last_opening_step = 1 if hint is None else 0
    first_points = jnp.array([jnp.inf, 0, -1 if hint is None else hint], dtype)

    def raise_level(state: tuple) -> tuple:
        """Try the midpoints of a level just above the best gain, on G(1 / s) if ``mirror``."""
        peak, mirror, _, steps = state
        level = peak.gain * (1 + tolerance(G.A))
        reciprocal = jnp.where((steps > last_opening_step) & (level > 0), 1 / level, 0)
        points = jax.lax.cond(
            steps == 0,
            lambda: jnp.pad(first_points, (0, size - 3), constant_values=-1),
            lambda: jnp.append(_midpoints(G, reciprocal, mirror), -1),
        )

        count = (points >= 0).sum()
        tried, tries = (
            (points, count) if len(G.A) <= LARGEST_WITH_EVERY_MIDPOINT else (_ranked(G, points), 3)
        )

        def try_point(i: Array, best: Peak) -> Peak:
            gain = gain_at(G, tried[i])
            return select(gain > best.gain, Peak(gain, tried[i]), best)

        peak = jax.lax.fori_loop(0, jnp.minimum(tries, count), try_point, peak)
        rising = (peak.gain > level) | (steps <= last_opening_step) | (~mirror & (count == 0))
        # A level that holds on G is tested once more on the mirrored system, if the spread is wide.
        mirror = ~rising & ~mirror & (points[0] > _WIDE_SPREAD * points[count - 1])
        return peak, mirror, (rising | mirror) & (peak.gain <= enough), steps + 1

    def is_running(state: tuple) -> Array:
        _, _, unfinished, steps = state
        return unfinished & (steps < _MOST_LEVELS)

    zero = jnp.zeros((), dtype)
    peak, _, unfinished, _ = jax.lax.while_loop(
        is_running,
        raise_level,
        (Peak(zero, zero), False, all_finite(G), 0),
    )
    return select(unfinished | ~all_finite(G), Peak(zero * jnp.nan, zero * jnp.nan), peak)


@batched()
def peak_gain(system: StateSpace) -> Peak:
    """The H-infinity norm of a system, which is +inf unless A is stable, and its frequency.

    No grid is used, so no resonance is missed. The relative tolerance is the square root of the
    machine precision, in any units. The gain has a first derivative wherever the peak is reached
    only once, and the frequency has none.

    In ill-conditioned coordinates, rounding the matrices alone can move the gain by more than that.
    The result is NaN if it could do so by the fourth root of the machine precision.

    Example:
        >>> import lqgjax as lj
        >>> resonance = lj.StateSpace([[0, 1], [-1, -0.02]], [0, 1], [1, 0])
        >>> print(f"{lj.robust.peak_gain(resonance).gain:.1f}")
        50.0
    """
    return stable_peak(checks.single("system", as_state_space(system), StateSpace))


@compiled(block=Block.LONG)
def stable_peak(G: StateSpace) -> Peak:
    """`peak_gain` for a checked system."""
    if not len(G.A):
        return Peak(_norm(G.D), jnp.zeros((), G.D.dtype))
    return peak_in_s_plane(in_s_plane(G), (G,))


def peak_in_s_plane(G: StateSpace, sources: tuple[Any, ...]) -> Peak:
    """The peak of a system from its s-plane form G, with the frequency in its own time domain.

    ``sources`` are what G was made from: the system itself, or a plant and a controller. The first
    sets the time domain. If they are finite and G is not, the map to the s-plane broke down.
    """
    peak = _continuous_peak(G)
    return in_own_domain(peak.gain, peak.frequency, G, sources)


def in_own_domain(gain: Array, w: Array, G: StateSpace, sources: tuple[Any, ...]) -> Peak:
    """A peak of the s-plane form G, in the time domain of the ``sources`` of `peak_in_s_plane`."""
    domain = time_domain(sources[0])
    # A pole at z = -1 is at infinity in the s-plane.
    marginal = domain.discrete & all_finite(sources) & ~all_finite(G)
    return Peak(jnp.where(marginal, jnp.inf, gain), domain.unwarped(w))


def is_trusted(gain: Array, error: Array, terms: Array) -> Array:
    """Whether a gain has digits to report, given the two results of `gain_error`."""
    eps = jnp.finfo(gain.dtype).eps
    # Where the terms cancel, as in the difference of two equal systems, a tiny gain is an answer.
    return error <= eps**COARSE * jnp.maximum(gain, eps**HALF * terms)


@compiled(block=Block.LONG)
def _continuous_peak(G: StateSpace) -> Peak:
    """The peak of a continuous system: +inf if it is unstable, and NaN if rounding leaves doubt."""
    rate = natural_rate(G.A)
    G = evened(slowed(G, rate))
    fixed = jax.lax.stop_gradient(G)
    # The search is mostly calls of LAPACK, which gain nothing from running side by side. In turn,
    # no item waits for the steps of another.
    peak, stable = chunked(search_peak, Block.IN_TURN)(fixed), time_domain(G).is_stable(fixed.A)
    # A slow mode that nearly cancels can be lost in rounding, and with it a higher peak. Such
    # errors are largest at the frequency zero, so the gain must have its digits there too.
    frequencies = jnp.stack([peak.frequency, jnp.zeros_like(peak.frequency)])
    errors, terms = jax.vmap(gain_error, (None, 0, None))(fixed, frequencies, abs(fixed.A))
    spare = jnp.stack([0 * peak.gain, peak.gain - gain_at(fixed, frequencies[1])])
    trusted = stable & is_trusted(peak.gain, errors - spare, terms).all()
    unstable = ~stable & time_domain(G).is_unstable(G.A)
    # The peak is stationary in the frequency, so its derivative is that of the gain there.
    found = nan_unless(trusted | unstable, Peak(gain_at(G, peak.frequency), rate * peak.frequency))
    frequency = without_derivative(found.frequency, found.gain, "The frequency of a peak")
    return Peak(jnp.where(unstable, jnp.inf, found.gain), jnp.where(unstable, jnp.nan, frequency))
