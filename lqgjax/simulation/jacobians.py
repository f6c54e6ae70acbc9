"""The Jacobian of a user's model, also where automatic differentiation alone is wrong.

At the switching point of a norm, an ``abs`` or a ``where``, JAX applies the chain rule to parts
that have no derivative. It can then give NaN for ``norm(v) * v``, and 0 for ``sign(x) * abs(x)``,
though both are differentiable. At a true kink it gives one slope and no sign of the other. So a
point at which a switch moves is examined from its sides, and any other point costs little more
than the one Jacobian.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.trees import array_module, is_traced
from .side_limits import DISTANCES, Verdict, judge
from .switches import Positions, has_hidden_switches, has_switches, positions

# The nearest samples are this many units of round-off from the point. That is enough to cross a
# kink which the point misses only by round-off, as ``abs(sin(x))`` at pi.
_ULPS = 16
# A sum like ``1 + x`` swallows a smaller step than its own round-off. These longer steps, in units
# of eps, are tried to move a switch behind such a sum. They serve sums of up to about a thousand.
_LONGER_STEPS = 8.0 ** np.arange(-12, 5)
# A larger batch is examined in parts of this size, since each point needs 72 Jacobians.
_PART = 64


def jacobian(model: Callable, traced: Any, points: Any) -> tuple[Any, Any, Verdict | None]:
    """The slopes and the values of a function of one vector, and a verdict if it was examined.

    Args:
        model: The function. It returns a vector.
        traced: Its closed jaxpr, or None if it needs concrete values, as for a Python ``if``.
        points: The vector, with any batch axes.
    """
    batch = points.shape[:-1]
    probe = _Probe(model, traced)
    slopes, values = over(batch, probe.slopes_and_values)(points)
    is_smooth = traced is not None and not has_switches(traced.jaxpr)
    detached = jax.lax.stop_gradient((points, slopes, values))
    if is_smooth and (is_traced(detached) or np.isfinite(detached[1]).all()):
        return slopes, values, None

    # Under jit it is not known here whether any point is suspect. Then the examination is a branch
    # of the program, and there is no verdict to warn from.
    is_suspect = over(batch, probe.is_suspect)(*detached)
    needed = _any(is_suspect) if is_traced(is_suspect) else is_suspect.any()
    can_warn = not is_traced(needed)
    if can_warn and not needed:
        return slopes, values, None

    def examine() -> tuple[Any, Verdict]:
        examine_one = functools.partial(probe.examine, guess_at_kinks=can_warn)
        return _in_parts(batch, examine_one, *detached, is_suspect)

    def examine_quietly() -> tuple[Any, Any]:
        offsets, verdict = examine()
        return offsets, verdict.slopes

    if can_warn:
        offsets, verdict = examine()
        final = verdict.slopes
    else:
        unchanged = jnp.zeros_like(points), detached[1]
        (offsets, final), verdict = jax.lax.cond(needed, examine_quietly, lambda: unchanged), None
    if is_traced(slopes):
        # A NaN at the point would spoil any derivative of the slopes, so that comes from beside it.
        slopes_beside, _ = over(batch, probe.slopes_and_values)(points + offsets)
        final = _with_derivative_of(final, slopes_beside)
    return final, values, verdict


class _Probe:
    """Samples of the model at one point and beside it."""

    def __init__(self, model: Callable, traced: Any) -> None:
        self.model, self.traced = model, traced

    def slopes_and_values(self, point: Any) -> tuple[Any, Any]:
        """The Jacobian that automatic differentiation gives at the point, and the model's value."""
        return jax.jacfwd(lambda z: (self.model(z),) * 2, has_aux=True)(point)

    def table(self, point: Any) -> Any:
        """The slopes with the values as a last column, and with no derivative."""
        return _table(*jax.lax.stop_gradient(self.slopes_and_values(point)))

    def positions(self, point: Any) -> Positions:
        """How the switches stand. Without a trace none is seen, and a division may be by zero."""
        if self.traced is None:
            return Positions(np.zeros(0, np.int8), np.array([False]), np.array([True]))
        return positions(self.traced, point)

    def is_suspect(self, point: Any, slopes: Any, values: Any) -> Any:
        """Whether the point needs to be examined.

        It does if a slope is not finite, if a switch changes sides within the least step, or if a
        switch that is at its switching point leaves it within the longest step. Switches that
        cannot be watched show as a sudden change in the slopes or the values.

        The samples are taken one at a time, and not under jit. So a direct call reuses operations
        that JAX has already compiled, and a second call compiles nothing.
        """
        point = array_module(point).asarray(point)
        ray, centre = _rays(point)[0], _table(slopes, values)
        step, longest = _least_step(point) * ray, _longer_steps(point)[-1] * ray
        symptoms = [~array_module(centre).isfinite(centre[:, :-1])]
        here, *beside, beyond = (self.positions(point + s).sides for s in (0, step, -step, longest))
        symptoms += [sides != here for sides in beside] + [(here == 0) & (beyond != 0)]
        if self.traced is None or has_hidden_switches(self.traced.jaxpr):
            rounding = float(np.finfo(point.dtype).eps) ** 0.5 * abs(centre)
            for side in step, -step:
                near, far = (abs(self.table(point + k * side) - centre) for k in (1, DISTANCES[-1]))
                # What is smooth changes far less over the shorter distance.
                symptoms.append(near > far / 2 + rounding)
        xp = array_module(symptoms)
        return xp.concatenate([xp.ravel(symptom) for symptom in symptoms]).any()

    def examine(
        self, point: Any, slopes: Any, values: Any, is_suspect: Any, guess_at_kinks: bool
    ) -> tuple[Any, Verdict]:
        """An offset to where the slopes can be differentiated, and the verdict on the point.

        The offset is zero unless a slope was repaired.
        """
        # One program compiles several times as fast as its operations would one by one.
        sample = self._samples if self.traced is None else jax.jit(self._samples)
        offsets, *evidence = sample(point, is_suspect)
        verdict = judge(_table(slopes, values), *evidence, guess_at_kinks=guess_at_kinks)
        xp = array_module((offsets, verdict))
        return xp.where(verdict.is_repaired, xp.asarray(offsets)[verdict.ray], 0), verdict

    def _samples(self, point: Any, is_suspect: Any) -> tuple:
        """Sample the model around the point, at three scales, along each ray.

        Returns the offset of each ray's nearest sample, and then the arguments of `judge` from
        ``near`` to ``cancels``.
        """
        xp = array_module(point)
        point, step = xp.asarray(point), self._step_that_moves_the_switches(point)
        eps, beyond = float(np.finfo(point.dtype).eps), DISTANCES[-1] * step
        # At the square root of eps, a smooth slope is a straight line but for its round-off.
        middle_step = eps ** (1 / 2) * abs(point)
        # At the cube root, a second difference like 1 - cos(x) has a third of its digits.
        far_step = eps ** (1 / 3) * xp.where(point == 0, 1, abs(point))
        steps = xp.stack([step, xp.maximum(middle_step, beyond), xp.maximum(far_step, beyond)])
        pattern = np.multiply.outer(np.array(DISTANCES, point.dtype), _rays(point))
        offsets = steps[:, None, None] * pattern[None]
        samples = (point[None, None, None] + offsets).reshape(-1, len(point))
        if self.traced is None:
            tables = jnp.stack([self.table(sample) for sample in samples])
        else:
            tables = jax.vmap(self.table)(samples)
        near, middle, far = tables.reshape(offsets.shape[:3] + tables.shape[1:])
        # A point that was not suspect keeps its slopes, whatever else is in its batch.
        near = jnp.where(is_suspect, near, jnp.nan)
        divides_by_zero = self.positions(point).zero_denominators
        cancels = divides_by_zero & self.positions(samples[0]).zero_numerators
        return offsets[0, 0], near, middle, far, divides_by_zero.any(), cancels.any()

    def _step_that_moves_the_switches(self, point: Any) -> Any:
        """The shortest step that leaves as few switches at their switching points as any does."""
        if self.traced is None:
            return _least_step(point)
        steps, ray = _longer_steps(point), _rays(point)[:1]
        samples = point[None, None] + jnp.stack([steps * ray, -steps * ray])
        sides = jax.vmap(jax.vmap(self.positions))(samples).sides
        is_tied = jnp.asarray(self.positions(point).sides == 0)
        shortest = ((sides == 0) & is_tied[None, None]).sum((0, 2)).argmin()
        # Other rays are shorter in some entries, so a step that barely served is made longer.
        return jnp.asarray(steps)[shortest] * jnp.where(shortest > 0, 4, 1).astype(point.dtype)


