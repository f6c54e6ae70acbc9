"""One model of a file as a `Plant`, with its time domain, realization, delays and weights."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..base import checks
from ..base.errors import InputError
from ..systems.generalized import require_no_noise_input, weights_of
from ..systems.host import System
from ..systems.origins import OF_TRANSFER_FUNCTION, on_states
from ..systems.plant import Plant, with_origin
from . import descriptor_weights
from .finding.candidates import Candidate
from .finding.description import Description, Poles
from .finding.file_models import describe, glance, source_of
from .finding.file_weights import FLOAT, Roles
from .finding.lookup import Scope, Workspace, how_to_ignore, how_to_name, or_ignore
from .finding.partition import as_generalized
from .finding.sample_time import file_sample_time, given_sample_time
from .finding.time_marks import BESIDE, Named, named_domain
from .realizing.delays import Delays, check_delays, delayed_entries, delayed_system
from .realizing.descriptor import divided
from .realizing.realization import realize

# A model is taken as another one, sampled, if its A differs from that one's ``exp(A dt)`` by at
# most this share of the largest entry of ``exp(A dt) - I``.
_SAMPLED = 0.2


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `load_plant` that say how to read."""

    variable: str | None = None
    ignore: Iterable[str] = ()
    names: Mapping[str, str] | None = None
    dt: Any = None
    pade: int | None = None
    index: int | None = None
    full_state: bool = False
    nmeas: int | None = None
    ncon: int | None = None


class Assembled(NamedTuple):
    """A plant, with the fields of `Reading`."""

    plant: Plant
    remarks: list[str]
    model: str
    sources: dict[str, str]
    dt_source: str | None


class _Realized(NamedTuple):
    """A model's matrices and weights, its signals' names, and its states before any delay's."""

    system: System
    weights: dict[str, Any]
    names: dict[str, tuple[str, ...]]
    own_states: int


def assembled(
    space: Workspace, c: Candidate, others: list[Candidate], options: Options, given: dict
) -> Assembled:
    """The plant of the candidate c, with the caller's weights ``given`` in place of the file's.

    ``others`` are the file's other models, to which a sample time in it may belong.
    """
    roles = Roles(scope := Scope(space, c.prefix, ("weights",), c.page), c)
    model = describe(c, scope, roles)
    model = _fully_measured(model) if options.full_state else model
    remarks, timed = [*model.remarks], Scope(space, c.prefix, ("weights", *BESIDE))
    if options.dt is not None:
        time = given_sample_time(c, timed, options.dt)
    else:
        owner = functools.partial(_owner, space, model, others)
        time = file_sample_time(c, timed, model, remarks, owner=owner)
    if options.nmeas is not None or options.ncon is not None:
        model = _generalized(model, options, bool(time.dt))
    realized = _realized(model, roles, given, bool(time.dt), options.pade, remarks)
    G, weights = realized.system, realized.weights
    names = _fitting(realized.names, G, realized.own_states, remarks)
    plant = Plant(G.A, G.B, G.C, D=G.D, dt=time.dt, **weights, **names)
    if not isinstance(model.model, System):
        plant = with_origin(plant, OF_TRANSFER_FUNCTION)
    return Assembled(
        plant, remarks + roles.remarks, source_of(c, scope), roles.sources, time.source
    )


def _generalized(model: Description, options: Options, discrete: bool) -> Description:
    """The model partitioned by the options ``nmeas`` and ``ncon``."""
    if options.full_state:
        raise InputError("full_state does not go with nmeas, which says what is measured.")
    if model.blocks and model.sizes[1:] == (options.ncon, options.nmeas):
        return model
    if model.blocks:
        raise InputError("The file says itself how its generalized plant is partitioned.")
    if any(delay.any() for delay in model.delays):
        raise InputError("A generalized plant cannot have delays. Approximate them first.")
    if not isinstance(model.model, System):
        model = model._replace(model=realize(model.model, discrete))
    return as_generalized(model, options.nmeas, options.ncon)


def _fully_measured(model: Description) -> Description:
    """The model with its states as its outputs, so that C is I and D is 0."""
    G = model.model
    if not isinstance(G, System) or model.blocks:
        raise InputError("full_state is for a model with states of its own, and no given weights.")
    if model.delays.outputs.any() or model.delays.pairs.any():
        raise InputError("full_state replaces the outputs, so they cannot have a delay.")
    return model._replace(
        model=G._replace(C=np.eye(len(G.A)), D=np.zeros(G.B.shape)),
        delays=model.delays._replace(outputs=np.zeros(()), pairs=np.zeros(())),
        names=model.names | {"output_names": model.names["state_names"]},
    )


