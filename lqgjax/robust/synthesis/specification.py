"""What a design must meet: bounds on closed-loop maps, and budgets on variances."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...base import checks
from ...base.errors import InputError
from ...base.periods import is_discrete, require_same
from ...base.trees import all_finite, array_module, astype, is_traced, nan_unless, with_fields
from ...io.interop import as_state_space
from ...linalg.arithmetic.lanes import Lanes
from ...run import compiled
from ...systems.plant import Plant
from ...systems.statespace import StateSpace, in_s_plane
from ..analysis.maps import MAPS, realized_map
from ..analysis.measures import one_shape


class Specification(eqx.Module):
    """Checked bounds and budgets.

    Attributes:
        bounds: For each bounded map, its template in the s-plane. A number is one with no states.
        budgets: The largest variances.
        budgeted: Where each of those signals is in [x; u]. Inputs are counted from the end, so
            that the plant can gain states.
        tracked: The outputs whose integrals are the plant's last states, if any.
    """

    bounds: dict[str, StateSpace]
    budgets: Float[Array, " budgets"]
    budgeted: tuple[int, ...] = eqx.field(static=True)
    tracked: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def weights(self) -> dict[str, StateSpace]:
        """The inverse of each template, in the order of the maps' names."""
        return {
            name: StateSpace(T.A - T.B @ T.C / T.D, T.B / T.D, -T.C / T.D, 1 / T.D)
            for name, T in sorted(self.bounds.items())
        }

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether the limits are finite, and those that are numbers positive, even when traced."""
        valid = all_finite((self, self.weights)) & (self.budgets > 0).all()
        for T in self.bounds.values():
            valid &= bool(len(T.A)) | (T.D[0, 0] > 0)
        return valid

    def variances(self, covariance: Array) -> Float[Array, " budgets"]:
        """The variances that have a budget."""
        return jnp.diagonal(covariance)[np.array(self.budgeted, int)]

    def named_peaks(self, ratios: Array) -> dict[str, Array]:
        """The peaks by name, from each map's peak over its bound.

        Where the bound is a template, the ratio itself is returned.
        """
        return {
            name: ratio if W.A.size else ratio / W.D[0, 0]
            for (name, W), ratio in zip(self.weights.items(), ratios, strict=True)
        }

    def rescaled(self, units: Float[Array, " n+m"]) -> "Specification":
        """This specification for the signals [x; u] / units. Only the budgets change."""
        units = units[np.array(self.budgeted, int)]
        return with_fields(self, budgets=self.budgets / units / units)


def template(low: Any, high: Any, corner: Any, *, dt: Any = None) -> StateSpace:
    """A first-order frequency template or filter, ``(high s + low corner) / (s + corner)``.

    Args:
        low: The gain at low frequencies.
        high: The gain at high frequencies.
        corner: The pole's frequency, in radians per unit of time. A rising template levels off
            there, and a falling one starts to fall.
        dt: The sample time, for a discrete plant. Tustin's rule then stands for s, so the gain
            reaches ``high`` at the Nyquist frequency.
    """
    dtype = checks.working_dtype(low, high, corner)
    low, high, corner = (
        checks.positive(name, value, dtype)
        for name, value in (("low", low), ("high", high), ("corner", corner))
    )
    if not is_discrete(dt):
        return StateSpace(-corner, corner, low - high, high)
    half = corner * checks.positive("dt", dt, dtype) / 2
    share = half / (1 + half)
    C, D = (low - high) * (1 - share), high + (low - high) * share
    return StateSpace(1 - 2 * share, 2 * share, C, D, dt=dt)


def in_domain_of(plant: Plant, name: str, G: StateSpace) -> StateSpace:
    """A template or a filter, checked to have the plant's sample time.

    A mismatch that a transform hides makes it NaN.
    """
    same = require_same(name, G.period, plant.period, "Give it the plant's dt, as template takes.")
    return nan_unless(same, G) if is_traced(same) else G


def _checked_bound(name: str, bound: Any, plant: Plant) -> StateSpace:
    """A bound as a scalar system in the s-plane. A number becomes one with no states."""
    dtype, bound = plant.A.dtype, as_state_space(bound)
    if not isinstance(bound, StateSpace):
        if callable(bound):
            raise InputError(
                f"{name} must be a number or an lqgjax.StateSpace, not {type(bound).__name__}, "
                "so that it can be verified at all frequencies. See lqgjax.robust.template."
            )
        A, B, C = (np.zeros(shape, dtype) for shape in ((0, 0), (0, 1), (1, 0)))
        return StateSpace(A, B, C, checks.positive(name, bound, dtype))
    if bound.D.shape != (1, 1):
        raise InputError(
            f"{name} must be one template with one input and one output, but its D has shape "
            f"{bound.D.shape}."
        )
    bound = in_domain_of(plant, name, bound)
    bound = bound if bound.dt is None else _in_s_plane(bound)
    if not is_traced(bound):
        _require_nonzero(name, *(np.asarray(M) for M in (bound.A, bound.B, bound.C, bound.D)))
    return astype(bound, dtype)


_in_s_plane = compiled()(in_s_plane)


def _require_nonzero(name: str, A: Any, B: Any, C: Any, D: Any) -> None:
    """Refuse a template whose gain is zero at any frequency, since its inverse is the weight."""
    if not D.any() or (not len(A) and D[0, 0] < 0):
        raise InputError(
            f"{name} must level off above zero at high frequencies, but its D is {D[0, 0]:g}. "
            "Give it a small positive D."
        )
    zeros = np.linalg.eigvals(A - B @ C / D)
    rate = (np.sqrt(abs(A)) * np.sqrt(abs(A.T))).max(initial=0)
    # A zero is on the axis if its real part is within a few roundings of the template's own rate.
    on_axis = abs(zeros.real) <= 8 * np.finfo(A.dtype).eps * rate
    if on_axis.any():
        raise InputError(
            f"{name} is zero at the frequency {abs(zeros[on_axis][0].imag):.3g}, which no bound "
            "can be. Give it a small positive gain there."
        )


def _checked_budgets(name: str, value: Any, size: int, dtype: np.dtype) -> dict[int, Any]:
    """The budget of each signal that has one, by its index."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        listed = isinstance(value, list | tuple) or np.ndim(value) > 0
        if listed and len(value) != size:
            raise InputError(
                f"{name} must have {size} entries, not {len(value)}. Use None for a signal with "
                "no budget, or a dict from indices to budgets."
            )
        value = dict(enumerate(value if listed else [value] * size))
    for index in value:
        if checks.count(f"An index in {name}", index) >= size:
            raise InputError(f"An index in {name} must be from 0 to {size - 1}, not {index}.")
    return {
        int(index): checks.positive(f"{name}[{index}]", value[index], dtype)
        for index in sorted(value)
        if value[index] is not None
    }


