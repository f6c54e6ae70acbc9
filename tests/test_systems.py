"""Plants, controllers, the closed loop, the cost and the Riccati controller."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj

from .problems import (
    EXAMPLE_1_OPTIMUM,
    assert_close,
    doyle,
    example_1,
    example_start,
    non_minimal,
    random_plant,
    scipy_controller,
    scipy_cost,
    scipy_optimum,
)

A3, B3, C3 = -np.eye(3), np.ones(3), np.ones(3)
IDLE = lj.Controller(-np.eye(2), [0, 0], [0, 0])


def test_plain_shorthands_are_accepted():
    plant = lj.Plant([[0, 1], [-2, -3]], [0, 1], [1, 0], Q=[1, 2], R=3, W=4, V=[5], D=0)
    assert (plant.B.shape, plant.C.shape, plant.D.shape) == ((2, 1), (1, 2), (1, 1))
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(plant))
    np.testing.assert_array_equal(plant.Q, np.diag([1, 2]))
    np.testing.assert_array_equal(plant.W, 4 * np.eye(2))
    scalar = lj.Plant(-1, [1, 2], [3, 4, 5])
    assert (scalar.states, scalar.inputs, scalar.outputs) == (1, 2, 3)


def test_round_off_in_a_weight_is_accepted_and_symmetrized():
    rng = np.random.default_rng(0)
    for _ in range(200):
        G = rng.normal(size=(3, 2)) * 10 ** rng.uniform(-6, 6, (3, 1))
        Q = lj.Plant(A3, B3, C3, Q=G @ np.diag(rng.uniform(size=2)) @ G.T).Q
        assert (Q == Q.T).all()
    T = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    there_and_back = T.T @ (T @ np.diag([1.0, 0, 0]) @ T.T) @ T
    assert_close(lj.Plant(A3, B3, C3, W=there_and_back).W, np.diag([1.0, 0, 0]), 1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": np.eye(3) + np.eye(3, k=1) * 1e-4}, "Q must be symmetric"),
        ({"N": [1, 1, 2]}, r"joint weight \[Q N; N' R\].*indefinite"),
        ({"WV": [1, 1, 2]}, r"joint weight \[W WV; WV' V\].*indefinite"),
        ({"Q": [1, -1e-3, 1]}, "Q must be positive semidefinite"),
        ({"W": -1e-30}, "W must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"C": np.eye(3)[:2], "V": np.ones((2, 2))}, "V must be positive definite"),
        ({"A": np.ones((3, 2))}, "A must be square"),
        ({"B": np.ones((2, 1))}, r"B must have shape \(3, any\).*\(2, 1\)"),
        ({"C": np.ones((3, 1))}, r"C must have shape \(any, 3\)"),
        ({"R": np.eye(2)}, r"R must have shape \(1, 1\)"),
        ({"D": [1, 2]}, r"D must have shape \(1, 1\)"),
        ({"A": [[1, 2, 3], [4, 5], [6]]}, "A is ragged"),
        ({"B": [1, np.nan, 1]}, "B has an entry that is NaN"),
        ({"C": [1j, 0, 0]}, "C has complex entries"),
        ({"Q": "identity"}, "Q must hold numbers"),
        ({"B": np.ones((3, 0))}, "at least one"),
    ],
)
def test_bad_input_names_the_matrix(change, message):
    with pytest.raises(lj.InputError, match=message):
        lj.Plant(**{"A": A3, "B": B3, "C": C3} | change)


def test_a_controller_that_does_not_fit_is_named():
    with pytest.raises(lj.InputError, match="B_K must have one column for each"):
        lj.cost(random_plant(0), example_start(1))


def test_a_plant_does_not_share_memory_with_its_input():
    A = -np.eye(3)
    plant = lj.Plant(A, B3, C3)
    A[0, 0] = 7
    assert plant.A[0, 0] == -1


@pytest.mark.parametrize("stable", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_cost_gradient_and_optimum_on_random_plants(seed, stable):
    plant = random_plant(seed, stable=stable)
    k = scipy_controller(plant, 100)
    assert lj.cost(plant, k) == pytest.approx(scipy_cost(plant, k), rel=1e-10)
    assert_close(jax.grad(lj.cost, 1)(plant, k), lj.cost_gradient(plant, k), 1e-9)
    assert_close(lj.riccati_controller(plant), scipy_controller(plant), 1e-10)
    assert lj.optimal_cost(plant) == pytest.approx(scipy_optimum(plant), rel=1e-10)
    assert np.isfinite(scipy_cost(plant, lj.stabilizing_controller(plant)))


def test_the_published_optima():
    k = lj.riccati_controller(example_1())
    assert_close(k.C, [[0.6180339887498949, -0.22420169057441053]], 1e-13)
    assert_close(k.B, [[0.10759222308943713], [0.45153632591302617]], 1e-13)
    for plant, best in ((example_1(), EXAMPLE_1_OPTIMUM), (doyle(), 750), (non_minimal(), 38)):
        assert lj.cost(plant, lj.riccati_controller(plant)) == pytest.approx(best, rel=1e-13)


def test_the_blocks_at_example_2():
    loop = lj.close_loop(example_1(), example_start(1))
    assert loop.cost == pytest.approx(3.9648692810457513, rel=1e-13)
    M22 = [
        [[1.083333333333, 0.708333333333, 0.083333333333], [0, -1.083333333333, -0.166666666667]],
        [[0, 1.083333333333, 0.166666666667], [1, 1.5, 0.5]],
    ]
    S0 = [
        [
            [-0.867551208937, -2.908403819044, -1.670850487526],
            [-1.513331410996, -2.915777318553, -2.080591465889],
        ],
        [
            [1.513331410996, 2.915777318553, 2.080591465889],
            [1.77365115981, 2.92079648853, 2.683140298603],
        ],
    ]
    for s in (0.1j, 1j, 0.5 + 7j):
        for block, numerators, middle in ((loop.M22, M22, 1 / (s + 0.5)), (loop.S0, S0, 0)):
            expected = np.diag([0j, middle, 0])
            expected[::2, ::2] = np.array(numerators) @ [s * s, s, 1]
            expected[::2, ::2] /= np.polyval([1, 2, 7 / 3, 5 / 12], s)
            assert_close(block(s), expected, 1e-10)
    assert_close(loop.S0.markov_parameters()[0, ::2, ::2], np.array(S0)[..., 0], 1e-10)


def test_the_blocks_are_the_fractional_form_of_a_change_of_controller():
    plant, rng = random_plant(1), np.random.default_rng(1)
    k = scipy_controller(plant, 100)
    change = 0.02 * rng.normal(size=(5, 5))
    change[:2, :2] = 0
    moved = lj.Controller(k.A + change[2:, 2:], k.B + change[2:, :2], k.C + change[:2, 2:])
    loop = lj.close_loop(plant, k)
    M11, M12, M21, M22 = (np.asarray(M(0.7j)) for M in (loop.M11, loop.M12, loop.M21, loop.M22))
    expected = M11 + M12 @ change @ np.linalg.solve(np.eye(5) - M22 @ change, M21)
    assert_close(lj.close_loop(plant, moved).M11(0.7j), expected, 1e-11)
    assert loop.M11.h2_norm() ** 2 == pytest.approx(scipy_cost(plant, k), rel=1e-11)
    assert loop.M12.h2_norm() == np.inf


def test_unstable_marginal_and_hidden_modes_cost_infinity():
    rng = np.random.default_rng(0)
    assert lj.cost(doyle(), IDLE) == np.inf
    assert lj.cost(example_1(), lj.Controller(np.diag([-1, 1e-3]), [0, 0], [0, 0])) == np.inf
    assert lj.cost(lj.Plant(np.diag([-1, 1]), [1, 0], [1, 0], Q=[1, 0], W=[1, 0]), IDLE) == np.inf
    for A in ([[0, 1], [-1, 0]], [[0, 0], [0, -1]], [[0, 1], [0, 0]]):
        for T in (np.eye(2), *rng.normal(size=(100, 2, 2))):
            assert lj.cost(lj.Plant(T @ A @ np.linalg.inv(T), [0, 1], [1, 0]), IDLE) == np.inf
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.cost_gradient(doyle(), IDLE)


def test_a_slow_plant_and_a_controller_with_no_states():
    plant = lj.Plant(-1e-9 * np.eye(2), [0, 1], [1, 0])
    assert lj.cost(plant, lj.Controller(1e-9 * IDLE.A, IDLE.B, IDLE.C)) == pytest.approx(1e9)
    assert lj.cost(plant, IDLE) == pytest.approx(1e9)
    none = lj.Controller(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)))
    assert lj.cost(example_1(), none) == pytest.approx(5 / 3)


@pytest.mark.slow
def test_plants_built_under_a_transform_fail_one_at_a_time():
    def costs(R, Q):
        plant = lj.Plant([[-0.5, 0], [0.5, -1]], [-1, 1], [-1 / 6, 11 / 12], Q=[Q, 1], R=R)
        return lj.cost(plant, example_start(1)), lj.optimal_cost(plant)

    given, best = jax.jit(jax.vmap(costs))(np.array([1, -1, 1, np.nan]), np.array([1.0, 1, -1, 1]))
    np.testing.assert_allclose(given, [3.9648692810457513, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(best, [EXAMPLE_1_OPTIMUM, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("Q", [np.eye(2), np.diag([1.0, 0])])
@pytest.mark.slow
def test_gradients_are_finite_at_repeated_and_zero_eigenvalues_of_a_weight(Q):
    def costs(Q):
        plant = example_1().replace(Q=Q)
        return lj.cost(plant, example_start(1)), lj.close_loop(plant, example_start(1)).M11.C.sum()

    Sigma = lj.close_loop(example_1(), example_start(1)).Sigma
    of_cost, of_block = jax.jacrev(costs)(Q)
    assert_close(of_cost, Sigma[:2, :2], 1e-12)
    assert np.isfinite(of_block).all()


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (lj.Plant(np.diag([1, 2]), [0, 1], [1, 1]), "not stabilizable"),
        (lj.Plant(np.diag([1, 2]), [1, 1], [0, 1]), "not detectable"),
        (lj.Plant([[0, 1], [-1, 0]], [0, 1], [1, 0], Q=0), "imaginary axis"),
    ],
)
def test_a_plant_with_no_optimum_says_why(plant, cause):
    for function in (lj.riccati_controller, lj.optimal_cost, lj.solve):
        with pytest.raises(lj.SolverError, match=cause):
            function(plant)
    assert np.isnan(lj.riccati_controller(plant, throw=False).A).all()


def test_hidden_states_are_removed_in_any_coordinates():
    plant, rng = doyle(), np.random.default_rng(0)
    k, T = scipy_controller(plant), rng.normal(size=(4, 4))
    A = scipy.linalg.block_diag(k.A, -1, -2)
    B, C = np.vstack([k.B, 1, 0]), np.hstack([k.C, [[0, 1]]])
    padded = lj.Controller(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T))
    for reduced in (lj.minimal_realization(plant, padded), lj.reduce_controller(plant, padded, 2)):
        assert reduced.order == 2
        assert_close(reduced(2j), k(2j), 1e-7)
    with pytest.raises(lj.SolverError, match="keep more states"):
        lj.reduce_controller(plant, k, 1)


def test_import_changes_no_setting_and_float64_data_warns_once():
    program = """
