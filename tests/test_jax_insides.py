"""Each fact about JAX that `base/jax_insides.py` relies on. A failure here means that one moved."""

import jax
import numpy as np
import pytest

from lqgjax.base import jax_insides
from lqgjax.run.cache import libraries_called
from lqgjax.run.jobs import is_inside_jit

pytestmark = pytest.mark.quick

X = np.arange(6.0).reshape(2, 3)


def test_a_vmap_shows_its_whole_array_its_axis_and_its_name():
    def outer(a, b):
        def inner(c):
            seen.extend(map(jax_insides.as_mapped, (a, b, c)))

        jax.vmap(inner)(a)

    seen = []
    jax.vmap(outer, (1, 0), axis_name="outer")(X, X.T)
    a, b, c = seen
    assert np.array_equal(a.whole, X) and (a.axis, b.axis, a.name) == (1, 0, "outer")
    assert a.vmap == b.vmap != c.vmap and jax_insides.is_tracer(c.whole)


@pytest.mark.parametrize("derivative", [jax.grad, lambda f: lambda x: jax.jvp(f, (x,), (x,))])
def test_a_derivative_shows_its_value_and_is_no_vmap(derivative):
    def function(x):
        seen.append((jax_insides.primal_of(x), jax_insides.as_mapped(x)))
        return x

    seen = []
    derivative(function)(3.0)
    assert seen == [(3.0, None)]


def test_a_callers_jit_is_seen_even_with_no_traced_argument():
    def function(_):
        seen.append(is_inside_jit())

    seen = []
    function(X), jax.vmap(function)(X), jax.jit(function)(X)
    assert seen == [False, False, True]


def test_a_call_of_lapack_is_found_in_a_program_and_can_be_set_up():
    text = jax.jit(jax.numpy.linalg.eigvals).lower(np.eye(2)).as_text()
    assert libraries_called(text) == {"lapack_"}
    jax_insides.set_up_lapack()
    jax_insides.set_up_lapack_for_gpu()
