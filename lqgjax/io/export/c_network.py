"""The parts of a C header that run a policy's network and its Kalman filter.

The header's x has the states of the linear law and then those of the Kalman filter. The network's
output w joins what that law knows, so ``u = clip(to_u [y; x; w])``.
"""

import itertools
import math
import textwrap
from typing import Any

import numpy as np

from ...simulation.network import LOUDEST
from .c_numbers import literal, table
from .network_law import NetworkLaw

# The series of exp(x) - 1 is summed for an x up to this. Each halving of it would save about one
# term, and cost two multiplications.
_SERIES_RANGE = 0.25

_SIZE_ADVICE = """
 *
 * The controller has a neural network, with two layers of width $units.
 * It stores $stored constant numbers, in $bytes bytes, and its state has $remembered more.
 * A step takes at most $multiplications multiplications and $divisions divisions."""
_FIELDS = """
    $real first[$bank], second[$bank]; /* The network's two banks of filters. */"""
_RESET = """
    for (i = 0; i < $bank; ++i) s->first[i] = s->second[i] = 0;"""
_WAITING_FIELD = """
    $real innovation[$measured]; /* The network's next input. */"""
_WAITING_RESET = """
    for (i = 0; i < $measured; ++i) s->innovation[i] = 0;"""

# The names of the processor's macro and of the attribute are those of avr-gcc. Its own way to read
# flash is in avr/pgmspace.h, which this header may not include.
_FUNCTIONS = """
/* An 8-bit AVR copies ordinary constants into its RAM, which is too small for a network. So there
 * the tables stay in flash memory, from which only the instruction lpm can read. */
#if defined(__AVR_HAVE_LPMX__) && defined(__GNUC__)
#define ${name}_LQGJAX_FLASH __attribute__((__progmem__))
static inline $real ${name}_lqgjax_read(const $real *entry)
{
    union {
        $real number;
        unsigned char bytes[sizeof($real)];
    } value;
    unsigned char byte;
    for (byte = 0; byte < sizeof($real); ++byte)
        __asm__("lpm %0, Z+" : "=r"(value.bytes[byte]), "+z"(entry));
    return value.number;
}
#else
#define ${name}_LQGJAX_FLASH
static inline $real ${name}_lqgjax_read(const $real *entry)
{
    return *entry;
}
#endif

/* The product of a table's row with a vector. */
static inline $real ${name}_lqgjax_dot(const $real *row, const $real *values, int count)
{
    $real sum = 0;
    int j;
    for (j = 0; j < count; ++j) sum += ${name}_lqgjax_read(row + j) * values[j];
    return sum;
}

/* tanh |x| = m / (m + 2), with m = exp(2 |x|) - 1. A series gives m for a small argument, and
 * m (m + 2) is its value for twice that argument. Nothing is subtracted, so no digits cancel in
 * whatever order -ffast-math computes this. */
static inline $real ${name}_lqgjax_tanh($real x)
{
    $real a = x < 0 ? -x : x, m;
    int halvings;

    /* From here on, tanh rounds to 1. */
    if (a >= $flat) return x < 0 ? -1 : 1;
    a += a;
    for (halvings = 0; halvings < $halvings && a > $series_range; ++halvings) a *= $half;
$series
    for (; halvings > 0; halvings -= 1) m *= m + 2;
    m /= m + 2;
    return x < 0 ? -m : m;
}

/* A unit's row of offsets has the offset and its tanh, so that no drive gives no output. */
static inline $real ${name}_lqgjax_unit(const $real *offset, $real drive)
{
    const $real level = ${name}_lqgjax_tanh(drive + ${name}_lqgjax_read(offset));
    return level - ${name}_lqgjax_read(offset + 1);
}

/* Multiply a filter's complex state by its pole, and add the drive. In a bank, all the real parts
 * come before the imaginary ones. */
static inline void ${name}_lqgjax_filter(
    const $real *pole, $real drive, const $real *state, $real *next)
{
    const $real re = ${name}_lqgjax_read(pole), im = ${name}_lqgjax_read(pole + 1);
    next[0] = re * state[0] - im * state[$filters] + drive;
    next[$filters] = im * state[0] + re * state[$filters];
}

/* One step of the network, for the finite innovation e. It gives its output w and its signals,
 * which are the clipped e, the first bank, the first layer, the second bank and the second layer.
 * The weights were checked to be too small for any of these to overflow. */
static inline void ${name}_lqgjax_network(
    const ${name}_state *s, const $real *e, $real *signals, $real *w)
{
$network_tables
    $real *const first = signals + $measured, *const hidden = signals + $hidden_at;
    $real *const second = signals + $second_at, *const last = signals + $last_at;
    int i;

    for (i = 0; i < $measured; ++i)
        signals[i] = e[i] > $loudest ? $loudest : e[i] < -$loudest ? -$loudest : e[i];
    for (i = 0; i < $filters; ++i) {
        const $real drive = ${name}_lqgjax_dot(first_drive[i], signals, $measured);
        ${name}_lqgjax_filter(first_poles[i], drive, s->first + i, first + i);
    }
    for (i = 0; i < $units; ++i) {
        const $real drive = ${name}_lqgjax_dot(first_layer[i], signals, $hidden_at);
        hidden[i] = ${name}_lqgjax_unit(first_offsets[i], drive);
    }
    for (i = 0; i < $filters; ++i) {
        const $real drive = ${name}_lqgjax_dot(second_drive[i], signals, $measured)
            + ${name}_lqgjax_dot(second_drive[i] + $measured, hidden, $units);
        ${name}_lqgjax_filter(second_poles[i], drive, s->second + i, second + i);
    }
    for (i = 0; i < $units; ++i) {
        const $real drive = ${name}_lqgjax_dot(second_layer[i], signals, $last_at);
        last[i] = ${name}_lqgjax_unit(second_offsets[i], drive);
    }
    for (i = 0; i < $height; ++i) w[i] = ${name}_lqgjax_dot(readout[i], signals, $signal_count);
}
"""
_OUTPUT = """\
$law_tables
    $real known[$known], u[$height], next[$order]$lost_local;
    $real seen[$seen], e[$measured], signals[$signal_count];
    int i, j;

    /* The controller knows y, the first $law_order states, the network's output, and what any limit
     * cuts off. The Kalman filter sees the measurements, the other states, and u. */
    for (j = 0; j < $width; ++j) known[j] = y[j];
    for (j = 0; j < $law_order; ++j) known[$width + j] = s->x[j];
    for (j = 0; j < $measured; ++j) seen[j] = y[j];
    for (j = 0; j < $states; ++j) seen[$measured + j] = s->x[$law_order + j];
$present_innovation
    ${name}_lqgjax_network(s, $network_input, signals, known + $w_at);
    for (i = 0; i < $height; ++i) u[i] = ${name}_lqgjax_dot(to_u[i], known, $linear);
    if (!${name}_lqgjax_all_finite(u, $height)) return 0;
$anti_windup
    for (j = 0; j < $height; ++j) seen[$u_at + j] = u[j];$later_innovation
    for (i = 0; i < $order; ++i) {
        $real change;
        if (i < $law_order) change = ${name}_lqgjax_dot(to_change[i], known, $known);
        else change = ${name}_lqgjax_dot(to_estimate[i - $law_order], seen, $seen);"""
