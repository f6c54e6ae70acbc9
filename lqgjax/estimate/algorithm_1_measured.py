"""The paper's Algorithm 1, run on estimates of M22, of S and of the residue of S."""

import numpy as np

from ..base import checks
from ..base.errors import SolverError
from ..base.status import Status
from ..base.trees import item
from ..systems.controller import Controller
from ..systems.statespace import StateSpace
from ..transfer.basis import Basis
from ..transfer.function import Transfer, check_basis
from .boxes import BlackBox
from .gradients import Differences
from .sine_response import REAL
from .step_guard import Guard, Learning

_MOST_HALVINGS = 12


def youla_descent(
    box: BlackBox,
    k0: Controller,
    M22: Transfer | StateSpace,
    basis: Basis,
    *,
    step_size: float,
    steps: int = 14,
    samples: int = 64,
    radius: float = 0.01,
    repeats: int = 1,
    seed: int = 0,
) -> Learning:
    """Run ``Q <- Q - step_size * S`` with `sensitivity` and `residue` in place of the plant.

    A step that raises the measured cost or diverges is rejected, and tried again at half the size,
    up to 12 times. Each try is an entry of the history, and the size then stays that low. The
    status is OK once ``steps`` steps are accepted, and STALLED if the tries run out. `learn` needs
    far fewer experiments.

    Args:
        box: The black box.
        k0: A stabilizing controller.
        M22: A stable model of the M22 of k0's loop.
        basis: The basis of Q.
        step_size: The paper's eta.
        steps: The number of steps.
        samples: The samples for each residue. With 0, Q has no static part.
        radius: As in `sensitivity`.
        repeats: As in `sensitivity`.
        seed: It fixes the seeds that the box is given.

    Raises:
        SolverError: If k0 does not stabilize the plant.
    """
    differences = Differences(box, k0, M22, check_basis(basis), radius, seed)
    step_size = float(checks.positive("step_size", step_size, REAL))
    steps, samples = checks.count("steps", steps), checks.count("samples", samples)
    repeats = checks.count("repeats", repeats, 1)

    guard, Q = Guard(differences.experiments, differences.youla.k0), differences.point(None)
    for _ in range(steps):
        try:
            S = differences.sensitivity(Q, repeats)
            static = differences.residue(Q, samples) if samples else 0 * Q[-1]
        except SolverError as error:
            if error.status != Status.NOT_STABILIZING:
                raise
            return guard.result(Status.STALLED)
        for _ in range(_MOST_HALVINGS + 1):
            trial = Q - step_size * np.concatenate([S, static[None]])
            k = item(differences.youla.controllers(trial[None]), 0)
            if guard.offer(k, guard.judge(k)):
                Q = trial
                break
            step_size /= 2
        else:
            return guard.result(Status.STALLED)
    return guard.result(Status.OK)
