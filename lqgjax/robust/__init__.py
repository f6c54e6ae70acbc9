"""Robustness: analysis of a loop, and the best LQG controller that meets a specification."""

from .analysis import DiskMargin, closed_loop_poles, disk_margin, peak_gains, variances
from .attempts import Design
from .constrained_lqg import design
from .maps import loop_maps, youla_maps
from .norm import Peak, peak_gain
from .specification import template

__all__ = [
    "Design",
    "DiskMargin",
    "Peak",
    "closed_loop_poles",
    "design",
    "disk_margin",
    "loop_maps",
    "peak_gain",
    "peak_gains",
    "template",
    "variances",
    "youla_maps",
]
