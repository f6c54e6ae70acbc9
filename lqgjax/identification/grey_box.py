"""The likeliest parameters of the user's own model, and their standard errors.

JAX differentiates the user's function, which gives a plant. Its steady Kalman filter has the error
covariance H, and is the predictor

    S = C H C' + V          L = (A H C' + WV) S^-1          F = A - L C

Since L is optimal, its own change drops out of the change of H:

    dH = F dH F' + (dA - L dC) H F' + F H (dA - L dC)' + [I -L] [dW dWV; dWV' dV] [I -L]'

So only the user's function is compiled under a transform, and the solvers' programs come from the
cache. The covariance of the parameters is the inverse of Fisher's information.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError, SolverError
from ..linalg.linear_equations import solve_discrete_lyapunov
from ..systems.gains import optimal_gains
from ..systems.plant import Plant
from .likelihood import Quadratic, descend, principal_axes, quadratic_model, white_covariance
from .predictor import Errors, Predictor, errors_on, spectral_radius
from .records import Record, Units, readings
from .user_model import Parameterized

# A descent ends at this gain in merit, which is a step of a thirtieth of a standard error.
_TOLERANCE = 1e-3
_MOST_STEPS = 200
# A value has faded if its information has shrunk to this share of that at the start.
_FADED = 1e-6
# A mix of parameters is not determined if its information is below this share of their own.
_SINGULAR = 1e-10
# Chance alone hardly ever asks for a step of this many standard errors.
_BY_CHANCE = 4


def _filter_of(plant: Plant, d: dict[str, np.ndarray], units: Units) -> tuple[Predictor, Predictor]:
    """The predictor that heads this file and its derivatives, for signals in these units."""
    gains = optimal_gains(plant, only="observer")
    A, B, C, D, V = (np.asarray(M) for M in (plant.A, plant.B, plant.C, plant.D, plant.V))
    H, L = np.asarray(gains.error_covariance), np.asarray(gains.observer_gain)
    S, F = C @ H @ C.T + (V + V.T) / 2, A - L @ C

    def both_ways(M: np.ndarray) -> np.ndarray:
        return M + M.mT

    half = (d["A"] - L @ d["C"]) @ H @ F.T - d["WV"] @ L.T + (d["W"] + L @ d["V"] @ L.T) / 2
    dH = np.asarray(solve_discrete_lyapunov(F, both_ways(half)))
    dS = both_ways(d["C"] @ H @ C.T + d["V"] / 2) + C @ dH @ C.T
    dL = np.linalg.solve(
        S, (d["A"] @ H @ C.T + A @ dH @ C.T + A @ H @ d["C"].mT + d["WV"] - L @ dS).mT
    ).mT
    dF, dB = d["A"] - dL @ C - L @ d["C"], d["B"] - dL @ D - L @ d["D"]

    def scaled(F: Any, B: Any, L: Any, C: Any, D: Any, S: Any) -> Predictor:
        u, y = units.u_scale, units.y_scale[:, None]
        return Predictor(F, B * u, L * y.T, C / y, D * u / y, 0 * S[..., 0], S / y / y.T)

    return scaled(F, B - L @ D, L, C, D, S), scaled(dF, dB, dL, d["C"], d["D"], dS)


class Estimate(NamedTuple):
    """Some values of the parameters, and what follows from them on some records.

    Attributes:
        values: The user's parameters, and then the predictor's c if offsets are fitted.
        merit: Minus twice the log-likelihood. If it is infinite, the rest is None.
        predictor: The plant's filter.
        directions: Its derivative in each value.
        errors: What it does on each record.
    """

    values: np.ndarray
    merit: float
    predictor: Predictor = None  # type: ignore[assignment]
    directions: Predictor = None  # type: ignore[assignment]
    errors: list[Errors] = None  # type: ignore[assignment]


class GreyBox:
    """The user's model on some records."""

    def __init__(
        self, model: Parameterized, records: Sequence[Record], units: Units, offsets: bool
    ) -> None:
        self._model, self._records, self._units = model, records, units
        self._offsets = len(units.y_scale) * offsets
        self._readings = readings(records)

    def start(self) -> np.ndarray:
        """The user's start, with no offsets."""
        return np.pad(self._model.start, (0, self._offsets))

    def _noise_share(self, errors: list[Errors]) -> float:
        """The share of the readings that the fitted first states leave for the noise."""
        return max(1 - sum(one.absorbed.shape[1] for one in errors) / self._readings.sum(), 0.1)

    def _assessed(self, values: np.ndarray) -> Estimate:
        count = len(self._model.start)
        p, d = _filter_of(*self._model.with_derivatives(values[:count]), self._units)
        if not spectral_radius(p.F) < 1:
            return Estimate(values, np.inf)
        if self._offsets:
            p = p._replace(c=values[count:])
            d = Predictor(
                *(np.concatenate([M, np.zeros_like(M, shape=(len(p.c), *M.shape[1:]))]) for M in d)
            )
            d.c[count:] = np.eye(len(p.c))
        errors = [errors_on(p, record) for record in self._records]
        # The readings that the first states use up say nothing of S, and would shrink it.
        share = self._noise_share(errors)
        merit = sum(share * one.log_det + (one.white**2).sum() for one in errors)
        return Estimate(values, merit if np.isfinite(merit) else np.inf, p, d, errors)

    def _tried(self, values: np.ndarray) -> Estimate:
        """`_assessed`, with an infinite merit where the values give no plant that has a filter."""
        try:
            return self._assessed(values)
        except (InputError, SolverError, np.linalg.LinAlgError):
            return Estimate(values, np.inf)

    def quadratic(self, at: Estimate) -> Quadratic:
        """Fisher's information and half the merit's gradient, in which S changes too."""
        p, d, share = at.predictor, at.directions, self._noise_share(at.errors)
        # The part of S is that of least squares which bring the white errors' covariance to I.
        misfit = white_covariance(self._records, at.errors) / share - np.eye(len(p.S))
        weight = np.sqrt(share * np.sqrt(np.outer(self._readings, self._readings)) / 2)
        changes = np.moveaxis(-weight * (p.whitening @ d.S @ p.whitening.T), 0, -1)
        return quadratic_model(p, d, self._records, at.errors).plus(changes, weight * misfit)

    @functools.cached_property
    def _first_information(self) -> np.ndarray:
        """Each value's own information at the user's start. Raises if that is no valid model."""
        try:
            start = self._assessed(self.start())
        except SolverError as error:
            raise SolverError(
                f"The model has no filter at its start. {error}", error.status
            ) from None
        if not np.isfinite(start.merit):
            raise InputError("The log has no finite likelihood under the model at its start.")
        return np.diagonal(self.quadratic(start).information)

    def faded(self, at: Estimate, quadratic: Quadratic) -> np.ndarray:
        """Which values have run to where they have no effect, as a variance's logarithm can.

        The second test says that undoing the value's whole move would change the merit by less than
        1. Without it, all values would count as faded once S had grown enough.
        """
        now = np.diagonal(quadratic.information)
        has_shrunk = now < _FADED * self._first_information
        return has_shrunk & (now * (at.values - self.start()) ** 2 < 1)

    def _descended(self, values: np.ndarray, report: Callable[[str], None]) -> Estimate:
        """The end of one descent. A faded value is held, or its steps would spoil the others'."""

        def linearized(at: Estimate) -> tuple[Quadratic, Callable[[np.ndarray], Estimate]]:
            report("Fitting the model's parameters.")
            whole = self.quadratic(at)
            free = ~self.faded(at, whole)
            held = Quadratic(whole.information * np.outer(free, free), whole.gradient * free)
            return held, lambda step: self._tried(at.values + step * free)

        start = self._tried(values)
        if not np.isfinite(start.merit):
            return start
        return descend(start, linearized, _TOLERANCE, _MOST_STEPS)

    def fitted(self, values: np.ndarray, report: Callable[[str], None]) -> Estimate:
        """The best values near these. Raises if the user's start gives no valid model."""
        if not np.isfinite(self._first_information).all():
            raise InputError("The model has no finite derivative at its start.")
        best = self._descended(values, report)
        # A value may have faded only because the rest was far off, so it gets a second try.
        if (faded := self.faded(best, self.quadratic(best))).any():
            again = self._descended(np.where(faded, self.start(), best.values), report)
            best = min(best, again, key=lambda one: one.merit)
        return best


