"""`linearize`, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqgjax as lj

from .problems import assert_close

pytestmark = pytest.mark.filterwarnings("error")


def pendulum(x, u, length=2.0):
    return jnp.array([x[1], -10 / length * jnp.sin(x[0]) - 0.1 * x[1] + u[0]])


def sensor(x, u):
    return jnp.array([jnp.sin(x[0]), 3 * u[0]])


def held_at(angle, length=2.0):
    x0, u0 = jnp.stack([angle, 0 * angle], -1), (10 / length * jnp.sin(angle))[..., None]
    return lj.linearize(lambda x, u: pendulum(x, u, length), x0, u0, output=sensor)


def test_the_matrices_and_the_weights():
    plant = lj.linearize(pendulum, [np.pi, 0], [0], output=sensor, R=4, input_names=["torque"])
    assert_close(plant.A, [[0, 1], [5, -0.1]], 1e-15)
    assert_close(plant.C, [[-1, 0], [0, 0]], 1e-15)
    assert (plant.B.tolist(), plant.D.tolist()) == ([[0], [1]], [[0], [3]])
    assert plant.R == 4 and plant.input_names == ("torque",) and plant.dt is None
    assert lj.linearize(pendulum, [0, 0], [0]).C.tolist() == [[1, 0], [0, 1]]


def test_a_discrete_model_of_plain_numbers():
    plant = lj.linearize(lambda x, u: x + 0.1 * (u - jnp.sqrt(x)), 4, 2, dt=0.1)
    assert (plant.A[0, 0], plant.B[0, 0], plant.dt) == pytest.approx((0.975, 0.1, 0.1))


def test_batches_and_derivatives():
    angles = jnp.linspace(0, 3, 5)
    for plants in held_at(angles), jax.vmap(held_at)(angles), jax.jit(jax.vmap(held_at))(angles):
        assert_close(plants.A[:, 1, 0], -5 * np.cos(angles), 1e-15)
    slopes = jax.grad(lambda *a: held_at(*a).A[1, 0], (0, 1))(jnp.array(1.0), 2.0)
    assert slopes == pytest.approx((5 * np.sin(1), 2.5 * np.cos(1)))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_point_that_moves_is_warned_of_in_any_units(unit):
    def model(x, u):
        return unit * pendulum(x / unit, u / unit)

    lj.linearize(model, [unit, 0], [unit * 5 * np.sin(1) * (1 + 1e-7)])
    with pytest.warns(UserWarning, match=r"not an equilibrium: f\(x0, u0\) has"):
        lj.linearize(model, [unit, 0], [unit * 5 * np.sin(1) * 1.001])


@pytest.mark.parametrize(("transform", "angle"), [(jax.vmap, jnp.arange(2.0)), (jax.grad, 1.0)])
def test_the_warning_comes_under_a_transform(transform, angle):
    with pytest.warns(UserWarning, match="not an equilibrium"):
        transform(lambda a: lj.linearize(pendulum, jnp.array([a, 0]), [0]).A[1, 0])(angle)


def test_a_derivative_given_with_a_dt_is_warned_of():
    with pytest.warns(UserWarning, match="must return the next state"):
        lj.linearize(pendulum, [np.pi, 0], [0], dt=0.1)


@pytest.mark.parametrize(
    ("f", "x0", "options", "message"),
    [
        (lambda x, u: x[:1], [0, 0], {}, "must return 2 numbers"),
        (lambda x, u: jnp.sqrt(x) + u, [0], {}, "no finite derivative"),
        (lambda x, u: np.sin(x) + u, [0], {}, "jax.numpy"),
        (lambda x, u: math.sin(x[0]) + u, [0], {}, "jax.numpy"),
        (lambda x, u: x + u[1], [0], {}, "more entries"),
        (lambda x, u: np.array([x[0]], float), [0], {}, "jax.numpy"),
        (pendulum, [0, np.nan], {}, "x0"),
        (pendulum, [0, 0], {"C": [1, 0]}, "output="),
        (pendulum, [0, 0], {"output": [1, 0]}, "functions"),
    ],
)
def test_bad_models(f, x0, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.linearize(f, x0, [0], **options)
