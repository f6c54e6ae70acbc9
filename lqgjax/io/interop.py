"""From and to the models of python-control and `scipy.signal`."""

import warnings
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.extras import import_extra
from ..systems.controller import Controller
from ..systems.generalized import partitioned, require_no_noise_input, weights_of
from ..systems.host import System, as_system
from ..systems.improper import ImproperController, lagged, require_proper
from ..systems.origins import OF_TRANSFER_FUNCTION, has_arrays, on_states, state_sized
from ..systems.plant import Plant, with_origin
from ..systems.statespace import StateSpace
from .foreign_models import (
    checked_entries,
    own_conversion,
    require_model,
    sample_time_for,
    signal_names,
    with_derivative_apart,
)
from .realizing.realization import has_response, realize
from .realizing.transfer_entries import Ratio

_SIGN = (
    "Say which way the controller is fed back: sign=+1 for u = +K y, as lqgjax has it, or sign=-1 "
    "for u = -K y, the default of control.feedback."
)


def _coordinates(
    system: Any, entries: list[list[Ratio]], G: System, weights: dict[str, Any]
) -> tuple[System, list[str]]:
    """The realization to use for a transfer function, and the weights that are on its states.

    That is G and no weights, unless a weight has a row for each state. Such a weight was written
    for the realization of the system's own library, which is then used.
    """
    if not has_arrays(weights):
        return G, []
    theirs = own_conversion(system)
    on_their_states = state_sized(weights, len(theirs.A), *G.D.shape) if theirs else []
    if not (names := on_their_states or state_sized(weights, len(G.A), *G.D.shape)):
        return G, []
    problem = f"A transfer function has no states of its own, but {' and '.join(names)} would weigh"
    advice = (
        "Give a number, which weighs the outputs or inputs, or pass a state-space model, or use "
        "plant.replace(Q=plant.C.T @ Q @ plant.C)."
    )
    if not (theirs and on_their_states and has_response(theirs, entries, bool(system.dt))):
        raise InputError(
            f"{problem} them, and its library gives no accurate realization of that size. {advice}"
        )
    warnings.warn(f"{problem} them, so its library's realization is used. {advice}", stacklevel=3)
    return theirs, on_their_states


def as_plant(
    system: Any,
    nmeas: int | None = None,
    ncon: int | None = None,
    *,
    dt: Any = None,
    **weights: Any,
) -> Plant:
    """A `Plant` from a model of python-control or `scipy.signal`, with its sample time.

    A state-space model keeps its coordinates. A transfer function has none, and is given a minimal
    realization. Its Q and N weigh the outputs, and its W and WV describe noise at the inputs: the
    plant gets ``C'QC``, ``C'N``, ``B W B'`` and ``B WV``. An array with a row for each state is
    instead taken in the coordinates of ``control.ss(system)`` or ``system.to_ss()``, with a
    warning.

    That reading wins where there are as many states as outputs, so on a first-order system
    ``Q=[[2]]`` weighs the state and ``Q=2`` the output. The weighed output leaves out ``D u``, and
    the noise does not pass through D.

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
        dt: The sample time of a model that leaves it open, with ``dt=True``. The default is 1.
        **weights: Q, R, W, V, N, WV, G or H, as for `Plant`.

    Raises:
        InputError: If a transfer function is improper or constant, or has no accurate realization.
    """
    ours = isinstance(system, StateSpace)
    if ours and dt is not None:
        raise InputError("as_plant takes the system's own dt. To sample a plant, use discretize.")
    entries, dt = (
        (None, system.period) if ours else (checked_entries(system), sample_time_for(system, dt))
    )
    if nmeas is not None or ncon is not None:
        require_no_noise_input(weights)
        P = system if entries is None else realize(entries, dt is not None)
        G, blocks = partitioned(P, nmeas, ncon)
        counts, names = (
            {"input_names": ncon, "output_names": nmeas},
            signal_names(system, not entries),
        )
        # u and y are the last signals. The states have no count, and ``[-0:]`` keeps them all.
        names = {key: labels[-(counts.get(key) or 0) :] for key, labels in names.items()}
        return Plant(*G[:3], D=G.D, dt=dt, **(weights_of(G, blocks, bool(dt)) | names | weights))
    if entries is None:
        weights = signal_names(system, True) | weights
        return Plant(system.A, system.B, system.C, D=system.D, dt=dt, **weights)
    if weights.get("G") is not None or weights.get("H") is not None:
        raise InputError("A transfer function has no states for G to act on, and takes no H.")
    G = realize(entries, dt is not None)
    if not len(G.A):
        raise InputError("The transfer function is a constant gain, and a plant needs a state.")
    G, on_their_states = _coordinates(system, entries, G, weights)
    weights = signal_names(system, False) | weights
    plant = Plant(
        G.A, G.B, G.C, D=G.D, dt=dt, **on_states(weights, G.B, G.C, given=on_their_states)
    )
    return with_origin(plant, OF_TRANSFER_FUNCTION)


