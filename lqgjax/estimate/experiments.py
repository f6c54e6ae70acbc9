"""The estimators' only access to a black box, which checks its answers and counts its calls."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..base import checks
from ..base.errors import InputError, SolverError
from ..base.periods import require_continuous
from ..base.status import Status
from ..base.trees import is_traced, item
from ..simulation.rollout import Sinusoid
from ..systems.controller import Controller, without_zero_feedthrough
from .boxes import BlackBox


def require_concrete(name: str, value: Any) -> None:
    """Raise `InputError` if the value holds a tracer, which plain Python cannot compute with."""
    if is_traced(value):
        raise InputError(
            f"{name} belongs to a JAX transform, but the estimators run in plain Python. Call "
            "them outside jit, vmap and grad."
        )


def host_controller(k0: Any) -> Controller:
    """k0 with NumPy leaves, once it is checked to be one concrete, continuous controller."""
    require_concrete("k0", k0)
    require_continuous("estimate.learn, like the other estimators,", k0)
    return jax.device_get(without_zero_feedthrough(checks.single("k0", k0, Controller)))


def not_stabilizing(evidence: str) -> SolverError:
    """The error for a first controller under which the loop diverges."""
    return SolverError(f"{Status.NOT_STABILIZING.message} {evidence}", Status.NOT_STABILIZING)


class Experiments:
    """Runs experiments on a box, with seeds from one generator.

    ``methods`` names the methods that the box must have. ``count`` is the number of experiments so
    far, and ``random`` is the generator, which the estimators use for their own draws too.
    """

    def __init__(self, box: BlackBox, seed: int, *methods: str) -> None:
        for method in methods:
            if not callable(getattr(box, method, None)):
                raise InputError(
                    f"box must be a BlackBox, but {type(box).__name__} has no method {method}. To "
                    "hide a known plant, wrap it in SimulatedBox or ExactBox."
                )
        self.box, self.count = box, 0
        self.random = np.random.default_rng(checks.count("seed", seed))

    def seeds(self, count: int) -> list[int]:
        """Draw this many fresh seeds for the box."""
        return self.random.integers(2**31, size=count).tolist()

    def costs(self, ks: Controller, seed: int) -> Float[np.ndarray, " batch"]:
        """The cost of each controller of a batch on one seed. NaN counts as divergence."""
        total = len(ks.A)
        self.count += total
        if hasattr(self.box, "costs"):
            reported = self.box.costs(ks, seed)
        else:
            reported = [self.box.cost(item(ks, i), seed) for i in range(total)]
        try:
            values = np.asarray(reported)
        except ValueError:  # A ragged answer, which the next test refuses.
            values = np.asarray(None)
        if values.dtype.kind not in "iuf" or values.size != total:
            raise InputError(
                f"The box must report one real number for each controller, not {reported!r:.80}."
            )
        if (values < 0).any():
            raise InputError(
                f"The box reported the cost {np.nanmin(values):.3g}. A cost is never negative: "
                "report inf for a loop that diverges."
            )
        return np.where(np.isnan(values), np.inf, values).astype(float).ravel()

    def cost(self, k: Controller, seed: int) -> float:
        """The cost of one controller."""
        return self.costs(item(k, None), seed)[0]

    def signals(self, k: Controller, wave: Sinusoid, times: np.ndarray) -> np.ndarray:
        """The box's [y; z] under a sinusoid, on a fresh seed, with a row for each time."""
        self.count += 1
        signals = np.asarray(self.box.excite(k, wave, times, *self.seeds(1)))
        expected = len(times), sum(k.B.shape)
        if signals.shape != expected or signals.dtype.kind not in "iuf":
            raise InputError(
                f"The box must report real [y; z] of shape {expected}, one row for each time, but "
                f"it gave {signals.dtype} of shape {signals.shape}."
            )
        return signals.astype(float)
