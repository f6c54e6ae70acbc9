"""One workload, timed for lqgjax and for its peers in the same run."""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lqgjax.run.blocks import core_count

from .inputs import items
from .slicot import BINDINGS
from .timing import on_one_core, prepare, race


class Peer(NamedTuple):
    """A function of one item. A JAX peer is vmapped, and any other runs in a Python loop.

    ``arrange`` makes its arguments of an item's, and ``answer`` makes of its result and the item
    what the error is taken of. Neither is timed. Of peers with one name, only the fastest counts.
    """

    name: str
    function: Callable[..., Any]
    target: float | None = None
    is_jax: bool = False
    count: int = 64
    arrange: Callable[..., tuple] = lambda *item: item
    answer: Callable[..., Any] = lambda result, *_: result
    binding: str | None = None


def slicot(name: str, routine: Callable[..., Any], target: float | None, **more: Any) -> list[Peer]:
    """A routine through each of its bindings."""
    return [Peer(name, functools.partial(routine, b), target, binding=b, **more) for b in BINDINGS]


def compare(
    work: str, ours: Callable[..., Any], args: tuple, peers: list[Peer], error: Callable[..., float]
) -> list[dict]:
    """A row for each peer. ``error(answer, *item)`` is the worst of the items that both ran.

    An answer that is not finite has no error, and ours are counted over the whole batch.
    ``ours`` takes the whole batch. On one core it takes that core's share, so one program serves.
    """
    print(work, file=sys.stderr, flush=True)
    distinct, on_cpu = len(jax.tree.leaves(args)[0]), jax.default_backend() == "cpu"
    total = distinct * (1 if on_cpu else _copies_that_fit(args))
    share = -(-total // core_count()) if on_cpu else total
    whole, part = (
        jax.device_put(jax.tree.map(lambda M, rows=rows: M[rows], args))
        for rows in (np.arange(total) % distinct, np.arange(share if on_cpu else 0))
    )
    start = time.perf_counter()
    jax.block_until_ready(ours(*whole))
    first = time.perf_counter() - start

    problems = [items(args, min(peer.count, distinct)) for peer in peers]
    calls = [_call(peer, some) for peer, some in zip(peers, problems, strict=True)]
    if on_cpu:
        calls.append(on_one_core(lambda: ours(*part)))
    mine, *others = race(lambda: ours(*whole), *calls)
    alone = others.pop().seconds / share if on_cpu else None
    rows: dict[str, dict] = {}
    every_answer = items(mine.result, distinct)
    for peer, theirs, some in zip(peers, others, problems, strict=True):
        results = items(theirs.result, len(some)) if peer.is_jax else theirs.result
        answers = [peer.answer(result, *item) for result, item in zip(results, some, strict=True)]
        worst = [_worst(error, each, some) for each in (every_answer[: len(some)], answers)]
        row = {
            "work": work,
            "batch": total,
            "peer": peer.name,
            "binding": peer.binding,
            "ours_us": 1e6 * mine.seconds / total,
            "peer_us": 1e6 * theirs.seconds / len(some),
            "ratio": theirs.seconds / len(some) / (mine.seconds / total),
            "ratio_on_one_core": alone and theirs.seconds / len(some) / alone,
            "target": peer.target,
            "our_error": worst[0],
            "peer_error": worst[1],
            "our_share_unanswered": float(np.mean([not _is_finite(a) for a in every_answer])),
            "compile_s": first - mine.seconds,
        }
        rows[peer.name] = min(rows.get(peer.name, row), row, key=lambda row: row["peer_us"])
    return list(rows.values())


def _copies_that_fit(args: tuple) -> int:
    """A GPU needs a longer batch. With its results and scratch, that leaves most memory free."""
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2e9)
    return int(np.clip(memory // (64 * sum(M.nbytes for M in jax.tree.leaves(args))), 1, 32))


def _is_finite(answer: Any) -> bool:
    return all(np.isfinite(a).all() for a in jax.tree.leaves(answer))


def _worst(error: Callable[..., float], answers: list, problems: list) -> float:
    pairs = zip(answers, problems, strict=True)
    errors = [error(answer, *item) for answer, item in pairs if _is_finite(answer)]
    return float(np.max(errors or [np.nan]))


def _call(peer: Peer, problems: list) -> Callable[[], Any]:
    if peer.is_jax:
        batch = jax.tree.map(lambda *M: np.stack(M), *problems)
        # The peer needs Schur forms, which JAX has only on a CPU.
        return prepare(jax.vmap(peer.function), *jax.device_put(batch, jax.devices("cpu")[0]))[0]
    arranged = [peer.arrange(*item) for item in problems]
    return lambda: [peer.function(*arguments) for arguments in arranged]
