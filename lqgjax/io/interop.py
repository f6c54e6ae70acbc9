"""From and to the models of python-control and `scipy.signal`."""

import sys
import warnings
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.extras import import_extra
from ..systems.controller import Controller
from ..systems.generalized import partitioned, require_no_noise_input, weights_of
from ..systems.host import System, as_system
from ..systems.origins import OF_TRANSFER_FUNCTION, has_arrays, on_states, state_sized
from ..systems.plant import Plant, with_origin
from ..systems.statespace import StateSpace
from .realizing.realization import has_response, realize
from .realizing.transfer_entries import Ratio, from_coefficients, from_roots

_SIGN = (
    "Say which way the controller is fed back: sign=+1 for u = +K y, as lqgjax has it, or sign=-1 "
    "for u = -K y, the default of control.feedback."
)


def _is_from(module: str, system: Any, *classes: str) -> bool:
    """A library that has not been imported cannot have made the system."""
    library = sys.modules.get(module)
    return any(isinstance(system, getattr(library, name, ())) for name in classes)


def _entries(system: Any) -> list[list[Ratio]] | None:
    """The rows of a transfer function, or None for a state-space model."""
    from_control = _is_from("control", system, "StateSpace", "TransferFunction")
    if not (from_control or _is_from("scipy.signal", system, "lti", "dlti")):
        raise InputError(
            "system must be a StateSpace or TransferFunction of python-control, or an lti of "
            f"scipy.signal, not {type(system).__name__}."
        )
    if hasattr(system, "A"):
        return None
    if from_control:
        rows = zip(system.num, system.den, strict=True)
        return [list(map(from_coefficients, nums, dens)) for nums, dens in rows]
    if _is_from("scipy.signal", system, "ZerosPolesGain"):
        zeros = np.atleast_2d(system.zeros)
        gains = np.ravel(system.gain)
        if len(gains) not in (1, len(zeros)):
            raise InputError(f"There are {len(gains)} gains for {len(zeros)} rows of zeros.")
        outputs = zip(zeros, np.broadcast_to(gains, len(zeros)), strict=True)
        return [[from_roots(row, system.poles, gain)] for row, gain in outputs]
    return [[from_coefficients(num, system.den)] for num in np.atleast_2d(system.num)]


def _sample_time(system: Any) -> float | None:
    """One that the library leaves open is 1."""
    return float(system.dt) if system.dt else None


def _own_conversion(system: Any) -> System | None:
    """What the transfer function's library makes of it, right or wrong, if it can."""
    from_control = _is_from("control", system, "TransferFunction")
    try:
        with warnings.catch_warnings(action="ignore"):
            G = sys.modules["control"].ss(system) if from_control else system.to_ss()
    except (ValueError, NotImplementedError):
        return None
    return System(*(np.real(M).astype(float) for M in (G.A, G.B, G.C, G.D)))


def _coordinates(
    system: Any, entries: list[list[Ratio]], G: System, weights: dict[str, Any]
) -> tuple[System, list[str]]:
    """G, or the library's realization and the names of the weights that are written for it."""
    if not has_arrays(weights):
        return G, []
    theirs = _own_conversion(system)
    given = state_sized(weights, len(theirs.A), *G.D.shape) if theirs else []
    if not (names := given or state_sized(weights, len(G.A), *G.D.shape)):
        return G, []
    problem = f"A transfer function has no states of its own, but {' and '.join(names)} would weigh"
    way_on = (
        "Give a number, which weighs the outputs or inputs, or pass a state-space model, or use "
        "plant.replace(Q=plant.C.T @ Q @ plant.C)."
    )
    if not (theirs and given and has_response(theirs, entries, bool(system.dt))):
        raise InputError(
            f"{problem} them, and its library gives no accurate realization of that size. {way_on}"
        )
    warnings.warn(f"{problem} them, so its library's realization is used. {way_on}", stacklevel=3)
    return theirs, given


