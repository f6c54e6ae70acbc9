"""Sweeps in processes that get killed: the command on two CPU devices, and Dask on loopback."""

import importlib
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.config as dask_config
import distributed
import jax
import numpy as np
import pytest
import scipy.stats

import lqgjax as lj
from lqgjax import cli
from lqgjax.cli import sweep as command
from lqgjax.sweeps import Results, cluster, generators, methods
from lqgjax.sweeps.folders import store

from .test_sweep import LONG, SEED, SHORT, SIZES, WIDTH, reference, run
from .test_sweep_resuming import over_x

pytestmark = pytest.mark.slow

PATIENCE = 600
FIRST = "chunk-000000.parquet"
ARGUMENTS = (
    f"sweep --count {LONG.count} --seed {SEED} --states {SIZES[0]} --inputs {SIZES[1]} "
    f"--outputs {SIZES[2]} --method riccati --chunk-size {WIDTH}"
).split()


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Start Python with two CPU devices and a compilation cache that this module shares."""
    home, processes = tmp_path_factory.mktemp("processes"), []
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": os.getenv("JAX_COMPILATION_CACHE_DIR", str(home / "cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONPATH": str(Path(lj.__file__).parents[1]),
    }

    def start(*arguments, **options):
        call = [sys.executable, *map(str, arguments)]
        processes.append(subprocess.Popen(call, env=environment, cwd=home, text=True, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def assert_same_rows(table, count=LONG.count):
    """XLA compiles another program for two devices than for one, which can round differently."""
    unbroken = reference().slice(0, count)
    for name in ("index", "status", "certified"):
        assert table[name].equals(unbroken[name])
    for name in ("cost", "optimal_cost", "A_K", "B_K", "C_K"):
        found, expected = (np.array(t[name].to_pylist()) for t in (table, unbroken))
        rows = found.reshape(len(table), -1), expected.reshape(len(table), -1)
        assert (abs(rows[0] - rows[1]).max(1) <= 1e-7 * abs(rows[1]).max(1)).all()


def wait_until(holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_command_resumes_after_a_kill_and_two_devices_give_the_rows_of_one(start, tmp_path):
    out, plot = tmp_path / "out", tmp_path / "summary.png"
    program = ["-c", "import sys, lqgjax.cli; sys.exit(lqgjax.cli.main())", *ARGUMENTS, "-o", out]
    first = start(*program, "--devices", 2)
    wait_until(lambda: len(store.chunk_files(out)) >= 3 or first.poll() is not None)
    first.kill()
    first.wait()
    assert 0 < Results(out).summary().finished < LONG.count

    second = start(*program, "--json", "--plot", plot, stdout=subprocess.PIPE)
    summary = json.loads(second.communicate(timeout=PATIENCE)[0])
    assert second.returncode == 0
    assert (summary["finished"], summary["certified"]) == (LONG.count, LONG.count)
    assert_same_rows(Results(out).table())
    assert not list(out.glob("*.tmp"))
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_results_stay_on_their_device_and_large_lapack_calls_do_not_deadlock(start):
    program = """if True:
        import jax, numpy as np
        from lqgjax.linalg.arithmetic.dense import invert
        from lqgjax.sweeps.devices import map_on_devices, local_devices
        A = np.eye(12) + np.random.default_rng(0).random((1001, 12, 12)) / 20
        second = jax.device_put(A.astype("float32"), jax.devices()[1])
        for _ in range(20):
            assert abs(map_on_devices(invert, A, on=local_devices(2)) @ A - np.eye(12)).max() < 1e-5
            X = jax.jit(jax.vmap(invert))(A), jax.vmap(invert)(second), invert(second[0])
        print([a.device.id for a in X], np.allclose(X[0], X[1], atol=1e-5))
    """
    output = start("-c", program, stdout=subprocess.PIPE).communicate(timeout=PATIENCE)[0]
    assert output.strip() == "[0, 1, 1] True"


@pytest.fixture(scope="module")
def dask(start):
    """A client, and the two worker processes by name. They have x64 off, as JAX's default is."""
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        worker = ["-m", "distributed.cli.dask_worker", local.scheduler_address, "--no-nanny"]
        worker += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        workers = {name: start(*worker, "--nthreads=1", "--name", name) for name in "ab"}
        client.wait_for_workers(2, timeout=PATIENCE)
        yield client, workers


