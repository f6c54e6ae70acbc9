"""MATLAB's model objects, from the properties that mat-io reads."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...systems.host import System
from ..formats.matlab import texts_in
from ..formats.variables import Object, cause_of
from ..limits import MAX_ORDER
from ..realizing.delays import Delays
from ..realizing.transfer_entries import Ratio, from_coefficients, from_roots
from .description import Description
from .fields import label, unit_remarks, variable_of
from .lookup import listing
from .old_objects import in_new_layout

# The integrator of a discrete PID by its formula, as a numerator over z - 1 in units of dt.
_INTEGRATORS = {"F": [0, 1], "B": [1, 0], "T": [0.5, 0.5]}


@contextlib.contextmanager
def _reading(name: str, entry: Object) -> Iterator[dict[str, Any]]:
    """The object's properties. A failure with them becomes an error that says how to export it."""
    problem = f"{name} is a MATLAB {entry.class_name} object"
    try:
        if entry.read is None or entry.class_name not in _READERS:
            raise ValueError("its kind is not known")
        yield entry.read().properties if entry.fields is None else in_new_layout(entry)
    except InputError as error:
        raise InputError(f"{problem}. {error}") from None
    except ModuleNotFoundError:
        raise
    except Exception as error:  # The layout of the properties is MATLAB's to change.
        raise InputError(
            f"{problem} that cannot be read ({cause_of(error)}). Export it in MATLAB with: "
            f"[A,B,C,D,Ts] = ssdata({name}); save('model.mat','A','B','C','D','Ts')"
        ) from None


def model_count(name: str, entry: Object) -> int | None:
    """The number of models in an object that is an array of them, or None for one model."""
    with _reading(name, entry) as properties:
        return data.size if isinstance(data := properties["Data_"], np.ndarray) else None


def describe_object(name: str, entry: Object, index: int | None) -> Description:
    """The model in a MATLAB object, or the one at this index of its array, counted by columns."""
    with _reading(name, entry) as properties:
        data = properties["Data_"]
        data = data if index is None else data[np.unravel_index(index, data.shape, order="F")]
        return _describe(properties, data.properties, entry.class_name)


def _describe(properties: dict[str, Any], data: dict[str, Any], kind: str) -> Description:
    """One model, from its object's properties and those of its own entry in ``Data_``."""
    if not isinstance(delay := data["Delay"], dict):
        delay = {key: delay.flat[0][key] for key in delay.dtype.names}
    delays = {key: _matrix(value) for key, value in delay.items()}
    if delays.get("Internal", np.zeros(0)).size:
        raise InputError("It has internal delays. Approximate them in MATLAB first, with pade.")
    remarks = unit_remarks("".join(texts_in(properties.get("TimeUnit_"))))
    if kind == "idss":
        remarks.append("The identified noise model is not used.")
    for side, role in ("Input", "a control"), ("Output", "measured"):
        if groups := getattr(getattr(properties.get(f"{side}Group_"), "dtype", None), "names", ()):
            every = f"every {side.lower()} is taken as {role}"
            remarks.append(f"{side}Group has {listing(groups)}, but {every}.")
    dt, structure = _matrix(data["Ts"]).item(), getattr(data.get("Structure"), "properties", data)
    if kind == "idtf":
        structure, delays["IO"] = _identified_polynomials(data["Structure"])
    names = {
        "input_names": properties.get("InputName_"),
        "output_names": properties.get("OutputName_"),
        "state_names": structure.get("StateName"),
    }
    variable = variable_of("Variable", "".join(texts_in(properties.get("Variable_"))))
    # Unless it says otherwise, a discrete idtf is in powers of 1 / z, and a tf in powers of z.
    is_inverse = variable.inverse if variable else kind == "idtf" and dt != 0
    if is_inverse:
        structure = structure | {"inverse": True}
    return Description(
        _READERS[kind](structure, dt := 1.0 if dt < 0 else dt),
        _matrix(data["e"]) if kind == "ss" and 0 not in data["e"].shape else None,
        dt,
        Delays(*(delays.get(key, np.zeros(())) for key in ("Input", "Output", "IO"))),
        {key: tuple(map(label, texts_in(texts))) for key, texts in names.items()},
        tuple(remarks),
    )


def _matrix(value: Any) -> np.ndarray:
    if max(value.shape) > MAX_ORDER:
        raise InputError(f"It is past the limit of {MAX_ORDER} rows or columns.")
    array = value.toarray() if hasattr(value, "toarray") else value
    if np.iscomplexobj(array):
        raise InputError("It has complex entries, and must be real.")
    return np.asarray(array, float)


def _state_space(data: dict, dt: float) -> System:
    return System(*(_matrix(data[key]) for key in "abcd"))


def _estimate(parameter: Any) -> np.ndarray:
    """The value of a parameter of an identified model."""
    found = parameter.properties
    return _matrix(found["Value_"]).reshape(found["Size_"].ravel().astype(int))


def _identified(data: dict, dt: float) -> System:
    """The matrices of an idss."""
    return System(*(_estimate(data[key]) for key in "ABCD"))


def _identified_polynomials(structure: Any) -> tuple[dict[str, list], np.ndarray]:
    """The num and den of an idtf as a tf has them, and its delays, by output and input."""
    channels = structure.tolist() if isinstance(structure, np.ndarray) else [[structure]]

    def estimates(*spellings: str) -> list[list[np.ndarray]]:
        """MATLAB has renamed these properties between its releases."""
        (key,) = (key for key in channels[0][0].properties if key.lower() in spellings)
        return [[_estimate(channel.properties[key]) for channel in row] for row in channels]

    polynomials = {"num": estimates("numerator", "num"), "den": estimates("denominator", "den")}
    return polynomials, np.array([[delay.item() for delay in row] for row in estimates("iodelay")])


def _transfer_function(data: dict, dt: float) -> list[list[Ratio]]:
    rows = zip(data["num"], data["den"], strict=True)
    ratio = functools.partial(from_coefficients, inverse="inverse" in data)
    return [list(map(ratio, map(_matrix, num), map(_matrix, den))) for num, den in rows]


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
    # An integrator is a numerator over ``rate``, which is s, or z - 1 in discrete time.
    rate = np.array([1.0, -1.0 if dt else 0.0])
    integral, derivative = (
        dt * np.array(_INTEGRATORS[texts_in(data[key])[0][0]]) if dt else np.array([0.0, 1.0])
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
    "idtf": _transfer_function,
    "zpk": _zeros_and_poles,
    "pid": _pid,
    "pidstd": _pid,
}
