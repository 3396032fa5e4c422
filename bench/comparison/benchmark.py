"""Comparing controllers on the same seeds."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from flockopt.bench._versions import versions
from flockopt.bench.comparison import executors, tables
from flockopt.bench.comparison.jobs import WORKER_VARIABLE, Cargo
from flockopt.bench.comparison.plan import Controllers, Plan, make_plan
from flockopt.bench.comparison.report import load_libraries, write_report
from flockopt.bench.comparison.results import Results, errors_note
from flockopt.bench.comparison.statistics import summarize
from flockopt.bench.comparison.store import Store
from flockopt.envs.batch.resources import available_cores
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError
from flockopt.files import write_text

FIRST_SEED = 1000
_CSV_SECONDS = 1.0


def benchmark(
    scenarios: Sequence[ScenarioLike],
    controllers: Controllers,
    out: str | Path,
    *,
    seeds: int = 10,
    first_seed: int = FIRST_SEED,
    physics: str = "pybullet",
    safety: Sequence[bool] = (True, False),
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
    planner: bool | None = None,
    **keywords: Any,
) -> Results:
    """Fly every combination, and write the episodes, tables and report into `out`.

    Each of the `scenarios` is flown by each of the `controllers`, for each value in `safety` and each
    point of the `sweep` (settings with a list of values), on `seeds` seeds from `first_seed` on.
    `controllers` may be a dict, whose keys are then their labels.
    `physics`, `planner` and `settings` are as for `fly`, and further keywords join the `settings`.
    On the fast engine the seeds fly in batches.
    `scheduler` is a Dask address; without it, `workers` local processes fly (by default one a core).
    `progress` is told the share that is done. Calling it again with the same settings keeps the finished
    episodes, with a warning, and flies the rest. Episodes that raise an error are reported in a warning too.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    if WORKER_VARIABLE in os.environ:
        raise InputError('a file that workers load calls benchmark(); put that call under if __name__ == "__main__"')
    settings = {**(settings or {}), **keywords}
    if settings.pop("render_mode", None):
        warnings.warn("render_mode is ignored: a benchmark's report has pictures of its own", stacklevel=2)
    seed_range = range(first_seed, first_seed + seeds)
    plan = make_plan(scenarios, controllers, seed_range, physics, safety, planner, settings, sweep or {})
    with closing(Store(Path(out), plan)) as store:
        done = set(store.outcomes) if store.older_release else store.finished()
        reused = len(done)
        if reused < store.size:
            store.check_can_fly(plan)
        if store.outcomes:
            warnings.warn(_reuse_note(store, reused), stacklevel=2)
            progress(reused / store.size)
        try:
            if reused < store.size:
                _fly_the_rest(store, _flights(plan, done, workers, scheduler), progress)
        finally:
            _write_episodes(store)
        rows = store.rows()
        results = Results(rows, summarize(rows), store.settings["refused"], reused)
        write_report(store, plan, results)
    if results.errors:
        warnings.warn(errors_note(results), stacklevel=2)
    return results


def _reuse_note(store: Store, reused: int) -> str:
    if store.older_release:
        return f"{store.path} is reported as stored, and nothing is flown. {store.older_release.note}"
    if reused == store.size:
        note = f"nothing is flown: all {reused} episodes are already stored in {store.path}, and are reused"
    else:
        note = f"resuming {store.path}: {reused} of {store.size} episodes are reused"
    if failed := len(store.outcomes) - reused:
        note += f", and {failed} that raised an error are flown again"
    if reused:
        note += ". If a file that your code reads has changed since, such as a model's weights, choose another folder"
    return note


def _flights(plan: Plan, done: set[int], workers: int | None, scheduler: str | None) -> executors.Flights:
    jobs = partial(plan.batches, done)
    cargo = Cargo(plan.packer.parcels, versions(), [str(Path(folder).resolve()) for folder in sys.path])
    if scheduler:
        return executors.on_cluster(jobs, cargo, scheduler)
    return _while_loading_libraries(executors.on_cores(jobs, cargo, workers or available_cores()))


def _while_loading_libraries(flights: executors.Flights) -> executors.Flights:
    """Not for a cluster: Dask's own imports must not cross these."""
    with ThreadPoolExecutor(1) as aside:
        aside.submit(load_libraries)
        yield from flights


def _fly_the_rest(store: Store, flights: executors.Flights, progress: Callable[[float], None]) -> None:
    flown = len(store.finished())
    next_write = 0.0
    with closing(flights):
        for first, batch in flights:
            store.add(dict(enumerate(batch.outcomes, first)))
            for message in batch.warnings:
                warnings.warn(message, stacklevel=3)
            flown += len(batch.outcomes)
            progress(flown / store.size)
            if time.monotonic() > next_write:
                _write_episodes(store)
                next_write = time.monotonic() + _CSV_SECONDS * (1 + len(store.outcomes) / 1000)


def _write_episodes(store: Store) -> None:
    write_text(store.path / "episodes.csv", tables.episodes_csv(store.rows()))
