"""The figure of a sweep."""

import os
from typing import Any

import numpy as np

from ..sweeps.results import Results
from ..sweeps.summary import Summary, Tally
from .canvas import literal, new_figure


def sweep_summary(results: Results | str | os.PathLike) -> Any:
    """The distribution of the gap to the optimal cost, and the number of plants by outcome.

    Args:
        results: What `sweep` returned, or its folder.
    """
    results = results if isinstance(results, Results) else Results(results)
    settings, counts = results.settings, results._tally()
    # A sweep of a user's function has no certificate, so it gets no panel of gaps.
    figure, axes = new_figure(1, 1 if "function" in settings else 2)
    summary = counts.summary(settings["method"], settings["count"])
    if "function" not in settings:
        _gaps(axes[0, 0], counts, settings["rtol"], float(np.finfo(settings["dtype"]).eps))
    _outcomes(axes[0, -1], summary, "function" not in settings)
    unfinished = "" if summary.finished == summary.count else f" of {summary.count:,}"
    figure.suptitle(f"{literal(summary.method)} on {summary.finished:,}{unfinished} plants")
    return figure


def _gaps(axis: Any, counts: Tally, rtol: float, eps: float) -> None:
    """Draw the share of the plants whose gap is at most each value.

    Plants for which no gap is known count in the total, so the curve ends below 1 if there are any.
    """
    gaps, below = counts.gap_distribution()
    axis.axvline(rtol, color="gray", linestyle="--", label="tolerance of the certificate")
    if len(gaps):
        # A log axis cannot show a gap of zero or less, so those are drawn at eps.
        gaps = np.maximum(gaps, eps)
        shares = np.concatenate([[0], below, below[-1:]]) / counts.statuses.total()
        axis.step(np.r_[gaps[0], gaps, 3 * max(gaps[-1], rtol)], shares, where="post")
    axis.set(xscale="log", xlabel="gap: (cost - optimal cost) / optimal cost")
    axis.set(ylim=(0, 1.03), ylabel="share of plants within this gap")
    axis.legend(loc="best", fontsize="small")


def _outcomes(axis: Any, summary: Summary, certifies: bool) -> None:
    """Draw a bar for the number of plants with each outcome, with the failures in red."""
    uncertified = summary.finished - summary.certified - sum(summary.failures.values())
    plants = {"certified": summary.certified, "OK, not certified": uncertified}
    plants = plants if certifies else {"OK": uncertified}
    colors = ["tab:green", "tab:gray"][: len(plants)] + ["tab:red"] * len(summary.failures)
    plants |= summary.failures
    bars = axis.barh(list(plants), list(plants.values()), color=colors)
    axis.bar_label(bars, [f"{count:,}" for count in plants.values()], padding=3)
    axis.set(xlabel="plants", xlim=(0, 1.3 * max(*plants.values(), 1)), axisbelow=True)
    axis.locator_params(axis="x", integer=True, nbins=4)
    axis.grid(False, axis="y")
    axis.invert_yaxis()
