"""The default times of `step_responses` show what the loop does."""

import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj

from .problems import assert_close


def pi_loops(damping, kp, ki):
    """A PI on a spring, and the loop from the reference as [x; z; r]."""
    one, zero = np.ones_like(kp), np.zeros_like(kp)
    rows = (
        [zero, one, zero, zero],
        [-1 - kp, -damping, -ki, kp],
        [one, zero, zero, -one],
        [zero] * 4,
    )
    A, column = np.moveaxis([[zero, one], [-one, -damping]], -1, 0), (slice(None), None, None)
    k = lj.Controller(0, 1, -ki[column], -kp[column])
    return lj.Plant(A, [0, 1], [1, 0]), k, np.moveaxis(rows, -1, 0)


def test_a_slow_tail_hides_no_overshoot():
    damping, kp, ki = (
        10 ** np.random.default_rng(0).uniform([-0.7, 0, -4], [1, 2.5, -0.5], (200, 3)).T
    )
    damping[0], kp[0], ki[0] = 2, 20, 0.1
    plants, ks, loops = pi_loops(damping, kp, ki)
    found = lj.robust.step_responses(plants, ks)
    times, y = np.asarray(found.times), np.asarray(found.y_from_reference)[..., 0, 0]
    assert y[0].max() == pytest.approx(1.42566829, abs=1e-3)
    assert (times[:, 0] == 0).all() and (np.diff(times) > 0).all()
    for loop, t, values in zip(loops, times, y, strict=True):
        poles, vectors = np.linalg.eig(loop)
        shares = vectors[0] * np.linalg.inv(vectors)[:, 3]
        fine = np.append(np.linspace(0, 20, 20_000), t)
        expected = (np.exp(np.outer(fine, poles)) @ shares).real
        assert_close(values, expected[-len(t) :], 1e-7)
        assert values.max() == pytest.approx(expected.max(), rel=5e-3)
        assert abs(values[-1] - 1) < 0.01
    assert_close(y[0, 7], scipy.linalg.expm(loops[0] * times[0, 7])[0, 3], 1e-12)


def test_a_ringing_at_the_nyquist_frequency_is_seen():
    found = lj.robust.step_responses(lj.Plant(1, 1, 1, dt=1), lj.Controller(0, 0, 0, -1.99, dt=1))
    assert found.y_from_reference.max() == pytest.approx(1.99)
    assert_close(found.y_from_reference[:, 0, 0], 1 - (-0.99) ** np.asarray(found.times), 1e-10)


@pytest.mark.parametrize("gain", [1e-6, 4, 1e6])
def test_an_undamped_loop_is_shown_for_a_few_periods(gain):
    plant = lj.Plant([[0, 1], [0, 0]], [0, 1], [1, 0])
    found = lj.robust.step_responses(plant, lj.Controller(-(gain**0.5), 0, 0, -gain))
    assert 3 < found.times[-1] * gain**0.5 / (2 * np.pi) < 8
    assert found.y_from_reference.max() == pytest.approx(2, abs=2e-3)
