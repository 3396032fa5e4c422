"""The recipe of `ppo` and `sac`: a pilot that learns to fly to the slots which an imitated memory gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box

from flockopt.arrays import Array, Observation
from flockopt.bench.training.imitation import MemoryWeights
from flockopt.bench.training.networks import pilot_arrays
from flockopt.bench.training.recipe import Recipe, deep_set_ppo, deep_set_sac
from flockopt.bench.training.streams import Streams
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.learned.features import SIZE, Senses, view_of
from flockopt.controllers.learned.memory import TICK_STEPS, Gossip
from flockopt.controllers.learned.policy import WITH_MEMORY
from flockopt.envs.batch.worlds import Worlds


class MemoryRecipe(Recipe):
    format = WITH_MEMORY
    memory: MemoryWeights

    def _environment(self, batches: Sequence[Worlds]) -> DroneVecEnv:
        parts = [_MemoryStreams(worlds, self) for worlds in batches]
        return DroneVecEnv(parts, Box(-np.inf, np.inf, (SIZE,), np.float32))

    def _learner(self, seed: int) -> Any:
        if self.is_sac:
            model: Any = deep_set_sac(self.env, self.env.parts, view_of, seed)
        else:
            model = deep_set_ppo(self.env, view_of, seed, gamma=0.94)
        self.memory = MemoryWeights()
        return model

    def arrays(self) -> dict[str, Array]:
        return pilot_arrays(self.model) | self.memory.arrays()


class _MemoryStreams(Streams):
    def __init__(self, worlds: Worlds, recipe: MemoryRecipe) -> None:
        super().__init__(worlds, TICK_STEPS)
        self._recipe = recipe

    def _act(self, action: Array) -> None:
        self._held = self._recipe.speed * action

    def _velocity(self) -> Array:
        return self._held

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is None:
            gossip = Gossip(self.worlds.team)
            weights = self._recipe.memory(torch.tensor(gossip.context()).float())[0].detach().numpy()
            keys = self._rng.integers(2**40) + np.arange(self.worlds.count)
            self._senses = Senses(gossip, weights, Radio(gossip.team, keys).channel("main"), obs)
            return self._advanced(obs)
        self._senses.restart(obs, rows)
        return self._senses.features(obs)

    def _advanced(self, obs: Observation) -> Array:
        self._senses.tick(obs)
        return self._senses.features(obs)
