"""The checks on a plant's cost and noise weights, as they are given."""

from typing import Any

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...base.numerics import numerics
from ...base.trees import is_traced


def check_noises(W: Any, V: Any, WV: Any, G: Any, H: Any, dtype: np.dtype, n: int, r: int) -> tuple:
    """The checked W, V and WV of the noise on the states and on y, and what was given for them.

    The last is a dict of G, W and WV, with H and V too if there is an H, for the plant's `Origin`.
    It is empty if there is neither a G nor an H. The noise on the states is ``G w``, and that on y
    is ``H w + v``, so the plant holds

        G W G'          V + H W H' + H WV + WV'H'          G (WV + W H')
    """
    names, first = ("W", "V", "WV"), "A" if G is None else "the columns of G"
    if G is None and H is None:
        return *check_weights(names, W, V, WV, dtype, n, r, "the rows of C"), {}
    G = checks.matrix(
        "G", np.eye(n, dtype=dtype) if G is None else G, dtype, n, None, " to match A"
    )
    size = G.shape[-1]
    W, V, WV = check_weights(names, W, V, WV, dtype, size, r, "the rows of C", first, H is None)
    given = {"G": G, "W": W, "WV": WV}
    if H is not None:
        H = np.zeros((r, size), dtype) if isinstance(H, int | float) and H == 0 else H
        H = checks.matrix("H", H, dtype, r, size, f" to match the rows of C and {first}")
        given |= {"H": H, "V": V}
        checks.broadcast_batch(**given)
        V, WV = numerics(lambda: (V + H @ (W @ H.mT + 2 * WV), WV + W @ H.mT))()
        V = V / 2 + V.mT / 2
        checks.require_definite("The intensity of H w + v", V, strict=True)
    W, WV = numerics(lambda: (G @ W @ G.mT, G @ WV))()
    return W / 2 + W.mT / 2, V, WV, given


def check_constant(value: Any, dtype: np.dtype) -> checks.Matrix:
    """The constant cost of a discrete plant, as a 1 by 1 matrix."""
    constant = checks.real_array("constant_cost", 0 if value is None else value, dtype)
    if not is_traced(constant) and (constant < 0).any():
        raise InputError(f"constant_cost must not be negative, but it is {constant.min():g}.")
    return constant[..., None, None]


def check_weights(
    names: tuple[str, str, str],
    Q: Any,
    R: Any,
    N: Any,
    dtype: np.dtype,
    n: int,
    m: int,
    source: str,
    first: str = "A",
    strict: bool = True,
) -> tuple:
    """The checked Q, R and N of the cost, or W, V and WV of the noise.

    Messages call the three by ``names``, and say that the size n comes from ``first`` and the size
    m from ``source``. Unless ``strict``, R may be singular.
    """
    q_name, r_name, n_name = names
    Q = checks.weight(q_name, Q, dtype, n, f" to match {first}")
    R = checks.weight(r_name, R, dtype, m, f" to match {source}")
    checks.require_definite(q_name, Q, strict=False)
    checks.require_definite(r_name, R, strict=strict)
    if N is None:
        return Q, R, np.zeros((n, m), dtype)
    N = checks.matrix(n_name, N, dtype, n, m, f" to match {first} and {source}")
    if not is_traced((Q, R, N)):
        q, r, cross = checks.broadcast_batch(**dict(zip(names, (Q, R, N), strict=True)))
        name = f"The joint weight [{q_name} {n_name}; {n_name}' {r_name}]"
        checks.require_definite(name, np.block([[q, cross], [cross.mT, r]]), strict=False)
    return Q, R, N
