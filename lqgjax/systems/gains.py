"""The two gains of the optimal controller, and the Riccati solutions that give them."""

from jaxtyping import Array, Float

from ..base.status import Result, Status, require
from ..base.trees import nan_unless
from ..run import batched, compiled, staged
from .optimum import Optimum, Solutions, optimum_of, riccati_solutions
from .plant import Plant, check_plant


class OptimalGains(Result):
    """What `optimal_gains` returns. Unless the status is OK, its numbers are NaN.

    Attributes:
        state_gain: K in ``u = -K x``, as from MATLAB's ``lqr`` or ``dlqr``.
        observer_gain: L, by which the error ``y - C z - D u`` moves the estimate z, as from
            ``kalman``. In discrete time z is the prediction, made before y is known.
        cost_to_go: P, the solution of the control Riccati equation.
        error_covariance: The solution of the filter's, which is the covariance of ``x - z``.
    """

    state_gain: Float[Array, "m n"]
    observer_gain: Float[Array, "n r"]
    cost_to_go: Float[Array, "n n"]
    error_covariance: Float[Array, "n n"]


@batched()
def optimal_gains(plant: Plant, *, throw: bool = True) -> OptimalGains:
    """The LQR gain, the Kalman gain and both Riccati solutions, with derivatives in the plant.

    Args:
        plant: The plant, in either time domain.
        throw: Whether a concrete status other than OK raises `SolverError`.

    Example:
        >>> import lqgjax as lj
        >>> gains = lj.optimal_gains(lj.Plant(0, 1, 1, Q=4, W=9))
        >>> print(f"{gains.state_gain[0, 0]:.1f} {gains.observer_gain[0, 0]:.1f}")
        2.0 3.0
    """
    found = _optimal_gains(check_plant(plant))
    require(found.status, throw, found)
    return found


@staged()
def _optimal_gains(plant: Plant) -> OptimalGains:
    X = riccati_solutions(plant)
    return _gathered(optimum_of(plant, X), X)


@compiled(block=2048)
def _gathered(best: Optimum, X: Solutions) -> OptimalGains:
    P, H = nan_unless(best.status == Status.OK, X)
    return OptimalGains(best.status, best.gains.K, best.gains.L, P, H)
