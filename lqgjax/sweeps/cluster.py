"""Running a sweep's chunks on a Dask cluster, as one task for each.

Workers compute, and the client alone writes, so no row is doubled. A scheduler imports this module
to unpack a task, so the module does not import JAX.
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
    from .chunk_task import ChunkTask
    from .functions.workers import Expected

# How long the client sleeps before it looks again for a finished task or a lost scheduler.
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
        temporary = distributed.Client(client, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{client} is not the address of a Dask scheduler: {error}") from None
    except OSError as error:
        raise NoScheduler(
            f"No Dask scheduler answers at {client} ({error}). Start it or correct the address, "
            "and run the command again."
        ) from None
    with temporary:
        yield temporary


def run_tasks(
    client: Any, tasks: Iterator["ChunkTask"], expected: "Expected | None" = None
) -> Generator[tuple[int, Any], None, None]:
    """Run the tasks on the cluster, and yield each chunk's number and result as it ends.

    A result is the chunk's rows. For a user's function, ``expected`` goes with each task, and a
    result is a `workers.Report`. Dask runs the tasks of a lost worker again. Only two tasks for
    each worker thread are out at a time, which bounds the memory everywhere.
    """
    distributed = import_extra("distributed", "cluster")
    # cloudpickle comes with Dask, and can send a lambda or a function of the main script.
    pickler = import_extra("cloudpickle", "cluster")
    # `expected` travels as bytes, since unpickling it imports JAX, which a scheduler need not have.
    terms = library_versions() | ({"function": pickle.dumps(expected)} if expected else {})
    pending: dict[Any, int] = {}
    stream = client.scheduler_comm

    def is_lost() -> bool:
        """Whether the connection to the scheduler has broken at any time since the start.

        A client that connects again has another stream, and has dropped its tasks.
        """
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
            for task in itertools.islice(tasks, max(room, 0)):
                future = client.submit(sweep_chunk, terms, pickler.dumps(task), pure=False)
                pending[future] = task.number
            if not pending:
                return
            # A scheduler that shuts down in good order leaves its tasks pending for ever.
            while (future := next((sent for sent in pending if sent.done()), None)) is None:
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


def sweep_chunk(terms: dict[str, Any], pickled_task: bytes) -> Any:
    """On a worker, run one pickled `ChunkTask`, and return its rows or its `workers.Report`.

    ``terms`` has the client's versions, and under "function" what it expects of a user's function.
    Every task checks the versions, since a worker may join at any time. Every release has this name
    and these two arguments, so that a worker of any release can refuse a client of any other with a
    clear message.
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

    # Without x64, unpickling would round the arrays that a user's function holds to float32.
    with jax.enable_x64(True):
        if "function" in terms:
            return run_as_expected(pickled_task, pickle.loads(terms["function"]))
        return pickle.loads(pickled_task).run()
