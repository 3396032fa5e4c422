"""Tuning every method's gains with the same budget."""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from flockopt.bench._versions import versions
from flockopt.bench.comparison.executors import DaskExecutor, LocalExecutor, check_workers, executor
from flockopt.bench.comparison.plan import BenchmarkCell, ControllerSet, Plan, make_plan
from flockopt.bench.comparison.statistics import Row, counted_value, score_of
from flockopt.bench.comparison.store import lock_folder
from flockopt.bench.comparison.tuned_gains import FILE_NAME, FORMAT, gains_table, read_tuning
from flockopt.bench.flights.units import task_metrics
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, unknown
from flockopt.files import write_text

if TYPE_CHECKING:
    from flockopt.bench.comparison.search_space import SearchSpace

FIRST_SEED = 100_000
_ROUND = 4  # trials of one method that fly at once. It is fixed, so that the result does not depend on the workers
_HIGHER_IS_BETTER = {"coverage", "throughput", "found", "arrived", "connected", "min_clearance", "return"}


class _Goal(NamedTuple):
    metric: str | None
    maximize: bool | None
    worst: float | None


@dataclass
class _Study:
    """One controller in one scenario. Trial 0 has the default gains."""

    cell: BenchmarkCell
    space: "SearchSpace"
    budget: int
    trials: dict[int, Row] = field(default_factory=dict)

    def next_round(self) -> dict[int, dict[str, Any]]:
        """The gains of the trials that are due, by number."""
        due = next((number for number in range(self.budget) if number not in self.trials), None)
        if not due:
            return {} if due is None else {0: {}}
        first = due - (due - 1) % _ROUND
        history = [(self.trials[number]["gains"], self.trials[number]["loss"]) for number in range(first)]
        proposed = enumerate(self.space.propose(history, _ROUND), first)
        return {number: gains for number, gains in proposed if number < self.budget and number not in self.trials}

    def summary(self) -> Row:
        flown = [trial for number, trial in sorted(self.trials.items()) if number < self.budget]
        best = min(flown, key=lambda trial: trial["loss"])
        return {
            **{key: self.cell.label[key] for key in ("scenario", "controller")},
            "trials": len(flown),
            "metric": best["metric"],
            **{key: best[key] for key in ("gains", "success_rate", "value")},
            **{f"default_{key}": flown[0][key] for key in ("success_rate", "value")},
        }


def tune(
    scenarios: Sequence[ScenarioLike],
    controllers: ControllerSet,
    out: str | Path,
    *,
    trials: int = 33,
    seeds: int = 5,
    first_seed: int = FIRST_SEED,
    metric: str | None = None,
    maximize: bool | None = None,
    worst: float | None = None,
    ranges: Mapping[str, Any] | None = None,
    physics: str = "fast",
    safety: bool = True,
    planner: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
    **keywords: Any,
) -> list[dict[str, Any]]:
    """Search the gains of each of the `controllers` in each of the `scenarios`, and write them to `out`/gains.json.

    Each gets `trials` sets of gains, its defaults first, from its `gain_ranges` and from `ranges`. Each set flies
    `seeds` seeds from `first_seed` on. The best has the fewest failures, and then the best mean of `metric`: by
    default the slot error, or the throughput or coverage of a task without one. `maximize` says which way is better.
    With `worst`, the mean alone decides. No flight scores worse, and one with a contact or no value scores that.
    `physics`, `safety`, `planner` and `settings` are as for `fly`, and further keywords join the `settings`.
    `workers`, `scheduler` and `progress` are as for `benchmark`. Calling it again resumes, also with more `trials`.

    Returns, for each scenario and controller, the best `gains` with their `success_rate` and the metric's `value`,
    beside `default_success_rate` and `default_value`. These are of the tuning seeds, and so flatter the gains.
    """
    check_workers(workers)
    if trials < 1:
        raise InputError(f"trials must be at least 1, not {trials}")
    seed_range = range(first_seed, first_seed + seeds)
    plan = make_plan(
        scenarios, controllers, seed_range, physics, [safety], planner, {**(settings or {}), **keywords}, {}
    )
    for reason in plan.refused:
        warnings.warn(f"left out of {reason}", stacklevel=2)
    studies = _studies(plan, ranges or {}, trials)
    searched = [study.space.ranges for study in studies]
    goal = _Goal(metric, maximize, worst)
    identity = plan.identity | goal._asdict() | {"ranges": searched, "versions": versions()}
    path = Path(out) / FILE_NAME
    with lock_folder(Path(out)):
        _resume(path, identity, studies)
        progress(_share_done(studies))
        if _share_done(studies) < 1:
            with closing(executor(plan.serializer.objects, workers, scheduler)) as pool:
                while due := [(study, *trial) for study in studies for trial in study.next_round().items()]:
                    for k, episodes in _fly(pool, plan, [(study.cell, gains) for study, _, gains in due]):
                        study, number, gains = due[k]
                        study.trials[number] = _judged(study, gains, episodes, goal)
                        _write(path, identity, studies)
                        progress(_share_done(studies))
        _write(path, identity, studies)
    return [study.summary() for study in studies]


