"""A way round a deadlock in the CPU kernels of older versions of jaxlib.

There, a batched LAPACK call with enough work hands it to XLA's thread pool and waits, although it
runs on that pool itself. Once every thread waits, nothing moves, and with a device for each core
that takes moments. A call with less work runs in place, so this module cuts calls down to that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

_AFFECTED = tuple(int(part) for part in jaxlib.__version__.split(".")[:2]) < (0, 12)
_WORK_RUN_IN_PLACE = 199_999
# Bounds on jaxlib's estimate of the work for one matrix, in cubes of its longer side.
_CUBES = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "qr": 4, "eig": 32, "eigh": 32, "svd": 32}


def without_deadlock(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """The same function of pytrees. Apply this last: a vmap would join the calls up again."""
    if platform != "cpu" or not _AFFECTED:
        return function

    def rewritten(*args: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = jaxpr_as_fun(_rewrite(program, {}))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewrite(value: Any, done: dict[int, Any]) -> Any:
    """A program with its large calls cut, at any depth. Shared parts stay shared."""
    if not isinstance(value, ClosedJaxpr | Jaxpr):
        return value
    if id(value) not in done:
        if isinstance(value, ClosedJaxpr):
            done[id(value)] = ClosedJaxpr(_rewrite(value.jaxpr, done), value.consts)
        else:
            done[id(value)] = value.replace(eqns=[_equation(eqn, done) for eqn in value.eqns])
    return done[id(value)]


def _equation(eqn: JaxprEqn, done: dict[int, Any]) -> JaxprEqn:
    if eqn.primitive.name not in _CUBES:
        return eqn.replace(params=jax.tree.map(lambda p: _rewrite(p, done), dict(eqn.params)))
    operands: list[Any] = [variable.aval for variable in eqn.invars]
    work = _CUBES[eqn.primitive.name] * max(max(M.shape[-2:]) for M in operands) ** 3
    width = max(1, _WORK_RUN_IN_PLACE // max(work, 1))
    if math.prod(operands[0].shape[:-2]) <= width:
        return eqn
    (call,) = jax.make_jaxpr(jax.jit(functools.partial(_in_slices, eqn, width)))(*operands).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _in_slices(eqn: JaxprEqn, width: int, *operands: jax.Array) -> Any:
    batch = operands[0].shape[:-2]
    flat = [M.reshape(-1, *M.shape[-2:]) for M in operands]
    results = jax.lax.map(lambda M: eqn.primitive.bind(*M, **eqn.params), flat, batch_size=width)
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)
