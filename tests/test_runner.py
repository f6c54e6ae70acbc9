"""The runner: blocks, threads, stages, and what is compiled when."""

import gc
import io
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqgjax as lj
from benchmarks.inputs import controllers
from benchmarks.inputs import plants as gaussian_plants
from lqgjax.base.trees import item, stack
from lqgjax.run import Block, blocks, executables, jobs
from lqgjax.run.fallback import only_if, or_else, quick_first, repeat
from lqgjax.run.programs import compiled, staged

from .problems import doyle, scipy_optimum, slow
from .programs import compilations, counts_fusions, fusions, with_programs

pytestmark = pytest.mark.quick


def test_blocks_have_one_size_and_run_on_every_worker_at_once():
    meeting, sizes = threading.Barrier(3, timeout=60), set()

    def worker(x, shared):
        meeting.wait()
        sizes.add(x.shape)
        return [x.cumsum(1) + shared]

    x, sums = np.arange(114.0).reshape(57, 2), np.empty((57, 2))
    blocks.on_threads([worker] * 3, [x, 1.0], [True, False], 10, [sums])
    assert sizes == {(10, 2)} and np.array_equal(sums, x.cumsum(1) + 1)


def test_an_error_in_a_worker_reaches_the_caller():
    def worker(x):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError
        time.sleep(0.01)
        return [x]

    with pytest.raises(MemoryError):
        blocks.on_threads([worker] * 2, [np.ones(50)], [True], 1, [np.empty(50)])


@pytest.mark.parametrize("axis", [0, -1])
def test_parts_give_what_the_whole_gives(axis):
    x = np.arange(77.0).reshape(7, 11)
    found = jax.jit(lambda x: blocks.in_parts(lambda x: (2 * x, x.sum(~axis)), (x,), 3, axis))(x)
    assert np.array_equal(found[0], 2 * x) and np.array_equal(found[1], x.sum(~axis))


@pytest.mark.parametrize(
    "function",
    [
        lj.solve,
        lj.riccati_controller,
        lambda p: lj.certify(p, lj.riccati_controller(p)),
        lambda p: lj.cost(p, lj.riccati_controller(p)),
        lambda p: lj.linalg.solve_care(p.A, p.B, 1, 1),
        lambda p: lj.random_plants(0, len(p.A)),
        jax.vmap(lj.optimal_cost),
    ],
)
def test_a_new_batch_size_compiles_nothing(function):
    function(gaussian_plants(5, 4, 2, "float64"))
    batches = [gaussian_plants(count, 4, 2, "float64") for count in (1, 2, 77, 300)]
    with compilations() as names:
        for batch in batches:
            function(batch)
    assert names == []


@counts_fusions
@pytest.mark.parametrize(
    ("function", "states", "budget"),
    [
        (lambda p, k: lj.solve(p), 4, 270),
        slow(lambda p, k: lj.solve(p), 8, 420),
        (lj.certify, 4, 340),
        (lambda p, k: lj.riccati_controller(p), 4, 170),
        (lambda p, k: lj.optimal_cost(p), 4, 155),
        (lj.cost, 4, 90),
    ],
)
def test_what_ordinary_plants_compile_keeps_to_its_budget(function, states, budget):
    batch = gaussian_plants(40, states, 2, "float64")
    _, programs = with_programs(function, batch, controllers(batch))
    assert programs and fusions(programs) <= budget


@pytest.mark.slow
def test_the_thorough_program_is_compiled_only_for_an_item_that_needs_it(patched_source):
    stiff = lj.Plant(np.diag([-1e-7, -1e3]), [1e-7, 1], [1e-7, 1])
    easy = lj.optimal_cost(stack(doyle(), doyle()))
    with compilations() as names:
        mixed = lj.optimal_cost(stack(doyle(), stiff, doyle()))
    assert names and np.array_equal(mixed[::2], easy)
    assert mixed[1] == pytest.approx(scipy_optimum(stiff), rel=1e-6)


