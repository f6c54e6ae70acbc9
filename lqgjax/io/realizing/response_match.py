"""A state-space model against the frequency response of a transfer matrix."""

import itertools
from typing import NamedTuple

import numpy as np

from ...systems.host import System
from .roots import least_squares
from .transfer_entries import Ratio

# An entry is followed to this factor beyond its own slowest and fastest root.
_MARGIN = 4.0
# The size against which an error counts includes this share of the value times its condition
# number, so that round-off is not an error. The limit on that number keeps the check from passing
# everything where the data does not determine the response.
_ROUNDING, _WORST_CONDITION = 1e-5, 1e9
# Refinement is a dense least-squares problem, which is slow beyond this many unknowns, or this many
# entries of its Jacobian.
_MOST_UNKNOWNS, _MOST_SLOPES = 1000, 2**21
# An A up to the first size is solved as one block. The second bounds the entries of the matrices
# ``s I - A`` that are held at once.
_LARGEST_WHOLE, _ENTRIES_AT_ONCE = 40, 2**20
# However many roots there are, a grid has about so many points, and twice as many flanks.
_MOST_POINTS = 256


class Target(NamedTuple):
    """A transfer matrix G at points s, and the size against which each value's error counts."""

    s: np.ndarray
    G: np.ndarray
    size: np.ndarray


def response_of(entries: list[list[Ratio]], discrete: bool = False) -> Target:
    """The response around every root. Each entry has its own size, so units do not matter."""
    roots = _in_s_plane(
        np.concatenate([[*g.zeros, *g.poles] for row in entries for g in row]), discrete
    )
    w, band = _frequencies(roots), _band(roots, (1.0, 1.0))
    if discrete:
        # Near a cluster of poles at 1, the coefficients say nothing of the response. Such
        # frequencies are dropped, and two fixed ones are added so that some always remain.
        conditions = [g.at(_point(w, True))[1] for row in entries for g in row if g.gain]
        w = np.append(w[np.max([0 * w, *conditions], 0) <= _WORST_CONDITION], [0.83, 4.7])
    s = _point(w, discrete)
    samples = np.array([[_sampled(g, w, band, discrete) for g in row] for row in entries])
    G, size = samples.transpose(2, 3, 0, 1)
    return Target(s, G, _with_sizes_for_zeros(size.real))


def _point(w: np.ndarray, discrete: bool) -> np.ndarray:
    """The point of each frequency: s = j w, or in discrete time z = (2 + s) / (2 - s)."""
    return (2 + 1j * w) / (2 - 1j * w) if discrete else 1j * w


def _in_s_plane(roots: np.ndarray, discrete: bool) -> np.ndarray:
    """The roots as values of s. In discrete time that is ``s = 2 (z - 1) / (z + 1)``.

    Roots that are at 1 or -1 but for round-off are left out, since they map to 0 and infinity.
    """
    if not discrete:
        return roots
    roots = roots[abs(roots * roots - 1) > 1e-9]
    return 2 * (roots - 1) / (roots + 1)


def _band(roots: np.ndarray, default: tuple[float, float]) -> tuple[float, float]:
    """The lowest and the highest frequency of the nonzero roots, widened by `_MARGIN`."""
    rates = abs(roots[roots != 0])
    return (rates.min() / _MARGIN, rates.max() * _MARGIN) if len(rates) else default


