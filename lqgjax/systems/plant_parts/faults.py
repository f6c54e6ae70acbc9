"""What a status means for one concrete plant: the matrix and the mode at fault."""

from typing import Any

import numpy as np

from ...base.display import printable
from ...base.powers import CANCELLED
from ...base.status import Status
from ...linalg.eigen.modes import least_reached, pole_text

_SERVO = "For integral action, use servo on the plant as it was."


def fault(status: Status, plant: Any, k: Any = None) -> str:
    """A message to take the place of the status's own, which it is if no more can be said."""
    discrete = plant.dt is not None
    A, B, C = (np.asarray(M) for M in (plant.A, plant.B, plant.C))
    if not np.isfinite(A).all():
        return status.message
    if status == Status.NOT_STABILIZING and k is not None:
        return status.message + _loop_pole(plant, k.feedback)
    A, names = (
        A - discrete * np.eye(len(A), dtype=A.dtype),
        tuple(map(printable, plant.state_names)),
    )
    if status == Status.NOT_STABILIZABLE and (mode := least_reached(A, B, discrete)):
        way_on = f"Add an input, or remove that mode. {_SERVO}"
        if discrete and mode.pole.real < 0 and not mode.pole.imag:
            way_on = f"Sampling does that to an oscillation at its Nyquist frequency. {way_on}"
        problem = f"not stabilizable to working precision: B cannot move {mode.described(names)}"
        return f"The plant is {problem}. {way_on}"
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
    sides = {
        "Q does not weigh": (A, p.B, p.Q, p.R, p.N),
        "W does not excite": (A.T, np.asarray(p.C).T, p.W, p.V, p.WV),
    }
    found = {}
    for verb, side in sides.items():
        A, B, Q, R, N = map(np.asarray, side)
        gain = np.linalg.solve(R, N.T)
        rest = Q - N @ gain
        rest *= abs(rest) > 8 * np.finfo(A.dtype).eps * abs(Q)
        if mode := least_reached((A - B @ gain).T, rest, discrete, boundary=True):
            found[verb + ", apart from its cross term," * bool(N.any())] = mode
    least = max(
        min((m.reach for m in found.values()), default=0), np.finfo(A.dtype).eps ** CANCELLED
    )
    named = (f"{v} {m.described(names)}" for v, m in found.items() if m.reach <= least)
    return ", and ".join(named)


def _loop_pole(plant: Any, k: Any) -> str:
    (A, B, C, D), (a, b, c, d) = (
        [np.asarray(M, float) for M in (G.A, G.B, G.C, G.D)] for G in (plant, k)
    )
    y = np.linalg.solve(np.eye(len(C)) - D @ d, np.hstack([C, D @ c]))
    u = np.pad(c, ((0, 0), (len(A), 0))) + d @ y
    loop = np.vstack([B @ u, b @ y])
    loop[: len(A), : len(A)] += A
    loop[len(A) :, len(A) :] += a
    if not np.isfinite(loop).all():
        return ""
    poles = np.linalg.eigvals(loop)
    worst = poles[(poles.real if plant.dt is None else abs(poles)).argmax()]
    return f" The least stable pole of the given loop is at {pole_text(complex(worst))}."
