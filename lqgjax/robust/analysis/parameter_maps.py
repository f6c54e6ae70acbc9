"""The closed-loop maps as functions of a Youla parameter."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ...base import checks
from ...base.errors import InputError
from ...base.status import Status
from ...base.trees import nan_unless
from ...linalg.arithmetic.lanes import product
from ...run import batched, compiled
from ...systems.time_domain import time_domain
from ...youla.parameter import YoulaParameter
from ...youla.problem import YoulaProblem, around
from .maps import MAPS, affine_factors, sampled_map


@batched()
def youla_maps(
    problem: YoulaProblem, parameter: YoulaParameter, frequencies: Any
) -> dict[str, Complex[Array, "*frequencies rows columns"]]:
    """The frequency responses of `loop_maps`, as differentiable functions of a Youla parameter.

    They are affine in the parameter's coefficients and static part. So a convex penalty on them,
    added to ``problem.cost(parameter)``, has no local minima, and every iterate stabilizes.

    Args:
        problem: A `YoulaProblem`, full or reduced. If its status is not OK, the maps are NaN.
        parameter: A parameter of that problem.
        frequencies: One real frequency or an array of them, in radians per unit of time.
    """
    if not isinstance(problem, YoulaProblem):
        raise InputError(f"problem must be a YoulaProblem, not {type(problem).__name__}.")
    frequencies = checks.real_array("frequencies", frequencies, problem.loop.plant.A.dtype)
    return _youla_maps(problem, problem._checked(parameter), frequencies)


@compiled()
def _youla_maps(
    problem: YoulaProblem, parameter: YoulaParameter, frequencies: Array
) -> dict[str, Array]:
    """`youla_maps` for checked input: the blocks of ``centre + U Q V`` at each frequency."""
    plant = problem.loop.plant
    w = time_domain(plant).warped(frequencies.ravel())
    k, embedding, Q = around(problem, parameter)
    centre, U, V = affine_factors(plant, k, embedding, w)
    Q_w = jnp.einsum("kw,kij->ijw", Q.basis.on_boundary(w), Q.coefficients) + Q.D[..., None]
    values = centre + product(U, Q_w, V)
    values = nan_unless(problem.status == Status.OK, values)
    maps = {name: sampled_map(name, plant.inputs, values) for name in MAPS}
    return {
        name: jnp.moveaxis(M, 2, 0).reshape(frequencies.shape + M.shape[:2])
        for name, M in maps.items()
    }
