"""The LQG problem: a plant with its cost and noise weights."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base import checks
from ..base.errors import InputError
from ..base.trees import all_finite, is_traced
from ..linalg.small import is_definite
from .statespace import feedthrough, system_matrices


class Plant(eqx.Module):
    """``dx/dt = A x + B u + w`` and ``y = C x + D u + v``, at the cost ``E[x'Qx + 2 x'Nu + u'Ru]``.

    A weight may be a matrix, a flat list for its diagonal, or a scalar for that multiple of the
    identity. Matrices may have leading batch axes, which broadcast. Under a JAX
    transform a weight stands for its symmetric part, so that it has a derivative in every entry.

    Args:
        A: The n by n state matrix.
        B: The n by m input matrix.
        C: The r by n output matrix.
        Q: The state weight, positive semidefinite. The default is I.
        R: The input weight, positive definite. The default is I.
        W: The intensity of the white noise w, positive semidefinite. The default is I.
        V: The intensity of the white noise v, positive definite. The default is I.
        D: The r by m feedthrough. The default is zero.
        N: The n by m cross weight. The default is zero.
        WV: The n by r cross intensity ``E[w v']``. The default is zero.

    Raises:
        InputError: If a shape is wrong, or a concrete value breaks one of these rules.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "r n"]
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    W: Float[Array, "n n"]
    V: Float[Array, "r r"]
    D: Float[Array, "r m"]
    N: Float[Array, "n m"]
    WV: Float[Array, "n r"]

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        Q: Any = None,
        R: Any = None,
        W: Any = None,
        V: Any = None,
        *,
        D: Any = None,
        N: Any = None,
        WV: Any = None,
    ) -> None:
        dtype = checks.working_dtype(A, B, C, Q, R, W, V, D, N, WV)
        A, B, C = system_matrices(A, B, C, dtype)
        (n, m), r = B.shape[-2:], C.shape[-2]
        if 0 in (n, m, r):
            raise InputError(
                "A plant needs at least one state, one input and one output, but A, B and C "
                f"have shapes {A.shape}, {B.shape} and {C.shape}."
            )
        D = feedthrough(D, dtype, r, m)
        Q, R, N = _weights(("Q", "R", "N"), Q, R, N, dtype, n, m, "the columns of B")
        W, V, WV = _weights(("W", "V", "WV"), W, V, WV, dtype, n, r, "the rows of C")
        (self.A, self.B, self.C, self.Q, self.R, self.W, self.V, self.D, self.N, self.WV) = (
            checks.common_batch(A=A, B=B, C=C, Q=Q, R=R, W=W, V=V, D=D, N=N, WV=WV)
        )

    @property
    def states(self) -> int:
        """n."""
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        """m."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """r."""
        return self.C.shape[-2]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.A.shape[:-2]

    def replace(self, **matrices: Any) -> "Plant":
        """A plant with some matrices changed, checked like a new one."""
        return Plant(**(vars(self) | matrices))


def _weights(
    names: tuple[str, str, str],
    Q: Any,
    R: Any,
    N: Any,
    dtype: np.dtype,
    n: int,
    m: int,
    source: str,
) -> tuple:
    """One checked triple, of the cost or of the noise."""
    q_name, r_name, n_name = names
    Q = checks.weight(q_name, Q, dtype, n, " to match A")
    R = checks.weight(r_name, R, dtype, m, f" to match {source}")
    checks.require_definite(q_name, Q, strict=False)
    checks.require_definite(r_name, R, strict=True)
    if N is None:
        return Q, R, np.zeros((n, m), dtype)
    N = checks.matrix(n_name, N, dtype, n, m, f" to match A and {source}")
    if not is_traced((Q, R, N)):
        q, r, cross = checks.broadcast_batch(**dict(zip(names, (Q, R, N), strict=True)))
        name = f"The joint weight [{q_name} {n_name}; {n_name}' {r_name}]"
        checks.require_definite(name, np.block([[q, cross], [cross.mT, r]]), strict=False)
    return Q, R, N


def cost_weight(plant: Plant) -> Float[Array, "n+m n+m"]:
    """The weight on [x; u]."""
    joint = jnp.block([[plant.Q, plant.N], [plant.N.T, plant.R]])
    return (joint + joint.T) / 2


def noise_intensity(plant: Plant) -> Float[Array, "n+r n+r"]:
    """The intensity of [w; v]."""
    return cost_weight(dual(plant))


def dual(plant: Plant) -> Plant:
    """The transposed problem, in which control and estimation change places."""
    p = plant
    swapped = (p.A.T, p.C.T, p.B.T, p.W, p.V, p.Q, p.R, p.D.T, p.WV, p.N)
    return jax.tree.unflatten(jax.tree.structure(plant), swapped)


def is_valid(plant: Plant) -> Bool[Array, ""]:
    """The constructor's rules for values, in a form that works under a transform."""
    valid = all_finite(plant)
    for side in (plant, dual(plant)):
        valid &= is_definite(side.R, strict=True) & is_definite(cost_weight(side), strict=False)
    return valid


def check_plant(plant: Any) -> Plant:
    """Refuse anything but one `Plant`."""
    return checks.single("The plant", plant, Plant)
