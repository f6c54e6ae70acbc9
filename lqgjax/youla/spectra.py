"""The loop as the Youla cost sees it, sampled on an exact quadrature rule.

The cost is ``J0 + 2 <S0, Q> + <Q, left Q right>``, with ``left = M12* M12`` and
``right = M21 M21*``. None of the three needs the square root of a weight.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.arithmetic.lanes import Lanes, product
from ..linalg.arithmetic.small import Matrix, dot
from ..linalg.eigen.resolvent import adjoint, after, before, on_both_sides
from ..systems.embedding import Embedding
from ..systems.loop import ClosedLoop, optimality_system
from ..systems.plant import cost_weight, noise_intensity
from ..systems.ports import ports
from ..systems.time_domain import time_domain


class Spectra(eqx.Module):
    """A loop's transfer matrices at the nodes of a rule, as seen through an embedding.

    Below, ``X = (sI - A)^-1`` for the loop's A, and B2 and C2 are those of its `Ports`.

    Attributes:
        S0: C_S X B_S + D_S, which names the matrices of S0.
        left: M12* M12.
        right: M21 M21*.
        T12: M12 without its weight, to [x; u].
        state_cost: C_S X.
        state_noise: X B_S.
        left_stable: C_S X B2, the stable part of left.
        right_stable: C2 X B_S, the stable part of right.
        probed: X times the probe.
    """

    S0: Lanes
    left: Lanes
    right: Lanes
    T12: Lanes
    state_cost: Lanes
    state_noise: Lanes
    left_stable: Lanes
    right_stable: Lanes
    probed: Lanes

    def for_the_cost(self) -> "Spectra":
        """A copy with only left and right, to save memory in a problem that is kept."""
        blank = jax.tree.map(lambda M: M[..., :0], self)
        return dataclasses.replace(blank, left=self.left, right=self.right)


def sample_loop(
    loop: ClosedLoop, embedding: Embedding, frequencies: Array, probe: Matrix | None = None
) -> Spectra:
    """Sample the loop, for a parameter that enters through this embedding.

    The probe's columns are more inputs to the loop, which share its factorizations.
    """
    p, S0 = ports(loop.plant, loop.controller), optimality_system(loop)
    B2, D12 = dot(p.B2, embedding.inputs), dot(p.D12, embedding.inputs)
    C2, D21 = dot(embedding.outputs, p.C2), dot(embedding.outputs, p.D21)
    C_S, B_S = dot(embedding.inputs.T, S0.C), dot(S0.B, embedding.outputs.T)
    weight, intensity = cost_weight(loop.plant), noise_intensity(loop.plant)

    probe = B2[:, :0] if probe is None else probe
    # One resolvent serves every product, with the columns side by side and the rows stacked.
    inputs, outputs = jnp.hstack([B2, B_S, probe]), jnp.vstack([C2, C_S])
    columns, rows = on_both_sides(p.A, inputs, outputs, time_domain(loop.plant).point(frequencies))
    m, r = B2.shape[1], len(C2)
    from_input, state_noise, probed = jnp.split(columns, [m, m + r], axis=1)
    to_output, state_cost = jnp.split(rows, [r])
    T12 = before(p.C1, from_input) + D12[..., None]
    T21 = after(to_output, p.B1) + D21[..., None]
    return Spectra(
        S0=before(C_S, state_noise) + dot(embedding.inputs.T, S0.D, embedding.outputs.T)[..., None],
        left=product(adjoint(T12), before(weight, T12)),
        right=product(after(T21, intensity), adjoint(T21)),
        T12=T12,
        state_cost=state_cost,
        state_noise=state_noise,
        left_stable=before(C_S, from_input),
        right_stable=before(C2, state_noise),
        probed=probed,
    )
