"""The basis of a step: the poles that move the present controller, and a few to explore with."""

import numpy as np

from .loop_model import LoopModel
from .span import Span

EXPLORERS = 4


def choose_span(
    model: LoopModel, band: np.ndarray, terms: int, random: np.random.Generator
) -> Span:
    """At most ``terms`` poles, an even number.

    Every small change of the controller's matrices is a Q with the poles of ``A_K - L C_K`` and
    ``A_K + B_K F``. The explorers add dynamics that the controller lacks: one pair near a pole of
    the loop, and real poles spread over the loop's range.
    """
    k, loop = model.k0, _tamed(model.poles, band)
    own = np.r_[np.linalg.eigvals(k.A - model.L @ k.C), np.linalg.eigvals(k.A + k.B @ model.F)]
    poles = _tamed(own + 0j, band) if k.B.any() and k.C.any() else loop
    poles = _thinned(poles, terms - EXPLORERS)

    low, high = np.clip([abs(loop).min() / 3, abs(loop).max() * 3], *band)
    count = EXPLORERS - 2 + len(poles) % 2
    real = -low * (high / low) ** ((np.arange(count) + random.uniform(size=count)) / count)
    near = random.choice(loop)
    damping = np.clip(-near.real / abs(near) * random.uniform(1, 3), 0.05, 0.9)
    pair = -abs(near) * np.exp(1j * np.arccos(damping))
    return Span(np.r_[poles, pair, pair.conjugate(), real])


def _tamed(poles: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Poles that decay within an experiment, and are not far above what was measured."""
    poles = poles * np.minimum(1, 2 * band[1] / np.maximum(abs(poles), band[0]))
    return -np.maximum(abs(poles.real), band[0] / 4) + 1j * poles.imag


def _thinned(poles: np.ndarray, most: int) -> np.ndarray:
    """Drop the poles that are nearest to another until at most this many are left."""
    poles = poles[poles.imag >= 0]
    while len(poles) + (poles.imag > 0).sum() > most:
        gaps = abs(poles[:, None] - poles) / abs(poles[:, None] + poles.conj())
        poles = np.delete(poles, np.argmin((gaps + np.eye(len(poles))).min(1)))
    return np.r_[poles, poles[poles.imag > 0].conj()]
