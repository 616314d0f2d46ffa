"""Jobs: pure functions that run in this process, in workers or on a Dask cluster.

Each result is stored as it arrives, so that an interrupted study or sweep can resume.
"""

import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from threadpoolctl import ThreadpoolController

from oche.common.progress import Progress
from oche.models.arrays import Array
from oche.models.errors import OcheError, OcheWarning, warn
from oche.models.records.files import PathLike, read_record, read_text, write_record
from oche.models.sizes import MAX_RECORD_BYTES
from oche.simulation.engines.workers import process_pool

FORMAT_VERSION = 1
"""The version of a job's file. The folder that holds it has a version of its own."""

_MAX_BROKEN_POOLS = 3  # in a row, with no job finished between them
_CONNECTION_TIMEOUT = 10  # s

Record = dict[str, Any]
"""A job's result, which JSON can hold."""


class Job(NamedTuple):
    name: str
    """The name of the result's file. Together with the folder's settings it decides the result."""
    work: Callable[[], Record]


Runner = Callable[[Sequence[Job]], Iterator[tuple[str, Record]]]
"""A function that runs jobs, and yields each one's name and result in any order."""
Results = Callable[[str, Sequence[Job]], list[Record]]
"""A function that runs jobs under a progress bar's heading, and returns their records in order."""

Key = TypeVar("Key")


def open_runner(workers: int, scheduler: str | None) -> AbstractContextManager[Runner]:
    """Connect to the Dask scheduler at this address, or without one use local processes."""
    if scheduler is not None:
        return _cluster_runner(scheduler)
    return _local_runner(workers)


def results_of(
    jobs: Sequence[Job], folder: Path, runner: Runner, progress: Callable[[int, int], None]
) -> list[Record]:
    """Run the jobs that have no result in `folder` yet, and return all results in order.

    New results are read back from their files too, so that resuming changes nothing.
    """
    folder.mkdir(exist_ok=True)
    pending = [job for job in jobs if not _is_stored(folder / f"{job.name}.json")]
    done = len(jobs) - len(pending)
    progress(done, len(jobs))
    for name, record in runner(pending):
        write_record(folder / f"{name}.json", FORMAT_VERSION, record)
        done += 1
        progress(done, len(jobs))
    return [read_record(folder / f"{job.name}.json", FORMAT_VERSION) for job in jobs]


def stored_results(folder: Path, runner: Runner, progress: Progress) -> Results:
    """Return `results_of` for a folder, as a function of a stage's name and its jobs."""
    return lambda stage, jobs: results_of(jobs, folder, runner, partial(progress, stage))


@contextmanager
def output_folder(out: PathLike | None) -> Iterator[Path]:
    """Yield the user's folder, or without one a temporary folder."""
    if out is None:
        with TemporaryDirectory() as scratch:
            yield Path(scratch)
    else:
        yield Path(out)


def check_portable(what: str, value: object) -> None:
    """Refuse a user's object that cannot be sent to another process."""
    try:
        cloudpickle.loads(cloudpickle.dumps(value))
    except Exception as error:  # Pickling runs the user's own code, which may raise anything.
        raise OcheError(
            f"{what} cannot be pickled, so workers cannot run it: {error}. Use one worker"
        ) from None


def grouped(
    results: Results, heading: str, groups: Mapping[Key, Sequence[Job]]
) -> dict[Key, list[Record]]:
    """Return `results` for several groups of jobs. A job in several groups runs once.

    The groups take turns, so that jobs with the same seed follow each other.
    """
    jobs = {job.name: job for turn in zip_longest(*groups.values()) for job in turn if job}
    by_name = dict(zip(jobs, results(heading, list(jobs.values())))) if jobs else {}
    return {key: [by_name[job.name] for job in group] for key, group in groups.items()}


def column(records: Sequence[Record], key: str) -> Array:
    """Stack the records' values of one key along a new first axis."""
    return np.array([record[key] for record in records])


def perform(job: Job) -> tuple[str, Record]:
    """Run a job with one BLAS thread, so that its rounding does not depend on the core count."""
    with _thread_pools().limit(limits=1):
        return job.name, job.work()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _is_stored(path: Path) -> bool:
    """A damaged result counts as missing, since running its job again restores it."""
    if not path.exists():
        return False
    text = read_text(path, MAX_RECORD_BYTES)
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        warn(f"{path} is damaged, so its job is run again")
        return False
    return True


class _Portable:
    """Pickles as its job, with the code of any function or class from a script or a notebook."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._job),)


@contextmanager
def _local_runner(workers: int) -> Iterator[Runner]:
    """One pool serves all stages, since a worker takes seconds to start."""
    with ExitStack() as pools:
        pool = cache(lambda: pools.enter_context(process_pool(workers)))

        def discard_pool(error: Exception) -> None:
            pools.__exit__(type(error), error, None)  # This kills the workers that are left.
            pool.cache_clear()

        yield partial(_run_locally, workers, pool, discard_pool)


def _run_locally(
    workers: int,
    pool: Callable[[], Executor],
    discard_pool: Callable[[Exception], None],
    jobs: Sequence[Job],
) -> Iterator[tuple[str, Record]]:
    """If a worker process dies, a new pool takes over the unfinished jobs."""
    if min(workers, len(jobs)) <= 1:
        yield from map(perform, jobs)
        return
    pending: dict[str, Any] = {job.name: _Portable(job) for job in jobs}
    broken_pools = 0
    while pending:
        try:
            for future in as_completed([pool().submit(perform, job) for job in pending.values()]):
                name, record = future.result()
                broken_pools = 0
                del pending[name]
                yield name, record
        except BrokenExecutor as error:
            discard_pool(error)
            broken_pools += 1
            if broken_pools == _MAX_BROKEN_POOLS:
                raise OcheError(
                    "worker processes keep dying. Finished work is kept, so use --resume with "
                    "fewer --workers. A script that starts workers must do so under "
                    '`if __name__ == "__main__":`'
                ) from None


@contextmanager
def _cluster_runner(address: str) -> Iterator[Runner]:
    client = _connect(address)
    # Dask would log a lost scheduler with pages of traceback.
    with _muted("distributed.client"), _muted("distributed.batched"), client:
        if not client.nthreads():
            message = f"the scheduler at {address} has no workers yet; waiting"
            warnings.warn(message, OcheWarning, stacklevel=1)
        yield partial(_run_on_cluster, client, address)


def _connect(address: str) -> Any:
    """Return a Dask client. Dask is an extra, so it is imported only when it is needed."""
    try:
        import distributed
    except ImportError:
        raise OcheError(
            "--scheduler needs Dask; install oche with its extra: pip install '.[dask]'"
        ) from None
    try:
        return distributed.Client(address, timeout=_CONNECTION_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OcheError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _run_on_cluster(client: Any, address: str, jobs: Sequence[Job]) -> Iterator[tuple[str, Record]]:
    import distributed

    futures = [
        client.submit(partial(perform, job), key=f"oche-{client.id}-{job.name}") for job in jobs
    ]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()
    except (distributed.CancelledError, distributed.KilledWorker, ImportError, OSError) as error:
        cause = f"{type(error).__name__}: {error}"
        if client.status != "running":
            cause = "the connection to its scheduler was lost"
        elif isinstance(error, ImportError):
            cause += "; every worker needs oche installed, and any module of yours that it runs"
        raise OcheError(
            f"the cluster at {address} failed: {cause}. Finished work is kept for --resume"
        ) from None


@contextmanager
def _muted(logger_name: str) -> Iterator[None]:
    logger = logging.getLogger(logger_name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
