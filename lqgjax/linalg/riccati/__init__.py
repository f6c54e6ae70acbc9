"""Riccati equations. The layers above enter at `implicit_riccati`."""
