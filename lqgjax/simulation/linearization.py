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
from ..base.jax_insides import as_mapped
from ..base.jax_modes import without_debug_checks
from ..base.numerics import numerics
from ..base.periods import is_discrete
from ..base.trees import array_module, is_traced, known_values
from ..systems.plant import Plant
from .index_bounds import require_indices_in_range
from .jacobians import jacobian, over
from .model import Model, check_point, refuse_matrices
from .side_limits import Verdict
from .user_functions import Signature, in_users_terms, require_callable

# A point is at rest if its drift is below this share of the terms that cancel in it.
_AT_REST = 1e-5


def linearize(
    f: Callable | Model,
    x0: Any = None,
    u0: Any = None,
    *,
    output: Callable | None = None,
    dt: Any = None,
    **weights: Any,
) -> Plant:
    """The plant of small deviations from the state x0 and the input u0, by automatic derivatives.

    It works under `jax.vmap` and `jax.grad`, in the point and in whatever the functions close over.
    It finds the derivative of a model like ``norm(v) * v`` at zero, for which JAX alone gives NaN.
    It warns if the point is not an equilibrium, and if the model has a kink or a jump there. Under
    `jax.jit` values are unknown, so nothing warns. Under any transform a slope that is not finite
    stays in the plant, and the functions that take the plant then report it as invalid.

    A kink or a jump inside a loop, a `jax.lax.cond` or a Python ``if`` is missed if a sum hides it,
    as in ``1 + x > 1`` at zero. An index is checked if it is a constant, or counts the first 256
    steps of a loop. To read the last entry for any later index, use ``x.at[i].get(mode="clip")``.

    Args:
        f: ``f(x, u)``, the state's derivative, written with `jax.numpy`. Or a `Model`, in which
            any other arguments that are given replace its own.
        x0: The state, as a vector. Leading axes give a batch of plants.
        u0: The input, as a vector. Its leading axes broadcast with those of x0.
        output: ``output(x, u)``, the measurement. The default is the whole state.
        dt: The sample time of a discrete model, whose f returns the next state. To sample a
            continuous model, leave it out and use `discretize` on the result.
        **weights: Any other arguments of `Plant`, such as Q, R, W, V, G and the names.

    Raises:
        InputError: If the model has no finite derivative, or indexes past the end of an array.

    Example:
        >>> import jax.numpy as jnp, lqgjax as lj
        >>> pendulum = lambda x, u: jnp.array([x[1], 9 * jnp.sin(x[0]) + u[0]])
        >>> print(lj.linearize(pendulum, [0, 0], [0], output=lambda x, u: x[0]).A)
        [[0. 1.]
         [9. 0.]]
    """
    if isinstance(f, Model):
        given = {"x0": x0, "u0": u0, "output": output, "dt": dt}
        changes = {name: value for name, value in given.items() if value is not None} | weights
        model = checks.in_available_precision(f.replace(**changes) if changes else f)
        x, u, dt, make_plant = model.x0, model.u0, model.dt, model.frame.replace
        differentiate = functools.partial(over(model._batch, _differentiated_model), model)
    else:
        require_callable(f, output)
        refuse_matrices(weights)
        if x0 is None or u0 is None:
            raise InputError("linearize needs the point x0 and u0, unless it is given a Model.")
        x, u, signature = check_point(x0, u0, checks.working_dtype(x0, u0))
        make_plant = functools.partial(Plant, dt=dt, **weights)
        differentiate = functools.partial(_differentiated, f, output, signature, x, u)

    n = x.shape[-1]
    # A healthy model may pass through NaN, as in a branch that is not taken.
    with without_debug_checks(), np.errstate(all="ignore"):
        slopes, values, verdict = differentiate()
        if not is_traced(slopes):
            _require_finite(np.asarray(slopes), n)
        if verdict is not None:
            _warn_of_kinks(verdict, n)
    slopes, values = map(array_module((slopes, values)).asarray, (slopes, values))
    A, B, C, D = slopes[..., :n, :n], slopes[..., :n, n:], slopes[..., n:, :n], slopes[..., n:, n:]
    _warn_of_drift((x, u, values[..., :n], A, B), is_discrete(dt))
    return make_plant(A=A, B=B, C=C, D=D)


def _differentiated_model(model: Model) -> tuple[Any, Any, Verdict | None]:
    """`_differentiated` for one model."""
    return _differentiated(model.f, model.output, model._signature, model.x0, model.u0)


def _differentiated(
    f: Callable, output: Callable | None, signature: Signature, x0: Any, u0: Any
) -> tuple[Any, Any, Verdict | None]:
    """`jacobian` of [f; output] in [x; u], at a point or a batch of them, with checked indices."""
    points = jnp.asarray(array_module((x0, u0)).concatenate([x0, u0], axis=-1))

    def both(point: Any) -> Any:
        x, u = point[: signature.states], point[signature.states :]
        return jnp.concatenate([signature.change(f, x, u), signature.evaluate(output, x, u)])

    one_point = jax.ShapeDtypeStruct(points.shape[-1:], points.dtype)
    with in_users_terms():
        try:
            traced = indexed = jax.make_jaxpr(both)(one_point)
        except (TypeError, ValueError, jax.errors.NonConcreteBooleanIndexError):
            # It needs values, as for a Python if. Its linear part still has the same indices.
            linear = jax.linearize(both, points.reshape(-1, points.shape[-1])[0])[1]
            traced, indexed = None, jax.make_jaxpr(linear)(one_point)
        require_indices_in_range(indexed)
        return jacobian(both, traced, points)


