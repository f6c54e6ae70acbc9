"""What rounding to ``float`` does to the loop through a policy's network.

On its own plant, a policy's innovation is the white noise that drives that plant, whatever the
network outputs. That is why the loop is stable for all weights. Once the Kalman filter is rounded
it no longer matches the plant, and some of the network's output w leaks back into its input:

    e = (I + E_noise) noise + E_leak w

This module finds both errors at each frequency, from the rounded numbers. The network is not
linear, so its gain N is that of its linearization. Every system has its increment A - I for A.
"""

from typing import NamedTuple

import numpy as np

from ...systems.host import System
from .network_law import NetworkLaw, Weights
from .single_precision import ROUNDING, best_coordinates, points_around, rounded, rounded_array


class Harm(NamedTuple):
    """What rounding does to the loop through the network.

    Attributes:
        is_stable: Whether the rounded Kalman filter is stable, and the leak's loop has a gain below
            1 at every frequency. Then the loop near rest is stable if its linear part is.
        error: The largest share by which the network's input, or its effect on u, may change.
    """

    is_stable: bool
    error: float


def rounded_network(law: NetworkLaw) -> NetworkLaw:
    """The law in ``float``, with its Kalman filter in the coordinates that rounding harms least."""
    weights = Weights._make(map(rounded_array, law.weights))
    return NetworkLaw(weights, rounded(best_coordinates(law.observer).system), law.waits)


def harm_to_network(
    plant: System, exact: NetworkLaw, exact_linear: System, law: NetworkLaw, linear: System
) -> Harm:
    """Compare the rounded ``law`` and ``linear`` with the exact ones, in the loop with the plant.

    The linear part is the controller with its departure states. It gives u, and its inputs are the
    measurements, any references, and w, in that order.
    """
    r, observer = len(plant.C), law.observer
    loop, exact_loop = (_closed(plant, exact.observer, G) for G in (linear, exact_linear))
    observer_poles = np.linalg.eigvals(observer.A)
    banks = np.vstack([law.weights.first_poles, law.weights.second_poles]) @ [1, 1j] - 1
    points = points_around(np.concatenate([np.linalg.eigvals(loop.A), observer_poles, banks]))[0]

    # These are the responses of [y; u], and the errors [E_noise, E_leak], to [noise; w].
    signals, right = loop.at(points), observer.states_at(points)
    states = right @ signals
    errors = observer.C @ states + observer.D @ signals - np.eye(r, signals.shape[-1])
    # The filter's arithmetic rounds too, which moves each term of each of its sums.
    left = abs(observer.T.states_at(points).mT)
    terms = (left @ abs(observer.A) + abs(observer.C)) @ abs(states)
    terms += (left @ abs(observer.B) + abs(observer.D)) @ abs(signals)
    bounds = np.maximum(abs(errors), ROUNDING * terms)

    # A unit that is flat at rest is steep elsewhere, so the error also takes each at its steepest.
    at_rest, steepest = (_gain(law, 1 + points, steepest) for steepest in (False, True))
    leak = abs(np.linalg.eigvals(errors[..., r:] @ at_rest)).max()
    of_input = bounds[..., :r] + bounds[..., r:] @ np.maximum(abs(at_rest), abs(steepest))
    # The innovation has unit variance, and w has the units of u, so neither measure has a unit.
    of_effect = abs(signals - exact_loop.at(points))[:, r:, r:]
    error = max(
        np.linalg.norm(of_input, 2, axis=(1, 2)).max(), abs(np.linalg.eigvals(of_effect)).max()
    )
    return Harm(bool(leak < 1 and (abs(1 + observer_poles) < 1).all()), float(error))


def _closed(plant: System, observer: System, linear: System) -> System:
    """The loop of the plant and the linear part, from ``[noise; w]`` to ``[y; u]``.

    The plant is in its innovations form, ``x += A x + B u + L v`` and ``y = C x + D u + v``. The
    exact Kalman filter has L, and the scale that turns v into the noise of unit variance.
    """
    (r, m), n, order = plant.D.shape, len(plant.A), len(linear.A)
    # Each signal is a matrix on [x; z; noise; w], where z is the state of the linear part.
    x, z, noise, w = np.split(np.eye(n + order + r + m), np.cumsum([n, order, r]))
    v = np.linalg.solve(observer.D[:, :r], noise)
    sensed, of_y, of_w = plant.C @ x + v, linear.D[:, :r], linear.D[:, -m:]
    u = np.linalg.solve(np.eye(m) - of_y @ plant.D, linear.C @ z + of_y @ sensed + of_w @ w)
    y = sensed + plant.D @ u
    changes = (
        plant.A @ x + plant.B @ u + observer.B[:, :r] @ v,
        linear.A @ z + linear.B[:, :r] @ y + linear.B[:, -m:] @ w,
    )
    A, B = np.hsplit(np.vstack(changes), [n + order])
    C, D = np.hsplit(np.vstack([y, u]), [n + order])
    return System(A, B, C, D)


def _gain(law: NetworkLaw, z: np.ndarray, steepest: bool) -> np.ndarray:
    """N at each point z, with each unit at its slope at rest, or else at its largest slope of 1."""
    weights, delay = law.weights, 1 / z[:, None, None]

    def mixed(M: np.ndarray, *signals: np.ndarray) -> np.ndarray:
        return M @ np.concatenate(signals, axis=1)

    def bank(poles: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """The real and the imaginary parts of the filters' states, for a drive of the real ones."""
        near, across = 1 - poles[:, :1] * delay, poles[:, 1:] * delay
        drive = drive / (near**2 + across**2)
        return np.concatenate([near * drive, across * drive], axis=1)

    def units(offsets: np.ndarray, drive: np.ndarray) -> np.ndarray:
        return drive if steepest else (1 - offsets[:, 1:] ** 2) * drive

    e = np.eye(len(law.observer.C)) * (delay if law.waits else np.ones_like(delay))
    first = bank(weights.first_poles, mixed(weights.first_drive, e))
    hidden = units(weights.first_offsets, mixed(weights.first_layer, e, first))
    second = bank(weights.second_poles, mixed(weights.second_drive, e, hidden))
    last = units(weights.second_offsets, mixed(weights.second_layer, e, first, hidden, second))
    return mixed(weights.readout, e, first, hidden, second, last)
