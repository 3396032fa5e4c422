"""How far a drone flies before it stops, and the margins and speeds that follow from that."""

import math
from bisect import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.base.links import drone_indices
from flockopt.kernel import Vec, inlined
from flockopt.margin import margin_for
from flockopt.team import Team

WAKE_MARGIN = 0.02  # m


@inlined
def stopping_distance(speed: float, lag: float, braking: float) -> float:
    """Negative when receding, which credits only the distance that the drone's lag makes certain."""
    return lag * speed + max(speed - braking * lag, 0.0) ** 2 / (2 * braking)


@inlined
def stopping_speed(room: float, lag: float, braking: float) -> float:
    """The inverse of `stopping_distance`."""
    knee = braking * lag
    return room / lag if room < knee * lag else math.sqrt(2 * braking * room - knee**2)


def stopping_lag(team: Team) -> float:
    """A slow drone comes to rest this many seconds of its velocity ahead."""
    return float(team.lag + team.reaction + team.latency)


def default_margin(team: Team) -> float:
    return margin_for(team, stopping_lag(team))


def speed_within(team: Team, room: float) -> float:
    """The highest speed, up to `max_speed`, from which a drone stops within `room` metres."""

    def distance(speed: float) -> float:
        return team.stopping_distance(speed) + speed * team.dt

    speeds = np.linspace(0, team.max_speed, 1001).tolist()
    beyond = bisect(speeds, room, key=distance)
    around = speeds[max(beyond - 1, 0) : beyond + 1]
    return float(np.interp(room, list(map(distance, around)), around))


def least_spacing(team: Team, margin: float) -> float:
    """How far apart the filter keeps the centres of two drones at one height."""
    return max(2 * team.radius + margin, team.wake[0] + WAKE_MARGIN if team.wake else 0.0)


def top_speed(team: Team, margin: float) -> float:
    """The speed from which two drones that meet head on can stop within what they sense. Zero if there is none."""
    return speed_within(team, (team.sensing_range + team.radius - least_spacing(team, margin)) / 2)


def fence_corners(team: Team) -> tuple[Vec, Vec]:
    """The lowest and the highest corner of the geofence, which are infinite without one."""
    low, high = np.array(team.geofence or [[-math.inf] * 3, [math.inf] * 3], float).tolist()
    return tuple(low), tuple(high)


def room_corners(team: Team) -> tuple[Vec, Vec]:
    """The same, cut off at the floor."""
    (x, y, z), high = fence_corners(team)
    return (x, y, max(z, 0.0)), high


def for_each_row(team: Team, rows: int, build: Callable[[Team], Any], own_response: bool = False) -> Array:
    """The named tuple `build(team)` as a record for each row, with that drone's own radius and top speed.

    Without `own_response` the response stays the team's slowest, so that two drones work out the same stopping
    distances for each other.
    """

    def record(own: Team) -> Array:
        values = build(own if own_response else replace(team, per_drone={}, radius=own.radius, max_speed=own.max_speed))
        formats = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in values._asdict().items()]
        return np.array(tuple(values), np.dtype(formats, align=True))

    table = team.tabulate(record) if team.per_drone else np.repeat(record(team)[None], team.num_drones)
    return table[drone_indices(team, rows)]
