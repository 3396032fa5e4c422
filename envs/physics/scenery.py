"""A scene's solids as PyBullet bodies."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.client import pybullet
from flockopt.envs.records import PHYSICS_DT
from flockopt.geometry.queries import MOTION, POSITION, SINCE
from flockopt.geometry.scene import Scene
from flockopt.geometry.shapes import BOX, CYLINDER, FINITE_CYLINDER, SPHERE
from flockopt.geometry.solids import UPRIGHT, Solid

_PILLAR_LENGTH = 600.0
_AWAY = (0.0, 0.0, -1e4)  # where a body waits while its solid is not there
_MOST_TRIANGLES = 40_000  # that PyBullet takes in one call


def _shapes(solid: Solid, client: int) -> list[int]:
    """Collision shapes that make up the solid. Those of a compound are turned already, and leave out its points."""
    radius, _, half_height = solid.half_size
    if solid.compound:
        vertices, faces = solid.mesh()
        chunks = [vertices[faces[k : k + _MOST_TRIANGLES].ravel()] for k in range(0, len(faces), _MOST_TRIANGLES)]
        keys = [
            {"shapeType": pybullet.GEOM_MESH, "vertices": own.tolist(), "indices": range(len(own))} for own in chunks
        ]
        return [pybullet.createCollisionShape(**own, physicsClientId=client) for own in keys]
    geometry = {
        BOX: {"shapeType": pybullet.GEOM_BOX, "halfExtents": solid.half_size},
        SPHERE: {"shapeType": pybullet.GEOM_SPHERE, "radius": radius},
        FINITE_CYLINDER: {"shapeType": pybullet.GEOM_CYLINDER, "radius": radius, "height": 2 * half_height},
        # A capsule's side is exact, where Bullet's cylinder is faceted.
        CYLINDER: {"shapeType": pybullet.GEOM_CAPSULE, "radius": radius, "height": _PILLAR_LENGTH},
    }[solid.kind]
    return [pybullet.createCollisionShape(**geometry, physicsClientId=client)]


class Scenery:
    """The bodies that stand for one world's solids, and follow them.

    Attributes:
        bodies: the ids that stand for each solid which has been added.
        held: whether Bullet keeps the drones out of each solid.
    """

    def __init__(self, scene: Scene, client: int) -> None:
        self.scene = scene
        self.bodies: dict[int, list[int]] = {}
        self.held = np.zeros(len(scene.solids), bool)
        self._client = client
        self._moving: list[int] = []
        self._may_move = np.zeros(0, int)
        self._absent: set[int] = set()

    @property
    def _rows(self) -> Array:
        return self.scene.arrays.solids[self.scene.w]

    def lasting_plain_solids(self) -> list[int]:
        """Those that are cheap to add at every reset, and that Bullet holds exactly."""
        lasting = self._rows[:, SINCE] == -math.inf
        return [k for k, solid in enumerate(self.scene.solids) if solid.plain and lasting[k]]

    def add(self, numbers: list[int]) -> list[int]:
        """Give these solids bodies, and return their ids."""
        for k in numbers:
            solid = self.scene.solids[k]
            pose = (self._rows[k, POSITION:MOTION].tolist(), UPRIGHT if solid.compound else solid.rotation)
            self.bodies[k] = [
                pybullet.createMultiBody(0, shape, -1, *pose, useMaximalCoordinates=True, physicsClientId=self._client)
                for shape in _shapes(solid, self._client)
            ]
        self.held[numbers] = True
        moves = ~self.scene.still
        self._may_move = np.array([k for k in self.bodies if moves[k]], int)
        return [body for k in numbers for body in self.bodies[k]]

    def begin_step(self) -> None:
        """Put each solid that may move in its place, with its velocity for this control step."""
        if len(self._may_move):
            absent = set(self._may_move.tolist()).difference(self.scene.present.tolist())
            for k in absent - self._absent:
                self._place(k, _AWAY, (0.0, 0.0, 0.0))
            self._absent = absent
            there = [k for k in self._may_move.tolist() if k not in absent]
            self._moving = [k for k in there if self._rows[k, MOTION : MOTION + 3].any()]
            self._follow(there, 0)

    def move(self, substep: int) -> None:
        if substep:
            self._follow(self._moving, substep)

    def _follow(self, numbers: list[int], substep: int) -> None:
        for k in numbers:
            velocity = self._rows[k, MOTION : MOTION + 3]
            position = self._rows[k, POSITION:MOTION] + substep * PHYSICS_DT * velocity
            self._place(k, tuple(position.tolist()), tuple(velocity.tolist()))

    def _place(self, k: int, position: tuple[float, ...], velocity: tuple[float, ...]) -> None:
        solid = self.scene.solids[k]
        for body in self.bodies[k]:
            rotation = UPRIGHT if solid.compound else solid.rotation
            pybullet.resetBasePositionAndOrientation(body, position, rotation, self._client)
            pybullet.resetBaseVelocity(body, velocity, (0, 0, 0), self._client)
