"""Two peers as a user would write them in JAX, with no safeguards: the cost, and the optimum."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

import lqgjax as lj

# Doubling ends when the squared norm of the transition is below this, or after so many squarings.
_VANISHED, _MOST_SQUARINGS = 1e-16, 40


def _gramians(A: jax.Array, Q: jax.Array, W: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P and Sigma by Smith's doubling, with the same squarings for both. NaN if A is unstable."""
    size = len(A)
    shift = jnp.sqrt((abs(jnp.vdot(A, A.T)) + jnp.trace(A) ** 2 / size) / (2 * size))
    U = jnp.linalg.inv(shift * jnp.eye(size, dtype=A.dtype) - A)

    def double(state: tuple) -> tuple:
        squarings, E, P, Sigma = state
        return squarings + 1, E @ E, P + E.T @ P @ E, Sigma + E @ Sigma @ E.T

    def is_running(state: tuple) -> jax.Array:
        squarings, E, _, _ = state
        return (jnp.vdot(E, E) > _VANISHED) & (squarings < _MOST_SQUARINGS)

    E = 2 * shift * U - jnp.eye(size, dtype=A.dtype)
    start = 0, E, 2 * shift * U.T @ Q @ U, 2 * shift * U @ W @ U.T
    _, E, P, Sigma = jax.lax.while_loop(is_running, double, start)
    stable = jnp.vdot(E, E) <= _VANISHED
    return jnp.where(stable, P, jnp.nan), jnp.where(stable, Sigma, jnp.nan)


@jax.custom_vjp
def _loop_cost(A: jax.Array, Q: jax.Array, W: jax.Array) -> jax.Array:
    return _with_gramians(A, Q, W)[0]


def _with_gramians(A: jax.Array, Q: jax.Array, W: jax.Array) -> tuple:
    P, Sigma = _gramians(A, Q, W)
    return jnp.vdot(Q, Sigma), (P, Sigma)


def _slopes(gramians: tuple, wanted: jax.Array) -> tuple:
    P, Sigma = gramians
    return 2 * wanted * P @ Sigma, wanted * Sigma, wanted * P


_loop_cost.defvjp(_with_gramians, _slopes)


def _riccati(A: jax.Array, G: jax.Array, Q: jax.Array) -> jax.Array:
    """X with A'X + X A - X G X + Q = 0, by the structured doubling of Chu, Fan and Lin."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    shift = jnp.sqrt((jnp.vdot(A, A) + jnp.vdot(G, Q)) / len(A))
    U = jnp.linalg.inv(A - shift * identity)
    W = jnp.linalg.inv(A - shift * identity + G @ U.T @ Q)

    def double(state: tuple) -> tuple:
        squarings, E, G, X = state
        M = jnp.linalg.inv(identity + G @ X)
        return squarings + 1, E @ M @ E, G + E @ M @ G @ E.T, X + E.T @ X @ M @ E

    def is_running(state: tuple) -> jax.Array:
        squarings, E, _, _ = state
        return (jnp.vdot(E, E) > _VANISHED) & (squarings < _MOST_SQUARINGS)

    start = 0, identity + 2 * shift * W, 2 * shift * W @ G @ U.T, 2 * shift * U.T @ Q @ W
    return jax.lax.while_loop(is_running, double, start)[3]


def riccati_design(plant: lj.Plant) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A_K, B_K and C_K of the optimum, for a continuous plant with no D and no cross terms."""
    A, B, C = plant.A, plant.B, plant.C
    with jax.default_matmul_precision("highest"):
        to_input, to_output = jnp.linalg.solve(plant.R, B.T), jnp.linalg.solve(plant.V, C)
        sides = (A, A.T), (B @ to_input, C.T @ to_output), (plant.Q, plant.W)
        P, H = jax.vmap(_riccati)(*map(jnp.stack, sides))
        K, L = to_input @ P, H @ to_output.T
        return A - B @ K - L @ C, L, -K


def cost(plant: lj.Plant, k: lj.Controller) -> jax.Array:
    """The continuous cost of a plant with no D and no cross terms."""
    A = jnp.block([[plant.A, plant.B @ k.C], [k.B @ plant.C, k.A]])
    Q, W = block_diag(plant.Q, k.C.T @ plant.R @ k.C), block_diag(plant.W, k.B @ plant.V @ k.B.T)
    return _loop_cost(A, Q, W)
