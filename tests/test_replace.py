"""`replace` means what the constructor meant, and users' subclasses stay theirs."""

import dataclasses
import functools
import itertools
import pickle

import control
import equinox as eqx
import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax.base.trees import item, stack
from lqgjax.systems.plant import NamedPlant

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


@pytest.mark.slow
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


def plants_of_every_origin(**labels):
    return {
        "plain": lj.Plant(*SPRING, W=0.5, **labels),
        "G": lj.Plant(*SPRING, G=[0, 1], W=0.1, **labels),
        "square G": lj.Plant(*SPRING, G=[[1, 0], [1, 2]], **labels),
        "H": lj.Plant(*SPRING, G=[1, 1], H=0.5, **labels),
        "transfer function": lj.io.as_plant(control.tf(1, [1, 0.1, 1])).replace(**labels),
    }


def stacked(*plants):
    return jax.tree.map(lambda *matrices: np.stack(matrices), *plants)


@pytest.mark.parametrize("labels", [{}, {"dt": 0.1}, {"input_names": ["force"]}], ids=str)
def test_plants_of_any_origins_stack_as_in_release_2(labels):
    for plants in itertools.permutations(plants_of_every_origin(**labels).values(), 2):
        batch = stacked(*plants)
        assert len(jax.tree.leaves(batch)) == len(jax.tree.leaves(plants[0]))
        assert (batch.dt, batch.input_names) == (plants[0].dt, plants[0].input_names)
        for found, plant in zip(batch, plants, strict=True):
            assert_same(found, plant)


def test_a_stack_of_every_origin_is_solved():
    plants = list(plants_of_every_origin().values())
    assert_close(lj.optimal_cost(stack(*plants)), [lj.optimal_cost(p) for p in plants], 1e-12)


CHANGES = [
    *({name: 0.3} for name in ("Q", "R", "W", "V", "N", "WV")),
    *({"Q": [1, 2]}, {"W": np.diag([1, 2.0])}, {"W": [1, 2], "V": 3, "WV": None}, {"Q": None}),
    *({"G": [1, 3]}, {"G": [1, 3], "W": 2}, {"G": [1, 3], "W": 2, "H": 1, "V": 3}),
    *({"G": None}, {"G": None, "W": 2}, {"G": None, "Q": 2}, {"H": None}, {"C": [1, 1]}),
]


def replaced(plant, *changes):
    """The plant after each of the changes in turn, or None if one is refused."""
    try:
        return functools.reduce(lambda plant, change: plant.replace(**change), changes, plant)
    except lj.InputError:
        return None


@pytest.mark.filterwarnings("ignore:The plant's G is square")
@pytest.mark.parametrize("first", [{"R": 2}, {"W": [1, 2], "V": 3, "WV": None}], ids=str)
@pytest.mark.slow
def test_replace_on_a_stack_is_right_for_every_item_or_refused(first):
    accepted = 0
    for plants in itertools.permutations(plants_of_every_origin().values(), 2):
        for change in CHANGES:
            if (batch := replaced(stacked(*plants), first, change)) is not None:
                accepted += 1
                for found, plant in zip(batch, plants, strict=True):
                    assert_same(found, plant.replace(**first).replace(**change))
    assert accepted > 100


