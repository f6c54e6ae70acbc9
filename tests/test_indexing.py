"""Every batch has a length, and is indexed as a NumPy array of its items would be."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqgjax as lj

A = -np.arange(1.0, 13).reshape(3, 4, 1, 1)
INDICES = (
    *(1, -1, np.int64(2), np.s_[1:], np.s_[::-2], np.s_[1, 2], np.s_[:, 0], np.s_[..., 1]),
    *(np.s_[:, None], [2, 0, 0], jnp.array([1]), [True, False, True], [], ([0, 2], [1, 3])),
    *(A[..., 0, 0] < -5, jnp.array([False] * 3)),
)


@pytest.mark.parametrize("index", INDICES, ids=str)
def test_an_index_means_what_it_does_in_numpy(index):
    plants = lj.Plant(A, 1, 1, dt=-A[..., 0, 0], input_names=["u"])[index]
    expected = A[..., 0, 0][np.asarray(index) if isinstance(index, jax.Array) else index]
    assert np.array_equal(plants.A[..., 0, 0], expected) and np.array_equal(plants.dt, -expected)
    assert plants.input_names == ("u",) and plants


@pytest.mark.parametrize("index", [3, -4, [0, 3], np.s_[0, 0, 0], [True, False], "A", 1.0], ids=str)
def test_an_index_that_does_not_fit(index):
    with pytest.raises(IndexError):
        lj.Plant(A, 1, 1)[index]


def test_one_item_is_true_and_has_no_length():
    plant = lj.Plant(-1, 1, 1)
    assert plant and np.shape(plant) == () and not isinstance(plant, Iterable)
    for use in len, list, lambda plant: plant[0]:
        with pytest.raises(TypeError, match="not a batch"):
            use(plant)


@pytest.mark.slow
def test_results_of_every_kind():
    plants = lj.Plant(A[0], 1, 1)
    solved = lj.solve(plants)
    k = solved.controller
    kinds = plants, solved, solved.certificate, k, lj.simulate(plants, k, steps=3, dt=0.1)
    for batch in kinds:
        assert len(batch) == len(list(batch)) == 4 and len(batch[solved.cost < 0.3]) == 3
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b[2]), batch[2], batch)
    assert solved[1].cost == pytest.approx(float(lj.cost(plants[1], k[1])))


def test_a_traced_index_or_batch():
    plants = lj.Plant(A, 1, 1)
    assert jax.jit(lambda i: plants[i, 0].A)(2) == jax.jit(lambda p: p[2][0].A)(plants) == -9


def test_an_item_keeps_the_meaning_of_its_noise():
    plants = lj.Plant(-np.eye(2), [0, 1], [1, 0], G=np.arange(6.0).reshape(3, 2, 1))
    assert plants[1].replace(W=2).W.tolist() == [[8, 12], [12, 18]]


def assert_kept_whole(batch):
    pair = np.array([batch, batch], dtype=object)
    grid = np.asarray([[batch, batch[:1]], [batch[0], None]], dtype=object)
    filled = np.empty(2, object)
    filled[:] = [batch, batch]
    assert pair.shape == np.array([batch, batch]).shape == (2,) and grid.shape == (2, 2)
    assert all(entry is batch for entry in (*pair, *filled, grid[0, 0], np.asarray(batch).item()))
    assert np.shape(batch) == () and len(grid[0, 1]) == 1


@pytest.mark.quick
def test_numpy_keeps_a_batch_whole_as_release_2_did():
    solved = lj.optimal_gains(lj.Plant(A[0], 1, 1))
    for batch in lj.Plant(A, 1, 1), lj.Controller(A, 1, 1), lj.StateSpace(A, 1, 1, dt=1), solved:
        assert_kept_whole(batch)


@pytest.mark.quick
def test_an_array_of_one_batch_has_its_items_as_in_release_3():
    plants = lj.Plant(A, 1, 1)
    items = np.array(plants, dtype=object)
    assert items.shape == (3, 4) and np.array_equal(items[2, 1].A, A[2, 1])
    assert np.array(items[2, 1], dtype=object).item() is items[2, 1]
    with pytest.raises((TypeError, ValueError)):
        np.asarray(plants, float)
