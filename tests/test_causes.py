"""A Riccati equation is solved where it can be, and else refused for the true cause."""

import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax import Status
from lqgjax.base.trees import item, stack
from lqgjax.linalg.eigen.modes import least_reached
from lqgjax.systems.optimum import find_optimum

from .hard_cases import POOR_COORDINATES
from .problems import random_plant, scipy_optimum

COUNT = 100
optima = jax.vmap(find_optimum)


def rotation(rng, n=3):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def moved(plant, T, inverse):
    A, B, C, Q, W = (np.asarray(getattr(plant, name)) for name in "ABCQW")
    Q, W = inverse.T @ Q @ inverse, T @ W @ T.T
    return lj.Plant(T @ A @ inverse, T @ B, C @ inverse, Q=(Q + Q.T) / 2, W=(W + W.T) / 2)


def scipy_value(plant):
    A, B, C, Q, W = (np.asarray(getattr(plant, name)) for name in "ABCQW")
    try:
        P = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(2))
        H = scipy.linalg.solve_continuous_are(A.T, C.T, W, np.eye(2))
    except (np.linalg.LinAlgError, ValueError):
        return np.nan
    return np.trace(P @ W) + np.trace(B.T @ P @ H @ P @ B)


@pytest.mark.parametrize(("A", "B", "C", "best"), POOR_COORDINATES)
@pytest.mark.slow
def test_known_plants_in_poor_coordinates(A, B, C, best):
    """Rounding the data alone moves these costs by up to 2e-5."""
    assert lj.optimal_cost(lj.Plant(A, B, C, Q=C.T @ C, W=B @ B.T)) == pytest.approx(best, 1e-4)


@pytest.mark.parametrize("decades", [3, 4, 5, 6, 7, 9])
@pytest.mark.slow
def test_poor_coordinates_are_solved_where_scipy_does_and_never_blamed_on_the_plant(decades):
    rng, plants, best = np.random.default_rng(decades), [], []
    for seed in range(COUNT):
        plant = random_plant(seed, general=False)
        U, V, sizes = rotation(rng), rotation(rng), 10 ** (decades * np.array([0, rng.random(), 1]))
        plants.append(moved(plant, U * sizes @ V, V.T / sizes @ U.T))
        best.append(scipy_optimum(plant))
    found = jax.tree.map(np.asarray, optima(stack(*plants)))
    solved, errors = found.status == Status.OK, abs(found.cost / best - 1)
    assert set(found.status.tolist()) <= {Status.OK, Status.ILL_CONDITIONED}
    assert solved[abs(np.array(list(map(scipy_value, plants))) / best - 1) < 1e-5].all()
    assert (errors[solved] < min(0.02, 1e-13 * 100.0**decades)).all()


@pytest.mark.slow
def test_a_controller_that_rounding_could_destabilize_is_refused():
    """One input, eight states and large gains: the optimal cost is known, but A_K is not."""
    A, B, C, _ = POOR_COORDINATES[2]
    plant = lj.Plant(A, B, C, Q=1e8 * C.T @ C, W=1e8 * B @ B.T)
    with pytest.raises(lj.SolverError, match="ill-conditioned"):
        lj.riccati_controller(plant)


@pytest.mark.parametrize("coordinates", ["plain", "rotated", "units"])
@pytest.mark.parametrize(
    "cause", [Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE, Status.NO_OPTIMUM]
)
@pytest.mark.slow
def test_a_hidden_mode_is_named(cause, coordinates):
    rng, plants = np.random.default_rng(cause), []
    for seed in range(COUNT):
        A, B, C, Q = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), np.ones((2, 3)), np.eye(3)
        C *= rng.normal(size=C.shape)
        # An oscillator or a double integrator, which may be unstable unless Q is to hide it.
        growth = 0 if cause == Status.NO_OPTIMUM else rng.choice([0, 0.3])
        A[:2, :2] = [[growth, 1], [-rng.uniform(0.1, 3) * (seed % 2), growth]]
        if cause == Status.NOT_STABILIZABLE:
            A[:2, 2] = B[:2] = 0
        elif cause == Status.NOT_DETECTABLE:
            A[2, :2] = C[:, :2] = 0
        else:
            A[2, :2] = Q[:2] = 0
        units = np.diag(10 ** rng.uniform(-6, 6, 3))
        T = {"plain": np.eye(3), "rotated": rotation(rng), "units": units}[coordinates]
        plants.append(moved(lj.Plant(A, B, C, Q=Q), T, np.linalg.inv(T)))
    found = optima(stack(*plants))
    assert np.asarray(found.status).tolist() == [cause] * COUNT
    assert np.isnan(item(found, 0).gains.K).all()


@pytest.mark.slow
def test_no_solution_is_returned_where_the_hamiltonian_has_poles_on_the_axis():
    """Whole numbers, so that the characteristic polynomial s^4 + b s^2 + c is exact."""
    rng, count = np.random.default_rng(0), 6000
    A, B = rng.integers(-3, 4, (count, 2, 2)), rng.integers(-1, 2, (count, 2, 1))
    Q = rng.integers(-6, 7, (count, 1, 2)) * np.eye(2, dtype=int)
    A[:2], B[:2] = [[[3, -3], [2, -2]], [[1, -1], [-1, 1]]], [[[-1], [1]], [[1], [0]]]
    Q[:2] = np.diag([6, -6]), np.diag([4, -4])
    H = np.block([[A, -B @ B.mT], [-Q, -A.mT]])
    b, c = -np.trace(H @ H, axis1=1, axis2=2) // 2, np.linalg.det(H).round()
    on_axis = (c <= 0) | ((b >= 0) & (b * b >= 4 * c))
    controllable = np.linalg.det(np.block([B, A @ B])).round() != 0
    X = jax.vmap(lambda *data: lj.linalg.solve_care(*data, 1))(*(1.0 * M for M in (A, B, Q)))
    solved = np.isfinite(X).all((1, 2))
    assert on_axis[:2].all() and (c == 0).sum() > 100
    assert not solved[on_axis].any() and solved[controllable & ~on_axis].all()
    with pytest.raises(lj.SolverError, match="imaginary axis"):
        lj.linalg.solve_care(A[0], B[0], Q[0], 1)


