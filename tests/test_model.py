"""`Model` and `trim`, against closed forms."""

import dataclasses
import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqgjax as lj

from .nonlinear_models import Pendulum, angle, cart, pendulum, quadrotor

pytestmark = pytest.mark.filterwarnings("error")
GRAVITY = np.array([3.0, 4.0, 5.0])


def tank(x, u, outflow=2.0):
    return u - outflow * jnp.sqrt(x)


def test_a_model_linearizes_as_its_arguments_do():
    weights = {"Q": [1, 2], "R": 0.1, "G": [0, 1], "W": 3, "state_names": ["angle", "spin"]}
    arguments = Pendulum(), [np.pi, 0], [0]
    model = lj.Model(*arguments, output=angle, **weights)
    found, expected = lj.linearize(model), lj.linearize(*arguments, output=angle, **weights)
    assert eqx.tree_equal(jax.tree.leaves(found), jax.tree.leaves(expected), atol=1e-15)
    assert found.state_names == model.state_names == ("angle", "spin")
    assert (model.states, model.inputs, model.outputs, model.dt) == (2, 1, 1, None)
    # W still passes through G.
    np.testing.assert_array_equal(model.replace(W=5).W, [[0, 0], [0, 5]])
    assert lj.linearize(model, R=7).R == 7 and "Pendulum" in repr(model)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pendulum(gravity=GRAVITY),
        lambda: pendulum().replace(f=partial(lambda x, u, g: Pendulum(g)(x, u), g=GRAVITY)),
        lambda: jax.vmap(lambda g: pendulum(gravity=g))(GRAVITY),
        lambda: jax.tree.map(lambda *a: jnp.stack(a), *(pendulum(gravity=g) for g in GRAVITY)),
    ],
    ids=["module", "partial", "vmap", "stack"],
)
def test_each_way_to_make_a_batch(make):
    models = make()
    assert len(models) == 3 and models.x0.shape == (3, 2)
    np.testing.assert_allclose(lj.linearize(models).A[:, 1, 0], GRAVITY)
    np.testing.assert_allclose(lj.linearize(models.replace(R=2)[2]).A[1, 0], 5)


def test_the_batch_axes_of_the_point_the_weights_and_f_broadcast():
    models = pendulum(gravity=GRAVITY).replace(x0=[[[0, 0]], [[np.pi, 0]]])
    np.testing.assert_allclose(lj.linearize(models).A[..., 1, 0], [GRAVITY, -GRAVITY])
    assert pendulum().replace(R=GRAVITY[:, None, None]).f.gravity.shape == (3,)
    with pytest.raises(lj.InputError, match="batch axes differ"):
        lj.Model(Pendulum(GRAVITY), np.zeros((4, 2)), [0])


def test_an_array_that_fits_one_item_is_no_batch_and_a_doubtful_one_is_refused():
    def f(x, u, drag, mass):
        return jnp.append(x[:3] * drag, u[0] / mass)

    assert lj.Model(partial(f, drag=GRAVITY, mass=2.0), np.zeros(4), [0]).x0.shape == (4,)
    assert len(lj.Model(partial(f, drag=GRAVITY, mass=np.ones(5)), np.zeros(4), [0])) == 5
    with pytest.raises(lj.InputError, match=r"could belong to the batch.*jax.vmap"):
        lj.Model(partial(f, drag=GRAVITY, mass=np.ones(3)), np.zeros(4), [0])


def test_a_module_inside_a_partial_and_one_with_an_idle_array_make_batches():
    class Lag(eqx.Module):
        rate: float
        label: float

        def __call__(self, x, u, push=0.0):
            return u + push - self.rate * x

    models = lj.Model(partial(Lag(GRAVITY, GRAVITY), push=0), [0], [0])
    np.testing.assert_allclose(lj.linearize(models).A[:, 0, 0], -GRAVITY)


