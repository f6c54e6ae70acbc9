"""The bases of the s-plane, carried over to discrete time.

With a = 2 / dt and ``z = (a + s) / (a - s)``, the functions ``phi(s) (a - s) / sqrt(2 a)`` are
orthonormal on the unit circle, and strictly causal. A constant completes them. On the imaginary
axis the circle has the measure ``2 a / (a^2 + w^2)``, so a rule needs one more pole, at -a.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..base.numerics import numerics
from ..base.periods import Period
from ..linalg.arithmetic.dense import invert
from ..linalg.arithmetic.small import Matrix
from ..systems.plant import Plant
from ..systems.statespace import as_points
from ..systems.time_domain import DiscreteTime
from .basis import Basis
from .sections import Sections


class BilinearBasis(Basis):
    """Functions of z: a constant if ``constant``, and then the images of those of ``inner``."""

    inner: Basis
    period: Period
    constant: bool = eqx.field(static=True)

    def __init__(self, inner: Basis, period: Period, constant: bool) -> None:
        self.inner, self.period, self.constant = inner, period, constant

    @property  # type: ignore[misc]
    def terms(self) -> int:  # type: ignore[override]
        """The number of functions."""
        return self.constant + self.inner.terms

    @property  # type: ignore[misc]
    def sections(self) -> Sections:  # type: ignore[override]
        """The poles of the functions and of the measure, in the s-plane."""
        return jnp.vstack([self.inner.sections, jnp.stack([2 * self._rate, self._rate**2])])

    @property
    def _rate(self) -> Array:
        """The a = 2 / dt of the bilinear map."""
        return jnp.asarray(2 / DiscreteTime(self.period).dt, self.inner.sections.dtype)

    def _values(self, s: Array) -> Complex[Array, "terms ..."]:
        """The functions at the points z that these points s stand for."""
        values = self.inner(s) * (self._rate - s) / jnp.sqrt(2 * self._rate)
        return jnp.concatenate([jnp.ones_like(values[: self.constant]), values])

    @numerics
    def __call__(self, s: Any) -> Complex[Array, "terms ..."]:
        z = as_points(jnp.asarray(s), self._rate.dtype).reshape(jnp.shape(s))
        # The argument is z, whatever its name. z = -1 maps to infinity, so a huge s stands in.
        return self._values(
            self._rate * (z - 1) / jnp.where(z == -1, jnp.finfo(z.dtype).eps, z + 1)
        )

    def on_boundary(self, w: Array) -> Complex[Array, "terms nodes"]:
        # The point jw stands for z = (a + jw) / (a - jw).
        return self._values(1j * w)

    def measure(self, w: Array) -> Array:
        return 2 * self._rate / (self._rate**2 + w * w)

    @numerics
    def realization(self) -> tuple[Matrix, Float[Array, " terms"]]:
        """The F and g for which ``(zI - F)^-1 g`` gives the functions after the constant."""
        (F, g), a = self.inner.realization(), self._rate
        identity = jnp.eye(len(F), dtype=F.dtype)
        U = invert(a * identity - F)
        return identity + 2 * U @ F, jnp.sqrt(2 * a) * U @ g

    @numerics
    def poles(self) -> Complex[Array, " terms"]:
        s = self.inner.poles()
        return (self._rate + s) / (self._rate - s)


def basis_for(plant: Plant, basis: Basis) -> Basis:
    """The functions that a basis stands for in the plant's time domain."""
    if plant.period is None:
        return basis
    return BilinearBasis(basis, plant.period, not plant.strictly_causal)
