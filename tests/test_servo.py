"""Integral action, step responses and classical margins, against python-control."""

import json

import control
import jax
import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.base.trees import item
from lqgjax.cli import main
from lqgjax.systems.controller import with_references

from .discrete_problems import discrete_plant, matrices, scipy_discrete_cost
from .problems import assert_close, doyle, random_plant, scipy_controller, scipy_cost, slow

both_domains = pytest.mark.parametrize("dt", [None, 0.1])
discrete_is_slow = pytest.mark.parametrize("dt", [None, slow(0.1)])


def plant_of(seed, dt, **options):
    return random_plant(seed, **options) if dt is None else discrete_plant(seed, dt, **options)


def closed(plant, k):
    """From [r; d] to [y; u], by python-control. The disturbance d adds to the plant's input."""
    (A, B, C, D, *_), dt, (r, m) = matrices(plant), plant.dt or 0, plant.D.shape
    p = k.B.shape[1] - r
    rows = [np.hstack([0 * D[:, :p], D, D]), np.eye(m, p + 2 * m, p + m)]
    whole = control.ss(
        A,
        np.hstack([0 * B[:, :p], B, B]),
        np.vstack([C, 0 * B.T, C, 0 * C[:p]]),
        np.vstack([*rows, rows[0], np.eye(p, p + 2 * m)]),
        dt,
    )
    return whole.lft(lj.io.to_control(k, sign=1), ny=r + p, nu=m)


@both_domains
def test_it_is_lqr_with_integral_action_and_a_kalman_filter(dt):
    for seed in range(40):
        plant = plant_of(seed, dt).replace(D=None, N=None, WV=None)
        (A, B, C, _, Q, R, _, W, V, _), weight = matrices(plant), np.diag([0.5, 7.0])
        lqr, lqe = (control.lqr, control.lqe) if dt is None else (control.dlqr, control.dlqe)
        K = lqr(A, B, scipy.linalg.block_diag(Q, weight), R, integral_action=C)[0]
        L, still = lqe(A, np.eye(3), C, W, V)[0], np.eye(2) * bool(dt)
        A_K = np.block([[A - B @ K[:, :3] - L @ C, -B @ K[:, 3:]], [0 * C, still]])
        B_K = np.block([[L, 0 * L], [np.eye(2), -np.eye(2)]])
        k = lj.servo(plant, integral_weight=weight, feedthrough=False).controller
        assert_close(k, lj.Controller(A_K, B_K, -K, dt=dt), 1e-8)


@discrete_is_slow
def test_no_steady_error_on_a_plant_that_differs_from_its_model(dt):
    models = jax.tree.map(lambda *M: np.stack(M), *(plant_of(seed, dt) for seed in range(100)))
    results, rng, checked = jax.device_get(jax.vmap(lj.servo)(models)), np.random.default_rng(0), 0
    assert results.ok.all()
    for i in range(100):
        model, k = item((models, results.controller), i)
        near = {key: getattr(model, key) for key in "ABCD"}
        real = model.replace(
            **{key: M * (1 + 0.01 * rng.normal(size=M.shape)) for key, M in near.items()}
        )
        loop = closed(real, k)
        if (loop.poles().real if dt is None else abs(loop.poles()) - 1).max() < 0:
            np.testing.assert_allclose(loop.dcgain()[:2], np.eye(2, 4), atol=1e-9)
            checked += 1
    assert checked > 70


