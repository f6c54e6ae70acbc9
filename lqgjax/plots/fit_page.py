"""The figure of an identified model beside its log."""

from typing import Any

import numpy as np

from ..base.errors import InputError
from ..identification.experiment import Identified
from .canvas import literal, new_figure


def model_fit(found: Identified) -> Any:
    """Each measured output with its simulation, and below it the errors of one-step prediction.

    The model is the one that had not yet seen the held-out samples, which are shaded. The scores
    in the titles are those of `ModelFit`. Several
    records follow one another. The residuals of a good model are even noise about zero.
    """
    if not isinstance(found, Identified):
        raise InputError(f"This takes the result of identify, not {type(found).__name__}.")
    fit, names = found.fit, found.plant.output_names
    time = np.arange(len(fit.measured)) * found.plant.dt
    figure, axes = new_figure(2 * len(names), sharex=True, height_ratios=[2, 1] * len(names))
    figure.set_size_inches(9.6, 0.6 + 3.4 * len(names))
    restarts = "" if fit.horizon is None else f", restarted every {fit.horizon} samples"
    for index, (name, (above, below)) in enumerate(zip(names, axes.reshape(-1, 2), strict=True)):
        # Dots show a reading that has gaps on both sides, which a line would not.
        style = "-" if np.isfinite(fit.measured[:, index]).mean() > 0.9 else "."
        above.plot(time, fit.measured[:, index], style, color="0.55", label="measured")
        limits = above.get_ylim()  # A simulation that runs away must not flatten the readings.
        simulated = np.asarray(fit.simulated[:, index])
        above.plot(time, simulated, style, linewidth=1, markersize=2, label=f"simulated{restarts}")
        below.plot(time, fit.residuals[:, index], style, color="C1", linewidth=0.6, markersize=2)
        for axis in above, below:
            shade = {"color": "C2", "alpha": 0.12, "linewidth": 0, "label": "held out"}
            axis.fill_between(
                time, 0, 1, where=fit.held_out, transform=axis.get_xaxis_transform(), **shade
            )
        scores = (
            f"{fit.simulation[index]:.1%} simulated, {fit.prediction[index]:.1%} one step ahead"
        )
        above.set(title=f"Held-out fit: {scores}", ylabel=literal(name), ylim=limits)
        below.set(ylabel="Residual")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    axes[-1, 0].set(xlabel="Time", xlim=(0, time[-1]))
    return figure
