"""What the readers of MATLAB's formats share."""

import numpy as np

from .variables import Unreadable

NOT_A_MATRIX = Unreadable("is a cell array, an array of structs or a function, not a matrix.")


def matlab_object(name: str, class_name: str) -> Unreadable:
    """An object, which only MATLAB can decode."""
    if class_name in ("ss", "tf", "zpk", "idss", "genss", "uss"):
        return Unreadable(
            f"is a MATLAB {class_name} object, which only MATLAB can read. Export it there with: "
            f"[A,B,C,D,Ts] = ssdata({name}); save('model.mat','A','B','C','D','Ts')",
            is_model=True,
        )
    return Unreadable(f"is a {class_name:.60} object, not a matrix.")


def densify(shape: tuple, rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A matrix from its compressed sparse columns."""
    starts = starts.astype(np.int64)
    counts, total = np.diff(starts), starts[-1]
    if len(counts) != shape[1] or starts[0] or (counts < 0).any() or total > len(rows):
        raise ValueError("bad sparse columns")
    rows = rows[:total].astype(np.int64)
    if (rows < 0).any() or total > len(values):
        raise ValueError("bad sparse rows")
    dense = np.zeros(shape, np.result_type(values, np.float64))
    np.add.at(dense, (rows, np.repeat(np.arange(shape[1]), counts)), values[:total])
    return dense
