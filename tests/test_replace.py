"""`replace` means what the constructor meant, and users' subclasses stay theirs."""

import dataclasses
import pickle

import control
import equinox as eqx
import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import item, stack

from .problems import assert_close

SPRING = [[0, 1], [-1, -0.1]], [0, 1], [1, 0]


def assert_same(plant, expected):
    for name in "A B C Q R W V D N WV".split():
        np.testing.assert_allclose(getattr(plant, name), getattr(expected, name), atol=1e-14)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_any_sequence_of_changes_gives_the_constructors_plant(dt):
    rng = np.random.default_rng(0)
    draws = {
        "G": lambda: rng.normal(size=(3, 2)),
        "W": lambda: [rng.uniform(1, 2), rng.uniform(1, 2, 2), np.diag([2, 3.0])][rng.integers(3)],
        "WV": lambda: rng.uniform(-0.3, 0.3, (2, 1)),
        "A": lambda: rng.normal(size=(3, 3)),
        "Q": lambda: rng.uniform(1, 2),
    }
    given = {name: draw() for name, draw in draws.items()} | {"B": [0, 0, 1], "C": [1, 0, 0]}
    plant = lj.Plant(**given, dt=dt)
    for _ in range(200):
        changes = {name: draw() for name, draw in draws.items() if rng.random() < 0.3}
        plant, given = plant.replace(**changes), given | changes
        assert_same(plant, lj.Plant(**given, dt=dt))


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_the_meaning_outlasts_a_file(suffix, tmp_path):
    plants = [lj.Plant(*SPRING, G=[0, 1], W=0.1), lj.io.as_plant(control.tf(1, [1, 0.1, 1]), Q=3)]
    for plant in plants:
        lj.io.save(path := tmp_path / f"plant.{suffix}", plant)
        for copy in lj.io.load(path), lj.load_plant(path), pickle.loads(pickle.dumps(plant)):
            assert_same(copy.replace(Q=10, W=0.2), plant.replace(Q=10, W=0.2))
        assert len(jax.tree.leaves(plant)) == 10
    assert_close(lj.optimal_cost(plants[0].replace(W=0.2)), 0.96606, 1e-5)


def test_a_plant_that_has_lost_its_g_asks_for_it():
    """Plants with different G stack and share compiled code, so G cannot be part of the tree."""
    plants = [lj.Plant(*SPRING, G=G, W=0.1) for G in ([0, 1], [1, 2])]
    second, expected = item(stack(*plants), 1), 3 * np.outer([1, 2], [1, 2])
    assert_close(jax.jit(lambda W: plants[1].replace(W=W).W)(3.0), expected, 1e-15)
    assert_close(second.replace(G=[1, 2], W=3).W, expected, 1e-15)
    for change in lambda: second.replace(W=3), lambda: jax.jit(lambda p: p.replace(W=3))(plants[0]):
        with pytest.raises(lj.InputError, match="Give both G and W, or G=None"):
            change()


def test_the_weights_of_a_transfer_function_stay_on_its_signals(tmp_path):
    system, weights = control.tf(1, [1, 0.1, 1]), {"Q": 10, "W": 2, "N": 0.5, "WV": 0.1}
    assert_same(lj.io.as_plant(system).replace(**weights), lj.io.as_plant(system, **weights))
    (path := tmp_path / "plant.json").write_text('{"num": [1], "den": [1, 0.1, 1]}')
    assert_same(lj.load_plant(path).replace(**weights), lj.load_plant(path, **weights))


def test_an_array_that_fits_the_states_is_on_the_states():
    for plant in lj.Plant(*SPRING, G=[0, 1]), lj.io.as_plant(control.tf(1, [1, 0.1, 1])):
        assert_close(plant.replace(W=2 * plant.W).W, 2 * plant.W, 0)
        assert_close(plant.replace(Q=[1, 2]).Q, np.diag([1, 2]), 0)
        assert_close(plant.replace(G=None, W=3).W, 3 * np.eye(2), 0)
        assert_close(dataclasses.replace(plant, R=2).W, plant.W, 0)
    square = lj.Plant(*SPRING, G=2 * np.eye(2))
    with pytest.warns(UserWarning, match="G is square"):
        assert_close(square.replace(W=np.eye(2)).W, 4 * np.eye(2), 0)
    assert_close(lj.Plant(*SPRING, G=[0, 1], W=3).replace(G=np.eye(2)).W, 3 * np.eye(2), 0)


class Lag(lj.Controller):
    def __init__(self, a, b, c, d):
        super().__init__(-a, b, -c * d)


class Spring(lj.Plant):
    stiffness: jax.Array
    label: str = eqx.field(static=True)

    def __init__(self, stiffness, dt="a name of the user's own"):
        super().__init__([[0, 1], [-stiffness, -0.1]], *SPRING[1:])
        self.stiffness, self.label = jax.numpy.asarray(stiffness), dt


def test_a_users_subclass_keeps_its_class_and_its_arguments():
    k, plant = Lag(1.0, 2.0, 3.0, 0.01), Spring(1.0, dt="spring")
    assert type(k) is type(Lag(a=1.0, b=2.0, c=3.0, d=0.1)) is Lag and type(plant) is Spring
    plain = lj.Plant(*SPRING), lj.Controller(-1, 2, -0.03)
    assert lj.cost(plant, k) == lj.cost(*plain) < np.inf
    assert type(jax.grad(lj.cost, 1)(plant, k)) is Lag
    assert_close(lj.stabilizing_controller(plant), lj.stabilizing_controller(plain[0]), 0)


def test_a_subclass_never_drops_a_sample_time_or_a_d():
    for kind, more in (lj.Controller, {"D": 1}), (lj.Plant, {"dt": 1}), (lj.StateSpace, {"dt": 1}):
        with pytest.raises(lj.InputError, match="Mine is a subclass, which cannot hold"):
            type("Mine", (kind,), {})(1, 1, 1, **more)
