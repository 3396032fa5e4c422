"""A flat view of the environment, for libraries that train one policy on one vector."""

from typing import Any

import gymnasium as gym
import numpy as np

from flockopt.arrays import Array, Observation


class FlattenTeam(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Wraps `env`: the observation as one float32 vector (keys in alphabetical order) and the action as another."""

    def __init__(self, env: gym.Env[Observation, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        boxes: Any = env.observation_space
        low, high = (self._flatten({key: getattr(box, end) for key, box in boxes.items()}) for end in ("low", "high"))
        self.observation_space = gym.spaces.Box(low, high)
        self._rows: Any = env.action_space.shape
        self.action_space = gym.spaces.flatten_space(env.action_space)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Array, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._flatten(observation), info

    def step(self, action: Array) -> tuple:
        observation, *rest = self.env.step(
            np.reshape(action, self._rows) if np.shape(action) == self.action_space.shape else action
        )
        return self._flatten(observation), *rest

    @staticmethod
    def _flatten(observation: Observation) -> Array:
        return np.concatenate([observation[key].ravel() for key in sorted(observation)], dtype=np.float32)
