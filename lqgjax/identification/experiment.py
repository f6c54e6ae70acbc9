"""A log made ready for either kind of model, and the result that a model of it gives."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.display import printable
from ..base.status import Result, Status
from ..systems.plant import Plant, with_names
from ..systems.plant_parts.signals import check_names, labels
from . import doubts
from .lagged import Lagged, longest_lagged
from .log_checks import has_feedback
from .predictor import Predictor, equilibrium
from .records import Record, first_held_out, is_still, joined, ready_to_fit, units_of
from .validation import ModelFit, Traces, model_fit, simulation_horizon, traces


class Identified(Result):
    """What `identify` returns. The status is OK, or POOR_MODEL if there are doubts.

    Attributes:
        plant: The discrete plant from ``u - u0`` to ``y - y0``, with its noise.
        u0: The inputs at the operating point.
        y0: The outputs at which the plant then rests. Of all such points, this is the nearest to
            the log's mean.
        fit: How good the model is, on samples that were held out.
        doubts: Each reason not to trust the model, in words.
        closed_loop: Whether the log shows that the inputs reacted to the outputs.
        delay: The samples of dead time that were found in each input. Each is a state of the
            plant, and those states come last.
        parameters: With ``model``, its fitted parameters, in the structure of ``start``.
        errors: The standard error of each. It is infinite where the log does not determine one.
        covariance: The covariance of the flattened parameters.
    """

    plant: Plant
    u0: np.ndarray
    y0: np.ndarray
    fit: ModelFit
    doubts: tuple[str, ...]
    closed_loop: bool
    delay: tuple[int, ...]
    parameters: Any = None
    errors: Any = None
    covariance: np.ndarray | None = None

    @property
    def message(self) -> str:
        """The doubts, or else the status in words."""
        return " ".join(self.doubts) or super().message


class Trial(NamedTuple):
    """What a model does on the log.

    Attributes:
        fit: Its scores.
        traces: Its errors, once it has been fitted to the whole log.
        closed_loop: Whether the log shows feedback.
        doubts: The doubts that these raise.
    """

    fit: ModelFit
    traces: Traces
    closed_loop: bool
    doubts: list[str]


class Experiment:
    """The user's records, in units of their own spread.

    Attributes:
        offsets: Whether the operating point is to be found.
        sizes: The numbers of inputs and of outputs.
        still_inputs: Whether each input never moves.
        units: The units.
        whole: The records.
        fitted: Each without its held-out part.
        names: What a message calls each signal.
    """

    def __init__(self, records: Sequence[Record], offsets: bool, names: tuple[Any, Any]) -> None:
        self.offsets = offsets
        self.sizes = records[0].u.shape[1], records[0].y.shape[1]
        self._given_names = check_names((*names, None), (*self.sizes, 0))
        inputs, outputs = (
            [printable(name) for name in labels(self._given_names, which, size)]
            for which, size in enumerate(self.sizes)
        )
        self.names = doubts.Names(inputs, outputs)
        doubts.require_moving_outputs(records, self.names)
        self.still_inputs = is_still(joined(records).u)
        self.units = units_of(records, centred=offsets)
        self.whole = [self.units.normalized(record) for record in records]
        self.fitted = [record.part(0, first_held_out(record)) for record in self.whole]

    @functools.cached_property
    def lagged(self) -> Lagged:
        """The regressions on the whole log."""
        return longest_lagged(ready_to_fit(self.whole))

    def trial(
        self, before: Predictor, after: Predictor, delay: Sequence[int], from_inputs: bool
    ) -> Trial:
        """Try a model, as it was before and after it saw the held-out samples.

        ``from_inputs`` says that in open loop the inputs should explain much of the outputs.
        """
        closed_loop = has_feedback(self.lagged)
        horizon = simulation_horizon(before, self.whole, closed_loop)
        tested, returned = (traces(p, self.whole, delay, horizon) for p in (before, after))
        fit = model_fit(tested, returned, self.whole, self.units, horizon)
        from_inputs = from_inputs and not closed_loop and horizon is None
        of_fit = doubts.of_fit(fit, tested, from_inputs, self.names)
        return Trial(
            fit,
            returned,
            closed_loop,
            [*doubts.of_glitches(returned, self.whole, self.names), *of_fit],
        )

    def result(
        self, plant: Plant, p: Predictor, trial: Trial, causes: list[str], **fields: Any
    ) -> Identified:
        """The result for a plant whose predictor is p. ``causes`` are doubts beside the trial's."""
        u0, y0 = equilibrium(p)
        status = Status.POOR_MODEL if causes or trial.doubts else Status.OK
        return Identified(
            status=jax.device_put(np.int32(status)),
            plant=with_names(plant, self._given_names),
            u0=self.units.u_centre + self.units.u_scale * u0,
            y0=self.units.y_centre + self.units.y_scale * y0,
            fit=trial.fit,
            doubts=(*causes, *trial.doubts),
            closed_loop=trial.closed_loop,
            **fields,
        )
