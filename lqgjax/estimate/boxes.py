"""The black-box interface, and two boxes that hide a known plant behind it."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.errors import InputError
from ..base.periods import require_continuous
from ..base.trees import astype, item
from ..linalg.arithmetic.small import Matrix
from ..run import Block, compiled
from ..simulation.loops.linear_loop import run
from ..simulation.loops.run_signals import draw_noise
from ..simulation.rollout import Sinusoid, check_sinusoid, simulate
from ..systems.controller import Controller, check_pair
from ..systems.costs.loop_cost import Loop, loop_cost
from ..systems.host import System, is_stable
from ..systems.plant import Plant, check_plant
from ..systems.ports import ports

# A controller's order is rounded up to a multiple of this, so that few shapes are ever compiled.
_ORDER_STEP = 8
# A rollout starts from rest, so it first runs for this share of its duration without being counted.
_WARM_UP = 0.05


class BlackBox(Protocol):
    """All that the estimators know of a plant. Any object with these two methods will do.

    Each call is one experiment from rest. If ``seed`` fixes the noise, the estimators compare
    controllers on common random numbers. A rig may ignore it. A box may also have a method
    ``costs(ks, seed)``, which takes a `Controller` with a leading axis and returns their costs.
    """

    def cost(self, k: Controller, seed: int) -> float:
        """Run the controller and report its average cost, or inf if the loop diverges."""
        ...

    def excite(
        self, k: Controller, excitation: Sinusoid, times: Float[np.ndarray, " samples"], seed: int
    ) -> Float[Any, "samples r+q"]:
        """Run the controller with ``excitation(t)`` added to [u; dz/dt], and report [y; z].

        The times are evenly spaced, and the first leaves the loop time to settle.
        """
        ...


class SimulatedBox:
    """A `BlackBox` of noisy finite rollouts. The seed fixes the noise.

    Args:
        plant: The plant to hide.
        duration: The time over which a cost is averaged. A twentieth more is run first, as warm-up.
        dt: The time between samples of the cost. A long one adds variance but no bias.
    """

    def __init__(self, plant: Plant, *, duration: float, dt: float) -> None:
        require_continuous("SimulatedBox, like estimate.learn and the other estimators,", plant)
        self._plant = check_plant(plant)
        self._dt = checks.positive("dt", dt, plant.A.dtype)
        self._steps = round(float(checks.positive("duration", duration, plant.A.dtype) / self._dt))
        if self._steps < 1:
            raise InputError(f"duration must be at least dt, but they are {duration} and {dt}.")
        self._last_noise: tuple[tuple, Any] = ((), None)

    def cost(self, k: Controller, seed: int) -> float:
        """The average cost of one rollout."""
        plant, k = check_pair(self._plant, k)
        k = _round_up_order(k)
        # The estimators try many controllers on one seed, so the last seed's noise is kept.
        if self._last_noise[0] != (label := (seed, k.order, k.A.dtype)):
            # `run` reserves the first row for the time before its first sample.
            rows = 1 + int(np.ceil((1 + _WARM_UP) * self._steps))
            self._last_noise = label, draw_noise(plant, jax.random.key(seed), k.order, rows)
        return float(_average_cost(plant, k, self._last_noise[1], self._dt, self._steps))

    def excite(self, k: Controller, excitation: Sinusoid, times: Any, seed: int) -> np.ndarray:
        """The noisy [y; z] at evenly spaced times."""
        times = checks.real_array("times", times, np.dtype(float)).ravel()
        gaps = np.diff(times)
        if not (len(gaps) and np.allclose(gaps, gaps.mean(), rtol=1e-3, atol=0)):
            raise InputError("times must be two or more evenly spaced numbers.")
        rollout = simulate(
            self._plant,
            k,
            jax.random.key(seed),
            steps=len(times),
            dt=gaps.mean(),
            auxiliary=excitation,
            start=times[0],
        )
        return np.hstack([rollout.y, rollout.z])


class ExactBox:
    """A `BlackBox` of exact measurements: the limit of endless rollouts.

    Args:
        plant: The plant to hide.
    """

    def __init__(self, plant: Plant) -> None:
        require_continuous("ExactBox, like estimate.learn and the other estimators,", plant)
        self._plant = check_plant(plant)

    def cost(self, k: Controller, seed: int = 0) -> float:
        """The steady-state cost."""
        return float(self.costs(item(jax.device_get(check_pair(self._plant, k)[1]), None))[0])

    def costs(self, ks: Controller, seed: int = 0) -> Float[np.ndarray, " batch"]:
        """The steady-state costs of a batch."""
        plant = check_pair(self._plant, jax.tree.map(lambda a: np.asarray(a)[0], ks))[0]
        if ks.direct is not None:
            raise InputError("The estimators take controllers that were built without a D.")
        return np.asarray(jax.vmap(_cost, (None, 0))(plant, _round_up_order(ks)))

    def excite(self, k: Controller, excitation: Sinusoid, times: Any, seed: int = 0) -> np.ndarray:
        """The steady-state [y; z] without noise, or NaN if the loop is unstable."""
        p = astype(jax.device_get(_ports(*check_pair(self._plant, k))), float)
        wave = check_sinusoid(excitation, p.B2.shape[1])
        w, amplitudes = float(wave.frequency), np.asarray(wave.amplitudes)
        if not is_stable(p.A):
            return np.full((len(times), len(p.C2)), np.nan)
        M22 = System(p.A, p.B2, p.C2, p.D22).response(np.array([w]))[0]
        # In steady state, the response to a sin(w t) is the imaginary part of M22(jw) a exp(j w t).
        return np.outer(np.exp(1j * w * np.asarray(times)), M22 @ amplitudes).imag


def _round_up_order(k: Controller) -> Controller:
    """The controller with idle states added, up to an order that is a multiple of `_ORDER_STEP`.

    This does the job of `systems.controller.padded`, but on the host and for any batch, so that it
    compiles nothing.
    """
    leaves, structure = jax.tree.flatten(k)
    A, B, C = map(np.asarray, leaves)
    (*batch, m, q), r = C.shape, B.shape[-1]
    order = q + -q % _ORDER_STEP
    shapes, idle = ((order, order), (order, r), (m, order)), np.arange(q, order)
    wide = [np.zeros((*batch, *shape), A.dtype) for shape in shapes]
    wide[0][..., :q, :q], wide[1][..., :q, :], wide[2][..., :q] = A, B, C
    # The idle states decay at a typical rate of A, so that they add no new time scale to the loop.
    rate = np.sqrt(abs(A * A.mT).sum((-2, -1)) / max(q, 1))[..., None]
    wide[0][..., idle, idle] = -np.where(rate > 0, rate, 1)
    return jax.tree.unflatten(structure, wide)


_ports = compiled()(ports)


@compiled(block=Block.LONG)
def _cost(plant: Plant, k: Controller) -> Array:
    """`loop_cost` in small blocks, since an estimator asks for a few costs many times."""
    return loop_cost(Loop(plant, k)).cost


@compiled("steps")
def _average_cost(plant: Plant, k: Controller, noise: Matrix, dt: Array, steps: int) -> Array:
    """The mean cost over the last ``steps`` samples of a rollout, which leaves out the warm-up."""
    return jnp.mean(run(plant, k, noise, dt).costs[-steps:])
