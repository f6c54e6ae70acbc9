"""C headers of policies that have our network: compiled, and run in the loop with the plant."""

import functools
import re
import string

import equinox as eqx
import jax
import numpy as np
import pytest

import lqgjax as lj
from lqgjax import cli
from lqgjax.base.trees import stack, with_fields
from lqgjax.io.export import network_rounding
from lqgjax.io.export.c_header import _increments
from lqgjax.io.export.network_law import network_law
from lqgjax.simulation.network import ContractingNetwork
from lqgjax.systems.controller import with_references

from . import test_export
from .discrete_problems import matrices
from .problems import assert_close, slow
from .test_export import LANGUAGES, assert_skips_bad_readings, stable
from .test_policy import KEY, motor, pair, randomized

in_c, on_arduino = test_export.in_c, test_export.on_arduino
# These are the tolerances of a header without a network.
TOLERANCE = {"double": 1e-11, "float": 2e-4}

# A row of `given` has the sensor noise, any references, and the process noise. Where the plant has
# a D, y depends on this sample's u, so a step on a copy of the state finds that u first.
IN_THE_LOOP = string.Template("""
#include "loop.h"
static const double A[] = {$A}, B[] = {$B}, C[] = {$C}, D[] = {$D}, closing[] = {$closing};
static void add(double *sum, int rows, const double *M, int columns, const double *vector)
{
    for (int i = 0; i < rows * columns; ++i) sum[i / columns] += M[i] * vector[i % columns];
}
static void step(loop_state *s, const double *y, double *u)
{
    REAL in[loop_Y_SIZE], out[$m];
    for (int i = 0; i < loop_Y_SIZE; ++i) in[i] = (REAL)y[i];
    loop_step(s, in, out);
    for (int i = 0; i < $m; ++i) u[i] = (double)out[i];
}
#ifdef __cplusplus
extern "C"
#endif
void run(int steps, const REAL *given, REAL *found, unsigned *skipped)
{
    double x[$n] = {0}, y[loop_Y_SIZE], u[$m], next[$n];
    loop_state s;
    loop_init(&s);
    for (int t = 0; t < steps; ++t) {
        loop_state copy = s;
        double closed[$m] = {0};
        for (int i = 0; i < loop_Y_SIZE; ++i) y[i] = (double)*given++;
        for (int i = 0; i < $n; ++i) next[i] = (double)*given++;
        add(y, $r, C, $n, x);
        step(&copy, y, u);
        add(closed, $m, closing, $m, u);
        add(y, $r, D, $m, closed);
        step(&s, y, u);
        add(next, $n, A, $n, x);
        add(next, $n, B, $m, u);
        for (int i = 0; i < $n; ++i) x[i] = next[i];
        for (int i = 0; i < $m; ++i) *found++ = (REAL)u[i];
        skipped[t] = s.skipped;
    }
}
""")
TANH = """
#include "loop.h"
void run(int steps, const REAL *y, REAL *u, unsigned *unused)
{
    for (int t = 0; t < steps; ++t) u[t] = loop_lqgjax_tanh(y[t]);
    (void)unused;
}
"""
# After each sample, u[0] says whether any byte of the state other than its count has changed.
CHANGED = """
#include <string.h>
#include "loop.h"
void run(int steps, const REAL *y, REAL *u, unsigned *skipped)
{
    static loop_state s, before;
    loop_init(&s);
    for (int t = 0; t < steps; ++t) {
        REAL ignored[loop_U_SIZE];
        memcpy(&before, &s, sizeof s);
        loop_step(&s, y + t * loop_Y_SIZE, ignored);
        skipped[t] = before.skipped = s.skipped;
        u[t] = memcmp(&before, &s, sizeof s) != 0;
    }
}
"""


def with_network(plant, k, size=0.5, width=5, **options):
    return randomized(lj.YoulaPolicy(plant, k, key=KEY, width=width, **options), size)


def in_other_units(plant, k, x=(1e3, 1, 1e-3), u=(1e-3, 1e2), y=(1e3, 1e-2)):
    x, u, y, by = np.array(x), np.array(u), np.array(y), np.outer
    A, B, C, _, Q, R, N, W, V, WV = matrices(plant)
    weights = Q / by(x, x), R / by(u, u), W * by(x, x), V * by(y, y)
    system = A * by(x, 1 / x), B * by(x, 1 / u), C * by(y, 1 / x)
    plant = lj.Plant(*system, *weights, N=N / by(x, u), WV=WV * by(x, y), dt=plant.dt)
    A, B, C, D = map(np.asarray, (k.A, k.B, k.C, k.D))
    return plant, lj.Controller(A, B / y[None], u[:, None] * C, D * by(u, 1 / y), dt=plant.dt)


def with_pid():
    """Its states are the sum of the errors and a filtered y, whose change is the derivative."""
    k = lj.Controller(np.diag([1, 0.5]), [1, 0.5], [-0.02, 10], -15, dt=0.01)
    k = with_references(k, np.array([[-1.0], [0]]), (0,), np.array([[5.0]]))
    return with_network(motor()[0], k, width=1, limit=12)


