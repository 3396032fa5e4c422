"""Turning a benchmark's settings into a list of episodes."""

import hashlib
import inspect
import itertools
import json
import math
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from flockopt.bench.flights.flight import Flight
from flockopt.bench.flights.pairing import UnknownSettingError, classes_in_flight, controller_name, has_planner
from flockopt.controllers.registry import ControllerLike, find_controller, plugins, portable
from flockopt.envs import FlockEnv, Scenario, list_scenarios, load_scenario
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, PairingError, plain_name

MAX_EPISODES = 1_000_000
# A batch beyond these gains no speed, and a kill would cost more of it.
_BATCH_WORLDS, _BATCH_DRONES, _BATCH_STEPS = 512, 2560, 2_000_000
_LEAST_BATCH_DRONES = 40  # a smaller batch takes about as long, so it is not worth splitting for an idle worker

Job = dict[str, Any]


class Cell(NamedTuple):
    """One scenario, sweep point, controller and filter setting: what the seeds repeat."""

    label: dict[str, Any]
    """What its episodes' rows say of them."""
    job: Job
    """How a worker flies it, as plain data."""
    drones: int
    batch: int
    """The most seeds that fly at once."""


@dataclass
class Plan:
    """Episodes are numbered through the cells, and within a cell through the seeds."""

    identity: dict[str, Any]
    """Everything that a result depends on. A folder holds the results of one identity."""
    seeds: range
    cells: list[Cell] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)

    def labels(self) -> list[dict[str, Any]]:
        return [cell.label | {"seed": seed} for cell in self.cells for seed in self.seeds]

    def batches(self, done: Container[int], workers: int) -> dict[int, Job]:
        """A job for each run of seeds that is not `done`, under the number of its first episode."""
        runs = []
        for c, cell in enumerate(self.cells):
            episodes = range(c * len(self.seeds), (c + 1) * len(self.seeds))
            runs += [(cell, list(run)) for flown, run in itertools.groupby(episodes, done.__contains__) if not flown]
        jobs = {}
        for cell, run in runs:
            shared = min(math.ceil(workers / len(runs)), len(run) * cell.drones // _LEAST_BATCH_DRONES)
            size = math.ceil(len(run) / max(math.ceil(len(run) / cell.batch), shared))
            for at in range(0, len(run), size):
                seed = self.seeds[run[at] % len(self.seeds)]
                jobs[run[at]] = cell.job | {"seeds": [seed, seed + min(size, len(run) - at)]}
        return jobs


def conditions(identity: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Every scenario, sweep point and controller, in the order that numbers the episodes."""
    sweep = identity["sweep"]
    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    return itertools.product(identity["scenarios"], points, [name for name, _ in identity["controllers"]])


def make_plan(
    scenarios: Sequence[ScenarioLike],
    controllers: Sequence[ControllerLike],
    seeds: range,
    physics: str,
    safety: Sequence[bool],
    planner: bool | None,
    settings: Mapping[str, Any],
    sweep: Mapping[str, Sequence[Any]],
) -> Plan:
    sizes = [len(part) for part in (scenarios, controllers, seeds, safety, *sweep.values())]
    if not 0 < math.prod(sizes) <= MAX_EPISODES or seeds.start < 0:
        raise InputError(
            f"a benchmark needs a scenario, a controller, seeds of zero or more and a value for each sweep, "
            f"and holds at most {MAX_EPISODES:,} episodes"
        )
    loaded = {_scenario_label(scenario, k): load_scenario(scenario) for k, scenario in enumerate(scenarios)}
    keys = {label: scenario.to_dict() for label, scenario in loaded.items()}
    found = {controller_name(controller): _locate(controller) for controller in controllers}
    plan = Plan(
        {
            "scenarios": keys,
            "controllers": [[label, located.digest] for label, located in found.items()],
            "seeds": [seeds.start, seeds.stop - 1],
            "physics": plain_name(physics),
            "safety": list(safety),
            "planner": planner,
            "settings": dict(settings),
            "sweep": {key: list(values) for key, values in sweep.items()},
        },
        seeds,
    )
    lacked: dict[str, dict[str, UnknownSettingError]] = {}
    for name, point, label in conditions(plan.identity):
        locator, gains, _ = found[label]
        shared: dict[str, Any] = {
            "controller": locator,
            "physics": physics,
            "planner": planner,
            "settings": {**settings, **point, **{f"controller.{key}": value for key, value in gains.items()}},
        }
        try:
            env = _try_out(loaded[name], any(safety), shared, lacked.setdefault(label, {}))
        except PairingError as error:
            plan.refused.append(f"{name}: {str(error).replace(locator, label, 1)}")
            continue
        env.close()
        drones, batch = env.team.num_drones, 1
        kinds = classes_in_flight(locator, shared["settings"])
        if plain_name(physics) == "fast" and all(kind.batched for kind in kinds):
            batch = max(min(_BATCH_WORLDS, _BATCH_DRONES // drones, _BATCH_STEPS // env.max_steps), 1)
        for filtered in safety:
            names = {"scenario": name, "sweep": point, "controller": label}
            layers = {"safety": filtered, "planner": has_planner(locator, filtered, planner)}
            off = tuple(f"{layer}." for layer, on in layers.items() if not on)
            used = {key: value for key, value in shared["settings"].items() if not key.startswith(off)}
            job = shared | {"scenario": keys[name], "safety": filtered, "settings": used}
            plan.cells.append(Cell(names | layers, job, drones, batch))
    plan.refused = list(dict.fromkeys(plan.refused))
    if not plan.cells:
        raise PairingError(plan.refused[0])
    _report_gains(lacked, list(dict.fromkeys(cell.label["controller"] for cell in plan.cells)))
    return plan


def _try_out(scenario: Scenario, safety: bool, job: Job, lacked: dict[str, UnknownSettingError]) -> FlockEnv:
    """Check that a job can fly. The gains that its controller lacks move from its settings into `lacked`."""
    while True:
        try:
            return Flight(scenario, seed=0, safety=safety, record=False, **job).env
        except UnknownSettingError as error:
            lacked[error.name] = error
            del job["settings"][error.name]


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


class _Located(NamedTuple):
    name: str
    """One that another process can load."""
    gains: dict[str, Any]
    """Those of an `Algorithm` instance."""
    digest: str
    """Of the user's file behind it, and of the gains."""


def _locate(controller: ControllerLike) -> _Located:
    controller, gains = portable(getattr(find_controller(controller)[0], "prototype", controller))
    try:
        gains = json.loads(json.dumps(gains, default=lambda value: value.tolist()))
    except AttributeError:
        raise InputError(f"worker processes cannot be sent the gains {gains}; use numbers, text and arrays") from None
    name, digest = _loadable(controller)
    return _Located(name, gains, digest + (json.dumps(gains) if gains else ""))


def _loadable(controller: ControllerLike) -> tuple[str, str]:
    kind, preset = find_controller(controller)
    kind = getattr(kind, "law", kind)
    if "weights" in preset:
        path = Path(preset["weights"]).resolve()
        path = path / "policy.npz" if path.is_dir() else path
        locator = str(path)
    elif kind.__module__.startswith("flockopt.controllers") or plain_name(str(controller)) in plugins():
        return str(controller), ""
    elif kind.__qualname__ == kind.__name__ and (file := getattr(inspect.getmodule(kind), "__file__", None)):
        path = Path(file).resolve()
        locator = f"{path}:{kind.__name__}"
    else:
        raise InputError(f"worker processes cannot load {kind.__name__}; define it at the top level of a .py file")
    return locator, hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
