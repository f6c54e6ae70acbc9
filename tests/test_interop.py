"""python-control and scipy.signal."""

import control
import jax
import numpy as np
import pytest
import scipy.signal

import lqgjax as lj

from .problems import assert_close, doyle, random_plant, scipy_controller, scipy_optimum

ONE_SYSTEM = [
    control.tf([2, 6], [1, 1, -2]),
    scipy.signal.lti([2, 6], [1, 1, -2]),
    scipy.signal.lti([-3], [1, -2], 2),
]


@pytest.mark.parametrize("convert", [lj.io.to_control, lj.io.to_scipy])
def test_round_trips(convert):
    plant = random_plant(0)
    weights = {name: getattr(plant, name) for name in ("Q", "R", "W", "V", "N", "WV")}
    assert_close(lj.io.as_plant(convert(plant), **weights), plant, 0)
    k = scipy_controller(plant)
    for sign in (1, -1):
        assert_close(lj.io.as_controller(convert(k, sign=sign), sign=sign), k, 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_feedback_closes_the_same_loop(sign):
    plant = random_plant(1)
    k = scipy_controller(plant)
    loop = control.feedback(lj.io.to_control(plant), lj.io.to_control(k, sign=sign), sign)
    A, B, C, D, Ak, Bk, Ck = map(np.asarray, (plant.A, plant.B, plant.C, plant.D, k.A, k.B, k.C))
    assert_close(loop.A, np.block([[A, B @ Ck], [Bk @ C, Ak + Bk @ D @ Ck]]), 1e-13)
    assert loop.poles().real.max() < 0


def test_cost_agrees_with_h2syn_and_norm():
    plant = random_plant(2)
    p, (n, m), r = {k: np.asarray(M) for k, M in vars(plant).items()}, plant.B.shape, plant.outputs
    Z = np.linalg.cholesky(np.block([[p["Q"], p["N"]], [p["N"].T, p["R"]]])).T
    Y = np.linalg.cholesky(np.block([[p["W"], p["WV"]], [p["WV"].T, p["V"]]]))
    D = np.block([[np.zeros((n + m, n + r)), Z[:, n:]], [Y[n:], p["D"]]])
    P = control.ss(p["A"], np.hstack([Y[:n], p["B"]]), np.vstack([Z[:, :n], p["C"]]), D)

    theirs = lj.io.as_controller(control.h2syn(P, r, m), sign=+1)
    assert lj.cost(plant, theirs) == pytest.approx(scipy_optimum(plant), 1e-9)
    for k in (lj.riccati_controller(plant), scipy_controller(plant, detune=100)):
        norm = control.norm(P.lft(lj.io.to_control(k, sign=+1)), 2)
        assert lj.cost(plant, k) == pytest.approx(norm**2, 1e-9)


def test_a_transfer_function_gives_one_problem_in_any_realization():
    B, C = np.array([[1.0], [1]]), np.array([[8 / 3, -2 / 3]])
    expected = scipy_optimum(lj.Plant(np.diag([1.0, -2]), B, C, Q=C.T @ C, W=B @ B.T))
    for system in ONE_SYSTEM:
        assert scipy_optimum(lj.io.as_plant(system)) == pytest.approx(expected, 1e-10)


def test_a_transfer_matrix_keeps_its_response():
    G = control.tf([[[1], [2]], [[1, 0], [3]]], [[[1, 1], [1, 2]], [[1, 1, 1], [1, 4]]])
    assert_close(lj.io.to_control(lj.io.as_controller(G, sign=-1), sign=+1)(2j), -G(2j), 1e-13)


def response(model, s):
    A, B, C, D = (np.asarray(M) for M in (model.A, model.B, model.C, getattr(model, "D", 0)))
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


# The numerator, the denominator, a frequency, the gain there and the rightmost pole.
# fmt: off
SLOW = [
    ([1e-18], [1, 6e-3, 1.5e-5, 2e-8, 1.5e-11, 6e-15, 1e-18], 1e-3, 0.125, -1e-3),
    ([1e-16], [1, 0.08, 2.8e-3, 5.6e-5, 7e-7, 5.6e-9, 2.8e-11, 8e-14, 1e-16], 0.01, 0.0625, -0.01),
    ([2.88e-15, 1.44e-18], [1, 1.6e-3, 9.5e-7, 2.6e-10, 3.24e-14, 1.44e-18],
     1e-3, 0.0023958434672331865, -1e-4),
    ([6.72e-15, 4.032e-16, 7.392e-18, 4.032e-20],
     [1, 0.036, 5.46e-4, 4.536e-6, 2.2449e-8, 6.7284e-11, 1.18124e-13, 1.09584e-16, 4.032e-20],
     0.02, 4.697641669608283e-6, -1e-3),
    ([1, 6.281, 6.77228, 1.858366, 0.1098516, 1.08e-4],
     [1, 1.8e-4, 1.15e-8, 3.3e-13, 4.24e-18, 1.92e-23], 0, 5.625e18, -1e-5),
    ([1, 13.501, 42.5135, 18.0425, 0.018], [1, 1.24e-3, 4.98e-7, 7.6e-11, 4.72e-15, 9.6e-20],
     0, 1.875e17, -4e-5),
]
# fmt: on


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("num", "den", "w", "gain", "rightmost"), SLOW)
def test_a_slow_transfer_function_keeps_its_states_zeros_and_poles(num, den, w, gain, rightmost):
    plant = lj.io.as_plant(control.tf(num, den))
    assert plant.states == len(den) - 1
    assert abs(response(plant, 1j * w)).item() == pytest.approx(gain, rel=1e-12, abs=0)
    assert np.linalg.eigvals(plant.A).real.max() == pytest.approx(rightmost, rel=1e-12, abs=0)


