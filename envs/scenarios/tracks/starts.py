"""Writing out `start = "targets"`, with which each drone starts where its own target is at time 0."""

from typing import Any

import numpy as np
from pydantic import ValidationError

from flockopt.envs.scenarios.schema import plain_key
from flockopt.envs.scenarios.schema.paths import Target
from flockopt.errors import ScenarioError, plain_name


def with_starts(keys: dict[str, Any]) -> dict[str, Any]:
    """`keys`, whose files have been read, with a list of points in place of the word."""
    section = _spelled(keys, "drones")
    drones = keys.get(section)
    if not isinstance(drones, dict) or not isinstance(word := drones.get(key := _spelled(drones, "start")), str):
        return keys
    if plain_name(word) != "targets":
        raise ScenarioError(f'drones.start: must be a list of points, or "targets" (found {word[:60]})')
    try:
        targets = [Target.model_validate(entry) for entry in keys.get(_spelled(keys, "targets"), ())]
    except (ValidationError, TypeError):  # the schema words the complaint
        return keys | {section: drones | {key: None}}
    count = drones.get(_spelled(drones, "count"))
    if not targets or not all(target.waypoints for target in targets):
        raise ScenarioError('drones.start: "targets" needs targets with waypoints; give some, or list the starts')
    if isinstance(count, int) and count > len(targets):
        raise ScenarioError(
            f'drones.start: "targets" needs a target for each of the {count} drones, and there are {len(targets)}; '
            "remove drones.count, or list the starts"
        )
    if isinstance(count, int) and count > 0:
        targets = targets[:count]
    return keys | {section: drones | {key: [_at_time_zero(target) for target in targets]}}


def _spelled(table: dict[str, Any], name: str) -> str:
    """A key as this table spells it."""
    return next((key for key in table if plain_key(key) == name), name)


def _at_time_zero(target: Target) -> list[float]:
    """A path that is on the floor then, or a little under it, gives a start on the floor."""
    rows = np.array(target.waypoints)
    if target.interpolation == "hold":
        point = rows[max(int(np.searchsorted(rows[:, 0], 0.0, side="right")) - 1, 0), 1:]
    else:
        point = np.array([np.interp(0.0, rows[:, 0], axis) for axis in rows[:, 1:].T])
    point[2:] = np.maximum(point[2:], 0.0)
    return point.tolist()
