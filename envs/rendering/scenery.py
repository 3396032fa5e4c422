"""The obstacles as every picture shows them: triangles, cut off above the flight so that no roof hides it.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.rendering import colors
from flockopt.envs.rendering.cutting import cap, clip, connected_parts, normals
from flockopt.envs.rendering.drone_model import placed
from flockopt.envs.rendering.layers import FLOOR_HEIGHT, Dots, present_targets
from flockopt.envs.scenarios import layout
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.geometry.solids import UPRIGHT, Solid

__all__ = ["DrawnScenery", "PlanView", "Surface", "plan_view", "shaded", "shadow"]

_TOLERANCE = 0.002  # m; of round surfaces
_HEADROOM = (0.6, 0.09)  # m; from the highest hull to the cut, in 3-D and in the plane
_UNDER_CEILING = 0.06  # m; the least from the cut to a ceiling, so that noisy scans of it are cut off too
_LOW_WALLS = 0.2  # m; of wall that shows under a planar flight, if nothing lower is lost by that
_SHEET = 0.04  # m; how thick a surface with no thickness is drawn where it is cut
_MOST_POINTS = 40_000  # of the point clouds
_BANDS = 8  # colours of a point cloud, by height
_LAYER = 0.002  # m; between the floor, its tiles and the shadows on it
_SUN = np.array([-0.35, -0.22, 0.91])
_OCTAHEDRON = np.array([np.diag([x, y, z]) for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)], float)


class Surface(NamedTuple):
    triangles: Array  # (T, 3, 3)
    color: tuple[float, float, float]


class MovingPart(NamedTuple):
    """Something that moves, or comes and goes."""

    surfaces: list[Surface]
    pose: Callable[[State], Array | None]
    """Its position and quaternion, (7,), or None while it is away."""


class DrawnScenery:
    """`bodies` are as in `Insight`.

    `flown` holds the places (..., 3) that the drones will reach. By default the targets' paths stand for them.
    `top` is the height of the cut, by default just above those.
    """

    def __init__(
        self,
        scenario: Scenario,
        state: State,
        bodies: Sequence[Solid] = (),
        flown: Array | None = None,
        top: float | None = None,
    ) -> None:
        obstacles = layout.listed_obstacles(scenario)
        fixed = [body for body in obstacles if body.is_still]
        self.fixed = [(body.solid, body.center(0.0)) for body in fixed]
        flown = _flown(scenario, state) if flown is None else flown.reshape(-1, 3)
        self.top = top or _cut_height(scenario, fixed, flown)
        self.still = _cutaway(self.fixed, self.top, state.position)
        self.cloud = _cloud(self.fixed, self.top)
        self.props = [_moving(body, k, self.top) for k, body in enumerate(obstacles) if not body.is_still]
        self.props += [_target(solid, k, self.top) for k, solid in layout.target_bodies(scenario).items()]
        self.props += [_added(solid, k) for k, solid in enumerate(bodies)]
        lowest = float(flown[:, 2].min()) - scenario.drones.radius - _LOW_WALLS
        walls_only = scenario.planar and not (bodies or len(self.cloud.points) or _has_ledges(self.still, lowest))
        self.map_floor = max(lowest, 0.0) if walls_only else 0.0
        """The height of the floor in a picture of the whole map. Low walls leave a maze's lanes open to view."""

    def cloud_surfaces(self) -> list[Surface]:
        return _as_surfaces(self.cloud)

    def moving(self, state: State) -> list[Surface]:
        """The props where they are now."""
        poses = [(prop, pose) for prop in self.props if (pose := prop.pose(state)) is not None]
        return [
            Surface(placed(triangles, pose[None, :3], pose[None, 3:])[0], color)
            for prop, pose in poses
            for triangles, color in prop.surfaces
        ]

    def outline(self, state: State) -> Array:
        """Points (P, 3) whose bounds are those of everything that is drawn."""
        corners = [triangles.reshape(-1, 3) for triangles, _ in (*self.still, *self.moving(state))]
        return np.vstack([self.cloud.points, *corners])


def shaded(surface: Surface, toward_eye: Array) -> Array:
    """The colour (T, 3) of each triangle's side that faces the eye, under the sun and an even sky."""
    normal = normals(surface.triangles)
    normal *= np.sign(np.sum(normal * toward_eye, axis=-1, keepdims=True))
    return np.asarray(surface.color) * (0.78 + 0.26 * normal @ _SUN)[:, None]


def shadow(triangles: Array, floor: float) -> Array:
    """What the sun casts on a floor at this height."""
    above = clip(triangles, floor - triangles[..., 2]).triangles
    return above - (above[..., 2:] - floor) * _SUN / _SUN[2] + (0.0, 0.0, 2 * _LAYER)


