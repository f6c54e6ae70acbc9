"""`tune`, against SciPy's optimizers, python-control's loops and the Riccati optimum."""

import json
import warnings

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import lqgjax as lj
from benchmarks.reference import Problem
from benchmarks.tune_peer import best_of_random_starts, least_cost
from lqgjax.base.trees import item, stack
from lqgjax.cli import main
from lqgjax.robust.synthesis.specification import check_specification
from lqgjax.systems.plant import check_plant
from lqgjax.tuning.merit import Goal, Setting, merit
from lqgjax.tuning.structures import check_pid

from .discrete_problems import discrete_loop, discrete_plant, scipy_discrete_cost
from .exact import exact_cost
from .problems import (
    doyle,
    non_minimal,
    random_plant,
    scipy_controller,
    scipy_cost,
    scipy_optimum,
)
from .units import Units

MOTOR = lj.Plant([[-10, 1], [-0.02, -2]], [0, 2], [1, 0], R=1e-3, V=1e-3)
GAINS = [doyle().replace(B=gain * doyle().B) for gain in (0.9, 1, 1.1)]


def assert_no_neighbour_is_better(cost, x):
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(cost, x, method="Nelder-Mead", options={"maxfev": 600})
    assert found.fun >= cost(x) * (1 - 1e-4)


def flat(k):
    return np.concatenate([np.ravel(M) for M in (k.A, k.B, k.C)])


def of_order_2(x):
    return lj.Controller(x[:4].reshape(2, 2), x[4:6], x[6:])


def test_the_search_reaches_the_certified_optimum():
    result = lj.tune(doyle(), 2, every_order=True)
    assert result.optimal and result.converged and result.agreed > result.starts // 4
    assert scipy_cost(doyle(), result.controller) == pytest.approx(750, rel=1e-9)
    assert result.order_costs.tolist() == [np.inf, pytest.approx(750, rel=1e-9)]
    assert lj.plots.cost_by_order(result).axes[0].lines[0].get_ydata()[1] == result.cost


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.slow
def test_where_the_optimum_fits_it_is_returned(order):
    result = lj.tune(doyle(), order)
    assert result.optimal and result.controller.order == order and result.price < 1e-12
    assert scipy_cost(doyle(), result.controller) == pytest.approx(750, rel=1e-9)
    with pytest.raises(lj.InputError, match="every_order"):
        lj.plots.cost_by_order(result)


@pytest.mark.slow
def test_a_lower_order_is_certified_only_if_it_is_optimal():
    result = lj.tune(non_minimal(), 1)
    assert result.optimal and float(result.cost) == pytest.approx(38, rel=1e-8)
    result = lj.tune(MOTOR.replace(A=[[0, 1], [-1, -0.1]]), 1)
    assert result.ok and not result.optimal and result.price > 1e-3


