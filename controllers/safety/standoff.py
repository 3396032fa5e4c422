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
from flockopt.controllers.safety.relaxation import relax
from flockopt.kernel import Vec, dot, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.team import Team

_SLACK = 0.12  # m; kept beyond the standoff, for the error of a track
_RATE = 2.5  # 1/s; the fastest approach, for each metre that is left
_MOST_LIMITS = 24


class _Law(NamedTuple):
    distance: float
    lag: float
    speed: float
    planar: bool
    heeds_movers: bool


def kept_off(team: Team, obs: Observation, command: Array, tracked: Tracked) -> Array:
    """The nearest commands, (M, 3), that keep the standoff, or that fall short of it least.

    A camera does not see who comes from behind, so with one the moving obstacles count as targets too.
    """
    law = _Law(team.standoff + _SLACK, team.lag + team.latency, float(team.max_speed), team.planar, bool(team.camera))
    kept = np.empty_like(command)
    spaces = HalfSpaces.empty(_MOST_LIMITS)
    _keep_off(law, tracked, Obstacles.of(obs).denoised(team), obs["position"], obs["velocity"], command, spaces, kept)
    return kept


@inlined
def _append(law: _Law, spaces: HalfSpaces, count: int, apart: Vec, own: Vec, theirs: Vec) -> int:
    distance = norm(flyable(law.planar, apart))
    if count == len(spaces.soft) or distance < 1e-6:
        return count
    toward = scale(flyable(law.planar, apart), 1 / distance)
    bound = dot(toward, theirs) + _RATE * (distance - law.distance - law.lag * dot(toward, sub(own, theirs)))
    if bound > law.speed:
        return count
    store(spaces.normal[count], toward)
    spaces.soft[count] = bound
    spaces.hard[count] = law.speed
    return count + 1


@kernel
def _keep_off(
    law: _Law,
    tracked: Tracked,
    obstacles: Obstacles,
    position: Array,
    velocity: Array,
    command: Array,
    spaces: HalfSpaces,
    kept: Array,
) -> None:
    for row in range(len(command)):
        here, own = load(position[row]), load(velocity[row])
        count = 0
        for k in range(obstacles.mask.shape[1] if law.heeds_movers else 0):
            if moves(obstacles, row, k):
                x, y, _ = sub(load(obstacles.center[row, k]), here)
                count = _append(law, spaces, count, (x, y, 0.0), own, load(obstacles.velocity[row, k]))
        for k in range(tracked.is_there.shape[1]):
            if tracked.is_there[row, k]:
                apart = sub(load(tracked.position[row, k]), here)
                count = _append(law, spaces, count, apart, own, load(tracked.velocity[row, k]))
        wanted = limit(load(command[row]), law.speed)
        if count:
            relax(spaces, count, count, law.speed)
            wanted = nearest(spaces.normal, spaces.bound, count, wanted, law.speed)[1]
        store(kept[row], wanted)
