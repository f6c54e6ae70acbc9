"""How the command sets JAX up: float64, the compilation cache and CPU devices."""

import contextlib
import gc
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .console import note

_MAX_CACHE_BYTES = 2**30
_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def _cache_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("lqgjax", appauthor=False) / "jax"


def _setting(name: str) -> Any:
    import jax

    return getattr(jax.config, f"jax_{name}")


def active_cache() -> str | None:
    """The folder that JAX is caching in, ours or the user's."""
    return _setting("compilation_cache_dir") if _setting("enable_compilation_cache") else None


def _import_jax_quickly() -> None:
    """An import makes no garbage, so searching its objects for some is time lost."""
    gc.disable()
    try:
        import jax  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()


def start_jax() -> None:
    """Turn on float64 and the cache, without starting a backend. `main` calls this."""
    if "jax" not in sys.modules:
        _import_jax_quickly()
    import jax

    jax.config.update("jax_enable_x64", True)
    # Recording where each operation came from is a good part of the time to trace it.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if _setting("compilation_cache_dir") is not None or not _setting("enable_compilation_cache"):
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_folder()
        # The cache holds machine code, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@contextlib.contextmanager
def solving(states: int) -> Iterator[None]:
    """Keep traced programs for the next run, or for a large plant show each round as it ends."""
    from ..base import contexts, stages
    from . import program_cache

    large = states > contexts.SMALL  # A program that calls back cannot be stored.
    previous = stages.recall.set(None if large else program_cache.recall)
    try:
        with contexts.reporter(note if large else None):
            yield
    finally:
        stages.recall.reset(previous)


def compile_quickly() -> None:
    """Optimize nothing, for a run that is mostly compilation. Call it before any JAX array exists.

    An unknown flag would end the process, so these are set only for the jaxlib that has them.
    """
    from ..base.compile import cpu_options

    options = cpu_options(optimize=False)
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={v}".lower() for k, v in options.items()))
    gc.set_threshold(100_000)
    # A thread that makes many short calls would wait after each for one that is tracing.
    sys.setswitchinterval(2e-4)


def use_cpu_devices(count: int) -> None:
    """Split the CPU into this many devices. Call it before anything makes a JAX array.

    The user's own setting comes first, and so does a backend that has already started.
    """
    import jax

    flags = os.getenv("XLA_FLAGS", "")
    if _setting("num_cpu_devices") < 0 and "force_host_platform_device_count" not in flags:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)


def _prune(folder: Path) -> None:
    """Remove the oldest entries of a cache that has outgrown its limit."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir()]
        total = 0
        for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += stat.st_size
            if total > _MAX_CACHE_BYTES:
                path.unlink()


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one line, and clear up after a damaged entry of our own cache.

    JAX compiles again when it cannot read an entry, but it never writes over one.
    """
    fault = _CACHE_FAULT.match(str(message))
    if fault is None or active_cache() != str(_cache_folder()):
        print(f"lqgjax: warning: {' '.join(str(message).split())}", file=sys.stderr)
    elif fault[1] == "reading":
        with contextlib.suppress(OSError):
            for path in _cache_folder().iterdir():
                if path.name.startswith(f"{fault[2]}-"):
                    path.unlink()
