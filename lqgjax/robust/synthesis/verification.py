"""What a controller truly achieves against a specification, allowing for rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic.small import Matrix
from ...systems.controller import Controller
from ...systems.judgement import measured
from ...systems.plant import Plant
from ...systems.ports import ports, term_sizes
from ...systems.statespace import StateSpace, even_scales, rescaled
from ...systems.time_domain import time_domain
from ..analysis.maps import disturbance_system, disturbances_in_s_plane
from ..analysis.norm import Peak, search_peak
from ..analysis.rounding import gain_error, tolerance, variance_errors
from .specification import Specification, weighted_maps


class Verified(NamedTuple):
    """A controller with what it truly achieves.

    Attributes:
        controller: The controller, with idle states past its order.
        order: The number of its states that are in use.
        cost: Its cost, +inf if it does not stabilize.
        covariance: The covariance of [x; u].
        peaks: The peak of each bounded map over its bound.
        ratio: The largest ratio of a gain or a variance to its limit.
        ceiling: The most that the ratio can be, given the tolerance and the rounding errors.
    """

    controller: Controller
    order: Array
    cost: Array
    covariance: Matrix
    peaks: Peak
    ratio: Array
    ceiling: Array

    @property
    def holds(self) -> Array:
        """Whether every limit is certainly kept."""
        return self.ceiling <= 1


def unverified(plant: Plant, specification: Specification, k: Controller) -> Verified:
    """A place holder that any verified controller beats."""
    dtype, size = plant.A.dtype, plant.states + plant.inputs
    infinite = jnp.array(jnp.inf, dtype)
    peaks = jnp.full(len(specification.bounds), infinite)
    covariance = jnp.full((size, size), infinite)
    return Verified(
        k, jnp.int32(k.order), infinite, covariance, Peak(peaks, peaks), infinite, infinite
    )


def _peaks(
    plant: Plant, specification: Specification, k: Controller, hints: Array, enough: Array | float
) -> tuple[Peak, Array]:
    """The peak of each bounded map over its bound, and the most that it can be.

    The second adds the search's tolerance and the rounding error. A search starts at its hint, and
    ends early at any gain above ``enough``.
    """
    maps = weighted_maps(
        specification,
        plant.inputs,
        disturbances_in_s_plane(plant, disturbance_system(plant, k, specification.tracked)),
    )
    domain = time_domain(plant)
    # Rounding errors are relative to the terms that make up the loop's A, which may have cancelled.
    sizes = domain.errors_in_s_plane(ports(plant, k).A, term_sizes(plant, k)[0])
    sizes = jnp.pad(sizes, (0, maps.A.shape[-1] - len(sizes)))

    def search(G: StateSpace, hint: Array) -> tuple[Peak, Array]:
        d = even_scales(G)
        G = rescaled(G, d)
        peak = search_peak(G, hint, enough)
        error = gain_error(G, peak.frequency, jnp.maximum(abs(G.A), sizes / d * d.T))[0]
        # The gain at infinity is exact, so a sensitivity can keep a bound of 1.
        missed = jnp.where(
            domain.unwarped(peak.frequency) < jnp.inf, tolerance(error) * peak.gain, 0
        )
        return peak, peak.gain + missed + error

    return jax.lax.map(lambda pair: search(*pair), (maps, hints))


def verify(
    plant: Plant,
    specification: Specification,
    k: Controller,
    hints: Array,
    most_cost: Array | float = jnp.inf,
    most_ratio: Array | float = jnp.inf,
    integral_weight: Matrix | None = None,
) -> Verified:
    """The exact figures of a controller against a specification.

    The work stops early once the cost is above ``most_cost`` or a ratio is above ``most_ratio``,
    and the figures then only show that the controller fails. ``hints`` has a frequency for each
    bounded map, at which the search for its peak starts.
    """
    blank = unverified(plant, specification, k)
    cost, covariance = measured(plant, k, integral_weight)
    variances = specification.variances(covariance) / specification.budgets
    hopeful = (cost <= most_cost) & (cost < jnp.inf) & (variances <= most_ratio).all()

    def examine() -> Verified:
        peaks, ceilings = (
            _peaks(plant, specification, k, hints, most_ratio)
            if len(hints)
            else (blank.peaks, hints)
        )
        if specification.budgeted:
            errors = variance_errors(plant, k, jnp.array(specification.budgeted))
            highest = variances * (1 + tolerance(cost)) + errors / specification.budgets
            ceilings = jnp.concatenate([highest, ceilings])
        ratio, ceiling = jnp.append(variances, peaks.gain).max(initial=0), ceilings.max(initial=0)
        # NaN becomes +inf.
        ratio, ceiling = (jnp.where(value >= 0, value, jnp.inf) for value in (ratio, ceiling))
        return Verified(k, blank.order, cost, covariance, peaks, ratio, ceiling)

    failed = blank._replace(cost=cost, covariance=covariance)
    return jax.lax.cond(hopeful, examine, lambda: failed)
