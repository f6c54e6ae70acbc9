"""Controllers from users' own files."""

import contextlib
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base import checks
from ..base.display import printable
from ..base.errors import InputError
from ..base.trees import with_fields
from ..systems.controller import Controller
from ..systems.host import System
from .finding.candidates import Candidate, Rank, candidates
from .finding.choice import called, named, open_needed, the_only
from .finding.description import Description
from .finding.fields import text_in
from .finding.file_models import describe, members_of
from .finding.file_weights import WEIGHTS, Roles
from .finding.lookup import Scope, Workspace, flag_with, leaf, listing
from .finding.sample_time import file_sample_time
from .finding.time_marks import BESIDE, number_in, sample_times
from .formats.files import FilePath, open_variables
from .formats.values import as_array, shape_of
from .interop import checked_sign
from .realizing.delays import check_delays, delayed_system
from .realizing.descriptor import explicit
from .realizing.realization import realize
from .saving.layout import take_layout
from .saving.saved import saved_system

# The endings that mark a set of matrices as a controller's, as in A_K and Ac.
_SUFFIXES = ("_k", "k", "_c", "c")
_FLAG = "--controller-variable"


def load_controller(
    path: FilePath,
    *,
    variable: str | None = None,
    ignore: Iterable[str] = (),
    dt: Any = None,
    sign: int | None = None,
) -> Controller:
    """Read a controller, from a saved result, a file of matrices or one of MATLAB's objects.

    The matrices are A_K, B_K and C_K, or Ak, Bk and Ck (or the same with c), or A, B and C. If
    their D is not zero, the file or ``dt`` must give the time domain. Formats, the other arguments
    and errors are those of `load_plant`. The result always has ``u = +K y``.

    A bare A, B and C are taken from a struct named ``controller`` or ``K`` if there is one, and are
    refused beside weights, where they are likely the plant's. The output of ``lqgjax solve --json``
    is read too. A file whose ``feedback`` or ``sign`` field says that it is negative needs
    ``sign``.

    Args:
        path: The file.
        variable: The controller, if there are several models.
        ignore: Variables to leave out.
        dt: The sample time of a file that states none. 0 makes any file of matrices continuous.
        sign: +1 if the file's loop is ``u = +K y``, and -1 if it is ``u = -K y``, as with a PID.
            It is +1 for matrices, and has to be given for an object or a transfer function.
    """
    with open_variables(path, packed=True) as variables:
        layout = take_layout(variables)
        open_needed(variables, ignore, variable, None if layout else lambda *_: False)
        if not layout:
            space, remarks = Workspace(variables, takes_names=False), list[str]()
            k = _of_any(space, _choose(space, variable), dt, sign, remarks)
            if remarks:
                warnings.warn(printable(f"{path}: {' '.join(remarks)}"), stacklevel=2)
            return k
        k = saved_system(variables, layout, "Controller", variable)[0]
        if not all(np.isfinite(M).all() for M in (k.A, k.B, k.C)):
            raise InputError("A is NaN or infinite: the run that saved it found no controller.")
        if sign is None or checked_sign(sign) == 1:
            return k
        return with_fields(k, C=-k.C, **({} if k.direct is None else {"direct": -k.D}))


def _negative_field(scope: Scope) -> str | None:
    """The name of a field that says that the file's loop is ``u = -K y``, if there is one."""
    for name in scope.like("feedback(sign)?|sign|convention"):
        value = scope.variables[name]
        with contextlib.suppress(InputError):
            if re.search(r"(?i)negative|^-|=\s*-", text_in(scope, name)) or (
                set(shape_of(value)) <= {1} and as_array(name, value) == -1
            ):
                return name
    return None


