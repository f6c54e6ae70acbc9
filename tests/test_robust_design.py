"""`design` and its command. Each new kind of specification compiles, so there are few."""

import json

import control
import cvxpy as cp
import jax
import numpy as np
import pytest

import lqgjax as lj
from benchmarks.design_peer import ScalarCurve
from lqgjax.base.trees import item, stack
from lqgjax.cli import main

from .problems import assert_close, doyle, random_plant, scipy_controller, scipy_cost
from .test_robust_analysis import as_control, defined_maps

UNSTABILIZABLE = {"A": np.eye(2), "B": [0, 1], "C": [1, 1]}


def peak_sensitivity(plant, k):
    unity = control.ss([], [], [], 1)
    return control.linfnorm(control.feedback(unity, as_control(plant) * as_control(k), 1))[0]


def assert_honest(plant, bound, result):
    """Every figure is the returned controller's, and OK means that the bound holds."""
    peak = peak_sensitivity(plant, result.controller)
    assert_close(result.peaks["sensitivity"], peak, 1e-6)
    assert_close(result.ratio, peak / bound, 1e-6)
    assert_close(result.cost, scipy_cost(plant, result.controller), 1e-5)
    assert result.ok == (peak <= bound)


@pytest.mark.parametrize(("bound", "cost"), [(6, 974.0), (4, 1257.4), (3, 1727.5)])
def test_doyle(bound, cost):
    result = lj.design(doyle(), max_sensitivity=bound)
    assert result.ok
    assert_honest(doyle(), bound, result)
    assert float(result.cost) == pytest.approx(cost, rel=5e-3)
    assert result.controller.order == result.order <= 6 < result.full_order
    assert float(result.full_cost) == pytest.approx(cost, rel=5e-3)


def test_an_impossible_bound_is_reported_with_the_best_value():
    result = lj.design(doyle(), max_sensitivity=0.9)
    assert result.status == lj.Status.SPECIFICATION_NOT_MET
    assert not result.ok
    assert 1 <= result.peaks["sensitivity"] < 1.02
    assert_close(result.peaks["sensitivity"], peak_sensitivity(doyle(), result.controller), 1e-5)


def test_the_best_value_is_the_limit_that_a_pole_and_a_zero_set():
    """(s - 3) / ((s - 1)(s + 2)) has no sensitivity below (3 + 1) / (3 - 1)."""
    plant = lj.Plant([[0, 1], [2, -1]], [0, 1], [-3, 1])
    result = lj.design(plant, max_sensitivity=1.8)
    assert not result.ok
    assert 2 <= result.peaks["sensitivity"] < 2.03
    assert lj.design(plant, max_sensitivity=2.05).ok


def test_a_slack_bound_gives_the_optimum():
    result = lj.design(doyle(), max_sensitivity=26.001)
    assert result.ok
    assert_close(result.controller, scipy_controller(doyle()), 1e-10)
    assert_close(result.cost, 750, 1e-11)
    assert_honest(doyle(), 25.999, lj.design(doyle(), max_sensitivity=25.999))


def test_poles_far_from_the_optimums():
    """This bound needs poles over ten times as fast as the optimum's."""
    result = lj.design(doyle(), max_sensitivity=1.2)
    assert_honest(doyle(), 1.2, result)
    assert_close(result.cost, ScalarCurve(doyle(), 60, 15.0, 300).solve(1.2)[0], 1e-2)


@pytest.mark.parametrize(("speed", "units", "weight"), [(1e5, 1, 1), (1e-5, 1e4, 1), (1, 1, 1e-9)])
def test_units_do_not_matter(speed, units, weight):
    p, T = doyle(), np.diag([1.0, units])
    A, B, C, Q, W = (np.asarray(getattr(p, name)) for name in "ABCQW")
    U = np.linalg.inv(T)
    weights = weight * U @ Q @ U, weight, speed * T @ W @ T, 1 / speed
    result = lj.design(
        lj.Plant(speed * T @ A @ U, speed * T @ B, C @ U, *weights), max_sensitivity=4
    )
    assert result.ok
    assert_close(result.cost, 1257.4 * weight, 5e-3)


