"""C headers: compiled with every warning as an error, and run beside `step`."""

import ctypes
import functools
import itertools
import shutil
import subprocess

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax import cli

from .discrete_problems import scipy_discrete_cost
from .problems import assert_close
from .test_policy import KEY, motor, pair

FLAGS = "-Wall -Wextra -pedantic -Werror -Wconversion -Wshadow -Wdouble-promotion -O2".split()
LANGUAGES = {"c": ("cc", "-std=c99"), "c++": ("c++", "-std=c++11")}
DRIVER = """
#include "loop.h"
#include "loop.h"
#ifdef __cplusplus
extern "C"
#endif
void run(int steps, const REAL *y, REAL *u)
{
    loop_state s;
    loop_init(&s);
    for (int t = 0; t < steps; ++t) loop_step(&s, y + t * loop_Y_SIZE, u + t * loop_U_SIZE);
}
"""


@pytest.fixture
def in_c(tmp_path):
    """What a header outputs for rows of y."""
    numbers = itertools.count()

    def run(text, y, inputs, real="double", language="c"):
        compiler, standard = LANGUAGES[language]
        if not shutil.which(compiler):
            pytest.skip(f"There is no compiler called {compiler}.")
        (tmp_path / "loop.h").write_text(text, encoding="ascii")
        library = tmp_path / f"loop{next(numbers)}.so"
        options = [standard, *FLAGS, f"-DREAL={real}", "-shared", "-fPIC", "-I", tmp_path]
        call = [compiler, *options, "-o", library, "-x", language, "-"]
        built = subprocess.run(call, input=DRIVER, text=True, capture_output=True)
        assert built.returncode == 0, built.stderr
        y = np.ascontiguousarray(y, real[0])
        u = np.empty((len(y), inputs), y.dtype)
        ctypes.CDLL(str(library)).run(len(y), *(ctypes.c_void_p(a.ctypes.data) for a in (y, u)))
        return u.astype(float)

    return run


def stepped(k, y):
    return jax.lax.scan(k.step, k.init() if hasattr(k, "init") else np.zeros(k.order), y)[1]


@functools.cache
def stable(D=False, feedthrough=True, **sizes):
    return pair(6, D, feedthrough, radius=0.8, **sizes)


EXPORTED = {
    "controller": lambda: stable()[1],
    "no D": lambda: stable(feedthrough=False)[1],
    "static": lambda: lj.Controller(
        np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [1, -2], dt=1
    ),
    "servo": lambda: motor()[1],
    "idle policy": lambda: lj.YoulaPolicy(*stable()),
    "servo with a limit": lambda: lj.YoulaPolicy(*motor(), limit=12),
    "each side": lambda: lj.YoulaPolicy(*stable(), limit=([-0.1, -np.inf], [np.inf, 0.05])),
    "plant with D": lambda: lj.YoulaPolicy(*stable(True, False), limit=0.05),
    "both with D": lambda: lj.YoulaPolicy(*pair(4, D=True, m=1, radius=0.9), limit=0.2),
}


@pytest.mark.parametrize("real", ["double", "float"])
@pytest.mark.parametrize("kind", EXPORTED)
@pytest.mark.filterwarnings("error")
def test_the_header_does_what_step_does(kind, real, in_c):
    k = EXPORTED[kind]()
    y = np.random.default_rng(0).normal(size=(60, getattr(k, "controller", k).B.shape[1]))
    expected, text = stepped(k, y), lj.io.to_c(k, dtype=real)
    assert "#include" not in text and ("double" in text) == (real == "double")
    for language in LANGUAGES:
        found = in_c(text, y, expected.shape[1], real, language)
        assert_close(found, expected, 1e-11 if real == "double" else 2e-4)
    if getattr(k, "limit", None) is not None:
        assert np.array_equal(found, np.clip(found, *np.array(k.limit)))
        assert np.isin(expected, k.limit).any()


