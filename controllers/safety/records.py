"""What the filter's kernels are told."""

from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.motion.stopping import room_corners, speed_within, stopping_lag, top_speed
from flockopt.kernel import Vec, by_address
from flockopt.team import Team

_LEAST_CLIMB = 0.3  # of the top speed


class FilterParams(NamedTuple):
    dt: float
    planar: bool
    radius: float
    margin: float
    drone_margin: float  # less the position error that neighbours share
    rate: float  # 1/s; the gain of the control barrier functions
    lag: float  # s; by which the stopping point leads, with reaction and latency
    braking: float
    top_speed: float
    climb_speed: float  # the fastest from which two drones stop short of each other's wake
    low: Vec  # the corners of the room
    high: Vec
    wake_radius: float  # 0 where there are no wakes
    wake_depth: float
    max_effort: float  # m/s; the largest change of velocity that a drone pursues in proportion
    braking_effort: float  # m/s; the same for the braking that the barriers count on
    sideways_delay: float  # s; until a command shows in the measured velocity
    vertical_delay: float

    @classmethod
    def of(cls, team: Team, margin: float, rate: float, wake: tuple[float, float] | None = None) -> Self:
        """In a mixed team, `wake` is that of the largest drone."""
        low, high = room_corners(team)
        wake_radius, wake_depth = wake or team.wake or (0.0, 0.0)
        speed = top_speed(team, margin)
        climb = speed_within(team, (team.sensing_range + team.radius - wake_depth) / 2) if team.wake else speed
        return cls(
            dt=team.dt,
            planar=team.planar,
            radius=float(team.radius),
            margin=margin,
            drone_margin=max(margin - team.position_bias, margin / 2),
            rate=rate,
            lag=stopping_lag(team),
            braking=float(team.braking),
            top_speed=speed,
            climb_speed=max(climb, _LEAST_CLIMB * speed),
            low=low,
            high=high,
            wake_radius=wake_radius,
            wake_depth=wake_depth,
            max_effort=team.lag * team.max_acceleration,
            braking_effort=team.lag * team.braking,
            sideways_delay=team.tilt_lag + team.latency + team.dt / 2,
            vertical_delay=team.motor_lag + team.latency + team.dt / 2,
        )


@by_address
class FilterRows(NamedTuple):
    """A row for each drone. The kernel reads the first nine, renews the next and writes the last two."""

    params: Array  # `FilterParams`
    dynamics: Array  # `Dynamics`
    position: Array
    velocity: Array
    floor: Array  # `Floor`
    active: Array
    to_pad: Array
    mover_margin: Array  # as in a `Command`
    is_dodging: Array  # likewise
    nominal: Array  # the command that the filter is given
    pending_displacement: Array
    command: Array
    infeasible: Array


class Motion(NamedTuple):
    """One drone's own state."""

    position: Vec
    velocity: Vec
    pending_displacement: Vec  # m; how far commands already sent, but not yet seen in the velocity, will carry it
    sag: float  # m; how far the wake of a drone overhead may press it down
    mover_margin: float


class Limit(NamedTuple):
    """A limit on the command u: toward . u <= hard always, and <= soft where there is room."""

    toward: Vec
    hard: float
    soft: float


@by_address
class HalfSpaces(NamedTuple):
    """One drone's limits, scaled to unit normals."""

    normal: Array
    hard: Array
    soft: Array
    bound: Array  # the one in force

    @classmethod
    def empty(cls, count: int) -> Self:
        return cls(np.zeros((count, 3)), np.zeros(count), np.zeros(count), np.zeros(count))
