"""The episodes and the reward of training, in which every drone of every world is one stream."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from flockopt.arrays import Array, Observation
from flockopt.envs import Scenario, load_scenario
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds
from flockopt.envs.options import checked_options, world_scenarios
from flockopt.envs.records import SPIN, VELOCITY
from flockopt.errors import InputError

_LONGEST_EPISODE = 20.0  # s; longer flights are mostly steady tracking, which teaches little
_CLOSING_RATE = 2.0  # 1/s; of the ideal approach to the slot
_BERTH = 0.1  # m; a smaller gap is penalized
_NEARNESS = 6.0  # at a gap of zero; a velocity that is 1 m/s off costs 1
_REWARD_SCALE = 0.1  # keeps returns near 1


def for_training(scenario: Scenario, duration: float | None = None) -> Scenario:
    """The scenario with short episodes, or those of `duration`, that go on after a contact."""
    duration = duration or min(scenario.duration, _LONGEST_EPISODE)
    return load_scenario(scenario, on_collision="continue", duration=duration)


def worlds_for(scenario: Scenario, streams: int, reward: RewardLike | None, duration: float | None = None) -> Worlds:
    """Training worlds that hold about so many drones."""
    return Worlds(for_training(scenario, duration), max(round(streams / scenario.num_drones), 1), "fast", reward=reward)


class Transition(NamedTuple):
    """Each has a row for each drone."""

    observation: Array
    reward: Array
    ended: Array
    last_observation: Array  # before the reset of the rows that have ended
    slot_error: Array
    success: Array  # 1 or 0 at the end of an episode of full length, and otherwise -1
    terminated: Array  # by the task, so that nothing more could have been earned


class Streams(ABC):
    """The drones of one scenario's worlds. A subclass says what its policy sees, and what an action means."""

    contact_cost = 60.0
    judges_command = False  # whether the commanded velocity is rewarded, rather than the one flown

    def __init__(self, worlds: Worlds, action_repeat: int) -> None:
        self.worlds = worlds
        self.successor: Worlds | None = None
        """Worlds of the same size, which take over after the next step."""
        self.rows = worlds.count * worlds.team.num_drones
        self.shaped = worlds.earned is None and not worlds.task.own_reward
        """Whether the reward comes from the optimum, and not from the task's or the user's own function."""
        self._action_repeat = action_repeat

    def check(self, worlds: Worlds) -> None:
        """Refuse worlds that these streams cannot fly."""
        team = worlds.team
        if worlds.count * team.num_drones != self.rows:
            raise InputError("the number of drones cannot change, since each is a stream; make a new environment")
        if worlds.action.shape[-1] != 3 and team.action != "velocity-yaw":
            raise InputError(
                f"a stream's action is a velocity or a place, and this scenario's drones take {team.action}"
            )

    def reset(self, rng: np.random.Generator, stagger: bool = False, options: dict[str, Any] | None = None) -> Array:
        """With `stagger` the first episodes are cut at random, so that every batch of samples mixes all stages."""
        if self.successor:
            self.worlds.close()
            self.worlds, self.successor = self.successor, None
        worlds = self.worlds
        obs = worlds.format.empty()
        self._rng = rng
        self._stagger = stagger
        scenarios = world_scenarios(worlds, checked_options(options), list(range(worlds.count)))
        worlds.reset(dict.fromkeys(range(worlds.count), rng), obs, scenarios)
        self._ends = (
            rng.integers(1, worlds.max_steps + 1, worlds.count) if stagger else np.full(worlds.count, worlds.max_steps)
        )
        self._obs = self._flat(obs)
        return self._restarted(self._obs, None)

    def step(self, action: Array) -> Transition:
        worlds = self.worlds
        self._act(action)
        obs, reward = self._fly()
        error = worlds.episode.slot_error.flatten()
        terminated = self._verdict >= 0
        ended = terminated | (worlds.sim.step >= self._ends) | (self.successor is not None)
        last = observation = self._advanced(self._obs)
        size = worlds.team.num_drones
        rows = np.repeat(ended, size)
        success = np.full(self.rows, -1)
        if ended.any():
            _, judged, succeeded = worlds.endings()
            success = np.where(terminated, self._verdict, np.where(judged, succeeded, -1)).repeat(size)
        if self.successor:
            observation = self.reset(self._rng, self._stagger)
        elif ended.any():
            self._ends[ended] = worlds.max_steps
            worlds.reset(dict.fromkeys(np.flatnonzero(ended).tolist(), self._rng), obs)
            observation = self._restarted(self._obs, rows)
        return Transition(
            observation, _REWARD_SCALE * reward.ravel(), rows, last, error, success, terminated.repeat(size)
        )

    def _fly(self) -> tuple[Observation, Array]:
        """The last observation and each drone's reward, (W, N), while the action stands.

        The environment's tracking term responds to an action only after the drone's lag, which is too weak a signal
        for centimetre accuracy. In its place stands the distance from the velocity that would close in on the slot.
        """
        worlds = self.worlds
        goals = _nearest_goals(worlds) if self.shaped and worlds.team.problem == "assignment" else None
        places = _places(worlds, goals)
        error = places - worlds.sim.body[..., :3]
        total = np.zeros(error.shape[:2])
        self._verdict = np.full(worlds.count, -1)  # 1 or 0 from the step in which the task ends an episode
        for _ in range(self._action_repeat):
            obs = worlds.step(self._command())
            self._obs = self._flat(obs)
            running = self._verdict < 0
            total += self._earned() * running[:, None]
            if (ending := running & worlds.terminated).any():
                self._verdict[ending] = worlds.endings()[2][ending]
        reward = total / self._action_repeat
        if self.shaped:
            ideal = (_places(worlds, goals) - places) / (self._action_repeat * worlds.team.dt) + _CLOSING_RATE * error
            ideal /= np.maximum(np.linalg.norm(ideal, axis=2, keepdims=True) / worlds.team.max_speed, 1.0)
            velocity = worlds.sim.command if self.judges_command else worlds.sim.body[..., VELOCITY:SPIN]
            miss = np.linalg.norm(velocity - ideal, axis=2)
            if goals is not None:  # a drone that is unsure of its goal would otherwise slow down, and never find out
                is_far = _CLOSING_RATE * np.linalg.norm(error, axis=2) > worlds.team.max_speed
                miss = np.where(is_far, ((ideal - velocity) * ideal).sum(axis=2) / worlds.team.max_speed, miss)
            reward -= miss
        return obs, reward

    def _earned(self) -> Array:
        """In the last control step, (W, N)."""
        return -self._penalty() if self.shaped else self.worlds.drone_rewards()

    def _penalty(self) -> Array:
        """For nearness and contact in the last control step, (W, N)."""
        sim = self.worlds.sim
        nearness = np.maximum(1 - np.maximum(sim.clearance, 0.0) / _BERTH, 0.0)
        return _NEARNESS * nearness**2 + self.contact_cost * sim.hits

    def _flat(self, obs: Observation) -> Observation:
        return {key: array.reshape(self.rows, *array.shape[2:]) for key, array in obs.items()}

    def _command(self) -> Array:
        """The worlds' action in this control step."""
        worlds = self.worlds
        action = np.zeros(worlds.action.shape)
        command = self._velocity().reshape(worlds.count, worlds.team.num_drones, -1)
        action[..., :3] = command[..., :3] / worlds.team.drones.max_speed[:, None]
        if command.shape[2] == action.shape[2] == 4:
            action[..., 3] = np.clip(command[..., 3] / worlds.team.max_yaw_rate, -1, 1)
        return action

    @abstractmethod
    def _act(self, action: Array) -> None:
        """Take the policy's answer to the last observation."""

    @abstractmethod
    def _velocity(self) -> Array:
        """What each row commands in this control step, in m/s on the world's axes. A fourth column is rad/s."""

    @abstractmethod
    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        """What the policy sees once these rows, or all, have begun a new episode."""

    @abstractmethod
    def _advanced(self, obs: Observation) -> Array:
        """What it sees after an action."""


def _nearest_goals(worlds: Worlds) -> Array:
    """Each drone's goal, (W, N), or -1, in a matching that leaves a drone the goal that it has reached.

    The cheapest matching would have it move up for a newcomer, which neither can know from what it senses.
    """
    apart = worlds.sim.body[:, :, None, :3] - worlds.batch().targets[:, None, :, :3]
    goals = np.full(apart.shape[:2], -1)
    for w, cost in enumerate(np.sqrt(np.linalg.norm(apart, axis=3))):
        drones, chosen = linear_sum_assignment(cost)
        goals[w, drones] = chosen
    return goals


def _places(worlds: Worlds, goals: Array | None) -> Array:
    """Where each drone should be, (W, N, 3)."""
    if goals is None:
        return worlds.episode.places.copy()
    places = np.take_along_axis(worlds.batch().targets[..., :3], goals[..., None], axis=1)
    return np.where(goals[..., None] >= 0, places, worlds.sim.body[..., :3])
