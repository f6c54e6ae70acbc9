"""One workload, timed for lqgjax and for its peers in the same run."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .inputs import items
from .timing import prepare, race


class Peer(NamedTuple):
    """A function of one item. A JAX peer is vmapped, and any other runs in a Python loop."""

    name: str
    function: Callable[..., Any]
    target: float | None = None
    is_jax: bool = False
    count: int = 64


def compare(
    work: str,
    ours: Callable[..., Any],
    args: tuple,
    peers: list[Peer],
    error: Callable[..., float],
) -> list[dict]:
    """A row for each peer. ``error(answer, *item)`` is taken at its worst on the items both ran."""
    print(work, file=sys.stderr, flush=True)
    total = len(jax.tree.leaves(args)[0])
    run_ours, compile_seconds = prepare(jax.vmap(ours), *args)
    rows = []
    for peer in peers:
        count = min(peer.count, total)
        problems = items(args, count)
        if peer.is_jax:
            batch = jax.tree.map(lambda M, count=count: np.asarray(M[:count], float), args)
            mine, theirs = race(run_ours, prepare(jax.vmap(peer.function), *batch)[0])
            answers = items(theirs.result, count)
        else:
            mine, theirs = race(run_ours, functools.partial(_loop, peer.function, problems))
            answers = theirs.result
        worst = [
            float(
                np.max([error(answer, *item) for answer, item in zip(each, problems, strict=True)])
            )
            for each in (items(mine.result, count), answers)
        ]
        rows.append(
            {
                "work": work,
                "batch": total,
                "peer": peer.name,
                "ours_us": 1e6 * mine.seconds / total,
                "peer_us": 1e6 * theirs.seconds / count,
                "ratio": theirs.seconds / count / (mine.seconds / total),
                "target": peer.target,
                "our_error": worst[0],
                "peer_error": worst[1],
                "compile_s": compile_seconds,
            }
        )
    return rows


def _loop(function: Callable[..., Any], problems: list) -> list:
    return [function(*item) for item in problems]
