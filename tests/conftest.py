"""The suite runs in float64, with implicit dtype and rank promotion as errors."""

import gc
import importlib.metadata
import importlib.util
import os
from pathlib import Path

# Compiling is most of the suite's time, and these flags more than halve it. Later versions of
# jaxlib reject the others.
_flags = ["--xla_backend_optimization_level=0", os.getenv("XLA_FLAGS", "")]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags[1:1] = [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
# A user's batch runs optimized code, which rounds differently. This setting tests that code.
# XLA has no unoptimized code for a GPU, so the flags are also left out where JAX may find one.
_may_have_gpu = importlib.util.find_spec("jax_plugins") and os.getenv("JAX_PLATFORMS") != "cpu"
if not (os.getenv("TEST_OPTIMIZED_CODE") or _may_have_gpu):
    os.environ["XLA_FLAGS"] = " ".join(_flags).strip()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Some tests start processes, which need the memory of a GPU too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The tests for a GPU compare it with the CPU, which JAX leaves out if only a GPU is named.
if os.getenv("JAX_PLATFORMS") and "cpu" not in os.environ["JAX_PLATFORMS"]:
    os.environ["JAX_PLATFORMS"] += ",cpu"
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


def pytest_addoption(parser):
    text = "run the tests marked gpu on the CPU, with the code and the runner of an accelerator"
    parser.addoption("--simulate-gpu", action="store_true", help=text)


def pytest_ignore_collect(collection_path, config):
    """With `-m gpu` no other file of tests is imported, since they need peers and extras."""
    is_other = collection_path.name.startswith("test_") and collection_path.name != "test_gpu.py"
    return True if is_other and config.option.markexpr == "gpu" else None


def pytest_configure(config):
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    """The longest file comes first and the lightest come last, so that the workers end together."""
    light = "test_estimate", "test_interop", "test_io", "test_realization", "test_transfer"
    items.sort(key=lambda t: (t.path.name != "test_transforms.py", t.path.name.startswith(light)))


@pytest.fixture(autouse=True, scope="session")
def _shared_caches(tmp_path_factory):
    """What one file, worker or process has compiled, the others load."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["XDG_CACHE_HOME"] = str(folder / "home")
    os.environ.setdefault("LQGJAX_CACHE_DIR", str(folder / "programs"))


@pytest.fixture
def patched_source(monkeypatch):
    """For a test that patches code which is traced: it neither uses nor leaves any program."""
    monkeypatch.setenv("LQGJAX_CACHE", "off")
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Later files reuse what is traced and compiled, until it nears the limit on memory maps.

    Linux allows a process 65,530 of them, and no file of tests adds half of that. Elsewhere they
    cannot be counted, so everything is released after each file.
    """
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