@pytest.mark.parametrize("seed", range(8))
def test_random_plants(seed):
    plant = random_plant(seed, n=2, m=1, r=1, stable=seed % 2 == 0)
    bound = 1 + 0.7 * (peak_sensitivity(plant, scipy_controller(plant)) - 1) + 1e-3
    result = lj.design(plant, max_sensitivity=bound)
    assert_honest(plant, bound, result)


def test_a_plant_with_no_cost():
    plant = lj.Plant([[-1, 1], [0, -2]], [0, 1], [1, 0], Q=0)
    result = lj.design(plant, max_sensitivity=2)
    assert result.ok
    assert result.cost == 0


def test_a_larger_cost_tolerance_lowers_the_order():
    close, loose = (lj.design(doyle(), max_sensitivity=2, cost_tolerance=t) for t in (1e-3, 0.1))
    assert_honest(doyle(), 2, loose)
    assert loose.ok
    assert loose.order < close.order
    assert loose.cost < 1.2 * close.cost


def test_an_unstabilizable_plant_raises():
    with pytest.raises(lj.SolverError, match="not stabilizable"):
        lj.design(lj.Plant(**UNSTABILIZABLE), max_sensitivity=4)


def test_an_array_of_bounds_is_a_batch():
    found = jax.eval_shape(lambda: lj.design(doyle(), max_sensitivity=np.array([3.0, 4, 5])))
    assert found.status.shape == found.peaks["sensitivity"].shape == (3,)


@pytest.mark.slow
def test_the_bisection_for_large_loops_keeps_the_limits(patched_source):
    patched_source.setattr("lqgjax.robust.synthesis.lowest_order._MOST_SCREENED", 0)
    patched_source.setattr("lqgjax.robust.analysis.norm.LARGEST_WITH_EVERY_MIDPOINT", 0)
    patched_source.setattr("lqgjax.robust.synthesis.constraints._ENTRIES_AT_ONCE", 0)
    result, w = lj.design(doyle(), max_sensitivity=4, terms=22), np.geomspace(0.01, 100, 20_000)
    k = jax.tree.map(np.asarray, result.controller)
    K = k.C @ np.linalg.solve(1j * w[:, None, None] * np.eye(k.order) - k.A, k.B)
    peak = abs(1 / (1 - K[:, 0, 0] / (1j * w - 1) ** 2)).max()
    assert result.ok and result.order <= 8 and 3.9 < peak <= 4
    assert result.peaks["sensitivity"] == pytest.approx(peak, rel=1e-6)


@pytest.mark.slow
def test_a_batch_has_a_status_for_each_item_and_lowers_for_cuda():
    plants = stack(*[doyle()] * 4, lj.Plant(**UNSTABILIZABLE))
    bounds = np.array([4, 30, 0.9, -1, 4])
    curve = jax.jit(jax.vmap(lambda plant, bound: lj.design(plant, max_sensitivity=bound)))
    traced = curve.trace(plants, bounds)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    results = jax.tree.map(np.asarray, traced.lower().compile()(plants, bounds))
    names = "OK", "OK", "SPECIFICATION_NOT_MET", "INVALID_INPUT", "NOT_STABILIZABLE"
    assert results.status.tolist() == [lj.Status[name] for name in names]
    assert_close(results.cost[:2], [1257.4, 750], 5e-3)
    assert np.isnan(results.controller.A[3:]).all()
    assert np.isinf(results.cost[3:]).all()
    first = item(results, 0)
    assert_honest(doyle(), 4, first)
    assert not first.controller.B[first.order :].any()

    met, _, missed = lj.plots.trade_off(bounds[:3], item(results, slice(3))).axes[0].lines
    np.testing.assert_allclose(met.get_ydata(), [np.nan, *results.cost[:2]])
    assert missed.get_xdata().tolist() == [0.9]


