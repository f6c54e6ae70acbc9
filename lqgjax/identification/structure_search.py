"""The choice of a model's order, its dead time, and whether it has a D.

Structures are compared by Schwarz's criterion, here called the *score*: the merit, plus the log of
the number of samples for each parameter. Starts are cheap and descents are not. So the starts of
every order are scored first, and descents then walk from the best of them while the score falls.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from . import log_checks
from .black_box import BlackBox, Candidate
from .lagged import Lagged, lag_counts, longest_lagged
from .predictor import Predictor
from .records import Record, joined, readings, ready_to_fit
from .subspace import Subspace

# The highest order that is chosen, apart from the states of a dead time.
MOST_STATES = 20
# An order is tried only if the log has this many readings for each of its parameters.
READINGS_PER_PARAMETER = 4
# The scoring of starts ends after this many orders in a row that are no better.
_PATIENCE = 3
# A descent in the search ends at this gain in merit, which is far below the price of a state, or
# after this many steps. The last descent goes further.
_SEARCH = 3.0, 15
_LAST = 0.3, 30
# A D is put in the plant or in the controller only if that wins by this much in score.
_MARGIN_FOR_D = 10
# A D that explains this share of the errors is too large to leave out in silence.
_PLAIN_D = 0.2

Report = Callable[[str], None]


class Structure(NamedTuple):
    """A fitted predictor, with what it needs of the records.

    Attributes:
        predictor: The predictor for the delayed inputs.
        delay: The dead time of each input, in samples.
        direct: Whether its D was fitted. None means that it was not, though the log may show one.
    """

    predictor: Predictor
    delay: tuple[int, ...]
    direct: bool | None


def parameter_count(order: int, inputs: int, outputs: int, direct: bool) -> int:
    """The free numbers of a predictor, with its offsets but without S and the first states."""
    return order * (inputs + 2 * outputs) + outputs * (1 + direct * inputs)


class _Orders:
    """The models of every order for some records, each fitted when it is first asked for."""

    def __init__(self, box: BlackBox, report: Report, least_order: int = 1) -> None:
        self.box, self._report = box, report
        self._sizes = box.records[0].u.shape[1], box.records[0].y.shape[1]
        counts = lag_counts(box.records, least=-(-least_order // self._sizes[1]) + 1)
        self._subspaces = [Subspace(Lagged(box.records, lags), box.direct) for lags in counts]
        self.starts = functools.cache(self._starts)
        allowed = readings(box.records).sum() / READINGS_PER_PARAMETER
        orders = range(1, min(MOST_STATES, self._subspaces[-1].most_states) + 1)
        self._most = max((n for n in orders if self._parameters(n) <= allowed), default=1)

    def _parameters(self, order: int) -> int:
        return parameter_count(order, *self._sizes, self.box.direct)

    def score(self, model: Candidate) -> float:
        """Schwarz's criterion. Each record's first state is charged only twice its chance gain."""
        order, first_states = model.predictor.order, len(self.box.records)
        price = np.log(self.box.samples) * self._parameters(order) + 2 * order * first_states
        return model.merit + price

    def score_with_no_states(self) -> float:
        """The score of a plain gain, or without a D of white noise."""
        lagged = Lagged(self.box.records, 0)
        log_det = lagged.log_det(lagged.y([0]), lagged.u([0]) if self.box.direct else [])
        return self.box.samples * log_det + np.log(self.box.samples) * self._parameters(0)

    def _starts(self, order: int) -> list[Candidate]:
        """The starts of this order, with the best first."""
        self._report(f"Trying starts of order {order}.")
        usable = (one for one in self._subspaces if one.most_states >= order)
        starts = (self.box.assessed(one.start(order, self.box.radius)) for one in usable)
        return sorted(starts, key=self.score)

    def _best_start(self) -> Candidate:
        """The start with the best score, of any order."""
        best = self.starts(1)[0]
        for order in range(2, self._most + 1):
            if order > best.predictor.order + _PATIENCE:
                break
            best = min(best, self.starts(order)[0], key=self.score)
        return best

    def refined(self, start: Candidate) -> Candidate:
        """The end of a short descent from this start."""
        message = f"Fitting a model of order {start.predictor.order}."
        # On a measured log, which no linear model fits exactly, a descent can crawl on for long.
        # Steps that gain less than a state costs seldom change the choice, so they end it.
        state_price = np.log(self.box.samples) * (self._parameters(1) - self._parameters(0))
        return self.box.refined(start, *_SEARCH, lambda: self._report(message), state_price)

    @functools.cached_property
    def first_fit(self) -> Candidate:
        """The end of a short descent from the best start of any order."""
        return self.refined(self._best_start())

    def _one_lower(self, model: Candidate) -> Candidate:
        """The fit with one state less, from the better of its own start and this model cut down."""
        order = model.predictor.order - 1
        cut = self.box.assessed(self.box.balanced(model.predictor, order))
        return self.refined(min(cut, self.starts(order)[0], key=self.score))

    def lowered(self, best: Candidate) -> Candidate:
        """The best of this model and those below it, down to the first that is no better."""
        while best.predictor.order > 1 and np.isfinite(best.merit):
            if not self.score(lower := self._one_lower(best)) < self.score(best):
                break
            best = lower
        return best

    def best(self) -> Candidate:
        """The fitted model with the best score."""
        first = self.first_fit
        best = self.lowered(first)
        while best.predictor.order >= first.predictor.order and best.predictor.order < self._most:
            higher = self.refined(self.starts(best.predictor.order + 1)[0])
            if not self.score(higher) < self.score(best):
                break
            best = higher
        return best

    def of_order(self, order: int) -> Candidate:
        """The best fit of this order, from each of its starts."""
        return min(map(self.refined, self.starts(order)), key=self.score)


def _direct_is_in_plant(with_D: _Orders, without_D: _Orders, report: Report) -> bool | None:
    """Whether the plant has the D that makes u and y move together, or None if that is unclear.

    A D in the controller looks the same as one in the plant. Either explains the log, but the wrong
    one needs a plant and a controller that each hold the other's states too. So both halves of the
    loop are modelled both ways, and the simpler pair wins.
    """
    # The controller reads y and gives u. Where a reading is missing, it is taken as the mean.
    backwards = [Record(np.nan_to_num(one.y), one.u) for one in with_D.box.records]

    def controllers(direct: bool) -> _Orders:
        return _Orders(BlackBox(backwards, direct, with_D.box.offsets), report)

    def score(half: _Orders) -> float:
        return min(half.score(half.first_fit), half.score_with_no_states())

    in_plant = score(with_D) + score(controllers(False))
    in_controller = score(without_D) + score(controllers(True))
    return None if abs(in_plant - in_controller) < _MARGIN_FOR_D else in_plant < in_controller


class _Choice(NamedTuple):
    """A dead time for each input, the model that was fitted with it, and the score of both."""

    delay: tuple[int, ...]
    model: Candidate
    score: float


class _Delays:
    """The search for the best dead time and order, by steps of one sample from a guess."""

    def __init__(
        self,
        records: Sequence[Record],
        guess: tuple[int, ...],
        direct: bool,
        offsets: bool,
        report: Report,
    ) -> None:
        # Every model must be scored on the same samples, so all skip those that the longest needs.
        self._guess, self._longest = guess, max(guess) + 2

        @functools.cache
        def orders(delay: tuple[int, ...]) -> _Orders:
            stretches = ready_to_fit(records, delay, self._longest)
            return _Orders(BlackBox(stretches, direct, offsets), report)

        self._orders = orders
        # A dead time is the best of many, and so gains more by chance than another parameter does.
        self._price = 2 * np.log(orders(guess).box.samples)

    def _choice(self, delay: tuple[int, ...], model: Candidate) -> _Choice:
        score = self._orders(delay).score(model) + self._price * np.count_nonzero(delay)
        return _Choice(delay, model, score)

    def _moved(self, best: _Choice, index: int, samples: int) -> _Choice:
        """The choice with this dead time for one input, and an order that is no higher."""
        delay, p = (*best.delay[:index], samples, *best.delay[index + 1 :]), best.model.predictor
        orders = self._orders(delay)
        start = min(orders.box.assessed(p), orders.starts(p.order)[0], key=orders.score)
        trial = self._choice(delay, orders.refined(start))
        # A change of dead time may do the work of a state, so a near miss gets a lower order.
        if trial.score < best.score + self._price:
            return self._choice(delay, orders.lowered(trial.model))
        return trial

    def best(self) -> _Choice:
        """The best choice near the guess, or that with no dead time at all."""
        best = self._choice(self._guess, self._orders(self._guess).best())
        for index in range(len(best.delay)):
            for change in -1, 1:
                while 0 <= best.delay[index] + change <= self._longest:
                    trial = self._moved(best, index, best.delay[index] + change)
                    if not trial.score < best.score:
                        break
                    best = trial
            if best.delay[index] > 1 and np.count_nonzero(best.delay) > 1:
                best = min(best, self._moved(best, index, 0), key=lambda one: one.score)
        # A plant that is only slow to respond can look delayed.
        if any(best.delay):
            none = (0,) * len(best.delay)
            best = min(
                best, self._choice(none, self._orders(none).best()), key=lambda one: one.score
            )
        return best


def search(
    records: Sequence[Record], order: int | None, direct: bool | None, offsets: bool, report: Report
) -> Structure:
    """The best model of these records. The order and ``direct`` are chosen where they are None."""
    stretches, none = ready_to_fit(records), (0,) * records[0].u.shape[1]

    @functools.cache
    def orders(direct: bool, least_order: int) -> _Orders:
        return _Orders(BlackBox(stretches, direct, offsets), report, least_order)

    @functools.cache
    def likely_delay(direct: bool) -> tuple[int, ...]:
        return log_checks.likely_delay(stretches, direct) if order is None else none

    @functools.cache
    def best(direct: bool) -> Structure:
        if any(guess := likely_delay(direct)):
            delay, model, _ = _Delays(records, guess, direct, offsets, report).best()
            return Structure(model.predictor, delay, direct)
        model = orders(direct, 1).best() if order is None else orders(direct, order).of_order(order)
        return Structure(model.predictor, none, direct)

    if direct is not None:
        return best(direct)
    lagged = longest_lagged(stretches)
    share = log_checks.share_at_once(lagged)
    if share > _PLAIN_D and log_checks.is_plainly_open_loop(lagged, joined(stretches).u):
        return best(True)
    # Inputs that take some samples to act do not also act at once.
    if not share or (any(likely_delay(False)) and all(best(False).delay)):
        return best(False)
    in_plant = _direct_is_in_plant(orders(True, 1), orders(False, 1), report)
    if in_plant is None and share > _PLAIN_D:
        return best(False)._replace(direct=None)
    return best(bool(in_plant))


def refitted(
    structure: Structure, records: Sequence[Record], offsets: bool, report: Report
) -> Structure:
    """Fit the structure's predictor closely to these records, keeping its order, delay and D."""
    stretches = ready_to_fit(records, structure.delay, max(structure.delay))
    box = BlackBox(stretches, bool(structure.direct), offsets)
    start = box.assessed(box.balanced(structure.predictor, structure.predictor.order))
    p = box.refined(start, *_LAST, lambda: report("Fitting the whole log.")).predictor
    # The fit has taken some of the noise for signal, by one reading for each free number.
    outputs, inputs = p.D.shape
    free = parameter_count(p.order, inputs, outputs, box.direct) + p.order * len(stretches)
    share = min(free / readings(stretches).sum(), 0.5)
    return structure._replace(predictor=p._replace(S=p.S / (1 - share)))
