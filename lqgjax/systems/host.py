"""State-space arithmetic and balanced truncation in NumPy, where a new order compiles nothing."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

# `without_weak_states` takes a state for round-off if it weighs less than this share of the first.
_WEAKEST = 1e-7
# `units` takes a gain below this share of the largest for zero, and does not scale it up.
_NEGLIGIBLE = 1e-10


class System(NamedTuple):
    """``C (sI - A)^-1 B + D``, in float64 on the host."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def T(self) -> "System":
        """The system with the transposed transfer matrix."""
        return System(self.A.T, self.C.T, self.B.T, self.D.T)

    def response(
        self, w: Float[np.ndarray, " points"], dt: float | None = None
    ) -> Complex[np.ndarray, "points _ _"]:
        """The transfer matrix at each frequency."""
        return self.at(1j * w if dt is None else np.exp(1j * w * dt))

    def at(self, points: Complex[np.ndarray, " points"]) -> Complex[np.ndarray, "points _ _"]:
        """The transfer matrix at each complex point."""
        return self.C @ self.states_at(points) + self.D

    def states_at(
        self, points: Complex[np.ndarray, " points"]
    ) -> Complex[np.ndarray, "points _ _"]:
        """``(sI - A)^-1 B`` at each point s, solved one at a time so that a large A fits."""
        identity = np.eye(len(self.A))
        return np.stack([np.linalg.solve(s * identity - self.A, self.B) for s in points])


def as_system(G: Any) -> System:
    """A copy of a concrete `StateSpace`, `Plant` or `Controller`."""
    A, B, C = (np.array(M, float) for M in (G.A, G.B, G.C))
    return System(A, B, C, np.full((len(C), B.shape[1]), getattr(G, "D", 0), float))


def static_gain(D: np.ndarray) -> System:
    """The system with no states and the gain D."""
    return System(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def series(G: System, H: System) -> System:
    """The product G H, in which H acts first. The states of G come first."""
    A = np.block([[G.A, G.B @ H.C], [np.zeros((len(H.A), len(G.A))), H.A]])
    return System(A, np.vstack([G.B @ H.D, H.B]), np.hstack([G.C, G.D @ H.C]), G.D @ H.D)


def side_by_side(systems: list[System]) -> System:
    """The system ``[G_1 G_2 ...]``, whose output is the sum of theirs."""
    A, B, C, D = zip(*systems, strict=True)
    diagonal = scipy.linalg.block_diag
    return System(diagonal(*A), diagonal(*B), np.hstack(C), np.hstack(D))


def gramian(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """X in ``A X + X A' + B B' = 0``."""
    return scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)


def gramians(G: System) -> tuple[np.ndarray, np.ndarray]:
    """The observability Gramian P and the controllability Gramian Sigma of a stable system."""
    A, (scale, _) = scipy.linalg.matrix_balance(G.A, permute=False, separate=True)
    B, C, outer = G.B / scale[:, None], G.C * scale, np.outer(scale, scale)
    return gramian(A.T, C.T) / outer, gramian(A, B) * outer


def balance(
    G: System, P: np.ndarray, Sigma: np.ndarray, rtol: float = 1e-11, noise: float = 0
) -> tuple[System, np.ndarray]:
    """G in the coordinates that balance two Gramians, and the falling weight of each state.

    States that weigh less than ``rtol`` times the first are left out. A Gramian's eigenvalues
    count as zero below ``noise`` times its largest.
    """

    def factor(M: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(M)
        return vectors * np.sqrt(np.where(values > noise * values[-1], values, 0))

    observed, excited = factor(P), factor(Sigma)
    U, values, Vt = np.linalg.svd(observed.T @ excited)
    values = values[values > rtol * values[0]]
    left = (observed @ U[:, : len(values)] / np.sqrt(values)).T
    right = excited @ Vt[: len(values)].T / np.sqrt(values)
    return System(left @ G.A @ right, left @ G.B, G.C @ right, G.D), values


def leading(G: System, order: int) -> System:
    """G with only its first ``order`` states."""
    return System(G.A[:order, :order], G.B[:order], G.C[:, :order], G.D)


def continuous_poles(G: Any) -> np.ndarray:
    """The poles of a concrete system in the s-plane.

    For a discrete system they are ``log(z) / dt``, which sampling would turn into its poles z.
    Poles at z = 0 have no such counterpart, and are left out.
    """
    poles = np.linalg.eigvals(np.asarray(G.A, float)).astype(complex)
    return poles if G.dt is None else np.log(poles[poles != 0]) / float(G.dt)


def decay_rate(A: np.ndarray) -> float:
    """The rate at which the slowest mode of a continuous A decays. It is negative if one grows."""
    return float(-np.linalg.eigvals(A).real.max(initial=-np.inf))


def is_stable(A: np.ndarray) -> bool:
    """Whether every mode decays."""
    return decay_rate(A) > 0


def without_weak_states(G: System, errors: np.ndarray | float = 0) -> System:
    """A stable G without the states that matter less than the error of each entry, or round-off.

    Rows and columns are first brought to one size, so that their units do not matter.
    """
    # ``sizes`` has the H2 norm of each entry of the transfer matrix, without its D.
    Sigmas = [gramians(G._replace(B=b[:, None]))[1] for b in G.B.T]
    sizes = np.sqrt(abs(np.stack([((G.C @ S) * G.C).sum(1) for S in Sigmas], axis=1)))
    inputs, outputs = units(sizes)
    scaled = System(G.A, G.B * inputs, G.C / outputs[:, None], G.D)
    scaled, values = balance(scaled, *gramians(scaled))
    floor = max(np.median(errors * inputs / outputs[:, None]), _WEAKEST * values.max(initial=0))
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
    """The sizes with each negligible one replaced by the largest, or by 1 if all are zero."""
    return np.where(sizes > _NEGLIGIBLE * sizes.max(), sizes, sizes.max() or 1)
