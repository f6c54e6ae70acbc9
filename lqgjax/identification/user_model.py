"""The user's function from parameters to a plant, with the derivatives of that plant's matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.flatten_util
import numpy as np

from ..base.errors import InputError, SolverError
from ..systems.plant import Plant, bare
from ..systems.sampling import discretize

_MATRICES = ("A", "B", "C", "D", "W", "V", "WV")
# The function that was last fitted, with what else its program depends on, and that program.
_last: tuple[Any, tuple, Callable] | None = None


class Parameterized:
    """The user's function, with its parameters as one flat array.

    Attributes:
        start: The flat parameters to start from.
        unflattened: Gives flat values the structure that the user's start has.
        names: What to call each parameter in a message.
    """

    def __init__(self, model: Any, start: Any, dt: float) -> None:
        if not callable(model):
            raise InputError(f"model must be a function that gives a Plant, not {model!r:.60}.")
        if start is None:
            raise InputError("With a model, give start: a first guess at its parameters.")
        self._model, self._dt = model, dt

        def is_array(node: Any) -> bool:
            return isinstance(node, list) and all(np.ndim(entry) == 0 for entry in node)

        try:
            start = jax.tree.map(lambda leaf: np.asarray(leaf, float), start, is_leaf=is_array)
        except (TypeError, ValueError):
            raise InputError("start must be an array of real numbers, or a dict of them.") from None
        self.unflattened: Callable[[Any], Any]
        flat, self.unflattened = jax.flatten_util.ravel_pytree(start)
        self.start = np.asarray(flat, float)
        if not (self.start.size and np.isfinite(self.start).all()):
            raise InputError("start must hold at least one number, and no NaN or infinity.")
        self.names = [
            f"start{jax.tree_util.keystr(path)}{list(index) or ''}"
            for path, leaf in jax.tree.leaves_with_path(start)
            for index in np.ndindex(leaf.shape)
        ]
        self._choose_program((dt, jax.tree.structure(start), self.names))

    def _choose_program(self, key: tuple) -> None:
        """Reuse the program of the same function, so that a further log compiles nothing."""
        global _last
        last = _last
        if last is not None and last[0] is self._model and last[1] == key:
            self._with_derivatives = last[2]
            if self._is_current():
                return
        self._with_derivatives = jax.jit(jax.jacfwd(self._plant_twice, has_aux=True))
        _last = self._model, key, self._with_derivatives

    def _is_current(self) -> bool:
        """Whether the program still gives what the function does, whose variables may have changed.

        They are compared a little off the start, where no parameter is a zero that hides a factor.
        """
        flat = self.start + 1e-3 * np.where(self.start == 0, 1, self.start)
        try:
            now = self.plant(self.unflattened(flat))
        except (InputError, SolverError):
            return False
        then = self.with_derivatives(flat)[0]
        pairs = ([np.asarray(getattr(p, name)) for p in (now, then)] for name in _MATRICES)
        return all(a.shape == b.shape and np.allclose(a, b, 1e-9, 0) for a, b in pairs)

    def plant(self, parameters: Any) -> Plant:
        """The discrete plant of these parameters, which have the user's structure."""
        plant = self._model(parameters)
        if not isinstance(plant, Plant) or plant.A.ndim != 2:
            raise InputError(f"model must give one Plant, not {plant!r:.60}.")
        return discretize(plant, self._dt) if plant.dt is None else plant

    def _plant_twice(self, flat: Any) -> tuple[dict, Plant]:
        """The matrices to differentiate, and the plant itself."""
        plant = bare(self.plant(self.unflattened(flat)))
        return {name: getattr(plant, name) for name in _MATRICES}, plant

    def with_derivatives(self, flat: np.ndarray) -> tuple[Plant, dict[str, np.ndarray]]:
        """The plant, and its matrices' derivatives by name, with the parameter's axis first."""
        try:
            derivatives, plant = self._with_derivatives(flat)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "JAX cannot differentiate the model. Write it with jax.numpy, and with no branch "
                f"on a parameter. JAX said: {str(error).splitlines()[0]}"
            ) from error
        return plant, {name: np.moveaxis(np.asarray(M), -1, 0) for name, M in derivatives.items()}
