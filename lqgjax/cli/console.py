"""What a command tells its caller: results, notes and an exit code.

Results go to standard output, and everything else goes through `note` to standard error.
"""

import json
import math
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ..base.display import format_table, printable_lines
from ..base.errors import SolverError

if TYPE_CHECKING:
    from ..systems.controller import Controller

OK, NOT_OPTIMAL, BAD_INPUT, FAILED = 0, 1, 2, 3
# A matrix with more entries than one of 50 by 50 is shown only by its shape.
_MAX_PRINTED_ENTRIES = 2500


def note(message: str) -> None:
    """Print progress or a remark to standard error."""
    print(printable_lines(message), file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one line."""
    note(f"lqgjax: warning: {' '.join(str(message).split())}")


def _plain(value: Any) -> Any:
    """The value in the types that JSON has, with None for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif hasattr(value, "__dataclass_fields__"):
        from ..io.saving.saved import public_fields

        value = public_fields(value)
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Print strict JSON: arrays as lists, a `Controller` as an object, NaN and infinity as null."""
    print(json.dumps(_plain(value), allow_nan=False))


def status_fields(result: Any) -> dict[str, Any]:
    """``status`` (its name), ``ok`` and ``message``, for a command's JSON."""
    from ..base.status import Status

    status = Status(int(result.status))
    return {"status": status.name, "ok": status == Status.OK, "message": status.message}


def cause(result: Any, plant: Any, k: Any = None) -> str:
    """The result's message, with the matrix and the mode at fault."""
    from ..base.status import Status
    from ..systems.plant_parts.faults import fault

    return fault(Status(int(result.status)), plant, k)


def print_result(
    as_json: bool, plant: Any, result: Any, print_text: Callable[[], None], **more: Any
) -> None:
    """Print a result that has a cost and a controller, as JSON or by calling ``print_text``.

    ``more`` has further fields for the JSON. If the cost is not finite there is no controller, and
    a `SolverError` gives the cause, after any JSON has been printed.
    """
    has_controller, k = math.isfinite(result.cost), result.controller
    if as_json:
        more |= {"feedback": f"u = +K {'y' if k.tracked is None else '[y; r]'}", "dt": k.dt}
        more |= {"controller": k if has_controller else None}
        print_json(vars(result) | status_fields(result) | more)
    if not has_controller:
        raise SolverError(cause(result, plant))
    if not as_json:
        print_text()


def print_matrix(name: str, M: Any) -> None:
    """Print a matrix to six digits, or only its shape if it would flood the terminal."""
    if M.size > _MAX_PRINTED_ENTRIES:
        print(f"{name} is {M.shape[0]} by {M.shape[1]}: see it with --json or --output.")
        return
    print(f"{name} =")
    # Adding 0.0 turns a negative zero into 0.
    print(format_table([[f"{entry + 0.0:.6g}" for entry in row] for row in M.tolist()], "  "))


def print_controller(k: "Controller") -> None:
    """Print a controller with its sign convention."""
    y = "y" if k.tracked is None else "[y; r]"
    if not k.order:
        print(f"Static controller with dt = {k.dt:g}: u = +D {y} (positive feedback)")
        return print_matrix("D", k.D)
    law = f"dz/dt = A z + B {y}" if k.dt is None else f"next z = A z + B {y}"
    direct = "" if k.direct is None else f" + D {y}"
    step = "" if k.dt is None else f" with dt = {k.dt:g}"
    print(f"Controller of order {k.order}{step}: {law}, u = +C z{direct} (positive feedback)")
    for name in "ABCD" if direct else "ABC":
        print_matrix(name, getattr(k, name))
