"""Optimization over the controller's own matrices."""

from . import lqr

__all__ = ["lqr"]
