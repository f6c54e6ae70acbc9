"""Where a direct call runs, and the runner's branch for an accelerator, on the CPU's devices.

A process has one such device unless it asks for more at its start, so some checks run in their own.
"""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import lqgjax as lj
from benchmarks.simulated_gpu import counted_traffic, simulated_gpu
from lqgjax.run import Block
from lqgjax.run.accelerator import block_rows
from lqgjax.run.cache import libraries_called
from lqgjax.run.jobs import Workers
from lqgjax.run.programs import compiled

from .test_runner import chain, expected_of_chain

pytestmark = pytest.mark.quick


def start(check, devices):
    """A process with so many devices, which makes this call of a function in this file."""
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", f"from tests.test_devices import *; {check}"]
    # The processes talk to each other directly, and never through a proxy.
    inherited = {name: text for name, text in os.environ.items() if "proxy" not in name.lower()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[1], env=inherited | settings, **pipes
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), [text[-3000:] for text in outputs]


def test_padding_is_less_than_half_of_any_batch():
    for most in (1, 5, 480, 10**9):
        for count in [*range(1, 3000), 10**5, 10**6]:
            rows = block_rows(count, 1, most)
            assert rows <= most and -count % rows < count / 2
    assert block_rows(1025, 1, 10**9) == 1536 and block_rows(4096, 4, 10**9) == 1024


@pytest.mark.parametrize(
    ("count", "megabytes", "blocks"), [(21, 1000, 1), (21, 0.02, 3), (9000, 1000, 1)]
)
def test_a_chain_on_an_accelerator_reads_only_flags(monkeypatch, count, megabytes, blocks):
    """The long batch has a few items that take many steps, and so run in a smaller block."""
    monkeypatch.setenv("LQGJAX_SCRATCH_MB", str(megabytes))
    x = np.random.default_rng(0).uniform(-40, 40, count)
    x[::1000] = 5000
    for given in x, jax.device_put(x):
        with simulated_gpu(), counted_traffic() as traffic:
            found = jax.vmap(chain, (0, None))(given, 2.0)
        np.testing.assert_allclose(found, expected_of_chain(x), rtol=1e-14)
        assert not any(a.committed for a in found)
        assert {a.dtype for a in traffic.fetched} == {np.dtype(bool)}
        assert count <= blocks * max(len(a) for a in traffic.fetched) < 1.5 * count


def test_an_accelerator_takes_the_items_of_a_block_of_one_in_turn():
    scaled, x = (
        compiled(block=Block.IN_TURN)(lambda x, by: by * x.cumsum()),
        np.arange(10.0).reshape(5, 2),
    )
    with simulated_gpu():
        assert np.array_equal(jax.vmap(scaled, (0, None))(x, 3.0), 3 * x.cumsum(1))
        assert np.array_equal(jax.vmap(scaled, (1, None))(x, 3.0), 3 * x.T.cumsum(1))


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        ([[[1, 0], [0, 1]], [[1, 0], [1, 1]]], "Q of item 1 must be symmetric"),
        ([[[1, 0], [0, 1]], [[1, 0], [0, np.nan]]], r"NaN or infinite in float64, at \(1, 1, 1\)"),
        (np.ones((2, 3, 3)), r"it has shape \(2, 3, 3\)"),
    ],
)
def test_bad_matrices_on_an_accelerator_get_the_same_errors(Q, message):
    with simulated_gpu(), pytest.raises(lj.InputError, match=message):
        lj.linalg.solve_care(-np.eye(2), np.eye(2), jax.device_put(np.array(Q, float)), 1)


def test_a_program_with_a_call_of_an_unknown_library_is_not_stored():
    """Loading it without the library's set-up could end the process."""
    calls = "custom_call @Sharding(%0) custom_call @cusolver_getrf_ffi(%1)"
    assert libraries_called(calls + " custom_call @cuhybrid_eig_real(%2)") == {"cuhybrid_"}
    with pytest.raises(LookupError, match="renamed_geev"):
        libraries_called(calls + " custom_call @renamed_geev(%2)")


