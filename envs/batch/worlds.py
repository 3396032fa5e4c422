"""A batch of worlds: the simulation behind every Gymnasium and PettingZoo face.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs import records
from flockopt.envs.batch import buffers, path_table
from flockopt.envs.batch.assembly import assemble
from flockopt.envs.batch.commands import STAGES
from flockopt.envs.batch.resources import available_cores, require_memory
from flockopt.envs.batch.reward import Outcome, OwnReward, RewardLike
from flockopt.envs.batch.scoring import score
from flockopt.envs.batch.solids import WorldSolids
from flockopt.envs.batch.stepping import perceive
from flockopt.envs.batch.team import make_team
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.registry import TaskLike, find_task
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.contract.task import defines
from flockopt.envs.physics.contacts import Contact, logged_contacts
from flockopt.envs.physics.engine import engine_class
from flockopt.envs.scenarios import resolving, sampling
from flockopt.envs.scenarios.layout import target_bodies
from flockopt.envs.scenarios.loading import ScenarioLike, load_scenario
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.sensing.neighbors import Grid
from flockopt.envs.sensing.observation import ObservationArrays, ObservationFormat
from flockopt.envs.sensing.surfaces import sense_surfaces
from flockopt.envs.state import State
from flockopt.errors import InputError, ScenarioError
from flockopt.geometry.scene import Scene, extended
from flockopt.geometry.solids import Solid
from flockopt.team import ACTIONS, CONTROL_RATE
from flockopt.threads import Threads

__all__ = ["Worlds", "scenario_for"]


_INFO_KEYS = {*records.SCORES, "reward_terms", "rewards", "collisions", "first_contact", "is_success"}
MAX_BATCH_DRONES = 1_000_000
_DRONES_PER_THREAD = 1000  # below this, handing work to a thread costs more than it saves


def scenario_for(task: TaskLike | None, scenario: ScenarioLike | Mapping | None, overrides: dict[str, Any]) -> Scenario:
    """A built-in `task` is that of a Gymnasium id, and must be the scenario's. A user's own replaces the scenario's."""
    name = None if task is None else find_task(task)
    if isinstance(scenario, Mapping):  # as an environment's spec keeps it
        scenario = Scenario.from_dict(scenario if name is None or name.built_in else {**scenario, "task": name})
    if name is not None and not name.built_in:
        overrides = {"task": name, **overrides}
    if scenario is None:
        scenario = (name or find_task("track")).prototype.default_scenario
    loaded = load_scenario(scenario, **overrides)
    if name is not None and loaded.task != name:
        raise ScenarioError(
            f"this scenario's task is {loaded.task!r}, not {name!r}: use {environment_id(loaded)}, "
            "or flockopt.make_env, which picks the id"
        )
    return loaded


def environment_id(scenario: Scenario) -> str:
    return f"flockopt/{scenario.task.title() if scenario.task.built_in else 'Task'}-v0"


