"""Figures of batches of loops and of simulated runs, against the formulas of a first-order loop."""

import io
import types

import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.simulation.rollout import Rollout

from .problems import assert_close, doyle, random_plant, scipy_controller

pytestmark = pytest.mark.filterwarnings("error")

# The plants 1 / (s - a) under u = -2 y have the pole a - 2, so the last is unstable.
OPEN_POLES = np.array([-1.0, 0.0, 1.0, 5.0])
TIMES = np.linspace(0, 10, 101)


def gain(value):
    """The controller u = -value y, with one idle state."""
    return lj.Controller(-1, 0, 0, -np.asarray(value, float)[..., None, None])


def first_order(a):
    return lj.Plant(np.asarray(a)[..., None, None], 1, 1)


def bundles(axis):
    """The curves of each collection, each as its x and y without the missing points."""
    return [
        [path.vertices[np.isfinite(path.vertices).all(1)].T for path in collection.get_paths()]
        for collection in axis.collections
    ]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def rollout(y, times=TIMES):
    """Runs with y as each signal, scaled to tell them apart."""
    y = np.asarray(y, float)[..., None]
    with np.errstate(over="ignore"):
        costs = np.nan_to_num(y[..., 0] ** 2, nan=np.inf, posinf=np.inf)
    return Rollout(times + 0 * np.isnan(costs), y * [0.5, 0.25], y, -y, y, costs)


def test_a_batch_of_step_responses_with_an_unstable_and_a_failed_loop():
    failed = jax.tree.map(lambda a: a.at[0].set(np.nan), gain([2] * 4))
    figure = lj.plots.responses(first_order(OPEN_POLES), {"P": failed}, duration=8)
    assert legend(figure) == ["P (1 of 4 unstable, 1 of 4 failed)"]
    stable, (unstable,) = bundles(figure.axes[0])
    for (t, y), rate in zip(stable, 2 - OPEN_POLES[1:3], strict=True):
        assert_close(y, 2 / rate * (1 - np.exp(-rate * t)), 1e-9)
    assert 2 < figure.axes[0].get_ylim()[1] < 2.2
    assert unstable[0].max() < 1 and unstable[1, -1] > 2


def test_the_sensitivity_quotes_the_worst_peak_of_the_stable_loops():
    axis = lj.plots.sensitivity(first_order(OPEN_POLES), {"P": gain([2] * 4)}).axes[1]
    stable, unstable = bundles(axis)
    for (w, T), a in zip(stable + unstable, OPEN_POLES, strict=True):
        assert_close(T, abs(2 / (1j * w + 2 - a)), 1e-12)
    (text,) = axis.get_legend().get_texts()
    assert text.get_text() == "P (1 of 4 unstable)\npeak 2, worst of 3 stable"


def test_each_controller_of_a_batch_has_its_own_resonance():
    A = np.array([[[0, 1], [-w * w, -2e-4 * w]] for w in (1.0, 3.0, 7.0)])
    ks = jax.tree.map(lambda a: a.at[0].set(np.nan), lj.Controller(A, [0, 1], [1, 0]))
    gains, phases = lj.plots.controller_bode(ks).axes
    assert [y.max() for _, y in bundles(gains)[0]] == pytest.approx([5e3 / 9, 5e3 / 49], 1e-3)
    assert [y[-1] for _, y in bundles(phases)[0]] == pytest.approx([-180] * 2, abs=0.1)
    assert gains.get_legend().get_texts()[0].get_text() == "controller (1 of 3 failed)"


@pytest.mark.slow
def test_the_overview_gives_the_worst_margins_and_a_time_axis_for_most_loops():
    gains = np.array([[0.5, 1.001, 2], [3, 4, 5]])
    figure = lj.plots.overview(first_order(1.0), {"many": gain(gains), "one": gain(2)})
    _, many, one = figure.get_suptitle().splitlines()
    # The loop k / (s - 1) has the lower gain margin 1 / k, and the phase margin acos(1 / k).
    assert f"0.999 to inf        {np.degrees(np.arccos(1 / 1.001)):.1f} deg" in many
    assert many.endswith("worst of 5 stable, 1 of 6 unstable")
    assert "0.5 to inf          60.0 deg" in one and "worst" not in one
    assert legend(figure) == ["many (1 of 6 unstable)", "one"]
    (axis,) = (a for a in figure.axes if a.get_title().startswith("Step in the reference"))
    for (t, y), k in zip(bundles(axis)[0], gains.flat[1:], strict=True):
        assert_close(y, k / (k - 1) * (1 - np.exp((1 - k) * t)), 1e-9)
        assert 6 < t[-1] < 15
    figure.savefig(io.BytesIO(), format="png")


