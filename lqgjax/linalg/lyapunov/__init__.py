"""Lyapunov and Sylvester equations. The layers above enter at `implicit`, or at `gramian_pair`."""
