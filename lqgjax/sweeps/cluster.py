"""Jobs on a Dask cluster. Workers compute, and the client alone writes, so no row is doubled.

A scheduler imports this module to unpack a task, so it does not import JAX.
"""

import contextlib
import itertools
import pickle
import warnings
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.extras import import_extra
from .versions import library_versions, numerical_changes

if TYPE_CHECKING:
    import pyarrow as pa

    from .job import Job


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The caller's client, left open, or a temporary one for a scheduler's address."""
    distributed = import_extra("distributed", "cluster")
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a Dask Client or a scheduler's address, not {client!r}.")
    try:
        own = distributed.Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client}: {error}") from None
    with own:
        yield own


def run_jobs(client: Any, jobs: Iterator["Job"]) -> Generator[tuple[int, "pa.Table"], None, None]:
    """Each job's number and rows, as it ends. Dask runs the jobs of a lost worker again.

    Only two jobs for each worker thread are out at a time, which bounds the memory everywhere.
    """
    finished = import_extra("distributed", "cluster").as_completed(loop=client.loop)
    versions = library_versions()
    pending: dict[Any, int] = {}
    if not client.nthreads():
        warnings.warn("The Dask cluster has no workers. The sweep waits for one.", stacklevel=3)
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(pending)
            for job in itertools.islice(jobs, max(room, 0)):
                future = client.submit(sweep_chunk, versions, pickle.dumps(job), pure=False)
                pending[future] = job.number
                finished.add(future)
            if not pending:
                return
            future = next(finished)
            yield pending[future], future.result()
            del pending[future]
            future.release()
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


def sweep_chunk(versions: dict[str, str], job: bytes) -> "pa.Table":
    """What a worker runs. Every job checks the versions, since a worker may join at any time."""
    if changes := numerical_changes(versions, library_versions()):
        raise InputError(
            f"A Dask worker has other versions, so its rows could differ: {changes}. Install the "
            "same versions everywhere, and run the sweep again to resume it."
        )
    return pickle.loads(job).run()
