"""Optional dependencies. This module does not import JAX."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module.split('.')[0]}. Install the {extra} extra: in a clone of lqgjax, "
            f'run pip install ".[{extra}]"'
        ) from error
