"""However a public function is called, it has one answer, and a derivative that is right or raises.

The second of the three items is a plant that nothing stabilizes. The ways of calling a function
share their code between the time domains, so a row's second domain checks only its derivatives.
They are taken under jit and vmap, and compared with differences of direct calls.
"""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import lqgjax as lj
from lqgjax.base.trees import item, stack, with_fields

from .calls import CALLS
from .problems import random_plant, scipy_controller
from .test_jax_modes import searching_for_nan

pytestmark = pytest.mark.slow


@functools.cache
def pairs(domain):
    plants = [random_plant(seed, 2, 1, 2, stable=True) for seed in (3, 3, 4)]
    ks = [scipy_controller(plant, 3) for plant in plants]
    plants[1] = plants[1].replace(A=np.diag([0.5, -1]), B=[0, 1])
    if domain == "continuous":
        return list(zip(plants, ks, strict=True))
    dt, identity = 0.2, np.eye(2)
    plants = [p.replace(A=identity + dt * p.A, B=dt * p.B, dt=dt) for p in plants]
    ks = [lj.Controller(identity + dt * k.A, dt * k.B, k.C, [0.03, -0.02], dt=dt) for k in ks]
    return list(zip(plants, ks, strict=True))


def parts(result):
    leaves = jax.tree.leaves_with_path(result)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def assert_agree(found, expected, how):
    """Integers, such as a status, are equal. So are the places of NaN and infinity."""
    found, expected = parts(found), parts(expected)
    assert found.keys() == expected.keys(), how
    for path, a in found.items():
        a, e = np.asarray(a), np.asarray(expected[path])
        assert (a.shape, a.dtype) == (e.shape, e.dtype), (how, path)
        size = abs(e[np.isfinite(e)].astype(complex)).max(initial=0)
        # A peak is flat, so its place has half the digits of its height.
        atol = (1e-3 if "frequency" in path else 1e-7) * size + 1e-10
        np.testing.assert_allclose(a, e, rtol=0, atol=atol, err_msg=f"{how}: {path}")


def moved(pair, t):
    """Every matrix of the plant and the controller, a step along a fixed direction."""
    rng = np.random.default_rng(0)

    def step(system, names):
        new = {}
        for name in names:
            if (M := getattr(system, name)) is not None:
                change = rng.normal(size=M.shape[-2:])
                change = change + change.T if name in "QRWV" and name != "WV" else change
                new[name] = M + t * np.broadcast_to(change, M.shape)
        return with_fields(system, **new)

    return step(pair[0], "A B C D Q R N W V WV".split()), step(pair[1], ["A", "B", "C", "direct"])


def as_traced(function, *args):
    """What jit traces, run step by step, so that two traces share their inner programs."""
    traced = jax.jit(function).trace(*args)
    run, structure = jaxpr_as_fun(traced.jaxpr), jax.tree.structure(traced.out_info)
    return lambda *args: jax.tree.unflatten(structure, run(*jax.tree.leaves(args)))


def assert_derivatives(call, evaluate, items):
    """Each part of the first item, by reverse mode, while the bad item shares the parameter."""
    here = parts(evaluate(*items[0]))
    paths = [path for path, a in here.items() if jnp.issubdtype(a.dtype, jnp.inexact)]
    refused = [path for path in paths if re.search(call.refused, path)]
    rng = np.random.default_rng(1)
    weights = {path: rng.normal(size=here[path].shape) for path in paths}

    def weighed(result, weights):
        found = {path: parts(result)[path] for path in weights}
        found = {path: a.real + a.imag if jnp.iscomplexobj(a) else a for path, a in found.items()}
        return {
            p: (jnp.where(np.isfinite(here[p]), a, 0) * weights[p]).sum() for p, a in found.items()
        }

    @jax.grad
    def slope(t, weights):
        first = item(jax.vmap(call.function)(*moved(stack(*items), t)), 0)
        return sum(weighed(first, weights).values())

    for path in refused[: 1 if len(refused) == len(paths) else None]:
        with pytest.raises(ValueError, match=r"has no derivative|Reverse-mode .* does not work"):
            jax.eval_shape(slope, 0.0, {path: weights[path]})
    weights = {path: w for path, w in weights.items() if path not in refused}
    up, down = (weighed(evaluate(*moved(items[0], h)), weights) for h in (1e-5, -1e-5))
    compiled, found, expected = jax.jit(slope), {}, {}
    for path in weights:
        found[path] = float(compiled(0.0, {p: w * (p == path) for p, w in weights.items()}))
        expected[path] = float(up[path] - down[path]) / 2e-5
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "domain"), [(name, domain) for name, call in CALLS.items() for domain in call.domains]
)
def test_one_answer_and_a_right_derivative(name, domain):
    call, items = CALLS[name], pairs(domain)
    direct = [call.function(*pair) for pair in items]
    for path, a in parts(direct[0]).items():
        assert np.isfinite(a).any() or re.search("frequency|gain|phase|delay|youla_costs", path), (
            path
        )
        assert not path.endswith("status") or a == lj.Status.OK

    with searching_for_nan():
        for path, a in parts(call.function(*items[0])).items():
            assert not np.isnan(a).any(), path

    # The cost and the optimum stand for all in how a sample time passes through each transform.
    if domain != call.domains[0] and name not in ("cost", "optimum"):
        assert_derivatives(call, call.function, items[:2])
        return

    jitted = as_traced(call.function, *items[0])
    assert_agree([jitted(*pair) for pair in items], direct, "jit")
    assert_agree(as_traced(lambda: call.function(*items[0]))(), direct[0], "closed over")
    for how, function, count in ("vmap", jax.vmap(call.function), 2), ("batch", call.function, 3):
        found = function(*stack(*items[:count]))
        assert_agree([item(found, i) for i in range(count)], direct[:count], how)
    assert_derivatives(call, jitted, items[:2])
