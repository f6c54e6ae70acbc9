"""The LQG problem: a plant with its cost and noise weights."""

from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base import checks
from ..base.batches import taken
from ..base.errors import InputError
from ..base.periods import Period, Timed, check_period, is_discrete, with_batch
from ..base.status import Status
from ..base.trees import all_finite, array_module, is_traced, with_fields
from ..linalg.arithmetic.small import are_definite
from .origins import Origin, with_meanings
from .plant_parts.faults import fault
from .plant_parts.plant_trees import stackable
from .plant_parts.signals import KEYWORDS, Names, check_names, labels
from .plant_parts.weights import check_constant, check_noises, check_weights
from .statespace import feedthrough, system_matrices

_MATRICES = ("A", "B", "C", "Q", "R", "W", "V", "D", "N", "WV")


class Plant(Timed, metaclass=stackable):  # type: ignore[metaclass]
    """``dx/dt = A x + B u + w`` and ``y = C x + D u + v``, at the cost ``E[x'Qx + 2 x'Nu + u'Ru]``.

    With a sample time dt it is ``x+ = A x + B u + w``, and W, V and WV are covariances.

    A weight may be a matrix, a flat list for its diagonal, or a scalar for that multiple of the
    identity. Matrices may have leading batch axes, which broadcast. Under a JAX
    transform a weight stands for its symmetric part, so that it has a derivative in every entry.

    Args:
        A: The n by n state matrix.
        B: The n by m input matrix.
        C: The r by n output matrix.
        Q: The state weight, positive semidefinite. The default is I.
        R: The input weight, positive definite. The default is I.
        W: The intensity of the white noise w, positive semidefinite. The default is I.
        V: The intensity of the white noise v, positive definite. The default is I.
        D: The r by m feedthrough. The default is zero.
        N: The n by m cross weight. The default is zero.
        WV: The n by r cross intensity ``E[w v']``. The default is zero.
        G: The n by k matrix through which the noise enters. W is then k by k and WV k by r, and
            the plant holds ``G W G'`` and ``G WV``.
        H: The r by k matrix through which that noise is measured, in ``y = C x + D u + H w + v``.
            The plant's V and WV are then those of ``H w + v``, and only that V must be definite.
        dt: The sample time. None, or 0, is continuous time.
        constant_cost: What a discrete plant adds to every cost. `discretize` sets it.
        input_names: A name for each input, for figures and for choosing signals.
        output_names: One for each output.
        state_names: One for each state.

    Raises:
        InputError: If a shape is wrong, or a concrete value breaks one of these rules.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "r n"]
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    W: Float[Array, "n n"]
    V: Float[Array, "r r"]
    D: Float[Array, "r m"]
    N: Float[Array, "n m"]
    WV: Float[Array, "n r"]

    # These are fields only of a subclass. A plant of this very class can still have an origin,
    # since it could not otherwise be stacked with plain ones.
    names = cast(Any, None)
    origin = cast(Any, None)
    constant_cost = cast(Any, 0.0)
    remainder = cast(Any, None)
    strictly_causal = True

    def __new__(cls, *_: Any, dt: Any = None, **others: Any) -> "Plant":
        if cls is Plant and is_discrete(dt):
            return super().__new__(DiscretePlant)
        named = any(others.get(keyword) is not None for keyword in KEYWORDS)
        return super().__new__(NamedPlant if cls is Plant and named else cls)

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        Q: Any = None,
        R: Any = None,
        W: Any = None,
        V: Any = None,
        *,
        D: Any = None,
        N: Any = None,
        WV: Any = None,
        G: Any = None,
        H: Any = None,
        dt: Any = None,
        constant_cost: Any = None,
        input_names: Any = None,
        output_names: Any = None,
        state_names: Any = None,
    ) -> None:
        arguments = A, B, C, Q, R, W, V, D, N, WV, G, H
        dtype = checks.working_dtype(*arguments)
        A, B, C = system_matrices(A, B, C, dtype)
        (n, m), r = B.shape[-2:], C.shape[-2]
        if 0 in (n, m, r):
            raise InputError(
                "A plant needs at least one state, one input and one output, but A, B and C "
                f"have shapes {A.shape}, {B.shape} and {C.shape}."
            )
        D = feedthrough(D, dtype, r, m)
        Q, R, N = check_weights(("Q", "R", "N"), Q, R, N, dtype, n, m, "the columns of B")
        W, V, WV, noise = check_noises(W, V, WV, G, H, dtype, n, r)
        names = check_names((input_names, output_names, state_names), (m, r, n))
        matrices = dict(A=A, B=B, C=C, Q=Q, R=R, W=W, V=V, D=D, N=N, WV=WV)
        period = check_period(dt, dtype)
        has_extra_fields = isinstance(self, DiscretePlant | NamedPlant)
        if not has_extra_fields and (names or period is not None):
            checks.refuse_subclass(self, "names or a dt")
        if period is not None:
            # These two pass as matrices, so that they get the same batch axes as the others.
            matrices["constant_cost"] = check_constant(constant_cost, dtype)
            matrices["remainder"] = np.zeros((n, 1), dtype)
        elif constant_cost is not None:
            raise InputError("constant_cost is only for a plant with a dt.")
        period, arrays = with_batch(period, arguments, **matrices)
        self.A, self.B, self.C, self.Q, self.R, self.W, self.V, self.D, self.N, self.WV = arrays[
            :10
        ]
        if period is not None:
            self.period, self.constant_cost = period, arrays[10][..., 0, 0]
            self.remainder, self.strictly_causal = arrays[11][..., 0], False
        origin = Origin(noise["G"].shape[-1], noise, self.W, "H" in noise) if noise else None
        if has_extra_fields:
            self.names, self.origin = names, origin
        elif origin is not None and type(self) is Plant:
            vars(self)["origin"] = origin  # Equinox allows an assignment only to a field.

    @property
    def states(self) -> int:
        """n, the number of states."""
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        """m, the number of inputs."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """r, the number of outputs."""
        return self.C.shape[-2]

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, with ``u[0]`` and so on where none was given."""
        return labels(self.names, 0, self.inputs)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs, with ``y[0]`` and so on where none was given."""
        return labels(self.names, 1, self.outputs)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, with ``x[0]`` and so on where none was given."""
        return labels(self.names, 2, self.states)

    def _shown(self) -> tuple[str, dict[str, Any]]:
        """The name and the fields to print, without the internal ones and the optional zeros."""
        fields = super()._shown()[1] | dict.fromkeys(
            ("names", "origin", "remainder", "strictly_causal")
        )
        for key in "D", "N", "WV", "constant_cost":
            if isinstance(M := fields.get(key), jax.Array) and not (
                is_traced(M) or np.asarray(M).any()
            ):
                del fields[key]
        named = zip(KEYWORDS, self.names or (), strict=False)
        return "Plant", fields | {keyword: names for keyword, names in named if any(names)}

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.A.shape[:-2]

    def __getitem__(self, index: Any) -> Self:
        plant = super().__getitem__(index)
        if self.origin is None or (noise := self.origin.noise_of(self.W)) is None:
            return plant
        # A G that was given keeps its meaning for `replace`.
        broadcast = (
            array_module(M).broadcast_to(M, self._batch + M.shape[-2:]) for M in noise.values()
        )
        item_noise = dict(
            zip(noise, (taken(M, index, self._batch) for M in broadcast), strict=True)
        )
        return with_fields(plant, origin=self.origin.of(item_noise, plant.W))

    def _fault(self, status: Status, k: Any) -> str:
        return fault(status, self, k)

    def replace(self, **matrices: Any) -> "Plant":
        """A plant with some arguments changed, which mean what they did when it was made.

        So W and WV pass through the plant's G and H, and the weights of a transfer function are on
        its outputs and inputs. An array that fits only the states is on the states, and so is the
        noise with ``G=None``. A plant that has been through a transform must be given its G again.

        A stack of plants that were made in different ways takes only the changes that mean the
        same for all of them. After ``replace(G=None)``, every weight is on the states.
        """
        held = {name: getattr(self, name) for name in _MATRICES}
        if self.period is not None and is_discrete(matrices.get("dt", self.period)):
            held |= {"dt": self.period, "constant_cost": self.constant_cost}
        arguments, origin = with_meanings(held, matrices, self.origin)
        plant = with_names(Plant(**arguments), self.names)
        plant = plant if origin is None else with_origin(plant, origin)
        if self.period is None or plant.period is None:
            return plant
        if "A" not in matrices:
            remainder = jnp.broadcast_to(self.remainder, plant.remainder.shape)
            plant = with_fields(plant, remainder=remainder.astype(plant.A.dtype))
        return with_fields(plant, strictly_causal=self.strictly_causal)


