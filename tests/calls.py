"""Every public function that takes a transform, as a function of a plant and a controller."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lqgjax as lj

QUIET = {"throw": False}
W = np.array([0.5, 2.0])


class Call(NamedTuple):
    """One row of the table.

    Attributes:
        function: The call, as a function of a plant and a controller.
        refused: A pattern for the paths of the parts that have no derivative.
        domains: The time domains in which it has code of its own.
        on_gpu: "stays" if it runs wholly on a GPU, "visits the host" if it goes there for
            eigenvalues, or "refused" if it needs a CPU.
    """

    function: object
    refused: str = "^$"
    domains: tuple = ("continuous", "discrete")
    on_gpu: str = "stays"


def picked(result, *names):
    return {name: getattr(result, name) for name in names}


def optimum(p, k):
    functions = lj.riccati_controller, lj.optimal_cost, lj.optimal_gains
    return [function(p, **QUIET) for function in functions]


def equations(p, k):
    linear, riccati = lj.linalg.solve_discrete_lyapunov, lj.linalg.solve_dare
    if p.dt is None:
        linear, riccati = lj.linalg.solve_lyapunov, lj.linalg.solve_care
    found = [linear(p.A, p.Q, **QUIET)]
    if p.dt is None:
        found.append(lj.linalg.solve_sylvester(p.A, k.A, p.Q, **QUIET))
    return found, riccati(p.A, p.B, p.Q, p.R, p.N, **QUIET)


def equation_of_any_matrix(p, k):
    linear = lj.linalg.solve_lyapunov if p.dt is None else lj.linalg.solve_discrete_lyapunov
    return {"X": linear(p.A, p.Q, stable=False, **QUIET)}


def loop(p, k):
    closed = lj.close_loop(p, k)
    S0, parts = closed.S0, picked(closed, "P", "Sigma", "cost", "A", "M11", "M12", "M21", "M22")
    return parts, S0(1j * W), S0.h2_norm(), S0.markov_parameters(), k(1j)


def lqr(p, k):
    gain = k.C / 4
    found = [f(p, gain, **QUIET) for f in (lj.lqr.cost_gradient, lj.lqr.optimality_condition)]
    return lj.lqr.cost(p, gain), found, lj.lqr.policy_gradient(p, gain, 2, 1e-3, **QUIET)


def youla_problem(p, k, **options):
    problem = lj.YoulaProblem(p, k, **options, **QUIET)
    Q = jax.tree.map(lambda a: a + 0.01, problem.zero())
    found = [problem.cost(Q), problem.gradient(Q), problem.smoothness(), problem.controller(Q)(1j)]
    return problem.status, found, problem.transfer(Q)(1j * W), lj.robust.youla_maps(problem, Q, W)


def transfers(p, k):
    system = lj.StateSpace(p.A, p.B, p.C)
    G, own = lj.project(system, lj.Laguerre(3)), lj.project(system).transfer
    T = G.transfer
    return G, own(1j * W), T.inner(own), T.residue(), T.to_state_space(), (2 * T - T).coefficients


def poles(p, k):
    """Conjugates may come in either order."""
    found = lj.robust.closed_loop_poles(p, k), lj.StateSpace(p.A, p.B, p.C, dt=p.dt).poles()
    return [(jnp.sort(z.real), jnp.sort(abs(z.imag))) for z in found]


def peaks(p, k):
    S = lj.robust.loop_maps(p, k)["noise_to_control"]
    return S, lj.robust.peak_gain(S), lj.robust.peak_gains(p, k), lj.robust.disk_margin(p, k)


def structured(p, k):
    M = lj.StateSpace(p.A, p.W, p.Q, dt=p.dt)
    return lj.robust.mu(M, [1] * p.states), lj.robust.disk_margin(p, k, independent=True)


def sampled(p, k):
    p = p.replace(WV=None)
    found = lj.discretize(p, p.R[..., 0, 0] / 4, delay=p.V[..., 0, 0] / 10, delay_samples=2)
    return picked(found, *"A B C D Q R N W V WV constant_cost".split())


def replaced(p, k):
    made = lj.Plant(p.A, p.B, p.C, G=p.B, W=p.R, dt=p.dt).replace(W=p.R * p.R)
    return made.W, made.replace(G=2 * p.B).W, p.replace(R=2 * p.R).R


def simulated(p, k):
    return lj.estimate.simulate(p, k, jax.random.key(0), steps=3, dt=None if p.dt else 0.1)


def with_policy(p, k):
    policy = lj.YoulaPolicy(
        p.replace(D=None), k, limit=0.3, key=jax.random.key(0), width=2, **QUIET
    )
    policy = policy.replace(network=jax.tree.map(lambda a: a + 0.1, policy.network))
    run = lj.simulate(policy.plant, policy, jax.random.key(0), steps=4, reference=0.1)
    return policy.status, run, policy.loss(run), policy.step(policy.init(), k.B[..., 0, :])[1]


def weakly_nonlinear(x, u, A, B):
    return A @ x + B @ u + x**3 / 100


def on_model(p, k):
    """A run from the equilibrium under a constant input, with the controller sampled coarsely."""
    f = functools.partial(weakly_nonlinear, A=p.A, B=p.B)
    model = lj.Model(f, 0 * p.A[..., 0], 0.1 + 0 * p.B[..., 0, :], Q=p.Q, R=p.R)
    model = lj.trim(model, inputs=[0], **QUIET)
    digital = lj.Controller(k.A / 10, k.A, k.C, dt=0.01)
    run = lj.simulate(model, digital, steps=3, reference=0.5, rtol=1e-12, **QUIET)
    return model.x0, run


def filtered(p, k):
    y = np.array([[0.5, -1], [np.nan, 2], [1, 0.3]])
    return lj.kalman_filter(p, np.ones((3, 1)), y, smooth=True, **QUIET)


def designed(p, k):
    """A direct call leaves out the controller's idle states."""
    found = lj.design(p, max_sensitivity=1.1, terms=8, **QUIET)
    return picked(found, "status", "cost", "peaks", "order", "optimal_cost")


