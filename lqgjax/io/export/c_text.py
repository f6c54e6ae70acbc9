"""The text of a C header, for a linear law with a limit on its output, and any network."""

import re
import string
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ... import __version__
from .c_network import network_parts, network_words
from .c_numbers import literal, table
from .network_law import NetworkLaw

FORMAT_VERSION = 2
# A signal's name is cut to this many characters in the header's comment.
_LONGEST_NAME = 60

# Programs that were written for format 1 must still build. So init and step keep their types, which
# is why step reports through the state and returns nothing, and the state only gains fields at its
# end. Our own functions have "lqgjax" in their names, so as not to meet any of the program's.
_HEADER = string.Template("""\
/* $name: a digital controller, written by lqgjax $version in header format $format.
 *
 * Call ${name}_init once. Then, every $dt units of time, measure y, call ${name}_step and apply u.
 * The sign of the feedback is included. Signals are deviations from the operating point.
 *
 * A sample is skipped if an entry of y is NaN or infinite, or if the arithmetic overflows. Then u
 * and the controller's state stay as they were. The field "skipped" counts such samples in a row,
 * and the next good one sets it to 0. The loop is open while it is not 0, so decide how many your
 * plant can take.
 *
$signals$point_advice$size_advice
 */
#ifndef ${name}_LQGJAX_H
#define ${name}_LQGJAX_H
$guard
#define ${name}_SAMPLE_TIME $dt
#define ${name}_Y_SIZE $width
#define ${name}_U_SIZE $height$point

typedef struct {
    $real x[$order];$lost_field
    $real u[$height]; /* The last output. */
    unsigned skipped; /* It stops at 65535. */$network_fields
} ${name}_state;

static inline void ${name}_init(${name}_state *s)
{
    int i;
    for (i = 0; i < $order; ++i) $reset = 0;
    for (i = 0; i < $height; ++i) s->u[i] = 0;$network_reset
    s->skipped = 0;
}

/* NaN and infinity have every bit of the exponent set. Those are the bits that are set in 1 or in
 * 2, in any byte order. Bits are tested because -ffast-math removes the usual comparisons. */
static inline int ${name}_lqgjax_all_finite(const $real *values, int count)
{
    typedef union {
        $real number;
        unsigned char bytes[sizeof($real)];
    } stored;
    const stored one = {1}, two = {2};
    volatile stored value;
    unsigned byte;
    int i;

    for (i = 0; i < count; ++i) {
        int cleared = 0;
        value.number = values[i];
        for (byte = 0; byte < sizeof($real); ++byte)
            cleared |= (one.bytes[byte] | two.bytes[byte]) & ~value.bytes[byte];
        if (!cleared) return 0;
    }
    return 1;
}

static inline $real ${name}_lqgjax_largest(const $real *values, int count)
{
    $real largest = 0;
    int i;
    for (i = 0; i < count; ++i) {
        if (values[i] > largest) largest = values[i];
        if (-values[i] > largest) largest = -values[i];
    }
    return largest;
}
$limit_function$network_functions
/* Take one sample of a finite y, and return 1. On an overflow, change nothing and return 0. */
static inline int ${name}_lqgjax_advance(${name}_state *s, const $real *y)
{
$output_and_change
$update
    for (i = 0; i < $order; ++i) s->x[i] = next[i];
    for (i = 0; i < $height; ++i) s->u[i] = u[i];$network_keep
    return 1;
}

static inline void ${name}_step(${name}_state *s, const $real *y, $real *u)
{
    const int readable = ${name}_lqgjax_all_finite(y, $width);
    const unsigned skipped = s->skipped;
    int i;

    if (readable && ${name}_lqgjax_advance(s, y)) {
        s->skipped = 0;
    } else {
        /* A state that is itself the cause of an overflow would cause one in every later sample,
         * so the controller starts again. */
        if (readable && ${name}_lqgjax_largest(s->x, $order) > ${name}_lqgjax_largest(y, $width))
            ${name}_init(s);$limit_held
        s->skipped = skipped < 65535u ? skipped + 1 : skipped;
    }
    for (i = 0; i < $height; ++i) u[i] = s->u[i];
}

#endif
""")

