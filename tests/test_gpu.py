"""A GPU beside the CPU, in one process: `pytest -m gpu`.

Nearly all of the time goes to compiling, so every case runs at once, each on a thread of its own.
The CPU's answers are in float64, for numbers that float32 holds exactly, and so serve both
precisions. With `--simulate-gpu` the CPU also plays the part of the GPU.
"""

import contextlib
import functools
import itertools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj
from benchmarks.inputs import controllers, plants
from benchmarks.simulated_gpu import counted_traffic, simulated_gpu

pytestmark = pytest.mark.gpu

# This is no size of a block, so that there is padding.
COUNT = 700
# The largest difference from the CPU's answer, as a share of that answer's largest entry.
TOLERANCES = {"float64": 1e-8, "float32": 2e-3}


@functools.cache
def problems():
    """Stable plants, their detuned controllers, and plants that are mostly unstable."""
    stable = plants(COUNT, 4, 2, "float32", stable=True)
    return stable, controllers(stable, detune=100), plants(COUNT, 4, 2, "float32")


def solve(stable, k, unstable):
    """In float32 a few of these need the general route, and about one has no answer."""
    found = lj.solve(unstable, throw=False)
    return {"status": found.status, "cost": found.cost}


def certify(stable, k, unstable):
    found = lj.certify(stable, k, throw=False)
    return {"status": found.status, "cost": found.cost, "gap": found.gap, "optimal": found.optimal}


def policy_gradient(stable, k, unstable):
    run = lj.policy_gradient(stable, k, 5, 1e-5, throw=False)
    return {"status": run.status, "costs": run.costs}


def youla_descent(stable, k, unstable):
    """The default basis follows the order of the loop's poles, which differs between devices."""
    run = lj.youla_descent(stable, k, 5, 1e-5, basis=lj.Laguerre(6), throw=False)
    return {"status": run.status, "costs": run.costs}


def cost_and_gradient(stable, k, unstable):
    """This is one program with every safeguard, as in an Optax loop."""
    cost, slope = jax.jit(jax.vmap(jax.value_and_grad(lj.cost, 1)))(stable, k)
    return {"cost": cost, "slope of B": slope.B, "slope of C": slope.C}


def continuous_equations(stable, k, unstable):
    return {
        "Lyapunov": lj.linalg.solve_lyapunov(stable.A, stable.Q),
        "Sylvester": lj.linalg.solve_sylvester(stable.A, stable.A, k.A),
        "Riccati": lj.linalg.solve_care(stable.A, stable.B, stable.Q, stable.R),
    }


def discrete_equations(stable, k, unstable):
    A = stable.A / 8  # Its poles are inside the unit circle.
    return {
        "Lyapunov": lj.linalg.solve_discrete_lyapunov(A, stable.Q),
        "Riccati": lj.linalg.solve_dare(A, stable.B, stable.Q, stable.R),
    }


def sweep(stable, k, unstable):
    """The plants are made on the device too."""
    generated = lj.sweeps.Generated(0, COUNT, family="stable")
    with tempfile.TemporaryDirectory() as folder:
        rows = lj.sweep(generated, folder, dtype=stable.A.dtype, progress=False).table()
    return {name: rows[name].to_numpy() for name in ("certified", "cost")}


def policy_training_step(stable, k, unstable):
    """The noise and the weights come from NumPy, since a key gives others in each precision."""
    plant, rng = lj.discretize(stable[0], 0.125), np.random.default_rng(0)
    policy = lj.YoulaPolicy(plant, lj.riccati_controller(plant), limit=1, key=jax.random.key(0))

    def drawn(shape):
        return (rng.normal(size=shape) / 4).astype("float32").astype(plant.A.dtype)

    network, noise = jax.tree.map(lambda a: drawn(a.shape), policy.network), drawn((8, 20, 2))

    def loss(network):
        runs = lj.simulate(plant, policy.replace(network=network), steps=20, sensor_noise=noise)
        return policy.loss(runs).mean()

    @jax.jit
    def step(network):
        optimizer, (before, slope) = optax.sgd(0.01), jax.value_and_grad(loss)(network)
        return before, optimizer.update(slope, optimizer.init(network))[0]

    before, change = step(network)
    change = np.concatenate([np.ravel(a) for a in jax.tree.leaves(change)])
    return {"loss": np.asarray(before)[None], "change": change[None]}


