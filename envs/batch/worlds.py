"""A batch of worlds: the simulation behind every Gymnasium and PettingZoo face.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs import records
from flockopt.envs.batch import buffers, path_table
from flockopt.envs.batch.resources import available_cores, require_memory
from flockopt.envs.batch.reward import Outcome, OwnReward, RewardLike
from flockopt.envs.batch.stepping import perceive, take_commands
from flockopt.envs.batch.team import make_team
from flockopt.envs.physics.contacts import Contact, logged_contacts
from flockopt.envs.physics.engine import engine_class
from flockopt.envs.records import QUATERNION, SPIN, VELOCITY
from flockopt.envs.scenarios import resolving, sampling
from flockopt.envs.scenarios.loading import ScenarioLike, load_scenario
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.sensing.known_map import map_keys, tell_map
from flockopt.envs.sensing.lidar import Fan, scan
from flockopt.envs.sensing.neighbors import Grid
from flockopt.envs.sensing.observation import ObservationArrays, ObservationFormat
from flockopt.envs.state import State
from flockopt.envs.tasks import task_class
from flockopt.envs.tasks.scoring import score
from flockopt.errors import InputError, ScenarioError, unknown
from flockopt.team import CONTROL_RATE, TASKS
from flockopt.threads import Threads

__all__ = ["Worlds"]


MAX_BATCH_DRONES = 1_000_000
_DRONES_PER_THREAD = 1000  # below this, handing work to a thread costs more than it saves


def scenario_for(task: str | None, scenario: ScenarioLike | Mapping | None, overrides: dict[str, Any]) -> Scenario:
    if isinstance(scenario, Mapping):  # as an environment's spec keeps it
        scenario = Scenario.from_dict(scenario)
    if task is not None and task not in TASKS:
        raise InputError(unknown("task", task, TASKS))
    loaded = load_scenario(task_class(task or "track").default_scenario if scenario is None else scenario, **overrides)
    if task is not None and loaded.task != task:
        raise ScenarioError(
            f"this scenario's task is {loaded.task!r}, not {task!r}: use flockopt/{loaded.task.title()}-v0, "
            "or flockopt.make_env, which picks the id"
        )
    return loaded


class Worlds:
    """`count` worlds of one scenario. A copy or a pickle goes on from the same state, on its own."""

    def __init__(
        self, scenario: Scenario, count: int, physics: str, threads: int | None = 1, reward: RewardLike | None = None
    ) -> None:
        size = scenario.num_drones
        if not 1 <= count <= MAX_BATCH_DRONES // size:
            raise InputError(f"num_envs must be at least 1, and hold at most {MAX_BATCH_DRONES:,} drones in all")
        if threads is not None and threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}")
        self._reward = None if reward is None else OwnReward(reward)
        self.earned = None if reward is None else np.zeros((count, size))
        """Each drone's last reward, where the user has given their own."""
        engine = engine_class(physics)
        require_memory(physics, count, engine.bytes_per_world)
        self.scenario, self.count = scenario, count
        self.max_steps = max(round(scenario.duration * CONTROL_RATE), 1)
        self.layouts = [sampling.draw(scenario, np.random.default_rng(0))] * count
        path_table.check_waypoints(count * sum(paths.points.size // 3 for paths in self.layouts[0].paths()))
        self.sim, self.episode = buffers.allocate(scenario, self.layouts[0], count)
        self.engine = engine(self.sim)
        link_slots = self.episode.graph.shape[1]
        self.team = make_team(scenario, self.layouts[0], engine, link_slots)
        self.task = task_class(scenario.task)(scenario)
        extra = self.task.keys(link_slots) | (map_keys(len(self.sim.shape)) if scenario.known_map else {})
        self._fan = Fan.of(scenario.drones.lidar) if scenario.drones.lidar else None
        extra |= {"lidar": (scenario.drones.lidar,)} if self._fan else {}
        self.format = ObservationFormat(count, size, link_slots, extra)
        threads = threads or min(available_cores(), max(count * size // _DRONES_PER_THREAD, 1))
        parts = np.array_split(np.arange(count), min(threads, count) if engine.threaded else 1)
        self._parts = [(part, Grid.empty(size, link_slots, records.TARGET_SLOTS)) for part in parts]
        self.threads, self._pool = len(parts), Threads()
        self._started = np.zeros(count, bool)
        self._closed = False

    def reset(
        self, generators: dict[int, np.random.Generator], obs: Observation, scenarios: dict[int, Scenario] | None = None
    ) -> None:
        """Start new episodes in the given worlds, and write their rows of `obs`.

        `scenarios` gives each of them a variant with other starts or targets, for this episode.
        """
        self._require_open()
        # Drawn first, so that a refusal leaves every world as it was.
        drawn = {w: sampling.draw(scenarios[w] if scenarios else self.scenario, rng) for w, rng in generators.items()}
        for w, rng in generators.items():
            self.episode = path_table.write_paths(self.episode, w, drawn[w].paths())
            self.layouts[w] = drawn[w]
            buffers.place(self.sim, self.episode, w, self.layouts[w], int(rng.integers(2**62)))
        self._observe(obs, self._parts[0][1], np.array(sorted(generators), np.int64), 0)
        for w in generators:
            self.engine.reset(w)
            self._started[w] = True
            if self.earned is not None:
                self.earned[w] = 0.0

    def step(self, action: Array) -> Observation:
        """Fly every world for one control step. `action` comes from `checked_action`."""
        self.require_flying("step")
        obs = self.format.empty()

        def fly(worlds: Array, grid: Grid) -> None:
            take_commands(self.sim, self.episode, action, worlds)
            self.engine.advance(worlds)
            self._observe(obs, grid, worlds, 1)

        self._pool.run(fly, self._parts)
        if self._reward:
            terms = dict(zip(records.REWARD_TERMS, np.moveaxis(self.episode.terms.copy(), -1, 0), strict=True))
            measured = (action.copy(), self.episode.slot_error.copy(), self.sim.clearance.copy(), self.sim.hits.copy())
            self.earned = self._reward(Outcome(self.state(slice(None)), dict(obs), *measured, terms))
        return obs

    def reward_terms(self) -> dict[str, Array]:
        """The terms of each world's reward: means over its drones."""
        if self.earned is not None:
            return {"own": self.earned.mean(axis=1)}
        return dict(zip(records.REWARD_TERMS, self.episode.scores[:, len(records.SCORES) :].T.copy(), strict=True))

    def endings(self) -> tuple[Array, Array, Array]:
        """For each world: terminated, truncated, and whether it would be a success to end now."""
        clean = self.sim.collisions == 0
        terminated = ~clean if self.scenario.on_collision == "terminate" else np.zeros(self.count, bool)
        arrived = self.episode.scores[:, records.MAX_SLOT_ERROR] < self.scenario.tolerance
        return terminated, self.sim.step >= self.max_steps, clean & arrived

    def state(self, w: int | slice) -> State:
        body, target = self.sim.body[w], self.episode.target[w]
        arrays = (
            body[..., :3],
            body[..., VELOCITY:SPIN],
            body[..., QUATERNION:VELOCITY],
            body[..., SPIN:],
            target[..., :3],
            target[..., records.PATH_VELOCITY :],
            self.sim.obstacle[w][..., :3],
            self.episode.places[w],
            self.episode.active[w],
            self.episode.links[w],
        )
        return State(self.sim.step[w] / CONTROL_RATE, *(array.copy() for array in arrays))

    def resolved_scenario(self, w: int) -> Scenario:
        return Scenario.from_dict(resolving.resolve(self.scenario.to_dict(), self.layouts[w], int(self.sim.key[w])))

    def contacts(self, w: int) -> tuple[Contact, ...]:
        return logged_contacts(self.sim, w)

    def close(self) -> None:
        self._closed = True
        self.engine.close()
        self._pool.close()

    def require_flying(self, method: str) -> None:
        self._require_open()
        if not self._started.all():
            raise InputError(f"call reset() before {method}()")

    def _observe(self, obs: Observation, grid: Grid, worlds: Array, steps_flown: int) -> None:
        perceive(self.sim, self.episode, ObservationArrays.of(obs), grid, worlds, steps_flown)
        if self.scenario.known_map:
            tell_map(self.sim, self.episode, obs, worlds)
        if self._fan:
            scan(self.sim, grid, self._fan, worlds, obs["lidar"])
        self.task.update(self.sim, self.episode, obs, worlds)
        score(self.sim, self.episode, worlds)

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this environment is closed; make a new one")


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
