"""JAX's own recipes for several devices. The devices are made in a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import lqgjax as lj
from lqgjax.base.trees import stack

from .calls import CALLS
from .problems import assert_close, random_plant, scipy_controller, scipy_cost, scipy_optimum

pytestmark = pytest.mark.slow

BY_PLANT = PartitionSpec("plants")
# Between them, these rows of the table reach every kind of loop, branch and solver.
ON_A_MESH = """
cost optimum equations reduce_controller youla_descent hybrid_descent diagnose line_search
negative_curvature lqr peaks poles simulate YoulaProblem close_loop project
""".split()


def recipes(function, mesh):
    def under_the_mesh(*args):
        with jax.set_mesh(mesh):
            return jax.vmap(function)(*args)

    split = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=BY_PLANT, out_specs=BY_PLANT)
    return function, jax.jit(jax.vmap(function)), under_the_mesh, jax.jit(split)


def check_everything():
    mesh, plants = (
        jax.make_mesh((2,), ("plants",)),
        [random_plant(s, stable=True) for s in range(4)],
    )
    starts = [scipy_controller(plant, 100) for plant in plants]
    batch = jax.device_put((stack(*plants), stack(*starts)), NamedSharding(mesh, BY_PLANT))

    for run in recipes(lj.cost, mesh):
        found = run(*batch)
        assert found.sharding.spec == BY_PLANT and len(found.addressable_shards[0].data) == 2
        assert_close(found, list(map(scipy_cost, plants, starts)), 1e-10)
    assert_close(lj.solve(*batch).cost, list(map(scipy_optimum, plants)), 1e-8)

    automatic = jax.make_mesh((2,), ("plants",), (jax.sharding.AxisType.Auto,))
    spread = jax.device_put(batch, NamedSharding(automatic, BY_PLANT))
    program = jax.jit(lj.cost).lower(*spread).compile()
    assert not re.search("all-gather|all-reduce|all-to-all", program.as_text())
    for found in program(*spread), lj.cost(*spread):
        assert found.sharding.spec == BY_PLANT
        assert_close(found, list(map(scipy_cost, plants, starts)), 1e-10)

    # One controller for all the plants: its gradient is a sum over the devices.
    k = lj.Controller(-np.eye(3), np.full((3, 2), 0.1), np.full((2, 3), 0.1))
    expected = sum(np.asarray(lj.cost_gradient(plant, k).B) for plant in plants)
    with jax.set_mesh(mesh):
        assert_close(jax.grad(lambda k: lj.cost(batch[0], k).sum())(k).B, expected, 1e-9)

    for name in ON_A_MESH:
        _, mapped, _, split = recipes(CALLS[name].function, mesh)
        shapes = [jax.tree.map(np.shape, jax.eval_shape(run, *batch)) for run in (mapped, split)]
        assert jax.tree.leaves(shapes[0]) == jax.tree.leaves(shapes[1])


@pytest.mark.quick
def test_sharded_arrays_set_mesh_and_shard_map():
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    program = "from tests.test_meshes import check_everything; check_everything()"
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[1],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-4000:]
