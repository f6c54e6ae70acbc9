"""`Model`: a user's nonlinear equations, with their operating point and their weights."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.parts import Parts
from ..base.periods import is_discrete
from ..base.printing import Shown
from ..base.trees import array_module, with_fields
from ..systems.plant import Plant
from .user_functions import Signature, held_functions, require_callable, spread


def _of_frame(name: str, meaning: str) -> Any:
    """A property that reads the attribute of this name from a model's ``frame``."""
    return property(lambda self: getattr(self.frame, name), doc=meaning)


class Model(Shown, Indexed):
    """``dx/dt = f(x, u) + w`` and ``y = output(x, u) + v``, around the point x0 and u0.

    `simulate` runs it, `trim` moves its point to an equilibrium, and `linearize` gives its `Plant`.
    As in that plant, the cost weighs the deviations from the point.

    It is a pytree. Its arrays include those that f and output hold, if they are Equinox modules or
    made by `functools.partial`. All of them have derivatives, and so has what a function closes
    over. Leading axes of x0, u0 or a weight make a batch. So do leading axes of f's arrays, if f
    does not work with them in place. To say for certain what is batched, make the models with
    `jax.vmap` of a function that makes one.

    Args:
        f: ``f(x, u)``, the state's derivative, written with `jax.numpy`.
        x0: The state at the operating point, as a vector.
        u0: The input there.
        output: ``output(x, u)``, the measurement. The default is the whole state.
        dt: The sample time of a discrete model, whose f returns the next state. Leave it out for a
            continuous model, even under a digital controller.
        **weights: Any other arguments of `Plant`, such as Q, R, W, V, G and the names.

    Raises:
        InputError: If JAX cannot trace a function, as with a Python ``if`` on a value.

    Example:
        >>> import functools, jax.numpy as jnp, lqgjax as lj
        >>> pendulum = lambda x, u, g: jnp.array([x[1], g * jnp.sin(x[0]) + u[0]])
        >>> models = lj.Model(functools.partial(pendulum, g=jnp.array([4.0, 9.0])), [0, 0], [0])
        >>> print(len(models), lj.linearize(models).A[:, 1, 0])
        2 [4. 9.]
    """

    x0: Float[Array, " n"]
    u0: Float[Array, " m"]
    # The pair of f and output.
    functions: tuple[Parts, ...]
    # A plant whose A, B, C and D are zero. It holds the weights, the names and the sample time.
    frame: Plant
    # As in `Signature`.
    scalars: tuple[bool, bool] = eqx.field(static=True)

    def __init__(
        self,
        f: Callable,
        x0: Any,
        u0: Any,
        *,
        output: Callable | None = None,
        dt: Any = None,
        **weights: Any,
    ) -> None:
        dtype = checks.working_dtype(x0, u0, *weights.values())
        point = check_point(x0, u0, dtype)
        vars(self).update(_fields(f, output, point, Plant, weights | {"dt": dt}, [None, None]))

    states = _of_frame("states", "n, the number of states.")
    inputs = _of_frame("inputs", "m, the number of inputs.")
    outputs = _of_frame("outputs", "r, the number of outputs.")
    dt = _of_frame("dt", "The sample time, or None in continuous time.")
    Q = _of_frame("Q", "The weight on the state's deviation.")
    R = _of_frame("R", "The weight on the input's deviation.")
    N = _of_frame("N", "The cross weight.")
    W = _of_frame("W", "The intensity of the noise on the states.")
    V = _of_frame("V", "The intensity of the noise on the measurement.")
    WV = _of_frame("WV", "The cross intensity.")
    input_names = _of_frame("input_names", "The names of the inputs.")
    output_names = _of_frame("output_names", "The names of the outputs.")
    state_names = _of_frame("state_names", "The names of the states.")

    @property
    def f(self) -> Callable:
        """The function f. In a batch, each array that it holds has the batch axes."""
        return self.functions[0].whole()

    @property
    def output(self) -> Callable | None:
        """The function that gives the measurement, or None if that is the whole state."""
        return self.functions[1].whole()

    @property
    def _signature(self) -> Signature:
        return Signature(self.states, self.inputs, self.x0.dtype, self.scalars)

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.x0.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        # A plant's own indexing keeps the meaning of a G.
        return with_fields(super().__getitem__(index), frame=self.frame[index])

    def _shown(self) -> tuple[str, dict[str, Any]]:
        weights = self.frame._shown()[1] | dict.fromkeys("ABC")
        return "Model", {"f": self.f, "x0": self.x0, "u0": self.u0, "output": self.output} | weights

    def replace(self, **arguments: Any) -> "Model":
        """A model with some arguments changed. The weights mean what they do in `Plant.replace`.

        New arrays may add batch axes. The numbers of states, inputs and outputs stay. f and output
        each hold their own copy of a module, so replace both if they share one.
        """
        x0, u0 = arguments.pop("x0", self.x0), arguments.pop("u0", self.u0)
        x0, u0, signature = check_point(x0, u0, self.x0.dtype)
        # The functions get a number or a vector as before, whatever form the new point has.
        point = x0, u0, signature._replace(scalars=self.scalars)
        if signature[:2] != (self.states, self.inputs):
            raise InputError(
                f"x0 and u0 must keep their {self.states} and {self.inputs} entries, but they have "
                f"the shapes {x0.shape} and {u0.shape}."
            )
        kept = [name not in arguments for name in ("f", "output")]
        if kept[0] and is_discrete(arguments.get("dt", self.dt)) != (self.dt is not None):
            raise InputError(
                "f gives the state's derivative without a dt, and the next state with one, so dt "
                "cannot be added or removed alone. To sample a model, use discretize on its "
                "linearization. simulate samples it by itself."
            )
        f, output = arguments.pop("f", self.f), arguments.pop("output", self.output)
        batches = [self._batch if is_kept else None for is_kept in kept]
        model = object.__new__(Model)
        vars(model).update(_fields(f, output, point, self._new_frame, arguments, batches))
        return model

    def _new_frame(self, **arguments: Any) -> Plant:
        """The frame with these arguments changed, among which are A, B and C."""
        if (outputs := arguments["C"].shape[-2]) != self.outputs:
            raise InputError(
                f"output must still return {self.outputs} number(s), not {outputs}. For other "
                "sensors, or a batch of them, make new models."
            )
        return self.frame.replace(**arguments)


