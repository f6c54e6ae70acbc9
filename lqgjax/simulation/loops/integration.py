"""One interval of a differential equation, by Diffrax, and its derivative.

A *system* has the method ``rate(drive, t, x)``. Its time t runs from 0 to 1 over the interval,
whose length is therefore a factor in the rate, and has a derivative. The *drive* is what changes
from one interval to the next, such as a held input. The rate may have more entries than x, which
are integrals that start at zero, such as a cost. ``tolerances(drive, allowed, rtol)`` extends the
errors that are allowed in x to those, and ``offsets`` is described in `_allowed_errors`.

Diffrax's quick derivatives are for one mode each, forward or reverse. So the derivative of an
interval is formed as a Jacobian, which serves both, and which is small for a few states and inputs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ...base.numerics import numerics
from ...base.trees import all_finite, placed, select
from .failed_runs import Interval, Track, tracked
from .run_signals import Method
from .stiff_solver import Extrapolation

# The Jacobian is found in reverse mode if it has more than this many columns for each row. Reverse
# mode must store or repeat the steps, and compiles for far longer.
_COLUMNS_FOR_REVERSE = 32
# The size of the disturbance that chooses a derivative's steps, as a share of the state's own. So
# a derivative may have two digits fewer than the run, and an ordinary one takes no more steps.
_PROBE_SIZE = 0.01
# A rate has the rounding errors of about this many operations on the operating point.
_ROUNDINGS = 16


def _allowed_errors(method: Method, peaks: Array, offsets: Array) -> Array:
    """The absolute error that a step may make in each state, beside its relative one.

    Each state is judged by its own peak so far, so that its units do not matter. ``offsets`` are
    the sizes to which each state is added, whose round-off no step can beat. A state that has not
    moved yet needs a floor, which is about what rounding a term of size 1 in f leaves in a step's
    error.
    """
    eps = float(jnp.finfo(peaks.dtype).eps)
    floor: Any = eps / _ROUNDINGS
    if method.atol is not None:
        floor = jnp.pad(method.atol, (0, len(peaks) - len(method.atol)), constant_values=floor)
    return method.rtol * peaks + floor + _ROUNDINGS * eps * offsets


def integrated(
    method: Method, system: Any, drive: Any, x: Array, track: Track
) -> tuple[Array, Track]:
    """The state and the integrals at the end of an interval, and the `Track` after it.

    They are NaN from the interval that fails on. Such a run takes no more steps, which would hold
    up the rest of its batch.
    """
    is_running = track.is_running & all_finite((drive, x))
    # With a drive of zeros the interval has no length.
    used_drive, start = select(is_running, (drive, x), jax.tree.map(jnp.zeros_like, (drive, x)))
    peaks = jax.lax.stop_gradient(jnp.maximum(track.peaks, abs(start)))
    allowed = jax.lax.stop_gradient(_allowed_errors(method, peaks, system.offsets))
    end, steps = _interval(_Problem(method, system, used_drive, start, allowed))
    is_done = is_running & (steps <= method.max_steps) & all_finite(end)
    interval = jax.lax.stop_gradient(Interval(drive, x, end[: len(x)]))
    return jnp.where(is_done, end, jnp.nan), tracked(track, interval, steps, is_done)


class _Problem(NamedTuple):
    """All that an interval depends on. ``allowed`` is from `_allowed_errors`."""

    method: Method
    system: Any
    drive: Any
    start: Array
    allowed: Array


def _largest(errors: Array) -> Array:
    """The largest error. A trial step that overflows gives NaN, which must count as too large."""
    return jnp.where(jnp.isnan(errors), jnp.inf, abs(errors)).max()


def _solved(problem: _Problem, adjoint: Any, probes: bool = False) -> tuple[Array, Array]:
    """Where the integration ended, and its steps, which are infinite if it did not finish.

    A run that is at rest needs no small steps, even if it has fast modes, but its derivative does.
    With ``probes``, a small disturbance of the state is integrated too, and chooses the steps.
    """
    (method, system, drive, start, allowed), n = problem, len(problem.start)
    atol = jax.lax.stop_gradient(system.tolerances(drive, allowed, method.rtol))
    size, first = len(atol), jnp.pad(start, (0, len(atol) - n))

    def at_time(t: Array, system: Any, drive: Any) -> Callable[[Array], Array]:
        """The system's rate as a function of x. Diffrax's time may be a wider float than x."""
        return functools.partial(system.rate, drive, jnp.asarray(t, start.dtype))

    def rate(t: Array, state: Array, arguments: tuple) -> Array:
        of_state, state = at_time(t, *arguments), state.astype(start.dtype)
        if not probes:
            return of_state(state[:n])
        change = jax.lax.stop_gradient(jax.jvp(of_state, [state[:n]], [state[size:]])[1][:n])
        return jnp.concatenate([of_state(state[:n]), jnp.where(jnp.isfinite(change), change, 0)])

    def jacobian(t: Array, state: Array, arguments: tuple) -> Array:
        """The Jacobian of that rate, without the effect of the state on the probe."""
        J = jax.jacfwd(at_time(t, *arguments))(state[:n])
        J = jnp.pad(jnp.where(jnp.isfinite(J), J, 0), ((0, 0), (0, size - n)))
        return block_diag(J, jax.lax.stop_gradient(J[:n, :n])) if probes else J

    if probes:
        # The cosines have signs and sizes with no pattern, so that no mode is left out.
        pattern = jnp.cos(jnp.arange(n, dtype=start.dtype) ** 2)
        probe = _PROBE_SIZE * allowed / method.rtol * pattern
        first = jnp.concatenate([first, jax.lax.stop_gradient(probe)])
        atol = jnp.concatenate([atol, allowed])
    rtol = jax.lax.stop_gradient(method.rtol)
    solver: Any = Extrapolation(jacobian, start.dtype) if method.stiff else diffrax.Tsit5()
    # With plain numbers as its times, Diffrax checks them at once, and not by a call to the host.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),  # type: ignore[arg-type]
        solver,
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=first,
        args=(system, drive),
        stepsize_controller=diffrax.PIDController(rtol, atol, norm=_largest),
        adjoint=adjoint,
        max_steps=method.max_steps,
        throw=False,
    )
    steps = solution.stats["num_steps"].astype(start.dtype)
    is_done = solution.result == diffrax.RESULTS.successful
    end = solution.ys[0, :size].astype(start.dtype)  # type: ignore[index]
    return end, jnp.where(is_done, steps, jnp.inf)


# JAX traces the body of a loop several times for a derivative, and Diffrax takes a good part of a
# second each time. Under jit, the two functions that call it are traced once.
@jax.custom_jvp
@jax.jit
@numerics
def _interval(problem: _Problem) -> tuple[Array, Array]:
    """`_solved`, with the derivative that heads this file."""
    return _solved(problem, diffrax.ForwardMode())


@functools.partial(jax.jit, static_argnames="varied")
@numerics
def _with_jacobians(problem: _Problem, varied: tuple[int, ...]) -> tuple[list, tuple]:
    """The Jacobians of the end in the problem's leaves of these indices, and `_solved` itself."""
    leaves, structure = jax.tree.flatten(problem)
    is_wide = sum(leaves[i].size for i in varied) > _COLUMNS_FOR_REVERSE * len(problem.start)
    adjoint = diffrax.RecursiveCheckpointAdjoint() if is_wide else diffrax.ForwardMode()

    def solve(values: list) -> tuple[Array, tuple]:
        changed = jax.tree.unflatten(structure, placed(leaves, varied, values))
        end, steps = _solved(changed, adjoint, probes=True)
        return end, (end, steps)

    jacobians = (jax.jacrev if is_wide else jax.jacfwd)(solve, has_aux=True)
    return jacobians([leaves[i] for i in varied])


@numerics
def _interval_jvp(primals: tuple[_Problem], tangents: tuple) -> tuple[tuple, tuple]:
    changes = jax.tree.leaves(tangents[0])
    varied = tuple(i for i, a in enumerate(changes) if not isinstance(a, SymbolicZero))
    jacobians, (end, steps) = _with_jacobians(primals[0], varied)
    pairs = zip(jacobians, (changes[i] for i in varied), strict=True)
    change = sum((jnp.tensordot(J, one, J.ndim - 1) for J, one in pairs), jnp.zeros_like(end))
    return (end, steps), (change.astype(end.dtype), jnp.zeros_like(steps))


_interval.defjvp(_interval_jvp, symbolic_zeros=True)
