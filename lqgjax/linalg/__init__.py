"""Lyapunov, Sylvester and Riccati solvers that compile, batch and differentiate on any device."""

from .equations import solve_care, solve_lyapunov, solve_sylvester

__all__ = ["solve_care", "solve_lyapunov", "solve_sylvester"]
