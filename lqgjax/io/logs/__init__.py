"""Logged experiments: from a file to evenly sampled inputs and outputs."""
