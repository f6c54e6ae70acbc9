"""A model as a file describes it, before it has weights, a realization or a settled time domain."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...systems.host import System
from ..realizing.delays import Delays
from ..realizing.descriptor import explicit
from ..realizing.transfer_entries import Coefficients, Ratio

# In a step, few sampled models grow by more than the first, and none by more than the second.
_USUAL_GROWTH, _FASTEST_GROWTH = 1.5, 5


class Poles(NamedTuple):
    """What a model's numbers show of its time domain: the sum of its poles, and a way to get them.

    ``whole`` is whether its matrix or denominators have only whole numbers, and are no identity.
    """

    total: float
    whole: bool
    values: Callable[[], np.ndarray]

    def are_plainly_continuous(self) -> bool:
        """Whether a pole lies where no sampled model would have one.

        Sampling puts the poles near 1, or at least inside the circle or to the right of it. The
        small margins keep a pole that is on the circle from counting as outside it.
        """
        poles = self.values()
        outside = (abs(poles) > 1.001) & (poles.real <= 1e-6 * abs(poles))
        return bool(outside.any() or abs(poles).max(initial=0) > _FASTEST_GROWTH)

    def look_continuous(self, dt: float = 0) -> bool:
        """Whether the poles suggest continuous time, although the file may have this dt.

        A step of exactly 1 is the custom for a model that was never continuous. With it, only
        plainly continuous poles count.
        """
        if dt != 1 and (self.total <= 0 or self.whole or abs(self.values()).max() > _USUAL_GROWTH):
            return True
        return self.are_plainly_continuous()

    def look_sampled(self) -> bool:
        """Of poles that do not look continuous, whether the slowest or most are well towards 1."""
        poles = self.values()
        if not poles.size:  # A constant gain has no poles to tell by.
            return False
        # Sampling gives no negative real pole.
        slow = abs(poles - 1).min() <= 0.3 and not ((poles.real < -1e-6) & (poles.imag == 0)).any()
        return bool(slow or poles.real.mean() >= 1 / 3)


class Description(NamedTuple):
    """A model as it was read from a file.

    Attributes:
        model: Matrices, or the rows of a transfer matrix.
        E: The descriptor matrix, if there is one.
        dt: The sample time if the model has its own, and 0 if that is continuous time.
        delays: Its delays.
        names: The arguments of `Plant` that name signals.
        remarks: What its user should know.
        blocks: The other matrices of a generalized plant, which give its weights.
    """

    model: System | list[list[Ratio]]
    E: np.ndarray | None
    dt: float | None
    delays: Delays
    names: dict[str, tuple[str, ...]]
    remarks: tuple[str, ...] = ()
    blocks: dict[str, np.ndarray] | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The states, inputs and outputs. A transfer matrix has about so many states, or more."""
        if isinstance(G := self.model, System):
            return len(G.A), G.B.shape[1], len(G.C)
        return max(g.degree for row in G for g in row), len(G[0]), len(G)

    def poles(self) -> Poles:
        """The poles of the state matrix, or of all the entries of the transfer matrix."""
        if isinstance(G := self.model, System):
            A = G.A if self.E is None else _explicit_dynamics(G, self.E)
            whole = (A.round() == A).all() and (np.eye(len(A)) != A).any()
            return Poles(A.trace(), whole, functools.cache(lambda: np.linalg.eigvals(A)))
        entries = [g for row in G for g in row if g.degree]
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            poles = np.concatenate([g.poles for g in entries] or [np.zeros(0)])
            monic = (g.den / g.den[0] if isinstance(g, Coefficients) else g.poles for g in entries)
            whole = all((p.round() == p.round(12)).all() for p in monic)
            integrators = len(poles) == len(entries) and (poles == 1).all()
            return Poles(poles.sum().real.round(12), whole and not integrators, lambda: poles)
        return Poles(0, False, lambda: np.zeros(0))  # It is out of range, and will be refused.


def _explicit_dynamics(G: System, E: np.ndarray) -> np.ndarray:
    """The A of a descriptor model. One that has none is refused later, and gets a pole at 0."""
    with contextlib.suppress(InputError):
        if (A := explicit(G, E).A).size:
            return A
    return np.zeros((1, 1))
