"""Sweeps of a user's own function, and their parameters."""

import functools
import os
import random
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyarrow.parquet as pq
import pytest
import scipy.stats

import lqgjax as lj
from lqgjax.sweeps import Results
from lqgjax.sweeps.functions import function_identity

from .problems import scipy_optimum, slow
from .test_sweep import SHORT, WIDTH, batch, contents, plant, run, with_faults

OK, FAILED = lj.Status.OK, lj.Status.FUNCTION_FAILED
SCALE = 2.0


def priced(plant, price=1.0):
    plant = plant.replace(R=price)
    return {"cost": lj.optimal_cost(plant), "A": plant.A, "cheap": price < 2, "order": plant.states}


def test_the_dict_gives_the_columns(tmp_path):
    prices = np.linspace(1, 3, 70)
    results = run(SHORT, tmp_path, method=priced, parameters={"price": prices})
    table = Results(tmp_path).table()
    assert table.column_names[8:] == ["cost", "A", "cheap", "order", "price"]
    assert table.equals(pq.read_table(tmp_path).replace_schema_metadata())
    for row in table.to_pylist()[:WIDTH]:
        one, price = plant(row["index"]), prices[row["index"]]
        assert row["cost"] == pytest.approx(scipy_optimum(one.replace(R=price)), rel=1e-9)
        assert (row["A"], row["price"], row["cheap"]) == (one.A.tolist(), price, price < 2)
    assert str(results.summary()).split() == "method priced() plants 70 failures none".split()
    assert len(lj.plots.sweep_summary(results).axes) == 1
    with pytest.raises(lj.InputError, match="table"):
        results.controller(0)


@pytest.mark.parametrize(
    "method",
    [
        lambda p: {"cost": lj.optimal_cost(p)},
        slow(lambda p: {"cost": lj.optimal_cost(p, throw=False)}),
        slow(lambda p: {"cheap": lj.optimal_cost(p) < 10}),
        slow(lambda p: {"cost": float(lj.optimal_cost(p)), "word": "text"}),
    ],
    ids=["raises", "nan", "no nan", "not traceable"],
)
def test_a_plant_that_fails_is_a_row_with_its_status(method, tmp_path):
    rows = run(with_faults(), tmp_path, method=method).table().to_pylist()
    assert {row["index"]: row["status"] for row in rows if row["status"]} == {
        3: 1,
        9: 2,
        17: 3,
        20: 4,
    }
    assert "not stabilizable" in rows[9]["message"] and rows[9].get("cost") is None
    assert rows[0].get("cost", scipy_optimum(plant(0))) == pytest.approx(scipy_optimum(plant(0)))


def test_errors_infinities_and_a_status_of_its_own(tmp_path):
    def own(plant, case):
        if case < 2:
            raise KeyError("lost")
        status = {4: {"status": OK}, 5: {"status": lj.Status.STALLED}}.get(case, {})
        return {"x": [np.inf, np.nan, np.nan, 1][case - 2]} | status

    run(plant(0), tmp_path, method=own, parameters={"case": range(6)}, chunk_size=2)
    rows = pq.read_table(tmp_path).to_pydict()
    assert rows["status"] == [FAILED, FAILED, OK, FAILED, OK, lj.Status.STALLED]
    assert rows["x"] == [None, None, np.inf, None, None, 1]
    assert rows["message"][0].startswith("KeyError at line") and "x is NaN" in rows["message"][3]


def test_what_vmap_would_share_out_is_computed_for_each_plant(tmp_path):
    def careful(plant):
        try:
            return {"first": float(plant.A[0, 0])}
        except Exception:
            return {"first": 0.0}

    assert run(batch(), tmp_path / "a", method=careful).table()["first"].to_pylist() == list(
        batch().A[:, 0, 0]
    )
    draw = np.random.default_rng(0).normal
    drawn = run(batch(), tmp_path / "b", method=lambda p: {"A": p.A, "x": draw()}).table()["x"]
    assert len(set(drawn.to_pylist())) == WIDTH