@pytest.mark.parametrize(
    "misuse, message",
    [
        (lambda model: lj.linearize(model, dt=0.1), "use discretize"),
        (lambda model: model.replace(output=None), "must still return 1"),
        (lj.riccati_controller, r"linearize\(model\) gives its plant"),
        (lambda model: lj.io.save("model.npz", model), "holds code"),
        (lambda model: lj.trim(model, states={0: 0.3}), "Put their values in x0"),
    ],
)
def test_a_misused_model_says_what_to_do(misuse, message):
    with pytest.raises(lj.InputError, match=message):
        misuse(pendulum())


def test_functions_that_need_python_numbers_or_have_no_hash():
    @dataclasses.dataclass
    class Lag:
        rate: float

        def __call__(self, x, u):
            return u - self.rate * x

    for f in Lag(2.0), partial(lambda x, u, a: u - math.sqrt(a) * x, a=4.0):
        assert lj.linearize(lj.Model(f, 0, 0).replace(R=2)).A == -2


@pytest.mark.parametrize(
    "f, options, message",
    [
        (3, {}, "must be functions"),
        (lambda x, u: x[0], {}, "f must return 2 numbers"),
        (lambda x, u: np.sin(x), {}, "jax.numpy in place of numpy"),
        (lambda x, u: x if x[0] > 0 else -x, {}, "jnp.where"),
        (lambda x, u: x * x[2], {}, "[Ii]ndex"),
        (Pendulum(), {"C": 1}, "C comes from the model"),
        (Pendulum(), {"V": [1, 2, 3]}, "V must have shape"),
    ],
)
def test_a_bad_model_is_refused(f, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.Model(f, [0, 0], [0], **options)


def test_trim_holds_states_or_inputs():
    model = pendulum().replace(x0=[0.5, 0.1], u0=[2], state_names=["angle", "spin"])
    held = lj.trim(model, states="angle")
    np.testing.assert_allclose([*held.x0, *held.u0], [0.5, 0, -4 * np.sin(0.5)], rtol=1e-14)
    held = lj.trim(model, inputs=[0])
    np.testing.assert_allclose([*held.x0, *held.u0], [-np.pi / 6, 0, 2], rtol=1e-14)
    assert lj.linearize(held).R == 0.01  # And it warns of no drift.


def test_trim_says_when_there_is_no_equilibrium():
    with pytest.raises(lj.SolverError, match=r"No equilibrium.*x\[1\] still changes by") as caught:
        lj.trim(pendulum().replace(u0=[5]), inputs=[0])
    assert caught.value.status == lj.Status.NO_EQUILIBRIUM
    assert np.isnan(lj.trim(pendulum().replace(u0=[5]), inputs=[0], throw=False).x0).all()


def test_trim_says_when_the_equilibrium_is_not_unique():
    with pytest.warns(UserWarning, match=r"not unique.*do not determine x\[0\]\."):
        held = lj.trim(pendulum().replace(x0=[0.5, 0.1]))
    np.testing.assert_allclose([*held.x0, *held.u0], [0.5, 0, -4 * np.sin(0.5)], rtol=1e-14)


@pytest.mark.parametrize(
    "options, message", [({"states": [2]}, "from 0 to 1"), ({"inputs": "torque"}, "not one of u")]
)
def test_trim_refuses_entries_that_do_not_exist(options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.trim(pendulum(), **options)


def test_trim_has_implicit_derivatives():
    def inflow(values):
        model = lj.Model(lambda x, u: tank(x, u, values[1]), values[:1], [1])
        return lj.trim(model, states=[0]).u0[0]

    # The inflow is the outflow's constant times the root of the level.
    np.testing.assert_allclose(jax.jit(jax.grad(inflow))(jnp.array([4.0, 2])), [0.5, 2])


@pytest.mark.slow
def test_trim_has_second_derivatives_and_goes_through_a_drag_with_no_slope_at_rest():
    def thrust(mass):
        model = lj.Model(partial(quadrotor, mass=mass), [0, 10, 0, 0, 0, 0], [0, 0])
        return lj.trim(model, states=[0, 1]).u0.sum()

    def inflow(level):
        return lj.trim(lj.Model(tank, level, 1), states=0).u0[0]

    np.testing.assert_allclose(jax.jit(jax.grad(thrust))(0.7), 9.81)
    np.testing.assert_allclose(jax.jit(jax.hessian(inflow))(4.0), -1 / 16)


@pytest.mark.slow
def test_a_batch_names_the_item_with_no_equilibrium():
    with pytest.raises(lj.SolverError, match=r"Item 0: .* 1 of 3 items") as caught:
        lj.trim(pendulum(gravity=GRAVITY).replace(u0=[3.5]), inputs=[0])
    np.testing.assert_allclose(caught.value.result.x0[1:, 0], -np.arcsin(3.5 / GRAVITY[1:]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "f, x0",
    [
        (lambda x, u: jnp.exp(-x), 0),
        (lambda x, u: x * x + 1e-6, 1),
        (lambda x, u: x * x + 1e-14, 1e-7),
        (lambda x, u: u + 1e-9, 1),
        (tank, -1),
    ],
    ids=["fades", "near miss", "in small units", "creeps", "undefined"],
)
def test_a_small_drift_is_no_equilibrium(f, x0):
    with pytest.raises(lj.SolverError, match="No equilibrium"):
        lj.trim(lj.Model(f, [x0], [0]), inputs=[0])


@pytest.mark.slow
def test_trim_of_a_cart_a_discrete_model_and_a_double_root():
    with pytest.warns(UserWarning, match=r"do not determine x\[0\]\."):
        np.testing.assert_array_equal(
            lj.trim(lj.Model(cart, [3, 0.2, 0.1, 0], [1])).x0, [3, 0, 0, 0]
        )
    discrete = lj.Model(lambda x, u: x / 2 + jnp.tanh(u), 1, 0, dt=0.1)
    np.testing.assert_allclose(lj.trim(discrete, states=0).u0, np.arctanh(0.5))
    assert abs(lj.trim(lj.Model(lambda x, u: u - x * abs(x), [1], [0]), inputs=0).x0) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_trim_finds_the_equilibrium_of_random_models_in_any_units(dtype):
    random, count = np.random.default_rng(0), 300
    units, speeds = 10 ** random.uniform(-6, 6, (count, 6)), 10 ** random.uniform(-6, 6, count)
    point = units * random.normal(size=(count, 6)) * (random.random((count, 6)) < 0.5)
    # Each drift falls in its own state faster than the others can raise it, so the root is unique.
    slopes = random.uniform(-0.2, 0.2, (count, 4, 6)) - np.eye(4, 6)
    slopes *= (random.random(slopes.shape) < 0.7) | (np.eye(4, 6) > 0)

    def f(x, u, units, speed, point, slopes):
        z = (jnp.append(x, u) - point) / units
        return speed * units[:4] * (slopes @ z - z[:4] ** 3)

    def make(guess, *arrays):
        named = dict(zip(("units", "speed", "point", "slopes"), arrays, strict=True))
        return lj.Model(partial(f, **named), guess[:4], guess[4:])

    guess = point + units * random.normal(size=(count, 6)) * [1, 1, 1, 1, 0, 0]
    models = jax.vmap(make)(*(a.astype(dtype) for a in (guess, units, speeds, point, slopes)))
    found = lj.trim(models, inputs=[0, 1])
    assert found.x0.dtype == dtype
    assert (
        abs((np.asarray(found.x0) - point[:, :4]) / units[:, :4]).max() < 100 * np.finfo(dtype).eps
    )


@pytest.mark.slow
def test_a_quadrotor_trims_upright_from_guesses_with_hardly_any_thrust():
    random, count = np.random.default_rng(0), 200

    def sizes(most):
        return 10 ** random.uniform(-8, most, count) * (random.random(count) < 0.7)

    mass = random.uniform(0.1, 1000, count)
    x0, u0 = np.outer(sizes(-0.5), np.eye(6)[2]), np.outer(5 * mass * sizes(1), [1, 1])
    found = lj.trim(lj.Model(partial(quadrotor, mass=mass), x0, u0), states=[0, 1])
    np.testing.assert_allclose(found.x0, 0, atol=1e-12)
    np.testing.assert_allclose(found.u0, np.outer(mass, [4.905, 4.905]), rtol=1e-12)
