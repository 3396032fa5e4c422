"""A Stable-Baselines3 `VecEnv` in which every drone of every world is one stream."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array, Observation
from flockopt.controllers.learned.features import SIZE, features
from flockopt.envs import Scenario, load_scenario
from flockopt.envs.batch.records import REWARD_TERMS
from flockopt.envs.batch.worlds import Worlds

HOLD = 4  # control steps for which an action stands
_LONGEST_EPISODE = 20.0  # s; longer flights are mostly steady tracking, which teaches little
_CLOSING_RATE = 2.0  # 1/s; of the ideal approach to the slot
_CAUTION = 1.5  # weight of the penalties
_PENALTIES = [REWARD_TERMS.index(term) for term in ("proximity", "collision")]
_REWARD_SCALE = 0.1  # keeps returns near 1
_TRAINING_SEEDS = 0x7261696E  # a spawn key, so no training episode equals one from `reset(seed=...)`


class _Batch:
    """The worlds of one scenario."""

    def __init__(self, scenario: Scenario, streams: int) -> None:
        scenario = load_scenario(scenario, on_collision="continue", duration=min(scenario.duration, _LONGEST_EPISODE))
        self.worlds = Worlds(scenario, max(round(streams / scenario.num_drones), 1), "fast")
        self.rows = self.worlds.count * scenario.num_drones
        self._memory = np.zeros((self.rows, 3))

    def reset(self, rng: np.random.Generator) -> Array:
        worlds, obs = self.worlds, self.worlds.format.empty()
        self._rng = rng
        worlds.reset(dict.fromkeys(range(worlds.count), rng), obs)
        self._ends = rng.integers(1, worlds.max_steps + 1, worlds.count)  # out of phase, so batches mix all stages
        return self._features(obs)

    def step(self, action: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Features, rewards, which rows ended, the features before their reset, and slot errors.

        The environment's tracking term pays a drone too late and too noisily to teach centimetres.
        In its place stands the distance from the velocity that would close in on the slot; the
        penalties for nearness and contact stay. The slot is used for this reward only, never as an input.
        """
        worlds, episode = self.worlds, self.worlds.episode
        penalties, places, position = np.zeros(self.rows), episode.places.copy(), worlds.sim.body[..., :3].copy()
        for _ in range(HOLD):
            obs = worlds.step(action.reshape(worlds.count, -1, 3))
            penalties += episode.terms[..., _PENALTIES].sum(axis=2).ravel() / HOLD
        ideal = (episode.places - places) / (HOLD * worlds.team.dt) + _CLOSING_RATE * (places - position)
        ideal /= np.maximum(np.linalg.norm(ideal, axis=2, keepdims=True) / worlds.team.max_speed, 1.0)
        miss = np.linalg.norm(worlds.state(slice(None)).velocity - ideal, axis=2).ravel()
        reward, error = _REWARD_SCALE * (_CAUTION * penalties - miss), episode.slot_error.flatten()
        last = observation = self._features(obs, HOLD * worlds.team.dt)
        if (ended := worlds.sim.step >= self._ends).any():
            self._ends[ended] = worlds.max_steps
            worlds.reset(dict.fromkeys(np.flatnonzero(ended).tolist(), self._rng), obs)
            observation = self._features(obs)
        return observation, reward, np.repeat(ended, worlds.team.num_drones), last, error

    def _features(self, obs: Observation, elapsed: float = 0.0) -> Array:
        rows = {key: array.reshape(self.rows, *array.shape[2:]) for key, array in obs.items()}
        return features(self.worlds.team, rows, self._memory, elapsed)


class DroneStreams(VecEnv):
    """About `streams` drones, shared equally among `scenarios`. Episodes end by time alone."""

    def __init__(self, scenarios: Sequence[Scenario], streams: int, seed: Sequence[int]) -> None:
        self._batches = [_Batch(scenario, streams // len(scenarios)) for scenario in scenarios]
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_TRAINING_SEEDS,)))
        self._splits = np.cumsum([batch.rows for batch in self._batches])
        self.speed = min(scenario.drones.max_speed for scenario in scenarios)
        self.slot_errors, self.rewards = np.zeros(0), np.zeros(0)
        observations = spaces.Box(-np.inf, np.inf, (SIZE,), np.float32)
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
