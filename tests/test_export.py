"""C headers: compiled with every warning as an error, and run beside `step`."""

import ctypes
import functools
import itertools
import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lqgjax as lj
from lqgjax import cli

from .discrete_problems import scipy_discrete_cost
from .problems import assert_close
from .test_policy import motor, pair

FLAGS = "-Wall -Wextra -pedantic -Werror -Wconversion -Wshadow -Wdouble-promotion -O2".split()
LANGUAGES = {"c": ("cc", "-std=c99"), "c++": ("c++", "-std=c++11")}
DATA = Path(__file__).parent / "data"
DRIVER = """
#include "loop.h"
#include "loop.h"
#ifdef __cplusplus
extern "C"
#endif
void run(int steps, const REAL *y, REAL *u, unsigned *skipped)
{
    loop_state s;
    loop_init(&s);
    for (int t = 0; t < steps; ++t) {
        loop_step(&s, y + t * loop_Y_SIZE, u + t * loop_U_SIZE);
        skipped[t] = s.skipped;
    }
}
"""
# This uses all that release 3's header offered: the exact types of its functions, the field x, one
# array for both y and u, and any name that it left free.
OLD_PROGRAM = """
#include "loop.h"
int loop_is_finite, loop_limit, loop_advance, stored;
static void (*const init)(loop_state *) = loop_init;
static void (*const step)(loop_state *, const REAL *, REAL *) = loop_step;
#ifdef __cplusplus
extern "C"
#endif
void run(int steps, const REAL *y, REAL *u, unsigned *unused)
{
    static loop_state s;
    init(&s);
    s.x[0] = 1;
    for (int t = 0; t < steps; ++t) {
        REAL signals[loop_Y_SIZE] = {y[2 * t], y[2 * t + 1]};
        step(&s, signals, signals);
        u[t] = signals[0];
    }
    (void)unused;
}
"""
# The bits of y are in flash memory. The bits of each u, and the count of skipped samples, go to the
# serial port, which simavr prints. Sleeping with interrupts off ends the simulation.
AVR_PROGRAM = """
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <string.h>
#include "loop.h"
static const uint32_t readings[] PROGMEM = {READINGS};

static void put(char c)
{
    while (!(UCSR0A & _BV(UDRE0))) {}
    UDR0 = c;
}

static void send(uint32_t word)
{
    put('<');
    for (int shift = 28; shift >= 0; shift -= 4) put("0123456789abcdef"[word >> shift & 15]);
    put('>');
    put('\\n');
}

int main(void)
{
    loop_state s;
    REAL y[loop_Y_SIZE], u[loop_U_SIZE];
    UCSR0B = _BV(TXEN0);
    loop_init(&s);
    for (unsigned t = 0; t < sizeof readings / sizeof y; ++t) {
        memcpy_P(y, readings + t * loop_Y_SIZE, sizeof y);
        loop_step(&s, y, u);
        for (int i = 0; i < loop_U_SIZE; ++i) {
            uint32_t word;
            memcpy(&word, u + i, sizeof word);
            send(word);
        }
        send(s.skipped);
    }
    cli();
    sleep_mode();
    return 0;
}
"""


class BuildError(Exception):
    """It holds the compiler's messages."""


def build(call, source=""):
    built = subprocess.run(call, input=source, text=True, capture_output=True)
    if built.returncode:
        raise BuildError(built.stderr)


@pytest.fixture
def in_c(tmp_path):
    """What a header outputs for rows of y. ``run.skipped`` then has its count after each."""
    numbers = itertools.count()

    def run(text, y, inputs, real="double", language="c", flags=(), program=DRIVER):
        compiler, standard = LANGUAGES[language]
        if not shutil.which(compiler):
            pytest.skip(f"There is no compiler called {compiler}.")
        (tmp_path / "loop.h").write_text(text, encoding="ascii")
        library = tmp_path / f"loop{next(numbers)}.so"
        options = [standard, *FLAGS, f"-DREAL={real}", "-fPIC", "-I", tmp_path]
        # A library that is linked with -ffast-math changes the arithmetic of the whole process.
        part = library.with_suffix(".o")
        build([compiler, *options, *flags, "-c", "-o", part, "-x", language, "-"], program)
        build([compiler, "-shared", "-o", library, part])
        y = np.ascontiguousarray(y, real[0])
        u, run.skipped = np.empty((len(y), inputs), y.dtype), np.zeros(len(y), np.uintc)
        pointers = (ctypes.c_void_p(a.ctypes.data) for a in (y, u, run.skipped))
        ctypes.CDLL(str(library)).run(len(y), *pointers)
        return u.astype(float)

    return run