@pytest.mark.slow
def test_each_signal_and_step_of_a_sampled_batch_has_a_panel():
    plant = random_plant(0, general=False)
    plants = lj.discretize(plant.replace(B=np.multiply.outer([0.95, 1.05], plant.B)), 0.05)
    k = lj.riccati_controller(plants[0])
    axes = np.reshape(lj.plots.responses(plants, k, duration=5).axes, (4, 4))
    alone = lj.robust.step_responses(plants[1], k, duration=5)
    assert_close(bundles(axes[0, 3])[0][1][1], alone.y_from_disturbance[:101, 0, 1], 1e-9)
    t, u = bundles(axes[3, 0])[0][1]
    assert_close(u[::2], alone.u_from_reference[:101, 1, 0], 1e-9)
    assert (u[1::2] == u[:-1:2]).all() and (t[1::2] == t[2::2]).all()


@pytest.mark.slow
def test_runs_takes_what_simulate_returns():
    plant, keys = doyle(), jax.random.split(jax.random.key(0), (2, 3))
    batch = lj.simulate(plant, scipy_controller(plant), keys, steps=50, dt=0.1)
    figure = lj.plots.runs(batch, plant, signals="x")
    assert_close([x for _, x in bundles(figure.axes[1])[0]], batch.x[..., 1].reshape(6, 50), 0)


def test_runs_that_blow_up_or_grow_huge_leave_the_axes_to_the_others():
    y = np.linspace(0.5, 1, 10)[:, None] * np.sin(TIMES)
    y[0, 40:], y[1, 60:], y[1, 59], y[2] = np.nan, np.inf, 1e300, np.exp(5 * TIMES) - 1
    runs = {"linear": rollout(np.sin(TIMES[:50]), TIMES[:50]), "$": rollout(y.reshape(2, 5, -1))}
    figure = lj.plots.runs(runs)
    assert legend(figure) == ["linear", r"\$ (2 of 10 blew up)"]
    above, below = figure.axes
    assert above.get_ylim() == pytest.approx((-1.1, 1.32), 1e-2)
    assert [text.get_text() for text in above.texts] == ["1 off the scale"]
    finite, blown = bundles(above)
    assert_close([values for _, values in finite[1:]], y[3:], 0)
    assert_close(blown[0], [TIMES[:40], y[0, :40]], 0)
    assert above.lines[0].get_zorder() > above.collections[0].get_zorder()
    assert below.lines[0].get_drawstyle() == "steps-post"
    assert_close(bundles(below)[0][-1][:, :3], [[0, 0.1, 0.1], [0, 0, -y[-1, 1]]], 1e-15)
    figure.savefig(io.BytesIO(), format="png")


def test_the_scale_of_runs():
    def top(runs):
        return lj.plots.runs(runs, signals="y").axes[0].get_ylim()[1]

    calm, growing = np.sin(TIMES), np.exp(5 * TIMES)
    blown = np.concatenate([calm[:80], [1e9, 1e90, 1.7e308], np.full(18, np.inf)])
    assert 1 < top(rollout(blown)) < 2 and 1 < top(rollout([blown, -blown])) < 2
    assert 1 < top(rollout([calm, growing, growing])) < 5
    assert 1 < top({"calm": rollout(calm), "growing": rollout(growing)}) < 5
    assert top({"calm": rollout(calm), "loud": rollout(1e3 * calm)}) > 1e3
    assert top(rollout(growing)) > growing[-1]
    assert legend(lj.plots.runs(rollout(np.nan * calm))) == ["run (blew up)"]


def test_choosing_signals():
    names = types.SimpleNamespace(input_names=("force",), output_names=("x",), state_names=("a",))
    figure = lj.plots.runs(rollout(TIMES), names, signals=["x", "force", "y[0]"])
    assert [axis.get_ylabel() for axis in figure.axes] == ["a", "x[1]", "force", "x"]
    assert [axis.lines[0].get_ydata()[-1] for axis in figure.axes] == [5, 2.5, -10, 10]


def test_bad_input():
    run, plants = rollout(TIMES), first_order(OPEN_POLES)
    wide = Rollout(run.times, run.x, run.z, run.u, run.x, run.costs)
    for call, message in [
        (lambda: lj.plots.runs([run]), "result of simulate, or a dict"),
        (lambda: lj.plots.runs({"a": run.y}), "'a' must be a result of simulate"),
        (lambda: lj.plots.runs({"a": run, "b": wide}), "'a' has 1, 'b' has 2"),
        (lambda: lj.plots.runs(wide, doyle()), "1 output_names, but 'run' has 2"),
        (lambda: lj.plots.runs(run, "x"), "str has no output_names"),
        (lambda: lj.plots.runs(run, signals="x[2]"), r"signals has 'x\[2\]'"),
        (lambda: lj.plots.runs(run, signals=[]), "nothing to draw"),
        (lambda: lj.plots.runs(rollout([TIMES])[:0]), "no samples"),
        (lambda: jax.jit(lj.plots.runs)(run), "is traced"),
        (lambda: lj.plots.responses(plants, {"P": gain([1, 2])}), r"\(4,\), and 'P' has \(2,\)"),
        (lambda: lj.plots.responses(plants, gain(2), duration=TIMES), "one number"),
    ]:
        with pytest.raises(lj.InputError, match=message):
            call()
