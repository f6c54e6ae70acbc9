"""A model as a file describes it, before it has weights, a realization or a settled time domain."""

from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...systems.host import System
from ..realizing.delays import Delays
from ..realizing.transfer_entries import Ratio


class Description(NamedTuple):
    """What a reader found.

    Attributes:
        model: Matrices, or the rows of a transfer matrix.
        E: The descriptor matrix, if there is one.
        dt: The sample time if the model has its own, and 0 if that is continuous time.
        delays: Its delays.
        names: The arguments of `Plant` that name signals.
        remarks: What its user should know.
        weights: Those that a generalized plant has of its own.
    """

    model: System | list[list[Ratio]]
    E: np.ndarray | None
    dt: float | None
    delays: Delays
    names: dict[str, tuple[str, ...]]
    remarks: tuple[str, ...] = ()
    weights: dict[str, np.ndarray] | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The states, inputs and outputs. A transfer matrix has at least so many states."""
        if isinstance(G := self.model, System):
            return len(G.A), G.B.shape[1], len(G.C)
        return max(g.degree for row in G for g in row), len(G[0]), len(G)


def explicit(G: System, name: str, E: np.ndarray) -> System:
    """The system without its descriptor matrix. Units do not decide whether E is singular."""
    rows = abs(E).max(1, keepdims=True)
    scaled = E / np.where(rows > 0, rows, 1)
    columns = abs(scaled).max(0)
    values = np.linalg.svd(scaled / np.where(columns > 0, columns, 1), compute_uv=False)
    if values[-1] <= 1e-12 * values[0]:
        raise InputError(
            f"The descriptor matrix {name} is singular or nearly so, and cannot be inverted. "
            "Eliminate the algebraic states first."
        )
    return G._replace(A=np.linalg.solve(scaled, G.A / rows), B=np.linalg.solve(scaled, G.B / rows))