def _owner(
    space: Workspace, model: Description, others: list[Candidate], dt: float, poles: Poles
) -> str | None:
    """The name of another model that the sample time dt belongs to, or None.

    That one must be discrete. This one must be plainly continuous by its poles, or give the other
    when it is sampled.
    """

    def is_sampled(G: Any, other: Any) -> bool:
        if not (isinstance(G, System) and isinstance(other, System)) or G.A.shape != other.A.shape:
            return False
        with np.errstate(all="ignore"):
            step = scipy.linalg.expm(G.A * dt)
            return abs(other.A - step).max() <= _SAMPLED * abs(step - np.eye(len(step))).max()

    for other in others:
        first = (other.members or [other])[0]
        named = named_domain(first, Scope(space, first.prefix)) in (Named.PERHAPS, Named.SURELY)
        if named or (other.kind == "object" and poles.look_continuous(dt)):
            with contextlib.suppress(InputError):
                description = glance(space, first)
                continuous = poles.are_plainly_continuous() or is_sampled(
                    model.model, description.model
                )
                if continuous and description.dt in (None, dt):
                    return other.name
    return None


def _realized(
    model: Description, roles: Roles, given: dict, discrete: bool, pade: Any, remarks: list[str]
) -> _Realized:
    """The matrices with their delays, and the weights on all the states."""
    G, shape = model.model, model.sizes[:0:-1]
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
        if "G" in given or "H" in given:
            raise InputError("A transfer function has no states for G to act on, and takes no H.")
        roles.sizes, delays = (len(G.A), *shape[::-1]), delays._replace(pairs=0 * delays.pairs)
        weights = on_states(roles.weights(given, *shape) | given, G.B, G.C, given=[])
    elif model.E is None:
        roles.sizes = model.sizes
        weights = _state_weights(model, roles, given, discrete)
    elif (ordinary := divided(G, model.E)) is not None:
        G, weights = ordinary, _weights_beside_E(model, ordinary, roles, given, discrete, remarks)
    else:
        return _with_singular_E(model, roles, given, delays, order, remarks)
    return _Realized(*_with_delays(G, weights, delays, order), model.names, len(G.A))


def _weights_beside_E(
    model: Description, G: System, roles: Roles, given: dict, discrete: bool, remarks: list[str]
) -> dict[str, Any]:
    """The weights of a model with an invertible E. G is that model, divided by E."""
    assert isinstance(model.model, System) and model.E is not None
    if model.blocks:  # The noise enters beside the input, so E divides it too.
        B1 = checks.matrix("B1", model.blocks["B1"], FLOAT, len(G.A), None, " to match A")
        model = model._replace(blocks=model.blocks | {"B1": np.linalg.solve(model.E, B1)})
    remarks.append("E is taken as a descriptor matrix: A and B are E^-1 A and E^-1 B.")
    roles.sizes = model.sizes
    weights = _state_weights(model, roles, given, discrete)
    if "G" not in given and roles.noise_is_at_inputs():
        return weights | {"G": G.B}
    if "G" in weights:
        remarks.append("G is not divided by E. If the noise enters beside u, give E^-1 G.")
    return weights


def _with_singular_E(
    model: Description,
    roles: Roles,
    given: dict,
    delays: Delays,
    order: int | None,
    remarks: list[str],
) -> _Realized:
    """`_realized` for a model with algebraic states. ``order`` is None in discrete time."""
    name, discrete = roles.sources.get("E", "E"), order is None
    # The E of an object cannot be ignored, and one that the user has named is surely meant.
    is_doubtful = "E" in roles.sources and "E" not in roles.scope.variables.renamed
    with or_ignore(name) if is_doubtful else contextlib.nullcontext():
        reduced, elimination = descriptor_weights.without_algebraic_states(model, name)
    G, roles.sizes = reduced.model, model.sizes
    assert isinstance(G, System)
    remarks.append(descriptor_weights.remark_on(elimination, name))
    if model.blocks:
        if given:
            raise InputError(
                f"A generalized plant with a singular {name} takes no other weights. Change its "
                "B1, C1, D12 and D21."
            )
        weights = _state_weights(reduced, roles, given, discrete)
        return _Realized(*_with_delays(G, weights, delays, order), reduced.names, len(G.A))

    weights = _state_weights(model, roles, given, discrete)
    joint = descriptor_weights.checked_cost(weights, elimination, remarks)
    noise = descriptor_weights.noise_on_plant(weights, model, elimination, joint, remarks)
    delayed, noise = _with_delays(G, noise, delays, order)
    # The algebraic states follow the input as it arrives, which is an output of its delay.
    states = System(G.A, G.B, elimination.T, elimination.F)
    arrivals = Delays(
        delays.inputs + delays.pairs.min(0), np.zeros(len(elimination.T)), 0 * elimination.F
    )
    states = delayed_system(states, arrivals, order) if arrivals.inputs.any() else states
    T = np.pad(states.C, ((0, 0), (0, len(delayed.A) - len(states.A))))
    weights = noise | descriptor_weights.cost_on_plant(joint, T, states.D)
    return _Realized(delayed, weights, reduced.names, len(G.A))


