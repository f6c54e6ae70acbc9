"""Weights for a transfer function, which has outputs and inputs but no states of its own."""

from typing import Any

from ..base import checks
from ..systems.host import System

_STATE_WEIGHTS = ("Q", "W", "N", "WV")


def _shapes(weights: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {
        name: checks.real_array(name, weight, checks.working_dtype(weight)).shape
        for name in _STATE_WEIGHTS
        if (weight := weights.get(name)) is not None
    }


def has_arrays(weights: dict[str, Any]) -> bool:
    """Whether Q, W, N or WV is more than a number."""
    return any(_shapes(weights).values())


def state_sized(weights: dict[str, Any], states: int, G: System) -> list[str]:
    """The names of the weights that are arrays with a row for each of this many states."""
    outputs, inputs = G.D.shape
    flat = {"Q": states, "W": states, "N": states * inputs, "WV": states * outputs}
    return [
        name
        for name, shape in _shapes(weights).items()
        if shape == (flat[name],) or shape[-2:-1] == (states,)
    ]


def on_states(weights: dict[str, Any], G: System, *, given: list[str]) -> dict[str, Any]:
    """``C'QC``, ``B W B'``, ``C'N`` and ``B WV``, but for those that are given on the states."""
    outputs, inputs = G.D.shape
    dtype = checks.working_dtype(G.A)
    sides = (
        ("Q", "N", G.C.T, outputs, inputs, "outputs"),
        ("W", "WV", G.B, inputs, outputs, "inputs"),
    )
    result = dict(weights)
    for square, cross, M, size, other, signals in sides:
        why = f" to match the transfer function's {signals}"
        if square not in given:
            weight = checks.weight(square, weights.get(square), dtype, size, why)
            checks.require_definite(square, weight, strict=False)
            result[square] = M @ weight @ M.T
        if cross not in given and weights.get(cross) is not None:
            result[cross] = M @ checks.matrix(cross, weights[cross], dtype, size, other, why)
    return result
