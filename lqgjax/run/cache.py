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
from .scratch import bytes_allowed_by

# An entry is this header, a SHA-256 digest of its name and its payload, and then the payload.
_HEADER = b"lqgjax program 1\n"
_DIGEST_BYTES = 32
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
# The permission bits that let a file's group, or anyone, write to it.
_OTHERS_MAY_WRITE = 0o022
_PACKAGE = Path(__file__).parents[1]
# The libraries whose code can end up in a program, so that their versions are part of its key.
_TRACED = ("diffrax", "equinox", "jax", "jaxlib", "lineax", "numpy", "optax", "optimistix")


def folder() -> Path:
    """The folder of the entries, which need not exist.

    It is LQGJAX_CACHE_DIR if that is set, or else inside JAX's own cache if that is local, or else
    in the user's cache folder.
    """
    if chosen := os.getenv("LQGJAX_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    beside = str(setting("compilation_cache_dir") or "")
    if beside and "://" not in beside:
        return Path(beside, "lqgjax").absolute()
    return _home() / "programs"


def _home() -> Path:
    """The folder for lqgjax in the user's cache folder."""
    import platformdirs  # Only here, so that a checkout runs on a machine that has little but JAX.

    return platformdirs.user_cache_path("lqgjax", appauthor=False)


def limit() -> float:
    """The most bytes to keep. Zero means that there is no cache."""
    off = os.getenv("LQGJAX_CACHE", "").lower() in ("0", "false", "no", "off")
    if off or not setting("enable_compilation_cache"):
        return 0
    return bytes_allowed_by("LQGJAX_CACHE_MB", 1000)


def entries(place: Path) -> list[tuple[Path, os.stat_result]]:
    """The path and the status of each entry in a folder, whole or not, most recently used first."""
    files = []
    with contextlib.suppress(OSError):
        for path in place.iterdir():
            if _ENTRY.fullmatch(target_of(path.name) or path.name):
                with contextlib.suppress(FileNotFoundError):
                    files.append((path, path.lstat()))
    return sorted(files, key=lambda entry: -entry[1].st_atime)


def clear_cache() -> None:
    """Delete the compiled programs that lqgjax keeps on disk.

    No other file in their folder is touched. `jax.clear_caches` frees those in memory.
    """
    # Release 2 of lqgjax kept its programs in this other folder.
    of_release_2 = (_home() / "jax").glob("*-*")
    for path in [*(path for path, _ in entries(folder())), *of_release_2]:
        path.unlink(missing_ok=True)


def _is_ours(status: os.stat_result) -> bool:
    """Whether a file or a folder belongs to this user, and nobody else may write to it."""
    # Windows has no such bits, and there a user's cache folder is private.
    return os.name == "nt" or (
        status.st_uid == os.geteuid() and not status.st_mode & _OTHERS_MAY_WRITE
    )


def is_private(place: Path) -> bool:
    """Whether nobody else can write to a folder that exists, or put another in its place."""
    modes = (parent.stat().st_mode for parent in place.resolve().parents)
    # Anyone may replace what is in a folder that all can write to, unless it is sticky, as /tmp is.
    exposed = any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in modes)
    return _is_ours(place.stat()) and (os.name == "nt" or not exposed)


def _processor() -> str:
    """A description of the CPU, since different machines may share a home folder.

    It is the model and the features of the first core. Where those are not listed it is the host's
    name, so that no other machine uses the code.
    """
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0]
        if listed := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return "\n".join(listed)
    return platform.node()


@functools.cache
def _installation() -> bytes:
    """A digest of the source, the libraries that it traces, and the machine."""
    versions = []
    for name in _TRACED:
        # A checkout may run where a library that only one feature needs is absent.
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append((name, importlib.metadata.version(name)))
    machine = sys.version, sys.platform, platform.machine(), _processor()
    digest = hashlib.sha256(repr((versions, machine)).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


class _OwnCode(pickle.Pickler):
    """A pickler that refuses a user's function or class.

    Pickle records only the name of either, and a user's code can change while its name stays.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            package = (value.__module__ or "").partition(".")[0]
            if package not in ("builtins", "copyreg", "equinox", "lqgjax", "numpy"):
                raise pickle.PicklingError(f"{value} is not in the key.")
        return NotImplemented


def _pickled(value: Any) -> bytes:
    """The bytes of a value, fit for a key. It raises if the value holds a user's code."""
    stream = io.BytesIO()
    pickler = _OwnCode(stream)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they share parts.
    pickler.dump(value)
    return stream.getvalue()


def path_of(description: Any) -> Path | None:
    """The entry for a program, unless there is no cache or the description holds a user's code."""
    if not limit():
        return None
    # These can change the compiled code. The settings of JAX's own cache cannot.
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
    """The bytes with which an entry begins. They cover its name, so a renamed entry is refused."""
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
    """The outline and the executable that `store` was given, or None if absent or unsound."""
    with contextlib.suppress(Exception):
        if not (is_private(path.parent) and stat.S_ISREG(path.lstat().st_mode)):
            return None
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            checksum, payload = file.read(len(_HEADER) + _DIGEST_BYTES), file.read()
        if not _is_ours(status) or checksum != _checksum(path, payload):
            return None
        outline, libraries, (code, *trees) = pickle.loads(payload)
        for library in libraries:
            _SET_UP[library]()
        executable = serialize_executable.deserialize_and_load(
            code, trees[0], trees[1], device.client, [device]
        )
        with contextlib.suppress(OSError):
            # Mark the entry as used, since `store` deletes by the time of last access.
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
    """Write an executable that has not run yet, with the ``outline`` of its result.

    The least recently used entries are then deleted, until no more than ``most`` bytes remain.
    """
    with contextlib.suppress(Exception):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(path.parent):
            return
        # This raises, so that nothing is stored, if the result holds a user's class.
        _pickled(outline)
        code = serialize_executable.serialize(executable)
        payload = pickle.dumps((outline, libraries_called(lowered.as_text()), code))
        # `atomic_write` would follow a link that stood in the entry's place.
        path.unlink(missing_ok=True)
        with atomic_write(path) as file:
            os.chmod(file.name, 0o600)
            file.write(_checksum(path, payload) + payload)
        for other, status in entries(path.parent):
            if (most := most - status.st_size) < 0:
                other.unlink(missing_ok=True)
