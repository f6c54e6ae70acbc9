"""A singular E: the algebraic states are eliminated, and the weights keep their meaning."""

import numpy as np
import pytest
import scipy.linalg

import lqgjax as lj
from lqgjax.io.realizing.descriptor import explicit
from lqgjax.systems.host import System

from . import descriptor_models as models
from .problems import assert_close
from .test_io_meaning import read
from .test_io_models import as_json, both_versions, matlab, response, saved

POINTS = np.array([0.05 + 0.1j, 0.3 + 1j, 1 + 7j])
PROPER = [models.index_one, models.higher_index, models.mechanism, models.circuit]
# Its second state is x1 = x0 / 4 + u / 2.
LAG = {"E": [[1, 0], [0, 0]], "A": [[-2, 1], [1, -4]], "B": [1, 2], "C": [1, 0]}
# A voltage source across a capacitor, whose current is the last state, and then a lag.
SOURCE = {"E": np.diag([1.0, 1, 0]), "A": [[-1, 1, 0], [0, 0, 1], [0, -1, 0]], "B": [0, 0, 1]}
SOURCE |= {"C": [1, 0, 0]}
few_and_many = pytest.mark.parametrize(
    "seeds", [range(15), pytest.param(range(15, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def without_E(model):
    return explicit(System(model.A, model.B, model.C, model.D), model.E)


def assert_response(found, model, points=POINTS, rate=1):
    expected = model.response(points)
    assert len(found.A) == model.order
    assert abs(response(found, rate * points) - expected).max() <= 1e-7 * abs(expected).max()


@few_and_many
@pytest.mark.parametrize("family", PROPER)
def test_scrambled_models_in_any_units_have_their_response(family, seeds):
    for seed in seeds:
        model = family(rng := np.random.default_rng(seed))
        hidden, rate = models.scrambled(model, rng, 8), 10 ** rng.uniform(-8, 8)
        assert_response(without_E(hidden._replace(E=hidden.E / rate)), model, rate=rate)


@few_and_many
@pytest.mark.parametrize(
    ("family", "message"),
    [(models.improper, "not proper"), (models.singular_pencil, "do not determine the states")],
)
def test_scrambled_models_that_are_refused(family, message, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        with pytest.raises(lj.InputError, match=message):
            without_E(models.scrambled(family(rng), rng, 8))


@few_and_many
def test_tiny_entries_of_E_are_dynamics_and_round_off_in_A_is_not(seeds):
    for seed in seeds:
        model = models.index_one(rng := np.random.default_rng(seed))
        stiff = model._replace(E=model.E * 10 ** rng.uniform(-14, 0, len(model.E)))
        assert_response(without_E(stiff), stiff)
        model = PROPER[1 + seed % 3](rng)
        dust = 1e-17 * rng.normal(size=model.A.shape) * (rng.random(model.A.shape) < 0.2)
        assert_response(without_E(model._replace(A=model.A + dust)), model)


def test_chains_of_integrators():
    for seed in range(30, 40):
        model = models.higher_index(rng := np.random.default_rng(seed))
        model.A[: model.order, : model.order] = np.eye(model.order, k=1)
        assert_response(without_E(models.scrambled(model, rng, 8)), model)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("family", PROPER)
def test_files_of_either_time_domain(family, dt):
    points = np.exp(1j * np.array([0.1, 1, 3])) if dt else POINTS
    for seed in range(4):
        model = family(rng := np.random.default_rng(seed))
        plant, remark = read(as_json(**models.scrambled(model, rng, 4).variables()), dt=dt)
        assert plant.dt == (dt or None) and "algebraic states are eliminated" in remark
        assert_response(plant, model, points)


def h2_cost(A, B, C, Q, R, N, W, V, K):
    """The cost of the loop u = K y around an ordinary continuous plant, by SciPy."""
    loop = np.block([[A, B @ K.C], [K.B @ C, K.A]])
    X = scipy.linalg.solve_continuous_lyapunov(loop, -scipy.linalg.block_diag(W, K.B @ V @ K.B.T))
    return np.trace(np.block([[Q, N @ K.C], [K.C.T @ N.T, K.C.T @ R @ K.C]]) @ X)


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_is_the_limit_of_very_fast_algebraic_states(seed):
    rng, K = np.random.default_rng(seed), System(*np.array([-2, 0.3, 0.2, 0])[:, None, None])
    left, right = np.linalg.qr(rng.normal(size=(2, 4, 4)))[0]
    A = left @ (0.4 * rng.normal(size=(4, 4)) - 2 * np.eye(4)) @ right
    B, C, F, G = (rng.normal(size=shape) for shape in ((4, 1), (1, 4), (5, 5), (4, 4)))
    joint = F @ F.T
    weights = {"Q": joint[:4, :4], "R": joint[4:, 4:], "N": joint[:4, 4:], "W": G @ G.T}
    E, fast = (left * [1, 2, small, small] @ right for small in (0, 1e-6))
    inverse = np.linalg.inv(fast)
    expected = h2_cost(inverse @ A, inverse @ B, C, **weights, V=np.eye(1), K=K)

    plant = read(as_json(E=E, A=A, B=B, C=C, **weights))[0]
    A, B, C, Q, R, N, W, V, D = (np.asarray(getattr(plant, key)) for key in "ABCQRNWVD")
    found = h2_cost(A, B, C, Q, R, N, W, V, K._replace(A=K.A + K.B @ D @ K.C))
    assert plant.states == 2 and found == pytest.approx(expected, rel=1e-4)


def test_weights_and_names_of_an_algebraic_state():
    plant, remark = read(as_json(**LAG, Q=[3, 16], W=[5, 7], state_names=["slow", "fast"]))
    # 16 x1^2 is x0^2 + 4 x0 u + 4 u^2.
    expected = lj.Plant(-1.75, 1.5, 1, Q=4, N=2, R=5, W=5, state_names=["slow"])
    assert_close(plant, expected, 1e-15)
    assert "the plant keeps x[0]" in remark and "Q and N still weigh all 2" in remark
    measured = read(as_json(**LAG), full_state=True)[0]
    assert (measured.C.tolist(), measured.D.tolist()) == ([[1], [0.25]], [[0], [0.5]])


def test_an_algebraic_state_follows_the_delayed_input():
    path = as_json(
        **LAG | {"A": [[0.25, 1], [1, -4]]}, Q=[0, 16], Ts=1, InputDelay=1, OutputDelay=1
    )
    plant = read(path)[0]
    assert plant.Q.tolist() == [[1, 2, 0], [2, 4, 0], [0, 0, 0]]
    assert (plant.R.item(), plant.N.any(), plant.W.trace()) == (1, False, 1)
    assert_close(response(plant, POINTS).ravel(), 1.5 / (POINTS - 0.5) / POINTS**2, 1e-14)


def test_a_state_that_is_a_derivative_of_the_input():
    plant, remark = read(as_json(**SOURCE))
    assert_close(plant, lj.Plant(-1, 1, 1, R=2), 1e-15)
    assert "the default Q does not weigh" in remark
    assert_close(read(as_json(**SOURCE, Q=[2, 3, 0]))[0], lj.Plant(-1, 1, 1, Q=2, R=4), 1e-15)
    with pytest.raises(lj.InputError, match=r"Q weighs a derivative of the input.*in x\[2\]\."):
        lj.load_plant(as_json(**SOURCE, Q=1))
    with pytest.raises(lj.InputError, match="not proper: output 2"):
        lj.load_plant(as_json(**SOURCE), full_state=True)


def test_noise_through_G():
    assert read(as_json(**LAG, G=[3, 0], W=2))[0].W == 18
    with pytest.raises(lj.InputError, match="G puts noise on an algebraic state"):
        lj.load_plant(as_json(**LAG, G=[0, 1]))
    with pytest.raises(lj.InputError, match="that cost is infinite"):
        lj.load_plant(as_json(**LAG, G=LAG["B"]))
    # With y = x1, the noise beside u is measured as w / 2.
    plant = read(as_json(**LAG | {"C": [0, 1]}, Q=[1, 0], W=4), names={"G": "B"})[0]
    assert (plant.W.item(), plant.WV.item(), plant.V.item()) == (9, 3, 2)


def test_noise_at_the_inputs_is_divided_by_an_invertible_E():
    plant = read(as_json(**LAG | {"E": [[2, 0], [0, 4]]}, Qn=4), names={"G": "B"})[0]
    assert plant.W.tolist() == [[1, 1], [1, 1]]


def test_a_generalized_plant():
    blocks = {"B1": [[1, 0], [4, 0]], "B2": LAG["B"], "C1": [[1, 0], [0, 0]], "C2": [0, 1]}
    blocks |= {"D12": [0, 1], "D21": [0, 1], "E": LAG["E"], "A": LAG["A"]}
    expected = lj.Plant(-1.75, 1.5, 0.25, D=0.5, W=4, WV=2, V=2)
    assert_close(read(as_json(**blocks))[0], expected, 1e-15)
    with pytest.raises(lj.InputError, match="takes no other weights"):
        lj.load_plant(as_json(**blocks), R=2)
    with pytest.raises(lj.InputError, match="H2 norm is infinite"):
        lj.load_plant(as_json(**blocks | {"C1": [[0, 1], [0, 0]]}))


def test_the_poles_without_the_algebraic_states_show_the_time_domain():
    # The first entry of A looks continuous, and the pole is 0.95.
    assert read(as_json(**LAG | {"A": [[-7.05, 32], [1, -4]]}, Ts=0.1))[0].dt == 0.1


@both_versions
def test_objects_and_controllers(version):
    fields = {key.lower(): 1.0 * np.atleast_2d(M) for key, M in LAG.items()} | {"d": 0.0}
    fields["b"] = fields["b"].T
    path = saved(version, rig=matlab("ss", **fields))
    assert_close(response(read(path)[0], POINTS).ravel(), 1.5 / (POINTS + 1.75), 1e-15)
    assert_close(lj.load_controller(path, sign=-1), lj.Controller(-1.75, 1.5, -1), 1e-15)
    with pytest.raises(lj.InputError, match=r"do not determine the states.*appears in none\.$"):
        lj.load_plant(saved(version, rig=matlab("ss", **fields | {"a": np.diag([1.0, 0])})))


def test_the_limit_on_the_index():
    with pytest.raises(lj.InputError, match="index is past the limit of 12"):
        without_E(models.weierstrass(np.random.default_rng(0), [13]))