@pytest.mark.slow
def test_a_complementary_bound_with_a_state_filter():
    """A filter that is the constant 2, with a hidden state, is the weight 4 Q."""
    plant, double = doyle(), lj.StateSpace(-1, 0, 0, 2)
    result = lj.design(plant, max_input_complementary_sensitivity=5.0, state_filter=double)
    loop = as_control(result.controller) * as_control(plant)
    heavier = plant.replace(Q=4 * plant.Q)
    assert result.ok
    assert 4.95 < control.linfnorm(control.feedback(loop, 1, sign=1))[0] <= 5
    assert_close(result.cost, scipy_cost(plant, result.controller), 1e-6)
    assert_close(result.weighted_cost, scipy_cost(heavier, result.controller), 1e-6)
    assert_close(result.optimal_cost, scipy_cost(heavier, scipy_controller(heavier)), 1e-9)


def test_there_is_no_silent_zero_derivative():
    with pytest.raises(lj.InputError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda b: lj.design(doyle(), max_sensitivity=b).cost), 4.0)


def convex_reference(plant, template, most_KS, budgets, F):
    """The weighted cost by CVXPY, for one input, with the integrals as sums over a fine grid."""
    A, B, C, Q, R, W, V, D, N, WV = (np.asarray(M) for M in jax.tree.leaves(plant))
    k, n, angles = scipy_controller(plant), len(A), np.pi / 2 * (np.arange(200) + 0.5) / 200
    w, root = 2 * np.tan(angles), np.sqrt(1 / 200) / np.cos(angles)
    s, K, L = 1j * w[:, None, None], -np.asarray(k.C), np.asarray(k.B)
    X, Y = (np.linalg.inv(s * np.eye(n) - M) for M in (A - B @ K, A - L @ C))
    sources = np.hstack([np.eye(n), -L, B - L @ D])
    error = Y @ sources
    innovation = C @ error + np.hstack([np.zeros((2, n)), np.eye(2), D])
    laguerre = 2 / (s + 2) * ((s - 2) / (s + 2)) ** np.arange(14)[:, None, None, None]
    # From [w; v; input disturbance] to [x; u]: the optimum's map, then one for each coefficient.
    steer = np.vstack([np.eye(n), -K])
    maps = [steer @ X @ L @ innovation + np.eye(n + 1, n) @ error]
    push = steer @ X @ B + np.eye(n + 1)[:, n:]
    maps += [phi * push @ innovation[:, j : j + 1] for phi in laguerre for j in range(2)]
    maps, c = np.stack(maps, axis=-1), cp.hstack([1, cp.Variable(28)])
    noise = np.linalg.cholesky(np.block([[W, WV], [WV.T, V]]))
    driven = np.einsum("w,wijc,jk->wikc", root, maps[:, :, :-1], noise)

    def energy(M):
        M = M.reshape(-1, 29)
        return cp.sum_squares(np.linalg.qr(np.vstack([M.real, M.imag]), mode="r") @ c)

    def gain(M):
        return cp.norm(cp.vstack([part @ c for row in M for part in (row.real, row.imag)]), axis=0)

    filtered = driven.copy()
    filtered[:, n] *= as_control(F)(1j * w)[:, None, None]
    weight = np.linalg.cholesky(np.block([[Q, N], [N.T, R]]))
    limits = [
        gain([maps[:, n, -1] + np.eye(29)[0]]) <= abs(as_control(template)(1j * w)),
        gain(maps[:, n, n:-1].swapaxes(0, 1)) <= most_KS,
    ] + [energy(driven[:, index]) <= budget for index, budget in budgets.items()]
    cost = energy(np.einsum("ji,wjkc->wikc", weight, filtered))
    return cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)


