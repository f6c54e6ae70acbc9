"""A user's function as the method of a sweep, and the columns that its dict gives.

A chunk runs under `jax.vmap`. There nothing raises, so a plant that is in doubt runs again alone,
where its error gives its row a status. A function that JAX cannot trace runs alone on every plant.
So does one that draws random numbers outside JAX, since under `jax.vmap` all would share one draw.
"""

import collections
import functools
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ...base.display import printable
from ...base.errors import InputError, SolverError
from ...base.periods import FixedPeriod, map_periods
from ...base.status import Status
from ...base.trees import is_traced, item
from ...run.jobs import Workers
from ...systems.optimum import find_optimum
from ...systems.plant import Plant, check_plant
from ..devices import map_on_devices
from ..sources import Marks
from . import draws
from .function_identity import Survey

# A function that makes its own generator may give one outcome, such as a sign, several times by
# chance. So at first it is repeated so many times, if there is time.
_MOST_REPEATS = 20
# Repeats take no more than these seconds and this share of the time, apart from the first one.
_FREE_SECONDS, _SHARE_OF_TIME = 1, 0.05


class Row(NamedTuple):
    """What the function gave for one plant."""

    values: dict[str, Any]
    status: int
    message: str | None


class ChunkResults(NamedTuple):
    """The results of a user's function on a chunk.

    Attributes:
        columns: What `jax.vmap` gave, by name. It is empty if every plant ran alone.
        alone: The rows that were made alone instead, by the plant's place in the chunk.
    """

    columns: dict[str, np.ndarray]
    alone: dict[int, Row]


class _Unfit(Exception):
    """The function returned what no table can hold, which is no fault of one plant."""


