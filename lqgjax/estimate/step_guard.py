"""The guard on every step, and the record of a model-free run."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base.status import Result, Status
from ..systems.controller import Controller
from .experiments import Experiments, not_stabilizing

# The runs on which a noisy box judges a controller. If the seed fixes the noise, much of it cancels
# between two controllers, so fewer runs do.
_SEEDS_IF_REPEATABLE = 4
_SEEDS_OTHERWISE = 16
# A run that costs more than this many times the best controller's cost ends a candidate's trial.
_HOPELESS = 5
# Two runs whose costs differ by no more than this share count as having had the same noise.
_SAME_COST = 1e-9

_MESSAGES = {
    Status.STALLED: (
        "The measurements promise a lower cost, but the steps do not deliver it. The model of M22 "
        "may be poor or the costs too noisy: check the band, raise the amplitude, or run longer."
    ),
    Status.MAX_STEPS: "The cost was still falling at the last step. Raise steps.",
}


class Learning(Result):
    """What `learn` and `youla_descent` return.

    Attributes:
        controller: The last controller that was accepted, or k0. It is usable whatever the status.
        costs: The measured cost at the start and after each step. A rejected step repeats it.
        accepted: Whether each step was accepted.
        experiments: The number of calls on the box in all.
        experiments_by_step: The number of calls up to each entry of ``costs``.
        status: OK, MAX_STEPS or STALLED, as each function describes.
    """

    controller: Controller
    costs: Float[Array, " steps+1"]
    accepted: Bool[Array, " steps"]
    experiments: int
    experiments_by_step: Array

    @property
    def cost(self) -> Float[Array, ""]:
        """The measured cost of the controller."""
        return self.costs[-1]

    @property
    def message(self) -> str:
        """The status in words."""
        status = Status(int(self.status))
        return _MESSAGES.get(status, status.message)


class Guard:
    """Holds the best controller so far, and lets another replace it only if that measures better.

    Controllers are judged on seeds of their own, never on those that a step was computed from.

    Attributes:
        repeatable: Whether the seed fixes the box's noise.
        exact: Whether the box has no noise at all.
        scores: The best controller's cost on each judging seed.
        costs: The best cost at the start and after each step.
        counts: The number of experiments up to each entry of ``costs``.
        accepted: Whether each step was accepted.
    """

    def __init__(self, experiments: Experiments, k0: Controller) -> None:
        self.experiments, self.best = experiments, k0
        seeds = experiments.seeds(_SEEDS_OTHERWISE)
        # Two runs on one seed and a third on another show what kind of noise the box has.
        first, again, other = (experiments.cost(k0, seeds[i]) for i in (0, 0, 1))
        if not np.isfinite([first, again, other]).all():
            raise not_stabilizing("The box reported no finite cost for k0.")
        self.repeatable = abs(again - first) <= _SAME_COST * first
        self.exact = self.repeatable and abs(other - first) <= _SAME_COST * first
        self.seeds = seeds[: 1 if self.exact else _SEEDS_IF_REPEATABLE if self.repeatable else None]
        self.scores = np.array([first])
        if not self.exact:
            self.scores = np.array([experiments.cost(k0, seed) for seed in self.seeds])
        if not np.isfinite(self.scores).all():
            raise not_stabilizing("The box reported no finite cost for k0.")
        self.costs, self.counts = [self.cost], [experiments.count]
        self.accepted: list[bool] = []

    @property
    def cost(self) -> float:
        """The best controller's measured cost."""
        return float(self.scores.mean())

    def judge(self, k: Controller) -> np.ndarray:
        """A controller's cost on each judging seed. One hopeless run ends its trial, at inf."""
        scores = np.full(len(self.seeds), np.inf)
        for i, seed in enumerate(self.seeds):
            scores[i] = self.experiments.cost(k, seed)
            if scores[i] > _HOPELESS * self.cost:
                return np.full(len(self.seeds), np.inf)
        return scores

    def offer(self, k: Controller, scores: np.ndarray) -> bool:
        """Record a step to k, and return whether it is accepted, as it is if k scores better."""
        if not self.repeatable and scores.mean() < self.cost:
            # Both were chosen for a low score, so both scores are lucky. Measure them afresh.
            scores, again = self.judge(k), self.judge(self.best)
            self.scores = again if np.isfinite(again).all() else self.scores
        better = bool(scores.mean() < self.cost)
        if better:
            self.best, self.scores = k, scores
        self.record(better)
        return better

    def record(self, accepted: bool) -> None:
        """Add a step to the record. A step that found no controller to offer is not accepted."""
        self.accepted.append(accepted)
        self.costs.append(self.cost if accepted else self.costs[-1])
        self.counts.append(self.experiments.count)

    def result(self, status: Status) -> Learning:
        """The best controller and the record so far, as a `Learning` with this status."""
        return Learning(
            jnp.asarray(int(status), jnp.int32),
            jax.device_put(self.best),
            jnp.asarray(np.array(self.costs, self.best.A.dtype)),
            jnp.asarray(np.array(self.accepted, bool)),
            self.experiments.count,
            jnp.asarray(np.array(self.counts, np.int32)),
        )
