"""Loops in time: simulation, the nonlinear policy, and the plant of a nonlinear model."""