def _table(slopes: Any, values: Any) -> Any:
    """The slopes with the values as a last column."""
    xp = array_module((slopes, values))
    return xp.concatenate([xp.asarray(slopes), xp.asarray(values)[:, None]], axis=1)


def _rays(point: Any) -> np.ndarray:
    """Six directions, in opposite pairs, none of which runs along a switch such as x[0] = x[1].

    The first is positive in every entry, and so stays in the domain of a model of levels or flows.
    """
    random = np.random.default_rng(0)
    rays = random.uniform(0.5, 1.5, (3, len(point)))
    rays[1:] *= random.choice([-1, 1], (2, len(point)))
    return np.concatenate([rays, -rays]).astype(point.dtype)


def _least_step(point: Any) -> Any:
    """The shortest step in each entry of the point: `_ULPS` units of its round-off.

    A zero has no round-off, so its step is tiny, yet has a square that does not underflow.
    """
    info = np.finfo(point.dtype)
    from_zero = max(float(info.eps) ** 3, float(info.tiny) ** 0.4)
    return array_module(point).maximum(_ULPS * float(info.eps) * abs(point), from_zero)


def _longer_steps(point: Any) -> Any:
    """The steps that may move a switch, as rows: the least step, and then `_LONGER_STEPS`."""
    floors = np.append(0, _LONGER_STEPS * np.finfo(point.dtype).eps).astype(point.dtype)
    return array_module(point).maximum(_least_step(point)[None], floors[:, None])


