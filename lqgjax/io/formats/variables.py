"""What every reader produces: named values, which are unpacked only when they are needed."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ...base.display import printable
from ...base.errors import InputError
from ..limits import (
    MAX_ARRAY_VARIABLES,
    MAX_MODELS,
    MAX_NESTING,
    MAX_UNPACKED_BYTES,
    MAX_VARIABLES,
)


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array in a binary file. Text is read as a string, or a list with one for each row."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    is_text: bool = False


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """A variable that is an error only if it is needed as a matrix. The reason follows its name."""

    reason: str


@dataclasses.dataclass(frozen=True)
class Object(Unreadable):
    """An object or a function of MATLAB's. ``read`` gives it as mat-io has it.

    An object of before 2010, or one of Octave's, is stored like a struct, and has ``fields``.
    """

    class_name: str
    read: Callable[[], Any] | None = None
    fields: Callable[[], Iterable[tuple[str, Any]]] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Struct(Unreadable):
    """A struct or a table that has not been opened."""

    fields: Callable[[], Iterable[tuple[str, Any]]]
    reason: str = "is a struct, not a matrix."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cells(Unreadable):
    """A cell array, an array of structs or a list of objects. Its entries come by columns."""

    shape: tuple[int, ...]
    entries: Callable[[], list]
    reason: str = "is a cell array or an array of structs, not a matrix."


_TWICE = Unreadable("is given twice. Remove one.")


def cells(name: str, shape: tuple[int, ...], entries: Callable[[], Iterable]) -> Any:
    """`Cells` whose entries are read only once, or an `Unreadable` if there are too many."""
    if (count := math.prod(shape)) > MAX_MODELS:
        return Unreadable(f"is a cell or struct array of {count}, past the limit of {MAX_MODELS}.")
    return Cells(shape=shape, entries=decoded(name, lambda: list(entries())))


def inside(name: str, key: str | int) -> str:
    """The name of a field, or of an entry. The index ``key`` counts from 0, and its name from 1."""
    if isinstance(key, int):
        return f"{name}({key + 1})"
    return f"{name}.{printable(key)}" if name else printable(key)


def cause_of(error: Exception) -> str:
    """What a decoder said, which may quote the file."""
    return printable(f"{error!s:.100}")


def decoded(name: str, read: Callable[[], Any]) -> Callable[[], Any]:
    """A cached ``read`` that raises `InputError` on damage, for which decoders have many types."""

    @functools.cache
    def run() -> Any:
        try:
            return read()
        except (InputError, ModuleNotFoundError):
            raise
        except Exception as error:
            raise InputError(f"{name} is damaged ({cause_of(error)}).") from None

    return run


class Variables(dict[str, Any]):
    """A file's variables. Once opened, a struct's have names like ``sys.A`` and ``lin(2).A``."""

    def __init__(self, from_matlab: bool = False) -> None:
        self.from_matlab, self.unpacked, self._in_arrays = from_matlab, 0, 0
        self._opened: set[str] = set()
        # The name in the file of each variable that the user has given a role.
        self.renamed: dict[str, str] = {}

    def add(self, name: str, value: Any) -> None:
        """Add a variable. In a MATLAB file, a name given twice is an error only if it is needed."""
        if name in self and not self.from_matlab:
            raise InputError(f"{name} is given twice. Remove one.")
        if len(self) - self._in_arrays >= MAX_VARIABLES:
            raise InputError(f"The file has more than the limit of {MAX_VARIABLES} variables.")
        self[name] = _TWICE if name in self else value

    def open_structs(self, wanted: Callable[[str], bool] = lambda _: True) -> None:
        """Replace these structs by their fields, at any depth."""
        for name, value in list(self.items()):
            if isinstance(value, Struct) and wanted(name):
                del self[name]
                for pair in _contents(name, value, arrays=False):
                    self.add(*pair)

    def open_arrays(self) -> None:
        """Add the structs and objects in each array. A faulty one is an error only if needed."""
        for name, value in list(self.items()):
            if isinstance(value, Cells) and name not in self._opened:
                self._opened.add(name)
                found = {}
                try:
                    for place, entry in _contents(name, value, arrays=True):
                        found[place] = _TWICE if place in found else entry
                        if self._in_arrays + len(found) > MAX_ARRAY_VARIABLES:
                            limit = f"{MAX_ARRAY_VARIABLES} variables inside arrays"
                            raise InputError(f"{name} takes the file past the limit of {limit}.")
                except InputError as error:
                    found = {name: _unreadable(name, error)}
                self._in_arrays += len(found) - 1
                self._opened.update(found)
                self.update(found)

    def reserve(self, name: str, size: int) -> None:
        """Count bytes that are about to be unpacked."""
        if self.unpacked + size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} would unpack to {size / 2**20:.0f} MiB, which takes the file past the "
                f"limit of {MAX_UNPACKED_BYTES // 2**20} MiB."
            )
        self.unpacked += size

    def stored(
        self, name: str, shape: tuple[int, ...], read: Callable[[], Any], is_text: bool = False
    ) -> Stored:
        """An array that ``read`` unpacks once its size in float64 has been counted."""
        if min(shape, default=0) < 0:
            raise ValueError(f"{name} has a negative size")

        def counted() -> Any:
            self.reserve(name, 8 * math.prod(max(size, 1) for size in shape))
            return read()

        return Stored(shape, decoded(name, counted), is_text)


def _unreadable(name: str, error: InputError) -> Unreadable:
    """A variable that will raise this error if it is needed, without saying its name twice."""
    text = str(error)
    return Unreadable(text[len(name) + 1 :] if text.startswith(name) else f"is faulty. {text}")


def _contents(name: str, value: Any, arrays: bool) -> Iterator[tuple[str, Any]]:
    """The names and values of the variables that a value stands for, with its structs opened.

    With ``arrays``, the structs, arrays and objects inside its arrays are among them.
    """
    check_nesting(name.count(".") + name.count("("))
    if not isinstance(value, Struct):
        yield name, value
        for index, entry in enumerate(value.entries() if arrays and type(value) is Cells else ()):
            if isinstance(entry, Struct | Cells | Object):
                yield from _contents(inside(name, index), entry, arrays)
        return
    try:
        fields = decoded(name, lambda: list(value.fields()))()
    except InputError as error:
        yield name, _unreadable(name, error)
        return
    for key, field in fields:
        yield from _contents(inside(name, key), field, arrays)


def check_nesting(depth: int) -> None:
    """Refuse structs, tables or lists that go too deep."""
    if depth > MAX_NESTING:
        raise InputError(f"The file is nested deeper than the limit of {MAX_NESTING} levels.")
