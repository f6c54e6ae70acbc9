"""All that depends on the time domain. The layers above ask this module, and never which it is.

State matrices here are increments: A in continuous time, and A - I in discrete time, where that
keeps the digits of modes that are slow beside the sampling. Bases, quadrature and the search for a
peak always live in the s-plane, which ``z = (1 + s dt / 2) / (1 - s dt / 2)`` maps to the z-plane.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..base.periods import Period
from ..linalg.arithmetic.dense import invert
from ..linalg.arithmetic.lanes import symmetric
from ..linalg.arithmetic.small import Matrix, dot, solve_definite
from ..linalg.eigen.spectrum import spectrum
from ..linalg.exponential import flow
from ..linalg.lyapunov import implicit, stability
from ..linalg.riccati.implicit_riccati import care, dare

Frequencies = Float[Array, "*shape"]

# A mode that shrinks below this share in one step is given the rate of one that shrinks to it. That
# keeps the rate of a pole at z = 0 finite.
_GONE = 0.1
# The binary digits of the number of steps in `growth_over`. A longer time is cut to 2^40 - 1 steps.
_BITS = 40


class Gains(NamedTuple):
    """An observer-based controller: ``u = -K z + G e``, and the innovation e moves z by L e.

    Attributes:
        K: The state feedback.
        L: The observer's gain.
        G: The direct gain, which is None unless the controller acts on the present measurement.
        R: The weight on a departure of u from that law.
        V: The intensity of e.
    """

    K: Matrix
    L: Matrix
    G: Matrix | None
    R: Matrix
    V: Matrix


def typical_rate(A: Matrix) -> Float[Array, ""]:
    """A positive rate on the scale of A's eigenvalues, whatever the units of the states."""
    rate = jnp.sqrt(abs(A * A.T).sum() / max(len(A), 1))
    return jnp.where(rate > 0, rate, 1)


