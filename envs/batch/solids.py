"""Putting a layout's obstacles and the targets' bodies into the scene, and moving them along their paths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.batch.paths import evaluate
from flockopt.envs.contract.task import defines
from flockopt.envs.records import CONTROL_DT, NEXT_CHANGE, PATH_VELOCITY, TOP_SPEED, EpisodeState
from flockopt.envs.scenarios.layout import Layout, target_bodies
from flockopt.envs.scenarios.schema import Settings
from flockopt.geometry import scene as scenes
from flockopt.geometry.queries import (
    EXTENT,
    MOTION,
    MOVES,
    POSITION,
    SINCE,
    TREE,
    UNTIL,
    SceneArrays,
    list_present,
    present_slots,
)
from flockopt.geometry.shapes import HALF_SIZE
from flockopt.geometry.solids import Solid
from flockopt.kernel import inlined, load, norm, scale, store, sub, subroutine
from flockopt.team import CONTROL_RATE


class WorldSolids(Sequence[Solid]):
    """A world's obstacles, its targets' bodies, then what was added to PyBullet. They are listed when first read."""

    def __init__(self, layout: Layout, targets: list[Solid]) -> None:
        self.added: list[Solid] = []
        self._targets = targets
        self.lay_out(layout)

    def lay_out(self, layout: Layout) -> None:
        self._layout = layout
        self._all: list[Solid] | None = None

    def set_added(self, solids: list[Solid]) -> None:
        self.added = solids
        self._all = None

    def __len__(self) -> int:
        return len(self._listed())

    def __getitem__(self, index: Any) -> Any:
        return self._listed()[index]

    def _listed(self) -> list[Solid]:
        if self._all is None:
            self._all = [*(body.solid for body in self._layout.obstacles), *self._targets, *self.added]
        return self._all


def is_plain(scenario: Settings, sample: Layout) -> bool:
    """Whether the observation can name the shape of every solid."""
    if defines(scenario.task.prototype, "build"):
        return False
    return all(solid.plain for solid in [*(body.solid for body in sample.obstacles), *target_bodies(scenario).values()])


def make_scene(scenario: Settings, sample: Layout, worlds: int) -> tuple[SceneArrays, Array]:
    """Room for the solids of so many layouts like `sample`, and `EpisodeState.solid_of`."""
    bodies = target_bodies(scenario)
    count = len(sample.obstacles)
    scene = scenes.allocate([*(body.solid for body in sample.obstacles), *bodies.values()], worlds)
    scene.solids[:, count:, MOVES] = 1
    scene.solids[:, count:, POSITION + 2] = [solid.half_size[2] for solid in bodies.values()]  # they stand on the floor
    solid_of = np.full(sum(paths.points.shape[1] for paths in sample.targets), -1)
    solid_of[list(bodies)] = count + np.arange(len(bodies))
    return scene, solid_of


def place_obstacles(scene: SceneArrays, w: int, layout: Layout) -> None:
    scenes.reshape(scene, w, [body.solid for body in layout.listed])
    for k, body in enumerate(layout.listed):
        if not body.is_still:
            row = scene.solids[w, k]
            row[MOVES], row[SINCE], row[UNTIL] = 1, *body.stay
    first = len(layout.listed)
    for largest, factors, paths in layout.scattered:
        rows = scene.solids[w, first : first + len(factors)]
        rows[:, :TREE] = scenes.row_of(largest)
        for lengths in (HALF_SIZE, EXTENT):
            rows[:, lengths : lengths + 3] *= factors[:, None]
        rows[:, MOVES] = len(paths.times) > 1
        first += len(factors)


@inlined
def _follow_targets(scene: SceneArrays, episode: EpisodeState, w: int) -> None:
    for k in range(len(episode.solid_of)):
        if episode.solid_of[k] >= 0:
            solid = scene.solids[w, episode.solid_of[k]]
            for axis in range(2):
                solid[POSITION + axis] = episode.target[w, k, axis]
                solid[MOTION + axis] = episode.target[w, k, PATH_VELOCITY + axis]
            if episode.present[w, k] != (solid[SINCE] < math.inf):
                solid[SINCE] = -math.inf if episode.present[w, k] else math.inf
                episode.upkeep[w, NEXT_CHANGE] = 0.0


@subroutine
def _read_path(scene: SceneArrays, episode: EpisodeState, w: int, k: int, time: float) -> None:
    evaluate(episode, w, episode.target.shape[1] + k, time, scene.solids[w, k], POSITION)


@subroutine
def move_solids(scene: SceneArrays, episode: EpisodeState, w: int, time: float) -> None:
    """Once the targets have moved. After the first step, a solid that is not there costs nothing."""
    _follow_targets(scene, episode, w)
    obstacles = len(episode.first) - episode.target.shape[1] - 2
    upkeep = episode.upkeep[w]
    for k in range(obstacles if time == 0 else 0):
        _read_path(scene, episode, w, k, time)
    if time >= upkeep[NEXT_CHANGE]:
        upkeep[NEXT_CHANGE] = list_present(scene, w, time)
    upkeep[TOP_SPEED] = 0.0 if scene.solids.shape[1] > obstacles else -1.0  # a target may arrive at any time
    for slot in present_slots(scene, w):
        k = int(scene.present[w, slot])
        solid = scene.solids[w, k]
        if solid[MOVES] and k < obstacles:
            _read_path(scene, episode, w, k, time + CONTROL_DT)
            ahead = load(solid, POSITION)
            _read_path(scene, episode, w, k, time)
            store(solid, scale(sub(ahead, load(solid, POSITION)), CONTROL_RATE), MOTION)
        if solid[MOVES]:
            upkeep[TOP_SPEED] = max(upkeep[TOP_SPEED], norm(load(solid, MOTION)))