def _inverse_root(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G with G G' the information's pseudo-inverse, and which values it leaves undetermined."""
    scale, curvatures, axes = principal_axes(information)
    known = curvatures > _SINGULAR
    # A value that takes any real part in an undetermined mix is itself undetermined.
    unknown = (axes[:, ~known] ** 2).sum(axis=1) > np.sqrt(_SINGULAR)
    return axes[:, known] / np.sqrt(curvatures[known]) / scale[:, None], unknown


def covariance_of(quadratic: Quadratic) -> np.ndarray:
    """The covariance of the values. That of one which the log does not determine is infinite."""
    root, unknown = _inverse_root(quadratic.information)
    covariance = root @ root.T
    covariance[unknown], covariance[:, unknown] = np.inf, np.inf
    return covariance


def shortfall(quadratic: Quadratic, values: np.ndarray) -> float:
    """How many standard errors a further step would move the values, or 0 if they have settled.

    A variance whose truth is zero never settles: by chance the step may ask for a negative one, by
    up to a few standard errors. Its logarithm is then a value that could double with no effect.
    """
    information, gradient = quadratic

    def distance(among: np.ndarray) -> float:
        root = _inverse_root(information * np.outer(among, among))[0]
        return float(np.linalg.norm(gradient * among @ root))

    matter = np.diagonal(information) * np.maximum(values**2, 1) > 1
    whole = distance(np.ones_like(matter))
    return whole if distance(matter) > 1 or whole > _BY_CHANCE else 0.0