def test_no_stabilizing_controller_is_a_status():
    """For Doyle's plant and b / (s + a), Routh's test needs both a > 2 and a < 1 / 2."""
    with pytest.raises(lj.SolverError, match="No stabilizing controller of this order") as error:
        lj.tune(doyle(), 1)
    result = error.value.result
    assert result.status == lj.Status.NOT_STABILIZED and result.cost == np.inf
    assert np.isnan(result.controller.A).all() and result.agreed == 0
    with pytest.raises(lj.SolverError, match="not stabilizable"):
        lj.tune(doyle().replace(B=[1, 0]), 1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_low_orders_beside_scipy_and_truncation(seed):
    plant = random_plant(seed, general=False)
    p = Problem(*(np.asarray(getattr(plant, name)) for name in Problem._fields))
    first, second = (lj.tune(plant, order, throw=False) for order in (1, 2))
    assert second.order_costs.tolist() == [first.cost, second.cost] and second.cost <= first.cost
    for order, result in enumerate((first, second), 1):
        assert result.cost <= least_cost(p, best_of_random_starts(p, order, 4)) * 1.001
        cut = lj.reduce_controller(plant, scipy_controller(plant), order, throw=False)
        assert result.cost <= lj.cost(plant, cut)
    assert scipy_cost(plant, second.controller) == pytest.approx(float(second.cost), rel=1e-9)
    assert scipy_optimum(plant) == pytest.approx(float(second.optimal_cost), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_cost_depends_on_no_unit(seed):
    plant = random_plant(seed)
    result = lj.tune(plant, 2)
    units = Units.draw(plant, result.controller, np.random.default_rng(seed), 5)
    found = lj.tune(units.plant(plant), 2)
    assert found.cost / units.money == pytest.approx(float(result.cost), rel=1e-6)


@pytest.mark.slow
def test_masked_entries_keep_their_values():
    plant, eye = random_plant(1, stable=True), np.eye(2)
    result = lj.tune(plant, 2, mask=dict.fromkeys("ABC", eye))
    k = result.controller
    assert not any((M * (1 - eye)).any() for M in (k.A, k.B, k.C))
    assert result.cost >= lj.tune(plant, 2).cost

    def cost(x):
        return scipy_cost(plant, lj.Controller(*map(np.diag, x.reshape(3, 2))))

    assert_no_neighbour_is_better(cost, np.ravel([np.diag(M) for M in (k.A, k.B, k.C)]))
    start = lj.Controller([[-0.3, 0.7], [0, -3]], 0.01 * eye, eye)
    held = lj.tune(plant, start=start, mask={"A": False, "C": [[0, 0], [1, 1]]})
    assert (held.controller.A == start.A).all() and (held.controller.C[0] == start.C[0]).all()
    assert held.cost < scipy_cost(plant, start)


@pytest.mark.parametrize("over", ["mean", "worst"])
@pytest.mark.slow
def test_one_controller_serves_doyles_plant_with_its_gain_off(over):
    combine = {"mean": np.mean, "worst": np.max}[over]
    assert max(scipy_cost(plant, scipy_controller(doyle())) for plant in GAINS) == np.inf
    result = lj.tune(GAINS if over == "mean" else stack(*GAINS), 2, over=over)
    costs = [scipy_cost(plant, result.controller) for plant in GAINS]
    np.testing.assert_allclose([result.cost, *result.plant_costs], [combine(costs), *costs], 1e-9)
    assert float(result.optimal_cost) == pytest.approx(combine(list(map(scipy_optimum, GAINS))))
    assert not result.optimal
    assert_no_neighbour_is_better(
        lambda x: combine([scipy_cost(plant, of_order_2(x)) for plant in GAINS]),
        flat(result.controller),
    )


@pytest.mark.slow
def test_each_plant_of_a_batch_gets_its_own_in_discrete_time():
    plants = [discrete_plant(seed, n=2, m=1, r=1) for seed in range(3)]
    plants.append(plants[0].replace(B=[0, 0]))
    result = lj.tune(stack(*plants), 1, throw=False)
    assert result.status.tolist() == [0, 0, 0, lj.Status.NOT_STABILIZABLE]
    for i, plant in enumerate(plants[:3]):
        k = item(result.controller, i)
        assert k.dt == 0.1 and scipy_discrete_cost(plant, k) == pytest.approx(float(result.cost[i]))
        assert_no_neighbour_is_better(
            lambda x: scipy_discrete_cost(plant, lj.Controller(*x, dt=0.1)), np.append(flat(k), k.D)
        )


@pytest.mark.slow
def test_a_limit_on_the_sensitivity_is_verified():
    result = lj.tune(doyle(), 2, max_sensitivity=4)
    G, K = lj.io.to_control(doyle()), lj.io.to_control(result.controller, sign=-1)
    peak = control.linfnorm(control.feedback(1, G * K))[0]
    assert (
        result.ok and 3.99 < peak <= 4 and float(result.peaks["sensitivity"]) == pytest.approx(peak)
    )
    # The least cost of any order is 1257.4, by a convex program.
    assert 1257.4 < scipy_cost(doyle(), result.controller) < 1257.4 * 1.012
    missed = lj.tune(doyle(), 2, max_sensitivity=0.9)
    assert missed.status == lj.Status.SPECIFICATION_NOT_MET and missed.ratio > 1
    assert missed.cost < np.inf and not missed.optimal and np.isinf(missed.order_costs).all()


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_merit_has_its_gradient_with_every_kind_of_term(dt):
    plants = [discrete_plant(1, radius=0.7) if dt else random_plant(1, stable=True)] * 2
    plants[1] = plants[1].replace(B=1.1 * plants[1].B)
    k = lj.riccati_controller(plants[0].replace(R=30 * plants[0].R))
    limits = check_specification(plants[0], (1.0, *[None] * 4), {0: 0.1}, 0.01)
    goal = Goal(stack(*map(check_plant, plants)), limits, np.eye(1), True)
    at = Setting(0.0, 2.0, 1.0, np.tile(np.geomspace(0.1, 10, 5), (2, 1)))
    rng = np.random.default_rng(0)
    change = jax.tree.map(lambda M: rng.normal(size=M.shape), k)

    @jax.jit
    @jax.value_and_grad
    def along(t):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return merit(goal, jax.tree.map(lambda M, dM: M + t * dM, k, change), at)

    slope = float(along(1e-6)[0] - along(-1e-6)[0]) / 2e-6
    assert np.isfinite(slope) and along(0.0)[1] == pytest.approx(slope, rel=1e-6)


def pid_response(gains, s, tracked):
    """From the error to u."""
    ki = gains["ki"] @ np.eye(gains["kp"].shape[1])[list(tracked)]
    terms = gains["kp"] + ki / s + gains.get("kd", 0) * s
    return terms / (gains["tf"] * s + 1) ** (1 + ("kd" in gains))


@pytest.mark.parametrize("kind", ["pi", "pid"])
@pytest.mark.parametrize(("dt", "feedthrough"), [(None, True), (0.1, True), (0.1, False)])
def test_a_pid_is_the_formula_of_its_gains(kind, dt, feedthrough):
    plant, rng = (
        check_plant(random_plant(0, r=3).replace(dt=dt), feedthrough),
        np.random.default_rng(0),
    )
    family = check_pid(plant, kind, (2, 0), None, None)
    values = jax.tree.map(lambda M: rng.normal(size=M.shape), family.given)
    with jax.numpy_rank_promotion("allow"):
        k = family.with_references(family.controller(values, plant))
    z = 0.3 + 0.8j
    s = z if dt is None else (z - 1) / dt / (z if feedthrough else 1)
    K = pid_response(values | {"tf": np.exp(values["tf"])}, s, (2, 0))
    np.testing.assert_allclose(k(z), np.hstack([-K, K[:, [2, 0]]]), rtol=1e-10)


def cost_with_integral(plant, gains, weight):
    """By python-control, with the integral of the measurement as one more state of the plant."""
    s = control.tf("s")
    kp, ki, kd, tf = (float(np.squeeze(gains[name])) for name in ("kp", "ki", "kd", "tf"))
    P, I = (control.ss(-K / (tf * s + 1) ** 2) for K in (kp + kd * s, ki))  # noqa: E741
    A = scipy.linalg.block_diag(plant.A, 0, P.A, I.A)
    y, u = np.c_[plant.C, np.zeros((1, 5))], np.c_[0, 0, 0, P.C, I.C]
    on_y = np.r_[[[0], [0], [1]], P.B, 0 * I.B]
    A += np.r_[plant.B, np.zeros((5, 1))] @ u + on_y @ y
    A[5:, 2:3] += I.B
    if np.linalg.eigvals(A).real.max() >= 0:
        return np.inf
    noise = np.pad(plant.W, (0, 5)) + on_y @ np.asarray(plant.V) @ on_y.T
    Q = scipy.linalg.block_diag(plant.Q, weight, np.zeros((4, 4))) + u.T @ np.asarray(plant.R) @ u
    return np.vdot(Q, scipy.linalg.solve_continuous_lyapunov(A, -noise))


@pytest.mark.slow
def test_a_digital_pid_is_stable_and_costs_what_it_says():
    """The first two drove tf to 1e-16, where the controller's matrices are all round-off."""
    low, high = [-1, -1, -3, -3, -1.7, -2], [1, 1, 0, 0, -0.7, 1]
    rows = 10 ** np.random.default_rng(0).uniform(low, high, (100, 6))
    rows[::3, 0] = 0
    rows[:2] = [0, 7, 1e-3, 0.01, 0.05, 0.01], [0.3, 0.3, 1, 0.01, 0.1, 1]
    edges = 0
    for a, b, R, V, dt, weight in rows:
        plant = lj.discretize(lj.Plant([[-a, 1], [0, -b]], [0, 1], [1, 0], R=R, V=V), dt)
        found = lj.tune(plant, structure="pid", integral_weight=weight)
        assert found.cost == pytest.approx(exact_cost(plant, found.controller, weight), rel=1e-10)
        assert found.optimal_cost <= found.cost and found.gains["tf"] >= 0.999 * dt / 100
        assert found.at_edge == ("edge of its range" in found.message)
        assert found.at_edge or found.gains["tf"] > dt / 100
        edges += bool(found.at_edge)
    assert edges < 50


def test_a_pid_tracks_and_has_the_cost_of_a_servo():
    result = lj.tune(MOTOR, structure="pid", integral_weight=100)
    gains = jax.device_get(result.gains)
    assert cost_with_integral(MOTOR, gains, 100) == pytest.approx(float(result.cost), rel=1e-8)
    assert result.optimal_cost == pytest.approx(float(lj.servo(MOTOR, None, 100).cost))
    assert 0 < result.price < 0.1 and not result.optimal and result.controller.tracked == (0,)
    assert_no_neighbour_is_better(
        lambda x: cost_with_integral(MOTOR, dict(zip(gains, x, strict=True)), 100),
        [float(np.squeeze(M)) for M in gains.values()],
    )
    fixed = lj.tune(MOTOR, structure="pid", start={"tf": 0.2}, mask={"tf": False, "kd": False})
    assert float(fixed.gains["tf"]) == pytest.approx(0.2) and fixed.gains["kd"] == 0


@pytest.mark.slow
def test_a_digital_pi_keeps_a_variance_within_its_budget():
    plant = lj.discretize(MOTOR, 0.01)
    budget = float(lj.robust.variances(plant, lj.servo(plant).controller)[1][0]) / 3
    result = lj.tune(plant, structure="pi", max_input_variance=budget)
    k = result.controller.feedback
    step, u, _ = discrete_loop(plant, k)
    A, B = np.hsplit(step, [len(step)])
    noise = scipy.linalg.block_diag(plant.W, plant.V)
    Sigma = scipy.linalg.solve_discrete_lyapunov(A, B @ noise @ B.T)
    assert 0.995 * budget < (u @ scipy.linalg.block_diag(Sigma, noise) @ u.T).item() <= budget
    assert scipy_discrete_cost(plant, k) + Sigma[2, 2] == pytest.approx(float(result.cost))
    assert result.optimal_cost <= lj.servo(plant).cost < result.cost


class Lead(eqx.Module):
    """gain (s + zero) / (s + pole)^2"""

    gain: jax.Array
    zero: jax.Array
    log_pole: jax.Array
    positive: object = jnp.exp
    negative: bool = True

    def __call__(self):
        pole = self.positive(self.log_pole)
        A, B = [[-pole, 1], [0, -pole]], [1, self.zero - pole]
        gain = -self.gain if self.negative else self.gain
        return lj.Controller(jnp.array(A), jnp.array(B), jnp.array([gain, 0]))


def test_a_module_is_tuned_from_an_unstable_start():
    start = Lead(*jnp.ones(3))
    assert scipy_cost(doyle(), start()) == np.inf
    result = lj.tune(doyle(), structure=start)
    assert type(result.module) is Lead and result.module.positive is jnp.exp
    assert scipy_cost(doyle(), result.module()) == pytest.approx(float(result.cost))
    assert scipy_cost(doyle(), result.controller) == pytest.approx(float(result.cost))
    x = [float(a) for a in jax.tree.leaves(result.module)[:3]]
    assert_no_neighbour_is_better(lambda x: scipy_cost(doyle(), Lead(*x, np.exp)()), x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either an order or a structure"),
        ({"order": 2, "structure": "pid"}, "either an order or a structure"),
        ({"order": 0}, "order must be at least 1 here"),
        ({"order": -1}, "order must be a Python integer of at least 0"),
        ({"structure": "lead"}, "structure must be"),
        ({"structure": lj.Controller(-1, 1, 1)}, "given as start"),
        ({"structure": Lead(1.0, 1.0, 1.0)}, "no floating-point array"),
        ({"structure": Lead(*np.ones(3)), "mask": {}}, "takes no mask"),
        ({"order": 2, "start": lj.Controller(-1, 1, 1)}, "start has 1 state"),
        ({"start": lj.Controller(-1, 1, 1, dt=0.1)}, "discrete time"),
        ({"order": 1, "mask": {"D": True}}, "keys from"),
        ({"order": 1, "mask": {"A": np.eye(2)}}, r"mask\['A'\]"),
        ({"order": 1, "track": 0}, "are for the structures"),
        ({"order": 1, "over": "max"}, "over must be"),
        ({"order": 1, "starts": 0}, "starts must be"),
        ({"order": 1, "max_sensitivity": -1}, "max_sensitivity"),
        ({"structure": "pi", "mask": {"tf": False}}, "start must give it"),
        ({"structure": "pi", "start": {"kd": 1}}, "keys from"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(lj.InputError, match=message):
        lj.tune(doyle(), **arguments)


def test_bad_sets_of_plants():
    sampled = [lj.discretize(doyle(), dt) for dt in (0.1, 0.2)]
    for plants in [doyle(), random_plant(0)], sampled, lj.discretize(doyle(), np.array([0.1, 0.2])):
        with pytest.raises(lj.InputError, match="sample time"):
            lj.tune(plants, 1, over="mean")
    with pytest.raises(lj.InputError, match="as_plant"):
        lj.tune([control.tf(1, [1, 1])], 1, over="mean")
    with pytest.raises(lj.InputError, match="over="):
        lj.tune(GAINS, 1)


@pytest.mark.slow
def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        return main(f"tune {line}".split()), *capsys.readouterr()

    for name, plant in {"low": GAINS[0], "high": GAINS[2], "motor": MOTOR}.items():
        lj.io.save(f"{name}.json", plant)
    code, out, _ = run("--example doyle --order 2 --max-sensitivity 4 --plot-orders o.png -o k.mat")
    assert code == 0 and "specification is met" in out and "a local optimum" in out
    assert (tmp_path / "o.png").exists() and "none found" in out
    assert lj.io.load("k.mat").cost == pytest.approx(
        scipy_cost(doyle(), lj.load_controller("k.mat"))
    )
    code, out, _ = run("low.json --also high.json --also low.json --order 2 --json")
    assert code == 0 and np.mean(json.loads(out)["plant_costs"]) == pytest.approx(
        json.loads(out)["cost"]
    )
    code, out, _ = run("motor.json --structure pid --tf 0.2 --mask kd=0 -o pid.json")
    assert code == 0 and "kd =\n  0\ntf = 0.2\n" in out and lj.io.load("pid.json").gains["ki"] > 0
    code, _, err = run("--example doyle --order 1")
    assert code == 3 and "No stabilizing controller" in err
    for line in "", "--order 1 --tf 1", "--order 1 --over worst", "--order 1 --mask A":
        assert run(f"--example doyle {line}")[0] == 2
