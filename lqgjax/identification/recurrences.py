"""The recurrence ``x+ = F x + drive`` in NumPy, with no loop over samples that are small.

An array of samples has a vector for each, or a matrix whose columns are runs side by side. F is one
matrix, or has a leading axis with a matrix for each step.
"""

import numpy as np

# From this many numbers in a sample, a step's product outweighs Python's time for the step. A plain
# loop is then quicker, since halving the problem takes twice as many products.
_LARGE_SAMPLE = 600


def times_each(M: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """M times each sample."""
    if samples.ndim == 3:
        return M @ samples
    return samples @ M.T if M.ndim == 2 else np.einsum("tij,tj->ti", M, samples)


def _accumulate(F: np.ndarray, x: np.ndarray) -> None:
    """Do ``x[t + 1] += F x[t]`` for each t in turn, in place.

    Two steps in a row are one step of the same form. So the odd samples come from a problem of half
    the length, and then the even ones from those.
    """
    if len(x) < 2:
        return
    from_even, from_odd = (F, F) if F.ndim == 2 else (F[::2], F[1::2])
    x[1::2] += times_each(from_even, x[:-1:2])
    pairs = F @ F if F.ndim == 2 else F[2::2] @ F[1:-1:2]
    _accumulate(pairs, x[1::2])
    x[2::2] += times_each(from_odd, x[1:-1:2])


def states(F: np.ndarray, drive: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The first state, and the state after each step."""
    x = np.concatenate([first[None], drive])
    if first.size < _LARGE_SAMPLE:
        _accumulate(F, x)
        return x
    each_F = np.broadcast_to(F, (len(drive), *F.shape[-2:]))
    for F_t, now, following in zip(each_F, x[:-1], x[1:], strict=True):
        following += F_t @ now
    return x


def free_states(F: np.ndarray, first: np.ndarray, steps: int) -> np.ndarray:
    """`states` with no drive."""
    return states(F, np.zeros((steps, *first.shape)), first)


def free_outputs(C: np.ndarray, F: np.ndarray, steps: int) -> np.ndarray:
    """``C F^t`` for each t below ``steps``, with one F. Each product doubles the known powers."""
    rows = C
    while len(rows) < steps * len(C):
        rows, F = np.vstack([rows, rows @ F]), F @ F
    return rows.reshape(-1, *C.shape)[:steps]