def test_several_inputs_share_an_unstable_pole_without_slycot(monkeypatch):
    monkeypatch.setattr(control.statesp, "slycot_check", lambda: False)
    B, C = np.array([[1.0, 2], [0, 1]]), np.array([[1.0, 0], [3, -1.2]])
    G = control.tf([[[1], [2]], [[3], [4.8, 7.2]]], [[[1, -1], [1, -1]], [[1, -1], [1, 0, -1]]])
    expected = lj.Plant(np.diag([1.0, -1]), B, C, Q=2 * C.T @ C, W=3 * B @ B.T)
    plant = lj.io.as_plant(G, Q=2, W=3)
    assert plant.states == 2
    assert scipy_optimum(plant) == pytest.approx(scipy_optimum(expected), 1e-10)


def test_scipy_models_with_several_outputs():
    expected = np.array([[2j + 3], [4 * (2j + 5)]]) / ((2j + 1) * (2j - 2))
    for system in (
        scipy.signal.lti([[1, 3], [4, 20]], [1, -1, -2]),
        scipy.signal.lti([[-3], [-5]], [-1, 2], [1, 4]),
    ):
        k = lj.io.as_controller(system, sign=-1)
        assert k.order == 2
        assert_close(response(k, 2j), -expected, 1e-14)


def test_a_zero_controller_has_no_states():
    assert lj.io.as_controller(control.tf(0, [1, 1]), sign=1).order == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [lambda x: x, lambda x: [x], lambda x: [[x]]])
@pytest.mark.parametrize("system", ONE_SYSTEM)
def test_numbers_weigh_the_output_and_the_input(system, form):
    A, B, C = np.diag([1.0, -2]), np.array([[1.0], [1]]), np.array([[8 / 3, -2 / 3]])
    modal = lj.Plant(A, B, C, Q=5 * C.T @ C, W=3 * B @ B.T, N=0.5 * C.T, WV=-0.2 * B, R=0.1)
    plant = lj.io.as_plant(system, Q=form(5), W=form(3), N=form(0.5), WV=form(-0.2), R=0.1)
    assert_close(*(response(scipy_controller(p), 1j) for p in (plant, modal)), 1e-10)


@pytest.mark.filterwarnings("error")
def test_a_list_weighs_each_output():
    G = control.tf([[[1]], [[2]]], [[[1, 3, 2]], [[1, 3]]])
    plant = lj.io.as_plant(G, Q=[4, 9], W=None)
    B, C = np.asarray(plant.B), np.asarray(plant.C)
    assert_close(plant.Q, C.T @ np.diag([4, 9]) @ C, 1e-15)
    assert_close(plant.W, B @ B.T, 1e-15)


def test_a_number_may_be_traced():
    C = np.asarray(lj.io.as_plant(ONE_SYSTEM[0]).C)
    assert_close(jax.jacfwd(lambda q: lj.io.as_plant(ONE_SYSTEM[0], Q=q).Q)(2.0), C.T @ C, 1e-15)


@pytest.mark.parametrize("Q", [[4, 9], np.diag([4, 9])])
@pytest.mark.parametrize("system", ONE_SYSTEM)
def test_a_weight_on_states_is_in_the_librarys_coordinates(system, Q):
    G = system.to_ss() if isinstance(system, scipy.signal.lti) else control.ss(system)
    with pytest.warns(UserWarning, match="Q would weigh them") as caught:
        plant = lj.io.as_plant(system, Q=Q, W=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert_close(plant, lj.Plant(G.A, G.B, G.C, Q=[4, 9], W=2 * G.B @ G.B.T), 0)


@pytest.mark.parametrize(("num", "den"), [case[:2] for case in SLOW])
def test_a_weight_on_states_is_refused_where_the_library_is_wrong(num, den):
    with pytest.raises(lj.InputError, match="no accurate realization of that size"):
        lj.io.as_plant(control.tf(num, den), W=np.eye(len(den) - 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lj.io.to_control(lj.Controller(-1, 1, 1)), r"sign=\+1 for u = \+K y"),
        (lambda: lj.io.as_controller(control.tf(1, [1, 1])), r"sign=\+1 for u = \+K y"),
        (lambda: lj.io.to_scipy(doyle(), sign=1), "only for a Controller"),
        (lambda: lj.io.to_scipy(np.eye(2)), "not ndarray"),
        (lambda: lj.io.as_plant(control.ss(0.5, 1, 1, 0), dt=0.1), "use discretize"),
        (lambda: lj.io.as_plant(control.tf([1, 0, 0], [1, 1])), "must be proper"),
        (lambda: lj.io.as_plant(scipy.signal.lti([1, 0, 0], [1, 1])), "must be proper"),
        (lambda: lj.io.as_plant(control.tf([2, 2], [1, 1])), "constant gain"),
        (lambda: lj.io.as_plant(ONE_SYSTEM[0], Q=[1, 2, 3]), r"\(1, 1\) to match .* outputs"),
        (lambda: lj.io.as_plant(ONE_SYSTEM[0], W=-1), "W must be positive semidefinite"),
        (lambda: lj.io.as_plant((1, 1, 1)), "not tuple"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lj.InputError, match=message):
        call()