# Those that compile longest start first.
CASES = [
    solve,
    sweep,
    youla_descent,
    certify,
    cost_and_gradient,
    policy_training_step,
    policy_gradient,
    continuous_equations,
    discrete_equations,
]


def arguments(device, dtype):
    return jax.device_put(jax.tree.map(lambda M: M.astype(dtype), problems()), device)


def run(case, device, dtype):
    with jax.enable_x64(dtype == "float64"), jax.default_device(device):
        return case(*arguments(device, dtype))


@pytest.fixture(scope="module")
def gpu(request):
    if request.config.getoption("--simulate-gpu"):
        return jax.local_devices(backend="cpu")[0]
    try:
        return jax.local_devices(backend="gpu")[0]
    except RuntimeError as error:
        pytest.skip(f"JAX finds no GPU, and --simulate-gpu was not given. It said: {error}")


@pytest.fixture(scope="module")
def answers(gpu, request):
    """The future of each case that will be tested, on the CPU and in its precisions on the GPU."""
    tests = [test for test in request.session.items if test.module is request.module]
    wanted = {(test.callspec.params["case"], test.callspec.params["dtype"]) for test in tests}
    cpu = jax.local_devices(backend="cpu")[0]
    problems()
    with ThreadPoolExecutor(os.cpu_count()) as pool, contextlib.ExitStack() as stack:
        cases = [case for case in CASES if case in dict(wanted)]
        found = {(case, "cpu"): pool.submit(run, case, cpu, "float64") for case in cases}
        if gpu == cpu:  # Inside the simulation there is no CPU to compare with.
            wait(found.values())
            stack.enter_context(simulated_gpu())
        for case, dtype in itertools.product(cases, TOLERANCES):
            if (case, dtype) in wanted:
                found[case, dtype] = pool.submit(run, case, gpu, dtype)
        yield found


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("case", CASES)
def test_the_gpu_gives_the_answers_of_the_cpu(gpu, answers, case, dtype):
    found, expected = answers[case, dtype].result(), answers[case, "cpu"].result()
    assert not np.any(expected.get("status", 0))
    solved = np.asarray(found.get("status", 0)) == 0
    assert solved.all() if dtype == "float64" else solved.mean() > 0.99
    rows = np.flatnonzero(solved) if solved.ndim else slice(None)
    for name in found.keys() - {"status"}:
        if isinstance(found[name], jax.Array):
            assert found[name].devices() == {gpu} and found[name].committed, name
        ours, theirs = (np.asarray(side[name], float)[rows] for side in (found, expected))
        ours, theirs = ours.reshape(len(ours), -1), theirs.reshape(len(ours), -1)
        excess = abs(ours - theirs).max(1) - TOLERANCES[dtype] * abs(theirs).max(1)
        assert (excess <= 0).all(), f"{name} of item {excess.argmax()}"


@pytest.mark.parametrize("dtype", ["float32"])
@pytest.mark.parametrize("case", [solve, certify, youla_descent, continuous_equations])
def test_only_flags_come_back_and_padding_is_less_than_half(gpu, answers, case, dtype):
    wait(answers.values())
    with jax.enable_x64(False):
        given = arguments(gpu, dtype)
        with counted_traffic() as traffic, jax.transfer_guard_device_to_host("disallow"):
            jax.block_until_ready(case(*given))
    assert traffic.fetched
    assert all(a.ndim <= 1 and a.dtype in (bool, np.int32) for a in traffic.fetched)
    assert COUNT < max(shape[0] for _, shape in traffic.programs if shape) < 1.5 * COUNT


SECOND_PROCESS = """
import contextlib, sys
import jax
from tests import test_gpu as tests

platform, case, dtype = sys.argv[1:]
device = jax.local_devices(backend=platform)[0]
tests.problems()
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
with tests.simulated_gpu() if device.platform == "cpu" else contextlib.nullcontext():
    costs = tests.run(getattr(tests, case), device, dtype)["cost"]
print(jax.device_get(costs)[0], sum("/compile/" in event for event in events))
"""


@pytest.mark.parametrize("dtype", ["float32"])
@pytest.mark.parametrize("case", [solve])
def test_a_second_process_compiles_nothing(gpu, answers, case, dtype):
    first = np.asarray(answers[case, dtype].result()["cost"])
    command = [sys.executable, "-c", SECOND_PROCESS, gpu.platform, case.__name__, dtype]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    cost, compilations = done.stdout.split()
    assert float(cost) == pytest.approx(first[0], rel=1e-4) and compilations == "0"
