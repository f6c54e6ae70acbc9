"""No answer changes with the units of time, of the states, of the inputs or of the outputs.

Each function below takes a plant and a controller in some units, and returns answers converted back
to the original ones. The one test compares those. Where a function depends on some units by its
definition, ``only`` narrows them to those that must not matter, and says why.
"""

import jax
import numpy as np
import optax
import pytest
import scipy.linalg

import lqgjax as lj

from .problems import assert_close, random_plant, scipy_controller
from .units import Units

pytestmark = pytest.mark.slow

FREQUENCIES = np.array([0.0, 0.3, 2.0, 11.0])
CHECKS = {}


def check(rtol=1e-9, only=lambda units: units):
    def register(answers):
        CHECKS[answers.__name__] = answers, rtol, only
        return answers

    return register


def problems():
    """A dense plant with cross terms, and a chain whose last state no sensor sees."""
    A, B, C = [[-0.5, 0, 0], [2, -1, 0], [0, 1, -3]], [[1, 0], [0, 0], [0, 1]], np.eye(2, 3)
    for plant in random_plant(0), lj.Plant(A, B, C, R=0.1, V=0.1):
        yield jax.tree.map(np.asarray, (plant, scipy_controller(plant, detune=100)))


def changes(plant, k):
    """No change, then each kind of unit alone, then all of them together."""
    rng = np.random.default_rng(0)
    same = Units.draw(plant, k, rng, 0)
    yield "none", same
    for speed in 1e-6, 1e6:
        yield f"speed {speed:g}", same._replace(speed=speed)
    for names in ("x", "z"), ("u",), ("y",), ("money",):
        drawn = Units.draw(plant, k, rng, 6)
        yield " and ".join(names), same._replace(**{name: getattr(drawn, name) for name in names})
    for index in range(6):
        yield f"all, draw {index}", Units.draw(plant, k, rng, 6)


def equal_signals(units):
    """Singular values weigh the signals equally, so all of u, and all of y, must share a unit."""
    return units.alike("u", "y")


def equal_entries(units):
    """A plain gradient step weighs the controller's entries equally, so they must scale alike."""
    unit = units.y[0, 0]
    u, y, z = (np.full_like(column, unit) for column in (units.u, units.y, units.z))
    return units._replace(u=units.speed * u, y=y, z=z)


def papers_norm(units):
    """The paper's norm also adds a static gain to an H2 norm, which fixes the unit of time."""
    return equal_entries(units._replace(speed=1.0))


def response(G, units, rows, columns):
    """By SciPy, for a system in any state coordinates whose signals have these units."""
    A, T = scipy.linalg.matrix_balance(np.asarray(G.A) / units.speed, permute=False)
    B, C = np.asarray(G.B) / np.diag(T)[:, None] / units.speed, np.asarray(G.C) @ T
    values = C @ np.linalg.solve(1j * FREQUENCIES[:, None, None] * np.eye(len(A)) - A, B)
    return (values + np.asarray(getattr(G, "D", 0))) / rows * np.transpose(columns)


def law(k, units):
    return response(k, units, units.u, units.y)


def polynomial(poles, units):
    """Unlike the poles, it has no order, and it is well conditioned where they repeat."""
    return np.poly(np.asarray(poles) / units.speed).real


def map_units(units):
    u, y = units.u, units.y
    return {
        "sensitivity": (y, y),
        "complementary_sensitivity": (y, y),
        "noise_to_control": (u, y),
        "input_sensitivity": (u, u),
        "input_complementary_sensitivity": (u, u),
    }


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def stable_system(plant, k):
    """From y to u."""
    return lj.robust.loop_maps(plant, k)["noise_to_control"]


@check()
def linalg_solvers(plant, k, units):
    x, z, per_state = units.x, units.z, units.speed * units.x * units.x.T / units.money
    X = np.asarray(lj.linalg.solve_care(plant.A, plant.B, plant.Q, plant.R, N=plant.N))
    A = plant.A - plant.B @ np.linalg.solve(plant.R, plant.B.T @ X + plant.N.T)
    B = (A * (z / x) / (z / x).T).T
    return {
        "care": X * per_state,
        "lyapunov": np.asarray(lj.linalg.solve_lyapunov(A, plant.W)) / x / x.T,
        "dual lyapunov": np.asarray(lj.linalg.solve_lyapunov(A.T, plant.Q)) * per_state,
        "sylvester": np.asarray(lj.linalg.solve_sylvester(A, B, units.speed * x * z.T)) / x / z.T,
    }


