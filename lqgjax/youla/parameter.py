"""The unknowns of the paper's convex problem."""

import numpy as np
from jaxtyping import Array, Float

from ..base.batches import Indexed
from ..systems.controller import Controller


class YoulaParameter(Indexed):
    """The unknowns of a `YoulaProblem`, and nothing else, so any optimizer can take it whole.

    Every value of it stands for a stabilizing controller. Start from `YoulaProblem.zero`.

    Attributes:
        coefficients: The strictly proper part, on the problem's basis. Their dot product is the
            H2 inner product, or in a whitened problem that of the cost's Hessian. In discrete time
            with feedthrough, one more comes first, which is the constant part.
        static: The free blocks of the paper's static part ``[0 C; B A]``. The masked block is not
            stored, so it stays zero. It is None in a reduced problem, and where the
            coefficients hold the constant part.
        pole_shifts: The logarithms of factors on the basis's positive pole parameters, so the
            poles stay stable. It is None unless the poles are trained.
    """

    coefficients: Float[Array, "terms rows columns"]
    static: Controller | None = None
    pole_shifts: Array | None = None

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.coefficients)[:-3]
