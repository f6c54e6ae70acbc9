"""MATLAB's model objects, from the properties that mat-io reads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..systems.host import System
from .delays import Delays
from .description import Description
from .matlab import export_line
from .transfer_entries import Ratio, from_coefficients, from_roots
from .variables import MAX_ORDER, Unreadable

# The integrator of a discrete PID by its formula, as a numerator over z - 1 in units of dt.
_INTEGRATORS = {"F": [0, 1], "B": [1, 0], "T": [0.5, 0.5]}


def describe_object(name: str, entry: Unreadable) -> Description:
    """The model, or an error that says how to export it."""
    problem = f"{name} is a MATLAB {entry.model_class} object"
    try:
        if entry.read is None or entry.model_class not in _READERS:
            raise ValueError("its kind is not known")
        return _describe(entry.read().properties, entry.model_class)
    except InputError as error:
        raise InputError(f"{problem}. {error}") from None
    except ModuleNotFoundError:
        raise
    except Exception as error:  # The layout of the properties is MATLAB's to change.
        raise InputError(
            f"{problem} that cannot be read ({error!s:.100}). {export_line(name)}"
        ) from None


def _describe(properties: dict[str, Any], kind: str) -> Description:
    if isinstance(properties["Data_"], np.ndarray):
        raise InputError(f"It is an array of {properties['Data_'].size} models. Save one alone.")
    data, remarks = properties["Data_"].properties, []
    delay = data["Delay"].flat[0]
    delays = {key: _matrix(delay[key]) for key in delay.dtype.names}
    if delays.get("Internal", np.zeros(0)).size:
        raise InputError("It has internal delays. Approximate them in MATLAB first, with pade.")
    if (unit := _texts(properties.get("TimeUnit_"))) not in ((), ("seconds",)):
        remarks.append(f"The model's unit of time is {unit[0]}, and so is that of every result.")
    if kind == "idss":
        remarks.append("The identified noise model is not used.")
    dt, structure = (
        abs(_matrix(data["Ts"]).item()),
        getattr(data.get("Structure"), "properties", data),
    )
    names = {
        "input_names": _texts(properties.get("InputName_")),
        "output_names": _texts(properties.get("OutputName_")),
        "state_names": _texts(structure.get("StateName")),
    }
    E = _matrix(data["e"]) if kind == "ss" and 0 not in data["e"].shape else None
    found = Delays(*(delays.get(key, np.zeros(())) for key in ("Input", "Output", "IO")))
    return Description(_READERS[kind](structure, dt), E, dt, found, names, tuple(remarks))


def _matrix(value: Any) -> np.ndarray:
    if max(value.shape) > MAX_ORDER:
        raise InputError(f"It is past the limit of {MAX_ORDER} rows or columns.")
    array = value.toarray() if hasattr(value, "toarray") else value
    if np.iscomplexobj(array):
        raise InputError("It has complex entries, and must be real.")
    return np.asarray(array, float)


def _texts(value: Any) -> tuple[str, ...]:
    """Those of a string array, a cell array of texts or one text."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "OTU":
        return ()
    return tuple(
        text if isinstance(text, str) else "".join(_texts(text)) for text in value.ravel().tolist()
    )


def _state_space(data: dict, dt: float) -> System:
    return System(*(_matrix(data[key]) for key in "abcd"))


def _identified(data: dict, dt: float) -> System:
    parameters = [data[key].properties for key in "ABCD"]
    return System(
        *(_matrix(p["Value_"]).reshape(p["Size_"].ravel().astype(int)) for p in parameters)
    )


def _transfer_function(data: dict, dt: float) -> list[list[Ratio]]:
    rows = zip(data["num"], data["den"], strict=True)
    return [list(map(from_coefficients, map(_matrix, num), map(_matrix, den))) for num, den in rows]


def _zeros_and_poles(data: dict, dt: float) -> list[list[Ratio]]:
    return [
        list(map(from_roots, *row)) for row in zip(data["z"], data["p"], data["k"], strict=True)
    ]


def _pid(data: dict, dt: float) -> list[list[Ratio]]:
    """``Kp + Ki I + Kd / (Tf + D)``, where I and D are integrators."""
    if "Ki" in data:
        Kp, Ki, Kd, Tf = (data[key].item() for key in ("Kp", "Ki", "Kd", "Tf"))
    else:
        Kp, Ti, Td, N = (data[key].item() for key in ("Kp", "Ti", "Td", "N"))
        Ki, Kd, Tf = Kp / Ti, Kp * Td, Td / N
    rate = np.array([1.0, -1.0 if dt else 0.0])
    integral, derivative = (
        dt * np.array(_INTEGRATORS[_texts(data[key])[0][0]]) if dt else np.array([0.0, 1.0])
        for key in ("IFormula", "DFormula")
    )
    if Kd and not (Tf + derivative[0]):
        raise InputError("Its derivative has no filter, so it is not proper. Give it a Tf above 0.")
    num, den = np.array([float(Kp)]), np.ones(1)
    for gain, top, bottom in (Ki, integral, rate), (Kd, rate, Tf * rate + derivative):
        if gain:
            num = np.convolve(num, bottom) + gain * np.convolve(den, top)
            den = np.convolve(den, bottom)
    return [[from_coefficients(num, den)]]


_READERS: dict[str, Callable] = {
    "ss": _state_space,
    "idss": _identified,
    "tf": _transfer_function,
    "zpk": _zeros_and_poles,
    "pid": _pid,
    "pidstd": _pid,
}