@check()
def state_space_methods(plant, k, units):
    G, s, gain = stable_system(plant, k), 1j * FREQUENCIES * units.speed, units.u / units.y.T
    powers = units.speed ** np.arange(1.0, 4)[:, None, None]
    unitless = lj.StateSpace(G.A, np.asarray(G.B) * units.y.T, np.asarray(G.C) / units.u)
    return {
        "response": np.asarray(G(s)) / gain,
        "controller": np.asarray(k(s)) / gain,
        "poles": polynomial(G.poles(), units),
        "markov_parameters": np.asarray(G.markov_parameters(3)) / gain / powers,
        "h2_norm": float(unitless.h2_norm()) / units.speed**0.5,
    }


@check()
def cost_and_gradient(plant, k, units):
    # A gradient has the units of the cost over those of its entry.
    ones = jax.tree.map(np.ones_like, k)
    gradient = jax.tree.map(np.multiply, lj.cost_gradient(plant, k), units.controller(ones))
    return {"cost": lj.cost(plant, k) / units.money} | {
        name: getattr(gradient, name) / units.money for name in "ABC"
    }


@check()
def close_loop(plant, k, units):
    loop, states = lj.close_loop(plant, k), np.vstack([units.x, units.z])
    inputs, outputs = np.vstack([units.u, units.speed * units.z]), np.vstack([units.y, units.z])
    return {
        "cost": loop.cost / units.money,
        "P": np.asarray(loop.P) * states * states.T * units.speed / units.money,
        "Sigma": np.asarray(loop.Sigma) / states / states.T,
        "M22": response(loop.M22, units, outputs, inputs),
        "S0": response(loop.S0, units, units.money / units.speed / inputs, 1 / outputs),
    }


@check()
def weighted_blocks(plant, k, units):
    """Their weighted signals are fixed only up to a rotation, so their products are compared."""
    loop = lj.close_loop(plant, k)
    inputs, outputs = np.vstack([units.u, units.speed * units.z]), np.vstack([units.y, units.z])
    M12 = response(loop.M12, units, units.money**0.5, inputs)
    M21 = response(loop.M21, units, outputs, units.speed**0.5)
    return {
        "M11": loop.M11.h2_norm() ** 2 / units.money,
        "M12": M12.conj().mT @ M12,
        "M21": M21 @ M21.conj().mT,
    }


@check()
def riccati_designs(plant, k, units):
    return {
        "riccati_controller": law(lj.riccati_controller(plant), units),
        "stabilizing_controller": law(lj.stabilizing_controller(plant), units),
        "optimal_cost": lj.optimal_cost(plant) / units.money,
    }


@check(rtol=1e-7)
def reductions(plant, k, units):
    # Two copies of the controller, each with half of its output.
    twice = lj.Controller(np.kron(np.eye(2), k.A), np.vstack([k.B, k.B]), np.hstack([k.C, k.C]) / 2)
    minimal = lj.minimal_realization(plant, twice)
    return {
        "reduce_controller": law(lj.reduce_controller(plant, k, 2), units),
        "minimal_realization": law(minimal, units),
        "order": minimal.order,
    }


@check(rtol=1e-7)
def certify_and_diagnose(plant, k, units):
    answers = {}
    for name, controller in ("start", k), ("optimum", lj.riccati_controller(plant)):
        found, certificate = lj.diagnose(plant, controller), lj.certify(plant, controller)
        flags = found.status, found.kind, found.gramian_lemma, found.rank_corollary
        costs = certificate.cost, certificate.gap, certificate.excess_cost
        answers[f"verdicts at the {name}"] = np.array([*flags, certificate.optimal], float)
        answers[f"costs at the {name}"] = np.array(costs) / units.money
    return answers


@check(rtol=1e-8)
def solvers(plant, k, units):
    """They raise unless they certify their cost to this tolerance. Their paths may differ."""
    return {
        "default start": lj.solve(plant).cost / units.money,
        "given start": lj.solve(plant, k).cost / units.money,
        "riccati": lj.solve(plant, method="riccati").cost / units.money,
        "hybrid": lj.hybrid_descent(plant, k, steps=5).cost / units.money,
    }


