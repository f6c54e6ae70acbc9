"""A solver of stiff equations for Diffrax: extrapolation of the linearly implicit Euler method.

With J the Jacobian at the start of a step of length h, k substeps of

    (I - J h / k) (y+ - y) = f(t, y) h / k

have an error that is a series in h / k. So the polynomial in 1 / k through their ends, for several
k, gives at zero a result whose order is the number of those. Leaving one out estimates its error.
See Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.9.

It needs no Newton's method. That of Diffrax's own implicit solvers often fails to converge at our
tolerances, as on van der Pol's equation and Robertson's.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.trees import select
from ...linalg.arithmetic.dense import invert
from ...linalg.arithmetic.small import apply

# The numbers of substeps. More of them magnify round-off more, so float32 takes the first four.
_SUBSTEPS = 1, 2, 3, 4, 6, 8


def _weights(counts: tuple[int, ...]) -> list[float]:
    """Lagrange's weights for the value at zero of the polynomial in 1 / k through these k."""
    return [float(math.prod(Fraction(k, k - j) for j in counts if j != k)) for k in counts]


class Extrapolation(diffrax.AbstractAdaptiveSolver):
    """The method that heads this file, for a vector y.

    Attributes:
        jacobian: ``jacobian(t, y, args)`` gives J. A rough one costs only steps.
        dtype: The dtype of y.
    """

    jacobian: Callable = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @property
    def _counts(self) -> tuple[int, ...]:
        return _SUBSTEPS if self.dtype == np.float64 else _SUBSTEPS[:4]

    def order(self, terms: Any) -> int:
        """The order of a step."""
        return len(self._counts)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        """Nothing is kept from one step to the next."""

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        """The rate f."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        """The end of a step and the estimate of its error, with what else Diffrax asks for."""
        J, counts = self.jacobian(t0, y0, args), self._counts

        def change_in(substeps: Array) -> tuple[Array, Array, Array]:
            """The change of y in this many substeps, its slope in the last, and their matrix."""
            h = jnp.asarray(t1 - t0, self.dtype) / substeps
            damped_step = h * invert(jnp.eye(len(J), dtype=J.dtype) - h * J)

            def substep(state: tuple[Array, Array], index: Array) -> tuple[tuple, None]:
                """All the counts run side by side, and each stands still once it has finished."""
                rate = terms.vf(t0 + jnp.minimum(index, substeps) * h, y0 + state[0], args)
                step = apply(damped_step, rate)
                return select(index < substeps, (state[0] + step, step / h), state), None

            indices = jnp.arange(counts[-1], dtype=self.dtype)
            return *jax.lax.scan(substep, (0 * y0, 0 * y0), indices)[0], damped_step

        changes, slopes, damped_steps = jax.vmap(change_in)(jnp.array(counts, self.dtype))
        best, lower = (
            jnp.array(w, self.dtype) for w in (_weights(counts), [0, *_weights(counts[1:])])
        )
        y1 = y0 + apply(changes.T, best)
        # No substep reads f near the end of the step, where a switch could pass unseen. So the
        # error also counts how far f differs there from the slope with which the solution arrives.
        surprise = apply(damped_steps[-1], terms.vf(t1, y1, args) - apply(slopes.T, best))
        error = jnp.maximum(abs(apply(changes.T, best - lower)), abs(surprise))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