def _entry_names(place: Any, n: int) -> tuple[str, str]:
    """The names of the result and the argument at a place in a batch of Jacobians: f[0], u[1]."""
    *item, row, column = map(int, place)
    result = f"f[{row}]" if row < n else f"output[{row - n}]"
    if item:
        result += f" of item {item[0] if len(item) == 1 else tuple(item)}"
    return result, f"x[{column}]" if column < n else f"u[{column - n}]"


def _require_finite(slopes: np.ndarray, n: int) -> None:
    """Raise `InputError`, naming the entry, if a slope is not finite. n counts the states."""
    if not np.isfinite(slopes).all():
        # An infinite slope makes NaN of the others in its row, so it is the one to name.
        is_bad = np.isinf(slopes) if np.isinf(slopes).any() else np.isnan(slopes)
        result, argument = _entry_names(np.argwhere(is_bad)[0], n)
        raise InputError(
            f"The model has no finite derivative at this point: {result} has none in {argument}. "
            "A square root has none at zero, and nor has a quotient that is 0 / 0."
        )


def _warn_of_kinks(verdict: Verdict, n: int) -> None:
    """Warn of the first entry whose sides differ. The last column of a verdict is the value."""
    parts = verdict.differs, verdict.is_unsure, verdict.least, verdict.most
    xp = array_module(parts)
    tables = xp.stack([xp.asarray(part, verdict.least.dtype) for part in parts])
    differs, is_unsure, least, most = _with_mapped_axes_first(tables)
    if not (differs + is_unsure).any():
        return
    jumps = differs * (np.arange(differs.shape[-1]) == differs.shape[-1] - 1)
    # A jump in a value is reported before a kink, and a kink before an entry that is unsure.
    worst = next(flags for flags in (jumps, differs, is_unsure) if flags.any())
    place = tuple(np.argwhere(worst)[0])
    (result, argument), low, high = _entry_names(place, n), least[place], most[place]
    if jumps[place]:
        problem = (
            f"{result} jumps at this point, and is between {low:.3g} and {high:.3g} on its two "
            "sides. The plant's slopes leave that jump out."
        )
    elif differs[place]:
        problem = (
            f"the slopes of {result} in {argument} differ on the two sides of this point, from "
            f"{low:.3g} to {high:.3g}. The plant holds one slope, which is wrong for some side."
        )
    else:
        problem = (
            f"{result} has a quotient that is 0 / 0 at this point, and the branch that is taken "
            "there does not match the one beside it. Give that branch the quotient's Taylor series."
        )
    warnings.warn(f"The model is not smooth: {problem}", stacklevel=3)


def _with_mapped_axes_first(tables: Any) -> np.ndarray:
    """A stack of arrays as NumPy's, even under a caller's vmaps.

    The stack's own axis stays first. The mapped axes follow it, as batch axes of each array.
    """
    while (mapped := as_mapped(tables)) is not None:
        tables = mapped.whole if mapped.axis is None else jnp.moveaxis(mapped.whole, mapped.axis, 1)
    return np.asarray(tables)


@functools.partial(jax.jit, static_argnames="discrete")
@numerics
def _drift(x: Any, u: Any, change: Any, A: Any, B: Any, discrete: bool) -> Any:
    """How each state moves from the point, or zero where it counts as at rest.

    The drift is f(x, u), or f(x, u) - x in discrete time. The terms that cancel in it are estimated
    as each slope times its entry of the point. A state is at rest if its drift is within `_AT_REST`
    of those terms, plus a few units of the round-off in f.
    """
    point, AB = abs(jnp.concatenate([x, u], -1))[..., None, :], jnp.concatenate([A, B], -1)
    slopes = abs(AB - jnp.eye(A.shape[-1], AB.shape[-1], dtype=x.dtype) if discrete else AB)
    drift, eps = change - x if discrete else change, jnp.finfo(x.dtype).eps
    allowed = _AT_REST * slopes * point + 16 * eps * abs(AB) * jnp.maximum(point, 1)
    return jnp.where(abs(drift) <= allowed.sum(-1), 0, drift)


def _warn_of_drift(model: tuple, discrete: bool) -> None:
    """Warn if the point is known not to be an equilibrium. ``model`` is (x, u, f(x, u), A, B)."""
    drift = known_values(_drift(*jax.lax.stop_gradient(model), discrete=discrete))
    if drift is not None and drift.any():
        moving = "f(x0, u0) - x0" if discrete else "f(x0, u0)"
        worst = drift.flat[np.nan_to_num(abs(drift), nan=np.inf).argmax()]
        text = (
            f"The point is not an equilibrium: {moving} has an entry of {worst:.3g}. The plant "
            "leaves that drift out."
        )
        if discrete:
            text += " With a dt, f must return the next state, and not its derivative."
        warnings.warn(text, stacklevel=3)