@check(rtol=1e-7)
def negative_curvature(plant, k, units):
    """The direction has unit norm in any units. The change per unit of curvature is what stays."""
    found = on_host(lj.negative_curvature(plant, k))
    d = found.direction
    feeds = np.append(d.C[:, -1] / units.u[:, 0], d.A[:-1, -1] / units.z[:, 0] / units.speed)
    fed = np.append(d.B[-1] * units.y[:, 0], d.A[-1, :-1] * units.z[:, 0])
    return {
        "pole": found.pole / units.speed,
        "change": np.outer(feeds, fed) / units.speed / (found.curvature / units.money),
    }


@check(rtol=1e-7, only=equal_entries)
def policy_gradient(plant, k, units):
    run = lj.policy_gradient(plant, k, 5)
    return {"costs": run.costs / units.money, "controller": law(run.controller, units)}


def state_feedback(k, units):
    """The gain of the observer-based controller, on x itself."""
    return k.C * units.z.T / units.x.T


@check()
def lqr(plant, k, units):
    K, per_entry = state_feedback(k, units), units.money / units.u * units.x.T
    condition = lj.lqr.optimality_condition(plant, K)
    return {
        "cost": lj.lqr.cost(plant, K) / units.money,
        "gradient": np.asarray(lj.lqr.cost_gradient(plant, K)) / per_entry,
        "condition": response(condition, units, units.money / units.speed / units.u, 1 / units.x),
    }


@check(rtol=1e-7, only=lambda units: units.alike("x", "u"))
def lqr_policy_gradient(plant, k, units):
    """A plain gradient step weighs all entries of K equally, so they must share a unit."""
    run = lj.lqr.policy_gradient(plant, state_feedback(k, units), 5)
    return {"costs": run.costs / units.money, "gain": np.asarray(run.gain) / units.u * units.x.T}


@check()
def youla_problem(plant, k, units):
    answers, w = {}, FREQUENCIES * units.speed
    for reduced in False, True:
        problem = lj.YoulaProblem(plant, k, lj.Laguerre(4, units.speed), reduced=reduced)
        shape = problem.zero().coefficients.shape
        rows = np.vstack([units.u, units.speed * units.z])[: shape[1]]
        per_entry = units.speed**0.5 * rows / np.vstack([units.y, units.z])[: shape[2]].T
        Q = lj.YoulaParameter(0.1 * np.random.default_rng(0).normal(size=shape) * per_entry)
        found = {
            "cost": problem.cost(Q) / units.money,
            "gradient": np.asarray(problem.gradient(Q).coefficients) * per_entry / units.money,
            "controller": law(problem.controller(Q), units),
        }
        for name, values in lj.robust.youla_maps(problem, Q, w).items():
            rows, columns = map_units(units)[name]
            found[name] = np.asarray(values) / rows * columns.T
        answers |= {f"{name}, {reduced=}": value for name, value in found.items()}
    return answers


@check(rtol=1e-7)
def preconditioned_step(plant, k, units):
    problem = lj.YoulaProblem(plant, k, reduced=True)
    Q, optimizer = problem.zero(), optax.chain(problem.preconditioner(), optax.sgd(0.5))
    step = optimizer.update(problem.gradient(Q), optimizer.init(Q))[0]
    return {"cost": problem.cost(step) / units.money}


@check(rtol=1e-7, only=equal_signals)
def reduced_youla_descent(plant, k, units):
    return {"costs": lj.youla_descent(plant, k, 5, reduced=True).costs / units.money}


@check(rtol=1e-7, only=papers_norm)
def youla_descent(plant, k, units):
    run = lj.youla_descent(plant, k, 5)
    return {"costs": run.costs / units.money, "step_size": run.step_size * units.money}


@check(rtol=1e-7, only=papers_norm)
def exact_youla_descent(plant, k, units):
    step_size = float(lj.youla_descent(plant, k, 5).step_size)
    return {"costs": lj.exact_youla_descent(plant, k, 2, step_size).costs / units.money}


