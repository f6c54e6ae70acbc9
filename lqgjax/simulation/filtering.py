"""The Kalman filter and smoother on a record, and the record's exact likelihood.

The plant is ``x+ = A x + B u + w`` and ``y = C x + D u + v``, where [w; v] has the covariance
``[W WV; WV' V]``. Before a sample's y is known, the state has the mean z and the covariance H.
One step is

    e = y - C z - D u               S = C H C' + V
    M = H C' S^-1                   L = (A H C' + WV) S^-1
    x = z + M e                     X = (I - M C) H (I - M C)' + M V M'
    z+ = A z + B u + L e            H+ = F H F' + [I -L] [W WV; WV' V] [I -L]'

with F = A - L C. The estimate x has the covariance X. Both covariances are in Joseph's form, a sum
of semidefinite terms, so they stay semidefinite under round-off. The innovations e are independent,
with the covariances S, and that gives the likelihood.

The smoother is Bryson and Frazier's. It inverts no H, which may be singular. From the last sample
back, it sums what the later innovations say of the next state, as a vector r and its covariance N:

    x_smooth = x + H F' r           X_smooth = X - H F' N F H
    r <- C' S^-1 e + F' r           N <- C' S^-1 C + F' N F

A missing reading is replaced by one that says nothing: its row of C is zero, its innovation is
zero, and its noise is independent of all else, with a variance of 1.

A huge first covariance leaves round-off in H that outlasts it. Each entry of H is rounded by about
eps times its diagonal, and an error in H moves on as ``F dH F'``. So the filter carries the sum

    E+ = F E F' + diag(H+)

and refuses a record on which eps times ``C E C'`` is not far below S.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.errors import InputError
from ..base.meshes import on_host
from ..base.powers import COARSE
from ..base.status import Result, Status, first_failure, require
from ..base.trees import all_finite, is_traced, nan_unless
from ..linalg.arithmetic.lanes import diagonal, symmetric
from ..linalg.arithmetic.small import Matrix, apply, cholesky, dot, is_definite, solve_lower
from ..run import Block, batched, compiled
from ..systems.gains import optimal_gains
from ..systems.plant import Plant, check_plant, is_valid, noise_intensity

# The estimates of round-off are rough, so they must be this many times below what is allowed.
_SAFETY = 4


class Filtered(Result):
    """What `kalman_filter` returns. Unless the status is OK, its numbers are NaN.

    Attributes:
        x: The estimate of the state at each sample, once that sample's y is known. If it is
            smoothed, it draws on every sample's y.
        covariance: The covariance of each estimate's error.
        innovations: Each y less its prediction from the samples before it. It is zero where the
            reading is missing.
        log_likelihood: The logarithm of the density of all the readings that are present.
    """

    x: Float[Array, "samples n"]
    covariance: Float[Array, "samples n n"]
    innovations: Float[Array, "samples r"]
    log_likelihood: Float[Array, ""]


@batched(u=2, y=2, initial_state=1, initial_covariance=2)
def kalman_filter(
    plant: Plant,
    u: Any,
    y: Any,
    *,
    smooth: bool = False,
    initial_state: Any = None,
    initial_covariance: Any = None,
    throw: bool = True,
) -> Filtered:
    """Estimate the state at each sample of a record, and give the record's exact likelihood.

    The results have derivatives in the plant, the record and the initial state. Time and memory
    grow in proportion to the samples, and each new number of samples compiles once. The status is
    ILL_CONDITIONED where round-off could leave fewer than about three digits, or two in float32. In
    float64 that takes an ``initial_covariance`` of some 1e11 times the sensor noise, or 1e5 times
    for smoothing.

    Args:
        plant: A discrete plant. Its weights Q, R and N are not used.
        u: The inputs, with a row for each sample. None means zero.
        y: The readings, with a row for each sample. NaN is a missing reading.
        smooth: Whether each estimate draws on the later samples too.
        initial_state: The mean of the first state, before its y is known. The default is zero.
        initial_covariance: The covariance about that mean: a matrix, its diagonal or a multiple of
            I. The default is the filter's steady one, which treats the mean as the prediction of a
            filter that has long been running. Give a large one if the first state is unknown.
        throw: Whether a concrete status other than OK raises `SolverError`.

    Example:
        >>> import lqgjax as lj
        >>> level = lj.Plant(1, 0, 1, W=0, V=1, dt=1)
        >>> run = lj.kalman_filter(level, None, [3, float("nan"), 6], initial_covariance=1)
        >>> print(" ".join(f"{x:.1f}" for x in run.x[:, 0]))
        1.5 1.5 3.0
    """
    plant, n = check_plant(plant), plant.states
    if plant.dt is None:
        raise InputError(
            "kalman_filter needs a discrete plant. Sample this one at the record's sample time, "
            "with lqgjax.discretize(plant, dt)."
        )
    dtype, smooth = plant.A.dtype, checks.flag("smooth", smooth)
    y = _readings(y, plant.outputs, dtype)
    u = np.zeros((len(y), plant.inputs), dtype) if u is None else u
    u = checks.matrix("u", u, dtype, len(y), plant.inputs, ", with a row for each row of y")
    mean = np.zeros(n, dtype) if initial_state is None else initial_state
    mean = checks.matrix("initial_state", mean, dtype, 1, n)
    status: Any = np.int32(Status.OK)
    if initial_covariance is None:
        steady = optimal_gains(plant, only="observer", throw=False)
        require(steady.status, throw, detail="To filter all the same, give initial_covariance.")
        covariance, status = steady.error_covariance, steady.status
    else:
        covariance = checks.weight("initial_covariance", initial_covariance, dtype, n)
        checks.require_definite("initial_covariance", covariance, strict=False)
    is_steady: Any = np.bool_(initial_covariance is None)
    result = _filtered(plant, u, y, mean[0], covariance, is_steady, status, smooth)
    require(result.status, throw, result)
    return result


def _readings(y: Any, outputs: int, dtype: np.dtype) -> Any:
    """y as a matrix with a row for each sample. Unlike other input, it may hold NaN."""
    why = ", with a row for each sample and a column for each output"
    if is_traced(y):
        return checks.matrix("y", y, dtype, None, outputs, why)
    try:
        y = on_host(np.ma.filled(y.astype(float), np.nan) if np.ma.isMaskedArray(y) else y)
        missing = np.isnan(y)
    except (TypeError, ValueError):  # It is no array of numbers, which the check below explains.
        return checks.matrix("y", y, dtype, None, outputs, why)
    present = checks.matrix("y", np.where(missing, 0, y), dtype, None, outputs, why)
    if not len(present):
        raise InputError("y has no samples.")
    return np.where(missing.reshape(present.shape), np.nan, present)


class _Step(NamedTuple):
    """What the filter finds at one sample. The letters are those that head this file.

    Attributes:
        x: The estimate.
        X: Its covariance.
        e: The innovation.
        log_density: The logarithm of the density of the sample's readings.
        F: ``A - L C``.
        HF: ``H F'``, the covariance of the estimate's error with the next prediction's.
        white_C: C, scaled so that the innovation has the covariance I.
        white_e: The innovation in that scaling.
        growth: The round-off in S, as a share of S and in units of eps.
    """

    x: Array
    X: Matrix
    e: Array
    log_density: Array
    F: Matrix
    HF: Matrix
    white_C: Matrix
    white_e: Array
    growth: Array


def _filter_step(
    plant: Plant, z: Array, H: Matrix, E: Matrix, u: Array, y: Array
) -> tuple[tuple, _Step]:
    """The next z, H and E, and what this sample shows."""
    A, identity = plant.A, jnp.eye(plant.states, dtype=y.dtype)
    present, unit = ~jnp.isnan(y), jnp.eye(plant.outputs, dtype=y.dtype)
    C, WV = jnp.where(present[:, None], plant.C, 0), jnp.where(present, plant.WV, 0)
    V = jnp.where(present[:, None] & present, plant.V, unit)
    # The inner `where` keeps the NaN out of every derivative.
    e = jnp.where(present, jnp.where(present, y, 0) - apply(C, z) - apply(plant.D, u), 0)

    HC = dot(H, C.T)
    root = cholesky(dot(C, HC) + V)
    whitening = solve_lower(root, unit)
    white_e = apply(whitening, e)
    # S^-1 is applied as its two factors in turn. Forming it would lose the digits of the gains
    # where S is ill-conditioned, as it is soon after a large first covariance.
    M, L = (dot(cross, whitening.T, whitening) for cross in (HC, dot(A, HC) + WV))
    log_density = -jnp.log(diagonal(root)).sum() - (white_e**2).sum() / 2
    log_density -= present.sum(dtype=y.dtype) * math.log(2 * math.pi) / 2

    # M and L are zero in the column of a missing reading, so the plant's own noise serves here.
    unexplained, F, noises = identity - dot(M, C), A - dot(L, C), jnp.hstack([identity, -L])
    X, HF = dot(unexplained, H, unexplained.T) + dot(M, V, M.T), dot(H, F.T)
    next_z = apply(A, z) + apply(plant.B, u) + apply(L, e)
    next_H = symmetric(dot(F, HF) + dot(noises, noise_intensity(plant), noises.T))
    white_C = dot(whitening, C)
    next_E, growth = jax.lax.stop_gradient(
        (dot(F, E, F.T) + identity * next_H, (dot(white_C, E) * white_C).sum())
    )
    step = _Step(z + apply(M, e), symmetric(X), e, log_density, F, HF, white_C, white_e, growth)
    return (next_z, next_H, next_E), step


def _smoothed(steps: _Step) -> tuple[Array, Array, Array]:
    """Each sample's estimate and covariance given all the samples, and the variances' terms.

    A smoothed variance is a difference, and its round-off is about eps times those terms.
    """

    def back(later: tuple[Array, Matrix], s: _Step) -> tuple[tuple, tuple]:
        r, N = later
        terms = apply(abs(s.HF), jnp.sqrt(abs(diagonal(jax.lax.stop_gradient(N))))) ** 2
        estimate = s.x + apply(s.HF, r), symmetric(s.X - dot(s.HF, N, s.HF.T)), terms
        r = apply(s.white_C.T, s.white_e) + apply(s.F.T, r)
        return (r, dot(s.white_C.T, s.white_C) + dot(s.F.T, N, s.F)), estimate

    nothing_later = jnp.zeros_like(steps.x[0]), jnp.zeros_like(steps.X[0])
    return jax.lax.scan(back, nothing_later, steps, reverse=True)[1]


@compiled("smooth", block=Block.LONG, long=True)
def _filtered(
    plant: Plant,
    u: Array,
    y: Array,
    mean: Array,
    covariance: Matrix,
    is_steady: Array,
    status: Array,
    smooth: bool,
) -> Filtered:
    """`kalman_filter` for checked input. ``is_steady`` and ``status`` are about the covariance."""

    def forward(state: tuple, sample: tuple) -> tuple[tuple, _Step]:
        return _filter_step(plant, *state, *sample)

    _, steps = jax.lax.scan(forward, (mean, covariance, jnp.diag(diagonal(covariance))), (u, y))
    most_growth = jnp.finfo(y.dtype).eps ** (COARSE - 1) / _SAFETY
    x, X, has_digits = steps.x, steps.X, (steps.growth <= most_growth).all()
    if smooth:
        x, X, terms = _smoothed(steps)
        has_digits &= (terms <= most_growth * abs(jnp.diagonal(X, axis1=1, axis2=2))).all()
    fields = x, X, steps.e, steps.log_density.sum()
    valid = is_valid(plant) & all_finite((u, mean)) & ~jnp.isinf(y).any()
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (status == Status.OK, status),
        # The steady covariance of an innovation form is zero, and so is round-off of either sign.
        (is_steady | is_definite(covariance, strict=False), Status.INVALID_INPUT),
        (all_finite(fields) & has_digits, Status.ILL_CONDITIONED),
    )
    return Filtered(status, *nan_unless(status == Status.OK, fields))
