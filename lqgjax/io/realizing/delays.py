"""The delays of a model: exact in discrete time, and by Pade's approximation in continuous time."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...systems.host import System, series
from ..limits import MAX_ORDER
from .forms import delay_line, in_parallel
from .realization import realize, require_order
from .transfer_entries import Coefficients, Ratio, Roots, from_coefficients, from_roots

DELAY_NAMES = ("InputDelay", "OutputDelay", "IODelay")
# The highest order of Pade's approximation that may be asked for.
_HIGHEST_ORDER = 12


class Delays(NamedTuple):
    """The delays of a model's inputs, of its outputs, and of each pair of an output and an input.

    In discrete time they count samples.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    pairs: np.ndarray


def check_delays(delays: Delays, shape: tuple[int, ...], discrete: bool, pade: Any) -> Delays:
    """The delays with one entry for each signal. A continuous one needs the order ``pade``."""
    if pade is not None and checks.count("pade", pade, 1) > _HIGHEST_ORDER:
        raise InputError(f"pade must be at most {_HIGHEST_ORDER}, not {pade}.")
    checked = []
    for name, delay, size in zip(DELAY_NAMES, delays, (shape[1:], shape[:1], shape), strict=True):
        if delay.size > 1 and delay.size != math.prod(size):
            raise InputError(f"{name} must have 1 or {math.prod(size)} entries, not {delay.size}.")
        if delay.size > 1 and min(size) > 1 and len(size) == 2 and delay.shape != size:
            raise InputError(f"{name} must have a row for each output, and so the shape {size}.")
        if not (np.isfinite(delay) & (delay >= 0)).all():
            raise InputError(f"{name} must be finite and not negative.")
        if discrete and ((delay % 1).any() or delay.max(initial=0) > MAX_ORDER):
            raise InputError(f"{name} of a discrete model counts samples, {MAX_ORDER} at most.")
        if delay.any() and not discrete and pade is None:
            raise InputError(
                f"{name} is not zero. Give the order of its Pade approximation, as in --pade 2 (in "
                "Python, pade=2)."
            )
        checked.append(np.resize(delay, size))
    return Delays(*checked)


def _roots(delay: float, order: int | None) -> Roots:
    """A delay as a transfer function: Pade's of this order, or ``z^-delay`` if that is None.

    Pade's approximation of order n is ``d(-delay s) / d(delay s)``, where the coefficient of x^k in
    d(x) is ``comb(n, k) / perm(2 n, k)``.
    """
    if order is None or not delay:
        return from_roots([], np.zeros(int(delay) if order is None else 0), 1)
    powers = range(order, -1, -1)
    poles = np.roots([math.comb(order, k) / math.perm(2 * order, k) for k in powers]) / delay
    return from_roots(-poles, poles, (-1) ** order)


def _line(delay: float, order: int | None) -> System:
    """A state-space model of one signal's delay. ``order`` is as for `_roots`."""
    return realize([[_roots(delay, order)]]) if order and delay else delay_line(int(delay))


def delayed_system(G: System, delays: Delays, order: int | None) -> System:
    """G with its delays as further states, after its own.

    ``order`` is that of Pade's approximation, and None in discrete time. The delay of each pair
    must be the sum of a delay of its input and one of its output.
    """
    of_inputs, of_outputs = delays.pairs.min(0), (delays.pairs - delays.pairs.min(0)).min(1)
    if not np.allclose(of_inputs + of_outputs[:, None], delays.pairs, rtol=1e-12, atol=0):
        raise InputError("IODelay of a state-space model must split into input and output delays.")
    sides = delays.inputs + of_inputs, delays.outputs + of_outputs
    require_order(
        len(G.A) + sum(t.sum() if order is None else order * (t > 0).sum() for t in sides)
    )
    before, after = (in_parallel([_line(t, order) for t in times]) for times in sides)
    # This is ``after G before``, transposed twice so that the states of G stay first.
    return series(series(G, before).T, after.T).T


def delayed_entries(entries: list[list[Ratio]], delays: Delays, order: int | None) -> list:
    """The entries times their pairs' delays. `delayed_system` adds those of inputs and outputs."""

    def times(g: Ratio, delay: float) -> Ratio:
        if not (delay and g.gain):
            return g
        require_order(g.degree + (order or delay))
        line = _roots(delay, order)
        if isinstance(g, Roots):
            zeros, poles = np.append(g.zeros, line.zeros), np.append(g.poles, line.poles)
            return from_roots(zeros, poles, g.gain * line.gain)
        if order is None:
            return Coefficients(g.num, np.pad(g.den, (0, int(delay))))
        num, den = (np.poly(roots).real for roots in (line.zeros, line.poles))
        return from_coefficients(line.gain * np.convolve(g.num, num), np.convolve(g.den, den))

    return [list(map(times, row, pairs)) for row, pairs in zip(entries, delays.pairs, strict=True)]
