"""Which heights a scenario asks for, and so whether it is flown in the plane."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios import layout
from flockopt.envs.scenarios.schema import START_GAP, Settings


class Climb(NamedTuple):
    """A key that asks the drones to leave their starting heights."""

    key: str
    metres: float
    to_ground: bool = False
    """Whether it is a path on the ground, which is followed from above unless `planar = false` is given."""


def climbs(scenario: Settings) -> Iterator[Climb]:
    """Every such key. Differences of under a centimetre do not count."""
    least = min(0.01, scenario.tolerance / 2)
    return (climb for climb in _differences(scenario) if climb.metres > least)


def needs_height(scenario: Settings) -> bool:
    return any(not climb.to_ground for climb in climbs(scenario))


def _differences(scenario: Settings) -> Iterator[Climb]:
    drones = scenario.drones
    size = scenario.num_drones
    altitude = scenario.altitude
    start = layout.points(drones.start, altitude)[:, 2] if drones.start else np.full(size, altitude)
    if (resting := start < drones.radius + START_GAP).any():
        yield Climb(f"drones.start[{resting.argmax()}]", altitude)
        start = np.where(resting, altitude, start)  # where a path on the ground would be followed from
    shared = scenario.task.in_formation
    level = start
    if drones.formation and (shared or scenario.cohesion):
        rise = layout.points(drones.formation, 0.0)[:, 2]
        if rise.any():
            yield Climb("drones.formation", float(np.ptp(start - rise)))
            level = start - rise if shared else start  # the height of the targets that would suit each drone
    # Points without a height lie at `altitude`. That asks for a climb only if it, or an offset, was given.
    implied = np.array([altitude] if drones.altitude or level is not start else [])
    for k, target in enumerate(scenario.targets):
        own = level if shared or scenario.pattern else level[k % size : k % size + 1]
        if target.waypoints and len(target.waypoints[0]) == 4:
            places = np.array(target.waypoints)[:, 1:]
            yield Climb(f"targets[{k}].waypoints", _farthest(places[:, 2], own), layout.on_ground(scenario, places))
        elif target.pattern in ("opposite", "shuffle", "across"):
            yield Climb("drones.start", float(np.ptp(start)))
            yield Climb(f"targets[{k}].climb", target.climb if target.pattern == "across" else 0.0)
        else:
            yield Climb(f"targets[{k}].climb", target.climb)
            yield Climb("drones.altitude" if drones.altitude else "drones.formation", _farthest(implied, own))
    if (guide := scenario.demand or scenario.bounds) and guide.waypoints and len(guide.waypoints[0]) == 4:
        places = np.array(guide.waypoints)[:, 1:]
        heights = places[:, 2]
        if scenario.bounds:
            yield Climb("bounds.waypoints", _farthest(heights, start) - (*scenario.bounds.size, np.inf)[2] / 2)
        else:
            farthest = _farthest(heights, start.mean(keepdims=True))
            yield Climb("demand.waypoints", farthest, layout.on_ground(scenario, places))


def _farthest(heights: Array, others: Array) -> float:
    return float(max(heights.max() - others.min(), others.max() - heights.min())) if len(heights) else 0.0