POLICIES = {
    "limited": lambda: with_network(*stable(), limit=([-3, -np.inf], [2, 1])),
    "waiting": lambda: with_network(*stable(True, False), limit=2),
    "unstable, in other units": lambda: with_network(*in_other_units(*pair()), size=1),
    "both with D": lambda: with_network(*pair(1, D=True), width=24),
    "servo": lambda: with_network(*motor(), width=1, limit=12),
    "PID": with_pid,
}
POLICIES = {kind: functools.cache(make) for kind, make in POLICIES.items()}


def in_the_loop(policy, steps=200):
    """The C program, the rows that drive it, and the u of the same run in Python."""
    (A, B, C, D, *_, W, V, _), rng = matrices(policy.plant), np.random.default_rng(0)
    w, v = (rng.normal(size=(steps, len(M))) * np.sqrt(np.diag(M)) for M in (W, V))
    # This wild reading is beyond the level at which the network clips its input.
    v[-20] *= 1e3
    references = np.ones((steps, len(policy.controller.tracked or ())))
    given = {"reference": 1} if references.size else {}
    run = lj.simulate(policy.plant, policy, steps=steps, process_noise=w, sensor_noise=v, **given)
    numbers = {"A": A, "B": B, "C": C, "D": D, "closing": np.asarray(policy.closing)}
    texts = {key: ", ".join(map(str, M.ravel())) for key, M in numbers.items()}
    program = IN_THE_LOOP.substitute(texts, n=len(A), m=B.shape[1], r=len(C))
    return program, np.hstack([v, references, w]), np.asarray(run.u)


@pytest.mark.parametrize("kind", ["limited", *map(slow, list(POLICIES)[1:])])
@pytest.mark.filterwarnings("error")
def test_the_header_does_what_the_policy_does_in_the_loop(kind, in_c):
    policy = POLICIES[kind]()
    program, given, expected = in_the_loop(policy)
    sizes = abs(expected).max(0)
    for real, language, flags in ("double", "c", ()), ("float", "c++", ["-Ofast"]):
        text = lj.io.to_c(policy, dtype=real)
        assert "#include" not in text and ("double" in text) == (real == "double")
        found = in_c(text, given, len(sizes), real, language, flags, program)
        assert_close(found / sizes, expected / sizes, TOLERANCE[real])
        if policy.limit is not None:
            assert np.array_equal(found, np.clip(found, *np.array(policy.limit)))
            assert np.isin(expected, policy.limit).any()


@pytest.mark.parametrize("flags", [["-Ofast"], slow(())])
@pytest.mark.parametrize("real", TOLERANCE)
def test_tanh_is_accurate_to_round_off(real, flags, in_c):
    limits = np.finfo(real[0])
    x = np.r_[0, np.geomspace(limits.tiny, limits.max / 2, 5000), np.linspace(0, 25, 50_000)]
    x = np.r_[x, -x].astype(real[0])
    text = lj.io.to_c(POLICIES["limited"](), dtype=real)
    found = in_c(text, x[:, None], 1, real, flags=flags, program=TANH).ravel()
    np.testing.assert_allclose(found, np.tanh(x.astype(float)), rtol=4 * limits.eps, atol=0)
    assert abs(found).max() == 1


@pytest.mark.parametrize(
    ("kind", "real"), [("limited", "float"), slow("limited", "double"), slow("waiting", "float")]
)
def test_a_bad_sample_changes_nothing(kind, real, in_c):
    policy, largest = POLICIES[kind](), float(np.finfo(real[0]).max)
    assert_skips_bad_readings(in_c, policy, real, flags=["-Ofast"])
    # In these units, the largest number overflows in the innovation and nowhere before it.
    policy = with_fields(policy, input_scale=4 * policy.input_scale)
    y = [[1, 2], [np.nan, 1], [largest, 0], [2, 1]]
    changed = in_c(lj.io.to_c(policy, dtype=real), y, 1, real, program=CHANGED)
    assert changed.ravel().tolist() == [1, 0, 0, 1] and in_c.skipped.tolist() == [0, 1, 2, 0]


@pytest.mark.slow
@pytest.mark.parametrize("real", TOLERANCE)
def test_readings_of_every_size_leave_u_within_its_limit(real, in_c):
    rng, largest = np.random.default_rng(0), float(np.finfo(real[0]).max)
    y = rng.uniform(-1, 1, (500, 2)) * largest ** rng.choice([0, 0.5, 0.98, 1], (500, 2))
    y = np.vstack([y, np.ones((5, 2))])
    u = in_c(lj.io.to_c(POLICIES["servo"](), dtype=real), y, 1, real, flags=["-Ofast"])
    assert (abs(u) <= 12).all() and in_c.skipped.any() and not in_c.skipped[-1]


