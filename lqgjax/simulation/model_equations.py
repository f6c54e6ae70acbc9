"""A `Model`'s equations in a form that a compiled program can take.

A user's function cannot simply be a static argument. It may close over values that a transform is
tracing, or over variables that have changed since it was last compiled. So it is traced anew at
each call, which takes milliseconds. What it closes over becomes arguments, and a program is reused
only if the function and its trace are both as they were.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from ..base.batches import Indexed
from ..base.trees import with_fields
from ..linalg.arithmetic.small import Matrix, apply
from ..systems.plant import Plant
from .model import Model
from .user_functions import in_users_terms, trace

# Where a slope is not finite, it is taken this many units of round-off away.
_NUDGE = 16


def _literals(jaxpr: Jaxpr) -> Iterator[bytes]:
    """The constants that are written into a jaxpr, which its text may round or leave out."""
    for equation in jaxpr.eqns:
        yield from (np.asarray(a.val).tobytes() for a in equation.invars if isinstance(a, Literal))
        for inner in jaxprs_in_params(equation.params):
            yield from _literals(inner)


class _Traces:
    """The jaxprs of f and output. Two are equal if they trace the same functions alike."""

    def __init__(self, jaxprs: list[Jaxpr], functions: Any) -> None:
        self.jaxprs = jaxprs
        self._key = functions, *((str(jaxpr), *_literals(jaxpr)) for jaxpr in jaxprs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traces) and self._key == other._key


class Equations(Indexed):
    """A model's two functions and its point. `change` and `output` take deviations from that.

    Attributes:
        x0: The state at the point.
        u0: The input there.
        arrays: The arrays that the functions hold.
        closure: For each function, the arrays that it closes over. A batch shares those, so they
            travel apart from the rest, and `with_closure` adds them to one item.
        traces: What is computed from all these.
        is_discrete: Whether f gives the next state.
    """

    x0: Array
    u0: Array
    arrays: list
    closure: Any
    traces: _Traces = eqx.field(static=True)
    is_discrete: bool = eqx.field(static=True)

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.x0.shape[:-1]

    def with_closure(self, closure: list[list]) -> "Equations":
        """One item's equations, ready to be evaluated."""
        return with_fields(self, closure=closure)

    def _evaluate(self, which: int, x: Array, u: Array) -> Array:
        closed = ClosedJaxpr(self.traces.jaxprs[which], self.closure[which])
        return jaxpr_as_fun(closed)(*self.arrays, x, u)[0]

    def drift(self, x: Array, u: Array) -> Array:
        """``dx/dt``, or in discrete time ``x+ - x``, at a true state and input."""
        return self._evaluate(0, x, u) - x if self.is_discrete else self._evaluate(0, x, u)

    def change(self, x: Array, u: Array) -> Array:
        """`drift` at deviations from the point."""
        return self.drift(self.x0 + x, self.u0 + u)

    def output(self, x: Array, u: Array) -> Array:
        """The measurement's deviation from its value at the point."""
        return self._evaluate(1, self.x0 + x, self.u0 + u) - self.output_at_point

    @property
    def output_at_point(self) -> Array:
        """The true measurement at the point."""
        return self._evaluate(1, self.x0, self.u0)

    @property
    def has_feedthrough(self) -> bool:
        """Whether the measurement is computed from u at all."""
        jaxpr = self.traces.jaxprs[1]
        from_u = {jaxpr.invars[-1]}
        for equation in jaxpr.eqns:
            if any(not isinstance(a, Literal) and a in from_u for a in equation.invars):
                from_u.update(equation.outvars)
        return any(not isinstance(a, Literal) and a in from_u for a in jaxpr.outvars)

    def near_point(self, frame: Plant) -> Plant:
        """The plant ``frame`` with the slopes at the point, and zero for any that is not finite."""
        n = len(self.x0)

        def both(point: Array) -> Array:
            return jnp.concatenate([self._evaluate(i, point[:n], point[n:]) for i in (0, 1)])

        J = slopes(both, jnp.concatenate([self.x0, self.u0]))
        J = jnp.where(jnp.isfinite(J), J, 0)
        return with_fields(frame, A=J[:n, :n], B=J[:n, n:], C=J[n:, :n], D=J[n:, n:])


class LinearEquations(eqx.Module):
    """A plant's matrices, with the methods of `Equations`. In discrete time A is ``A - I``."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    def change(self, x: Array, u: Array) -> Array:
        """``dx/dt``, or in discrete time ``x+ - x``."""
        return apply(self.A, x) + apply(self.B, u)

    def output(self, x: Array, u: Array) -> Array:
        """The measurement."""
        return apply(self.C, x) + apply(self.D, u)


def equations_of(model: Model) -> tuple[Equations, list[list]]:
    """The equations of a model or a batch of them, and the closure that all the items share."""
    arrays, structure = jax.tree.flatten(model.functions)
    with in_users_terms():
        batches = [model._batch] * len(arrays)
        closed = [trace(model.functions, batches, model._signature, which) for which in (0, 1)]
    traces = _Traces([one.jaxpr for one in closed], structure)
    equations = Equations(model.x0, model.u0, arrays, None, traces, model.dt is not None)
    return equations, [list(map(jnp.asarray, one.consts)) for one in closed]


def slopes(function: Callable[[Array], Array], point: Array) -> Matrix:
    """The Jacobian of a function of a vector, from just beside the point if it is not finite there.

    That happens to a drag ``norm(v) * v`` at rest. `linearize` examines such a point closely, with
    far more code than a simulation or a search needs.
    """
    at_point = jax.lax.stop_gradient(jax.jacfwd(function)(point))
    nudge = _NUDGE * jnp.finfo(point.dtype).eps * jnp.maximum(abs(point), 1)
    nudge = jnp.where(jnp.isfinite(at_point).all(), 0, jax.lax.stop_gradient(nudge))
    return jax.jacfwd(function)(point + nudge)
