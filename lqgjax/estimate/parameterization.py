"""The controllers that Youla parameters stand for, when M22 is an estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.trees import astype
from ..run import Block, compiled
from ..systems.controller import Controller
from ..systems.embedding import Embedding
from ..systems.host import System
from ..systems.statespace import StateSpace
from ..transfer.basis import Basis
from ..transfer.function import Transfer
from ..youla.feedback import youla_controller
from .experiments import Experiments

# The coefficients of Q on the basis, then its static part.
Points = Float[np.ndarray, "*batch terms+1 rows columns"]


class Parameterization(NamedTuple):
    """The map from a parameter Q to its controller, around k0 and a model of k0's M22.

    ``embedding`` says where Q enters the loop. With no ``basis``, Q has only a static part.
    """

    k0: Controller
    M22: System
    embedding: Embedding
    basis: Basis | None

    def controllers(self, points: Points) -> Controller:
        """The controllers of these points, on the host."""
        return jax.device_get(
            jax.vmap(_controller, (None, 0))(*astype((self, points), self.k0.A.dtype))
        )

    def costs(self, experiments: Experiments, points: Points, seeds: list[int]) -> np.ndarray:
        """The measured cost of each point, as a mean over the seeds."""
        ks = self.controllers(points)
        return np.mean([experiments.costs(ks, seed) for seed in seeds], axis=0)


@compiled(block=Block.LONG)
def _controller(youla: Parameterization, point: Any) -> Controller:
    """The controller of one point."""
    if youla.basis is None:
        D = point[-1]
        Q = StateSpace(jnp.zeros((0, 0), D.dtype), D[:0], D[:, :0], D)
    else:
        Q = Transfer(youla.basis, point[:-1], point[-1]).to_state_space()
    return youla_controller(youla.k0, StateSpace(*youla.M22), youla.embedding.widen(Q))