import warnings, jax, numpy as np
before = dict(jax.config.values)
import lqgjax as lj
for name in lj.__all__:
    getattr(lj, name)
assert {key: jax.config.values[key] for key in before} == before
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    value = lj.cost(lj.Plant(-np.eye(1), np.ones(1), 1), lj.Controller(-np.eye(1), 0, 0))
assert value.dtype == np.float32 and abs(value - 0.5) < 1e-6
print(len(caught), caught[0].message)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert output.stdout.startswith("1 "), output.stderr
    assert 'jax.config.update("jax_enable_x64", True)' in output.stdout


def test_the_response_of_a_large_badly_scaled_system_and_its_derivative():
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(20, 20)), rng.normal(size=(20, 2)), rng.normal(size=(3, 20))
    d, s = 10 ** rng.uniform(-4, 4, (20, 1)), np.array([0, 0.3j, 1 + 50j])
    X = np.linalg.inv(s[:, None, None] * np.eye(20) - A)
    assert_close(lj.StateSpace(d * A / d.T, d * B, C / d.T)(s), C @ X @ B, 1e-11)
    gradient = jax.grad(lambda A: lj.StateSpace(A, B, C)(s)[1, 0, 0].real)(A)
    assert_close(gradient, np.outer(C[0] @ X[1], X[1] @ B[:, 0]).real, 1e-11)


def test_a_loop_with_an_indefinite_weight_has_no_cost_under_a_transform():
    loop = jax.jit(lambda q: lj.close_loop(example_1().replace(Q=[1, q]), example_start(1)))(-0.1)
    assert loop.cost == np.inf and np.isnan(loop.P).all()