def _of_any(
    space: Workspace, c: Candidate, dt: Any, sign: int | None, remarks: list[str]
) -> Controller:
    """The controller of a candidate in a file that lqgjax did not write."""
    (c, *others), whole = members_of(space, c), c.name
    if others:
        raise InputError(
            f"{whole} holds {len(others) + 1} controllers. Choose one, as in "
            f"{flag_with(_FLAG, c.name)}."
        )
    scope = Scope(space, c.prefix, BESIDE, c.page)
    if sign is None and ((field := _negative_field(scope)) or c.kind != "matrices"):
        example = f"{field} suggests" if field else "with MATLAB's feedback and a PID"
        raise InputError(
            f"Say which way {c.name} is fed back: --sign -1 (in Python, sign=-1) for u = -K y, as "
            f"{example}, or --sign 1 for u = +K y."
        )
    sign = checked_sign(1 if sign is None else sign)
    model = describe(c, scope, Roles(scope, c, capitals=False), "_K")
    if model.dt is not None or dt != 0:
        dt = _sample_time(c, scope, model, dt, remarks)
    if not dt and any(delay.any() for delay in model.delays):
        raise InputError("The controller has a delay. Approximate it, or put it in the plant.")
    K = model.model if isinstance(model.model, System) else realize(model.model, bool(dt))
    K = K if model.E is None else explicit(K, model.E)
    if any(delay.any() for delay in model.delays):
        K = delayed_system(K, check_delays(model.delays, K.D.shape, True, None), None)
    if K.D.any() and dt is None and c.kind == "matrices":
        raise InputError(
            f"D{c.suffix} is not zero, and the file states no sample time. If the controller is "
            "discrete, add that as Ts. If it is continuous, the sensor noise reaches the input "
            "directly and the cost is infinite. For its margins and responses, add dt=0 to the "
            "other arguments of load_controller."
        )
    k = Controller(K.A, K.B, sign * K.C, sign * K.D if K.D.any() else None, dt=dt)
    checks.require_single("The controller", k.A)
    return k


def _sample_time(c: Candidate, scope: Scope, model: Description, dt: Any, remarks: list) -> Any:
    """The file's sample time, or else ``dt``, which also settles what the file leaves in doubt."""
    try:
        time = file_sample_time(c, scope, model, remarks, trusting=True, otherwise=dt)
    except InputError:
        stated = [number_in(scope, name) or 0 for name in sample_times(c, scope)]
        # The command passes the plant's sample time, which must not replace the file's own.
        if dt is None or (max(stated, default=0) > 0 and dt not in stated):
            raise
        return dt
    return time.dt if time.source else dt


def _choose(space: Workspace, variable: str | None) -> Candidate:
    """The candidate that ``variable`` names, or else the one that is likeliest the controller."""
    pool = [c for c in candidates(space) if c.kind != "generalized" and c.is_whole]
    if variable is not None and not called(pool, variable):
        return named(space, pool, variable, _FLAG)
    pool = pool if variable is None else called(pool, variable)
    usual = (c for c in pool if c.rank in (Rank.USUAL, Rank.DERIVED) and c.kind != "roots")
    pool = [c for c in usual if c.kind == "object" or not c.members] or pool
    marked = [c for c in pool if c.suffix.lower() in _SUFFIXES]
    if len({c.suffix.lower() for c in marked}) > 1:
        names = listing(c.name for c in marked)
        raise InputError(f"The file holds several controllers: {names}. Choose one with {_FLAG}.")
    pool = marked or pool
    for name in "controller", "k":
        if len(with_name := [c for c in pool if leaf(c.prefix[:-1]).lower() == name]) == 1:
            return with_name[0]
    plain = [c for c in pool if c.is_plain]
    objects = [c for c in pool if c.kind == "object"]
    if variable is None and len(plain) == 1:
        _refuse_plant(Scope(space, plain[0].prefix), objects)
    return the_only(space, plain or pool, variable, _FLAG)


def _refuse_plant(scope: Scope, objects: list[Candidate]) -> None:
    """Refuse a bare A, B and C beside weights or a MATLAB model: they are likely the plant's."""
    if objects:
        names = listing(c.name for c in objects)
        raise InputError(f"The controller could be A, B and C, or {names}. Choose with {_FLAG}.")
    weights = [name for key in WEIGHTS if (name := scope.find(key, outside=False))]
    if weights or scope.prefixes[0].lower() == "plant.":
        raise InputError(
            f"A, B and C look like a plant's, beside {listing(weights) or 'no controller'}. Name "
            "the controller's matrices Ak, Bk and Ck, or save them on their own."
        )