def _studies(plan: Plan, ranges: Mapping[str, Any], trials: int) -> list[_Study]:
    from flockopt.bench.comparison.search_space import SearchSpace  # Optuna takes a second to import

    studies = []
    valid: set[str] = set()
    for cell in plan.cells:
        controller = plan.bare_controller(cell)
        valid |= controller.gains.keys()
        space = SearchSpace(controller, ranges, cell.fixed_gains())
        if not space.distributions:
            warnings.warn(
                f"{cell.label['controller']} has no gain_ranges to search, and keeps its defaults", stacklevel=3
            )
        studies.append(_Study(cell, space, trials if space.distributions else 1))
    if lacking := sorted(ranges.keys() - valid):
        raise InputError(f"ranges: {unknown('gain', lacking[0], valid)}")
    return studies


def _fly(
    pool: LocalExecutor | DaskExecutor, plan: Plan, trials: list[tuple[BenchmarkCell, dict[str, Any]]]
) -> Iterator[tuple[int, list[Row]]]:
    """Each trial's place in the list and its episodes, as they finish."""
    cells = [cell._replace(job=replace(cell.job, for_report=False)).with_gains(gains) for cell, gains in trials]
    flown: dict[int, dict[int, Row]] = defaultdict(dict)
    for first, result in pool.fly(replace(plan, cells=cells).batches((), pool.workers)):
        episodes = flown[k := first // len(plan.seeds)]
        episodes.update(enumerate(result.outcomes, first))
        for message in () if trials[k][1] else result.warnings:  # gains on trial may well diverge
            warnings.warn(message, stacklevel=3)
        if len(episodes) == len(plan.seeds):
            yield k, [episodes[number] for number in sorted(episodes)]


def _judged(study: _Study, gains: dict[str, Any], episodes: list[Row], goal: _Goal) -> Row:
    """The loss is the number of failures plus the mean of the metric, squeezed into (0, 1). Only its order counts."""
    metric = study.trials[0]["metric"] if study.trials else _metric(study.cell.label, episodes, goal.metric)
    maximize = metric in _HIGHER_IS_BETTER if goal.maximize is None else goal.maximize
    if goal.worst is None:
        values = [value for row in episodes if (value := counted_value(row, metric)) is not None]
    else:
        values = [score_of(row, metric, maximize, goal.worst) for row in episodes]
    mean = sum(values) / len(values) if values else None
    sign = -1 if maximize else 1
    failures = sum(not row.get("success") for row in episodes)
    return {
        "gains": gains,
        "metric": metric,
        "success_rate": 1 - failures / len(episodes),
        "value": mean,
        "loss": failures * (goal.worst is None) + (1.0 if mean is None else 0.5 + math.atan(sign * mean) / math.pi),
        **{key: row[key] for row in episodes for key in row.keys() & {"error"}},
    }


def _metric(label: Mapping[str, Any], episodes: list[Row], asked: str | None) -> str:
    """What to judge by, once the default gains have shown which metrics there are."""
    where = f"{label['controller']} in {label['scenario']}"
    if not (flown := [row for row in episodes if "error" not in row]):
        raise InputError(f"{where} cannot fly with its default gains: {episodes[0]['error']}")
    numbers = [name for name, value in flown[0].items() if isinstance(value, Real | None)]
    if asked is not None and asked not in numbers:
        raise InputError(f"{where}: {unknown('metric', asked, numbers)}")
    own = task_metrics(flown[0])
    if asked or flown[0]["arrived"] is not None:
        return asked or "slot_error"
    if "throughput" in own or "longest_gap" in own:
        return "throughput" if "throughput" in own else "coverage"
    raise InputError(
        f"{where} has no optimum, so say which metric to tune for, such as {', '.join(own or ['coverage'])}"
    )


def _share_done(studies: list[_Study]) -> float:
    done = sum(number < study.budget for study in studies for number in study.trials)
    return done / sum(study.budget for study in studies)


def _resume(path: Path, identity: dict[str, Any], studies: list[_Study]) -> None:
    if not path.exists():
        return
    stored = read_tuning(path)
    settings = stored.get("settings", {})
    if changed := [key for key in identity if json.dumps(settings.get(key)) != json.dumps(identity[key])]:
        raise InputError(
            f"{path} was tuned with other settings or code ({', '.join(changed)} differ); "
            "repeat its command to resume it, or choose another folder"
        )
    try:
        for study, trials in zip(studies, stored["trials"], strict=True):
            study.trials = {int(number): trial for number, trial in trials.items()}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from error


def _write(path: Path, identity: dict[str, Any], studies: list[_Study]) -> None:
    gains = gains_table(study.summary() for study in studies if study.trials)
    head = {"format": FORMAT, "gains": gains, "finished": _share_done(studies) == 1, "settings": identity}
    write_text(path, json.dumps(head | {"trials": [dict(sorted(study.trials.items())) for study in studies]}, indent=1))