def test_workers_run_a_function_that_holds_an_array(dask, tmp_path):
    third = jax.numpy.ones(()) / 3
    options = {"parameters": {"mass": np.arange(70.0)}, "client": dask[0]}
    found = run(SHORT, tmp_path, method=lambda plant, mass: {"x": third * mass}, **options)
    assert found.table()["x"].to_pylist() == list(np.arange(70) * (1 / 3))


MODULE = """
GAIN = 2
def method(plant, x):
    return {"y": GAIN * x * (x == 13)}
"""


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("code", "GAIN * x", "GAIN * x * x"), ("value", "2", "20"), ("name", "method", "renamed")],
)
def test_a_worker_with_an_older_module_is_refused(name, old, new, dask, tmp_path, monkeypatch):
    """The edit changes one row, which a sample of the rows would miss."""
    client, file = dask[0], tmp_path / f"study_of_{name}.py"
    file.write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: sys.path.append(str(tmp_path)))
    module = importlib.import_module(file.stem)
    options = {"client": client, "count": 40, "recheck": 1}
    assert sum(over_x(module.method, tmp_path / "old", **options).table()["y"].to_pylist()) == 26
    file.write_text(MODULE.replace(old, new))
    importlib.reload(module)
    with pytest.raises(lj.InputError, match=rf"{file.stem}.* Restart the workers"):
        over_x(getattr(module, "renamed", module.method), tmp_path / "new", **options)
    assert [path.name for path in (tmp_path / "new").iterdir()] == [".lock"]


def test_a_workers_rows_are_compared_with_the_clients(dask, tmp_path, monkeypatch):
    def method(plant, x):
        """Only later chunks depend on what differs."""
        return {"y": x * (float(os.getenv("GAIN", "1")) if x > 3 else 1)}

    monkeypatch.setenv("GAIN", "2")
    with pytest.raises(lj.InputError, match=r"gives other rows than this process: 'y' of row"):
        over_x(method, tmp_path / "checked", client=dask[0])
    assert [path.name for path in store.chunk_files(tmp_path / "checked")] in ([], [FIRST])
    trusted = over_x(method, tmp_path / "trusted", client=dask[0], recheck=0)
    assert trusted.table()["y"].to_pylist() == list(range(12))


def test_what_only_a_worker_can_give_is_kept_with_a_warning(dask, tmp_path):
    methods = {
        "pid": lambda plant, x: {"pid": os.getpid(), "y": x},
        "threads": lambda plant, x: {"threads": distributed.get_worker().state.nthreads},
        "drawn": lambda plant, x: {"drawn": x + np.random.normal()},
    }
    for column, method in methods.items():
        with pytest.warns(UserWarning, match=rf"\['{column}'\] from the Dask workers"):
            rows = over_x(method, tmp_path / column, client=dask[0]).table()
        assert (len(rows), rows[column].null_count) == (12, 0)


@pytest.mark.filterwarnings("ignore:.*could not be checked")
def test_chunks_never_repeat_the_draws_of_a_copied_generator(dask, tmp_path):
    for draw in np.random.default_rng(0).normal, scipy.stats.norm().rvs:
        with pytest.raises(lj.InputError, match=r"repeat the same draws\. Give it a key"):
            over_x(lambda plant, x: {"y": draw()}, tmp_path, client=dask[0])
        assert not store.chunk_files(tmp_path)


def test_a_worker_with_another_python_is_refused_for_a_function(dask, tmp_path, monkeypatch):
    ours = cluster.library_versions() | {"python": "3.99.0"}
    monkeypatch.setattr(cluster, "library_versions", lambda: ours)
    with pytest.raises(lj.InputError, match=r"Python is 3\.\S+ there and 3\.99\.0 here"):
        over_x(lambda plant, x: {"y": 10 * x}, tmp_path, client=dask[0])
    assert run(SHORT, tmp_path, client=dask[0]).summary().certified == SHORT.count


