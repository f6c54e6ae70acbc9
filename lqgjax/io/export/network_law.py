"""A policy's network and the Kalman filter that feeds it, as the numbers that a header stores.

With the scaled and clipped innovation e, a step of the network is

    first  = first_poles first + first_drive e
    hidden = tanh(first_layer [e; first] + offset) - tanh(offset)
    second = second_poles second + second_drive [e; hidden]
    last   = tanh(second_layer [e; first; hidden; second] + offset) - tanh(offset)
    w      = readout [e; first; hidden; second; last]

Each filter of a bank has a complex state and a complex pole, and the drive adds to its real part.
A bank's vector has all the real parts and then all the imaginary ones. The output w adds to u.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ...base.errors import InputError
from ...simulation.network import LOUDEST, SLOWEST, ContractingNetwork
from ...simulation.youla_policy import YoulaPolicy
from ...systems.host import System

_WITHOUT = "policy.replace(network=None) keeps its controller and its anti-windup."


class Weights(NamedTuple):
    """The matrices of the module's equations, with every constant factor multiplied in.

    A row of poles has one filter's real and imaginary part. A row of offsets has one unit's offset
    and the tanh of it.
    """

    first_poles: np.ndarray
    first_drive: np.ndarray
    first_layer: np.ndarray
    first_offsets: np.ndarray
    second_poles: np.ndarray
    second_drive: np.ndarray
    second_layer: np.ndarray
    second_offsets: np.ndarray
    readout: np.ndarray


class NetworkLaw(NamedTuple):
    """All that makes w from the measurements and u.

    Attributes:
        weights: The network.
        observer: The Kalman filter, from ``[y; u]`` to e, with its increment A - I in place of A.
        waits: Whether the network gets the innovation of the sample before, not the present one.
    """

    weights: Weights
    observer: System
    waits: bool


def check_network(policy: YoulaPolicy) -> None:
    """Raise unless the network of this single, concrete policy is ours, whole and finite."""
    network = policy.network
    # A subclass may compute anything, so it counts as the user's own.
    if type(network) is not ContractingNetwork:
        raise InputError(
            f"Cannot export a network of your own ({type(network).__name__}): what it computes is "
            "Python code, which lqgjax cannot turn into C. Train lqgjax's network in its place, "
            f"which YoulaPolicy(plant, k, key=...) adds. To export without a network, {_WITHOUT}"
        )
    r, m = policy.plant.outputs, policy.plant.inputs
    filters, units = network.poles.shape[-1], network.offsets.shape[-1]
    shapes = {
        "poles": (2, 2, filters),
        "first_drive": (filters, r),
        "first_layer": (units, r + 2 * filters),
        "second_drive": (filters, r + units),
        "second_layer": (units, r + 4 * filters + units),
        "offsets": (2, units),
        "readout": (m, r + 4 * filters + 2 * units),
    }
    for field, shape in shapes.items():
        values = np.asarray(getattr(network, field))
        if values.shape != shape:
            raise InputError(f"The network's {field} must have shape {shape}, not {values.shape}.")
        if not np.isfinite(values).all():
            raise InputError(
                f"The network has weights that are NaN or infinite, in its {field}. Its training "
                "has probably diverged: train it again with a lower rate, or clip the gradient."
            )


def network_law(policy: YoulaPolicy, plant: System) -> NetworkLaw:
    """The numbers for a policy that has our network. ``plant`` is its own, in increments."""
    A, B, C, D = plant
    L, scale = np.asarray(policy.observer_gain, float), np.asarray(policy.input_scale, float)
    # The innovation is y - C x - D u, and the prediction x moves by A x + B u + L times that.
    observer = System(
        A - L @ C, np.hstack([L, B - L @ D]), -scale @ C, np.hstack([scale, -scale @ D])
    )
    waits = policy.controller.direct is None or bool(D.any())
    weights = _weights(policy.network, np.asarray(policy.output_scale, float))
    return NetworkLaw(weights, observer, waits)


def _weights(network: ContractingNetwork, output_scale: np.ndarray) -> Weights:
    """The network's weights in float64, so that C needs no cosine, sine or square root."""

    def mixing(M: Any) -> np.ndarray:
        """The network divides each product by the square root of the number of its terms."""
        return np.asarray(M, float) / np.sqrt(M.shape[1])

    def stage(index: int, drive: Any, layer: Any) -> tuple[np.ndarray, ...]:
        """The poles and the drive of one bank, and the weights and the offsets of its layer."""
        shares = scipy.special.expit(np.asarray(network.poles, float)[index])
        modulus, angle = SLOWEST * shares[0], np.pi * shares[1]
        offsets = np.asarray(network.offsets, float)[index]
        return (
            np.column_stack([modulus * np.cos(angle), modulus * np.sin(angle)]),
            np.sqrt(1 - modulus**2)[:, None] * mixing(drive),
            mixing(layer),
            np.column_stack([offsets, np.tanh(offsets)]),
        )

    # `may_overflow` reports a product that is too large.
    with np.errstate(over="ignore", invalid="ignore"):
        readout = output_scale @ mixing(network.readout)
    return Weights._make(
        (
            *stage(0, network.first_drive, network.first_layer),
            *stage(1, network.second_drive, network.second_layer),
            readout,
        )
    )


def may_overflow(weights: Weights, single: bool) -> bool:
    """Whether any input could make a signal inside the network overflow the header's type.

    Every signal has a bound, since e is clipped. So once this is ruled out, the header need not
    test the network's signals at each step.
    """
    e = np.full(weights.first_drive.shape[1], float(LOUDEST))
    # A unit gives the difference of two values of tanh.
    units = np.full(len(weights.first_layer), 2.0)
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.tile(abs(weights.first_drive) @ e, 2) / (1 - SLOWEST)
        second = np.tile(abs(weights.second_drive) @ np.append(e, units), 2) / (1 - SLOWEST)
        signals = np.concatenate([e, first, units, second, units])
        mixes = weights.first_layer, weights.second_layer, weights.readout
        sums = [abs(M) @ signals[: M.shape[1]] for M in mixes]
    offsets = weights.first_offsets.ravel(), weights.second_offsets.ravel()
    # The factor leaves room for the sum of a drive and its offset, and for round-off.
    largest = float(np.finfo(np.float32 if single else np.float64).max) / 4
    return not (abs(np.concatenate([signals, *sums, *offsets])) < largest).all()
