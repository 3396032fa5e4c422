"""A batch of worlds: the simulation behind every Gymnasium and PettingZoo face."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from flockopt._errors import InputError, ScenarioError
from flockopt._kernel import clamp, inlined, kernel, limit, load, scale, store, sub
from flockopt._team import CONTROL_RATE, Team
from flockopt._types import Array
from flockopt.envs import _neighbors, _scene, _sensing
from flockopt.envs._neighbors import Grid
from flockopt.envs._observation import ObservationFormat, Senses
from flockopt.envs._paths import evaluate
from flockopt.envs._physics.contacts import Contact, is_calm, logged_contacts
from flockopt.envs._physics.engine import Engine, engine_class
from flockopt.envs._scenarios import layout as layouts
from flockopt.envs._scenarios.loading import ScenarioLike, load_scenario
from flockopt.envs._scenarios.scenario import Scenario
from flockopt.envs._scene import CONTROL_DT, QUATERNION, SPIN, VELOCITY, Mission, Scene
from flockopt.envs._scoring import score

MAX_BATCH_DRONES = 1_000_000
_DRONES_PER_THREAD = 1000  # below this, handing work to a thread costs more than it saves
_DRONES_IN_CACHE = 256
_HOLD_GAIN = 2.0  # 1/s; of the onboard altitude and position hold
_DEFAULT_SCENARIOS = {None: "open", "track": "open", "navigate": "swap", "allocate": "payload"}


@dataclass(frozen=True)
class State:
    """A copy of the ground truth. In a vector environment every field has a leading world axis."""

    time: Any
    position: Array  # (N, 3)
    velocity: Array  # (N, 3)
    orientation: Array  # (N, 4) quaternion xyzw
    angular_velocity: Array  # (N, 3) in the world frame
    target_position: Array  # (K, 3)
    target_velocity: Array  # (K, 3)
    obstacle_position: Array  # (M, 3)
    optimal_position: Array  # (N, 3)
    active: Array  # (N,)
    links: Array  # (N, D) whom each drone hears; -1 where empty


def scenario_for(task: str | None, scenario: ScenarioLike | None, overrides: dict[str, Any]) -> Scenario:
    loaded = load_scenario(_DEFAULT_SCENARIOS.get(task, "open") if scenario is None else scenario, **overrides)
    if task is not None and loaded.task != task:
        raise ScenarioError(
            f"this scenario's task is {loaded.task!r}, not {task!r}: use flockopt/{loaded.task.title()}-v0, "
            "or flockopt.make_env, which picks the id"
        )
    return loaded


class Worlds:
    def __init__(self, scenario: Scenario, count: int, physics: str, threads: int | None = 1) -> None:
        size = scenario.num_drones
        if not 1 <= count <= MAX_BATCH_DRONES // size:
            raise InputError(f"num_envs must be at least 1, and hold at most {MAX_BATCH_DRONES:,} drones in all")
        if threads is not None and threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}")
        engine = engine_class(physics)
        self.scenario, self.count = scenario, count
        self.max_steps = max(round(scenario.duration * CONTROL_RATE), 1)
        self.layouts = [layouts.draw(scenario, np.random.default_rng(0))] * count
        self.scene, self.mission = _scene.allocate(scenario, self.layouts[0], count)
        self.engine = engine(self.scene)
        link_slots = self.mission.graph.shape[1]
        self.team = _team(scenario, self.layouts[0], engine, link_slots)
        self.format = ObservationFormat(scenario.task, count, size, link_slots)
        threads = threads or min(available_cores(), max(count * size // _DRONES_PER_THREAD, 1))
        parts = np.array_split(np.arange(count), min(threads, count) if engine.threaded else 1)
        self._parts = [(part, Grid.empty(size, link_slots, _scene.TARGET_SLOTS)) for part in parts]
        self._pool = ThreadPoolExecutor(len(parts) - 1) if len(parts) > 1 else None
        self._started = np.zeros(count, bool)
        self._closed = False

    def reset(self, generators: dict[int, np.random.Generator], senses: Senses) -> None:
        """Start new episodes in the given worlds, and write their rows of `senses`."""
        self._require_open()
        for w, rng in generators.items():
            self.layouts[w] = layouts.draw(self.scenario, rng)
            _scene.place(self.scene, self.mission, w, self.layouts[w], int(rng.integers(2**62)))
        _perceive(self.scene, self.mission, senses, self._parts[0][1], np.array(list(generators), np.int64), 0)
        for w in generators:
            self.engine.reset(w)
            self._started[w] = True

    def step(self, action: Array) -> Senses:
        """Fly every world for one control step. `action` comes from `checked_action`."""
        self._require_open()
        if not self._started.all():
            raise InputError("call reset() before step()")
        senses = self.format.empty()

        def fly(worlds: Array, grid: Grid) -> None:
            _take_commands(self.scene, self.mission, action, worlds)
            self.engine.advance(worlds)
            _perceive(self.scene, self.mission, senses, grid, worlds, 1)

        others = [self._pool.submit(fly, *part) for part in self._parts[1:]] if self._pool else []
        fly(*self._parts[0])
        for other in others:
            other.result()
        return senses

    def endings(self) -> tuple[Array, Array, Array]:
        """For each world: terminated, truncated, and whether it would be a success to end now."""
        clean = self.scene.collisions == 0
        terminated = ~clean if self.scenario.on_collision == "terminate" else np.zeros(self.count, bool)
        arrived = self.mission.scores[:, _scene.MAX_SLOT_ERROR] < self.scenario.tolerance
        return terminated, self.scene.step >= self.max_steps, clean & arrived

    def state(self, w: int | slice) -> State:
        body, target = self.scene.body[w], self.mission.target[w]
        arrays = (
            body[..., :3],
            body[..., VELOCITY:SPIN],
            body[..., QUATERNION:VELOCITY],
            body[..., SPIN:],
            target[..., :3],
            target[..., 3:],
            self.scene.obstacle[w][..., :3],
            self.mission.places[w],
            self.mission.active[w],
            self.mission.links[w],
        )
        return State(self.scene.step[w] / CONTROL_RATE, *(array.copy() for array in arrays))

    def contacts(self, w: int) -> tuple[Contact, ...]:
        return logged_contacts(self.scene, w)

    def close(self) -> None:
        self._closed = True
        self.engine.close()
        if self._pool:
            self._pool.shutdown()

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this environment is closed; make a new one")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def checked_action(action: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.asarray(action, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the action must be an array of numbers with shape {shape}: {error}") from None
    if array.shape != shape:
        raise InputError(f"the action has shape {array.shape}, but must have shape {shape}: a velocity for each drone")
    if not np.isfinite(array).all():
        *world, drone, _ = np.argwhere(~np.isfinite(array))[0]
        where = f"drone {drone}" + "".join(f" of world {w}" for w in world)
        raise InputError(f"the action for {where} is NaN or infinite; every entry must be finite")
    return array if array.flags.writeable else array.copy()


def _team(scenario: Scenario, sample: layouts.Layout, engine: type[Engine], link_slots: int) -> Team:
    graph, fence, network = scenario.graph(), layouts.geofence(scenario), scenario.network
    times = np.linspace(0, scenario.duration, 64)
    targets = np.concatenate(
        [paths.points[np.searchsorted(paths.times[1:], times)] for paths in sample.targets], axis=1
    )
    spread = np.linalg.norm(targets - targets.mean(axis=1, keepdims=True), axis=-1).max()
    return Team(
        task=scenario.task,
        num_drones=scenario.num_drones,
        edges=tuple(graph.edges) if graph else None,
        directed=bool(graph and graph.directed),
        max_links=link_slots,
        rounds=network.rounds,
        delay=network.delay,
        loss=network.loss,
        outages=bool(network.outages),
        max_speed=scenario.drones.max_speed,
        planar=scenario.drones.planar,
        sensing_range=scenario.drones.sensing_range,
        lag=engine.lag,
        reaction=engine.reaction,
        cohesion=scenario.cohesion,
        position_noise=scenario.conditions.position_noise,
        target_noise=scenario.conditions.target_noise,
        target_spread=float(np.ceil(1.5 * spread + 1)),  # room for other seeds, and for the splines' swing
        geofence=None if fence is None else (tuple(fence[0].tolist()), tuple(fence[1].tolist())),
    )


@kernel
def _take_commands(scene: Scene, mission: Mission, action: Array, worlds: Array) -> None:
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
def _perceive(scene: Scene, mission: Mission, senses: Senses, grid: Grid, worlds: Array, steps_flown: int) -> None:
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
