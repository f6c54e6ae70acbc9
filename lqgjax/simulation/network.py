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

# The largest modulus of a filter's pole. It is below 1, so no training makes a filter unstable.
SLOWEST = 0.995
# The input is clipped at this many standard deviations.
LOUDEST = 100


class ContractingNetwork(eqx.Module):
    """Two banks of stable linear filters, each followed by a layer of tanh units.

    The first bank filters the input, and the second what the first layer makes of it. No signal
    returns to an earlier bank and every layer is Lipschitz, so for any weights the network forgets
    its state at an exponential rate. At rest it outputs zero. Its input is clipped, so its
    output is bounded even where round-off or a wrong model lets that output come back to it.

    Attributes:
        poles: The logits of each filter's modulus and angle.
        first_drive: The weights into the first bank.
        first_layer: The weights into the first layer.
        second_drive: The weights into the second bank.
        second_layer: The weights into the second layer.
        offsets: The biases of each layer's units.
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
        """The next state and the output, for the scaled innovation e."""
        e = jnp.clip(e, -LOUDEST, LOUDEST)
        first = _filtered(self.poles[0], state[0], _mixed(self.first_drive, e))
        hidden = _units(_mixed(self.first_layer, e, first), self.offsets[0])
        second = _filtered(self.poles[1], state[1], _mixed(self.second_drive, e, hidden))
        features = e, first, hidden, second
        last = _units(_mixed(self.second_layer, *features), self.offsets[1])
        return jnp.stack([first, second]), _mixed(self.readout, *features, last)


def _mixed(weights: Matrix, *signals: Array) -> Array:
    """The weights times the joined signals, over the square root of the number of signals.

    The division is here, and not in the initial weights, so that a step of an optimizer is as long
    in each layer.
    """
    return weights @ jnp.concatenate([a.ravel() for a in signals]) / math.sqrt(weights.shape[1])


def _units(drive: Array, offsets: Array) -> Array:
    """A layer of tanh units, shifted so that no drive gives no output."""
    return jnp.tanh(drive + offsets) - jnp.tanh(offsets)


def _filtered(poles: Matrix, state: Matrix, drive: Array) -> Matrix:
    """One step of a bank of filters, each with the complex state a + jb and a complex pole p.

    The step is ``state+ = p state + sqrt(1 - |p|^2) drive``. With that factor, white noise gives
    every filter the same variance.
    """
    modulus, angle = SLOWEST * jax.nn.sigmoid(poles[0]), np.pi * jax.nn.sigmoid(poles[1])
    (a, b), cos, sin = state, modulus * jnp.cos(angle), modulus * jnp.sin(angle)
    return jnp.stack([cos * a - sin * b + jnp.sqrt(1 - modulus**2) * drive, sin * a + cos * b])


@compiled("inputs", "outputs", "width", "dtype")
def new_network(
    key: PRNGKeyArray, inputs: int, outputs: int, width: int, dtype: str
) -> ContractingNetwork:
    """A random network whose output is zero, with ``width`` units and half as many filters."""
    filters = (width + 1) // 2
    features = inputs + 4 * filters + width
    # These are in the order of the network's fields, from first_drive to offsets.
    shapes = (
        (filters, inputs),
        (width, inputs + 2 * filters),
        (filters, inputs + width),
        (width, features),
        (2, width),
    )
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    drawn = jnp.split(jax.random.normal(key, (ends[-1],), dtype), ends[:-1])
    weights = [part.reshape(shape) for part, shape in zip(drawn, shapes, strict=True)]
    weights.append(jnp.zeros((outputs, features + width), dtype))
    # These logits spread the poles from a modulus of 0.5 at 0.84 radians a sample to a modulus of
    # 0.95 at 0.035, so the filters start with both short and long memories.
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
    """The callable network that `held` made this tree of arrays from."""
    return network.whole() if isinstance(network, Parts) else network


def at_rest(network: Any) -> Any:
    """The first state of a held network, or None if the network has no memory."""
    network = released(network)
    return jax.tree.map(jnp.asarray, network.init()) if hasattr(network, "init") else None


def respond(network: Any, state: Any, e: Array) -> tuple[Any, Array]:
    """The next state and the output of a held network, in the dtypes of its state and of e."""
    network = released(network)
    new, output = network(state, e) if hasattr(network, "init") else (None, network(e))
    return jax.tree.map(lambda a, b: b.astype(a.dtype), state, new), output.astype(e.dtype)


def require_fit(
    network: Any, batch: tuple[int, ...], inputs: int, outputs: int, dtype: Any
) -> None:
    """Refuse a held network that does not map vectors of size ``inputs`` to size ``outputs``."""
    rule = (
        f"The network must map a vector of {inputs} innovations to a vector of {outputs} outputs, "
        "as network(e), or with memory as state, output = network(network.init(), e)"
    )
    if any(a.shape[: len(batch)] != batch for a in jax.tree.leaves(network)):
        raise InputError(f"Every array of the network must begin with the batch axes {batch}.")
    one_item = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype), network)
    try:
        output = jax.eval_shape(
            lambda n: respond(n, at_rest(n), jnp.zeros(inputs, dtype))[1], one_item
        )
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{rule}, but that raised: {error}") from error
    if output.shape != (outputs,):
        raise InputError(f"{rule}, but its output has the shape {output.shape}.")
