"""LQG control on JAX, in continuous and discrete time.

The public names are listed in ``__init__.pyi``. They load on first use, so that the command can
print its help without importing JAX.
"""

# JAX and SciPy import this late, which Python refuses in a thread that outlives the main one.
import concurrent.futures.thread  # noqa: F401

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
