"""What a plant's weights were given on, so that `Plant.replace` can mean the same.

A plant holds its weights on the states, and those matrices are its only leaves. If they were given
otherwise, it also has an `Origin`.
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
    """The static part of such a plant. Plants with any G of one size share compiled code.

    So ``given`` may be another plant's once a tree has been rebuilt, as by jit. It counts only
    beside the very array that it made.

    Attributes:
        noises: The number of columns of G, or None for a transfer function.
        given: G, W and WV, as the constructor had them, and with an H also that and V.
        made: The plant's own W.
        passes: Whether it was given an H.
    """

    noises: int | None
    given: Any = dataclasses.field(default=None, compare=False, repr=False)
    made: Any = dataclasses.field(default=None, compare=False, repr=False)
    passes: bool = False

    def of(self, given: Any, made: Any = None) -> "Origin":
        """That of another plant of this kind."""
        return Origin(self.noises, given, made, self.passes)

    def noise_of(self, W: Any) -> dict[str, Any] | None:
        """``given``, if it is that of the plant with this W."""
        return self.given if W is self.made else None

    def __reduce__(self) -> tuple:
        known = (None, None) if is_traced(self.made) else (self.given, self.made)
        return Origin, (self.noises, *known, self.passes)


# Q and N weigh the outputs, and W and WV describe noise at the inputs.
OF_TRANSFER_FUNCTION = Origin(None)
STATE_WEIGHTS = ("Q", "W", "N", "WV")


def _shapes(weights: dict[str, Any]) -> dict[str, tuple[int, ...]]:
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
    """``C'QC``, ``B W B'``, ``C'N`` and ``B WV``, but for those that are given on the states."""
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
    """The constructor's arguments for these changes, and any origin to carry over."""
    (n, m), r, dtype = held["B"].shape[-2:], held["C"].shape[-2], held["A"].dtype
    if origin is None:
        fresh = {"W": None, "WV": None} if changes.get("G") is not None else {}
        return held | fresh | changes, None
    new = held | changes
    n = checks.square("A", new["A"], dtype).shape[-1]
    fits = state_sized(changes, n, r, m)
    if n != held["A"].shape[-1] and "G" not in changes:
        return new, None
    if origin.noises is None:
        if "G" in changes or "H" in changes:
            return with_meanings(held, changes, None)
        B = checks.matrix("B", new["B"], dtype, n, None)
        C = checks.matrix("C", new["C"], dtype, None, n)
        kept = [name for name in STATE_WEIGHTS if name in fits or name not in changes]
        return on_states(new, B, C, given=kept), origin
    noise, needed = origin.noise_of(held["W"]), ["G", "W", *"HV" * origin.passes]
    if changes.keys().isdisjoint((*needed, "WV", "H")):
        return new, origin.of(noise)
    on_states_alone = {"W", "WV"} & set(fits) and origin.noises != n
    if changes.get("G", 0) is None or (on_states_alone and "G" not in changes):
        # What H added to V and WV belongs to the old noise.
        own = {"V": noise["V"], "WV": None} if origin.passes and noise and "W" in changes else {}
        return held | own | changes, None
    if noise is None and not changes.keys() >= set(needed):
        listed = "all of G, W, H and V" if origin.passes else "both G and W"
        raise InputError(
            "The plant's noise was given through a G, which it does not keep once it has passed "
            f"through a JAX transform or a tree map. Give {listed}, or G=None for the states."
        )
    if noise is not None and "G" not in changes:
        if {"W", "WV"} & set(fits):
            _warn_of_square_input(noise["G"])
        return held | noise | changes, None
    size = checks.matrix("G", changes["G"], dtype, n, None).shape[-1]
    return held | (noise or {}) | _resized(noise, size) | changes, None


def _resized(noise: dict[str, Any] | None, size: int) -> dict[str, Any]:
    """W and WV for a new G. Only a multiple of the identity has a meaning at another size."""
    if noise is None or noise["G"].shape[-1] == size:
        return noise or {"W": None, "WV": None}
    W = noise["W"] if is_traced(noise["W"]) else np.asarray(noise["W"])
    scalar = not is_traced(W) and (W[..., :1, :1] * np.eye(W.shape[-1]) == W).all()
    return {"W": W[..., :1, :1] * np.eye(size, dtype=W.dtype) if scalar else W, "WV": None}


def _warn_of_square_input(G: Any) -> None:
    if is_traced(G) or (np.asarray(G) != np.eye(G.shape[-1])).any():
        warnings.warn(
            "The plant's G is square, and replace passes the noise through it, as Plant does. Say "
            "G=None beside a W on the states, such as one made of plant.W, or else give G again.",
            stacklevel=4,
        )
