"""Flying many episodes, on local cores or on a Dask cluster.

Either way a batch of episodes runs in a child process, so a controller that crashes takes down neither
the benchmark nor a cluster's worker.
"""

import json
import os
import queue
import subprocess
import sys
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from flockopt.bench.comparison.plan import Job
from flockopt.errors import UnavailableError, missing_extra

Outcome = dict[str, Any]
Batches = Callable[[int], dict[int, Job]]
"""The jobs for a number of workers, each under the number of its first episode."""
Flights = Generator[tuple[int, list[Outcome]], None, None]
_ATTEMPTS = 2
# Frequent collections would find nothing in the imports, and add a fifth to their time.
_WORKER = "import gc; gc.set_threshold(100_000); from flockopt.bench.comparison.worker import main; main()"
_IDLE: "queue.SimpleQueue[subprocess.Popen[str]]" = queue.SimpleQueue()
_CHILDREN: "set[subprocess.Popen[str]]" = set()


def _child() -> "subprocess.Popen[str]":
    with suppress(queue.Empty):
        return _IDLE.get_nowait()
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", _WORKER],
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


class _StoppedError(Exception):
    """The benchmark has stopped its children on purpose."""


def _ask(job: Job, attempts: int) -> dict[str, Any]:
    for _ in range(attempts):
        child, answer = _child(), ""
        assert child.stdin is not None and child.stdout is not None
        with suppress(OSError, ValueError):
            print(json.dumps(job), file=child.stdin, flush=True)
            answer = child.stdout.readline()
        if child not in _CHILDREN:
            raise _StoppedError
        if answer.endswith("\n"):
            _IDLE.put(child)
            return json.loads(answer)
        _discard(child)
    return {"error": f"the process died in each of {attempts} attempts (exit status {child.returncode})"}


def fly_isolated(job: Job) -> list[Outcome]:
    """For each of the job's seeds, its metrics or `{"error": ...}`.

    A batch that fails is halved until the episodes at fault fly alone. If the process of one of
    those dies, it is given a second try.
    """
    first, stop = job["seeds"]
    alone = stop - first == 1
    answer = _ask(job, _ATTEMPTS if alone else 1)
    if "outcomes" in answer or alone:
        return answer.get("outcomes", [answer])
    middle = (first + stop) // 2
    return fly_isolated(job | {"seeds": [first, middle]}) + fly_isolated(job | {"seeds": [middle, stop]})


def stop_children() -> None:
    while not _IDLE.empty():
        _IDLE.get()
    for child in list(_CHILDREN):
        _discard(child)


def on_cores(batches: Batches, workers: int) -> Flights:
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(fly_isolated, job): index for index, job in batches(workers).items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop_children()


def on_cluster(batches: Batches, address: str) -> Flights:
    try:
        import distributed
    except ModuleNotFoundError as error:
        raise missing_extra("--scheduler", "cluster") from error
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise UnavailableError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        jobs = batches(max(sum(client.nthreads().values()), 1))
        # Dask itself moves the batches of a worker that dies to another one.
        futures = {client.submit(fly_isolated, job, pure=False): index for index, job in jobs.items()}
        for future in distributed.as_completed(futures):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                seeds = range(*jobs[futures[future]]["seeds"])
                yield futures[future], [{"error": "every Dask worker that tried this batch died"} for _ in seeds]
            except Exception as error:
                raise UnavailableError(
                    f"the cluster failed ({type(error).__name__}: {error}). Finished episodes are kept: check that its "
                    "workers have flockopt installed, and run the same command again"
                ) from error
