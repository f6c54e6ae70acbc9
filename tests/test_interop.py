"""python-control and scipy.signal."""

import control
import numpy as np
import pytest
import scipy.signal

import lqgjax as lj

from .problems import assert_close, doyle, random_plant, scipy_controller, scipy_optimum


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
    systems = [
        control.tf([2, 6], [1, 1, -2]),
        scipy.signal.TransferFunction([2, 6], [1, 1, -2]),
        scipy.signal.ZerosPolesGain([-3], [1, -2], 2),
    ]
    B, C = np.array([[1.0], [1]]), np.array([[8 / 3, -2 / 3]])
    expected = scipy_optimum(lj.Plant(np.diag([1.0, -2]), B, C, Q=C.T @ C, W=B @ B.T))
    for system in systems:
        assert scipy_optimum(lj.io.as_plant(system)) == pytest.approx(expected, 1e-10)


def test_a_transfer_matrix_keeps_its_response():
    G = control.tf([[[1], [2]], [[1, 0], [3]]], [[[1, 1], [1, 2]], [[1, 1, 1], [1, 4]]])
    assert_close(lj.io.to_control(lj.io.as_controller(G, sign=-1), sign=+1)(2j), -G(2j), 1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lj.io.to_control(lj.Controller(-1, 1, 1)), r"sign=\+1 for u = \+K y"),
        (lambda: lj.io.as_controller(control.tf(1, [1, 1])), r"sign=\+1 for u = \+K y"),
        (lambda: lj.io.to_scipy(doyle(), sign=1), "only for a Controller"),
        (lambda: lj.io.to_scipy(np.eye(2)), "not ndarray"),
        (lambda: lj.io.as_controller(control.tf([1, 2], [1, 1]), sign=1), "strictly proper"),
        (lambda: lj.io.as_plant(control.ss(0.5, 1, 1, 0, 0.1)), "discrete-time"),
        (lambda: lj.io.as_plant(control.tf(1, [1, 0.5], True)), "discrete-time"),
        (lambda: lj.io.as_plant(scipy.signal.dlti(1, [1, 0.5])), "discrete-time"),
        (lambda: lj.io.as_plant(control.tf([1, 0, 0], [1, 1])), "must be proper"),
        (lambda: lj.io.as_plant(scipy.signal.lti([1, 0, 0], [1, 1])), "must be proper"),
        (lambda: lj.io.as_plant((1, 1, 1)), "not tuple"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lj.InputError, match=message):
        call()
