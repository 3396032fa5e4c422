"""Keeping a task's `standoff` from targets, by a barrier function on each one's distance.

It is a courtesy, so it shapes the command that the safety filter is given, and yields to the filter's own limits.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Tracked
from flockopt.controllers.motion.obstacles import Obstacles, moves
from flockopt.controllers.motion.vectors import flyable
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.records import HalfSpaces
from flockopt.kernel import (
    ZERO,
    Vec,
    by_address,
    dot,
    inlined,
    kernel,
    limit,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
)
from flockopt.team import Team

_SLACK = 0.12  # m; kept beyond the standoff, for the error of a track
_RATE = 2.5  # 1/s; the fastest approach, for each metre that is left
_FLIGHT = 0.8  # of the top speed; the most that one limit asks for
_SHARES = (1.0, 0.65, 0.45)  # of the standoff; a drone that is hemmed in keeps less, which lets it slip out
_WALL_GAP = 0.1  # m
_MOST_LIMITS = 32


class _Law(NamedTuple):
    distance: float
    clearance: float  # from still obstacles
    lag: float
    speed: float
    planar: bool
    heeds_movers: bool


@by_address
class _Around(NamedTuple):
    position: Array
    velocity: Array
    tracked: Tracked
    obstacles: Obstacles


def kept_off(team: Team, obs: Observation, command: Array, tracked: Tracked) -> Array:
    """The nearest commands, (M, 3), that keep the standoff without backing into a wall.

    A camera does not see who comes from behind, so with one the moving obstacles count as targets too.
    """
    gaps = (team.standoff + _SLACK, team.radius + _WALL_GAP)
    law = _Law(*gaps, team.lag + team.latency, float(team.max_speed), team.planar, bool(team.camera))
    kept = np.empty_like(command)
    around = _Around(obs["position"], obs["velocity"], tracked, Obstacles.of(obs).denoised(team))
    _keep_off(law, around, command, HalfSpaces.empty(_MOST_LIMITS), kept)
    return kept


@inlined
def _append(law: _Law, spaces: HalfSpaces, count: int, apart: Vec, gap: float, own: Vec, theirs: Vec) -> int:
    """The limit that keeps this `gap` from a point that is `apart` from the drone."""
    distance = norm(flyable(law.planar, apart))
    if count == len(spaces.bound) or distance < 1e-6:
        return count
    toward = scale(flyable(law.planar, apart), 1 / distance)
    bound = dot(toward, theirs) + _RATE * (distance - gap - law.lag * dot(toward, sub(own, theirs)))
    if bound > law.speed:
        return count
    store(spaces.normal[count], toward)
    spaces.bound[count] = max(bound, -_FLIGHT * law.speed)
    return count + 1


@subroutine
def _limits(law: _Law, around: _Around, row: int, gap: float, spaces: HalfSpaces) -> int:
    obstacles, tracked = around.obstacles, around.tracked
    here, own = load(around.position[row]), load(around.velocity[row])
    count = 0
    for k in range(obstacles.mask.shape[1] if law.heeds_movers else 0):
        if moves(obstacles, row, k):
            x, y, _ = sub(load(obstacles.center[row, k]), here)
            count = _append(law, spaces, count, (x, y, 0.0), gap, own, load(obstacles.velocity[row, k]))
    for k in range(tracked.is_there.shape[1]):
        if tracked.is_there[row, k]:
            apart = sub(load(tracked.position[row, k]), here)
            count = _append(law, spaces, count, apart, gap, own, load(tracked.velocity[row, k]))
    for k in range(obstacles.mask.shape[1] if count else 0):
        if obstacles.mask[row, k] and not moves(obstacles, row, k):
            apart = scale(load(obstacles.normal[row, k]), -obstacles.distance[row, k])
            count = _append(law, spaces, count, apart, min(law.clearance, norm(apart)), ZERO, ZERO)
    return count


@kernel
def _keep_off(law: _Law, around: _Around, command: Array, spaces: HalfSpaces, kept: Array) -> None:
    for row in range(len(command)):
        wanted = limit(load(command[row]), law.speed)
        store(kept[row], wanted)
        for share in _SHARES:
            count = _limits(law, around, row, share * law.distance, spaces)
            is_possible, nearest_command = nearest(spaces.normal, spaces.bound, count, wanted, law.speed)
            if is_possible:
                store(kept[row], nearest_command)
                break
