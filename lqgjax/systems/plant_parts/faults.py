"""What a status means for one concrete plant: the matrix and the mode at fault."""

from typing import Any

import numpy as np

from ...base.display import printable
from ...base.powers import CANCELLED
from ...base.status import Status
from ...linalg.eigen.modes import least_reached, pole_text

_SERVO = "For integral action, use servo on the plant as it was."


def fault(status: Status, plant: Any, k: Any = None) -> str:
    """A message for this status that names the mode at fault, or else the status's own message."""
    discrete = plant.dt is not None
    A, B, C = (np.asarray(M) for M in (plant.A, plant.B, plant.C))
    if not np.isfinite(A).all():
        return status.message
    if status == Status.NOT_STABILIZING and k is not None:
        return status.message + _loop_pole(plant, k.feedback)
    A = A - np.eye(len(A), dtype=A.dtype) if discrete else A
    names = tuple(map(printable, plant.state_names))
    if status == Status.NOT_STABILIZABLE and (mode := least_reached(A, B, discrete)):
        advice = f"Add an input, or remove that mode. {_SERVO}"
        if discrete and mode.pole.real < 0 and not mode.pole.imag:
            advice = f"Sampling does that to an oscillation at its Nyquist frequency. {advice}"
        problem = f"not stabilizable to working precision: B cannot move {mode.described(names)}"
        return f"The plant is {problem}. {advice}"
    if status == Status.NOT_DETECTABLE and (mode := least_reached(A.T, C.T, discrete)):
        problem = f"not detectable to working precision: C cannot see {mode.described(names)}"
        return f"The plant is {problem}. Add a sensor, or remove that mode. {_SERVO}"
    if status == Status.NO_OPTIMUM and (missed := _missed_by_weights(A, plant, discrete, names)):
        boundary = "unit circle" if discrete else "imaginary axis"
        return (
            f"No stabilizing controller attains the least cost: {missed}. Such a mode stays on the "
            f"{boundary}. Add a small multiple of the identity to the weight that misses it."
        )
    return status.message


def _missed_by_weights(A: np.ndarray, p: Any, discrete: bool, names: tuple) -> str:
    """Text that names the modes on the boundary of stability that Q or W misses, or "" if none.

    A is the increment of the plant p, and ``names`` are those of its states.
    """
    sides = {
        "Q does not weigh": (A, p.B, p.Q, p.R, p.N),
        "W does not excite": (A.T, np.asarray(p.C).T, p.W, p.V, p.WV),
    }
    missed = {}
    for verb, side in sides.items():
        A, B, Q, R, N = map(np.asarray, side)
        # Without its cross term, the problem has A - B R^-1 N' and Q - N R^-1 N'. An entry of that
        # weight within eight roundings of zero has cancelled.
        gain = np.linalg.solve(R, N.T)
        net_weight = Q - N @ gain
        net_weight *= abs(net_weight) > 8 * np.finfo(A.dtype).eps * abs(Q)
        if mode := least_reached((A - B @ gain).T, net_weight, discrete, boundary=True):
            missed[f"{verb}, apart from its cross term," if N.any() else verb] = mode
    # Name the side whose mode is reached least, or both if neither is reached beyond round-off.
    most_reach = max(
        min((m.reach for m in missed.values()), default=0), np.finfo(A.dtype).eps ** CANCELLED
    )
    named = (f"{v} {m.described(names)}" for v, m in missed.items() if m.reach <= most_reach)
    return ", and ".join(named)


def _loop_pole(plant: Any, k: Any) -> str:
    """A sentence that gives the loop's least stable pole, or "" if its matrix is not finite."""
    (A, B, C, D), (A_K, B_K, C_K, D_K) = (
        [np.asarray(M, float) for M in (G.A, G.B, G.C, G.D)] for G in (plant, k)
    )
    # y and u as maps of the loop's state [x; z].
    y = np.linalg.solve(np.eye(len(C)) - D @ D_K, np.hstack([C, D @ C_K]))
    u = np.pad(C_K, ((0, 0), (len(A), 0))) + D_K @ y
    loop = np.vstack([B @ u, B_K @ y])
    loop[: len(A), : len(A)] += A
    loop[len(A) :, len(A) :] += A_K
    if not np.isfinite(loop).all():
        return ""
    poles = np.linalg.eigvals(loop)
    worst = poles[(poles.real if plant.dt is None else abs(poles)).argmax()]
    return f" The least stable pole of the given loop is at {pole_text(complex(worst))}."
