"""A sweep: cut the plants into chunks, run those that are not stored yet, and store them."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from .. import io
from ..base import checks
from ..base.errors import InputError
from ..base.paths import local_folder
from ..systems.plant import Plant
from . import cluster
from .chunk_task import ChunkTask
from .devices import local_devices
from .folders.store import claim, read_manifest
from .functions.function_identity import identified
from .functions.resuming import Resumption
from .functions.users_method import UsersMethod
from .functions.workers import Supervision
from .generators import float_type
from .methods import Method, choose_method, default_chunk_size
from .own_columns import check_parameters, digests, for_each_plant, once_it_works, schema_of
from .plant_files import Reader, folder_source, named_source
from .results import Results
from .sources import Generated, Source, batch_source, generated_source


def sweep(
    plants: Generated | Plant | Mapping[str, Plant] | str | os.PathLike,
    out: str | os.PathLike,
    *,
    method: str | Callable[..., Mapping[str, Any]] = "solve",
    parameters: Mapping[str, Any] | None = None,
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
    recheck: int = 8,
) -> Results:
    """Run one method on many plants, and store a row for each in a folder of Parquet files.

    A plant that fails is a row with a status. If the sweep is stopped, the same call resumes it.
    Only ``devices``, ``client``, ``progress`` and ``recheck`` may differ then.

    On one kind of CPU with the same versions, a resumed sweep has the same rows to the last bit.
    Another version of lqgjax or JAX gives a warning. A second sweep on a folder in use is refused.
    A row's ``index`` is the plant's place among the generated plants, in the flattened batch, in
    the dict or the file, or in the order of the folder's names. Hidden files and subfolders are
    skipped. So is a YAML file that holds no plant and lies among plant files of other kinds.

    A descent's status is OK unless it diverged. Algorithm 1's controller is stored without
    reduction, and counts as certified if its cost is within ``rtol`` of a certified Riccati
    design's.

    Your own function is known by a digest of its code and of the values that it uses, and some of
    its stored rows are computed again. They agree if they have half of their digits in common, or
    if nudging the inputs by round-off moves them about as far. To find that out, a function whose
    rows differ is also called on such inputs. A column that differs between two identical calls, or
    that is one text for all plants, gives a warning and no refusal. After an upgrade of
    lqgjax or JAX, so does another count, another status or flag in at most half of the rows, or a
    number that moved by less than about 1e-4 (in float32, 0.02) of the larger of itself and 1. If
    an upgrade may have changed the digest, the sweep resumes only after every stored row has been
    computed again and agrees.

    Args:
        plants: A `Generated` family, a `Plant` with batch axes, a dict of plants of any sizes, a
            folder of plant files, or one file that holds an array of models.
        out: The folder to write: a new one, an empty one, or that of the same sweep.
        method: "solve", "youla_descent" (Algorithm 1), "policy_gradient" or "riccati". The two
            descents start from `stabilizing_controller`. Or your own ``f(plant, **parameters)``,
            which returns a dict of numbers, arrays or text for the columns. It runs under
            `jax.vmap` if it can. An error or a NaN gives that plant's row a status, unless the dict
            has its own "status".
        parameters: By name, a value for each plant. They are stored as columns. With one plant,
            there is a row for each value.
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
        recheck: For your own function, about how many rows to compute again here and compare: of
            the stored ones on resuming, and of each chunk from a Dask worker that is checked. With
            0 the rows are trusted.

    Raises:
        InputError: If an argument is wrong, or ``out`` holds anything else or is in use.
        OSError: If the disk is full, or as a `ConnectionError` if the Dask scheduler is lost. The
            same call then resumes.
    """
    if not isinstance(out, str | os.PathLike) or out == "":
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    folder, recheck = local_folder(out), checks.count("recheck", recheck)
    if dtype is None:
        dtype = plants.A.dtype if isinstance(plants, Plant) else np.float64
    if client is None:
        local_devices(devices)  # This refuses a wrong count before anything is written.
    elif devices is not None:
        devices = checks.count("devices", devices, 1)

    # Files are read in full precision, and each task then sets the mode that its dtype needs.
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        dtype = float_type(dtype)
        options: dict = {"steps": steps, "step_size": step_size, "max_rounds": max_rounds}
        options |= {"rtol": rtol, "whitened": whitened, "optimizer": optimizer}
        chosen, settings = _method(method, dtype, options, feedthrough, stack)
        arrays = {} if parameters is None else check_parameters(parameters)
        # A single plant is copied once for each value of the parameters.
        copies = next((len(values) for values in arrays.values() if values.ndim), 1)
        source = _source(plants, copies, reader, progress, folder)
        settings = source.settings | settings
        batch = getattr(plants, "_batch", ()) or (settings["count"],)
        arrays = for_each_plant(arrays, batch, schema_of(settings).names)
        widths = _widths(source, settings, chunk_size)
        settings |= {"dtype": dtype.name, "chunk_sizes": widths}
        settings |= {"parameters": digests(arrays)} if arrays else {}
        if client is not None:
            client = stack.enter_context(cluster.connected(client))
        resumption = None
        if isinstance(chosen, UsersMethod):
            resumption = Resumption(
                chosen.function, settings["function"], recheck, client is None, stack.enter_context
            )
        may_be_same = resumption.may_be_same if resumption else None
        store = stack.enter_context(claim(folder, settings, source.files, may_be_same))
        parts = list(_parts(source, widths))

        def task_of(number: int) -> ChunkTask:
            sliced = {name: values[np.asarray(parts[number])] for name, values in arrays.items()}
            return ChunkTask(number, source.chunk(parts[number]), chosen, sliced, dtype, devices)

        stored: list[int] = []
        missing: list[int] = []
        for number, part in enumerate(parts):
            (stored if store.has(number, part) else missing).append(number)
        if resumption:
            resumption.check_rows(store, stored, task_of)
            stack.callback(store.forget_if_empty)
            store.even_out_columns()
        plants_left = sum(len(parts[number]) for number in missing)
        bar = stack.enter_context(_bar(settings["count"], plants_left, progress))
        tasks = map(task_of, missing)
        # Each chunk's number and rows. The work is done as the last loop asks for them.
        finished: Iterator
        if client is None:
            finished = ((task.number, task.run()) for task in tasks)
        elif isinstance(chosen, UsersMethod):
            supervision = Supervision(chosen.survey, recheck, store, task_of)
            reports = cluster.run_tasks(client, tasks, supervision.expected)
            finished = supervision.checked(stack.enter_context(contextlib.closing(reports)))
        else:
            finished = stack.enter_context(contextlib.closing(cluster.run_tasks(client, tasks)))
        if isinstance(chosen, UsersMethod):
            finished = once_it_works(finished, store.schema, arrays)
        for number, rows in finished:
            store.write(number, rows)
            bar.update(len(rows))
        store.even_out_columns()
        store.warn_of_copies()
    return Results(folder)


def _method(
    method: Any, dtype: np.dtype, options: dict, feedthrough: bool, stack: contextlib.ExitStack
) -> tuple[Method | UsersMethod, dict[str, Any]]:
    """The method to run, and the entries that it adds to the sweep's settings.

    The settings have "feedthrough" only if it is False, which is not the default.
    """
    strict = {} if checks.flag("feedthrough", feedthrough) else {"feedthrough": False}
    if not callable(method):
        built_in = Method(method, choose_method(method, dtype, **options).options | strict)
        return built_in, {"method": method, **built_in.options}
    if unused := [name for name, value in (options | strict).items() if value is not None]:
        raise InputError(f"{unused[0]} is for the built-in methods. Set it inside your function.")
    users = UsersMethod(method)
    return users, {"method": users.name, "function": stack.enter_context(identified(method))}


def _source(plants: Any, copies: int, reader: Reader | None, progress: bool, out: Path) -> Source:
    """The `Source` for whichever kind of ``plants`` the caller gave to `sweep`."""
    if reader is not None and not (callable(reader) and isinstance(plants, str | os.PathLike)):
        raise InputError("reader must be a function of a path, and goes with a folder of files.")
    if isinstance(plants, str | os.PathLike):
        from ..io.models import load_plants

        if not (path := local_folder(plants)).is_file():
            return folder_source(path, reader or io.load_plant, progress, not _predates_yaml(out))
        plants = reader(path) if reader else load_plants(path)
    if isinstance(plants, Mapping):
        return named_source(plants)
    if isinstance(plants, Generated):
        return generated_source(plants)
    if isinstance(plants, Plant):
        return batch_source(plants, copies)
    text = (
        "plants must be an lqgjax.sweeps.Generated, a Plant with a batch axis, a dict of plants "
        f"or the path of a folder or a file, not {type(plants).__name__}."
    )
    if checks.is_foreign_system(plants):
        text += " Convert it with lqgjax.io.as_plant(system)."
    raise InputError(text)


def _predates_yaml(out: Path) -> bool:
    """Whether the sweep in this folder was begun by a release that skipped all YAML files."""
    try:
        return read_manifest(out)["versions"].get("lqgjax") in ("0.1.0", "0.2.0")
    except InputError:  # The folder is new, or `claim` will say what is wrong with it.
        return False


def _widths(source: Source, settings: dict[str, Any], chunk_size: int | None) -> list[int]:
    """The number of plants in a full chunk, for each of the source's groups.

    By default the files that hold no plant, whose group has no sizes, all go in one chunk.
    """
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size, 1)
    return [
        min(
            len(indices),
            chunk_size or (default_chunk_size(settings, *sizes[:3]) if sizes else len(indices)),
        )
        for sizes, indices in source.groups.items()
    ]


def _parts(source: Source, widths: list[int]) -> Iterator[Sequence[int]]:
    """The indices of each chunk's plants."""
    for indices, width in zip(source.groups.values(), widths, strict=True):
        for first in range(0, len(indices), width):
            yield indices[first : first + width]


def _bar(count: int, left: int, progress: bool) -> tqdm:
    """A progress bar for ``count`` plants, of which ``left`` are still to run."""
    # A log file gets a line now and then, where a terminal redraws one line.
    interval = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 2
    return tqdm(
        total=count,
        initial=count - left,
        unit=" plants",
        mininterval=interval,
        disable=not progress,
    )