def check_commitment():
    """x' = a x + u + w has the optimal cost P + P^3, for P = a + sqrt(a^2 + 1)."""
    device, a = jax.devices()[2], np.array([-1.0, -2, -3]).reshape(3, 1, 1)
    P, A = (a + np.sqrt(a * a + 1)).ravel(), jax.device_put(a, device)
    plants, X = lj.Plant(A, 1, 1), -0.5 / a
    calls = [
        (lambda: plants.B, 1),
        (lambda: lj.optimal_cost(plants), P + P**3),
        (lambda: jax.vmap(lj.optimal_cost)(plants), P + P**3),
        (lambda: lj.optimal_cost(plants[1]), P[1] + P[1] ** 3),
        (lambda: lj.linalg.solve_lyapunov(A, 1), X),
        (lambda: lj.linalg.solve_lyapunov(A[0], 1), X[0]),
        (lambda: lj.linalg.solve_lyapunov(A, np.ones((2, 1, 1, 1))), np.stack([X, X])),
    ]
    for mode in contextlib.nullcontext(), simulated_gpu():
        with mode:
            with counted_traffic() as traffic:
                results = [call() for call, _ in calls]
            for found, (_, expected) in zip(results, calls, strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-12)
                assert found.committed and found.devices() == {device}
            for program, _ in traffic.programs:
                assert program.runtime_executable().local_devices() == [device]
            for free in a, a[0], jax.device_put(a):
                found = lj.linalg.solve_lyapunov(free, 1)
                assert not found.committed and found.devices() == {jax.devices()[0]}
            first = lj.linalg.solve_lyapunov(jax.device_put(a[0], jax.devices()[0]), 1)
            assert first.committed

    # A sweep shares its plants among several accelerators.
    x, workers = np.linspace(-40, 40, 21), Workers(tuple(jax.devices()[:3]))
    with simulated_gpu(), counted_traffic() as traffic:
        found = jax.vmap(chain, (0, None), axis_name=workers)(x, 2.0)
    np.testing.assert_allclose(found, expected_of_chain(x), rtol=1e-14)
    used = {program.runtime_executable().local_devices()[0] for program, _ in traffic.programs}
    assert used == set(workers.devices)


@pytest.mark.slow
def test_a_call_runs_only_where_its_arguments_are_committed():
    finish(start("check_commitment()", devices=4))


def check_two_processes(port, number):
    jax.distributed.initialize(f"127.0.0.1:{port}", num_processes=2, process_id=number)
    by_plant = NamedSharding(jax.make_mesh((4,), ("plants",)), PartitionSpec("plants"))

    def sharded(values):
        whole = np.reshape(values, (8, 1, 1))
        return jax.make_array_from_callback(whole.shape, by_plant, lambda index: whole[index])

    a = -np.arange(1.0, 9)
    P = a + np.sqrt(a * a + 1)
    plants = lj.Plant(sharded(a), 1, 1)
    solution = lj.solve(plants, safeguards=False)
    assert solution.message == "Finished." and solution[5].cost == pytest.approx(P[5] + P[5] ** 3)
    lyapunov = lj.linalg.solve_lyapunov(sharded(a), 1)
    riccati = lj.linalg.solve_care(plants.A, plants.B, 1, plants.R, safeguards=False)
    for found, expected in (solution.cost, P + P**3), (lyapunov, -0.5 / a), (riccati, P):
        assert found.sharding.spec[0] == "plants" and len(found.addressable_shards) == 2
        for shard in found.addressable_shards:
            np.testing.assert_allclose(np.ravel(shard.data), expected[shard.index[0]], rtol=1e-10)

    sampled = lj.Plant(sharded(a), 1, 1, dt=0.1).replace(R=2)
    assert sampled.R.sharding.spec[0] == sampled.constant_cost.sharding.spec[0] == "plants"

    # Both processes raise for an item that only one of them holds.
    a[6] = 1
    with pytest.raises(lj.SolverError, match="Item 6: A is not stable"):
        lj.linalg.solve_lyapunov(sharded(a), 1)
    with pytest.raises(lj.SolverError, match="Item 6: The quick method cannot vouch"):
        lj.solve(lj.Plant(sharded(a), sharded(a < 0), 1), safeguards=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="JAX joins CPU processes only on Linux.")
def test_a_batch_that_is_sharded_over_two_processes():
    try:
        socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        pytest.skip("JAX's CPU processes find each other by the host's name, which has no address.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    finish(*(start(f"check_two_processes({port}, {number})", devices=2) for number in (0, 1)))
