"""The same problem in other units."""

from typing import NamedTuple

import jax
import numpy as np

import lqgjax as lj


class Units(NamedTuple):
    """Factors on the numbers that stand for each quantity.

    x, u, y and z are columns, with one factor for each signal. Rates are multiplied by ``speed``
    and costs by ``money``. The noise follows the time, so a variance changes only with its signal.
    """

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    z: np.ndarray
    speed: float
    money: float

    @classmethod
    def draw(cls, plant, k, rng, decades):
        """Independent factors, up to this many decades either way."""
        sizes = plant.states, plant.inputs, plant.outputs, k.order
        signals = [10 ** rng.uniform(-decades, decades, (size, 1)) for size in sizes]
        return cls(*signals, *10 ** rng.uniform(-decades, decades, 2))

    def alike(self, *names):
        """With one factor for all the entries of each named signal."""
        columns = {name: getattr(self, name) for name in names}
        return self._replace(**{name: np.full_like(c, c[0, 0]) for name, c in columns.items()})

    def plant(self, plant):
        (x, u, y, _, speed, money), p = self, jax.tree.map(np.asarray, plant)
        return lj.Plant(
            speed * x * p.A / x.T,
            speed * x * p.B / u.T,
            y * p.C / x.T,
            money * p.Q / x / x.T,
            money * p.R / u / u.T,
            speed * x * p.W * x.T,
            y * p.V * y.T / speed,
            D=y * p.D / u.T,
            N=money * p.N / x / u.T,
            WV=x * p.WV * y.T,
        )

    def controller(self, k):
        (_, u, y, z, speed, _), k = self, jax.tree.map(np.asarray, k)
        return lj.Controller(speed * z * k.A / z.T, speed * z * k.B / y.T, u * k.C / z.T)


def in_other_units(plant, k, rng, decades=4):
    """The same problem in other units of every signal and of time, and the factor on its cost."""
    units = Units.draw(plant, k, rng, decades)
    return units.plant(plant), units.controller(k), units.money
