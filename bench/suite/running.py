"""Flying and tuning controllers in the suite."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from flockopt.bench.comparison import tables
from flockopt.bench.comparison.benchmark import benchmark
from flockopt.bench.comparison.plan import ControllerSet
from flockopt.bench.comparison.store import read_folder
from flockopt.bench.comparison.tuned_gains import FILE_NAME, write_gains
from flockopt.bench.comparison.tuning import FIRST_SEED, tune
from flockopt.bench.flights.pairing import is_env_option
from flockopt.bench.suite.definition import TUNING_SEEDS, SuiteScenario, select
from flockopt.bench.suite.leaderboard import Leaderboard, LeaderboardEntry
from flockopt.envs import load_scenario
from flockopt.envs.scenarios.loading import is_setting
from flockopt.errors import InputError, PairingError
from flockopt.files import atomic, write_text

Progress = Callable[[float], None]


def benchmark_suite(
    controllers: ControllerSet,
    out: str | Path,
    *,
    quick: bool = False,
    scenarios: Sequence[str] | None = None,
    gains: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda share: None,
) -> Leaderboard:
    """Fly the `controllers` in each scenario of the suite that they can fly, and rank them beside the stored results.

    `quick` takes the first quarter of the seeds, of the stored results too, and `scenarios` names a part of the suite.
    `gains` is the folder that `tune_suite` has written. `settings` may hold the controllers' gains, and nothing else.
    `out` gets the leaderboard, and a folder with the report of each scenario. The rest is as for `benchmark`.
    """
    chosen = select(scenarios)
    settings = _only_gains(settings or {}, chosen)
    stored = Leaderboard.load().part(scenarios, quick)
    entries: list[LeaderboardEntry] = []
    refused: list[str] = []

    def fly(scenario: SuiteScenario, progress: Progress) -> None:
        folder = Path(out) / scenario.name
        results = benchmark(
            [scenario.source],
            controllers,
            folder,
            seeds=len(stored.seeds),
            first_seed=stored.seeds.start,
            physics="fast",
            safety=[scenario.safety],
            settings=settings,
            gains=gains,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
        written = read_folder(folder).settings
        tuned = {label: own for _, label, own in written["gains"] or ()}
        for label, episodes in groupby(results.episodes, itemgetter("controller")):
            entries.append(LeaderboardEntry.of(scenario, list(episodes), tuned.get(label, {}) | written["settings"]))
        refused.extend(results.refused)

    refused += _in_each(chosen, fly, progress)
    board = replace(stored, entries=stored.entries + entries, refused=refused)
    _write(board, Path(out))
    return board


def tune_suite(
    controllers: ControllerSet,
    out: str | Path,
    *,
    scenarios: Sequence[str] | None = None,
    ranges: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda share: None,
) -> list[dict[str, Any]]:
    """As `tune`, for the suite's scores and with the budget that its stored results had."""
    chosen = select(scenarios)
    settings = _only_gains(settings or {}, chosen)
    found: list[dict[str, Any]] = []

    def search(scenario: SuiteScenario, progress: Progress) -> None:
        found.extend(
            tune(
                [scenario.source],
                controllers,
                Path(out) / scenario.name,
                trials=scenario.trials,
                seeds=TUNING_SEEDS,
                metric=scenario.metric,
                maximize=scenario.maximize,
                worst=scenario.worst,
                ranges=ranges,
                safety=scenario.safety,
                settings=settings,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )
        )

    for reason in _in_each(chosen, search, progress):
        warnings.warn(f"left out of {reason}", stacklevel=2)
    write_gains(Path(out) / FILE_NAME, found, range(FIRST_SEED, FIRST_SEED + TUNING_SEEDS))
    return found


def _in_each(
    chosen: list[SuiteScenario], work: Callable[[SuiteScenario, Progress], None], progress: Progress
) -> list[str]:
    """Do the work in each scenario. Returns why it was refused in some, and raises if in all."""

    def advance(before: int, share: float) -> None:
        progress((before + share) / len(chosen))

    refused = []
    for k, scenario in enumerate(chosen):
        try:
            work(scenario, partial(advance, k))
        except PairingError as error:
            refused.append(str(error))
        advance(k, 1.0)
    if len(refused) == len(chosen):
        raise PairingError("nothing can be flown. " + " ".join(f"{reason.rstrip('.')}." for reason in refused))
    return refused


def _only_gains(settings: Mapping[str, Any], chosen: list[SuiteScenario]) -> dict[str, Any]:
    of_tasks = {key for each in chosen for key in load_scenario(each.source).task.prototype.setting_types()}
    for key, value in settings.items():
        if is_setting(key) or is_env_option(key, value) or key in of_tasks or key.startswith(("safety.", "planner.")):
            raise InputError(
                f"the suite is fixed, so {key} cannot be set; for a gain of that name write controller.{key}. "
                f"To change one of its scenarios, fly it outside the suite, under a name such as {chosen[0].source}"
            )
    return dict(settings)


def _write(board: Leaderboard, out: Path) -> None:
    board.save(out / "leaderboard.json")
    sections = [f"## {title}\n\n{tables.markdown(table)}" for title, table in board.tables().items()]
    write_text(out / "leaderboard.md", "\n".join(sections))
    with atomic(out / "leaderboard.pdf") as scratch:
        board.chart().savefig(scratch, metadata={"CreationDate": None})
