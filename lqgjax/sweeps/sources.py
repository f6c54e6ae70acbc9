"""Where a sweep's plants come from."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.periods import Period, freed, is_discrete, map_periods
from ..base.trees import is_traced, item
from ..systems.plant import Plant, bare
from .generators import GENERATOR_VERSION, check_recipe, key_words, random_plants

# States, inputs and outputs, and for a discrete file a 1. Files that hold no plant have ().
Sizes = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Generated:
    """The arguments of `random_plants`, for a sweep that makes each chunk where it is solved.

    Row i of the sweep is plant i of `random_plants` with the same arguments.
    """

    key: Any
    count: int
    states: int = 4
    inputs: int = 2
    outputs: int = 2
    _: dataclasses.KW_ONLY
    family: str = "mixed"
    dt: float | None = None

    def __post_init__(self) -> None:
        key_words(self.key)
        check_recipe(self.states, self.inputs, self.outputs, self.family)
        if is_discrete(self.dt):
            checks.positive("dt", self.dt, np.dtype(float))
        if checks.count("count", self.count, 1) > 2**31:
            raise InputError(f"count must be at most 2**31, not {self.count}.")


class Chunk(NamedTuple):
    """Plants of one size, in a form that can be sent to a worker.

    For files, it has their names and what the reader said. Unreadable ones have no plants.
    """

    indices: Sequence[int]
    plants: Generated | Plant | None
    names: list[str] | None = None
    remarks: list[str | None] | None = None

    def load(self, dtype: np.dtype) -> Plant:
        """The plants."""
        if isinstance(self.plants, Generated):
            arguments: dict[str, Any] = vars(self.plants) | {"count": len(self.indices)}
            return with_own_periods(random_plants(**arguments, start=self.indices[0], dtype=dtype))
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda a: a.astype(dtype), self.plants)


class Source(NamedTuple):
    """Numbered plants.

    Attributes:
        settings: What tells these plants from any others, as JSON.
        groups: The indices of the plants of each size.
        files: The fingerprint of each file, by name.
        chunk: What makes a chunk of consecutive members of one group.
    """

    settings: dict[str, Any]
    groups: dict[Sizes, Sequence[int]]
    files: dict[str, str]
    chunk: Callable[[Sequence[int]], Chunk]


def generated_source(plants: Generated) -> Source:
    """Plants from a seed."""
    high, low = np.asarray(key_words(plants.key)).tolist()
    seed, count = high << 32 | low, int(plants.count)
    sizes = check_recipe(plants.states, plants.inputs, plants.outputs, plants.family)
    seeded = dataclasses.replace(plants, key=seed)
    settings = {
        "source": "generated",
        "count": count,
        "seed": seed,
        **dict(zip(("states", "inputs", "outputs"), sizes, strict=True)),
        "family": plants.family,
        "generator": GENERATOR_VERSION,
    }
    if plants.dt:
        settings["dt"] = float(plants.dt)
    return Source(settings, {sizes: range(count)}, {}, lambda indices: Chunk(indices, seeded))


def batch_source(plants: Plant) -> Source:
    """The items of one `Plant`, with its batch axes flattened."""
    if is_traced(plants):
        raise InputError("sweep writes files, so it cannot run under a JAX transform.")
    axes = plants.A.ndim - 2
    plants = jax.tree.map(
        lambda a: np.asarray(a).reshape(plants.A[..., 0, 0].size, *a.shape[axes:]),
        with_own_periods(plants),
    )
    count = len(plants.A)
    if count == 0:
        raise InputError("The batch of plants is empty.")

    def chunk(indices: Sequence[int]) -> Chunk:
        return Chunk(indices, item(plants, slice(indices[0], indices[-1] + 1)))

    settings = {"source": "batch", "count": count, "sha256": fingerprint(plants)}
    return Source(settings, {sizes_of(plants): range(count)}, {}, chunk)


def with_own_periods(plants: Plant) -> Plant:
    """Each discrete plant with its dt as a leaf, and no names, so that plants stack."""
    return map_periods(
        lambda p: Period(np.broadcast_to(p.value, plants.A.shape[:-2])),
        freed(bare(plants)),
    )


def fingerprint(plants: Plant) -> str:
    """A hash of every entry of every matrix."""
    digest = hashlib.sha256()
    for M in jax.tree.leaves(plants):
        digest.update(str(M.shape).encode())
        digest.update(np.ascontiguousarray(M).data)
    return digest.hexdigest()


def sizes_of(plant: Plant) -> Sizes:
    """The numbers of states, inputs and outputs."""
    return plant.states, plant.inputs, plant.outputs