@pytest.fixture
def on_arduino(tmp_path):
    """The same as `in_c`, on a simulated ATmega328P, which is the processor of an Arduino Uno."""
    if missing := [tool for tool in ("avr-gcc", "avr-g++", "simavr") if not shutil.which(tool)]:
        pytest.skip(f"There is no {missing[0]}. Install gcc-avr, avr-libc and simavr.")

    def run(text, y, inputs, real="float", language="c", flags=()):
        (tmp_path / "loop.h").write_text(text, encoding="ascii")
        bits = np.asarray(y, np.float32).view(np.uint32).ravel()
        program = AVR_PROGRAM.replace("READINGS", ", ".join(f"{word}ul" for word in bits))
        compiler = ["avr-gcc", "-std=gnu99"] if language == "c" else ["avr-g++", "-std=gnu++11"]
        options = ["-mmcu=atmega328p", "-Os", "-Wall", "-Wextra", "-Werror", f"-DREAL={real}"]
        firmware = tmp_path / "loop.elf"
        options += [*flags, "-I", tmp_path, "-o", firmware]
        build([*compiler, *options, "-x", language, "-"], program)
        call = ["simavr", "-m", "atmega328p", "-f", "16000000", firmware]
        ran = subprocess.run(call, text=True, capture_output=True, timeout=60)
        words = [int(word, 16) for word in re.findall(r"<(\w{8})>", ran.stdout + ran.stderr)]
        rows = np.array(words, np.uint32).reshape(len(y), inputs + 1)
        run.skipped = rows[:, -1]
        return rows[:, :-1].copy().view(np.float32).astype(float)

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


@pytest.mark.parametrize("flags", [(), ["-Ofast"]])
def test_float_loses_no_small_error_in_an_integrator(in_c, flags):
    y = np.append(1, np.full(100_000, 1e-8))[:, None]
    text = lj.io.to_c(lj.Controller(1, 1, 1, dt=1), dtype=np.float32)
    assert in_c(text, y, 1, "float", flags=flags)[-1, 0] == pytest.approx(1.001, rel=1e-6)


def with_bad_readings(k):
    """Random rows of y, in which every entry is NaN or infinite at times, and the good rows."""
    width = getattr(k, "controller", k).B.shape[1]
    y = np.random.default_rng(0).normal(size=(60, width))
    bad = itertools.product(range(width), [np.nan, np.inf, -np.inf, -np.nan])
    for row, (column, value) in zip([0, 1, 9, 20, 21, 22, 35, 50], bad, strict=True):
        y[row, column] = value
    return y, np.isfinite(y).all(1)


def assert_skips_bad_readings(run, k, real, **options):
    """The output is that of the good rows alone, and is held in between."""
    y, good = with_bad_readings(k)
    outputs = np.asarray(stepped(k, y[good]))
    limit = np.array(getattr(k, "limit", None) or (-np.inf, np.inf))
    first = np.clip(np.zeros(outputs.shape[1]), *limit)
    found = run(lj.io.to_c(k, dtype=real), y, outputs.shape[1], real, **options)
    expected = np.vstack([first, outputs])[np.cumsum(good)]
    assert_close(found, expected, 1e-11 if real == "double" else 2e-4)
    assert np.array_equal(found, np.clip(found, *limit))
    assert run.skipped[~good].tolist() == [1, 2, 1, 1, 2, 3, 1, 1] and not run.skipped[good].any()


# A servo's second entry of y is its reference.
GUARDED = {kind: EXPORTED[kind] for kind in ("controller", "static", "servo with a limit")}
GUARDED["limits above zero"] = lambda: lj.YoulaPolicy(*stable(), limit=([0.01, 0.02], 0.3))


@pytest.mark.parametrize("real", ["double", "float"])
@pytest.mark.parametrize("kind", GUARDED)
def test_a_reading_that_is_not_finite_is_skipped(kind, real, in_c):
    assert_skips_bad_readings(in_c, GUARDED[kind](), real)
    assert_skips_bad_readings(in_c, GUARDED[kind](), real, language="c++", flags=["-Ofast"])


