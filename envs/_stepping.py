"""The kernels that run before and after the physics in a control step."""

import numpy as np

from flockopt._kernel import clamp, inlined, kernel, limit, load, scale, store, sub
from flockopt._team import CONTROL_RATE
from flockopt._types import Array
from flockopt.envs import _neighbors, _sensing
from flockopt.envs._neighbors import Grid
from flockopt.envs._observation import Senses
from flockopt.envs._paths import evaluate
from flockopt.envs._physics.contacts import is_calm
from flockopt.envs._scene import CONTROL_DT, Mission, Scene
from flockopt.envs._scoring import score

_DRONES_IN_CACHE = 256
_HOLD_GAIN = 2.0  # 1/s; of the onboard altitude and position hold


@kernel
def take_commands(scene: Scene, mission: Mission, action: Array, worlds: Array) -> None:
    top = scene.rules.max_speed
    for w in worlds:
        for i in range(action.shape[1]):
            position = load(scene.body[w, i])
            if mission.active[w, i]:
                store(mission.anchor[w, i], position)
                x, y, z = load(action[w, i])
                z = 0.0 if scene.rules.planar else clamp(z, -1e9, 1e9)
                command = scale(limit((clamp(x, -1e9, 1e9), clamp(y, -1e9, 1e9), z), 1.0), top)
            else:
                command = limit(scale(sub(load(mission.anchor[w, i]), position), _HOLD_GAIN), top)
            if scene.rules.planar:
                command = (command[0], command[1], _HOLD_GAIN * (mission.start[w, i, 2] - position[2]))
            store(scene.command[w, i], command)
            scene.hits[w, i], scene.clearance[w, i] = 0, np.inf


@inlined
def _follow_paths(scene: Scene, mission: Mission, w: int, time: float) -> None:
    first, knots, pieces, cursor = mission.first, mission.knots[w], mission.pieces[w], mission.cursor[w]
    targets = mission.target[w]
    for k in range(len(targets)):
        evaluate(first, knots, pieces, cursor, k, time, targets[k])
    for k, obstacle in enumerate(scene.obstacle[w]):
        evaluate(first, knots, pieces, cursor, len(targets) + k, time + CONTROL_DT, obstacle)
        ahead = load(obstacle)
        evaluate(first, knots, pieces, cursor, len(targets) + k, time, obstacle)
        store(obstacle, scale(sub(ahead, load(obstacle)), CONTROL_RATE), 3)
    evaluate(first, knots, pieces, cursor, len(first) - 2, time, mission.guide[w])


@kernel
def perceive(scene: Scene, mission: Mission, senses: Senses, grid: Grid, worlds: Array, steps_flown: int) -> None:
    """Stage by stage, so that few memory streams are open at once, over as many worlds as stay in cache."""
    block = max(_DRONES_IN_CACHE // scene.body.shape[1], 1)
    for start in range(0, len(worlds), block):
        _perceive_block(scene, mission, senses, grid, worlds[start : start + block], steps_flown)


@inlined
def _perceive_block(
    scene: Scene, mission: Mission, senses: Senses, grid: Grid, worlds: Array, steps_flown: int
) -> None:
    for w in worlds:
        scene.step[w] += steps_flown
        _follow_paths(scene, mission, w, scene.step[w] / CONTROL_RATE)
    for w in worlds:
        _neighbors.index(grid, scene.body[w])
        _neighbors.find_near(scene, grid, w)
        scene.calm[w] = is_calm(scene, w)
        _neighbors.find_links(scene, mission, grid, w, scene.step[w] / CONTROL_RATE)
    for w in worlds:
        _sensing.sense_self(scene, mission, senses, w)
    for w in worlds:
        _sensing.sense_near(scene, senses, w)
    for w in worlds:
        _neighbors.index(grid, scene.body[w])
        _sensing.sense_targets(scene, mission, senses, grid, w)
    for w in worlds:
        _sensing.sense_links(scene, mission, senses, w)
    for w in worlds:
        _sensing.sense_task(scene, mission, senses, w)
        score(scene, mission, senses, w)
