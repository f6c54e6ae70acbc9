"""The `Plant` that a fitted predictor stands for, in the user's units.

With errors e of the covariance S, the plant ``x+ = A x + B u + L e``, ``y = C x + D u + e`` has

    W = L S L'          WV = L S          V = S
"""

from collections.abc import Sequence

import numpy as np

from ..base.errors import SolverError
from ..base.status import Status
from ..systems.host import System
from ..systems.origins import OF_TRANSFER_FUNCTION
from ..systems.plant import Plant, with_origin
from .predictor import Predictor, spectral_radius
from .records import Units

# Coordinates with a worse condition than this would cost the solvers half of their digits.
_INVERTIBLE = 1e4


def _delay_line(delay: Sequence[int]) -> System:
    """The discrete system that delays each input by its own number of samples."""
    m, n = len(delay), sum(delay)
    A, B, C = np.zeros((n, n)), np.zeros((n, m)), np.zeros((m, n))
    for index, (count, end) in enumerate(zip(delay, np.cumsum(delay), strict=True)):
        if count:
            A[end - count : end, end - count : end] = np.eye(count, k=-1)
            B[end - count, index] = C[index, end - 1] = 1
    return System(A, B, C, np.diag(np.equal(delay, 0).astype(float)))


def _with_outputs_as_states(p: Predictor, units: Units) -> Predictor:
    """The predictor whose states are the user's outputs, if there are as many and C is invertible.

    A weight of that size could be meant for the states or for the outputs, and is then both.
    """
    is_square = p.order == len(p.C) and p.C.any(axis=0).all()
    if not (is_square and np.linalg.cond(p.C / np.linalg.norm(p.C, axis=0)) < _INVERTIBLE):
        return p
    C = units.y_scale[:, None] * p.C
    return p.projected(C, np.linalg.inv(p.C) / units.y_scale)


def innovation_form(p: Predictor, delay: Sequence[int], units: Units, dt: float) -> Plant:
    """The plant, with a state for each sample of dead time after those of the predictor."""
    if not any(delay):
        p = _with_outputs_as_states(p, units)
    line, y_scale = _delay_line(delay), units.y_scale[:, None]
    of_late_u = p.B + p.L @ p.D
    A = np.block([[p.A, of_late_u @ line.C], [np.zeros((len(line.A), p.order)), line.A]])
    B = np.vstack([of_late_u @ line.D, line.B]) / units.u_scale
    C, D = y_scale * np.hstack([p.C, p.D @ line.C]), y_scale * p.D @ line.D / units.u_scale
    root = np.linalg.cholesky(p.S)
    on_x, on_y = np.pad(p.L @ root, ((0, len(line.A)), (0, 0))), y_scale * root
    plant = Plant(A, B, C, C.T @ C, W=on_x @ on_x.T, V=on_y @ on_y.T, WV=on_x @ on_y.T, D=D, dt=dt)

    # The plant may have been rounded to float32, and must still have a stable filter.
    A, C, V, WV = (np.asarray(M, float) for M in (plant.A, plant.C, plant.V, plant.WV))
    if not spectral_radius(A - WV @ np.linalg.solve(V, C)) < 1:
        raise SolverError(
            f"The model's filter is not stable in {plant.A.dtype}.", Status.ILL_CONDITIONED
        )
    # As for a transfer function, the states mean nothing, and a new Q is one on the outputs.
    return with_origin(plant, OF_TRANSFER_FUNCTION)
