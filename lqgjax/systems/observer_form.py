"""Observer-based controllers: making one from its gains, and recognizing one from its matrices.

With the gains K and L, and no direct gain, the controller of such a form is

    dz/dt = A z + B u + L (y - C z - D u)        u = -K z.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.powers import DATA
from ..linalg.arithmetic.dense import invert
from ..linalg.arithmetic.extended import joined, wide_dot
from ..linalg.arithmetic.small import Matrix, dot
from .controller import Controller, closing_inverse, leading_states
from .plant import Plant
from .time_domain import Gains


def observer_controller(plant: Plant, K: Matrix, L: Matrix, G: Matrix | None = None) -> Controller:
    """The controller ``u = -K z + G e`` on the estimate z of an observer with the gain L.

    The innovation is ``e = y - C z - D u``. If G is None, the controller has no D.
    """
    if G is None:
        # With high gains the cost turns on the last digits of A_K, so it is rounded only once.
        # It is A - B K - L (C - D K).
        drives = joined(0, K, wide_dot(-plant.D, K, plant.C))
        A = wide_dot(-jnp.hstack([plant.B, L]), drives, plant.A).high
        return Controller(A, L, -K, dt=plant.period)
    # Through e, u depends on itself: (I + G D) u = -(K + G C) z + G y.
    closing = invert(jnp.eye(plant.inputs, dtype=K.dtype) + dot(G, plant.D))
    C, D, B = -dot(closing, K + dot(G, plant.C)), dot(closing, G), plant.B - dot(L, plant.D)
    return Controller(plant.A + (dot(B, C) - dot(L, plant.C)), L + dot(B, D), C, D, dt=plant.period)


def controller_of(plant: Plant, gains: Gains) -> Controller:
    """`observer_controller` of these gains."""
    return observer_controller(plant, gains.K, gains.L, gains.G)


def estimate_map(plant: Plant, k: Controller) -> Matrix:
    """[I 0] if the controller's first n states are an observer's estimate of x, and else zero."""
    n = plant.states
    identity = jnp.eye(n, k.order, dtype=k.A.dtype)
    if k.order < n:
        return 0 * identity
    return identity * is_near_observer(
        plant, leading_states(k, n), jnp.finfo(k.A.dtype).eps ** DATA
    )


def _observer_matrix(plant: Plant, k: Controller, sizes: bool) -> Any:
    """The A_K that makes k an observer or, with ``sizes``, the sum of the sizes of its terms.

    It is ``A + B U - B_K (C + D U)``, where u = U z if the estimate is exact. NumPy arrays are
    worked on in NumPy, which compiles nothing.
    """
    on_host = isinstance(k.A, np.ndarray) and isinstance(plant.A, np.ndarray)
    routines: tuple = (np.matmul, np.linalg.inv) if on_host else (dot, invert)
    times, inverse = routines
    if k.direct is not None:
        closing = inverse(np.eye(plant.inputs, dtype=k.A.dtype) - times(k.direct, plant.D))
    p, k = jax.tree.map(abs, (plant, k)) if sizes else (plant, k)
    # This is u where the estimate is exact.
    u = k.C
    if k.direct is not None:
        u = times(abs(closing) if sizes else closing, k.C + times(k.direct, p.C))
    return p.A + times(p.B, u) + (1 if sizes else -1) * times(k.B, p.C + times(p.D, u))


def observer_terms(plant: Plant, k: Controller) -> Matrix:
    """The sizes of the terms that add up to each entry of an observer's A_K."""
    return _observer_matrix(plant, k, sizes=True)


def observer_mismatch(plant: Plant, k: Controller) -> Matrix:
    """A bound on how far each entry of A_K is from that of the observer with the same gains.

    The difference is often no more than one rounding, so it is found with twice the digits. That
    matters where A_K happens to be exact, as for a chain of integrators. A controller with a D has
    gains that are themselves rounded, so its bound allows for a rounding of every term.
    """
    if k.direct is not None:
        rounding = jnp.finfo(k.A.dtype).eps * observer_terms(plant, k)
        return abs(_observer_matrix(plant, k, sizes=False) - k.A) + rounding
    signals = joined(0, k.C, wide_dot(plant.D, k.C, plant.C))
    state_terms = (
        (plant.A, -k.A) if plant.dt is None else (plant.A, -k.A, jnp.diag(plant.remainder))
    )
    return abs(wide_dot(jnp.hstack([plant.B, -k.B]), signals, *state_terms).high)


def is_near_observer(plant: Plant, k: Controller, rtol: Any) -> Any:
    """Whether A_K is an observer's, to this share of `observer_terms`."""
    mismatch = abs(_observer_matrix(plant, k, sizes=False) - k.A)
    return (mismatch <= rtol * observer_terms(plant, k)).all()


def observer_gains(plant: Plant, k: Controller) -> tuple[Matrix, Matrix, Matrix | None]:
    """The K, L and G of which k is the `observer_controller`, if it is one."""
    if k.direct is None:
        return -k.C, k.B, None
    closing = closing_inverse(plant.D, k.direct)
    G, fed = dot(k.direct, closing), k.C + dot(k.direct, plant.C)
    return -fed - dot(G, plant.D, fed), dot(k.B - dot(plant.B, k.direct), closing), G
