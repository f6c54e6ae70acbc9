"""Plants from users' own files."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.display import printable
from ..base.errors import InputError
from ..base.trees import astype, item
from ..systems.plant import Plant
from .assembly import Options, assembled
from .finding.candidates import Candidate, Rank, candidates, passed_over
from .finding.choice import beyond_doubt, choose_plant, entry_of, open_needed, rename
from .finding.file_models import members_of
from .finding.file_weights import FLOAT, WEIGHTS
from .finding.lookup import (
    Workspace,
    flag_with,
    how_to_ignore,
    how_to_name,
    is_last_answer,
    listing,
    without_indices,
)
from .formats.files import FilePath, open_variables
from .limits import MAX_BATCH_ENTRIES
from .saving.layout import take_layout
from .saving.saved import saved_operating_point, saved_system
from .stacking import stacked

# The most remarks of one kind that a warning gives on an array of models.
_MOST_REMARKS = 12


class Reading(NamedTuple):
    """The plants of a file, and how they were read.

    Attributes:
        plants: One plant, or those of an array, by their names in the file.
        remarks: What could be a mistake.
        model: What the first plant was made of, in words.
        sources: The variable that each weight came from.
        dt_source: What set its time domain, unless nothing did.
        is_saved: Whether lqgjax wrote the file, whose time domain then cannot be overruled.
        operating_point: The u0 and y0 that a file of ours has beside the plant, or None.
    """

    plants: dict[str, Plant]
    remarks: list[str]
    model: str
    sources: dict[str, str]
    dt_source: str | None = None
    is_saved: bool = False
    operating_point: tuple | None = None


def load_plant(
    path: FilePath,
    *,
    variable: str | None = None,
    index: int | None = None,
    ignore: Iterable[str] = (),
    names: Mapping[str, str] | None = None,
    dt: Any = None,
    pade: int | None = None,
    full_state: bool = False,
    nmeas: int | None = None,
    ncon: int | None = None,
    **weights: Any,
) -> Plant:
    """Read a plant from a MATLAB ``.mat``, ``.npz``, JSON, YAML or TOML file.

    The file has A, B and C, or ``num`` and ``den``, or a generalized plant, or one of MATLAB's
    model objects. An array of such models gives a batch. The file may have weights too, in any
    letter case and inside a struct or not. A warning lists the variables that were not used, so
    that a misspelt weight does not pass for I.

    The model is the first of these that the file has. Several of one rank are refused with a table.

    1. A, B and C at the top, or else in a struct named ``plant``, or else in the only struct that
       has them. Three mere numbers do not count if there is another model.
    2. An object or an array of them, a transfer function, a generalized plant, or a set such as
       ``Atrue``, ``Btrue`` and ``Ctrue``.
    3. A struct array, ``ABCD``, zeros and poles, ``Phi`` and ``Gamma``, or a set that shares a
       matrix, such as ``Ad`` and ``Bd`` with ``C``.

    One that is named like a controller, an observer or a closed loop is read only by ``variable``,
    unless it is the only object. MATLAB's ``ans`` is read only for want of another. With ``index``
    an array comes first. A capital name wins over a lower-case one, which beside a capital A is
    read only if its shape fits. An r or q that could be a size is refused, and a whole number N
    that cannot be a cross weight is passed over. Weights may be in a struct around the model, or in
    one named ``weights``, and an empty one takes its default. H is read only beside G. ``QXU`` and
    ``QWV`` are the joint weights of MATLAB's ``lqg``.

    A model that a field or its names mark as discrete takes a lone ``T``, ``h`` or ``fs`` as its
    sample time, with a warning, if that gives a step of at most 1. With none, a field means a step
    of 1, as MATLAB's -1 does, and names mean that the file is refused. A mere hint, as in
    ``axis_z``, gives way to poles that look continuous. A looks so if it has a pole left of the
    imaginary axis and outside the unit circle, or one beyond 5. Unless the step is exactly 1, it
    also does if its trace is not positive, its entries are all whole, or a pole is beyond 1.5.
    Beside a discrete model such as ``Ad`` and ``Bd``, an A that is plainly continuous stays so. So
    does a model that is named ``continuous``, whatever stands around its struct.

    Delays count samples in discrete time. Their states come last, and have no cost and no noise. A
    ``delay`` or ``dead_time`` that does not say what it delays is refused, or at the top of a
    MATLAB file warned of. An object's offsets, units, groups and noise model are not used, and a
    discrete ``idtf`` is in powers of 1/z unless its variable is z or q. An array with several axes
    is flattened in its format's own order, and an n by n by n A needs a B for each model. A ``num``
    may have a row for each output, and both polynomials may be cells or lists by output and input.
    In a text file a number or a matrix may be a string, as in ``"[1 2; 3 4]"``. Nothing is
    unpickled, and links out of a version 7.3 file are not followed.

    A descriptor model is ``E (dx/dt - w) = A x + B u``. E is inverted if its scaled condition
    number is below 1e12. Otherwise the algebraic states are eliminated, and the result is checked
    against ``C (sE - A)^-1 B + D``. Weights, their defaults and G are still on all of x, so a
    weight on an algebraic state adds to Q, N and R, and the constraints absorb the noise on such a
    state. The default Q leaves out any derivative of u in x, and a given Q must not weigh one.
    Noise enters the equations beside u through a B1, through ``names={"G": "B"}``, or, if E is
    singular, through a G that equals B.

    YAML is read as version 1.2, with merge keys, and several documents are an array of models. No
    tag is acted on.

    Args:
        path: The file.
        variable: The model, if there are several: its struct, its object or its first matrix.
        index: One model of an array, counted from 0.
        ignore: Variables to leave out, such as an R that is not the input weight.
        names: The variable for each role that has another name, as in ``{"A": "A2", "W": "Q"}``.
        dt: The sample time, or 0 for continuous time, whatever the file says. By default a ``dt``
            or ``Ts`` in the file makes the plant discrete, unless A looks continuous: then this
            argument is asked for.
        pade: The order of the approximation of each delay of a continuous model.
        full_state: Whether every state is measured, so that C is I and D is 0.
        nmeas: With ``ncon``, makes the model a generalized plant, as in `as_plant`.
        ncon: See there.
        **weights: Q, R, W, V, N, WV, G or H, as for `Plant`, in place of the file's.

    Raises:
        InputError: If the file is damaged, ambiguous or past a limit, or is not a valid plant.
        OSError: If it cannot be opened.
    """
    options = Options(variable, ignore, names, dt, pade, index, full_state, nmeas, ncon)
    reading = read_plants(path, options, weights)
    plant = stacked(reading.plants, printable(path))
    _warn(path, reading)
    return plant


def load_plants(path: FilePath) -> Plant | dict[str, Plant]:
    """`load_plant`, but the models of an array come by name, and may differ in size."""
    _warn(path, reading := read_plants(path, Options(), {}))
    return reading.plants if len(reading.plants) > 1 else stacked(reading.plants, "")


def _warn(path: FilePath, reading: Reading) -> None:
    if reading.remarks:
        warnings.warn(f"{printable(path)}: {' '.join(reading.remarks)}", stacklevel=3)


def read_plants(
    path: FilePath, options: Options, weights: dict[str, Any], widen: bool = False
) -> Reading:
    """The plants that `load_plant` would stack, with an account of how they were read.

    ``widen`` reads a saved float32 plant as float64.
    """
    if unknown := sorted(set(weights) - {*WEIGHTS, "N", "WV", "G", "H"}):
        raise InputError(f"The weights are Q, R, W, V, N, WV, G and H, not {listing(unknown)}.")
    checks.flag("full_state", options.full_state)
    if options.index is not None:
        checks.count("index", options.index)
    with open_variables(path, packed=True) as variables:
        layout = take_layout(variables)
        enough = None if layout or options.names or options.index is not None else beyond_doubt
        absent = open_needed(variables, options.ignore, options.variable, enough)
        if layout:
            plant, kept, name = saved_system(variables, layout, "Plant", options.variable)
            plant = (
                astype(plant, np.dtype(jax.dtypes.canonicalize_dtype(FLOAT))) if widen else plant
            )
            reading = _of_ours(plant, kept, options, weights)
            if not options.full_state:
                point = saved_operating_point(variables, layout, name)
                reading = reading._replace(operating_point=point)
        else:
            rename(variables, options.names)
            reading = _of_any(Workspace(variables), options, weights)
    if absent:
        reading.remarks.append(f"Nothing to ignore by the name {listing(absent)}.")
    return reading._replace(remarks=list(map(printable, reading.remarks)))


def _of_ours(plant: Plant, kept: list[str], options: Options, weights: dict) -> Reading:
    """The reading of a plant that lqgjax saved, with the options and the weights applied.

    ``kept`` names the matrices that were not ignored. The others take their defaults.
    """
    if options.nmeas is not None or options.ncon is not None:
        raise InputError(
            "The file holds a saved plant, which has its weights and is not partitioned."
        )
    if options.index is not None:
        batch = plant.A.shape[:-2]
        if options.index > (last := int(np.prod(batch)) - 1):
            raise InputError(f"index counts from 0, so it is at most {last} here.")
        plant = item(plant, np.unravel_index(options.index, batch)) if batch else plant
    changes: dict[str, Any] = {key: None for key in (*WEIGHTS, "N", "WV", "D") if key not in kept}
    if options.full_state:
        changes |= {"C": np.eye(plant.states), "D": None, "V": None, "WV": None}
    if options.dt is not None and np.any(options.dt != (0 if plant.dt is None else plant.dt)):
        if plant.dt is not None:
            raise InputError(
                f"The file holds a saved plant with dt = {plant.dt}, not {options.dt}."
            )
        changes["dt"] = options.dt
    sources = {key: key for key in WEIGHTS if key not in changes | weights}
    plants = {"plant": plant.replace(**changes | weights)}
    return Reading(plants, [], "a saved plant", sources, is_saved=True)


def _of_any(space: Workspace, options: Options, given: dict[str, Any]) -> Reading:
    """The reading of a file that lqgjax did not write. ``given`` has the caller's weights."""
    all_candidates = candidates(space)
    c = choose_plant(
        space, all_candidates, options.variable, options.full_state, options.index is not None
    )
    members = members_of(space, c)
    if options.index is not None:
        members = [entry_of(space, c, options.index, "index counts from 0")]
    others = [other for other in all_candidates if not other.holds(c)]
    by_name, entries = {}, 0
    for member in members:
        try:
            by_name[member.name] = model = assembled(space, member, others, options, given)
        except InputError as error:
            has_name = len(members) == 1 or member.name in str(error)
            raise InputError(error if has_name else f"{member.name}: {error}") from None
        if (entries := entries + model.plant.A.size) > MAX_BATCH_ENTRIES and len(members) > 1:
            raise InputError(
                f"The models of {c.name} are past the limit of {MAX_BATCH_ENTRIES:,} entries of A "
                "in all. Take one with --index N (in Python, index=N)."
            )
    first, remarks = (
        by_name[members[0].name],
        [text for model in by_name.values() for text in model.remarks],
    )
    if len(members) > 1:
        remarks = [*dict.fromkeys(without_indices(text, "(:)") for text in remarks)][:_MOST_REMARKS]
    if c in all_candidates and options.index is None and "Project." not in c.name:
        remarks += passed_over(space, c)[:_MOST_REMARKS]
    # Beside an object, the others of its rank are its copies.
    ranks = [Rank.LESSER] if c.kind == "object" else [Rank.USUAL, Rank.LESSER, Rank.DERIVED]
    unnamed = [
        o.name
        for o in others
        if o.rank in ranks and not is_last_answer(o.name)
        if not any(f"{flag_with('--variable', o.name)}." in remark for remark in remarks)
    ]
    remarks += _on_the_rest(space, c, unnamed if options.variable is None else [], first.sources)
    sources = {key: name for key, name in first.sources.items() if key not in given}
    plants = {name: model.plant for name, model in by_name.items()}
    return Reading(plants, remarks, first.model, sources, first.dt_source)


def _on_the_rest(space: Workspace, c: Candidate, others: list[str], sources: dict) -> list[str]:
    """Remarks on the variables and the models that were not read."""
    remarks, unused = [], space.unused()
    if c.kind == "object":  # The rest of a project is no weight.
        unused = [name for name in unused if "." not in name]
    taken = list(dict.fromkeys(without_indices(sources[key]) for key in WEIGHTS if key in sources))
    # A variable whose role the user has named is surely meant as that.
    named = set(map(without_indices, space.variables.renamed.values()))
    taken = [name for name in taken if name not in named]
    if unused and taken and not any(" and " in name for name in taken):
        remarks.append(
            f"Taken as weights: {listing(taken)}. If they mean something else, leave them out with "
            f"{how_to_ignore(*taken)}."
        )
    if others:
        remarks.append(f"The file also holds {listing(others)}, which --variable would choose.")
    H = next((name for name in (f"{c.prefix}H", "H") if name in unused), None)
    if H and "G" not in sources and c.kind not in ("transfer", "roots", "generalized"):
        remarks.append(
            f"If {H} passes the process noise to the measurement, say {how_to_name('H', H)}."
        )
    return [*remarks, f"Not used: {listing(unused)}."] if unused else remarks
