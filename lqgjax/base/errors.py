"""The two exceptions of the package. This module does not import JAX."""

from typing import Any


class InputError(ValueError):
    """An argument or a file is not what it has to be. The message names it."""


class SolverError(ValueError):
    """The input is well formed, but the computation has no answer that can be trusted.

    Attributes:
        status: The `Status` that says why.
        result: What the same call returns with ``throw=False``, where there is such a form.
    """

    def __init__(self, message: str, status: int | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.result = result
