"""From a nonlinear model in JAX to a `Plant`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.periods import is_discrete
from ..base.trees import is_traced, known_values
from ..systems.plant import Plant

# A point is at rest if its drift is below this share of the terms that cancel in it.
_AT_REST = 1e-5


def linearize(
    f: Callable, x0: Any, u0: Any, *, output: Callable | None = None, dt: Any = None, **weights: Any
) -> Plant:
    """The plant of small deviations from the state x0 and the input u0, by automatic derivatives.

    It works under `jax.vmap` and `jax.grad`, in the point and in whatever the functions close over.
    It warns if the point is not an equilibrium, except under `jax.jit`, where values are unknown.

    Args:
        f: ``f(x, u)``, the state's derivative, written with `jax.numpy`.
        x0: The state, as a vector. Leading axes give a batch of plants.
        u0: The input, likewise.
        output: ``output(x, u)``, the measurement. The default is the whole state.
        dt: The sample time of a discrete model, whose f returns the next state. To sample a
            continuous model, leave it out and use `discretize` on the result.
        **weights: Any other arguments of `Plant`, such as Q, R, W, V, G and the names.

    Example:
        >>> import jax.numpy as jnp, lqgjax as lj
        >>> pendulum = lambda x, u: jnp.array([x[1], 9 * jnp.sin(x[0]) + u[0]])
        >>> print(lj.linearize(pendulum, [0, 0], [0], output=lambda x, u: x[0]).A)
        [[0. 1.]
         [9. 0.]]
    """
    if not callable(f) or not (output is None or callable(output)):
        raise InputError("f and output must be functions of the state and the input, as f(x, u).")
    if given := sorted(weights.keys() & set("ABCD")):
        raise InputError(f"{given[0]} comes from the model. For C and D, give output=.")
    dtype = checks.working_dtype(x0, u0)
    x0, u0 = checks.real_array("x0", x0, dtype), checks.real_array("u0", u0, dtype)

    def model(x: Any, u: Any) -> tuple:
        # A number is passed as one, and so is its derivative.
        x, u = (a if point.ndim else a[0] for a, point in ((x, x0), (u, u0)))
        found = f(x, u), x if output is None else output(x, u)
        change, y = (jnp.ravel(jnp.asarray(a)).astype(dtype) for a in found)
        if change.size != x.size:
            raise InputError(f"f must return {x.size} numbers, as x0 has, not {change.size}.")
        return (change, y), change

    def at(x: Any, u: Any) -> tuple:
        ((A, B), (C, D)), change = jax.jacfwd(model, (0, 1), has_aux=True)(x, u)
        return A, B, C, D, change

    x, u = (a if a.ndim else a[None] for a in (x0, u0))
    try:
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    except ValueError:
        raise InputError(f"The batch axes of x0 {x.shape} and u0 {u.shape} differ.") from None
    x, u = (jnp.broadcast_to(a, batch + a.shape[-1:]) for a in (x, u))
    for _ in batch:
        at = jax.vmap(at)
    _require_long_enough((f, output), x0, u0)
    try:
        *matrices, change = at(x, u)
    except (TypeError, ValueError) as error:
        if not any(isinstance(e, jax.errors.JAXTypeError) for e in (error, error.__cause__)):
            raise
        raise InputError(
            "JAX cannot differentiate the model. Write it with jax.numpy in place of numpy and "
            "math, and with jnp.where in place of an if on a value."
        ) from error
    if not (is_traced(matrices) or all(np.isfinite(M).all() for M in matrices)):
        raise InputError(
            "The model has no finite derivative at this point, as a square root or a norm has "
            "none at zero."
        )
    A, B, C, D = matrices
    _warn_of_drift((x, u, change, A, B), is_discrete(dt))
    return Plant(A, B, C, D=D, dt=dt, **weights)


def _require_long_enough(functions: tuple, x0: Any, u0: Any) -> None:
    """JAX reads the last entry in place of one past the end, where NumPy refuses."""
    for function in filter(None, functions):
        try:
            with warnings.catch_warnings(action="ignore"):
                function(*(np.ones(a.shape[-1:], a.dtype) for a in (x0, u0)))
        except IndexError as error:
            raise InputError(
                f"The model reads more entries than x0 or u0 has: {error}. Their shapes are "
                f"{x0.shape} and {u0.shape}."
            ) from None
        except Exception:  # It needs JAX's arrays, or other values.
            pass


@functools.partial(jax.jit, static_argnames="discrete")
@numerics
def _drift(x: Any, u: Any, change: Any, A: Any, B: Any, discrete: bool) -> Any:
    """How each state moves, or zero if that is little beside its terms, or only round-off."""
    point, moves = abs(jnp.concatenate([x, u], -1))[..., None, :], jnp.concatenate([A, B], -1)
    slopes = abs(moves - discrete * jnp.eye(A.shape[-1], moves.shape[-1], dtype=x.dtype))
    drift, eps = change - discrete * x, jnp.finfo(x.dtype).eps
    allowed = _AT_REST * slopes * point + 16 * eps * abs(moves) * jnp.maximum(point, 1)
    return jnp.where(abs(drift) <= allowed.sum(-1), 0, drift)


def _warn_of_drift(model: tuple, discrete: bool) -> None:
    drift = known_values(_drift(*jax.lax.stop_gradient(model), discrete=discrete))
    if drift is not None and drift.any():
        moving = "f(x0, u0) - x0" if discrete else "f(x0, u0)"
        worst = drift.flat[np.nan_to_num(abs(drift), nan=np.inf).argmax()]
        warnings.warn(
            f"The point is not an equilibrium: {moving} has an entry of {worst:.3g}. The plant "
            "leaves that drift out."
            + " With a dt, f must return the next state, and not its derivative."
            * discrete,
            stacklevel=3,
        )
