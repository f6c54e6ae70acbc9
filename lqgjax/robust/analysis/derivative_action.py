"""Exact stand-ins for the loop of a plant and an `ImproperController`, ``K(s) = K0(s) + E s``.

A plant with no D gives the derivative of its output without differentiating anything:
``dy/dt = C A x + C B u``. So the derivative can move from the controller into the plant, which
leaves an ordinary pair.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from ...base.errors import InputError
from ...base.numerics import Function
from ...base.trees import astype, is_traced, nan_unless, with_fields
from ...linalg.arithmetic.small import Matrix, dot
from ...run import batched, compiled
from ...systems.controller import Controller, check_loop
from ...systems.improper import ROLL_OFF_ADVICE, ImproperController, lagged
from ...systems.plant import Plant, check_plant
from ...systems.ports import ports
from .units import natural_rate

Pair = tuple[Plant, Controller]


def allowing_derivative(stand_in: Callable[[Plant, Any], Pair]) -> Callable[[Function], Function]:
    """Let a function of a plant and a controller take an improper one, through this stand-in."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def run(plant: Plant, k: Any, **options: Any) -> Any:
            pair = stand_in(plant, k) if isinstance(k, ImproperController) else (plant, k)
            return function(*pair, **options)

        return cast(Function, run)

    return decorate


@batched()
def with_same_poles(plant: Plant, k: ImproperController) -> Pair:
    """The plant that measures [y; dy/dt], and the controller [K0, E]."""
    return _measuring_derivative(*_checked(plant, k))


@batched()
def with_same_loop_gain(plant: Plant, k: ImproperController) -> Pair:
    """``G (s / a + 1)`` and ``K / (s / a + 1)``, for some rate a.

    A scalar factor commutes with both, so G K and K G are unchanged, and with them the margins and
    every sensitivity. The loop gains stable modes at -a, which those maps do not show.
    """
    return _moving_a_zero(*_checked(plant, k))


def _checked(plant: Plant, k: ImproperController) -> tuple[Plant, Controller, Matrix]:
    """The checked plant, the controller's proper part K0, and its derivative gain E."""
    plant, K0 = check_plant(plant), k.proper
    if plant.dt is not None:
        raise InputError(
            "The controller is continuous, with an ideal derivative, and the plant is discrete. "
            "Analyse it on the continuous plant, or import a discrete controller."
        )
    if not is_traced(plant.D) and np.asarray(plant.D).any():
        raise InputError(
            "The controller has an ideal derivative and the plant's D is not zero, so the loop's "
            f"gain grows without bound. {ROLL_OFF_ADVICE}"
        )
    proper = Controller(K0.A, K0.B, K0.C, K0.D)
    return *check_loop(plant, proper), astype(k.derivative, plant.A.dtype)


@compiled()
def _measuring_derivative(plant: Plant, K0: Controller, E: Matrix) -> Pair:
    """`with_same_poles` for checked input."""
    r = plant.outputs
    C = jnp.vstack([plant.C, dot(plant.C, plant.A)])
    D = jnp.vstack([plant.D, dot(plant.C, plant.B)])
    # The noise plays no part here, and only has to fit the new outputs.
    noise = {"V": jnp.eye(2 * r, dtype=C.dtype), "WV": jnp.zeros_like(C.T)}
    k = with_fields(K0, B=jnp.pad(K0.B, ((0, 0), (0, r))), direct=jnp.hstack([K0.D, E]))
    return with_fields(plant, C=C, D=D, **noise), _nan_if_plant_has_D(plant, k)


@compiled()
def _moving_a_zero(plant: Plant, K0: Controller, E: Matrix) -> Pair:
    """`with_same_loop_gain` for checked input. The plant's output becomes ``y + (dy/dt) / a``."""
    # Any rate is exact. One among the loop's own adds no new time scale, and so costs no digits.
    rate = natural_rate(ports(*_measuring_derivative(plant, K0, E)).A)
    C, D = plant.C + dot(plant.C, plant.A) / rate, dot(plant.C, plant.B) / rate
    k = Controller(*lagged(K0, E, rate))
    return with_fields(plant, C=C, D=D), _nan_if_plant_has_D(plant, k)


def _nan_if_plant_has_D(plant: Plant, k: Controller) -> Controller:
    """The controller, or NaN if the plant has a D. Under a transform `_checked` cannot see that."""
    return nan_unless(~plant.D.any(), k)
