"""Signs that a user's function draws random numbers from NumPy or from Python.

JAX cannot see such a draw. Under `jax.vmap` it is made once, and all the plants of a chunk share
it. On a cluster each chunk gets a copy of the generator, and so the same draws as the others.
"""

import dis
import hashlib
import itertools
import pickle
import random
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# The generators behind the functions of `np.random` and `random`, which are their bound methods.
_NUMPYS_GLOBAL: Any = np.random.normal.__self__  # type: ignore[attr-defined]
_PYTHONS_GLOBAL: Any = random.random.__self__  # type: ignore[attr-defined]
# With no argument, each of these takes its seed from the operating system.
_MAKERS = {"default_rng", "RandomState", "SeedSequence", "PCG64", "Random", "SystemRandom"}
# The system's seeds have 128 bits, so one in 2**32 is below this. People choose far smaller ones.
_LEAST_SYSTEM_SEED = 2**96

KEYS_ADVICE = (
    'Give it a key or a seed for each plant, as in parameters={"key": jax.random.split(key, count)}'
    ", and draw from that."
)


def _state(generator: Any) -> Any:
    """A generator's state in a form that pickles, or None for `SystemRandom`, which has none."""
    if isinstance(generator, np.random.Generator):
        # Spawning a child generator changes nothing but this count.
        spawned = getattr(generator.bit_generator.seed_seq, "n_children_spawned", 0)
        return generator.bit_generator.state, spawned
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return None if isinstance(generator, random.SystemRandom) else generator.getstate()


def states_of(generators: Iterable[Any]) -> list[str]:
    """A digest of each generator's state, which every draw changes."""
    return [
        hashlib.sha256(pickle.dumps(_state(generator), 4)).hexdigest() for generator in generators
    ]


def seed_of(generator: Any) -> Any:
    """The state of a generator that the user seeded, and None for one that the system did.

    A state from the system differs in every process although nothing was changed. The two global
    generators count as seeded by the system. A function may reach NumPy's without naming it, since
    every frozen distribution of SciPy holds it.
    """
    if generator in (_NUMPYS_GLOBAL, _PYTHONS_GLOBAL):
        return None
    bits = getattr(generator, "bit_generator", None) or getattr(generator, "_bit_generator", None)
    entropy = getattr(getattr(bits, "seed_seq", None), "entropy", None)
    return None if isinstance(entropy, int) and entropy >= _LEAST_SYSTEM_SEED else _state(generator)


def global_generators(instructions: Sequence[dis.Instruction]) -> list[Any]:
    """NumPy's global generator, and Python's if the code names that module.

    Dask's own threads draw from Python's, which would otherwise pass for the function's draws.
    """
    names_random = any(
        step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "IMPORT_NAME") and step.argval == "random"
        for step in instructions
    )
    return [_NUMPYS_GLOBAL, _PYTHONS_GLOBAL] if names_random else [_NUMPYS_GLOBAL]


def sets_a_seed(instructions: Sequence[dis.Instruction]) -> bool:
    """Whether some code has a call like ``np.random.seed(0)``, so that no earlier state matters."""
    return any(
        step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval == "seed"
        for step in instructions
    )


def makes_a_generator(instructions: Sequence[dis.Instruction]) -> bool:
    """Whether some code makes a generator, with a seed or without."""
    return any(map(_loads_a_maker, instructions))


def makes_an_unseeded_generator(instructions: Sequence[dis.Instruction]) -> bool:
    """Whether some code has a call like ``default_rng()``, with no argument."""
    # Some versions of Python put these between loading a function and calling it.
    steps = (step for step in instructions if step.opname not in ("PUSH_NULL", "PRECALL"))
    return any(
        _loads_a_maker(step) and after.opname == "CALL" and after.arg == 0
        for step, after in itertools.pairwise(steps)
    )


def _loads_a_maker(step: dis.Instruction) -> bool:
    """Whether an instruction loads a name that makes a generator, such as ``default_rng``."""
    return (
        step.opname.startswith("LOAD_") and isinstance(step.argval, str) and step.argval in _MAKERS
    )
