"""SLICOT's and SIPPY's subspace methods, as a process of their own.

    python -m benchmarks.identify_peers PEER FILE...

Each .npz file holds u, y and the order. It is replaced by the model and the seconds that it took.
"""

import importlib
import sys
import time

import numpy as np

# The length of the past and of the future.
HORIZON = 15


def slicot(u: np.ndarray, y: np.ndarray, order: int) -> tuple:
    """N4SID, by ib01ad and ib01bd: A, B, C, D and the Kalman gain."""
    import ctrlsys

    sizes, signals = (u.shape[1], y.shape[1]), map(np.asfortranarray, (u, y))
    factor = ctrlsys.ib01ad("N", "C", "N", "O", "N", "N", HORIZON, *sizes, *signals, 0.0, -1.0)[1]
    A, C, B, D, *_, L, _, _ = ctrlsys.ib01bd(
        "N", "A", "K", HORIZON, order, *sizes, len(y), factor, 0.0
    )
    return A, B, C, D, L


def sippy(u: np.ndarray, y: np.ndarray, order: int) -> tuple:
    """PARSIM-K, which is SIPPY's method for closed loops."""
    from sippy_unipi import system_identification

    horizons = {"SS_f": HORIZON, "SS_p": HORIZON}
    model = system_identification(y.T, u.T, "PARSIM-K", SS_fixed_order=order, **horizons)
    return model.A, model.B, model.C, model.D, model.K


def main(peer: str, *files: str) -> None:
    """Fit each file's log."""
    fit = {"SLICOT": slicot, "SIPPY": sippy}[peer]
    importlib.import_module({"SLICOT": "ctrlsys", "SIPPY": "sippy_unipi"}[peer])  # Untimed.
    for file in files:
        log = dict(np.load(file))
        start = time.perf_counter()
        matrices = fit(log["u"], log["y"], int(log["order"]))
        np.savez(file, *matrices, seconds=time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
