"""``(sI - H)^-1 B`` at many points, for a Hessenberg H: n^2 work at each in place of n^3.

Rotations of neighbouring columns make sI - H triangular from the right. Back substitution uses each
column as it is finished, so the triangle is never stored. XLA vectorizes real arithmetic and not
complex, so every complex array here is a pair of real ones.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .small import Matrix

# Every step passes over all of B, so the points are taken as many at a time as fit in the cache.
_ENTRIES_AT_ONCE = 2**15


class Parts(NamedTuple):
    """A complex array."""

    real: Array
    imag: Array


def _combine(z: Parts, x: Parts, a: Array | float, y: Parts) -> Parts:
    """z x + a y, for a real a."""
    return Parts(
        z.real * x.real - z.imag * x.imag + a * y.real,
        z.real * x.imag + z.imag * x.real + a * y.imag,
    )


def _conjugate(z: Parts) -> Parts:
    return Parts(z.real, -z.imag)


def shifted_solve(H: Matrix, s: Parts, B: Parts) -> Parts:
    """The solution for a B with the axes (n, columns, points). There is no derivative."""
    (n, columns, points), most = B.real.shape, max(_ENTRIES_AT_ONCE // B.real[..., 0].size, 32)
    if points <= most:
        return _solve(H, s, B)
    count = -(-points // most)

    def split(a: Array) -> Array:
        a = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, -points % count)], mode="edge")
        return jnp.moveaxis(a.reshape(*a.shape[:-1], count, -1), -2, 0)

    X = jax.lax.map(lambda part: _solve(H, *part), jax.tree.map(split, (s, B)))
    return Parts(*(jnp.moveaxis(a, 0, 2).reshape(n, columns, -1)[..., :points] for a in X))


def _solve(H: Matrix, s: Parts, B: Parts) -> Parts:
    n = len(H)

    def column(k: Array | int, entries: Array) -> Parts:
        here = jnp.arange(n)[:, None, None] == k
        return Parts(
            jnp.where(here, s.real, 0) - entries[:, None, None], jnp.where(here, s.imag, 0)
        )

    def row(M: Parts, k: Array | int) -> Parts:
        take = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
        return Parts(*(take(a, k, keepdims=False) for a in M))

    def eliminate(state: tuple, step: tuple) -> tuple:
        """Row k of B is carried apart, or XLA would copy B to update it."""
        (current, B, last_row), (k, entries, link) = state, step
        neighbour, corner = column(k - 1, entries), row(current, k)
        scale = 1 / jnp.sqrt(link * link + corner.real * corner.real + corner.imag * corner.imag)
        alpha, beta, y = jax.tree.map(lambda a: scale * a, (link, corner, last_row))
        finished = _combine(_conjugate(beta), current, alpha, neighbour)
        B = _combine(finished, Parts(-y.real, -y.imag), 1.0, B)
        return (_combine(beta, neighbour, -alpha, current), B, row(B, k - 1)), (alpha, beta, y)

    def rotate_back(carried: Parts, step: tuple) -> tuple[Parts, Parts]:
        alpha, beta, y = step
        return _combine(_conjugate(beta), y, -alpha, carried), _combine(beta, carried, alpha, y)

    steps: tuple = jnp.arange(1, n), H.T[:-1], -jnp.diagonal(H, -1)
    start = column(n - 1, H[:, -1]), B, row(B, n - 1)
    (current, _, top), steps = jax.lax.scan(eliminate, start, steps, reverse=True)
    corner = row(current, 0)
    square = corner.real * corner.real + corner.imag * corner.imag
    first = _combine(Parts(corner.real / square, -corner.imag / square), top, 0.0, top)
    last, others = jax.lax.scan(rotate_back, first, steps)
    return Parts(*(jnp.concatenate([a, b[None]]) for a, b in zip(others, last, strict=True)))
