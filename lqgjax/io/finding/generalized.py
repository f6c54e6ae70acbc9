"""A generalized plant, as for ``h2syn``, whose cost is the squared H2 norm from w to z."""

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...systems.host import System
from ..formats.values import as_matrix
from .file_weights import FLOAT
from .lookup import Scope, or_ignore


def weights_of(G: System, blocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of the plant G from u to y, given B1, C1, D12, D21 and any D11."""
    (n, m), r = G.B.shape, len(G.C)
    B1 = checks.matrix("B1", blocks["B1"], FLOAT, n, None, " to match A")
    C1 = checks.matrix("C1", blocks["C1"], FLOAT, None, n, " to match A")
    D12 = checks.matrix("D12", blocks["D12"], FLOAT, len(C1), m, " to match C1 and B2")
    D21 = checks.matrix("D21", blocks["D21"], FLOAT, r, B1.shape[1], " to match C2 and B1")
    if np.any(blocks.get("D11", 0)):
        raise InputError("D11 is not zero. The noise must not reach the cost directly.")
    for name, M, signal in ("D12", D12, "input"), ("D21", D21.T, "measurement"):
        if not checks.is_definite(M.T @ M, strict=True):
            raise InputError(f"{name} must have full rank, so that every {signal} has a weight.")
    costs = {"Q": C1.T @ C1, "N": C1.T @ D12, "R": D12.T @ D12}
    return costs | {"W": B1 @ B1.T, "WV": B1 @ D21.T, "V": D21 @ D21.T}


def partitioned(scope: Scope, P: System) -> tuple[System, dict[str, np.ndarray]] | None:
    """The plant and its weights, if ``nmeas`` and ``ncon`` count the last of P's signals."""
    names = [name for key in ("nmeas", "ncon") if (name := scope.find(key, outside=False))]
    if len(names) < 2:
        return None
    with or_ignore(names[0]):
        counts = np.concatenate([as_matrix(name, scope.variables[name]).ravel() for name in names])
        # Counts that leave nothing over are those of a larger plant that was built from this one.
        if (
            len(counts) != 2
            or (counts % 1).any()
            or not (counts > 0).all()
            or (counts >= P.D.shape).any()
        ):
            return None
        scope.seen.update(names)
        z, w = (P.D.shape - counts).astype(int)
        G = System(P.A, P.B[:, w:], P.C[z:], P.D[z:, w:])
        blocks = {"B1": P.B[:, :w], "C1": P.C[:z], "D11": P.D[:z, :w]}
        return G, weights_of(G, blocks | {"D12": P.D[:z, w:], "D21": P.D[z:, :w]})
