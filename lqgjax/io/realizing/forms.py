"""State-space forms of a transfer matrix whose zeros and poles are known.

All but one are made of sections with one real pole or one complex pair, so that the poles stand in
A as given.
"""

import functools
from collections import Counter
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ...systems.host import System, series, side_by_side, static_gain
from .mcmillan import Hidden, Matrix, common_poles, laurent, values
from .roots import with_conjugates
from .transfer_entries import Factored

# From poles to the A, b and c of 1 / prod(s - pole).
Form = Callable[[list[complex]], tuple[np.ndarray, np.ndarray, np.ndarray]]


def degree(roots: list[complex]) -> int:
    """The number of roots, with a pair as two."""
    return len(with_conjugates(roots))


def chain(poles: list[complex]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and c of ``1 / prod(s - pole)``, as sections in series."""
    n = degree(poles)
    # The last column is b. The input drives the first section, and each section the next.
    A, drive, start = np.zeros((n, n + 1)), n, 0
    for p in poles:
        block = [[p.real, 1], [-(p.imag**2), p.real]] if p.imag else [[p.real]]
        end = start + len(block)
        A[start:end, start:end], A[end - 1, drive] = block, 1
        drive, start = start, end
    return A[:, :n], A[:, n], np.eye(1, n, drive)[0]


def companion(poles: list[complex]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and c of ``1 / prod(s - pole)``, with the output's derivatives as the states.

    This form suits zeros that are far below the poles.
    """
    n = degree(poles)
    A = np.eye(n, k=1)
    A[n - 1 :] = -np.atleast_1d(np.poly(with_conjugates(poles))).real[:0:-1]
    return A, np.eye(1, n, n - 1)[0], np.eye(1, n)[0]


def of_coefficients(num: np.ndarray, den: np.ndarray) -> System:
    """The balanced companion form of a ratio of polynomials, which needs no roots."""
    n, num, den = len(den) - 1, np.pad(num / den[0], (len(den) - len(num), 0)), den / den[0]
    A, T = scipy.linalg.matrix_balance(scipy.linalg.companion(den), permute=False)
    return System(A, np.eye(n, 1) / T[0, 0], (num - num[0] * den)[None, 1:] @ T, num[None, :1])


def column(entries: list[Factored], form: Form) -> System:
    """A realization of the entries of one input, over their common denominator d.

    If ``c x = u / d(s)``, then ``c n(A) x`` is the strictly proper part of ``n(s) / d(s) u``.
    """
    poles = common_poles(entries)
    A, b, c = form(poles)
    C, D = np.zeros((len(entries), len(A))), np.zeros((len(entries), 1))
    for i, g in enumerate(entries):
        zeros = values(g.zeros) + list((Counter(poles) - Counter(values(g.poles))).elements())
        C[i], D[i] = g.gain * c, g.gain * (degree(zeros) == len(A))
        for z in sorted(zeros, key=abs):
            shifted = A - z.real * np.eye(len(A))
            C[i] = C[i] @ shifted @ shifted + z.imag**2 * C[i] if z.imag else C[i] @ shifted
    return System(A, b[:, None], C, D)


def cascade(g: Factored) -> System:
    """One entry as sections in series, each with the zeros nearest to its poles."""
    sections = [Factored([], [pole], 1.0) for pole in sorted(g.poles, key=lambda p: -abs(p.value))]

    def room(section: Factored) -> int:
        """How many more zeros the section can take and stay proper."""
        return degree(values(section.poles)) - degree(values(section.zeros))

    for zero in sorted(g.zeros, key=lambda z: (not z.value.imag, abs(z.value))):
        nearest = sorted(sections, key=lambda section: abs(section.poles[0].value - zero.value))
        first, *others = (section for section in nearest if room(section))
        if room(first) < degree([zero.value]):
            # A pair of zeros needs a second real pole, or else a pair of poles.
            second = min(others, key=room)
            if room(second) == 1:
                second.poles.extend(first.poles)
                sections = [section for section in sections if section is not first]
            first = second
        first.zeros.append(zero)

    # Transposed, so that the states are in the order in which the signal reaches them.
    factors = (column([section], chain).T for section in sections)
    return functools.reduce(series, factors, static_gain(np.full((1, 1), g.gain))).T


def delay_line(samples: int) -> System:
    """The discrete system that delays one signal by this many samples."""
    if not (n := samples):
        return static_gain(np.ones((1, 1)))
    return System(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1)))


def in_parallel(systems: list[System]) -> System:
    """The block diagonal system in which each of these has inputs and outputs of its own."""
    return System(*(scipy.linalg.block_diag(*M) for M in zip(*systems, strict=True)))


def by_entries(G: Matrix, form: Callable[[Factored], System]) -> System:
    """A realization of G in which each entry has states of its own."""
    return side_by_side([side_by_side([form(g) for g in row]).T for row in G]).T


def by_columns(G: Matrix, form: Form) -> System:
    """A realization of G in which each input has states of its own."""
    return side_by_side([column(list(entries), form) for entries in zip(*G, strict=True)])


def _chain_modes(poles: list[complex], p: complex) -> np.ndarray:
    """A chain's Jordan vectors at p, by height: the Laurent terms of its states."""
    rows = []
    for index, pole in enumerate(poles):
        upstream = with_conjugates(poles[: index + 1])
        for zeros in ([], [pole.real])[: degree([pole])]:
            rows.append(laurent(np.array(zeros), upstream, p, poles.count(p)))
    return np.array(rows)


def without_hidden(G: Matrix, hidden: list[Hidden]) -> System:
    """A chain for each column, less the states that no output sees.

    If the hidden states are ``x_kept = M x_dropped``, then ``x_kept - M x_dropped`` has all that
    the outputs need. Eliminating from the chains' ends keeps A triangular, and so its poles.
    """
    A, B, C, D = by_columns(G, chain)
    chains = [common_poles(list(entries)) for entries in zip(*G, strict=True)]
    starts = np.cumsum([0] + [degree(poles) for poles in chains])
    M, dropped = np.zeros((len(A), 0)), np.zeros(0, int)
    for p, (j, height), weights in sorted(
        hidden, key=lambda mode: (abs(mode.pole), -mode.pole.real, mode.state[1])
    ):
        # The hidden mode as a vector of the chains' states.
        x = np.zeros(len(A), complex)
        for i, poles in enumerate(chains):
            if p in poles:
                combination = [weights[i, h] for h in range(poles.count(p))]
                x[starts[i] : starts[i + 1]] = _chain_modes(poles, p) @ combination
        x -= M @ x[dropped]
        # It makes the states of one section of column j unnecessary.
        section = chains[j].index(p) + chains[j].count(p) - 1 - height
        unneeded = starts[j] + degree(chains[j][:section]) + np.arange(degree([p]))
        X = np.column_stack([x.real, x.imag][: len(unneeded)])
        M, dropped = np.hstack([M, X @ np.linalg.inv(X[unneeded])]), np.append(dropped, unneeded)
    kept = np.setdiff1d(np.arange(len(A)), dropped)
    A, B = A[kept] - M[kept] @ A[dropped], B[kept] - M[kept] @ B[dropped]
    return System(A[:, kept], B, C[:, kept], D)
