"""The sample time of a discrete system.

One concrete number is static, so no optimizer moves it and `jax.jit` passes it through. A traced
one, or a batch, is a leaf. Inside a public function it is always a leaf, so that one compiled
program serves every sample time.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from . import checks
from .batches import Indexed
from .errors import InputError
from .printing import Shown
from .trees import Tree, is_traced

# Sample times that differ by less than this share count as the same. It allows for one of them
# having been rounded to float32.
_SAME = 1e-6


class Period(eqx.Module):
    """A sample time that is a leaf."""

    value: Any


class FixedPeriod(Period):
    """A sample time that is static."""

    value: float = eqx.field(static=True)


class Timed(Shown, Indexed):
    """A system of either time domain. Only a discrete one has the field ``period``."""

    period = cast(Any, None)

    @property
    def dt(self) -> Any:
        """The sample time, or None in continuous time."""
        return None if self.period is None else self.period.value

    def _shown(self) -> tuple[str, dict[str, Any]]:
        name, fields = super()._shown()
        return name.removeprefix("Discrete"), fields | {"period": None, "dt": self.dt}


def is_discrete(dt: Any) -> bool:
    """Whether an argument asks for discrete time. As in python-control, 0 does not."""
    return not (dt is None or (isinstance(dt, int | float | np.number) and dt == 0))


def check_period(dt: Any, dtype: np.dtype) -> Period | None:
    """The `Period` for a caller's ``dt``, or None for continuous time.

    One concrete number gives a `FixedPeriod`. A batch keeps the shape that it was given in.
    """
    if isinstance(dt, Period) or not is_discrete(dt):
        return dt if isinstance(dt, Period) else None
    value = checks.real_array("dt", dt, dtype)
    if not is_traced(value) and not (value > 0).all():
        raise InputError(f"dt must be positive, or None for continuous time, not {dt!r:.60}.")
    return Period(value) if is_traced(value) or value.ndim else FixedPeriod(float(dt))


def with_batch(
    period: Period | None, arguments: Any, **matrices: Any
) -> tuple[Period | None, list]:
    """The period and the list of checked matrices, broadcast to the same batch axes.

    They are put on the devices on which the caller's ``arguments`` were.
    """
    if period is None or isinstance(period, FixedPeriod):
        return period, checks.common_batch(arguments, **matrices)
    # The sample time is broadcast as a 1 by 1 matrix.
    *arrays, value = checks.common_batch(arguments, **matrices, dt=period.value[..., None, None])
    return Period(value[..., 0, 0]), arrays


def domain_name(period: Period | None) -> str:
    """The time domain in words, for a message, with dt if that is one known number."""
    if period is None:
        return "continuous time"
    known = not is_traced(period) and not np.ndim(period.value)
    return "discrete time" + (f" with dt = {period.value:g}" if known else "")


def require_same(name: str, period: Period | None, plants: Period | None, advice: str) -> Any:
    """Refuse a period that differs from the plant's, which is ``plants``.

    Traced periods cannot be refused, so it also returns whether the two agree, for the caller's
    status.
    """
    same: Any = period is plants
    if period is not None and plants is not None:
        same = abs(period.value - plants.value) <= _SAME * plants.value
    if not is_traced(same) and not same:
        raise InputError(
            f"{name} is in {domain_name(period)}, and the plant is in {domain_name(plants)}. "
            + advice
        )
    return same


def require_continuous(name: str, *systems: Any) -> None:
    """Refuse a discrete system."""
    if _periods(systems):
        raise InputError(f"{name} is only for continuous time, and was given a system with a dt.")


def is_period(node: Any) -> bool:
    """Whether a node of a tree is a `Period`. As ``is_leaf``, it finds the static ones too."""
    return isinstance(node, Period)


def _periods(tree: Any) -> list[Period]:
    return list(filter(is_period, jax.tree.leaves(tree, is_leaf=is_period)))


def map_periods(change: Callable[[Period], Period], tree: Tree) -> Tree:
    """The tree with each period changed."""
    return jax.tree.map(lambda a: change(a) if is_period(a) else a, tree, is_leaf=is_period)


def freed(system: Any) -> Any:
    """A system or a result with its static periods made into leaves. Anything else is unchanged."""
    if not (isinstance(system, eqx.Module) and _periods(system)):
        return system
    dtype = checks.working_dtype(*jax.tree.leaves(system))

    def free(period: Period) -> Period:
        return Period(np.asarray(period.value, dtype)) if type(period) is FixedPeriod else period

    return map_periods(free, system)


def for_any_period(function: Callable) -> Callable:
    """A function of single items, wrapped so that every sample time reaches it as a leaf.

    A new dt then compiles nothing. If the last period among the arguments was static, it replaces
    every period in the result.
    """

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        periods = _periods([a for a in (*args, *kwargs.values()) if isinstance(a, eqx.Module)])
        if not any(isinstance(period, FixedPeriod) for period in periods):
            return function(*args, **kwargs)
        result = function(*map(freed, args), **{name: freed(a) for name, a in kwargs.items()})
        last = periods[-1]
        return map_periods(lambda _: last, result) if isinstance(last, FixedPeriod) else result

    return run