@pytest.mark.quick
@pytest.mark.parametrize("order", [1, -1])
def test_a_stack_is_never_taken_for_a_plain_plant_under_a_transform(order):
    plain, noisy = lj.Plant(*SPRING), lj.Plant(*SPRING, G=[0, 1])
    mixture = stacked(*[plain, noisy][::order])

    def noise(plant):
        return plant.replace(W=3).W

    def total(plant):
        return noise(plant).sum()

    jitted = jax.jit(noise)
    for use in noise, jitted, jax.vmap(noise), jax.jit(jax.vmap(jitted)), lambda p: noise(p[1]):
        for _ in range(2):  # The second time, each call finds the other's trace in jit's cache.
            assert (np.asarray(use(stacked(plain, plain))) == 3 * np.eye(2)).all()
            for batch in mixture, stacked(noisy, noisy), pickle.loads(pickle.dumps(mixture)):
                with pytest.raises(lj.InputError, match="G=None"):
                    use(batch)
        assert (np.asarray(use(mixture.replace(G=None))) == 3 * np.eye(2)).all()
    for use in jax.grad(total), lambda p: noise(stacked(stacked(plain, plain), p)):
        with pytest.raises(lj.InputError, match="G=None"):
            use(mixture)
    # Neither of the plants that went into the stack has changed.
    assert noise(plain).tolist() == [[3, 0], [0, 3]] and noise(noisy).tolist() == [[0, 0], [0, 3]]
    assert jax.tree.structure(plain) != jax.tree.structure(noisy)


def test_jit_keeps_the_weights_of_a_transfer_function_apart_from_those_of_states():
    plants = plants_of_every_origin()
    plain, transfer = plants["plain"], plants["transfer function"]
    weight = jax.jit(lambda plant: plant.replace(Q=10).Q)
    assert_close(weight(plain), 10 * np.eye(2), 0)
    assert_close(weight(transfer), 10 * transfer.C.T @ transfer.C, 1e-15)
    with pytest.raises(lj.InputError, match=r"different ways.*the same Q"):
        weight(stacked(plain, transfer))


def test_each_plant_of_a_larger_tree_has_its_own_mixture():
    plain, noisy = lj.Plant(*SPRING), lj.Plant(*SPRING, G=[0, 1])
    trees = {"same": plain, "mixed": plain}, {"same": plain, "mixed": noisy}
    both = jax.tree.map_with_path(lambda _, *matrices: np.stack(matrices), *trees)
    assert replaced(both["same"], {"W": 3}) and not replaced(both["mixed"], {"W": 3})


def test_other_differences_are_still_refused():
    plain, noisy = lj.Plant(*SPRING), lj.Plant(*SPRING, G=[0, 1])
    for other in {"dt": 0.2}, {"dt": 0.1, "input_names": ["force"]}:
        with pytest.raises(ValueError, match=r"metadata|Mismatch"):
            stacked(plain.replace(dt=0.1), noisy.replace(**other))
    with pytest.raises(TypeError, match=r"replace\(G=None\)"):
        jax.lax.cond(True, lambda: plain, lambda: noisy)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_stack_and_its_parts_outlast_a_file(suffix, tmp_path):
    plants = plants_of_every_origin()
    values = {"noisy": plants["G"], "mixture": stacked(*plants.values())}
    lj.io.save(path := tmp_path / f"plants.{suffix}", values)
    loaded = lj.io.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(values)
    assert_same(stacked(plants["plain"], loaded["noisy"])[1], plants["G"])
    assert replaced(loaded["mixture"], {"R": 2}) and not replaced(loaded["mixture"], {"Q": 2})


def test_a_plant_with_a_g_that_release_3_pickled_stacks():
    noisy = lj.Plant(*SPRING, G=[0, 1])
    old = object.__new__(NamedPlant)
    vars(old).update(vars(noisy), names=None)
    loaded = pickle.loads(pickle.dumps(old))
    assert_same(stacked(lj.Plant(*SPRING), noisy, loaded)[2], noisy)
    assert_same(loaded.replace(W=2), noisy.replace(W=2))


def test_a_plant_that_has_lost_its_h_asks_for_v():
    """Its V includes H W H', which must not outlast the W that it came from."""
    plant = lj.Plant(*SPRING, G=[1, 1], H=0.5)
    with pytest.raises(lj.InputError, match="Give V beside W"):
        jax.jit(lambda p: p.replace(G=None, W=2))(plant)
    found = jax.jit(lambda p: p.replace(G=None, W=2, V=1))(plant)
    assert_same(found, plant.replace(G=None, W=2))
