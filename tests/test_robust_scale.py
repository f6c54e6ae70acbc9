"""Robustness in companion form, in float32, and with states that matter only at round-off."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax.base.trees import astype

from .hard_cases import HIDDEN_STATES
from .problems import assert_close, doyle, random_plant, scipy_controller, scipy_cost

pytestmark = pytest.mark.slow

# Low-pass filters of order eight, as the frequency and the damping of each section.
FILTERS = [
    [(200, 0.5), (400, 0.5), (500, 0.7), (900, 0.1)],
    [(3000, 0.2), (4000, 0.1), (7000, 0.3), (9000, 0.1)],
    [(200, 0.5), (600, 0.7), (700, 0.05), (900, 0.7)],
    [(1000, 0.3), (3000, 0.2), (4000, 0.7), (6000, 0.1)],
    [(200, 0.7), (300, 0.7), (600, 0.05), (900, 0.05)],
]


def companion(sections):
    denominator = np.ones(1)
    for w, damping in sections:
        denominator = np.convolve(denominator, [1, 2 * damping * w, w * w])
    A, B, C, _ = scipy.signal.tf2ss([1.0], denominator)
    return A, B, C * denominator[-1]


def cascade(sections):
    """The same filter, with every entry on the scale of its section."""
    A = scipy.linalg.block_diag(*([[0, w], [-w, -2 * damping * w]] for w, damping in sections))
    w = np.array(sections, float)[:, 0]
    A[[3, 5, 7], [0, 2, 4]] = w[1:]
    return A, w[0] * np.eye(8, 1, -1), np.eye(1, 8, 6)


def filter_plant(A, B, C):
    return lj.Plant(A, B, C, C.T @ C, 0.01, B @ B.T, 0.01)


def random_sections(rng):
    return np.stack([10 ** rng.uniform(-1, 1, 4), 10 ** rng.uniform(-1.7, 0, 4)], axis=1)


def batch(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def slicot_norm(A, B, C, D=0):
    return control.linfnorm(control.ss(A, B, C, D), tol=1e-12)[0]


def sensitivity(plant, k):
    """A, B, C and D in float64, with the controller's states balanced."""
    p, k = jax.tree.map(lambda M: np.asarray(M, float), (plant, k))
    joined = np.block([[k.A, abs(k.B).max(1)[:, None]], [abs(k.C).max(0), 0]])
    d = np.diag(scipy.linalg.matrix_balance(joined, permute=False)[1])
    d = d[:-1, None] / d[-1]
    A, B, C = k.A / d * d.T, k.B / d, k.C * d.T
    loop = np.block([[p.A, p.B @ C], [B @ p.C, A + B @ p.D @ C]])
    return loop, np.vstack([0 * p.C.T, B]), np.hstack([p.C, p.D @ C]), np.eye(len(p.C))


def true_peak(plant, k):
    """The peak sensitivity. SLICOT can stop at the gain of D, so a grid backs it up."""
    A, B, C, D = sensitivity(plant, k)
    poles = np.linalg.eigvals(A)
    assert poles.real.max() < 0
    w = np.geomspace(abs(poles).min() / 10, abs(poles).max() * 10, 300)[:, None, None]
    values = C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) + D
    return max(slicot_norm(A, B, C, D), np.linalg.norm(values, 2, axis=(1, 2)).max())


peak_gains = jax.vmap(lambda G: lj.robust.peak_gain(G).gain)


@pytest.mark.parametrize(
    ("dtype", "decades", "rtol"), [(np.float64, 6, 1.5e-8), (np.float32, 2, 3.5e-4)]
)
def test_peak_gain_in_any_form_and_units(dtype, decades, rtol):
    """In float32, the coefficients of a faster or a slower companion form are out of range."""
    rng, systems, expected = np.random.default_rng(0), [], []
    for _ in range(100):
        sections, x = random_sections(rng), 10 ** rng.uniform(-6, 6, (8, 1))
        speed, gain = 10 ** rng.uniform(-6, 6, 2)
        A, B, C = cascade(sections)
        expected += [gain * slicot_norm(A, B, C)] * 3
        systems.append(lj.StateSpace(speed * x * A / x.T, speed * x * B, gain * C / x.T))
        A, B, C = companion(sections * [speed ** (decades / 6), 1])
        systems += [lj.StateSpace(A, B, gain * C), lj.StateSpace(A.T, C.T, gain * B.T)]
    np.testing.assert_allclose(peak_gains(astype(batch(systems), dtype)), expected, rtol)


def test_peak_gain_in_ill_conditioned_coordinates_is_right_or_nan():
    rng, systems, expected = np.random.default_rng(0), [], []
    for condition in np.geomspace(1, 1e6, 300):
        A, B, C = cascade(random_sections(rng))
        U, V = (np.linalg.qr(rng.normal(size=(8, 8)))[0] for _ in range(2))
        T, inverse = (
            U * np.geomspace(1, condition, 8) @ V,
            V.T / np.geomspace(1, condition, 8) @ U.T,
        )
        systems.append(lj.StateSpace(T @ A @ inverse, T @ B, C @ inverse))
        expected.append(slicot_norm(A, B, C))
    found = np.asarray(peak_gains(batch(systems)))
    given = np.isfinite(found)
    assert given[:150].all()
    assert np.isnan(found[-20:]).any()
    np.testing.assert_allclose(found[given], np.array(expected)[given], 1.2e-4)


