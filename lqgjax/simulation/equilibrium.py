"""`trim`: a model at an equilibrium.

Write z for [x; u], and F(z) for the drift: f, or in discrete time ``f - x``. The search is for
``F(z) = 0`` in the entries of z that are not held.

1. Levenberg and Marquardt's method finds a zero near the guess. It works with more unknowns than
   equations, and with fewer.
2. Among the unknowns, as many are *determined* as have independent columns in the Jacobian J. Any
   others go back to the guess, and a second search finds the zero with those held too.
3. The derivative follows from ``J dz + dF = 0``, in which the entries that are not determined
   change as the guess does.

Equations and unknowns are scaled by J, so that their units hardly matter.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..base import checks
from ..base.display import printable
from ..base.errors import InputError, SolverError
from ..base.numerics import numerics
from ..base.powers import COARSE, DATA, HALF
from ..base.status import Status
from ..base.trees import is_traced, item, known_values, nan_unless, placed, select, with_fields
from ..linalg.arithmetic.lineax_solver import DenseSolver, least_squares
from ..linalg.arithmetic.small import Matrix, apply
from ..run import Block, batched, compiled
from ..systems.plant_parts.signals import chosen
from .model import Model
from .model_equations import Equations, equations_of, slopes

# A search from a fair guess takes tens of steps, and one towards a double root about a hundred.
_MOST_STEPS = 400
# Newton's steps after the search, which bring a simple root to round-off.
_POLISHES = 4
# An entry of z is taken to be uncertain by this many roundings.
_ROUNDINGS = 16
# The factors by which a unit of the search may be cut.
_CUTS = 4.0 ** -np.arange(24)
# The sweeps of the scaling. Each brings a scale one link further along a chain of states.
_SCALING_SWEEPS = 32
# Where an input or a state could be solved for, the input is, unless it is this much worse a pivot.
_PREFERENCE_FOR_INPUTS = 100


def trim(model: Model, *, states: Any = None, inputs: Any = None, throw: bool = True) -> Model:
    """The model at an equilibrium, which is searched for from its x0 and u0.

    The entries that are listed keep their values, and all others are free. A model has as many
    equations as states, so the equilibrium is usually unique if as many entries are held as there
    are inputs. If it is not unique, a warning names further entries that were left as they were.
    Of separate equilibria, such as a pendulum's two, you get one near the guess.

    It takes a batch, and works under any transform. The derivatives are implicit, in the held
    entries and in all that f holds or closes over. Under `jax.jit` or `jax.grad` nothing warns or
    raises, and a model with no equilibrium gets NaN for x0 and u0.

    Args:
        model: The model, whose point is the guess.
        states: The entries of x0 to hold, by index or by name.
        inputs: The entries of u0 to hold.
        throw: Whether finding no equilibrium raises `SolverError`. Otherwise the point is NaN.

    Example:
        >>> import jax.numpy as jnp, lqgjax as lj
        >>> tank = lambda x, u: u - 2 * jnp.sqrt(x)
        >>> print(f"{lj.trim(lj.Model(tank, [4], [1]), states=[0]).u0[0]:.3f}")
        4.000
    """
    if not isinstance(model, Model):
        raise InputError(f"trim takes an lqgjax.Model, not {type(model).__name__}.")
    model, n = checks.in_available_precision(model), model.states
    is_free = np.ones(n + model.inputs, bool)
    is_free[_held("states", states, model.state_names)] = False
    is_free[n + _held("inputs", inputs, model.input_names)] = False
    found = _equilibrium(*equations_of(model), is_free)
    point = found.point if is_traced(found.point) else np.asarray(found.point)
    x0, u0 = jnp.asarray(point[..., :n]), jnp.asarray(point[..., n:])
    trimmed = with_fields(model, x0=x0, u0=u0)
    if checks.flag("throw", throw) and not is_traced(found):
        _require_found(np.asarray(found.misfit), np.isnan(point).any(-1), trimmed)
    _warn_unless_unique(found.is_open, model)
    return trimmed


def _held(argument: str, choice: Any, names: tuple[str, ...]) -> np.ndarray:
    """The indices of the entries to hold, which may be none."""
    if isinstance(choice, dict):
        raise InputError(f"{argument} lists the entries to hold. Put their values in x0 and u0.")
    is_empty = choice is None or (not isinstance(choice, str) and not np.size(choice))
    return np.array(() if is_empty else chosen(argument, choice, names), int)


def _require_found(misfit: np.ndarray, failed: Any, trimmed: Model) -> None:
    """Raise for the first item that failed, and name the state that is furthest from rest."""
    if not failed.any():
        return
    left, status = misfit[failed][0], Status.NO_EQUILIBRIUM
    worst = int(np.argmax(left != 0))
    detail = "The model is not finite at the guess, or where the search led."
    if np.isfinite(left).all():
        name = printable(trimmed.state_names[worst])
        detail = f"Where the search ended, {name} still changes by {left[worst]:.3g}."
    text = f"{status.message} {detail}"
    if failed.ndim:
        tally = f"{failed.sum()} of {failed.size} items failed; throw=False returns them all."
        text = f"Item {checks.item_name(failed)}: {text} {tally}"
    raise SolverError(text, status, trimmed)


def _warn_unless_unique(is_open: Array, model: Model) -> None:
    """Warn of the entries that are neither held nor determined, in any item."""
    names = model.state_names + model.input_names
    flags = [known_values(is_open[..., index]) for index in range(len(names))]
    if open_names := [name for name, flag in zip(names, flags, strict=True) if np.any(flag)]:
        warnings.warn(
            "The equilibrium is not unique, at least to first order: the equations do not "
            f"determine {printable(', '.join(open_names))}. Such entries keep their values where "
            "that leaves an equilibrium. Choose what to hold with states= or inputs=.",
            stacklevel=3,
        )


class _Found(NamedTuple):
    """The end of a search.

    Attributes:
        point: z, or NaN if it is no equilibrium.
        misfit: F in the equation that is furthest from being met, and zero in the others.
        is_open: Which entries of an equilibrium are neither held nor determined.
    """

    point: Array
    misfit: Array
    is_open: Array


@batched()
def _equilibrium(equations: Equations, closure: list, is_free: np.ndarray) -> _Found:
    return _solve(equations.with_closure(closure), is_free)


@compiled(block=Block.LONG)
def _solve(equations: Equations, is_free: Any) -> _Found:
    """The three steps that head this file."""
    constant = jax.lax.stop_gradient(equations)
    guess = jnp.concatenate([constant.x0, constant.u0])

    def search(best: _Root, _: None) -> tuple[_Root, None]:
        """The first search has every unknown. The second counts only if it finds a root too."""
        start = jnp.where(best.is_determined, best.point, guess)
        new = _root(constant, start, best.is_determined, guess)
        return select(new.is_found | ~best.is_found, new, best), None

    nothing = _Root(guess, jnp.zeros_like(constant.x0), is_free, jnp.array(False))
    root = jax.lax.scan(search, nothing, length=2)[0]
    point = _with_implicit_derivative(equations, root.point, root.is_determined)
    is_open = root.is_found & is_free & ~root.is_determined
    return _Found(nan_unless(root.is_found, point), root.misfit, is_open)


class _Root(NamedTuple):
    """The end of one search. The first two fields are as in `_Found`, but never made NaN."""

    point: Array
    misfit: Array
    is_determined: Array
    is_found: Array


def _drift(equations: Equations, z: Array) -> Array:
    return equations.drift(z[: len(equations.x0)], z[len(equations.x0) :])


class _Scaled(NamedTuple):
    """J, and the scales that make ``J * columns / rows`` of size 1 in each row and column."""

    J: Matrix
    rows: Array
    columns: Array

    @property
    def unit(self) -> Matrix:
        return self.J * self.columns / self.rows[:, None]

    def step(self, F: Array, is_used: Array) -> Array:
        """The change of these entries of z that best cancels F."""
        return -self.columns * least_squares(self.unit, F / self.rows, is_used)


def _scaled_slopes(equations: Equations, z: Array) -> _Scaled:
    """The Jacobian at z and its scales, which have no derivative. An idle column's scale is 0."""
    nudges = jnp.array([0, _ROUNDINGS * jnp.finfo(z.dtype).eps], z.dtype)
    J, beside = jax.vmap(lambda e: slopes(functools.partial(_drift, equations), z + e * z))(nudges)
    # A slope that the round-off in z can change this much, as it does cos(pi / 2), counts as zero.
    sizes = jax.lax.stop_gradient(jnp.where(abs(J - beside) < abs(J) / 2, abs(J), 0))
    is_entry, logs = sizes > 0, jnp.log(jnp.where(sizes > 0, sizes, 1))

    def mean(M: Matrix, axis: int) -> Array:
        return jnp.where(is_entry, M, 0).sum(axis) / jnp.maximum(is_entry.sum(axis), 1)

    # Curtis and Reid's scaling brings the entries' logarithms near zero, whatever the units were.
    def sweep(_: Any, of_columns: Array) -> Array:
        return mean(logs - mean(logs - of_columns, 1)[:, None], 0)

    columns = jnp.exp(-jax.lax.fori_loop(0, _SCALING_SWEEPS, sweep, jnp.zeros_like(z)))
    rows = (sizes * columns).max(1)
    rows = jnp.where(rows > 0, rows, 1)
    largest = (sizes / rows[:, None]).max(0)
    return _Scaled(J, rows, jnp.where(largest > 0, 1 / largest, 0))


