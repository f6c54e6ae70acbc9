"""Writing a file whole or not at all."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_PARTIAL = re.compile(r"\.(.+)\.[0-9a-f]+\.tmp")


def target_of(name: str) -> str | None:
    """The name that an unfinished file of `atomic_write` was to take, or None for another file."""
    match = _PARTIAL.fullmatch(name)
    return match[1] if match else None


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` only if the block ends without an error.

    Until then it is ``.NAME.RANDOM.tmp`` in the same folder. A link is followed, and a file that
    is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    # A long name is cut to 100 bytes, to leave room for the rest within the file system's limit.
    start = os.fsencode(target.name)[:100].decode(errors="ignore")
    partial = target.with_name(f".{start}.{os.urandom(6).hex()}.tmp")
    try:
        with open(partial, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        # The caller does not know the temporary file, so an error about it names their path.
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
