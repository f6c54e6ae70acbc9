"""The result of `solve`."""

from jaxtyping import Array, Float, Int

from ..base.status import Result
from ..systems.controller import Controller
from .certificate import Certificate

# The line that `solve` gives to ``progress`` after each round.
PROGRESS = "Round {}: cost {:.10g}, gap {:.2g}"


class Solution(Result):
    """What `solve` returns.

    Attributes:
        controller: The best controller found, of order n. NaN if there was no stable start.
        cost: Its cost.
        certificate: Its certificate.
        status: OK exactly when the controller is certified optimal.
        rounds: The number of rounds taken.
        costs: The start's cost, then the cost after each round's reduction to order n. Entries
            past ``rounds`` are NaN.
        youla_costs: The cost after each round's Youla step, before its reduction, padded likewise.
        used_riccati: Whether the Riccati controller was used: because that was the method, or
            because the rounds stalled. That never happens with a ``k0``.
    """

    controller: Controller
    cost: Float[Array, ""]
    certificate: Certificate
    rounds: Int[Array, ""]
    costs: Float[Array, " max_rounds+1"]
    youla_costs: Float[Array, " max_rounds"]
    used_riccati: Array

    _placeholders = ("costs", "youla_costs")