def test_the_count_of_skipped_samples_never_wraps_to_zero(in_c):
    in_c(lj.io.to_c(lj.Controller(1, 1, 1, dt=1)), np.full((70_000, 1), np.nan), 1)
    assert np.array_equal(in_c.skipped, np.minimum(np.arange(1, 70_001), 65535))


def assert_survives_overflow(run, real, **options):
    largest = float(np.finfo(real[0]).max)
    # The first of the huge readings overflows in the state, and the second in u.
    k, y = lj.Controller(0.5, 16, 16, 2, dt=1), [1, largest / 2.5, -largest, 1, 1]
    found = run(lj.io.to_c(k, dtype=real), np.c_[y], 1, real, **options)
    assert found.ravel().tolist() == [2, 2, 2, 258, 386] and run.skipped.tolist() == [0, 1, 2, 0, 0]
    # This one fits in the state, from which u would overflow in every later sample.
    y = [largest / 128, 1, 1, 1]
    found = run(lj.io.to_c(k, dtype=real), np.c_[y], 1, real, **options)
    assert found[1:].ravel().tolist() == [0, 2, 258] and run.skipped.tolist() == [0, 1, 0, 0]
    # Readings of every size leave u within its limit.
    rng = np.random.default_rng(0)
    y = rng.uniform(-1, 1, (200, 2)) * largest ** rng.choice([0, 0.5, 0.98, 1], (200, 2))
    text = lj.io.to_c(EXPORTED["servo with a limit"](), dtype=real)
    assert (abs(run(text, y, 1, real, **options)) <= 12).all() and run.skipped.any()


@pytest.mark.parametrize("flags", [(), ["-Ofast"]])
@pytest.mark.parametrize("real", ["double", "float"])
def test_an_overflow_is_skipped(real, flags, in_c):
    assert_survives_overflow(in_c, real, flags=flags)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("real", ["double", "float"])
def test_a_program_for_release_3_works_with_a_new_header(real, language, in_c):
    """Never write the stored headers again: they stand for what users have built on."""
    policy = lj.io.load(DATA / "release_3.npz")["policy"].replace(network=None)
    y = 3 * np.random.default_rng(0).normal(size=(60, 2))
    old, new = (
        in_c(text, y, 1, real, language, program=OLD_PROGRAM)
        for text in ((DATA / f"release_3_{real}.h").read_text(), lj.io.to_c(policy, dtype=real))
    )
    assert_close(new, old, 1e-14 if real == "double" else 1e-6)
    assert new.max() == 2


def slow_filter():
    """With its matrix rounded to 32 bits as it stands, this is unstable."""
    return lj.Controller(*scipy.signal.tf2ss(*scipy.signal.butter(4, 2, fs=1000)), dt=1e-3)


def test_constants_that_are_rounded_to_float_stop_the_build(in_c):
    with pytest.raises(BuildError, match=r"export_as_float|single-precision-constant"):
        in_c(lj.io.to_c(slow_filter()), [[1]], 1, flags=["-fsingle-precision-constant"])


@pytest.mark.parametrize("language", LANGUAGES)
def test_an_arduino_refuses_double_and_the_advice_works(language, on_arduino):
    k, y = slow_filter(), np.ones((1500, 1))
    with pytest.raises(BuildError, match="export as float: lqgjax export --float"):
        on_arduino(lj.io.to_c(k), y, 1, "double", language)
    with pytest.raises(BuildError, match="too_short_so_export_as_float"):
        on_arduino(lj.io.to_c(k), y, 1, "double", language, flags=["-U__DBL_MANT_DIG__"])
    found = on_arduino(lj.io.to_c(k, dtype="float"), y, 1, "float", language)
    assert_close(found, stepped(k, y), 1e-5)


def test_an_arduino_runs_double_if_the_program_allows_it(on_arduino):
    k, y = EXPORTED["servo with a limit"](), np.random.default_rng(0).normal(size=(60, 2))
    found = on_arduino(lj.io.to_c(k), y, 1, "double", flags=["-Dloop_ALLOW_SHORT_DOUBLE"])
    assert_close(found, stepped(k, y), 2e-4)


@pytest.mark.parametrize(("language", "flags"), [("c", ()), ("c++", ["-ffast-math"])])
@pytest.mark.slow
def test_an_arduino_skips_bad_readings_and_overflows(language, flags, on_arduino):
    for make in GUARDED.values():
        assert_skips_bad_readings(on_arduino, make(), "float", language=language, flags=flags)
    assert_survives_overflow(on_arduino, "float", language=language, flags=flags)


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
