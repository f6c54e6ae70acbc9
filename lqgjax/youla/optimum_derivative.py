"""How an optimal controller moves with its plant, from the optimality conditions alone."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.dense import invert
from ..linalg.small import Matrix, solve_semidefinite
from ..systems.controller import Controller, estimate_map, observer_controller
from ..systems.cost import cost
from ..systems.loop import closed_loop
from ..systems.optimum import feedback_gain
from ..systems.plant import Plant, cost_weight, dual
from ..systems.time_domain import time_domain


def _newton_gain(plant: Plant, K: Matrix) -> Matrix:
    """The best reply to the cost of the gain K. At the optimum it does not depend on K."""
    signals = jnp.vstack([jnp.eye(plant.states, dtype=K.dtype), -K])
    P = time_domain(plant).gramian(
        (plant.A - plant.B @ K).T, signals.T @ cost_weight(plant) @ signals
    )
    return feedback_gain(plant, P)


def optimum_tangent(plant: Plant, change: Plant, k: Controller) -> tuple[Controller, Array]:
    """The change in an optimal controller of order n, in its own coordinates, and in its cost."""
    n, Sigma = plant.states, closed_loop(plant, k).Sigma
    # The state of a read-out is the estimate of x already. For any other, T z is.
    T = estimate_map(plant, k)
    T = jnp.where(T.any(), T, solve_semidefinite(Sigma[n:, n:], Sigma[n:, :n]).T)
    T = jax.lax.stop_gradient(T)
    T_inverse = invert(T)

    def optimum(plant: Plant) -> tuple[Controller, Array]:
        K, L = _newton_gain(plant, -k.C @ T_inverse), _newton_gain(dual(plant), (T @ k.B).T).T
        new = observer_controller(plant, K, L)
        return Controller(T_inverse @ new.A @ T, T_inverse @ new.B, new.C @ T), cost(plant, k)

    return jax.jvp(optimum, (plant,), (change,))[1]
