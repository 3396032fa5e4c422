"""Turning a benchmark's settings into a list of episodes."""

import itertools
import json
import math
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from flockopt.bench.comparison.jobs import Job, Reference
from flockopt.bench.comparison.references import Serializer, labelled, references_in, unused_label
from flockopt.bench.comparison.tuned_gains import TunedGains
from flockopt.bench.flights.flight import Flight
from flockopt.bench.flights.pairing import Pairing, UnknownSettingError, classes_in_flight, controller_name, has_planner
from flockopt.controllers import Controller
from flockopt.controllers.assembly.mixed import Controllers
from flockopt.controllers.contract import layers_of
from flockopt.envs import Scenario, list_scenarios, load_scenario
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, PairingError, plain_name
from flockopt.team import Team

MAX_EPISODES = 1_000_000
# A batch beyond these gains no speed, and a kill would cost more of it.
_BATCH_WORLDS = 512
_BATCH_DRONES = 2560
_BATCH_STEPS = 2_000_000
_LEAST_BATCH_DRONES = 40  # a smaller batch takes about as long, so it is not worth splitting for an idle worker

ControllerSet = Sequence[Controllers] | Mapping[str, Controllers]


class BenchmarkCell(NamedTuple):
    """One scenario, sweep point, controller and filter setting: what the seeds repeat."""

    label: dict[str, Any]
    """What its episodes' rows say of them."""
    job: Job
    team: Team
    batch: int
    """The most seeds that fly at once."""

    def fixed_gains(self) -> set[str]:
        """The names of its settings, as a controller would know them."""
        return {key.removeprefix("controller.") for key in self.job.settings}

    def with_gains(self, gains: Mapping[str, Any]) -> "BenchmarkCell":
        settings = self.job.settings | {f"controller.{name}": value for name, value in gains.items()}
        return self._replace(job=replace(self.job, settings=settings))


@dataclass
class Plan:
    """Episodes are numbered through the cells, and within a cell through the seeds."""

    identity: dict[str, Any]
    """Everything that a result depends on. A folder holds the results of one identity."""
    seeds: range
    serializer: Serializer
    cells: list[BenchmarkCell] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)

    def labels(self) -> list[dict[str, Any]]:
        return [cell.label | {"seed": seed} for cell in self.cells for seed in self.seeds]

    def bare_controller(self, cell: BenchmarkCell) -> Controller:
        """With neither filter nor planner."""
        job = cell.job
        own = {key: value for key, value in job.settings.items() if not key.startswith(("safety.", "planner."))}
        keys, controller, settings = self.serializer.value([job.scenario, job.controller, own])
        return Pairing(Scenario.from_dict(keys), controller, False, False, settings).policy(cell.team)

    def episodes_of(self, cell: int) -> range:
        return range(cell * len(self.seeds), (cell + 1) * len(self.seeds))

    def batches(self, done: Container[int], workers: int) -> dict[int, Job]:
        """A job for each run of seeds that is not `done`, under the number of its first episode."""
        runs = [
            (cell, list(run))
            for c, cell in enumerate(self.cells)
            for flown, run in itertools.groupby(self.episodes_of(c), done.__contains__)
            if not flown
        ]
        jobs = {}
        for cell, run in runs:
            shared = min(math.ceil(workers / len(runs)), len(run) * cell.team.num_drones // _LEAST_BATCH_DRONES)
            size = math.ceil(len(run) / max(math.ceil(len(run) / cell.batch), shared))
            for at in range(0, len(run), size):
                seed = self.seeds[run[at] % len(self.seeds)]
                jobs[run[at]] = replace(cell.job, seeds=range(seed, seed + min(size, len(run) - at)))
        return jobs


def sweep_points(sweep: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values()))


def make_plan(
    scenarios: Sequence[ScenarioLike],
    controllers: ControllerSet,
    seeds: range,
    physics: str,
    safety: Sequence[bool],
    planner: bool | None,
    settings: Mapping[str, Any],
    sweep: Mapping[str, Sequence[Any]],
    tuned: TunedGains | None = None,
) -> Plan:
    _check_sizes({"scenarios": scenarios, "controllers": controllers, "safety": safety, **sweep}, seeds)
    serializer = Serializer()
    loaded = {_scenario_label(scenario, k): load_scenario(scenario) for k, scenario in enumerate(scenarios)}
    candidates = _candidates(controllers, serializer)
    settings = {key: serializer.setting(key, value) for key, value in settings.items()}
    sweep = {key: [serializer.setting(key, value) for value in values] for key, values in sweep.items()}
    keys = {name: serializer.scenario(scenario) for name, scenario in loaded.items()}
    identity = {
        "scenarios": labelled(keys),
        "controllers": [[label, candidate.digest()] for label, candidate in candidates.items()],
        "seeds": [seeds.start, seeds.stop - 1],
        "physics": plain_name(physics),
        "safety": list(safety),
        "planner": planner,
        "settings": labelled(settings),
        "sweep": labelled(sweep),
        "gains": None,
    }
    plan = Plan(identity, seeds, serializer)
    lacked: dict[str, dict[str, UnknownSettingError]] = {label: {} for label in candidates}
    for name, point, label in itertools.product(loaded, sweep_points(sweep), candidates):
        job = Job(
            scenario=keys[name],
            controller=candidates[label].controller,
            physics=physics,
            safety=any(safety),
            planner=planner,
            settings=settings | point | candidates[label].gains,
        )
        try:
            names = {"scenario": name, "sweep": labelled(point), "controller": label}
            plan.cells += _cells(names, job, loaded[name], plan, lacked[label])
        except PairingError as error:
            reason = str(error).replace(controller_name(serializer.value(job.controller)), label, 1)
            plan.refused.append(f"{name}: {reason}")
    plan.cells = list({json.dumps(cell.label): cell for cell in plan.cells}.values())
    if tuned:
        _use_gains(plan, tuned)
    plan.refused = list(dict.fromkeys(plan.refused))
    in_settings = (
        reference for cell in plan.cells for reference in references_in(cell.job) if reference != cell.job.controller
    )
    plan.identity["code"] = {reference.label: reference.digest for reference in in_settings}
    if not plan.cells:
        raise PairingError(plan.refused[0])
    _report_gains(lacked, list(dict.fromkeys(cell.label["controller"] for cell in plan.cells)))
    return plan


