"""The network of a `YoulaPolicy`: ours, and the holder of a user's own."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..base.errors import InputError
from ..base.parts import Parts
from ..linalg.arithmetic.small import Matrix
from ..run import compiled

# The largest modulus of a filter's pole.
_SLOWEST = 0.995
# The largest input that is told from a larger one, in standard deviations.
_LOUDEST = 100


class ContractingNetwork(eqx.Module):
    """Two banks of stable linear filters, each followed by a layer of tanh units.

    The first bank filters the input, and the second what the first layer makes of it. No signal
    returns to an earlier bank and every layer is Lipschitz, so for any weights the network forgets
    its state at an exponential rate. At rest it outputs zero. Its input is clipped, so its
    output is bounded even where round-off or a wrong model lets that output come back to it.

    Attributes:
        poles: The logits of each filter's modulus and angle.
        first_drive: The weights into the first bank.
        first_layer: Those into the first layer.
        second_drive: Those into the second bank.
        second_layer: Those into the second layer.
        offsets: Those of each layer's units.
        readout: The output's weights.
    """

    poles: Float[Array, "2 2 filters"]
    first_drive: Matrix
    first_layer: Matrix
    second_drive: Matrix
    second_layer: Matrix
    offsets: Float[Array, "2 units"]
    readout: Matrix

    def init(self) -> Float[Array, "2 2 filters"]:
        """The state at rest: the real and imaginary parts of each filter in each bank."""
        return jnp.zeros_like(self.poles)

    def __call__(self, state: Array, e: Array) -> tuple[Array, Array]:
        """The next state, and the output."""
        e = jnp.clip(e, -_LOUDEST, _LOUDEST)
        first = _filtered(self.poles[0], state[0], _mixed(self.first_drive, e))
        seen = _units(_mixed(self.first_layer, e, first), self.offsets[0])
        second = _filtered(self.poles[1], state[1], _mixed(self.second_drive, e, seen))
        known = e, first, seen, second
        last = _units(_mixed(self.second_layer, *known), self.offsets[1])
        return jnp.stack([first, second]), _mixed(self.readout, *known, last)


def _mixed(weights: Matrix, *signals: Array) -> Array:
    """Dividing here by the number of signals makes a step of an optimizer as long in each layer."""
    return weights @ jnp.concatenate([a.ravel() for a in signals]) / math.sqrt(weights.shape[1])


def _units(drive: Array, offsets: Array) -> Array:
    return jnp.tanh(drive + offsets) - jnp.tanh(offsets)


def _filtered(poles: Matrix, state: Matrix, drive: Array) -> Matrix:
    """Each filter turns and shrinks its state. White noise gives them all the same variance."""
    modulus, angle = _SLOWEST * jax.nn.sigmoid(poles[0]), np.pi * jax.nn.sigmoid(poles[1])
    (a, b), cos, sin = state, modulus * jnp.cos(angle), modulus * jnp.sin(angle)
    return jnp.stack([cos * a - sin * b + jnp.sqrt(1 - modulus**2) * drive, sin * a + cos * b])


@compiled("inputs", "outputs", "width", "dtype")
def new_network(
    key: PRNGKeyArray, inputs: int, outputs: int, width: int, dtype: str
) -> ContractingNetwork:
    """Random layers of so many units, half as many filters, and an output of zero."""
    filters = (width + 1) // 2
    known = inputs + 4 * filters + width
    shapes = (
        (filters, inputs),
        (width, inputs + 2 * filters),
        (filters, inputs + width),
        (width, known),
        (2, width),
    )
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    drawn = jnp.split(jax.random.normal(key, (ends[-1],), dtype), ends[:-1])
    weights = [part.reshape(shape) for part, shape in zip(drawn, shapes, strict=True)]
    weights.append(jnp.zeros((outputs, known + width), dtype))
    bank = np.stack([np.linspace(0, 3, filters), np.linspace(-1, -4.5, filters)])
    poles = jnp.asarray(np.stack([bank, bank]), dtype)
    return ContractingNetwork(poles, *weights)


def held(network: Any) -> Any:
    """The network as a tree of arrays, which can pass through a transform."""
    if all(map(eqx.is_array, jax.tree.leaves(network))):
        return network
    if jax.tree_util.all_leaves([network]):
        raise InputError(
            "The network must be an Equinox module, or a jax.tree_util.Partial, so that JAX can "
            f"see the numbers that it holds. It is a {type(network).__name__}."
        )
    return Parts.of(network)


def released(network: Any) -> Any:
    """The inverse of `held`."""
    return network.whole() if isinstance(network, Parts) else network


def at_rest(network: Any) -> Any:
    """The first state of a held network. One with no memory has None."""
    network = released(network)
    return jax.tree.map(jnp.asarray, network.init()) if hasattr(network, "init") else None


def respond(network: Any, state: Any, e: Array) -> tuple[Any, Array]:
    """One step of a held network, which keeps the dtypes of its state and its input."""
    network = released(network)
    new, output = network(state, e) if hasattr(network, "init") else (None, network(e))
    return jax.tree.map(lambda a, b: b.astype(a.dtype), state, new), output.astype(e.dtype)


def require_fit(
    network: Any, batch: tuple[int, ...], inputs: int, outputs: int, dtype: Any
) -> None:
    """Refuse a held network that does not map so many inputs to so many outputs."""
    rule = (
        f"The network must map a vector of {inputs} innovations to a vector of {outputs} outputs, "
        "as network(e), or with memory as state, output = network(network.init(), e)"
    )
    if any(a.shape[: len(batch)] != batch for a in jax.tree.leaves(network)):
        raise InputError(f"Every array of the network must begin with the batch axes {batch}.")
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype), network)
    try:
        found = jax.eval_shape(lambda n: respond(n, at_rest(n), jnp.zeros(inputs, dtype))[1], one)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{rule}, but that raised: {error}") from error
    if found.shape != (outputs,):
        raise InputError(f"{rule}, but its output has the shape {found.shape}.")
