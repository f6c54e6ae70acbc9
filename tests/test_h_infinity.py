"""`h_infinity` and `mixed_sensitivity`, against SLICOT, closed forms and the textbook."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal

import lqgjax as lj
from benchmarks.h_infinity import seeded
from benchmarks.minimax_problems import REGULAR, SINGULAR, Problem, draw, loop_norm
from lqgjax import cli
from lqgjax.robust import h_infinity, mixed_sensitivity, template

from .problems import slow

pytestmark = pytest.mark.filterwarnings("error")
# Skogestad and Postlethwaite's example, whose least gamma is 1.366.
POLES, W1 = [-0.1, -20, -20], (1e4, 1 / 1.5, 0.001)
LEAST = 1.36592


def plant(zeros=(), poles=POLES):
    return lj.io.as_plant(scipy.signal.lti(zeros, poles, 8000))


def peak_on_a_grid(G, k, w1, w2):
    """The peak of [w1 S; w2 K S] for a scalar loop, which must be stable."""
    assert (lj.robust.peak_gains(G, k)["sensitivity"].gain < np.inf).all()
    w = np.append(0, np.geomspace(1e-9, 1e7, 10_000))
    s = 1e-12 + 1j * w if G.dt is None else np.exp(1e-12 + 2j * np.arctan(w))

    def response(system):
        """In long double, since a controller that cancels an integrator loses digits near zero."""
        A, B, C, D = (np.asarray(M) for M in (system.A, system.B, system.C, system.D))
        shifted = s.astype(np.clongdouble)[:, None, None] * np.eye(len(A)) - A
        X = np.zeros((len(s), *B.shape), np.clongdouble)
        for _ in range(3):
            X += np.linalg.solve(shifted.astype(complex), (B - shifted @ X).astype(complex))
        return (C @ X + D)[:, 0, 0]

    K = response(k)
    return (np.hypot(abs(response(w1)), abs(w2 * K)) / abs(1 - response(G) * K)).max()


def test_the_textbook_problem():
    G, w1 = plant(), template(*W1)
    found = mixed_sensitivity(G, w1, 1)
    assert found.lower <= LEAST <= found.gamma <= 1.01 * found.lower and found.tight
    assert found.controller.order == 4 and found.controller.direct is None
    assert abs(np.linalg.eigvals(found.controller.A)).max() < 1000
    assert not any(found.regularization.values()) and found.message == "Finished."


def test_a_level_that_is_asked_for_is_reached_or_refused():
    G, w1 = plant(), template(*W1)
    for level in 2, 1.367:
        assert LEAST < mixed_sensitivity(G, w1, 1, gamma=level).gamma <= level
    with pytest.raises(lj.SolverError, match=r"The least is from 1\.36\d+ to 1\.37") as caught:
        mixed_sensitivity(G, w1, 1, gamma=1.365)
    assert caught.value.result.status == lj.Status.SPECIFICATION_NOT_MET
    found = mixed_sensitivity(G, w1, 1, rtol=1e-4)
    assert found.lower <= LEAST + 5e-6 and found.gamma <= 1.0001 * found.lower


@pytest.mark.parametrize(
    "zeros, poles, w2, least, added",
    [
        # With no weight on the effort, only S = 1 at infinity is left.
        ((), POLES, 0, 1 / 1.5, "a weight on u"),
        # S = 1 at a zero on the right, or on the axis.
        slow([30], [-1, -2, -20], 0, 30 / 30.001, "a weight on u"),
        slow([0], [-1, -3, -20], 1, 1e4, ""),
        slow((), [0, 0, -20], 0, 1 / 1.5, "a noise at the plant's input"),
        slow((), [0, -20, -20], 1, None, "a noise at the plant's input"),
        slow((), [3j, -3j, -20], 1, None, "a noise at the plant's input"),
    ],
)
def test_a_singular_problem_is_judged_as_it_was_given(zeros, poles, w2, least, added):
    G, w1 = plant(zeros, poles), template(*W1)
    found = mixed_sensitivity(G, w1, w2)
    assert found.tight and added in found.message
    assert least is None or found.lower <= least * (1 + 1e-9) <= found.gamma
    # A controller that cancels two integrators at a huge gain leaves only the four digits that
    # peak_gain promises. One rounding of the loop's entries moves its peak by 2e-6.
    rtol = np.finfo(float).eps ** 0.25 if poles[:2] == [0, 0] else 1e-5
    np.testing.assert_allclose(found.gamma, peak_on_a_grid(G, found.controller, w1, w2), rtol=rtol)


@pytest.mark.slow
def test_state_feedback_has_the_least_level_of_full_information():
    """w enters as u does, so a high gain gives u = -w, and no less holds the unstable plant."""
    C, D = [[1, 0], [0, 0], [1, 0], [0, 1]], [[0, 0], [0, 1], [0, 0], [0, 0]]
    found = h_infinity(lj.StateSpace([[0, 1], [2, -1]], [[0, 0], [1, 1]], C, D), 2, 1)
    assert found.lower <= 1 <= found.gamma and found.tight


@pytest.mark.slow
def test_a_fast_weight_on_t_and_a_level_just_above_the_least():
    G, w1, w3 = plant(poles=[0, 0]), template(100, 0.5, 0.005), template(0.5, 100, 2000)
    assert mixed_sensitivity(G, w1, 0, w3).tight
    level = 1.001 * mixed_sensitivity(G, w1, 0.1, w3, rtol=1e-3).gamma
    assert mixed_sensitivity(G, w1, 0.1, w3, gamma=level).gamma <= level


@pytest.mark.slow
def test_a_slow_mode_that_float32_loses_hides_no_peak():
    poles, zero, w1 = [-3.1, -0.038], 27, template(100, 0.5, 0.023)
    matrices = scipy.signal.tf2ss(3.1 * 0.038 / zero * np.poly([zero]), np.poly(poles))
    G = lj.StateSpace(*(M.astype(np.float32) for M in matrices))
    with warnings.catch_warnings(action="ignore"):  # It need not be tight.
        found = mixed_sensitivity(G, w1, throw=False)
    k, G = jax.tree.map(lambda M: np.asarray(M, float), (found.controller, lj.io.as_plant(G)))
    is_refused = found.status == lj.Status.ILL_CONDITIONED
    assert is_refused or np.isclose(found.gamma, peak_on_a_grid(G, k, w1, 0), rtol=0.02)


@pytest.mark.slow
def test_a_least_level_of_zero_gives_a_controller_and_a_warning():
    with pytest.warns(UserWarning, match="only 0 is known to be out of reach"):
        found = mixed_sensitivity(plant(), scipy.signal.lti(10, [1, 0.01]), 0)
    assert found.ok and not found.tight and found.gamma < 0.1


def test_a_problem_with_no_stabilizing_controller_names_the_mode():
    with pytest.raises(
        lj.SolverError, match=r"y cannot see the mode at 0, .*weight's pole"
    ) as caught:
        mixed_sensitivity(plant(), scipy.signal.lti([0.5, 1], [1, 0]), 1)
    assert np.isnan(caught.value.result.gamma) and np.isnan(caught.value.result.controller.A).all()
    G = lj.StateSpace(np.diag([-1, 2, -3]), [1, 0, 1], [1, 1, 1])
    with pytest.raises(lj.SolverError, match=r"u cannot move the mode at 2, which moves x\[1\]"):
        mixed_sensitivity(G, template(*W1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_seeded_problems_in_any_units_agree_with_slicot(dt):
    for family in REGULAR + SINGULAR:
        found = seeded(family, 16, dt)
        assert not found["status"].any(), family
        np.testing.assert_allclose(found["gamma"], found["norm"], rtol=1e-5, err_msg=family)
        assert (found["gamma"] <= 1.01 * found["lower"]).all(), family
        assert not (found["peer"] < found["lower"] * (1 - 1e-9)).any(), family
        assert dt or family in SINGULAR or (found["peer"] < 1.01 * found["gamma"]).sum() > 8


@pytest.mark.slow
@pytest.mark.parametrize("family", REGULAR)
def test_a_regular_problem_is_solved_as_it_is(family):
    problems = [draw(family, seed) for seed in range(200)]
    found = h_infinity(lj.StateSpace(*map(np.stack, zip(*problems, strict=True))), 2, 2)
    assert found.tight.all() and not np.any(list(found.regularization.values()))


@pytest.mark.slow
def test_a_batch_under_jit_keeps_its_failures_apart():
    problems = [draw(family, 0) for family in ("any D", "no effort", "integrator", "gaussian")]
    problems[3].A[0], problems[3].B[0] = 0, 0
    batch = lj.StateSpace(*map(np.stack, zip(*problems, strict=True)))
    found = jax.jit(lambda P: h_infinity(P, 2, 2))(batch)
    assert list(found.status) == [0, 0, 0, lj.Status.NOT_STABILIZABLE] and found.tight[:3].all()
    for problem, one in zip(problems[:3], found, strict=False):
        k = one.controller
        norm = loop_norm(problem, (k.A, k.B, k.C, k.D), is_discrete=False)
        np.testing.assert_allclose(one.gamma, norm, rtol=1e-6)
    with pytest.raises(lj.SolverError, match=r"Item 3: No controller .* 1 of 4 items"):
        h_infinity(batch, 2, 2)


@pytest.mark.slow
def test_float32_reports_the_true_norm():
    problems = [draw(family, seed) for family in REGULAR + SINGULAR for seed in range(8)]
    problems = [Problem(*(M.astype(np.float32) for M in problem)) for problem in problems]
    batch = lj.StateSpace(*map(np.stack, zip(*problems, strict=True)))
    with pytest.warns(UserWarning, match="not shown to be within rtol"):
        found = jax.tree.map(np.asarray, h_infinity(batch, 2, 2, throw=False))
    assert found.gamma.dtype == np.float32 and found.ok.mean() > 0.9
    for index in np.flatnonzero(found.ok):
        k, wide = found[index].controller, Problem(*(M.astype(float) for M in problems[index]))
        norm = loop_norm(wide, (k.A, k.B, k.C, k.D), is_discrete=False)
        np.testing.assert_allclose(found.gamma[index], norm, rtol=np.finfo(np.float32).eps ** 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("poles", [[0.9, 0.5, 0], [-1, 0.5, 0.2], [1, 0.5, 0.2]])
def test_a_discrete_plant_with_poles_at_zero_or_on_the_circle(poles):
    G, w1 = (
        lj.io.as_plant(scipy.signal.dlti([0.3], poles, 1, dt=0.1)),
        template(50, 0.5, 0.01, dt=0.1),
    )
    found = mixed_sensitivity(G, w1, 0.5)
    assert found.tight and found.controller.dt == 0.1
    np.testing.assert_allclose(found.gamma, peak_on_a_grid(G, found.controller, w1, 0.5), rtol=1e-5)


@pytest.mark.slow
def test_weights_on_several_signals_of_a_plant_with_a_d_match_python_control():
    import control

    random = np.random.default_rng(0)
    G = control.ss(*(random.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2))))
    w1, w3 = control.ss(-0.01, 1, 1, 0.5), control.ss(-100, [[1, 0]], -90, [[1, 0.3]])
    found = mixed_sensitivity(G, w1, [0.1, 0.2], w3)
    K = lj.io.to_control(found.controller, sign=-1)
    S = control.feedback(control.ss([], [], [], np.eye(2)), G * K)
    parts = control.append(w1, w1) * S, np.diag([0.1, 0.2]) * K * S, w3 * G * K * S
    s = 1j * np.geomspace(1e-6, 1e6, 2000)
    gains = np.linalg.norm(np.vstack([part(s, squeeze=False) for part in parts]), 2, axis=(0, 1))
    assert found.tight and S.poles().real.max() < 0
    np.testing.assert_allclose(found.gamma, gains.max(), rtol=1e-4)


@pytest.mark.slow
def test_an_array_of_weights_is_a_batch():
    found = mixed_sensitivity(plant(), template(*W1), np.array([0.1, 1, 10]))
    assert found.lower[1] <= LEAST <= found.gamma[1] and (np.diff(found.gamma) > 0).all()


@pytest.mark.slow
def test_the_controller_works_in_the_other_functions():
    G = plant()
    k = mixed_sensitivity(G, template(*W1), 1).controller
    assert lj.robust.margins(G, k).phase > 60 and lj.reduce_controller(G, k, 3).order == 3
    np.testing.assert_allclose(
        lj.simulate(G, k, steps=100, dt=0.1, reference=1).y[-1], 1, atol=1e-3
    )
    sampled = lj.discretize(G, 0.005)
    k = mixed_sensitivity(sampled, template(*W1, dt=0.005), 1).controller
    assert "robust_step" in lj.io.to_c(k, name="robust", dtype="float", plant=sampled)


def test_a_derivative_is_refused():
    with pytest.raises(lj.InputError, match="h_infinity has no derivative"):
        jax.grad(lambda w2: mixed_sensitivity(plant(), template(*W1), w2).gamma)(1.0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda G: h_infinity(G, 1, 1), "For a Plant, use mixed_sensitivity"),
        (lambda G: h_infinity(lj.StateSpace(G.A, G.B, G.C), 1, 1), "leave none for z or for w"),
        (lambda G: mixed_sensitivity(G), "at least one of the weights"),
        (lambda G: mixed_sensitivity(np.eye(2), 1), "G must be"),
        (lambda G: mixed_sensitivity(G, [1, 2]), "a list of 1 or a system"),
        (lambda G: mixed_sensitivity(G, np.sin), "a number or a system"),
        (lambda G: mixed_sensitivity(G, template(*W1, dt=0.1)), "w1 is in discrete time"),
        (lambda G: mixed_sensitivity(G, lj.StateSpace(-1, [[1, 1]], 1)), "have 1 inputs"),
        (lambda G: mixed_sensitivity(G, template(*W1), 1, gamma=-1), "gamma must be one positive"),
        (lambda G: mixed_sensitivity(G, template(*W1), 1, rtol=0), "rtol must be one positive"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(lj.InputError, match=message):
        call(plant())


def test_a_saved_result_opens():
    found = lj.io.load(Path(__file__).parent / "data" / "release_4_h_infinity.mat")
    assert isinstance(found, lj.robust.HInfinity) and found.tight and found.controller.order == 4
    assert found.lower == pytest.approx(1 / 1.5) and "a weight on u" in found.message


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lj.io.save("plant.npz", plant())
    return lambda *flags: cli.main(["design", "plant.npz", *flags])


def test_the_command(command, capsys):
    weights = "--w1", ",".join(map(str, W1)), "--w2", "1"
    assert command(*weights, "--json", "-o", "k.mat") == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["lower"] <= LEAST <= printed["gamma"] == lj.io.load("k.mat").gamma
    assert lj.load_controller("k.mat").order == 4
    assert command(*weights, "--gamma", "1") == 1
    printed = capsys.readouterr()
    assert "peak gain of [w1 S; w2 K S]" in printed.out and "The least is from" in printed.err


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--gamma", "2"], "--gamma needs a weight"),
        (["--w1", "1", "--max-sensitivity", "2"], "--max-sensitivity is for a design on the LQG"),
        (["--w1", "1,2"], "LOW,HIGH,CORNER"),
    ],
)
def test_the_command_refuses_bad_flags(command, flags, message, capsys):
    assert command(*flags) == 2 and message in capsys.readouterr().err
