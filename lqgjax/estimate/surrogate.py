"""A stand-in for the unknown cost: noise on u and y, and weights on u and y, in the units of T.

It only decides which experiments to run. Every step and every truncation is judged by measurement.
"""

from collections.abc import Iterator

import jax
import numpy as np
import scipy.linalg

from ..systems.controller import Controller
from ..systems.host import System, as_system, balance, decay_rate, gramians, leading, units
from .loop_model import LoopModel
from .span import Span

# A factor on the weight of u against y, and a discount rate in units of the band's middle. The
# discount keeps slow states of little real effect from crowding out the fast ones that stabilize.
_GUESSES = ((1, 0), (30, 0), (1 / 30, 0), (1, 1))


def relative_curvature(model: LoopModel, span: Span) -> np.ndarray:
    """The stand-in's Hessian H in the coefficients of Q on a span, divided by its cost.

    A change Q adds ``||M12 Q M21||^2`` to the cost, beside its linear term. That H2 norm is an
    integral over frequency, which is taken here as a sum on a grid.
    """
    G, k0, (u, y) = model.plant(), model.k0, units(model.gains)
    loop = _loop(model, G, as_system(k0))
    poles = np.r_[span.poles, model.poles]
    # The grid is even in log w and reaches well past the poles. So that no resonance is missed, it
    # has more points within three decay rates of each pole's frequency.
    peaks = abs(poles.imag + poles.real * np.linspace(-3, 3, 12)[:, None]).ravel()
    w = np.unique(np.r_[np.geomspace(abs(poles).min() / 30, abs(poles).max() * 30, 120), peaks])

    # From the output of Q to the weighted [y; u], and from the noise to the input of Q.
    B = np.r_[G.B, k0.B @ G.D + model.L]
    C = np.c_[G.C, G.D @ k0.C - model.F]
    M12 = loop._replace(B=B, D=np.r_[0 * G.D, np.diag(1 / u)]).response(w)
    M21 = loop._replace(C=C, D=np.c_[0 * G.D, np.diag(y)]).response(w)
    # The weights are dw / 2 pi, doubled because the negative frequencies add the conjugate.
    phi = span(1j * w) * np.sqrt(np.gradient(w) / np.pi)[:, None]
    parts = phi.conj(), phi, M12.conj().mT @ M12, M21 @ M21.conj().mT
    # k and l count the functions, a and b the rows of Q, and c and d its columns.
    H = np.einsum("wk,wl,wab,wdc->kaclbd", *parts, optimize="greedy").real
    cost = np.vdot(loop.B @ loop.B.T, gramians(loop)[0])
    return H.reshape(len(span) * G.D.size, -1) / (cost or 1)


def truncations(model: LoopModel, k: Controller) -> Iterator[list[Controller]]:
    """For each order from the lowest up, balanced truncations of k that stabilize the model.

    The true weights are unknown, so there is one for each of several guesses.
    """
    G, K = model.plant(), as_system(k)
    # A truncation's loop must decay faster than this. A slower mode could grow unnoticed in a
    # rollout.
    margin = min(decay_rate(_loop(model, G, K).A), model.frequencies[0]) / 2
    if margin <= 0:
        return
    n, balanced = len(G.A), []
    for factor, discount in _GUESSES:
        loop = _loop(model._replace(gains=factor * model.gains), G, K)
        shift = discount * np.median(model.frequencies) * np.eye(len(loop.A))
        P, Sigma = gramians(loop._replace(A=loop.A - shift))
        # The states are ranked by their effect in the closed loop: by K's blocks of its Gramians.
        balanced.append(balance(K, P[n:, n:], Sigma[n:, n:])[0])
    for order in range(1, k.order):
        shorter = (leading(K, order) for K in balanced if order <= len(K.A))
        yield [
            jax.tree.unflatten(jax.tree.structure(k), [M.astype(k.A.dtype) for M in K[:3]])
            for K in shorter
            if decay_rate(_loop(model, G, K).A) > margin
        ]


def _loop(model: LoopModel, G: System, K: System) -> System:
    """The loop of G and K from noise on [u; y] to the weighted [y; u], without its feedthrough."""
    u, y = units(model.gains)
    A = np.block([[G.A, G.B @ K.C], [K.B @ G.C, K.A + K.B @ G.D @ K.C]])
    B = scipy.linalg.block_diag(G.B * u, K.B * y)
    C = scipy.linalg.block_diag(G.C / y[:, None], K.C / u[:, None])
    return System(A, B, C, np.zeros((len(C), B.shape[1])))
