"""Jobs on a Dask cluster. Workers compute, and the client alone writes, so no row is doubled.

A scheduler imports this module to unpack a task, so it does not import JAX.
"""

import contextlib
import itertools
import pickle
import time
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.extras import import_extra
from .versions import library_versions, numerical_changes, python_change

if TYPE_CHECKING:
    from .functions.workers import Expected
    from .job import ChunkTask

_POLL_SECONDS = 0.01


class NoScheduler(InputError, ConnectionError):
    """Nothing answers at an address. Either it is the wrong one, or the scheduler is down."""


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
    except ValueError as error:
        raise InputError(f"{client} is not the address of a Dask scheduler: {error}") from None
    except OSError as error:
        raise NoScheduler(
            f"No Dask scheduler answers at {client} ({error}). Start it or correct the address, "
            "and run the command again."
        ) from None
    with own:
        yield own


def run_jobs(
    client: Any, jobs: Iterator["ChunkTask"], expected: "Expected | None" = None
) -> Generator[tuple[int, Any], None, None]:
    """Each job's number and result, as it ends. Dask runs the jobs of a lost worker again.

    Only two jobs for each worker thread are out at a time, which bounds the memory everywhere.
    A result is the job's rows. For a user's function, ``expected`` goes with each job, and a
    result is a `workers.Report`.
    """
    distributed = import_extra("distributed", "cluster")
    # It comes with Dask, and can send a lambda or a function of the main script.
    pickler = import_extra("cloudpickle", "cluster")
    # It is pickled apart, because reading it imports JAX, which a scheduler need not have.
    terms = library_versions() | ({"function": pickle.dumps(expected)} if expected else {})
    pending: dict[Any, int] = {}
    stream = client.scheduler_comm

    def is_lost() -> bool:
        """A client that connects again has another stream, and has dropped its tasks."""
        return client.status != "running" or client.scheduler_comm is not stream or stream.closed()

    def require_scheduler() -> None:
        if is_lost():
            raise ConnectionError

    try:
        require_scheduler()
        if not client.nthreads():
            warnings.warn("The Dask cluster has no workers. The sweep waits for one.", stacklevel=3)
        while True:
            require_scheduler()
            room = 2 * max(sum(client.nthreads().values()), 1) - len(pending)
            for job in itertools.islice(jobs, max(room, 0)):
                future = client.submit(sweep_chunk, terms, pickler.dumps(job), pure=False)
                pending[future] = job.number
            if not pending:
                return
            # A scheduler that shuts down in good order leaves its tasks pending for ever.
            while (future := next((task for task in pending if task.done()), None)) is None:
                require_scheduler()
                time.sleep(_POLL_SECONDS)
            yield pending[future], future.result()
            del pending[future]
            future.release()
    except InputError:
        raise
    except Exception as error:  # Dask raises half a dozen types, by the moment of the loss.
        if is_lost() or isinstance(error, distributed.comm.CommClosedError):
            cause = "The connection to the Dask scheduler was lost."
        elif isinstance(error, distributed.KilledWorker):
            cause = "Dask workers died on one chunk again and again. They may need more memory."
        elif isinstance(error, CancelledError):
            cause = "The Dask cluster was restarted, or cancelled the sweep's tasks."
        else:
            raise
        raise ConnectionError(
            f"{cause} The finished chunks are stored, so run the command again to resume."
        ) from error
    finally:
        if pending and not is_lost():
            with contextlib.suppress(OSError):
                client.cancel(list(pending))


def sweep_chunk(terms: dict[str, Any], job: bytes) -> Any:
    """What a worker runs. Every job checks the versions, since a worker may join at any time.

    ``terms`` has the client's versions, and under "function" what it expects of a user's function.
    Every release has this name and these two arguments, so any two can refuse each other in words.
    """
    versions = library_versions()
    if changes := numerical_changes(terms, versions):
        raise InputError(
            f"A Dask worker has other versions, so its rows could differ: {changes}. Install the "
            "same versions everywhere, and run the sweep again to resume it."
        )
    if "function" in terms and (change := python_change(terms, versions)):
        raise InputError(
            f"A Dask worker has another version of Python, which would misread your function's "
            f"bytecode: {change}. Start the workers with the same minor version, and run the sweep "
            "again to resume it."
        )
    import jax

    from .functions.workers import run_as_expected

    with jax.enable_x64(True):  # Or the arrays that a user's function holds would be rounded.
        if "function" in terms:
            return run_as_expected(job, pickle.loads(terms["function"]))
        return pickle.loads(job).run()