class DiscretePlant(Plant, metaclass=stackable):  # type: ignore[metaclass]
    """What `Plant` makes when it is given a dt.

    ``remainder`` is what rounding took from the diagonal of A, where `discretize` knows that. It
    holds the digits of modes that hardly move in a step. `check_plant` sets ``strictly_causal``.
    """

    period: Period
    constant_cost: Float[Array, ""]
    remainder: Float[Array, " n"]
    strictly_causal: bool = eqx.field(static=True)
    names: Names | None = eqx.field(static=True)
    origin: Origin | None = eqx.field(static=True)


class NamedPlant(Plant, metaclass=stackable):  # type: ignore[metaclass]
    """What `Plant` makes when it has names and no dt."""

    names: Names | None = eqx.field(static=True)
    origin: Origin | None = eqx.field(static=True)

    def __init__(self, *args: Any, names: Any = None, origin: Any = None, **kwargs: Any) -> None:
        """`dataclasses.replace` passes every field, and means the matrices as they are held."""
        super().__init__(*args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a pickle of release 3, a plant with an origin and no names has this class too."""
        if type(self) is NamedPlant and state["names"] is None:
            object.__setattr__(self, "__class__", Plant)
            state = {name: value for name, value in state.items() if value is not None}
        vars(self).update(state)


def labelled(plant: Plant, names: Names | None, origin: Origin | None) -> Plant:
    """The plant with these names and this origin, and as none of a user's subclasses."""
    fields = {name: getattr(plant, name) for name in _MATRICES}
    kind: type = Plant
    if isinstance(plant, DiscretePlant):
        kind, fields = DiscretePlant, vars(plant) | {"names": names, "origin": origin}
    elif names is not None:
        kind, fields = NamedPlant, fields | {"names": names, "origin": origin}
    elif origin is not None:
        fields["origin"] = origin
    new: Any = object.__new__(kind)
    vars(new).update(fields)
    return new


def bare(plant: Plant) -> Plant:
    """The plant with no names, no origin and no user's subclass.

    Those are static, so each would cause a compilation of its own.
    """
    return plant if type(plant) is Plant and plant.origin is None else labelled(plant, None, None)


def with_origin(plant: Plant, origin: Origin) -> Plant:
    """The plant, with this record of what its weights were given on."""
    return labelled(plant, plant.names, origin.of(origin.given, plant.W))


def with_names(plant: Plant, names: Names | None) -> Plant:
    """The plant with these names where it has none and they fit. New states come last."""
    if names is None:
        return plant
    names = (*names[:2], names[2] + ("",) * (plant.states - len(names[2])))
    sizes = plant.inputs, plant.outputs, plant.states
    existing = plant.names or tuple(("",) * size for size in sizes)
    pairs = zip(existing, names, strict=True)
    names = tuple(old if any(old) or len(old) != len(new) else new for old, new in pairs)
    return labelled(plant, names, plant.origin)


def with_remainder_of(old: Plant, new: Plant) -> Plant:
    """The new plant with the old one's ``remainder``, the digits that rounding took from A.

    The diagonal of the new A must begin with that of the old.
    """
    if old.dt is None:
        return new
    return with_fields(new, remainder=jnp.pad(old.remainder, (0, new.states - old.states)))


def cost_weight(plant: Plant) -> Float[Array, "n+m n+m"]:
    """The weight on [x; u]."""
    joint = jnp.block([[plant.Q, plant.N], [plant.N.T, plant.R]])
    return (joint + joint.T) / 2


def noise_intensity(plant: Plant) -> Float[Array, "n+r n+r"]:
    """The intensity of [w; v]."""
    return cost_weight(dual(plant))


def dual(plant: Plant) -> Plant:
    """The transposed problem, in which control and estimation change places."""
    p = plant
    return with_fields(
        p, A=p.A.T, B=p.C.T, C=p.B.T, Q=p.W, R=p.V, W=p.Q, V=p.R, D=p.D.T, N=p.WV, WV=p.N
    )


def has_valid_step(plant: Plant) -> Bool[Array, ""]:
    """Whether a discrete plant's sample time and constant cost are finite and in range."""
    in_range = (plant.dt > 0) & (plant.constant_cost >= 0)
    return in_range & all_finite((plant.dt, plant.constant_cost))


def is_valid(plant: Plant) -> Bool[Array, ""]:
    """The constructor's rules for values, in a form that works under a transform."""
    # A weight that is not finite is not definite.
    valid = all_finite((plant.A, plant.B, plant.C, plant.D, plant.remainder))
    if plant.dt is not None:
        valid &= has_valid_step(plant)
    valid &= are_definite(plant.R, plant.V, strict=True)
    return valid & are_definite(cost_weight(plant), noise_intensity(plant), strict=False)


def check_plant(plant: Any, feedthrough: bool = True) -> Plant:
    """One `Plant`, marked with whether its controllers may use the present measurement."""
    plant = bare(checks.single("The plant", plant, Plant))
    strict = not checks.flag("feedthrough", feedthrough)
    return plant if plant.dt is None else with_fields(plant, strictly_causal=strict)
