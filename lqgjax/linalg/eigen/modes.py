"""The mode that a failure is due to, in words. This runs on the host, once an error is certain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.powers import COARSE, HALF, NOISE
from .spectrum import growth_of

# Each candidate pole costs a singular value decomposition, so only this many are tried.
_MOST_CANDIDATES = 40
# A message names this many states, and counts the rest.
_MOST_NAMED = 4
# A mode is said to move a state whose share is at least this much of the largest.
_LEAST_SHARE = 0.1


class Mode(NamedTuple):
    """A pole, each state's share in its mode, and how far a matrix is from missing that mode."""

    pole: complex
    shares: np.ndarray
    reach: float

    def described(self, names: Sequence[str] = ()) -> str:
        """The mode in words, such as "the mode at 0, which moves x[1]"."""
        names = names or [f"x[{i}]" for i in range(len(self.shares))]
        moved = np.flatnonzero(self.shares >= _LEAST_SHARE * self.shares.max())
        listed = ", ".join(names[i] for i in moved[:_MOST_NAMED])
        more = f" and {len(moved) - _MOST_NAMED} more" if len(moved) > _MOST_NAMED else ""
        return f"the mode at {pole_text(self.pole)}, which moves {listed}{more}"


def pole_text(pole: complex) -> str:
    """A real pole or a conjugate pair as text, such as "-1 +- 2j"."""
    # Adding 0 turns -0.0 into 0.0.
    return f"{pole.real + 0:.6g}" + (f" +- {abs(pole.imag):.6g}j" if pole.imag else "")


def least_reached(A: Any, B: Any, discrete: bool, boundary: bool = False) -> Mode | None:
    """Of the modes that are not stable, or are on the ``boundary``, the one that B moves least.

    This is the Popov-Belevitch-Hautus test: a pole's reach is the least singular value of
    ``[pole I - A, B]``, over the size of A. In discrete time A is the increment. The result is None
    if there is no such mode.
    """
    import scipy.linalg

    eps = float(np.finfo(A.dtype).eps)
    A, (d, _) = scipy.linalg.matrix_balance(np.asarray(A, float), permute=False, separate=True)
    # A discrete increment was rounded as I + A, so its size counts as at least 1.
    rate = max(np.linalg.norm(A, 2), 1 if discrete else 0) or 1
    B = np.asarray(B, float) / d[:, None]
    # Each column of B gets the size of A, so that the units of the inputs do not matter.
    B = B * (rate / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny ** 0.5))
    poles = np.linalg.eigvals(A)
    # Rounding splits a repeated pole, and leaves the mean of the parts in place.
    near = abs(poles[:, None] - poles) <= eps**COARSE * rate
    poles = np.unique(np.append(poles, near @ poles / near.sum(1)))
    growth = growth_of(poles, discrete) / rate
    poles = poles[
        (growth >= -(eps**HALF)) & (poles.imag >= 0) & ((growth <= eps**HALF) | (not boundary))
    ]

    def mode(pole: complex) -> Mode:
        U, values, _ = np.linalg.svd(np.hstack([pole * np.eye(len(A)) - A, B]), full_matrices=False)
        pole = pole + 1 if discrete else pole
        # A part of the pole that is only round-off is shown as 0.
        parts = (part * (abs(part) > eps**NOISE * rate) for part in (pole.real, pole.imag))
        return Mode(complex(*parts), abs(U[:, -1]), values[-1] / rate)

    return min(map(mode, poles[:_MOST_CANDIDATES]), key=lambda m: m.reach, default=None)
