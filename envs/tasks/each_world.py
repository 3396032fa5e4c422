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
from flockopt.observation import Keys
from flockopt.optim.problems.stated import StatedOptimum

_TASK_STREAM = 0


class EachWorld(BatchTask):
    """Calls only the hooks that the task defines, so a task that just states costs needs no loop over worlds."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.scenario = task.scenario
        self.has_optimum = task.problem is not None
        self.own_reward = defines(task, "reward") or not self.has_optimum
        self._metrics: dict[str, Array] | None = None

    def keys(self) -> Keys:
        return hooks.declared_keys(self._task)

    def allocate(self, batch: Batch) -> None:
        self._keys = self.keys()
        self._copies = [self._task] * len(batch.key)
        team = self.team
        if self.has_optimum:
            self._solver = StatedOptimum(self._task, team.num_drones, team.dim, team.cohesion)

    def start_batch(self, batch: Batch) -> None:
        shared = {id(self.team): self.team, id(self.scenario): self.scenario}
        for w, rng in batch.generators(_TASK_STREAM):
            self._copies[w] = copy.deepcopy(self._task, dict(shared))
            self._copies[w].rng = rng
        for _, task, state in self._each(batch, "start"):
            hooks.call(task, "start", state)

    def move_batch(self, batch: Batch) -> None:
        for w, task, state in self._each(batch, "move_targets"):
            if (given := hooks.call(task, "move_targets", state)) is not None:
                position = state.target_position.copy()
                count = len(state.target_position)
                moved = hooks.numbers(task, "move_targets", state.time, given, (count, 3), (count, 2))
                position[:, : moved.shape[1]] = moved
                batch.move_targets((w,), position, (position - batch.targets[w, :, :3]) / self.team.dt)

    def update_batch(self, batch: Batch) -> None:
        if self._task.problem == "coupled":
            fill_bounds(self.scenario, batch)
        elif self._task.problem == "allocation":
            fill_demand(self.scenario, batch)
        if self._keys or defines(self._task, "observe"):
            self._observe(batch)
        if self.has_optimum:
            self._solve(batch)
        for w, task, state in self._each(batch, "reward"):
            given = hooks.call(task, "reward", state)
            batch.reward[w] = hooks.numbers(task, "reward", state.time, given, (self.team.num_drones,), ())
        for w, task, state in self._each(batch, "metrics"):
            self._measure(len(batch.key), w, task, state)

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
        task = self._copies[w]
        state = batch.state(w)
        return bool(hooks.numbers(task, "success", state.time, hooks.call(task, "success", state), ()))

    def world_marks(self, batch: Batch, w: int) -> Array | None:
        if not defines(self._task, "marks"):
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
        if not defines(self._task, hook):
            return []
        return [(w, self._copies[w], batch.state(w)) for w in batch.worlds.tolist()]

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
        batch.places[chosen, :, :dim] = self._solver.places(rows, guess).reshape(len(batch.worlds), -1, dim)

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


def _named(task: Task, hook: str, state: State) -> Mapping[str, Any]:
    given = hooks.call(task, hook, state)
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{type(task).__name__}.{hook} must return a dict from names to numbers, not {given!r}")
    return given


def _number(task: Task, hook: str, state: State, name: str, value: Any) -> float:
    return float(hooks.numbers(task, hook, state.time, value, (), what=f" for {name!r}"))
