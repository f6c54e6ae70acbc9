"""A part of `python -m benchmarks --only gpu`, and that command on a machine with no GPU."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks import gpu
from benchmarks.gpu_compiler import what_is_missing


@pytest.mark.slow
@pytest.mark.skipif(what_is_missing() is not None, reason=str(what_is_missing()))
@pytest.mark.parametrize(
    "case",
    [("solve", "continuous", 16, "float64"), ("cost and its gradient", "discrete", 4, "float32")],
    ids=lambda case: case[0],
)
def test_a_large_batch_compiles_for_an_a100_within_the_default_scratch(case):
    assert 0 < gpu.compiled(*case)["scratch_mb"] <= 1000


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="This machine has an accelerator.")
def test_the_benchmarks_say_that_there_is_no_gpu(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", "--device", "gpu", "--output", tmp_path / "out"],
        cwd=Path(__file__).parents[1],
        env={name: value for name, value in os.environ.items() if name != "XLA_FLAGS"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "JAX finds no GPU" in done.stderr
    assert not (tmp_path / "out").exists()