class Halved(NamedTuple):
    x: jax.Array
    steps: jax.Array
    running: jax.Array


@compiled(block=Block.SAFEGUARD)
def start(x):
    return Halved(x, jnp.int32(0), x > 1)


@compiled(block=Block.LONG)
def halve(by, state):
    return Halved(state.x / by, state.steps + 1, state.x / by > 1)


@compiled("thorough")
def root(x, thorough):
    return jnp.sqrt(abs(x) if thorough else x)


@staged()
def chain(x, by):
    first = start(x)
    end = repeat(halve, first, by)
    rooted = or_else(root(end.x, False), lambda x: root(x, True), x)
    return (
        end.steps,
        rooted,
        quick_first(root, x),
        only_if(first.running, start, by, otherwise=end).x,
    )


def expected_of_chain(x):
    steps = np.ceil(np.log2(np.maximum(x, 1)))
    return steps, np.sqrt(abs(x) / 2**steps), np.sqrt(abs(x)), np.where(x > 1, 2, x)


def test_every_way_to_call_a_chain_gives_one_answer():
    x = np.random.default_rng(0).uniform(-40, 40, 21)
    mapped = jax.vmap(chain, (0, None))
    for found in (
        mapped(x, 2.0),
        jax.jit(mapped)(x, 2.0),
        np.transpose([chain(a, 2.0) for a in x]),
        jax.tree.map(np.ravel, jax.vmap(mapped, (0, None))(x.reshape(3, 7), 2.0)),
        item(jax.vmap(lambda _: mapped(x, 2.0))(np.ones(2)), 1),
    ):
        np.testing.assert_allclose(found, expected_of_chain(x), rtol=1e-14)


def test_vmap_may_take_any_axis_or_none_of_its_items():
    x = np.arange(6.0).reshape(2, 3)
    assert np.allclose(jax.vmap(lambda x: root(x, False), 1, 1)(x), x**0.5)
    assert jax.vmap(lambda x: root(x, False))(x[:0]).shape == (0, 3)


def test_a_compiler_option_that_xla_does_not_know_costs_only_time(monkeypatch):
    monkeypatch.setattr(jobs, "cpu_options", lambda **_: {"xla_no_such_option": 1})
    assert compiled()(lambda plant: 2 * plant.Q)(doyle()).sum() == 40


def slow_to_trace(seconds):
    @compiled()
    def waiting(x):
        assert gc.isenabled()
        time.sleep(seconds)
        return 2 * x

    return waiting


def test_threads_that_need_one_program_make_it_once():
    with compilations() as names, ThreadPoolExecutor(3) as pool:
        found = list(pool.map(slow_to_trace(0.3), [np.ones(2)] * 3))
    assert len(names) == 1 and np.array_equal(found, np.full((3, 2), 2))


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_a_long_compilation(monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(executables, "_SECONDS_BEFORE_NOTICE", 0.01)
    function = slow_to_trace(0.5)
    function(np.eye(3)), function(np.eye(3))
    assert stream.getvalue() == "lqgjax: compiling waiting for 3 states, once...\n" * terminal


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    function = compiled()(lambda x: 3 * x)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(jax.stages.Lowered, "compile", mock.Mock(side_effect=MemoryError))
        function(np.ones(2))
    assert function(np.ones(2)).sum() == 6


LATE_THREAD = """
import threading

import jax
import lqgjax as lj

def late():
    threading.main_thread().join()
    print(*lj.linalg.solve_lyapunov([[[-0.25]]] * 5000, 1)[-1, 0])

threading.Thread(target=late).start()
"""


def test_a_thread_that_outlives_the_main_thread_gets_its_answer():
    environment = os.environ | {"LQGJAX_CACHE": "off"}
    command = [sys.executable, "-c", LATE_THREAD]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert float(done.stdout or "nan") == pytest.approx(2), done.stderr