@pytest.mark.slow
def test_a_tuned_pid_with_a_limit(in_c):
    plant = lj.discretize(lj.Plant([[-10, 1], [-0.02, -2]], [0, 2], [1, 0], R=1e-3, V=1e-3), 0.01)
    k = lj.tune(plant, structure="pid", integral_weight=0.1).controller
    policy = lj.YoulaPolicy(plant, k, limit=12)
    run = lj.simulate(plant, policy, steps=600, reference=1)
    assert run.u.max() == 12 and run.y.max() < 1.05
    y = np.hstack([run.y, np.ones((600, 1))])
    assert_close(in_c(lj.io.to_c(policy, dtype="float"), y, 1, "float"), run.u, 1e-5)


def test_float_survives_a_companion_form_that_is_sampled_fast(in_c):
    """Rounding its matrix as it stands would make it unstable."""
    A, B, C, D = scipy.signal.tf2ss(*scipy.signal.butter(4, 0.004))
    assert abs(np.linalg.eigvals(A.astype(np.float32).astype(float))).max() > 1
    k, y = lj.Controller(A, B, C, D, dt=1e-3), np.ones((5000, 1))
    assert_close(in_c(lj.io.to_c(k, dtype="float"), y, 1, "float"), stepped(k, y), 1e-5)


@pytest.mark.filterwarnings("error")
def test_an_integrator_in_a_companion_form_draws_no_warning():
    analog = 900 * np.poly([-1, -2, -2]), np.poly([0, -3, -3, -30])
    k = lj.Controller(
        *scipy.signal.tf2ss(*scipy.signal.bilinear(-analog[0], analog[1], 1e3)), dt=1e-3
    )
    plant = lj.discretize(lj.Plant([[-1, 1], [0, -5]], [0, 1], [1, 0]), 1e-3)
    assert lj.io.to_c(k, dtype="float", plant=plant) and lj.io.to_c(k, dtype="float")


def test_float_loses_no_small_error_in_an_integrator(in_c):
    y = np.append(1, np.full(100_000, 1e-8))[:, None]
    found = in_c(lj.io.to_c(lj.Controller(1, 1, 1, dt=1), dtype=np.float32), y, 1, "float")
    assert found[-1, 0] == pytest.approx(1.001, rel=1e-6)


def rounded_controller(text, like):
    """The numbers in a header, read back."""
    tables = (part.split("};")[0].replace("f", "") for part in text.split("] = {")[1:])
    to_u, to_change = (
        np.array(eval(t.replace("{", "[").replace("}", "]").strip().join("[]")), np.float32).astype(
            float
        )
        for t in tables
    )
    r = like.B.shape[1]
    A = np.eye(like.order) + to_change[:, r:]
    return lj.Controller(A, to_change[:, :r], to_u[:, r:], to_u[:, :r], dt=like.dt)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_poor_coordinates_cost_nothing_in_float(seed):
    (plant, k), rng = pair(seed), np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in "UV")
    T = 10 ** rng.uniform(-20, 20) * U @ np.diag([1, 1e2, 1e4]) @ V
    poor = lj.Controller(
        np.linalg.solve(T, k.A @ T), np.linalg.solve(T, k.B), k.C @ T, k.D, dt=k.dt
    )
    for given in plant, None:
        found = rounded_controller(lj.io.to_c(poor, dtype="float", plant=given), k)
        assert scipy_discrete_cost(plant, found) == pytest.approx(
            scipy_discrete_cost(plant, k), 1e-4
        )


def test_rounding_that_costs_stability_or_performance():
    plant, k = lj.Plant(1.9 - 1e-8, 1, 1, dt=1), lj.Controller(0, 0, 0, -0.9, dt=1)
    assert lj.io.to_c(k, plant=plant)
    with pytest.raises(lj.SolverError, match="Rounded to float, the controller does not stabilize"):
        lj.io.to_c(k, dtype="float", plant=plant)
    with pytest.warns(UserWarning, match=r"adds 2.4\d% to the cost"):
        lj.io.to_c(k, dtype="float", plant=plant.replace(A=1.9 - 1e-6))
    with pytest.raises(lj.SolverError, match="too large for float"):
        lj.io.to_c(lj.Controller(0, 0, 0, 1e40, dt=1), dtype="float")
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.io.to_c(k, plant=plant.replace(A=3))


