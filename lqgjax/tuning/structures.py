"""The families of controllers that `tune` searches. Each maps a tree of values to a controller."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base import checks
from ..base.errors import InputError
from ..base.parts import Parts
from ..base.trees import array_module, astype, is_traced, with_fields
from ..systems.controller import Controller, check_pair, check_start, with_references
from ..systems.plant import Plant
from ..systems.time_domain import time_domain
from ..systems.tracking import selection

# The range of a PID's tf. The least is the fastest time constant of the best servo's loop, or the
# sample time, divided by this. The largest is the slowest time constant times this.
_RANGE = 100


class Structure(eqx.Module):
    """A family of controllers, as a map from a tree of values to a controller.

    Attributes:
        given: The values of the first start.
        free: A tree of flags like ``given``. An entry that is False keeps its given value.
    """

    given: Any
    free: Any

    @abc.abstractmethod
    def controller(self, values: Any, plant: Plant) -> Controller:
        """The controller that acts on y."""

    def with_references(self, k: Controller) -> Controller:
        """The feedback controller k as `tune` returns it. Only a PID gains reference inputs."""
        return k


class Matrices(Structure):
    """A controller with free matrices. The values are a dict of A, B, C and any D."""

    def controller(self, values: Any, plant: Plant) -> Controller:
        return Controller(**values, dt=plant.period)

    def zeros(self, order: int) -> "Matrices":
        """A structure of another order, with nothing given and nothing free."""
        (m, _), (_, r), dtype = self.given["C"].shape, self.given["B"].shape, self.given["A"].dtype
        shapes = {"A": (order, order), "B": (order, r), "C": (m, order), "D": (m, r)}
        return Matrices(*({n: np.zeros(shapes[n], t) for n in self.given} for t in (dtype, bool)))


def matrices_of(k: Controller) -> dict[str, Any]:
    """A controller's matrices by name, which is the inverse of `Matrices.controller`."""
    return {"A": k.A, "B": k.B, "C": k.C} | ({} if k.direct is None else {"D": k.direct})


class StaticGain(Structure):
    """``u = D y``. The one value is D, by name."""

    def controller(self, values: Any, plant: Plant) -> Controller:
        D = values["D"]
        return Controller(D[:0, :0], D[:0], D[:, :0], D, dt=plant.period)


class PID(Structure):
    """``u = (kp + ki / s + kd s) (r - y) / (tf s + 1)^2``, or with no kd and one power less.

    The values hold the logarithm of tf. The first states are the integrals, as `servo` has them.

    Attributes:
        tracked: The outputs that are integrated.
        has_tf: Whether the user's start gave tf.
        span: The logarithms of the least and the largest tf, which the cost alone does not bound.
    """

    tracked: tuple[int, ...] = eqx.field(static=True)
    has_tf: bool = eqx.field(static=True)
    span: Any = None

    def within_range(self, plant: Plant, rates: Array) -> "PID":
        """This structure with the ``span`` for a loop that has these rates, as increments.

        A tf that was given is always in range.
        """
        unit = time_domain(plant).unit
        least: Any = unit / (_RANGE * rates.max())
        if plant.dt is not None:
            # Below dt / 2, the forward rule makes the filter unstable.
            least = unit * (0.5 if plant.strictly_causal else 1 / _RANGE)
        span, log_tf = jnp.log(jnp.stack([least, _RANGE * unit / rates.min()])), self.given["tf"]
        if self.has_tf:
            span = jnp.stack([jnp.minimum(span[0], log_tf), jnp.maximum(span[1], log_tf)])
        return with_fields(self, span=span)

    def log_tf(self, values: Any) -> Array:
        """The logarithm of tf in these values, clipped to the ``span``."""
        return values["tf"] if self.span is None else jnp.clip(values["tf"], *self.span)

    def controller(self, values: Any, plant: Plant) -> Controller:
        """The PID with r = 0, as the integrals z0 and then one or two lags for each input.

        With ``a = 1 / tf``, the continuous equations are::

            dz0/dt = the tracked entries of y
            dz1/dt = a (-z1 - ki z0 + (a kd - kp) y)
            dz2/dt = a (-z2 + z1 - a kd y)

        u is z2, or z1 for a PI. In discrete time z0 is the plain sum of the samples, so ki gains a
        factor dt, and one of Euler's rules stands for s.
        """
        domain, rate = time_domain(plant), jnp.exp(-self.log_tf(values))
        (m, p), lags = values["ki"].shape, 1 + ("kd" in values)
        derivative = rate * values.get("kd", 0)
        chain = np.eye(lags * m, k=-m) - np.eye(lags * m)
        A = jnp.pad(rate * chain.astype(rate.dtype), (p, 0))
        A = A.at[p : p + m, :p].set(-rate * domain.unit * values["ki"])
        drives = [rate * (derivative - values["kp"]), -rate * derivative][:lags]
        B = jnp.vstack([selection(plant, self.tracked) / domain.unit, *drives])
        C = jnp.eye(m, len(A), len(A) - m, dtype=A.dtype)
        return Controller(*domain.by_euler(A, B, C, not plant.strictly_causal), dt=plant.period)

    def with_references(self, k: Controller) -> Controller:
        """The controller that acts on the error."""
        return with_references(k, -k.B[:, self.tracked], self.tracked, -k.D[:, self.tracked])