def test_a_worker_killed_mid_run_loses_and_doubles_no_row(dask, tmp_path):
    client, workers = dask
    names = {address: w["name"] for address, w in client.scheduler_info()["workers"].items()}

    def kill_a_busy_worker():
        wait_until(lambda: len(store.chunk_files(tmp_path)) >= 3)
        tasks = client.processing()
        workers[names[max(tasks, key=lambda address: len(tasks[address]))]].kill()
        return len(store.chunk_files(tmp_path)) * WIDTH

    with ThreadPoolExecutor(1) as pool:
        stored_at_the_kill = pool.submit(kill_a_busy_worker)
        results = run(LONG, tmp_path, client=client, devices=None)
    assert stored_at_the_kill.result() < LONG.count
    assert len(client.nthreads()) == 1
    assert_same_rows(results.table())


def test_the_command_takes_a_schedulers_address(dask, tmp_path, capsys, monkeypatch):
    sent, submit = [], distributed.Client.submit

    def record(client, function, versions, job, **options):
        sent.append(pickle.loads(job))
        return submit(client, function, versions, job, **options)

    monkeypatch.setattr(distributed.Client, "submit", record)
    address = dask[0].scheduler.address
    assert main(*ARGUMENTS, "--count", 70, "-o", tmp_path, "--scheduler", address) == 0
    assert "certified  70 (100%)" in capsys.readouterr().out
    assert_same_rows(Results(tmp_path).table(), SHORT.count)
    # The workers got the recipe, and made the plants themselves.
    assert [job.chunk.plants for job in sent] == [SHORT] * 3


def test_a_worker_with_other_versions_is_refused(dask, tmp_path, monkeypatch):
    ours = cluster.library_versions() | {"jax": "0.0.1"}
    monkeypatch.setattr(cluster, "library_versions", lambda: ours)
    with pytest.raises(lj.InputError, match=r"jax is .* there and 0\.0\.1 here"):
        run(SHORT, tmp_path, client=dask[0])
    assert not store.chunk_files(tmp_path)


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "shut down"])
def test_a_scheduler_lost_mid_run_is_one_line(end, start, tmp_path):
    card, out = tmp_path / "scheduler.json", tmp_path / "out"
    options = ["--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    scheduler = start("-m", "distributed.cli.dask_scheduler", *options, "--scheduler-file", card)
    wait_until(lambda: card.exists() and card.read_text().endswith("}"))
    program = ["-c", "import sys, lqgjax.cli; sys.exit(lqgjax.cli.main())", *ARGUMENTS, "-o", out]
    address = json.loads(card.read_text())["address"]
    sweep = start(*program, "--quiet", "--scheduler", address, stderr=subprocess.PIPE)
    assert "waits for one" in sweep.stderr.readline()
    scheduler.send_signal(end)
    (line,) = sweep.communicate(timeout=PATIENCE)[1].splitlines()
    assert sweep.returncode == 3
    assert "scheduler was lost" in line and "run the command again" in line


def test_a_scheduler_that_does_not_answer_is_one_line(tmp_path, capsys):
    with socket.socket() as deaf, dask_config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(*ARGUMENTS, "-o", tmp_path, "--quiet", "--scheduler", address) == 3
        with pytest.raises(lj.InputError, match="No Dask scheduler answers"):
            run(SHORT, tmp_path, client=address)
    (line,) = capsys.readouterr().err.splitlines()
    assert address in line and line.endswith("run the command again.")
    assert not list(tmp_path.iterdir())


def test_a_closed_client_is_a_lost_connection(dask, tmp_path):
    client = distributed.Client(dask[0].scheduler.address, set_as_default=False)
    client.close()
    with pytest.raises(ConnectionError, match="scheduler was lost"):
        run(SHORT, tmp_path, client=client)


def main(*arguments):
    """The command in this process, whose JAX settings it must leave alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cli.jax_setup, "start_jax", lambda: None)
        patch.setattr(cli.jax_setup, "use_cpu_devices", lambda count: None)
        return cli.main([str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either a FOLDER"),
        (". --states 3", "--states is for random plants"),
        (".", "has no plant files"),
        ("--count 5 --seed -1", "--seed must be"),
        ("--count 5 --devices 0", "devices must be"),
        ("--count 5 --plot out/a.png", "outside out"),
        ("--count 5 --method policy-gradient --max-rounds 3", "policy_gradient has no max_rounds"),
    ],
)
def test_the_command_names_bad_arguments(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main("sweep", "-o", "out", *arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_command_offers_every_method_and_family():
    assert (tuple(methods._METHODS), generators.FAMILIES) == (command.METHODS, command.FAMILIES)