_INNOVATION = """
    for (i = 0; i < $measured; ++i) e[i] = ${name}_lqgjax_dot(to_innovation[i], seen, $sensed);
    if (!${name}_lqgjax_all_finite(e, $measured)) return 0;"""
# This comes after the last test for an overflow, so that a skipped sample changes nothing.
_KEEP = """
    for (i = 0; i < $bank; ++i) s->first[i] = signals[$measured + i];
    for (i = 0; i < $bank; ++i) s->second[i] = signals[$second_at + i];"""
_WAITING_KEEP = """
    for (i = 0; i < $measured; ++i) s->innovation[i] = e[i];"""


def network_parts(waits: bool) -> dict[str, str]:
    """The templates of the parts of the header that a network adds or replaces.

    Each may use the parts before it, and the words of `network_words`.
    """
    return {
        "size_advice": _SIZE_ADVICE,
        "network_fields": _FIELDS + (_WAITING_FIELD if waits else ""),
        "network_reset": _RESET + (_WAITING_RESET if waits else ""),
        "network_functions": _FUNCTIONS,
        "network_input": "s->innovation" if waits else "e",
        "present_innovation": "" if waits else _INNOVATION,
        "later_innovation": _INNOVATION if waits else "",
        "output_and_change": _OUTPUT,
        "network_keep": _KEEP + (_WAITING_KEEP if waits else ""),
    }


