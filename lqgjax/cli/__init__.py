"""The ``lqgjax`` command. Nothing here imports JAX or NumPy before the arguments are parsed.

Each command is a module with a docstring (its help), ``EXAMPLES``, ``add_arguments(parser)`` and
``run(args)``, which returns an exit code. ``run`` may raise: `main` prints one line instead.
"""

import argparse
import contextlib
import errno
import importlib
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..base.errors import InputError, SolverError
from . import console, jax_setup

_COMMANDS = (
    "solve",
    "certify",
    "identify",
    "design",
    "tune",
    "export",
    "sweep",
    "reproduce",
    "cache",
)

_EXAMPLES = """
lqgjax solve --example doyle
lqgjax solve plant.mat --output controller.mat
lqgjax certify plant.mat controller.mat
lqgjax solve --help
"""

_EXIT_CODES = f"""exit codes:
  {console.OK}  done
  {console.NOT_OPTIMAL}  there is an answer, but it is not optimal or misses its goal
  {console.BAD_INPUT}  bad input: an argument or a file
  {console.FAILED}  failed: there is no answer that can be trusted"""

# Errors of the disk, for which the arguments are not to blame.
_REMEDIES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some space",
    errno.EFBIG: "Raise the limit on a file's size",
    errno.EIO: "Check the disk",
    errno.ESTALE: "Check the disk",
}


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and which can take options between positional files."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse as usual, but allow options between files if the default ``intermixed`` is set."""
        if not self.get_default("intermixed"):
            return super().parse_known_args(args, namespace)
        self.set_defaults(intermixed=False)  # Intermixed parsing calls this method.
        return self.parse_known_intermixed_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(console.BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _help_options(description: str, examples: str) -> dict:
    """The keywords for a parser whose help ends with these examples and the exit codes."""
    return {
        "description": description,
        "epilog": f"examples:\n{textwrap.indent(examples.strip(), '  ')}\n\n{_EXIT_CODES}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _parser() -> argparse.ArgumentParser:
    summary = "Design and certify LQG controllers. Feedback is u = +K y."
    parser = _Parser(prog="lqgjax", **_help_options(summary, _EXAMPLES))
    parser.add_argument("--version", action="version", version=f"lqgjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        text = module.__doc__ or name
        command = commands.add_parser(
            name, help=text.splitlines()[0], **_help_options(text, module.EXAMPLES)
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _explain(error: Exception) -> tuple[int, str]:
    """The exit code and the message for an error that a command raised."""
    if isinstance(error, OSError) and error.errno in _REMEDIES:
        place = f"{error.filename}: " if error.filename else ""
        remedy = f"{_REMEDIES[error.errno]}, and run the command again."
        return console.FAILED, f"{place}{os.strerror(error.errno)}. {remedy}"
    if isinstance(error, ConnectionError | SolverError):
        return console.FAILED, str(error)
    if isinstance(error, InputError | ModuleNotFoundError):
        return console.BAD_INPUT, str(error)
    if isinstance(error, OSError) and error.filename:
        return console.BAD_INPUT, f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return console.FAILED, "The problem does not fit in memory."
    detail = f"{type(error).__name__}: {error!s:.300}"
    return console.FAILED, f"{detail} (set LQGJAX_TRACEBACK=1 to see where)"


def _drop_unwritable_output() -> None:
    """Send standard output or error to the null device if what it holds cannot be written.

    Otherwise Python would try to write that again at exit, complain, and change the exit code.
    """
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit code."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = console.show_warning
            jax_setup.start_jax()
            code = args.run(args)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        console.note("lqgjax: interrupted")
        return 130  # A shell's code for a process that SIGINT ended: 128 + 2.
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # A shell's code for a process that SIGPIPE ended: 128 + 13.
    except Exception as error:
        if os.getenv("LQGJAX_TRACEBACK"):
            raise
        code, message = _explain(error)
        with contextlib.suppress(OSError):
            # The message becomes one line, except for the indented lines that end an InputError.
            sentence, *table = message.split("\n  ") if type(error) is InputError else [message]
            console.note("\n  ".join([f"lqgjax: error: {' '.join(sentence.split())}", *table]))
        _drop_unwritable_output()
        return code
