"""A Stable-Baselines3 `VecEnv` in which every drone of every world is one stream."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.optimize import linear_sum_assignment
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array, Observation
from flockopt.envs import Scenario, load_scenario
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds
from flockopt.envs.records import SPIN, VELOCITY
from flockopt.errors import InputError

_LONGEST_EPISODE = 20.0  # s; longer flights are mostly steady tracking, which teaches little
_CLOSING_RATE = 2.0  # 1/s; of the ideal approach to the slot
_BERTH = 0.1  # m; a smaller gap is penalized
_NEARNESS = 6.0  # at a gap of zero; a velocity that is 1 m/s off costs 1
_REWARD_SCALE = 0.1  # keeps returns near 1
_TRAINING_SEEDS = 0x7261696E  # a spawn key, so no training episode equals one from `reset(seed=...)`


def for_training(scenario: Scenario, duration: float | None = None) -> Scenario:
    """The scenario with short episodes, or those of `duration`, that go on after a contact."""
    duration = duration or min(scenario.duration, _LONGEST_EPISODE)
    return load_scenario(scenario, on_collision="continue", duration=duration)


def worlds_for(scenario: Scenario, streams: int, reward: RewardLike | None) -> Worlds:
    """Training worlds that hold about so many drones."""
    return Worlds(for_training(scenario), max(round(streams / scenario.num_drones), 1), "fast", reward=reward)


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
        self.rows = worlds.count * worlds.team.num_drones
        self.shaped = worlds.earned is None and not worlds.task.own_reward
        """Whether the reward comes from the optimum, and not from the task's or the user's own function."""
        self._action_repeat = action_repeat

    def reset(self, rng: np.random.Generator) -> Array:
        worlds = self.worlds
        obs = worlds.format.empty()
        self._rng = rng
        worlds.reset(dict.fromkeys(range(worlds.count), rng), obs)
        self._ends = rng.integers(1, worlds.max_steps + 1, worlds.count)  # out of phase, so batches mix all stages
        return self._restarted(self._flat(obs), None)

    def step(self, action: Array) -> Transition:
        worlds = self.worlds
        obs, reward = self._fly(self._velocity(action).reshape(worlds.count, -1, 3) / worlds.team.max_speed)
        error = worlds.episode.slot_error.flatten()
        terminated = self._verdict >= 0
        ended = terminated | (worlds.sim.step >= self._ends)
        last = observation = self._advanced(self._flat(obs))
        size = worlds.team.num_drones
        rows = np.repeat(ended, size)
        success = np.full(self.rows, -1)
        if ended.any():
            _, judged, succeeded = worlds.endings()
            success = np.where(terminated, self._verdict, np.where(judged, succeeded, -1)).repeat(size)
            self._ends[ended] = worlds.max_steps
            worlds.reset(dict.fromkeys(np.flatnonzero(ended).tolist(), self._rng), obs)
            observation = self._restarted(self._flat(obs), rows)
        return Transition(
            observation, _REWARD_SCALE * reward.ravel(), rows, last, error, success, terminated.repeat(size)
        )

    def _fly(self, action: Array) -> tuple[Observation, Array]:
        """The last observation and each drone's reward, (W, N), while the action stands.

        The environment's tracking term responds to an action only after the drone's lag, which is too weak a signal
        for centimetre accuracy. In its place stands the distance from the velocity that would close in on the slot.
        """
        worlds = self.worlds
        goals = _nearest_goals(worlds) if worlds.team.problem == "assignment" else None
        places = _places(worlds, goals)
        error = places - worlds.sim.body[..., :3]
        total = np.zeros(action.shape[:2])
        self._verdict = np.full(worlds.count, -1)  # 1 or 0 from the step in which the task ends an episode
        for _ in range(self._action_repeat):
            obs = worlds.step(action)
            running = self._verdict < 0
            total += (-self._penalty() if self.shaped else worlds.drone_rewards()) * running[:, None]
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

    def _penalty(self) -> Array:
        """For nearness and contact in the last control step, (W, N)."""
        sim = self.worlds.sim
        nearness = np.maximum(1 - np.maximum(sim.clearance, 0.0) / _BERTH, 0.0)
        return _NEARNESS * nearness**2 + self.contact_cost * sim.hits

    def _flat(self, obs: Observation) -> Observation:
        return {key: array.reshape(self.rows, *array.shape[2:]) for key, array in obs.items()}

    @abstractmethod
    def _velocity(self, action: Array) -> Array:
        """What the actions command, on the world's axes and in m/s."""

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


class DroneVecEnv(VecEnv):
    """The drones of all `parts`, one after the other. Episodes end by time alone."""

    def __init__(self, parts: Sequence[Streams], observation_space: spaces.Box) -> None:
        self.parts = parts
        self.team = parts[0].worlds.team
        self.render_mode = None
        self._splits = np.cumsum([part.rows for part in parts])
        self._rng = _generator(None)
        self._started = False
        super().__init__(int(self._splits[-1]), observation_space, spaces.Box(-1.0, 1.0, (3,), np.float32))

    def seed(self, seed: int | Sequence[int] | None = None) -> list[Any]:
        """Draw the episodes from the next `reset` on from this seed."""
        self._rng = _generator(seed)
        return [seed] * self.num_envs

    def reset(self) -> Array:
        self._started = True
        return np.concatenate([part.reset(self._rng) for part in self.parts])

    def step_async(self, actions: Array) -> None:
        actions = np.asarray(actions, float)
        if not self._started:
            raise InputError("call reset() before step()")
        if actions.shape != (self.num_envs, 3):
            raise InputError(f"the actions have shape {actions.shape}, not {(self.num_envs, 3)}: one for each drone")
        if not np.isfinite(actions).all():
            raise InputError(f"the action of stream {np.argwhere(~np.isfinite(actions))[0, 0]} is NaN or infinite")
        self._actions = np.split(actions, self._splits[:-1])

    def step_wait(self) -> tuple[Array, Array, Array, list[dict]]:
        steps = [part.step(action) for part, action in zip(self.parts, self._actions, strict=True)]
        step = self.last_transition = Transition(*map(np.concatenate, zip(*steps, strict=True)))
        infos: list[dict] = [{} for _ in range(self.num_envs)]
        for row in np.flatnonzero(step.ended):
            truncated = not step.terminated[row]
            infos[row] = {"terminal_observation": step.last_observation[row], "TimeLimit.truncated": truncated}
            if step.success[row] >= 0:
                infos[row]["is_success"] = bool(step.success[row])
        return step.observation, step.reward.astype(np.float32), step.ended, infos

    def close(self) -> None:
        for part in self.parts:
            part.worlds.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("the streams are rows of one simulation, not environments with methods")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _generator(seed: int | Sequence[int] | None) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_TRAINING_SEEDS,)))
