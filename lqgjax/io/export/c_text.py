"""The text of a C header, for a linear law with a limit on its output."""

import re
import string
import textwrap
from typing import NamedTuple

import numpy as np

from ... import __version__

FORMAT_VERSION = 1
_LONGEST_NAME = 60

_HEADER = string.Template("""\
/* $name: a digital controller, written by lqgjax $version in header format $format.
 *
 * Call ${name}_init once. Then, every $dt units of time, measure y, call ${name}_step and apply u.
 * The sign of the feedback is included. Signals are deviations from the operating point.
 *
$signals
 */
#ifndef ${name}_LQGJAX_H
#define ${name}_LQGJAX_H

#define ${name}_SAMPLE_TIME $dt
#define ${name}_Y_SIZE $width
#define ${name}_U_SIZE $height

typedef struct {
    $real x[$order];$lost
} ${name}_state;

static inline void ${name}_init(${name}_state *s)
{
    int i;
    for (i = 0; i < $order; ++i) $reset = 0;
}

static inline void ${name}_step(${name}_state *s, const $real *y, $real *u)
{
$tables
    $real known[$known], change[$order];
    int i, j;

    for (j = 0; j < $width; ++j) known[j] = y[j];
    for (j = 0; j < $order; ++j) known[$width + j] = s->x[j];
    for (i = 0; i < $height; ++i) {
        $real sum = 0;
        for (j = 0; j < $linear; ++j) sum += to_u[i][j] * known[j];
        u[i] = sum;
    }
$limits
    for (i = 0; i < $order; ++i) {
        $real sum = 0;
        for (j = 0; j < $known; ++j) sum += to_change[i][j] * known[j];
        change[i] = sum;
    }
$update
}

#endif
""")
_PLAIN_UPDATE = "    for (i = 0; i < {0}; ++i) s->x[i] += change[i];"
_CAREFUL_UPDATE = """\
    /* What rounding takes from a small change is added to the next. -ffast-math would undo this. */
    for (i = 0; i < {0}; ++i) {{
        const float step = change[i] + s->lost[i], next = s->x[i] + step;
        s->lost[i] = step - (next - s->x[i]);
        s->x[i] = next;
    }}"""


class Law(NamedTuple):
    """``u = clip(to_u [y; x])`` and ``x += to_change [y; x; cut]``, where the limit added ``cut``.

    Attributes:
        to_u: The first matrix.
        to_change: The second. Without a limit it has no columns for ``cut``.
        limit: The lower and the upper limits as two rows, or None.
        dt: The sample time.
        y_names: What each entry of y is.
        u_names: What each entry of u is.
    """

    to_u: np.ndarray
    to_change: np.ndarray
    limit: np.ndarray | None
    dt: float
    y_names: tuple[str, ...]
    u_names: tuple[str, ...]


def _as_comment(name: str) -> str:
    """With no star, question mark or backslash, it can neither end a comment nor join two lines."""
    return re.sub(
        r"[^A-Za-z0-9 _.,:;()\[\]/+=%^'-]", lambda c: f"<U+{ord(c[0]):04X}>", name[:_LONGEST_NAME]
    )


def _literal(value: float, single: bool) -> str:
    """The shortest text that gives this number back."""
    return f"{np.float32(value + 0.0)!s}f" if single else repr(float(value + 0.0))


def _table(name: str, M: np.ndarray, single: bool) -> str:
    indents: dict = {"initial_indent": 8 * " ", "subsequent_indent": 9 * " "}
    texts = ("{" + ", ".join(_literal(entry, single) for entry in row) + "}" for row in M)
    rows = ",\n".join(textwrap.fill(row, 99, break_on_hyphens=False, **indents) for row in texts)
    real = "float" if single else "double"
    return f"    static const {real} {name}[{M.shape[0]}][{M.shape[1]}] = {{\n{rows}\n    }};"


def _limits(law: Law, single: bool) -> str:
    if law.limit is None:
        return ""
    lines = [
        "",
        "    /* What the limits cut off drives the states that keep it from winding up. */",
    ]
    for i, ends in enumerate(law.limit.T):
        cut = f"known[{law.to_u.shape[1] + i}]"
        lines.append(f"    {cut} = -u[{i}];")
        for sign, end in zip("<>", ends, strict=True):
            if np.isfinite(end):
                lines.append(
                    f"    if (u[{i}] {sign} {(text := _literal(end, single))}) u[{i}] = {text};"
                )
        lines.append(f"    {cut} += u[{i}];")
    return "\n".join(lines) + "\n"


def header_text(law: Law, name: str, single: bool) -> str:
    """The header, in ``float`` if ``single`` and else in ``double``."""
    (height, linear), (order, known) = law.to_u.shape, law.to_change.shape
    signals = (
        f" *   {letter}[{i}]  {_as_comment(text)}".rstrip()
        for letter, names in (("y", law.y_names), ("u", law.u_names))
        for i, text in enumerate(names)
    )
    tables = _table("to_u", law.to_u, single), _table("to_change", law.to_change, single)
    return _HEADER.substitute(
        {"name": name, "version": __version__, "format": FORMAT_VERSION, "dt": repr(law.dt)},
        signals="\n".join(signals),
        real="float" if single else "double",
        lost=f"\n    float lost[{order}];" * single,
        reset="s->x[i] = s->lost[i]" if single else "s->x[i]",
        tables="\n".join(tables),
        limits=_limits(law, single),
        update=(_CAREFUL_UPDATE if single else _PLAIN_UPDATE).format(order),
        **{"height": height, "width": linear - order, "order": order},
        **{"linear": linear, "known": known},
    )
