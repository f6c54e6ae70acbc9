"""A descriptor model ``E dx/dt = A x + B u``, ``y = C x + D u`` as an ordinary one.

An invertible E is divided out. Otherwise some combinations of the equations have no derivative.
Those are constraints, which give some states in terms of the others and of u. Substituting them
leaves a smaller descriptor model, and that is repeated until its E is invertible. The number of
steps is the model's index, and each after the first may bring in one more derivative of u. In the
end

    dz/dt = A_z z + B_z u,    x = T z + F u + F_1 du/dt + F_2 d^2u/dt^2 + ...

where z stands for the states that were kept. The model is proper if every ``C F_j`` is zero. In
discrete time the algebra is the same, with later samples in place of derivatives.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...systems.host import System
from ..limits import MAX_INDEX
from . import round_off
from .round_off import Copies, plus_product, product, solved

# E is inverted if its condition number is below this, once its rows and columns have one size.
_INVERTIBLE = 1e12
# A state whose derivative appears nowhere is eliminated first, unless its pivot is this much
# smaller than another's. So a model with E = [I 0; 0 0] keeps the states that its author expects.
_PREFERENCE = 1024.0
# The relative error of the response beyond which nothing is returned, as for a transfer function.
_TOLERANCE = 1e-6
# The round-off of a response, relative to its terms, that the steps of an elimination may add.
_ROUND_OFF = 1e-10
# The sweeps of Sinkhorn's iteration in `_balancing`.
_BALANCING_SWEEPS = 20
# An entry may be round-off in place of a zero if it is this far below its row and its column.
_DUST = 1e-14
# Such an entry makes poles that are faster than the others by more than this factor.
_SUSPECT_SPREAD = 1e4
# The most values of s at which the response is checked. Each costs a solve with ``s E - A``.
_MOST_TEST_POINTS = 12


class Elimination(NamedTuple):
    """A descriptor model without its algebraic states.

    Attributes:
        system: The model from u to y, on the states z.
        kept: The indices in x of the states z. Each is that state, less any term in u.
        T: With F, the states as ``x = T z + F u``, apart from any derivatives of u.
        F: The part of x that follows u directly.
        derivatives: The matrices F_1, F_2 and so on of those derivatives, side by side.
        projection: The matrix through which a w that is added to dx/dt reaches dz/dt.
    """

    system: System
    kept: np.ndarray
    T: np.ndarray
    F: np.ndarray
    derivatives: Copies
    projection: np.ndarray

    def sees_derivatives(self, M: np.ndarray) -> bool:
        """Whether ``M x`` depends on a derivative of u."""
        copies = round_off.disturbed(M, np.random.default_rng(0))
        return bool(product(copies, self.derivatives)[0].any())


class _Undetermined(InputError):
    """The pencil ``sE - A`` is singular."""


class _Model(NamedTuple):
    """``E dz/dt = A z + sum(B[j] s^j) u`` with ``x = T z + sum(F[j] s^j) u``, where s is d/dt."""

    E: Copies
    A: Copies
    B: list[Copies]
    T: Copies
    F: list[Copies]
    kept: np.ndarray


def explicit(G: System, E: np.ndarray, name: str = "E") -> System:
    """The model from u to y without its descriptor matrix, which messages call ``name``."""
    return divided(G, E) or eliminated(G, E, name).system


def divided(G: System, E: np.ndarray) -> System | None:
    """The model with ``E^-1 A`` and ``E^-1 B``, or None if E is singular in any units."""
    rows = abs(E).max(1, keepdims=True)
    scaled = E / np.where(rows > 0, rows, 1)
    columns = abs(scaled).max(0)
    values = np.linalg.svd(scaled / np.where(columns > 0, columns, 1), compute_uv=False)
    if values[-1] <= values[0] / _INVERTIBLE:
        return None
    return G._replace(A=np.linalg.solve(scaled, G.A / rows), B=np.linalg.solve(scaled, G.B / rows))


def eliminated(G: System, E: np.ndarray, name: str = "E") -> Elimination:
    """The model without its algebraic states, checked against ``C (sE - A)^-1 B + D``.

    Raises:
        InputError: If the equations do not determine the states, or the model is not proper.
    """
    # A program that made the matrices may have left 1e-17 where it meant zero. Taken at its word,
    # that makes a constraint into poles of absurd speed, or the model improper.
    cleaned = _without_dust(G)
    try:
        as_given = _checked_elimination(G, G, E, name)
    except _Undetermined as error:  # It has no response against which to check another reading.
        raise InputError(str(error)) from None
    except InputError:
        if cleaned is not None:
            with contextlib.suppress(InputError):
                return _checked_elimination(cleaned, G, E, name)
        raise
    if cleaned is not None and len(as_given.kept):
        rates = abs(np.linalg.eigvals(as_given.system.A))
        if rates.max() > _SUSPECT_SPREAD * rates.min():
            with contextlib.suppress(InputError):
                without_dust = _checked_elimination(cleaned, G, E, name)
                return without_dust if len(without_dust.kept) < len(as_given.kept) else as_given
    return as_given


def _without_dust(G: System) -> System | None:
    """The model with zeros for the entries that may be round-off, or None if it has none."""
    A, B, C = abs(G.A), abs(G.B), abs(G.C)
    cleaned = G._replace(
        A=G.A * (_DUST * np.minimum(A.max(0), A.max(1, keepdims=True)) < A),
        B=G.B * (_DUST * B.max(0) < B),
        C=G.C * (_DUST * C.max(1, keepdims=True) < C),
    )
    return None if all(map(np.array_equal, cleaned, G)) else cleaned


def _checked_elimination(G: System, original: System, E: np.ndarray, name: str) -> Elimination:
    """The elimination of G's algebraic states, if the result has the response of ``original``."""
    elimination = None
    try:
        with np.errstate(all="ignore"):
            elimination = _elimination(G, original, E, name)
    except InputError:
        raise
    except (np.linalg.LinAlgError, ValueError):
        pass  # The numbers are beyond the range of float64.
    if elimination is None:
        raise InputError(
            f"The descriptor matrix {name} is singular, and the algebraic states could not be "
            "eliminated accurately: the model is too near to one with another number of them. "
            "Eliminate them by hand, or write the equations with exact zeros where zeros are meant."
        )
    return elimination


