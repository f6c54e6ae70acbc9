"""A minimal, scaled state-space model of a transfer matrix, checked against its entries.

The entries are factored, and their roots give the McMillan degree of each pole. No one form is
accurate for every system, so several are tried against the frequency response.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...systems.host import System, series
from ..limits import MAX_CHANNELS, MAX_MATRIX_POLES, MAX_ORDER, MAX_POLES
from . import forms
from .mcmillan import Matrix, common_poles, hidden_modes, in_lowest_terms, values, with_shared_poles
from .response_match import Target, mismatch, refined, response_of, scaled
from .transfer_entries import Coefficients, Ratio

# Relative errors of the response.
_EXACT = 1e-12  # No other form is tried.
_CLOSE = 1e-10  # The form is not refined.
_GOOD = 1e-8  # No other reading of the data is tried.
_TOLERANCE = 1e-6  # Nothing worse is returned.
# Relative errors of the data: of a product of factors, and of a conversion from state space.
_ROUNDED, _CONVERTED = 2e-15, 1e-12

# Of a delay that all the entries of an input share, this many samples stay in the entries.
_SHORT_LAG = 32
# The highest degree at which a companion form is built from roots.
_LARGEST_COMPANION = 60

# Says which poles count towards a degree.
PoleFilter = Callable[[complex], bool]


def _any_pole(p: complex) -> bool:
    return True


def _not_stable(p: complex) -> bool:
    """Whether a pole in s is unstable or on the imaginary axis, to within round-off."""
    return p.real >= -1e-8 * abs(p)


def _not_inside(p: complex) -> bool:
    """Whether a pole in z is outside the unit circle or on it, to within round-off."""
    return abs(p) >= 1 - 1e-8


class _Factoring:
    """A transfer matrix in lowest terms and its surplus states, if its data has this noise.

    Attributes:
        G: The factored entries, with one value for each pole that they share.
        in_columns: The modes that no output sees, if each column has states of its own.
        in_rows: The modes that no input reaches, if each row has states of its own.
    """

    def __init__(self, entries: list[list[Ratio]], noise: float) -> None:
        G = with_shared_poles([[in_lowest_terms(g.factored(noise)) for g in r] for r in entries])
        poles = list(dict.fromkeys(common_poles([g for row in G for g in row])))
        self.G = G
        self.in_columns, self.in_rows = (
            hidden_modes(poles, side, noise) for side in (G, _transposed(G))
        )

    def degree(self, counts: PoleFilter = _any_pole) -> int:
        """The McMillan degree of the poles that ``counts`` accepts."""
        poles = [p for column in _transposed(self.G) for p in common_poles(column) if counts(p)]
        hidden = [mode.pole for mode in self.in_columns if counts(mode.pole)]
        return forms.degree(poles) - forms.degree(hidden)

    def realizations(self, counts: PoleFilter) -> Iterator[System]:
        """The forms in which the poles that ``counts`` accepts have only their McMillan degree."""
        G, degree = self.G, self.degree(counts)
        poles = [p.value for row in G for g in row for p in g.poles if counts(p.value)]
        nothing_shared, is_small = (
            forms.degree(poles) == degree,
            self.degree() <= _LARGEST_COMPANION,
        )
        if nothing_shared:
            yield forms.by_entries(G, forms.cascade)
        for side, surplus in ((G, self.in_columns), (_transposed(G), self.in_rows)):
            hidden = [mode for mode in surplus if counts(mode.pole)]
            poles = [p for column in _transposed(side) for p in common_poles(column) if counts(p)]
            if forms.degree(poles) - forms.degree([mode.pole for mode in hidden]) == degree:
                systems = [forms.without_hidden(side, hidden)]
                systems += (
                    [forms.by_columns(side, forms.companion)] if is_small and not hidden else []
                )
                yield from (system if side is G else system.T for system in systems)
        if nothing_shared and is_small:
            yield forms.by_entries(G, lambda g: forms.column([g], forms.companion))


class _Found(NamedTuple):
    """A checked realization, and the McMillan degree that it should have had."""

    system: System
    degree: int


def realize(entries: list[list[Ratio]], discrete: bool = False) -> System:
    """A realization of the transfer matrix with these rows.

    Args:
        entries: Made from plain arrays by `from_coefficients` or `from_roots`.
        discrete: Whether they are functions of z.

    Raises:
        InputError: If no form has the response, with each unstable pole at its McMillan degree.
    """
    # The first samples of a delay may cancel against zeros. The others need no search.
    lags = [max(_common_lag(column) - _SHORT_LAG, 0) for column in zip(*entries, strict=True)]
    if discrete and any(lags):
        G = realize([[g.advanced(n) for g, n in zip(r, lags, strict=True)] for r in entries], True)
        require_order(len(G.A) + sum(lags))
        return series(G, forms.in_parallel(list(map(forms.delay_line, lags))))
    _require_size([g.degree for row in entries for g in row])
    with np.errstate(all="ignore"):
        found = _search(entries, discrete)
        cleaned = None if _is_scalar(entries) else _search_without_dust(entries, discrete)
    if cleaned and (not found or len(cleaned.system.A) < len(found.system.A)):
        found = cleaned
        warnings.warn(
            "The transfer matrix has coefficients that look like the round-off of a conversion "
            "from state space, and they were taken as zero. If you have that model, pass it.",
            stacklevel=3,
        )
    if not found:
        raise InputError(
            "No minimal state-space model was found that has the transfer function's response: "
            "its roots are too far apart, or its coefficients do not determine them. Pass zeros, "
            "poles and gain as a scipy.signal.ZerosPolesGain, or a state-space model."
        )
    if len(found.system.A) > found.degree:
        warnings.warn(
            f"The transfer matrix seems to need {found.degree} states, but was realized accurately "
            f"only with {len(found.system.A)}. The extra states are stable.",
            stacklevel=3,
        )
    return found.system


def require_order(states: float) -> None:
    """Refuse a model that its delays would make too large."""
    if states > MAX_ORDER:
        raise InputError(
            f"With its delays the model needs {states:.0f} states, past the limit of {MAX_ORDER}. "
            "Sample it more slowly, or give the continuous model and approximate its delays."
        )


def _require_size(degrees: list[int]) -> None:
    """Refuse entries of these degrees if past a limit. The work grows with each one's square."""
    squares = sum(degree**2 for degree in degrees)
    if len(degrees) > MAX_CHANNELS or sum(degrees) > MAX_MATRIX_POLES or squares > MAX_POLES**2:
        raise InputError(
            f"The transfer matrix has {len(degrees)} entries of degree up to {max(degrees)}. The "
            f"limits are {MAX_CHANNELS} entries and {MAX_MATRIX_POLES} poles in all, and "
            f"{MAX_POLES}^2 for the sum of the squared degrees. Give it in state space."
        )


