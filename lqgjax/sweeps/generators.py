"""Seeded random plants, built from their poles so that a family's promise always holds."""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ..base import checks
from ..base.derivatives import with_derivative_of
from ..base.errors import InputError
from ..base.periods import is_discrete
from ..base.trees import array_module, is_traced
from ..linalg.exponential import flow
from ..run import Block, chunked, compiled
from ..systems.plant import Plant

FAMILIES = ("mixed", "stable", "unstable", "lightly_damped", "stiff")
# Stored sweeps record this. Raise it with any change to the plant that a seed and an index give.
GENERATOR_VERSION = 1
# A plant's index is folded into the key as a uint32, so one key has this many plants.
_INDICES = 2**32


def random_plants(
    key: Any,
    count: int,
    states: int = 4,
    inputs: int = 2,
    outputs: int = 2,
    *,
    family: str = "mixed",
    start: Any = 0,
    dtype: Any = None,
    dt: Any = None,
) -> Plant:
    """Random plants, as one `Plant` with a leading batch axis.

    A is dense and not normal, B and C are standard normal, and the weights are identities. Plant i
    depends only on the key, the sizes, the family and i, so any part of a batch can be made again.

    Args:
        key: A JAX key, or an integer seed, which stands for ``jax.random.key(seed)``.
        count: The number of plants.
        states: n.
        inputs: m.
        outputs: r.
        family: Where the poles lie. "stable" has moduli from 0.3 to 1.3 and damping ratios of at
            least 0.1. "unstable" mirrors at least one of those poles into the right half-plane.
            "mixed" is either, with equal chance. "lightly_damped" has pairs with damping ratios
            from 0.001 to 0.05. "stiff" has real poles from -0.01 to -100, both ends included.
        start: The index of the first plant. It may be traced.
        dtype: float32 or float64, which give the same plants to round-off. The default is JAX's.
        dt: A sample time. The plants are then discrete: A and B are those of the same plants with
            the input held, and the weights are still identities.

    Example:
        >>> import lqgjax as lj
        >>> lj.random_plants(0, 100, states=3, family="stable").B.shape
        (100, 3, 2)
    """
    count, sizes = checks.count("count", count, 1), check_recipe(states, inputs, outputs, family)
    if not is_traced(start):
        start = checks.count("start", np.asarray(start).tolist())
        if start + count > _INDICES:
            raise InputError(f"One key has 2**32 plants, but start + count is {start + count}.")
        start = np.uint32(start)
    dtype = float_type(dtype)
    step = checks.positive("dt", dt, dtype) if is_discrete(dt) else None
    # Blocks have one width whatever the count, so that sums are always taken in the same order.
    # A block has up to 128 plants, and fewer if their A's would have more than 2048 entries in all.
    width = min(max(2048 // sizes[0] ** 2, 1), 128)
    block_starts = start.astype(np.uint32) + np.arange(0, count, width, dtype=np.uint32)
    words = key_words(key)
    blocks = jax.vmap(lambda i: _random_plants(words, i, step, width, sizes, family, dtype))(
        block_starts
    )
    joined = (array_module(M).asarray(M).reshape(-1, *M.shape[2:])[:count] for M in blocks)
    return Plant(*joined, dt=dt)


def check_recipe(states: int, inputs: int, outputs: int, family: str) -> tuple[int, ...]:
    """Check a family and its sizes, and return the numbers of states, inputs and outputs."""
    named = {"states": states, "inputs": inputs, "outputs": outputs}
    sizes = tuple(checks.count(name, size, 1) for name, size in named.items())
    if family not in FAMILIES:
        raise InputError(f"family must be one of {', '.join(FAMILIES)}, not {family!r}.")
    if family in ("lightly_damped", "stiff") and states < 2:
        raise InputError(f"A {family} plant needs at least 2 states.")
    return sizes


def float_type(dtype: Any) -> np.dtype:
    """A checked float32 or float64, which JAX's present settings can compute in."""
    widest = checks.working_dtype()
    try:
        chosen = widest if dtype is None else np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
    if chosen.itemsize > widest.itemsize:
        raise InputError('float64 needs jax.config.update("jax_enable_x64", True).')
    return chosen


def key_words(key: Any) -> Any:
    """The two 32-bit words of a Threefry key, made from a seed or from any JAX key.

    The plants always come from Threefry, because under vmap JAX's other generators mix the items of
    a batch.
    """
    if isinstance(key, numbers.Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        return np.array(divmod(int(key), 2**32), np.uint32)
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if shape == (2,) and dtype == np.uint32:
        return key
    if shape == () and isinstance(key, jax.Array) and jnp.issubdtype(dtype, jnp.integer):
        if not is_traced(key):
            return key_words(int(key))
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    raise InputError(f"key must be one JAX key or an integer from 0 to 2**64 - 1, not {key!r:.60}.")


@compiled("width", "sizes", "family", "dtype", block=Block.IN_TURN)
def _random_plants(
    words: Array, first: Array, dt: Any, width: int, sizes: tuple, family: str, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """The stacked A, B and C of the ``width`` plants whose indices begin at ``first``."""

    def block(words: Array, first: Array, dt: Any) -> tuple:
        matrices_of = functools.partial(_matrices, words, sizes=sizes, family=family, dtype=dtype)
        # This setting changes the bits that a key gives, so it is not left to the caller.
        with jax.threefry_partitionable(True):
            A, B, C = jax.vmap(matrices_of)(first + jnp.arange(width, dtype=jnp.uint32))
        return (
            (A, B, C) if dt is None else (*jax.lax.map(lambda M: _held(M[0], M[1], dt), (A, B)), C)
        )

    return with_derivative_of(block, chunked(block, 1))(words, first, dt)


def _held(A: Array, B: Array, dt: Array) -> list[Array]:
    """The discrete A_d and B_d of a plant whose input is held over each step.

    exp([A B; 0 0] dt) = [A_d B_d; 0 I]
    """
    augmented = jnp.pad(jnp.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
    step = jnp.eye(len(augmented), dtype=dt.dtype) + flow(augmented, 0 * augmented, dt).growth
    return jnp.split(step[: len(A)], [len(A)], axis=1)


def _matrices(
    words: UInt32[Array, "2"], index: Array, sizes: tuple[int, ...], family: str, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """The continuous A, B and C of the plant with this index.

    All come from one table of uniform draws with n columns. Five rows give the poles and one the
    skew of their pairs. The others are made normal: n rows for the coupling of the poles, n for the
    reflections that rotate A, m for B' and r for C.
    """
    n, m, r = sizes
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)
    # Draws of 23 bits are exact in both dtypes. The added half keeps them strictly between 0 and 1,
    # where the inverse of the normal distribution function is finite.
    bits = jax.random.bits(key, (6 + 2 * n + m + r, n), jnp.uint32) >> 9
    uniform = (bits.astype(dtype) + 0.5) / 2**23
    normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[6:] - 1)
    coupling, mirrors, B, C = jnp.split(normal, [n, 2 * n, 2 * n + m])
    T = _schur_form(_poles(family, uniform[:5]), 2 ** (2 * uniform[5] - 1), coupling)
    return _rotated(T, mirrors), B.T, C


class _Poles(NamedTuple):
    """The pole of each state. States 2k and 2k + 1 hold a complex pair or two real poles.

    Both states of a pair have ``paired`` set, and the same positive imaginary part.
    """

    real: Float[Array, " n"]
    imaginary: Float[Array, " n"]
    paired: Bool[Array, " n"]


def _poles(family: str, uniform: Float[Array, "5 n"]) -> _Poles:
    """The poles of one plant of a family, from five uniform draws for each state.

    A pole is ``modulus * (-damping +- i sqrt(1 - damping^2))``, or its mirror image in the right
    half-plane. The ranges are those that `random_plants` promises. Unless the family says
    otherwise, two neighbouring states form a complex pair with a chance of 0.6.
    """
    size, angle, kind, side, coin = uniform
    n = len(size)
    index = np.arange(n)
    first_of_pair, has_partner = index - index % 2, index < n - n % 2
    paired, modulus, damping = (
        has_partner & (kind[first_of_pair] < 0.6),
        0.3 + size,
        0.1 + 0.85 * angle,
    )
    if family == "lightly_damped":
        paired, damping = jnp.asarray(has_partner), 0.001 * 50**angle
    # The moduli of a stiff plant are log-uniform, with the first and the last at the two ends.
    if family == "stiff":
        paired, modulus = jnp.zeros(n, bool), 0.01 * 1e4 ** size.at[0].set(0).at[-1].set(1)
    # An unstable plant mirrors its first pole, and each other with a chance of at most 1 / n. With
    # many unstable poles, a few inputs could not stabilize it to working precision.
    mirrored = (index == 0) | (side < min(0.25, 1 / n))
    mirrored &= coin[0] < {"mixed": 0.5, "unstable": 1}.get(family, 0)
    # Both states of a pair use the draws of the first. A real pole has a damping ratio of 1.
    leader = jnp.where(paired, first_of_pair, index)
    modulus, damping = modulus[leader], jnp.where(paired, damping[leader], 1)
    real = jnp.where(mirrored[leader], 1, -1) * modulus * damping
    return _Poles(real, modulus * jnp.sqrt(1 - damping**2), paired)


def _schur_form(poles: _Poles, skew: Array, coupling: Array) -> Float[Array, "n n"]:
    """A block upper triangular matrix with these poles.

    A pair ``a +- i w`` in the states j and k has the block ``[a, w s; -w / s, a]``, with ``s =
    sqrt(skew[j] / skew[k])``. An entry above the blocks is ``coupling / sqrt(n)`` times the
    geometric mean of the decay rates of the two poles that it joins.
    """
    n = len(skew)
    row, column = np.indices((n, n))
    in_pair = (row // 2 == column // 2) & poles.paired[:, None]
    root = jnp.sqrt(abs(poles.real))
    above = jnp.where((column > row) & ~in_pair, jnp.outer(root, root) * coupling / n**0.5, 0)
    turn = jnp.where(in_pair, poles.imaginary[:, None] * jnp.sqrt(skew[:, None] / skew), 0)
    return jnp.diag(poles.real) + above + jnp.triu(turn, 1) - jnp.tril(turn, -1)


def _rotated(T: Array, mirrors: Array) -> Float[Array, "n n"]:
    """``U T U'``, where U is the product of the reflections in the rows of ``mirrors``."""

    def reflect(T: Array, v: Array) -> tuple[Array, None]:
        w = 2 * v / (v * v).sum()
        T = T - jnp.outer(w, (v[:, None] * T).sum(0))
        return T - jnp.outer((T * v).sum(1), w), None

    return jax.lax.scan(reflect, T, mirrors)[0]
