"""How many states each pole of a transfer matrix needs.

Column j has a pole p some ``k_j`` times, so that ``t^k_j G(p + t) e_j = f_0 + f_1 t + ...``. On its
own it takes ``k_j`` states there, and the one at height h shows at the output as
``[f_h; ...; f_0; 0; ...]``. The rank of all these columns is the McMillan degree of p. Every
number carries a bound on its error, and counts as zero only within that bound.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from .roots import Root, with_conjugates
from .transfer_entries import Factored

Matrix = list[list[Factored]]

# With more poles than this, `laurent` finds a simple pole's residue by one product of ratios.
_MANY_POLES = 12


class Hidden(NamedTuple):
    """A combination of the states at a pole that no output sees.

    Attributes:
        pole: The pole, or the upper one of a pair.
        state: The (column, height) of the state that this makes unnecessary.
        weights: The weight of each (column, height).
    """

    pole: complex
    state: tuple[int, int]
    weights: dict[tuple[int, int], complex]


def values(roots: list[Root]) -> list[complex]:
    """The values of the roots, without their errors."""
    return [root.value for root in roots]


def _twin(root: Root, others: list[Root]) -> Root | None:
    """The nearest of the others that equals the root to within their errors, or None."""
    same = [
        other
        for other in others
        if abs(other.value - root.value) <= other.error + root.error
        and bool(other.value.imag) == bool(root.value.imag)
    ]
    return min(same, key=lambda other: abs(other.value - root.value), default=None)


def in_lowest_terms(g: Factored) -> Factored:
    """The entry with each zero cancelled against a pole that equals it within their errors."""
    zeros, poles = [], list(g.poles)
    for zero in g.zeros:
        if pole := _twin(zero, poles):
            poles.remove(pole)
        else:
            zeros.append(zero)
    return Factored(zeros, poles, g.gain)


def with_shared_poles(G: Matrix) -> Matrix:
    """G with one value, the most accurate, for each pole that several entries have."""
    entries = [g for row in G for g in row]
    # Distinct poles of one entry must stay distinct, so note which poles occur together.
    beside: dict[Root, set[Root]] = {}
    for g in entries:
        for pole in g.poles:
            beside.setdefault(pole, set()).update(g.poles)
    merged: dict[Root, Root] = {}
    distinct: list[Root] = []
    for pole in sorted(beside, key=lambda p: p.error):
        taken = set(map(merged.get, beside[pole]))
        merged[pole] = twin = _twin(pole, [p for p in distinct if p not in taken]) or pole
        if twin is pole:
            distinct.append(pole)
    shared = {pole: Root(twin.value, pole.error) for pole, twin in merged.items()}
    return [
        [in_lowest_terms(g._replace(poles=[shared[pole] for pole in g.poles])) for g in row]
        for row in G
    ]


def common_poles(entries: list[Factored]) -> list[complex]:
    """The roots of the least common denominator, fastest first."""
    poles: Counter[complex] = Counter()
    for g in entries:
        poles |= Counter(values(g.poles))
    return sorted(poles.elements(), key=lambda p: (-abs(p), p.real))


def _over(series: np.ndarray, a: complex) -> np.ndarray:
    """The power series ``series(t) / (t + a)``, to as many terms. The lowest power is first."""
    return np.convolve(series, (-1 / a) ** np.arange(len(series)) / a)[: len(series)]


def laurent(zeros: np.ndarray, poles: np.ndarray, p: complex, k: int) -> np.ndarray:
    """The first k terms in t of ``t^k prod(p + t - zeros) / prod(p + t - poles)``."""
    series = np.eye(1, k, k - int(np.count_nonzero(poles == p)), dtype=complex)[0]
    if k == 1 and len(poles) > _MANY_POLES:
        # A zero and a pole at a time, so that the product stays within range.
        above, below = p - zeros, p - poles[poles != p]
        size = max(len(above), len(below))
        above, below = (np.append(a, np.ones(size - len(a))) for a in (above, below))
        series, zeros, poles = series * np.prod(above / below), zeros[:0], poles[:0]
    for zero in zeros:
        series = np.convolve(series, [p - zero, 1])[:k]
    for pole in poles[poles != p]:
        series = _over(series, p - pole)
    return series if p.imag else series.real


def _terms(g: Factored, p: complex, k: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """An entry's f_0 to f_(k-1), and their errors to first order."""
    errors_of_p = [pole.error for pole in g.poles if pole.value == p]
    if not errors_of_p:
        return np.zeros(k), np.zeros(k)
    f = g.gain * laurent(with_conjugates(values(g.zeros)), with_conjugates(values(g.poles)), p, k)
    error = noise * abs(f)
    roots = g.zeros + g.poles
    errors = (
        np.array([r.error for r in roots] + [r.error for r in roots if r.value.imag])
        + errors_of_p[0]
    )
    gaps = p - with_conjugates(values(roots))
    # Moving a root by e changes f by about e f / (t + gap). This recurrence gives the terms of
    # those quotients, as `_over` would, for all the roots at once.
    quotient, errors, gaps = 0, errors[gaps != 0], gaps[gaps != 0]
    for i in range(k):
        quotient = (f[i] - quotient) / gaps
        error[i] += errors @ abs(quotient)
    return f, error