@pytest.mark.slow
def test_templates_budgets_and_filters_together():
    plant = random_plant(3, n=2, m=1, r=2, stable=True)
    template, F = lj.robust.template(0.4, 1.3, 1.0), lj.robust.template(1, 2, 3)

    def design(most_KS, state_budget, input_budget):
        result = lj.design(
            plant,
            max_input_sensitivity=template,
            max_noise_to_control=most_KS,
            max_state_variance={1: state_budget},
            max_input_variance=[input_budget],
            input_filter=F,
        )
        return result, (
            result.peaks["noise_to_control"],
            *result.state_variances[1:],
            *result.input_variances,
        )

    # Each limit in turn is tightened from the value that it has when only the template binds.
    free = np.array(design(1e3, 1e3, 1e3)[1])
    for limits in free * np.array([[0.96, 99, 99], [99, 0.9, 99], [99, 99, 0.7]]):
        result, reached = design(*limits)
        assert result.ok
        assert 0.99 < (np.array(reached) / limits).max() <= 1
        expected = convex_reference(plant, template, limits[0], {1: limits[1], 2: limits[2]}, F)
        assert_close(result.weighted_cost, expected, 1e-2)
        assert_close(result.cost, scipy_cost(plant, result.controller), 1e-8)
        w = np.geomspace(1e-3, 1e3, 2000)
        maps = defined_maps(plant, result.controller, w)
        over = abs(maps["input_sensitivity"][:, 0, 0] / as_control(template)(1j * w)).max()
        assert_close(result.peaks["input_sensitivity"], over, 1e-4)
        assert_close(reached[0], np.linalg.norm(maps["noise_to_control"], axis=2).max(), 1e-4)
    assert convex_reference(plant, template, 0.24, {}, F) == np.inf
    assert design(0.24, 1e3, 1e3)[0].status == lj.Status.SPECIFICATION_NOT_MET


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"max_sensitivity": -1}, "max_sensitivity must be one positive number"),
        ({"max_sensitivity": [3, 4]}, "max_sensitivity must be one positive number"),
        ({"max_sensitivity": np.sqrt}, "verified at all frequencies"),
        ({"max_noise_to_control": lj.StateSpace(-1, 1, 1)}, "level off above zero"),
        ({"max_sensitivity": lj.StateSpace(-1, 1, -2, 2)}, "is zero at the frequency 0"),
        ({"max_state_variance": [1]}, "must have 2 entries"),
        ({"max_input_variance": {1: 2}}, "from 0 to 0"),
        ({"max_state_variance": [None, 0]}, r"max_state_variance\[1\] must be one positive"),
        ({"state_filter": lj.StateSpace(0, 1, 1)}, "state_filter must be stable"),
        ({"input_filter": lj.StateSpace(-1, 1, 1)}, "invertible D"),
        ({"terms": 2}, "at least 8"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(lj.InputError, match=cause):
        lj.design(doyle(), **arguments)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """The command, on the code that the tests above have compiled."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lqgjax.cli.jax_setup.start_jax", lambda: None)

    def run(line):
        return main(["design", "--example", "doyle", *line.split()]), *capsys.readouterr()

    return run


def test_command(run, tmp_path):
    code, out, _ = run("--max-sensitivity 4 --json --output result.mat --plot before.png")
    printed = json.loads(out)
    assert (code, printed["ok"]) == (0, True)
    assert_close(scipy_cost(doyle(), lj.Controller(**printed["controller"])), 1257.4, 5e-3)
    assert_honest(doyle(), 4, lj.io.load("result.mat"))
    assert (tmp_path / "before.png").read_bytes().startswith(b"\x89PNG")
    code, out, _ = run("--max-sensitivity 0.9")
    assert code == 1
    assert "NOT met" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "Give a specification"),
        ("--max-sensitivity nan", "positive numbers"),
        ("--max-sensitivity 1,2", "LOW,HIGH,CORNER"),
        ("--max-state-variance 1,2", "0=2.5,3=10"),
        ("--max-state-variance 2=1", "from 0 to 1"),
    ],
)
def test_command_refuses_bad_limits(run, line, cause):
    code, _, err = run(line)
    assert code == 2
    assert cause in err
