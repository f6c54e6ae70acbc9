"""What a descriptor model's weights and noise become once its algebraic states are eliminated.

They are given on all the states of the file, x, and keep the meaning that they have beside an
invertible E. So the plant does not depend on which states were kept, and it is the limit of the
plants whose algebraic states are merely very fast.
"""

from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.trees import array_module
from ..systems.generalized import partitioned
from ..systems.host import System
from ..systems.plant_parts.weights import check_weights
from .finding.description import Description
from .finding.file_weights import FLOAT
from .finding.lookup import listing
from .realizing.descriptor import Elimination, eliminated


def _states(indices: np.ndarray) -> str:
    """Some of the file's states, for a message."""
    return listing(f"x[{index}]" for index in indices)


def remark_on(found: Elimination, name: str) -> str:
    """The remark that tells a user which states the plant has, and what the weights mean."""
    n = len(found.T)
    return (
        f"The descriptor matrix {name} is singular, so algebraic states are eliminated. Of the "
        f"file's {n} states the plant keeps {_states(found.kept)}. Q and N still weigh all {n}. "
        "The noise is added to dx/dt, and the constraints absorb its part on the eliminated states."
    )


def kept_names(names: tuple[str, ...], found: Elimination) -> tuple[str, ...]:
    """The names of the plant's states. One that is a state less a term in u has none."""
    if len(names) != len(found.T):
        return names
    is_shifted = found.F.any(1) | found.derivatives[0].any(1)
    return tuple("" if is_shifted[index] else names[index] for index in found.kept)


def without_algebraic_states(model: Description, name: str) -> tuple[Description, Elimination]:
    """The model on the states that are kept, and the elimination that gave it.

    The w and z of a generalized plant are inputs and outputs like any other, so they go along.
    """
    G, blocks = model.model, model.blocks
    assert isinstance(G, System) and model.E is not None
    found = eliminated(_joined(G, blocks) if blocks else G, model.E, name)
    if not len(found.kept):
        raise InputError(
            f"The descriptor matrix {name} is singular and leaves no dynamics, so the model is a "
            "constant gain. A plant needs a state."
        )
    G, blocks = partitioned(found.system, *G.D.shape) if blocks else (found.system, None)
    names = model.names | {"state_names": kept_names(model.names["state_names"], found)}
    return model._replace(model=G, E=None, blocks=blocks, names=names), found


def _joined(G: System, blocks: dict[str, np.ndarray]) -> System:
    """The generalized plant as one system, from [w; u] to [z; y]."""
    (n, m), r = G.B.shape, len(G.C)
    B1 = checks.matrix("B1", blocks["B1"], FLOAT, n, None, " to match A")
    C1 = checks.matrix("C1", blocks["C1"], FLOAT, None, n, " to match A")
    z, w = len(C1), B1.shape[1]
    D11 = blocks["D11"] if np.any(blocks.get("D11", 0)) else np.zeros((z, w))
    D11 = checks.matrix("D11", D11, FLOAT, z, w, " to match C1 and B1")
    D12 = checks.matrix("D12", blocks["D12"], FLOAT, z, m, " to match C1 and B2")
    D21 = checks.matrix("D21", blocks["D21"], FLOAT, r, w, " to match C2 and B1")
    D = np.block([[D11, D12], [D21, G.D]])
    return System(G.A, np.hstack([B1, G.B]), np.vstack([C1, G.C]), D)


def checked_cost(weights: dict[str, Any], found: Elimination, remarks: list[str]) -> Any:
    """The joint weight ``[Q N; N' R]`` on the file's states and the inputs."""
    Q, R, N = (weights.get(key) for key in "QRN")
    n, m = found.F.shape
    is_default, has_derivatives = Q is None, found.derivatives[0].any()
    if is_default and has_derivatives:
        remarks.append("Some states hold derivatives of u, which the default Q does not weigh.")
    Q, R, N = check_weights(("Q", "R", "N"), Q, R, N, FLOAT, n, m, "the columns of B")
    is_at_risk = has_derivatives and not is_default
    if is_at_risk and found.sees_derivatives(np.reshape(Q, (-1, n))):
        states = _states(np.flatnonzero(found.derivatives[0].any(1)))
        raise InputError(
            "Q weighs a derivative of the input, or in discrete time its future, which no cost of "
            f"x and u can express. It is in {states}. Give those states no weight, "
            "or weigh the outputs with Q = C'C."
        )
    Q, R, N = checks.broadcast_batch(Q=Q, R=R, N=N)
    return array_module((Q, R, N)).block([[Q, N], [N.mT, R]])


