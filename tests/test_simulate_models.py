"""`simulate` on nonlinear models, with delays, limits and initial states."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special

import lqgjax as lj

from .nonlinear_models import DT, Pendulum, angle, by_scipy, cart, linear_equations, pendulum
from .problems import slow
from .programs import compilations

STEPS, KEY = 40, jax.random.key(0)
MODEL = pendulum()
PLANT = lj.Plant([[0, 1], [4, -0.1]], [0, 1], [1, 0], R=0.01, W=[0, 0.02], V=1e-4)
INTEGRATOR = lj.Controller(1, 1, -0.05, dt=DT)


def swing(x, u):
    return np.array([x[1], 4 * np.sin(x[0]) - 0.1 * x[1] + u[0]])


def lqg(delay=0.0, plant=PLANT):
    return lj.riccati_controller(lj.discretize(plant, DT, delay=delay))


def idle(outputs, dt=DT):
    return lj.Controller(0, np.ones((1, outputs)), 0, dt=dt)


def model_of(plant):
    f, g = (
        partial(linear_equations, A=A, B=B) for A, B in ((plant.A, plant.B), (plant.C, plant.D))
    )
    weights = {name: getattr(plant, name) for name in ("Q", "R", "N", "W", "V", "WV")}
    x0, u0 = np.zeros(plant.states), np.zeros(plant.inputs)
    return lj.Model(f, x0, u0, output=g, dt=plant.dt, **weights)


def assert_same(found, expected, tolerance=1e-7, names=("times", "x", "z", "u", "y", "costs")):
    for name in names:
        a, b = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * abs(b).max(), err_msg=name)


@pytest.mark.parametrize("delay", [0.02, slow(0.0)])
def test_a_run_agrees_with_scipy(delay):
    k = lqg(delay)
    run = lj.simulate(MODEL, k, steps=STEPS, initial_state=[1, 0], delay=delay, limit=6)
    expected = by_scipy(swing, lambda x: x[0], k, [1, 0], STEPS, delay=delay, limit=6)
    for found, right in zip((run.x, run.u, run.y), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-7)
    assert run.ok and run.u.min() == -6


@pytest.mark.parametrize("delay", [0.02, slow(0.0), slow(0.1), slow(0.13)])
def test_a_continuous_plant_under_a_digital_servo_runs_as_its_sampled_form(delay):
    plant = PLANT.replace(D=0.3, N=[0.05, 0])
    sampled = lj.discretize(plant, DT, delay=delay)
    k, options = lj.servo(sampled, 0).controller, {"steps": STEPS, "reference": 0.5}
    run = lj.simulate(plant, k, initial_state=[1, 0], delay=delay, **options)
    expected = lj.simulate(sampled, k, initial_state=np.eye(sampled.states)[0], **options)
    assert_same(run, expected, 1e-11, ("times", "z", "u", "y"))
    np.testing.assert_allclose(run.x, expected.x[:, :2], atol=1e-11)
    np.testing.assert_allclose(run.costs + sampled.constant_cost, expected.costs, rtol=1e-10)


def test_a_linear_loop_starts_from_its_initial_state():
    k = lj.riccati_controller(PLANT)
    A = np.block([[PLANT.A, PLANT.B @ k.C], [k.B @ PLANT.C, k.A]])
    run = lj.simulate(PLANT, k, steps=STEPS, dt=DT, start=0.3, initial_state=[1, 2])
    expected = [scipy.linalg.expm(A * t)[:2, :2] @ [1, 2] for t in np.asarray(run.times)]
    np.testing.assert_allclose(run.x, expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["sampled", "delayed", "analog", "discrete"])
def test_a_linear_f_gives_the_linear_run_with_the_same_noise(loop):
    plant, options = PLANT.replace(D=0.3, N=[0.05, 0]), {"steps": STEPS, "reference": 0.5}
    options |= {"initial_state": [1, 0]} | {"delayed": {"delay": 0.07}}.get(loop, {})
    if loop == "analog":
        plant, options["dt"] = plant.replace(WV=[0, 1e-4]), DT
    designed = (
        plant if loop == "analog" else lj.discretize(plant, DT, delay=options.get("delay", 0))
    )
    if loop == "discrete":
        plant = designed = designed.replace(constant_cost=0)
    k = lj.servo(designed, 0).controller
    options["auxiliary"] = lj.estimate.Sinusoid(np.ones(1 + k.order), 3.0)
    assert_same(
        lj.simulate(model_of(plant), k, KEY, **options), lj.simulate(plant, k, KEY, **options)
    )


@pytest.mark.slow
def test_noise_gives_the_cost_of_the_sampled_problem_even_with_a_mode_far_faster_than_dt():
    plant = lj.Plant([[-10, 1], [-1, -300]], [0, 300], [1, 0], Q=[1, 100], W=[0.1, 30], V=1e-3)
    k, keys = lqg(0.02, plant), jax.random.split(KEY, 64)
    costs = lj.simulate(model_of(plant), k, keys, steps=300, delay=0.02).costs[:, 20:].mean(1)
    expected = lj.cost(lj.discretize(plant, DT, delay=0.02), k)
    assert abs(costs.mean() - expected) < 4 * costs.std() / 8 < 0.01 * expected


@pytest.mark.slow
def test_noise_in_a_nonlinear_model_has_its_stationary_variance():
    model, keys = lj.Model(lambda x, u: u - x**3, [0], [0]), jax.random.split(KEY, 64)
    variances = (lj.simulate(model, idle(1), keys, steps=20_000).x[:, 100:] ** 2).mean((1, 2))
    # The density is in proportion to exp(-x^4 / 2). Holding the noise misses a damping of dt / 2,
    # which changes the variance by that times the variance of x^2.
    exact = 2**0.5 * scipy.special.gamma(0.75) / scipy.special.gamma(0.25)
    expected = exact + DT / 2 * (0.5 - exact**2)
    assert abs(variances.mean() - expected) < 4 * variances.std() / 8 < 0.02 * exact


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_continuous_controller_with_a_limit_and_our_own_noise_agrees_with_scipy(is_linear):
    k, (w, v) = lj.riccati_controller(PLANT), ([0, 0.3], 0.01)
    A, B, C = map(np.asarray, (k.A, k.B, k.C))

    def loop(t, state):
        x, z = state[:2], state[2:]
        u = np.clip(C @ z, -5, 5)
        change = PLANT.A @ x + PLANT.B @ u if is_linear else swing(x, u)
        return np.append(change + np.array(w), A @ z + B[:, 0] * (x[0] + v))

    options = {"initial_state": [0.7, 0], "limit": 5, "process_noise": w, "sensor_noise": v}
    run = lj.simulate(PLANT if is_linear else MODEL, k, steps=STEPS, dt=DT, **options)
    times, exact = np.asarray(run.times), {"rtol": 1e-11, "atol": 1e-13}
    expected = scipy.integrate.solve_ivp(
        loop, (0, times[-1]), [0.7, 0, 0, 0], t_eval=times, **exact
    )
    np.testing.assert_allclose(run.x, expected.y[:2].T, atol=1e-6)
    assert run.u.min() == -5


@pytest.mark.slow
@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_random_models_agree_with_scipy_in_any_units_and_at_any_point(dtype, tolerance):
    random, count, steps = np.random.default_rng(0), 100, 10
    units, speeds = 10 ** random.uniform(-6, 6, (count, 4)), 10 ** random.uniform(-3, 3, count)
    points = units * random.normal(size=(count, 4)) * (random.random((count, 1)) < 0.5)
    A, B, C = (random.normal(size=(count, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
    first, gains = random.normal(size=(count, 4)) / 2, random.normal(size=(3, count, 2, 2)) / 4
    k = lj.Controller(*gains, dt=0.3 / speeds)

    def f(z, u, A, B, speed, xp=np):
        return speed * (xp.sin(A @ z) + B @ u - z**3)

    def scaled(x, u, unit, point, **arrays):
        return unit * f((x - point) / unit, u, **arrays, xp=jnp)

    def make(A, B, C, speed, unit, point):
        change = partial(scaled, A=A, B=B, speed=speed, unit=unit, point=point)
        output = partial(linear_equations, A=C / unit[None], B=jnp.zeros((2, 2), dtype))
        return lj.Model(change, point, jnp.zeros(2, dtype), output=output)

    models = jax.vmap(make)(*(a.astype(dtype) for a in (A, B, C, speeds, units, points)))
    runs = lj.simulate(models, k, steps=steps, initial_state=units * first)
    assert runs.x.dtype == dtype
    for i in range(count):
        change = partial(f, A=A[i], B=B[i], speed=speeds[i])
        expected = by_scipy(change, C[i].dot, k[i], first[i], steps)[0]
        np.testing.assert_allclose(np.asarray(runs.x)[i] / units[i], expected, atol=tolerance)


def escaping(x, u, rate):
    return rate * x * x - 1e6 * (rate < 0) * x + u


def test_a_run_that_blows_up_spoils_no_other_and_a_stiff_one_raises():
    models = lj.Model(partial(escaping, rate=np.array([0.1, 2, -1])), [0], [0])
    with pytest.raises(
        lj.SolverError, match=r"Item 2: The model is too stiff.*stiff=True"
    ) as caught:
        lj.simulate(models, idle(1), steps=STEPS, initial_state=[1])
    runs = caught.value.result
    assert list(runs.status) == [lj.Status.OK, lj.Status.BLEW_UP, lj.Status.TOO_STIFF]
    np.testing.assert_allclose(runs.x[0, :, 0], 1 / (1 - 0.1 * runs.times[0]), rtol=1e-8)
    np.testing.assert_allclose(runs.x[1, :9, 0], 1 / (1 - 2 * runs.times[1, :9]), rtol=1e-6)
    assert np.isposinf(runs.costs[1, 10:]).all() and np.isnan(runs.costs[2]).all()


@pytest.mark.slow
def test_carts_that_fall_and_tanks_that_run_dry_blow_up_and_are_not_called_stiff():
    weights = {"Q": [10, 10, 0, 0], "R": 0.1, "W": [0, 0, 0.1, 0.4], "V": 1e-6}
    model = lj.Model(cart, np.zeros(4), [0], output=lambda x, u: x[:2], **weights)
    tilts = np.outer(np.linspace(0.1, 2, 16), [0, 1, 0, 0])
    k = lj.riccati_controller(lj.discretize(lj.linearize(model), 0.02))
    runs = lj.simulate(model, k, steps=300, initial_state=tilts, max_steps=256)
    assert runs.ok[0] and np.isposinf(runs.costs[:, -1]).sum() > 8
    tank = lj.Model(lambda x, u: u - jnp.sqrt(x) - 0.1, [1], [0])
    assert lj.simulate(tank, idle(1), steps=100).status == lj.Status.BLEW_UP


@pytest.mark.slow
def test_a_step_that_overflows_is_shortened_and_a_model_that_stiffens_has_not_blown_up():
    models = lj.Model(partial(lambda x, u, a: a * (u**3 - x**3), a=np.array([400, 1e4])), [0], [0])
    ramp = np.outer([0, 3], np.linspace(0, 1, 50))[..., None] * [1, 0]
    options = {"steps": 50, "initial_state": [[1], [0]], "auxiliary": ramp, "throw": False}
    runs = lj.simulate(models, idle(1, 0.1), **options)
    np.testing.assert_allclose(runs.x[0, :, 0], (1 + 800 * runs.times[0]) ** -0.5, rtol=1e-6)
    assert runs.status[1] == lj.Status.TOO_STIFF


def van_der_pol(x, u, xp):
    return xp.array([x[1], 1e6 * ((1 - x[0] ** 2) * x[1] - x[0])])


def robertson(x, u, xp):
    first, second = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return 1e3 * xp.array([-first, first - second, second])


def sticking(x, u, xp):
    return xp.array([x[1], -xp.tanh(1e7 * x[1]) - 9 * x[0]])


@pytest.mark.parametrize(
    "f, first", [(sticking, [0.3, 0]), slow(van_der_pol, [2, 0]), slow(robertson, [1, 0, 0])]
)
def test_a_stiff_model_is_right_by_the_implicit_method(f, first):
    model = lj.Model(partial(f, xp=jnp), 0 * np.array(first), [0])
    run = lj.simulate(model, idle(len(first)), steps=30, initial_state=first, stiff=True)
    times, exact = np.asarray(run.times), {"method": "LSODA", "rtol": 1e-11, "atol": 1e-14}
    expected = scipy.integrate.solve_ivp(
        lambda t, x: f(x, 0, np), (0, times[-1]), first, t_eval=times, **exact
    ).y.T
    assert (abs(run.x - expected) <= 1e-5 * abs(expected).max(0, keepdims=True)).all()


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_dry_friction_that_sticks_is_an_error(stiff):
    model = lj.Model(lambda x, u: jnp.array([x[1], -jnp.sign(x[1]) - 9 * x[0]]), [0, 0], [0])
    with pytest.raises(lj.SolverError, match="smooth the switch"):
        lj.simulate(model, idle(2), steps=STEPS, initial_state=[0.3, 0], stiff=stiff)


@pytest.mark.slow
def test_an_output_that_depends_on_u_closes_its_loop_or_is_an_error():
    def run(output):
        model = lj.Model(lambda x, u: u - x, [0], [0], output=output)
        return lj.simulate(model, lj.Controller(0, 0, 0, -1, dt=DT), steps=5, reference=2)

    found = run(lambda x, u: x + jnp.tanh(u))
    np.testing.assert_allclose(found.y, found.x + np.tanh(found.u), atol=1e-14)
    np.testing.assert_allclose(found.u, 2 - found.y, atol=1e-14)
    with pytest.raises(lj.SolverError, match="No u that fits both"):
        run(lambda x, u: -u * u)


@pytest.mark.slow
def test_a_changed_variable_is_seen_and_a_new_parameter_compiles_nothing():
    rates = [1.0]

    def f(x, u):
        return u - rates[0] * x

    model = lj.Model(f, [0], [0])
    for rates[0] in 1.0, 1 + 1e-6:
        run = lj.simulate(model, idle(1), steps=3, initial_state=[1], rtol=1e-12)
        np.testing.assert_allclose(run.x[:, 0], np.exp(-rates[0] * run.times), rtol=1e-10)
    k = lqg()
    lj.simulate(pendulum(gravity=3.0), k, steps=3)
    with compilations() as compiled:
        lj.simulate(pendulum(gravity=5.0), k, steps=3)
    assert not compiled


@pytest.mark.slow
@pytest.mark.parametrize("rate, stiff", [(200, False), (1e6, True)])
def test_the_derivative_of_a_run_at_rest_follows_its_fast_modes(rate, stiff):
    plant = lj.Plant([[-1, 1], [0, -rate]], [0, rate], [1, 0])

    def states(reference):
        return lj.simulate(
            model_of(plant), INTEGRATOR, steps=10, reference=reference, stiff=stiff
        ).x

    expected = lj.simulate(plant, INTEGRATOR, steps=10, reference=1.0).x
    np.testing.assert_allclose(jax.jit(jax.jacfwd(states))(0.0), expected, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_the_runs_that_end_is_not_spoiled_by_one_that_blows_up():
    def total(rate):
        model = lj.Model(lambda x, u: rate * x * x + u, [0], [0])
        runs = lj.simulate(model, idle(1), steps=11, initial_state=[[1], [5]])
        return jnp.where(runs.ok, runs.x[:, -1, 0], 0).sum()

    # The first ends at 1 / (1 - rate / 2).
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(1.0), [2, 2], rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_in_a_network_that_is_f():
    class Learned(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, x, u):
            return self.layers(jnp.append(x, u))

    def total(model):
        return lj.simulate(model, INTEGRATOR, steps=10).costs.sum()

    model = lj.Model(Learned(eqx.nn.MLP(3, 2, 16, 1, jnp.tanh, key=KEY)), [0, 0], [0], output=angle)
    slope = jax.jit(jax.grad(total))(model).functions
    moved = (jax.tree.map(lambda a, b: a + h * b, model.functions, slope) for h in (1e-6, -1e-6))
    above, below = (total(eqx.tree_at(lambda m: m.functions, model, one)) for one in moved)
    expected = sum((a**2).sum() for a in jax.tree.leaves(slope))
    np.testing.assert_allclose((above - below) / 2e-6, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_policy_runs_on_a_model_and_its_loss_takes_a_delay_and_a_blow_up():
    sampled = lj.discretize(PLANT, DT, delay=0.02)
    policy = lj.YoulaPolicy(sampled, lqg(0.02), key=KEY, width=4, limit=20)
    policy = policy.replace(network=jax.tree.map(lambda a: a + 0.1, policy.network))
    options = {"steps": STEPS, "sensor_noise": np.sin(np.arange(STEPS)) / 100}
    run = lj.simulate(model_of(PLANT), policy, delay=0.02, **options)
    expected = lj.simulate(sampled.replace(constant_cost=0), policy, **options)
    assert_same(run, expected, names=("z", "u", "y", "costs"))
    np.testing.assert_allclose(policy.loss(run), policy.loss(expected), rtol=1e-6)
    model = MODEL.replace(f=lambda x, u: Pendulum()(x, u) + x**2)
    assert policy.loss(lj.simulate(model, policy, initial_state=[9, 9], steps=STEPS)) == np.inf


@pytest.mark.slow
def test_a_policy_with_any_weights_returns_to_the_point_from_near_enough():
    policy = lj.YoulaPolicy(lj.discretize(PLANT, DT), lqg(), key=jax.random.split(KEY, 32), width=4)
    random = np.random.default_rng(0)
    network = jax.tree.map(lambda a: a + 2 * random.normal(size=a.shape), policy.network)
    runs = lj.simulate(MODEL, policy.replace(network=network), steps=3000, initial_state=[1e-5, 0])
    assert (abs(runs.x[:, -1]).max(1) < 1e-4 * abs(runs.x).max((1, 2))).all()


@pytest.mark.parametrize(
    "plant, options, message",
    [
        (MODEL, {"initial_state": [1, 2, 3]}, "each of the 2 states"),
        (MODEL, {"delay": -1}, "must not be negative"),
        (MODEL, {"dt": 0.1}, "Leave dt out"),
        (MODEL, {"start": 1}, "start is only for"),
        (MODEL, {"limit": -1}, "limit must be"),
        (MODEL, {"rtol": 0}, "rtol must be one positive number"),
        (MODEL, {"atol": [1, 2, 3]}, "atol must be positive"),
        (MODEL.replace(WV=[0, 1e-4]), {"key": KEY}, "needs WV = 0"),
        (lj.Plant(1, 1, 1, dt=DT), {"delay": 0.01}, "holds its delay as states"),
        (lj.Plant(1, 1, [[1], [1]]), {}, "one column for each"),
    ],
)
def test_bad_options_are_refused(plant, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.simulate(plant, INTEGRATOR, steps=3, **options)
