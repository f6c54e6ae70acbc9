"""An orthonormal basis in NumPy, where a new order costs no compilation."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..systems.host import System
from ..transfer.basis import PoleResidue


class Span:
    """The orthonormal functions ``(sI - F)^-1 g`` with some stable poles.

    For an even number of poles they are those of `PoleResidue`. An odd number is allowed too.
    """

    def __init__(self, poles: Any) -> None:
        self.poles = np.asarray(poles, complex)
        upper = self.poles[self.poles.imag > 0]
        real = np.sort(-self.poles[self.poles.imag == 0].real)
        first, second, odd = real[:-1:2], real[1::2], real[len(real) // 2 * 2 :]
        a, b = np.r_[-2 * upper.real, first + second], np.r_[abs(upper) ** 2, first * second]
        self.sections, self._odd = np.stack([a, b], axis=1), odd
        self.g = np.sqrt(2 * np.r_[np.stack([a, 0 * a], axis=1).ravel(), odd])
        turn = np.diag(np.r_[np.stack([np.sqrt(b), 0 * b], axis=1).ravel(), odd][:-1], 1)
        self.F = turn - turn.T - np.tril(np.outer(self.g, self.g), -1) - np.diag(self.g**2 / 2)

    def __len__(self) -> int:
        return len(self.g)

    def __call__(self, s: Complex[np.ndarray, " points"]) -> Complex[np.ndarray, "points terms"]:
        columns, all_pass = [], np.ones_like(s)
        for a, b in self.sections:
            common = np.sqrt(2 * a) * all_pass / (s * s + a * s + b)
            columns += [common * s, -common * np.sqrt(b)]
            all_pass = all_pass * (s * s - a * s + b) / (s * s + a * s + b)
        columns += [np.sqrt(2 * a) * all_pass / (s + a) for a in self._odd]
        return np.stack(columns, axis=1)

    def overlap(self, other: "Span") -> Float[np.ndarray, "terms other_terms"]:
        """The inner products of these functions with the other's."""
        return scipy.linalg.solve_sylvester(self.F, other.F.T, -np.outer(self.g, other.g))

    def basis(self, dtype: Any) -> PoleResidue:
        """The same functions as a pytree. There must be an even number of them."""
        return PoleResidue(sections=self.sections.astype(dtype))

    def realize(self, coefficients: np.ndarray, D: np.ndarray) -> System:
        """The expansion with these matrix coefficients."""
        identity = np.eye(D.shape[1])
        C = coefficients.swapaxes(0, 1).reshape(len(D), -1)
        return System(np.kron(self.F, identity), np.kron(self.g[:, None], identity), C, D)
