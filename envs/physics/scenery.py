"""A scene's solids as PyBullet bodies, and a PyBullet body's links as solids."""

import math
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.envs.physics.client import pybullet, silenced
from flockopt.envs.records import PHYSICS_DT
from flockopt.envs.scenarios.models.meshes import read_mesh
from flockopt.errors import ScenarioError
from flockopt.geometry.queries import MOTION, POSITION, SINCE
from flockopt.geometry.scene import Scene
from flockopt.geometry.shapes import BOX, CYLINDER, FINITE_CYLINDER, SPHERE
from flockopt.geometry.solids import UPRIGHT, Compound, Solid

_PILLAR_LENGTH = 600.0
_AWAY = (0.0, 0.0, -1e4)  # where a body waits while its solid is not there
_MOST_TRIANGLES = 40_000  # that PyBullet takes in one call
_HALF_SPACE = 1e3  # m; the side of the box that stands for a plane
_PROBES = 100  # rays along the longest side of a link whose shape PyBullet does not hand out
_LAYERS = 12  # surfaces that such a ray goes through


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
    """The bodies that stand for the first `count` solids of one world, and follow them.

    Attributes:
        bodies: the ids that stand for each solid which has been added.
        held: whether Bullet keeps the drones out of each solid.
    """

    def __init__(self, scene: Scene, count: int, client: int) -> None:
        self.scene = scene
        self.bodies: dict[int, list[int]] = {}
        self.held = np.zeros(count, bool)
        self._client = client
        self._shapes: list[int] = []
        self._moving: list[int] = []
        self._may_move = np.zeros(0, int)
        self._absent: set[int] = set()

    @property
    def _rows(self) -> Array:
        return self.scene.arrays.solids[self.scene.w]

    def lasting_plain_solids(self) -> list[int]:
        """Those that are cheap to add at every reset, and that Bullet holds exactly."""
        lasting = self._rows[:, SINCE] == -math.inf
        return [k for k, solid in enumerate(self.scene.solids[: len(self.held)]) if solid.plain and lasting[k]]

    def add(self, numbers: list[int], passing: Sequence[int] = ()) -> None:
        """Give these solids bodies. If the drones' ids are given as `passing`, Bullet lets them through."""
        for k in numbers:
            solid = self.scene.solids[k]
            pose = (self._rows[k, POSITION:MOTION].tolist(), UPRIGHT if solid.compound else solid.rotation)
            shapes = _shapes(solid, self._client)
            self._shapes += shapes
            self.bodies[k] = [
                pybullet.createMultiBody(0, shape, -1, *pose, useMaximalCoordinates=True, physicsClientId=self._client)
                for shape in shapes
            ]
            for body, drone in product(self.bodies[k], passing):
                pybullet.setCollisionFilterPair(body, drone, -1, -1, 0, self._client)
        self.held[numbers] = not passing
        moves = ~self.scene.still
        self._may_move = np.array([k for k in self.bodies if moves[k]], int)

    def free_shapes(self) -> None:
        """Once the bodies have been removed."""
        for shape in self._shapes:
            pybullet.removeCollisionShape(shape, self._client)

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


def compound_of(body: int, link: int, pose: Array, client: int) -> Compound | None:
    """A link's collision shapes, in the frame of its centre of mass, which has this pose. None if it has none."""
    low, high = np.array(pybullet.getAABB(body, link, client))
    if (high - low).max() < 0.005:
        return None
    try:
        with silenced():
            read = _read_shapes(body, link, client)
    except (pybullet.error, ScenarioError, scipy.spatial.QhullError):
        read = None
    if read:
        return read
    pitch = max((high - low).max() / _PROBES, 0.01)
    warnings.warn(
        f"PyBullet does not hand out the shape of body {body}, so it is sensed and drawn as rays {pitch:.2g} m apart "
        "find it; contacts are exact. For its exact shape, load it from a URDF file without useMaximalCoordinates",
        stacklevel=2,
    )
    triangles = _probe(body, link, low - pitch / 2, high + pitch, pitch, client)
    frame = scipy.spatial.transform.Rotation.from_quat(pose[3:]).as_matrix()
    return Compound((triangles - pose[:3]) @ frame) if len(triangles) else None


