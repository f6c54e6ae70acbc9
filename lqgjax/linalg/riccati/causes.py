"""Why a Riccati equation has no stabilizing solution.

A solver's failure shows only that the problem is hard. So the plant is blamed only for a mode
that is found to be hidden, in coordinates good enough to tell. Any other failure is round-off.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...base.powers import CANCELLED, TOLERABLE
from ...base.status import Status, first_failure
from ...run import compiled
from ..arithmetic.small import Matrix, dot, is_definite
from ..eigen.coordinates import state_scales
from ..eigen.spectrum import balanced_spectrum, growth_of
from ..lyapunov import margins
from ..lyapunov.smith import entry_rate
from .standard_form import unit_form


def _unreached_part(A: Matrix, B: Matrix) -> tuple[Matrix, Bool[Array, " n"]]:
    """A in coordinates where B reaches only some of the states, and the mask of the others.

    Each step reaches one state by Gaussian elimination. An entry counts as zero if it is round-off
    beside the terms that it came from, which is a rule that no change of units affects.
    """
    n, d = len(A), state_scales(A)
    tolerance = jnp.finfo(A.dtype).eps ** CANCELLED

    def reach_one(_: Array, state: tuple) -> tuple:
        """Reach one more state. M is [A B], and ``terms`` has the size of each entry's terms."""
        M, terms, hidden = state
        # A link is an entry by which an input or a reached state drives a hidden state.
        sources = jnp.pad(~hidden, (0, B.shape[1]), constant_values=True)
        links = jnp.where((abs(M) > tolerance * terms) & hidden[:, None] & sources, M, 0)
        # Take the column with the link that has cancelled least, and pivot on its largest entry.
        purest = jnp.where(links != 0, abs(links) / terms, 0).max(0).argmax()
        column = links[:, purest]
        pivot = abs(column).argmax()
        newly_reached = (jnp.arange(n) == pivot) & (column != 0)
        factors = jnp.where(newly_reached | (column == 0), 0, column / column[pivot])
        # Clear the column's other links by rows. The inverse step on columns keeps the eigenvalues.
        M -= jnp.outer(factors, M[pivot])
        terms = jnp.maximum(terms, jnp.outer(abs(factors), terms[pivot]))
        M = M.at[:, pivot].add((M[:, :n] * factors).sum(1))
        terms = terms.at[:, pivot].max((terms[:, :n] * abs(factors)).max(1))
        return M, terms, hidden & ~newly_reached

    M = jnp.hstack([A * (d.T / d), B / d])
    M, terms, hidden = jax.lax.fori_loop(0, n, reach_one, (M, abs(M), jnp.ones(n, bool)))
    return jnp.where(abs(M) > tolerance * terms, M, 0)[:, :n], hidden


def hides_a_mode(A: Matrix, B: Matrix, discrete: bool) -> Bool[Array, ""]:
    """Whether B cannot move some mode of A that is unstable or on the axis."""
    M, hidden = _unreached_part(A, B)
    M *= hidden * hidden[:, None]
    rate = entry_rate(M[..., None])[0]
    # A mode on the axis may lie just left of it after the rounding of A.
    margin = jnp.finfo(A.dtype).eps ** CANCELLED * rate
    # The reached states get plainly stable poles, so that only the hidden ones decide.
    poles = balanced_spectrum(M - jnp.diag(jnp.where(hidden, 0, 1 if discrete else rate)))
    if discrete:
        # A mode that loses this little in a step could not be stable in a closed loop.
        margin += jnp.finfo(A.dtype).eps ** margins.LOOP
    return hidden.any() & (growth_of(poles, discrete).max() >= -margin)


def _has_poor_coordinates(A: Matrix) -> Bool[Array, ""]:
    """Whether A's entries dwarf its eigenvalues, in any units. Then most of A A cancels."""
    square = dot(A, A)
    rate, rate_of_square = (entry_rate(M[..., None])[0] for M in (A, square))
    return square.any() & (rate_of_square < jnp.finfo(A.dtype).eps ** TOLERABLE * rate**2)


@compiled("discrete")
def failure_cause(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None, *, discrete: bool = False
) -> Int[Array, ""]:
    """NOT_STABILIZABLE, NO_OPTIMUM or ILL_CONDITIONED, for a failed equation with a definite R."""
    poor = _has_poor_coordinates(A)
    A, B, Q = unit_form(A, B, Q, R, N)
    # Q sees a mode of A exactly if it moves that mode of A'. Padded alike, both tests share one
    # code.
    width = max(B.shape)
    B, seen = (jnp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M in (B, Q))
    unmoved, unweighed = jax.vmap(lambda A, B: hides_a_mode(A, B, discrete))(
        jnp.stack([A, A.T]), jnp.stack([B, seen])
    )
    return first_failure(
        (~poor, Status.ILL_CONDITIONED),
        (~unmoved, Status.NOT_STABILIZABLE),
        (~unweighed & is_definite(Q, strict=False), Status.NO_OPTIMUM),
        (False, Status.ILL_CONDITIONED),
    )