# The parts that only some headers have. The test of a size is for the compilers that do not define
# __DBL_MANT_DIG__. It compares with float and not with 8, since on some DSPs a byte has 16 bits.
_DOUBLE_GUARD = """
/* Rounded to 32 bits, the numbers below may make the controller diverge. That is the size of double
 * on an 8-bit Arduino, and of every constant under -fsingle-precision-constant. */
#ifndef ${name}_ALLOW_SHORT_DOUBLE
#if defined(__DBL_MANT_DIG__) && __DBL_MANT_DIG__ < 53
#error "double is too short here, so export as float: lqgjax export --float, or dtype='float'."
#else
typedef char ${name}_double_is_too_short_so_export_as_float[sizeof(1.0) > sizeof(float) ? 1 : -1];
#endif
#endif
"""
_POINT_ADVICE = """
 *
 * ${name}_Y0 and ${name}_U0 hold the operating point. Subtract the first from y before each step,
 * and add the second to u after it."""
_POINT = """
#define ${name}_Y0 {$y0}
#define ${name}_U0 {$u0}"""
_LINEAR_OUTPUT = """\
$tables
    $real known[$known], u[$height], next[$order]$lost_local;
    int i, j;

    for (j = 0; j < $width; ++j) known[j] = y[j];
    for (j = 0; j < $order; ++j) known[$width + j] = s->x[j];
    for (i = 0; i < $height; ++i) {
        $real sum = 0;
        for (j = 0; j < $linear; ++j) sum += to_u[i][j] * known[j];
        u[i] = sum;
    }
    if (!${name}_lqgjax_all_finite(u, $height)) return 0;
$anti_windup
    for (i = 0; i < $order; ++i) {
        $real change = 0;
        for (j = 0; j < $known; ++j) change += to_change[i][j] * known[j];"""
_PLAIN_UPDATE = """\
        next[i] = s->x[i] + change;
    }
    if (!${name}_lqgjax_all_finite(next, $order)) return 0;
"""
_CAREFUL_UPDATE = """\
        /* What rounding takes from a small change is added to the next one. Without volatile,
         * -ffast-math would simplify that to zero. */
        {
            const volatile float wanted = change + s->lost[i];
            const volatile float reached = s->x[i] + wanted;
            const volatile float moved = reached - s->x[i];
            next[i] = reached;
            lost[i] = wanted - moved;
        }
    }
    if (!${name}_lqgjax_all_finite(next, $order)) return 0;
    if (!${name}_lqgjax_all_finite(lost, $order)) return 0;

    for (i = 0; i < $order; ++i) s->lost[i] = lost[i];"""
_LIMIT_FUNCTION = """
static inline void ${name}_lqgjax_limit($real *u)
{
$clipping
}
"""
_ANTI_WINDUP = """
    /* What the limits cut off drives the states that keep it from winding up. */
    for (i = 0; i < $height; ++i) known[$linear + i] = -u[i];
    ${name}_lqgjax_limit(u);
    for (i = 0; i < $height; ++i) known[$linear + i] += u[i];
"""
_LIMIT_HELD = """
        /* Before the first good sample u is 0, which may be outside the limits. */
        ${name}_lqgjax_limit(s->u);"""


class HeaderLaw(NamedTuple):
    """``u = clip(to_u [y; x])`` and ``x += to_change [y; x; cut]``, where the limit added ``cut``.

    With a network, its output w follows x in both products.

    Attributes:
        to_u: The matrix that gives u before the limit.
        to_change: The matrix that gives the change of x. It has columns for ``cut`` only if there
            is a limit.
        limit: The lower and the upper limits as two rows, or None.
        dt: The sample time.
        y_names: What each entry of y is.
        u_names: What each entry of u is.
        point: The values of y and of u at the operating point, or None if they are not known.
        network: The network with its Kalman filter, or None.
    """

    to_u: np.ndarray
    to_change: np.ndarray
    limit: np.ndarray | None
    dt: float
    y_names: tuple[str, ...]
    u_names: tuple[str, ...]
    point: tuple[np.ndarray, np.ndarray] | None
    network: NetworkLaw | None


