"""Learning without a model: the quantities of Algorithm 1 from experiments alone.

The estimators see only a `BlackBox`. They run on the host, because a black box is plain Python and
because they choose orders from the data. `simulate` works under `jax.jit` and `jax.vmap`.
"""

from ..simulation.rollout import Rollout, Sinusoid, simulate
from .algorithm_1_measured import youla_descent
from .boxes import BlackBox, ExactBox, SimulatedBox
from .fitting import Fit, low_order_fit, vector_fit
from .gradients import residue, sensitivity
from .learning import learn
from .linearized import Rational, linearized_fit
from .sine_response import Response, frequency_response
from .step_guard import Learning

__all__ = [
    "BlackBox",
    "ExactBox",
    "Fit",
    "Learning",
    "Rational",
    "Response",
    "Rollout",
    "SimulatedBox",
    "Sinusoid",
    "frequency_response",
    "learn",
    "linearized_fit",
    "low_order_fit",
    "residue",
    "sensitivity",
    "simulate",
    "vector_fit",
    "youla_descent",
]
