"""Nonlinear models, and their runs by SciPy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import lqgjax as lj

DT = 0.05


class Pendulum(eqx.Module):
    """Upright at the angle zero."""

    gravity: float = 4.0
    damping: float = 0.1

    def __call__(self, x, u):
        return jnp.array([x[1], self.gravity * jnp.sin(x[0]) - self.damping * x[1] + u[0]])


def angle(x, u):
    return x[0]


def pendulum(**parameters):
    weights = {"R": 0.01, "W": [0, 0.02], "V": 1e-4}
    return lj.Model(Pendulum(**parameters), [0, 0], [0], output=angle, **weights)


def cart(x, u, mass=1.0, xp=jnp):
    _, angle, speed, spin = x
    sin, cos = xp.sin(angle), xp.cos(angle)
    push = (u[0] + 0.2 * sin * (0.5 * spin**2 - 9.81 * cos)) / (mass + 0.2 * sin**2)
    return xp.array([speed, spin, push, (9.81 * sin - push * cos) / 0.5])


def quadrotor(x, u, mass=0.5, drag=0.1, xp=jnp):
    """In a plane: two positions, the tilt and their rates, under the thrusts of two rotors."""
    velocity, thrust = x[3:5], u[0] + u[1]
    force = thrust * xp.array([-xp.sin(x[2]), xp.cos(x[2])])
    force = force - drag * xp.linalg.norm(velocity) * velocity
    turn = xp.array([0.2 * (u[0] - u[1]) / 0.005])
    return xp.concatenate([x[3:], force / mass - xp.array([0, 9.81]), turn])


def linear_equations(x, u, A, B):
    return A @ x + B @ u


def by_scipy(f, g, k, x, steps, *, delay=0.0, limit=np.inf, reference=(), method="DOP853"):
    """x, u and y of a digital loop with no noise. A delay is less than one sample."""
    A, B, C, D = map(np.asarray, (k.A, k.B, k.C, k.D))
    dt, z, rows = float(k.dt), np.zeros(k.order), []
    x, y = np.array(x, float), np.zeros(B.shape[1] - len(reference))
    for _ in range(steps):
        y = y if delay else np.atleast_1d(g(x))
        read = np.append(y, reference)
        z, u = A @ z + B @ read, np.clip(C @ z + D @ read, -limit, limit)
        rows.append((x, u, y))
        for length in (dt - delay, delay) if delay else (dt,):
            y = np.atleast_1d(g(x))
            options = {"rtol": 1e-11, "atol": 1e-13 * max(abs(x).max(), 1e-9)}
            x = scipy.integrate.solve_ivp(lambda t, x: f(x, u), (0, length), x, method, **options)
            x = x.y[:, -1]
    return [np.array(column) for column in zip(*rows, strict=True)]
