"""Where a sweep's plants come from."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.periods import Period, freed, is_discrete, map_periods
from ..base.trees import is_traced, item
from ..systems.origins import Origin
from ..systems.plant import Plant, bare, labelled, with_origin
from ..systems.plant_parts.signals import Names
from .generators import GENERATOR_VERSION, check_recipe, key_words, random_plants

# The numbers of states, inputs and outputs. As the key of a group of named plants, it also ends in
# a 1 if they are discrete, and is () for files that hold no plant.
Sizes = tuple[int, ...]


class Marks(NamedTuple):
    """A plant's names and origin, which a user's function may need."""

    names: Names | None
    origin: Origin | None

    def on(self, plant: Plant) -> Plant:
        """The plant with these names and this origin put back on it."""
        plant = labelled(plant, self.names, None)
        return plant if self.origin is None else with_origin(plant, self.origin)


def marks_of(plants: Plant, count: int = 1) -> Callable[[int], Marks]:
    """A function from an index in the flattened batch to that plant's `Marks`.

    A single plant stands for ``count`` copies of itself.
    """
    origin, batch = plants.origin, plants._batch or (count,)
    noise = origin and origin.noise_of(plants.W)
    batch_noise = {
        name: np.broadcast_to(M, batch + M.shape[-2:]) for name, M in (noise or {}).items()
    }

    def of_item(index: int) -> Marks:
        item_noise = {name: M[np.unravel_index(index, batch)] for name, M in batch_noise.items()}
        return Marks(plants.names, origin and origin.of(item_noise or None))

    return of_item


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

    For files, ``names`` has their names and ``remarks`` what the reader said. A chunk of unreadable
    files has None for ``plants``. ``marks`` has each plant's signal names and origin, which had to
    be taken off so that the plants stack.
    """

    indices: Sequence[int]
    plants: Generated | Plant | None
    names: list[str] | None = None
    remarks: list[str | None] | None = None
    marks: list[Marks] | None = None

    def load(self, dtype: np.dtype) -> Plant:
        """The chunk's plants as one batch in this dtype. Generated ones are made here."""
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
    """The source of random plants, whose chunks carry only the recipe and their indices."""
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


def batch_source(plants: Plant, copies: int = 1) -> Source:
    """The items of one `Plant`, with its batch axes flattened, or copies of a single one."""
    if is_traced(plants):
        raise InputError("sweep writes files, so it cannot run under a JAX transform.")
    batch, marks = plants._batch, marks_of(plants, copies)
    count, marked = math.prod(batch or (copies,)), plants.names or plants.origin
    if count == 0:
        raise InputError("The batch of plants is empty.")

    def flat(a: Any) -> np.ndarray:
        shape = (count, *a.shape[len(batch) :])
        return np.asarray(a).reshape(shape) if batch else np.broadcast_to(a, shape)

    plants = jax.tree.map(flat, with_own_periods(plants))

    def chunk(indices: Sequence[int]) -> Chunk:
        part = item(plants, slice(indices[0], indices[-1] + 1))
        return Chunk(indices, part, marks=list(map(marks, indices)) if marked else None)

    settings = {"source": "batch", "count": count, "sha256": fingerprint(plants)}
    return Source(settings, {sizes_of(plants): range(count)}, {}, chunk)


def with_own_periods(plants: Plant) -> Plant:
    """The plants in a form that stacks: without names, and with any dt as a leaf for each plant."""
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
