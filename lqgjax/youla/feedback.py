"""From a Youla parameter to the controller that it stands for."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from ..linalg.arithmetic.dense import invert
from ..run import compiled
from ..systems.controller import Controller
from ..systems.statespace import StateSpace


@compiled()
def youla_controller(k0: Controller, M22: StateSpace, Q: StateSpace) -> Controller:
    """The controller that Q stands for around k0.

    It is k0 with ``dK = (I + Q M22)^-1 Q`` from [y; z] to its auxiliary inputs. Unless k0 has a D,
    the top left block of Q.D must be zero. The states are those of k0, of M22 and of Q. The result
    stabilizes for every stable Q if M22 is the loop's own.
    """
    m, (q, r), dtype = len(k0.C), k0.B.shape, k0.A.dtype
    # The algebraic loop needs (I + Q.D M22.D)^-1. The masked block makes the square of that product
    # zero, so the inverse is I - Q.D M22.D.
    closing = jnp.eye(m + q, dtype=dtype) - Q.D @ M22.D
    if k0.direct is not None:
        closing = invert(jnp.eye(m + q, dtype=dtype) + Q.D @ M22.D)

    # Each signal is a matrix that acts on [y; z; the states of M22; the states of Q]. Q's input is
    # [y; z] less the output of M22, and the mismatch is that input without M22's direct term.
    mismatch = jnp.hstack(
        [jnp.eye(r + q, dtype=dtype), -M22.C, jnp.zeros((r + q, len(Q.A)), dtype)]
    )
    auxiliary = closing @ (Q.D @ mismatch + jnp.pad(Q.C, ((0, 0), (r + q + len(M22.A), 0))))
    Q_input = mismatch - M22.D @ auxiliary

    rates = block_diag(jnp.hstack([k0.B, k0.A]), M22.A, Q.A)
    rates += jnp.vstack([auxiliary[m:], M22.B @ auxiliary, Q.B @ Q_input])
    C = jnp.pad(k0.C, ((0, 0), (0, len(rates) - q))) + auxiliary[:m, r:]
    D = None if k0.direct is None else k0.D + auxiliary[:m, :r]
    return Controller(rates[:, r:], rates[:, :r], C, D, dt=k0.period)
