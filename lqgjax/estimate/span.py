"""Bases and balanced truncation in NumPy, where a new order costs no compilation."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..transfer.basis import PoleResidue


class System(NamedTuple):
    """A state-space system on the host."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """The transfer matrix at each frequency."""
        shifted = 1j * frequencies[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None]) + self.D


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


def gramians(G: System) -> tuple[np.ndarray, np.ndarray]:
    """P and Sigma of a stable system: of its outputs and of its inputs."""
    A, (scale, _) = scipy.linalg.matrix_balance(G.A, permute=False, separate=True)
    B, C, outer = G.B / scale[:, None], G.C * scale, np.outer(scale, scale)
    solve = scipy.linalg.solve_continuous_lyapunov
    return solve(A.T, -C.T @ C) / outer, solve(A, -B @ B.T) * outer


def balance(G: System, P: np.ndarray, Sigma: np.ndarray) -> tuple[System, np.ndarray]:
    """G in the coordinates that balance two Gramians, and the falling weight of each state.

    States whose weight is round-off are left out.
    """

    def factor(M: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(M)
        return vectors * np.sqrt(np.maximum(values, 0))

    observed, excited = factor(P), factor(Sigma)
    U, values, Vt = np.linalg.svd(observed.T @ excited)
    values = values[values > 1e-11 * values[0]]
    left = (observed @ U[:, : len(values)] / np.sqrt(values)).T
    right = excited @ Vt[: len(values)].T / np.sqrt(values)
    return System(left @ G.A @ right, left @ G.B, G.C @ right, G.D), values


def leading(G: System, order: int) -> System:
    """G without its later states."""
    return System(G.A[:order, :order], G.B[:order], G.C[:, :order], G.D)


def decay_rate(A: np.ndarray) -> float:
    """That of the slowest mode, which is negative if it grows."""
    return float(-np.linalg.eigvals(A).real.max(initial=-np.inf))


def is_stable(A: np.ndarray) -> bool:
    """Whether every mode decays."""
    return decay_rate(A) > 0


def without_weak_states(G: System, errors: np.ndarray | float = 0) -> System:
    """A stable G without the states that matter less than the error of each entry, or round-off.

    Rows and columns are first brought to one size, so that their units do not matter.
    """
    Sigmas = [gramians(G._replace(B=b[:, None]))[1] for b in G.B.T]
    sizes = np.sqrt(abs(np.stack([((G.C @ S) * G.C).sum(1) for S in Sigmas], axis=1)))
    inputs, outputs = units(sizes)
    scaled = System(G.A, G.B * inputs, G.C / outputs[:, None], G.D)
    scaled, values = balance(scaled, *gramians(scaled))
    floor = max(np.median(errors * inputs / outputs[:, None]), 1e-7 * values.max(initial=0))
    order = int((values > floor).sum())
    while order < len(values) and not is_stable(scaled.A[:order, :order]):
        order += 1
    A, B, C, D = leading(scaled, order)
    return System(A, B / inputs, outputs[:, None] * C, D)


def units(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes of the inputs and outputs at which the largest gain in each row and column is one."""
    outputs = _nonzero(gains.max(1))
    return 1 / _nonzero((gains / outputs[:, None]).max(0)), outputs


def _nonzero(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 1e-10 * sizes.max(), sizes, sizes.max() or 1)