class UsersModule(Structure):
    """The values are the tuned arrays of a module, whose call returns the controller."""

    parts: Parts

    def controller(self, values: Any, plant: Plant) -> Controller:
        k = with_fields(self.parts, tuned=values).whole()()
        return check_pair(plant, k, not plant.strictly_causal)[1]


def _by_name(argument: str, value: Any, like: dict[str, Any]) -> dict[str, Any]:
    """Check that an argument is a dict with some of the keys of ``like``, and return its arrays.

    Each has the shape and the dtype of its entry in ``like``. A number fills a whole matrix.
    """
    if not isinstance(value, Mapping) or not set(value) <= set(like):
        received = list(value) if isinstance(value, Mapping) else type(value).__name__
        raise InputError(f"{argument} must be a dict with keys from {list(like)}, not {received}.")

    def checked(name: str, M: Any, shape: tuple[int, ...], dtype: Any) -> Any:
        M = checks.real_array(name, M, dtype)
        rows, columns = shape or (1, 1)
        M = M.reshape(1, 1) if M.ndim == 0 else checks.matrix(name, M, dtype, rows, columns)
        checks.require_single(name, M)
        return array_module(M).broadcast_to(M, (rows, columns)).reshape(shape)

    return {
        n: checked(f"{argument}[{n!r}]", M, like[n].shape, like[n].dtype) for n, M in value.items()
    }


def _free(mask: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The flags of the entries that may be tuned. A matrix that the mask leaves out is free."""
    marked = _by_name("mask", {} if mask is None else mask, given)
    return {n: marked[n] != 0 if n in marked else np.ones(M.shape, bool) for n, M in given.items()}


def check_matrices(plant: Plant, order: Any, start: Any, mask: Any) -> Matrices | StaticGain:
    """The structure that these arguments of `tune` stand for."""
    if start is None:
        q, (m, r) = checks.count("order", order), (plant.inputs, plant.outputs)
        shapes = {"A": (q, q), "B": (q, r), "C": (m, q), "D": (m, r)}
        given = {name: np.zeros(shape, plant.A.dtype) for name, shape in shapes.items()}
        given = {name: M for name, M in given.items() if name != "D" or not plant.strictly_causal}
    else:
        k = check_start(plant, start, not plant.strictly_causal)[1]
        if k.order != checks.count("order", k.order if order is None else order):
            raise InputError(f"order is {order}, but start has {k.order} state(s).")
        given = matrices_of(k)
    if len(given["A"]):
        return Matrices(given, _free(mask, given))
    if plant.strictly_causal:
        raise InputError(
            "order must be at least 1 here. A static gain acts on the present measurement, which "
            "feedthrough=False forbids, and which has an infinite cost in continuous time. Use "
            "lqgjax.discretize(plant, dt), or --sample-time."
        )
    return StaticGain({"D": given["D"]}, _free(mask, {"D": given["D"]}))


def check_pid(plant: Plant, kind: str, tracked: tuple[int, ...], start: Any, mask: Any) -> PID:
    """The PI or PID structure that these arguments of `tune` stand for.

    A gain that ``start`` leaves out is zero.
    """
    m, r, dtype = plant.inputs, plant.outputs, plant.A.dtype
    shapes = {"kp": (m, r), "ki": (m, len(tracked)), "kd": (m, r), "tf": ()}
    zeros = {name: np.zeros(shape, dtype) for name, shape in shapes.items()}
    if kind == "pi":
        del zeros["kd"]
    from_start, free = _by_name("start", {} if start is None else start, zeros), _free(mask, zeros)
    if "tf" in from_start:
        from_start["tf"] = jnp.log(checks.positive("start['tf']", from_start["tf"], dtype))
    elif not is_traced(free["tf"]) and not free["tf"]:
        raise InputError("The mask fixes tf, so start must give it, as in start={'tf': 0.01}.")
    return PID(zeros | from_start, free, tracked, "tf" in from_start)


def check_module(plant: Plant, parts: Parts) -> UsersModule:
    """The structure of a user's module, checked to return a controller that fits the plant."""
    module, given = parts.whole(), astype(parts.tuned, plant.A.dtype)
    if not sum(a.size for a in jax.tree.leaves(given)):
        raise InputError(
            f"{type(module).__name__} has no floating-point array to tune. Make its parameters "
            "arrays, as with jnp.array(1.0): a Python number stays fixed."
        )
    checks.single(f"What {type(module).__name__} returns", k := module(), Controller)
    check_pair(plant, k, not plant.strictly_causal)
    return UsersModule(given, jax.tree.map(lambda a: np.ones(a.shape, bool), given), parts)
