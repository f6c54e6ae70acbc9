"""Files with many models: a batch, one by its index, or a table to choose from."""

import json
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from matio.utils.matclass import MatlabOpaque

import lqgjax as lj
from lqgjax.base.trees import item, stack
from lqgjax.cli import main

from .problems import assert_close, random_plant, scipy_optimum
from .test_io_meaning import SAMPLED, SPRING, read
from .test_io_models import POINTS, as_json, both_versions, cell, matlab, response, saved, ss

KEYS = "ABCD"
PLANTS = [lj.Plant(p.A, p.B, p.C, D=p.D) for p in map(random_plant, range(4))]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr("lqgjax.cli.jax_setup.start_jax", lambda: None)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def fields(plant, keys=KEYS):
    return {key: np.asarray(getattr(plant, key)) for key in keys}


def cells(entries, shape=None):
    found = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        found[index] = entry
    return found.reshape(shape or (1, -1), order="F")


def structs(entries, shape=None):
    found = np.array([tuple(e.values()) for e in entries], [(key, object) for key in entries[0]])
    return found.reshape(shape or (1, -1), order="F")


def model_array(plants, shape):
    data = [ss(plant).properties["Data_"] for plant in plants]
    return MatlabOpaque({"Data_": cells(data, shape)}, "ss")


LAYOUTS = {
    "struct array": lambda ps, shape: {"lin": structs(list(map(fields, ps)), shape)},
    "cells of structs": lambda ps, shape: {"lin": cells(list(map(fields, ps)), shape)},
    "cells of objects": lambda ps, shape: {"lin": cells(list(map(ss, ps)), shape)},
    "objects in structs": lambda ps, shape: {
        "runs": {"points": structs([{"speed": 1.0, "lin": ss(p)} for p in ps], shape)}
    },
    "array of objects": lambda ps, shape: {"lin": model_array(ps, shape)},
    "cells of matrices": lambda ps, shape: {
        key: cells([fields(p)[key] for p in ps], shape) for key in KEYS
    },
    "pages": lambda ps, shape: {
        key: np.stack([fields(p)[key] for p in ps], -1).reshape(*M.shape, *shape, order="F")
        for key, M in fields(ps[0]).items()
    },
}


@both_versions
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(4, 1), (2, 2)], ids=str)
def test_each_way_to_store_operating_points(version, layout, shape):
    path = saved(version, **LAYOUTS[layout](PLANTS, shape), R=3.0)
    expected = stack(*PLANTS).replace(R=3)
    assert_close(read(path, dt=0)[0], expected, 0)
    assert_close(read(path, index=1, dt=0)[0], item(expected, 1), 0)
    name = "A" if layout in ("pages", "cells of matrices") else "lin"
    name = "runs.points(3).lin" if layout == "objects in structs" else f"{name}(3)"
    for spelling in name, name.replace("(3)", "{3}"), name.replace("(3)", "(:,:,3)"):
        assert_close(read(path, variable=spelling, dt=0)[0], item(expected, 2), 0)
    with pytest.raises(lj.InputError, match="index counts from 0, so it is at most 3"):
        lj.load_plant(path, index=4)


def test_text_files_numpy_and_our_own():
    batch, listed = stack(*PLANTS), list(map(fields, PLANTS))
    np.savez("stack.npz", **fields(batch))
    scipy.io.savemat("first.mat", fields(batch))
    Path("list.json").write_text(json.dumps(listed, default=np.ndarray.tolist))
    tables = ("".join(f"{k} = {M.tolist()}\n" for k, M in one.items()) for one in listed)
    Path("tables.toml").write_text("".join(f"[[plant]]\n{table}" for table in tables))
    lj.io.save("ours.npz", batch)
    paths = "stack.npz", "first.mat", "list.json", "tables.toml", "ours.npz", as_json(points=listed)
    for path in paths:
        assert_close(read(path, dt=0)[0], batch, 0)
        assert_close(read(path, index=3, dt=0)[0], PLANTS[3], 0)