def check_specification(
    plant: Plant, bounds: tuple, state_budgets: Any, input_budgets: Any
) -> Specification:
    """The specification that the arguments of `design` stand for. Bounds follow `MAPS`."""
    named = ((name, bound) for name, bound in zip(MAPS, bounds, strict=True) if bound is not None)
    dtype, m = plant.A.dtype, plant.inputs
    budgets = _checked_budgets("max_state_variance", state_budgets, plant.states, dtype)
    for index, budget in _checked_budgets("max_input_variance", input_budgets, m, dtype).items():
        budgets[index - m] = budget
    return Specification(
        {name: _checked_bound(f"max_{name}", bound, plant) for name, bound in named},
        array_module(budgets).array(list(budgets.values()), dtype),
        tuple(budgets),
    )


def on_each_signal(W: StateSpace, count: int) -> StateSpace:
    """A scalar system times the identity."""
    identity = jnp.eye(count, dtype=W.D.dtype)
    return StateSpace(*(jnp.kron(M, identity) for M in (W.A, W.B, W.C, W.D)))


def weighted_maps(specification: Specification, inputs: int, G: StateSpace) -> StateSpace:
    """Each bounded map of the disturbance system G over its template, stacked."""

    def weighted(name: str, W: StateSpace) -> StateSpace:
        M = realized_map(name, inputs, G)
        W = on_each_signal(W, len(M.D))
        A = jnp.block([[M.A, jnp.zeros((len(M.A), len(W.A)), M.A.dtype)], [W.B @ M.C, W.A]])
        return StateSpace(A, jnp.vstack([M.B, W.B @ M.D]), jnp.hstack([W.D @ M.C, W.C]), W.D @ M.D)

    return one_shape([weighted(name, W) for name, W in specification.weights.items()])


def weight_gains(specification: Specification, frequencies: Array) -> dict[str, Array]:
    """The reciprocal of each bound at these frequencies."""
    return {
        name: abs(W(1j * frequencies)[:, 0, 0] if len(W.A) else W.D[0])
        for name, W in specification.weights.items()
    }


def side_by_side(samples: list[Lanes]) -> Lanes:
    """The samples of several maps as one set of lanes, with zeros to give them one shape."""
    rows, columns = (max(M.shape[axis] for M in samples) for axis in (0, 1))
    padded = [jnp.pad(M, ((0, rows - len(M)), (0, columns - M.shape[1]), (0, 0))) for M in samples]
    return jnp.concatenate(padded, axis=2)
