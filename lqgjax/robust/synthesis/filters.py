"""Frequency weights on the cost, as a plain LQG problem for a plant with more states."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from ...base import checks
from ...base.errors import InputError
from ...base.trees import astype, is_traced
from ...io.interop import as_state_space
from ...systems.plant import Plant, cost_weight, with_remainder_of
from ...systems.statespace import StateSpace
from ...systems.time_domain import time_domain
from .specification import in_domain_of, on_each_signal


def check_filter(name: str, F: Any, size: int, plant: Plant, invertible: bool) -> StateSpace | None:
    """A stable filter for one signal or for ``size`` of them, or None."""
    if F is None:
        return None
    F = checks.single(name, as_state_space(F), StateSpace)
    F = in_domain_of(plant, name, F)
    if F.D.shape not in ((1, 1), (size, size)):
        raise InputError(
            f"{name} must be scalar or {size} by {size}, but its D has shape {F.D.shape}."
        )
    if not is_traced(F):
        if (time_domain(F).growth(np.linalg.eigvals(F.A)) >= 0).any():
            raise InputError(f"{name} must be stable. Move any integrator slightly inside.")
        if invertible and _is_singular(np.asarray(F.D)):
            raise InputError(
                f"{name} must have an invertible D, or fast inputs would cost nothing."
            )
    return astype(F, plant.A.dtype)


def _is_singular(D: np.ndarray) -> bool:
    """Whether D is singular to working precision, whatever the units of its rows and columns.

    The test is on the spectral radius of ``|D^-1| |D|``, the condition number in the best units.
    """
    if np.linalg.slogdet(D).sign == 0:
        return True
    condition = abs(np.linalg.eigvals(abs(np.linalg.inv(D)) @ abs(D))).max()
    return bool(condition * len(D) * np.finfo(D.dtype).eps >= 1)


def _for_signals(F: StateSpace | None, size: int, dtype: Any) -> StateSpace:
    """The filter for ``size`` signals. A scalar one acts on each, and None is the identity."""
    if F is None:
        F = StateSpace(*(jnp.ones(shape, dtype) for shape in ((0, 0), (0, 1), (1, 0), (1, 1))))
    return F if len(F.D) == size else on_each_signal(F, size)


def filtered_plant(
    plant: Plant, state_filter: StateSpace | None, input_filter: StateSpace | None
) -> Plant:
    """The plant whose cost weighs the filtered x and u. The filters' states follow its own."""
    if state_filter is None and input_filter is None:
        return plant
    n, dtype = plant.states, plant.A.dtype
    X, U = _for_signals(state_filter, n, dtype), _for_signals(input_filter, plant.inputs, dtype)
    A, B, C, D = (block_diag(getattr(X, name), getattr(U, name)) for name in "ABCD")
    padding, total = (0, len(A)), n + len(A)
    # The map from [x; the filters' states; u] to the filtered [x; u].
    to_filtered = jnp.hstack([D[:, :n], C, D[:, n:]])
    weight = to_filtered.T @ cost_weight(plant) @ to_filtered
    filtered = plant.replace(
        A=jnp.block([[jnp.pad(plant.A, ((0, 0), padding))], [B[:, :n], A]]),
        B=jnp.vstack([plant.B, B[:, n:]]),
        C=jnp.pad(plant.C, ((0, 0), padding)),
        Q=weight[:total, :total],
        R=weight[total:, total:],
        W=jnp.pad(plant.W, padding),
        N=weight[:total, total:],
        WV=jnp.pad(plant.WV, (padding, (0, 0))),
    )
    return with_remainder_of(plant, filtered)
