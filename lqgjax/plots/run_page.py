"""The figure of simulated runs against time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.display import printable
from ..base.errors import InputError
from ..base.extras import import_extra
from ..base.trees import is_traced
from ..simulation.rollout import Rollout
from .bundles import Flags, Rows, draw_curves, tally, until_lost, with_note
from .canvas import add_legend, literal, new_figure
from .run_scale import fit_runs

# The signals of a `Rollout`, in the order in which a name is looked for, with the attribute of a
# plant that names them.
_KINDS = {"y": "output_names", "u": "input_names", "x": "state_names", "z": None}
# Up to this many panels stand in one column. More are spread over as many columns as keep the
# figure about square, given that a panel is then 2.5 times as wide as it is high.
_ONE_COLUMN = 4


def runs(
    runs: Rollout | Mapping[str, Rollout], plant: Any = None, *, signals: Any = ("y", "u")
) -> Any:
    """Results of `simulate` against time, with a panel for each signal and a colour for each label.

    A batch is drawn as thin lines, and a single run on top of them. The inputs are held steps.

    A run has blown up if its ``costs`` are not all finite. The legend counts such runs, and they
    are dotted among the others and drawn until they leave the panel. Runs may also stay finite but
    grow over 20 times as large as is typical. The panel then keeps to the typical ones, and says
    how many go off its scale.

    Args:
        runs: One `Rollout`, or several by their labels. Each has its own times and any batch axes.
        plant: What names the signals: a plant, or anything with its ``input_names``,
            ``output_names`` and ``state_names``.
        signals: What to show, as one string or a list. "y", "u", "x" and "z" are all the
            measurements, inputs, states and states of the controller. One signal is chosen as in
            "x[2]", or by any other name that the plant gives it, which is looked for in that order.
            A run that has fewer states than others is left out of the panels of those it lacks.
    """
    by_label = _checked(runs)
    names = _names(by_label, plant)
    panels = _chosen(signals, names)
    columns = 1 if len(panels) <= _ONE_COLUMN else max(2, round(math.sqrt(len(panels) / 2.5)))
    rows = -(-len(panels) // columns)
    figure, grid = new_figure(rows, columns, sharex=True)
    figure.set_size_inches(max(9.6, 4.8 * columns), 1.2 + 1.9 * rows)
    # The panels run down each column, so that the signals of one kind stay together.
    axes = list(grid.T.flat)
    for axis, (kind, index) in zip(axes, panels, strict=False):
        _draw_signal(axis, by_label, kind, index)
        axis.set(ylabel=literal(names[kind][index]))
    for axis in axes[len(panels) :]:
        axis.remove()
    for axis in {*axes[rows - 1 : len(panels) : rows], axes[len(panels) - 1]}:
        axis.set(xlabel="Time")
        axis.tick_params(labelbottom=True)
    figure.align_ylabels()
    if isinstance(runs, Mapping) or _blew_up(runs).any():
        add_legend(figure, axes[0], "upper")
    return figure


def _checked(runs: Any) -> dict[str, Rollout]:
    """One `Rollout` or a mapping of them, as a dict of concrete ones by their labels."""
    if isinstance(runs, Rollout):
        runs = {"runs" if runs._batch else "run": runs}
    if not (isinstance(runs, Mapping) and runs):
        given = "an empty dict" if isinstance(runs, Mapping) else type(runs).__name__
        raise InputError(
            f"runs must be a result of simulate, or a dict of them by their labels, not {given}."
        )
    for label, run in runs.items():
        if not isinstance(run, Rollout):
            raise InputError(f"{label!r} must be a result of simulate, not {type(run).__name__}.")
        if is_traced(run):
            raise InputError(f"{label!r} is traced. Draw it outside jit, grad and vmap.")
        if not run.costs.ndim or not run.costs.size:
            raise InputError(f"{label!r} has no samples: its costs have shape {run.costs.shape}.")
    return dict(runs)


def _names(runs: dict[str, Rollout], plant: Any) -> dict[str, list[str]]:
    """The names of the signals of each kind, with ``x[0]`` and the like where the plant has none.

    The runs must agree on the inputs and the measurements. They may differ in their states, since
    a delay adds states after the plant's own, and controllers have any order.
    """
    names = {}
    for kind, attribute in _KINDS.items():
        sizes = {label: getattr(run, kind).shape[-1] for label, run in runs.items()}
        listed = ", ".join(f"{label!r} has {size}" for label, size in sizes.items())
        if kind in "yu" and len(set(sizes.values())) > 1:
            raise InputError(f"The runs must have the same number of signals {kind}, but {listed}.")
        given: list[str] = []
        if plant is not None and attribute is not None:
            if not hasattr(plant, attribute):
                raise InputError(
                    f"plant only gives the names of the signals, but this {type(plant).__name__} "
                    f"has no {attribute}."
                )
            given = list(getattr(plant, attribute))
            if kind in "yu" and len(given) not in sizes.values():
                raise InputError(f"The plant has {len(given)} {attribute}, but {listed}.")
        most = max(sizes.values())
        names[kind] = given[:most] + [f"{kind}[{i}]" for i in range(len(given), most)]
    return names


def _chosen(signals: Any, names: dict[str, list[str]]) -> list[tuple[str, int]]:
    """The kind and the index of each signal that the caller's ``signals`` ask for."""
    # The first meaning of a word is kept, so that "x" and "x[0]" mean the same for every plant.
    meanings = {kind: [(kind, i) for i in range(len(names[kind]))] for kind in names}
    each = [signal for of_kind in meanings.values() for signal in of_kind]
    meanings |= {f"{kind}[{i}]": [(kind, i)] for kind, i in each}
    for kind, i in each:
        meanings.setdefault(names[kind][i], [(kind, i)])
    words = signals if isinstance(signals, list | tuple) else [signals]
    for word in words:
        if not (isinstance(word, str) and word in meanings):
            known = printable(", ".join(dict.fromkeys(names[kind][i] for kind, i in each)))
            raise InputError(
                f'signals has {word!r:.60}. It takes "y", "u", "x" and "z", one signal such as '
                f'"y[0]", or these names: {known:.400}.'
            )
    panels = [signal for word in words for signal in meanings[word]]
    if not panels:
        raise InputError(f"signals is {signals!r}, which leaves nothing to draw.")
    return panels


