"""Flying many episodes, on local cores or on a Dask cluster.

Either way an episode runs in a child process, so a controller that crashes takes down neither
the benchmark nor a cluster's worker.
"""

import json
import os
import queue
import subprocess
import sys
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from flockopt.errors import UnavailableError, missing_extra

Job = dict[str, Any]
Outcome = dict[str, Any]
_ATTEMPTS = 2
_IDLE: "queue.SimpleQueue[subprocess.Popen[str]]" = queue.SimpleQueue()
_CHILDREN: "set[subprocess.Popen[str]]" = set()


def _child() -> "subprocess.Popen[str]":
    with suppress(queue.Empty):
        return _IDLE.get_nowait()
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "flockopt.bench.comparison.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the parent to handle
    )
    _CHILDREN.add(child)
    return child


def _discard(child: "subprocess.Popen[str]") -> None:
    _CHILDREN.discard(child)
    child.kill()
    with suppress(OSError, ValueError), child:
        pass


def fly_isolated(job: Job) -> Outcome:
    """The episode's metrics, or `{"error": ...}`. A process that dies is given a second try."""
    for _ in range(_ATTEMPTS):
        child, answer = _child(), ""
        assert child.stdin is not None and child.stdout is not None
        with suppress(OSError, ValueError):
            print(json.dumps(job), file=child.stdin, flush=True)
            answer = child.stdout.readline()
        if answer.endswith("\n"):
            _IDLE.put(child)
            return json.loads(answer)
        if child not in _CHILDREN:  # stopped on purpose
            break
        _discard(child)
    return {"error": f"the process died in each of {_ATTEMPTS} attempts (exit status {child.returncode})"}


def stop_children() -> None:
    while not _IDLE.empty():
        _IDLE.get()
    for child in list(_CHILDREN):
        _discard(child)


def on_cores(jobs: dict[int, Job], workers: int) -> Generator[tuple[int, Outcome], None, None]:
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(fly_isolated, job): index for index, job in jobs.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop_children()


def on_cluster(jobs: dict[int, Job], address: str) -> Generator[tuple[int, Outcome], None, None]:
    try:
        import distributed
    except ModuleNotFoundError as error:
        raise missing_extra("--scheduler", "cluster") from error
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise UnavailableError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        # Dask itself moves the episodes of a worker that dies to another one.
        futures = {client.submit(fly_isolated, job, pure=False): index for index, job in jobs.items()}
        for future in distributed.as_completed(futures):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], {"error": "every Dask worker that tried this episode died"}
            except Exception as error:
                raise UnavailableError(
                    f"the cluster failed ({type(error).__name__}: {error}). Finished episodes are kept: check that its "
                    "workers have flockopt installed, and run the same command again"
                ) from error
