"""Seeded descriptor models whose transfer function and number of poles are known."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Model(NamedTuple):
    E: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    order: int

    def response(self, points):
        return self.C @ np.linalg.solve(points[:, None, None] * self.E - self.A, self.B) + self.D

    def variables(self):
        return {key: getattr(self, key) for key in "EABCD"}


def weierstrass(rng, chains, proper=True):
    """Some poles beside chains of algebraic states, each the derivative of the next."""
    order, m, r = rng.integers(1, 7), rng.integers(1, 4), rng.integers(1, 4)
    E = scipy.linalg.block_diag(np.eye(order), *(np.eye(size, k=1) for size in chains))
    A = scipy.linalg.block_diag(rng.normal(size=(order, order)), np.eye(sum(chains)))
    B, C = rng.normal(size=(len(A), m)), rng.normal(size=(r, len(A)))
    for start, size in zip(order + np.cumsum([0, *chains]), chains, strict=False):
        if proper:  # The input enters no later in the chain than the output leaves it.
            link = start + rng.integers(size)
            B[link + 1 : start + size], C[:, start:link] = 0, 0
    return Model(E, A, B, C, rng.normal(size=(r, m)), order)


def index_one(rng):
    order, n = sorted(rng.choice(np.arange(1, 13), 2, replace=False))
    E, shapes = np.diag(1.0 * (np.arange(n) < order)), ((n, n), (n, 2), (2, n), (2, 2))
    return Model(E, *(rng.normal(size=shape) for shape in shapes), order)


def higher_index(rng):
    return weierstrass(rng, rng.integers(1, 5, rng.integers(1, 4)))


def mechanism(rng):
    """Masses on springs with rigid links, whose forces are states. Its index is 3."""
    links, n = sorted(rng.choice(np.arange(1, 8), 2, replace=False))
    M, K = (F @ F.T + np.eye(n) for F in rng.normal(size=(2, n, n)))
    J, zeros = rng.normal(size=(links, n)), np.zeros
    E = scipy.linalg.block_diag(np.eye(n), M, zeros((links, links)))
    A = np.block(
        [
            [zeros((n, n)), np.eye(n), zeros((n, links))],
            [-K, -0.1 * K, J.T],
            [J, zeros((links, n + links))],
        ]
    )
    B = np.vstack([zeros((n, 2)), rng.normal(size=(n, 2)), zeros((links, 2))])
    return Model(E, A, B, rng.normal(size=(2, len(A))), zeros((2, 2)), 2 * (n - links))


def circuit(rng):
    """A ladder of resistors by nodal analysis, with capacitors across some and a voltage source.

    A capacitor from the source to the ground makes its index 2.
    """
    n = rng.integers(3, 10)
    branches = np.eye(n - 1, n) - np.eye(n - 1, n, 1)
    conductance = branches.T * 10 ** rng.uniform(-1, 1, n - 1) @ branches + np.eye(n)
    across = branches[rng.permutation(n - 1)[: rng.integers(1, n)]]
    capacitance = across.T * 10 ** rng.uniform(-3, 1, len(across)) @ across
    capacitance[0, 0] += rng.integers(2)
    source = np.eye(n, 1)
    A = np.block([[-conductance, source], [-source.T, np.zeros((1, 1))]])
    E, B = scipy.linalg.block_diag(capacitance, 0), np.eye(n + 1)[:, -1:]
    return Model(E, A, B, np.eye(n + 1)[[1, n - 1]], np.zeros((2, 1)), len(across))


def improper(rng):
    return weierstrass(rng, [rng.integers(2, 5), *rng.integers(1, 4, rng.integers(2))], False)


def singular_pencil(rng):
    """One block has a state too many, and another has an equation too many."""
    model, (wide, tall) = weierstrass(rng, [1]), rng.integers(3, size=2)
    E, A = (
        scipy.linalg.block_diag(M, np.eye(wide, wide + 1, k), np.eye(tall + 1, tall, -k))
        for k, M in enumerate((model.E, model.A))
    )
    B, C = rng.normal(size=(len(A), 1)), rng.normal(size=(1, len(A)))
    return Model(E, A, B, C, np.zeros((1, 1)), 0)


def scrambled(model, rng, decades):
    """The model with its equations and states shuffled or mixed, and each in a unit of its own."""
    n = len(model.A)

    def mixing():
        if rng.integers(3) == 0:
            return rng.permutation(np.eye(n))
        U, V = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
        return U * 10 ** rng.uniform(-0.5, 0.5, n) @ V

    rows, columns = 10 ** rng.uniform(-decades, decades, (2, n))
    left, right = rows[:, None] * mixing(), mixing() * columns
    E, A = left @ model.E @ right, left @ model.A @ right
    return model._replace(E=E, A=A, B=left @ model.B, C=model.C @ right)
