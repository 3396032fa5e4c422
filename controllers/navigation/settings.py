"""The lengths and times that a drone plans with. They follow from its size, its speed and its sensing."""

import math
from typing import NamedTuple

from flockopt.controllers.motion.stopping import WAKE_MARGIN, fence_corners, least_spacing, stopping_lag, top_speed
from flockopt.kernel import Vec
from flockopt.range_sensor import RangeSensor
from flockopt.team import Team

LARGE_TEAM = 20  # drones; fewer seldom meet in a door
_DECISION_RATE = 8.0  # Hz


class PlannerSettings(NamedTuple):
    dt: float
    tick: int  # control steps between a drone's decisions
    planar: bool
    keeps_right: bool  # of the straight way, so that opposite streams take different gaps and doors
    speed: float  # the top speed
    lag: float  # a drone comes to rest this many seconds of its velocity ahead
    sensing_range: float
    noise: float  # how far a measured position may be off
    obstacle_noise: float
    maps_points: bool  # obstacles are mapped as surface points, since they are not told exactly
    steepest: float  # the sine of the steepest climb that the drone can see along
    clearance: float  # the least distance from a drone's centre to an obstacle
    comfort: float  # the distance that routes keep where there is room
    wide: float  # half the width of a passage in which drones pass each other unasked
    approach: float  # how far a reservation reaches beyond each end of a narrow stretch
    detour: float  # the longest that a drone flies rather than wait
    spacing: float  # the least distance from its centre to that of the largest drone
    wake: float  # with downwash, the height within which `spacing` must be kept sideways; otherwise zero
    pitch: float  # of the search lattice
    reservation_life: float  # how long a reservation holds without being repeated
    fenced: bool
    low: Vec  # the corners of the geofence
    high: Vec


def maps_points(team: Team) -> bool:
    return bool(team.occlusion or team.obstacle_noise or team.range_sensor)


def _keeps_right(team: Team) -> bool:
    """A small team gains nothing by it where walls show only bit by bit, or where it chooses its own goals."""
    fewest = 2 if team.problem == "coupled" and not maps_points(team) else LARGE_TEAM
    return team.planar and team.num_drones >= fewest and team.problem != "consensus"


def steepest_seen(sensor: RangeSensor) -> float:
    """The sine of the steepest climb that a sensor sees along."""
    return 0.9 * math.sin(math.radians(sensor.fov[1] / 2))


def make_settings(team: Team, margin: float, largest: float, packet_time: float) -> PlannerSettings:
    """`largest` is the greatest radius in the team, and `packet_time` the seconds that a full packet takes."""
    clearance = team.radius + margin
    spacing = max(least_spacing(team, margin), clearance + largest)
    low, high = fence_corners(team)
    sensor = team.range_sensor
    return PlannerSettings(
        dt=team.dt,
        tick=max(round(1 / (_DECISION_RATE * team.dt)), 1),
        planar=team.planar,
        keeps_right=_keeps_right(team),
        speed=top_speed(team, margin) or float(team.max_speed),
        lag=stopping_lag(team),
        sensing_range=float(team.sensing_range),
        noise=4.0 * team.position_noise,
        obstacle_noise=float(team.obstacle_noise),
        maps_points=maps_points(team),
        steepest=1.0 if sensor is None or sensor.ideal else steepest_seen(sensor),
        clearance=clearance,
        comfort=clearance + max(0.08, clearance / 2),
        wide=clearance + 0.9 * spacing,
        approach=clearance + 2 * spacing,
        detour=3.0 * team.max_speed,
        spacing=spacing,
        wake=team.wake[1] + WAKE_MARGIN if team.wake else 0.0,
        pitch=clearance * (1.4 if team.planar else 2.0),
        reservation_life=0.5 + 2 * team.loss + min(2 * packet_time, 5.0),
        fenced=team.geofence is not None,
        low=(low[0], low[1], low[2] if low[2] > 0 else -math.inf),  # a goal on the floor is a landing
        high=high,
    )
