"""What every reader produces, and the limits that all of them keep."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from ..base.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
MAX_TOML_BYTES = 2 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_NESTING = 32
MAX_VARIABLES = 20_000
MAX_ORDER = 2000


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array in a binary file. It is unpacked only if it is needed."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    is_text: bool = False


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """A variable that is an error only if it is needed as a matrix. The reason follows its name.

    A model of MATLAB's has its class. ``read`` gives such a model, or the cells of a cell array.
    """

    reason: str
    model_class: str | None = None
    read: Callable[[], Any] | None = None


@dataclasses.dataclass(frozen=True)
class Packed(Unreadable):
    """A struct that has not been opened. ``unpack`` adds what it holds."""

    unpack: Callable[[], None] = dataclasses.field(kw_only=True)


class Variables(dict[str, Any]):
    """A file's variables. One inside a struct or table has a dotted name, such as ``sys.A``."""

    from_matlab = False
    unpacked = 0

    def __init__(self) -> None:
        # The name in the file of each variable that the user has given a role.
        self.renamed: dict[str, str] = {}

    def open_structs(self, wanted: Callable[[str], bool] = lambda _: True) -> None:
        """Replace these structs by their fields. A damaged one is an error only if it is needed."""
        for name, value in list(self.items()):
            if isinstance(value, Packed) and wanted(name):
                del self[name]
                try:
                    value.unpack()
                except InputError:
                    raise
                except Exception as error:  # The decoders raise a dozen types on damaged data.
                    for field in [field for field in self if field.startswith(f"{name}.")]:
                        del self[field]
                    self[name] = Unreadable(f"is damaged ({error!s:.100}).")

    def add(self, name: str, value: Any) -> None:
        """Add a variable that must be new."""
        check_nesting(name.count("."))
        if name in self:
            raise InputError(f"{name} is given twice. Remove one.")
        if len(self) >= MAX_VARIABLES:
            raise InputError(f"The file has more than the limit of {MAX_VARIABLES} variables.")
        self[name] = value

    def reserve(self, name: str, size: int) -> None:
        """Count bytes that are about to be unpacked."""
        if self.unpacked + size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} would unpack to {size / 2**20:.0f} MiB, which takes the file past the "
                f"limit of {MAX_UNPACKED_BYTES // 2**20} MiB."
            )
        self.unpacked += size

    def add_array(
        self, name: str, shape: tuple[int, ...], read: Callable[[], Any], is_text: bool = False
    ) -> None:
        """Add a `stored` array."""
        self.add(name, self.stored(name, shape, read, is_text))

    def stored(
        self, name: str, shape: tuple[int, ...], read: Callable[[], Any], is_text: bool
    ) -> Stored:
        """An array that ``read`` unpacks once its size in float64 has been counted."""
        if min(shape, default=0) < 0:
            raise ValueError(f"{name} has a negative size")

        def counted() -> Any:
            self.reserve(name, 8 * math.prod(max(size, 1) for size in shape))
            try:
                return read()
            except InputError:
                raise
            except Exception as error:  # The decoders raise a dozen types on damaged data.
                raise InputError(f"{name} is damaged ({error!s:.100}).") from None

        return Stored(shape, counted, is_text)


def check_nesting(depth: int) -> None:
    """Refuse structs, tables or lists that go too deep."""
    if depth > MAX_NESTING:
        raise InputError(f"The file is nested deeper than the limit of {MAX_NESTING} levels.")