def minimax(p, k):
    found = lj.robust.mixed_sensitivity(p, 1, 0.5, **QUIET)
    return picked(found, "status", "gamma", "lower")


def tuned(p, k):
    found = lj.tune(p, structure="pi", track=0, starts=4, **QUIET)
    return picked(found, "status", "cost", "optimal_cost")


def descent(p, k):
    found = lj.youla_descent(p, k, 3, **QUIET)
    return picked(found, "status", "costs", "step_size"), found.controller(1j)


def hybrid(p, k):
    return picked(lj.hybrid_descent(p, k, steps=2, **QUIET), "status", "cost")


CONTINUOUS, DISCRETE, ALL = ("continuous",), ("discrete",), ""
HOST = "visits the host"
CERTIFICATE = r"gap|excess_cost|S0\.\w+$"
CALLS = {
    "cost": Call(lambda p, k: (lj.cost(p, k), lj.cost_gradient(p, k, **QUIET))),
    "optimum": Call(optimum),
    "stabilizing_controller": Call(
        lambda p, k: lj.stabilizing_controller(p, **QUIET), domains=CONTINUOUS
    ),
    "servo": Call(lambda p, k: lj.servo(p, 0, **QUIET)),
    "equations": Call(equations),
    "equation_of_any_matrix": Call(equation_of_any_matrix, on_gpu="refused"),
    "close_loop": Call(loop, on_gpu=HOST),
    "reduce_controller": Call(
        lambda p, k: lj.reduce_controller(p, k, 1, **QUIET)(1j), ALL, CONTINUOUS
    ),
    "certify": Call(lj.certify, CERTIFICATE, DISCRETE),
    # In continuous time, this row makes the checks of `certify` too.
    "diagnose": Call(lj.diagnose, CERTIFICATE, CONTINUOUS),
    "solve": Call(lambda p, k: lj.solve(p, rtol=1e-13, **QUIET), CERTIFICATE + "|costs"),
    "hybrid_descent": Call(hybrid, ALL, CONTINUOUS),
    "policy_gradient": Call(lambda p, k: lj.policy_gradient(p, k, 2, 1e-3, **QUIET)),
    "line_search": Call(lambda p, k: lj.policy_gradient(p, k, 2, **QUIET), ALL, CONTINUOUS),
    "negative_curvature": Call(
        lambda p, k: lj.negative_curvature(p, k, **QUIET).curvature, ALL, CONTINUOUS
    ),
    "lqr": Call(lqr),
    "youla_descent": Call(descent, domains=CONTINUOUS),
    "YoulaProblem": Call(lambda p, k: youla_problem(p, k, basis=lj.Laguerre(3), reduced=True)),
    "whitened": Call(lambda p, k: youla_problem(p, k, whitened=True)),
    "project": Call(transfers, domains=CONTINUOUS),
    "poles": Call(poles, on_gpu=HOST),
    "peaks": Call(peaks, "frequency", on_gpu=HOST),
    "mu": Call(structured, ALL, CONTINUOUS, HOST),
    "margins": Call(lj.robust.margins, ALL, on_gpu=HOST),
    "step_metrics": Call(lambda p, k: lj.robust.step_metrics(p, k, **QUIET), ALL, CONTINUOUS, HOST),
    "variances": Call(lj.robust.variances, on_gpu=HOST),
    "step_responses": Call(lambda p, k: lj.robust.step_responses(p, k, points=40), on_gpu=HOST),
    "discretize": Call(sampled, domains=CONTINUOUS),
    "replace": Call(replaced),
    "step": Call(lambda p, k: k.step(k.C[..., 0, :], k.B[..., 0, :]), domains=DISCRETE),
    "simulate": Call(simulated),
    "Model": Call(on_model, domains=CONTINUOUS),
    "YoulaPolicy": Call(with_policy, domains=DISCRETE),
    "kalman_filter": Call(filtered, domains=DISCRETE),
    "design": Call(designed, ALL, CONTINUOUS, HOST),
    "h_infinity": Call(minimax, ALL, CONTINUOUS, HOST),
    "tune": Call(tuned, ALL, CONTINUOUS),
}
