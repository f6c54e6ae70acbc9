"""The model-free loop. SciPy judges every result."""

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax import estimate
from lqgjax.estimate.newton import newton_step
from lqgjax.estimate.span import Span

from .problems import (
    doyle,
    example_1,
    example_start,
    random_plant,
    scipy_cost,
    scipy_optimum,
    standard_start,
)


class SciPyBox:
    """A user's box: plain Python, with exact measurements."""

    def __init__(self, plant):
        self.plant, self.calls = jax.device_get(plant), 0

    def cost(self, k, seed):
        self.calls += 1
        return scipy_cost(self.plant, k)

    def excite(self, k, excitation, times, seed):
        self.calls += 1
        p, s = self.plant, 1j * excitation.frequency
        loop = np.block([[p.A, p.B @ k.C], [k.B @ p.C, k.A + k.B @ p.D @ k.C]])
        u, push = np.split(excitation.amplitudes, [p.inputs])
        state = scipy.linalg.solve(
            s * np.eye(len(loop)) - loop, np.r_[p.B @ u, k.B @ p.D @ u + push]
        )
        x, z = np.split(state, [p.states])
        return np.outer(np.exp(s * times), np.r_[p.C @ x + p.D @ (k.C @ z + u), z]).imag


def rescaled(plant, rate, unit):
    """The same problem at another speed, with y in other units."""
    p = plant
    return lj.Plant(rate * p.A, rate * p.B, unit * p.C, p.Q, p.R, rate * p.W, unit**2 * p.V / rate)


def gap_left(plant, k0, run):
    best = scipy_optimum(plant)
    return (scipy_cost(plant, run.controller) - best) / (scipy_cost(plant, k0) - best)


@pytest.mark.parametrize(
    ("plant", "k0", "rate"),
    [
        (example_1(), example_start(1), 1),
        (example_1(), example_start(0), 1),
        (doyle(), None, 1),
        (rescaled(doyle(), 1e3, 1e-3), None, 1e3),
        (lj.Plant([[0, 1], [-4, -0.05]], [0, 1], [1, 0]), None, 1),
        (random_plant(1, n=3, m=2, r=2), None, 1),
        (lj.Plant(np.diag([-1, 0.5]), np.eye(2), np.diag([1, 1e4]), V=[1, 1e8]), None, 1),
    ],
    ids=["example 2", "saddle", "unstable", "fast", "resonant", "two by two", "mixed units"],
)
def test_exact_measurements_reach_the_optimum(plant, k0, rate):
    box, k0 = SciPyBox(plant), k0 or standard_start(plant)
    run = estimate.learn(box, k0, band=(0.05 * rate, 50 * rate))
    assert run.ok
    assert scipy_cost(plant, run.controller) < (1 + 1e-5) * scipy_optimum(plant)
    assert float(run.cost) == pytest.approx(scipy_cost(plant, run.controller), rel=1e-9)
    assert run.experiments == box.calls == run.experiments_by_step[-1]
    assert ((np.diff(run.costs) < 0) == np.asarray(run.accepted)).all()
    assert run.controller.order <= 2 * plant.states


def test_the_measured_curvature_gives_newtons_step_though_a_probe_blows_up():
    rng, span = np.random.default_rng(0), Span([-1, -3, -0.5 + 2j, -0.5 - 2j])
    w = np.tan((np.arange(2000) + 0.5) * np.pi / 4000)
    M = rng.normal(size=(2, 2)) + rng.normal(size=(2, 2)) / (1j * w[:, None, None] + 0.7)
    columns = np.einsum("wk,wia,w->wika", span(1j * w), M, np.hypot(1, w)).reshape(-1, 8)
    H, S = (columns.conj().T @ columns).real / 4000, rng.normal(size=8)

    def probe(rows):
        costs = 100 + 2 * rows @ S + (rows @ H * rows).sum(1)
        if not np.allclose(rows.sum(0), 0):
            costs[0] = 1e80
        return costs

    step, saving = newton_step(probe, 100, 1, np.eye(8), span, rng)
    np.testing.assert_allclose(step, -np.linalg.solve(H, S), rtol=1e-6)
    assert saving == pytest.approx(S @ np.linalg.solve(H, S))


@pytest.mark.slow
def test_float32():
    plant, k0 = jax.tree.map(np.float32, (example_1(), example_start(1)))
    run = estimate.learn(estimate.ExactBox(plant), k0, band=(0.1, 10))
    assert run.ok
    assert run.controller.A.dtype == np.float32
    assert gap_left(example_1(), example_start(1), run) < 1e-3


@pytest.mark.slow
def test_noisy_rollouts_close_the_gap():
    plant, k0 = example_1(), example_start(1)
    run = estimate.learn(estimate.SimulatedBox(plant, duration=500, dt=0.1), k0, band=(0.1, 10))
    assert gap_left(plant, k0, run) < 0.05


def test_a_box_that_ignores_the_seed():
    class Rig(SciPyBox):
        random = np.random.default_rng(0)

        def cost(self, k, seed):
            return super().cost(k, seed) * np.exp(0.02 * self.random.normal())

    plant, k0 = example_1(), example_start(1)
    assert gap_left(plant, k0, estimate.learn(Rig(plant), k0, band=(0.1, 10))) < 0.05


def test_a_wrong_model_never_makes_the_controller_worse():
    class Miswired(SciPyBox):
        def excite(self, *arguments):
            return -3 * super().excite(*arguments)

    plant, k0 = example_1(), example_start(1)
    run = estimate.learn(Miswired(plant), k0, band=(0.1, 10), steps=3)
    assert scipy_cost(plant, run.controller) <= scipy_cost(plant, k0)
    assert not run.ok


def test_a_start_that_does_not_stabilize_is_refused():
    plant, unstable = example_1(), lj.Controller(-0.5 * np.eye(2), [0, 1], [0, 1.2])
    assert scipy_cost(plant, unstable) == np.inf
    for box in SciPyBox(plant), estimate.SimulatedBox(plant, duration=500, dt=0.1):
        with pytest.raises(lj.SolverError, match="does not stabilize"):
            estimate.learn(box, unstable, band=(0.1, 10))


@pytest.mark.parametrize(
    ("method", "answer", "words"),
    [
        ("cost", None, "one real number"),
        ("cost", -1.0, "never negative"),
        ("excite", np.zeros(3), r"\[y; z\] of shape"),
    ],
)
def test_a_faulty_box_is_named(method, answer, words):
    box = SciPyBox(example_1())
    setattr(box, method, lambda *_: answer)
    with pytest.raises(lj.InputError, match=words):
        estimate.learn(box, example_start(1), band=(0.1, 10))


def test_bad_arguments_are_refused_before_any_experiment():
    box = SciPyBox(example_1())
    with pytest.raises(lj.InputError, match="0 < low < high"):
        estimate.learn(box, example_start(1), band=(10, 1))
    with pytest.raises(lj.InputError, match="outside jit"):
        jax.jit(lambda k: estimate.learn(box, k, band=(1, 10)))(example_start(1))
    assert box.calls == 0
