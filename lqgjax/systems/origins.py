"""What a plant's weights were given on, so that `Plant.replace` can mean the same.

A plant holds its weights on the states, and those matrices are its only leaves. If they were given
otherwise, it also has an `Origin`. A stack of plants whose origins differ has a `Mixture`.
"""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.trees import is_traced


@dataclasses.dataclass(frozen=True)
class Origin:
    """How a plant's weights were given: through a G or an H, or for a transfer function.

    This is static data, and its matrices are not compared, so that plants with any G of one size
    share compiled code. ``given`` may therefore be another plant's once a tree has been rebuilt, as
    by jit. It counts only for a plant whose W is the very array ``made``.

    Attributes:
        noises: The number of columns of G, or None for a transfer function.
        given: G, W and WV as the constructor had them, and H and V too if there was an H.
        made: The plant's own W, which was made from those.
        passes: Whether the plant was given an H, which passes the noise to y.
    """

    noises: int | None
    given: Any = dataclasses.field(default=None, compare=False, repr=False)
    made: Any = dataclasses.field(default=None, compare=False, repr=False)
    passes: bool = False

    def of(self, given: Any, made: Any = None) -> "Origin":
        """The origin of another plant of this kind, which was given these matrices."""
        return Origin(self.noises, given, made, self.passes)

    def noise_of(self, W: Any) -> dict[str, Any] | None:
        """The matrices ``given``, if they belong to the plant with this W, and otherwise None."""
        return self.given if W is self.made else None

    def __reduce__(self) -> tuple:
        known = (None, None) if is_traced(self.made) else (self.given, self.made)
        return Origin, (self.noises, *known, self.passes)


@dataclasses.dataclass(frozen=True)
class Mixture(Origin):
    """The origin of a tree map's result, if the plants that went into it had different ones.

    Nothing says which item came from which plant, so it allows only what all its kinds agree on.

    Attributes:
        kinds: Their origins, without any matrices. None stands for a plain plant.
    """

    noises: None = dataclasses.field(default=None, repr=False)
    passes: bool = dataclasses.field(default=False, repr=False)
    kinds: frozenset[Origin | None] = frozenset()

    def of(self, given: Any, made: Any = None) -> "Origin":
        """The mixture itself. It keeps no matrices, so it suits every plant of its kind."""
        return self

    def __reduce__(self) -> tuple:
        return mixed, (sorted(self.kinds, key=repr),)


def mixed(origins: Iterable[Origin | None]) -> Origin | None:
    """The origin of a stack of plants with these origins."""
    kinds: set[Origin | None] = set()
    for origin in origins:
        kinds |= origin.kinds if isinstance(origin, Mixture) else {origin and origin.of(None)}
    return kinds.pop() if len(kinds) == 1 else Mixture(kinds=frozenset(kinds))


def origin_as_saved(origin: Origin | None, W: Any) -> dict[str, Any] | None:
    """What a file holds of the origin of the plant with this W."""
    if origin is None:
        return None
    if isinstance(origin, Mixture):
        kinds = enumerate(sorted(origin.kinds, key=repr))
        return {"mixture": {f"kind{i}": origin_as_saved(kind, W) for i, kind in kinds}}
    saved = {"noises": origin.noises, "given": origin.noise_of(W)}
    return saved | {"passes": True} if origin.passes else saved


def origin_from_saved(saved: Any, W: Any) -> Origin | None:
    """The origin that `origin_as_saved` describes, for the plant with this W."""
    if saved is None:
        return None
    keys = saved.keys() if isinstance(saved, dict) else set()
    if keys == {"mixture"} and isinstance(saved["mixture"], dict):
        return mixed(origin_from_saved(kind, W) for kind in saved["mixture"].values())
    if keys - {"passes"} != {"noises", "given"}:
        raise InputError("The file is damaged: its plant's origin is not whole.")
    return Origin(saved["noises"], saved["given"], W, "passes" in saved)


# For a transfer function, Q and N weigh the outputs, and W and WV describe noise at the inputs.
OF_TRANSFER_FUNCTION = Origin(None)
STATE_WEIGHTS = ("Q", "W", "N", "WV")