def _elimination(G: System, original: System, E: np.ndarray, name: str) -> Elimination | None:
    """The steps of the module's docstring, or None if the result lacks the original's response."""
    n, m = G.B.shape
    rows, units = _balancing(E, G.A)
    rng = np.random.default_rng(0)

    def balanced(G: System) -> list[Copies]:
        matrices = rows * G.A * units, rows * G.B, G.C * units, G.D
        return [round_off.disturbed(M, rng) for M in matrices]

    E, (A, B, C, D) = round_off.disturbed(rows * E * units, rng), balanced(G)
    # A w that is added to dx/dt is the input E w of the equations.
    inputs = np.concatenate([B, E], axis=2)
    model = _Model(E, A, [inputs], np.stack([np.eye(n)] * 3), [0 * inputs], np.arange(n))
    for _ in range(MAX_INDEX + 1):
        dynamic = round_off.independent_columns(model.E.mT)
        if len(dynamic) == len(model.kept):
            break
        model = _without_constraints(model, dynamic, name)
    else:
        raise InputError(f"The descriptor model's index is past the limit of {MAX_INDEX}.")

    A_z, B_z, of_inputs = _without_input_derivatives(model)
    F = of_inputs[0][..., :m]
    derivatives = np.concatenate([F[..., :0], *(M[..., :m] for M in of_inputs[1:])], axis=2)
    if (seen := product(C, derivatives)[0].any(1)).any():
        raise InputError(
            f"With the singular descriptor matrix {name}, the model is not proper: output "
            f"{seen.argmax()}, counted from 0, depends on a derivative of the input, or in "
            "discrete time on its future. Add the dynamics that limit its bandwidth."
        )
    system = System(A_z[0], B_z[0, :, :m], product(C, model.T)[0], plus_product(D, C, F)[0])
    if not _has_response(system, _test_points(A_z, E[0], A[0]), E, *balanced(original)):
        return None

    # Undo the balancing, so that the states are in the model's own units.
    kept_units = units[model.kept]
    system = System(
        kept_units[:, None] * system.A / kept_units,
        kept_units[:, None] * system.B,
        system.C / kept_units,
        system.D,
    )
    T, F, derivatives = (units[:, None] * M for M in (model.T[0] / kept_units, F[0], derivatives))
    return Elimination(
        system, model.kept, T, F, derivatives, kept_units[:, None] * B_z[0, :, m:] / units
    )


