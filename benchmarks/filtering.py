"""`kalman_filter` beside statsmodels and dynamax, on batches and on one long record.

Each gives the estimates, their covariances and the log-likelihood. The plants have 4 states, and
two inputs and outputs.
"""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import lqgjax as lj

from .timing import prepare, race

# statsmodels runs in a Python loop, over at most this many records.
_LOOPED = 32


def _statsmodels(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, u: np.ndarray, y: np.ndarray
) -> Callable:
    """A call that gives the log-likelihood of one record. Setting the filter up is not timed."""
    model = KalmanFilter(2, 4, transition=A, design=C, selection=np.eye(4))
    model.bind(y.copy())
    model["state_cov"], model["obs_cov"], model["state_intercept"] = np.eye(4), np.eye(2), B @ u.T
    model.initialize_known(np.zeros(4), np.eye(4))
    return lambda: model.filter().llf


def _dynamax(A: jax.Array, B: jax.Array, C: jax.Array, u: jax.Array, y: jax.Array) -> tuple:
    """In dynamax an input moves the state of its own sample, so it gets each a sample later."""
    u = jax.numpy.roll(u, 1, axis=0)
    sizes = np.zeros(4), np.eye(4), A, np.eye(4), C, np.eye(2)
    return inference.lgssm_filter(
        inference.make_lgssm_params(*sizes, dynamics_input_weights=B), y, u
    )


def _rows(count: int, samples: int) -> Iterator[dict]:
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=(count, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    u, y = rng.normal(size=(2, count, samples, 2))
    plants = lj.Plant(A, B, C, dt=1)

    def ours() -> lj.Filtered:
        return lj.kalman_filter(plants, u, y, initial_covariance=1)

    start = time.perf_counter()
    jax.block_until_ready(ours())
    first = time.perf_counter() - start
    looped = [_statsmodels(*item) for item in list(zip(A, B, C, u, y, strict=True))[:_LOOPED]]
    dynamax = prepare(jax.vmap(_dynamax), A, B, C, u, y)[0]
    mine, *others = race(ours, lambda: [call() for call in looped], dynamax, rounds=3)
    answers = {"statsmodels": others[0].result, "dynamax": others[1].result.marginal_loglik}
    for (peer, answer), theirs in zip(answers.items(), others, strict=True):
        each, difference = (
            theirs.seconds / len(answer),
            np.asarray(answer) / mine.result.log_likelihood[: len(answer)] - 1,
        )
        yield {
            "work": f"{count:,} records of {samples:,} samples",
            "peer": peer,
            "ours_ns_per_sample": 1e9 * mine.seconds / count / samples,
            "ratio": each / (mine.seconds / count),
            "likelihood_difference": float(abs(difference).max()),
            "compile_s": first - mine.seconds,
        }


def run(quick: bool = False) -> Iterator[dict]:
    """A row for each size and peer."""
    sizes = [(256, 200)] if quick else [(1024, 1000), (1, 100_000), (1, 1_000_000)]
    for count, samples in sizes:
        yield from _rows(count, samples)
