"""The plants that one controller must serve."""

import math
from typing import Any

import equinox as eqx
import jax

from ..base import checks
from ..base.errors import InputError
from ..base.periods import Period, map_periods
from ..base.trees import array_module, is_traced, item, nan_unless, with_fields
from ..systems.plant import Plant, bare, check_plant, with_names


class PlantSet(eqx.Module):
    """Plants along one axis, which `batched` takes for one item."""

    plants: Plant

    @classmethod
    def of(cls, plants: Any) -> "PlantSet":
        """The set of a list of plants, or of a batch with any leading axes."""
        listed = list(plants) if isinstance(plants, list | tuple) else [plants]
        # An empty list is refused as None would be.
        for plant in listed or [None]:
            if not isinstance(plant, Plant):
                checks.single("The plant", plant, Plant)
        flat = [_flat(bare(plant)) for plant in listed]
        kinds = {(jax.tree.structure(p), p.B.shape[1:], p.outputs, p.A.dtype) for p in flat}
        if len(kinds) > 1:
            raise InputError(
                "The plants must have the same sizes, precision and sample time. Give a smaller "
                "one more states that are stable, and that no signal, weight or noise touches."
            )
        joined = jax.tree.map(lambda *parts: array_module(parts).concatenate(parts), *flat)
        return cls(with_names(joined, listed[0].names))


def _flat(plants: Plant) -> Plant:
    """The plants with exactly one leading axis. A single plant becomes a batch of one."""
    batch, xp = plants.A.shape[:-2], array_module(plants)
    return jax.tree.map(
        lambda a: xp.asarray(a).reshape(math.prod(batch), *a.shape[len(batch) :]), plants
    )


def along_one_axis(plant: Any, feedthrough: bool) -> tuple[Plant, Plant]:
    """The first plant as it was given, and all of them as `check_plant` leaves them."""
    if isinstance(plant, list | tuple):
        raise InputError('A list of plants needs over="mean" or over="worst".')
    if not isinstance(plant, PlantSet):
        return plant, _flat(check_plant(plant, feedthrough))
    plants, count = plant.plants, len(plant.plants.A)
    plants = map_periods(lambda p: Period(array_module(p).broadcast_to(p.value, count)), plants)
    if plants.period is not None:
        same = (plants.dt == plants.dt[0]).all()
        if not (is_traced(same) or same):
            raise InputError("One controller has one sample time, but the plants have several.")
        plants = with_fields(plants, A=nan_unless(same, plants.A)) if is_traced(same) else plants
    first = item(plants, 0)
    # `check_plant` takes one plant, so check the first, and give its tree structure to them all.
    layout = jax.tree.structure(check_plant(first, feedthrough))
    return first, jax.tree.unflatten(layout, jax.tree.leaves(plants))
