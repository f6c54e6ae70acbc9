"""Whole processes, of this checkout or of a release from the git history.

Each has JAX's default flags, and keeps its cache in the folder that it is given.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import jax

ROOT = Path(__file__).resolve().parents[1]
START = "import jax, lqgjax as lj; jax.config.update('jax_enable_x64', True)\n"
# platformdirs takes the cache folder from one of these, by platform.
_FOLDER_VARIABLES = ("XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA")
_DEVICE_VARIABLES = ("JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE")


def write_bytecode(folder: Path) -> None:
    """Compile the Python files in a folder, as installing them would."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)


def release(commit: str, folder: Path) -> Path | None:
    """The folder, with that commit's package in it. A checkout without the history has none."""
    write_bytecode(ROOT / "lqgjax")
    if jax.default_backend() != "cpu":
        print("Earlier releases are compared only on a CPU.", file=sys.stderr)
        return None
    if shutil.which("git") is None:
        print("Earlier releases are taken from the history, which needs git.", file=sys.stderr)
        return None
    archive = subprocess.run(["git", "archive", commit, "lqgjax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"This checkout has no commit {commit} to compare with.", file=sys.stderr)
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    write_bytecode(folder)
    return folder


def seconds(source: Path, arguments: list[str], folder: str) -> float:
    """The time that Python takes with these arguments, unless the program prints its own."""
    settings = ("XLA_", "JAX_", "LQGJAX_", "OPENBLAS")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(settings)}
    environment |= dict.fromkeys(_FOLDER_VARIABLES, folder) | {"PYTHONPATH": str(source)}
    environment |= {k: os.environ[k] for k in _DEVICE_VARIABLES if k in os.environ}
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=environment, stderr=subprocess.PIPE, text=True
    )
    return float(output.split()[1]) if output.startswith("seconds") else time.perf_counter() - start


def timed_program(source: Path, program: str) -> tuple[float, float]:
    """The seconds that a program prints, and those of its whole process, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        return seconds(source, ["-c", START + program], folder), time.perf_counter() - start
