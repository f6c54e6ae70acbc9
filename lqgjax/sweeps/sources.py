"""Where a sweep's plants come from."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.trees import is_traced
from ..systems.plant import Plant
from .generators import GENERATOR_VERSION, check_recipe, key_words, random_plants

# States, inputs and outputs. Files that hold no plant have the empty tuple.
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

    def __post_init__(self) -> None:
        key_words(self.key)
        check_recipe(self.states, self.inputs, self.outputs, self.family)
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

    def load(self, width: int, dtype: np.dtype) -> Plant:
        """The plants. Generated ones run on to ``width``, so that one program makes all chunks."""
        if isinstance(self.plants, Generated):
            arguments: dict[str, Any] = vars(self.plants) | {"count": width}
            return random_plants(**arguments, start=self.indices[0], dtype=dtype)
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda a: a.astype(dtype), self.plants)


class Source(Protocol):
    """Numbered plants.

    Attributes:
        settings: What tells these plants from any others, as JSON.
        groups: The indices of the plants of each size.
        files: The fingerprint of each file, by name.
    """

    settings: dict[str, Any]
    groups: dict[Sizes, Sequence[int]]
    files: dict[str, str]

    def chunk(self, indices: Sequence[int]) -> Chunk:
        """Consecutive members of one group."""


class GeneratedSource:
    """Plants from a seed."""

    def __init__(self, plants: Generated) -> None:
        high, low = np.asarray(key_words(plants.key)).tolist()
        seed, count = high << 32 | low, int(plants.count)
        sizes = check_recipe(plants.states, plants.inputs, plants.outputs, plants.family)
        self._plants = dataclasses.replace(plants, key=seed)
        self.settings = {
            "source": "generated",
            "count": count,
            "seed": seed,
            **dict(zip(("states", "inputs", "outputs"), sizes, strict=True)),
            "family": plants.family,
            "generator": GENERATOR_VERSION,
        }
        self.groups: dict[Sizes, Sequence[int]] = {sizes: range(count)}
        self.files: dict[str, str] = {}

    def chunk(self, indices: Sequence[int]) -> Chunk:
        return Chunk(indices, self._plants)


class BatchSource:
    """The items of one `Plant`, with its batch axes flattened."""

    def __init__(self, plants: Plant) -> None:
        if is_traced(plants):
            raise InputError("sweep writes files, so it cannot run under a JAX transform.")
        self._plants = jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[-2:]), plants)
        count = len(self._plants.A)
        if count == 0:
            raise InputError("The batch of plants is empty.")
        self.settings = {"source": "batch", "count": count, "sha256": fingerprint(self._plants)}
        self.groups: dict[Sizes, Sequence[int]] = {sizes_of(plants): range(count)}
        self.files: dict[str, str] = {}

    def chunk(self, indices: Sequence[int]) -> Chunk:
        return Chunk(indices, jax.tree.map(lambda a: a[indices[0] : indices[-1] + 1], self._plants))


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