def test_peak_gain_where_responses_cancel():
    """Two equal lags drive a third by their difference, and a resonance runs beside them."""
    A = scipy.linalg.block_diag(
        [[-1, 0, 0], [0, -1, 0], [1, -1, -2]], [[0, 1], [-1, -0.2]], -np.eye(3)
    )
    B = np.array([1.0, 1, 0, 0, 1, 0, 0, 0])

    def peak(C):
        return float(lj.robust.peak_gain(lj.StateSpace(A, B, np.pad(C, (0, 3)))).gain)

    assert peak([0, 0, 1.0, 1, 0]) == pytest.approx(1 / (0.2 * 0.99**0.5), rel=1.5e-8)
    assert peak([1.0, -1, 0, 0, 0]) < 1e-15


@pytest.mark.parametrize(("index", "peak"), [(0, 1.2613688737132598), (1, 9.272710932137137)])
def test_peak_gain_of_a_fast_filter(index, peak):
    assert_close(lj.robust.peak_gain(lj.StateSpace(*companion(FILTERS[index]))).gain, peak, 1.5e-8)


def test_poles_of_a_batch_of_fast_filters_in_float32():
    found = astype(batch([lj.StateSpace(*companion(f)) for f in FILTERS]), np.float32).poles()
    expected = np.linalg.eigvals([cascade(sections)[0] for sections in FILTERS])
    np.testing.assert_allclose(np.sort(np.imag(found)), np.sort(expected.imag), 1e-3)


@pytest.mark.parametrize(("index", "size"), [(2, 0.8608832895367119), (3, 0.8803703805597414)])
def test_disk_margin_of_a_fast_filter(index, size):
    plant = filter_plant(*companion(FILTERS[index]))
    assert_close(lj.robust.disk_margin(plant, lj.riccati_controller(plant)).size, size, 1.5e-8)


def test_analysis_of_companion_forms_at_any_speed():
    rng, loops, expected = np.random.default_rng(1), [], []
    for _ in range(200):
        sections, speed = random_sections(rng) ** [0.5, 1], 10 ** rng.uniform(-6, 6)
        plant = filter_plant(*companion(sections))
        k = jax.tree.map(np.asarray, scipy_controller(plant.replace(V=0.1)))
        x = speed ** -np.arange(1.0, 9)[:, None]
        fast = lj.Controller(speed * x * k.A / x.T, speed * x * k.B, k.C / x.T)
        loops.append((filter_plant(*companion(sections * [speed, 1])), fast))
        A, B, C, D = sensitivity(plant, k)
        noise = scipy.linalg.block_diag(plant.W, 0.01 * k.B @ k.B.T)
        loop = np.block([[plant.A, plant.B @ k.C], [k.B @ plant.C, k.A]])
        variances = np.diag(scipy.linalg.solve_continuous_lyapunov(loop, -noise))[:8]
        figures = true_peak(plant, k), 1 / slicot_norm(A, B, C, D / 2)
        expected.append([*figures, speed * np.linalg.eigvals(A).real.max()])
        expected[-1] += list(speed * variances * x[:, 0] ** 2)

    def analyse(plant, k):
        figures = (
            lj.robust.peak_gains(plant, k)["sensitivity"].gain,
            lj.robust.disk_margin(plant, k).size,
            lj.robust.closed_loop_poles(plant, k)[0].real,
        )
        return jax.numpy.array([*figures, *lj.robust.variances(plant, k)[0]])

    np.testing.assert_allclose(jax.jit(jax.vmap(analyse))(*batch(loops)), expected, 3e-8)


@pytest.mark.parametrize(("index", "bound"), [(2, 1.63), (4, 1.65)])
@pytest.mark.parametrize("speed", [1e-8, 1, 1e3])
def test_design_for_a_companion_form(index, bound, speed):
    sections = np.array(FILTERS[index])
    plain = filter_plant(*cascade(sections / [500, 1]))
    result = lj.design(filter_plant(*companion(sections * [speed, 1])), max_sensitivity=bound)
    k, rate = result.controller, 500 * speed
    peak = true_peak(plain, lj.Controller(k.A / rate, k.B / rate, k.C))
    assert result.ok
    assert peak <= bound
    assert_close(result.peaks["sensitivity"], peak, 1.5e-8)
    assert result.order < result.full_order
    assert_close(result.cost / rate, lj.design(plain, max_sensitivity=bound).cost, 2e-3)