def tiles(center: Array, reach: float, floor: float) -> Surface:
    """The dark squares of a chequered floor, which shows a following camera's motion."""
    side = 2.0 ** max(round(np.log2(reach / 16)), 0)
    cells = np.argwhere(np.indices((40, 40)).sum(axis=0) % 2) - 20 + 2 * np.rint(np.asarray(center[:2]) / side / 2)
    return Surface(_squares(side * cells, side, floor + _LAYER), colors.TILE)


def ground(center: Array, floor: float) -> Surface:
    return Surface(_squares(np.array([center[:2]]) - 500.0, 1000.0, floor), colors.FLOOR)


def _squares(corners: Array, side: float, height: float) -> Array:
    halves = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    flat = (corners[:, None, None] + side * halves).reshape(-1, 3, 2)
    return np.dstack([flat, np.full(flat.shape[:2], height)])


class PlanView(NamedTuple):
    """From above: anticlockwise triangles (T, 3, 2), and points (P, 2)."""

    section: Array
    """What is at the drones' middle height."""
    rest: Array
    """Whatever else lies between the floor and their greatest height."""
    points: Array
    """Of the point clouds, between their least and greatest height."""


def plan_view(scenario: Scenario, state: State, positions: Array, bodies: Sequence[Solid] = ()) -> PlanView:
    """The obstacles where `state` has them, for drones that flew through `positions` (T, N, 3)."""
    heights = positions[..., 2]
    top = float(heights.max()) + scenario.drones.radius
    obstacles = zip(layout.listed_obstacles(scenario), state.obstacle_position, strict=True)
    solids = [(body.solid, center) for body, center in obstacles if body.is_present(float(state.time))]
    poses = [(solid, pose) for k, solid in enumerate(bodies) if (pose := _body_pose(state, k)) is not None]
    solids += [(solid.rotated(pose[3:]), pose[:3]) for solid, pose in poses]
    vertices, faces = _mesh(solids, top + 1.0)
    triangles = vertices[faces]
    part = connected_parts(vertices, faces)
    middle = clip(triangles, triangles[..., 2] - max(float(np.median(heights)), 2 * FLOOR_HEIGHT))
    section = cap(middle.edges, part[middle.edge_source], positions[0], _SHEET)
    lower = clip(triangles, triangles[..., 2] - top).triangles
    rest = lower[(lower[..., 2].min(axis=1) > FLOOR_HEIGHT) & (np.abs(normals(lower)[:, 2]) > 1e-3)]
    points = _cloud(solids, top + FLOOR_HEIGHT).points
    points = points[points[:, 2] > heights.min() - scenario.drones.radius - FLOOR_HEIGHT]
    return PlanView(_anticlockwise(section), _anticlockwise(rest), points[:, :2])


def _anticlockwise(triangles: Array) -> Array:
    return np.where(normals(triangles)[:, 2, None, None] < 0, triangles[:, ::-1], triangles)[..., :2]


def _flown(scenario: Scenario, state: State) -> Array:
    """Places that the flight is known to reach."""
    paths = [layout.listed_path(target, scenario.altitude).points[:, 0] for target in scenario.targets]
    return state.position if scenario.planar else np.vstack([state.position, *paths])


