"""The recipe of format 1, by which the runs that 0.1.0 began go on."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array, Observation
from flockopt.bench.training import streams
from flockopt.controllers.learned.format_1 import SIZE, features
from flockopt.envs.records import REWARD_TERMS

STREAMS = {"ppo": 320, "sac": 64}
_PENALTIES = [REWARD_TERMS.index(term) for term in ("proximity", "collision")]


class Batch(streams.Batch):
    hold, size = 4, SIZE

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is None:
            self._integral = np.zeros((self.rows, 3))
        return features(self.worlds.team, obs, self._integral, 0.0)

    def _advanced(self, obs: Observation) -> Array:
        return features(self.worlds.team, obs, self._integral, self.hold * self.worlds.team.dt)

    def _penalty(self) -> Array:
        return -1.5 * self.worlds.episode.terms[..., _PENALTIES].sum(axis=2)


def make_model(algo: str, env: VecEnv, seed: int) -> Any:
    shared: dict[str, Any] = {
        "gamma": 0.88,
        "seed": seed,
        "device": "cpu",
        "learning_rate": lambda left: 1e-3 * max(left, 0.02),
    }
    if algo == "ppo":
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


def arrays(model: Any) -> dict[str, Array]:
    """The actor's mean, as `Policy` stores it."""
    return {
        f"{name}_{k}": part.detach().numpy().copy()
        for k, layer in enumerate(_actor(model))
        for name, part in (("weights", layer.weight.T), ("biases", layer.bias))
    }
