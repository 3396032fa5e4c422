"""Making a scenario of a mesh, a point cloud, a URDF or a Gazebo world."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import layout
from flockopt.envs.scenarios.loading import load_scenario
from flockopt.envs.scenarios.roaming import listed_site
from flockopt.envs.scenarios.sampling import draw
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema import plain_key
from flockopt.envs.scenarios.schema.fields import MAX_DURATION

_DRONES = 5
_LINK_RANGE = 3.0  # m
_SAMPLED = 16  # trips whose routes set the duration
_WALK_TIME = 60.0  # s
_ENTRY = "obstacles.0."


def convert_model(
    path: Path, drones: int | None, seed: int, region: Array | None, settings: dict[str, Any]
) -> Scenario:
    """The file stays one obstacle, and its bounds or the `region` become the geofence.

    Starts and still goals are drawn from `seed`, and listed. Targets that walk are left to each episode's seed.
    """
    placing = {key: value for key, value in settings.items() if key.startswith(_ENTRY) or plain_key(key) == "scale"}
    entry = {"file": str(path)} | {key.removeprefix(_ENTRY): value for key, value in placing.items()}
    keys = {"description": path.name, "task": "navigate", "network": {"range": _LINK_RANGE}, "obstacles": [entry]}
    keys |= {"drones": {"count": drones or _DRONES}}
    if region is not None:
        keys["conditions"] = {"geofence": region.tolist()}
    settings = {key: value for key, value in settings.items() if key not in placing}
    scenario = load_scenario(Scenario(**keys), **settings)
    if "planar" not in scenario.drones.model_fields_set and scenario.pattern == "across":
        scenario = load_scenario(scenario, planar=False)
    site = listed_site(scenario)
    found: dict[str, Any] = {"geofence": _plain(site.room), "duration": _WALK_TIME}
    drawn = draw(scenario, np.random.default_rng(seed))
    if scenario.pattern == "across":
        goals = drawn.targets[0].points[0]
        found["start"] = _plain(layout.listed_starts(scenario) if scenario.drones.start else drawn.start)
        found["targets"] = [{"waypoints": [[0.0, *goal]]} for goal in _plain(goals)]
        found["duration"] = _time_needed(scenario, drawn.start, goals)
    if scenario.task == "navigate" and not scenario.controller:
        found["controller"] = "graph-qp"
    if "duration" in scenario.model_fields_set:
        del found["duration"]
    return load_scenario(scenario, **found)


def _time_needed(scenario: Scenario, starts: Array, goals: Array) -> float:
    """Seconds that allow for exploring and for giving way."""
    space = listed_site(scenario).flown_space()
    ways = [space.way(space.nearest(a), space.nearest(b)) for a, b in zip(starts[:_SAMPLED], goals, strict=False)]
    longest = max(np.linalg.norm(np.diff(way, axis=0), axis=1).sum() for way in ways)
    speed = scenario.drones.each("max_speed", scenario.num_drones).min()
    return min(10.0 * math.ceil((20 + 3 * longest / speed + min(len(starts), 400) / 2) / 10), MAX_DURATION)


def _plain(values: Array) -> Any:
    return (np.round(values, 3) + 0.0).tolist()
