"""How robust a given loop is: its poles, peak gains, disk margins and variances."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...base import checks
from ...base.batches import Indexed
from ...base.derivatives import refuse_derivative
from ...base.errors import InputError
from ...base.printing import Shown
from ...base.trees import item, stack, with_fields
from ...linalg.eigen.eigenvalue_derivative import moving_eigenvalues
from ...run import Block, batched, compiled
from ...systems.controller import Controller, check_loop, of_loop
from ...systems.costs.thorough_loop import thorough_loop
from ...systems.improper import ImproperController
from ...systems.plant import Plant
from ...systems.statespace import StateSpace, evened
from ...systems.time_domain import time_domain, typical_rate
from .derivative_action import allowing_derivative, with_same_loop_gain, with_same_poles
from .maps import MAPS, disturbances_in_s_plane, exact_disturbances, realized_map
from .norm import Peak, peak_in_s_plane
from .structured import mu_in_s_plane
from .units import loop_scales, rescaled_controller, rescaled_plant


@allowing_derivative(with_same_poles)
@of_loop
def closed_loop_poles(plant: Plant, k: Controller) -> Complex[Array, " n+q"]:
    """The loop's poles, from the least stable. Their derivatives are as in `StateSpace.poles`."""
    poles = time_domain(plant).own_poles(moving_eigenvalues(evened(exact_disturbances(plant, k)).A))
    return poles[jnp.argsort(-time_domain(plant).growth(poles))]


def one_shape(systems: list[StateSpace]) -> StateSpace:
    """Systems stacked, with idle states and zero signals added, to share one compiled function."""
    order = max(len(G.A) for G in systems)
    rows, columns = (max(G.D.shape[axis] for G in systems) for axis in (0, 1))

    def padded(G: StateSpace) -> StateSpace:
        x, y, u = (0, order - len(G.A)), (0, rows - len(G.D)), (0, columns - G.D.shape[1])
        A = jnp.pad(G.A, x) - typical_rate(G.A) * jnp.diag(jnp.arange(order) >= len(G.A))
        return StateSpace(A, jnp.pad(G.B, (x, u)), jnp.pad(G.C, (y, x)), jnp.pad(G.D, (y, u)))

    return stack(*map(padded, systems))


def peak_gains(plant: Plant, k: Controller) -> dict[str, Peak]:
    """The `peak_gain` of each of the `loop_maps`. All are +inf unless the loop is stable.

    With an ideal derivative, ``noise_to_control`` is +inf at an infinite frequency.
    """
    if not isinstance(k, ImproperController):
        return _peak_gains(plant, k)
    peaks = _peak_gains(*with_same_loop_gain(plant, k))
    # This is the one map that the stand-in changes. Without a derivative its peak is not known.
    known = ~jnp.isnan(peaks["noise_to_control"].gain)
    grows = known & jnp.broadcast_to(k.derivative.any((-2, -1)), known.shape)
    unbounded = jnp.where(grows, jnp.inf, jnp.nan).astype(plant.A.dtype)
    return peaks | {"noise_to_control": Peak(unbounded, unbounded)}


@of_loop
def _peak_gains(plant: Plant, k: Controller) -> dict[str, Peak]:
    """`peak_gains` for a proper controller."""
    G = disturbances_in_s_plane(plant, exact_disturbances(plant, k))
    maps = one_shape([realized_map(name, plant.inputs, G) for name in MAPS])
    peaks = jax.lax.map(lambda G: peak_in_s_plane(G, (plant, k)), maps)
    return {name: item(peaks, i) for i, name in enumerate(MAPS)}


class DiskMargin(Shown, Indexed):
    """What `disk_margin` returns.

    Attributes:
        size: The largest alpha for which the loop stays stable when it is multiplied by
            ``(1 + d / 2) / (1 - d / 2)``, for every complex d of norm below alpha.
        gain: The gain may grow or shrink by any factor below this one. It may be infinite.
        phase: The phase may change either way by any angle below this one, in degrees.
        frequency: Where the margin is tightest.
        tight: With ``independent=True``, whether `mu` was tight. If not, the margin is safe but may
            be too small. Otherwise it is None.
    """

    size: Float[Array, ""]
    gain: Float[Array, ""]
    phase: Float[Array, ""]
    frequency: Float[Array, ""]
    tight: Bool[Array, ""] | None = None

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.gain.shape