def _as_comment(name: str) -> str:
    """A signal's name made safe for a C comment, with other characters as their code points.

    With no star, question mark or backslash, it can neither end a comment nor join two lines.
    """
    return re.sub(
        r"[^A-Za-z0-9 _.,:;()\[\]/+=%^'-]", lambda c: f"<U+{ord(c[0]):04X}>", name[:_LONGEST_NAME]
    )


def _clipping(limit: np.ndarray, single: bool) -> str:
    """The statements that keep u within its limits. An infinite limit needs none."""
    lines = []
    for i, ends in enumerate(limit.T):
        for sign, end in zip("<>", ends, strict=True):
            if np.isfinite(end):
                text = literal(end, single)
                lines.append(f"    if (u[{i}] {sign} {text}) u[{i}] = {text};")
    # C warns of an argument that is not used.
    return "\n".join(lines) or "    (void)u;"


def _signal_lines(law: HeaderLaw) -> Iterator[str]:
    """The comment's line for each entry of y and of u."""
    for kind, (letter, names) in enumerate((("y", law.y_names), ("u", law.u_names))):
        for i, text in enumerate(names):
            line = f" *   {letter}[{i}]  {_as_comment(text)}".rstrip()
            yield (
                f"{line}, whose operating point is {law.point[kind][i]:.6g}" if law.point else line
            )


def header_text(law: HeaderLaw, name: str, single: bool) -> str:
    """The header, in ``float`` if ``single`` and else in ``double``."""
    # ``linear`` is the length of [y; x] with any w, and ``known`` also counts any cut.
    (height, linear), (order, known) = law.to_u.shape, law.to_change.shape
    limited, network = law.limit is not None, law.network
    words: dict[str, Any] = {
        "name": name,
        "real": "float" if single else "double",
        "height": height,
        "width": len(law.y_names),
        "law_order": order,
        # The header's x also has the states of a network's Kalman filter.
        "order": order + (0 if network is None else len(network.observer.A)),
        "linear": linear,
        "known": known,
        "clipping": "" if law.limit is None else _clipping(law.limit, single),
    }
    for key, values in zip(("y0", "u0"), law.point or (), strict=False):
        words[key] = ", ".join(literal(value, single) for value in values)
    parts = {
        "point": _POINT if law.point else "",
        "point_advice": _POINT_ADVICE if law.point else "",
        "guard": "" if single else _DOUBLE_GUARD,
        "lost_field": "\n    float lost[$order];" if single else "",
        "lost_local": ", lost[$order]" if single else "",
        "reset": "s->x[i] = s->lost[i]" if single else "s->x[i]",
        "update": _CAREFUL_UPDATE if single else _PLAIN_UPDATE,
        "limit_function": _LIMIT_FUNCTION if limited else "",
        "anti_windup": _ANTI_WINDUP if limited else "",
        "limit_held": _LIMIT_HELD if limited else "",
    }
    if network is None:
        tables = table("to_u", law.to_u, single), table("to_change", law.to_change, single)
        words["tables"] = "\n".join(tables)
        parts |= dict.fromkeys(network_parts(waits=False), "")
        parts["output_and_change"] = _LINEAR_OUTPUT
    else:
        words |= network_words(network, law.to_u, law.to_change, name, single)
        parts |= network_parts(network.waits)
    # A part may use the parts before it.
    for key, part in parts.items():
        words[key] = string.Template(part).substitute(words)
    return _HEADER.substitute(
        words,
        version=__version__,
        format=FORMAT_VERSION,
        dt=repr(law.dt),
        signals="\n".join(_signal_lines(law)),
    )