class UsersMethod:
    """``function(plant, **parameters)``, which returns a dict."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._is_random = False
        self._seconds_running, self._seconds_repeating = 0.0, 0.0

    def __reduce__(self) -> tuple:
        """Pickle only the function. A worker finds out the rest for itself."""
        return UsersMethod, (self.function,)

    @functools.cached_property
    def survey(self) -> Survey:
        """What the function reaches in this process."""
        return Survey(self.function)

    @property
    def name(self) -> str:
        """The function's name and "()", which tells it from that of any built-in method."""
        function = getattr(self.function, "func", self.function)
        return printable(getattr(function, "__name__", type(function).__name__)) + "()"

    def run(
        self, plants: Plant, marks: list[Marks] | None, parameters: dict[str, Any], on: Workers
    ) -> ChunkResults:
        """Run the function on a batch: under `jax.vmap` if it can, and alone on plants in doubt."""
        plants, on = _with_one_period(plants), Workers(on.devices, failures=[])
        marks = marks or [Marks(None, None)] * len(plants)

        @functools.cache
        def alone(i: int) -> Row:
            plant = marks[i].on(_with_one_period(plants[i]))
            return self._row(plant, {name: a[i] for name, a in parameters.items()})

        columns: dict[str, np.ndarray] = {}
        untraced: list[str] = []
        # One vmap needs plants with the same names and origin, and parameters that JAX can hold.
        if len(set(marks)) == 1 and all(map(_fits_jax, parameters.values())):
            try:
                columns = self._together(plants, marks[0], parameters, on, untraced)
            except _Unfit as error:
                raise InputError(error) from None
            except Exception:  # Either JAX cannot trace it, or the plants will raise this again.
                pass
        # A plant is in doubt if a public function would have raised for it, or a value is not
        # finite.
        flags = [*(on.failures or ()), *(~np.isfinite(a) for a in columns.values())]
        doubtful = np.any([a.reshape(len(plants), -1).any(1) for a in flags], axis=0)
        # vmap gives every plant the same copy of a value that is not traced. That may be a
        # constant. It may also be a time, a random number, or what the function's own handler made
        # of an error in tracing. So the first, middle and last plants run alone, and must give it
        # too.
        sample = (
            (i, name)
            for name in untraced
            if columns
            for i in {0, len(plants) // 2, len(plants) - 1}
        )
        if not columns or not all(
            doubtful[i] or _is_same(alone(i).values.get(name), columns[name][i])
            for i, name in sample
        ):
            columns, doubtful = {}, np.ones(len(plants), bool)
        return ChunkResults(columns, {i: alone(i) for i in np.flatnonzero(doubtful).tolist()})

    def _together(
        self, plants: Plant, marks: Marks, parameters: dict[str, Any], on: Workers, fixed: list[str]
    ) -> dict[str, np.ndarray]:
        """The columns from `jax.vmap`, or none if the plants would share a random draw."""
        code, generators = self.survey.instructions, self.survey.generators
        if self._is_random or draws.makes_an_unseeded_generator(code):
            return {}
        states, start = draws.states_of(generators), time.monotonic()
        together = functools.partial(self._columns, fixed=fixed)
        columns = map_on_devices(together, marks.on(plants), parameters, on=on)
        self._seconds_running += time.monotonic() - start
        if draws.states_of(generators) != states:
            return {}

        # Other sources of chance show only in the results, so two plants are run again. The first
        # is not one of them, since a sweep over the size of a noise often begins at zero.
        pair = np.array([len(plants) // 2, len(plants) - 1])
        inputs = marks.on(item(jax.device_get(plants), pair)), item(parameters, pair)

        def repeat() -> dict[str, np.ndarray]:
            again = functools.partial(self._columns, fixed=[])
            return map_on_devices(again, *inputs, on=Workers(on.devices, failures=[]))

        is_first = not self._seconds_repeating
        previous = item(columns, pair)
        for _ in range(_MOST_REPEATS if is_first and draws.makes_a_generator(code) else 1):
            if self._seconds_repeating > _FREE_SECONDS + _SHARE_OF_TIME * self._seconds_running:
                break
            start, repeated = time.monotonic(), repeat()
            # A whole chunk may round differently, so it takes two runs of the pair to differ.
            self._is_random = not _are_equal(repeated, previous) and not _are_equal(
                repeated, repeat()
            )
            self._seconds_repeating += time.monotonic() - start
            if self._is_random:
                return {}
            previous = repeated
        return columns

    def _values(self, plant: Plant, parameters: dict[str, Any]) -> dict[str, Any]:
        """Call the function, and return its dict. Raise `_Unfit` if no table could hold that."""
        returned = self.function(plant, **parameters)
        if not (isinstance(returned, Mapping) and returned):
            raise _Unfit(
                f"{self.name} must return a dict, whose keys name the columns, as in "
                f"{{'cost': cost}}, but it returned {returned!r:.60}."
            )
        for name, value in returned.items():
            leaves = jax.tree.leaves(value, is_leaf=lambda a: not isinstance(a, list | tuple))
            if not isinstance(name, str) or not all(map(_is_storable, leaves)):
                kind = getattr(value, "dtype", type(value).__name__)
                raise _Unfit(
                    f"{self.name} returned a {kind} under the name {name!r:.60}. A column has a "
                    "string for its name, and holds real numbers of 64 bits, arrays or text."
                )
        return dict(returned)

    def _columns(self, plant: Plant, parameters: dict[str, Any], fixed: list[str]) -> dict:
        """The function's values as JAX arrays, for one plant under `jax.vmap`.

        The names of the values that are not traced are appended to ``fixed``. The result is an
        `OrderedDict`, since JAX would sort the keys of a plain dict and so reorder the columns.
        """
        values = self._values(plant, parameters).items()
        fixed += [name for name, a in values if not is_traced(a)]
        return collections.OrderedDict((name, jax.numpy.asarray(a)) for name, a in values)

    def _row(self, plant: Plant, parameters: dict[str, Any]) -> Row:
        """Run the function on one plant alone, and turn an error or a NaN into the row's status."""
        try:
            values = self._values(plant, parameters)
            values = {name: a if a is None else np.asarray(a) for name, a in values.items()}
        except _Unfit as error:
            raise InputError(error) from None
        except SolverError as error:
            return Row({}, error.status or Status.FUNCTION_FAILED, str(error))
        except InputError as error:
            return Row({}, Status.INVALID_INPUT, str(error))
        except Exception as error:  # Whatever goes wrong with one plant, the others must run.
            # The third frame is the user's function, after this method and `_values`.
            users_frames = traceback.extract_tb(error.__traceback__)[2:3]
            line = "".join(f" at line {frame.lineno}" for frame in users_frames)
            description = f"{type(error).__name__}{line} in {self.name}: {error}"
            return Row({}, Status.FUNCTION_FAILED, description)
        real = {name: a for name, a in values.items() if a is not None and a.dtype.kind == "f"}
        with_nan = [name for name, a in real.items() if np.isnan(a).any()]
        if not with_nan or "status" in values:
            return Row(values, Status.OK, None)
        # If the plant itself has a fault, that is given as the cause of the NaN.
        cause = Status(int(find_optimum(check_plant(plant)).status))
        message = f"The column {with_nan[0]} is NaN. {cause.message if cause else ''}".strip()
        return Row(values, cause or Status.FUNCTION_FAILED, message)


def _are_equal(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> bool:
    return first.keys() == second.keys() and all(
        np.array_equal(first[name], second[name], equal_nan=True) for name in first
    )


def _is_storable(a: Any) -> bool:
    """Whether a column can hold a value: None, flags, text, or real numbers that fit 64 bits."""
    if hasattr(a, "dtype"):
        return getattr(a.dtype, "kind", "") in ("b", "i", "u", "f", "U") and not np.ma.is_masked(a)
    return a is None or isinstance(a, float | str) or (isinstance(a, int) and abs(a) < 2**63)


def _fits_jax(a: np.ndarray) -> bool:
    """Whether an array's integers survive in JAX, which cuts them to 32 bits if x64 is off."""
    return a.dtype.kind not in "iu" or (a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) == a).all()


def _is_same(own: Any, shared: np.ndarray) -> bool:
    """Whether the value from a plant's own run equals the one that vmap gave to all plants."""
    return (
        own is not None
        and own.dtype.kind != "U"
        and np.array_equal(own.astype(shared.dtype), shared)
    )


def _with_one_period(plants: Plant) -> Plant:
    """The plants as JAX arrays, with a sample time that they share as a plain number."""
    if plants.dt is not None and len(times := np.unique(plants.dt)) == 1:
        # Going through text gives the shortest decimal, so that a float32 0.1 becomes 0.1.
        plants = map_periods(lambda _: FixedPeriod(float(str(times[0]))), plants)
    return jax.device_put(plants)
