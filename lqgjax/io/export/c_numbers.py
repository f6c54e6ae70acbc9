"""Numbers and matrices as C source."""

import textwrap

import numpy as np


def literal(value: float, single: bool) -> str:
    """The shortest C literal that gives this number back. Adding 0.0 turns -0.0 into 0.0."""
    return f"{np.float32(value + 0.0)!s}f" if single else repr(float(value + 0.0))


def table(name: str, M: np.ndarray, single: bool, attribute: str = "") -> str:
    """The C declaration of a constant matrix, with any attribute after its name."""
    indents: dict = {"initial_indent": 8 * " ", "subsequent_indent": 9 * " "}
    texts = ("{" + ", ".join(literal(entry, single) for entry in row) + "}" for row in M)
    rows = ",\n".join(textwrap.fill(row, 99, break_on_hyphens=False, **indents) for row in texts)
    real = "float" if single else "double"
    declared = f"{name}[{M.shape[0]}][{M.shape[1]}] {attribute}".rstrip()
    return f"    static const {real} {declared} = {{\n{rows}\n    }};"