@allowing_derivative(with_same_loop_gain)
@batched()
def disk_margin(
    plant: Plant,
    k: Controller,
    *,
    at: str = "output",
    channel: int | None = None,
    independent: bool = False,
) -> DiskMargin:
    """The balanced disk margin, ``1 / ||S - I / 2||``. It is zero unless the loop is stable.

    It is NaN where `peak_gain` is.

    Args:
        plant: The plant.
        k: The controller.
        at: Where the loop is perturbed, at the plant's "output" or its "input".
        channel: The one signal there that is perturbed, counted from 0. By default all are at
            once, by a full matrix d. That is a safe lower bound on the margin for independent
            changes in each signal, but it depends on their units.
        independent: Give each signal a d of its own, all at once. The margin is then
            ``1 / mu(S - I / 2)``, which does not depend on the units. It has no derivative.
    """
    plant, k = check_loop(plant, k)
    name = check_channel(plant, at, channel)
    return _disk_margin(plant, k, name, channel, checks.flag("independent", independent))


def check_channel(plant: Plant, at: str, channel: int | None) -> str:
    """Check ``at`` and ``channel``, and return the name of the sensitivity on that side."""
    if at not in ("output", "input"):
        raise InputError(f'at must be "output" or "input", not {at!r}.')
    size = plant.outputs if at == "output" else plant.inputs
    if channel is not None and checks.count("channel", channel) >= size:
        raise InputError(f"channel must be below {size}, the number of {at}s, not {channel}.")
    return "sensitivity" if at == "output" else "input_sensitivity"


@compiled("name", "channel", "independent", block=Block.LONG)
def _disk_margin(
    plant: Plant, k: Controller, name: str, channel: int | None, independent: bool
) -> DiskMargin:
    """`disk_margin` for a checked pair. ``name`` is the sensitivity on the perturbed side."""
    if independent:
        plant, k = refuse_derivative(
            (plant, k), "disk_margin(independent=True)", "leave out independent"
        )
    G = disturbances_in_s_plane(plant, exact_disturbances(plant, k))
    S, part = realized_map(name, plant.inputs, G), slice(None)
    part = part if channel is None else slice(channel, channel + 1)
    D = S.D - jnp.eye(len(S.D), dtype=S.D.dtype) / 2
    M = with_fields(S, B=S.B[:, part], C=S.C[part], D=D[part, part])
    bound = mu_in_s_plane(M, ((1, 1),) * len(M.D), (plant, k)) if independent else None
    peak = peak_in_s_plane(M, (plant, k)) if bound is None else bound
    size, tight = 1 / peak.gain, None if bound is None else bound.tight
    # The inner `where` avoids a division by zero, which would spoil the derivative.
    gain = jnp.where(size >= 2, jnp.inf, (2 + size) / jnp.where(size >= 2, 1, 2 - size))
    return DiskMargin(size, gain, jnp.degrees(2 * jnp.arctan(size / 2)), peak.frequency, tight)


@of_loop
def variances(plant: Plant, k: Controller) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """The steady-state variance of each state and of each input, +inf unless the loop is stable.

    In continuous time it is also +inf for an input to which the controller's D passes white noise.
    """
    d_x, d_z = jnp.split(loop_scales(plant, k), [plant.states])
    found = thorough_loop(rescaled_plant(plant, d_x), rescaled_controller(k, d_z))
    values = jnp.where(found.cost < jnp.inf, jnp.diagonal(found.covariance), jnp.inf)
    of_states, of_inputs = jnp.split(values, [plant.states])
    if plant.dt is None:
        of_inputs = jnp.where(k.D.any(1), jnp.inf, of_inputs)
    return of_states * d_x[:, 0] * d_x[:, 0], of_inputs