def test_the_comment_counts_the_numbers_and_keeps_the_names():
    policy = POLICIES["limited"]()
    named = policy.plant.replace(output_names=["level", "flow"])
    text = lj.io.to_c(policy, "tank", dtype="float", plant=named, operating_point=([1, 2], [3, 4]))
    assert "measurement flow, whose operating point is 4" in text and "loop_" not in text
    assert "#define tank_U0 {1.0f, 2.0f}" in text
    stored = sum(t.count("f") for t in re.findall(r"FLASH = (.*?);", text, re.S))
    state = re.search(r"typedef struct {(.*?)}", text, re.S)[1]
    remembered = sum(map(int, re.findall(r"\[(\d+)\]", state)))
    assert f"{stored} constant numbers, in {4 * stored} bytes" in text
    assert f"state has {remembered} more" in text


@pytest.mark.slow
@pytest.mark.parametrize("language", LANGUAGES)
def test_an_arduino_runs_a_network_that_is_larger_than_its_ram(language, on_arduino):
    policy = with_network(*stable(), width=24, limit=2)
    assert int(re.search(r"in (\d+) bytes", lj.io.to_c(policy, dtype="float"))[1]) > 2048
    # Arduino's own build optimizes at link time, which must leave the tables in flash.
    assert_skips_bad_readings(on_arduino, policy, "float", language=language, flags=["-flto"])


@pytest.mark.slow
def test_the_gain_that_judges_rounding_is_the_networks_own():
    policy, steps = POLICIES["limited"](), 256
    network, pulse = policy.network, np.eye(steps, 1) * [1e-7, 0]
    response = jax.lax.scan(lambda state, e: network(state, e), network.init(), pulse)[1]
    expected = np.fft.fft(np.asarray(response) @ np.asarray(policy.output_scale).T / 1e-7, axis=0)
    law, z = network_law(policy, _increments(policy.plant)), np.exp(2j * np.pi / steps)
    found = network_rounding._gain(law, z ** np.arange(steps), steepest=False)
    assert_close(found[..., 0], expected, 1e-5)


def with_readout_times(policy, factor):
    network = policy.network
    return policy.replace(network=with_fields(network, readout=factor * network.readout))


def test_a_network_that_magnifies_rounding_warns_or_is_refused():
    policy = POLICIES["limited"]()
    with pytest.warns(UserWarning, match="Rounding to float may change the loop's gain"):
        lj.io.to_c(with_readout_times(policy, 1e5), dtype="float")
    with pytest.raises(lj.SolverError, match="loop through the network may be unstable"):
        lj.io.to_c(with_readout_times(policy, 1e10), dtype="float")
    assert lj.io.to_c(with_readout_times(policy, 1e10))
    for real, factor in ("float", 1e36), ("double", 1e306):
        with pytest.raises(lj.SolverError, match=f"weights are too large for {real}"):
            lj.io.to_c(with_readout_times(policy, factor), dtype=real)


class Subclass(ContractingNetwork):
    """It could compute anything."""


def test_what_is_refused():
    policy = POLICIES["limited"]()
    network = policy.network
    for given, message in [
        (with_fields(policy, learned=eqx.nn.Identity()), r"your own \(Identity\).*key=\.\.\."),
        (with_fields(policy, learned=Subclass(*jax.tree.leaves(network))), "your own"),
        (with_readout_times(policy, np.nan), "NaN or infinite, in its readout"),
        (with_fields(policy, learned=with_fields(network, offsets=np.ones((2, 1)))), "have shape"),
        (with_fields(policy, ends=np.asarray(policy.ends)[::-1]), "not in order"),
        (stack(policy, policy), r"batch shape \(2,\).*policies\[0\]"),
    ]:
        with pytest.raises(lj.InputError, match=message):
            lj.io.to_c(given)
    with pytest.raises(lj.InputError, match="inside a JAX transform"):
        jax.eval_shape(lambda n: lj.io.to_c(policy.replace(network=n)), network)
    with pytest.raises(lj.SolverError, match="does not stabilize"):
        lj.io.to_c(with_fields(policy, status=np.int32(lj.Status.NOT_STABILIZING)))


@pytest.mark.parametrize("suffix", ["npz", slow("json"), slow("mat")])
def test_the_command_exports_a_saved_policy(suffix, tmp_path, capsys):
    policy, path = POLICIES["limited"](), str(tmp_path / f"policy.{suffix}")
    other = with_readout_times(policy, 2)
    for saved, flags, expected in [
        (policy, [], policy),
        (policy, ["--limit", "4"], policy.replace(limit=4)),
        ({"trained": policy, "steps": 600}, [], policy),
        ({"a": policy, "b": other}, ["--controller-variable", "b"], other),
    ]:
        lj.io.save(path, saved)
        assert cli.main(["export", path, *flags]) == 0
        assert capsys.readouterr().out == lj.io.to_c(expected)
    assert cli.main(["export", path]) == 2
