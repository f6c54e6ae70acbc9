"""The controllers that Youla parameters stand for, when M22 is an estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.trees import astype
from ..run.programs import compiled
from ..systems.controller import Controller
from ..systems.embedding import Embedding
from ..systems.host import System
from ..systems.statespace import StateSpace
from ..transfer.basis import Basis
from ..transfer.function import Transfer
from ..youla.feedback import youla_controller
from .boxes import BATCH
from .experiments import Experiments

# The coefficients of Q on the basis, then its static part.
Points = Float[np.ndarray, "*batch terms+1 rows columns"]


class Parameterization(NamedTuple):
    """k0 with an embedded parameter Q around a model of M22. No basis means static Q."""

    k0: Controller
    M22: System
    embedding: Embedding
    basis: Basis | None

    def controllers(self, points: Points) -> Controller:
        """The controllers of at most BATCH points, on the host."""
        filled = points[np.minimum(np.arange(BATCH), len(points) - 1)]
        ks = _controllers(*astype((self, filled), self.k0.A.dtype))
        return jax.tree.map(lambda a: np.asarray(a)[: len(points)], ks)

    def costs(self, experiments: Experiments, points: Points, seeds: list[int]) -> np.ndarray:
        """The measured cost of each point, as a mean over the seeds."""
        batches = [self.controllers(points[i : i + BATCH]) for i in range(0, len(points), BATCH)]
        costs = [np.concatenate([experiments.costs(ks, seed) for ks in batches]) for seed in seeds]
        return np.mean(costs, axis=0)


@compiled()
def _controllers(youla: Parameterization, points: Any) -> Controller:
    def controller(point: Any) -> Controller:
        if youla.basis is None:
            D = point[-1]
            Q = StateSpace(jnp.zeros((0, 0), D.dtype), D[:0], D[:, :0], D)
        else:
            Q = Transfer(youla.basis, point[:-1], point[-1]).to_state_space()
        return youla_controller(youla.k0, StateSpace(*youla.M22), youla.embedding.widen(Q))

    return jax.vmap(controller)(points)
