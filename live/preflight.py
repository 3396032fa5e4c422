"""The checks before arming, on a second or so of telemetry from drones that stand on the floor."""

import warnings
from collections.abc import Sequence

import numpy as np

from flockopt.arrays import Array
from flockopt.live.backend import Telemetry
from flockopt.live.limits import Limits, is_tracked
from flockopt.team import Team

_FRESH = 0.1  # s; the age of a report that came in time
_FRESH_SHARE = 0.8
_WANDER = 0.02  # m, beside the positioning system's own noise
_HIGHEST_FLOOR = 0.1  # m between the hull and z = 0


def problems(team: Team, start: Array, limits: Limits, samples: Sequence[Telemetry]) -> list[str]:
    """What must be put right before the team may fly. `start` is (N, 3)."""
    silence = np.array([sample.silence for sample in samples])
    tracked = np.array([is_tracked(limits, sample) for sample in samples])
    position = np.array([sample.bodies.position for sample in samples])
    battery = samples[-1].battery
    found = []
    for drone in range(team.num_drones):
        problem = _reporting_problem(silence[:, drone], tracked[:, drone])
        problem = problem or _placing_problem(team.like(drone), limits, position[:, drone], start[drone])
        if problem:
            found.append(f"drone {drone} {problem}")
        if battery[drone] < limits.battery_to_arm:
            found.append(f"drone {drone} has {battery[drone]:.2f} V, and needs {limits.battery_to_arm:g}: charge it")
    return found


def warn_of_weak_batteries(limits: Limits, telemetry: Telemetry) -> None:
    for drone in np.flatnonzero(telemetry.battery < limits.battery_warning):
        warnings.warn(f"drone {drone} has only {telemetry.battery[drone]:.2f} V; the flight may be short", stacklevel=2)


def _reporting_problem(silence: Array, tracked: Array) -> str | None:
    if (share := np.mean(silence < _FRESH)) < _FRESH_SHARE:
        return f"reports too seldom: its state was fresh in {share:.0%} of the steps"
    if not tracked.all():
        return "is not tracked: check the positioning system"
    return None


def _placing_problem(team: Team, limits: Limits, position: Array, start: Array) -> str | None:
    x, y, z = mean = position.mean(axis=0)
    if (wander := np.linalg.norm(position - mean, axis=1).max()) > _WANDER + 5 * team.position_noise:
        return f"has an estimate that has not settled: it wanders by {100 * wander:.0f} cm"
    if np.hypot(x - start[0], y - start[1]) > limits.start_tolerance:
        return f"stands at ({x:.2f}, {y:.2f}), and must stand at ({start[0]:.2f}, {start[1]:.2f})"
    if not -_HIGHEST_FLOOR < z < team.radius + _HIGHEST_FLOOR:
        return f"is at a height of {z:.2f} m, and must stand on the floor, at z = 0"
    return None
