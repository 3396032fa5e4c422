"""Turning a benchmark's settings into a list of episodes."""

import hashlib
import inspect
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flockopt.bench.flights.flight import Flight
from flockopt.controllers.registry import ControllerLike, find_controller, plugins
from flockopt.envs import Scenario, list_scenarios, load_scenario
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, PairingError, plain_name

MAX_EPISODES = 1_000_000


@dataclass
class Plan:
    identity: dict[str, Any]
    """Everything that a result depends on. A folder holds the results of one identity."""
    labels: list[dict[str, Any]] = field(default_factory=list)
    """What each episode's row says of it."""
    jobs: list[dict[str, Any]] = field(default_factory=list)
    """The keywords of each episode's `Flight`, as plain data."""
    refused: list[str] = field(default_factory=list)


def make_plan(
    scenarios: Sequence[ScenarioLike],
    controllers: Sequence[ControllerLike],
    seeds: range,
    physics: str,
    safety: Sequence[bool],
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
    found = {getattr(controller, "__name__", str(controller)): _locate(controller) for controller in controllers}
    plan = Plan(
        {
            "scenarios": keys,
            "controllers": [[label, digest] for label, (_, digest) in found.items()],
            "seeds": [seeds.start, seeds.stop - 1],
            "physics": plain_name(physics),
            "safety": list(safety),
            "settings": dict(settings),
            "sweep": {key: list(values) for key, values in sweep.items()},
        }
    )
    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    for name, point, (label, (locator, _)) in itertools.product(loaded, points, found.items()):
        shared: dict[str, Any] = {
            "controller": locator,
            "physics": physics,
            "settings": {**settings, **point},
            "record": False,
        }
        try:
            Flight(loaded[name], seed=0, safety=any(safety), **shared).env.close()
        except PairingError as error:
            plan.refused.append(f"{name}: {str(error).replace(locator, label, 1)}")
            continue
        for filtered, seed in itertools.product(safety, seeds):
            plan.labels.append(
                {"scenario": name, "sweep": point, "controller": label, "safety": filtered, "seed": seed}
            )
            plan.jobs.append({"scenario": keys[name], "seed": seed, "safety": filtered, **shared})
    plan.refused = list(dict.fromkeys(plan.refused))
    if not plan.jobs:
        raise PairingError(plan.refused[0])
    return plan


def _scenario_label(scenario: ScenarioLike, position: int) -> str:
    if isinstance(scenario, Scenario):
        return f"scenario {position}"
    return plain_name(str(scenario)) if plain_name(str(scenario)) in list_scenarios() else str(scenario)


def _locate(controller: ControllerLike) -> tuple[str, str]:
    """A name that another process can load, and a digest of the user's file behind it."""
    kind, preset = find_controller(controller)
    kind = getattr(kind, "law", kind)
    if preset:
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