def as_plant(
    system: Any, nmeas: int | None = None, ncon: int | None = None, **weights: Any
) -> Plant:
    """A `Plant` from a model of python-control or `scipy.signal`, with its sample time.

    A state-space model keeps its coordinates. A transfer function has none, and is given a minimal
    realization. Its Q and N weigh the outputs, and its W and WV describe noise at the inputs: the
    plant gets ``C'QC``, ``C'N``, ``B W B'`` and ``B WV``. An array with a row for each state is
    instead taken in the coordinates of ``control.ss(system)`` or ``system.to_ss()``, with a
    warning.

    That reading wins where there are as many states as outputs, so on a first-order system
    ``Q=[[2]]`` weighs the state and ``Q=2`` the output. The weighed output leaves out ``D u``, and
    the noise does not pass through D. A sample time that is left open becomes 1.

    Each entry of the realization is compared with the given one, from below its slowest root to
    above its fastest. The relative error is typically 1e-15. The limit is 1e-6, and rises to at
    most 1% where the response is very sensitive to round-off in the data. At high orders, give
    roots and not coefficients.

    - A zero and a pole that agree to within the rounding of the data cancel, even if unstable.
    - Entries share a pole's states if it agrees to about 12 digits. With fewer, two nearly equal
      unstable poles can be impossible to stabilize.
    - The round-off of a conversion from state space is taken as zero if that saves states, with a
      warning. If no minimal form passes the check, there are extra stable states and a warning.
    - Of a delay that all the entries of an input share, all but 32 samples are a line of states
      that is not searched for cancellations.
    - ``scipy.signal.lti`` itself drops leading numerator coefficients below 1e-14 of ``den[0]``.
      For a very slow system use ``control.tf``, or give the roots.

    Args:
        system: A state-space model, a transfer function, or zeros, poles and gain. A `StateSpace`
            of lqgjax may be a batch, and has derivatives.
        nmeas: With ``ncon``, the system is a generalized plant from [w; u] to [z; y], as for
            ``h2syn``, and this is the size of y. The cost is the squared H2 norm from w to z. D12
            and D21 must have full rank. D11 must be zero, or in discrete time ``D12' D11 D21'``.
        ncon: The size of u.
        **weights: Q, R, W, V, N, WV, G or H, as for `Plant`.

    Raises:
        InputError: If a transfer function is improper or constant, or has no accurate realization.
    """
    if "dt" in weights:
        raise InputError("as_plant takes the system's own dt. To sample a plant, use discretize.")
    ours = isinstance(system, StateSpace)
    entries, dt = (None, system.period) if ours else (_entries(system), _sample_time(system))
    if nmeas is not None or ncon is not None:
        require_no_noise_input(weights)
        P = system if entries is None else realize(entries, dt is not None)
        G, blocks = partitioned(P, nmeas, ncon)
        counts, names = {"input_names": ncon, "output_names": nmeas}, _names(system, not entries)
        names = {key: own[-(counts.get(key) or 0) :] for key, own in names.items()}
        return Plant(*G[:3], D=G.D, dt=dt, **(weights_of(G, blocks, bool(dt)) | names | weights))
    if entries is None:
        weights = _names(system, True) | weights
        return Plant(system.A, system.B, system.C, D=system.D, dt=dt, **weights)
    if weights.get("G") is not None or weights.get("H") is not None:
        raise InputError("A transfer function has no states for G to act on, and takes no H.")
    G = realize(entries, dt is not None)
    if not len(G.A):
        raise InputError("The transfer function is a constant gain, and a plant needs a state.")
    G, given = _coordinates(system, entries, G, weights)
    weights = _names(system, False) | weights
    plant = Plant(G.A, G.B, G.C, D=G.D, dt=dt, **on_states(weights, G.B, G.C, given=given))
    return with_origin(plant, OF_TRANSFER_FUNCTION)


