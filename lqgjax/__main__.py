"""``python -m lqgjax``, and the ``lqgjax`` command."""

import atexit
import contextlib
import os
import sys

from .cli import main


def command() -> int:
    """`main`, and then an exit that does not take JAX's modules apart, which is slow."""
    codes: list[int] = []

    @atexit.register  # It runs after the threads have ended, and after the libraries' handlers.
    def leave() -> None:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        if codes:
            os._exit(codes[0])

    codes.append(main())
    return codes[0]


if __name__ == "__main__":
    sys.exit(command())
