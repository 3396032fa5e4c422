"""Casting a drone's rays at the obstacles, the other drones and the floor."""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.records import SimState
from flockopt.envs.sensing import neighbors
from flockopt.envs.sensing.neighbors import Grid
from flockopt.geometry import rays
from flockopt.geometry.shapes import rotate
from flockopt.kernel import Quad, add, by_address, dot, inlined, load, scale, sub

STILL_OBSTACLES, BODIES, BODIES_AND_FLOOR = range(3)  # what rays stop at
FLOOR = -2  # its name in a packet. A solid's is its number, and a drone's follows those of all solids
_CONE_RAYS = 4 * rays.WIDTH  # of which one packet lies on the rim


@by_address
class Fan(NamedTuple):
    """A sensor's rays, in P packets."""

    directions: Array  # (P, 3, WIDTH) in the sensor's frame
    reading: Array  # (P, WIDTH) the reading to which each ray belongs
    cone: Array  # (P, 4) the axis of a cone that holds the packet, and the cosine of half its angle
    stops_at: int

    @classmethod
    def of(cls, directions: Array, stops_at: int, beam: float = 0.0) -> Self:
        """With a `beam`, in degrees, each reading has packets of its own, spread over a cone of that angle."""
        if beam:
            reading = np.arange(len(directions)).repeat(_CONE_RAYS).reshape(-1, rays.WIDTH)
            packets = _cones(directions, math.radians(beam) / 2).reshape(-1, rays.WIDTH, 3)
        else:
            reading = rays.packets_of(directions)
            packets = directions[reading]
        axis = packets.sum(axis=1)
        axis /= np.maximum(np.linalg.norm(axis, axis=1, keepdims=True), 1e-9)
        cone = np.column_stack([axis, np.einsum("pra,pa->pr", packets, axis).min(axis=1)])
        return cls(np.ascontiguousarray(packets.swapaxes(1, 2)), reading, cone, stops_at)


def _cones(axes: Array, half_angle: float) -> Array:
    """Rays on a sunflower spiral from each axis out to the rim, so that no two share an azimuth or an elevation."""
    turn = np.arange(_CONE_RAYS) * math.pi * (3 - math.sqrt(5))
    tilt = half_angle * np.sqrt(np.minimum(np.arange(_CONE_RAYS) / (_CONE_RAYS - rays.WIDTH), 1.0))
    first = np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    shares = np.column_stack([np.cos(tilt), np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn)])
    return shares @ np.stack([axes, first, np.cross(axes, first)], axis=1)


@inlined
def cast(
    sim: SimState, grid: Grid, fan: Fan, packet: Array, w: int, i: int, orientation: Quad, reach: float, ranges: Array
) -> None:
    """Write into `ranges` the least range, at most `reach`, of each reading's rays. `grid` indexes world `w`."""
    origin = load(sim.body[w, i])
    x = rotate(orientation, (1.0, 0.0, 0.0))
    y = rotate(orientation, (0.0, 1.0, 0.0))
    z = rotate(orientation, (0.0, 0.0, 1.0))
    only_still = fan.stops_at == STILL_OBSTACLES
    others = 0 if only_still else neighbors.query(grid, sim.body[w], origin, reach + sim.params.radius)
    for k in range(len(ranges)):
        ranges[k] = reach
    for p in range(len(fan.cone)):
        own = fan.directions[p]
        for lane in range(rays.WIDTH):
            rays.aim(packet, lane, add(add(scale(x, own[0, lane]), y, own[1, lane]), z, own[2, lane]), reach)
        if fan.stops_at == BODIES_AND_FLOOR:
            rays.stop_at_floor(packet, origin, FLOOR)
        axis = rotate(orientation, load(fan.cone[p]))
        for hit in range(others):
            j = grid.found[hit]
            center = load(sim.body[w, j])
            within = dot(sub(center, origin), axis) + 2 * sim.radius[j] >= fan.cone[p, 3] * math.sqrt(grid.squared[hit])
            if within and j != i:
                rays.stop_at_ball(packet, origin, center, sim.radius[j], sim.scene.solids.shape[1] + j)
        rays.stop_at_solids(packet, sim.scene, w, origin, reach, only_still)
        for lane in range(rays.WIDTH):
            ranges[fan.reading[p, lane]] = min(ranges[fan.reading[p, lane]], rays.result(packet, lane)[0])
