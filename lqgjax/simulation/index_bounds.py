"""Indices past the end of an array, found in the trace of a user's model.

NumPy refuses such an index. JAX reads the last entry in its place, and drops a write, so a slip in
a model would give a wrong plant. This check needs no values of the point, so it works under every
transform. It sees the indices that are constants, or that count the steps of a loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ..base.errors import InputError
from ..base.trees import is_traced

# A loop is followed in Python, so a longer one is checked only in its first steps.
_MOST_STEPS = 256


def require_indices_in_range(traced: Any) -> None:
    """Refuse a model whose closed jaxpr indexes past an end."""
    if _has_indices(traced.jaxpr):
        with jax.ensure_compile_time_eval():
            _Constants(traced.jaxpr, traced.consts, []).check()


def _is_indexing(equation: JaxprEqn) -> bool:
    """Whether an operation takes indices, and the user has not said what happens past the end."""
    primitive, modes = equation.primitive.name, jax.lax.GatherScatterMode
    mode, fill = equation.params.get("mode"), equation.params.get("fill_value")
    if primitive == "gather":
        # jnp.take fills with NaN unless it is given a value.
        return mode == modes.PROMISE_IN_BOUNDS or (fill is not None and bool(np.isnan(fill)))
    if primitive.startswith("scatter"):
        # JAX's own functions drop writes on purpose, but to arrays of integers.
        target: Any = equation.invars[0].aval
        return mode != modes.CLIP and jnp.issubdtype(target.dtype, jnp.inexact)
    return primitive in ("dynamic_slice", "dynamic_update_slice")


def _has_indices(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr, or any jaxpr inside it, has indices to check."""
    return any(
        _is_indexing(equation) or any(map(_has_indices, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class _Constants:
    """The values of a jaxpr's variables, computed on demand. An unknown value is None.

    ``makers`` gives the equation that computes each variable, and ``values`` holds those found so
    far. Arguments and constants that are left out, or are tracers, are unknown.
    """

    def __init__(self, jaxpr: Jaxpr, constants: Any, arguments: list) -> None:
        self.jaxpr = jaxpr
        self.makers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}
        inputs = dict(zip(jaxpr.constvars, constants, strict=False))
        inputs |= dict(zip(jaxpr.invars, arguments, strict=False))
        self.values = {variable: a for variable, a in inputs.items() if not is_traced(a)}

    def value(self, variable: Any) -> Any:
        """The value of a variable, or None if it is unknown.

        Only integers and flags are followed, so none of the model's arithmetic is repeated.
        """
        if isinstance(variable, Literal):
            return variable.val
        if getattr(variable.aval, "dtype", np.dtype(float)).kind not in "iub":
            return None
        if variable not in self.values and (maker := self.makers.get(variable)) is not None:
            self.values |= dict(zip(maker.outvars, self._results(maker), strict=True))
        return self.values.get(variable)

    def _results(self, equation: JaxprEqn) -> list:
        """The values of an equation's results, or None for each.

        They are unknown if an operand is, if the equation has effects, or if it has a body and is
        not a plain jit, as for a loop or a branch.
        """
        operands = list(map(self.value, equation.invars))
        is_plain = equation.primitive.name == "jit" or not any(jaxprs_in_params(equation.params))
        if equation.effects or not is_plain or any(operand is None for operand in operands):
            return [None] * len(equation.outvars)
        results = equation.primitive.bind(*operands, **equation.params)
        return results if equation.primitive.multiple_results else [results]

    def check(self) -> None:
        """Check every index here, and in the functions and loops that are called from here."""
        for equation in self.jaxpr.eqns:
            if _is_indexing(equation):
                self._check_indices(equation)
            for body in filter(_has_indices, jaxprs_in_params(equation.params)):
                constants = getattr(equation.params.get("jaxpr"), "consts", ())
                if equation.primitive.name == "scan":
                    self._check_loop(equation, body, constants)
                elif equation.primitive.name == "jit":
                    _Constants(body, constants, list(map(self.value, equation.invars))).check()
                else:
                    _Constants(body, (), []).check()

    def _check_loop(self, loop: Any, body: Any, constants: Any) -> None:
        """Check a scan's body at each step, following the integers that it carries.

        A scan's operands are fixed ones, then the carry, then those with an axis of steps. Only the
        last kind loses an axis inside the body, and of the results only the carry keeps its rank.
        So comparing ranks tells the kinds apart.
        """
        operands = list(map(self.value, loop.invars))
        unsliced = _count_of_same_rank(loop.invars, body.invars)
        carried = _count_of_same_rank(loop.outvars, body.outvars)
        fixed, carry = operands[: unsliced - carried], operands[unsliced - carried : unsliced]
        steps = range(loop.params["length"])[:: -1 if loop.params["reverse"] else 1]
        for step in steps[:_MOST_STEPS]:
            rows = [None if a is None else np.asarray(a)[step] for a in operands[unsliced:]]
            inside = _Constants(body, constants, fixed + carry + rows)
            inside.check()
            carry = list(map(inside.value, body.outvars[:carried]))
            if all(a is None for a in carry + rows):
                break  # Nothing that is known changes from step to step.

    def _check_indices(self, equation: Any) -> None:
        """Raise `InputError` if a known index of this operation reaches outside its array."""
        shape = equation.invars[0].aval.shape
        for axis, starts, width in self._windows(equation):
            if starts is None:
                continue
            starts = np.ravel(starts)
            if (outside := starts[(starts < 0) | (starts + width > shape[axis])]).size:
                # JAX has already added the length to a negative index.
                index = outside[0] - shape[axis] if outside[0] < 0 else outside[0] + width - 1
                raise InputError(
                    f"The model uses more entries than an array has: index {index} is past the end "
                    f"of axis {axis}, whose size is {shape[axis]}. Check its indices, and the "
                    "lengths of x0 and u0."
                )

    def _windows(self, equation: Any) -> list[tuple[int, Any, int]]:
        """For each axis that is indexed: its number, the indices, and the entries taken at each."""
        primitive, operands = equation.primitive.name, equation.invars
        rank = operands[0].aval.ndim
        if primitive.startswith("dynamic"):
            widths = equation.params.get("slice_sizes") or operands[1].aval.shape
            starts = map(self.value, operands[len(operands) - rank :])
            return list(zip(range(rank), starts, widths, strict=True))
        if (indices := self.value(operands[1])) is None:
            return []
        indices, numbers = np.asarray(indices), equation.params["dimension_numbers"]
        if primitive == "gather":
            axes, widths = numbers.start_index_map, equation.params["slice_sizes"]
        else:
            axes, widths = numbers.scatter_dims_to_operand_dims, (1,) * rank
            if not equation.params["unique_indices"]:
                indices = indices.clip(0)  # To segment_sum, a negative index means no segment.
        return [(axis, indices[..., i], widths[axis]) for i, axis in enumerate(axes)]


def _count_of_same_rank(outer: list, inner: list) -> int:
    """How many variables have as many axes inside a scan's body as they have outside it."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
