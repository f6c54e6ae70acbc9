"""Text for a terminal. This module does not import JAX."""

from collections.abc import Sequence


def printable(text: object) -> str:
    """A name from outside, on one line, with each control code shown as its escape."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(text: object) -> str:
    """`printable` for a message that may end in a table. Only breaks before an indent are kept."""
    return "\n  ".join(map(printable, str(text).split("\n  ")))


def format_table(rows: Sequence[Sequence[str]], indent: str = "", left: bool = False) -> str:
    """Rows of text in columns that are aligned on the right, or on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = str.ljust if left else str.rjust
    return "\n".join(indent + "  ".join(map(align, row, widths)).rstrip() for row in rows)
