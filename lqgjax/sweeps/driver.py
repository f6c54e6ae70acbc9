"""A sweep: cut the plants into chunks, run those that are not stored yet, and store them."""

import contextlib
import os
import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pyarrow as pa
from tqdm.auto import tqdm

from .. import io
from ..base import checks
from ..base.errors import InputError
from ..base.paths import local_folder
from ..systems.plant import Plant
from . import cluster
from .devices import local_devices
from .generators import float_type
from .job import Job
from .methods import Method, choose_method
from .plant_files import Reader, folder_source, named_source
from .results import Results
from .sources import Generated, Source, batch_source, generated_source
from .store import claim


def sweep(
    plants: Generated | Plant | Mapping[str, Plant] | str | os.PathLike,
    out: str | os.PathLike,
    *,
    method: str = "solve",
    steps: int | None = None,
    step_size: float | None = None,
    whitened: bool | None = None,
    optimizer: str | None = None,
    max_rounds: int | None = None,
    rtol: float | None = None,
    feedthrough: bool = True,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: int | None = None,
    client: Any = None,
    reader: Reader | None = None,
    progress: bool = True,
) -> Results:
    """Run one method on many plants, and store a row for each in a folder of Parquet files.

    A plant that fails is a row with a status. If the sweep is stopped, the same call resumes it.
    Only ``devices``, ``client`` and ``progress`` may differ then.

    Args:
        plants: A `Generated` family, a `Plant` with batch axes, a dict of plants of any sizes, a
            folder of plant files, or one file that holds an array of models.
        out: The folder to write: a new one, an empty one, or that of the same sweep.
        method: "solve", "youla_descent" (Algorithm 1), "policy_gradient" or "riccati". The two
            descents start from `stabilizing_controller`.
        steps: The number of steps of a descent. The default is 14.
        step_size: The step of a descent. The default is that method's own.
        whitened: Whether "youla_descent" runs on the whitened problem, as in `YoulaProblem`.
        optimizer: "adam" or "lbfgs", to take its steps. It implies ``whitened``. Adam's defaults
            are 1000 steps of size 0.01, and L-BFGS takes 50.
        max_rounds: As in `solve`.
        rtol: As in `certify`.
        feedthrough: As in `riccati_controller`.
        dtype: float32 or float64, whether or not JAX's x64 mode is on. The default is the dtype of
            a `Plant`, and otherwise float64.
        chunk_size: The number of plants that are held, solved and written together. The default
            falls with their size, from 4096 for 4 states.
        devices: How many local devices share a chunk, here or on each worker. The default is all.
        client: A `dask.distributed.Client`, or the address of a scheduler, to run the chunks on.
        reader: What makes a `Plant` of each file's path. The default is `load_plant`.
        progress: Whether to show a progress bar on standard error.

    Raises:
        InputError: If an argument is wrong, or ``out`` holds anything else or is in use.
        OSError: If the disk is full, or as a `ConnectionError` if the Dask scheduler is lost. The
            same call then resumes.
    """
    if not isinstance(out, str | os.PathLike) or out == "":
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    folder = local_folder(out)
    if dtype is None:
        dtype = plants.A.dtype if isinstance(plants, Plant) else np.float64
    if client is None:
        local_devices(devices)
    elif devices is not None:
        devices = checks.count("devices", devices, 1)

    # Files are read in full precision, and each job then sets the mode that its dtype needs.
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        dtype = float_type(dtype)
        options = {"steps": steps, "step_size": step_size, "max_rounds": max_rounds, "rtol": rtol}
        chosen = choose_method(method, dtype, whitened=whitened, optimizer=optimizer, **options)
        if not checks.flag("feedthrough", feedthrough):  # The default is not among the settings.
            chosen = Method(method, chosen.options | {"feedthrough": False})
        source = _source(plants, reader, progress)
        widths = _widths(source, chosen, chunk_size)
        settings = {**source.settings, "method": method, **chosen.options}
        settings |= {"dtype": dtype.name, "chunk_sizes": widths}
        if client is not None:
            client = stack.enter_context(cluster.connected(client))
        store = stack.enter_context(claim(folder, settings, source.files))

        parts = enumerate(_parts(source, widths))
        missing = [(number, part) for number, part in parts if not store.has(number, part)]
        jobs = (Job(number, source.chunk(part), chosen, dtype, devices) for number, part in missing)
        left = sum(len(part) for _, part in missing)
        bar = stack.enter_context(_bar(settings["count"], left, progress))
        for number, rows in stack.enter_context(contextlib.closing(_run(jobs, client))):
            store.write(number, rows)
            bar.update(len(rows))
        store.warn_of_copies()
    return Results(folder)


def _source(plants: Any, reader: Reader | None, progress: bool) -> Source:
    if reader is not None and not (callable(reader) and isinstance(plants, str | os.PathLike)):
        raise InputError("reader must be a function of a path, and goes with a folder of files.")
    if isinstance(plants, str | os.PathLike):
        from ..io.models import load_plants

        if not (path := local_folder(plants)).is_file():
            return folder_source(path, reader or io.load_plant, progress)
        plants = reader(path) if reader else load_plants(path)
    if isinstance(plants, Mapping):
        return named_source(plants)
    if isinstance(plants, Generated):
        return generated_source(plants)
    if isinstance(plants, Plant):
        return batch_source(plants)
    raise InputError(
        "plants must be an lqgjax.sweeps.Generated, a Plant with a batch axis, a dict of plants "
        f"or the path of a folder or a file, not {type(plants).__name__}."
        + " Convert it with lqgjax.io.as_plant(system)."
        * checks.is_foreign_system(plants)
    )


def _widths(source: Source, method: Method, chunk_size: int | None) -> list[int]:
    """The size of each group's chunks."""
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size, 1)
    return [
        min(len(indices), chunk_size or (method.chunk_size(*sizes[:3]) if sizes else len(indices)))
        for sizes, indices in source.groups.items()
    ]


def _parts(source: Source, widths: list[int]) -> Iterator[Sequence[int]]:
    """The indices of each chunk's plants."""
    for indices, width in zip(source.groups.values(), widths, strict=True):
        for first in range(0, len(indices), width):
            yield indices[first : first + width]


def _run(jobs: Iterator[Job], client: Any) -> Generator[tuple[int, pa.Table], None, None]:
    if client is None:
        return ((job.number, job.run()) for job in jobs)
    return cluster.run_jobs(client, jobs)


def _bar(count: int, left: int, progress: bool) -> tqdm:
    # A log file gets a line now and then, where a terminal redraws one line.
    interval = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 2
    return tqdm(
        total=count,
        initial=count - left,
        unit=" plants",
        mininterval=interval,
        disable=not progress,
    )