def over(batch: tuple[int, ...], function: Callable) -> Callable:
    """The function, mapped over leading axes of this shape."""
    for _ in batch:
        function = jax.vmap(function)
    return function


def _in_parts(batch: tuple[int, ...], function: Callable, *arrays: Any) -> Any:
    """Map the function over a batch, `_PART` items at a time, which bounds the memory."""
    if np.prod(batch) <= _PART:
        return over(batch, function)(*arrays)
    items = [a.reshape(-1, *a.shape[len(batch) :]) for a in arrays]
    results = jax.lax.map(lambda item: function(*item), items, batch_size=_PART)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)


@jax.custom_batching.custom_vmap
def _any(flags: Any) -> Any:
    """Whether any flag is set, in any item of a caller's vmap too.

    The answer is the same for all items, so a `jax.lax.cond` on it stays a branch. On a mapped
    flag, vmap would run both sides.
    """
    return flags.any()


@_any.def_vmap
def _any_in_a_batch(size: int, is_batched: list, flags: Any) -> tuple[Any, bool]:
    return _any(flags), False


@jax.custom_jvp
def _with_derivative_of(value: Any, other: Any) -> Any:
    """``value``, but with the derivative of ``other`` in place of its own."""
    return value


@_with_derivative_of.defjvp
def _derivative_of_the_other(arrays: tuple, changes: tuple) -> tuple[Any, Any]:
    return _with_derivative_of(*arrays), changes[1]