def _cut_height(scenario: Scenario, fixed: list[layout.Body], flown: Array) -> float:
    """Above the flight, and under any ceiling."""
    highest = float(flown[:, 2].max()) + scenario.drones.radius
    headroom = _HEADROOM[scenario.planar]
    if not (finite := [body for body in fixed if not body.solid.endless]):
        return highest + headroom
    scene = layout.scene_of(finite)
    origins = flown[:: len(flown) // 64 + 1] * (1, 1, 0) + (0, 0, highest)
    return (
        highest
        + min(scene.cast(origin, [(0, 0, 1)], headroom + _UNDER_CEILING)[0][0] for origin in origins)
        - _UNDER_CEILING
    )


def _mesh(solids: Sequence[tuple[Solid, Array]], top: float) -> tuple[Array, Array]:
    """All as one. What is endless stands on the floor, and ends at `top`."""
    vertices = [np.zeros((0, 3))]
    faces = [np.zeros((0, 3), int)]
    count = 0
    for solid, center in solids:
        own, corners = solid.mesh(top, _TOLERANCE)
        vertices.append(own + ((*center[:2], top / 2) if solid.endless else center))
        faces.append(corners + count)
        count += len(own)
    return np.vstack(vertices), np.vstack(faces)


def _cutaway(solids: Sequence[tuple[Solid, Array]], top: float, open_at: Array) -> list[Surface]:
    """What reaches the cut is a wall, and what stays under it is furniture. A small thing in the air stays whole."""
    vertices, faces = _mesh(solids, top + 1.0)
    triangles = vertices[faces]
    part = connected_parts(vertices, faces)
    low = np.full((len(vertices), 3), np.inf)
    high = -low
    np.minimum.at(low, part, triangles.min(axis=1))
    np.maximum.at(high, part, triangles.max(axis=1))
    floating = (low[:, 2] > FLOOR_HEIGHT) & (low[:, 2] < top) & ((high - low).max(axis=1) < 1.5)
    kept = clip(triangles, np.where(floating[part, None], -1.0, triangles[..., 2] - top))
    shown = kept.triangles[..., 2].max(axis=1, initial=0.0) > FLOOR_HEIGHT
    is_wall = ((high[:, 2] >= top) & ~floating)[part[kept.source]]
    surfaces = [
        Surface(kept.triangles[shown & is_wall], colors.WALL_SIDE),
        Surface(kept.triangles[shown & ~is_wall], colors.FURNITURE),
        Surface(cap(kept.edges, part[kept.edge_source], open_at, _SHEET), colors.WALL),
    ]
    return [surface for surface in surfaces if len(surface.triangles)]


def _has_ledges(surfaces: list[Surface], height: float) -> bool:
    """Whether anything ends under this height."""
    return any((triangles[..., 2].max(axis=1) < height).any() for triangles, _ in surfaces)


def _cloud(solids: Sequence[tuple[Solid, Array]], top: float) -> Dots:
    """The points between the floor and `top`, thinned on a grid. Their size is a radius in metres."""
    clouds = [(solid.compound, solid, center) for solid, center in solids if solid.compound]
    points = np.vstack([np.zeros((0, 3)), *(own.points @ solid.matrix.T + center for own, solid, center in clouds)])
    points = points[(points[:, 2] > FLOOR_HEIGHT) & (points[:, 2] < top)]
    radius = max([0.005, *(own.point_radius for own, _, _ in clouds)])
    while len(points) > _MOST_POINTS:
        radius *= 1.3
        cells = ((points - points.min(axis=0)) / (1.3 * radius)).astype(np.int64)
        points = points[np.unique(cells @ [1 << 42, 1 << 21, 1], return_index=True)[1]]
    share = np.floor(_BANDS * points[:, 2:] / max(top, FLOOR_HEIGHT)) / (_BANDS - 1)
    return Dots(points, (1 - share) * colors.WALL_SIDE + share * colors.WALL, radius)


def _as_surfaces(cloud: Dots) -> list[Surface]:
    """A small octahedron for each point."""
    shades, band = np.unique(cloud.colors, axis=0, return_inverse=True)
    corners = cloud.points[:, None, None] + 1.2 * cloud.size * _OCTAHEDRON
    return [Surface(corners[band.ravel() == k].reshape(-1, 3, 3), tuple(shade)) for k, shade in enumerate(shades)]


def _whole(solid: Solid, top: float, color: tuple[float, float, float]) -> list[Surface]:
    vertices, faces = _mesh([(solid, np.zeros(3))], top)
    surfaces = [Surface(vertices[faces], color)]
    if solid.compound and len(points := solid.compound.points):
        shown = points[:: 10 * len(points) // _MOST_POINTS + 1] @ solid.matrix.T
        surfaces += _as_surfaces(Dots(shown, np.tile(color, (len(shown), 1)), solid.compound.point_radius))
    return [surface for surface in surfaces if len(surface.triangles)]


def _standing(solid: Solid, center: Array) -> Array:
    return np.array([*center[:2], 0.0 if solid.endless else center[2], *UPRIGHT])


def _moving(body: layout.Body, k: int, top: float) -> MovingPart:
    return MovingPart(
        _whole(body.solid, top, colors.MOVER),
        lambda state: _standing(body.solid, state.obstacle_position[k]) if body.is_present(float(state.time)) else None,
    )


def _target(solid: Solid, k: int, top: float) -> MovingPart:
    """It stands on the floor under the target."""
    return MovingPart(
        _whole(solid, top, colors.TARGET_BODY),
        lambda state: (
            _standing(solid, np.append(state.target_position[k, :2], solid.half_size[2]))
            if present_targets(state)[k]
            else None
        ),
    )


def _added(solid: Solid, k: int) -> MovingPart:
    return MovingPart(_whole(solid, 0.0, colors.ADDED), lambda state: _body_pose(state, k))


def _body_pose(state: State, k: int) -> Array | None:
    poses = state.body_pose
    return poses[k] if poses is not None and k < len(poses) and np.isfinite(poses[k]).all() else None