def as_state_space(system: Any) -> Any:
    """A `StateSpace` in place of a model of python-control or `scipy.signal`. Others pass."""
    if not checks.is_foreign_system(system):
        return system
    entries, dt = _entries(system), _sample_time(system)
    G = system if entries is None else realize(entries, dt is not None)
    return StateSpace(G.A, G.B, G.C, G.D, dt=dt)


def _names(system: Any, with_states: bool) -> dict[str, Any]:
    """Those of python-control's labels that are not its defaults."""
    found = {}
    for kind, letter in (("input", "u"), ("output", "y"), ("state", "x"))[: 2 + with_states]:
        labels = getattr(system, f"{kind}_labels", None) or []
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            found[f"{kind}_names"] = labels
    return found


def checked_sign(sign: Any) -> int:
    """That of a loop in another library."""
    if isinstance(sign, bool) or sign not in (1, -1):
        raise InputError(_SIGN)
    return int(sign)


def as_controller(system: Any, *, sign: int | None = None) -> Controller:
    """A `Controller` from a model of python-control or `scipy.signal`, with its sample time.

    Args:
        system: The controller K, which in continuous time must be strictly proper. A transfer
            function is given a minimal realization.
        sign: Required: +1 if the loop is ``u = +K y``, as with ``control.h2syn``, and -1 if it is
            ``u = -K y``. The result always has ``u = +K y``.
    """
    sign, entries = checked_sign(sign), _entries(system)
    dt = _sample_time(system)
    K = system if entries is None else realize(entries, dt is not None)
    if np.any(K.D) and dt is None:
        raise InputError(
            "The controller's D is not zero. It must be strictly proper, or the sensor noise "
            "reaches the input directly and the cost is infinite. For margins and responses alone, "
            "build it as lqgjax.Controller(A, B, C, D)."
        )
    return Controller(K.A, K.B, sign * K.C, sign * K.D if np.any(K.D) else None, dt=dt)


def _matrices(model: Any, sign: int | None) -> System:
    if not isinstance(model, Plant | Controller | StateSpace):
        raise InputError(
            f"model must be an lqgjax Plant, Controller or StateSpace, not {type(model).__name__}."
        )
    checks.require_single("The model", model.A)
    G = as_system(model)
    if isinstance(model, Controller):
        return G._replace(C=checked_sign(sign) * G.C, D=checked_sign(sign) * G.D + 0.0)
    if sign is not None:
        raise InputError("sign is only for a Controller.")
    return G


def _sample_time_of(model: Any) -> float | None:
    return None if model.dt is None else float(model.dt)


def to_control(model: Plant | Controller | StateSpace, *, sign: int | None = None) -> Any:
    """A ``control.StateSpace``. A plant leaves its weights behind.

    Args:
        model: A plant, a controller or a transfer matrix.
        sign: Required for a controller: the sign that you will close the loop with, as in
            ``control.feedback(G, K, sign)``. +1 keeps the matrices, and -1 negates C and D.
    """
    matrices, dt = _matrices(model, sign), _sample_time_of(model) or 0
    labels: dict[str, list[str]] = {}
    if isinstance(model, Plant) and model.names:
        # python-control keeps the dot for a system's name, and needs each label once.
        for kind in "input", "output", "state":
            names = [name.replace(".", "_") for name in getattr(model, f"{kind}_names")]
            labels |= {f"{kind}s": names} if len(set(names)) == len(names) else {}
    control = import_extra("control", "control")
    return control.ss(*matrices, dt=dt, remove_useless_states=False, **labels)


def to_scipy(model: Plant | Controller | StateSpace, *, sign: int | None = None) -> Any:
    """A ``scipy.signal.StateSpace``. The arguments are those of `to_control`."""
    import scipy.signal

    matrices, dt = _matrices(model, sign), _sample_time_of(model)
    return scipy.signal.StateSpace(*matrices, **({} if dt is None else {"dt": dt}))