def test_each_model_has_its_own_weights_and_time():
    points = [
        SAMPLED | {"Ts": t, "G": [0, t], "W": 2, "speed": t, "InputName": "u"} for t in (0.1, 0.2)
    ]
    batch, remark = read(as_json(points=points))
    assert batch.dt.tolist() == [0.1, 0.2] and batch.input_names == ("u",)
    assert_close(batch.replace(W=3).W[:, 1, 1], [0.03, 0.12], 1e-15)
    assert remark.count("G is taken") == 1 and "Not used: points(:).speed." in remark
    assert read(as_json(points=[SAMPLED, SAMPLED], Ts=0.1))[0].dt == 0.1

    ratios = read(as_json(points=[{"num": gain, "den": [1, 2]} for gain in (1, 3)]))[0]
    assert_close(response(item(ratios, 1)).ravel(), 3 / (POINTS + 2), 1e-14)
    shared = {"A": [np.diag([-1, -k]) for k in (2, 3, 4)], "B": [1, 1], "C": [1, 1]}
    batch, remark = read(as_json(**shared, Q=[np.eye(2) * k for k in (1, 2, 3)]))
    assert batch.Q[:, 0, 0].tolist() == [1, 2, 3] and "same B and C" in remark


def test_faults_name_the_model():
    with pytest.raises(lj.InputError, match=r"points\(2\): .*B must have shape"):
        lj.load_plant(as_json(points=[SPRING, SPRING | {"B": [1, 2, 3]}]))
    with pytest.raises(lj.InputError, match=r"points\(2\) has 1 states.*--index"):
        lj.load_plant(as_json(points=[SPRING, {"A": -1, "B": 1, "C": 1}]))
    with pytest.raises(lj.InputError, match=r"one for each model, but the shapes are A \(3, 2, 2"):
        lj.load_plant(as_json(A=np.ones((3, 2, 2)), B=np.ones((4, 2, 1)), C=[1, 0]))
    with pytest.raises(lj.InputError, match="holds 2 controllers"):
        lj.load_controller(as_json(K=[SPRING, SPRING]))
    assert lj.load_controller("model.json", variable="K(2)").order == 2


@pytest.mark.parametrize("lost", "ABC")
@pytest.mark.parametrize("count", [2, 3])
def test_an_entry_that_is_no_model_is_never_dropped_in_silence(lost, count):
    points = [SPRING, {key: M for key, M in SPRING.items() if key != lost}, SPRING][:count]
    assert "no whole model: points(2)." in read(as_json(points=points))[1]


@both_versions
def test_an_entry_keeps_its_place_among_empty_and_unlike_ones(version):
    entries = [ss(PLANTS[0]), np.zeros((0, 0)), fields(PLANTS[2]), ss(PLANTS[3])]
    path = saved(version, lin=cells(entries), **fields(PLANTS[1]))
    for options in {"index": 2}, {"variable": "lin{3}"}:
        assert_close(read(path, dt=0, **options)[0], PLANTS[2], 0)
    for options in {"index": 1}, {"variable": "lin(2)"}:
        with pytest.raises(lj.InputError, match=r"lin\(2\) is empty"):
            lj.load_plant(path, **options)
    assert_close(read(path, variable="lin", dt=0)[0], stack(PLANTS[0], *PLANTS[2:]), 0)
    with pytest.raises(lj.InputError, match="one index"):
        lj.load_plant(path, variable="lin(1,3)")


def test_an_array_may_share_matrices_and_have_other_names():
    points = [{"A": np.diag([-1, -k]), "B": [1, 1], "Cy": [1, k]} for k in (2, 3)]
    batch = read(as_json(points=points, C=[1, 0], D=2))[0]
    assert batch.C[:, 0].tolist() == [[1, 0]] * 2 and batch.D.ravel().tolist() == [2, 2]
    assert read(as_json(points=points), names={"C": "Cy"})[0].C[:, 0, 1].tolist() == [2, 3]


