"""Comparing controllers on the same seeds."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

from flockopt.bench.comparison import tables
from flockopt.bench.comparison.executors import check_workers, executor
from flockopt.bench.comparison.plan import ControllerSet, Plan, make_plan
from flockopt.bench.comparison.report import load_libraries, write_report
from flockopt.bench.comparison.results import Results, errors_note
from flockopt.bench.comparison.statistics import summarize
from flockopt.bench.comparison.store import Store
from flockopt.bench.comparison.tuned_gains import TunedGains
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.files import write_text

FIRST_SEED = 1000
_CSV_SECONDS = 1.0


def benchmark(
    scenarios: Sequence[ScenarioLike],
    controllers: ControllerSet,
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
    gains: str | Path | None = None,
    **keywords: Any,
) -> Results:
    """Fly every combination, and write the episodes, tables and report into `out`.

    Each of the `scenarios` is flown by each of the `controllers`, for each value in `safety` and each
    point of the `sweep` (settings with a list of values), on `seeds` seeds from `first_seed` on.
    `controllers` may be a dict, whose keys are then their labels.
    `physics`, `planner` and `settings` are as for `fly`, and further keywords join the `settings`.
    `gains` is the folder or the file that `tune` has written. On the fast engine the seeds fly in batches.
    `scheduler` is a Dask address; without it, `workers` local processes fly (by default one a core).
    `progress` is told the share that is done. Calling it again with the same settings keeps the finished
    episodes, with a warning, and flies the rest. Episodes that raise an error are reported in a warning too.
    """
    check_workers(workers)
    settings = {**(settings or {}), **keywords}
    if settings.pop("render_mode", None):
        warnings.warn("render_mode is ignored: a benchmark's report has pictures of its own", stacklevel=2)
    seed_range = range(first_seed, first_seed + seeds)
    tuned = None if gains is None else TunedGains(gains, seed_range)
    plan = make_plan(scenarios, controllers, seed_range, physics, safety, planner, settings, sweep or {}, tuned)
    with closing(Store(Path(out), plan)) as store:
        reused = len(store.outcomes if store.older_release else store.finished())
        if reused < store.size:
            store.check_can_fly(plan)
        if store.outcomes:
            warnings.warn(_reuse_note(store, reused), stacklevel=2)
            progress(reused / store.size)
        try:
            if reused < store.size:
                _fly_the_rest(store, plan, workers, scheduler, progress)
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


def _fly_the_rest(
    store: Store, plan: Plan, workers: int | None, scheduler: str | None, progress: Callable[[float], None]
) -> None:
    done = store.finished()
    flown = len(done)
    next_write = 0.0
    with closing(executor(plan.serializer.objects, workers, scheduler)) as pool, ThreadPoolExecutor(1) as aside:
        results = pool.fly(plan.batches(done, pool.workers))
        if not scheduler:  # Dask's own imports must not cross these
            aside.submit(load_libraries)
        for first, result in results:
            store.add(dict(enumerate(result.outcomes, first)))
            for message in result.warnings:
                warnings.warn(message, stacklevel=3)
            flown += len(result.outcomes)
            progress(flown / store.size)
            if time.monotonic() > next_write:
                _write_episodes(store)
                next_write = time.monotonic() + _CSV_SECONDS * (1 + len(store.outcomes) / 1000)


def _write_episodes(store: Store) -> None:
    write_text(store.path / "episodes.csv", tables.episodes_csv(store.rows()))
