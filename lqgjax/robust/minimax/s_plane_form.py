"""A problem of either time domain as one in the s-plane, and the way back for its controller.

The map ``s = 2 (z - 1) / (z + 1)`` takes the unit circle to the imaginary axis, and so keeps every
peak gain. It would send a pole at z = -1 to infinity. A static feedback first moves such a pole
away, and is added to the controller afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...base.powers import COARSE
from ...linalg.arithmetic.dense import invert
from ...linalg.arithmetic.small import Matrix, dot
from ...linalg.eigen.coordinates import state_scales
from ...systems.controller import Controller
from ...systems.statespace import StateSpace
from ...systems.time_domain import time_domain, typical_rate
from .four_blocks import Blocks, Matrices

# The size of what the static feedback adds to A.
_PUSH = 0.3


class SPlaneForm(NamedTuple):
    """A problem in the s-plane, with what leads back from it.

    Attributes:
        blocks: The problem.
        D22: For a discrete problem its own D22, which ``blocks`` lacks. Otherwise None.
        static: For a discrete problem the static feedback, which is usually zero. Otherwise None.
    """

    blocks: Blocks
    D22: Matrix | None = None
    static: Matrix | None = None

    def controller(self, k: Matrices, like: StateSpace) -> Controller:
        """The controller for the problem ``like``, from one for ``blocks`` without its D22."""
        if self.static is None or self.D22 is None:
            return Controller(*k.around(self.blocks.D22))
        k = k.warped(-0.5).around(self.blocks.D22)
        k = k._replace(D=k.D + self.static).around(self.D22)
        return Controller(time_domain(like).whole(k.A), k.B, k.C, k.D, dt=like.period)


def s_plane_form(P: StateSpace, measurements: int, controls: int) -> SPlaneForm:
    """The form of a system whose last outputs are y, and whose last inputs are u."""
    p = Blocks.of(Matrices(time_domain(P).increment(P.A), P.B, P.C, P.D), measurements, controls)
    if P.dt is None:
        return SPlaneForm(p)
    static = _static_feedback(p)
    B2_K, D12_K = dot(p.B2, static), dot(p.D12, static)
    moved = p._replace(
        A=p.A + dot(B2_K, p.C2),
        B1=p.B1 + dot(B2_K, p.D21),
        C1=p.C1 + dot(D12_K, p.C2),
        D11=p.D11 + dot(D12_K, p.D21),
        D22=0 * p.D22,
    )
    return SPlaneForm(moved.warped(0.5), p.D22, static)


def _static_feedback(p: Blocks) -> Matrix:
    """A gain from y to u that moves a pole near z = -1, or zero if there is none."""
    d, dtype = state_scales(p.A), p.A.dtype
    # The eigenvalues of this inverse are 1 / (z + 1), for the poles z.
    inverse = invert(p.A / d * d.T + 2 * jnp.eye(len(p.A), dtype=dtype))
    is_clear = jnp.isfinite(inverse).all() & (
        typical_rate(inverse) < jnp.finfo(dtype).eps ** -COARSE
    )
    sizes = abs(p.B2 / d).max(0)[:, None] * abs(p.C2 * d.T).max(1)
    # Almost any gain will do. These cosines have no pattern that a plant could share.
    pattern = np.cos(np.arange(sizes.size) ** 2).reshape(sizes.shape).astype(dtype)
    return jnp.where(is_clear | (sizes == 0), 0, _PUSH * pattern / sizes)
