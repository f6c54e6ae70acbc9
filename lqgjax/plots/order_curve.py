"""The figure of the cost against the controller's order: what each state is worth."""

from typing import Any

import numpy as np

from ..base.errors import InputError
from ..tuning.tuner import Tuning
from .canvas import draw_costs


def cost_by_order(result: Tuning) -> Any:
    """The cost that `tune` found at each order up to its own, beside the global optimum.

    An order at which no controller was stable and within the limits is marked on the top edge.
    """
    if not isinstance(result, Tuning) or result.order_costs is None or np.ndim(result.cost):
        raise InputError(
            "This takes one result of tune(plant, order, every_order=True), with no structure, "
            "start or mask."
        )
    costs = np.asarray(result.order_costs)
    orders, least = np.arange(1, len(costs) + 1), float(result.optimal_cost)
    figure, axis = draw_costs(orders, costs, costs < np.inf, least, ("tune", "none found"))
    axis.locator_params("x", integer=True, min_n_ticks=1)
    axis.set(title="The price of a low order", xlabel="States of the controller")
    return figure
