"""`linearize`, against closed forms."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.simulation.jacobians import jacobian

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


def drag(v, u, damping=0.5):
    return u - damping * v - 0.3 * jnp.linalg.norm(v) * v


@pytest.mark.quick
def test_drag_has_a_derivative_at_rest():
    with jax.debug_nans(True), jax.debug_infs(True):
        plant = lj.linearize(drag, [0, 0], [0, 0])
    assert plant.A.tolist() == [[-0.5, 0], [0, -0.5]] and plant.B.tolist() == [[1, 0], [0, 1]]


def slope(g, x0=0.0, dtype=np.float64):
    """The derivative of a function of one number, which is measured so that nothing drifts."""
    point = np.array([x0, 0], dtype)
    return lj.linearize(lambda x, u: u, point[:1], point[1:], output=lambda x, u: g(x[0])).C[0, 0]


DIFFERENTIABLE = {
    "root of a square": (lambda x: jnp.sqrt(x * x) * x - x, 0, -1),
    "away from zero": (lambda x: jnp.sqrt((x - 3) ** 2) * (x - 3) + 2 * x, 3, 2),
    "behind a sum": (lambda x: jnp.sqrt((x + 3 - 3) ** 2) * x + 2 * x, 0, 2),
    "one side only": (lambda x: x * jnp.sqrt(x) + x, 0, 1),
    "slow to vanish": (lambda x: x * jnp.sqrt(abs(x)), 0, 0),
    "masked root": (lambda x: (x > 0).astype(x.dtype) * jnp.sqrt(abs(x)) ** 3 + x, 0, 1),
    "root not taken": (lambda x: jnp.where(x > 0, jnp.sqrt(x), 2 * x), -1, 2),
    "sign and size": (lambda x: jnp.sign(x) * abs(x), 0, 1),
    "two ramps": (lambda x: jax.nn.relu(x) - jax.nn.relu(-x), 0, 1),
    "constant branch": (lambda x: jnp.where(x == 0, 0, jnp.sin(x) ** 2 / x), 0, 1),
    "lost digits": (lambda x: x * jnp.where(x == 0, 0.5, (1 - jnp.cos(x)) / x**2), 0, 0.5),
    "joined pieces": (lambda x: jnp.where(x < 1, x * x / 2, x - 0.5), 1, 1),
    "softplus": (jax.nn.softplus, 0, 0.5),
    "near a kink": (lambda x: abs(x - 1e-9), 0, -1),
    "in a dead zone": (lambda x: abs(x - jnp.clip(x, -0.1, 0.1)), 0, 0),
    "Python if": (lambda x: x * x + x if x > 0 else x, 0, 1),
}
KINKS = {
    "abs": (abs, 0, "from -1 to 1"),
    "clip at its edge": (lambda x: jnp.clip(x, -1, 1), 1, "from 0 to 1"),
    "clip behind a sum": (lambda x: jnp.clip(x + 5, -5, 5), 0, "from 0 to 1"),
    "missed by round-off": (lambda x: abs(jnp.sin(x)), np.pi, "from -1 to 1"),
    "small": (lambda x: x + 1e-3 * jax.nn.relu(x), 0, "slopes"),
    "norm": (lambda x: jnp.sqrt(x * x), 0, "from -1 to 1"),
    "steep side": (lambda x: jnp.where(x > 0, jnp.sqrt(x), 0), 0, "from 0 to inf"),
    "largest entry": (lambda x: jnp.array([x, 2 * x]).max(), 0, "from 1 to 2"),
    "table": (lambda x: jnp.interp(x, *jnp.array([[0, 1, 2], [0, 1, 4]], x.dtype)), 1, "1 to 3"),
    "cond": (lambda x: jax.lax.cond(x > 0, lambda: 2 * x, lambda: x), 0, "from 1 to 2"),
    "Python if": (lambda x: 2 * x if x > 0 else x, 0, "from 1 to 2"),
    "dry friction": (jnp.sign, 0, "jumps at this point, and is between -1 and 1"),
    "floor": (jnp.floor, 2, "jumps"),
    "constant branch": (lambda x: jnp.where(x == 0, 0, (1 - jnp.cos(x)) / x), 0, "0 / 0"),
}


def cases(table, ordinary, single):
    """Each case compiles, so only the ordinary ones run by default, and only some in float32."""
    slow = pytest.mark.slow
    doubles = [pytest.param(n, np.float64, marks=() if n in ordinary else slow) for n in table]
    return doubles + [pytest.param(name, np.float32, marks=slow) for name in single]


@pytest.mark.parametrize(
    ("name", "dtype"),
    cases(DIFFERENTIABLE, ["root of a square", "sign and size"], ["behind a sum", "lost digits"]),
)
def test_a_derivative_is_found_at_a_switch(name, dtype):
    g, x0, expected = DIFFERENTIABLE[name]
    with jax.debug_nans(True):
        found = slope(g, x0, dtype)
    assert found == pytest.approx(expected, rel=200 * float(np.finfo(dtype).eps), abs=0)


@pytest.mark.parametrize(
    ("name", "dtype"),
    cases(KINKS, ["clip at its edge", "dry friction"], ["clip behind a sum", "small"]),
)
def test_sides_that_differ_are_warned_of(name, dtype):
    g, x0, message = KINKS[name]
    with pytest.warns(UserWarning, match=message):
        assert np.isfinite(slope(g, x0, dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    "g",
    [
        jnp.cbrt,
        lambda x: jnp.sqrt(abs(x)) + 100 * x,
        lambda x: jnp.sin(x) / x,
        lambda x: jax.scipy.special.xlogy(x, x),
    ],
)
def test_no_slope_is_made_up(g):
    with pytest.raises(lj.InputError, match=r"no finite derivative.*output\[0\] has none"):
        slope(g)


def test_a_kink_is_named_and_keeps_the_slope_of_jax():
    with pytest.warns(UserWarning, match=r"slopes of f\[0\] in x\[0\] differ on the two sides"):
        plant = lj.linearize(lambda x, u: u - abs(x), [0], [0])
    assert plant.A[0, 0] == -jax.grad(abs)(0.0)
    with pytest.warns(UserWarning, match=r"f\[0\] of item 1 in u\[0\]"):
        lj.linearize(lambda x, u: jnp.clip(u, -1, 1) - x, [[0.5], [1]], [[0.5], [1]])


def kinked(x0):
    return lj.linearize(lambda x, u: u - abs(x), x0, abs(x0)).A


@pytest.mark.slow
def test_a_kink_warns_under_vmap_and_grad_but_not_under_jit():
    with pytest.warns(UserWarning, match=r"f\[0\] of item \(1, 0\)"):
        jax.vmap(jax.vmap(kinked))(jnp.array([[1.0, 2, 3], [0, 1, 2]]))
    with pytest.warns(UserWarning, match="slopes"):
        jax.grad(lambda x0: kinked(x0)[0, 0])(0.0)
    assert jax.jit(kinked)(0.0) == -jax.grad(abs)(0.0)
    assert np.isnan(jax.jit(lambda: slope(lambda x: jnp.sqrt(x * x)))())


def slowed(damping, speed):
    v0 = jnp.array([speed, 0])
    return lj.linearize(lambda v, u: drag(v, u, damping), v0, -drag_at(v0, damping)).A


def drag_at(v, damping):
    return -damping * v - 0.3 * abs(v[0]) * v


@pytest.mark.slow
@pytest.mark.parametrize("compile", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_drag_under_transforms(compile):
    speeds = jnp.array([0.0, 2.0])
    with jax.debug_nans(True):
        found = compile(jax.vmap(slowed, (None, 0)))(0.5, speeds)
        gradient = compile(jax.grad(lambda *a: (slowed(*a) ** 2).sum()))
        gradients = [gradient(0.5, speed) for speed in speeds]
    assert_close(found, [np.diag([-0.5, -0.5]), np.diag([-1.7, -1.1])], 1e-15)
    assert_close(gradients, [2, 5.6], 1e-15)


def shifted_sum(x):
    return jax.lax.fori_loop(0, len(x), lambda i, total: total + x[i + 1], 0.0)


PAST_THE_END = {
    "computed array": lambda x: jnp.sin(x)[2],
    "negative": lambda x: jnp.sin(x)[-3],
    "array of indices": lambda x: jnp.sin(x)[jnp.arange(2) + 1].sum(),
    "second axis": lambda x: jnp.outer(x, x)[:, 2].sum(),
    "write": lambda x: jnp.zeros(2).at[2].set(x[0]).sum(),
    "take": lambda x: jnp.take(x, 2),
    "inner jit": lambda x: jax.jit(lambda a, i: a[i])(x, 2),
    "branch": lambda x: jax.lax.cond(x[0] < 1, lambda: x[2], lambda: x[0]),
    "loop counter": shifted_sum,
    "too many": lambda x: x[0, 0],
}


@pytest.mark.quick
@pytest.mark.parametrize("name", PAST_THE_END)
def test_an_index_past_the_end_is_refused_under_every_transform(name):
    def in_f(x0):
        return lj.linearize(lambda x, u: x + PAST_THE_END[name](x), x0, [0]).A.sum()

    def in_output(x0):
        return lj.linearize(pendulum, x0, [0], output=lambda x, u: PAST_THE_END[name](x)).C.sum()

    for use in in_f, in_output, jax.jit(in_output), jax.grad(in_f):
        with pytest.raises(lj.InputError, match="more entries"):
            use(jnp.zeros(2))
    with pytest.raises(lj.InputError, match="more entries"):
        jax.vmap(in_f)(jnp.zeros((3, 2)))


def test_the_index_is_named_also_beside_a_python_if():
    for f in lambda x, u: jnp.sin(x)[1] + u, lambda x, u: jnp.sin(x)[1] + u if x[0] < 1 else u:
        with pytest.raises(lj.InputError, match="index 1 is past the end of axis 0, whose size"):
            lj.linearize(f, [0], [0])


def test_indices_that_are_meant_are_accepted():
    def output(x, u):
        total = jax.lax.fori_loop(0, 2, lambda i, total: total + x[i], 0.0)
        filled = x.at[5].get(mode="fill", fill_value=0)
        return jnp.array([x[-2], x[1:9].sum(), x.at[5].get(mode="clip"), filled, total])

    plant = lj.linearize(pendulum, [0, 0], [0], output=output)
    assert plant.C.tolist() == [[1, 0], [0, 1], [0, 1], [0, 0], [1, 1]]
    ids = np.array([0, -1])
    plant = lj.linearize(pendulum, [0, 0], [0], output=lambda x, u: jax.ops.segment_sum(x, ids, 1))
    assert plant.C.tolist() == [[1, 0]]


def seeded_models(count, dtype, seed=0):
    """Parameters and points in units from 1e-6 to 1e6, of which half the entries are zero."""
    rng = np.random.default_rng(seed)
    units, scales = 10.0 ** rng.uniform(-6, 6, (2, count, 3))
    points = units * rng.normal(size=(count, 3)) * (rng.random((count, 3)) < 0.5)
    offsets = rng.choice([0, 1, 30], (count, 3))
    arrays = points, units, scales, rng.normal(size=(count, 3, 3)), offsets
    return [jnp.asarray(a, dtype) for a in arrays]


def smooth_terms(s, M, offsets):
    """Terms that cancel, saturate and oscillate. The second row's slopes are only round-off."""
    a = M @ s + offsets
    rows = jnp.sin(3 * a[0]) * jnp.tanh(a[1] / 9), jnp.sin(a[1]) ** 2 + jnp.cos(a[1]) ** 2
    return jnp.array([*rows, jnp.cos(a[2] - offsets[2]) + a[0] * a[1] / (1 + a[2] ** 2)])