def _as_rows(run: Rollout, values: Any) -> Rows:
    """One number for each sample of each run, with a row for each run."""
    values = np.broadcast_to(np.asarray(values, float), run.costs.shape)
    return values.reshape(-1, run.costs.shape[-1])


def _blew_up(run: Rollout) -> Flags:
    """The runs with a cost that is not finite."""
    return ~np.isfinite(_as_rows(run, run.costs)).all(1)


def _draw_signal(axis: Any, runs: dict[str, Rollout], kind: str, index: int) -> None:
    """Draw one signal of all the runs."""
    values, blown = [], [_blew_up(run) for run in runs.values()]
    for run in runs.values():
        signal = np.asarray(getattr(run, kind))
        values.append(_as_rows(run, signal[..., index] if index < signal.shape[-1] else np.nan))
    fit_runs(axis, values, blown)
    style: dict[str, Any] = {"drawstyle": "steps-post" if kind == "u" else "default"}
    if any(run._batch for run in runs.values()):
        # A white edge sets a single run off from a dense bundle behind it.
        edged = import_extra("matplotlib.patheffects", "plot").withStroke
        style["path_effects"] = [edged(linewidth=2.7, foreground="white")]
    for number, ((label, run), y, lost) in enumerate(zip(runs.items(), values, blown, strict=True)):
        note = tally(blew_up=lost) if run._batch else "blew up" if lost[0] else ""
        draw_curves(
            axis,
            _as_rows(run, run.times),
            until_lost(axis, y, lost),
            batch=bool(run._batch),
            dotted=lost,
            color=f"C{number % 10}",
            label=with_note(literal(label), note),
            **style,
        )