def _use_gains(plan: Plan, tuned: TunedGains) -> None:
    """Settings and sweeps win over tuned gains."""
    pairs = dict.fromkeys((cell.label["scenario"], cell.label["controller"]) for cell in plan.cells)
    gains = {pair: tuned.of(*pair) for pair in pairs}
    plan.identity["gains"] = [[*pair, own] for pair, own in gains.items()]
    for k, cell in enumerate(plan.cells):
        own = gains[cell.label["scenario"], cell.label["controller"]]
        plan.cells[k] = cell.with_gains({name: own[name] for name in own if name not in cell.fixed_gains()})
        plan.bare_controller(plan.cells[k])  # refuses a wrong gain now, and not in every episode


def _check_sizes(lists: Mapping[str, Any], seeds: range) -> None:
    for name, values in lists.items():
        if isinstance(values, str | bool | int | float | type | Scenario):
            raise InputError(f"{name} takes a list of values: write [{getattr(values, '__name__', repr(values)):.60}]")
    if not 0 < len(seeds) * math.prod(map(len, lists.values())) <= MAX_EPISODES or seeds.start < 0:
        raise InputError(
            f"a benchmark needs a scenario, a controller, seeds of zero or more and a value for each sweep, "
            f"and holds at most {MAX_EPISODES:,} episodes"
        )


class _Candidate(NamedTuple):
    controller: str | Reference | list[str | Reference]
    gains: dict[str, Any]
    """Those of an `Algorithm` instance, as settings."""

    def digest(self) -> str:
        code = self.controller.digest if isinstance(self.controller, Reference) else ""
        gains = {key.removeprefix("controller."): value for key, value in labelled(self.gains).items()}
        return code + (json.dumps(gains) if gains else "")


def _candidates(controllers: ControllerSet, serializer: Serializer) -> dict[str, _Candidate]:
    """By label. A controller that is listed twice flies once, and different ones of one name are numbered."""
    named = controllers.items() if isinstance(controllers, Mapping) else ((None, each) for each in controllers)
    candidates: dict[str, _Candidate] = {}
    for given, controller in named:
        candidate = _Candidate(*serializer.controller(controller))
        candidates[unused_label(str(given or controller_name(controller)), candidate, candidates)] = candidate
    return candidates


def _cells(
    names: dict[str, Any], job: Job, scenario: Scenario, plan: Plan, lacked: dict[str, UnknownSettingError]
) -> list[BenchmarkCell]:
    """One for each filter setting. Its label has only the swept keys that change its flights."""
    flight = _try_out(scenario, job, plan.serializer, lacked)
    (env := flight.env).close()
    if any(getattr(layer, "rests_on_imitation", False) for layer in layers_of(flight.policy)):
        names = names | {"hybrid": True}
    controller = plan.serializer.value(job.controller)
    drones = env.team.num_drones
    batch = 1
    kinds = classes_in_flight(controller, plan.serializer.value(job.settings))
    if plain_name(job.physics) == "fast" and all(kind.batched for kind in kinds):
        batch = max(min(_BATCH_WORLDS, _BATCH_DRONES // drones, _BATCH_STEPS // env.max_steps), 1)
    cells = []
    for filtered in plan.identity["safety"]:
        layers = {"safety": filtered, "planner": has_planner(controller, filtered, job.planner)}
        off = tuple(f"{layer}." for layer, on in layers.items() if not on)
        used = {key: value for key, value in job.settings.items() if not key.startswith(off)}
        point = {key: value for key, value in names["sweep"].items() if key in used}
        label = names | {"sweep": point} | layers
        cells.append(BenchmarkCell(label, replace(job, safety=filtered, settings=used), env.team, batch))
    return cells


def _try_out(scenario: Scenario, job: Job, serializer: Serializer, lacked: dict[str, UnknownSettingError]) -> Flight:
    """Check that a job can fly. The gains that its controller lacks move from its settings into `lacked`."""
    while True:
        try:
            return Flight(
                scenario,
                serializer.value(job.controller),
                seed=0,
                physics=job.physics,
                safety=job.safety,
                planner=job.planner,
                settings=serializer.value(job.settings),
                record=False,
            )
        except UnknownSettingError as error:
            lacked[error.name] = error
            del job.settings[error.name]


def _report_gains(lacked: dict[str, dict[str, UnknownSettingError]], flown: list[str]) -> None:
    """A gain goes to the controllers that have it, so it can be swept beside a baseline. Some controller must."""
    errors = {gain: error for label in flown for gain, error in lacked[label].items()}
    without = {gain: [label for label in flown if gain in lacked[label]] for gain in errors}
    for gain, error in errors.items():
        if without[gain] == flown:
            raise error
    for gain, labels in without.items():
        warnings.warn(f"{gain} is ignored by {', '.join(labels)}, for want of such a gain", stacklevel=4)


def _scenario_label(scenario: ScenarioLike, position: int) -> str:
    if isinstance(scenario, Scenario):
        return f"scenario {position}"
    return plain_name(str(scenario)) if plain_name(str(scenario)) in list_scenarios() else str(scenario)
