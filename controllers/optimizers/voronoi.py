"""Keeping a drone in its buffered Voronoi cell, which is what the workspace (53) becomes between equal drones."""

from typing import NamedTuple, Self

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.motion.stopping import default_margin, least_spacing, stopping_lag
from flockopt.controllers.motion.vectors import flyable, unit
from flockopt.kernel import add, dot, kernel, limit, load, norm, scale, store, sub
from flockopt.team import Team

_PASSES = 4  # over a cell's faces, since cutting the velocity at one may send it into another


class Cell(NamedTuple):
    planar: bool
    max_speed: float
    spacing: float  # m; between two drones' centres
    lag: float  # s; a drone comes to rest this much of its velocity ahead
    gain: float  # 1/s; at which it may close in on a face

    @classmethod
    def of(cls, team: Team, gain: float) -> Self:
        spacing = least_spacing(team, 2 * default_margin(team))  # the filter also allows for the time to tilt
        return cls(team.planar, float(team.max_speed), spacing, stopping_lag(team), gain)


@kernel
def keep_in_cell(cell: Cell, positions: Array, velocities: Array, neighbors: Neighbors, commands: Array) -> None:
    """Cut from each command what would take its drone over its half of a gap. The faces move with the drones."""
    for i in range(len(commands)):
        own = load(velocities[i])
        command = limit(load(commands[i]), cell.max_speed)
        for _ in range(_PASSES):
            for k in range(neighbors.mask.shape[1]):
                if not neighbors.mask[i, k]:
                    continue
                apart = sub(load(neighbors.position[i, k]), load(positions[i]))
                toward = unit(flyable(cell.planar, apart))
                face = scale(add(own, load(neighbors.velocity[i, k])), 0.5)
                room = (norm(apart) - cell.spacing) / 2 - cell.lag * dot(sub(own, face), toward)
                excess = dot(sub(command, face), toward) - cell.gain * room
                if excess > 0:
                    command = add(command, toward, -excess)
                    store(commands[i], command)