def as_state_space(system: Any) -> Any:
    """A `StateSpace` in place of a model of python-control or `scipy.signal`. Others pass."""
    if not checks.is_foreign_system(system):
        return system
    entries, dt = checked_entries(system), sample_time_for(system)
    G = system if entries is None else realize(entries, dt is not None)
    return StateSpace(G.A, G.B, G.C, G.D, dt=dt)


def checked_sign(sign: Any) -> int:
    """The sign of the feedback in ``u = sign K y``, which must be given as +1 or -1."""
    if isinstance(sign, bool) or sign not in (1, -1):
        raise InputError(_SIGN)
    return int(sign)


def as_controller(
    system: Any, *, sign: int | None = None, dt: Any = None, rolloff: Any = None
) -> Controller:
    """A `Controller` from a model of python-control or `scipy.signal`, with its sample time.

    A continuous one with a direct term, such as a PI or a lead, has margins, poles, peak gains and
    step responses. It passes white sensor noise straight to the input, so its cost is infinite, and
    the functions that need a cost refuse it unless it is given a ``rolloff``.

    An ideal PD or PID has no state-space form, so without a ``rolloff`` the result only holds its
    ``proper`` part and the gain on its ``derivative``. On a plant with no D, `robust.margins`,
    `robust.disk_margin`, `robust.peak_gains`, `robust.closed_loop_poles` and `robust.step_metrics`
    are exact for it. The other functions refuse it.

    Args:
        system: The controller K. A transfer function is given a minimal realization. In continuous
            time it may have one zero more than it has poles.
        sign: Required: +1 if the loop is ``u = +K y``, as with ``control.h2syn``, and -1 if it is
            ``u = -K y``. The result always has ``u = +K y``.
        dt: The sample time of a system that leaves it open, as ``dt=True`` and a static gain do.
            Without this, the first has the sample time 1 and the second is continuous.
        rolloff: A frequency w, in radians per unit of time. A continuous K is divided by
            ``s / w + 1`` until it is strictly proper: once for a PI, and twice for an ideal PD.

    Example:
        >>> import jax
        >>> import scipy.signal
        >>> import lqgjax as lj
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = lj.io.as_plant(scipy.signal.lti(2, [5, 1]))
        >>> pi = lj.io.as_controller(scipy.signal.lti([3, 1], [1, 0]), sign=-1)
        >>> print(f"{lj.robust.margins(plant, pi).phase:.1f}")
        84.1
    """
    sign = checked_sign(sign)
    require_model(system)
    dt = sample_time_for(system, dt)
    K, E = with_derivative_apart(system, discrete=dt is not None)
    K, E = K._replace(C=sign * K.C, D=sign * K.D), sign * E
    if rolloff is not None:
        if dt is not None:
            raise InputError("rolloff is for a continuous controller, and this one is discrete.")
        rate = checks.positive("rolloff", rolloff, np.dtype(float))
        # The first lag turns a derivative into a direct term, and the next removes that.
        for _ in range(2 if E.any() else int(K.D.any())):
            K, E = lagged(K, E, rate), np.zeros_like(E)
        return Controller(K.A, K.B, K.C)
    if E.any():
        proper = StateSpace(*K)
        return cast(Controller, ImproperController(proper, jnp.asarray(E, proper.A.dtype)))
    return Controller(K.A, K.B, K.C, K.D if K.D.any() else None, dt=dt)


def _matrices(model: Any, sign: int | None) -> System:
    """A model's matrices in NumPy, with a controller's C and D multiplied by ``sign``."""
    require_proper(model)
    if not isinstance(model, Plant | Controller | StateSpace):
        raise InputError(
            f"model must be an lqgjax Plant, Controller or StateSpace, not {type(model).__name__}."
        )
    checks.require_single("The model", model.A)
    G = as_system(model)
    if isinstance(model, Controller):
        # Adding 0.0 turns the -0.0 of a negated zero into 0.0.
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
