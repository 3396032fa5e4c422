"""Flying many episodes, on local cores or on a Dask cluster.

Either way a batch of episodes runs in a child process, so a controller that crashes takes down neither
the benchmark nor a cluster's worker. A child serves one benchmark, so that it holds no other's modules.
"""

import json
import os
import pickle
import subprocess
import sys
import threading
import uuid
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from flockopt.bench.comparison.jobs import WORKER_VARIABLE, Cargo, Job
from flockopt.errors import UnavailableError, missing_extra

_ATTEMPTS = 2
# Frequent collections would find nothing in the imports, and add a fifth to their time.
_WORKER = "import gc; gc.set_threshold(100_000); from flockopt.bench.comparison.worker import main; main()"


class Batch(NamedTuple):
    outcomes: list[dict[str, Any]]
    """For each of a job's seeds, its metrics or `{"error": ...}`."""
    warnings: list[str]


Jobs = Callable[[int], dict[int, Job]]
"""The jobs for a number of workers, each under the number of its first episode."""
Flights = Generator[tuple[int, Batch], None, None]


class _StoppedError(Exception):
    """The benchmark has stopped its children on purpose."""


class _Children:
    """The child processes of one benchmark on this machine."""

    def __init__(self, cargo: bytes) -> None:
        self._cargo = cargo
        self._lock = threading.Lock()
        self._all: set[subprocess.Popen[bytes]] = set()
        self._idle: list[subprocess.Popen[bytes]] = []
        self._stopped = False

    def fly(self, job: Job) -> Batch:
        """A batch that fails is halved until the episodes at fault fly alone.

        If the process of one of those dies, it is given a second try.
        """
        alone = len(job.seeds) == 1
        answer = self._ask(job, _ATTEMPTS if alone else 1)
        if "unfit" in answer:
            raise UnavailableError(
                f"a worker cannot set up its flights ({answer['unfit']}). Finished episodes are kept: "
                "mend that, and run the same command again"
            )
        if "outcomes" in answer:
            return Batch(**answer)
        if alone:
            return Batch([answer], [])
        middle = len(job.seeds) // 2
        first = self.fly(replace(job, seeds=job.seeds[:middle]))
        second = self.fly(replace(job, seeds=job.seeds[middle:]))
        return Batch(first.outcomes + second.outcomes, first.warnings + second.warnings)

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
        for child in list(self._all):
            self._discard(child)

    def _ask(self, job: Job, attempts: int) -> dict[str, Any]:
        for _ in range(attempts):
            child, greeting = self._take()
            assert child.stdin is not None and child.stdout is not None
            answer = b""
            with suppress(OSError, ValueError):
                child.stdin.write(greeting + pickle.dumps(job))
                child.stdin.flush()
                answer = child.stdout.readline()
            if self._stopped:
                raise _StoppedError
            if answer.endswith(b"\n"):
                self._idle.append(child)
                return json.loads(answer)
            self._discard(child)
        return {"error": f"the process died in each of {attempts} attempts (exit status {child.returncode})"}

    def _take(self) -> tuple["subprocess.Popen[bytes]", bytes]:
        """An idle child or a new one, and what it must be sent before a job."""
        with self._lock:
            if self._stopped:
                raise _StoppedError
            if self._idle:
                return self._idle.pop(), b""
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", _WORKER],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", WORKER_VARIABLE: "1"},
                start_new_session=True,  # Ctrl-C is for the parent to handle
            )
            self._all.add(child)
            return child, self._cargo

    def _discard(self, child: "subprocess.Popen[bytes]") -> None:
        self._all.discard(child)
        child.kill()
        with suppress(OSError, ValueError), child:
            pass


def on_cores(jobs: Jobs, cargo: Cargo, workers: int) -> Flights:
    pool = ThreadPoolExecutor(workers)
    children = _Children(pickle.dumps(cargo))
    try:
        futures = {pool.submit(children.fly, job): index for index, job in jobs(workers).items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        children.stop()


_ON_THIS_NODE: dict[str, _Children] = {}
"""In a Dask worker: the children of each benchmark that is running."""


def _fly_on_node(run: str, cargo: bytes, job: bytes) -> Batch:
    return _ON_THIS_NODE.setdefault(run, _Children(cargo)).fly(pickle.loads(job))


def _stop_on_node(run: str) -> None:
    if children := _ON_THIS_NODE.pop(run, None):
        children.stop()


def on_cluster(jobs: Jobs, cargo: Cargo, address: str) -> Flights:
    try:
        import distributed
    except ModuleNotFoundError as error:
        raise missing_extra("--scheduler", "cluster") from error
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise UnavailableError(f"no Dask scheduler answers at {address}: {error}") from error
    run = uuid.uuid4().hex
    with client:
        by_first = jobs(max(sum(client.nthreads().values()), 1))
        # As a task's result the cargo travels once, and Dask makes it again when the worker that held it dies.
        held = client.submit(bytes, pickle.dumps(cargo), pure=False)
        futures = {
            client.submit(_fly_on_node, run, held, pickle.dumps(job), pure=False): first
            for first, job in by_first.items()
        }
        try:
            for future in distributed.as_completed(futures):
                yield futures[future], _result(future, by_first[futures[future]])
        finally:
            with suppress(Exception):  # the cluster may be gone, and its children with it
                client.cancel(list(futures))
                client.run(_stop_on_node, run, on_error="ignore")


def _result(future: Any, job: Job) -> Batch:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Batch([{"error": "every Dask worker that tried this batch died"} for _ in job.seeds], [])
    except UnavailableError:
        raise
    except Exception as error:
        raise UnavailableError(
            f"the cluster failed ({type(error).__name__}: {error}). Finished episodes are kept: check that its "
            "workers have this version of flockopt installed, and run the same command again"
        ) from error
