"""What goes into a run and what comes out of it, and its random numbers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...base.status import Status, first_failure
from ...base.trees import nan_unless
from ...linalg.arithmetic.small import Matrix, root
from ...run import compiled
from ...systems.plant import Plant, cost_weight, is_valid, noise_intensity


class Given(NamedTuple):
    """What the caller gave for a run, as in `simulate`. What was not given is None.

    The signals have a row for each sample. ``auxiliary`` may instead be a `Sinusoid`, which is the
    only one of them that can be called.
    """

    auxiliary: Any = None
    reference: Any = None
    process_noise: Any = None
    sensor_noise: Any = None
    initial_state: Any = None

    def first_state(self, plant: Plant) -> Array:
        """The plant's state at time zero."""
        at_rest = jnp.zeros(plant.states, plant.A.dtype)
        return at_rest if self.initial_state is None else self.initial_state


class Method(eqx.Module):
    """The caller's choices for the integration, as in `simulate`. ``atol`` may be None."""

    rtol: Any
    atol: Any
    stiff: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


class Signals(NamedTuple):
    """The fields of a `Rollout`, and how the run ended."""

    times: Array
    x: Matrix
    z: Matrix
    u: Matrix
    y: Matrix
    costs: Array
    status: Array


def normal_columns(key: PRNGKeyArray | None, steps: int, columns: int, dtype: Any) -> Matrix:
    """Standard normal numbers, or zeros if there is no key.

    Each column has its own key, so loops that need more or fewer get the same in those they share.
    """
    if key is None:
        return jnp.zeros((steps, columns), dtype)

    def column(index: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), (steps,), dtype)

    return jax.vmap(column, out_axes=1)(jnp.arange(columns))


@compiled("order", "steps")
def draw_noise(plant: Plant, key: PRNGKeyArray | None, order: int, steps: int) -> Matrix:
    """`normal_columns` for a plant under a controller of its own time domain.

    A discrete step takes n + r of them, for [w; v]. A continuous one takes n + r for the mean of
    [w; v], n + r for its slope, and n + order for the remainder of a `noisy_step.Step`.
    """
    n, r = plant.states, plant.outputs
    columns = 3 * n + 2 * r + order if plant.dt is None else n + r
    return normal_columns(key, steps, columns, plant.A.dtype)


def noise_of(plant: Plant, given: Given, steps: int) -> tuple[Matrix, Matrix]:
    """The matrix that turns unit noise into [w; v], and the caller's own [w; v] at each sample.

    Each of w and v is either drawn or given by the caller, and is zero in the other of the two.
    """
    sources = (given.process_noise, plant.states), (given.sensor_noise, plant.outputs)
    is_drawn = np.concatenate([np.full(size, signal is None) for signal, size in sources])
    parts = [
        jnp.zeros((steps, size), plant.A.dtype) if signal is None else signal
        for signal, size in sources
    ]
    return jnp.where(is_drawn[:, None], root(noise_intensity(plant)).T, 0), jnp.hstack(parts)


def costs_at_samples(plant: Plant, x: Matrix, u: Matrix) -> Array:
    """``x'Qx + 2 x'Nu + u'Ru`` and any constant cost, for each row."""
    weighed = jnp.hstack([x, u])
    return (weighed @ cost_weight(plant) * weighed).sum(1) + plant.constant_cost


def judged(
    plant: Plant, valid: Any, times: Array, signals: tuple, costs: Array, status: Any = Status.OK
) -> Signals:
    """The result for the signals (x, z, u, y), which invalid input makes NaN.

    A cost that is not finite becomes +inf, and means that the run blew up. But if the ``status``
    says that it could not be computed, the cost is NaN.
    """
    valid, status = is_valid(plant) & valid, jnp.asarray(status, jnp.int32)
    signals, costs = nan_unless(valid, (signals, costs))
    is_computed = ~valid | (status == Status.OK) | (status == Status.BLEW_UP)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (is_computed, status),
        (jnp.isfinite(costs).all() & (status == Status.OK), Status.BLEW_UP),
    )
    costs = jnp.where(jnp.isfinite(costs), costs, jnp.where(is_computed, jnp.inf, jnp.nan))
    return Signals(times, *signals, costs, status)  # type: ignore[call-arg]
