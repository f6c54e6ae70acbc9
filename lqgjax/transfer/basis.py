"""Orthonormal bases of stable, strictly proper functions.

Each is ``phi(s) = (sI - F)^-1 g`` with ``F + F' + g g' = 0``, so the H2 inner product of two
expansions is the dot product of their coefficients.
"""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base import checks
from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.periods import Timed
from ..base.trees import is_traced
from ..linalg.arithmetic.small import Matrix
from ..run import compiled
from ..systems.statespace import as_points
from .sections import Sections, section_poles, sections_from_poles


class Basis(Timed):
    """What `Laguerre` and `PoleResidue` share."""

    terms: eqx.AbstractVar[int]
    sections: eqx.AbstractVar[Sections]

    @abc.abstractmethod
    def __call__(self, s: Any) -> Complex[Array, "terms ..."]:
        """The basis functions at one complex point or an array of them."""

    @abc.abstractmethod
    def realization(self) -> tuple[Matrix, Float[Array, " terms"]]:
        """The matrix F and the vector g with ``phi(s) = (sI - F)^-1 g``."""

    @abc.abstractmethod
    def poles(self) -> Complex[Array, " terms"]:
        """The poles, with multiplicity."""

    def on_boundary(self, w: Array) -> Complex[Array, "terms nodes"]:
        """The functions on the boundary of stability, at the points that jw stands for."""
        return self(1j * w)

    def measure(self, w: Array) -> Array | float:
        """The density in w of the inner product in which the functions are orthonormal."""
        return 1.0

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.pole.shape if isinstance(self, Laguerre) else self.sections.shape[:-2]

    def shifted(self, logarithms: Array) -> Self:
        """The basis with its positive pole parameters multiplied by exp(logarithms)."""
        return jax.tree.map(lambda leaf: leaf * jnp.exp(logarithms), self)


def _running_product(factors: Array) -> Array:
    """The product of all the earlier factors, for each factor."""
    one = jnp.ones_like(factors[0])
    return jax.lax.scan(lambda so_far, f: (so_far * f, so_far), one, factors)[1]


