"""The part of the world in which a task takes place."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.roadmap import Roadmap
from flockopt.team import Team

_SURROUNDINGS = 4.0  # m; round the starts, in the open
_LEAST_WALLS = 4


def area_of(team: Team, batch: Batch, w: int) -> Array:
    """Its lowest and highest corner, (2, 3): the geofence, or the outermost walls, or else the starts' surroundings."""
    start = batch.start[w]
    still = batch.obstacle_still
    area = np.array([start.min(axis=0), start.max(axis=0)])
    if team.geofence:
        area[:, :2] = np.array(team.geofence)[:, :2]
        return area
    center = batch.obstacles[w, still, :2]
    half_size = batch.obstacle_half_size[w, still, :2]
    low = (center - half_size).min(axis=0, initial=np.inf)
    high = (center + half_size).max(axis=0, initial=-np.inf)
    enclosed = len(center) >= _LEAST_WALLS and (low < area[0, :2]).all() and (area[1, :2] < high).all()
    room = 0.0 if enclosed else _SURROUNDINGS
    area[:, :2] = np.minimum(low, area[0, :2] - room), np.maximum(high, area[1, :2] + room)
    return area


def roadmap_of(team: Team, batch: Batch, w: int) -> Roadmap:
    """The ways that a drone can take round the still obstacles of world `w`."""
    still = batch.obstacle_still
    height = float(batch.start[w, :, 2].mean())
    center = batch.obstacles[w, still, :3]
    half_size = batch.obstacle_half_size[w, still]
    return Roadmap(batch.obstacle_shape[still], center, half_size, team.radius, height)
