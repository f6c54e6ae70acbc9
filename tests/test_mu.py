"""The bound on mu, against SLICOT's at single frequencies and against values that are known."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import slycot

import lqgjax as lj
from lqgjax.robust.analysis import scaled_peak

from .problems import assert_close, random_plant, scipy_controller, slow

KINDS = "dense", "resonant", "triangular", "hidden triangular", "high pass", "stiff"
I2 = np.eye(2)


def random_system(seed, blocks, n=12):
    """A system of one of the `KINDS`. A resonant one has a damping down to 1e-5."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    owner = np.repeat(np.arange(len(blocks)), blocks)
    rates = 10 ** (rng.uniform(-1, 1, n // 2) * (4 if kind == "stiff" else 1))
    dampings = 10 ** rng.uniform(*((-5, -3) if kind == "resonant" else (-2, 0)), n // 2)
    A = scipy.linalg.block_diag(
        *(w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(rates, dampings, strict=True))
    )
    # Each mode then has a peak of about the same height.
    sizes = np.repeat(np.sqrt(rates * dampings), 2)
    B, C = (rng.normal(size=(len(owner), n)) * sizes).T, rng.normal(size=(len(owner), n)) * sizes
    D = C @ np.linalg.solve(A, B) if kind == "high pass" else rng.normal(size=(len(owner),) * 2) / 2
    if "triangular" in kind:
        state = np.repeat(rng.integers(len(blocks), size=n // 2), 2)
        B, C = B * (state[:, None] <= owner), C * (owner[:, None] <= state)
        D = D * (owner[:, None] <= owner)
    T = np.eye(n) if kind in ("triangular", "stiff") else np.linalg.qr(rng.normal(size=(n, n)))[0]
    return T.T @ A @ T, T.T @ B, C @ T, D


def slicot(M, blocks):
    return slycot.ab13md(M + 0j, np.array(blocks), np.full(len(blocks), 2))[0]


def slicot_at(G, blocks, w):
    A, B, C, D = G
    M = D if w == np.inf else D + C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B)
    return slicot(M, blocks)


def slicot_peak(G, blocks):
    """On a grid that crosses every resonance, refined around its highest point."""
    poles = np.linalg.eigvals(G[0])
    near = abs(poles.imag[:, None]) + poles.real[:, None] * np.linspace(-1, 1, 5)
    w = np.unique(abs(np.r_[0, np.geomspace(1e-2, 1e2, 15), near.ravel()]))
    values = np.array([slicot_at(G, blocks, x) for x in w])
    low, high = w[np.clip(values.argmax() + np.array([-1, 1]), 0, len(w) - 1)]
    refined = scipy.optimize.minimize_scalar(
        lambda t: -slicot_at(G, blocks, low + t * (high - low)), bounds=(0, 1), method="bounded"
    )
    return max(values.max(), -refined.fun, slicot_at(G, blocks, np.inf))


def in_other_units(G, blocks, seed):
    """The signals, the states and time, each in units from 1e-6 to 1e6."""
    rng, (A, B, C, D) = np.random.default_rng(seed), G
    d, x, t = (10 ** rng.uniform(-6, 6, size) for size in (len(blocks), len(A), ()))
    d = np.repeat(d, blocks)
    return t * A * x / x[:, None], t * B / x[:, None] / d, C * x * d[:, None], D * d[:, None] / d


def batch(systems, dtype=float, dt=None):
    return lj.StateSpace(*(np.stack(M).astype(dtype) for M in zip(*systems, strict=True)), dt=dt)


def assert_bounds(found, expected, accuracy=1e-3):
    assert np.all(found.tight)
    excess = np.asarray(found.gain, float) / expected - 1
    assert excess.min() >= 0 and excess.max() <= accuracy, excess


def test_the_distillation_column_has_a_mu_of_5_78():
    s, gains = control.tf("s"), np.array([[87.8, -86.4], [108.2, -109.6]])

    def twice(w):
        return control.append(control.ss(w), control.ss(w))

    G, K = twice(1 / (75 * s + 1)) * gains, twice(0.7 * (75 * s + 1) / s) * np.linalg.inv(gains)
    inputs, outputs = np.hstack([I2, 0 * I2]), np.hstack([0 * I2, I2])
    # From the disturbances at the plant's input and output, to u and y.
    open_loop = control.append(-K, G) * np.vstack([outputs, inputs])
    loop = control.feedback(control.ss([], [], [], np.eye(4)), open_loop, sign=1)
    loop = loop - inputs.T @ inputs

    def weighed(pole):
        return control.append(twice((s + 0.2) / (s / 2 + 1)), twice((s / 2 + 0.05) / (s + pole)))

    # Four idle states give it the shape of the other tests' systems.
    idle = control.ss(-np.eye(4), np.zeros((4, 4)), np.zeros((4, 4)), 0)
    found = lj.robust.mu(weighed(1e-6) * loop + idle, [1, 1, 2])
    assert found.tight and f"{found.gain:.2f} {found.frequency:.2f}" == "5.78 1.46"
    # The weight's own integrator is a marginal mode, though it cancels.
    assert lj.robust.mu(weighed(0) * loop + idle, [1, 1, 2]).gain == np.inf


@pytest.mark.parametrize(("blocks", "n"), [([1, 1, 2], 12), slow([1] * 6, 6)])
def test_the_bound_is_just_above_that_of_slicot_in_any_units(blocks, n):
    """With six blocks the largest singular value is often repeated at the optimum."""
    for seed in range(len(KINDS)):
        G = random_system(seed, blocks, n)
        found = lj.robust.mu(lj.StateSpace(*G), blocks)
        there = slicot_at(G, blocks, float(found.frequency))
        assert_bounds(found, np.array([there, slicot_peak(G, blocks)]))
        other = lj.robust.mu(lj.StateSpace(*in_other_units(G, blocks, seed)), blocks)
        assert other.tight
        assert_close(other.gain, found.gain, 1e-4)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (3, "must be a list"),
        ([], "must be a list"),
        ([1, 1], "2 outputs and 2 inputs, but M has 3 and 4"),
        ([1, (2, 3)], "swap each"),
        ([1, (1, 2, 3)], r"blocks\[1\] must be a size or a pair"),
        ([1, 2.0], r"blocks\[1\] must be a Python integer"),
        ([(-1, 0), 2], "Real and repeated blocks are not supported"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(lj.InputError, match=message):
        lj.robust.mu(np.ones((3, 4)), blocks)


def test_a_batch_of_matrices_with_a_block_that_is_not_square():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(8, 4, 5)) + 1j * rng.normal(size=(8, 4, 5))
    d = np.array([1e-6, 1e6, 1, 1, 1])
    found = lj.robust.mu(M * d[:4, None] / d, [1, 1, (3, 2)])
    expected = [slicot(np.vstack([item, np.zeros(5)]), [1, 1, 3]) for item in M]
    assert found.tight.all()
    np.testing.assert_allclose(found.gain, expected, rtol=1e-4)


def lags(B, C=I2, D=0 * I2, poles=(-1, -1)):
    return np.diag(poles), np.array(B), C, np.array(D)


def flat(ratio):
    """Its mu is 1 at every frequency, and its best scaling changes by this ratio."""
    swap = [[0, 1], [1, 0]]
    return lags(swap, np.diag([ratio - 1, 1 - ratio]), swap, (-1, -ratio))


@pytest.mark.slow
def test_systems_at_the_edges():
    systems = [
        lags([[1, 1e12], [0, 2]]),  # The best scaling is at infinity.
        lags([[1, 1e6], [0, 1]]),
        lags([[0, -1e6], [-4e-6, 0]], D=[[0, 1e6], [4e-6, 0]]),  # The peak is at infinity.
        flat(1.5),
        flat(1e3),
        lags([[0, 1], [0, 0]]),
        lags(0 * I2),
        lags(I2, poles=(-1, 1)),
    ]
    found = jax.device_get(jax.jit(lambda M: lj.robust.mu(M, [1, 1]))(batch(systems)))
    assert_bounds(found[:4], np.array([2, 1, 2, 1]))
    assert found.frequency[:3].tolist() == [0, 0, np.inf]
    assert not found.tight[4:6].any() and 1 < found.gain[4] < 1.02 and found.gain[5] < 1e-20
    assert found.tight[6:].all() and found.gain[6:].tolist() == [0, np.inf]


@pytest.mark.slow
def test_a_search_that_gives_up_claims_no_bound(patched_source):
    patched_source.setattr(scaled_peak, "_MOST_BANDS", 10)
    found = lj.robust.mu(lj.StateSpace(*flat(10)), [1, 1])
    assert found.gain == np.inf and not found.tight


@pytest.mark.slow
def test_discrete_time_in_float32():
    """Tustin's rule keeps the gains, and moves only their frequencies."""
    blocks, dt = [1, 2], 0.3
    systems = [random_system(seed, blocks, 4) for seed in (0, 2, 4, 6)]
    sampled = [control.ss(*G).sample(dt, "tustin") for G in systems]
    found = lj.robust.mu(batch([(G.A, G.B, G.C, G.D) for G in sampled], np.float32, dt), blocks)
    assert found.gain.dtype == np.float32
    assert_bounds(found, np.array([slicot_peak(G, blocks) for G in systems]), 1e-2)
    warped = 2 / dt * np.tan(np.asarray(found.frequency, float) * dt / 2)
    there = [slicot_at(G, blocks, w) for G, w in zip(systems, warped, strict=True)]
    assert_bounds(found, np.array(there), 1e-2)


@pytest.mark.slow
def test_one_block_is_the_peak_gain():
    G = lj.StateSpace(*random_system(1, [2], 4))
    found, peak = lj.robust.mu(G, [2]), lj.robust.peak_gain(G)
    assert found.tight
    assert_close(found.gain, peak.gain, 1e-12)


@pytest.mark.slow
def test_the_independent_disk_margin_is_the_same_in_any_units(tmp_path):
    plant = random_plant(0, general=False)
    k, d = scipy_controller(plant), np.array([[1e-3], [1e3]])
    found = lj.robust.disk_margin(plant, k, independent=True)
    S = lj.robust.loop_maps(plant, k)["sensitivity"]
    peak = slicot_peak([np.asarray(M) for M in (S.A, S.B, S.C, S.D - I2 / 2)], [1, 1])
    assert found.tight and 1 - 1e-3 <= found.size * peak <= 1
    mixed = plant.replace(C=d * plant.C), lj.Controller(k.A, k.B / d.T, k.C)
    assert_close(lj.robust.disk_margin(*mixed, independent=True).size, found.size, 1e-5)
    assert (
        lj.robust.disk_margin(plant, lj.Controller(k.A, 0 * k.B, k.C), independent=True).size == 0
    )
    lj.io.save(tmp_path / "margin.npz", found)
    assert lj.io.load(tmp_path / "margin.npz").tight
