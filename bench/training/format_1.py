"""The recipe of format 1, by which the runs that 0.1.0 began go on."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array, Observation
from flockopt.bench.training.recipe import Recipe
from flockopt.bench.training.streams import Streams
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.controllers.learned.format_1 import SIZE, features
from flockopt.controllers.learned.policy import PERCEPTRON
from flockopt.envs.batch.worlds import Worlds
from flockopt.envs.records import REWARD_TERMS

_ACTION_REPEAT = 4
_PENALTIES = [REWARD_TERMS.index(term) for term in ("proximity", "collision")]


class PerceptronRecipe(Recipe):
    format = PERCEPTRON
    streams: ClassVar[dict[bool, int]] = {False: 320, True: 64}

    def _environment(self, batches: Sequence[Worlds]) -> DroneVecEnv:
        parts = [_PerceptronStreams(worlds, self.speed) for worlds in batches]
        return DroneVecEnv(parts, Box(-np.inf, np.inf, (SIZE,), np.float32))

    def _learner(self, seed: int) -> Any:
        return _model(self.is_sac, self.env, seed)

    def arrays(self) -> dict[str, Array]:
        return {
            f"{name}_{k}": part.detach().numpy().copy()
            for k, layer in enumerate(_actor(self.model))
            for name, part in (("weights", layer.weight.T), ("biases", layer.bias))
        }


class _PerceptronStreams(Streams):
    def __init__(self, worlds: Worlds, speed: float) -> None:
        super().__init__(worlds, _ACTION_REPEAT)
        self._speed = speed

    def _act(self, action: Array) -> None:
        self._held = self._speed * action

    def _velocity(self) -> Array:
        return self._held

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is None:
            self._integral = np.zeros((self.rows, 3))
        return features(self.worlds.team, obs, self._integral, 0.0)

    def _advanced(self, obs: Observation) -> Array:
        return features(self.worlds.team, obs, self._integral, _ACTION_REPEAT * self.worlds.team.dt)

    def _penalty(self) -> Array:
        return -1.5 * self.worlds.episode.terms[..., _PENALTIES].sum(axis=2)


def _model(is_sac: bool, env: VecEnv, seed: int) -> Any:
    shared: dict[str, Any] = {
        "gamma": 0.88,
        "seed": seed,
        "device": "cpu",
        "learning_rate": lambda left: 1e-3 * max(left, 0.02),
    }
    if not is_sac:
        network = {"net_arch": [64, 64], "log_std_init": -1.5, "activation_fn": torch.nn.Hardtanh}
        model = PPO(
            "MlpPolicy",
            env,
            n_steps=64,
            batch_size=8 * env.num_envs,
            n_epochs=4,
            gae_lambda=0.8,
            policy_kwargs=network,
            **shared,
        )
        # Without biases this network is odd, so it has no favourite direction to drag the team in.
        for layer in _actor(model):
            layer.bias.requires_grad_(False)
        return model
    network = {"net_arch": [128, 128]}
    return SAC(
        "MlpPolicy",
        env,
        buffer_size=400_000,
        learning_starts=5_000,
        batch_size=512,
        ent_coef="auto_0.01",
        target_entropy=-5.0,
        policy_kwargs=network,
        **shared,
    )


def _actor(model: Any) -> list[torch.nn.Linear]:
    if isinstance(model, PPO):
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    else:
        modules = [*model.actor.latent_pi, model.actor.mu]
    return [module for module in modules if isinstance(module, torch.nn.Linear)]
