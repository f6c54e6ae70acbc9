"""Robustness: analysis of a loop, and the best LQG controller that meets a specification."""

from .analysis import DiskMargin, closed_loop_poles, disk_margin, peak_gains, variances
from .attempts import Design
from .classical import Margins, margins
from .constrained_lqg import design
from .maps import loop_maps, youla_maps
from .norm import Peak, peak_gain
from .specification import template
from .steps import Responses, step_responses

__all__ = [
    "Design",
    "DiskMargin",
    "Margins",
    "Peak",
    "Responses",
    "closed_loop_poles",
    "design",
    "disk_margin",
    "loop_maps",
    "margins",
    "peak_gain",
    "peak_gains",
    "step_responses",
    "template",
    "variances",
    "youla_maps",
]
