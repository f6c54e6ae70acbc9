"""`mixed_sensitivity`: the H-infinity problem of a plant and three weights.

A disturbance w adds to the plant's output, so ``y = G u + w``. Under ``u = +K y`` the outputs are

    z = [w1 y; w2 u; w3 G u] = [w1 S; w2 K S; w3 (S - I)] w,        S = (I - G K)^-1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from ...base import checks
from ...base.errors import InputError
from ...base.periods import require_same
from ...base.trees import astype, is_traced, nan_unless
from ...io.interop import as_state_space
from ...linalg.arithmetic.small import dot
from ...run import Block, batched, compiled
from ...systems.plant import Plant
from ...systems.statespace import StateSpace
from .four_blocks import Matrices
from .h_infinity_design import HInfinity, h_infinity


def mixed_sensitivity(
    G: Any,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    *,
    gamma: Any = None,
    rtol: Any = 0.01,
    throw: bool = True,
) -> HInfinity:
    """The controller with nearly the least peak gain of ``[w1 S; w2 K S; w3 T]``, as ``mixsyn``.

    S is the sensitivity ``(I - G K)^-1``, and T is ``I - S``. So for scalar weights, S stays below
    ``gamma / |w1|`` at every frequency, and likewise for the others. The controller is for
    ``u = +K y``, and has the states of G and of the weights. All else is as in `h_infinity`.

    A weight is a number, a list with one for each signal, or a stable system in G's time domain,
    such as a `template`. A scalar system weighs each signal alike. An array of numbers is a batch.

    Args:
        G: A `Plant`, whose own weights are not used, a `StateSpace`, or a model of python-control
            or `scipy.signal`.
        w1: The weight on S, which is large where disturbances must be rejected.
        w2: The weight on K S, the effort. Without one the problem is usually singular.
        w3: The weight on T, which is large where the model is uncertain.
        gamma: A level to design for, in place of the least.
        rtol: The share by which ``gamma`` may be above ``lower``.
        throw: Whether a concrete status other than OK raises `SolverError`.

    Example:
        >>> import jax, scipy.signal, lqgjax as lj
        >>> jax.config.update("jax_enable_x64", True)
        >>> G = scipy.signal.lti([], [-0.1, -20, -20], 8000)
        >>> found = lj.robust.mixed_sensitivity(G, lj.robust.template(1e4, 1 / 1.5, 0.001), 1)
        >>> print(found.lower < 1.366 < found.gamma, found.controller.order)
        True 4
    """
    G, weights = as_state_space(G), [as_state_space(weight) for weight in (w1, w2, w3)]
    if not isinstance(G, Plant | StateSpace):
        raise InputError(
            "G must be an lqgjax.Plant or StateSpace, or a model of python-control or "
            f"scipy.signal, not {type(G).__name__}."
        )
    if all(weight is None for weight in weights):
        raise InputError("Give at least one of the weights w1, w2 and w3.")
    P = weighted_plant(G, *weights)
    return h_infinity(P, *G.D.shape[-2:], gamma=gamma, rtol=rtol, throw=throw)


@batched(w1=0, w2=0, w3=0)
def weighted_plant(G: Plant | StateSpace, w1: Any, w2: Any, w3: Any) -> StateSpace:
    """The system from [w; u] to [z; y], for one item."""
    outputs, inputs = G.D.shape
    given = ("w1", w1, outputs), ("w2", w2, inputs), ("w3", w3, outputs)
    weights = [_checked_weight(name, weight, size, G) for name, weight, size in given]
    return _joined(Matrices(G.A, G.B, G.C, G.D), weights, G.period)


def _checked_weight(name: str, weight: Any, size: int, G: Any) -> Matrices:
    """A weight's matrices, for one signal or for ``size`` of them. None has no outputs."""
    dtype = G.A.dtype
    if not isinstance(weight, StateSpace):
        D = np.zeros((0, size), dtype) if weight is None else _gains(name, weight, size, dtype)
        A, B, C = (np.zeros(shape, dtype) for shape in ((0, 0), (0, size), (len(D), 0)))
        return Matrices(A, B, C, D)  # type: ignore[arg-type]
    if weight.D.shape != (1, 1) and weight.D.shape[1] != size:
        raise InputError(
            f"{name} must be a scalar system or have {size} inputs, but its D has shape "
            f"{weight.D.shape}."
        )
    matrices = astype(Matrices(weight.A, weight.B, weight.C, weight.D), dtype)
    if not len(weight.A):  # A constant suits either time domain.
        return matrices
    same = require_same(name, weight.period, G.period, "Give it the plant's dt, as template takes.")
    return nan_unless(same, matrices) if is_traced(same) else matrices


def _gains(name: str, weight: Any, size: int, dtype: Any) -> Any:
    """The diagonal matrix for a number, or for a list with one for each signal."""
    if callable(weight):
        raise InputError(f"{name} must be a number or a system, not {type(weight).__name__}.")
    gains = checks.real_array(name, weight, dtype)
    if gains.shape not in ((), (size,)):
        raise InputError(
            f"{name} must be a number, a list of {size} or a system, but it has shape "
            f"{gains.shape}."
        )
    return np.eye(size, dtype=dtype) * gains.reshape(1, -1)


@compiled(block=Block.ARITHMETIC)
def _joined(G: Matrices, weights: list[Matrices], period: Any) -> StateSpace:
    """The system that heads this file. Its states are those of G and then those of the weights."""
    (r, m), n, dtype = G.D.shape, len(G.A), G.A.dtype
    for_each_signal = (
        [jnp.kron(M, jnp.eye(size // W.D.shape[1], dtype=dtype)) for M in W]
        for W, size in zip(weights, (r, m, r), strict=True)
    )
    W = Matrices(*(block_diag(*parts) for parts in zip(*for_each_signal, strict=True)))
    # The weights' inputs [y; u; G u], from G's state and from [w; u].
    of_x = jnp.vstack([G.C, jnp.zeros((m, n), dtype), G.C])
    of_inputs = jnp.eye(2 * r + m, r + m, dtype=dtype).at[:r, r:].set(G.D).at[r + m :, r:].set(G.D)
    more_states = (0, 0), (0, len(W.A))
    return StateSpace(
        jnp.block([[jnp.pad(G.A, more_states)], [dot(W.B, of_x), W.A]]),
        jnp.vstack([jnp.pad(G.B, ((0, 0), (r, 0))), dot(W.B, of_inputs)]),
        jnp.block([[dot(W.D, of_x), W.C], [jnp.pad(G.C, more_states)]]),
        jnp.vstack([dot(W.D, of_inputs), of_inputs[:r]]),
        dt=period,
    )