def _shapes(weights: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of each of Q, W, N and WV that is given, by name."""
    return {
        name: checks.real_array(name, weight, checks.working_dtype(weight)).shape
        for name in STATE_WEIGHTS
        if (weight := weights.get(name)) is not None
    }


def has_arrays(weights: dict[str, Any]) -> bool:
    """Whether Q, W, N or WV is more than a number."""
    return any(_shapes(weights).values())


def state_sized(weights: dict[str, Any], states: int, outputs: int, inputs: int) -> list[str]:
    """The names of the weights that are arrays with a row for each of this many states."""
    flat = {"Q": states, "W": states, "N": states * inputs, "WV": states * outputs}
    return [
        name
        for name, shape in _shapes(weights).items()
        if shape == (flat[name],) or shape[-2:-1] == (states,)
    ]


@numerics
def on_states(weights: dict[str, Any], B: Any, C: Any, *, given: Iterable[str]) -> dict[str, Any]:
    """The weights of a transfer function, moved from its outputs and inputs to its states.

    They become ``C'Q C``, ``B W B'``, ``C'N`` and ``B WV``. The weights that ``given`` names are on
    the states already, and stay as they are.
    """
    outputs, inputs, dtype = C.shape[-2], B.shape[-1], checks.working_dtype(B)
    sides = (
        ("Q", "N", C.mT, outputs, inputs, "outputs"),
        ("W", "WV", B, inputs, outputs, "inputs"),
    )
    result = dict(weights)
    for square, cross, M, size, other, signals in sides:
        why = f" to match the transfer function's {signals}"
        if square not in given:
            weight = checks.weight(square, weights.get(square), dtype, size, why)
            checks.require_definite(square, weight, strict=False)
            result[square] = M @ weight @ M.mT
        if cross not in given and weights.get(cross) is not None:
            result[cross] = M @ checks.matrix(cross, weights[cross], dtype, size, other, why)
    return result


def with_meanings(
    held: dict[str, Any], changes: dict[str, Any], origin: Origin | None
) -> tuple[dict[str, Any], Origin | None]:
    """The constructor's arguments for `Plant.replace`, and any origin to carry over.

    ``held`` has the plant's own matrices, which are on the states, and ``changes`` the caller's.
    The returned origin is None if the new plant is plain, or if the constructor will make its
    origin from a G among the arguments.
    """
    (n, m), r, dtype = held["B"].shape[-2:], held["C"].shape[-2], held["A"].dtype
    if origin is None:
        # The held W and WV are on the states, so beside a new G they go back to their defaults.
        defaults = {"W": None, "WV": None} if changes.get("G") is not None else {}
        return held | defaults | changes, None
    if isinstance(origin, Mixture):
        return _with_common_meanings(held, changes, origin)
    new = held | changes
    n = checks.square("A", new["A"], dtype).shape[-1]
    fit_states = state_sized(changes, n, r, m)
    # The origin says nothing about a plant of another order.
    if n != held["A"].shape[-1] and "G" not in changes:
        return new, None
    # The plant came from a transfer function.
    if origin.noises is None:
        if "G" in changes or "H" in changes:
            return with_meanings(held, changes, None)
        B = checks.matrix("B", new["B"], dtype, n, None)
        C = checks.matrix("C", new["C"], dtype, None, n)
        unmoved = [name for name in STATE_WEIGHTS if name in fit_states or name not in changes]
        return on_states(new, B, C, given=unmoved), origin
    # From here on, the noise was given through a G. ``noise`` is None if a transform lost that G.
    noise = origin.noise_of(held["W"])
    needed = ["G", "W", "H", "V"] if origin.passes else ["G", "W"]
    if changes.keys().isdisjoint((*needed, "WV", "H")):
        return new, origin.of(noise)  # No change touches the noise.
    # The noise moves to the states with G=None, or with a W or WV that fits them and not G.
    on_states_alone = {"W", "WV"} & set(fit_states) and origin.noises != n
    if changes.get("G", 0) is None or (on_states_alone and "G" not in changes):
        sensor = _without_measured_noise(noise, changes) if origin.passes and "W" in changes else {}
        return held | sensor | changes, None
    if noise is None and not changes.keys() >= set(needed):
        listed = "all of G, W, H and V" if origin.passes else "both G and W"
        raise InputError(
            "The plant's noise was given through a G, which it does not keep once it has passed "
            f"through a JAX transform or a tree map. Give {listed}, or G=None for the states."
        )
    if noise is not None and "G" not in changes:
        if {"W", "WV"} & set(fit_states):
            _warn_of_square_input(noise["G"])
        return held | noise | changes, None
    # What is left is a new G.
    size = checks.matrix("G", changes["G"], dtype, n, None).shape[-1]
    return held | (noise or {}) | _resized(noise, size) | changes, None


def _with_common_meanings(
    held: dict[str, Any], changes: dict[str, Any], mixture: Mixture
) -> tuple[dict[str, Any], Origin | None]:
    """`with_meanings` for a mixture. Each kind must read the changes as a plain plant does."""
    plain, _ = with_meanings(held, changes, None)
    origins = []
    for kind in sorted(mixture.kinds, key=repr):
        arguments, origin = with_meanings(held, changes, kind)
        # An argument that a kind leaves alone is still the very same object.
        if unclear := [name for name in plain if arguments[name] is not plain[name]]:
            raise InputError(
                "This is a stack of plants that were made in different ways, and the change does "
                f"not give all of them the same {unclear[0]}. Call replace before stacking them, "
                "or first call replace(G=None), after which every weight is on the states."
            )
        origins.append(origin)
    return plain, mixed(origins)


def _without_measured_noise(
    noise: dict[str, Any] | None, changes: dict[str, Any]
) -> dict[str, Any]:
    """V and WV beside a new W on the states. What H added to them belongs to the old noise."""
    if noise is None and "V" not in changes:
        raise InputError(
            "The plant's V includes noise that was given through an H, which it does not keep once "
            "it has passed through a JAX transform or a tree map. Give V beside W, or first call "
            "replace(G=None) to keep the V that it holds."
        )
    return {"V": noise and noise["V"], "WV": None}


def _resized(noise: dict[str, Any] | None, size: int) -> dict[str, Any]:
    """W and WV for a new G. Only a multiple of the identity has a meaning at another size."""
    if noise is None or noise["G"].shape[-1] == size:
        return noise or {"W": None, "WV": None}
    W = noise["W"] if is_traced(noise["W"]) else np.asarray(noise["W"])
    scalar = not is_traced(W) and (W[..., :1, :1] * np.eye(W.shape[-1]) == W).all()
    return {"W": W[..., :1, :1] * np.eye(size, dtype=W.dtype) if scalar else W, "WV": None}


def _warn_of_square_input(G: Any) -> None:
    """Warn that a new W could be meant for the states or for a square G, unless G is I."""
    if is_traced(G) or (np.asarray(G) != np.eye(G.shape[-1])).any():
        warnings.warn(
            "The plant's G is square, and replace passes the noise through it, as Plant does. Say "
            "G=None beside a W on the states, such as one made of plant.W, or else give G again.",
            stacklevel=4,  # The caller of `Plant.replace`.
        )
