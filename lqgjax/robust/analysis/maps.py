"""The five closed-loop maps that robustness is measured by.

All are blocks of one system. Its inputs are disturbances that add to the plant's input and to its
measured output, and its outputs are those two sums. With the plant G and ``u = +K y``, it is::

    [ (I - K G)^-1      K (I - G K)^-1 ]
    [ G (I - K G)^-1    (I - G K)^-1   ]
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.trees import item
from ...linalg.arithmetic.lanes import Lanes
from ...linalg.arithmetic.small import dot
from ...linalg.eigen.resolvent import response
from ...linalg.eigen.triangular import triangularized
from ...systems.controller import Controller, of_loop
from ...systems.costs.thorough_loop import loop_equations
from ...systems.embedding import Embedding
from ...systems.plant import Plant
from ...systems.ports import ports
from ...systems.statespace import StateSpace, evened, from_increments
from ...systems.time_domain import time_domain

# For each map: the side of the plant that it ends at and starts from, and whether it is I minus
# that block.
MAPS = {
    "sensitivity": ("output", "output", False),
    "complementary_sensitivity": ("output", "output", True),
    "noise_to_control": ("input", "output", False),
    "input_sensitivity": ("input", "input", False),
    "input_complementary_sensitivity": ("input", "input", True),
}


def disturbance_system(plant: Plant, k: Controller, tracked: tuple[int, ...] = ()) -> StateSpace:
    """The system of this module's docstring, with the increment for its A.

    If outputs are ``tracked``, the plant's last states and outputs are their integrals, as in
    `integral_action`. Those belong to the controller, so a disturbance of y reaches them.
    """
    p, n, m, r = ports(plant, k), plant.states, plant.inputs, plant.outputs - len(tracked)
    y, B_output = slice(n, n + r), p.B1[:, n : n + r]
    if tracked:
        units = jnp.diagonal(plant.C[r:, -len(tracked) :])
        B_output = B_output.at[:, np.array(tracked)].add(p.B1[:, n - len(tracked) : n] / units)
    D = jnp.block([[p.D12[n:, :m], p.D11[n:, y]], [p.D22[:r, :m], p.D21[:r, y]]])
    return StateSpace(p.A, jnp.hstack([p.B2[:, :m], B_output]), jnp.vstack([p.C1[n:], p.C2[:r]]), D)


def disturbances_in_s_plane(plant: Plant, G: StateSpace) -> StateSpace:
    """The continuous system with the gains of the plant's `disturbance_system` G."""
    return StateSpace(*time_domain(plant).in_s_plane(G.A, G.B, G.C, G.D))


def exact_disturbances(plant: Plant, k: Controller) -> StateSpace:
    """The `disturbance_system`, in coordinates that suit the analysis of any loop.

    A discrete loop is formed with twice the digits, and is `triangularized` before it is rounded.
    That keeps the digits of ill-conditioned coordinates, such as a companion form.
    """
    if plant.dt is None:
        return disturbance_system(plant, k)
    (rows, outputs), size = loop_equations(plant, k, disturbed=True), plant.states + k.order
    A, B, C = (
        item(rows, np.s_[:, :size]),
        item(rows, np.s_[:, size:]),
        item(outputs, np.s_[:, :size]),
    )
    return evened(StateSpace(*triangularized(A, B, C), outputs.high[:, size:]))


def signals(name: str, inputs: int) -> tuple[slice, slice]:
    """A map's rows and columns in the disturbance system of a plant with this many inputs."""
    sides = {"input": slice(inputs), "output": slice(inputs, None)}
    return sides[MAPS[name][0]], sides[MAPS[name][1]]


def sign(name: str) -> int:
    """The sign that a map gives its block."""
    return -1 if MAPS[name][2] else 1


def sampled_map(name: str, inputs: int, values: Lanes) -> Lanes:
    """One map, from samples of the disturbance system."""
    block = values[signals(name, inputs)]
    return jnp.eye(len(block), dtype=block.dtype)[..., None] - block if MAPS[name][2] else block


def realized_map(name: str, inputs: int, G: StateSpace) -> StateSpace:
    """One map, from the disturbance system."""
    rows, columns = signals(name, inputs)
    D = sampled_map(name, inputs, G.D[..., None])[..., 0]
    return StateSpace(G.A, G.B[:, columns], sign(name) * G.C[rows], D, dt=G.period)


def affine_factors(
    plant: Plant,
    k: Controller,
    embedding: Embedding,
    frequencies: Array,
    tracked: tuple[int, ...] = (),
) -> tuple[Lanes, Lanes, Lanes]:
    """Samples of (centre, U, V), with which the disturbance system is ``centre + U Q V``.

    Q is the Youla parameter that enters the loop through ``embedding``. The factors are blocks of
    one larger system, which has Q's output as a further input and Q's input as a further output.
    """
    G, p = disturbance_system(plant, k, tracked), ports(plant, k)
    E_in, E_out = embedding.inputs, embedding.outputs
    (n, m), r = plant.B.shape, len(G.D) - plant.inputs
    B, C = jnp.hstack([G.B, dot(p.B2, E_in)]), jnp.vstack([G.C, dot(E_out, p.C2)])
    D12 = dot(jnp.vstack([p.D12[n:], p.D22[:r]]), E_in)
    D21 = dot(E_out, jnp.hstack([p.D22[:, :m], p.D21[:, n : n + r]]))
    D = jnp.block([[G.D, D12], [D21, dot(E_out, p.D22, E_in)]])
    points = time_domain(plant).point(frequencies)
    M = response(p.A, B, C, points) + D[..., None]
    return M[: m + r, : m + r], M[: m + r, m + r :], M[m + r :, : m + r]


@of_loop
def loop_maps(plant: Plant, k: Controller) -> dict[str, StateSpace]:
    """The five closed-loop maps of a plant G and a controller K, by name.

    They are ``sensitivity`` S = (I - G K)^-1, ``complementary_sensitivity`` I - S,
    ``noise_to_control`` K S, ``input_sensitivity`` (I - K G)^-1, and
    ``input_complementary_sensitivity``, which is I minus that. The signs are those of u = +K y.
    """
    G = disturbance_system(plant, k)
    G = from_increments(plant, G.A, G.B, G.C, G.D)
    return {name: realized_map(name, plant.inputs, G) for name in MAPS}