class TimeDomain(eqx.Module):
    """Continuous time, ``dx/dt = A x + B u``.

    `DiscreteTime` overrides the methods that differ, and the docstrings here hold for both. Unless
    a method says otherwise, its A is an increment.
    """

    discrete = False

    @property
    def unit(self) -> Array | float:
        """The time that an increment is for: 1 in continuous time, and dt in discrete time."""
        return 1.0

    @property
    def shortest_time(self) -> Array | float:
        """The least time in which anything can happen: 0, or in discrete time dt."""
        return self.unit if self.discrete else 0.0

    def own_poles(self, eigenvalues: Array) -> Array:
        """A system's poles, from the eigenvalues of its increment. In discrete time that adds 1."""
        return eigenvalues + 1 if self.discrete else eigenvalues

    def increment(self, A: Matrix) -> Matrix:
        """The increment of a system's own state matrix: A, or in discrete time A - I."""
        return implicit.increment(A, self.discrete)

    def of_plant(self, plant: Any) -> Matrix:
        """The increment of a plant, with the digits that a discrete one keeps in ``remainder``."""
        return plant.A

    def whole(self, A: Matrix) -> Matrix:
        """The state matrix that has the increment A. This is the inverse of `increment`."""
        return A + jnp.eye(len(A), dtype=A.dtype) if self.discrete else A

    def advanced(self, A: Matrix, X: Matrix) -> Matrix:
        """The columns of X, as states, at the next instant: X, or in discrete time X + A X."""
        return X + dot(A, X) if self.discrete else X

    def gramian(self, A: Matrix, Q: Matrix) -> Matrix:
        """The covariance X of a state with the noise Q, or NaN if A is not stable.

        It solves ``A X + X A' + Q = 0``, with the further term ``A X A'`` in discrete time.
        """
        return implicit.lyapunov(A, symmetric(Q), discrete=self.discrete)

    def discounted(self, A: Matrix, by: Array) -> Matrix:
        """A with its poles moved inwards, so that it is stable if their `growth` is below ``by``.

        Continuous poles move left by that much, and discrete ones are divided by ``1 + by``.
        """
        moved = A - by * jnp.eye(len(A), dtype=A.dtype)
        return moved / (1 + by) if self.discrete else moved

    def discounting(self, rate: Array) -> tuple[Array, Array]:
        """The factor and the shift by which a discount at this rate changes a loop's increment.

        The cost is a square, so the state itself decays at half that rate.
        """
        return jnp.ones_like(rate), -rate / 2

    def resolvable(self, rates: Array) -> Array:
        """Sizes of an increment's eigenvalues, cut to those that a lag can have.

        The fastest discrete lag has its pole at z = 0, which is an increment of size 1.
        """
        return jnp.minimum(rates, 1) if self.discrete else rates

    def by_euler(self, A: Matrix, B: Matrix, C: Matrix, backward: bool) -> tuple[Any, ...]:
        """A, B, C and D of a continuous system's counterpart in this domain, by Euler's rule.

        The returned A is the state matrix itself, and not its increment. D is None except for the
        ``backward`` rule in discrete time.
        """
        return A, B, C, None

    def is_unstable(self, A: Matrix) -> Bool[Array, ""]:
        """Whether A is surely not stable.

        If neither this nor `is_stable` holds, A is too ill-conditioned to tell.
        """
        return stability.is_unstable(A, self.discrete)

    def is_stable(self, A: Matrix) -> Bool[Array, ""]:
        """Whether A is surely stable."""
        return stability.is_stable(A, self.discrete)

    def riccati(
        self, A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix, thorough: bool
    ) -> Matrix:
        """P in the least cost to go, ``x'P x``, or NaN if no stabilizing gain attains that."""
        return care(A, B, Q, R, N, definite=True, thorough=thorough)

    def gains(self, plant: Any, BP: Matrix, HC: Matrix) -> Gains:
        """The best gains against a cost to go P and an error covariance H, given as B'P and H C'.

        In continuous time, ``K = R^-1 (B'P + N')`` and ``L = (H C' + WV) V^-1``.
        """
        K, L_T = solve_definite(plant.R, BP + plant.N.T), solve_definite(plant.V, (HC + plant.WV).T)
        return Gains(K, L_T.T, None, plant.R, plant.V)

    def first_impulse(self, G: Any) -> Matrix:
        """The start of a system's impulse response: C B, or in discrete time D.

        For the system S0, that is half the cost's gradient.
        """
        return dot(G.C, G.B)

    def idle_pole(self, A: Matrix) -> Float[Array, ""]:
        """A stable pole for a state that does nothing: on the scale of A's, or at z = 0."""
        return -typical_rate(A)

    def growth(self, poles: Any) -> Float[Array, " n"]:
        """The real part of a system's own poles, or ``|z| - 1``. A stable pole's is negative."""
        return poles.real

    def poles(self, A: Matrix) -> Complex[Array, " n"]:
        """The modes of A in the s-plane, where the stable ones are on the left. No derivative."""
        return spectrum(A)

    def rates(self, modes: Complex[Array, " n"]) -> Complex[Array, " n"]:
        """For each eigenvalue of an increment, the s for which its mode goes as ``exp(s t)``."""
        return modes

    def growth_over(self, A: Matrix, time: Array) -> tuple[Array, Matrix]:
        """The first instant from ``time`` on, and the state's transition matrix until then less I.

        In discrete time that instant is a whole number of steps, and at least one.
        """
        return time, flow(A, jnp.zeros_like(A), time).growth

    def point(self, w: Frequencies) -> Complex[Array, "*shape"]:
        """The point of the boundary of stability, as an increment, that jw stands for."""
        return 1j * w

    def warped(self, frequencies: Frequencies) -> Frequencies:
        """The w of the s-plane that stands for each true frequency."""
        return frequencies

    def unwarped(self, w: Frequencies) -> Frequencies:
        """The true frequency that each w stands for. This is the inverse of `warped`."""
        return w

    def in_s_plane(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> tuple[Matrix, ...]:
        """A, B, C and D of the continuous system whose value at jw is this system's at `point`."""
        return A, B, C, D

    def errors_in_s_plane(self, A: Matrix, errors: Matrix) -> Matrix:
        """Bounds on the errors in the A of `in_s_plane`, from bounds on those of A's entries."""
        return errors

    def lag(self, p: Array) -> tuple[Array, Array, Array, Array]:
        """The pole, point, factor and H2 norm of the first-order lag that stands for the rate p.

        The lag is ``1 / (s - pole)``, with z for s in discrete time. Its inner product with a
        strictly proper G is ``factor G(point)``, where the point is an increment.
        """
        return -p, p, jnp.ones_like(p), jax.lax.rsqrt(2 * p)


class DiscreteTime(TimeDomain):
    """Discrete time, ``x+ = x + A x + B u``. The sample time sets only the units of results."""

    period: Period
    discrete = True

    @property
    def dt(self) -> Array:
        """The sample time."""
        return self.period.value

    @property
    def unit(self) -> Array:
        return self.dt

    def discounting(self, rate: Array) -> tuple[Array, Array]:
        return jnp.exp(-rate * self.dt / 2), jnp.expm1(-rate * self.dt / 2)

    def by_euler(self, A: Matrix, B: Matrix, C: Matrix, backward: bool) -> tuple[Any, ...]:
        if not backward:
            return self.whole(self.dt * A), self.dt * B, C, None
        U = invert(self.whole(-self.dt * A))
        return U, self.dt * dot(U, B), dot(C, U), self.dt * dot(C, U, B)

    def of_plant(self, plant: Any) -> Matrix:
        return self.increment(plant.A) + jnp.diag(jax.lax.stop_gradient(plant.remainder))

    def riccati(
        self, A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix, thorough: bool
    ) -> Matrix:
        return dare(A, B, Q, R, N, thorough)

    def gains(self, plant: Any, BP: Matrix, HC: Matrix) -> Gains:
        """The best gains in discrete time, where R stands for R + B'P B and V for V + C H C'.

        K = R^-1 (B'P (I + A) + N')
        L = ((I + A) H C' + WV) V^-1
        G = -(K H C' + R^-1 B'P WV) V^-1
        """
        A = self.of_plant(plant)
        R, V = symmetric(plant.R + dot(BP, plant.B)), symmetric(plant.V + dot(plant.C, HC))
        K = solve_definite(R, BP + dot(BP, A) + plant.N.T)
        L = solve_definite(V, (self.advanced(A, HC) + plant.WV).T).T
        if plant.strictly_causal:
            return Gains(K, L, None, R, V)
        # The innovation tells of the present state, and of the noise that is about to act.
        revealed = dot(K, HC) + solve_definite(R, dot(BP, plant.WV))
        return Gains(K, L, -solve_definite(V, revealed.T).T, R, V)

    def first_impulse(self, G: Any) -> Matrix:
        return G.D

    def idle_pole(self, A: Matrix) -> Float[Array, ""]:
        return jnp.zeros((), A.dtype)

    def growth(self, poles: Any) -> Float[Array, " n"]:
        return abs(poles) - 1

    def poles(self, A: Matrix) -> Complex[Array, " n"]:
        increments = spectrum(A)
        # This is s = (2 / dt) (z - 1) / (z + 1), for z = 1 + increments.
        return increments / (1 + increments / 2) / self.dt

    def rates(self, modes: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return jnp.log1p(jnp.where(abs(1 + modes) < _GONE, _GONE - 1, modes)) / self.dt

    def growth_over(self, A: Matrix, time: Array) -> tuple[Array, Matrix]:
        # The 1e-6 keeps round-off from adding a step to a time that is a whole number of them.
        steps = jnp.clip(jnp.ceil(jax.lax.stop_gradient(time) / self.dt - 1e-6), 1, 2.0**_BITS - 1)

        # (I + A)^steps - I by repeated squaring, from the highest bit of ``steps`` down. The I is
        # never added, so slow modes keep their digits.
        def square(so_far: Matrix, bit: Array) -> tuple[Matrix, None]:
            so_far = 2 * so_far + dot(so_far, so_far)
            return so_far + steps // bit % 2 * (A + dot(A, so_far)), None

        bits = 2.0 ** jnp.arange(_BITS - 1, -1, -1, dtype=A.dtype)
        return steps * self.dt, jax.lax.scan(square, jnp.zeros_like(A), bits)[0]

    def point(self, w: Frequencies) -> Complex[Array, "*shape"]:
        return 1j * w * self.dt / (1 - 0.5j * w * self.dt)

    def warped(self, frequencies: Frequencies) -> Frequencies:
        return 2 / self.dt * jnp.tan(frequencies * self.dt / 2)

    def unwarped(self, w: Frequencies) -> Frequencies:
        return 2 / self.dt * jnp.arctan(w * self.dt / 2)

    def in_s_plane(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> tuple[Matrix, ...]:
        U = invert(self.whole(A / 2))
        UB = dot(U, B)
        return dot(U, A) / self.dt, UB / self.dt, dot(C, U), D - dot(C, UB) / 2

    def errors_in_s_plane(self, A: Matrix, errors: Matrix) -> Matrix:
        # With U = (I + A / 2)^-1, a change dA changes U A by U dA U.
        U = abs(invert(self.whole(A / 2)))
        return dot(U, errors, U) / self.dt

    def lag(self, p: Array) -> tuple[Array, Array, Array, Array]:
        half = p * self.dt / 2
        pole = (1 - half) / (1 + half)
        # The point is 1 / pole - 1, and the norm is (1 - pole^2)^(-1/2).
        return pole, 2 * half / (1 - half), 1 / pole, (1 + half) * jax.lax.rsqrt(4 * half)


def time_domain(system: Any) -> TimeDomain:
    """The time domain of a plant, a controller or a state-space system."""
    return TimeDomain() if system.period is None else DiscreteTime(system.period)
