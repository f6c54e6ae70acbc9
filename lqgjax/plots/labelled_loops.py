"""The loops that a figure shows: a plant, or a batch of them, under each labelled controller."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..robust.analysis.maps import loop_maps
from ..systems.controller import Controller
from ..systems.improper import ImproperController, require_proper
from ..systems.plant import Plant
from .bundles import Flags, tally
from .frequency_curves import Systems, as_systems


def labelled(controllers: Any) -> dict[str, Controller]:
    """A controller or a mapping of them, checked, as a dict of controllers by their labels.

    A batch may have failed items, which the figures count. A single controller that failed raises.
    """
    if isinstance(controllers, Controller | ImproperController):
        controllers = {"controller": controllers}
    if not (isinstance(controllers, Mapping) and controllers):
        raise InputError("controllers must be a Controller, or a dict of them by their labels.")
    for label, k in controllers.items():
        require_proper(k)
        if isinstance(k, Controller) and k._batch:
            if 0 in k._batch:
                raise InputError(f"{label!r} is an empty batch: it has the shape {k._batch}.")
            continue
        checks.single(repr(label), k, Controller)
        if not all(np.isfinite(M).all() for M in (k.A, k.B, k.C, k.D)):
            raise InputError(f"{label!r} has NaN entries: the call that made it has failed.")
    return dict(controllers)


class Loops:
    """The loops of one label. Flags have one axis of items, whatever the axes of the batch.

    Attributes:
        plant: The plant, or a batch of them.
        k: The controller, or a batch that broadcasts with the plant's.
        label: What the caller named the controller.
        colour: The label's colour, which is the same in every panel.
        batch: Whether either of the two is a batch.
    """

    def __init__(self, plant: Plant, k: Controller, label: str, number: int) -> None:
        self.plant, self.k, self.label, self.colour = plant, k, label, f"C{number % 10}"
        self.batch = bool(plant._batch or k._batch)

    @functools.cached_property
    def maps(self) -> dict[str, Systems]:
        """The `loop_maps`, by name. They share their A, and so their poles."""
        return {name: as_systems(G) for name, G in loop_maps(self.plant, self.k).items()}

    @functools.cached_property
    def poles(self) -> np.ndarray:
        """Each loop's poles in the s-plane."""
        return self.maps["sensitivity"].poles()

    @property
    def failed(self) -> Flags:
        """The loops that could not be formed, such as those of a controller that is NaN."""
        return self.maps["sensitivity"].failed

    @property
    def unstable(self) -> Flags:
        """The loops that have a mode which does not decay."""
        return np.asarray((self.poles.real >= 0).any(1))

    @property
    def stable(self) -> Flags:
        """The loops that have not failed and are not unstable."""
        return ~(self.failed | self.unstable)

    @property
    def faults(self) -> str:
        """How many loops are unstable and how many failed, in words, or "" if all are stable."""
        return tally(unstable=self.unstable, failed=self.failed)

    @property
    def worst_of(self) -> str:
        """The words that say over which loops of a batch a worst case was taken."""
        return f"worst of {self.stable.sum():,}{'' if self.stable.all() else ' stable'}"


def loops_of(plant: Any, controllers: Any) -> list[Loops]:
    """The checked loops of a plant with a controller, or with each of a mapping of them."""
    controllers = labelled(controllers)
    if not isinstance(plant, Plant):
        checks.single("The plant", plant, Plant)  # This raises, with advice on converting it.
    for label, k in controllers.items():
        try:
            np.broadcast_shapes(plant._batch, k._batch)
        except ValueError:
            raise InputError(
                f"The batch axes do not broadcast: the plant has {plant._batch}, and {label!r} has "
                f"{k._batch}."
            ) from None
    return [Loops(plant, k, label, i) for i, (label, k) in enumerate(controllers.items())]


def setting_the_scale(all_loops: list[Loops]) -> list[Flags]:
    """For each label, the loops that the axes must hold.

    Where there is a batch these are the stable loops, if any is. Otherwise they are all the loops.
    """
    if any(loops.batch for loops in all_loops) and any(loops.stable.any() for loops in all_loops):
        return [loops.stable for loops in all_loops]
    return [~loops.failed for loops in all_loops]
