"""The counts by which a model in a file is a generalized plant."""

from typing import Any

import numpy as np

from ...systems.generalized import partitioned
from ...systems.host import System
from ..formats.values import as_matrix
from .description import Description
from .lookup import Scope, or_ignore


def stated_counts(scope: Scope, P: System) -> list[int] | None:
    """``nmeas`` and ``ncon``, if the file has them and they count the last of P's signals."""
    names = [name for key in ("nmeas", "ncon") if (name := scope.find(key, outside=False))]
    if len(names) < 2:
        return None
    with or_ignore(names[0]):
        counts = np.concatenate([as_matrix(name, scope.variables[name]).ravel() for name in names])
    # Counts that leave nothing over are those of a larger plant that was built from this one.
    if len(counts) != 2 or (counts % 1).any() or (counts <= 0).any() or (counts >= P.D.shape).any():
        return None
    scope.seen.update(names)
    return counts.astype(int).tolist()


def as_generalized(model: Description, nmeas: Any, ncon: Any) -> Description:
    """The model from u to y, with the other blocks of its matrices."""
    G, blocks = partitioned(model.model, nmeas, ncon)
    counts = {"input_names": ncon, "output_names": nmeas}
    # u and y are the last signals. The states have no count, and ``[-0:]`` keeps them all.
    names = {key: labels[-counts.get(key, 0) :] for key, labels in model.names.items()}
    return model._replace(model=G, names=names, blocks=blocks)
