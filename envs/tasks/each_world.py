"""Running a user's `Task`, which is written for one world, on a batch."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract import hooks
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.marks import Mark
from flockopt.envs.contract.task import BatchTask, Task, defines
from flockopt.envs.state import State
from flockopt.envs.tasks.allocate import fill_demand
from flockopt.envs.tasks.navigate import fill_bounds
from flockopt.errors import InputError
from flockopt.observation import BOUND, Keys
from flockopt.optim.aggregative.stated import AggregativeOptimum
from flockopt.optim.problems.stated import StatedOptimum

_TASK_STREAM = 0


class EachWorld(BatchTask):
    """Calls only the hooks that the task defines, so a task that just states costs needs no loop over worlds."""

    _solver: StatedOptimum | AggregativeOptimum

    def __init__(self, task: Task) -> None:
        self._task = task
        self.scenario = task.scenario
        self.has_optimum = task.problem is not None and not (task.problem == "aggregative" and defines(task, "options"))
        self.own_reward = defines(task, "reward") or not self.has_optimum
        self._metrics: dict[str, Array] | None = None
        self._hooks = {name for name, hook in vars(Task).items() if callable(hook) and defines(task, name)}

    def keys(self) -> Keys:
        return hooks.declared_keys(self._task)

    def allocate(self, batch: Batch) -> None:
        self._keys = self.keys()
        self._copies = [self._task] * len(batch.key)
        team = self.team
        if self.has_optimum and self._task.problem == "aggregative":
            self._solver = AggregativeOptimum(self._task, team.num_drones, team.dim)
        elif self.has_optimum:
            self._solver = StatedOptimum(self._task, team.num_drones, team.dim, team.cohesion)

    def start_batch(self, batch: Batch) -> None:
        shared = {id(self.team): self.team, id(self.scenario): self.scenario}
        for w, rng in batch.generators(_TASK_STREAM):
            self._copies[w] = copy.deepcopy(self._task, dict(shared))
            self._copies[w].rng = rng
        for _, task, state in self._each(batch, "start"):
            hooks.call(task, "start", state)
        self._change_team(batch, starting=True)

    def build_world(self, w: int, client: int) -> None:
        task = self._copies[w]
        ids = task.build(client)
        if ids is not None and (np.asarray(ids).dtype.kind not in "iu" or np.min(ids) < 0) and np.size(ids):
            raise InputError(f"{type(task).__name__}.build must return the ids of the bodies it adds, not {ids!r}")

    def move_batch(self, batch: Batch) -> None:
        for w, task, state in self._each(batch, "move_targets"):
            if (given := hooks.call(task, "move_targets", state)) is not None:
                position = state.target_position.copy()
                count = len(state.target_position)
                moved = hooks.numbers(task, "move_targets", state.time, given, (count, 3), (count, 2))
                position[:, : moved.shape[1]] = moved
                batch.move_targets((w,), position, (position - batch.targets[w, :, :3]) / self.team.dt)

    def update_batch(self, batch: Batch) -> None:
        self._change_team(batch, starting=False)
        if self._task.problem == "coupled":
            fill_bounds(self.scenario, batch)
        elif self._task.problem == "allocation":
            fill_demand(self.scenario, batch)
        if self._keys or "observe" in self._hooks:
            self._observe(batch)
        if self.has_optimum:
            self._solve(batch)
        for w, task, state in self._each(batch, "reward"):
            given = hooks.call(task, "reward", state)
            batch.reward[w] = hooks.numbers(task, "reward", state.time, given, (self.team.num_drones,), ())
        for w, task, state in self._each(batch, "metrics"):
            self._measure(len(batch.key), w, task, state)
        for w, task, state in self._each(batch, "terminated"):
            if state.time:
                batch.terminated[w] |= _verdict(task, "terminated", state)

    def batch_metrics(self, batch: Batch) -> Mapping[str, Array]:
        return self._metrics or {}

    def world_final_metrics(self, batch: Batch, w: int) -> Mapping[str, float | None]:
        task = self._copies[w]
        state = batch.state(w)
        return {
            name: None if value is None else _number(task, "final_metrics", state, name, value)
            for name, value in _named(task, "final_metrics", state).items()
        }

    def world_success(self, batch: Batch, w: int) -> bool:
        if not self._hooks & {"success", "cost", "constraints"} and not self._knows_targets(batch, w):
            return False  # the default cost is least wherever a drone without a target happens to be
        return _verdict(self._copies[w], "success", batch.state(w))

    def world_marks(self, batch: Batch, w: int) -> Array | None:
        if "marks" not in self._hooks:
            return None
        task = self._copies[w]
        state = batch.state(w)
        marks = list(hooks.call(task, "marks", state) or ())
        if not all(isinstance(mark, Mark) for mark in marks):
            raise InputError(f"{type(task).__name__}.marks must return a list of flockopt.Mark")
        rows = np.reshape(marks, (-1, len(Mark._fields))).astype(float)
        return hooks.numbers(task, "marks", state.time, rows, rows.shape)

    def _each(self, batch: Batch, hook: str) -> list[tuple[int, Task, State]]:
        """Each world with its copy of the task and its state, if the task defines that hook."""
        if hook not in self._hooks:
            return []
        return [(w, self._copies[w], batch.state(w)) for w in batch.worlds.tolist()]

    def _knows_targets(self, batch: Batch, w: int) -> bool:
        told = self._task.hands_out_targets and bool(batch.has_target[w].any())
        return told and (not self.scenario.drones.target_range or batch.coverage[w] == 1)

    def _change_team(self, batch: Batch, starting: bool) -> None:
        """A reset runs both `start_batch` and `update_batch`, and only the first asks about its state."""
        size = self.team.num_drones
        for w, task, state in self._each(batch, "active"):
            if (starting or state.time) and (given := hooks.call(task, "active", state)) is not None:
                active = hooks.numbers(task, "active", state.time, given, (size,))
                if not np.isin(active, (0, 1)).all():
                    raise InputError(f"{type(task).__name__}.active must return True or False for each drone")
                batch.enabled[w] = active
        for w, task, state in self._each(batch, "offsets"):
            if (starting or state.time) and (given := hooks.call(task, "offsets", state)) is not None:
                offsets = hooks.numbers(task, "offsets", state.time, given, (size, 3), (size, 2))
                batch.offset[w, :, : offsets.shape[1]] = np.clip(offsets, -BOUND, BOUND)

    def _observe(self, batch: Batch) -> None:
        for w in batch.worlds.tolist():
            task = self._copies[w]
            state = batch.state(w)
            hooks.write_keys(task, "observe", state.time, hooks.call(task, "observe", state), self._keys, batch.obs, w)

    def _solve(self, batch: Batch) -> None:
        dim = self.team.dim
        count = len(batch.worlds) * self.team.num_drones
        chosen: Any = slice(None) if len(batch.worlds) == len(batch.key) else batch.worlds
        rows = {key: array[chosen].reshape(count, *array.shape[2:]) for key, array in batch.obs.items()}
        guess = batch.places[chosen, :, :dim].reshape(count, dim)
        places = self._solver.places(rows, guess, batch.worlds.tolist())
        batch.places[chosen, :, :dim] = places.reshape(len(batch.worlds), -1, dim)

    def _measure(self, worlds: int, w: int, task: Task, state: State) -> None:
        given = _named(task, "metrics", state)
        if self._metrics is None:
            self._metrics = {name: np.full(worlds, math.nan) for name in given}
        if given.keys() != self._metrics.keys():
            raise InputError(
                f"{type(task).__name__}.metrics must return the same names in every step: {sorted(self._metrics)}, "
                f"but at t = {state.time:.3f} s it returned {sorted(given)}"
            )
        for name, value in given.items():
            self._metrics[name][w] = _number(task, "metrics", state, name, value)


def _verdict(task: Task, hook: str, state: State) -> bool:
    return bool(hooks.numbers(task, hook, state.time, hooks.call(task, hook, state), ()))


def _named(task: Task, hook: str, state: State) -> Mapping[str, Any]:
    given = hooks.call(task, hook, state)
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{type(task).__name__}.{hook} must return a dict from names to numbers, not {given!r}")
    return given


def _number(task: Task, hook: str, state: State, name: str, value: Any) -> float:
    return float(hooks.numbers(task, hook, state.time, value, (), what=f" for {name!r}"))