@both_domains
@pytest.mark.slow
def test_one_output_of_two_its_cost_and_its_responses(dt):
    plant = plant_of(3, dt).replace(output_names=["level", "flow"])
    result = lj.servo(plant, "flow", 3)
    k, steps = result.controller, lj.robust.step_responses(plant, result.controller)
    assert (k.tracked, k.B.shape, steps.reference_names) == ((1,), (4, 3), ("flow",))

    # A digital PID passes the reference straight on to u.
    for controller in with_references(k.feedback, k.B[:, 2:], (1,), 0.7), k:
        steps = lj.robust.step_responses(plant, controller)
        times = np.asarray(steps.times)
        fine = times if dt is None else dt * np.arange(round(times[-1] / dt) + 1)
        expected = control.step_response(closed(plant, controller), fine).outputs
        found = np.block(
            [
                [steps.y_from_reference, steps.y_from_disturbance],
                [steps.u_from_reference, steps.u_from_disturbance],
            ]
        )
        assert_close(found, expected.transpose(2, 0, 1)[:: len(fine) // 399], 1e-9)
        assert abs(found[-1, 1] - [1, 0, 0]).max() < 0.02

    # The weight on the integral adds its variance, which is one more state of the loop.
    whole = lj.close_loop(plant, k)
    cost = (scipy_cost if dt is None else scipy_discrete_cost)(plant, k.feedback)
    assert_close(result.cost, cost + 3 * whole.Sigma[-1, -1], 1e-10)
    with pytest.raises(lj.InputError, match=r"takes its \.feedback"):
        lj.certify(plant, k)


@pytest.mark.slow
def test_plants_that_cannot_track():
    with pytest.raises(lj.InputError, match="too few inputs"):
        lj.servo(lj.Plant(-np.eye(2), [1, 1], np.eye(2)))
    spring, rng = np.array([[0, 1], [-2, -0.3]]), np.random.default_rng(0)
    for T in np.eye(2), *rng.normal(size=(20, 2, 2)):
        speed = lj.Plant(T @ spring @ np.linalg.inv(T), T[:, 1], np.linalg.inv(T)[1])
        with pytest.raises(lj.SolverError, match="zero at the origin"):
            lj.servo(speed)
    assert (
        lj.servo(lj.Plant(np.eye(2), [0, 1], [1, 1]), throw=False).status
        == lj.Status.NOT_STABILIZABLE
    )
    with pytest.raises(lj.InputError, match="integral_weight must be positive definite"):
        lj.servo(doyle(), integral_weight=0)


@both_domains
@pytest.mark.slow
def test_design_limits_a_servos_sensitivity(dt):
    plant = doyle() if dt is None else lj.discretize(doyle(), dt)
    weight, bound = (dt or 1) ** 2, control.tf(6, 1, dt or 0)
    result = lj.design(plant, track=True, integral_weight=weight, max_sensitivity=bound)
    G, K = lj.io.to_control(plant), lj.io.to_control(result.controller.feedback, sign=-1)
    assert result.ok and 5.9 < control.linfnorm(control.feedback(1, G * K))[0] <= 6
    np.testing.assert_allclose(closed(plant, result.controller).dcgain()[0], [1, 0], atol=1e-9)
    assert result.cost > result.optimal_cost == lj.servo(plant, integral_weight=weight).cost


def radius(plant, k, factors):
    """How unstable the loop is with these factors on the plant's inputs."""
    A, B, C, D, *_ = matrices(plant)
    B, D, (A_K, B_K, C_K, D_K) = B * factors, D * factors, map(np.asarray, (k.A, k.B, k.C, k.D))
    u = np.linalg.solve(np.eye(len(D_K)) - D_K @ D, np.hstack([D_K @ C, C_K]))
    loop = np.block([[A, 0 * B @ C_K], [B_K @ C, A_K]]) + np.vstack([B, B_K @ D]) @ u
    poles = np.linalg.eigvals(loop)
    return (poles.real if plant.dt is None else abs(poles) - 1).max()


@discrete_is_slow
def test_margins_are_where_the_loop_becomes_unstable(dt):
    for seed in range(60):
        plant = plant_of(seed, dt)
        k = jax.device_get(lj.servo(plant, feedthrough=False).controller.feedback)
        found = jax.device_get(lj.robust.margins(plant, k, channel=0))
        gains = np.geomspace(
            max(found.lower_gain, 1e-3) * 1.0001, min(found.gain, 1e3) / 1.0001, 30
        )
        turns = np.exp(1j * np.radians(min(found.phase, 180)) * np.linspace(-0.9999, 0.9999, 30))
        assert max(radius(plant, k, [factor, 1]) for factor in (*gains, *turns)) < 0
        edges = found.gain, found.lower_gain, np.exp(1j * np.radians(min(found.phase, 1e9)))
        for factor, exists in zip(
            edges, (found.gain < np.inf, found.lower_gain, found.phase < np.inf), strict=True
        ):
            assert not exists or abs(radius(plant, k, [factor, 1])) < 1e-7


def test_margins_of_a_pid_and_of_an_unstable_loop():
    G, K = control.tf(1, [1, 3, 3, 1]), control.ss(control.tf([2, 3, 1], [0.1, 1, 0]))
    plant, k = lj.io.as_plant(G), lj.Controller(K.A, K.B, -K.C, -K.D)
    found = lj.robust.margins(plant, k)
    figures = found.gain, found.phase, found.gain_frequency, found.phase_frequency
    np.testing.assert_allclose(figures, control.margin(G * K), rtol=1e-8)
    wrong = lj.robust.margins(plant, lj.Controller(K.A, K.B, K.C, K.D))
    assert (wrong.gain, wrong.lower_gain, wrong.phase) == (1, 1, 0)


def test_equal_phases_are_drawn_together():
    plant = random_plant(0, m=1, r=1)
    k = scipy_controller(plant)
    lags = {sign: lj.Controller([[-1, 0], [0, -9]], [1, 1], [-1, sign * 1e-9]) for sign in (1, -1)}
    lead = lj.Controller([[-0.9, 0], [0, -1.1]], [1, 1], [1, -2.4])
    figure = lj.plots.controller_bode({"a": lags[1], "b": lags[-1], "c": lead, "d": k})
    first, *others = (line.get_ydata() for line in figure.axes[1].lines)
    assert all(abs(np.median(phase - first)) <= 180 for phase in others)


def test_printing_shows_numbers():
    plant, k = doyle(), lj.Controller(-1.25, 2, 3, dt=0.5)
    assert "A=[[1., 1.],\n     [0., 1.]]" in str(plant) and "WV" not in str(plant)
    assert str(k).startswith("Controller(\n  A=[[-1.25]]") and "dt=0.5" in str(k)
    text = str(lj.servo(plant))
    assert (
        "status=OK" in text
        and "integral_gain=[[1.]]" in text.replace("-", "")
        and "f64" not in text
    )


def test_the_command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lqgjax.cli.jax_setup.start_jax", lambda: None)
    lj.io.save("plant.mat", doyle())
    assert main("solve --track plant.mat --json -o servo.mat --plot page.png".split()) == 0
    k = lj.load_controller("servo.mat")
    assert_close(json.loads(capsys.readouterr().out)["controller"]["B"], k.B, 0)
    assert k.tracked == (0,) and (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")
    assert main("solve plant.mat --track 3".split()) == 2