@check()
def project(plant, k, units):
    G, s, gain = stable_system(plant, k), 1j * FREQUENCIES * units.speed, units.u / units.y.T
    own, laguerre = (lj.project(G, b).transfer for b in (None, lj.Laguerre(4, units.speed)))
    return {
        "own poles": np.asarray(own(s)) / gain,
        "Laguerre": np.asarray(laguerre.coefficients) / gain / units.speed**0.5,
        "residue": np.asarray(own.residue()) / gain / units.speed,
        "state space": law(own.to_state_space(), units),
    }


@check(only=equal_signals)
def norms_of_transfers(plant, k, units):
    G, size = stable_system(plant, k), units.speed**0.5 * units.u[0, 0] / units.y[0, 0]
    own, laguerre = (lj.project(G, b) for b in (None, lj.Laguerre(4, units.speed)))
    return {
        "error": laguerre.error / size,
        "inner": own.transfer.inner(laguerre.transfer) / size**2,
    }


@check()
def loop_analysis(plant, k, units):
    states, inputs = on_host(lj.robust.variances(plant, k))
    maps = lj.robust.loop_maps(plant, k)
    return {
        "poles": polynomial(lj.robust.closed_loop_poles(plant, k), units),
        "state variances": states / units.x[:, 0] ** 2,
        "input variances": inputs / units.u[:, 0] ** 2,
    } | {name: response(maps[name], units, *sides) for name, sides in map_units(units).items()}


@check(rtol=3e-8)
def margins_of_one_channel(plant, k, units):
    """The tolerance is that of the search for a peak, twice."""
    return {
        at: lj.robust.disk_margin(plant, k, at=at, channel=0).size for at in ("input", "output")
    }


@check(rtol=3e-8, only=equal_signals)
def peaks(plant, k, units):
    gains, sides = lj.robust.peak_gains(plant, k), map_units(units)
    size = {name: rows[0, 0] / columns[0, 0] for name, (rows, columns) in sides.items()}
    peak, margin = lj.robust.peak_gain(stable_system(plant, k)), lj.robust.disk_margin(plant, k)
    # A peak is flat, so its frequency is judged by the gain there.
    there = stable_system(plant, k)(1j * float(peak.frequency))
    return {name: gains[name].gain / size[name] for name in gains} | {
        "peak_gain": peak.gain / size["noise_to_control"],
        "frequency": np.linalg.norm(there, 2) / size["noise_to_control"],
        "disk_margin": np.array([margin.size, margin.phase / 90]),
    }


def designed(plant, units, gains, variances):
    """The design whose limits are these shares of the optimum's largest gain and its variances."""
    optimum = lj.riccati_controller(plant)
    peak = float(lj.robust.peak_gains(plant, optimum)["noise_to_control"].gain)
    states, inputs = on_host(lj.robust.variances(plant, optimum))
    result = lj.design(
        plant,
        max_noise_to_control=lj.robust.template(gains * peak, 1.1 * gains * peak, units.speed),
        max_state_variance={0: 9 * states[0]},
        max_input_variance={0: variances * inputs[0]},
        input_filter=lj.robust.template(1, 1.2, units.speed),
    )
    assert result.ok
    assert result.ratio > 0.99
    assert result.order < result.full_order
    return {"cost": result.weighted_cost / units.money, "least": result.optimal_cost / units.money}


@check(rtol=2e-3, only=equal_signals)
def design_for_a_gain(plant, k, units):
    """Costs can differ by ``cost_tolerance``."""
    return designed(plant, units, gains=0.8, variances=9)


@check(rtol=2e-3)
def design_for_a_variance(plant, k, units):
    return designed(plant, units, gains=1e30, variances=0.8)


@pytest.mark.parametrize("name", CHECKS)
def test_answers_do_not_depend_on_units(name):
    answers, rtol, only = CHECKS[name]
    for index, (plant, k) in enumerate(problems()):
        expected = None
        for change, units in changes(plant, k):
            units = only(units)
            found = answers(*on_host((units.plant(plant), units.controller(k))), units)
            expected = expected or found
            for key, value in found.items():
                try:
                    assert_close(value, expected[key], rtol)
                except AssertionError as error:
                    error.add_note(f"{key} of problem {index}, with the change: {change}")
                    raise