class Worlds:
    """`count` worlds of one scenario. A copy or a pickle goes on from the same state, on its own."""

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        physics: str,
        threads: int | None = 1,
        reward: RewardLike | None = None,
        sensors: Sequence[Sensor] = (),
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
        self.scenario = scenario
        self.count = count
        self._all = np.arange(count)
        self.max_steps = max(round(scenario.duration * CONTROL_RATE), 1)
        self.layouts = [sampling.draw(scenario, np.random.default_rng(0))] * count
        path_table.check_waypoints(count * sum(paths.points.size // 3 for paths in self.layouts[0].paths()))
        self.sim, self.episode = buffers.allocate(scenario, self.layouts[0], count)
        self.action = np.zeros((count, size, len(ACTIONS[scenario.drones.action])))
        self.terminated = np.zeros(count, bool)
        """By the task."""
        bodies = target_bodies(scenario)
        self._target_solids = list(bodies.values())
        self._solids = [WorldSolids(self.layouts[0], self._target_solids) for _ in range(count)]
        self._partners = [("obstacle", k) for k in range(len(self.layouts[0].obstacles))] + [
            ("target", k) for k in bodies
        ]
        self.engine = engine(self.sim)
        self._builds = defines(scenario.task.prototype, "build")
        if self._builds:
            for w in range(count):
                self.engine.open(w)
        link_slots = self.episode.graph.shape[1]
        team = make_team(scenario, self.layouts[0], engine, link_slots)
        self.team, self.task, self._sensors = assemble(scenario, team, len(self.layouts[0].obstacles), count, sensors)
        self.format = ObservationFormat(count, size, link_slots, self.team.observation_keys())
        self.task.allocate(self.batch())
        self.reward_names = ("task" if self.task.own_reward else "tracking", *records.REWARD_TERMS[1:])
        self.score_names = records.SCORES if self.task.has_optimum else records.SCORES[records.CLEARANCE :]
        self._metric_sums: dict[str, Array] = {}
        threads = threads or min(available_cores(), max(count * size // _DRONES_PER_THREAD, 1))
        if not (self.task.thread_safe and all(sensor.thread_safe for sensor in self._sensors)):
            threads = 1
        parts = np.array_split(np.arange(count), min(threads, count) if engine.threaded else 1)
        self._parts = [(part, Grid.empty(size, link_slots, records.TARGET_SLOTS)) for part in parts]
        self.threads = len(parts)
        self._pool = Threads()
        self._unstarted = set(range(count))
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
        self._take_in_bodies(generators, lasting=True)
        for w, rng in generators.items():
            self.episode = path_table.write_paths(self.episode, w, drawn[w].paths())
            self.layouts[w] = drawn[w]
            self._solids[w].lay_out(drawn[w])
            buffers.place(self.sim, self.episode, w, self.layouts[w], int(rng.integers(2**62)))
            self.action[w] = self.terminated[w] = 0
        self._start(obs, self._parts[0][1], np.array(sorted(generators), np.int64))
        self._take_in_bodies(generators, lasting=False)
        for w in generators:
            self._unstarted.discard(w)
            for sums in self._metric_sums.values():
                sums[w] = 0.0
            if self.earned is not None:
                self.earned[w] = 0.0

    def step(self, action: Array) -> Observation:
        """Fly every world for one control step. `action` comes from `checked_action`."""
        self.require_flying("step")
        if action.shape[-1] == 3 and self.team.action != "velocity":
            action = self._from_velocities(action)
        take_action = STAGES[self.team.action]
        obs = self.format.empty()
        self._take_in_bodies(range(self.count), lasting=True)

        def fly(worlds: Array, grid: Grid) -> None:
            self.task.move_batch(self.batch(obs, worlds))
            share = slice(worlds[0], worlds[-1] + 1)
            self.action[share] = action[share]
            take_action(self.sim, self.episode, action, worlds)
            self.engine.advance(worlds)
            self._follow_bodies(range(self.count), stepped=True)
            perceive(self.sim, self.episode, ObservationArrays.of(obs), grid, worlds, 1)
            self._observe(self.batch(obs, worlds))

        self._pool.run(fly, self._parts)
        self._take_in_bodies(range(self.count), lasting=False)
        self._add_up_metrics()
        if self._reward:
            terms = dict(zip(self.reward_names, np.moveaxis(self.episode.terms.copy(), -1, 0), strict=True))
            measured = (action.copy(), self.episode.slot_error.copy(), self.sim.clearance.copy(), self.sim.hits.copy())
            self.earned = self._reward(Outcome(self.state(slice(None)), dict(obs), *measured, terms))
        return obs

    def reward_terms(self) -> dict[str, Array]:
        """The terms of each world's reward: means over its drones."""
        if self.earned is not None:
            return {"own": self.earned.mean(axis=1)}
        return dict(zip(self.reward_names, self.episode.scores[:, len(records.SCORES) :].T.copy(), strict=True))

    def drone_rewards(self) -> Array:
        """What each drone has earned in the last step, (W, N)."""
        if self.earned is not None:
            return self.earned.copy()
        return reduce(np.add, self.episode.terms.transpose(2, 0, 1))  # `sum(axis=2)` would add 4% to a batch's step

    def scores(self) -> dict[str, Array]:
        """The last step's errors, clearance, coverage and the task's own metrics, each (W,)."""
        first = len(records.SCORES) - len(self.score_names)
        scores = dict(zip(self.score_names, self.episode.scores[:, first : len(records.SCORES)].T.copy(), strict=True))
        return scores | {name: values.copy() for name, values in self.task.batch_metrics(self.batch()).items()}

    def single_scores(self) -> dict[str, Any]:
        """`scores` and `reward_terms` of the first world, as plain numbers."""
        row = self.episode.scores[0].tolist()
        count = len(records.SCORES)
        scores: dict[str, Any] = dict(zip(self.score_names, row[count - len(self.score_names) : count], strict=True))
        scores |= {name: float(values[0]) for name, values in self.task.batch_metrics(self.batch()).items()}
        scores["reward_terms"] = dict(zip(self.reward_names, row[count:], strict=True))
        return scores if self.earned is None else scores | {"reward_terms": {"own": float(self.earned[0].mean())}}

    def task_metrics(self, w: int) -> dict[str, float | None]:
        """The task's own metrics of world `w`'s episode so far: the means over its steps, and the final ones."""
        means = {name: float(sums[w] / max(self.sim.step[w], 1)) for name, sums in self._metric_sums.items()}
        return {**means, **self.task.world_final_metrics(self.batch(), w)}

    def endings(self) -> tuple[Array, Array, Array]:
        """For each world: terminated, truncated, and whether it has ended in success."""
        clean = self.sim.collisions == 0
        terminated = self.terminated | ~clean if self.scenario.on_collision == "terminate" else self.terminated.copy()
        truncated = self.sim.step >= self.max_steps
        success = clean & (truncated | terminated)
        for w in success.nonzero()[0].tolist():
            success[w] = self.task.world_success(self.batch(), w)
        return terminated, truncated, success

    def batch(self, obs: Observation | None = None, worlds: Array | None = None) -> Batch:
        batch = Batch(self.sim, self.episode, obs or {}, self._all if worlds is None else worlds)
        batch.action, batch.terminated, batch.solids = self.action, self.terminated, self._solids
        return batch

    def state(self, w: int | slice) -> State:
        state = self.batch().state(w)
        if not isinstance(w, slice):
            vars(state)["body_pose"] = self.engine.added[w].poses() if w in self.engine.added else np.zeros((0, 7))
        return state

    def scene(self, w: int) -> Scene:
        return Scene(self._solids[w], self.sim.scene, w)

    def marks(self, w: int) -> Array | None:
        return self.task.world_marks(self.batch(), w) if w not in self._unstarted else None

    def resolved_scenario(self, w: int) -> Scenario:
        return Scenario.from_dict(resolving.resolve(self.scenario.to_dict(), self.layouts[w], int(self.sim.key[w])))

    def contacts(self, w: int) -> tuple[Contact, ...]:
        links = self.engine.added[w].links if w in self.engine.added else []
        return logged_contacts(self.sim, w, self._partners + [("body", link.body) for link in links])

    def client(self, w: int) -> int:
        """The id of a world's PyBullet client, to which the user may add bodies."""
        self._require_open()
        return self.engine.open(w)

    def bodies(self, w: int) -> list[Solid]:
        """The links that were added to PyBullet, each in the frame of its `State.body_pose`."""
        return list(self._solids[w].added)

    def close(self) -> None:
        self._closed = True
        self.engine.close()
        self._pool.close()

    def require_flying(self, method: str) -> None:
        self._require_open()
        if self._unstarted:
            raise InputError(f"call reset() before {method}()")

    def _from_velocities(self, action: Array) -> Array:
        """For a caller that knows only velocities, as training does. The drones keep their headings."""
        if self.team.action != "velocity-yaw":
            raise InputError(f"this commands velocities, and the scenario's action is {self.team.action}")
        return np.pad(action, ((0, 0), (0, 0), (0, 1)))

    def _take_in_bodies(self, worlds: Iterable[int], lasting: bool) -> None:
        """What is added between calls of the environment is `lasting`. What a task adds is gone at the next reset."""
        if self.engine.added and sum(self.engine.added[w].refresh(lasting) for w in worlds if w in self.engine.added):
            self._make_room_for_bodies()

    def _make_room_for_bodies(self) -> None:
        params = self.sim.params
        for w, added in self.engine.added.items():
            self._solids[w].set_added([link.solid for link in added.links])
        if params.tells == records.NEAREST_SHAPES:
            params = params._replace(tells=records.SURFACE_POINTS)
        self.sim = self.sim._replace(scene=extended(self.sim.scene, params.listed_solids, self._solids), params=params)
        self.engine.use(self.sim)
        self._follow_bodies(range(self.count), stepped=False)

    def _follow_bodies(self, worlds: Iterable[int], stepped: bool) -> None:
        for w in worlds if self.engine.added else ():
            if w in self.engine.added:
                self.engine.added[w].follow(self.sim.scene.solids[w, self.sim.params.listed_solids :], stepped)
                self.episode.upkeep[w] = 0.0

    def _start(self, obs: Observation, grid: Grid, worlds: Array) -> None:
        """The first observation shows the worlds as the task has set them up."""
        perceive(self.sim, self.episode, ObservationArrays.of(obs), grid, worlds, 0)
        batch = self.batch(obs, worlds)
        if not self.task.has_optimum:
            self.episode.places[worlds] = np.nan
        offset = self.episode.offset[worlds]
        self.task.start_batch(batch)
        changed = (self.episode.offset[worlds] != offset).any(axis=(1, 2)) | ~batch.enabled[worlds].all(axis=1)
        if self._target_solids:
            changed |= ~batch.target_present[worlds].all(axis=1)
        for w in worlds.tolist():
            self.engine.reset(w, self.scene(w))
            if self._builds:
                self.task.build_world(w, self.client(w))
                self.engine.added[w].refresh(lasting=False)
        if any(self.engine.added[w].links or self.bodies(w) for w in self.engine.added):
            self._make_room_for_bodies()
            changed[:] = True
        if changed.any():
            self.episode.estimate[worlds[changed]] = 0
            self.sim.clearance[worlds[changed]] = np.inf
            perceive(self.sim, self.episode, ObservationArrays.of(obs), grid, worlds[changed], 0)
        self._observe(self.batch(obs, worlds))

    def _observe(self, batch: Batch) -> None:
        if self.sim.params.tells == records.SURFACE_POINTS:
            sense_surfaces(batch)
        for sensor in self._sensors:
            sensor.sense_batch(batch)
        self.task.update_batch(batch)
        score(self.sim, self.episode, self.task.has_optimum, self.task.own_reward, batch.worlds)

    def _add_up_metrics(self) -> None:
        for name, values in self.task.batch_metrics(self.batch()).items():
            if name in _INFO_KEYS:
                raise InputError(f"the task's metric {name!r} has the name of a built-in one; rename it")
            self._metric_sums[name] = self._metric_sums.get(name, 0.0) + values

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this environment is closed; make a new one")


def checked_action(action: Any, shape: tuple[int, ...], kind: str) -> Array:
    try:
        array = np.asarray(action, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the action must be an array of numbers with shape {shape}: {error}") from None
    if array.shape != shape:
        wanted = "a velocity" if kind == "velocity" else ", ".join(ACTIONS[kind])
        raise InputError(f"the action has shape {array.shape}, but must have shape {shape}: {wanted} for each drone")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        *world, drone, _ = np.argwhere(~np.isfinite(array))[0]
        where = f"drone {drone}" + "".join(f" of world {w}" for w in world)
        raise InputError(f"the action for {where} is NaN or infinite; every entry must be finite")
    return array if array.flags.writeable else array.copy()
