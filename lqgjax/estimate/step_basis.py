"""The basis of a step: the poles that move the present controller, and a few to explore with."""

import numpy as np

from .loop_model import LoopModel
from .span import Span

# The poles of a span that are set aside for exploring: a complex pair and two real ones.
EXPLORERS = 4


def choose_span(
    model: LoopModel, band: np.ndarray, terms: int, random: np.random.Generator
) -> Span:
    """The basis for the next step, with an even number of poles that is at most ``terms``.

    Every small change of the controller's matrices is a Q with the poles of ``A_K - L C_K`` and
    ``A_K + B_K F``. The explorers add dynamics that the controller lacks: one pair near a pole of
    the loop, and real poles spread over the loop's range.
    """
    k, loop_poles = model.k0, _tamed(model.poles, band)
    controller_poles = np.r_[
        np.linalg.eigvals(k.A - model.L @ k.C), np.linalg.eigvals(k.A + k.B @ model.F)
    ]
    # A controller with B = 0 or C = 0 does nothing, so the loop's poles take the place of its own.
    poles = _tamed(controller_poles + 0j, band) if k.B.any() and k.C.any() else loop_poles
    poles = _thinned(poles, terms - EXPLORERS)

    low, high = np.clip([abs(loop_poles).min() / 3, abs(loop_poles).max() * 3], *band)
    # One more real pole makes an odd total even. The range is cut into equal parts in log w, and
    # each part gets a pole at a random place.
    count = EXPLORERS - 2 + len(poles) % 2
    real = -low * (high / low) ** ((np.arange(count) + random.uniform(size=count)) / count)
    # The pair has the frequency of a random pole of the loop, and one to three times its damping.
    # The clip keeps the pair complex and away from the imaginary axis.
    near = random.choice(loop_poles)
    damping = np.clip(-near.real / abs(near) * random.uniform(1, 3), 0.05, 0.9)
    pair = -abs(near) * np.exp(1j * np.arccos(damping))
    return Span(np.r_[poles, pair, pair.conjugate(), real])


def _tamed(poles: np.ndarray, band: np.ndarray) -> np.ndarray:
    """The poles, moved so that they decay within an experiment and are not far above the band.

    Each is scaled down to at most twice the band's top, and then made to decay at a rate of at
    least a quarter of the band's bottom.
    """
    poles = poles * np.minimum(1, 2 * band[1] / np.maximum(abs(poles), band[0]))
    return -np.maximum(abs(poles.real), band[0] / 4) + 1j * poles.imag


def _thinned(poles: np.ndarray, most: int) -> np.ndarray:
    """Drop the poles that are nearest to another until at most this many are left."""
    poles = poles[poles.imag >= 0]
    while len(poles) + (poles.imag > 0).sum() > most:
        # For stable poles this distance has no units and is below 1. So adding the identity keeps a
        # pole from being its own nearest neighbour.
        gaps = abs(poles[:, None] - poles) / abs(poles[:, None] + poles.conj())
        poles = np.delete(poles, np.argmin((gaps + np.eye(len(poles))).min(1)))
    return np.r_[poles, poles[poles.imag > 0].conj()]