def hidden_modes(poles: list[complex], G: Matrix, noise: float) -> list[Hidden]:
    """The modes at these poles that no output sees, if each column has states of its own.

    A pole that only one column has leaves none.
    """
    columns = [Counter(common_poles(list(column))) for column in zip(*G, strict=True)]
    counts = ((p, [column[p] for column in columns]) for p in poles)
    shared = ((p, repeats) for p, repeats in counts if sum(repeats) > max(repeats))
    return [mode for p, repeats in shared for mode in _hidden_at(p, repeats, G, noise)]


def _hidden_at(p: complex, counts: list[int], G: Matrix, noise: float) -> list[Hidden]:
    """The hidden modes at the pole p, which column j has ``counts[j]`` times.

    Each row of H is how one state shows at the outputs, and E bounds the errors of H. Gaussian
    elimination, from the lowest height up, takes as its pivot the entry that is largest beside its
    error. The rows that are left are zero within their errors, and are the hidden modes.
    """
    states = [(j, h) for h in range(max(counts)) for j, k in enumerate(counts) if h < k]
    H = np.zeros((len(states), len(G) * max(counts)), complex)
    E = np.zeros(H.shape)
    for index, (j, h) in enumerate(states):
        for i, row in enumerate(G):
            f, error = _terms(row[j], p, counts[j], noise)
            output = i * max(counts) + np.arange(h + 1)
            H[index, output], E[index, output] = f[h::-1], error[h::-1]

    weights = np.eye(len(states), dtype=complex)
    remaining, needed = list(range(len(states))), set()
    for height in range(max(counts)):
        while level := [index for index in remaining if states[index][1] == height]:
            # A column that needs a state needs all those above it.
            forced = [index for index in level if states[index][0] in needed]
            choice = forced or level
            certainty = np.nan_to_num(abs(H[choice]) / E[choice])
            if not forced and certainty.max() <= 1:
                break
            best, at = np.unravel_index(certainty.argmax(), certainty.shape)
            pivot = choice[best]
            remaining.remove(pivot)
            needed.add(states[pivot][0])
            to_reduce = [index for index in remaining if states[index][1] >= height]
            ratio = (H[to_reduce, at] / H[pivot, at])[:, None]
            ratio_error = (E[to_reduce, at][:, None] + abs(ratio) * E[pivot, at]) / abs(
                H[pivot, at]
            )
            E[to_reduce] += abs(ratio) * E[pivot] + ratio_error * abs(H[pivot])
            H[to_reduce] -= ratio * H[pivot]
            weights[to_reduce] -= ratio * weights[pivot]
    return [Hidden(p, states[i], dict(zip(states, weights[i], strict=True))) for i in remaining]
