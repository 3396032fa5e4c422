"""Writing a drawn layout back as the keys of a scenario."""

from typing import Any

import numpy as np

from flockopt.envs.scenarios.layout import Layout, Paths


def resolve(scenario: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """Scenario keys with everything that was drawn written out."""

    def rows(paths: Paths) -> list[list[list[float]]]:
        return [np.column_stack([paths.times, path]).tolist() for path in paths.points.swapaxes(0, 1)]

    obstacles = []
    for shape, half_size, path in layout.obstacles:
        extent = {"size": (2 * half_size).tolist()} if shape == "box" else {"radius": float(half_size[0])}
        place = {"waypoints": rows(path)[0]} if len(path.times) > 1 else {"center": path.points[0, 0].tolist()}
        obstacles.append({"shape": shape, **extent, **place})
    drones = {"start": layout.start.tolist(), "formation": layout.offset.tolist()}
    resolved = scenario | {
        "drones": scenario.get("drones", {}) | drones,
        "targets": [{"waypoints": path} for paths in layout.targets for path in rows(paths)],
        "obstacles": obstacles,
    }
    resolved.pop("course", None)
    for key in {"demand", "bounds"} & set(scenario):
        kept = {name: value for name, value in scenario[key].items() if name != "sway"}
        resolved[key] = kept | {"waypoints": rows(layout.guide)[0]}
    return resolved