def _with_delays(
    G: System, weights: dict[str, Any], delays: Delays, order: int | None
) -> tuple[System, dict[str, Any]]:
    """The system and its weights with the states of the delays, which have no cost and no noise."""
    H = weights.get("H")
    if H is not None and np.any(H) and (delays.outputs.any() or delays.pairs.any()):
        raise InputError("H cannot go with a delay of the outputs. Give the delay as states of A.")
    if not any(delay.any() for delay in delays):
        return G, weights
    constant = {key: weights.pop(key) for key in ["constant_cost"] if key in weights}
    # `Plant` fills in the default weights, which must be those of the states before the delays.
    undelayed, G = Plant(*G[:3], **weights), delayed_system(G, delays, order)
    padding = (0, len(G.A) - undelayed.states)
    padded = {key: np.pad(getattr(undelayed, key), padding) for key in ("Q", "W")}
    padded |= {key: np.pad(getattr(undelayed, key), (padding, (0, 0))) for key in ("N", "WV")}
    if undelayed.origin is not None:
        padded |= undelayed.origin.given | {
            "G": np.pad(undelayed.origin.given["G"], (padding, (0, 0)))
        }
    return G, {"R": undelayed.R, "V": undelayed.V} | padded | constant


def _state_weights(model: Description, roles: Roles, given: dict, discrete: bool) -> dict[str, Any]:
    """The weights of a state-space model: the caller's, and else those of the file.

    Those of a generalized plant come from its blocks. Any other model may have a G and an H too.
    """
    n = model.sizes[0]
    if model.blocks and isinstance(model.model, System):
        require_no_noise_input(given)
        roles.sources |= dict.fromkeys(("Q", "R", "N"), "C1 and D12")
        roles.sources |= dict.fromkeys(("W", "V", "WV"), "B1 and D21")
        return weights_of(model.model, model.blocks, discrete) | given
    noise_matrices, noises = {}, n
    if (noise := given["G"] if "G" in given else roles.noise_input()) is not None:
        noise_matrices["G"] = checks.matrix("G", noise, FLOAT, n, None, " to match A")
        noises = noise_matrices["G"].shape[1]
        if "G" not in given:
            roles.remarks.append("G is taken as the noise input matrix: the noise is G W G'.")
    looks_for_H = "H" not in given and (noise_matrices or "H" in roles.scope.variables.renamed)
    if looks_for_H and (H := roles.noise_feedthrough(noises)) is not None:
        noise_matrices["H"] = H
        same = np.array_equal(H, getattr(model.model, "C", ()))
        if same and "H" not in roles.scope.variables.renamed:
            raise InputError(
                "H equals C, so it may be the measurement matrix. If so, leave it out with "
                f"{how_to_ignore(name := roles.sources['H'])}. If it passes the noise to y, say "
                f"{how_to_name('H', name)}."
            )
    return roles.weights(given, n, noises) | given | noise_matrices


def _fitting(names: dict[str, tuple], G: System, own_states: int, remarks: list[str]) -> dict:
    """The lists of names that have one for each signal. The states of delays get blank ones."""
    sizes = {"input_names": G.B.shape[1], "output_names": len(G.C), "state_names": own_states}
    blanks, fitting = {"state_names": ("",) * (len(G.A) - own_states)}, {}
    for key, value in names.items():
        if any(value) and len(value) == sizes[key]:
            fitting[key] = value + blanks.get(key, ())
        elif any(value):
            kind = key.removesuffix("_names")
            remarks.append(f"The {len(value)} names are not used for the {sizes[key]} {kind}s.")
    return fitting
