"""The part of the world in which a task takes place."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.geometry.roadmap import Roadmap
from flockopt.geometry.scene import Scene
from flockopt.team import Team

_SURROUNDINGS = 4.0  # m; round the starts, in the open
_LEAST_WALLS = 4


def area_of(team: Team, batch: Batch, w: int) -> Array:
    """Its lowest and highest corner, (2, 3): the geofence, or the outermost walls, or else the starts' surroundings."""
    start = batch.start[w]
    area = np.array([start.min(axis=0), start.max(axis=0)])
    if team.geofence:
        area[:, :2] = np.array(team.geofence)[:, :2]
        return area
    scene = _still(batch, w)
    low, high = scene.bounds()[:, :2]
    walled = len(scene.present) >= _LEAST_WALLS or any(solid.compound for solid, _ in scene.placed())
    enclosed = walled and (low < area[0, :2]).all() and (area[1, :2] < high).all()
    room = 0.0 if enclosed else _SURROUNDINGS
    area[:, :2] = np.minimum(low, area[0, :2] - room), np.maximum(high, area[1, :2] + room)
    return area


def roadmap_of(team: Team, batch: Batch, w: int) -> Roadmap:
    """The ways that a drone can take round the still obstacles of world `w`."""
    return Roadmap(_still(batch, w), team.radius, float(batch.start[w, :, 2].mean()))


def _still(batch: Batch, w: int) -> Scene:
    scene = batch.scene(w)
    return scene.only(scene.still)
