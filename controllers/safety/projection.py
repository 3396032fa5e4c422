"""Moving each drone's command to the nearest one within its limits."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.landing import Floor, clear_of_the_floor, floor_margin
from flockopt.controllers.safety.limits import (
    Law,
    Limits,
    Motion,
    add_drone,
    add_obstacle,
    add_wake,
    add_walls,
    sag_under,
    settle,
    speed_in_clutter,
    speed_within,
    toward_drone,
)
from flockopt.kernel import ZERO, Vec, add, by_address, clamp, dot, inlined, kernel, limit, load, norm, store, sub
from flockopt.team import Team

_EXCUSED = 0.02  # m/s; a smaller violation is rounding at the margin, not an emergency
_LEAST_CLIMB = 0.3  # of the top speed


@by_address
class Own(NamedTuple):
    position: Array
    velocity: Array
    active: Array
    to_pad: Array
    surge: Array  # see `Motion`; the filter keeps it from step to step


@by_address
class Response(NamedTuple):
    """How a drone answers a command."""

    reach: float  # m/s; the largest change of velocity that it pursues in proportion
    sure_reach: float  # m/s; the same for the braking that the limits count on
    surge_time: float  # s; until a command shows in the measured velocity
    vertical_surge_time: float
    climb_speed: float  # the fastest from which two drones stop short of each other's wake

    @classmethod
    def of(cls, team: Team, top_speed: float) -> "Response":
        climb = top_speed
        if team.wake:
            climb = speed_within(team, (team.sensing_range + team.radius - team.wake[1]) / 2)
        return cls(
            team.lag * team.max_acceleration,
            team.lag * team.braking,
            team.tilt_lag + team.latency + team.dt / 2,
            team.motor_lag + team.latency + team.dt / 2,
            max(climb, _LEAST_CLIMB * top_speed),
        )


@inlined
def _starves_braking(response: Response, limits: Limits, count: int, velocity: Vec, command: Vec) -> bool:
    """Whether `command` spends so much of the drone's tilt on turning that some limit gets too little."""
    change = sub(command, velocity)
    if norm(change) <= response.reach:
        return False
    pursued = limit(change, response.reach)
    for k in range(count):
        needed = min(dot(load(limits.normal[k]), velocity) - limits.hard[k], response.sure_reach)
        if needed > 0 and -dot(load(limits.normal[k]), pursued) < needed:
            return True
    return False


@inlined
def _surge_after(response: Response, dt: float, own: Motion, command: Vec) -> Vec:
    x, y, z = add(own.surge, limit(sub(command, own.velocity), response.reach), dt)
    sideways, vertical = (1 + dt / response.surge_time), (1 + dt / response.vertical_surge_time)
    return (x / sideways, y / sideways, z / vertical)


@kernel
def project(
    law: Law,
    response: Response,
    floor: Floor,
    wishes: Array,
    rows: Own,
    neighbors: Neighbors,
    sensed: Obstacles,
    limits: Limits,
    planes: Array,
    safe: Array,
    infeasible: Array,
) -> None:
    for i in range(len(wishes)):
        position, (x, y, z) = load(rows.position[i]), load(wishes[i])
        own = Motion(position, load(rows.velocity[i]), load(rows.surge[i]), sag_under(law, position, neighbors, i))
        x, y, z = limit((x, y, 0.0 if law.planar else z), speed_in_clutter(law, own.position, neighbors, sensed, i))
        wish = (x, y, clamp(z, -response.climb_speed, response.climb_speed))
        count = add_walls(law, limits, own, floor_margin(law, floor, own, wish, rows.to_pad[i]))
        for k in range(sensed.mask.shape[1]):
            if sensed.mask[i, k]:
                count = add_obstacle(law, limits, count, own, sensed, i, k)
        for k in range(neighbors.mask.shape[1]):  # in a short loop of their own, the processor overlaps these
            if neighbors.mask[i, k]:
                apart, theirs = sub(load(neighbors.position[i, k]), own.position), load(neighbors.velocity[i, k])
                store(planes[k], toward_drone(law, own, apart, theirs))
        for k in range(neighbors.mask.shape[1]):
            if neighbors.mask[i, k]:
                apart, theirs = sub(load(neighbors.position[i, k]), own.position), load(neighbors.velocity[i, k])
                count = add_drone(law, limits, count, own, apart, theirs, load(planes[k]))
                if law.wake_radius > 0:
                    count = add_wake(law, limits, count, own, apart, theirs)
        infeasible[i] = settle(law, limits, count) > _EXCUSED and rows.active[i] > 0
        wish = ZERO if infeasible[i] else clear_of_the_floor(law, own, wish)
        command = ZERO
        for attempt in range(2):
            command = nearest(limits.normal, limits.used, count, wish, law.top_speed)[1]
            if attempt or infeasible[i] or not _starves_braking(response, limits, count, own.velocity, command):
                break
            x, y, z = add(own.velocity, limit(sub(command, own.velocity), response.reach / 2))
            wish = (x, y, 0.0 if law.planar else z)
        store(safe[i], command)
        store(rows.surge[i], _surge_after(response, law.dt, own, command))
