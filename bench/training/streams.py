"""A Stable-Baselines3 `VecEnv` in which every drone of every world is one stream."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array, Observation
from flockopt.envs import Scenario, load_scenario
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds
from flockopt.envs.records import SPIN, VELOCITY

_LONGEST_EPISODE = 20.0  # s; longer flights are mostly steady tracking, which teaches little
_CLOSING_RATE = 2.0  # 1/s; of the ideal approach to the slot
_REWARD_SCALE = 0.1  # keeps returns near 1
_TRAINING_SEEDS = 0x7261696E  # a spawn key, so no training episode equals one from `reset(seed=...)`


class Batch(ABC):
    """The worlds of one scenario. A subclass says what the policy sees, and what a step costs it."""

    hold: ClassVar[int]  # control steps for which an action stands
    size: ClassVar[int]  # features
    judges_command = False  # whether the commanded velocity is rewarded, rather than the one flown

    def __init__(self, scenario: Scenario, streams: int, reward: RewardLike | None) -> None:
        scenario = load_scenario(scenario, on_collision="continue", duration=min(scenario.duration, _LONGEST_EPISODE))
        self.worlds = Worlds(scenario, max(round(streams / scenario.num_drones), 1), "fast", reward=reward)
        self.rows = self.worlds.count * scenario.num_drones

    def reset(self, rng: np.random.Generator) -> Array:
        worlds, obs = self.worlds, self.worlds.format.empty()
        self._rng = rng
        worlds.reset(dict.fromkeys(range(worlds.count), rng), obs)
        self._ends = rng.integers(1, worlds.max_steps + 1, worlds.count)  # out of phase, so batches mix all stages
        return self._restarted(self._flat(obs), None)

    def step(self, action: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Features, rewards, which rows ended, the features before their reset, and slot errors.

        The environment's tracking term pays a drone too late and too noisily to teach centimetres.
        In its place stands the distance from the velocity that would close in on the slot, beside
        penalties for nearness and contact. The slot is used for this reward only, never as an input.
        """
        worlds, episode = self.worlds, self.worlds.episode
        reward, places, position = np.zeros(self.rows), episode.places.copy(), worlds.sim.body[..., :3].copy()
        for _ in range(self.hold):
            obs = worlds.step(action.reshape(worlds.count, -1, 3))
            reward += (-self._penalty() if worlds.earned is None else worlds.earned).ravel() / self.hold
        if worlds.earned is None:
            ideal = (episode.places - places) / (self.hold * worlds.team.dt) + _CLOSING_RATE * (places - position)
            ideal /= np.maximum(np.linalg.norm(ideal, axis=2, keepdims=True) / worlds.team.max_speed, 1.0)
            velocity = worlds.sim.command if self.judges_command else worlds.sim.body[..., VELOCITY:SPIN]
            reward -= np.linalg.norm(velocity - ideal, axis=2).ravel()
        error, ended = episode.slot_error.flatten(), worlds.sim.step >= self._ends
        last = observation = self._advanced(self._flat(obs))
        rows = np.repeat(ended, worlds.team.num_drones)
        if ended.any():
            self._ends[ended] = worlds.max_steps
            worlds.reset(dict.fromkeys(np.flatnonzero(ended).tolist(), self._rng), obs)
            observation = self._restarted(self._flat(obs), rows)
        return observation, _REWARD_SCALE * reward, rows, last, error

    def _flat(self, obs: Observation) -> Observation:
        return {key: array.reshape(self.rows, *array.shape[2:]) for key, array in obs.items()}

    @abstractmethod
    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        """The features once these rows, or all, have begun a new episode."""

    @abstractmethod
    def _advanced(self, obs: Observation) -> Array:
        """The features after an action."""

    @abstractmethod
    def _penalty(self) -> Array:
        """For nearness and contact in the last control step, (W, N)."""


class DroneStreams(VecEnv):
    """The drones of all `batches`. Episodes end by time alone."""

    def __init__(self, batches: Sequence[Batch], seed: Sequence[int]) -> None:
        self._batches = batches
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_TRAINING_SEEDS,)))
        self._splits = np.cumsum([batch.rows for batch in self._batches])
        self.speed = min(batch.worlds.team.max_speed for batch in batches)
        self.slot_errors, self.rewards = np.zeros(0), np.zeros(0)
        observations = spaces.Box(-np.inf, np.inf, (batches[0].size,), np.float32)
        super().__init__(int(self._splits[-1]), observations, spaces.Box(-1.0, 1.0, (3,), np.float32))

    def reset(self) -> Array:
        return np.concatenate([batch.reset(self._rng) for batch in self._batches])

    def step_async(self, actions: Array) -> None:
        self._actions = np.split(actions.astype(float) * self.speed, self._splits[:-1])

    def step_wait(self) -> tuple[Array, Array, Array, list[dict]]:
        steps = [b.step(a / b.worlds.team.max_speed) for b, a in zip(self._batches, self._actions, strict=True)]
        observation, self.rewards, ended, last, self.slot_errors = map(np.concatenate, zip(*steps, strict=True))
        infos: list[dict] = [{} for _ in range(self.num_envs)]
        for row in np.flatnonzero(ended):
            infos[row] = {"terminal_observation": last[row], "TimeLimit.truncated": True}
        return observation, self.rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        for batch in self._batches:
            batch.worlds.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        value = None if attr_name == "render_mode" else getattr(self, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("the streams are rows of one simulation, not environments with methods")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
