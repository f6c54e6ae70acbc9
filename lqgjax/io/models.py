"""Plants from users' own files."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from ..base import checks
from ..base.errors import InputError
from ..base.trees import astype
from ..systems.host import System
from ..systems.origins import OF_TRANSFER_FUNCTION, on_states
from ..systems.plant import Plant, with_origin
from .candidates import (
    Candidate,
    called,
    candidates,
    choose_plant,
    has_one_state,
    open_needed,
    rename,
)
from .delays import check_delays, delayed_entries, delayed_system
from .description import Description, explicit
from .file_models import describe, generalized_weights, source_of
from .file_weights import FLOAT, WEIGHTS, Roles
from .formats import FilePath, open_variables
from .layout import take_layout
from .lookup import Scope, leaf, listing, or_ignore
from .realization import realize
from .sample_time import SampleTime, plant_sample_time
from .saved import saved_system
from .variables import Variables


class Reading(NamedTuple):
    """A plant, and how it was read.

    Attributes:
        plant: The plant.
        remarks: What could be a mistake.
        model: What it was made of, in words.
        sources: The variable that each weight came from.
        dt_source: What set its time domain, unless nothing did.
    """

    plant: Plant
    remarks: list[str]
    model: str
    sources: dict[str, str]
    dt_source: str | None = None


class Options(NamedTuple):
    """The arguments of `load_plant` that say how to read."""

    variable: str | None = None
    ignore: Iterable[str] = ()
    names: Mapping[str, str] | None = None
    dt: Any = None
    pade: int | None = None


def load_plant(
    path: FilePath,
    *,
    variable: str | None = None,
    ignore: Iterable[str] = (),
    names: Mapping[str, str] | None = None,
    dt: Any = None,
    pade: int | None = None,
    **weights: Any,
) -> Plant:
    """Read a plant from a MATLAB ``.mat``, ``.npz``, JSON or TOML file.

    The file has A, B and C, or ``num`` and ``den``, or a generalized plant, or one of MATLAB's
    model objects. It may have weights too, in any letter case and inside a struct or not. A warning
    lists the variables that were not used, so that a misspelt weight does not pass for I.

    Args:
        path: The file.
        variable: The model, if there are several: its struct, its object or its first matrix.
        ignore: Variables to leave out, such as an R that is not the input weight.
        names: The variable for each role that has another name, as in ``{"A": "A2", "W": "Q"}``.
        dt: The sample time, or 0 for continuous time, whatever the file says. By default a ``dt``
            or ``Ts`` in the file makes the plant discrete, unless A looks continuous: then this
            argument is asked for.
        pade: The order of the approximation of each delay of a continuous model.
        **weights: Q, R, W, V, N, WV or G, as for `Plant`, in place of the file's.

    Raises:
        InputError: If the file is damaged, ambiguous or past a limit, or is not a valid plant.
        OSError: If it cannot be opened.
    """
    plant, remarks, *_ = read_plant(path, Options(variable, ignore, names, dt, pade), weights)
    if remarks:
        warnings.warn(f"{path}: {' '.join(remarks)}", stacklevel=2)
    return plant


def read_plant(
    path: FilePath, options: Options, weights: dict[str, Any], widen: bool = False
) -> Reading:
    """`load_plant` with its account. ``widen`` reads a saved float32 plant as float64."""
    if unknown := sorted(set(weights) - {*WEIGHTS, "N", "WV", "G"}):
        raise InputError(f"The weights are Q, R, W, V, N, WV and G, not {listing(unknown)}.")
    with open_variables(path, packed=True) as variables:
        layout = take_layout(variables)

        def enough() -> bool:
            found = [] if layout or options.names else candidates(variables)
            if options.variable is not None:
                return bool(called(found, options.variable))
            return any(c.is_plain and not (c.prefix or has_one_state(variables, c)) for c in found)

        absent = open_needed(variables, options.ignore, enough, options.variable)
        if layout:
            reading = _of_ours(
                *saved_system(variables, layout, "Plant", options.variable), options, weights, widen
            )
        else:
            rename(variables, options.names)
            reading = _of_any(variables, options, weights)
    reading.remarks.extend([f"Nothing to ignore by the name {listing(absent)}."] * bool(absent))
    return reading


def _of_ours(
    plant: Plant, kept: list[str], options: Options, weights: dict, widen: bool
) -> Reading:
    """``kept`` has the matrices that were not ignored."""
    checks.require_single("The plant", plant.A)
    plant = astype(plant, np.dtype(jax.dtypes.canonicalize_dtype(FLOAT))) if widen else plant
    changes = {key: None for key in (*WEIGHTS, "N", "WV", "D") if key not in kept} | weights
    if options.dt is not None and options.dt != (plant.dt or 0):
        if plant.dt is not None:
            raise InputError(
                f"The file holds a saved plant with dt = {plant.dt}, not {options.dt}."
            )
        changes["dt"] = options.dt
    sources = {key: key for key in WEIGHTS if key not in changes}
    return Reading(plant.replace(**changes), [], "a saved plant", sources)


def _of_any(variables: Variables, options: Options, given: dict[str, Any]) -> Reading:
    found = candidates(variables)
    c = choose_plant(variables, found, options.variable)
    scope = Scope(variables, c.prefix, siblings=("weights",))
    first = leaf(scope.find("A" + c.suffix, outside=False) or "A") if c.kind == "matrices" else "A"
    roles = Roles(scope, c.suffix, capitals=first[0] == "A")
    model = describe(c, roles)
    remarks = [*model.remarks]
    time = _sample_time(c, model, scope, options.dt, remarks)
    G, weights = _realized(c, model, roles, given, time, options.pade, remarks)
    names = {key: value for key, value in model.names.items() if any(value)}
    names = _fitting(names, G, weights.pop("own_states"))
    plant = Plant(G.A, G.B, G.C, D=G.D, dt=time.dt, **weights, **names)
    if not isinstance(model.model, System):
        plant = with_origin(plant, OF_TRANSFER_FUNCTION)

    remarks += roles.remarks
    unused, others = scope.unused(), [other.name for other in found if other != c]
    if c.kind == "object":  # The rest of a project is no weight.
        unused = [name for name in unused if name.count(".") == 0]
    if unused and (taken := [roles.sources[key] for key in WEIGHTS if key in roles.sources]):
        taken = list(dict.fromkeys(taken))
        remarks.append(
            f"Taken as weights: {listing(taken)}. If they mean something else, leave them out with "
            f"--ignore {','.join(taken)} (in Python, ignore={taken})."
        )
    if others and options.variable is None and c.kind != "object":
        remarks.append(f"The file also holds {listing(others)}, which --variable would choose.")
    remarks += [f"Not used: {listing(unused)}."] * bool(unused)
    sources = {key: name for key, name in roles.sources.items() if key not in given}
    return Reading(plant, remarks, source_of(c, scope), sources, time.source)


def _sample_time(
    c: Candidate, model: Description, scope: Scope, given: Any, remarks: list[str]
) -> SampleTime:
    if model.dt is not None and given is None:
        return SampleTime(model.dt, f"{c.name}.Ts")
    if isinstance(model.model, System):
        A = model.model.A if model.E is None else np.linalg.pinv(model.E) @ model.model.A
    else:
        denominators = (
            np.poly(g.poles).real.round(12) for row in model.model for g in row if len(g.poles)
        )
        A = scipy.linalg.block_diag(np.zeros((0, 0)), *map(scipy.linalg.companion, denominators))
    time = plant_sample_time(scope, A if A.size else np.ones((1, 1)), given, remarks)
    if time.source is None and c.suffix.lower().strip("_") in ("d", "z", "disc"):
        raise InputError(
            f"{c.name} is named like a discrete model, but the file has no sample time. Give it "
            "with --dt (in Python, dt=), which is 0 for continuous time."
        )
    return time


def _realized(
    c: Candidate,
    model: Description,
    roles: Roles,
    given: dict,
    time: SampleTime,
    pade: Any,
    remarks: list[str],
) -> tuple[System, dict[str, Any]]:
    """The matrices with the delays in them, and the weights on all their states."""
    G, discrete = model.model, bool(time.dt)
    shape = G.D.shape if isinstance(G, System) else (len(G), len(G[0]))
    delays, order = (
        check_delays(model.delays, shape, discrete, pade),
        None if discrete else pade or 1,
    )
    if not discrete and any(delay.any() for delay in delays):
        remarks.append(f"Each delay is taken by its Pade approximation of order {pade}.")
    if not isinstance(G, System):
        G = realize(delayed_entries(G, delays, order), discrete)
        if not len(G.A):
            raise InputError("The transfer function is a constant gain, and a plant needs a state.")
        if "G" in given:
            raise InputError("A transfer function has no states for G to act on.")
        roles.sizes, delays = (
            (len(G.A), shape[1], shape[0]),
            delays._replace(pairs=0 * delays.pairs),
        )
        weights = on_states(roles.weights(given, *shape) | given, G.B, G.C, given=[])
    else:
        if model.E is not None:
            with or_ignore(roles.sources.get("E", "E")):
                G = explicit(G, roles.sources.get("E", "E"), model.E)
            remarks.append("E is taken as a descriptor matrix: A and B are E^-1 A and E^-1 B.")
        roles.sizes = len(G.A), shape[1], shape[0]
        weights = _state_weights(c, G, roles, given)
    n = len(G.A)
    if not any(delay.any() for delay in delays):
        return G, weights | {"own_states": n}
    # The states of a delay have no cost and no noise.
    own, G = Plant(*G[:3], **weights), delayed_system(G, delays, order)
    more = (0, len(G.A) - n)
    padded = {key: np.pad(getattr(own, key), more) for key in ("Q", "W")}
    padded |= {key: np.pad(getattr(own, key), (more, (0, 0))) for key in ("N", "WV")}
    if own.origin is not None:
        padded |= own.origin.given | {"G": np.pad(own.origin.given["G"], (more, (0, 0)))}
    return G, padded | {"R": own.R, "V": own.V, "own_states": n}


def _state_weights(c: Candidate, G: System, roles: Roles, given: dict[str, Any]) -> dict[str, Any]:
    n = len(G.A)
    if c.kind == "generalized":
        roles.sources |= dict.fromkeys(("Q", "R", "N"), "C1 and D12")
        roles.sources |= dict.fromkeys(("W", "V", "WV"), "B1 and D21")
        return generalized_weights(roles.scope, G) | given
    noise = given["G"] if "G" in given else roles.noise_input()
    if noise is None:
        return roles.weights(given, n, n) | given
    noise = checks.matrix("G", noise, FLOAT, n, None, " to match A")
    roles.remarks += ["G is taken as the noise input matrix: the noise is G W G'."] * (
        "G" not in given
    )
    return roles.weights(given, n, noise.shape[1]) | given | {"G": noise}


def _fitting(names: dict[str, tuple], G: System, own_states: int) -> dict[str, tuple]:
    """The lists that have one name for each signal. The states of delays have none."""
    sizes = {"input_names": G.B.shape[1], "output_names": len(G.C), "state_names": own_states}
    blanks = {"state_names": ("",) * (len(G.A) - own_states)}
    return {
        key: value + blanks.get(key, ()) for key, value in names.items() if len(value) == sizes[key]
    }