def test_a_model_that_stands_alone_comes_before_an_array():
    plant, remark = read(as_json(sys=SPRING, points=[SAMPLED, SAMPLED]))
    assert plant.A.shape == (2, 2) and "points" in remark


def project(*named):
    """As Model Linearizer saves it: each model is a variable, a result, and part of a plot."""
    local = structs([{"Name": name, "Value": ss(plant)} for name, plant in named])
    results = structs([{"VariableName": name, "Data": {"Value": ss(p)}} for name, p in named])
    plots = {"Variables": {"Value": ss(PLANTS[3])}}
    return {
        "LinearAnalysisToolProject": {"LocalVariables": local, "Results": results, "Plots": plots}
    }


@both_versions
def test_a_linearizer_project(version):
    plant, remark = read(saved(version, **project(("linsys1", PLANTS[0]))))
    assert_close(plant, PLANTS[0], 0)
    assert not remark
    path = saved(version, **project(("linsys1", PLANTS[0]), ("linsys2", PLANTS[1])))
    with pytest.raises(lj.InputError, match=r"--variable linsys1\n.*--variable linsys2$"):
        lj.load_plant(path)
    for name in "linsys2", "LinearAnalysisToolProject.LocalVariables.linsys2":
        assert_close(read(path, variable=name)[0], PLANTS[1], 0)


def test_each_flag_of_the_table_picks_its_model(run):
    G = matlab("tf", 0.5, num=cell([[[0, 1]]]), den=cell([[[1, -0.5]]]))
    saved(G=G, results={"one": fields(PLANTS[0]), "two": fields(PLANTS[1])}, sys=ss(PLANTS[2]))
    code, _, err = run("solve model.mat")
    header, *rows = (line.split(None, 4) for line in err.splitlines()[1:])
    assert code == 2 and header[:4] == ["model", "states", "inputs", "outputs"] and len(rows) == 4
    assert ["tf", "1", "1", "1"] in [row[:4] for row in rows] and "dt = 0.5" in err
    costs = set()
    for *_, rest in rows:
        flag = rest[rest.index("--") :]
        costs.add(float(read("model.mat", variable=shlex.split(flag)[1])[0].A.sum()))
    assert len(costs) == 4


@pytest.mark.slow
def test_sweeps_and_single_solves_of_an_array(run):
    plants = [*PLANTS[:3], random_plant(5, 2, 1, 1)]
    plants = [lj.Plant(p.A, p.B, p.C) for p in plants]
    saved(lin=structs([fields(p, "ABC") for p in plants]), Q=np.ones((5, 5)))
    code, _, err = run("sweep model.mat --ignore Q --method riccati --output rows --dt 0")
    assert code == 0 and "There are 4 models" in err
    rows = lj.sweeps.Results("rows").table().sort_by("index")
    assert rows["name"].to_pylist() == [f"lin({i})" for i in range(1, 5)]
    assert_close(rows["cost"].to_numpy(), list(map(scipy_optimum, plants)), 1e-9)
    as_json(points=[fields(p, "ABC") for p in plants[:3]], type="continuous")
    assert (
        lj.sweep("model.json", "again", method="riccati", progress=False).summary().certified == 3
    )

    code, _, err = run("solve model.json")
    assert code == 2 and "holds 3 models. Choose one with --index, from 0 to 2" in err
    code, out, _ = run("solve model.json --index 1 --method riccati --json")
    assert_close(json.loads(out)["cost"], scipy_optimum(plants[1]), 1e-9)


@pytest.mark.slow
def test_tune_serves_every_model_of_an_array(run):
    plants = [lj.Plant([[0, 1], [-k, -1]], [0, 1], [1, 0]) for k in (1.0, 2.0, 3.0)]
    saved(lin=cells(list(map(ss, plants))))
    code, out, _ = run("tune model.mat --order 2 --over worst --json -o k.json")
    k, costs = lj.load_controller("k.json"), json.loads(out)["plant_costs"]
    assert code == 0
    assert_close(jax.device_get([lj.cost(plant, k) for plant in plants]), costs, 1e-9)