def test_names_stay_text(in_c):
    names = ["*/ int x = ; /*", "a\\\n#error ??/", "$name \N{GREEK SMALL LETTER THETA}\0", "//*"]
    plant, k = stable()
    text = lj.io.to_c(k, plant=plant.replace(input_names=names[:2], output_names=names[2:]))
    assert "measurement <U+0024>name <U+03B8>" in text and text.split("*/")[1].startswith(
        "\n#ifndef"
    )
    for language in LANGUAGES:
        assert_close(in_c(text, np.eye(2), 2, language=language), stepped(k, np.eye(2)), 1e-12)
    assert "int_step(int_state *s" in lj.io.to_c(k, "int")


@pytest.mark.parametrize(
    ("what", "options", "message"),
    [
        (lambda: lj.Controller(-1, 1, 1), {}, "discretize"),
        (lambda: lj.YoulaPolicy(*pair(), key=KEY), {}, "network"),
        (lambda: lj.Controller(np.ones((2, 1, 1)), 1, 1, dt=1), {}, "batch"),
        (lambda: lj.servo(motor()[0]), {}, r"\.controller"),
        (lambda: stable()[1], {"dtype": "half"}, '"double" or "float"'),
        (lambda: stable()[1], {"plant": lj.Plant(1, 1, 1, dt=0.1)}, "B_K"),
        *(
            (lambda: stable()[1], {"name": n}, "identifier")
            for n in ("", "a b", "1", "_a", "a\n", 1)
        ),
    ],
)
def test_what_is_refused(what, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.io.to_c(what(), **options)


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch, capsys, in_c):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.toml").write_text("A = [[-1]]\nB = [[1]]\nC = [[1]]\n")
    (tmp_path / "own.toml").write_text("Ak = -0.5\nBk = 1\nCk = -0.2\n")
    plant = lj.discretize(lj.Plant(-1, 1, 1), 0.1, delay=0.05)
    k, y = lj.servo(plant).controller, np.random.default_rng(0).normal(size=(40, 2))
    policy = lj.YoulaPolicy(plant, k, limit=(-0.2, 0.3))
    for name, value in (
        ("k.npz", k),
        ("policy.json", policy),
        ("analog.mat", lj.Controller(-1, 1, 1)),
    ):
        lj.io.save(name, value)
    for words, expected in [
        ("k.npz", k),
        ("policy.json", policy),
        ("lag.toml k.npz --delay 0.05 --limit 0.3 --lower -0.2", policy),
        ("policy.json --upper 0.1", policy.replace(limit=(-0.2, 0.1))),
        ("policy.json --limit 0.1", policy.replace(limit=0.1)),
    ]:
        assert cli.main(["export", *words.split()]) == 0
        assert_close(in_c(capsys.readouterr().out, y, 1), stepped(expected, y), 1e-12)
    assert cli.main("export k.npz --float --name pump -o pump.h".split()) == 0
    assert (tmp_path / "pump.h").read_text() == lj.io.to_c(k, "pump", dtype="float")
    for words, message in [
        ("analog.mat", "--sample-time"),
        ("lag.toml analog.mat", "--sample-time"),
        ("lag.toml own.toml --sample-time 0.1", "controller is continuous"),
        ("k.npz --limit 1", "plant's FILE"),
        ("k.npz -o k.npz", "also an input"),
        ("lag.toml k.npz --limit 1,2", "for 1 input"),
    ]:
        assert cli.main(["export", *words.split()]) == 2 and message in capsys.readouterr().err
