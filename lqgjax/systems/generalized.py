"""A generalized plant, as for ``h2syn``, whose cost is the squared H2 norm from w to z.

With ``z = C1 x + D11 w + D12 u`` and ``y = C2 x + D21 w + D22 u``, and unit white noise w that
enters through B1, the weights are the products of ``[C1 D12]`` and of ``[B1; D21]`` with
themselves.
"""

from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.powers import DATA
from ..base.trees import array_module, is_traced
from .host import System


def require_partition(P: Any, nmeas: Any, ncon: Any) -> tuple[int, int]:
    """The sizes of z and w, which are what y and u leave of P's signals, and must not be zero."""
    if nmeas is None or ncon is None:
        raise InputError("A generalized plant needs both nmeas and ncon.")
    outputs, inputs = P.D.shape[-2:]
    z, w = outputs - checks.count("nmeas", nmeas, 1), inputs - checks.count("ncon", ncon, 1)
    if min(z, w) < 1:
        raise InputError(
            f"The system has {outputs} outputs and {inputs} inputs, so nmeas = {nmeas} and ncon = "
            f"{ncon} leave none for z or for w. They count the last ones, which are y and u."
        )
    return z, w


def partitioned(P: Any, nmeas: Any, ncon: Any) -> tuple[System, dict[str, Any]]:
    """The system from u to y, which are the last of P's signals, and the other blocks by name."""
    (z, w), xp = require_partition(P, nmeas, ncon), array_module((P.A, P.B, P.C, P.D))
    A, B, C, D = map(xp.asarray, (P.A, P.B, P.C, P.D))
    blocks = {"B1": B[..., :w], "C1": C[..., :z, :], "D11": D[..., :z, :w]}
    blocks |= {"D12": D[..., :z, w:], "D21": D[..., z:, :w]}
    return System(A, B[..., w:], C[..., z:, :], D[..., z:, w:]), blocks


def require_no_noise_input(given: dict[str, Any]) -> None:
    """Refuse weights that would replace only a part of what B1 and D21 say."""
    if given.get("G") is not None or given.get("H") is not None:
        raise InputError("A generalized plant takes no G or H, since B1 and D21 stand for them.")


@numerics
def weights_of(G: System, blocks: dict[str, Any], discrete: bool) -> dict[str, Any]:
    """The arguments of `Plant` for the system G from u to y, given B1, C1, D12, D21 and any D11."""
    (n, m), r, dtype = G.B.shape[-2:], G.C.shape[-2], checks.working_dtype(G.A)
    B1 = checks.matrix("B1", blocks["B1"], dtype, n, None, " to match A")
    C1 = checks.matrix("C1", blocks["C1"], dtype, None, n, " to match A")
    (z, w), xp = (C1.shape[-2], B1.shape[-1]), array_module((G, blocks))
    D12 = checks.matrix("D12", blocks["D12"], dtype, z, m, " to match C1 and B2")
    D21 = checks.matrix("D21", blocks["D21"], dtype, r, w, " to match C2 and B1")
    weights = {"Q": C1.mT @ C1, "N": C1.mT @ D12, "R": D12.mT @ D12}
    weights |= {"W": B1 @ B1.mT, "WV": B1 @ D21.mT, "V": D21 @ D21.mT}
    for name, M, signal in ("D12", weights["R"], "input"), ("D21", weights["V"], "measurement"):
        if not (is_traced(M) or checks.is_definite(M, strict=True).all()):
            raise InputError(f"{name} must have full rank, so that every {signal} has a weight.")
    D11 = blocks.get("D11", 0)
    if not (is_traced(D11) or np.any(D11)):
        return weights
    D11 = checks.matrix("D11", D11, dtype, z, w, " to match C1 and B1")
    # In discrete time D11 adds a constant to the cost, unless a controller's D could act against
    # it, which is so if D12' D11 D21' is more than round-off.
    reached, terms = D12.mT @ D11 @ D21.mT, abs(D12).mT @ abs(D11) @ abs(D21).mT
    unfit = abs(reached) > np.finfo(dtype).eps ** DATA * terms if discrete else D11 != 0
    if is_traced(unfit):
        # Traced values cannot raise an error, so a NaN in R marks the plant as invalid.
        weights["R"] = weights["R"] * xp.where(unfit.any((-2, -1), keepdims=True), np.nan, 1)
    elif unfit.any():
        raise InputError(
            "D11 is not zero, and "
            + (
                "nor is D12' D11 D21', which is not supported"
                if discrete
                else "the H2 norm is infinite"
            )
            + ". The noise must not reach the cost directly, so make that weight strictly proper."
        )
    return weights | {"constant_cost": (D11**2).sum((-2, -1))} if discrete else weights