def network_words(
    law: NetworkLaw, to_u: np.ndarray, to_change: np.ndarray, name: str, single: bool
) -> dict[str, Any]:
    """The sizes, tables and numbers that `network_parts` needs, for this linear law."""
    A, B, C, D = law.observer
    (r, n), (m, linear), weights = C.shape, to_u.shape, law.weights
    filters, units = len(weights.first_drive), len(weights.first_layer)
    # The present innovation is needed before u is known, and does not depend on it.
    sensed = r + n + (m if law.waits else 0)
    tables = {
        "to_u": to_u,
        "to_change": to_change,
        "to_innovation": np.hstack([D[:, :r], C, D[:, r:]])[:, :sensed],
        "to_estimate": np.hstack([B[:, :r], A, B[:, r:]]),
    }

    def declared(matrices: dict[str, np.ndarray]) -> str:
        flash = f"{name}_LQGJAX_FLASH"
        return "\n".join(table(key, M, single, flash) for key, M in matrices.items())

    tanh, per_tanh = _tanh_words(single)
    stored = sum(M.size for M in (*tables.values(), *weights))
    # Each stored number is multiplied once, except that each of a unit's two offsets is only added,
    # and each of a pole's two parts is multiplied twice. There are two layers and two banks.
    products = stored - 4 * units + 4 * filters + 2 * units * per_tanh
    # A float header keeps what rounding took from each state of x.
    remembered = (len(to_change) + n) * (2 if single else 1) + m + 4 * filters + r * law.waits
    return tanh | {
        "measured": r,
        "states": n,
        "filters": filters,
        "bank": 2 * filters,
        "units": units,
        "sensed": sensed,
        "seen": r + n + m,
        "u_at": r + n,
        "w_at": linear - m,
        "hidden_at": r + 2 * filters,
        "second_at": r + 2 * filters + units,
        "last_at": r + 4 * filters + units,
        "signal_count": r + 4 * filters + 2 * units,
        "loudest": literal(LOUDEST, single),
        "law_tables": declared(tables),
        "network_tables": declared(weights._asdict()),
        "stored": stored,
        "bytes": stored * (4 if single else 8),
        "remembered": remembered,
        "multiplications": products,
        "divisions": 2 * units,
    }


def _tanh_words(single: bool) -> tuple[dict[str, Any], int]:
    """The numbers in the header's tanh, and the most multiplications that it takes."""
    rounding = float(np.finfo(np.float32 if single else np.float64).eps) / 2
    # 1 - tanh(a) is less than 2 exp(-2 a), and numbers just below 1 are ``rounding`` apart.
    flat = math.ceil(math.log(4 / rounding) / 2)
    halvings = math.ceil(math.log2(2 * flat / _SERIES_RANGE))
    # The first term that is left out is below half of the round-off, as a share of the sum.
    terms = next(
        k for k in itertools.count(1) if _SERIES_RANGE**k / math.factorial(k + 1) < rounding / 2
    )
    # Horner's rule for a + a^2 / 2! + a^3 / 3! + ...
    factors = (literal(1 / math.factorial(k), single) for k in range(terms, 0, -1))
    series = [f"m = a * {next(factors)};", *(f"m = a * ({factor} + m);" for factor in factors)]
    words = {
        "flat": flat,
        "halvings": halvings,
        "series_range": literal(_SERIES_RANGE, single),
        "half": literal(0.5, single),
        "series": textwrap.indent("\n".join(series), 4 * " "),
    }
    return words, terms + 2 * halvings
