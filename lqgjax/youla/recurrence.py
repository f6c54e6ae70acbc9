"""Algorithm 1's steps, taken on the loop's response in place of the parameter.

At each node ``M12* M12 = L* L`` has rank m and ``M21 M21* = R R*`` has rank r. So a change in Q
matters only through ``d = L Q R``, which is m r numbers at a node however large Q is. If A is the
map from that change to d, and S is half the gradient where it began, a step of size eta is::

    d <- d - eta (A S + A A' d).

The cost is then ``J + 2 <S, dQ> + |d|^2``, from the cost J at the beginning and the change dQ. That
change is ``-sum(eta) S - A' sum(eta d)``, and is formed only at the end of a run of steps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic.lanes import Lanes, product
from ..linalg.arithmetic.small import Matrix
from ..linalg.arithmetic.summation import total
from ..linalg.eigen.resolvent import adjoint
from ..systems.cost import from_block, to_block
from .parameter import YoulaParameter
from .problem import YoulaProblem, cost_and_gradient
from .sampled import SampledProblem

# The cost gathers round-off with every step, so after this many it is evaluated afresh.
_STEPS_IN_A_ROW = 128
# A A' has to be formed first, so a descent of fewer steps than this works on the parameter.
_FEWEST_STEPS = 8


def is_quicker(problem: YoulaProblem, steps: int) -> bool:
    """Whether a product with A A' takes less work than a step on the parameter."""
    at, plant = problem._sampled, problem.loop.plant
    # The length of d. A step on the parameter samples it and projects the result, and each of those
    # takes a product of every coefficient with the real and the imaginary part at every node.
    size = 2 * len(at.grid.weights) * plant.inputs * plant.outputs
    return (
        not problem.whitened
        and steps >= _FEWEST_STEPS
        and size**2 <= 4 * at.S0.size * len(at.grid.weights)
    )


def _factor(M: Lanes, rank: int) -> Lanes:
    """L of ``rank`` rows with ``L* L = M`` at each node, by Cholesky's method.

    Each pivot is the diagonal entry with the largest share of itself left, so the choice does not
    depend on units.
    """
    first_diagonal, rows = jnp.diagonal(M).real.T, []
    for _ in range(rank):
        diagonal = jnp.diagonal(M).real.T
        chosen = jnp.arange(len(M))[:, None] == jnp.where(
            first_diagonal > 0, diagonal / first_diagonal, 0
        ).argmax(0)
        pivot = jnp.where(chosen, diagonal, 0).sum(0)
        scale = jnp.where(pivot > 0, jax.lax.rsqrt(pivot), 0)
        rows.append(jnp.where(chosen[:, None], M, 0).sum(0) * scale)
        M -= rows[-1].conj()[:, None] * rows[-1]
    return jnp.stack(rows)


def _gram(at: SampledProblem, L: Lanes, R: Lanes, static: bool) -> Matrix:
    """The matrix A A', which acts on the real parts of d and then on its imaginary parts.

    Q has real coefficients, so A A' d is one complex matrix times d plus another times its
    conjugate. The leading axis of length 2 holds those two. ``static`` says whether Q has a static
    part.
    """
    m, r, nodes = len(L), R.shape[1], L.shape[2]

    def pairs(M: Array) -> Array:
        """The sums over k of ``M[k, p] conj(M[k, q])`` and of ``M[k, p] M[k, q]``, stacked."""
        flat = jnp.concatenate([M.real, M.imag], 1).reshape(len(M), -1)
        (a, b), (c, d) = (flat.T @ flat).reshape(2, -1, 2, M[0].size).swapaxes(1, 2)
        return jax.lax.complex(jnp.stack([a + d, a - d]), jnp.stack([c - b, c + b]))

    def of_entries(rows: slice, columns: slice) -> Array:
        """What the entries of Q in these rows and columns add, for a constant function."""
        left = pairs(L[:, rows].swapaxes(0, 1)).reshape(2, m, 1, nodes, m, 1, nodes)
        return left * pairs(R[columns]).reshape(2, 1, r, nodes, 1, r, nodes)

    whole, functions = of_entries(slice(None), slice(None)), pairs(at.grid.functions)
    G = whole * functions.reshape(2, 1, 1, nodes, 1, 1, nodes)
    # The static part is one more, constant, function on every entry outside the masked block.
    G = G + whole - of_entries(slice(m), slice(r)) if static else G
    direct, mirrored = G.reshape(2, m * r * nodes, -1) / 2
    plus, minus = direct + mirrored, direct - mirrored
    return jnp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


def descend(problem: YoulaProblem, start: YoulaParameter, step_size: Array, steps: int) -> tuple:
    """The last parameter, and the cost at the start and after each step. No derivative."""
    at, m, r = problem._sampled, problem.loop.plant.inputs, problem.loop.plant.outputs
    root = jnp.sqrt(at.grid.weights)
    L, R = _factor(at.spectra.left, m), adjoint(_factor(at.spectra.right, r))
    G = _gram(at, root * L, R, static=start.static is not None)

    def response(Q: YoulaParameter) -> Array:
        """A Q: the weighted samples of ``L Q R``, as one real vector."""
        values = at.grid.sample(Q.coefficients)
        values = values if Q.static is None else values + to_block(Q.static)[..., None]
        d = root * product(L, values, R)
        return jnp.stack([d.real, d.imag]).ravel()

    def pull_back(d: Array) -> YoulaParameter:
        """A' d, as a parameter."""
        values = product(adjoint(L), jax.lax.complex(*d.reshape(2, m, r, -1) / root), adjoint(R))
        static = None if start.static is None else from_block(at.grid.integrate(values), m, r)
        return YoulaParameter(at.grid.project(values), static)

    def run(Q: YoulaParameter, sizes: Array) -> tuple[YoulaParameter, Array]:
        """Take steps of these sizes from Q. Return the new Q, and the cost before each step."""
        cost, gradient = cost_and_gradient(problem, Q)
        S = jax.tree.map(lambda g: g / 2, gradient)
        S_squared, AS = sum(total(a * a, *range(a.ndim)) for a in jax.tree.leaves(S)), response(S)

        def step(state: tuple, eta: Array) -> tuple[tuple, Array]:
            """The state is d, ``sum(eta d)`` and ``<S, dQ>``."""
            d, d_sum, slope = state
            value = cost + 2 * slope + total(d * d, 0)
            slope -= eta * (S_squared + total(AS * d, 0))
            return (d - eta * (AS + G @ d), d_sum + eta * d, slope), value

        zero = jnp.zeros_like(AS)
        (_, d_sum, _), costs = jax.lax.scan(step, (zero, zero, zero[0]), sizes)
        return jax.tree.map(lambda q, s, a: q - sizes.sum() * s - a, Q, S, pull_back(d_sum)), costs

    # The steps are shared among runs of one length, and -(-a // b) rounds a / b up. The passes
    # after the last step have the size 0, and only measure the cost.
    runs = -(-(steps + 1) // _STEPS_IN_A_ROW)
    passes = jnp.arange(runs * -(-(steps + 1) // runs)).reshape(runs, -1)
    Q, costs = jax.lax.scan(run, start, jnp.where(passes < steps, step_size, 0))
    costs = costs.ravel()[: steps + 1]
    return Q, jnp.where(costs >= 0, costs, jnp.inf)
