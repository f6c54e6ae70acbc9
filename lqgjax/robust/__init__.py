"""Robustness: analysis of a loop, and the best LQG controller that meets a specification."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