HELD = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng().normal(),
        lambda: np.random.default_rng(None).normal(),
        lambda: np.random.normal(),
        lambda: HELD.normal(),
        lambda: HELD.spawn(1)[0].normal(),
        lambda: random.random(),
        lambda: scipy.stats.norm.rvs(),
        lambda: int.from_bytes(os.urandom(6)),
    ],
    ids=["new", "no seed", "global", "held", "spawned", "python", "scipy", "system"],
)
def test_each_plant_gets_its_own_draw(draw, tmp_path):
    plants = lj.Plant(-np.ones((WIDTH, 1, 1)), 1, 1)
    gains = run(plants, tmp_path, method=lambda p: {"gain": p.B[0, 0] * draw()}).table()["gain"]
    assert len(set(gains.to_pylist())) == WIDTH


@pytest.mark.parametrize(
    "draw",
    [lambda: np.random.default_rng().random(), lambda: HELD.random(), lambda: random.random()],
    ids=["new", "held", "python"],
)
def test_a_rare_event_is_drawn_for_each_plant(draw, tmp_path):
    """Repeating the function would hardly ever show that it is random."""
    traced = []

    def method(plant):
        traced.append(isinstance(plant.B, jax.core.Tracer))
        return {"gain": plant.B[0, 0] * float(draw() > 1e-9)}

    run(batch(), tmp_path, method=method)
    assert traced.count(False) == WIDTH


def test_draws_from_one_fixed_seed_still_run_as_a_batch(tmp_path):
    traced = []

    def method(plant):
        traced.append(isinstance(plant.B, jax.core.Tracer))
        return {"gain": plant.B[0, 0] * np.random.default_rng(0).normal()}

    gains = run(batch(), tmp_path, method=method).table()["gain"].to_pylist()
    assert all(traced) and gains == list(batch().B[:, 0, 0] * np.random.default_rng(0).normal())


