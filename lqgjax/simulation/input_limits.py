"""The range of each input, from the forms in which `limit` may be given."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base.errors import InputError
from ..base.trees import array_module, is_traced
from ..linalg.arithmetic.small import Matrix

_FORMS = "a positive number, a list with one for each input, or a tuple (lower, upper) of either"


def check_limit(limit: Any, inputs: int, dtype: Any) -> Any:
    """A checked limit as two rows, the lower and the upper ends, after any batch axes, or None."""
    if limit is None:
        return None
    xp, is_pair = array_module(limit), isinstance(limit, tuple) and len(limit) == 2
    try:
        if isinstance(limit, bool):
            raise TypeError
        sides = [
            xp.asarray(side).astype(dtype, **_real(xp)) for side in (limit if is_pair else [limit])
        ]
        broadcast = xp.broadcast_arrays(
            *(sides if is_pair else (-sides[0], sides[0])), np.zeros(inputs)
        )
        if broadcast[0].shape[-1] != inputs:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"limit must be {_FORMS}, for {inputs} input(s), not {limit!r:.60}."
        ) from None
    ends = xp.stack(broadcast[:2], axis=-2)
    if is_traced(ends):
        return ends
    if not (ends[..., 0, :] < ends[..., 1, :]).all():
        raise InputError(f"limit must be {_FORMS} with lower < upper, not {limit!r:.60}.")
    # With two inputs, a tuple of two positive numbers could be a range or a limit for each input.
    if is_pair and inputs == 2 and not (sides[0].ndim or sides[1].ndim or sides[0] <= 0):
        low, high = limit
        raise InputError(
            f"limit={limit} has two meanings. Write [{low}, {high}] for a limit on each input, or "
            f"([{low}, {low}], {high}) for both to stay between these values."
        )
    return ends


def _real(xp: Any) -> dict[str, str]:
    """The arguments that make NumPy's ``astype`` refuse complex numbers and text."""
    return {"casting": "same_kind"} if xp is np else {}


def clipped(u: Array, limit: Matrix | None) -> Array:
    """u clipped to the ends that `check_limit` gave, or u itself if there are none."""
    return u if limit is None else jnp.clip(u, limit[0], limit[1])