def _without_constraints(model: _Model, dynamic: np.ndarray, name: str) -> _Model:
    """The smaller model that is left once the constraints are substituted.

    The rows ``dynamic`` of E are independent, and the others depend on them.
    """
    E, A, B, T, F, kept = model
    everything = np.arange(len(kept))
    others = np.setdiff1d(everything, dynamic)

    # With E[others] = X E[dynamic], subtracting X times those equations leaves no derivative.
    X = np.zeros((3, len(others), 0))
    if len(dynamic):
        square = E[:, :, round_off.independent_columns(E[:, dynamic])]
        X = solved(square[:, dynamic].mT, square[:, others].mT).mT
    constraints, *driven = (plus_product(M[:, others], -X, M[:, dynamic]) for M in (A, *B))
    if len(round_off.independent_columns(constraints.mT)) < len(others):
        raise _Undetermined(
            f"The descriptor matrix {name} is singular, and so is s {name} - A for every s: the "
            "equations do not determine the states. Look for an equation that is missing or "
            "repeated, or a state that appears in none."
        )

    # The constraints give z[gone] = Y z[stay] + sum(Z[j] s^j) u.
    gone = round_off.pivot_columns(constraints[0], np.where(E[0].any(0), 1, _PREFERENCE))
    stay = np.setdiff1d(everything, gone)
    Y, *Z = (-solved(constraints[:, :, gone], M) for M in (constraints[:, :, stay], *driven))

    E, A = E[:, dynamic], A[:, dynamic]
    B = [plus_product(M[:, dynamic], A[:, :, gone], Z_j) for M, Z_j in zip(B, Z, strict=True)]
    F = [plus_product(M, T[:, :, gone], Z_j) for M, Z_j in zip(F, Z, strict=True)]
    if E[0][:, gone].any():
        # The derivative of z[gone] has one more derivative of u, which moves to the right side.
        higher = zip([*B[1:], 0 * B[0]], Z, strict=True)
        B = [B[0], *(plus_product(M, -E[:, :, gone], Z_j) for M, Z_j in higher)]
        F = [*F, 0 * F[0]]
    E, A, T = (plus_product(M[:, :, stay], M[:, :, gone], Y) for M in (E, A, T))
    return _Model(E, A, B, T, F, kept[stay])


def _without_input_derivatives(model: _Model) -> tuple[Copies, Copies, list[Copies]]:
    """A_z, B_z and the new F[j] of a model whose E is invertible.

    If ``dz/dt = A z + B du/dt``, then ``z - B u`` has the derivative ``A (z - B u) + A B u``. So
    each derivative of u moves from the state equation to x, beginning with the highest.
    """
    A, *B = (solved(model.E, M) for M in (model.A, *model.B))
    F, moved = list(model.F), B[-1]
    for j in reversed(range(len(B) - 1)):
        F[j] = plus_product(F[j], model.T, moved)
        moved = plus_product(B[j], A, moved)
    return A, moved, F