@pytest.mark.slow
def test_a_cost_of_zero_is_an_answer_in_any_coordinates():
    """The noise drives one mode, and the cost weighs the others."""
    rng = np.random.default_rng(0)
    plant = lj.Plant(
        -np.diag([1, 2, 3]), np.ones((3, 2)), np.ones((2, 3)), Q=[0, 1, 1], W=[1, 0, 0]
    )
    costs = optima(
        stack(*(moved(plant, U, U.T) for U in (rotation(rng) for _ in range(COUNT))))
    ).cost
    assert ((costs >= 0) & (costs < 1e-14)).all()


DOUBLE_INTEGRATOR = [[0, 1], [0, 0]], [0, 1], [1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"W": [1, 0]}, "cost: W does not excite the mode at 0, which moves speed. Such"),
        ({"Q": [0, 1]}, "cost: Q does not weigh the mode at 0, which moves place. Such"),
        ({"A": [[0, 2], [-2, 0]], "Q": 0}, r"weigh the mode at 0 \+- 2j, which moves place, speed"),
        ({"A": [[3, 0], [1, 0]]}, "B cannot move the mode at 3, which moves place"),
        ({"C": [0, 1]}, "C cannot see the mode at 0, which moves place"),
    ],
)
@pytest.mark.slow
def test_an_error_names_the_matrix_the_mode_and_its_states(changes, message):
    good = lj.Plant(*DOUBLE_INTEGRATOR, state_names=["place", "speed"])
    with pytest.raises(lj.SolverError, match=message):
        lj.optimal_cost(good.replace(**changes))
    with pytest.raises(lj.SolverError, match=f"Item 1: .*{message}"):
        lj.optimal_cost(stack(good, good.replace(**changes)))


@pytest.mark.parametrize("discrete", [False, True])
def test_the_mode_that_is_named_is_the_hidden_one(discrete):
    """In any coordinates and units, and beside other unstable modes that B does move."""
    rng = np.random.default_rng(0)
    for _ in range(300):
        A, B = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
        A[0], B[0] = np.eye(5)[0] * rng.choice([0, rng.uniform(0.1, 2)]), 0
        T = np.linalg.qr(rng.normal(size=(5, 5)))[0] * 10 ** rng.uniform(-3, 3, (5, 1))
        mode = least_reached(T @ A @ np.linalg.inv(T), T @ B, discrete)
        assert mode.pole == pytest.approx(A[0, 0] + discrete, abs=1e-8)


@pytest.mark.slow
def test_sampling_at_whole_half_periods_is_not_stabilizable():
    rng = np.random.default_rng(0)
    w, turns = 10 ** rng.uniform(-2, 2, 200), rng.integers(1, 5, 200)
    plants = lj.Plant(w[:, None, None] * np.array([[0, 1], [-1, 0]]), [0, 1], [1, 0])
    sampled = lj.discretize(plants, turns * np.pi / w)
    assert np.isnan(lj.optimal_cost(sampled, throw=False)).all()
    for i in range(200):
        with pytest.raises(lj.SolverError, match=r"not stabilizable .* the mode at -?1, which"):
            lj.optimal_cost(item(jax.tree.map(np.asarray, sampled), i))


def test_an_ill_posed_loop_is_an_error():
    plant, k = lj.Plant(0.5, 1, 1, D=3, dt=1), lj.Controller(0.5, 0, 0, 1 / 3, dt=1)
    analyses = "step_responses margins closed_loop_poles loop_maps peak_gains disk_margin variances"
    for function in lj.cost, lj.certify, *(getattr(lj.robust, name) for name in analyses.split()):
        with pytest.raises(lj.InputError, match="ill-posed: I - D D_K is singular"):
            function(plant, k)
    assert jax.jit(lj.cost)(plant, k) == np.inf


def test_the_pole_of_an_unstable_start_is_named():
    with pytest.raises(lj.SolverError, match=r"does not stabilize.* loop is at 2\.$"):
        lj.cost_gradient(lj.Plant(2, 1, 1), lj.Controller(-1, 0, 0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_float32_is_advised_to_use_float64(dtype):
    """This companion form is exact in its dtype, and so stable. But round-off in any product can
    move its eight equal poles across the unit circle."""
    A = np.vstack([-np.poly([7 / 8 if dtype == np.float32 else 63 / 64] * 8)[1:], np.eye(7, 8)])
    assert (A.astype(dtype) == A).all()
    with pytest.raises(lj.SolverError) as error:
        lj.linalg.solve_discrete_lyapunov(A.astype(dtype), np.eye(8, dtype=dtype))
    result = lj.PolicyDescent(np.int32(Status.ILL_CONDITIONED), np.ones(1, dtype), None)
    assert error.value.status == Status.ILL_CONDITIONED
    assert ("float64" in str(error.value)) == ("float64" in result.message) == (dtype == np.float32)
    assert not any("float64" in status.message for status in Status)