class Laguerre(Basis):
    """``phi_k(s) = sqrt(2a) / (s + a) * ((s - a) / (s + a))^k``, for k below ``terms``.

    Args:
        terms: The number of functions.
        pole: a, a positive rate. The functions' one repeated pole is at -a.
    """

    terms: int = eqx.field(static=True)
    pole: Float[Array, ""]

    def __init__(self, terms: int, pole: Any = 1.0) -> None:
        self.terms = checks.count("terms", terms, 1)
        self.pole = jnp.asarray(checks.positive("pole", pole, checks.working_dtype(pole)))

    @property  # type: ignore[misc]
    def sections(self) -> Sections:  # type: ignore[override]
        """The pole as second-order sections, rounded up to a whole number of them."""
        return jnp.tile(jnp.stack([2 * self.pole, self.pole**2]), (-(-self.terms // 2), 1))

    def __call__(self, s: Any) -> Complex[Array, "terms ..."]:
        return _laguerre_values(self, jnp.asarray(s))

    def realization(self) -> tuple[Matrix, Float[Array, " terms"]]:
        ones = jnp.ones((self.terms, self.terms), self.pole.dtype)
        return -self.pole * (jnp.tril(ones) + jnp.tril(ones, -1)), jnp.sqrt(2 * self.pole) * ones[0]

    def poles(self) -> Complex[Array, " terms"]:
        return jnp.full(self.terms, jax.lax.complex(-self.pole, 0 * self.pole))


@compiled()
def _laguerre_values(basis: Laguerre, s: Array) -> Array:
    a, s = basis.pole, as_points(s, basis.pole.dtype).reshape(s.shape)
    all_pass = jnp.broadcast_to((s - a) / (s + a), (basis.terms, *s.shape))
    return jnp.sqrt(2 * a) / (s + a) * _running_product(all_pass)


class PoleResidue(Basis):
    """The orthonormal (Takenaka-Malmquist) basis of the pole-residue functions with given poles.

    Poles may repeat. They are held as real sections ``s^2 + a s + b``, so an odd number of them
    gains one more real pole, at their geometric mean.

    Args:
        poles: Poles in the open left half-plane, each complex one with its conjugate. Under a
            JAX transform, conjugates must be adjacent.
        sections: Instead of the poles, a row of positive ``(a, b)`` for each pair of them.
    """

    sections: Sections

    def __init__(self, poles: Any = None, *, sections: Any = None) -> None:
        if (poles is None) == (sections is None):
            raise InputError("PoleResidue takes either poles or sections.")
        if sections is None:
            sections = _pair(_checked_poles(poles))
        sections = checks.matrix("sections", sections, checks.working_dtype(sections), None, 2)
        if not is_traced(sections) and not (sections.size and (sections > 0).all()):
            raise InputError("sections must be one or more rows of positive numbers.")
        self.sections = jnp.asarray(sections)

    @property  # type: ignore[misc]
    def terms(self) -> int:  # type: ignore[override]
        """The number of functions, two for each section."""
        return 2 * self.sections.shape[-2]

    def __call__(self, s: Any) -> Complex[Array, "terms ..."]:
        return _section_values(self.sections, jnp.asarray(s))

    @numerics
    def realization(self) -> tuple[Matrix, Float[Array, " terms"]]:
        a, b = self.sections.T
        # The sections are in series. Each has the block [-a, sqrt(b); -sqrt(b), 0] on F's diagonal,
        # and the entries below the blocks are those that make F + F' + g g' zero.
        g = jnp.stack([jnp.sqrt(2 * a), 0 * a], axis=1).ravel()
        turn = jnp.diag(jnp.stack([jnp.sqrt(b), 0 * b], axis=1).ravel()[:-1], 1)
        return turn - turn.T - jnp.tril(jnp.outer(g, g), -1) - jnp.diag(g * g / 2), g

    @numerics
    def poles(self) -> Complex[Array, " terms"]:
        return section_poles(self.sections)


_pair = compiled()(sections_from_poles)


def _checked_poles(poles: Any) -> Any:
    """Stable poles as a complex array, with conjugates adjacent."""
    if is_traced(poles):
        poles = jnp.ravel(jnp.asarray(poles))
        return jax.lax.complex(poles.real.astype(float), poles.imag.astype(float))
    poles = np.ravel(poles)
    if poles.dtype.kind not in "iufc" or not poles.size:
        raise InputError("poles must be one or more numbers.")
    if not (np.isfinite(poles) & (poles.real < 0)).all():
        raise InputError(f"poles must be finite with negative real parts, but they are {poles}.")
    upper, lower = np.sort(poles[poles.imag > 0]), np.sort(poles[poles.imag < 0].conj())
    # Conjugates need only agree to about the precision of float32. They are made exact below.
    if len(upper) != len(lower) or not np.allclose(upper, lower, rtol=1e-6, atol=0):
        raise InputError("poles must hold the conjugate of each complex pole.")
    pairs = np.stack([upper, upper.conj()], axis=1).ravel()
    return np.concatenate([pairs, poles[poles.imag == 0]]) + 0j


@compiled()
def _section_values(sections: Sections, s: Array) -> Array:
    """The functions of a `PoleResidue` basis at s, two for each section.

    With ``q = s^2 + a s + b``, they are ``sqrt(2a) s / q`` and ``-sqrt(2ab) / q``, times the
    all-pass functions ``1 - 2 a s / q`` of all the earlier sections.
    """
    a, b = sections.T[..., None]
    points = as_points(s, sections.dtype)
    reciprocal = 1 / (points * points + a * points + b)
    common = jnp.sqrt(2 * a) * reciprocal * _running_product(1 - 2 * a * points * reciprocal)
    return jnp.stack([common * points, -common * jnp.sqrt(b)], axis=1).reshape(-1, *s.shape)
