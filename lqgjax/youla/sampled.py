"""The one Youla problem that Algorithm 1, Optax, `solve`, `certify` and `design` all work on.

Around a stable loop, with Q on a basis and entering through an embedding, the cost is
``J0 + 2 <S0, Q> + <Q, left Q right>``. Sums over the grid give those inner products exactly.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..linalg.arithmetic.lanes import Lanes, inverse, product
from ..linalg.arithmetic.small import Matrix
from ..linalg.conjugate_gradient import maximize
from ..linalg.eigen.eigenvalue_derivative import following
from ..linalg.eigen.resolvent import after, before
from ..run import Block, compiled
from ..run.method_sizes import LARGEST_SAMPLED_TOGETHER
from ..systems.embedding import Embedding
from ..systems.loop import ClosedLoop
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.time_domain import time_domain
from ..transfer.basis import Basis, PoleResidue
from ..transfer.bilinear import basis_for
from ..transfer.quadrature import Coefficients, Grid, loop_quadrature, make_grid
from ..transfer.sections import mirrored_sections, spread_sections
from .spectra import Spectra, sample_loop


class SampledProblem(eqx.Module):
    """The Youla cost around one loop, as a quadratic in Q on a basis. Make one with `sample`.

    Attributes:
        loop: The loop that ``Q = 0`` stands for.
        poles: The loop's poles, in the s-plane.
        embedding: Where Q enters it.
        basis: What Q is expanded on, by `basis_for`.
        grid: The basis at the nodes of an exact rule.
        spectra: The loop at those nodes.
        S0: The coefficients of S0 on the basis.
    """

    loop: ClosedLoop
    poles: Complex[Array, " n+q"]
    embedding: Embedding
    basis: Basis
    grid: Grid
    spectra: Spectra
    S0: Coefficients

    def curvature(self, Q: Lanes) -> Lanes:
        """``M12* M12 Q M21 M21*`` at the nodes, whose stable part is half the Hessian times Q."""
        return product(self.spectra.left, Q, self.spectra.right)

    def inverse_spectra(self, through: Embedding | None = None) -> tuple[Lanes, Lanes]:
        """The inverses of ``M12* M12`` and ``M21 M21*`` at the nodes.

        For the paper's full Q both are singular. They are then inverted ``through`` a reducing
        embedding: with E as its matrix on that side, the result for M is ``E (E'M E)^-1 E'``.
        """

        def invert(M: Lanes, E: Matrix | None) -> Lanes:
            if E is None:
                return inverse(M, pivot=False)
            return after(before(E, invert(after(before(E.T, M), E), None)), E.T)

        sides = (None, None) if through is None else (through.inputs, through.outputs.T)
        return invert(self.spectra.left, sides[0]), invert(self.spectra.right, sides[1])

    @compiled()
    def smoothness(self) -> Float[Array, ""]:
        """An upper bound on the Hessian, static part included."""
        left, right = self.spectra.left, self.spectra.right
        m, r = self.loop.plant.inputs, self.loop.plant.outputs
        size = functools.partial(jnp.linalg.norm, axis=(0, 1))
        # The rule is Parseval's identity on the basis, so the largest gain at a node bounds that
        # part. The static part splits into the columns of z and the rows of dz/dt, and each decays.
        static = size(left) * size(right[r:, r:]) + size(left[m:, m:]) * size(right[:r, :r])
        return 2 * ((size(left) * size(right)).max() + self.grid.weights @ static)

    def best_saving(self, negligible: Array) -> Float[Array, ""]:
        """The cost that the best reduced Q on the basis saves."""
        H = self.grid.multiplier(self.spectra.left, self.spectra.right)
        return maximize(H, self.grid.multiplier(*self.inverse_spectra()), -self.S0, negligible)[1]


def chunk_width(plant: Plant) -> int:
    """How many plants of this size are sampled together on a CPU."""
    return Block.SAMPLED // plant.states if plant.states <= LARGEST_SAMPLED_TOGETHER else 1


def sample(
    loop: ClosedLoop,
    embedding: Embedding,
    basis: Basis | None = None,
    *,
    copies: int = 1,
    probe: Matrix | None = None,
) -> SampledProblem:
    """The Youla problem around a loop, for a Q that enters through this embedding.

    The default basis has the loop's poles ``copies`` times, and real ones spread over their range.
    The probe is as in `sample_loop`.
    """
    A, domain = ports(loop.plant, loop.controller).A, time_domain(loop.plant)
    poles = domain.poles(A)
    loop_sections, A = mirrored_sections(poles), domain.in_s_plane(A, A[:, :0], A[:0], A[:0, :0])[0]
    if basis is None:
        # These are the same poles, with their derivatives in A, so that the basis follows the loop.
        moving = mirrored_sections(following(A, poles, True))
        basis = PoleResidue(sections=jnp.concatenate([moving] * copies + [spread_sections(moving)]))
    functions = basis_for(loop.plant, basis)
    grid = make_grid(functions, loop_quadrature(functions.sections, A, loop_sections))
    spectra = sample_loop(loop, embedding, grid.frequencies, probe)
    return SampledProblem(loop, poles, embedding, basis, grid, spectra, grid.project(spectra.S0))