def _common_lag(column: tuple[Ratio, ...]) -> int:
    """The samples of delay that all the nonzero entries of one input share."""
    return min((g.lag for g in column if g.gain), default=0)


def has_response(system: System, entries: list[list[Ratio]], discrete: bool) -> bool:
    """Whether a realization from elsewhere has the entries' response, as `realize` requires."""
    with np.errstate(all="ignore"):
        response = response_of(entries, discrete)
        return mismatch(scaled(system, response.s), response) <= _TOLERANCE


def _transposed(G: Matrix) -> Matrix:
    return [list(column) for column in zip(*G, strict=True)]


def _is_scalar(entries: list[list[Ratio]]) -> bool:
    return len(entries) == len(entries[0]) == 1


def _factorings(entries: list[list[Ratio]], not_stable: PoleFilter) -> list[_Factoring]:
    """The factorings that have the fewest unstable poles, lowest McMillan degree first.

    More noise is assumed only so that entries can share states, and not if they share them all.
    """
    strict = _Factoring(entries, _ROUNDED)
    if strict.degree() in (forms.degree(values(g.poles)) for row in strict.G for g in row):
        return [strict]
    factorings = sorted([strict, _Factoring(entries, _CONVERTED)], key=_Factoring.degree)
    unstable = min(factoring.degree(not_stable) for factoring in factorings)
    return [factoring for factoring in factorings if factoring.degree(not_stable) == unstable]


def _search(entries: list[list[Ratio]], discrete: bool) -> _Found | None:
    """A minimal realization, or else one whose surplus is stable. None if neither is accurate."""
    not_stable = _not_inside if discrete else _not_stable
    try:
        response = response_of(entries, discrete)
        factorings = _factorings(entries, not_stable)
        for counts in (_any_pole, not_stable):
            passable = []
            for factoring in factorings:
                error, system = _nearest(factoring.realizations(counts), response)
                if system and error <= _GOOD:
                    return _Found(system, factorings[0].degree())
                if system and error <= _TOLERANCE:
                    passable.append(_Found(system, factorings[0].degree()))
            if passable:
                return passable[0]
        if _is_scalar(entries) and (degree := factorings[0].degree()) > _LARGEST_COMPANION:
            # At such a degree the roots are ill-determined, and the coefficients are still exact.
            g = entries[0][0]
            if isinstance(g, Coefficients) and g.degree == degree:
                system = forms.of_coefficients(g.num, g.den)
                return _Found(system, degree) if mismatch(system, response) <= _TOLERANCE else None
    except (np.linalg.LinAlgError, OverflowError):
        pass  # The numbers are beyond the range of float64.
    return None


def _search_without_dust(entries: list[list[Ratio]], discrete: bool) -> _Found | None:
    """`_search` with zeros for the coefficients that may be round-off, or None if none may be.

    A conversion from state space can leave an integrator at 1e-16 in one row and at -2e-16 in the
    next, where it would count as two poles.
    """
    cleaned = [[g.without_dust() for g in row] for row in entries]
    return None if cleaned == entries else _search(cleaned, discrete)


def _nearest(systems: Iterable[System], response: Target) -> tuple[float, System | None]:
    """The least error, and the system that has it after scaling and any refinement."""
    tried = []
    for system in systems:
        system = scaled(system, response.s)
        tried.append((mismatch(system, response), system))
        if tried[-1][0] <= _EXACT:
            break
    for _, system in sorted(tried, key=lambda pair: pair[0]):
        if all(error > _CLOSE for error, _ in tried):
            system = refined(system, response)
            tried.append((mismatch(system, response), system))
    return min(tried, key=lambda pair: pair[0], default=(np.inf, None))
