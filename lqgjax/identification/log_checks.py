"""What regressions on the past say of an experiment: its feedback, excitation and dead time."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .lagged import Lagged, lag_counts
from .records import Record

# An effect is real if chance alone would give it less often than this.
SIGNIFICANT = 1e-4
# Feedback counts if past outputs explain this share of the inputs' variance that past inputs leave.
_LEAST_FEEDBACK = 0.02
# A loop is not excited if less than this share of what is new in its input comes from outside it.
_LEAST_EXCITATION = 1e-3
# The same share, for a log whose past shows no feedback.
_HIDDEN_EXCITATION = 1e-4
# A variance of the input that is too small to count as new.
_PREDICTABLE = 1e-10
# An input with no more levels than this was made of steps, and not by a linear controller.
_MOST_LEVELS = 16
# The most samples of dead time that are looked for.
LONGEST_DELAY = 100
# The lags over which the search for a dead time lets an input act.
_WINDOW = 8


def has_feedback(lagged: Lagged) -> bool:
    """Whether past outputs help to foretell the inputs, as they do under a controller."""
    u, own_past, past_y = lagged.u([0]), lagged.u(lagged.past), lagged.y(lagged.past)
    explained = lagged.log_det(u, own_past) - lagged.log_det(u, own_past + past_y)
    return explained > _LEAST_FEEDBACK and lagged.chance(u, own_past, past_y) < SIGNIFICANT


def share_at_once(lagged: Lagged) -> float:
    """The share of what is new in y that the same sample's u explains, or 0 if that may be chance.

    A D in the plant gives such a share, and so does one in the controller.
    """
    y, past, u = lagged.y([0]), lagged.both(lagged.past), lagged.u([0])
    if lagged.chance(y, past, u) > SIGNIFICANT:
        return 0.0
    return float(-np.expm1(lagged.log_det(y, past + u) - lagged.log_det(y, past)))


def inputs_have_effect(records: Sequence[Record], direct: bool) -> bool:
    """Whether the inputs explain more of the outputs than chance would, over some past."""
    # The lags of a smooth input are nearly alike, so only a very short past shows its effect.
    for lags in 1, 2, *lag_counts(records):
        lagged = Lagged(records, lags)
        inputs = lagged.u(range(0 if direct else 1, lags + 1))
        if lagged.chance(lagged.y([0]), lagged.y(lagged.past), inputs) < SIGNIFICANT:
            return True
    return False


def is_stepped(u: np.ndarray) -> bool:
    """Whether one input is made of steps: it has few levels, or mostly keeps its last value."""
    return len(np.unique(u)) <= _MOST_LEVELS or bool((np.diff(u) == 0).mean() > 0.5)


def is_white(lagged: Lagged) -> bool:
    """Whether the inputs' own past says nothing of them."""
    return lagged.chance(lagged.u([0]), [], lagged.u(lagged.past)) > SIGNIFICANT


def is_plainly_open_loop(lagged: Lagged, u: np.ndarray) -> bool:
    """Whether the inputs u show no feedback, and are of a kind that a controller would not make.

    The first alone is not enough. A controller with a D can hide y in u so well that the past of y
    adds nothing to that of u.
    """
    return not has_feedback(lagged) and (all(map(is_stepped, u.T)) or is_white(lagged))


def lacks_excitation(lagged: Lagged, u: np.ndarray) -> bool:
    """Whether some mix of the inputs u is all made by a linear controller, with nothing added.

    Such a log cannot always be told from one in open loop, of a plant with a D and little noise.
    There too the outputs give the inputs almost exactly. So the test is stricter where the past
    shows no feedback.
    """
    now = lagged.u([0])
    # An input that its own past gives almost exactly has nothing new for the outputs to explain.
    floor = _PREDICTABLE * np.eye(len(now))

    def unexplained(known: list[int], outputs: list[int]) -> float:
        """The least share, of what the known columns leave of a mix, that the outputs leave too."""
        before, after = (lagged.regression(now, c)[1] + floor for c in (known, known + outputs))
        return scipy.linalg.eigvalsh(after, before)[0]

    if is_plainly_open_loop(lagged, u):
        # The one controller that can make white noise is a plain gain on white readings.
        return not all(map(is_stepped, u.T)) and unexplained([], lagged.y([0])) < _HIDDEN_EXCITATION
    share = unexplained(lagged.u(lagged.past), lagged.y(range(lagged.lags + 1)))
    return share < (_LEAST_EXCITATION if has_feedback(lagged) else _HIDDEN_EXCITATION)


def independent_movements(lagged: Lagged, index: int) -> float:
    """How many independent signals the lags of one input are, or infinity if all of them are.

    Each sine counts as two.
    """
    sizes = scipy.linalg.svdvals(lagged.R[1:, lagged.u(range(lagged.lags + 1), index)])
    # Rounding a sine to three or four digits must not count as further movements.
    count = int((sizes > 1e-3 * sizes[0]).sum())
    # A smooth input has sizes that fall steadily. A sum of sines has a cliff after the last.
    return count if count < len(sizes) and sizes[count] < 1e-2 * sizes[count - 1] else np.inf


def likely_delay(records: Sequence[Record], direct: bool) -> tuple[int, ...]:
    """A first guess at each input's dead time, in samples.

    Each input gets a window of lags, which slides to where it explains the most. Its first lags are
    then dropped for as long as they explain no more than they cost.
    """
    m, r = records[0].u.shape[1], records[0].y.shape[1]
    window, first = min(_WINDOW, lag_counts(records)[-1]), 0 if direct else 1
    samples, longest = sum(len(one.y) for one in records), max(len(one.y) for one in records)
    # A delay costs each record that many of its first samples.
    affordable = max(longest // 4 - 2, 0)
    most = min(LONGEST_DELAY, affordable, samples // (4 * m))
    lagged = Lagged(records, window, most + window)
    lags = [range(first, window + 1)] * m

    def score(index: int, tried: range) -> float:
        """Schwarz's criterion, with these lags for this input."""
        columns = [c for i in range(m) for c in lagged.u(tried if i == index else lags[i], i)]
        log_det = lagged.log_det(lagged.y([0]), lagged.y(lagged.past) + columns)
        # `log_det` has already charged 1 for each coefficient.
        return lagged.samples * log_det + (np.log(samples) - 1) * r * len(tried)

    # With several inputs, a second round sees each with the others in their places.
    for index in [*range(m)] * min(m, 2):
        slid = [range(first + delay, window + delay + 1) for delay in range(most + 1)]
        scores = np.array([score(index, tried) for tried in slid])
        # The best of many windows gains something by chance, so a delay must gain more than that.
        scores[1:] += 3 * np.log(samples) * r
        lags[index] = slid[scores.argmin()]
    for index in range(m):
        shortened = [lags[index][dropped:] for dropped in range(len(lags[index]))]
        best = min(shortened, key=functools.partial(score, index))
        # An input that explains nothing has no dead time to find.
        has_effect = score(index, best) + 2 * np.log(samples) < score(index, range(0))
        lags[index] = best if has_effect else range(first, window + 1)
    return tuple(min(one.start - first, affordable) for one in lags)