def _frequencies(roots: np.ndarray) -> np.ndarray:
    """A logarithmic grid, and the flank of each resonance. Odd factors keep them off the roots."""
    low, high = _band(roots, (1.0, 1.0))
    # Two points for each root, four for each decade, and eight more.
    count = min(2 * len(np.unique(roots)), _MOST_POINTS) + int(4 * np.log10(high / low)) + 8
    # A resonance has a damping ratio below about 0.2. Its flank is about one decay rate above it.
    sharp = roots[roots.imag > 5 * abs(roots.real)]
    flanks = sharp.imag + np.maximum(0.937 * abs(sharp.real), 1.13e-3 * sharp.imag)
    flanks = np.unique(flanks)
    flanks = flanks[:: len(flanks) // (2 * _MOST_POINTS) + 1]
    return np.unique([*np.geomspace(low / 9.71, high * 9.37, count), *flanks])


def _sampled(
    g: Ratio, w: np.ndarray, band: tuple[float, float], discrete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """An entry's values at the frequencies w, and the sizes against which their errors count.

    Beyond the entry's own roots the size stops falling. One with none uses ``band``.
    """
    if not g.gain:
        return 0j * w, 0j * w
    value, condition = g.at(_point(w, discrete))
    edge = np.clip(w, *_band(_in_s_plane(np.append(g.zeros, g.poles), discrete), band))
    at_edge, _ = g.at(_point(edge, discrete))
    feedthrough = abs(g.gain) * (len(g.zeros) == len(g.poles))
    rounding = _ROUNDING * (np.fmin(condition, _WORST_CONDITION) * abs(value) + feedthrough)
    return value, np.fmax(abs(value), abs(at_edge)) + rounding


def _with_sizes_for_zeros(size: np.ndarray) -> np.ndarray:
    """The sizes, where a zero entry has the product ``row * column`` that best fits the others."""
    _, r, m = size.shape
    known = size.any(axis=0).ravel()
    if known.all() or not known.any():
        return np.where(size == 0, 1, size)
    # Least squares for log size[i, j] = log row[i] + log column[j], at each frequency.
    incidence = np.hstack([np.repeat(np.eye(r), m, axis=0), np.tile(np.eye(m), (r, 1))])
    logs = np.log(size.reshape(-1, r * m)[:, known]) @ np.linalg.pinv(incidence[known]).T
    return np.where(size == 0, np.exp(logs @ incidence.T).reshape(size.shape), size)


def _triangular_order(A: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """An order of the states that makes A block lower triangular, and where each block ends."""
    if len(A) <= _LARGEST_WHOLE:
        return np.arange(len(A)), [len(A)] if len(A) else []
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(A != 0, connection="strong")
    links, (driven, drivers) = np.zeros((count, count), bool), np.nonzero(A)
    links[labels[driven], labels[drivers]] = True
    np.fill_diagonal(links, False)
    # A topological sort. ``waits`` counts the blocks that drive each one and are not yet placed.
    waits, order = links.sum(1), []
    for _ in range(count):
        order.append(ready := waits.argmin())
        waits -= links[:, ready]
        waits[ready] = 2 * count  # This keeps it from being taken again.
    ends = np.cumsum(np.bincount(labels)[order]).tolist()
    return np.argsort(np.argsort(order)[labels], kind="stable"), ends


def _solved(A: np.ndarray, s: np.ndarray, B: np.ndarray) -> np.ndarray:
    """``(s I - A)^-1 B`` at each s, refined twice so that its small entries are accurate too."""
    M = s[:, None, None] * np.eye(len(A)) - A
    try:
        inverse = np.linalg.inv(M)
    except np.linalg.LinAlgError:
        inverse = M * np.nan
    X = inverse @ B
    for _ in range(2):
        X += inverse @ (B - M @ X)
    return X


def _state_response(system: System, s: np.ndarray) -> np.ndarray:
    """``(s I - A)^-1 B``. A large A is nearly triangular, so it is taken a block at a time."""
    order, ends = _triangular_order(system.A)
    A, B = system.A[np.ix_(order, order)], system.B[order]
    X = np.zeros((len(A), len(s), B.shape[1]), complex)
    # With its real and imaginary parts side by side, the product is a real one.
    flat = X.reshape(len(A), len(s) * B.shape[1]).view(float)
    for first, end in itertools.pairwise([0, *ends]):
        # Forward substitution. Only the earlier states from the first that drives this block count.
        block, earlier = slice(first, end), slice(A[first:end, : first + 1].any(0).argmax(), first)
        drive = (A[block, earlier] @ flat[earlier]).view(complex).reshape(X[block].shape) + B[
            block, None
        ]
        if end - first == 1 and len(ends) > 1:
            X[block] = drive / (s - A[first, first])[:, None]
            continue
        step = max(_ENTRIES_AT_ONCE // (end - first) ** 2, 1)
        for part in (slice(start, start + step) for start in range(0, len(s), step)):
            X[block, part] = _solved(
                A[block, block], s[part], drive[:, part].swapaxes(0, 1)
            ).swapaxes(0, 1)
    return X[np.argsort(order)].swapaxes(0, 1)


def _errors(system: System, response: Target) -> np.ndarray:
    """The error of each entry at each point, relative to its size."""
    G = system.C @ _state_response(system, response.s) + system.D
    return (G - response.G) / response.size


def mismatch(system: System, response: Target) -> float:
    """The largest relative error of an entry at a frequency."""
    error = abs(_errors(system, response)).max()
    return float(error) if np.isfinite(error) else np.inf


def scaled(system: System, s: np.ndarray) -> System:
    """The system with each state scaled by a power of two, to be as easy to reach as to see."""
    for _ in range(2):
        reach, sight = (
            (abs(_state_response(side, s)) * np.sqrt(abs(s))[:, None, None]).max(axis=(0, 2))
            for side in (system, system.T)
        )
        exponents = np.round((np.log2(reach) - np.log2(sight)) / 2)
        t = 2.0 ** np.where(np.isfinite(exponents), exponents, 0)
        A, B, C, D = system
        system = System(A / t[:, None] * t, B / t[:, None], C * t, D)
    return system


def refined(system: System, response: Target) -> System:
    """The system after Gauss-Newton steps towards the response, or itself if they do not help.

    The unknowns are the nonzero entries of A, B and C.

    With ``X = (s I - A)^-1 B`` and ``Y = C (s I - A)^-1``, ``dG = [Y I] d[A B; C D] [X; I]``.
    """
    (n, m), r, s = system.B.shape, len(system.C), response.s
    S = np.block([[system.A, system.B], [system.C, 0 * system.D]])
    rows, columns = np.nonzero(S)
    best, least = system, mismatch(system, response)
    if not least < 1 or len(rows) > _MOST_UNKNOWNS or len(rows) * response.G.size > _MOST_SLOPES:
        return system
    error = least
    for _ in range(6):
        X, Y = _state_response(system, s), _state_response(system.T, s)
        right = np.concatenate([X, np.tile(np.eye(m), (len(s), 1, 1))], axis=1)[:, columns]
        left = np.concatenate([Y, np.tile(np.eye(r), (len(s), 1, 1))], axis=1)[:, rows]
        slopes = np.einsum("fki,fkj->fijk", left, right) / response.size[..., None]
        J, e = slopes.reshape(-1, len(rows)), _errors(system, response).ravel()
        if not np.isfinite(J).all():
            break
        step = least_squares(np.vstack([J.real, J.imag]), np.append(e.real, e.imag), 1e-10)
        S = S.copy()
        S[rows, columns] -= step
        system = System(S[:n, :n], S[:n, n:], S[n:, :n], system.D)
        previous, error = error, mismatch(system, response)
        if error < least:
            best, least = system, error
        stalled = 0.5 < error / previous < 2
        if stalled or not 1e-12 < error < 1:
            break
    return best