def test_keys_and_long_integers_as_parameters(tmp_path):
    keys, seeds = jax.random.split(jax.random.key(0), 2), np.array([2**40, 2**63 + 5], np.uint64)

    def method(plant, key, seed):
        return {"x": jax.random.normal(key, dtype="float32"), "half": seed // 2}

    options = {"parameters": {"key": keys, "seed": seeds}, "dtype": "float32"}
    rows = run(plant(0), tmp_path, method=method, **options).table().to_pydict()
    assert (rows["seed"], rows["half"]) == (seeds.tolist(), (seeds // 2).tolist())
    assert rows["x"] == [jax.random.normal(key, dtype="float32") for key in keys]


def test_a_function_with_a_bug_raises_and_leaves_the_folder_free(tmp_path):
    with pytest.raises(lj.InputError, match=r"failed on all .* AttributeError .*'cots'"):
        run(batch(), tmp_path, method=lambda p: {"cost": p.cots})
    assert run(batch(), tmp_path, method=priced).summary().finished == WIDTH


def test_resuming(tmp_path):
    calls = []

    def counted(scale):
        def method(plant, price):
            calls.append(price)
            return {"size": scale * price * abs(plant.A).sum()}

        return method

    options = {"method": counted(2), "parameters": {"price": np.arange(70.0)}}
    run(SHORT, tmp_path, **options)
    whole = contents(tmp_path)
    (tmp_path / "chunk-000001.parquet").unlink()
    run(SHORT, tmp_path, **options)
    # The function was only ever traced for a batch, and never called on one plant.
    assert contents(tmp_path) == whole and all(isinstance(a, jax.core.Tracer) for a in calls)
    for change, message in [
        ({"method": counted(3)}, "the function differs"),
        ({"method": "riccati", "parameters": None}, "method is"),
        ({"parameters": {"price": np.arange(1.0, 71)}}, "the parameters differ"),
    ]:
        with pytest.raises(lj.InputError, match=message):
            run(SHORT, tmp_path, **(options | change))
    assert contents(tmp_path) == whole


def test_a_stored_sweep_of_a_function_opens():
    """Never write this folder again."""
    rows = Results(Path(__file__).parent / "sweep_data" / "function").table().to_pydict()
    assert (rows["price"], rows["status"]) == ([1, -1], [OK, lj.Status.INVALID_INPUT])
    assert rows["cost"] == [pytest.approx(0.48528137), None]


def digest(function):
    with function_identity.identified(function) as found:
        return found


def test_what_makes_a_function_another(monkeypatch):
    def helper(x):
        return SCALE * x

    def holding(value):
        return lambda plant: (helper(plant), value)

    class Settings:
        def __init__(self, rate):
            self.rate = rate

    def kinds(x):
        class Built:
            def __init__(self):
                self.rate = x

        class Asked:
            @classmethod
            def rate(cls):
                return x

        spaces = types.SimpleNamespace(rate=x, f=lambda: 1), np.vectorize(lambda a: x * a)
        return Built, Asked, *spaces, jax.vmap(jnp.sum, int(x))

    def values(x):
        plants = lj.Plant(-x, 1, 1), lj.Plant(-1, 1, 1, dt=x)
        return x, [x], {"a": x}, np.full(3, x), jnp.full(4, x), optax.adam(x), Settings(x), *plants

    def functions(x):
        others = functools.partial(priced, price=x), lambda plant, price=x: price
        return [digest(f) for f in (*map(holding, values(x) + kinds(x)), *others)]

    first = functions(1.0)
    assert first == functions(1.0) and len({*first, *functions(2.0)}) == 2 * len(first)
    assert digest(lambda p: p.A + 1) != digest(lambda p: p.A + 2) != digest(lambda p: p.B + 2)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert functions(1.0)[0] != first[0]


@pytest.mark.slow
def test_a_function_is_the_same_in_another_process():
    script = """
import equinox as eqx, jax, numpy as np, optax, lqgjax as lj
from lqgjax import riccati_controller
from lqgjax.sweeps.functions.function_identity import identified
held = eqx.nn.MLP(2, 2, 2, 1, key=jax.random.key(0)), optax.adam(0.1), {"a", "b"}, jax.random.key(1)
more = lj.Plant(-1, 1, 1, G=1, dt=1), jax.jit(lambda x: x in {"c", "d"}), np.linalg.eig, object()
import control, dataclasses, enum, scipy.stats
Kind = enum.Enum("Kind", "slow fast stiff noisy damped")
@dataclasses.dataclass(slots=True)
class Options:
    tags: set
names = {kind.name for kind in Kind}
unordered = Options(names), set(Kind), dict.fromkeys(names), dict.fromkeys(set(Kind))
foreign = scipy.stats.norm(1, 2), control.tf(1, [1, 2]), np.random.default_rng(), np.random.normal
values = held, more, unordered, foreign
with identified(lambda p: (values, riccati_controller(p), jax.numpy.sin)) as found:
    print(found)
"""
    texts = script, "# A comment moves every line.\n" + script
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", text], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for text, seed in zip(texts, "12", strict=True)
    )
    assert first == second


def test_a_plant_keeps_its_names_and_the_meaning_of_its_noise(tmp_path):
    def method(plant, noise):
        return {"W": plant.replace(W=noise).W[1, 1], "letters": len(plant.input_names[0])}

    one = lj.Plant(-np.eye(2), [0, 1], [1, 0], G=[[0], [3]], input_names=["force"], dt=0.1)
    named = {"a": one, "b": one.replace(input_names=["u"])}
    for folder, plants, letters in ("one", one, [5, 5]), ("named", named, [5, 1]):
        found = run(plants, tmp_path / folder, method=method, parameters={"noise": [1.0, 2.0]})
        assert found.table(["W", "letters"]).to_pydict() == {"W": [9, 18], "letters": letters}


def test_parameters_label_a_built_in_method(tmp_path):
    labels = {"kind": ["a", "b"] * 16, "pair": np.ones((WIDTH, 2)), "seed": 7}
    results = run(batch(), tmp_path, parameters=labels)
    last = {"kind": "b", "pair": [1, 1], "seed": 7}
    assert results.table(list(labels)).to_pylist()[-1] == last
    assert results.summary().certified == WIDTH and results.controller(0).order == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": lambda p: 1.0}, "must return a dict"),
        ({"method": lambda p: {"k": p}}, "returned a Plant"),
        ({"method": lambda p: {"pole": p.A.astype(complex)}}, "returned a complex128"),
        ({"method": lambda p: {"states": 1}}, "own column 'states'"),
        ({"method": lambda p, x: {"x": x}, "parameters": {"x": 1}}, "a parameter and a result"),
        ({"method": priced, "steps": 3}, "built-in methods"),
        ({"parameters": {"cost": 1}}, "own column 'cost'"),
        ({"parameters": {"mass": [1, 2]}}, "each of the 32 plants"),
        ({"parameters": {"mass": [None] * WIDTH}}, "real numbers"),
        ({"parameters": [1]}, "must be a dict"),
    ],
)
def test_bad_functions_and_parameters(options, message, tmp_path):
    with pytest.raises(lj.InputError, match=message):
        run(batch(), tmp_path, **options)
