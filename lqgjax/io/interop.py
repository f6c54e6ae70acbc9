"""From and to the models of python-control and `scipy.signal`."""

import sys
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.extras import import_extra
from ..systems.controller import Controller
from ..systems.plant import Plant
from ..systems.statespace import StateSpace

_SIGN = (
    "Say which way the controller is fed back: sign=+1 for u = +K y, as lqgjax has it, or sign=-1 "
    "for u = -K y, the default of control.feedback."
)


def _is_from(module: str, system: Any, *classes: str) -> bool:
    """A library that has not been imported cannot have made the system."""
    library = sys.modules.get(module)
    return any(isinstance(system, getattr(library, name, ())) for name in classes)


def _state_space(system: Any) -> Any:
    """A continuous-time system of either library as a state-space one of the same library."""
    from_control = _is_from("control", system, "StateSpace", "TransferFunction")
    if not (from_control or _is_from("scipy.signal", system, "lti", "dlti")):
        raise InputError(
            "system must be a StateSpace or TransferFunction of python-control, or an lti of "
            f"scipy.signal, not {type(system).__name__}."
        )
    if system.dt or _is_from("scipy.signal", system, "dlti"):
        raise InputError(
            f"The system has dt = {system.dt}, so it is a discrete-time model, and lqgjax is for "
            "continuous time."
        )
    try:
        return sys.modules["control"].ss(system) if from_control else system.to_ss()
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"The system could not be put in state-space form ({error}). It must be proper, and "
            "python-control needs slycot for more than one input or output."
        ) from None


def as_plant(system: Any, **weights: Any) -> Plant:
    """A `Plant` from a continuous-time model of python-control or `scipy.signal`.

    A state-space model keeps its coordinates. A transfer function has none, so for it Q defaults
    to ``C'C`` and W to ``B B'``: the cost weighs the output, and the noise enters with the input.

    Args:
        system: A state-space model, a transfer function, or zeros, poles and gain.
        **weights: Q, R, W, V, N or WV, as for `Plant`.
    """
    G = _state_space(system)
    if not hasattr(system, "A"):
        weights = {"Q": G.C.T @ G.C, "W": G.B @ G.B.T} | weights
    return Plant(G.A, G.B, G.C, D=G.D, **weights)


def _checked_sign(sign: Any) -> int:
    if isinstance(sign, bool) or sign not in (1, -1):
        raise InputError(_SIGN)
    return int(sign)


def as_controller(system: Any, *, sign: int | None = None) -> Controller:
    """A `Controller` from a strictly proper model of python-control or `scipy.signal`.

    Args:
        system: The controller K.
        sign: Required: +1 if the loop is ``u = +K y``, as with ``control.h2syn``, and -1 if it is
            ``u = -K y``. The result always has ``u = +K y``.
    """
    sign, K = _checked_sign(sign), _state_space(system)
    if np.any(K.D):
        raise InputError(
            "The controller's D is not zero. It must be strictly proper, or the sensor noise "
            "reaches the input directly and the cost is infinite."
        )
    return Controller(K.A, K.B, sign * K.C)


def _matrices(model: Any, sign: int | None) -> list[np.ndarray]:
    if not isinstance(model, Plant | Controller | StateSpace):
        raise InputError(
            f"model must be an lqgjax Plant, Controller or StateSpace, not {type(model).__name__}."
        )
    checks.require_single("The model", model.A)
    A, B, C = (np.array(M, float) for M in (model.A, model.B, model.C))
    if isinstance(model, Controller):
        return [A, B, _checked_sign(sign) * C, np.zeros((len(C), B.shape[1]))]
    if sign is not None:
        raise InputError("sign is only for a Controller.")
    return [A, B, C, np.array(model.D, float)]


def to_control(model: Plant | Controller | StateSpace, *, sign: int | None = None) -> Any:
    """A ``control.StateSpace``. A plant leaves its weights behind.

    Args:
        model: A plant, a controller or a transfer matrix.
        sign: Required for a controller: the sign that you will close the loop with, as in
            ``control.feedback(G, K, sign)``. +1 keeps the matrices, and -1 negates C.
    """
    matrices = _matrices(model, sign)
    return import_extra("control", "control").ss(*matrices, dt=0, remove_useless_states=False)


def to_scipy(model: Plant | Controller | StateSpace, *, sign: int | None = None) -> Any:
    """A ``scipy.signal.StateSpace``. The arguments are those of `to_control`."""
    import scipy.signal

    return scipy.signal.StateSpace(*_matrices(model, sign))
