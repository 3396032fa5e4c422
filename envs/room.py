"""An episode's obstacles at any time, for planning and scoring what is flown outside the episode.

Internal: `live` may use the names in `__all__`.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs._env import FlockEnv
from flockopt.envs.scenarios import splines
from flockopt.envs.scenarios.layout import Body
from flockopt.geometry.scene import Scene

__all__ = ["Room"]


class _MovingObstacle(NamedTuple):
    number: int
    at_origin: Scene
    stay: tuple[float, float]
    knots: Array
    pieces: Array

    def center(self, times: Array) -> Array:
        piece = np.maximum(self.knots.searchsorted(times) - 1, 0)
        since = np.maximum(times - self.knots[piece], 0.0)
        return np.einsum("tp,tpa->ta", since[:, None] ** [3, 2, 1, 0], self.pieces[piece])


class Room:
    """The obstacles of `env`, which has been reset. It keeps nothing of `env`, and any thread may ask it.

    The bodies of targets count too, along the paths that the scenario gives them.

    Attributes:
        still: the obstacles that never move. A body that a task has added counts as one, where it first stands.
        partners: for each solid's number, its kind and its number in a `Contact`.
    """

    def __init__(self, env: FlockEnv) -> None:
        worlds = env._worlds
        scene, layout = worlds.scene(0), worlds.layouts[0]
        self.partners: list[tuple[str, int]] = list(worlds._partners)
        bodies = dict(enumerate(layout.obstacles))
        paths = [
            group._replace(points=points[:, None]) for group in layout.targets for points in group.points.swapaxes(0, 1)
        ]
        for number, (kind, target) in enumerate(self.partners):
            if kind == "target":
                solid, path = scene.solids[number], paths[target]
                standing = path.points * [1.0, 1.0, 0.0] - [0.0, 0.0, solid.bounds()[0, 2]]
                bodies[number] = Body(solid, path._replace(points=standing), vanishes=number not in scene.present)
        moving = {number: body for number, body in bodies.items() if not body.is_still}
        self._moving = [
            _MovingObstacle(number, Scene.of([(body.solid, np.zeros(3))]), body.stay, *splines.pack([body.path])[1:])
            for number, body in moving.items()
        ]
        self.still = scene.only(~np.isin(np.arange(len(scene.solids)), list(moving)))

    def nearest_moving(self, points: Array, times: Array, reach: float = math.inf) -> tuple[Array, Array]:
        """The distance, at most `reach`, to the nearest moving obstacle, and its number or -1.

        `points` is (..., T, 3), with a point for each of the `times`, (T,).
        """
        distance = np.full(points.shape[:-1], reach)
        numbers = np.full(distance.shape, -1)
        for obstacle in self._moving:
            present = (obstacle.stay[0] <= times) & (times <= obstacle.stay[1])
            if present.any():
                own = obstacle.at_origin.distance(points - obstacle.center(times), reach).reshape(distance.shape)
                nearer = present & (own < distance)
                distance[nearer] = own[nearer]
                numbers[nearer] = obstacle.number
        return distance, numbers

    def nearest(self, points: Array, times: Array) -> tuple[Array, Array]:
        """The same, of all obstacles."""
        moving, number = self.nearest_moving(points, times)
        still, _, still_number = (found.reshape(*moving.shape, -1)[..., 0] for found in self.still.nearest(points))
        return np.minimum(moving, still), np.where(still < moving, still_number, number)
