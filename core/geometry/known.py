"""Between a scene and the keys of the observation that tell of obstacles: `obstacle_`, and `map_` under `known_map`.

Internal: shared by flockopt's packages.
"""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.geometry.nearby import DISTANCE, NORMAL, NUMBER, bounding_planes, empty_planes
from flockopt.geometry.queries import MOTION, MOVES, POSITION, SceneArrays, velocity_at
from flockopt.geometry.scene import Scene
from flockopt.geometry.shapes import CENTER, HALF_SIZE, KIND, ROTATION, describe
from flockopt.geometry.solids import UPRIGHT, Solid
from flockopt.kernel import ZERO, add, kernel, load, store
from flockopt.observation import OBSTACLE_SLOTS
from flockopt.team import Team


def obstacle_rows(scene: Scene, positions: Array, reach: Array) -> Observation:
    """The `obstacle_` keys of drones at these positions, (N, 3), that sense so far, (N,), exactly and through walls."""
    arrays = scene.arrays
    if all(solid.plain for solid in scene.solids):  # the nearest are listed, since what moves is never passed over
        arrays = arrays._replace(solids=arrays.solids.copy())
        arrays.solids[..., MOVES] = 1
    table = np.zeros((len(positions), OBSTACLE_SLOTS, 12))
    _list_obstacles(arrays, scene.w, positions, reach, empty_planes(OBSTACLE_SLOTS), table)
    columns: dict[str, int | slice] = {
        "mask": 0,
        "shape": 1,
        "distance": 2,
        "normal": slice(3, 6),
        "center": slice(6, 9),
        "velocity": slice(9, 12),
    }
    return {f"obstacle_{name}": table[..., own] for name, own in columns.items()}


@kernel
def _list_obstacles(scene: SceneArrays, w: int, positions: Array, reach: Array, planes: Array, table: Array) -> None:
    for i in range(len(positions)):
        position = load(positions[i])
        for slot in range(bounding_planes(scene, w, position, reach[i], False, planes)):
            solid = scene.solids[w, int(planes[slot, NUMBER])]
            normal = load(planes[slot], NORMAL)
            point = add(position, normal, -planes[slot, DISTANCE])
            seen = describe(solid, ZERO, velocity_at(solid, point), position, (point, normal), 0.0)
            store(table[i, slot], (1.0, float(seen[0]), seen[1]))
            store(table[i, slot], seen[2], 3)
            store(table[i, slot], seen[3], 6)
            store(table[i, slot], seen[4], 9)


def map_rows(solids: Array) -> Observation:
    """The `map_` keys, but for the mask, of these rows of a scene's solids."""
    return {
        "map_shape": solids[..., KIND].astype(np.int32),
        "map_center": solids[..., POSITION:MOTION],
        "map_half_size": solids[..., HALF_SIZE:ROTATION],
        "map_rotation": solids[..., ROTATION:CENTER],
    }


def known_scene(team: Team, obs: Observation, row: int) -> Scene:
    """What the `map_` keys of one row tell."""
    compounds = dict(team.compounds)
    placed = []
    for k in np.flatnonzero(obs["map_mask"][row]).tolist():
        x, y, z = obs["map_half_size"][row, k].tolist()
        solid = Solid(int(obs["map_shape"][row, k]), (x, y, z), UPRIGHT, compounds.get(k))
        if "map_rotation" in obs:
            solid = solid.rotated(obs["map_rotation"][row, k])
        placed.append((solid, obs["map_center"][row, k]))
    return Scene.of(placed)
