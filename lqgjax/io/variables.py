"""What every reader produces, and the limits that all of them keep."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from ..base.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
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
    """A variable that is an error only if it is needed. The reason follows its name."""

    reason: str
    is_model: bool = False


class Variables(dict[str, Any]):
    """A file's variables. One inside a struct or table has a dotted name, such as ``sys.A``."""

    from_matlab = False
    unpacked = 0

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
        """Add an array that ``read`` unpacks once its size in float64 has been counted."""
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

        self.add(name, Stored(shape, counted, is_text))


def check_nesting(depth: int) -> None:
    """Refuse structs, tables or lists that go too deep."""
    if depth > MAX_NESTING:
        raise InputError(f"The file is nested deeper than the limit of {MAX_NESTING} levels.")
