"""The operations of a traced model at which it may fail to be smooth.

A model that is built of other operations alone is smooth, and so is one whose switches are all
away from their switching points. Neither fact depends on units or on a tolerance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from ..base.trees import array_module, is_inexact

# For each primitive, the pairs of operands at whose equality it switches. None stands for zero.
_SWITCHES: dict[str, tuple[tuple[int, int | None], ...]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "max", "min"), ((0, 1),)),
    **dict.fromkeys(("abs", "sign", "sqrt", "rsqrt", "cbrt", "pow"), ((0, None),)),
    "clamp": ((1, 0), (1, 2)),
}
# These switch too, but not at a point that a pair of operands shows.
_HIDDEN_SWITCHES = {
    *("floor", "ceil", "round", "rem", "atan2", "sort", "top_k"),
    *("reduce_max", "reduce_min", "argmax", "argmin", "cummax", "cummin"),
}
# These only call their body once, with their own operands.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class Positions(NamedTuple):
    """How a model's switches stand at one point.

    Attributes:
        sides: For each switch, -1 or 1, or 0 if it is exactly at its switching point.
        zero_numerators: For each division, even one that is not taken, whether it divides zero.
        zero_denominators: For each division, whether it divides by zero.
    """

    sides: Any
    zero_numerators: Any
    zero_denominators: Any


def _is_switch(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _SWITCHES and is_inexact(equation.invars[0].aval)


def _is_hidden_switch(equation: JaxprEqn) -> bool:
    """Whether an operation on floats is one of `_HIDDEN_SWITCHES`, or truncates them."""
    name = equation.primitive.name
    truncates = name == "convert_element_type" and not is_inexact(equation.outvars[0].aval)
    return (truncates or name in _HIDDEN_SWITCHES) and is_inexact(equation.invars[0].aval)


def has_switches(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr, or any jaxpr inside it, has a switch, hidden or not."""
    return any(
        _is_switch(equation)
        or _is_hidden_switch(equation)
        or any(map(has_switches, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def has_hidden_switches(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr has a switch that `positions` misses, such as any in a loop or a branch."""
    for equation in jaxpr.eqns:
        hides = has_hidden_switches if equation.primitive.name in _CALLS else has_switches
        if _is_hidden_switch(equation) or any(map(hides, jaxprs_in_params(equation.params))):
            return True
    return False


def positions(traced: Any, point: Any) -> Positions:
    """How the switches of a closed jaxpr stand at this value of its one argument."""
    constants = [jax.lax.stop_gradient(a) if is_inexact(a) else a for a in traced.consts]
    watched = _watched_operands(traced.jaxpr, constants, [point])
    xp = array_module([operands for _, operands in watched])
    sides, zeros = [np.zeros(0, np.int8)], [np.zeros((2, 0), bool)]
    for name, operands in watched:
        operands = list(map(xp.asarray, operands))
        if name == "div":
            zeros.append(xp.stack(xp.broadcast_arrays(*operands)).reshape(2, -1) == 0)
        for first, second in _SWITCHES.get(name, ()):
            a, b = operands[first], 0 if second is None else operands[second]
            sides.append(xp.ravel((a > b).astype(np.int8) - (a < b).astype(np.int8)))
    return Positions(xp.concatenate(sides), *xp.concatenate(zeros, axis=1))


def _is_watched(equation: JaxprEqn) -> bool:
    """Whether an operation is a switch or a division of real floats, or a call that holds one."""
    name = equation.primitive.name
    if name in _CALLS:
        return any(any(map(_is_watched, body.eqns)) for body in jaxprs_in_params(equation.params))
    if not (name == "div" or name in _SWITCHES):
        return False
    operand: Any = equation.invars[0].aval
    return jnp.issubdtype(operand.dtype, jnp.floating)


def _computing(jaxpr: Jaxpr, wanted: list) -> Jaxpr:
    """The part of a jaxpr that computes these of its variables, and returns them."""
    needed, equations = set(map(id, wanted)), []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return jaxpr.replace(eqns=equations[::-1], outvars=wanted)


def _watched_operands(jaxpr: Jaxpr, constants: Any, arguments: list) -> list[tuple[str, list]]:
    """The name and the operands of each switch and each division, also in the calls."""
    equations = list(filter(_is_watched, jaxpr.eqns))
    if not equations:
        return []
    wanted = [variable for equation in equations for variable in equation.invars]
    values = iter(jax.core.eval_jaxpr(_computing(jaxpr, wanted), constants, *arguments))
    watched = []
    for equation in equations:
        name, operands = equation.primitive.name, [next(values) for _ in equation.invars]
        if name in _CALLS:
            body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            inner, inner_constants = getattr(body, "jaxpr", body), getattr(body, "consts", ())
            watched += _watched_operands(inner, inner_constants, operands)
        else:
            watched.append((name, operands))
    return watched
