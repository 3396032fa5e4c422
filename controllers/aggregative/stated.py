"""Flying a user's aggregative `Task`."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.aggregative.leaderless import Leaderless
from flockopt.controllers.motion.following import Follower
from flockopt.controllers.optimizers.solutions import Solution
from flockopt.optim.aggregative.stated import AggregativeStatement
from flockopt.optim.aggregative.tracking import SumTracking
from flockopt.optim.network.links import Network
from flockopt.optim.runner import Runner


class AggregativeController(Leaderless, Follower):
    """Each drone decides by the task's hooks, and a consensus method tracks the sum."""

    problems = ("aggregative",)
    thread_safe = False  # the hooks are a user's

    def _objective(self) -> Any:
        return self.team.objective

    def _first_choice(self, obs: Observation) -> Array:
        return self._statement.first_choice(obs)

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        return self._statement.places(self._choices(obs), obs)

    def last_solution(self) -> Solution | None:
        if not self._rows:
            return None
        obs = self._last_checked
        x = self._runner.state.x
        constraints = self._local(obs, x).constraints()
        outside = np.zeros(len(x)) if constraints is None else constraints.inequalities(x)[0].max(axis=1, initial=0.0)
        return Solution(self._statement.places(x, obs), self.totals, outside)


class _ExactMean(optim.Algorithm):
    """Reads the terms of all drones that are `active`, (W, N, 1), and sends nothing."""

    active: Array

    def start(self, x: Array, step: optim.Step) -> optim.State:
        return optim.State(x=x)

    def send(self, state: optim.State, step: optim.Step) -> Array:
        return state.x

    def finish(self, state: optim.State, step: optim.Step) -> None:
        terms = step.local.center.reshape(*self.active.shape[:2], -1)
        mean = (terms * self.active).sum(axis=1) / np.maximum(self.active.sum(axis=1), 1)
        state.x = np.repeat(mean, self.active.shape[1], axis=0)


class CentralAggregativeController(Follower):
    """The reference: the drones decide by the same rule, and know the sum exactly."""

    problems = ("aggregative",)
    distributed = thread_safe = False
    _runner: Runner

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        size = self.team.num_drones
        if rows is None:
            self._statement = AggregativeStatement(self.team.objective, self.team.dim, list(range(size)))
            self._mean = _ExactMean()
        first = self._statement.first_choice(obs)
        if rows is None:
            no_links = Network(size, 1, np.zeros(len(first) // size, np.int64), rounds=0)
            tracking = SumTracking(self._mean, settling=self.team.dt / 10)
            self._runner = Runner(tracking, no_links, first, self._local(obs, first), self.team.dt)
        else:
            self._runner.restart(rows, first, self._local(obs, first))

    def _local(self, obs: Observation, x: Array) -> Any:
        active = self._mean.active = obs["active"].reshape(-1, self.team.num_drones, 1) > 0
        return self._statement.local(obs, np.where(active, active.sum(axis=1, keepdims=True), 1).ravel(), x)

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        return self._statement.places(self._runner.step(self._local(obs, self._runner.state.x)), obs)
