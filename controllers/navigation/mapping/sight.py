"""Keeping a drone within what its range sensor has seen: its speed, its climb, and where it looks."""

import math
from typing import NamedTuple, Self

from flockopt.arrays import Array
from flockopt.controllers.motion.stopping import stopping_distance, stopping_speed
from flockopt.controllers.motion.vectors import horizontal, unit
from flockopt.controllers.navigation.mapping.nearby import Kinematics
from flockopt.controllers.navigation.mapping.storage import UNKNOWN, Maps, is_seen_free, voxel_at
from flockopt.controllers.navigation.settings import steepest_seen
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.range_sensor import RangeSensor
from flockopt.team import Team

_RATE = 3.0  # 1/s; at which the free way ahead may be used up
_STEP = 0.04  # m
_CRAWL = 0.1  # m/s; allowed where the sensor looks, since the voxels beside a surface are never seen free
_SWEEPING_CRAWL = 0.03  # m/s; the same where each direction is looked at only about once a second
_YAW_GAIN = 5.0  # 1/s
_SWEEP = 0.7  # of the top yaw rate; a sensor with a few cones turns all the time, to look everywhere
_FACING = 0.4  # rad; a drone that must turn by more to look where it goes waits until it has
_IDLE = 0.05  # m/s; a slower command shows no direction
_HEADROOM = 0.05  # m; beyond the clearance, above or below a drone, that it must have looked at to go there
_NEAR_FLOOR = 0.3  # m; below this a drone takes off and lands without looking
_CLIMBING = 0.1  # m/s; a slower climb is not worth a ramp
_RAMP_TIME = 0.8  # s; the least for which a drone keeps to a ramp
_RAMP_SPEED = 0.5  # m/s
_RAMP_ROOM = 0.3  # m; of free way ahead, with less than which a ramp turns sharply
_BENDS = (0.1, 1.2)  # rad; of a ramp from the drone's heading, with that room and without


class FieldOfView(NamedTuple):
    """What a range sensor can look at."""

    is_narrow: bool  # the drone must turn to look where it goes
    sweeps: bool
    steepest: float  # the sine of the steepest climb that it sees along; zero if it cannot tell what is overhead
    max_yaw_rate: float

    @classmethod
    def of(cls, team: Team, sensor: RangeSensor) -> Self:
        steepest = 0.0 if team.planar or sensor.beam else steepest_seen(sensor)
        return cls(not sensor.all_round, bool(sensor.beam), steepest, float(team.max_yaw_rate))


@inlined
def _is_free_across(maps: Maps, i: int, center: Vec, aside: Vec) -> bool:
    is_free = is_seen_free(maps, i, center)
    if is_free and aside != ZERO:
        return voxel_at(maps, i, add(center, aside)) != UNKNOWN and voxel_at(maps, i, sub(center, aside)) != UNKNOWN
    return is_free


@inlined
def _free_way(maps: Maps, motion: Kinematics, view: FieldOfView, i: int, heading: Vec, enough: float) -> float:
    """How far the hull can go through space that was seen free, up to about `enough`.

    The planes keep it from the edges of that space, unless the sensor is narrow and may not have looked there.
    """
    clearance = maps.contents[i].clearance
    front = add(load(motion.position[i]), heading, clearance - motion.margin + _STEP)
    aside = scale((-heading[1], heading[0], 0.0), clearance * view.is_narrow)
    free = 0.0
    while free < enough and _is_free_across(maps, i, add(front, heading, free), aside):
        free += _STEP
    return free


@inlined
def _climbs_blind(maps: Maps, motion: Kinematics, i: int, climb: float) -> bool:
    """Whether the drone has never looked at the place above it, or for a negative `climb` below it."""
    x, y, z = add(load(motion.position[i]), load(motion.velocity[i]), motion.lag)
    beyond = z + math.copysign(maps.contents[i].clearance + _HEADROOM, climb)
    return z > _NEAR_FLOOR and voxel_at(maps, i, (x, y, beyond)) == UNKNOWN


@kernel
def climb_in_sight(
    maps: Maps, motion: Kinematics, view: FieldOfView, yaw: Array, ramp_until: Array, commands: Array
) -> None:
    """Turn a climb or descent into the unknown, too steep to see along, into a ramp. Level off under the unseen."""
    for i in range(len(commands)):
        command = load(commands[i])
        is_blind = _climbs_blind(maps, motion, i, command[2])
        if is_blind and abs(command[2]) > max(view.steepest * norm(command), _CLIMBING):
            ramp_until[i] = motion.time[i] + _RAMP_TIME
        if motion.time[i] < ramp_until[i]:
            velocity = load(motion.velocity[i])
            bearing = (
                yaw[i] * 1.0 if view.is_narrow and not math.isnan(yaw[i]) else math.atan2(velocity[1], velocity[0])
            )
            room = _free_way(maps, motion, view, i, (math.cos(bearing), math.sin(bearing), 0.0), _RAMP_ROOM)
            bearing += _BENDS[0] if room >= _RAMP_ROOM else _BENDS[1]
            rise = 0.7 * view.steepest * _RAMP_SPEED
            command = (_RAMP_SPEED * math.cos(bearing), _RAMP_SPEED * math.sin(bearing), clamp(command[2], -rise, rise))
        store(commands[i], horizontal(command) if is_blind else command)


@inlined
def _turn_to(command: Vec, yaw: float) -> float:
    """NaN if the command shows no direction."""
    if norm(horizontal(command)) < _IDLE:
        return math.nan
    return (math.atan2(command[1], command[0]) - yaw + math.pi) % math.tau - math.pi


@kernel
def stay_in_sight(
    maps: Maps, motion: Kinematics, view: FieldOfView, yaw: Array, commands: Array, yaw_rates: Array
) -> None:
    """Shorten each command until the drone could stop within the space ahead that it has seen to be free.

    Write the yaw rates with which the drones look where they go: NaN for one that need not turn.
    """
    for i in range(len(commands)):
        command = load(commands[i])
        heading = unit(command)
        turn = _turn_to(command, yaw[i] * 1.0) if view.is_narrow and not view.sweeps else math.nan
        yaw_rates[i] = turn if math.isnan(turn) else clamp(_YAW_GAIN * turn, -view.max_yaw_rate, view.max_yaw_rate)
        if view.sweeps:
            yaw_rates[i] = _SWEEP * view.max_yaw_rate
        is_unseen = 0 < view.steepest < abs(heading[2]) and _climbs_blind(maps, motion, i, heading[2])
        stop = stopping_distance(max(dot(load(motion.velocity[i]), heading), 0.0), motion.lag, motion.braking)
        enough = max(stop + norm(command) / _RATE, stopping_distance(norm(command), motion.lag, motion.braking))
        free = _free_way(maps, motion, view, i, heading, enough)
        speed = min(_RATE * (free - stop), stopping_speed(free, motion.lag, motion.braking))
        crawl = _SWEEPING_CRAWL if view.sweeps else _CRAWL
        store(commands[i], limit(command, max(speed, 0.0 if is_unseen or abs(turn) > _FACING else crawl)))
