"""Writing a drawn layout back as the keys of a scenario."""

from itertools import cycle
from typing import Any

import numpy as np

from flockopt.envs.scenarios.layout import Body, Layout, Paths
from flockopt.envs.scenarios.schema import GUIDES
from flockopt.envs.scenarios.schema.paths import BODY_KEYS


def resolve(scenario: dict[str, Any], layout: Layout, episode_key: int) -> dict[str, Any]:
    """Scenario keys with everything that was drawn or inferred written out. `episode_key` drew the sensors."""
    listed = [entry for entry in scenario.get("obstacles", ()) if "count" not in entry]
    obstacles = [listed[k] if body.solid.compound else _obstacle(body) for k, body in enumerate(layout.obstacles)]
    targets = [entry for paths in layout.targets for entry in _entries(paths)]
    for target, given in zip(targets, cycle(scenario.get("targets") or [scenario.get("course", {})]), strict=False):
        target |= {key: given[key] for key in BODY_KEYS if key in given}
    keys = dict(scenario)
    keys.pop("course", None)
    drones = {"start": layout.start.tolist(), "formation": layout.offset.tolist(), "planar": layout.planar}
    keys |= {
        "drones": keys.get("drones", {}) | drones,
        "targets": targets,
        "obstacles": obstacles,
    }
    if "sensor" in keys:
        keys["sensor"] = {"seed": episode_key} | keys["sensor"]
    for key in keys.keys() & GUIDES:
        keys[key] = {name: value for name, value in keys[key].items() if name != "sway"} | _entries(layout.guide)[0]
    return keys


def _obstacle(body: Body) -> dict[str, Any]:
    place = {"center": body.path.points[0, 0].tolist()} if body.is_still else _entries(body.path)[0]
    return body.solid.scenario_keys() | place | ({"vanish": True} if body.vanishes else {})


def _entries(paths: Paths) -> list[dict[str, Any]]:
    manner = {} if paths.interpolation == "smooth" else {"interpolation": paths.interpolation}
    return [
        {"waypoints": np.column_stack([paths.times, path]).tolist(), **manner} for path in paths.points.swapaxes(0, 1)
    ]
