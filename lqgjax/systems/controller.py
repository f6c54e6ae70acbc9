"""A dynamic output-feedback controller."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base import checks
from ..base.batches import batched
from ..base.compile import compiled
from ..base.contexts import Function
from ..base.errors import InputError
from ..base.trees import astype
from ..linalg.small import Matrix, dot
from .plant import Plant, check_plant
from .statespace import StateSpace, system_matrices


class Controller(eqx.Module):
    """``dz/dt = A z + B y`` and ``u = C z``, of any order.

    The feedback is positive, ``u = +K(s) y``: a minus sign belongs inside C.
    """

    A: Float[Array, "q q"]
    B: Float[Array, "q r"]
    C: Float[Array, "m q"]

    def __init__(self, A: Any, B: Any, C: Any) -> None:
        A, B, C = system_matrices(A, B, C, checks.working_dtype(A, B, C), "_K")
        self.A, self.B, self.C = checks.common_batch(A_K=A, B_K=B, C_K=C)

    @property
    def order(self) -> int:
        """q, the number of states."""
        return self.A.shape[-1]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.A.shape[:-2]

    @batched()
    def __call__(self, s: Any) -> Complex[Array, "*points m r"]:
        """K(s) at one complex point or an array of them."""
        return StateSpace(self.A, self.B, self.C)(s)


def check_pair(plant: Any, k: Any) -> tuple[Plant, Controller]:
    """One plant and one controller that fit each other, in the plant's dtype."""
    plant, k = check_plant(plant), checks.single("The controller", k, Controller)
    if k.B.shape[1] != plant.outputs:
        raise InputError(
            f"B_K must have one column for each of the plant's {plant.outputs} outputs, but it "
            f"has shape {k.B.shape}."
        )
    if k.C.shape[0] != plant.inputs:
        raise InputError(
            f"C_K must have one row for each of the plant's {plant.inputs} inputs, but it has "
            f"shape {k.C.shape}."
        )
    return plant, astype(k, plant.A.dtype)


def of_pair(function: Function) -> Function:
    """A public function of a plant and a controller: it checks them, and is compiled."""
    run = compiled()(function)
    checked = functools.wraps(function)(lambda plant, k: run(*check_pair(plant, k)))
    return batched()(cast(Function, checked))


def observer_controller(plant: Plant, K: Matrix, L: Matrix) -> Controller:
    """The state feedback ``u = -K z`` on the estimate z of an observer with gain L."""
    return Controller(plant.A - dot(plant.B, K) - dot(L, plant.C - dot(plant.D, K)), L, -K)


def estimate_map(plant: Plant, k: Controller) -> Matrix:
    """[I 0] if the controller's first n states are an observer's estimate of x, and else zero."""
    n = plant.states
    identity = jnp.eye(n, k.order, dtype=k.A.dtype)
    if k.order < n:
        return 0 * identity
    return identity * is_near_observer(
        plant, leading_states(k, n), jnp.finfo(k.A.dtype).eps ** 0.75
    )


def is_near_observer(plant: Plant, k: Controller, rtol: Any) -> Any:
    """Whether A_K is an observer's, to this share of the terms that add up to each entry.

    For NumPy arrays this compiles nothing.
    """
    times = np.matmul if isinstance(k.A, np.ndarray) and isinstance(plant.A, np.ndarray) else dot

    def observer(p: Plant, k: Controller, sign: int) -> Matrix:
        return p.A + times(p.B, k.C) + sign * times(k.B, p.C + times(p.D, k.C))

    terms = observer(jax.tree.map(abs, plant), jax.tree.map(abs, k), 1)
    return (abs(observer(plant, k, -1) - k.A) <= rtol * terms).all()


def typical_rate(A: Matrix) -> Float[Array, ""]:
    """A positive rate on the scale of A's eigenvalues, whatever the units of the states."""
    rate = jnp.sqrt(abs(A * A.T).sum() / max(len(A), 1))
    return jnp.where(rate > 0, rate, 1)


def padded(k: Controller, order: int, pole: Any) -> Controller:
    """The same transfer matrix at a higher order: the new states are idle and have this pole."""
    extra = order - k.order
    if extra == 0:
        return k
    idle = jnp.diag(jnp.where(jnp.arange(order) >= k.order, pole, 0).astype(k.A.dtype))
    return Controller(
        jnp.pad(k.A, (0, extra)) + idle,
        jnp.pad(k.B, ((0, extra), (0, 0))),
        jnp.pad(k.C, ((0, 0), (0, extra))),
    )


def leading_states(k: Controller, order: int) -> Controller:
    """The controller without its later states."""
    return Controller(k.A[:order, :order], k.B[:order], k.C[:, :order])
