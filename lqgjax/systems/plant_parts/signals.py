"""The names of a plant's signals."""

from collections.abc import Sequence
from typing import Any

from ...base import checks
from ...base.display import printable
from ...base.errors import InputError

# The names of the inputs, the outputs and the states. A name that was not given is empty.
Names = tuple[tuple[str, ...], ...]
KEYWORDS = ("input_names", "output_names", "state_names")


def check_names(given: Sequence[Any], sizes: Sequence[int]) -> Names | None:
    """The checked names of the inputs, the outputs and the states, or None if none were given."""
    if all(names is None for names in given):
        return None
    checked = []
    for keyword, names, size in zip(KEYWORDS, given, sizes, strict=True):
        names = [""] * size if names is None else [names] if isinstance(names, str) else names
        if not (
            hasattr(names, "__len__")
            and len(names) == size
            and all(isinstance(name, str) for name in names)
        ):
            raise InputError(f"{keyword} must be {size} strings, not {names!r:.80}.")
        checked.append(tuple(map(str, names)))
    return tuple(checked)


def labels(names: Names | None, which: int, size: int) -> tuple[str, ...]:
    """The names of one kind of signal, with ``u[0]`` and the like for those that have none.

    ``which`` is 0 for the inputs, 1 for the outputs and 2 for the states.
    """
    given = names[which] if names else ("",) * size
    return tuple(name or f"{'uyx'[which]}[{i}]" for i, name in enumerate(given))


def chosen(argument: str, choice: Any, names: tuple[str, ...]) -> tuple[int, ...]:
    """The indices of some signals, given by index or by name. None or True is all of them."""
    if choice is None or choice is True:
        return tuple(range(len(names)))
    choice = choice.tolist() if hasattr(choice, "tolist") else choice
    indices = []
    for entry in choice if isinstance(choice, list | tuple | range) else [choice]:
        if isinstance(entry, str) and names.count(entry) != 1:
            listed = printable(", ".join(names))
            raise InputError(f"{argument} has {entry!r}, which is not one of {listed}.")
        indices.append(
            names.index(entry) if isinstance(entry, str) else checks.count(argument, entry)
        )
    if not indices or len(set(indices)) < len(indices) or max(indices) >= len(names):
        raise InputError(f"{argument} must be distinct, from 0 to {len(names) - 1}, not {choice}.")
    return tuple(indices)
