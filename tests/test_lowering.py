"""Every public numerical function lowers for CUDA, and the Youla engine stays on the device."""

import re

import jax
import numpy as np
import optax
import pytest

import lqgjax as lj
from lqgjax.run.cache import libraries_called

from .calls import CALLS, HOST
from .problems import example_1, example_start

pytestmark = pytest.mark.slow

# The table has each function with its usual options. These bring in code that it does not reach.
OTHER_OPTIONS = [
    lambda p, k: lj.random_plants(jax.random.key(0), 3),
    lambda p, k: lj.linalg.solve_discrete_lyapunov(p.A, p.Q),
    lambda p, k: lj.linalg.solve_dare(p.A, p.B, p.Q, p.R, p.N, p.W),
    jax.value_and_grad(lj.cost, (0, 1)),
    lambda p, k: jax.value_and_grad(lj.optimal_cost)(p),
    lambda p, k: jax.grad(lambda p: lj.solve(p, k).cost)(p),
    lambda p, k: lj.youla_descent(p, k, optimizer=optax.lbfgs(), whitened=True),
    lambda p, k: jax.grad(
        lambda p: lj.youla_descent(p, k, basis=lj.Laguerre(4), whitened=True).cost
    )(p),
]


def rows(on_gpu):
    """`design` is lowered beside its other tests, and so is the engine in discrete time."""
    calls = (call for name, call in CALLS.items() if name != "design")
    return [c.function for c in calls if c.on_gpu == on_gpu and "continuous" in c.domains]


def lowered(functions, platform, dtype):
    """As one program, so that what they share is lowered once."""
    args = jax.tree.map(lambda M: np.stack([M] * 40).astype(dtype), (example_1(), example_start(1)))
    with jax.enable_x64(dtype == np.float64):
        every = jax.vmap(lambda p, k: [function(p, k) for function in functions])
        return jax.jit(every).trace(*args).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("on_gpu", ["stays", HOST])
def test_lowers_for_cuda(on_gpu):
    text = lowered(rows(on_gpu) + (OTHER_OPTIONS if on_gpu == "stays" else []), "cuda", np.float64)
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [call for call in calls if "callback" in call or "lapack" in call]
    assert any("hybrid" in call or "geev" in call for call in calls) == (on_gpu == HOST)
    # This raises for a call that would keep a program out of the cache.
    assert libraries_called(text) <= {"cuhybrid_"}
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_what_needs_a_cpu_says_so():
    with pytest.raises(lj.InputError, match="needs a CPU"):
        lowered(rows("refused"), "cuda", np.float64)


@pytest.mark.quick
def test_lowers_for_a_tpu_in_float32():
    functions = [
        CALLS[name].function for name in ("solve", "diagnose", "youla_descent", "whitened")
    ]
    assert not re.findall("f64|callback|lapack", lowered(functions, "tpu", np.float32))
