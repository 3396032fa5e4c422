"""Writing a drawn layout back as the keys of a scenario."""

from typing import Any

import numpy as np

from flockopt.envs.scenarios.layout import Layout, Paths
from flockopt.envs.scenarios.schema import GUIDES


def resolve(scenario: dict[str, Any], layout: Layout, episode_key: int) -> dict[str, Any]:
    """Scenario keys with everything that was drawn or inferred written out. `episode_key` drew the sensors."""
    obstacles = []
    for solid, path, _ in layout.obstacles:
        place = _entries(path)[0] if len(path.times) > 1 else {"center": path.points[0, 0].tolist()}
        obstacles.append(solid.scenario_keys() | place)
    keys = dict(scenario)
    keys.pop("course", None)
    drones = {"start": layout.start.tolist(), "formation": layout.offset.tolist(), "planar": layout.planar}
    keys |= {
        "drones": keys.get("drones", {}) | drones,
        "targets": [entry for paths in layout.targets for entry in _entries(paths)],
        "obstacles": obstacles,
    }
    if "sensor" in keys:
        keys["sensor"] = {"seed": episode_key} | keys["sensor"]
    for key in keys.keys() & GUIDES:
        keys[key] = {name: value for name, value in keys[key].items() if name != "sway"} | _entries(layout.guide)[0]
    return keys


def _entries(paths: Paths) -> list[dict[str, Any]]:
    manner = {} if paths.interpolation == "smooth" else {"interpolation": paths.interpolation}
    return [
        {"waypoints": np.column_stack([paths.times, path]).tolist(), **manner} for path in paths.points.swapaxes(0, 1)
    ]