def test_templates_and_filters_are_judged_in_any_units():
    """Tracing runs the checks, and compiles nothing."""
    A, B, C = companion(FILTERS[1])
    mixing = lj.StateSpace(-1, [[0, 0]], [[0], [0]], [[1, 1e12], [1e-12, 2]])
    arguments = {"max_sensitivity": lj.StateSpace(A, B, C / 20, 2), "input_filter": mixing}
    jax.eval_shape(lambda: lj.design(random_plant(0), **arguments))
    singular = lj.StateSpace(-1, [[0, 0]], [[0], [0]], [[1, 1e12], [1e-12, 1]])
    with pytest.raises(lj.InputError, match="invertible D"):
        lj.design(random_plant(0), input_filter=singular)


def true_variances(plant, k):
    """Of x[0] and u[0], in float64."""
    p, k = jax.tree.map(lambda M: np.asarray(M, float), (plant, k))
    loop = np.block([[p.A, p.B @ k.C], [k.B @ p.C, k.A + k.B @ p.D @ k.C]])
    noise = np.block([[p.W, p.WV @ k.B.T], [k.B @ p.WV.T, k.B @ p.V @ k.B.T]])
    Sigma, n = scipy.linalg.solve_continuous_lyapunov(loop, -noise), len(p.A)
    return np.array([Sigma[0, 0], k.C[0] @ Sigma[n:, n:] @ k.C[0]])


def design_in_float32(plant, bound, state, effort):
    """The result, and the true values over their limits."""
    plant = astype(plant, np.float32)
    result = lj.design(
        plant, max_sensitivity=bound, max_state_variance={0: state}, max_input_variance=effort
    )
    assert result.controller.A.dtype == np.float32
    reached = true_peak(plant, result.controller), *true_variances(plant, result.controller)
    return result, np.array(reached) / [bound, state, effort]


def test_ok_in_float32_means_that_the_limits_hold():
    state, effort = true_variances(doyle(), scipy_controller(doyle()))
    limits = [(bound, 1e6, 1e6) for bound in (4, *np.geomspace(2, 25, 20))]
    limits += [(1e3, share * state, 1e6) for share in np.linspace(0.9, 0.999, 10)]
    limits += [(1e3, 1e6, share * effort) for share in np.linspace(0.99, 0.9999, 10)]
    for limit in limits:
        result, ratios = design_in_float32(doyle(), *limit)
        assert result.ok, limit
        assert 0.99 < ratios.max() <= 1, limit


def test_a_bound_that_float32_can_hardly_tell_from_the_optimums_peak():
    peak = true_peak(doyle(), scipy_controller(doyle()))
    for change in -3e-4, -1e-5, 0, 1e-5:
        result, ratios = design_in_float32(doyle(), peak * (1 + change), 1e6, 1e6)
        assert result.ok
        assert ratios.max() <= 1


def test_a_sensitivity_of_1_is_kept_only_where_it_truly_is():
    plant = lj.Plant([[-1, 1], [0, -2]], [0, 1], [1, 0])
    assert not design_in_float32(plant, 1, 1e6, 1e6)[0].ok
    assert design_in_float32(plant.replace(Q=0), 1, 1e6, 1e6)[0].ok


@pytest.mark.parametrize("weight", [0, 1e-30, 1e-12])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_limit_can_cost_far_more_than_the_optimum(weight, unit):
    def effort(weight, unit):
        plant = lj.Plant([[-1, 1], [0, -2]], [0, unit], [1, 0], Q=weight, R=unit**2)
        result = design_in_float32(plant, 10, 0.52, 1e3 / unit**2)[0]
        assert result.ok
        return result.cost

    assert_close(effort(weight, unit), effort(1e-4, 1), 2e-3)


def sparse_plants():
    """Most have states that no sensor sees or that the input does not reach."""
    yield from (lj.Plant(*case[:3]) for case in HIDDEN_STATES)
    rng = np.random.default_rng(0)
    for _ in range(20):
        A = np.tril(rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.4), -1)
        A -= np.diag(10 ** rng.uniform(-1, 0.5, 6))
        yield lj.Plant(A, np.eye(6)[rng.integers(3)], rng.permutation(np.eye(6))[:2], R=0.1, V=0.1)


def test_design_with_states_that_hardly_matter():
    rotation, binding = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0], 0
    for plant in sparse_plants():
        optimum = scipy_controller(plant)
        peak = true_peak(plant, optimum)
        bound = 1 + 0.6 * (peak - 1) if peak > 1.001 else 1.01
        binding += bound < peak
        costs = []
        for T in np.eye(6), rotation:
            same = plant.replace(A=T @ plant.A @ T.T, B=T @ plant.B, C=plant.C @ T.T)
            loose, tight = (lj.design(same, max_sensitivity=b) for b in (2 * peak, bound))
            assert loose.ok
            assert_close(scipy_cost(plant, loose.controller), scipy_cost(plant, optimum), 1e-10)
            assert tight.ok
            assert true_peak(plant, tight.controller) <= bound
            costs.append(scipy_cost(plant, tight.controller))
        assert_close(*costs, 2e-3)
    assert binding >= 12
