"""The plants of an array as one batch."""

import jax
import numpy as np

from ..base.errors import InputError
from ..base.periods import Period, map_periods
from ..systems.plant import Plant, bare, with_names, with_origin


def _kind(plant: Plant) -> str:
    """What all the plants of a batch must share, in words: their sizes and time domain."""
    time = "continuous" if plant.dt is None else "discrete"
    return f"{plant.states} states, {plant.inputs} inputs and {plant.outputs} outputs, {time}"


def stacked(plants: dict[str, Plant], source: str) -> Plant:
    """The plants along a new first axis, with any names and origin that they all share.

    A single plant is returned as it is. ``source`` begins the message if they do not fit together.
    """
    (name, first), *others = plants.items()
    if not others:
        return first
    for other, plant in others:
        if _kind(plant) != _kind(first):
            raise InputError(
                f"{source}: Its models cannot be one batch. {name} has {_kind(first)}, and {other} "
                f"has {_kind(plant)}. Take one with --index N (in Python, index=N), or "
                "sweep the file."
            )
    listed = list(plants.values())
    parts = list(map(bare, listed))
    if any(plant.dt != first.dt for plant in listed):
        # Sample times that differ become arrays, so that they are stacked too.
        parts = [
            map_periods(lambda p: Period(np.asarray(p.value, first.A.dtype)), p) for p in parts
        ]
    batch = jax.device_put(jax.tree.map(lambda *M: np.stack(M), *parts))
    if all(plant.names == first.names for plant in listed):
        batch = with_names(batch, first.names)
    if first.origin is None or any(plant.origin != first.origin for plant in listed):
        return batch
    given = jax.tree.map(lambda *M: np.stack(M), *(plant.origin.given for plant in listed))
    return with_origin(batch, first.origin.of(given))