def check_point(x0: Any, u0: Any, dtype: np.dtype) -> tuple[Any, Any, Signature]:
    """x0 and u0 as vectors with the same batch axes, and how a function of them is called."""
    x0, u0 = checks.real_array("x0", x0, dtype), checks.real_array("u0", u0, dtype)
    x, u = (a if a.ndim else a[None] for a in (x0, u0))
    try:
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    except ValueError:
        raise InputError(f"The batch axes of x0 {x.shape} and u0 {u.shape} differ.") from None
    signature = Signature(x.shape[-1], u.shape[-1], dtype, (not x0.ndim, not u0.ndim))
    x, u = (array_module((x, u)).broadcast_to(a, batch + a.shape[-1:]) for a in (x, u))
    return x, u, signature


def refuse_matrices(weights: dict[str, Any]) -> None:
    """Refuse an A, B, C or D among the weights of a model."""
    if reserved := sorted(weights.keys() & set("ABCD")):
        raise InputError(f"{reserved[0]} comes from the model. For C and D, give output=.")


def _fields(
    f: Any,
    output: Any,
    point: tuple[Any, Any, Signature],
    make_frame: Callable[..., Plant],
    weights: dict[str, Any],
    known: list[Any],
) -> dict[str, Any]:
    """A model's fields, all with the same batch axes.

    ``known`` has the batch shape of the arrays of f and of output, or None where it must be found.
    """
    require_callable(f, output)
    refuse_matrices(weights)
    x0, u0, signature = point
    n, m, dtype = signature.states, signature.inputs, signature.dtype
    functions, batches, r = held_functions((f, output), known, signature)
    try:
        batch = np.broadcast_shapes(x0.shape[:-1], *batches)
    except ValueError:
        raise InputError(
            f"The batch axes differ: the point has {x0.shape[:-1]}, and the arrays of the "
            f"functions have {sorted(set(batches) - {()})}."
        ) from None
    A, B, C = (np.zeros(batch + shape, dtype) for shape in ((n, n), (n, m), (r, n)))
    frame = make_frame(A=A, B=B, C=C, **weights)
    batch = frame._batch
    x0, u0 = (jnp.asarray(array_module(a).broadcast_to(a, batch + a.shape[-1:])) for a in (x0, u0))
    fields = {"x0": x0, "u0": u0, "frame": frame, "scalars": signature.scalars}
    return fields | {"functions": spread(functions, batches, batch)}
