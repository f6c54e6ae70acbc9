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
    They are orthonormal because ``F + F' + g g' = 0``, which makes their Gramian the identity.

    Attributes:
        poles: The poles, with both members of each complex pair.
        sections: A row (a, b) for each factor ``s^2 + a s + b``: a complex pair or two real poles.
    """

    def __init__(self, poles: Any) -> None:
        self.poles = np.asarray(poles, complex)
        upper = self.poles[self.poles.imag > 0]
        real = np.sort(-self.poles[self.poles.imag == 0].real)
        first, second, odd = real[:-1:2], real[1::2], real[len(real) // 2 * 2 :]
        a, b = np.r_[-2 * upper.real, first + second], np.r_[abs(upper) ** 2, first * second]
        self.sections, self._odd = np.stack([a, b], axis=1), odd
        # A section's two states have g = [sqrt(2 a), 0] and the block [-a, sqrt(b); -sqrt(b), 0] of
        # F. A real pole -a that is left over has g = sqrt(2 a). Below these blocks F is -g g'.
        self.g = np.sqrt(2 * np.r_[np.stack([a, 0 * a], axis=1).ravel(), odd])
        coupling = np.diag(np.r_[np.stack([np.sqrt(b), 0 * b], axis=1).ravel(), odd][:-1], 1)
        self.F = (
            coupling - coupling.T - np.tril(np.outer(self.g, self.g), -1) - np.diag(self.g**2 / 2)
        )

    def __len__(self) -> int:
        return len(self.g)

    def __call__(self, s: Complex[np.ndarray, " points"]) -> Complex[np.ndarray, "points terms"]:
        """The value of each function at each point.

        A section's two functions are multiplied by the all-pass factors of the sections before it.
        """
        columns, all_pass = [], np.ones_like(s)
        for a, b in self.sections:
            common = np.sqrt(2 * a) * all_pass / (s * s + a * s + b)
            columns += [common * s, -common * np.sqrt(b)]
            all_pass = all_pass * (s * s - a * s + b) / (s * s + a * s + b)
        columns += [np.sqrt(2 * a) * all_pass / (s + a) for a in self._odd]
        return np.stack(columns, axis=1)

    def overlap(self, other: "Span") -> Float[np.ndarray, "terms other_terms"]:
        """The inner products X with the other's functions, from ``F X + X F_o' + g g_o' = 0``."""
        return scipy.linalg.solve_sylvester(self.F, other.F.T, -np.outer(self.g, other.g))

    def basis(self, dtype: Any) -> PoleResidue:
        """These functions as a `PoleResidue` pytree. There must be an even number of them."""
        return PoleResidue(sections=self.sections.astype(dtype))

    def realize(self, coefficients: np.ndarray, D: np.ndarray) -> System:
        """The system ``D + sum_k coefficients[k] phi_k(s)``, with a copy of F for each input."""
        identity = np.eye(D.shape[1])
        C = coefficients.swapaxes(0, 1).reshape(len(D), -1)
        return System(np.kron(self.F, identity), np.kron(self.g[:, None], identity), C, D)
