"""Comparing controllers on the same seeds."""

import time
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from flockopt.bench._versions import versions
from flockopt.bench.comparison import executors, format_1, tables
from flockopt.bench.comparison.plan import Plan, make_plan
from flockopt.bench.comparison.report import load_libraries, write_report
from flockopt.bench.comparison.statistics import Row, summarize
from flockopt.bench.comparison.store import Store
from flockopt.controllers.registry import ControllerLike
from flockopt.envs.batch.resources import available_cores
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError
from flockopt.files import write_text

FIRST_SEED = 1000
_CSV_SECONDS = 1.0


@dataclass(frozen=True)
class Results:
    """What a benchmark found. docs/benchmarks.md defines the metrics."""

    episodes: list[Row]
    """Each episode's scenario, sweep point, controller, filter, planner and seed, with its metrics or its error."""
    summary: list[Row]
    """The rates, means and intervals of each cell."""
    refused: list[str]
    """The pairings that make no sense, each with its reason."""


def benchmark(
    scenarios: Sequence[ScenarioLike],
    controllers: Sequence[ControllerLike],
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
) -> Results:
    """Fly every combination, and write the episodes, tables and report into `out`.

    Each of the `scenarios` is flown by each of the `controllers`, for each value in `safety` and each
    point of the `sweep` (settings with a list of values), on `seeds` seeds from `first_seed` on.
    `physics`, `planner` and `settings` are as for `fly`; on the fast engine the seeds fly in batches.
    `scheduler` is a Dask address; without it, `workers` local processes fly (by default one a core).
    `progress` is told the share that is done. Calling it again with the same settings resumes.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    out, seed_range = Path(out), range(first_seed, first_seed + seeds)
    plan = make_plan(scenarios, controllers, seed_range, physics, safety, planner, settings or {}, sweep or {})
    with closing(Store(out, plan.identity)) as store:
        if store.settings["format"] == 1:
            labels, refused = format_1.finished(out, store.settings, set(store.outcomes), plan)
            warnings.warn(f"{out} is reported as stored. {format_1.NOTE}", stacklevel=2)
        else:
            labels, refused = plan.labels(), plan.refused

        def write_episodes() -> list[Row]:
            rows = [labels[episode] | outcome for episode, outcome in sorted(store.outcomes.items())]
            write_text(out / "episodes.csv", tables.episodes_csv(rows))
            return rows

        next_write = 0.0
        if store.outcomes:
            progress(len(store.outcomes) / len(labels))
        try:
            if len(store.outcomes) < len(labels):
                with closing(_fly_the_rest(out, plan, store, workers, scheduler)) as batches:
                    for _ in batches:
                        progress(len(store.outcomes) / len(labels))
                        if time.monotonic() > next_write:
                            next_write = time.monotonic() + _CSV_SECONDS * (1 + len(write_episodes()) / 1000)
        finally:
            rows = write_episodes()
        summary = summarize(rows)
        write_report(out, store, plan, rows, summary, refused)
    return Results(rows, summary, refused)


def _fly_the_rest(
    out: Path, plan: Plan, store: Store, workers: int | None, scheduler: str | None
) -> Generator[None, None, None]:
    """Fly the episodes that the store lacks, and yield after each batch has been stored."""
    if store.settings["versions"] != versions():
        raise InputError(f"{out} was begun with other package versions; finish it with those, or choose another folder")
    batches = partial(plan.batches, set(store.outcomes))
    flights = (
        executors.on_cluster(batches, scheduler)
        if scheduler
        else executors.on_cores(batches, workers or available_cores())
    )
    with ThreadPoolExecutor(1) as aside, closing(flights):
        if not scheduler:  # Dask's own imports must not cross these
            aside.submit(load_libraries)
        for first, outcomes in flights:
            messages = [message for outcome in outcomes for message in outcome.pop("warnings", ())]
            store.add(dict(enumerate(outcomes, first)))
            for message in messages:
                warnings.warn(message, stacklevel=3)
            yield