def _balancing(E: np.ndarray, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two for the equations and for the states, which undo any choice of their units.

    First the logarithms of the entries are brought near zero by least squares, with one more
    unknown for the unit of time. That result does not depend on the units, but a stray tiny entry
    pulls at it. So Sinkhorn's iteration then gives the rows and the columns one norm.
    """
    n = len(A)
    log_E, log_A = (np.log2(abs(np.where(M == 0, 1, M))) for M in (E, A))
    in_E, counts, logs = 1.0 * (E != 0), 1.0 * (E != 0) + (A != 0), log_E + log_A
    time = np.concatenate([in_E.sum(1), in_E.sum(0)])[:, None]
    pairs = np.block([[np.diag(counts.sum(1)), counts], [counts.T, np.diag(counts.sum(0))]])
    normal = np.block([[pairs, time], [time.T, in_E.sum()]])
    # A factor may move from the rows to the columns freely. The small ridge picks one solution.
    normal += 1e-8 * np.eye(2 * n + 1)
    powers = -np.linalg.solve(normal, np.r_[logs.sum(1), logs.sum(0), log_E.sum()])
    rows, columns = 2 ** powers[:n, None], 2 ** powers[n:-1]

    squares = (rows * A * columns) ** 2 + (rows * E * columns * 2 ** powers[-1]) ** 2
    for _ in range(_BALANCING_SWEEPS):
        by_row = squares.sum(1, keepdims=True) + ~squares.any(1, keepdims=True)
        squares, rows = squares / by_row, rows / np.sqrt(by_row)
        by_column = squares.sum(0) + ~squares.any(0)
        squares, columns = squares / by_column, columns / np.sqrt(by_column)
    return 2 ** np.log2(rows).round(), 2 ** np.log2(columns).round()


def _test_points(A_z: Copies, E: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Values of s, two decades apart, that span the poles and the rate of the balanced pencil."""
    rates = np.sort(abs(np.linalg.eigvals(A_z)))
    # An integrator's pole comes out as round-off, and nothing can be compared at that rate.
    rates = rates[0, rates[0] > 1e3 * round_off.uncertainty(rates)]
    decades = np.log10([*rates, abs(A).max() / abs(E).max() if A.any() and E.any() else 1])
    count = min(2 + int(np.ptp(decades) / 2), _MOST_TEST_POINTS)
    # The points lie off both axes, where poles are most common.
    return np.logspace(decades.min(), decades.max(), count) * (0.37 + 0.83j)


def _has_response(
    system: System, points: np.ndarray, E: Copies, A: Copies, B: Copies, C: Copies, D: Copies
) -> bool:
    """Whether the system agrees with the descriptor model, as far as the data determine that."""
    expected, actual, uncertain, terms = [], [], [], []
    for s, Z in zip(points, system.states_at(points), strict=True):
        X = round_off.refined_solution(s * E - A, B)
        expected.append((copies := C @ X + D)[0])
        uncertain.append(round_off.uncertainty(copies) + _DUST * abs(C[0]) @ abs(X[0]))
        actual.append(system.C @ Z + system.D)
        terms.append(np.outer(abs(system.C).sum(1), abs(Z).max(0, initial=0)) + abs(system.D))
    sizes, errors = np.abs(expected), abs(np.array(actual) - expected)
    # Where an entry has rolled off, the system's own round-off exceeds the tolerance. That is
    # allowed if it is far below the entry at lower rates, or if the entry is zero at every point.
    peaks = np.maximum.accumulate(np.where(sizes > uncertain, sizes, 0))
    own_round_off = np.minimum(
        _ROUND_OFF * np.array(terms), np.where(peaks[-1], _TOLERANCE * peaks, np.inf)
    )
    return bool((errors <= _TOLERANCE * sizes + uncertain + own_round_off).all())
