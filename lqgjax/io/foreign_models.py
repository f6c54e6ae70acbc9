"""What a model of python-control or `scipy.signal` holds: its entries, sample time and names."""

import sys
import warnings
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.periods import is_discrete
from ..systems.host import System
from .realizing.realization import realize
from .realizing.transfer_entries import Ratio, from_coefficients, from_roots

# An entry of a transfer function as its library has it: (num, den), or (zeros, poles, gain).
Entry = tuple[Any, ...]


def _is_from(module: str, system: Any, *classes: str) -> bool:
    """Whether the system is of one of a library's classes, found without importing the library.

    A library that has not been imported cannot have made the system.
    """
    library = sys.modules.get(module)
    return any(isinstance(system, getattr(library, name, ())) for name in classes)


def require_model(system: Any) -> None:
    """Refuse anything but a linear model of one of the two libraries."""
    from_control = _is_from("control", system, "StateSpace", "TransferFunction")
    if not (from_control or _is_from("scipy.signal", system, "lti", "dlti")):
        raise InputError(
            "system must be a StateSpace or TransferFunction of python-control, or an lti of "
            f"scipy.signal, not {type(system).__name__}."
        )


def _given_entries(system: Any) -> list[list[Entry]]:
    """The rows of a transfer function, unchecked."""
    if _is_from("control", system, "TransferFunction"):
        rows = zip(system.num, system.den, strict=True)
        return [list(zip(nums, dens, strict=True)) for nums, dens in rows]
    if _is_from("scipy.signal", system, "ZerosPolesGain"):
        zeros = np.atleast_2d(system.zeros)
        gains = np.ravel(system.gain)
        if len(gains) not in (1, len(zeros)):
            raise InputError(f"There are {len(gains)} gains for {len(zeros)} rows of zeros.")
        outputs = zip(zeros, np.broadcast_to(gains, len(zeros)), strict=True)
        return [[(row, system.poles, gain)] for row, gain in outputs]
    return [[(num, system.den)] for num in np.atleast_2d(system.num)]


def _ratio(entry: Entry) -> Ratio:
    return from_coefficients(*entry) if len(entry) == 2 else from_roots(*entry)


def checked_entries(system: Any) -> list[list[Ratio]] | None:
    """The checked rows of a transfer function, or None for a state-space model."""
    require_model(system)
    if hasattr(system, "A"):
        return None
    return [list(map(_ratio, row)) for row in _given_entries(system)]


def _is_static(system: Any) -> bool:
    if hasattr(system, "A"):
        return not np.size(system.A)
    return all(
        np.size(entry[0]) == np.size(entry[1]) == (1 if len(entry) == 2 else 0)
        for row in _given_entries(system)
        for entry in row
    )


def sample_time_for(system: Any, given: Any = None) -> float | None:
    """The sample time to use for a system, or None for continuous time.

    It is the system's own, or ``given`` if the system leaves it open. One that is left open by
    ``dt=True`` is 1 if none is given.
    """
    own = float(system.dt) if system.dt else None
    if given is None:
        return own
    if isinstance(given, bool | np.bool_):
        raise InputError(f"dt must be the sample time itself, such as plant.dt, not {given}.")
    dt = float(checks.positive("dt", given, np.dtype(float))) if is_discrete(given) else None
    # In python-control None is either time domain, but in SciPy it is continuous time.
    either = system.dt is None and _is_from("control", system, "LTI")
    if dt == own or either or _is_static(system) or (system.dt is True and dt is not None):
        return dt
    domain = "continuous" if own is None else f"discrete with dt = {system.dt}"
    raise InputError(
        f"dt is only for a system that leaves its sample time open, and this one is {domain}. To "
        "sample a continuous plant, use discretize. For a controller, use control.c2d or its "
        "to_discrete method."
    )


def own_conversion(system: Any) -> System | None:
    """The realization that a transfer function's own library gives, unchecked, or None."""
    from_control = _is_from("control", system, "TransferFunction")
    try:
        with warnings.catch_warnings(action="ignore"):
            G = sys.modules["control"].ss(system) if from_control else system.to_ss()
    except (ValueError, NotImplementedError):
        return None
    return System(*(np.real(M).astype(float) for M in (G.A, G.B, G.C, G.D)))


def signal_names(system: Any, with_states: bool) -> dict[str, Any]:
    """The arguments of `Plant` that name signals, from python-control's non-default labels."""
    names = {}
    for kind, letter in (("input", "u"), ("output", "y"), ("state", "x"))[: 2 + with_states]:
        labels = getattr(system, f"{kind}_labels", None) or []
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            names[f"{kind}_names"] = labels
    return names


def with_derivative_apart(system: Any, discrete: bool) -> tuple[System, np.ndarray]:
    """K0 and E in ``K(s) = K0(s) + E s``, where K0 is proper."""
    if hasattr(system, "A"):
        K = System(*map(np.asarray, (system.A, system.B, system.C, system.D)))
        return K, np.zeros(K.D.shape)
    parts = [[_divided(entry, discrete) for entry in row] for row in _given_entries(system)]
    K = realize([[_ratio(proper) for proper, _ in row] for row in parts], discrete)
    return K, np.array([[gain for _, gain in row] for row in parts])


def _divided(entry: Entry, discrete: bool) -> tuple[Entry, float]:
    """An entry less its multiple of s, and that multiple. A proper entry is left as it is."""
    if len(entry) == 2:
        num, den = (np.trim_zeros(np.ravel(p), "f") for p in entry)
    elif len(entry[0]) > len(entry[1]):
        zeros, poles, gain = entry
        num, den = (np.real_if_close(np.atleast_1d(np.poly(roots))) for roots in (zeros, poles))
        num = np.real_if_close(gain) * num
    else:
        return entry, 0.0
    if len(num) <= len(den) or not len(den):
        return entry, 0.0
    if discrete:
        raise InputError(
            "The discrete controller has more zeros than poles, so it would need a measurement "
            "before that is made. Write a derivative as the backward difference (z - 1) / (dt z)."
        )
    if len(num) > len(den) + 1:
        return entry, 0.0  # `_ratio` refuses it, and says which poles it lacks.
    num, den = (checks.real_array("The controller", p, np.dtype(float)) for p in (num, den))
    gain = num[0] / den[0]
    return ((num - gain * np.append(den, 0))[1:], den), gain
