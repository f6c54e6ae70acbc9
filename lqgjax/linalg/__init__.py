"""Lyapunov, Sylvester and Riccati solvers that compile, batch and differentiate."""

from .linear_equations import solve_discrete_lyapunov, solve_lyapunov, solve_sylvester
from .riccati_equations import solve_care, solve_dare

__all__ = [
    "solve_care",
    "solve_dare",
    "solve_discrete_lyapunov",
    "solve_lyapunov",
    "solve_sylvester",
]
