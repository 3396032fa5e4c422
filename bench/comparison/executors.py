"""Flying many episodes, on local cores or on a Dask cluster.

Either way a batch of episodes runs in a worker process, so a controller that crashes takes down neither the benchmark
nor a cluster's worker. A process serves one benchmark, so that it holds no other's modules.
"""

import multiprocessing
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import loky

from flockopt.bench._versions import versions
from flockopt.bench.comparison import worker
from flockopt.bench.comparison.jobs import WORKER_VARIABLE, Job, JobResult, Payload, Reference
from flockopt.bench.comparison.serialization import Serialized
from flockopt.envs.batch.resources import available_cores
from flockopt.errors import InputError, UnavailableError, missing_extra
from flockopt.processes import start_worker

_ATTEMPTS = 2
_ENVIRONMENT = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "PYTHONSAFEPATH", WORKER_VARIABLE), "1")


class _Processes:
    """A pool of one process for each thread that calls `fly`, since a crash breaks all jobs of a pool."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._pools: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    def fly(self, job: Job, attempts: int = _ATTEMPTS) -> JobResult:
        """A batch that fails is halved until the episodes at fault fly alone. A crash then gets a second try."""
        try:
            result: JobResult = self._submit(job).result()
        except loky.BrokenProcessPool:
            self._pools.pop(threading.get_ident()).shutdown()
            if len(job.seeds) == 1 and attempts > 1:
                return self.fly(job, attempts - 1)
            result = JobResult([{"error": f"the process died in each of {_ATTEMPTS} attempts"}], [])
        if len(result.outcomes) == len(job.seeds):
            return result
        middle = len(job.seeds) // 2
        first, second = (self.fly(replace(job, seeds=half)) for half in (job.seeds[:middle], job.seeds[middle:]))
        return JobResult(first.outcomes + second.outcomes, first.warnings + second.warnings)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for pool in list(self._pools.values()):
            pool.shutdown(kill_workers=True)

    def _submit(self, job: Job) -> Any:
        with self._lock:
            if self._closed:
                raise UnavailableError("the benchmark has stopped")
            if (thread := threading.get_ident()) not in self._pools:
                self._pools[thread] = loky.ProcessPoolExecutor(1, env=_ENVIRONMENT, initializer=start_worker)
            return self._pools[thread].submit(worker.fly, job, self._payload)


class LocalExecutor:
    def __init__(self, payload: Payload, workers: int) -> None:
        self.workers = workers
        self._threads = ThreadPoolExecutor(workers)
        self._processes = _Processes(pickle.dumps(payload))

    def fly(self, jobs: Mapping[int, Job]) -> Iterator[tuple[int, JobResult]]:
        """Each job's key and result, as they finish."""
        futures = {self._threads.submit(self._processes.fly, job): key for key, job in jobs.items()}
        return ((futures[future], future.result()) for future in as_completed(futures))

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._processes.close()


_ON_THIS_NODE: dict[str, _Processes] = {}
"""In a Dask worker: the processes of each benchmark that is running."""


def _fly_on_node(run: str, payload: bytes, job: bytes) -> JobResult:
    multiprocessing.current_process().daemon = False  # as Dask starts its workers, they may have no children
    return _ON_THIS_NODE.setdefault(run, _Processes(payload)).fly(pickle.loads(job))


def _stop_on_node(run: str) -> None:
    if processes := _ON_THIS_NODE.pop(run, None):
        processes.close()


class DaskExecutor:
    def __init__(self, payload: Payload, address: str) -> None:
        try:
            import distributed
        except ModuleNotFoundError as error:
            raise missing_extra("--scheduler", "cluster") from error
        try:
            self._client = distributed.Client(address, timeout=10)
        except (OSError, ValueError) as error:
            raise UnavailableError(f"no Dask scheduler answers at {address}: {error}") from error
        self.workers = max(sum(self._client.nthreads().values()), 1)
        self._run = uuid.uuid4().hex
        # As a task's result the payload travels once, and Dask makes it again when the worker that held it dies.
        self._payload = self._client.submit(bytes, pickle.dumps(payload), pure=False)
        self._futures: dict[Any, int] = {}

    def fly(self, jobs: Mapping[int, Job]) -> Iterator[tuple[int, JobResult]]:
        """Each job's key and result, as they finish."""
        import distributed

        self._futures = {
            self._client.submit(_fly_on_node, self._run, self._payload, pickle.dumps(job), pure=False): key
            for key, job in jobs.items()
        }
        for future in distributed.as_completed(self._futures):
            yield self._futures[future], _result(future, jobs[self._futures[future]])

    def close(self) -> None:
        with suppress(Exception):  # the cluster may be gone, and its processes with it
            self._client.cancel(list(self._futures))
            self._client.run(_stop_on_node, self._run, on_error="ignore")
        self._client.close()


def _result(future: Any, job: Job) -> JobResult:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return JobResult([{"error": "every Dask worker that tried this batch died"} for _ in job.seeds], [])
    except UnavailableError:
        raise
    except Exception as error:
        raise UnavailableError(
            f"the cluster failed ({type(error).__name__}: {error}). Finished episodes are kept: check that its "
            "workers have this version of flockopt installed, and run the same command again"
        ) from error


def check_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    if WORKER_VARIABLE in os.environ:
        raise InputError('a file that workers load starts workers itself; put that under if __name__ == "__main__"')


def executor(
    objects: dict[Reference, Serialized], workers: int | None, scheduler: str | None
) -> LocalExecutor | DaskExecutor:
    payload = Payload(objects, versions(), [str(Path(folder).resolve()) for folder in sys.path])
    return DaskExecutor(payload, scheduler) if scheduler else LocalExecutor(payload, workers or available_cores())
