"""The benchmark set, embedded in two shapes so that it compiles twice and not forty.

`python -m benchmarks.plants` runs each plant in its own shape, and the larger ones too.
"""

import json

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj
from lqgjax.base.trees import stack

from .problems import SHARED, needs_shared, published, scipy_controller, scipy_cost, standard_start

pytestmark = [pytest.mark.slow, needs_shared]

SHAPES = [(12, 6, 9), (30, 10, 10)]


def benchmark_set(shape):
    """The names whose first fitting shape is this one."""
    for path in sorted((SHARED / "plants").glob("*.json")):
        data = json.loads(path.read_text())
        sizes = len(data["A"]), len(data["B"][0]), len(data["C"])
        fitting = [s for s in SHAPES if all(np.less_equal(sizes, s))]
        if "optimal_cost" in data and fitting[:1] == [shape]:
            yield path.stem


def embedded(plant, k, shape):
    """The same problem with idle states, inputs and outputs."""
    (n, m, r), extra = shape, np.arange(shape[0]) >= plant.states

    def grown(M, rows, columns):
        return np.pad(M, ((0, rows - M.shape[0]), (0, columns - M.shape[1])))

    def system(G, inputs, outputs):
        return grown(G.A, n, n) - np.diag(extra), grown(G.B, n, inputs), grown(G.C, outputs, n)

    return lj.Plant(*system(plant, m, r), Q=~extra, W=~extra), lj.Controller(*system(k, r, m))


def test_the_set_is_whole():
    assert sum(len(list(benchmark_set(shape))) for shape in SHAPES) == 68


@pytest.mark.parametrize("shape", SHAPES)
def test_solve_and_certify(shape):
    rng = np.random.default_rng(0)
    for name in benchmark_set(shape):
        plant, best = published(name)
        solution = lj.solve(*embedded(plant, standard_start(plant), shape))
        assert solution.cost == pytest.approx(best, rel=1e-7), name
        # A start that is certified takes no round, so the same compiled code checks the verdicts.
        optimum = scipy_controller(plant)
        assert lj.solve(*embedded(plant, optimum, shape)).rounds == 0, name
        for size in (1e-5, 1e-3):
            k = jax.tree.map(
                lambda M: np.asarray(M) * (1 + size * rng.normal(size=M.shape)), optimum
            )
            solution = lj.solve(*embedded(plant, k, shape), throw=False)
            gap = solution.costs[0] - best
            if 1e-6 * best < gap < np.inf:
                assert solution.ok, name
                assert (
                    0.3 * gap < solution.costs[0] - solution.youla_costs[0] < gap + 2e-8 * best
                ), name


@pytest.mark.parametrize("shape", SHAPES)
def test_the_batched_riccati_controller(shape):
    plants, best = zip(*map(published, benchmark_set(shape)), strict=True)
    batch = stack(*(embedded(plant, standard_start(plant), shape)[0] for plant in plants))
    costs = lj.cost(batch, lj.riccati_controller(batch))
    np.testing.assert_allclose(costs, best, rtol=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_adam_on_the_whitened_problem(shape):
    adam = optax.adam(0.01)
    for name in benchmark_set(shape):
        plant, best = published(name)
        start = embedded(plant, standard_start(plant), shape)
        with jax.numpy_dtype_promotion("standard"):
            run = lj.youla_descent(*start, 1000, optimizer=adam, whitened=True)
        assert run.cost == pytest.approx(best, rel=1e-6), name
        if shape == SHAPES[0]:
            assert scipy_cost(start[0], run.controller) == pytest.approx(best, rel=1e-6), name


def test_the_plant_that_cannot_be_stabilized():
    with pytest.raises(lj.SolverError, match="not stabilizable"):
        lj.riccati_controller(published("REA4")[0])