def _read_shapes(body: int, link: int, client: int) -> Compound | None:
    triangles = [np.zeros((0, 3, 3))]
    parts: list[tuple[Solid, Array]] = []
    shapes = pybullet.getCollisionShapeData(body, link, client)
    for k, (_, _, kind, size, file, center, rotation) in enumerate(shapes):
        frame = scipy.spatial.transform.Rotation.from_quat(rotation).as_matrix()
        if kind != pybullet.GEOM_MESH:
            parts += [(solid.rotated(rotation), center + frame @ shift) for solid, shift in _primitives(kind, size)]
            continue
        hull = np.array(pybullet.getMeshData(body, link, collisionShapeIndex=k, physicsClientId=client)[1])
        whole = len(shapes) > 1 or len(hull) == pybullet.getMeshData(body, link, physicsClientId=client)[0]
        if len(hull) and whole:
            triangles.append(hull[scipy.spatial.ConvexHull(hull).simplices])
        else:  # concave, or made of several hulls
            model = read_mesh(Path(file.decode())).model
            triangles.append(model.vertices[model.faces] * size @ frame.T + center)
    return Compound(np.concatenate(triangles), parts=parts) if shapes else None


def _primitives(kind: int, size: tuple[float, float, float]) -> list[tuple[Solid, Array]]:
    if kind == pybullet.GEOM_BOX:
        return [(Solid.box(size), np.zeros(3))]
    if kind == pybullet.GEOM_SPHERE:
        return [(Solid.sphere(size[0]), np.zeros(3))]
    if kind == pybullet.GEOM_PLANE:  # its size is its normal
        rotation = scipy.spatial.transform.Rotation.align_vectors([size], [(0, 0, 1)])[0]
        return [(Solid.box([_HALF_SPACE] * 3, rotation.as_quat()), rotation.apply((0, 0, -_HALF_SPACE / 2)))]
    height, radius, _ = size
    ends = [(Solid.sphere(radius), np.array([0, 0, side * height / 2])) for side in (-1, 1)]
    return [(Solid.cylinder(radius, height), np.zeros(3)), *(ends if kind == pybullet.GEOM_CAPSULE else ())]


def _probe(body: int, link: int, low: Array, high: Array, pitch: float, client: int) -> Array:
    """A small square of two triangles wherever a ray meets the link, from a grid on each side of its box."""
    hits = []
    for axis, side in product(range(3), range(2)):
        ticks = [np.arange(a, b, pitch) for a, b in zip(low, high, strict=True)]
        ticks[axis] = np.array([(low, high)[side][axis]])
        starts = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3)
        for _ in range(_LAYERS):
            ends = starts.copy()
            ends[:, axis] = (high, low)[side][axis]
            met = [hit for hit in pybullet.rayTestBatch(starts, ends, physicsClientId=client) if hit[0] >= 0]
            hits += [(hit[3], hit[4]) for hit in met if hit[:2] == (body, link) and abs(hit[4][axis]) > 0.5]
            if not met:
                break
            starts = np.array([hit[3] for hit in met]) + (1 - 2 * side) * 0.003 * np.eye(3)[axis]
    points, normals = np.reshape(hits, (-1, 2, 3)).swapaxes(0, 1)
    main = np.abs(normals).argmax(axis=1)
    first, second = (np.eye(3)[(main + turn) % 3] for turn in (1, 2))
    slope = -np.eye(3)[main] / np.take_along_axis(normals, main[:, None], axis=1)
    first, second = (pitch / 2 * (way + slope * (way * normals).sum(axis=1, keepdims=True)) for way in (first, second))
    a, b, c, d = points + first + second, points - first + second, points - first - second, points + first - second
    return np.concatenate([np.stack([a, b, c], axis=1), np.stack([a, c, d], axis=1)])
