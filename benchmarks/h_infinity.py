"""`h_infinity` beside SLICOT's ``sb10ad``: its speed, and its answers on many problems.

SLICOT's ``ab13dd`` measures every loop. ``sb10ad`` runs only its bisection, since its later scan
can take minutes, and it has no discrete form in slycot.
"""

import contextlib
import functools
import sys
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import slycot

import lqgjax as lj
from lqgjax.robust.minimax.mixed_weights import weighted_plant

from .inputs import published
from .minimax_problems import (
    REGULAR,
    SINGULAR,
    Problem,
    by_slicot,
    draw,
    in_random_units,
    loop_norm,
)
from .processes import ROOT, timed_program, write_bytecode
from .timing import on_one_core, race

RTOL = 0.01
# SLICOT runs in a Python loop, over this many of a batch.
_LOOPED = 64
# sb10ad must be given a level that is reached. python-control gives it 1e100, which is far slower.
_SAFE_START = 1e8
_TEXTBOOK = (
    "import scipy.signal; G = scipy.signal.lti([], [-0.1, -20, -20], 8000)\n"
    "lj.robust.mixed_sensitivity(G, lj.robust.template(1e4, 1 / 1.5, 0.001), {w2})"
)


def _stacked(problems: list[Problem], dt: float | None = None) -> lj.StateSpace:
    return lj.StateSpace(*map(np.stack, zip(*problems, strict=True)), dt=dt)


def _speed(count: int) -> Iterator[dict]:
    problems = [draw("gaussian", seed) for seed in range(count)]
    batch = _stacked(problems)

    def ours() -> lj.robust.HInfinity:
        return lj.robust.h_infinity(batch, 2, 2, rtol=RTOL)

    start = time.perf_counter()
    gammas = np.asarray(ours().gamma)
    first = time.perf_counter() - start

    def peer(is_told: bool) -> list:
        """Its bisection is linear, and its tolerance absolute. So its time depends on its start."""
        return [
            by_slicot(problem, 2, 2, 10 * gamma if is_told else _SAFE_START, RTOL * gamma)
            for problem, gamma in zip(problems[:_LOOPED], gammas, strict=False)
        ]

    peers = {f"sb10ad from {_SAFE_START:.0e}": False, "sb10ad from ten times the answer": True}
    calls = (functools.partial(peer, is_told) for is_told in peers.values())
    both, one, *others = race(ours, on_one_core(ours), *calls, rounds=5)
    for name, theirs in zip(peers, others, strict=True):
        each = theirs.seconds / _LOOPED
        yield {
            "work": f"{count:,} problems of 4 states",
            "peer": name,
            "ours_us": 1e6 * both.seconds / count,
            "peer_us": 1e6 * each,
            "ratio": each * count / both.seconds,
            "on_one_core": each * count / one.seconds,
            "compile_s": first - both.seconds,
        }
    write_bytecode(ROOT / "lqgjax")
    for name, w2 in ("regular", 1), ("singular", None):
        seconds = timed_program(ROOT, _TEXTBOOK.format(w2=w2))[1]
        yield {"work": f"a first process on one {name} problem", "seconds": seconds}


def _slicot_norm(problem: Problem, nmeas: int, ncon: int, level: float) -> float:
    """The true norm of the loop that ``sb10ad`` designs from this level, or +inf if it fails."""
    with contextlib.suppress(slycot.exceptions.SlycotError, np.linalg.LinAlgError):
        controller = by_slicot(problem, nmeas, ncon, 10 * level, RTOL / 10 * level)[1]
        return loop_norm(problem, controller, is_discrete=False)
    return np.inf


def _summary(work: str, found: dict[str, np.ndarray]) -> dict:
    """A row from each problem's status, gamma, lower, measured norm and SLICOT's norm."""
    ok = found["status"] == lj.Status.OK
    gamma, lower, norm, peer = (found[key][ok] for key in ("gamma", "lower", "norm", "peer"))
    return {
        "work": work,
        "problems": len(ok),
        "ok": int(ok.sum()),
        "tight": int((gamma <= (1 + RTOL) * lower).sum()),
        "unstable": int(np.isinf(norm).sum()),
        "worst_norm_error": float(abs(norm / gamma - 1).max()),
        "slicot_solves": int((peer <= (1 + RTOL) * gamma).sum()),
        "most_lower_over_slicot": float(np.nan_to_num(lower / peer).max()),
    }


def seeded(family: str, count: int, dt: float | None) -> dict[str, np.ndarray]:
    """The figures for `_summary`. We get random units, and SLICOT even ones."""
    problems, rows = [draw(family, seed, dt) for seed in range(count)], []
    scaled, units = zip(
        *(in_random_units(p, i, bool(dt)) for i, p in enumerate(problems)), strict=True
    )
    found = jax.tree.map(
        np.asarray, lj.robust.h_infinity(_stacked(list(scaled), dt), 2, 2, throw=False)
    )
    for index, (problem, unit) in enumerate(zip(problems, units, strict=True)):
        one = found[index]
        norm = loop_norm(problem, unit.undone(one.controller), bool(dt))
        gamma, lower = one.gamma / unit.z, one.lower / unit.z
        peer = np.nan if dt or one.status else _slicot_norm(problem, 2, 2, gamma)
        rows.append((one.status, gamma, lower, norm, peer))
    return dict(zip(("status", "gamma", "lower", "norm", "peer"), np.array(rows).T, strict=True))


def _seeded(count: int) -> Iterator[dict]:
    for dt in None, 0.1:
        for kind, families in ("regular", REGULAR), ("singular", SINGULAR):
            parts = [seeded(family, count, dt) for family in families]
            found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            yield _summary(f"{'discrete' if dt else 'continuous'}, {kind}", found)


def _published() -> Iterator[dict]:
    """Mixed sensitivity, with a bandwidth of a tenth of the plant's median pole, and w2 = 0.1."""
    rows = []
    for data in published():
        G = lj.StateSpace(data["A"], data["B"], data["C"])
        rates = abs(np.linalg.eigvals(G.A))
        bandwidth = np.median(rates[rates > 1e-6 * rates.max()]) / 10 if rates.max() > 1e-6 else 0.1
        w1 = lj.robust.template(100, 0.5, bandwidth / 100)
        P, sizes = weighted_plant(G, w1, 0.1, None), G.D.shape
        found, problem = (
            lj.robust.h_infinity(P, *sizes, throw=False),
            Problem(*map(np.asarray, jax.tree.leaves(P))),
        )
        k, gamma = found.controller, float(found.gamma)
        norm = loop_norm(problem, (k.A, k.B, k.C, k.D), False)
        peer = _slicot_norm(problem, *sizes, gamma) if found.ok else np.nan
        rows.append((int(found.status), gamma, float(found.lower), norm, peer))
        print(data["name"], len(P.A), *rows[-1], file=sys.stderr, flush=True)
    if rows:
        names = "status", "gamma", "lower", "norm", "peer"
        yield _summary("published plants", dict(zip(names, np.array(rows).T, strict=True)))


def run(quick: bool = False) -> Iterator[dict]:
    """The rows of speed, and then those of accuracy."""
    with warnings.catch_warnings(action="ignore"):
        yield from _speed(256 if quick else 2048)
        yield from _seeded(10 if quick else 100)
        if not quick:
            yield from _published()
