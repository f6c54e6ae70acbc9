"""Compiled programs on disk, so that a second process neither traces nor compiles.

An entry is machine code, and loading it runs code. So it is read only from a file and a folder that
are the user's alone. Any fault, in reading or in writing, costs only the time to compile.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import stat
import sys
import time
import types
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from ..base.atomic import atomic_write, target_of
from ..base.jax_insides import set_up_lapack, set_up_lapack_for_gpu
from ..base.numerics import setting
from .scratch import megabytes

_HEADER = b"lqgjax program 1\n"
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_PACKAGE = Path(__file__).parents[1]
_TRACED = ("equinox", "jax", "jaxlib", "lineax", "numpy", "optax", "optimistix")


def folder() -> Path:
    """Where the entries are, or would be."""
    if chosen := os.getenv("LQGJAX_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    beside = str(setting("compilation_cache_dir") or "")
    if beside and "://" not in beside:
        return Path(beside, "lqgjax").absolute()
    return _home() / "programs"


def _home() -> Path:
    import platformdirs  # Only here, so that a checkout runs on a machine that has little but JAX.

    return platformdirs.user_cache_path("lqgjax", appauthor=False)


def limit() -> float:
    """The most bytes to keep. Zero means that there is no cache."""
    off = os.getenv("LQGJAX_CACHE", "").lower() in ("0", "false", "no", "off")
    if off or not setting("enable_compilation_cache"):
        return 0
    return megabytes("LQGJAX_CACHE_MB", 1000)


def entries(place: Path) -> list[tuple[Path, os.stat_result]]:
    """The files that we wrote there, whole or not, with the most recently used first."""
    found = []
    with contextlib.suppress(OSError):
        for path in place.iterdir():
            if _ENTRY.fullmatch(target_of(path.name) or path.name):
                with contextlib.suppress(FileNotFoundError):
                    found.append((path, path.lstat()))
    return sorted(found, key=lambda entry: -entry[1].st_atime)


def clear_cache() -> None:
    """Delete the compiled programs that lqgjax keeps on disk.

    No other file in their folder is touched. `jax.clear_caches` frees those in memory.
    """
    of_release_2 = (_home() / "jax").glob("*-*")
    for path in [*(path for path, _ in entries(folder())), *of_release_2]:
        path.unlink(missing_ok=True)


def _is_ours(status: os.stat_result) -> bool:
    # Windows has no such bits, and there a user's cache folder is private.
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def is_private(place: Path) -> bool:
    """Whether nobody else can write to a folder that exists, or put another in its place."""
    modes = (parent.stat().st_mode for parent in place.resolve().parents)
    exposed = any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in modes)
    return _is_ours(place.stat()) and (os.name == "nt" or not exposed)


def _processor() -> str:
    """Unlike machines may share a home folder. Where no features are listed, each is its own."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0]
        if listed := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return "\n".join(listed)
    return platform.node()


@functools.cache
def _installation() -> bytes:
    """A digest of the source, the libraries that it traces, and the machine."""
    versions = [importlib.metadata.version(name) for name in _TRACED]
    machine = sys.version, sys.platform, platform.machine(), _processor()
    digest = hashlib.sha256(repr((versions, machine)).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


class _OwnCode(pickle.Pickler):
    """Refuses a user's function or class, which can change without a change of its name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            package = (value.__module__ or "").partition(".")[0]
            if package not in ("builtins", "copyreg", "equinox", "lqgjax", "numpy"):
                raise pickle.PicklingError(f"{value} is not in the key.")
        return NotImplemented


def _pickled(value: Any) -> bytes:
    stream = io.BytesIO()
    pickler = _OwnCode(stream)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they share parts.
    pickler.dump(value)
    return stream.getvalue()


def path_of(description: Any) -> Path | None:
    """The entry for a program, unless there is no cache or the description holds a user's code."""
    if not limit():
        return None
    variables = [
        (name, value)
        for name, value in sorted(os.environ.items())
        if name.startswith(("JAX_", "XLA_")) and "CACHE" not in name
    ]
    try:
        key = hashlib.sha256(_installation() + _pickled((description, variables)))
        return folder() / f"{key.hexdigest()}.program"
    except Exception:
        return None


def _checksum(path: Path, payload: bytes) -> bytes:
    return _HEADER + hashlib.sha256(path.name.encode() + payload).digest()


# JAX sets these libraries up when it lowers a call of one. A program from the disk was not lowered
# in this process, and its call of a library that is not set up would end the process. The key is
# how the name of such a call begins.
_SET_UP = {
    "lapack_": set_up_lapack,
    "cuhybrid_": set_up_lapack_for_gpu,
    "hiphybrid_": set_up_lapack_for_gpu,
}
# These calls are hints to the compiler, or kernels that are ready once JAX is imported.
_NEED_NO_SET_UP = re.compile(r"Sharding|LayoutConstraint|(cu|hip)(solver)?_\w+_ffi|(cu|hip)_lu_\w+")


def libraries_called(program: str) -> set[str]:
    """The keys of `_SET_UP` that a program needs, from its text in StableHLO.

    It raises for a call that is in neither list, so that such a program is never stored.
    """
    libraries = set()
    for name in set(re.findall(r"custom_call @(\w+)", program)):
        library = next((start for start in _SET_UP if name.startswith(start)), None)
        if library is not None:
            libraries.add(library)
        elif not _NEED_NO_SET_UP.fullmatch(name):
            raise LookupError(f"It is not known what a call of {name} needs in a new process.")
    return libraries


def load(path: Path, device: Any) -> tuple[Any, jax.stages.Compiled] | None:
    """What `store` was given, if it is there and sound."""
    with contextlib.suppress(Exception):
        if not (is_private(path.parent) and stat.S_ISREG(path.lstat().st_mode)):
            return None
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            checksum, payload = file.read(len(_HEADER) + 32), file.read()
        if not _is_ours(status) or checksum != _checksum(path, payload):
            return None
        outline, libraries, (code, *trees) = pickle.loads(payload)
        for library in libraries:
            _SET_UP[library]()
        executable = serialize_executable.deserialize_and_load(
            code, trees[0], trees[1], device.client, [device]
        )
        with contextlib.suppress(OSError):
            os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))
        return outline, executable
    return None


def store(
    path: Path,
    outline: Any,
    lowered: jax.stages.Lowered,
    executable: jax.stages.Compiled,
    most: float,
) -> None:
    """Keep an executable that has not run yet, and then no more than so many bytes in all."""
    with contextlib.suppress(Exception):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(path.parent):
            return
        _pickled(outline)
        code = serialize_executable.serialize(executable)
        payload = pickle.dumps((outline, libraries_called(lowered.as_text()), code))
        path.unlink(missing_ok=True)
        with atomic_write(path) as file:
            os.chmod(file.name, 0o600)
            file.write(_checksum(path, payload) + payload)
        for other, status in entries(path.parent):
            if (most := most - status.st_size) < 0:
                other.unlink(missing_ok=True)
