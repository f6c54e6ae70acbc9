"""Smith's doubling, checked and refined until it is accurate, on lanes.

The equation is ``A X + X B + C = 0``, with the further term ``A X B`` in discrete time, where A and
B are increments. B = None means A'. Each pass of refinement solves the same equation with the
residual in the place of C, and adds that solution to X.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...base.powers import SETTLED, TRUSTED
from ...base.trees import item, select
from ...run.method_sizes import LONGEST_THIN_SIDE
from ..arithmetic.extended import Wide, extended_product, extended_sum
from ..arithmetic.lanes import (
    Lanes,
    PerLane,
    diagonal,
    identity_like,
    product,
    symmetric,
    transpose,
)
from ..arithmetic.summation import total
from ..eigen.coordinates import matrix_balance
from ..eigen.spectrum import real_schur
from . import margins
from .smith import MANY_SQUARINGS, entry_rate, relative_size, smith

# Refinement starts again in Schur coordinates after this many passes, and has as many again there.
_PLAIN_PASSES = 8
_MOST_PASSES = 16
# A sound iteration has settled after this many passes. A later one may be wandering in its own
# round-off, where a single change can be small by chance, so the last two changes count.
_SOUND_PASSES = 3
# The usual error of one rounding, as a share of eps.
_ROUNDOFF = 0.25
# If each change is r times the last, they sum to 1 / (1 - r) times this one. The estimate of r is
# held to this, so that the sum stays finite: at most ten times the change.
_LARGEST_CONTRACTION = 0.9
# A residual is round-off up to this many roundings for each of the n + m terms in an entry.
_ROUNDINGS_A_TERM = 32
# C is symmetric if it differs from its transpose by no more than this many roundings.
_ASYMMETRY = 8


class Refined(NamedTuple):
    """X, and how far its inner product with a weight may still be from the true one."""

    X: Wide
    doubt: PerLane


class _Progress(NamedTuple):
    """The state of the refinement.

    Attributes:
        found: The solution so far.
        error: An estimate of X's error, relative to its largest entry.
        size: The last change of X, on the same scale.
        moved: The last change of the inner product with the weight.
        active: The lanes that need a further pass.
        passes: How many have been taken.
    """

    found: Refined
    error: PerLane
    size: PerLane
    moved: PerLane
    active: Bool[Array, " lanes"]
    passes: Array


def quick_solution(A: Lanes, B: Lanes | None, C: Lanes, discrete: bool) -> Lanes:
    """X in the least code, or NaN unless a second pass shows that it has settled."""

    def correct(_: Array, state: tuple) -> tuple[Lanes, Lanes]:
        X, _ = state
        residual = _residual(A, B, C, X, discrete)
        change = smith(A, B, residual, margins.EQUATION, pivot=False, discrete=discrete).solution
        return X + change, change

    # From X = 0 the residual is C, so the first pass solves and the second corrects, with one code.
    X, change = jax.lax.fori_loop(0, 2, correct, (jnp.zeros_like(C),) * 2)
    settled = abs(change) <= jnp.finfo(X.dtype).eps ** SETTLED * _entry_scales(X)
    return jnp.where(settled.all((0, 1)), symmetric_like(X, B, C), jnp.nan)


def thorough_solution(A: Lanes, B: Lanes | None, C: Lanes, discrete: bool) -> Lanes:
    """X by one pass, or by `refine` where that was slow or left a large residual.

    It is NaN where A is not stable or X cannot be made accurate.
    """
    first = smith(A, B, C, margins.EQUATION, pivot=False, discrete=discrete)
    X, came_quickly = symmetric_like(first.X, B, C), first.squarings <= MANY_SQUARINGS
    doubtful = ~(first.stable & came_quickly & _looks_accurate(A, B, C, X, discrete))

    def refined() -> Lanes:
        found = refine(Wide(A), B, Wide(C), None, margins.EQUATION, discrete, doubtful)
        return jnp.where(doubtful, symmetric_like(found.X.high, B, C), X)

    return jax.lax.cond(doubtful.any(), refined, lambda: X)


def _entry_scales(X: Lanes) -> Lanes:
    """For each entry, the size that its row and its column lead one to expect."""
    rows, columns = abs(X).max(1, keepdims=True), abs(X).max(0, keepdims=True)
    return rows / jnp.maximum(rows.max(0), jnp.finfo(X.dtype).tiny) * columns


def refine(
    A: Wide,
    B: Lanes | None,
    C: Wide,
    weight: Lanes | None,
    margin: float,
    discrete: bool,
    wanted: Array | bool = True,
) -> Refined:
    """X by iterative refinement, for an A and a C that may have more digits. NaN where it fails.

    With a weight, X has more digits too, and the passes go on until the inner product of X and the
    weight settles. That product can be far smaller than its terms. Without a weight, the result's
    ``doubt`` means nothing. The margin is one of `margins.py`.
    """
    # Balance first, since pivoting depends on the units of the states, and so does the measure of
    # the error.
    left = matrix_balance(A.high)
    right = transpose(left if B is None else matrix_balance(transpose(B)))
    B = None if B is None else B * (transpose(right) / right)
    A, C = _scaled(A, transpose(left) / left), _scaled(C, 1 / (left * right))
    weight = None if weight is None else weight * (left * right)
    eps = float(jnp.finfo(C.high.dtype).eps)

    def improve(last: _Progress) -> _Progress:
        active, passes = last.active, last.passes
        # The first pass in Schur coordinates starts again from zero.
        X = select(active & (passes == _PLAIN_PASSES), blank, last.found.X)
        residual = jax.lax.cond(
            passes == 0, lambda: C.high, lambda: extended_residual(A, B, C, X, discrete)
        )
        if weight is not None:
            # The residual's own rounding is the same in each pass, so no change would reveal it.
            # An error of that size is added, with alternating signs, and shows what it can cost.
            # A product that is exactly zero is left alone, since any error would swamp it.
            is_zero = total(weight * X.high, 0, 1) == 0
            sign = jnp.where(is_zero, 0, 1 - 2 * (passes % 2)).astype(residual.dtype)
            residual += sign * _rounding_of_residual(A.high, X.high, discrete)
        rotate = passes >= _PLAIN_PASSES
        change, stable = _rotated_smith(A.high, B, residual, margin, discrete, rotate)
        # Aim for full accuracy, but in the last plain pass settle for less rather than start again.
        enough = jnp.where(passes == _PLAIN_PASSES - 1, eps**TRUSTED, eps**SETTLED)
        new, moved, settled = Refined(Wide(X.high + change), last.found.doubt), last.moved, active
        if weight is not None:
            change = symmetric(change)
            moved = total(weight * change, 0, 1)
            is_late = passes % _PLAIN_PASSES >= _SOUND_PASSES
            doubt = jnp.maximum(abs(moved), jnp.where(is_late, abs(last.moved), 0))
            new = Refined(extended_sum(X.high, X.low + change), doubt)
            settled = doubt <= enough * abs(total(weight * new.X.high, 0, 1))
        solution = select(active & stable, new, last.found._replace(X=X))
        size = jnp.where(stable, relative_size(change, new.X.high), jnp.inf)
        # Where the passes creep in one direction, more is left than the last one changed.
        creeps = (passes > 0) & (jnp.sign(moved) * jnp.sign(last.moved) >= 0)
        contraction = jnp.where(creeps, jnp.fmin(size / last.size, _LARGEST_CONTRACTION), 0)
        error = jnp.where(active, size / (1 - contraction), last.error)
        # A lane ends when it is accurate, or when it is not stable even in Schur coordinates.
        active &= ~((error <= enough) & settled) & (stable | ~rotate)
        # If no lane that is left was stable, more plain passes would fail in the same way. So skip
        # to the Schur coordinates.
        hopeless = ~(active & stable).any()
        passes = jnp.maximum(passes + 1, _PLAIN_PASSES * hopeless)
        return _Progress(solution, error, size, moved, active, passes)

    zero, ones = jnp.zeros_like(C.high), jnp.ones_like(C.high[0, 0])
    blank = Wide(zero, None if weight is None else zero)
    # ``wanted`` may be one flag, and ``ones > 0`` spreads it over the lanes.
    start = _Progress(Refined(blank, ones), ones, ones, ones, wanted & (ones > 0), jnp.int32(0))
    end = jax.lax.while_loop(lambda s: s.active.any() & (s.passes < _MOST_PASSES), improve, start)
    trusted = (end.error <= eps**TRUSTED) & jnp.isfinite(end.found.X.high).all((0, 1))
    return end.found._replace(X=_scaled(end.found.X, jnp.where(trusted, left * right, jnp.nan)))


def _scaled(M: Wide, factors: Lanes) -> Wide:
    return jax.tree.map(lambda part: part * factors, M)


def symmetric_like(X: Lanes, B: Lanes | None, C: Lanes) -> Lanes:
    """X, exactly symmetric where it solves a Lyapunov equation with a symmetric C."""
    if B is not None:
        return X
    root = jnp.sqrt(abs(jnp.diagonal(C))).T
    allowed = _ASYMMETRY * jnp.finfo(C.dtype).eps * (abs(C) + root[:, None] * root)
    return jnp.where((abs(C - transpose(C)) <= allowed).all((0, 1)), symmetric(X), X)


def _residual(A: Lanes, B: Lanes | None, C: Lanes, X: Lanes, discrete: bool) -> Lanes:
    """``A X + X B + C`` in working precision, with ``A X B`` added in discrete time."""
    AX = product(A, X)
    return AX + product(X + AX if discrete else X, transpose(A) if B is None else B) + C


def _looks_accurate(
    A: Lanes, B: Lanes | None, C: Lanes, X: Lanes, discrete: bool
) -> Bool[Array, " lanes"]:
    """Whether each entry of the residual is round-off, on the scale of its row and column of X."""
    info, residual = jnp.finfo(A.dtype), _residual(A, B, C, X, discrete)
    terms = entry_rate(A) * _entry_scales(X)
    small = abs(residual) <= _ROUNDINGS_A_TERM * sum(C.shape[:2]) * info.eps * terms
    # A residual says little of an X whose terms dwarf all of C.
    return small.all((0, 1)) & (abs(C) >= info.eps**TRUSTED * terms).any((0, 1))


def extended_residual(A: Wide, B: Lanes | None, C: Wide, X: Wide, discrete: bool = False) -> Lanes:
    """The residual, with nearly twice the working digits."""

    def times(A: Wide | Lanes, X: Wide) -> tuple[Wide, Wide]:
        """What the other side multiplies, transposed, and this side's product A X.

        The first is X, or ``X + A X`` in discrete time.
        """
        AX = extended_product(A, X)
        return (extended_sum(X, AX) if discrete else X).T, AX

    if B is None and len(A.high) > LONGEST_THIN_SIDE:
        # A large product is a long program, so the two sides share one.
        X = Wide(X.high, jnp.zeros_like(X.high)) if discrete and X.low is None else X
        both = jax.lax.scan(lambda X, _: times(A, X), X, length=2)[1]
        left, right = item(both, 0), item(both, 1)
    else:
        other, left = times(A, X)
        right = times(A if B is None else transpose(B), other)[1]
    return jnp.add(*extended_sum(left, right.T, C))


def _rounding_of_residual(A: Lanes, X: Lanes, discrete: bool) -> Lanes:
    """A diagonal matrix with the size of the errors in a Lyapunov equation's `extended_residual`.

    X is positive semidefinite. The cost of an error on the diagonal is never negative, so no two
    of these cancel.
    """
    # No entry X_ij is larger than the product of the deviations i and j, which bounds the terms.
    deviations = jnp.sqrt(abs(diagonal(X)))
    moves = total(abs(A) * deviations[None], 1)
    terms = moves * (2 * deviations + moves if discrete else 2 * deviations)
    return (_ROUNDOFF * jnp.finfo(A.dtype).eps) ** 2 * terms[:, None] * identity_like(A)


def _rotated_smith(
    A: Lanes, B: Lanes | None, C: Lanes, margin: float, discrete: bool, rotate: Array
) -> tuple[Lanes, Bool[Array, " lanes"]]:
    """X by `smith`, and whether A is stable. ``rotate`` solves in Schur coordinates.

    That is slower, and a last resort. The powers of a matrix with clustered poles can grow so far
    before they decay that rounding them makes them unstable. The powers of a triangular one keep
    their poles.
    """

    def to_schur() -> tuple:
        A_new, left = jax.vmap(real_schur, 2, 2)(A)
        B_new, right = (None, left) if B is None else jax.vmap(real_schur, 2, 2)(B)
        return A_new, B_new, product(transpose(left), C, right), left, right

    def as_given() -> tuple:
        # These are never used, but both branches must return the same shapes.
        left, right = (jnp.zeros((size, size, C.shape[2]), C.dtype) for size in C.shape[:2])
        return A, B, C, left, right

    A_new, B_new, C_new, left, right = jax.lax.cond(rotate, to_schur, as_given)
    X, stable, _ = smith(A_new, B_new, C_new, margin, discrete=discrete)
    return jax.lax.cond(rotate, lambda: product(left, X, transpose(right)), lambda: X), stable
