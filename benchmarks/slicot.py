"""SLICOT's routines with nothing around them, through slycot and through its C port, ctrlsys.

Each takes matrices that `arranged` has put in the form and the order that SLICOT wants.
"""

import importlib.util

import numpy as np

import lqgjax as lj

# Those that are installed. The benchmark for a GPU runs with either, or with neither.
BINDINGS = tuple(filter(importlib.util.find_spec, ("slycot", "ctrlsys")))
if "slycot" in BINDINGS:
    import slycot
    from slycot import _wrapper as fortran
if "ctrlsys" in BINDINGS:
    import ctrlsys


def _copies(*matrices: np.ndarray) -> list[np.ndarray]:
    """The routines write over their input."""
    return [M.copy("F") for M in matrices]


def arranged(*matrices: np.ndarray) -> tuple[np.ndarray, ...]:
    """In Fortran's order."""
    return tuple(map(np.asfortranarray, matrices))


def generalized_plant(p: lj.Plant) -> tuple:
    """The arguments of `h2_design` for a plant with identity weights."""
    (n, m), r = p.B.shape, len(p.C)
    B, C = np.c_[np.eye(n, n + r), p.B], np.r_[np.eye(n + m, n), p.C]
    D = np.zeros((n + m + r, n + r + m))
    D[n : n + m, n + r :], D[n + m :, n : n + r] = np.eye(m), np.eye(r)
    return n, n + r + m, n + m + r, m, r, *arranged(p.A, B, C, D)


def h2_design(binding: str, *arguments: np.ndarray) -> tuple:
    """sb10hd: A_K, B_K and C_K."""
    if binding == "slycot":
        return slycot.sb10hd(*arguments)[:3]
    return ctrlsys.sb10hd(*arguments[:5], *_copies(*arguments[5:]), 0.0)[:3]


def discrete_h2_design(*arguments: np.ndarray) -> tuple:
    """sb10ed, which only ctrlsys has: A_K, B_K, C_K and D_K."""
    return ctrlsys.sb10ed(*arguments[:5], *_copies(*arguments[5:]), 0.0)[:4]


def riccati(
    binding: str, A: np.ndarray, G: np.ndarray, Q: np.ndarray, time: str = "C"
) -> np.ndarray:
    """sb02md: X with A'X + X A - X G X + Q = 0, or for the time "D" X = A'X (I + G X)^-1 A + Q."""
    if binding == "slycot":
        return fortran.sb02md(time, len(A), *_copies(A, G, Q), sort="S" if time == "C" else "U")[1]
    return ctrlsys.sb02md(
        time, "D", "U", "N", "S" if time == "C" else "U", len(A), *_copies(A, G, Q)
    )[0]


def lyapunov(binding: str, A: np.ndarray, minus_Q: np.ndarray, time: str = "C") -> np.ndarray:
    """sb03md: X with A X + X A' + Q = 0, or for the time "D" X = A X A' + Q."""
    if binding == "slycot":
        return fortran.sb03md(time, len(A), *_copies(A, A, minus_Q), "X", "N", "T")[2]
    # ctrlsys 1.1.1 gets the discrete equation wrong when it is asked to transpose A itself.
    return ctrlsys.sb03md(time, "X", "N", "N", len(A), *_copies(A.T, minus_Q))[0]
