"""Every public numerical function lowers for CUDA, and the Youla engine stays on the device."""

import re

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj

from .problems import example_1, example_start

pytestmark = pytest.mark.slow


def problem_methods(p, k):
    problem = lj.YoulaProblem(p, k, throw=False)
    Q, preconditioner = problem.zero(train_poles=True), problem.preconditioner()
    updates = preconditioner.update(problem.gradient(Q), preconditioner.init(Q))
    return problem.cost(Q), problem.controller(Q), problem.smoothness(), updates


def transfer_methods(p, k):
    G = lj.project(lj.close_loop(p, k).M22).transfer
    H = lj.project(G, lj.Laguerre(4))
    built = lj.Transfer.from_residues(np.array([-1.0, -2.0]), p.B[:, 0])
    return (
        (2 * G + G)(1j),
        G.inner(H.transfer),
        G.residue(),
        G.residues(),
        G.to_state_space(),
        H,
        built,
    )


def loop_methods(p, k):
    loop = lj.close_loop(p, k)
    return loop.M11.h2_norm(), loop.M12(1j), loop.M21.poles(), loop.S0.markov_parameters(), k(1j)


def robust_analysis(p, k):
    r, problem = lj.robust, lj.YoulaProblem(p, k, reduced=True)
    maps = r.youla_maps(problem, problem.zero(), np.array([1.0, 2.0]))
    peak = r.peak_gain(r.loop_maps(p, k)["sensitivity"])
    return (
        maps,
        peak,
        r.peak_gains(p, k),
        r.disk_margin(p, k),
        r.variances(p, k),
        r.closed_loop_poles(p, k),
        r.margins(p, k),
        r.step_responses(p, k),
    )


# design and estimate.simulate are lowered beside their other tests.
FUNCTIONS = {
    "robust": robust_analysis,
    "random_plants": lambda p, k: lj.random_plants(jax.random.key(0), 3),
    "solve_lyapunov": lambda p, k: lj.linalg.solve_lyapunov(p.A, p.Q, throw=False),
    "solve_sylvester": lambda p, k: lj.linalg.solve_sylvester(p.A, k.A, p.Q, throw=False),
    "solve_discrete_lyapunov": lambda p, k: lj.linalg.solve_discrete_lyapunov(p.A, p.Q),
    "solve_dare": lambda p, k: lj.linalg.solve_dare(p.A, p.B, p.Q, p.R, p.N, p.W),
    "solve_care": lambda p, k: lj.linalg.solve_care(p.A, p.B, p.Q, p.R, throw=False),
    "cost": lambda p, k: jax.value_and_grad(lj.cost, (0, 1))(p, k),
    "cost_gradient": lambda p, k: lj.cost_gradient(p, k, throw=False),
    "riccati_controller": lambda p, k: lj.riccati_controller(p, throw=False),
    "optimal_cost": lambda p, k: jax.value_and_grad(lj.optimal_cost)(p),
    "stabilizing_controller": lambda p, k: lj.stabilizing_controller(p, throw=False),
    "reduce_controller": lambda p, k: lj.reduce_controller(p, k, 1, throw=False),
    "servo": lambda p, k: lj.servo(p),
    "tune": lambda p, k: lj.tune(p, 1),
    "solve": lambda p, k: lj.solve(p, throw=False),
    "solve from k0": lambda p, k: jax.grad(lambda p: lj.solve(p, k, throw=False).cost)(p),
    "certify and diagnose": lj.diagnose,
    "youla_descent": lambda p, k: lj.youla_descent(p, k, throw=False),
    "youla_descent with Optax": lambda p, k: lj.youla_descent(
        p, k, optimizer=optax.adam(0.1), throw=False
    ),
    "whitened": lambda p, k: lj.youla_descent(p, k, optimizer=optax.lbfgs(), whitened=True),
    "whitened on a basis": lambda p, k: jax.grad(
        lambda p: lj.youla_descent(p, k, basis=lj.Laguerre(4), whitened=True).cost
    )(p),
    "policy_gradient": lambda p, k: lj.policy_gradient(p, k, throw=False),
    "hybrid_descent": lambda p, k: lj.hybrid_descent(p, k, throw=False),
    "negative_curvature": lambda p, k: lj.negative_curvature(p, k, throw=False),
    "lqr": lambda p, k: (lj.lqr.cost_gradient(p, k.C), lj.lqr.policy_gradient(p, k.C, throw=False)),
    "YoulaProblem": problem_methods,
    "Transfer": transfer_methods,
    "ClosedLoop": loop_methods,
}


# These find the peak of a gain or the poles of a system, by LAPACK on the host.
VISIT_THE_HOST = {"robust", "ClosedLoop"}


def lowered(names, platform, dtype):
    """As one program, so that what they share is lowered once."""
    args = jax.tree.map(lambda M: np.stack([M] * 40).astype(dtype), (example_1(), example_start(1)))
    with jax.enable_x64(dtype == np.float64):
        every = jax.vmap(lambda p, k: [FUNCTIONS[name](p, k) for name in names])
        return jax.jit(every).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", [*sorted(VISIT_THE_HOST), "all others"])
def test_lowers_for_cuda(name):
    on_host = name in VISIT_THE_HOST
    names = [name] if on_host else [other for other in FUNCTIONS if other not in VISIT_THE_HOST]
    text = lowered(names, "cuda", np.float64)
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [call for call in calls if "callback" in call or "lapack" in call]
    assert any("hybrid" in call or "geev" in call for call in calls) == on_host
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.quick
def test_lowers_for_a_tpu_in_float32():
    names = "solve", "certify and diagnose", "youla_descent", "whitened"
    assert not re.findall("f64|callback|lapack", lowered(names, "tpu", np.float32))