# Each is a function of the deviation from the point, with no slope there if it is differentiable.
ADDED_TERMS = {
    "none": lambda d: 0 * d,
    "hidden switch": lambda d: jax.lax.cond(d[0] > 9, lambda: d, lambda: 0 * d),
    "signed square": lambda d: d * abs(d),
    "drag": lambda d: jnp.linalg.norm(d) * d,
}


def examined(term, point, units, scales, M, offsets):
    """The slopes in the model's own units, and whether the sides were found to differ."""

    def model(z):
        return scales * (smooth_terms(z / units, M, offsets) + term((z - point) / units))

    slopes, _, verdict = jacobian(model, jax.make_jaxpr(model)(point), point)
    alarm = verdict is not None and (verdict.differs | verdict.is_unsure).any()
    return slopes * units[None] / scales[:, None], alarm


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_seeded_models_in_any_units(dtype):
    models = points, units, _, M, offsets = seeded_models(500, dtype)
    expected = jax.vmap(jax.jacrev(smooth_terms))(points / units, M, offsets)
    for term in ADDED_TERMS.values():
        slopes, alarms = jax.vmap(functools.partial(examined, term))(*models)
        assert not alarms.any()
        # A repaired slope is taken some tens of units of round-off from the point.
        assert abs(slopes - expected).max() < 2e4 * np.finfo(dtype).eps
    _, alarms = jax.vmap(functools.partial(examined, lambda d: abs(d) / 2))(*models)
    assert alarms.all()
