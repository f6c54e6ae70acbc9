"""The sampled problem of an observer-based loop, from one resolvent of order n on each side.

The notation and the numbered equations are in this folder's ``__init__.py``, but Q is here the
Youla parameter. It acts on the innovation ``y - C z``, and its output adds to u. As in
`youla/sampled.py`, the cost is ``J0 + 2 <S0, Q> + <Q, left Q right>``. With the errors dK and dL of
(3)::

    Z = -dK (sI - F)^-1 B               left = I + Z + Z*
    Y = -C (sI - F_e)^-1 dL             right = I + Y + Y*

and S0 is the stable part of::

    -dK (sI - F)^-1 L right - ((I + Z*) K - dK) (sI - F_e)^-1 dL.

Every term has a factor that vanishes at the optimum, so nothing cancels there.

The next gains need a *predictor* on each side, as in `youla/read_out.py`. On the control side that
is the function f on the basis that maximizes ``2 <Z, f> - <f, left f>``, and on the estimation side
it maximizes ``2 <Y, f> - <f, f right>``. Those are the problem for Q with one spectrum left out, so
one solver finds all three.

Discrete time has ``z = (1 + s) / (1 - s)`` in place of s, and a causal f(z) has the norm of
``2^1/2 f / (1 + s)``.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...linalg.arithmetic.lanes import Lanes, identity_like, inverse, product, transpose
from ...linalg.arithmetic.summation import total
from ...linalg.conjugate_gradient import maximize
from ...linalg.eigen.coordinates import Hessenberg, hessenberg
from ...linalg.eigen.resolvent import adjoint, before
from ...linalg.eigen.shifted import shifted_solve
from ...linalg.eigen.spectrum import balanced_spectrum
from ...run import over_lanes
from ...run.method_sizes import LARGEST_TINY_PLANT
from ...transfer.basis import PoleResidue
from ...transfer.quadrature import Grid, make_grid, quadrature
from ...transfer.sections import mirrored_sections, spread_sections
from .dual_equations import DualEquations, Law, dots
from .observer_loop import ObserverLoop, observer_cost

# Whether the left and the right spectrum act. The rows are the problems for Q, for the control
# side's predictor, and for the estimation side's.
_ACTING = np.array([[True, True], [True, False], [False, True]])
# The steps of conjugate gradients in a round. The polish or the next round does what they leave.
_STEPS = 4

Samples = Complex[Array, "count rows columns nodes"]


class ObserverProblem(NamedTuple):
    """The Youla problem around an observer-based loop, at the nodes of a quadrature rule.

    Attributes:
        grid: A basis on the loop's poles, at the nodes of an exact rule.
        spectra: ``left``, and the transpose of ``right``.
        targets: Functions whose stable parts are -S0, Z and Y, one for each row of `_ACTING`.
        X: ``(sI - F')^-1 dK'`` and ``(sI - F_e)^-1 dL``, in the coordinates T if there are any.
        T: The change of coordinates that puts each side in Hessenberg form, or None for a plant of
            at most `LARGEST_TINY_PLANT` states.
        cost: The loop's cost.
    """

    grid: Grid
    spectra: Samples
    targets: Samples
    X: Samples
    T: Float[Array, "2 n n"] | None
    cost: Array


def _by_elimination(H: Array, s: Array, B: Array) -> Lanes:
    """`shifted_solve` for a tiny H, in less code and with no need of a Hessenberg form.

    This is Gauss-Jordan elimination on ``[s I - H, B]``. It does not pivot, so no change of units
    affects it. The real and the imaginary parts are stacked along a first axis, since XLA does not
    vectorize complex arithmetic.
    """
    n, is_real = len(H), np.arange(2).reshape(2, 1, 1, 1) == 0

    def complex_product(a: Array, b: Array) -> Array:
        return a[0] * b + a[1] * jnp.where(is_real, -b[1], b[0])

    shifts = np.eye(n, n + B.shape[1], dtype=H.dtype)[..., None]
    M = jnp.where(is_real, jnp.hstack([-H, B])[..., None] + shifts * s.real, shifts * s.imag)
    for k in range(n):
        # Each step drops the column that it eliminates, so only the solution is left at the end.
        column, pivot, M = M[:, :, :1], M[:, k, None, :1], M[:, :, 1:]
        # Row k over the pivot: times its conjugate, over its squared magnitude.
        row = complex_product(jnp.where(is_real, pivot, -pivot), M[:, k, None]) / (
            pivot[0] ** 2 + pivot[1] ** 2
        )
        M = jnp.where(np.arange(n)[:, None, None] == k, row, M - complex_product(column, row))
    return jax.lax.complex(*M)


def _times(A: Lanes, B: Lanes) -> Lanes:
    """The matrix product at each node, in the least code to compile, for use outside loops."""
    return total(A[:, :, None] * B, 1) if len(B) <= LARGEST_TINY_PLANT else product(A, B)


def _grid(H: Array, discrete: bool) -> Grid:
    """A basis on the eigenvalues of both sides' H, at the nodes of a rule that is exact for it.

    The basis also has eight real poles spread over their range. The rule counts the loop's poles
    twice, as the Youla cost needs.
    """
    poles = jax.vmap(balanced_spectrum)(H).ravel()
    # A discrete pole is the increment z - 1, and its image in the s-plane is (z - 1) / (z + 1).
    of_loop = mirrored_sections(poles / (2 + poles) if discrete else poles)
    sections = [of_loop, spread_sections(of_loop)]
    if discrete:
        sections.append(jnp.array([[2, 1]], H.dtype))  # (s + 1)^2: two poles at z = 0.
    basis = PoleResidue(sections=jnp.concatenate(sections))
    return make_grid(basis, quadrature(basis.sections, twice=len(of_loop)))


def _at_nodes(s: Array, discrete: bool) -> tuple:
    """The resolvent's point at each node s, and the factors that carry f and z f to the s-plane.

    In discrete time the point is the increment ``z - 1``. In continuous time it is s, and both
    factors are 1.
    """
    return (2 * s / (1 - s), 2**0.5 / (1 + s), 2**0.5 / (1 - s)) if discrete else (s, 1.0, 1.0)


def sample_observer(sides: DualEquations, loop: ObserverLoop) -> ObserverProblem:
    """Sample the spectra and S0 of the module's formulas, and find the loop's cost from them."""
    (n, width), errors = sides.B.shape[1:], loop.errors.gains
    # Every function needed is a left factor times X, the resolvent applied to a side's error. The
    # control side has X = (sI - F')^-1 dK' and the factors B', L' and dL'. The estimation side has
    # X = (sI - F_e)^-1 dL and the factors C, K and dK.
    rhs, factors = errors.mT, jnp.concatenate([loop.B.mT, loop.acting[::-1], errors[::-1]], 1)
    # H is the matrix in each side's resolvent, and not the covariance of (2).
    H, T, solve = loop.F.mT, None, _by_elimination
    if n > LARGEST_TINY_PLANT:
        H, T, T_inverse = jax.vmap(over_lanes(hessenberg, n, like=Hessenberg(*[H[0]] * 3)))(H)
        H, solve = jnp.triu(H, -1), shifted_solve
        rhs, factors = dots(T_inverse, rhs), dots(factors, T)
    grid = _grid(H, sides.discrete)
    point, lag, lead = _at_nodes(1j * grid.frequencies, sides.discrete)
    X = jax.vmap(solve, (0, None, 0))(H, point, rhs)
    products = (
        jax.vmap(_times)(factors[..., None], X) if T is None else jax.vmap(before)(factors, X)
    )
    # A name such as dK_L stands for those two matrices with the resolvent between them. The control
    # side's products are transposed back, and its third is not needed.
    control, estimation = products.reshape(2, 3, width, width, -1)
    (minus_Z, dK_L, _), (minus_Y, K_dL, dK_dL) = control.swapaxes(1, 2), estimation

    stable, identity = -jnp.stack([minus_Z, transpose(minus_Y)]), identity_like(minus_Z)
    spectra = identity + stable + jax.vmap(adjoint)(stable)
    S0 = dK_dL - _times(dK_L, transpose(spectra[1])) - _times(identity - adjoint(minus_Z), K_dL)
    # A discrete Q with no direct gain waits for a step, so it meets z S0. With one, S0 also has the
    # constant term dG. In continuous time this changes nothing.
    S0 = S0 * lead if loop.law.direct is None else (S0 + loop.errors.direct[..., None]) * lag
    targets, a, b = -jnp.stack([S0, minus_Z * lag, minus_Y * lag]), dK_L * lag, K_dL * lag
    # By (4) and Parseval's identity, tr(dK S_ze K') is minus the inner product of dK_L and K_dL. So
    # the cost (6) needs no Sylvester equation here.
    coupling = -total((a.real * b.real + a.imag * b.imag) * grid.weights, 0, 1, 2)
    return ObserverProblem(
        grid, spectra, targets, X * lead, T, observer_cost(sides, loop, coupling)
    )


def _maximizers(at: ObserverProblem, count: int, *ending: Any) -> tuple[Array, Array]:
    """Solve the first ``count`` problems of `_ACTING`: 1 for Q alone, or 3 with the predictors.

    Each maximizes ``2 <target, f> - <f, left f right>`` over the basis, by conjugate gradients.
    ``ending`` is the last arguments of `maximize`, which say when to stop. The result is the
    maximizers and the maxima, of which the first is the cost that Q saves.

    A function is held as the `_parts` of its samples, times the roots of the weights. The H2 inner
    product is then the dot product, and keeping to the basis is an orthogonal projection.
    """
    nodes, roots = len(at.grid.weights), _roots(at.grid)
    # The basis functions, held in that way, are orthonormal rows.
    values = jnp.hstack([at.grid.values[:, :nodes], at.grid.values[:, : nodes - 1 : -1]]) * roots
    # The projection is values' values. A tiny plant forms it, and a larger one keeps the factors.
    projection = [jnp.einsum("kv,kw->vw", values, values)] if at.T is None else [values.T, values]

    def project(parts: Array) -> Array:
        rows = functools.reduce(jnp.matmul, projection, parts.reshape(-1, 2 * nodes))
        return rows.reshape(parts.shape)

    spectra = at.spectra
    inverses = jax.vmap(lambda M: inverse(M, pivot=False))(spectra)
    # With q held as `_parts`, the complex product M q is ``real * q + imaginary * reversed q``, for
    # real = _parts(Re M, Re M) and imaginary = _parts(-Im M, Im M). The table's first three axes
    # choose the spectrum or its inverse, the side, and which of those two factors.
    both = jnp.where(np.arange(2).reshape(2, 1, 1, 1, 1) == 0, spectra, inverses)[:, :, None]
    is_real = np.arange(2).reshape(2, 1, 1, 1) == 0
    table = _parts(*(jnp.where(is_real, both.real, sign * both.imag) for sign in (-1, 1)))

    def solve_one(acting: Any, target: Array) -> tuple[Array, Array]:
        def multiplied(inverted: int, Q: Array) -> Array:
            """``left Q right`` if ``inverted`` is 0, or that with both inverses if it is 1."""
            for (real, imaginary), acts in zip(table[inverted], acting, strict=True):
                # Q becomes (M Q)', or Q' where M does not act. The second M is right', so the
                # two turns give left Q right.
                Q = Q.swapaxes(0, 1)
                terms = real * Q[:, None] + imaginary * Q[:, None, :, ::-1]
                Q = jnp.where(acts, total(terms, 2), Q)
            return Q

        def precondition(residual: Array) -> Array:
            return project(multiplied(1, residual))

        return maximize(lambda Q: project(multiplied(0, Q)), precondition, project(target), *ending)

    targets = _parts(at.targets.real, at.targets.imag)[:count] * roots
    return jax.vmap(solve_one)(_ACTING[:count], targets)


def _parts(real: Array, imaginary: Array) -> Array:
    """The real parts and then the imaginary parts in reverse order, along the last axis.

    Reversing that axis then swaps the two parts at every node, which XLA vectorizes well.
    """
    return jnp.concatenate([real, imaginary[..., ::-1]], -1)


def _roots(grid: Grid) -> Array:
    """The square roots of the quadrature's weights, in the order of `_parts`."""
    return jnp.sqrt(_parts(grid.weights, grid.weights))


def best_saving(at: ObserverProblem, negligible: Array) -> Float[Array, ""]:
    """The cost that the best Q on the basis saves, to within a ``negligible`` cost."""
    return _maximizers(at, 1, negligible)[1][0]


def youla_step(at: ObserverProblem, loop: ObserverLoop) -> tuple[Array, Law]:
    """The cost that a Youla step saves, and the next law, in the scaling of `DualEquations`.

    The law is the first candidate of `read_out`. Its gains are those of Newton's step, ``K - dK``
    and ``L - dL``, corrected for the part of the state that the basis filters explain. Any direct
    gain stays as it is.
    """
    maximizers, maxima = _maximizers(at, 3, None, _STEPS)
    # The control side's predictor is transposed, as that side's X is.
    predictors = jnp.where(
        _ACTING[1:, :1, None, None], maximizers[1:].swapaxes(1, 2), maximizers[1:]
    )
    predictors = (predictors * _roots(at.grid))[:, :, None]
    # The correction is the H2 inner product of each predictor with its side's X.
    explained = total(predictors * _parts(at.X.real, at.X.imag)[:, None], 3, 4)
    explained = explained if at.T is None else dots(explained, at.T.mT)
    gains = loop.law.gains - loop.errors.gains + explained
    return maxima[0], Law(gains, loop.law.direct).unscaled(loop.root)
