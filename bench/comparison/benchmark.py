"""Comparing controllers on the same seeds."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flockopt.bench._versions import versions
from flockopt.bench.comparison import executors, tables
from flockopt.bench.comparison.plan import make_plan
from flockopt.bench.comparison.report import write_report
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
    episodes: list[Row]
    summary: list[Row]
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
) -> Results:
    """Fly every combination, and write the episodes, tables and report into `out`.

    Calling it again with the same settings resumes. `scheduler` is a Dask address; without it,
    `workers` local processes fly (by default one a core).
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    out, seed_range = Path(out), range(first_seed, first_seed + seeds)
    plan = make_plan(scenarios, controllers, seed_range, physics, safety, settings or {}, sweep or {})
    with closing(Store(out, plan.identity)) as store:

        def write_episodes() -> list[Row]:
            rows = [plan.labels[episode] | outcome for episode, outcome in sorted(store.outcomes.items())]
            write_text(out / "episodes.csv", tables.episodes_csv(rows))
            return rows

        jobs = {episode: job for episode, job in enumerate(plan.jobs) if episode not in store.outcomes}
        if jobs and store.settings["versions"] != versions():
            raise InputError(
                f"{out} was begun with other package versions; finish it with those, or choose another folder"
            )
        flights = (
            executors.on_cluster(jobs, scheduler)
            if scheduler
            else executors.on_cores(jobs, workers or available_cores())
        )
        next_write = 0.0
        try:
            with closing(flights):
                for episode, outcome in flights:
                    store.add(episode, outcome)
                    progress(len(store.outcomes) / len(plan.jobs))
                    if time.monotonic() > next_write:
                        next_write = time.monotonic() + _CSV_SECONDS * (1 + len(write_episodes()) / 1000)
        finally:
            rows = write_episodes()
        summary = summarize(rows)
        write_report(out, store.settings, rows, summary, plan.refused)
    return Results(rows, summary, plan.refused)
