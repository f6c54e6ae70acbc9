"""The sweeps in this folder. Their digests depend on this code, so never change it."""

import dataclasses

import control
import numpy as np
import scipy.stats

import lqgjax as lj
from lqgjax import optimal_cost

SCALE = 2.0
K = control.ss(-3, 1, -0.5, 0)
NORMAL = scipy.stats.norm(1, 2)
POLES = -np.arange(1.0, 7)


@dataclasses.dataclass(slots=True)
class Options:
    tags: set


OPTIONS = Options({"slow", "fast", "stiff", "noisy", "damped"})


def plain(plant, price):
    return {
        "cost": SCALE * optimal_cost(plant.replace(R=price)),
        "over": max(0, float(price) - 4.5),
    }


def with_a_system(plant, price):
    return {"cost": price * lj.cost(plant, lj.Controller(K.A, K.B, K.C))}


def with_unsteady_digest(plant, price):
    return {"size": NORMAL.std() * len(OPTIONS.tags) * price * plant.A[0, 0]}


def sweep(method, folder):
    plants = lj.Plant(POLES[:, None, None], 1, 1)
    own = {"parameters": {"price": np.arange(1.0, 7)}} if callable(method) else {}
    return lj.sweep(plants, folder, method=method, chunk_size=2, progress=False, **own)