@numerics
def cost_on_plant(joint: Any, T: np.ndarray, F: np.ndarray) -> dict[str, Any]:
    """Q, R and N for the states z, where ``x = T z + F u``. So Q adds to R, and gives an N."""
    order, m = T.shape[1], F.shape[1]
    Z = np.block([[T, F], [np.zeros((m, order)), np.eye(m)]])
    J = Z.T @ joint @ Z
    # What is left of terms that cancel has either sign, and would make a weight indefinite.
    J = J * (abs(J) > 1e-14 * (abs(Z.T) @ abs(joint) @ abs(Z)))
    J = (J + J.mT) / 2
    return {"Q": J[..., :order, :order], "R": J[..., order:, order:], "N": J[..., :order, order:]}


def noise_on_plant(
    weights: dict[str, Any], model: Description, found: Elimination, joint: Any, remarks: list[str]
) -> dict[str, Any]:
    """The arguments of `Plant` for the noise. ``model`` still has all its states."""
    assert isinstance(model.model, System) and model.E is not None
    noise = {key: M for key, M in weights.items() if key not in ("Q", "R", "N")}
    n, G = len(found.T), noise.get("G")
    if G is not None and np.array_equal(G, model.model.B):
        remarks.append("G equals B, so that noise enters the equations beside u.")
        return noise | _noise_at_inputs(noise, model.model, found, joint)
    if G is not None and not np.array_equal(G, np.eye(n)):
        # Whoever puts noise there means it to enter an equation, and it would vanish unseen.
        if np.any(G[..., ~model.E.any(0), :]):
            raise InputError(
                "G puts noise on an algebraic state, where it would have no effect, since G w is "
                "added to dx/dt. For noise beside u, make G equal to B. For other noise in the "
                "equations, give a generalized plant, whose B1 enters them."
            )
        remarks.append("G w is added to dx/dt, so E G w enters the equations.")
    if G is not None:
        return noise | {"G": _product(found.projection, G)}
    if noise.get("H") is not None:
        return noise | {"G": found.projection}
    names, outputs = ("W", "V", "WV"), len(model.model.C)
    W, V, WV = map(noise.get, names)
    W, V, WV = check_weights(names, W, V, WV, FLOAT, n, outputs, "the rows of C")
    W, V, WV = checks.broadcast_batch(W=W, V=V, WV=WV)
    # The noise is the dual of the cost, and so its intensity changes by the same formula.
    intensity = array_module((W, V, WV)).block([[W, WV], [WV.mT, V]])
    dual = cost_on_plant(intensity, found.projection.T, np.zeros((n, outputs)))
    return {"W": dual["Q"], "V": dual["R"], "WV": dual["N"]}


@numerics
def _product(left: Any, right: Any) -> Any:
    """``left @ right``, in full precision on any device."""
    return left @ right


def _noise_at_inputs(noise: dict, full: System, found: Elimination, joint: Any) -> dict[str, Any]:
    """The G and H of a noise that is added to u, and so reaches x and y as directly as u does."""
    n, reached = len(found.T), found.F
    Q = np.asarray(joint)[..., :n, :n]
    if (abs(Q @ reached) > 1e-12 * abs(Q) @ abs(reached)).any():
        states = _states(np.flatnonzero(reached.any(1)))
        raise InputError(
            f"The noise beside u reaches {states} directly, and Q weighs that. In continuous time "
            "that cost is infinite, and in discrete time it is not supported. Give those states no "
            "weight in Q."
        )
    H = found.system.D - full.D
    if noise.get("H") is not None:
        return {"G": found.system.B, "H": H + checks.matrix("H", noise["H"], FLOAT, *H.shape)}
    return {"G": found.system.B, "H": H if H.any() else None}