def _independent(M: Matrix, is_allowed: Array, states: int) -> Array:
    """Flags for a largest set of independent columns among those allowed, by Gram and Schmidt."""
    preference = jnp.where(jnp.arange(M.shape[1]) < states, 1, _PREFERENCE_FOR_INPUTS)

    def take_one(_: Any, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        left, is_taken = state
        sizes = jnp.linalg.norm(left, axis=0)
        is_candidate = is_allowed & ~is_taken & (sizes > jnp.finfo(M.dtype).eps ** HALF)
        best = jnp.argmax(jnp.where(is_candidate, sizes * preference, 0))
        axis = jnp.where(is_candidate[best], left[:, best] / sizes[best], 0)
        is_taken |= is_candidate & (jnp.arange(len(sizes)) == best)
        return left - jnp.outer(axis, axis @ left), is_taken

    return jax.lax.fori_loop(0, states, take_one, (M, jnp.zeros_like(is_allowed)))[1]


def _units(
    equations: Equations, start: Array, scaled: _Scaled, is_unknown: Array
) -> tuple[Array, Array]:
    """The units of z and of F for a search, in which the start is at a distance of about 1.

    By the slopes alone, an unknown with little effect at the start would get a huge unit, and an
    angle would spin to some distant root. So each unit is cut until F is nearly linear over it.
    """
    F, rows = _drift(equations, start), scaled.rows
    distance = abs(F / rows).max()
    distance = jnp.where(distance > 0, distance, 1)

    def is_linear(step: Array) -> Array:
        foretold = apply(scaled.J, step) / rows
        found = (_drift(equations, start + step) - F) / rows
        return abs(found - foretold).max() < abs(foretold).max() / 2

    trials = distance * jnp.outer(jnp.asarray(_CUTS, start.dtype), scaled.columns)
    fits = jax.vmap(lambda units: jax.vmap(is_linear)(jnp.diag(units)))(trials)
    # An unknown with no effect that can be measured may have one later, and keeps its own size.
    units = jnp.where(fits.any(0), (trials * fits).max(0), jnp.maximum(abs(start), 1))
    units = jnp.where(is_unknown, units, 0)
    reach = jnp.maximum(apply(abs(scaled.J), units), abs(F))
    return units, jnp.where(reach > 0, reach, 1)


def _root(equations: Equations, start: Array, is_unknown: Array, guess: Array) -> _Root:
    """Search from ``start`` in the unknown entries, polish the end, and judge it."""
    n, eps = len(equations.x0), float(jnp.finfo(start.dtype).eps)
    first = _scaled_slopes(equations, start)
    units, rows = _units(equations, start, first, is_unknown)

    # Optimistix keeps its damping in JAX's widest float, and needs the unknowns in that too.
    def misfit(scaled: Array, _: None) -> Array:
        F = _searched_drift(equations, start + units * scaled.astype(start.dtype))
        return (F / rows).astype(scaled.dtype)

    solver: Any = optx.LevenbergMarquardt(eps**DATA, eps**DATA, linear_solver=DenseSolver())
    end: Any = optx.least_squares(
        misfit, solver, jnp.zeros(len(start)), max_steps=_MOST_STEPS, throw=False
    )

    def polish(root: _Root, _: None) -> tuple[_Root, _Root]:
        """Judge the point, and take Newton's step from it if that is short."""
        # An entry that should be zero is compared with the guess, and with the unit that it had.
        sizes = abs(root.point) + abs(guess) + eps**COARSE * units
        is_zero = is_unknown & (abs(root.point) <= eps * sizes)
        z = jnp.where(is_zero, 0, root.point)
        F, scaled = _drift(equations, z), _scaled_slopes(equations, z)
        is_determined = _independent(scaled.unit, is_unknown, n)
        step = scaled.step(F, is_determined)
        # f may add an entry to a constant, which no slope shows. So each has the round-off of 1.
        is_small = abs(F) <= apply(abs(scaled.J), eps**HALF * sizes + _ROUNDINGS * eps)
        # A drift that only fades, as exp(-x) does, gets small but leaves a long step.
        is_short = (abs(step) <= eps**COARSE * sizes + _ROUNDINGS * eps).all()
        worst = jnp.where(jnp.arange(n) == jnp.argmax(abs(F) / rows), F, 0)
        judged = _Root(z, worst, is_determined, is_short & is_small.all())
        return judged._replace(point=jnp.where(is_short, z + step, z)), judged

    reached = start + units * end.value.astype(start.dtype)
    unjudged = _Root(reached, jnp.zeros(n, start.dtype), is_unknown, jnp.array(False))
    root = item(jax.lax.scan(polish, unjudged, length=_POLISHES)[1], -1)
    # After a failure, the second search goes on from here with all the unknowns.
    return root._replace(is_determined=jnp.where(root.is_found, root.is_determined, is_unknown))


@jax.custom_jvp
def _searched_drift(equations: Equations, z: Array) -> Array:
    """F, with the derivative in z alone that `slopes` gives, which is finite at more points."""
    return _drift(equations, z)


@_searched_drift.defjvp
@numerics
def _searched_drift_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    equations, z = primals
    return _drift(*primals), apply(slopes(functools.partial(_drift, equations), z), tangents[1])


@jax.custom_jvp
def _with_implicit_derivative(equations: Equations, z: Array, is_determined: Array) -> Array:
    """The equilibrium z, with the derivative of step 3 in the arrays of the equations."""
    return z


@numerics
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (equations, _, is_determined), z = primals, _with_implicit_derivative(*primals)
    leaves, structure = jax.tree.flatten(equations)
    changes = jax.tree.leaves(tangents[0])
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def drift_and_guess(*values: Array) -> tuple[Array, Array]:
        moved = jax.tree.unflatten(structure, placed(leaves, varied, values))
        return _drift(moved, z), jnp.concatenate([moved.x0, moved.u0])

    at, along = [leaves[i] for i in varied], [changes[i] for i in varied]
    of_drift, of_guess = jax.jvp(drift_and_guess, at, along)[1]
    scaled, of_held = _scaled_slopes(equations, z), jnp.where(is_determined, 0, of_guess)
    return z, of_held + scaled.step(of_drift + apply(scaled.J, of_held), is_determined)


_with_implicit_derivative.defjvp(_implicit_jvp, symbolic_zeros=True)
