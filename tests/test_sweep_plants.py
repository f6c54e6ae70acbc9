"""Random plants: what each family promises, and that plant i depends on nothing but seed and i."""

import jax
import numpy as np
import pytest

import lqgjax as lj

from .problems import assert_close


def poles(family, states=5):
    return np.linalg.eigvals(lj.random_plants(1, 200, states, 2, 1, family=family).A)


def test_the_default_is_a_mix_of_ordinary_plants():
    plants = lj.random_plants(1, 200, 5, 2, 1)
    assert (plants.A.shape, plants.B.shape, plants.C.shape) == (
        (200, 5, 5),
        (200, 5, 2),
        (200, 1, 5),
    )
    assert np.array_equal(plants.Q, np.broadcast_to(np.eye(5), (200, 5, 5)))
    assert 0.35 < (poles("mixed").real.max(1) < 0).mean() < 0.65
    assert 0.9 < np.median(abs(poles("mixed")).max(1)) < 1.3
    assert np.std(np.asarray(plants.B)) == pytest.approx(1, abs=0.06)
    A = np.asarray(plants.A)
    assert abs(A @ A.mT - A.mT @ A).max((1, 2)).min() > 0.01


def test_each_family_keeps_its_promise():
    stable, light, stiff = poles("stable"), poles("lightly_damped"), poles("stiff")
    assert (-stable.real / abs(stable)).min() >= 0.1
    assert 0.3 <= abs(stable).min() < abs(stable).max() <= 1.3
    assert (poles("unstable").real.max(1) > 0.03).all()
    damping = np.sort(-light.real / abs(light))
    assert 0.001 <= damping[:, :4].min() < damping[:, :4].max() <= 0.05
    np.testing.assert_allclose(stiff.real.min(1), -100, rtol=1e-8)
    np.testing.assert_allclose(stiff.real.max(1), -0.01, rtol=1e-8)


def test_a_plant_depends_only_on_the_seed_and_its_index():
    whole = lj.random_plants(1, 200, 5, 2, 1)
    for key in (1, np.int64(1), jax.random.key(1), jax.random.PRNGKey(1)):
        part = lj.random_plants(key, 3, 5, 2, 1, start=150)
        assert all(np.array_equal(getattr(part, M), getattr(whole, M)[150:153]) for M in "ABC")
    traced = jax.jit(lambda key, start: lj.random_plants(key, 3, 5, 2, 1, start=start))
    assert np.array_equal(traced(jax.random.key(1), 150).A, whole.A[150:153])
    assert not np.array_equal(lj.random_plants(1 + 2**32, 200, 5, 2, 1).A, whole.A)
    assert len(np.unique(np.asarray(whole.A).reshape(200, -1), axis=0)) == 200


def test_float32_gives_the_same_plants_without_x64():
    with jax.enable_x64(False):
        narrow = lj.random_plants(1, 200, 5, 2, 1)
        with pytest.raises(lj.InputError, match="jax_enable_x64"):
            lj.random_plants(1, 1, dtype="float64")
    assert narrow.A.dtype == np.float32
    assert_close(narrow.A, lj.random_plants(1, 200, 5, 2, 1).A, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": -1}, "key must be"),
        ({"key": 0.5}, "key must be"),
        ({"count": 0}, "count must be"),
        ({"outputs": 1.0}, "outputs must be"),
        ({"family": "wobbly"}, "family must be one of"),
        ({"family": "stiff", "states": 1}, "at least 2 states"),
        ({"start": 2**32}, "2\\*\\*32"),
        ({"dtype": "int32"}, "dtype must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(lj.InputError, match=message):
        lj.random_plants(**({"key": 0, "count": 2} | arguments))
